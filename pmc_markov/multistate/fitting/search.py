"""The search for a maximum: from several starts, and with shapes kept inside their ranges."""

from collections.abc import Callable

import numpy as np

from pmc_markov.compute.threads import in_order, serial_blas
from pmc_markov.core.errors import IdentifiabilityWarning, warn
from pmc_markov.core.types import Array, Smoothing
from pmc_markov.inference.coefficients import Quadratic
from pmc_markov.inference.fixed import Held
from pmc_markov.inference.smoothing import Penalised, fit_penalised
from pmc_markov.inference.trust_region import Local, Maximum, maximise
from pmc_markov.multistate.fitting.likelihood import Likelihood

Objective = Callable[[Array], Local]
_STIFFNESS = 100.0  # of a wall, for each row: far more than a row's information about a shape
_TIE = 1e-4  # a later start must gain this much log-likelihood to be preferred
_ROUGHLY, _ROUGH_STEPS = 1e-7, 100  # the gain at which a climb by gradients alone stops
_NEAR_EDGE = 1e-3
_SHARE_AT_EDGE = 0.025  # of a posterior's draws: with more, its interval ends at the edge


def _box(likelihood: Likelihood, held: Held) -> Array:
    """(2, free coefficients): the lowest and the highest value of each."""
    box = np.outer([-1, 1], np.full(len(held.free), np.inf))
    for position, ends in likelihood.shape_ranges.items():
        box[:, position] = ends
    return box[:, held.free]


def _walled(likelihood: Likelihood, held: Held, box: Array) -> Objective:
    """The likelihood inside the box. Outside, its slope goes on, less a steep quadratic."""
    objective, stiffness = held.objective(likelihood), _STIFFNESS * likelihood.visits.weight.sum()

    def walled(z: Array) -> Local:
        excess = z - np.clip(z, *box)
        local, outside = objective(z - excess), excess != 0
        if not outside.any():
            return local
        gradient = local.gradient - ~outside * (local.information @ excess)
        information = local.information * np.outer(~outside, ~outside)
        extended = Local(local.value + local.gradient @ excess, gradient, information)
        return extended.penalised(excess, stiffness * (outside | (box[0] == box[1])))

    return walled


class _QuasiNewton:
    """An objective whose information is learned from the gradients so far, by the BFGS update."""

    def __init__(self, objective: Objective, information: Array) -> None:
        self._objective, self._information = objective, information
        self._last: tuple[Array, Array] | None = None

    def __call__(self, z: Array) -> Local:
        local = self._objective(z)
        if not np.isfinite(local.value):
            return local
        if self._last is not None:
            step, change = z - self._last[0], self._last[1] - local.gradient
            pull = self._information @ step
            if step @ change > 0:
                gained = np.outer(change, change) / (step @ change)
                self._information = (
                    self._information + gained - np.outer(pull, pull) / (step @ pull)
                )
        self._last = z, local.gradient
        return local._replace(information=self._information)


def _nearer(likelihood: Likelihood, held: Held, starts: list[Array]) -> list[Array]:
    """Where the information takes many gradients, climb without it, and keep the best ends."""
    box = _box(likelihood, held)
    if likelihood.link.is_identity or held.rest.penalties or np.isfinite(box).any():
        return starts

    def climb(start: Array) -> Maximum:
        scores = likelihood.subject_scores(held.whole(start)) @ held.basis
        first = np.nan_to_num(np.atleast_2d(np.cov(scores.T, bias=True))) * len(scores)
        objective = _QuasiNewton(
            lambda z: held.local(likelihood(held.whole(z), order=1)), first + np.eye(len(start))
        )
        return maximise(objective, start, _ROUGHLY, radius=1.0, steps=_ROUGH_STEPS)

    ends = list(in_order(climb, starts))
    values = np.array([end.local.value for end in ends])
    best = int(np.argmax(values >= values.max() - _TIE))
    return [end.x for k, end in enumerate(ends) if k == best or not end.converged]


def maximum(
    likelihood: Likelihood, held: Held, starts: list[Array], smoothing: Smoothing
) -> Penalised:
    """The best of the searches from `starts`."""
    box, found = _box(likelihood, held), []
    shapes = np.isfinite(box[0])
    with serial_blas():
        for start in _nearer(likelihood, held, starts):
            one = fit_penalised(_walled(likelihood, held, box), start, held.rest, smoothing)
            if shapes.any() and not one.converged and np.isfinite(one.local.value):
                one = _at_a_kink(likelihood, held, one, smoothing)
            if (inside := np.clip(one.x, *box)).tolist() != one.x.tolist():
                one = one._replace(x=inside, local=held.objective(likelihood)(inside))
            found.append(one)
    values = np.array([one.local.value - one.edf.sum() for one in found])
    return found[int(np.argmax(values >= values.max() - _TIE))]


def _at_a_kink(
    likelihood: Likelihood, held: Held, stalled: Penalised, smoothing: Smoothing
) -> Penalised:
    """A gamma's likelihood has a slight kink at each whole shape, where Newton's method stalls."""
    box = _box(likelihood, held)
    shape = np.exp(np.where(np.isfinite(box[0]), stalled.x, np.nan))
    whole = np.abs(shape - np.round(shape)) < _NEAR_EDGE
    if not whole.any():
        return stalled
    pinned = np.where(whole, stalled.x, box)
    found = fit_penalised(_walled(likelihood, held, pinned), stalled.x, held.rest, smoothing)
    x = np.clip(found.x, *pinned)
    return found._replace(x=x, local=held.objective(likelihood)(x))


def approximation(likelihood: Likelihood, held: Held, starts: list[Array]) -> Quadratic:
    """The likelihood about its mode under the default priors."""
    box, rest = _box(likelihood, held), held.rest
    with serial_blas():
        found = [rest.approximate(_walled(likelihood, held, box), start) for start in starts]
    best = found[0]
    if len(found) > 1:
        values = np.array([likelihood(held.whole(one.mode), order=1).value for one in found])
        best = found[int(np.argmax(values >= values.max() - 100 * _TIE))]
    inside = np.clip(best.mode, *box)
    if (inside == best.mode).all():
        return best
    # The wall's own curvature says nothing of the posterior's width.
    return rest.quadratic_at(held.objective(likelihood), inside)


def warn_of_edges(likelihood: Likelihood, draws: Array) -> None:
    """Name each shape whose estimate, or whose posterior, reaches the end of its range."""
    for position, (low, high) in likelihood.shape_ranges.items():
        values = draws[:, position]
        if np.mean((values < low + _NEAR_EDGE) | (values > high - _NEAR_EDGE)) > _SHARE_AT_EDGE:
            warn(
                f"{likelihood.design.names[position]!r} is at the edge of the shapes that phases "
                f"can match, {np.exp(low):g} to {np.exp(high):g}, so the truth may lie beyond. "
                "Try the other family, or free phases.",
                IdentifiabilityWarning,
            )
