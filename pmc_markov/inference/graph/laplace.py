"""The mode and Fisher-information uncertainty of any PyMC model."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import ancestors, graph_replace

from pmc_markov.compute.threads import serial_blas
from pmc_markov.core.errors import ConvergenceWarning, DataWarning, ModelError, listing, warn
from pmc_markov.core.types import Array
from pmc_markov.graph.priors import Started, variable_name
from pmc_markov.graph.types import PyMCModel
from pmc_markov.graph.versions import pm
from pmc_markov.inference.estimate import Estimate, Score, invert_information
from pmc_markov.inference.fit import Fit
from pmc_markov.inference.optimise.differences import Stencil
from pmc_markov.inference.optimise.trust_region import Expansion, Maximum, maximise
from pmc_markov.inference.record import LaplaceRecord

_FAR = (100.0, 200.0)  # steps on the unbounded scale, after which a bounded value has stopped
_PRIORS = ("penalty", "_shape_range")  # how the names of our own potentials end
_STEPS = {"float64": 1e-4, "float32": 3e-2}  # of differences, in standard errors


def _element_names(model: Any, variable: Any, shape: tuple[int, ...]) -> list[str]:
    dims = model.named_vars_to_dims.get(variable.name) or [None] * len(shape)
    labels = [model.coords.get(dim) or range(size) for dim, size in zip(dims, shape, strict=True)]
    cells = [", ".join(map(str, cell)) for cell in itertools.product(*labels)]
    if variable.name == "params" and dims[-1:] == ("parameter",):
        return cells
    return [f"{variable.name}[{cell}]" if shape else variable.name for cell in cells]


def _data_potentials(model: Any) -> list[Any]:
    """The potentials that hold one of our likelihoods. A warning names the user's others."""

    def holds_data(potential: Any) -> bool:
        nodes = (x.owner for x in ancestors([potential], model.basic_RVs) if x.owner)
        return any(getattr(getattr(n.op, "core_op", n.op), "is_likelihood", False) for n in nodes)

    found = [potential for potential in model.potentials if holds_data(potential)]
    others = [x.name for x in model.potentials if x not in found and not x.name.endswith(_PRIORS)]
    if others and (found or model.observed_RVs):
        warn(
            f"log_likelihood and aic take the potential {listing(others)} for a prior, and leave "
            "it out. If it holds data, make it an observed variable, such as a pm.CustomDist.",
            DataWarning,
        )
    return found


def _compile(model: Any, shown: list[Any]) -> tuple[Any, Any, Array]:
    """Two functions of all the free values as one vector, and that vector at the initial point.

    One gives the log density, its gradient and the pointwise log-likelihoods; the other, `shown`.
    """
    logp, point = model.logp(jacobian=False), model.initial_point()
    gradient = pt.concatenate([g.ravel() for g in pt.grad(logp, model.value_vars)])
    data = [*model.observed_RVs, *_data_potentials(model)]
    pointwise = model.logp(data, sum=False) if data else []
    terms = pt.concatenate([term.ravel() for term in pointwise] or [pt.as_tensor([np.nan])])
    # Whatever the model's precision, the search holds its values in 64 bits.
    vector, inputs, start = pt.dvector(), {}, 0
    for value in model.value_vars:
        shape, size = point[value.name].shape, point[value.name].size
        inputs[value] = value.type.filter_variable(
            vector[start : start + size].reshape(shape).astype(value.dtype)
        )
        start += size

    def compiled(outputs: list[Any]) -> Any:
        outputs = graph_replace(outputs, inputs, strict=False)
        return pm.pytensorf.compile([vector], outputs, on_unused_input="ignore")

    first = np.concatenate([np.ravel(point[v.name]) for v in model.value_vars]).astype(float)
    return compiled([logp, gradient, terms]), compiled(model.replace_rvs_by_values(shown)), first


def _find_mode(compiled: Any, start: Array, step: float) -> tuple[Array, Array, Maximum]:
    """The mode, a unit for each coordinate, and the last search, which is in those units."""
    from scipy.optimize import minimize

    def descend(x: Array) -> tuple[float, Array]:
        value, slope = compiled(x)[:2]
        return (
            (-float(value), -slope.astype(float))
            if np.isfinite(value)
            else (1e300, np.zeros_like(x))
        )

    def expansion(z: Array) -> Expansion:
        value, slope = compiled(x + scale * z)[:2]
        stencil = Stencil.about(x + scale * z, step * scale)
        gradients = np.array([compiled(y)[1] for y in stencil.sides])
        information = stencil.information(gradients) * np.outer(scale, scale)
        return Expansion(float(value), slope * scale, information)

    x = minimize(descend, start, jac=True, method="L-BFGS-B").x
    # Measure each coordinate in units of its own spread, whatever the user's units are.
    scale = np.maximum(np.abs(x), 1.0) * 1e-2
    for _ in range(2):
        curvature = np.nan_to_num(np.abs(np.diag(expansion(0 * x).information))) / scale**2
        scale = np.minimum(1 / np.sqrt(curvature), 100 * np.maximum(np.abs(x), 1.0))
    found = maximise(expansion, 0 * x)
    return x + scale * found.x, scale, found


def _shown(model: Any) -> list[Any]:
    """The free variables; but `params` in place of those that `to_pymc()` made for it."""
    if model.named_vars_to_dims.get("params", ())[-1:] != ("parameter",):
        return list(model.free_RVs)
    behind = set(ancestors([model["params"]]))
    ours = {"standardised", "unbounded", *map(variable_name, model.coords["parameter"] or ())}

    def is_ours(rv: Any) -> bool:
        return rv in behind and (isinstance(rv.owner.op, Started) or rv.name in ours)

    return [model["params"], *(rv for rv in model.free_RVs if not is_ours(rv))]


def _supports(reported: Callable[[Array], Array], x: Array, jacobian: Array) -> Array:
    """Each reported value's bounds: where it stops, if the free values go on in its direction."""
    bounds = np.tile([-np.inf, np.inf], (len(jacobian), 1))
    for k in np.flatnonzero(np.abs(jacobian).max(axis=1) > 0):
        direction = jacobian[k] / np.abs(jacobian[k]).max()
        for end, sign in enumerate((-1, 1)):
            far, farther = (reported(x + sign * reach * direction)[k] for reach in _FAR)
            if np.isfinite(far) and abs(farther - far) <= 1e-12 * max(abs(far), 1.0):
                bounds[k, end] = np.round(farther, 12)
    inside = (bounds[:, 0] < reported(x)) & (reported(x) < bounds[:, 1])
    # A value that is on its bound keeps it, a rounding error away.
    return np.where(inside[:, None], bounds, np.nextafter(bounds, [-np.inf, np.inf]))


@np.errstate(all="ignore")
def _constrained(
    compiled: Any,
    reported: Callable[[Array], Array],
    mode: Array,
    scale: Array,
    k: int,
    value: float,
    start: Array | None,
) -> tuple[float, Array]:
    """How far the density falls if the k-th reported value is held, and where the others go."""
    from scipy.optimize import minimize

    top = float(compiled(mode)[0])

    def fall(z: Array) -> tuple[float, Array]:
        height, slope = compiled(mode + scale * z)[:2]
        return (top - float(height), -slope * scale) if np.isfinite(height) else (1e10, 0 * z)

    unit = abs(value - reported(mode)[k]) or 1.0

    def gap(z: Array) -> float:
        return (reported(mode + scale * z)[k] - value) / unit

    held = {"type": "eq", "fun": gap}
    z = 0 * mode if start is None else start
    found = minimize(
        fall, z, jac=True, method="SLSQP", constraints=held, tol=1e-9, options={"maxiter": 500}
    )
    return (found.fun, found.x) if abs(gap(found.x)) < 1e-4 else (np.inf, z)


def laplace(pm_model: PyMCModel | None = None) -> Fit:
    """The mode of a PyMC model, with the inverse observed information as its covariance.

    The density is taken without the transforms' Jacobian, as in `pm.find_MAP`, so with flat
    priors this is maximum likelihood. The information is the central difference of the exact
    gradient. Free variables are reported on their own scale, with intervals that stay inside their
    support. For a model from `to_pymc()`, `params` stands for those that lie behind it.

    The log-likelihood is that of the observed variables, and of any potential that holds a hidden
    chain or a panel. Other potentials count as priors, with a warning.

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
    shown = _shown(model)
    compiled, variables, x = _compile(model, [*shown, *model.free_RVs])
    if not np.isfinite(compiled(x)[0]):
        raise ModelError("The model's density is zero at its initial point. Try model.debug().")

    def reported(x: Array) -> Array:
        return np.concatenate([value.ravel() for value in variables(x)[: len(shown)]]).astype(float)

    step = max(_STEPS[value.dtype] for value in model.value_vars)
    with serial_blas(), np.errstate(all="ignore"):
        x, scale, found = _find_mode(compiled, x, step)
        terms, values = compiled(x)[2], variables(x)[: len(shown)]
        stencil = Stencil.about(x, step / 10 * scale)
        jacobian = stencil.slopes(np.array([reported(y) for y in stencil.sides])).T
        bounds = _supports(reported, x, jacobian)
    if not found.converged:
        warn("laplace did not reach a mode. The model may have none.", ConvergenceWarning)
    information = found.expansion.information
    covariance, flat = invert_information(information, jacobian * scale, found.x, 1e-7)
    pairs = zip(shown, values, strict=True)
    names = [name for v, value in pairs for name in _element_names(model, v, value.shape)]
    score = Score(terms.sum(), len(x), len(terms))
    estimate = Estimate(
        names, reported(x), covariance, *score, found.converged, flat, bounds=bounds
    )
    estimate.warn_if_undetermined("Give it a prior, or remove it.")
    # The draws are normal where the search was, so they keep every constraint, such as a simplex.
    spread, flat = invert_information(information, np.diag(scale), found.x, 1e-7)
    free = Estimate([""] * len(x), x, spread, *score, found.converged, flat).draws
    with np.errstate(all="ignore"):
        draws = [np.array(each) for each in zip(*map(variables, free), strict=True)]
    record = LaplaceRecord(
        estimate=estimate,
        fixed=np.full(len(names), np.nan),
        reported=np.hstack([each.reshape(len(free), -1) for each in draws[: len(shown)]]),
        free_variables=dict(
            zip([rv.name for rv in model.free_RVs], draws[len(shown) :], strict=True)
        ),
        refit=partial(_constrained, compiled, reported, x, scale),
    )
    return Fit(None, record)
