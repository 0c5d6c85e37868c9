"""The strategies' costs and effects, for a block of draws."""

import ast
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from pmc_markov.cohort.data.chain import TIME_IN_STATE
from pmc_markov.cohort.data.expression_chain import DUST
from pmc_markov.compute.exposure import discounted_step
from pmc_markov.compute.lanes import WIDTH
from pmc_markov.core.errors import ModelError, suggestion
from pmc_markov.core.types import Array
from pmc_markov.decision.kernels import total_rewards
from pmc_markov.decision.sources import Cells, Course, Source, Values
from pmc_markov.expressions.arrays import Program
from pmc_markov.expressions.flows import read_expression
from pmc_markov.tables.states import arrow_name, label, split_arrow, state_index

KINDS = ("costs", "effects")


class Reward(NamedTuple):
    """An expression, and the `places` that earn it: cells, and then moves."""

    kind: int
    name: str
    tree: ast.expr
    places: Array


def _places(key: Any, cells: Cells, where: str) -> Array:
    if "->" not in label(key):
        return np.flatnonzero(cells.state == state_index(key, cells.states, where))
    pair = [state_index(end, cells.states, where) for end in split_arrow(key)]
    ends = cells.state[cells.ends]
    moves = np.flatnonzero((ends == pair).all(axis=1) & (pair[0] != pair[1]))
    if not len(moves):
        known = dict.fromkeys(f"{cells.states[i]} -> {cells.states[j]}" for i, j in ends if i != j)
        hint = suggestion(arrow_name(key), known)
        raise ModelError(f"{where} names the arrow {key!r}, which the model lacks. {hint}")
    return len(cells.state) + moves


def read_rewards(given: tuple[Any, Any], cells: Cells) -> list[Reward]:
    """Check the arguments `costs` and `effects`."""
    rewards = list[Reward]()
    for kind, (where, mapping) in enumerate(zip(KINDS, given, strict=True)):
        if not isinstance(mapping, Mapping):
            raise ModelError(f"{where} must be a dict by state or arrow, such as {{'ill': 0.5}}.")
        for key, text in mapping.items():
            name, places = f"{where}[{key!r}]", _places(key, cells, where)
            if any(r.kind == kind and r.places[0] == places[0] for r in rewards):
                raise ModelError(f"{where} gives {key!r} twice. Keep one.")
            rewards.append(Reward(kind, name, read_expression(text, name), places))
    return rewards


class Horizon(NamedTuple):
    """How rewards are added up."""

    until: float
    discounts: Array  # for each kind
    weights: Array  # (kinds, cycles + 1), with the discount; unused in continuous time


def _pooled(parts: list[Array], draws: int) -> Array:
    """(rows, groups, WIDTH): a row of zeros, and then the rows of each part in turn."""
    pool = np.empty((1 + sum(map(len, parts)), draws + -draws % WIDTH))
    pool[0], pool[:, draws:], first = 0, 0, 1
    for part in parts:
        pool[first : first + len(part), :draws] = part
        first += len(part)
    return pool.reshape(len(pool), -1, WIDTH)


@dataclass(frozen=True)
class Strategy:
    """A course, and what is earned on it."""

    name: str
    cells: Cells
    course: Course
    course_key: Hashable  # equal for strategies that differ only in their rewards
    rewards: list[Reward]
    program: Program  # of the rewards
    horizon: Horizon
    _positions: dict[tuple[int, ...], tuple[Array, Array]] = field(default_factory=dict)

    @classmethod
    def of(
        cls, name: str, changes: Any, source: Source, rewards: list[Reward], horizon: Horizon
    ) -> Self:
        """`changes` is the user's dict for it."""
        if not isinstance(changes, Mapping):
            raise ModelError(
                f"The strategy {name!r} must be a dict, such as {{'hr': 0.6}} or {{}}."
            )
        covariates = {key: x for key, x in changes.items() if key in source.covariates}
        replaced = {
            key: read_expression(x, f"{key!r} in the strategy {name!r}")
            for key, x in changes.items()
            if key not in covariates
        }
        program = Program([reward.tree for reward in rewards], source.definitions, replaced)
        fine = any(key in program.inputs for key in ("time", *source.covariates))
        course = source.course(covariates, replaced, horizon.until, fine)
        used = {(key, ast.dump(x)) for key, x in replaced.items() if key in course.program.names}
        course_key = object() if covariates else (fine, frozenset(used))
        return cls(name, source.cells, course, course_key, rewards, program, horizon)

    @property
    def inputs(self) -> list[str]:
        """The names that need values."""
        names = dict.fromkeys([*self.course.program.inputs, *self.program.inputs])
        return [name for name in names if name not in self.course.known and name != TIME_IN_STATE]

    def _earned(self, values: Values) -> list[tuple[Reward, Array, Any]]:
        """Each reward with some of its places, and its value there for (times, draws)."""
        if TIME_IN_STATE not in self.program.inputs:
            results = self.program({**values, **self.course.known})
            return [(r, r.places, x) for r, x in zip(self.rewards, results, strict=True)]
        level = np.r_[self.cells.level, self.cells.level[self.cells.ends[:, 0]]]
        earned = []
        for k in range(level.max() + 1):
            results = self.program({**values, **self.course.known, TIME_IN_STATE: k})
            for reward, result in zip(self.rewards, results, strict=True):
                if len(places := reward.places[level[reward.places] == k]):
                    earned.append((reward, places, result))
        return earned

    def _summed(self, values: Values, chances: list[Any], draws: int) -> tuple[Array, Array]:
        cells, earned = self.cells, self._earned(values)
        given = [*chances, *(value for _, _, value in earned)]
        parts = [x if np.ndim(x) == 2 else np.reshape(x, (1, -1)) for x in given]
        sizes = tuple(map(len, parts))  # of each: one row, or one for each time
        if sizes not in self._positions:
            rows = np.split(np.arange(1, 1 + sum(sizes)), np.cumsum(sizes[:-1]))
            times, moves = len(self.course.times), len(cells.ends)
            by_cycle = np.column_stack([np.resize(own, times - 1) for own in rows[:moves]])
            rewards = np.zeros((times, len(KINDS), len(cells.state) + moves), np.int64)
            for (reward, places, _), own in zip(earned, rows[moves:], strict=True):
                rewards[:, reward.kind, places] = own[:, None]
            self._positions[sizes] = by_cycle, rewards
        layout = *self._positions[sizes], cells.ends, cells.stay, cells.initial
        totals, least = total_rewards(_pooled(parts, draws), *layout, self.horizon.weights)
        return totals.reshape(2, -1)[:, :draws], least.ravel()[:draws]

    def _integrated(
        self, values: Values, moves: list[Any], draws: int, lengths: Array
    ) -> tuple[Array, Array]:
        n, (source, target) = len(self.cells.state), self.cells.ends.T
        full = np.zeros((len(lengths), draws))
        rates = np.stack([rate + full for rate in moves], axis=-1)
        generators = np.zeros((*full.shape, n, n))
        generators[..., source, target] = rates
        generators -= np.eye(n) * generators.sum(axis=-1, keepdims=True)
        worth = np.zeros((len(KINDS), *full.shape, n + len(source)))
        for reward, places, value in self._earned(values):
            worth[reward.kind][..., places] = (value + full)[..., None]
        # A move is worth its rate times its reward, for each unit of time in its source.
        worth = worth[..., :n] + (worth[..., n:] * rates) @ np.eye(n)[source]
        spent = {}
        for discount in set(self.horizon.discounts):
            shares, times = np.tile(self.cells.initial, (draws, 1, 1)), []
            for generator, length in zip(generators, lengths, strict=True):
                onwards, within = discounted_step(generator, np.log1p(discount), length)
                times.append((shares @ within)[:, 0])
                shares = shares @ onwards
            spent[discount] = np.array(times)
        time = np.array([spent[discount] for discount in self.horizon.discounts])
        return (time * worth).sum(axis=(1, 3)), rates.min(axis=(0, 2))

    def _totals(self, values: Values, moves: list[Any], draws: int) -> Array:
        lengths = self.course.lengths
        totals, least = (
            self._summed(values, moves, draws)
            if lengths is None
            else self._integrated(values, moves, draws, lengths)
        )
        for draw in np.flatnonzero((least < -DUST) | ~np.isfinite(totals).all(axis=0))[:1]:
            self._explain({name: np.broadcast_to(x, draws)[draw] for name, x in values.items()})
        return totals

    def _explain(self, values: Values) -> None:
        where = f" in the strategy {self.name!r}"
        self.course.explain(values, where)
        for reward, _, value in self._earned(values):
            if not np.isfinite(value).all():
                raise ModelError(f"{reward.name} is not a finite number{where}.")
        raise ModelError(
            f"The moves are not defined{where}. Check the fit, and the values it sets."
        )


@np.errstate(all="ignore")
def totals(strategies: list[Strategy], values: Values, draws: int) -> Array:
    """(strategies, kinds, draws). Each of `values` is a number, or has one for each draw."""
    alike = dict[Hashable, list[int]]()
    for position, strategy in enumerate(strategies):
        alike.setdefault(strategy.course_key, []).append(position)
    result = np.empty((len(strategies), len(KINDS), draws))
    for positions in alike.values():
        moves = strategies[positions[0]].course.moves(values)  # most of the work, so it is shared
        for position in positions:
            result[position] = strategies[position]._totals(values, moves, draws)
    return result
