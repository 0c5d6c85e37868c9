"""Strategies and their rewards: reading them, and adding up costs and effects for some draws.

A *cell* is a state, or a part of one such as a phase or a time in it, and a *move* joins two cells.
A *reward* is a cost or an effect, which are its two *kinds*. Its *places* are the cells or moves
that earn it, numbered with the cells first. A *pathway* holds a strategy's time steps and gives its
*course*, which is the rates or probabilities of all moves in each step. A *counter* is the name of
a count of cycles, such as the time in state.

`values` maps each name to a number, a lookup table, an array (draws,), or an array (groups, 1, 1)
that has a number for each subgroup.
"""

import ast
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pmc_markov.core.errors import ModelError, suggestion
from pmc_markov.core.types import Array, Expression, Label
from pmc_markov.expressions.arrays import Program
from pmc_markov.expressions.flows import TABLES, read_expression
from pmc_markov.expressions.lookups import table_name, tables_among
from pmc_markov.projection.course import Cells, Course, Numeric
from pmc_markov.projection.rewards import KINDS, Earned, Horizon
from pmc_markov.projection.sources import (
    DUST,
    TIME_IN_STATE,
    Pathway,
    Source,
    Tally,
    Values,
    initial_shares,
)
from pmc_markov.tables.codes import first_of_each, row_codes
from pmc_markov.tables.states import arrow_name, label, split_arrow, state_index
from pmc_markov.timing.events import Advancing
from pmc_markov.timing.features import Features

_SHOWN = 20  # the most inputs that are listed in the error for an impossible draw
WHOLE = "all"  # the category of a reward that is not divided
Rewards = Mapping[Any, Expression | Mapping[str, Expression]]  # by state, arrow or entry


class Reward(NamedTuple):
    """One cost or effect: its expression, and the `places` that earn it."""

    kind: int  # its position in KINDS
    name: str
    tree: ast.expr
    places: Array
    item: str  # its state, arrow or entry
    category: str
    entered: int | None = None  # the state, if it is also earned by starting there


def _places(key: Label, cells: Cells, where: str) -> tuple[str, Array, int | None]:
    """Resolve a key of `costs` or `effects`: a state, an arrow, or an entry such as "-> ill".

    Return the key's standard spelling, its places, and the position of the state if it is an entry.
    """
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


def read_rewards(given: tuple[Rewards, Rewards], cells: Cells) -> list[Reward]:
    """Check the pair of arguments (`costs`, `effects`), and return all their rewards in a list."""
    rewards = list[Reward]()
    for kind, (where, mapping) in enumerate(zip(KINDS, given, strict=True)):
        if not isinstance(mapping, Mapping):
            raise ModelError(f"{where} must be a dict by state or arrow, such as {{'ill': 0.5}}.")
        for key, parts in mapping.items():
            item, places, entered = _places(key, cells, where)
            if any((r.kind, r.item) == (kind, item) for r in rewards):
                raise ModelError(f"{where} gives {key!r} twice. Keep one.")
            for category, text in parts.items() if isinstance(parts, Mapping) else [(WHOLE, parts)]:
                name = f"{where}[{key!r}]" + f"[{category!r}]" * isinstance(parts, Mapping)
                tree = read_expression(text, name, TABLES)
                rewards.append(Reward(kind, name, tree, places, item, label(category), entered))
    return rewards


def own_table(strategy: str, key: str) -> str:
    """Return the name of a Series that a strategy gives in place of the table `key`."""
    return f"{key} of {strategy}"


def _other_table(strategy: str, key: str, given: Expression, source: Source) -> ast.expr:
    """Return the tree of the table that a strategy puts in place of the table `key`."""
    name = own_table(strategy, key) if isinstance(given, pd.Series) else str(given).strip(" `")
    if table_name(name) not in source.constants:
        known = tables_among(source.constants)
        raise ModelError(
            f"{key!r} is a table, so the strategy {strategy!r} must set it to a Series or to "
            f"another table's name, not {given!r}. {suggestion(name, known)}"
        )
    return ast.Name(table_name(name))


class StrategyInputs(NamedTuple):
    """What a strategy sets: some of the source's covariates, and expressions for other names."""

    covariates: Values
    replaced: dict[str, ast.expr]  # by name, or by arrow as in "ill -> dead"

    @classmethod
    def read(cls, name: str, given: Mapping[str, Expression], source: Source) -> Self:
        """Parse `given`, the user's dict for the strategy called `name`."""
        covariates = {key: x for key, x in given.items() if key in source.covariates}
        replaced = {}
        for key, x in ((key, x) for key, x in given.items() if key not in covariates):
            if table_name(key) in source.constants:
                replaced[table_name(key)] = _other_table(name, key, x, source)
                continue
            tree = read_expression(x, f"{key!r} in the strategy {name!r}", TABLES)
            if "->" in label(key) and not source.changes_arrows:
                raise ModelError(
                    f"The strategy {name!r} changes the arrow {key!r}, which is for a "
                    "MultiStateFit. Here, replace a name that the arrow uses."
                )
            if "->" in label(key):
                key = _places(key, source.cells, f"The strategy {name!r}")[0]
            replaced[key] = tree
        return cls(covariates, replaced)

    @property
    def arrows(self) -> list[ast.expr]:
        """The expressions for arrows' rates."""
        return [tree for key, tree in self.replaced.items() if "->" in label(key)]


def _one_group(x: Numeric, group: int) -> Numeric:
    """Return one subgroup's part of a value, or all of it if it has no axis of subgroups."""
    return x[group] if isinstance(x, np.ndarray) and x.ndim == 3 else x


def one_draw(values: Values, group: int, draw: int) -> Values:
    """Return each name's value in one subgroup and one draw. Lookup tables are left whole."""
    return {
        name: x[group, 0, 0] if np.ndim(x) == 3 else x[draw] if np.ndim(x) else x
        for name, x in values.items()
    }


@dataclass(frozen=True)
class Strategy:
    """One strategy, prepared for evaluation: its pathway, and the rewards that are earned on it."""

    name: str
    cells: Cells
    pathway: Pathway
    course_key: Hashable  # equal for strategies whose moves are the same
    rewards: list[Reward]
    program: Program  # of the rewards
    horizon: Horizon
    opening: Program  # of the initial shares, if they are expressions
    opened: list[int]  # the state of each of those expressions
    features: Features  # in continuous time, of the rewards and of arrows that are expressions
    tallied: dict[str, Array]  # by a reward's name, the moves that the pathway adds to count it

    @classmethod
    def of(
        cls,
        name: str,
        changes: StrategyInputs,
        source: Source,
        rewards: list[Reward],
        horizon: Horizon,
    ) -> Self:
        """Prepare the strategy with these `changes`, on the first steps that its source gives."""
        program = Program([reward.tree for reward in rewards], source.definitions, changes.replaced)
        pathway = source.pathway(changes.covariates, changes.replaced, horizon.until)
        tallies, tallied = list[Tally](), {}
        for reward in rewards if pathway.tallying else ():
            if TIME_IN_STATE in Program([reward.tree], source.definitions, changes.replaced).inputs:
                first = len(source.cells.state) + len(source.cells.ends) + len(tallies)
                tallied[reward.name] = first + np.arange(len(reward.places))
                tallies += [Tally(reward.tree, place) for place in reward.places]
        if pathway.tallying and tallies:
            pathway = pathway.tallying(tallies)
        used = {
            (key, ast.dump(x))
            for key, x in changes.replaced.items()
            if key in pathway.program.names or "->" in label(key)
        }
        course_key = object() if changes.covariates else frozenset(used)
        shares = source.opening or {}
        opening = Program(list(shares.values()), source.definitions, changes.replaced)
        horizon = replace(horizon)  # a copy with an empty cache
        features = Features()
        if source.continuous:
            trees = [reward.tree for reward in rewards] + [tree for _, tree, _ in source.arrows]
            clocks = [key for key, x in pathway.moving.items() if isinstance(x, Advancing)]
            meanings = source.definitions, changes.replaced
            features = Features.of([*trees, *changes.arrows], clocks, *meanings)
        parts = (
            pathway,
            course_key,
            rewards,
            program,
            horizon,
            opening,
            [*shares],
            features,
            tallied,
        )
        return cls(name, source.cells, *parts)

    @property
    def programs(self) -> tuple[Program, ...]:
        """The compiled expressions of the pathway, the rewards and the initial shares."""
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
        """The places, grouped by their values of the counters that rewards read.

        Each entry has the counters' values by name, and a list of each reward's places that have
        those values. A move takes the counts of the cell that it leaves.
        """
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

    def _at_start(self, program: Program, values: Values) -> list[Numeric]:
        """Evaluate a program at time 0, with every counter at 0, and return its results."""
        known: dict[str, Numeric] = {name: x[:1] for name, x in self.pathway.known.items()}
        known |= {k: x.origin for k, x in self.pathway.moving.items() if isinstance(x, Advancing)}
        return program({**values, **known, **dict.fromkeys(self.counters, 0.0)})

    def earned(self, values: Values) -> list[tuple[Reward, Earned]]:
        """Evaluate the rewards, and return each one paired with its places and its value there.

        A value broadcasts to (times, draws). A reward appears once for each combination of the
        counters among its places.
        """
        tallied = [r for r in self.rewards if r.name in self.tallied]
        earned = [(r, Earned(r.kind, self.tallied[r.name], 1.0)) for r in tallied]
        for counts, places in self._levels:
            results = self.program({**values, **self.pathway.known, **counts})
            results = [self.pathway.grid.rule.steady(x) if np.ndim(x) > 1 else x for x in results]
            each = zip(self.rewards, places, results, strict=True)
            earned += [
                (r, Earned(r.kind, where, x))
                for r, where, x in each
                if len(where) and r.name not in self.tallied
            ]
        return earned

    def entries(self, values: Values) -> list[tuple[Reward, Numeric]]:
        """Return each reward for entering a state, paired with its value at time 0."""
        if all(reward.entered is None for reward in self.rewards):
            return []
        each = zip(self.rewards, self._at_start(self.program, values), strict=True)
        return [(reward, x) for reward, x in each if reward.entered is not None]

    def _inputs_at(self, values: Values, group: int, draw: int) -> str:
        """Return words for an error message that name the strategy, and its inputs in one draw."""
        at = one_draw(values, group, draw)
        shown = [f"{name} = {at[name]:g}" for name in self.inputs if isinstance(at[name], Real)]
        listed = f", with {', '.join(shown[:_SHOWN])}" if shown else ""
        return f" in the strategy {self.name!r}{listed}"

    def courses(self, course: Course, values: Values, groups: int, draws: int) -> Iterator[Course]:
        """Yield each subgroup's course, with its initial shares, from the pathway's `course`."""
        shares = self._at_start(self.opening, values) if self.opened else []
        for g in range(groups):
            group_course = course
            if isinstance(course.moves, list):
                group_course = replace(course, moves=[_one_group(x, g) for x in course.moves])
            if shares:
                results = {k: _one_group(x, g) for k, x in zip(self.opened, shares, strict=True)}
                found = initial_shares(
                    results, self.cells.states, draws, partial(self._inputs_at, values, g)
                )
                group_course = replace(group_course, initial=self.cells.entering(found)[:, None])
            yield group_course

    def course_at(self, values: Values) -> Course:
        """Return the course, with its initial shares, for one draw of one subgroup."""
        return next(self.courses(self.pathway.course(values), values, 1, 1))

    def added(
        self,
        course: Course,
        earned: list[Earned],
        entries: list[tuple[Reward, Numeric]],
        draws: int,
    ) -> tuple[Array, Array]:
        """Add up the rewards on one subgroup's course, and the `entries` for starting in a state.

        Return the discounted totals (kinds, draws), and each draw's least rate or probability
        (draws,), which is negative if the draw is impossible.
        """
        totals, least = self.horizon.totals(course, earned, draws)
        return totals + self.on_starting(course, entries, draws), least

    def on_starting(
        self, course: Course, entries: list[tuple[Reward, Numeric]], draws: int
    ) -> Array:
        """Return the rewards for starting in a state, shaped (kinds, draws)."""
        totals = np.zeros((len(KINDS), draws))
        for reward, value in entries:
            first = course.pooled(course.initial)
            share = np.ravel(first[..., self.cells.state == reward.entered].sum(axis=-1))
            totals[reward.kind] += np.where(share > 0, share * np.ravel(value), 0)
        return totals

    def totals(self, values: Values, course: Course, groups: int, draws: int) -> Array:
        """Return the totals (groups, kinds, draws), given the pathway's `course` at these `values`.

        A draw with a negative rate or probability, or a total that is not finite, raises an error.
        """
        earned, entries, found = [x for _, x in self.earned(values)], self.entries(values), []
        for g, group_course in enumerate(self.courses(course, values, groups, draws)):
            each = [x._replace(value=_one_group(x.value, g)) for x in earned]
            at_start = [(r, _one_group(x, g)) for r, x in entries]
            totals, least = self.added(group_course, each, at_start, draws)
            for draw in np.flatnonzero((least < -DUST) | ~np.isfinite(totals).all(axis=0))[:1]:
                self._explain(values, g, draw)
            found.append(totals)
        return np.array(found)

    def _explain(self, values: Values, group: int, draw: int) -> None:
        """Raise a `ModelError` that says why one draw of one subgroup is impossible."""
        point, where = one_draw(values, group, draw), self._inputs_at(values, group, draw)
        self.pathway.explain(point, f" in the strategy {self.name!r}")
        for reward, value in [(r, x.value) for r, x in self.earned(point)] + self.entries(point):
            if not np.isfinite(value).all():
                raise ModelError(f"{reward.name} is not a finite number{where}.")
        raise ModelError(
            f"The moves are not defined, or a rate is negative,{where}. Check the fit, and the "
            "values it sets."
        )


@np.errstate(all="ignore")
def totals(strategies: list[Strategy], values: Values, draws: int, groups: int = 1) -> Array:
    """Return the costs and effects at `values`, shaped (groups, strategies, kinds, draws)."""
    alike = dict[Hashable, list[int]]()
    for position, strategy in enumerate(strategies):
        alike.setdefault(strategy.course_key, []).append(position)
    result = np.empty((groups, len(strategies), len(KINDS), draws))
    for positions in alike.values():
        course = strategies[positions[0]].pathway.course(values)  # most of the work, so shared
        for position in positions:
            result[:, position] = strategies[position].totals(values, course, groups, draws)
    return result
