"""Searches for the maximum of a multi-state likelihood, from several starts.

Points are the free standardised coefficients, which a `Restriction` completes with the fixed ones.
A *shape* is that of a gamma or Weibull stay. Phases can match only a range of shapes, so a *wall*,
a steep penalty beyond each end, keeps the search inside that range.
"""

from functools import partial

import numpy as np

from pmc_markov.compute.threads import serial_blas
from pmc_markov.core.errors import IdentifiabilityWarning, warn
from pmc_markov.core.types import Array, Smoothing
from pmc_markov.inference.coefficients import Quadratic
from pmc_markov.inference.optimise.bounds import walled
from pmc_markov.inference.optimise.smoothing import Penalised, fit_penalised
from pmc_markov.inference.optimise.starts import TIE, first_best
from pmc_markov.inference.optimise.trust_region import (
    Differentiable,
    Expansion,
    QuasiNewton,
    maximise,
)
from pmc_markov.inference.restriction import Restriction
from pmc_markov.multistate.likelihoods.base import Likelihood

_ROUGHLY, _ROUGH_STEPS = 1e-7, 100  # the gain and the steps at which a quasi-Newton search stops
_TRIAL_STEPS = 6  # in which a poor start must catch up
_FAR_BEHIND = 20.0  # in log-likelihood: a start that is nearer than this by then is kept
_NEAR_EDGE = 1e-3  # within this, a shape counts as at the end of its range, or as a whole number
_FROM_MARKOV = 2.0  # a maximum that gains less over exponential stays is sought again from those
_SHARE_AT_EDGE = 0.025  # of a posterior's draws: with more, its interval ends at the edge


def _walled(likelihood: Likelihood, restriction: Restriction, box: Array) -> Differentiable:
    """Return the log-likelihood of the free coefficients, with walls at the bounds `box`.

    `box` holds the lowest and the highest values, shaped (2, free coefficients).
    """
    return walled(restriction.objective(likelihood), box.T, likelihood.intervals.stiffness)


def _outer(likelihood: Likelihood, restriction: Restriction, z: Array) -> Array:
    """Approximate the information at `z`, plus the identity to keep it positive definite."""
    basis = restriction.basis
    outer = basis.T @ likelihood.outer_information(restriction.whole(z)) @ basis
    return np.nan_to_num(outer) + np.eye(len(z))


def _nearer(likelihood: Likelihood, restriction: Restriction, starts: list[Array]) -> list[Array]:
    """Move the starts towards their maxima by quasi-Newton steps, if the information is expensive.

    A start is dropped if a few steps leave it far below where the highest one began, as when
    it has the outcomes' order backwards. Returns the best end point and any that did not converge.
    A penalty or a wall may change the ranking, so with either, the starts that stay are not moved.
    """
    rest, box = restriction.rest, likelihood.intervals.bounds[restriction.free].T
    is_plain = not (rest.penalties or np.isfinite(box).any())
    if likelihood.intervals.is_linear or (len(starts) == 1 and not is_plain):
        return starts
    penalty = rest.typical_precision * (rest.precision == 0)

    def slope(z: Array) -> Expansion:
        return restriction.expansion(likelihood(restriction.whole(z), order=1)).penalised(
            z, penalty
        )

    heights = np.array([likelihood.subject_terms(restriction.whole(z)).sum() for z in starts])
    heights -= np.square(starts) @ penalty / 2
    kept, ends = [], []
    for start, height in zip(starts, heights, strict=True):
        objective = QuasiNewton(slope, _outer(likelihood, restriction, start) + np.diag(penalty))
        x, first = start, None
        if height < heights.max():
            x, first, *_ = maximise(objective, x, _ROUGHLY, radius=1.0, steps=_TRIAL_STEPS)
            if first.value < heights.max() - _FAR_BEHIND:
                continue
        kept.append(start)
        if is_plain:
            ends.append(
                maximise(objective, x, _ROUGHLY, radius=1.0, steps=_ROUGH_STEPS, first=first)
            )
    if not is_plain:
        return kept
    best = first_best(np.array([end.expansion.value for end in ends]))
    return [end.x for k, end in enumerate(ends) if k == best or not end.converged]


def maximum(
    likelihood: Likelihood, restriction: Restriction, starts: list[Array], smoothing: Smoothing
) -> Penalised:
    """Search from each of `starts`, and return the best penalised maximum.

    If that gains little over the model with exponential stays, the search is also run from that
    model's maximum, and from the lowest shapes, where so flat a likelihood may rise again.
    """
    with serial_blas():
        found = [
            _from(likelihood, restriction, x, smoothing)
            for x in _nearer(likelihood, restriction, starts)
        ]
        best = found[first_best(np.array([_merit(end) for end in found]))]
        markov = _markov(likelihood, restriction, starts, smoothing)
        if markov is not None and _merit(markov) + _FROM_MARKOV > _merit(best):
            lowest = likelihood.intervals.bounds[restriction.free, 0]
            again = [markov.x]
            if np.isfinite(lowest).any():
                again.append(np.where(np.isfinite(lowest), lowest + _NEAR_EDGE, markov.x))
            found = [best, *(_from(likelihood, restriction, x, smoothing) for x in again)]
            best = found[first_best(np.array([_merit(end) for end in found]))]
    return best


def _merit(found: Penalised) -> float:
    """Return the log-likelihood less the effective degrees of freedom, to rank maxima by AIC."""
    return found.expansion.value - found.edf.sum()


def _from(
    likelihood: Likelihood, restriction: Restriction, start: Array, smoothing: Smoothing
) -> Penalised:
    """Return the maximum that one start leads to, with any shapes clipped to their ranges."""
    box = likelihood.intervals.bounds[restriction.free].T
    objective = _walled(likelihood, restriction, box)
    found = fit_penalised(objective, start, restriction.rest, smoothing, likelihood.tolerance)
    if np.isfinite(box).any() and not found.converged and np.isfinite(found.expansion.value):
        found = _at_a_kink(likelihood, restriction, found, smoothing)
    if (inside := np.clip(found.x, *box)).tolist() != found.x.tolist():
        found = found._replace(x=inside, expansion=restriction.objective(likelihood)(inside))
    return found


def _markov(
    likelihood: Likelihood, restriction: Restriction, starts: list[Array], smoothing: Smoothing
) -> Penalised | None:
    """Return the maximum with all the stays' parameters at zero, which makes stays exponential.

    That model is nested in the full one, so no fit may end below it. The result is None if none, or
    all, of the free coefficients belong to stays.
    """
    positions = likelihood.intervals.stay_positions
    stays = np.isin(range(len(restriction.free)), positions)[restriction.free]
    if not stays.any() or stays.all():
        return None
    flat = Restriction.of(restriction.rest, np.where(stays, 0.0, np.nan))

    def objective(z: Array, order: int = 2) -> Expansion:
        return flat.expansion(
            restriction.expansion(likelihood(restriction.whole(flat.whole(z)), order))
        )

    ends = []
    for start in np.unique(np.array(starts)[:, ~stays], axis=0):
        learning = QuasiNewton(
            partial(objective, order=1),
            _outer(likelihood, restriction, flat.whole(start))[np.ix_(~stays, ~stays)],
        )
        searched = objective if flat.rest.penalties else learning
        ends.append(fit_penalised(searched, start, flat.rest, smoothing, 1e-4))
    best = ends[first_best(np.array([_merit(end) for end in ends]))]
    return best._replace(
        x=flat.whole(best.x),
        expansion=restriction.objective(partial(likelihood, order=1))(flat.whole(best.x)),
        penalty=flat.spread(best.penalty),
    )


def _at_a_kink(
    likelihood: Likelihood, restriction: Restriction, stalled: Penalised, smoothing: Smoothing
) -> Penalised:
    """Resume a `stalled` search with each shape that is nearly a whole number held where it is.

    A gamma's likelihood has a slight kink at each whole shape, where Newton's method stalls. If no
    shape is near one, `stalled` is returned.
    """
    box = likelihood.intervals.bounds[restriction.free].T
    shape = np.exp(np.where(np.isfinite(box[0]), stalled.x, np.nan))
    whole = np.abs(shape - np.round(shape)) < _NEAR_EDGE
    if not whole.any():
        return stalled
    pinned = np.where(whole, stalled.x, box)
    found = fit_penalised(
        _walled(likelihood, restriction, pinned), stalled.x, restriction.rest, smoothing
    )
    x = np.clip(found.x, *pinned)
    return found._replace(x=x, expansion=restriction.objective(likelihood)(x))


def approximation(
    likelihood: Likelihood, restriction: Restriction, starts: list[Array]
) -> Quadratic:
    """Return a quadratic approximation to the log-likelihood, at the best mode from `starts`.

    The modes are those of the posterior under the default priors.
    """
    box, rest = likelihood.intervals.bounds[restriction.free].T, restriction.rest
    with serial_blas():
        objective = _walled(likelihood, restriction, box)
        found = [rest.approximate(objective, x) for x in _nearer(likelihood, restriction, starts)]
    best = found[0]
    if len(found) > 1:
        values = np.array([likelihood(restriction.whole(end.mode), order=1).value for end in found])
        best = found[first_best(values, 100 * TIE)]
    inside = np.clip(best.mode, *box)
    if (inside == best.mode).all():
        return best
    # The wall's curvature says nothing of the posterior's width.
    return rest.quadratic_at(restriction.objective(likelihood), inside)


def warn_of_edges(likelihood: Likelihood, draws: Array) -> None:
    """Warn of each shape whose estimate, or whose posterior, reaches the end of its range.

    `draws` is shaped (draws, parameters), with NaN for fixed ones. An estimate is a single row.
    """
    for position, (low, high) in likelihood.intervals.shape_ranges.items():
        values = draws[:, position]
        if np.mean((values < low + _NEAR_EDGE) | (values > high - _NEAR_EDGE)) > _SHARE_AT_EDGE:
            warn(
                f"{likelihood.design.names[position]!r} is at the edge of the shapes that phases "
                f"can match, {np.exp(low):g} to {np.exp(high):g}, so the truth may lie beyond. "
                "Try the other family, or free phases.",
                IdentifiabilityWarning,
            )
