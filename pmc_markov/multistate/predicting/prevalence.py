"""The expected prevalence: the study's own subjects, each projected from their first row."""

from dataclasses import replace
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
from pmc_markov.multistate.predicting.people import People
from pmc_markov.multistate.predicting.projection import in_blocks, project
from pmc_markov.multistate.predicting.renewal import graded
from pmc_markov.tables.codes import first_of_each, row_codes

_STEPS = 40  # across the times asked for, where rates or covariates change
_NODES_FOR_ONE, _NODES_FOR_SEVERAL = 9, 3  # along each random effect
_HALVINGS = 1.5 ** -np.arange(1, 30)  # of the first step, where a rate such as log(t) is steep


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


def _edges(people: People, times: Array) -> Array:
    """The edges of the steps: the `times`, the change points, and more where rates change."""
    study, visits = people.record.study, people.record.study.visits
    start, points, table = visits.time.min(), study.clock.change_points, study.covariates
    edges = np.r_[start, times, points[(points > start) & (points < times[-1])]]
    if study.clock.resets:
        return graded(start, np.r_[edges, start + 1e-6 * people.span], people.span, _STEPS)
    codes = row_codes(visits.subject, *(table[name].array for name in table))
    if study.declared.varies or (np.diff(codes) != 0)[~(visits.first | visits.last)[1:]].any():
        edges = np.r_[edges, np.linspace(start, times[-1], _STEPS + 1)]
    if study.since_steep.min() < people.span / 1000:
        edges = np.r_[edges, start + (times[-1] - start) / 4 * _HALVINGS]
    return np.unique(edges)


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
    edges = _edges(people, times)
    projection = project(people, edges)
    marks = {int(mark): k for k, mark in enumerate(np.searchsorted(edges, times))}
    columns = people.columns(np.maximum(np.r_[-np.inf, times], people.entry[:, None]))
    errors = slice(intervals.arrows, intervals.arrows + intervals.errors)

    def expected(draws: Draws) -> Array:
        initial, weights = people.at_start(draws)
        first = _first_states(people, examples, columns[:, 0], draws) * weights[:, :, None]
        shares = np.empty((len(draws), len(times), len(visits.initial)))
        for edge, (chances, _) in enumerate(projection(draws, initial[:, :, origins]).walk()):
            if (k := marks.get(edge)) is None:
                continue
            starting = np.einsum("dpri,pr->dpi", first[..., origins], counted[k])
            true = study.space.by_state(np.einsum("pdij,dpi->dpj", chances, starting))
            if intervals.errors:
                logits = columns[:, 1 + k] @ record.design.slopes(draws.values)[..., errors]
                recorded = np.einsum("dpi,dpij->dpj", true, visits.records.confusion(logits))
                true = recorded + seen.known[k] * (true - recorded)
            shares[:, k] = true.sum(axis=1)
        return shares

    cost = projection.cost
    return Prevalence(seen, lambda draws: in_blocks(expected, draws, cost), cost // 10_000)
