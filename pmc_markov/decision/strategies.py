"""The strategies' costs and effects, for a block of draws."""

import ast
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from pmc_markov.core.errors import ModelError, suggestion
from pmc_markov.core.types import Array
from pmc_markov.expressions.arrays import Program
from pmc_markov.expressions.flows import read_expression
from pmc_markov.projection.course import Cells, Course
from pmc_markov.projection.rewards import KINDS, Earned, Horizon
from pmc_markov.projection.sources import DUST, TIME_IN_STATE, Pathway, Source, Values
from pmc_markov.tables.states import arrow_name, label, split_arrow, state_index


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


class Changes(NamedTuple):
    """What a strategy sets: some of the source's covariates, and expressions for other names."""

    covariates: dict[str, Any]
    replaced: dict[str, ast.expr]

    @classmethod
    def read(cls, name: str, given: Any, source: Source) -> Self:
        """`given` is the user's dict for the strategy."""
        covariates = {key: x for key, x in given.items() if key in source.covariates}
        where = f" in the strategy {name!r}"
        return cls(
            covariates,
            {
                key: read_expression(x, repr(key) + where)
                for key, x in given.items()
                if key not in covariates
            },
        )


@dataclass(frozen=True)
class Strategy:
    """A pathway, and what is earned on it."""

    name: str
    cells: Cells
    pathway: Pathway
    course_key: Hashable  # equal for strategies that differ only in their rewards
    rewards: list[Reward]
    program: Program  # of the rewards
    horizon: Horizon

    @classmethod
    def of(
        cls,
        name: str,
        changes: Changes,
        source: Source,
        rewards: list[Reward],
        horizon: Horizon,
        cuts: Array,
    ) -> Self:
        """In continuous time, its steps end at `cuts`."""
        program = Program([reward.tree for reward in rewards], source.definitions, changes.replaced)
        pathway = source.pathway(changes.covariates, changes.replaced, horizon.until, cuts)
        used = {
            (key, ast.dump(x))
            for key, x in changes.replaced.items()
            if key in pathway.program.names
        }
        course_key = object() if changes.covariates else (cuts.tobytes(), frozenset(used))
        return cls(name, source.cells, pathway, course_key, rewards, program, replace(horizon))

    @property
    def inputs(self) -> list[str]:
        """The names that need values."""
        names = dict.fromkeys([*self.pathway.program.inputs, *self.program.inputs])
        return [name for name in names if name not in self.pathway.known and name != TIME_IN_STATE]

    def _earned(self, values: Values) -> list[tuple[Reward, Earned]]:
        """Each reward with some of its places, and its value there for (times, draws)."""
        if TIME_IN_STATE not in self.program.inputs:
            results = self.program({**values, **self.pathway.known})
            return [
                (r, Earned(r.kind, r.places, x)) for r, x in zip(self.rewards, results, strict=True)
            ]
        level = np.r_[self.cells.level, self.cells.level[self.cells.ends[:, 0]]]
        earned = []
        for k in range(level.max() + 1):
            results = self.program({**values, **self.pathway.known, TIME_IN_STATE: k})
            for reward, result in zip(self.rewards, results, strict=True):
                if len(places := reward.places[level[reward.places] == k]):
                    earned.append((reward, Earned(reward.kind, places, result)))
        return earned

    def totals(self, values: Values, course: Course, draws: int) -> Array:
        """(kinds, draws), on the course at these values. An impossible draw is refused."""
        totals, least = self.horizon.totals(course, [x for _, x in self._earned(values)], draws)
        for draw in np.flatnonzero((least < -DUST) | ~np.isfinite(totals).all(axis=0))[:1]:
            self._explain({name: np.broadcast_to(x, draws)[draw] for name, x in values.items()})
        return totals

    def _explain(self, values: Values) -> None:
        where = f" in the strategy {self.name!r}"
        self.pathway.explain(values, where)
        for reward, earned in self._earned(values):
            if not np.isfinite(earned.value).all():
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
        course = strategies[positions[0]].pathway.course(
            values
        )  # most of the work, so it is shared
        for position in positions:
            result[position] = strategies[position].totals(values, course, draws)
    return result
