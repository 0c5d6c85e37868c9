"""A multi-state fit as a source for a decision analysis.

A *tally* is a reward that reads the time in state. It is counted like a move that moves nobody.
"""

import ast
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import compress

import numpy as np

from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array, Expression, Label
from pmc_markov.expressions.arrays import Program, Trees
from pmc_markov.inference.draws import NO_DRAW, Draws
from pmc_markov.multistate.fitting.record import PanelRecord
from pmc_markov.multistate.predicting.effects import NEW, effects_of
from pmc_markov.multistate.predicting.itinerary import (
    Itinerary,
    by_stay,
    most_steps,
    plan_itinerary,
)
from pmc_markov.multistate.predicting.people import People
from pmc_markov.multistate.predicting.projection import FollowedMoves, Projection, project
from pmc_markov.multistate.predicting.reading import ORIGIN, read_people
from pmc_markov.projection.course import Course, Numeric
from pmc_markov.projection.sources import (
    DRAW,
    RATE,
    TIME_IN_STATE,
    Pathway,
    Source,
    Tally,
    Values,
    changed_columns,
    numeric_columns,
    read_initial,
)
from pmc_markov.projection.subgroups import ALREADY
from pmc_markov.timing.events import Advancing, Cuts, Input, Scan
from pmc_markov.timing.features import Features
from pmc_markov.timing.grid import Grid

# From further times in a state, at which pieces must end, to the steps laid out with them.
_ByStays = Callable[[tuple[float, ...]], Projection]
_LAYOUTS = 2  # that are kept for each grid


def _at_nodes(
    people: People, program: Program, values: Values, times: Array, owner: Array
) -> dict[str, Numeric]:
    """The values of a program's inputs at some `times`, each of which is for the person `owner`.

    They broadcast to (draws, the axes of the times, 1).
    """
    advancing, elapsed = people.record.study.clock.advancing, (times - people.start)[..., None]
    known = {
        name: np.reshape(x, (-1, *[1] * elapsed.ndim)) if np.ndim(x) else x
        for name, x in values.items()
        if name in program.inputs
    }
    for name, x in numeric_columns(people.covariates).items():
        known[name] = x[people.rows[owner, 0]] + elapsed * (name in advancing)
    return known | {"time": elapsed}


@dataclass(frozen=True)
class _RateChanges:
    """What a strategy does to the fitted rates: it replaces some `arrows`, and adds `tallies`."""

    people: People
    arrows: list[str]
    of_arrows: Program
    tallies: list[Tally]
    of_tallies: Program

    @property
    def moves(self) -> FollowedMoves:
        """The model's moves, followed by one from a cell to itself for each tally."""
        moves = FollowedMoves.of(self.people)
        cells, places = moves.cells, [tally.place for tally in self.tallies]
        earning = np.r_[np.arange(len(cells.state)), cells.ends[:, 0]][places]
        return replace(moves, cells=replace(cells, ends=np.r_[cells.ends, np.c_[earning, earning]]))

    def __call__(
        self, values: Values, rates: Array, times: Array, owner: Array, stayed: Array | None
    ) -> Array:
        """Do the work of a `Change` at these `values`. A negative rate becomes NaN."""
        space, columns = self.people.record.study.space, list(np.moveaxis(rates[..., None], -2, 0))
        known = _at_nodes(self.people, self.of_arrows, values, times, owner)
        for k, arrow in enumerate(self.arrows):
            for move in np.flatnonzero(space.parent == space.graph.arrows.index(arrow)):
                rate = self.of_arrows(known | {RATE: columns[move]})[k]
                columns[move] = np.where(rate < 0, np.nan, rate)
        if self.tallies and stayed is not None:
            known = _at_nodes(self.people, self.of_tallies, values, times, owner)
            rewards = self.of_tallies(known | {TIME_IN_STATE: stayed[..., None]})
            # A state's reward is earned at the rate 1, and a move's at the move's own.
            paces = [np.ones(1)] * len(space.state) + columns
            columns += [
                paces[x.place] * reward for x, reward in zip(self.tallies, rewards, strict=True)
            ]
        return np.concatenate(np.broadcast_arrays(rates[..., :1], *columns)[1:], axis=-1)


class PanelSource(Source):
    """People with typical covariates, but for those that a strategy or a subgroup sets."""

    continuous = changes_arrows = True
    record: PanelRecord
    already: float = ORIGIN

    def __init__(
        self, record: PanelRecord, initial: Mapping[Label, Expression] | None, start: float | None
    ) -> None:
        if initial is None:
            raise ModelError("Say where people start, as in initial={'well': 1}.")
        self.record, self.cells = record, record.study.space.projected
        self.parameters, self.design = record.design.names, record.design
        self.usual = read_people(record, None, ORIGIN if start is None else start)
        self.initial = read_initial(initial, list(self.cells.states), ["all"], None)[0]
        self.typical = self.usual.covariates.iloc[0].to_dict()
        grouping = [effect.column for effect in effects_of(record)]
        self.covariates = list(dict.fromkeys([*self.typical, *grouping, ALREADY]))

    def after(self, already: float) -> None:
        self.already = already

    def check_expressions(self, trees: Sequence[ast.expr]) -> None:
        self.record.study.clock.check_sums(trees, ["time", *self.definitions], "An expression")

    def _read_arrows(self, arrows: Trees, replaced: Trees) -> Program:
        """The program of a strategy's expressions for some arrows' rates."""
        if arrows and RATE in (*self.covariates, *replaced):
            raise ModelError(f"In an arrow, {RATE!r} is the fitted one. Rename the other {RATE!r}.")
        program = Program(list(arrows.values()), self.definitions, replaced)
        if TIME_IN_STATE in program.inputs:
            raise ModelError(f"A strategy's arrow cannot use {TIME_IN_STATE}. Use time.")
        return program

    def pathway(self, covariates: Values, replaced: Trees, until: float) -> Pathway:
        study, start = self.record.study, self.usual.start
        columns = changed_columns(self.usual.covariates, covariates)
        given = {name: np.ravel(x)[0] for name, x in columns.items()}
        people = read_people(self.record, given, start, self.already)
        if shifts := people.shifts:
            new = (shifts.level == NEW).any(axis=0)
            self.averaged_over |= {x.column for x in compress(shifts.effects, new)}
        program, coefficients = self._coefficients(replaced)
        arrows = {key: tree for key, tree in replaced.items() if key in study.graph.arrows}
        untallied = _RateChanges(
            people, list(arrows), self._read_arrows(arrows, replaced), [], Program([])
        )
        if arrows:  # so that the analysis knows which names they need
            trees = [*map(ast.Name, self.parameters), *arrows.values()]
            program = Program(trees, self.definitions, {**replaced, RATE: ast.Constant(1.0)})
        itinerary = plan_itinerary(people, np.array([start, start + until]))
        origins, moving = np.flatnonzero(self.initial), dict[str, Input](time=Advancing())
        covariates = {name: x.item() for name, x in numeric_columns(people.covariates).items()}
        for name, x in covariates.items():
            moving[name] = Advancing(x) if name in study.clock.advancing else x

        def laid_out(changes: _RateChanges, grid: Grid, stays: tuple[float, ...]) -> Projection:
            steps = Itinerary(
                grid.shifted(start), itinerary.cuts, np.union1d(itinerary.stays, stays)
            )
            return project(people, steps, changes.moves)

        def course(
            changes: _RateChanges, projection: _ByStays, features: Features, values: Values
        ) -> Course:
            theta, labels = np.atleast_2d(coefficients(values)), np.ravel(values.get(DRAW, NO_DRAW))
            count = max(len(theta), len(labels))
            rows = np.broadcast_to(theta, (count, theta.shape[1])), np.resize(labels, count)
            draws = Draws(*rows, len(self.record.draws))
            initial, weights = (x[:, :, origins] for x in people.at_start(draws))
            # Each draw may move the stays at which a tally jumps.
            scan, longest = (
                by_stay(Scan(features, {**values, **moving}), until / 2),
                until + people.already.max(),
            )
            stays = np.unique(Cuts.joined([scan.events(0, longest), scan.stops(0, longest)]).time)
            change = partial(changes, values) if changes.arrows or changes.tallies else None
            each = projection(tuple(stays))(draws, initial, change)
            return replace(each, weights=weights.swapaxes(0, 1) * self.initial[origins])

        def on(tallies: list[Tally], grid: Grid) -> Pathway:
            trees, meanings = [tally.tree for tally in tallies], (self.definitions, replaced)
            changes = replace(untallied, tallies=tallies, of_tallies=Program(trees, *meanings))
            features = Features.of(trees, [TIME_IN_STATE], *meanings)
            projection = lru_cache(_LAYOUTS)(partial(laid_out, changes, grid))
            times = grid.rule.nodes(grid.edges)[:, None]
            known = {
                name: x + times * (name in study.clock.advancing) for name, x in covariates.items()
            }
            cost = max(
                projection(()).cost, len(times) * len(people.share) * len(self.cells.state) ** 2
            )
            given = (
                moving,
                program,
                partial(course, changes, projection, features),
                cost,
                most_steps(people),
            )
            tallying = partial(on, grid=grid) if study.clock.resets else None
            return Pathway(
                grid, partial(on, tallies), known | {"time": times}, *given, tallying=tallying
            )

        # A pathway counts time from the start. Its last edge must be the horizon to the last digit.
        grid = itinerary.grid.shifted(-start)
        return on([], replace(grid, edges=np.r_[grid.edges[:-1], until]))
