"""The expected prevalence: the study's own subjects, each projected from its entry."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pmc_markov.compute.threads import in_order, spans
from pmc_markov.core.errors import DataWarning, warn
from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Array
from pmc_markov.multistate.data.clock import TIME_IN_STATE
from pmc_markov.multistate.data.prevalence import Seen, observe, profiles
from pmc_markov.multistate.data.study import Study
from pmc_markov.multistate.fitting import hidden
from pmc_markov.multistate.fitting.likelihood import PanelLikelihood
from pmc_markov.multistate.fitting.record import PanelRecord
from pmc_markov.multistate.predicting.effects import Effect, Integrated, averaged, effects_of
from pmc_markov.multistate.predicting.people import cell_log_rates
from pmc_markov.multistate.predicting.renewal import Renewal, graded
from pmc_markov.projection.course import Course
from pmc_markov.projection.engine import walk
from pmc_markov.tables.codes import first_of_each, row_codes

_STEPS = 40  # across the times asked for, where rates or covariates change
_EFFECT_NODES = 9
_HALVINGS = 1.5 ** -np.arange(1, 30)  # of the first step, where a rate such as log(t) is steep


class Prevalence(NamedTuple):
    """What the data show, and a function from rows of coefficients to (rows, times, states)."""

    seen: Seen
    expected: Callable[[Array], Array]
    thin: int


def _shown(likelihood: PanelLikelihood, x: Array) -> Array:
    """(rows, states): the recorded state; where that is censored or hidden, its chances."""
    visits = likelihood.visits
    shown = visits.records.sets[visits.record].astype(float)
    vague = visits.record >= len(visits.initial)
    if vague.any():
        predictors = likelihood.by_piece(likelihood.predictors(x))
        true = hidden.state_probabilities(likelihood, x)[vague]
        recorded = hidden.confusions(likelihood, predictors)[vague] * shown[vague, None]
        recorded /= np.maximum(recorded.sum(axis=2, keepdims=True), 1e-300)
        shown[vague] = np.einsum("ri,rij->rj", true, recorded)
    return shown


def _edges(study: Study, times: Array) -> Array:
    visits, points = study.visits, study.clock.change_points
    start, table = visits.time.min(), study.covariates
    codes = row_codes(visits.subject, *(table[name].array for name in table))
    edges: list[Array] = [np.array([start]), times, points[(points > start) & (points < times[-1])]]
    if study.declared.varies or (np.diff(codes) != 0)[~(visits.first | visits.last)[1:]].any():
        edges.append(np.linspace(start, times[-1], _STEPS + 1))
    if study.since_steep.min() < np.ptp(visits.time) / 1000:
        edges.append(start + (times[-1] - start) / 4 * _HALVINGS)
    return np.unique(np.concatenate(edges))


def _columns(
    likelihood: PanelLikelihood, subjects: Array, moments: Array, stayed: Array | None = None
) -> Array:
    """(subjects, moments, columns), with the covariates that then held, or that last did."""
    study, visits = likelihood.study, likelihood.visits
    firsts, lasts = np.flatnonzero(visits.first)[subjects], np.flatnonzero(visits.last)[subjects]
    rows = np.concatenate(
        [
            first + np.searchsorted(visits.time[first + 1 : last], own, side="right")
            for first, last, own in zip(firsts, lasts, moments, strict=True)
        ]
    )
    time = np.maximum(moments.ravel(), visits.time[rows])
    period = np.searchsorted(study.clock.change_points, time, side="right")
    if likelihood.max_step is None:  # as in the likelihood, rates hold from a row's own time
        time = visits.time[rows] if study.declared.varies else time
    table = study.clock.table(study.covariates.iloc[rows], time, time - visits.time[rows], period)
    if stayed is not None:
        table[TIME_IN_STATE] = stayed.ravel() + study.clock.nudge
    return likelihood.design.columns(table).reshape(*moments.shape, -1)


def _over_effects(record: PanelRecord) -> tuple[Array, Callable[[Array], Array]]:
    """The weights of nodes for any `(1 | g)`, and their shifts (draws, nodes, arrows)."""
    effects: list[Effect] = [own for own in effects_of(record) if isinstance(own, Integrated)]
    if not effects:
        return np.ones(1), lambda theta: np.zeros((len(theta), 1, 1))
    most = _EFFECT_NODES if len(effects) == 1 else 3
    _, weights, shifts = averaged(effects, np.full((1, len(effects)), -1), most)
    return weights, shifts.__call__


def _renewed(
    likelihood: PanelLikelihood, seen: Seen, chosen: Array, times: Array
) -> tuple[Callable[[Array, Array], Array], int]:
    """Where rates depend on the time in the state: the shares at shifted rates, and their cost."""
    study, visits = likelihood.study, likelihood.visits
    points, start = study.clock.change_points, visits.time.min()
    ends = np.r_[
        times, points[(points > start) & (points < times[-1])], start + 1e-6 * np.ptp(visits.time)
    ]
    edges, entry = (
        graded(start, ends, np.ptp(visits.time), _STEPS),
        visits.time[visits.first][chosen],
    )
    already = entry - visits.entry[visits.first][chosen]
    renewal = Renewal(
        np.maximum(edges, entry[:, None]), already, partial(_columns, likelihood, chosen)
    )
    origins = np.flatnonzero(seen.weights.any(axis=(0, 1)))
    initial, marks = np.eye(len(visits.initial))[origins], np.searchsorted(edges, times)

    def part(theta: Array, shift: Array) -> Array:
        log_rates = cell_log_rates(
            study.space, likelihood.design, renewal.columns, theta, shift[:, None, None]
        )
        shares = renewal.flow(log_rates, study.graph.ends, initial).shares
        shares = np.where((marks > 0)[:, None, None], shares[:, :, marks - 1], initial)
        return np.einsum("dptij,tpi->dtj", shares, seen.weights[..., origins])

    return part, 10 * renewal.cost


def _stepped(
    likelihood: PanelLikelihood, seen: Seen, chosen: Array, times: Array
) -> tuple[Callable[[Array, Array], Array], int]:
    """Like `_renewed`, for a Markov chain of cells."""
    study, design, space = likelihood.study, likelihood.design, likelihood.study.space
    edges = _edges(study, times)
    check_limit("values in one result", len(edges) * len(chosen) * len(design.names))
    begin = np.maximum(edges[:-1], study.visits.time[study.visits.first][chosen, None])
    lengths = np.maximum(edges[1:] - begin, 0)
    both = _columns(
        likelihood, chosen, np.c_[begin + lengths / 2, np.tile(times, (len(chosen), 1))]
    )
    columns, at_times = both[:, : lengths.shape[1]], both[:, lengths.shape[1] :]
    # Equal steps share an exponential.
    steps = np.c_[columns.reshape(lengths.size, both.shape[2]), lengths.ravel()]
    keys = steps * (steps[:, -1:] > 0)
    keys[:, -1] = np.round(keys[:, -1] / (np.ptp(edges) or 1), 13)
    codes = row_codes(*keys.T) if len(steps) else np.zeros(0, np.int64)
    steps, codes = steps[first_of_each(codes)], codes.reshape(lengths.shape)
    origins = np.flatnonzero(seen.weights.any(axis=(0, 1)))
    start = space.entering(np.eye(len(space.sizes)))[origins]
    errors = slice(likelihood.arrows, likelihood.arrows + likelihood.errors)
    marks = {int(mark): k for k, mark in enumerate(np.searchsorted(edges, times))}

    def part(theta: Array, shift: Array) -> Array:
        log_rates = cell_log_rates(space, design, steps[:, :-1], theta, shift[:, None])
        rates = np.exp(np.minimum(log_rates, 100))
        rates = np.minimum(rates, 1e9 / np.maximum(steps[:, -1:], 1e-100)).swapaxes(0, 1)
        course = Course(space.projected, start, rates, codes.T, steps[:, -1])
        shares = np.empty((len(theta), len(times), len(space.sizes)))
        for edge, (chances, _) in enumerate(walk(course)):
            if (k := marks.get(edge)) is None:
                continue
            true = space.by_state(np.einsum("pdij,pi->dpj", chances, seen.weights[k][:, origins]))
            if likelihood.errors:
                logits = at_times[:, k] @ design.slopes(theta)[..., errors]
                wrong = np.einsum("dpi,dpij->dpj", true, study.visits.records.confusion(logits))
                true = wrong + seen.known[k] * (true - wrong)
            shares[:, k] = true.sum(axis=1)
        return shares

    return part, (len(steps) + len(chosen)) * len(space.state) ** 2


def prevalence(record: PanelRecord, times: Array) -> Prevalence:
    """At sorted `times`. The weights of first states and of hidden rows are the estimate's."""
    likelihood, x, study = record.likelihood, record.standardised, record.study
    if study.visits.lead.any():
        warn(
            "The expected shares take each first stay as new, whatever entered= says.", DataWarning
        )
    (kinds, chosen), (weights, shifts) = profiles(study), _over_effects(record)
    seen = observe(study, times, _shown(likelihood, x), hidden.first_states(likelihood, x), kinds)
    part, cost = (_renewed if study.clock.resets else _stepped)(likelihood, seen, chosen, times)

    def mean(theta: Array) -> Array:
        return np.tensordot(weights, [part(theta, own) for own in shifts(theta).swapaxes(0, 1)], 1)

    def expected(theta: Array) -> Array:
        chunks = spans(len(theta), max(1, 200_000 // cost))
        return np.concatenate(list(in_order(lambda span: mean(theta[slice(*span)]), chunks)))

    return Prevalence(seen, expected, cost * len(weights) // 10_000)
