"""The search for a maximum: from several starts, and with shapes kept inside their ranges."""

from functools import partial

import numpy as np

from pmc_markov.compute.threads import in_order, serial_blas
from pmc_markov.core.errors import IdentifiabilityWarning, warn
from pmc_markov.core.types import Array, Smoothing
from pmc_markov.inference.coefficients import Quadratic
from pmc_markov.inference.optimise.bounds import walled
from pmc_markov.inference.optimise.smoothing import Penalised, fit_penalised
from pmc_markov.inference.optimise.starts import TIE, first_best
from pmc_markov.inference.optimise.trust_region import (
    Differentiable,
    Expansion,
    Maximum,
    QuasiNewton,
    maximise,
)
from pmc_markov.inference.restriction import Restriction
from pmc_markov.multistate.likelihoods.base import Likelihood

_ROUGHLY, _ROUGH_STEPS = 1e-7, 100  # the gain at which a climb by gradients alone stops
_NEAR_EDGE = 1e-3
_FROM_MARKOV = 2.0  # a maximum that gains less over exponential stays is sought again from those
_SHARE_AT_EDGE = 0.025  # of a posterior's draws: with more, its interval ends at the edge


def _walled(likelihood: Likelihood, restriction: Restriction, box: Array) -> Differentiable:
    """The likelihood of the free coefficients, with a wall at the (2, coefficients) ends `box`."""
    return walled(restriction.objective(likelihood), box.T, likelihood.intervals.stiffness)


def _outer(likelihood: Likelihood, restriction: Restriction, z: Array) -> Array:
    """A first information that takes one gradient: the spread of the subjects' scores."""
    scores = likelihood.subject_scores(restriction.whole(z)) @ restriction.basis
    return np.nan_to_num(np.atleast_2d(np.cov(scores.T, bias=True))) * len(scores) + np.eye(len(z))


def _nearer(likelihood: Likelihood, restriction: Restriction, starts: list[Array]) -> list[Array]:
    """Where the information takes many gradients, climb without it, and keep the best ends."""
    box = likelihood.intervals.bounds[restriction.free].T
    if likelihood.intervals.is_linear or restriction.rest.penalties or np.isfinite(box).any():
        return starts

    def approach(start: Array) -> Maximum:
        objective = QuasiNewton(
            lambda z: restriction.expansion(likelihood(restriction.whole(z), order=1)),
            _outer(likelihood, restriction, start),
        )
        return maximise(objective, start, _ROUGHLY, radius=1.0, steps=_ROUGH_STEPS)

    ends = list(in_order(approach, starts))
    values = np.array([end.expansion.value for end in ends])
    best = first_best(values)
    return [end.x for k, end in enumerate(ends) if k == best or not end.converged]


def maximum(
    likelihood: Likelihood, restriction: Restriction, starts: list[Array], smoothing: Smoothing
) -> Penalised:
    """The best of the searches from `starts`."""
    with serial_blas():
        found = [
            _from(likelihood, restriction, x, smoothing)
            for x in _nearer(likelihood, restriction, starts)
        ]
        best = found[first_best(np.array([_merit(one) for one in found]))]
        markov = _markov(likelihood, restriction, starts, smoothing)
        if markov is not None and _merit(markov) + _FROM_MARKOV > _merit(best):
            found = [best, _from(likelihood, restriction, markov.x, smoothing)]
            best = found[first_best(np.array([_merit(one) for one in found]))]
    return best


def _merit(found: Penalised) -> float:
    return found.expansion.value - found.edf.sum()


def _from(
    likelihood: Likelihood, restriction: Restriction, start: Array, smoothing: Smoothing
) -> Penalised:
    """The maximum that one start leads to."""
    box = likelihood.intervals.bounds[restriction.free].T
    one = fit_penalised(
        _walled(likelihood, restriction, box),
        start,
        restriction.rest,
        smoothing,
        likelihood.tolerance,
    )
    if np.isfinite(box).any() and not one.converged and np.isfinite(one.expansion.value):
        one = _at_a_kink(likelihood, restriction, one, smoothing)
    if (inside := np.clip(one.x, *box)).tolist() != one.x.tolist():
        one = one._replace(x=inside, expansion=restriction.objective(likelihood)(inside))
    return one


def _markov(
    likelihood: Likelihood, restriction: Restriction, starts: list[Array], smoothing: Smoothing
) -> Penalised | None:
    """The maximum with exponential stays, if the model has others. No fit may end below it."""
    stays = np.isin(
        range(len(restriction.free)),
        [*map(likelihood.design.position, likelihood.study.space.names)],
    )
    stays = stays[restriction.free]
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
        ends.append(
            fit_penalised(
                objective if flat.rest.penalties else learning, start, flat.rest, smoothing, 1e-4
            )
        )
    best = ends[first_best(np.array([_merit(one) for one in ends]))]
    return best._replace(
        x=flat.whole(best.x),
        expansion=restriction.objective(partial(likelihood, order=1))(flat.whole(best.x)),
        penalty=flat.spread(best.penalty),
    )


def _at_a_kink(
    likelihood: Likelihood, restriction: Restriction, stalled: Penalised, smoothing: Smoothing
) -> Penalised:
    """A gamma's likelihood has a slight kink at each whole shape, where Newton's method stalls."""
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
    """The likelihood about its mode under the default priors."""
    box, rest = likelihood.intervals.bounds[restriction.free].T, restriction.rest
    with serial_blas():
        found = [rest.approximate(_walled(likelihood, restriction, box), start) for start in starts]
    best = found[0]
    if len(found) > 1:
        values = np.array([likelihood(restriction.whole(one.mode), order=1).value for one in found])
        best = found[first_best(values, 100 * TIE)]
    inside = np.clip(best.mode, *box)
    if (inside == best.mode).all():
        return best
    # The wall's own curvature says nothing of the posterior's width.
    return rest.quadratic_at(restriction.objective(likelihood), inside)


def warn_of_edges(likelihood: Likelihood, draws: Array) -> None:
    """Name each shape whose estimate, or whose posterior, reaches the end of its range."""
    for position, (low, high) in likelihood.intervals.shape_ranges.items():
        values = draws[:, position]
        if np.mean((values < low + _NEAR_EDGE) | (values > high - _NEAR_EDGE)) > _SHARE_AT_EDGE:
            warn(
                f"{likelihood.design.names[position]!r} is at the edge of the shapes that phases "
                f"can match, {np.exp(low):g} to {np.exp(high):g}, so the truth may lie beyond. "
                "Try the other family, or free phases.",
                IdentifiabilityWarning,
            )
