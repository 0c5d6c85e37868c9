"""Adding priors and parameters to the current PyMC model.

Free variables can be given a starting point near the posterior's mode. A model's parameters,
whether they come from its priors or from a user's variables, are recorded as one named tensor.
"""

import functools
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import Transform, _default_transform
from pytensor.graph import Variable, graph_inputs
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pmc_markov.core.errors import ModelError, check_known, listing
from pmc_markov.core.types import Array, Numbers
from pmc_markov.graph.distribution import add_dims
from pmc_markov.graph.types import Tensor, TensorParams
from pmc_markov.graph.versions import pm
from pmc_markov.graph.whitening import Affine


class Started:
    """A mixin for a distribution's Op, which makes `start` the variable's initial point.

    PyMC's `initval` would do that too, but a model that has one cannot be copied or changed.
    """

    start: Array = np.zeros(())  # for the copies that PyTensor's rewrites make, which only draw


@_support_point.register(Started)
def _start(op: Started, rv: Tensor, *inputs: Variable) -> Tensor:
    """Give PyMC the support point of a `Started` variable: its start, broadcast to its shape."""
    # A shape that is not known would be found by a draw, which a flat prior cannot give.
    return pt.broadcast_to(op.start, rv.shape if None in rv.type.shape else rv.type.shape)


@functools.cache
def _started_class(kind: type) -> type:
    """Return a subclass of an Op class with `Started` mixed in. Equal Ops need equal starts."""

    def same(self: Started, other: Started) -> bool:
        return kind.__eq__(self, other) is True and np.array_equal(self.start, other.start)  # type: ignore[call-arg]

    made: Any = type(kind)(kind.__name__, (Started, kind), {})
    made.__eq__, made.__hash__ = same, kind.__hash__
    return made


def add_variable(name: str, prior: Tensor, start: Numbers | None = None, **options: Any) -> Tensor:
    """Add a free variable with this prior, a `.dist()`, to the current model, and return it.

    It starts at `start`, if that is given and the prior is a plain `RandomVariable`. `options`,
    such as `dims` and `transform`, go to `Model.register_rv`.
    """
    node = prior.owner
    if start is not None and isinstance(node.op, RandomVariable):
        op: Any = object.__new__(_started_class(node.op.__class__))
        vars(op).update(vars(node.op), start=np.asarray(start))
        prior = op.make_node(*node.inputs).outputs[1]
    return pm.modelcontext(None).register_rv(prior, variable_name(name), **options)


def variable_name(name: str) -> str:
    """Return a parameter's name with any slash spelled out, since ArviZ cannot store one."""
    return name.replace("/", " over ")


def default_transform(prior: Tensor) -> Transform | None:
    """Return the transform under which PyMC would sample a prior, or None if it has no bounds."""
    return _default_transform(prior.owner.op, prior)


def is_random(value: Tensor) -> bool:
    """Return whether a tensor depends on a random variable."""
    return any(isinstance(x.type, RandomType) for x in graph_inputs([value]))


def add_user_prior(
    name: str, prior: Tensor, near: float | None, spread: float | None = None
) -> Tensor:
    """Add a variable with a user's prior for one number to the current model, and return it.

    It starts at `near`, unless that is outside the prior's bounds. `spread` is the expected
    posterior standard deviation. If the prior has no bounds, the sampler works on `(x - near) /
    spread`.
    """
    if prior.ndim != 0 or not prior.dtype.startswith("float"):
        raise ModelError(f"The prior for {name!r} must be continuous, and for a single number.")
    variable, options = change_dist_size(prior, ()), {}
    if near is not None and default_transform(variable) is not None:
        near = near if np.isfinite(pm.logp(prior, near).eval(mode="FAST_COMPILE")) else None
    elif near is not None and spread is not None:
        options["transform"] = Affine(np.array(near), np.array(spread))
    return add_variable(name, variable, near, **options)


def log_density(prior: Tensor) -> Callable[[float], float] | None:
    """Compile a user's prior into a thread-safe function from a number to its log density.

    Return None unless the prior is for one real number, and has no random parameters.
    """
    if prior.ndim != 0 or not prior.dtype.startswith("float"):
        return None
    value = pt.dscalar()
    density = pm.logp(prior, value, warn_rvs=False)
    if is_random(density):
        return None  # the prior's parameters are random
    function, lock = pytensor.function([value], density, on_unused_input="ignore"), threading.Lock()

    def at(x: float) -> float:
        with lock:  # a compiled function keeps its inputs in one place
            return float(function(x))

    return at


def with_fixed(values: Tensor, fixed: Array) -> Tensor:
    """Return all the parameters, shaped (..., parameters), from the free `values` (..., free).

    `fixed` has the value of each fixed parameter, and NaN for each free one.
    """
    free = np.isnan(fixed)
    return values if free.all() else np.nan_to_num(fixed) + pt.dot(values, np.eye(len(fixed))[free])


def report(values: Tensor, fixed: Array, groups: list[str] | None = None) -> Tensor:
    """Add the deterministic `params` to the current model, and return it.

    It holds the free `values` where `fixed` is NaN, and `fixed` elsewhere. Its dims are
    (parameter,), or (group, parameter) if there are `groups`. A likelihood must be built on what
    this returns, so that `pm.do` on it has an effect.
    """
    if groups:
        pm.modelcontext(None).add_coord("group", groups)
    dims = ("group", "parameter") if groups else "parameter"
    return pm.Deterministic("params", with_fixed(values, fixed).astype("float64"), dims=dims)


def params_vector(
    params: TensorParams, names: list[str], groups: list[str] | None = None
) -> Tensor:
    """Check the `params` that a user gave to `observe`, and return them as one tensor.

    They may be keyed by name, or by (group, name), or be an array in the order of `names`. The
    result has the shape (names,), or (groups, names) if there are `groups`.
    """
    lead = (len(groups),) if groups else ()
    if isinstance(params, Mapping | pd.Series):
        given = dict(params.items())
        for key in [key for key in given if groups and isinstance(key, tuple)]:
            if key[1] not in given:  # keyed by (group, parameter), as a grouped fit's are
                if absent := [group for group in groups or () if (group, key[1]) not in given]:
                    raise ModelError(f"params lacks {key[1]!r} for {listing(absent)}.")
                given[key[1]] = pt.stack([given[group, key[1]] for group in groups or ()])
        given = {key: x for key, x in given.items() if not (groups and isinstance(key, tuple))}
        for key in given:
            check_known(key, names, "params has", "parameter")
        if absent := [key for key in names if key not in given]:
            raise ModelError(f"params lacks {listing(absent)}.")
        columns = [pt.as_tensor_variable(given[key]).astype("float64") for key in names]
        if wide := [key for key, x in zip(names, columns, strict=True) if x.ndim > len(lead)]:
            raise ModelError(
                f"params must give {listing(wide)} one "
                f"number{', or one for each group' * bool(lead)}."
            )
        params = pt.stack([pt.broadcast_to(x, lead) for x in columns], axis=-1)
    values = pt.as_tensor_variable(params).astype("float64")
    wanted = (*lead, len(names))[-max(values.ndim, 1) :]
    sizes = zip(values.type.shape, wanted, strict=False)
    if values.ndim != len(wanted) or any(size not in (None, needed) for size, needed in sizes):
        raise ModelError(
            f"params has shape {values.type.shape}, but needs one value for each of "
            f"{listing(names)}."
        )
    return pt.broadcast_to(pt.specify_shape(values, wanted), (*lead, len(names)))


def given_params(
    name: str, params: TensorParams, names: list[str], groups: list[str] | None = None
) -> Tensor:
    """Add a user's `params` to the current model as `<name>_params`, and return that tensor.

    Its shape is (names,), or (groups, names) if there are `groups`. `from_idata` looks for this
    variable.
    """
    values = params_vector(params, names, groups)
    labels = ({"group": groups} if groups else {}) | {"parameter": names}
    return pm.Deterministic(f"{name}_params", values, dims=add_dims(name, labels))
