"""`pmm.laplace`: the mode of any PyMC model, with uncertainty from the observed information.

The search runs on one vector of the model's unbounded values, which `FlatModel` provides. The
*reported* values are the rows of the summary, on the variables' natural scales. A *noisy*
likelihood is one that a particle filter estimates, and a *stand-in* is a smooth function that takes
its place.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pmc_markov.compute.threads import serial_blas
from pmc_markov.core.errors import (
    ConvergenceWarning,
    IdentifiabilityWarning,
    ModelError,
    listing,
    warn,
)
from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Array, Seed
from pmc_markov.graph.types import InferenceData, PyMCModel
from pmc_markov.graph.versions import pm
from pmc_markov.inference.estimate import DRAWS, Estimate, Score, invert_information, quantiles
from pmc_markov.inference.graph.flat_model import FlatModel
from pmc_markov.inference.graph.noisy_mode import find_noisy_mode
from pmc_markov.inference.graph.reported import (
    element_names,
    model_groups,
    shown_variables,
    supports,
)
from pmc_markov.inference.laplace_fit import LaplaceFit, LaplaceRecord
from pmc_markov.inference.optimise.differences import Stencil
from pmc_markov.inference.optimise.mode import FLAT, Density, DensityMode, find_mode, resume_mode
from pmc_markov.inference.optimise.mode_draws import ModeDraws, draws_about
from pmc_markov.inference.optimise.noisy import StandIn

Reported = Callable[[Array], Array]  # from the free values to those in the summary
_LEVEL = 0.95  # the level at which normal intervals are checked against the draws
_NO_MODE = "laplace did not reach a mode. The model may have none."
_RUN_OFF = 10.0  # a log or a logit that has gone so far from its start may be at a bound
_TOUCHING = 1e-3  # a value within this share of its draws' sd from a bound lies on the bound
_AGREED = 0.06  # the share of an interval's width by which the draws' may differ, by chance


def _as_point(start: Mapping[str, ArrayLike] | InferenceData) -> dict[str, Array]:
    """What `pm.find_MAP` returned, as a dict. PyMC 6 can return a posterior of one draw."""
    if isinstance(start, tuple):  # with return_raw=True
        start = start[0]
    if hasattr(start, "posterior"):
        first = start.posterior.isel(chain=0, draw=0)
        return {str(name): x.to_numpy() for name, x in first.data_vars.items()}
    if not isinstance(start, Mapping | pd.Series):
        raise ModelError("start must be what pm.find_MAP returned, or a dict of values by name.")
    return {name: np.asarray(x) for name, x in start.items()}


@np.errstate(all="ignore")
def _constrained(
    density: Density,
    reported: Reported,
    mode: DensityMode,
    k: int,
    value: float,
    start: Array | None,
) -> tuple[float, Array]:
    """Maximise the density with the k-th reported value held at `value`, for a profile.

    Returns the fall in log density from the mode, which is infinite if the value cannot be reached,
    and the point found. That point and `start` are offsets from the mode, in units of `mode.unit`.
    """
    from scipy.optimize import minimize

    def fall(z: Array) -> tuple[float, Array]:
        log_density, slope = density(mode.x + mode.unit * z)
        return (
            (mode.value - log_density, -slope * mode.unit)
            if np.isfinite(log_density)
            else (1e10, 0 * z)
        )

    size = abs(value - reported(mode.x)[k]) or 1.0

    def gap(z: Array) -> float:
        return (reported(mode.x + mode.unit * z)[k] - value) / size

    held = {"type": "eq", "fun": gap}
    z = 0 * mode.x if start is None else start
    limits = {"maxiter": 500}
    found = minimize(fall, z, jac=True, method="SLSQP", constraints=held, tol=1e-9, options=limits)
    return (found.fun, found.x) if abs(gap(found.x)) < 1e-4 else (np.inf, z)


def _with_spread_at_bounds(estimate: Estimate, draws: Array) -> Estimate:
    """Take the covariances of values on a bound from their `draws` (draws, parameters).

    The information says nothing about such a value.
    """
    assert estimate.bounds is not None
    gaps = np.abs(estimate.bounds - estimate.values[:, None]).min(axis=1)
    met = gaps < _TOUCHING * draws.std(axis=0)
    if not met.any():
        return estimate
    drawn = np.atleast_2d(np.cov(draws, rowvar=False))
    covariance = np.where(met | met[:, None], drawn, estimate.covariance)
    flat = None if estimate.flat is None else estimate.flat * ~met
    flat = flat[flat.any(axis=1)] if flat is not None and flat.any() else None
    return replace(estimate, covariance=covariance, flat=flat)


def _contradicted(estimate: Estimate, draws: Array) -> Array:
    """True for each value whose interval, from its standard error, is not that of its draws."""
    drawn = quantiles(draws, _LEVEL)
    agrees = np.abs(estimate.interval(_LEVEL) - drawn) <= _AGREED * (drawn[1] - drawn[0])
    return ~agrees.all(axis=0) & ~estimate.undetermined


def _warn_if_unreliable(estimate: Estimate, drawn: ModeDraws) -> None:
    """Warn of undetermined parameters, and of a density that is far from normal."""
    estimate.warn_if_undetermined("Give it a prior, or remove it.")
    if (unsound := drawn.unsound & ~estimate.undetermined).any():
        warn(
            f"No normal describes {listing(np.array(estimate.names)[unsound])}, so the standard "
            "error, the interval and the draws cannot be trusted. The data may set no limit on one "
            "side, or the mode may lie on a kink. Give it a smooth prior, or sample.",
            IdentifiabilityWarning,
        )
    elif drawn.rough and estimate.converged and not estimate.undetermined.any():
        warn(
            "The posterior is far from normal, so intervals and draws are rough. Sample it.",
            IdentifiabilityWarning,
        )


def _record(
    model: PyMCModel, flat: FlatModel, stand_in: StandIn | None, mode: DensityMode, score: Score
) -> LaplaceRecord:
    """Make the record of a mode: its estimates, covariance and draws, with any warnings.

    `stand_in` replaces the model's noisy likelihood, if it has one.
    """
    density = flat.density(stand_in)
    shown = [flat.named.index(variable) for variable in shown_variables(model, flat.free)]
    at_mode = flat.variables(mode.x)
    check_limit("values in one result", DRAWS * sum(value.size for value in at_mode))
    names = [x for k in shown for x in element_names(model, flat.named[k].name, at_mode[k].shape)]

    def reported(x: Array) -> Array:
        values = flat.variables(x)
        return np.concatenate([values[k].ravel() for k in shown]).astype(float)

    def slopes(at: DensityMode) -> Array:
        """The Jacobian (reported, free) of the reported values, by finite differences."""
        stencil = Stencil.about(at.x, flat.step / 10 * at.unit)
        return stencil.slopes(np.array([reported(side) for side in stencil.sides])).T

    def posterior() -> tuple[Density, DensityMode]:
        """The log density with the transforms' Jacobian, and its mode."""
        whole = flat.density(stand_in, jacobian=True)
        # The mode itself may be so near a bound that the density there is lost to rounding.
        start = np.where(np.abs(mode.x - flat.initial) > _RUN_OFF, flat.initial, mode.x)
        ends = [find_mode(whole, x, flat.step) for x in np.unique([mode.x, start], axis=0)]
        return whole, max(ends, key=lambda end: (end.converged, end.value))

    jacobian = slopes(mode)
    to_user = jacobian * mode.unit
    covariance, unseen = invert_information(mode.information, to_user, mode.travelled, FLAT)
    centre = reported(mode.x)
    bounds = supports(reported, mode.x, jacobian)
    estimate = Estimate(names, centre, covariance, *score, mode.converged, unseen, bounds=bounds)

    # Draws are made where the search was, so they keep every constraint, such as a simplex.
    drawn = draws_about(density, mode, slopes, estimate.undetermined, posterior)
    draws = [np.array(each) for each in zip(*map(flat.variables, drawn.points), strict=True)]
    rows = np.hstack([draws[k].reshape(DRAWS, -1) for k in shown]).astype(float)
    estimate = _with_spread_at_bounds(estimate, rows)
    _warn_if_unreliable(estimate, drawn)
    by_name = {variable.name: x for variable, x in zip(flat.named, draws, strict=True)}
    return LaplaceRecord(
        estimate=estimate,
        fixed=np.full(len(names), np.nan),
        reported=rows,
        model_groups=model_groups(model, by_name),
        from_draws=_contradicted(estimate, rows),
        refit=partial(_constrained, density, reported, mode),
    )


def _exact_record(model: PyMCModel, flat: FlatModel, start: Array) -> LaplaceRecord:
    """Find the mode of a model whose density is exact, and return its record."""
    mode = resume_mode(flat.density(), start, flat.initial, flat.step)
    if not mode.converged:
        warn(_NO_MODE, ConvergenceWarning)
    terms = flat.exact_terms(mode.x)
    score = Score(terms.sum() if len(terms) else np.nan, len(start), max(len(terms), 1))
    return _record(model, flat, None, mode, score)


def _noisy_record(model: PyMCModel, flat: FlatModel, start: Array, seed: Seed) -> LaplaceRecord:
    """Find the mode of a model that has a particle filter, and return its record."""
    assert flat.noisy is not None
    mode, search = find_noisy_mode(flat, flat.noisy, start, np.random.default_rng(seed))
    if search.settled and not mode.converged:
        warn(_NO_MODE, ConvergenceWarning)
    terms = flat.exact_terms(mode.x)
    score = Score(terms.sum() + search.log_likelihood, len(start), len(terms) + flat.noisy_count)
    record = _record(model, flat, search.stand_in, mode, score)
    estimate = replace(record.estimate, converged=mode.converged and search.settled)
    error = search.log_likelihood_se
    return replace(record, estimate=estimate, log_likelihood_se=error, refit=None)


def laplace(
    pm_model: PyMCModel | None = None,
    *,
    start: Mapping[str, ArrayLike] | InferenceData | None = None,
    seed: Seed = None,
) -> LaplaceFit:
    """The mode of a PyMC model, with the inverse observed information as its covariance.

    The density is taken without the transforms' Jacobian, as in `pm.find_MAP`, so with flat
    priors this is maximum likelihood. The information is the central difference of the exact
    gradient. Free variables are reported on their own scale, with intervals that stay inside their
    support. Where a bound makes the density far from normal, the draws and the intervals are
    the posterior's, by importance sampling. For a model from `to_pymc()`, `params` stands for the
    variables that lie behind it.

    With a particle filter, the mode and the information are those of the true likelihood. They
    come from a regression on many filters' values and gradients, and a warning says if those are
    too noisy. The filter's seed is not among the parameters.

    The log-likelihood is that of the observed variables, and of any potential that holds a hidden
    chain or a panel. Other potentials count as priors, with a warning.

    Parameters
    ----------
    pm_model : pymc.Model, optional
        By default the model of the enclosing `with` block.
    start : dict or InferenceData, optional
        What `pm.find_MAP` returned, or values for some free variables. By default the search
        begins at the model's initial point.
    seed : int or Generator, optional
        Only a particle filter uses it.

    Returns
    -------
    LaplaceFit
        Its `summary()` has the columns `estimate`, `se`, `lower` and `upper`. Its `idata` has the
        draws behind those: every free variable and Deterministic, with the model's dims.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     y = pm.Normal("y", pm.Flat("mean"), 2.0, observed=[1.0, 2.0, 3.0, 6.0])
    >>> pmm.laplace(model).summary().round(3).loc["mean", ["estimate", "se"]].tolist()
    [3.0, 1.0]
    """
    model = pm.modelcontext(pm_model)
    if not hasattr(model, "free_RVs"):
        raise ModelError(
            f"laplace takes a PyMC model, not a {type(model).__name__}. Give what pm.find_MAP "
            "returned as start=; and for one of our models, give its to_pymc()."
        )
    flat = FlatModel(model)
    first = flat.initial if start is None else flat.read_start(_as_point(start))
    if not np.isfinite(flat.density()(first)[0]):
        where = "its initial point" if start is None else "start"
        raise ModelError(f"The model's density is zero at {where}. Try model.debug().")
    with serial_blas(), np.errstate(all="ignore"):
        if flat.noisy is None:
            return LaplaceFit(None, _exact_record(model, flat, first))
        return LaplaceFit(None, _noisy_record(model, flat, first, seed))
