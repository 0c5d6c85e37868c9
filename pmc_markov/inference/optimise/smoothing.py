"""Penalised maximum likelihood, with smoothing parameters chosen from the data.

Penalties are diagonal: row m of `weights` holds the m-th penalty's weight for each coefficient.
`rho` has the log of the smoothing parameter that multiplies each row. There are two methods of
choosing it: "perf" minimises an estimate of risk, and "efs" maximises the marginal likelihood. Both
alternate a fit with an update on the likelihood's quadratic approximation there.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pmc_markov.core.errors import (
    ConvergenceWarning,
    ModelError,
    check_choice,
    listing,
    suggestion,
    warn,
)
from pmc_markov.core.limits import real_number
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array, Smoothing
from pmc_markov.inference.coefficients import SMOOTH_SD, Coefficients
from pmc_markov.inference.optimise.trust_region import Differentiable, Expansion, maximise

# A smoothing parameter stays between those that give its curve a prior spread of these sizes.
_WIDEST, _NARROWEST = 10.0, 1e-3
_WIDER = 10.0  # times as wide: where a search goes on to, if it ends at the widest
_STARTS = (SMOOTH_SD / 10, SMOOTH_SD)  # a stiff curve, and one of the prior's scale
_LONGEST_UPDATE = 3.0  # of a log smoothing parameter: further, the quadratic no longer holds
_SETTLED_EDF, _SETTLED_MOVE = 2e-3, 1e-3  # changes too small to show in a summary


# The information, and the gradient at zero, of the log-likelihood's quadratic approximation.
_Quadratic = tuple[Array, Array]


class _Tuner(NamedTuple):
    """The penalties, and the method and range by which their smoothing parameters are chosen."""

    weights: Array
    box: Array  # (penalties, 2): the range of each log smoothing parameter
    update: Callable[[Array, Array, _Quadratic, Array], Array]


class Penalised(NamedTuple):
    """The maximum `x` of a penalised log-likelihood, and the smoothing parameters that gave it."""

    x: Array
    expansion: Expansion  # without the penalty
    smoothing: Array
    penalty: Array  # the total weight on each coefficient
    converged: bool

    @property
    def information(self) -> Array:
        """Minus the Hessian of the penalised log-likelihood."""
        return self.expansion.information + np.diag(self.penalty)

    @property
    def edf(self) -> Array:
        """Each coefficient's effective degrees of freedom."""
        if not self.penalty.any():
            return np.ones(len(self.x))
        covariance = _inverse(_definite(self.expansion.information), self.penalty)
        return 1 - self.penalty * np.diag(covariance)


def _definite(information: Array) -> Array:
    """Return the matrix with its eigenvalues raised as needed to make it positive definite."""
    curvature, axes = np.linalg.eigh(information)
    return (axes * np.maximum(curvature, 1e-8)) @ axes.T


def _inverse(information: Array, penalty: Array) -> Array:
    """Return the inverse of the information with a diagonal penalty added."""
    return np.linalg.inv(information + np.diag(penalty))


def _unbiased_risk(rho: Array, weights: Array, quadratic: _Quadratic, box: Array) -> Array:
    """Return the `rho` within `box` that minimises an estimate of risk, which approximates AIC.

    The estimate is that of Marra and Radice (2020).
    """
    from scipy.optimize import minimize

    information, linear = quadratic

    def risk(rho: Array) -> tuple[float, Array]:
        scaled = weights * np.exp(rho)[:, None]
        penalty = scaled.sum(axis=0)
        inverse = _inverse(information, penalty)
        x = inverse @ linear
        value = x @ information @ x - 2 * linear @ x - 2 * penalty @ np.diag(inverse)
        slope = x * (inverse @ (penalty * x)) - np.diag(inverse) + inverse**2 @ penalty
        return value - origin, 2 * scaled @ slope

    origin = 0.0
    origin = risk(rho)[0]  # so that the stopping rule sees changes, not the likelihood's size
    return minimize(risk, rho, jac=True, method="L-BFGS-B", bounds=box, tol=1e-7).x


def _fellner_schall(rho: Array, weights: Array, quadratic: _Quadratic, box: Array) -> Array:
    """Return the `rho` within `box` that maximises the approximate marginal likelihood.

    It iterates the update of Wood and Fasiolo (2017).
    """
    information, linear = quadratic
    for _ in range(200):
        penalty = np.exp(rho) @ weights
        inverse = _inverse(information, penalty)
        prior_variance = np.divide(1, penalty, np.zeros_like(penalty), where=penalty > 0)
        explained = np.maximum(weights @ (prior_variance - np.diag(inverse)), 1e-300)
        size = np.maximum(weights @ (inverse @ linear) ** 2, 1e-300)
        previous = rho
        rho = np.clip(rho + np.log(explained / size), *box.T)
        if np.abs(rho - previous).max() < 1e-4:
            break
    return rho


def read_smoothing(smoothing: Smoothing, names: list[str]) -> dict[int, float]:
    """Check the argument `smoothing`, and return the values that it fixes, by term's position."""
    if isinstance(smoothing, str):
        check_choice("smoothing", smoothing, ["perf", "efs"])
        return {}
    if not hasattr(smoothing, "items"):
        raise ModelError("smoothing must be 'perf', 'efs' or a dict of values by term.")
    return _fixed_values(smoothing, names)


def _fixed_values(given: Mapping[str, Any], names: list[str]) -> dict[int, float]:
    """Return the smoothing parameters that the user fixed, by their position among `names`.

    A term with several penalties takes one value for them all, or a list.
    """
    fixed = {}
    for term, value in given.items():
        found = [k for k, name in enumerate(names) if name == term or name.startswith(f"{term}[")]
        found = found or [k for k, name in enumerate(names) if name.partition(": ")[2] == term]
        if not found:
            raise ModelError(
                f"smoothing names {term!r}, which is no smooth. {suggestion(term, names)}"
            )
        values = list(value) if np.ndim(value) else [value] * len(found)
        if len(values) != len(found):
            raise ModelError(
                f"smoothing needs one value for each of {listing(names[k] for k in found)}."
            )
        for k, number in zip(found, values, strict=True):
            fixed[k] = real_number(f"The smoothing parameter of {term!r}", number, 0.0)
    return fixed


def fit_penalised(
    objective: Differentiable,
    start: Array,
    coefficients: Coefficients,
    smoothing: Smoothing = "perf",
    tolerance: float = 1e-9,
) -> Penalised:
    """Maximise `objective` less the coefficients' penalties, and choose how strong those are.

    `smoothing` is "perf", "efs" or a dict of fixed values by term; terms that a dict leaves out are
    chosen by "perf". Returns the maximum with its smoothing parameters.
    """
    weights = coefficients.weights
    names = list(coefficients.penalties)
    fixed = read_smoothing(smoothing, names)
    marginal = isinstance(smoothing, str) and smoothing == "efs"
    update = _fellner_schall if marginal else _unbiased_risk
    unit = np.log(coefficients.unit_weights.sum(axis=1) / weights.sum(axis=1))
    box = unit[:, None] - 2 * np.log([_WIDEST, _NARROWEST])
    for k, value in fixed.items():
        box[k] = np.log(max(value, 1e-300))
    # The risk estimate can have several minima, so it is approached from both sides.
    spreads = _STARTS if not marginal and len(fixed) < len(names) else _STARTS[:1]
    fits: list[Penalised] = []
    for spread in spreads:
        rho = np.clip(unit - 2 * np.log(spread), *box.T)
        origin = (fits[-1].x, fits[-1].expansion) if fits else (start, objective(start))
        fits.append(_alternate(objective, origin, _Tuner(weights, box, update), rho, tolerance))
    best = max(fits, key=lambda fit: (fit.converged, fit.expansion.value - fit.edf.sum()))
    if (stopped := _at_wall(best, box[:, 0]) & (box[:, 0] < box[:, 1])).any():
        # Where there are no events, the risk estimate lets a curve dive without limit. The marginal
        # likelihood does not, so that takes over, for these smooths alone.
        rho, wider = np.log(best.smoothing), box - [2 * np.log(_WIDER), 0]
        box = np.where(stopped[:, None], wider, rho[:, None])
        search = _Tuner(weights, box, _fellner_schall)
        freer = _alternate(objective, (best.x, best.expansion), search, rho, tolerance)
        if freer.converged and not _at_wall(freer, box[:, 0])[stopped].any():
            return freer
    return best


def _at_wall(found: Penalised, wall: Array) -> Array:
    """Return True for each log smoothing parameter that ended at its limit in `wall`."""
    return np.abs(np.log(found.smoothing) - wall) < 0.01


def warn_of_walls(found: Penalised, coefficients: Coefficients, smoothing: Smoothing) -> None:
    """Warn of each smooth whose search ended at the least smoothing that it may try.

    At the greatest smoothing a curve is within a thousandth of its limit, so that needs no warning.
    """
    names = list(coefficients.penalties)
    fixed = {} if isinstance(smoothing, str) else _fixed_values(smoothing, names)
    least = coefficients.unit_weights.sum(axis=1) / coefficients.weights.sum(axis=1) / _WIDEST**2
    if stopped := [
        names[k] for k in np.flatnonzero(_at_wall(found, np.log(least))) if k not in fixed
    ]:
        warn(
            f"The search for the smoothness of {listing(stopped)} ended at its limit, a spread of "
            f"{_WIDEST:g} in the predictor, so the curve may be too smooth. Look for a region with "
            "no events, or give a lower value in smoothing=.",
            ConvergenceWarning,
        )


def _alternate(
    objective: Differentiable,
    origin: tuple[Array, Expansion],
    search: _Tuner,
    rho: Array,
    tolerance: float,
) -> Penalised:
    """Fit, then update the log smoothing parameters `rho`, until neither moves.

    `origin` is the first point, with the objective's expansion there. Returns the last fit.
    """
    x, expansion = origin
    weights, box, update = search
    settled = (box[:, 0] == box[:, 1]).all()
    pace = 1.0
    last = 0.0
    change = np.zeros(len(rho))
    with Progress("Choosing smoothness, round") as progress:
        for round_ in range(100):
            penalty = np.exp(rho) @ weights
            enough = tolerance if settled else 1e-3
            x, expansion, converged = _maximise(objective, x, expansion, penalty, enough)
            if settled or not np.isfinite(expansion.value):
                break
            information = _definite(expansion.information)
            quadratic = information, expansion.gradient + information @ x
            earlier = change
            change = update(rho, weights, quadratic, box) - rho
            # The update ignores how the information moves with it, so it can overshoot and cycle.
            pace = pace / 2 if earlier @ change < 0 and round_ > 2 else pace
            rho = rho + pace * np.clip(change, -_LONGEST_UPDATE, _LONGEST_UPDATE)
            edf = Penalised(x, expansion, rho, np.exp(rho) @ weights, True).edf.sum()
            moved = _inverse(information, np.exp(rho) @ weights) @ quadratic[1] - x
            settled = abs(edf - last) < _SETTLED_EDF and moved @ information @ moved < _SETTLED_MOVE
            last = edf
            progress.advance()
        else:
            converged = False
    return Penalised(x, expansion, np.exp(rho), penalty, converged)


def _maximise(
    objective: Differentiable,
    x: Array,
    expansion: Expansion,
    penalty: Array,
    tolerance: float,
) -> tuple[Array, Expansion, bool]:
    """Maximise with a fixed penalty, from a point `x` whose `expansion` is known.

    Returns the maximum, the expansion there without the penalty, and whether the search converged.
    """
    first = expansion.penalised(x, penalty)
    found = maximise(lambda y: objective(y).penalised(y, penalty), x, tolerance, first=first)
    return found.x, found.expansion.penalised(found.x, -penalty), found.converged
