"""The mode and Fisher-information uncertainty of any PyMC model."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import join_nonshared_inputs

from pmc_markov.compute.threads import serial_blas
from pmc_markov.core.errors import ConvergenceWarning, ModelError, listing, warn
from pmc_markov.core.types import (
    Array,
)
from pmc_markov.graph.types import PyMCModel
from pmc_markov.graph.versions import pm
from pmc_markov.inference.estimate import Estimate, Score, invert_information
from pmc_markov.inference.fit import Fit
from pmc_markov.inference.trust_region import Local, Maximum, maximise


def _element_names(model: Any, variable: Any, shape: tuple[int, ...]) -> list[str]:
    dims = model.named_vars_to_dims.get(variable.name) or [None] * len(shape)
    labels = [model.coords.get(dim) or range(size) for dim, size in zip(dims, shape, strict=True)]
    cells = [", ".join(map(str, cell)) for cell in itertools.product(*labels)]
    if variable.name == "params" and dims[-1:] == ("parameter",):
        return cells
    return [f"{variable.name}[{cell}]" if shape else variable.name for cell in cells]


def _differences(function: Callable[[Array], Array], x: Array, steps: Array) -> Array:
    """The Jacobian by central differences."""
    columns = [(function(x + h) - function(x - h)) / (2 * h.sum()) for h in np.diag(steps)]
    return np.transpose(columns)


def _compile(model: Any, shown: list[Any]) -> tuple[Any, Array]:
    """A function of all the free values as one vector, and that vector at the initial point.

    It gives the log density, its gradient, the pointwise log-likelihoods, and then each of `shown`.
    """
    logp, point = model.logp(jacobian=False), model.initial_point()
    gradient = pt.concatenate([g.ravel() for g in pt.grad(logp, model.value_vars)])
    pointwise = model.logp(model.observed_RVs, sum=False) if model.observed_RVs else []
    terms = pt.concatenate([term.ravel() for term in pointwise] or [pt.as_tensor([np.nan])])
    outputs = [logp, gradient, terms, *model.replace_rvs_by_values(shown)]
    outputs, vector = join_nonshared_inputs(point, outputs, model.value_vars)
    compiled = pm.pytensorf.compile([vector], outputs, on_unused_input="ignore")
    return compiled, np.concatenate([np.ravel(point[v.name]) for v in model.value_vars])


def _find_mode(compiled: Any, start: Array) -> tuple[Array, Array, Maximum]:
    """The mode, a unit for each coordinate, and the last search, which is in those units."""
    from scipy.optimize import minimize

    def descend(x: Array) -> tuple[float, Array]:
        value, slope = compiled(x)[:2]
        return (-value, -slope) if np.isfinite(value) else (1e300, np.zeros_like(x))

    def local(z: Array) -> Local:
        value, slope = compiled(x + scale * z)[:2]
        hessian = _differences(lambda y: compiled(y)[1], x + scale * z, 1e-4 * scale)
        information = -(hessian + hessian.T) / 2 * np.outer(scale, scale)
        return Local(float(value), slope * scale, information)

    x = minimize(descend, start, jac=True, method="L-BFGS-B").x
    # Measure each coordinate in units of its own spread, whatever the user's units are.
    scale = np.maximum(np.abs(x), 1.0) * 1e-2
    for _ in range(2):
        curvature = np.nan_to_num(np.abs(np.diag(local(0 * x).information))) / scale**2
        scale = np.minimum(1 / np.sqrt(curvature), 100 * np.maximum(np.abs(x), 1.0))
    found = maximise(local, 0 * x)
    return x + scale * found.x, scale, found


def laplace(pm_model: PyMCModel | None = None) -> Fit:
    """The mode of a PyMC model, with the inverse observed information as its covariance.

    The density is taken without the transforms' Jacobian, as in `pm.find_MAP`, so with flat
    priors this is maximum likelihood. The information is the central difference of the exact
    gradient. Free variables are reported on their own scale; for a model from `to_pymc()`, its
    `params` are.

    Parameters
    ----------
    pm_model : pymc.Model, optional
        By default the model of the enclosing `with` block.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     y = pm.Normal("y", pm.Flat("mean"), 2.0, observed=[1.0, 2.0, 3.0, 6.0])
    >>> pmm.laplace(model).summary().round(3).loc["mean", ["estimate", "se"]].tolist()
    [3.0, 1.0]
    """
    model = pm.modelcontext(pm_model)
    if model.discrete_value_vars or not model.free_RVs:
        raise ModelError(
            "laplace needs free variables that are all continuous; the discrete ones here are "
            f"{listing(v.name for v in model.discrete_value_vars)}. For a particle filter use "
            "fit()."
        )
    ours = model.named_vars_to_dims.get("params", ())[-1:] == ("parameter",)
    shown = [model["params"]] if ours else model.free_RVs
    compiled, x = _compile(model, shown)
    if not np.isfinite(compiled(x)[0]):
        raise ModelError("The model's density is zero at its initial point. Try model.debug().")

    def reported(x: Array) -> Array:
        return np.concatenate([value.ravel() for value in compiled(x)[3:]])

    with serial_blas(), np.errstate(all="ignore"):
        x, scale, found = _find_mode(compiled, x)
        _, _, terms, *values = compiled(x)
        jacobian = _differences(reported, x, 1e-5 * scale)
    if not found.converged:
        warn("laplace did not reach a mode. The model may have none.", ConvergenceWarning)
    covariance, flat = invert_information(found.local.information, jacobian * scale, found.x, 1e-7)
    pairs = zip(shown, values, strict=True)
    names = [name for v, value in pairs for name in _element_names(model, v, value.shape)]
    score = Score(terms.sum(), len(x), len(terms))
    estimate = Estimate(names, reported(x), covariance, *score, found.converged, flat)
    estimate.warn_if_undetermined("Give it a prior, or remove it.")
    return Fit(None, estimate)
