"""The strategies' costs and effects, for a block of draws."""

import ast
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from pmc_markov.core.errors import ModelError, suggestion
from pmc_markov.core.types import Array
from pmc_markov.expressions.arrays import Program
from pmc_markov.expressions.flows import TABLES, read_expression
from pmc_markov.projection.course import Cells, Course
from pmc_markov.projection.rewards import KINDS, Earned, Horizon
from pmc_markov.projection.sources import (
    DUST,
    TIME_IN_STATE,
    Pathway,
    Source,
    Values,
    initial_shares,
)
from pmc_markov.tables.codes import first_of_each, row_codes
from pmc_markov.tables.states import arrow_name, label, split_arrow, state_index

_SHOWN = 20  # inputs of an impossible draw
WHOLE = "all"  # the category of a reward that is not divided


class Reward(NamedTuple):
    """An expression, and the `places` that earn it: cells, and then moves."""

    kind: int
    name: str
    tree: ast.expr
    places: Array
    item: str  # its state, arrow or entry
    category: str
    entered: int | None = None  # the state, if it is also earned by starting there


def _places(key: Any, cells: Cells, where: str) -> tuple[str, Array, int | None]:
    """A key's standard spelling, its places, and the state if it is an entry."""
    ends = cells.state[cells.ends]
    if "->" not in label(key):
        state = state_index(key, cells.states, where)
        return cells.states[state], np.flatnonzero(cells.state == state), None
    if label(key).startswith("->"):
        state = state_index(label(key).removeprefix("->").strip(), cells.states, where)
        moves = np.flatnonzero((ends[:, 1] == state) & (ends[:, 0] != state))
        return f"-> {cells.states[state]}", len(cells.state) + moves, state
    pair = [state_index(end, cells.states, where) for end in split_arrow(key)]
    moves = np.flatnonzero((ends == pair).all(axis=1) & (pair[0] != pair[1]))
    if not len(moves):
        known = dict.fromkeys(f"{cells.states[i]} -> {cells.states[j]}" for i, j in ends if i != j)
        hint = suggestion(arrow_name(key), known)
        raise ModelError(f"{where} names the arrow {key!r}, which the model lacks. {hint}")
    return " -> ".join(cells.states[end] for end in pair), len(cells.state) + moves, None


def read_rewards(given: tuple[Any, Any], cells: Cells) -> list[Reward]:
    """Check the arguments `costs` and `effects`."""
    rewards = list[Reward]()
    for kind, (where, mapping) in enumerate(zip(KINDS, given, strict=True)):
        if not isinstance(mapping, Mapping):
            raise ModelError(f"{where} must be a dict by state or arrow, such as {{'ill': 0.5}}.")
        for key, parts in mapping.items():
            item, places, entered = _places(key, cells, where)
            if any((r.kind, r.item) == (kind, item) for r in rewards):
                raise ModelError(f"{where} gives {key!r} twice. Keep one.")
            divided = isinstance(parts, Mapping)
            for category, text in parts.items() if divided else [(WHOLE, parts)]:
                name = f"{where}[{key!r}]" + f"[{category!r}]" * divided
                tree = read_expression(text, name, TABLES)
                rewards.append(Reward(kind, name, tree, places, item, label(category), entered))
    return rewards


class StrategyInputs(NamedTuple):
    """What a strategy sets: some of the source's covariates, and expressions for other names."""

    covariates: dict[str, Any]
    replaced: dict[str, ast.expr]  # an arrow is under its own name

    @classmethod
    def read(cls, name: str, given: Any, source: Source) -> Self:
        """`given` is the user's dict for the strategy."""
        covariates = {key: x for key, x in given.items() if key in source.covariates}
        replaced = {}
        for key, x in ((key, x) for key, x in given.items() if key not in covariates):
            tree = read_expression(x, f"{key!r} in the strategy {name!r}", TABLES)
            if "->" in label(key) and not source.changes_arrows:
                raise ModelError(
                    f"The strategy {name!r} changes the arrow {key!r}, which is for a "
                    "MultiStateFit. Here, replace a name that the arrow uses."
                )
            own = (
                _places(key, source.cells, f"The strategy {name!r}")[0]
                if "->" in label(key)
                else key
            )
            replaced[own] = tree
        return cls(covariates, replaced)

    @property
    def arrows(self) -> list[ast.expr]:
        """The expressions for arrows' rates."""
        return [tree for key, tree in self.replaced.items() if "->" in label(key)]


def _one_group(x: Any, group: int) -> Any:
    return x[group] if np.ndim(x) == 3 else x


def one_draw(values: Values, group: int, draw: int) -> dict[str, Any]:
    """Each name's number. Values are numbers, tables, rows of draws, or (groups, 1, 1)."""
    return {
        name: x[group, 0, 0] if np.ndim(x) == 3 else x[draw] if np.ndim(x) else x
        for name, x in values.items()
    }


@dataclass(frozen=True)
class Strategy:
    """A pathway, and what is earned on it."""

    name: str
    cells: Cells
    pathway: Pathway
    course_key: Hashable  # equal for strategies whose moves are the same
    rewards: list[Reward]
    program: Program  # of the rewards
    horizon: Horizon
    opening: Program  # of the initial shares, if they are expressions
    opened: list[int]  # the states of those

    @classmethod
    def of(
        cls,
        name: str,
        changes: StrategyInputs,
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
            if key in pathway.program.names or "->" in label(key)
        }
        course_key = object() if changes.covariates else (cuts.tobytes(), frozenset(used))
        shares = source.opening or {}
        opening = Program(list(shares.values()), source.definitions, changes.replaced)
        own = replace(horizon)
        return cls(
            name, source.cells, pathway, course_key, rewards, program, own, opening, [*shares]
        )

    @property
    def programs(self) -> tuple[Program, ...]:
        """All that it evaluates."""
        return self.pathway.program, self.program, self.opening

    @cached_property
    def counters(self) -> list[str]:
        """The names of the time in state, and of any clocks."""
        return list(dict.fromkeys([TIME_IN_STATE, *self.cells.counter]))

    @property
    def inputs(self) -> list[str]:
        """The names that need values."""
        names = dict.fromkeys(name for program in self.programs for name in program.inputs)
        return [name for name in names if name not in (*self.pathway.known, *self.counters)]

    @cached_property
    def _levels(self) -> list[tuple[dict[str, float], list[Array]]]:
        """Each combination of the counters that rewards read, with each reward's places there."""
        cells, used = self.cells, [name for name in self.counters if name in self.program.inputs]
        cell = np.r_[np.arange(len(cells.state)), cells.ends[:, 0]]
        counts = np.reshape([cells.counts(name)[cell] for name in used], (len(used), len(cell)))
        level = row_codes(0 * cell, *counts)
        return [
            (
                dict(zip(used, counts[:, first].tolist(), strict=True)),
                [reward.places[level[reward.places] == k] for reward in self.rewards],
            )
            for k, first in enumerate(first_of_each(level))
        ]

    def _at_start(self, program: Program, values: Values) -> list[Any]:
        known = {name: x[:1] for name, x in self.pathway.known.items()}
        return program({**values, **known, "time": 0.0, **dict.fromkeys(self.counters, 0.0)})

    def earned(self, values: Values) -> list[tuple[Reward, Earned]]:
        """Each reward with some of its places, and its value there for (times, draws)."""
        earned = []
        for counts, places in self._levels:
            results = self.program({**values, **self.pathway.known, **counts})
            each = zip(self.rewards, places, results, strict=True)
            earned += [(r, Earned(r.kind, own, x)) for r, own, x in each if len(own)]
        return earned

    def entries(self, values: Values) -> list[tuple[Reward, Any]]:
        """Each reward for entering a state, with its value at time 0."""
        if all(reward.entered is None for reward in self.rewards):
            return []
        each = zip(self.rewards, self._at_start(self.program, values), strict=True)
        return [(reward, x) for reward, x in each if reward.entered is not None]

    def _inputs_at(self, values: Values, group: int, draw: int) -> str:
        own = one_draw(values, group, draw)
        shown = [f"{name} = {own[name]:g}" for name in self.inputs if isinstance(own[name], Real)]
        return f" in the strategy {self.name!r}" + f", with {', '.join(shown[:_SHOWN])}" * bool(
            shown
        )

    def courses(self, course: Course, values: Values, groups: int, draws: int) -> Iterator[Course]:
        """Each subgroup's own, from the pathway's course at these values."""
        shares = self._at_start(self.opening, values) if self.opened else []
        for g in range(groups):
            own = course
            if isinstance(course.moves, list):
                own = replace(course, moves=[_one_group(x, g) for x in course.moves])
            if shares:
                results = {k: _one_group(x, g) for k, x in zip(self.opened, shares, strict=True)}
                found = initial_shares(
                    results, self.cells.states, draws, partial(self._inputs_at, values, g)
                )
                own = replace(own, initial=self.cells.entering(found)[:, None])
            yield own

    def added(
        self, course: Course, earned: list[Earned], entries: list[tuple[Reward, Any]], draws: int
    ) -> tuple[Array, Array]:
        """As `Horizon.totals`, with what is earned by starting in a state."""
        totals, least = self.horizon.totals(course, earned, draws)
        for reward, value in entries:
            share = np.ravel(course.initial[..., self.cells.state == reward.entered].sum(axis=-1))
            totals[reward.kind] += np.where(share > 0, share * np.ravel(value), 0)
        return totals, least

    def totals(self, values: Values, course: Course, groups: int, draws: int) -> Array:
        """(groups, kinds, draws), on the course at these values. An impossible draw is refused."""
        earned, entries, found = [x for _, x in self.earned(values)], self.entries(values), []
        for g, own in enumerate(self.courses(course, values, groups, draws)):
            each = [x._replace(value=_one_group(x.value, g)) for x in earned]
            totals, least = self.added(
                own, each, [(r, _one_group(x, g)) for r, x in entries], draws
            )
            for draw in np.flatnonzero((least < -DUST) | ~np.isfinite(totals).all(axis=0))[:1]:
                self._explain(values, g, draw)
            found.append(totals)
        return np.array(found)

    def _explain(self, values: Values, group: int, draw: int) -> None:
        own, where = one_draw(values, group, draw), self._inputs_at(values, group, draw)
        self.pathway.explain(own, f" in the strategy {self.name!r}")
        for reward, value in [(r, x.value) for r, x in self.earned(own)] + self.entries(own):
            if not np.isfinite(value).all():
                raise ModelError(f"{reward.name} is not a finite number{where}.")
        raise ModelError(
            f"The moves are not defined, or a rate is negative,{where}. Check the fit, and the "
            "values it sets."
        )


@np.errstate(all="ignore")
def totals(strategies: list[Strategy], values: Values, draws: int, groups: int = 1) -> Array:
    """(groups, strategies, kinds, draws). `values` are as for `one_draw`."""
    alike = dict[Hashable, list[int]]()
    for position, strategy in enumerate(strategies):
        alike.setdefault(strategy.course_key, []).append(position)
    result = np.empty((groups, len(strategies), len(KINDS), draws))
    for positions in alike.values():
        course = strategies[positions[0]].pathway.course(values)  # most of the work, so shared
        for position in positions:
            result[:, position] = strategies[position].totals(values, course, groups, draws)
    return result
