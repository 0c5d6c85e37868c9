"""The expected prevalence: the study's own subjects, each projected from their first row."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pmc_markov.core.types import Array
from pmc_markov.inference.draws import Draws
from pmc_markov.inference.record import Quantity
from pmc_markov.multistate.data.prevalence import Seen, observe, profiles
from pmc_markov.multistate.fitting.record import PanelRecord
from pmc_markov.multistate.likelihoods import hidden
from pmc_markov.multistate.likelihoods.base import Likelihood
from pmc_markov.multistate.predicting.effects import NEW, integrated_effects
from pmc_markov.multistate.predicting.itinerary import most_steps, plan_itinerary
from pmc_markov.multistate.predicting.people import People
from pmc_markov.multistate.predicting.projection import Projection, in_blocks, project
from pmc_markov.multistate.predicting.stepping import ROUGHLY
from pmc_markov.projection import engine
from pmc_markov.tables.codes import first_of_each, row_codes
from pmc_markov.timing.grid import Grid
from pmc_markov.timing.settling import Accuracy, settle, warn_if_unsettled

_NODES_FOR_ONE, _NODES_FOR_SEVERAL = 9, 3  # along each random effect


class Prevalence(NamedTuple):
    """What the data show, and what the model expects."""

    seen: Seen
    expected: Quantity  # shaped (draws, times, states)
    thin: int  # how much the draws may be thinned, for its cost


def _shown(likelihood: Likelihood, x: Array) -> Array:
    """Each row's recorded state, or its chances if it is censored or hidden: (rows, states)."""
    visits, intervals = likelihood.visits, likelihood.intervals
    shown = visits.records.sets[visits.record].astype(float)
    vague = visits.record >= len(visits.initial)
    if vague.any():
        predictors = intervals.by_piece(intervals.predictors(x))
        true = likelihood.state_probabilities(x)[vague]
        recorded = hidden.confusions(intervals, predictors)[vague] * shown[vague, None]
        recorded /= np.maximum(recorded.sum(axis=2, keepdims=True), 1e-300)
        shown[vague] = np.einsum("ri,rij->rj", true, recorded)
    return shown


def _subjects(record: PanelRecord, chosen: Array) -> People:
    """Some of the study's subjects, with their covariates as those changed, and any `(1 | g)`."""
    study, visits = record.study, record.study.visits
    rows = np.c_[np.flatnonzero(visits.first), np.flatnonzero(visits.last)][chosen]
    has_clock = study.clock.resets or bool(study.space.stays)
    already = (visits.time - visits.entry)[rows[:, 0]] * has_clock
    holds = record.likelihood.max_step is None and study.declared.varies  # as the likelihood does
    given = study.covariates, visits.time, rows, np.ones(len(rows)), already, np.arange(len(rows))
    people = People(record, *given, holds_rates=holds)
    if not (effects := integrated_effects(record)):
        return people
    most = _NODES_FOR_ONE if len(effects) == 1 else _NODES_FOR_SEVERAL
    people = people.with_effects(effects, np.full((len(rows), len(effects)), NEW), most)
    if record.likelihood.weighs_entry:
        return people
    # Late entry tells nothing of a centre's effect. As a person apart, each copy keeps its weight.
    return replace(people, person=np.arange(len(people.share)))


def _first_states(people: People, rows: Array, columns: Array, draws: Draws) -> Array:
    """The chances of the true first state, shaped (draws, people, first rows, states).

    `rows` has an example of each kind of first row, and `columns` is the design's at each entry.
    """
    intervals, visits = people.record.likelihood.intervals, people.record.study.visits
    if visits.certain[rows].all():
        return 1.0 * visits.possible[rows][None, None]
    predictors = (columns @ people.record.design.slopes(draws.values))[:, :, None]
    weights = hidden.record_weights(intervals, rows, predictors)
    return weights / weights.sum(axis=-1, keepdims=True)


def prevalence(record: PanelRecord, times: Array) -> Prevalence:
    """The observed and expected shares at sorted `times`. Hidden rows are shown at the estimate."""
    study, visits, intervals = record.study, record.study.visits, record.likelihood.intervals
    (kinds, chosen), first_rows = profiles(study), np.flatnonzero(visits.first)
    openings = row_codes(*(x[first_rows] for x in (visits.record, visits.known, visits.certain)))
    examples = first_rows[first_of_each(openings)]
    shown = _shown(record.likelihood, record.standardised)
    seen = observe(study, times, shown, np.eye(len(examples))[openings], kinds)

    people = _subjects(record, chosen)
    counted = np.repeat(seen.weights, len(people.share) // len(chosen), axis=1)
    origins = np.flatnonzero(visits.possible[examples].any(axis=0))
    itinerary = plan_itinerary(people, np.maximum(times, people.start), is_rough=True)
    columns = people.columns(np.maximum(np.r_[-np.inf, times], people.entry[:, None]))
    errors = slice(intervals.arrows, intervals.arrows + intervals.errors)

    def shares(projection: Projection, edges: Array, draws: Draws) -> Array:
        initial, weights = people.at_start(draws)
        first = _first_states(people, examples, columns[:, 0], draws) * weights[:, :, None]
        course = projection(draws, initial[:, :, origins])
        wanted = np.maximum(times, people.start)
        chances = engine.at_times(
            partial(engine.occupancy, course), edges, projection.marks, wanted
        )
        starting = np.einsum("dpri,tpr->pdti", first[..., origins], counted)
        true = (starting[..., None, :] @ chances)[..., 0, :]  # (people, draws, times, states)
        if intervals.errors:
            slopes = record.design.slopes(draws.values)[..., errors]
            confusion = visits.records.confusion(columns[:, None, 1:] @ slopes)
            recorded = (true[..., None, :] @ confusion)[..., 0, :]
            true = recorded + np.reshape(seen.known, (len(times), -1)) * (true - recorded)
        return true.sum(axis=0)

    def on(grid: Grid, draws: Draws) -> Array:
        projection = (
            roughly if grid is itinerary.grid else project(people, itinerary._replace(grid=grid))
        )
        cost = max(projection.cost, len(people.share) * len(times) * len(visits.initial))
        return in_blocks(partial(shares, projection, grid.edges), draws, cost)

    # So many people are costly to follow. So only the estimate is settled, and its correction is
    # added to every draw.
    roughly, estimate = project(people, itinerary), Draws.points(record.estimate.values)
    correction = np.zeros(1)
    if not itinerary.grid.is_exact:
        accuracy = Accuracy(aim=ROUGHLY, most_steps=most_steps(people))
        found = settle(lambda grid, rows: on(grid, estimate), itinerary.grid, 1, accuracy)
        warn_if_unsettled("The expected shares", found.errors.max(), ROUGHLY)
        correction = found.values - on(itinerary.grid, estimate)

    def expected(draws: Draws) -> Array:
        return np.maximum(on(itinerary.grid, draws) + correction, 0)

    return Prevalence(seen, expected, roughly.cost // 10_000)
