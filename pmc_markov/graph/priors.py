"""Free variables that start where the posterior is, and parameters as named variables."""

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
from pymc.distributions.transforms import _default_transform
from pytensor.graph import graph_inputs
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pmc_markov.core.errors import ModelError, check_known, listing
from pmc_markov.core.types import Array
from pmc_markov.graph.distribution import add_dims
from pmc_markov.graph.types import Tensor
from pmc_markov.graph.versions import pm
from pmc_markov.graph.whitening import Affine


class Started:
    """Mixed into a distribution's Op, this moves its initial point.

    PyMC's own `initval` would do that, but a model that has one cannot be copied or changed.
    """

    start: Array = np.zeros(())  # for the copies that PyTensor's rewrites make, which only draw


@_support_point.register(Started)
def _start(op: Started, rv: Any, *inputs: Any) -> Tensor:
    # A shape that is not known would be found by a draw, which a flat prior cannot give.
    return pt.broadcast_to(op.start, rv.shape if None in rv.type.shape else rv.type.shape)


@functools.cache
def _started_class(kind: type) -> type:
    def same(self: Any, other: Any) -> bool:
        return kind.__eq__(self, other) is True and np.array_equal(self.start, other.start)  # type: ignore[call-arg]

    made: Any = type(kind)(kind.__name__, (Started, kind), {})
    made.__eq__, made.__hash__ = same, kind.__hash__
    return made


def add_variable(name: str, prior: Tensor, start: Any = None, **options: Any) -> Tensor:
    """Add a free variable with this prior to the current model, and start it at `start`."""
    node = prior.owner
    if start is not None and isinstance(node.op, RandomVariable):
        op: Any = object.__new__(_started_class(node.op.__class__))
        vars(op).update(vars(node.op), start=np.asarray(start))
        prior = op.make_node(*node.inputs).outputs[1]
    return pm.modelcontext(None).register_rv(prior, variable_name(name), **options)


def variable_name(name: str) -> str:
    """A parameter's name, without the slash that ArviZ cannot store."""
    return name.replace("/", " over ")


def default_transform(prior: Tensor) -> Any:
    """What PyMC would sample a variable by; None if it has no bounds."""
    return _default_transform(prior.owner.op, prior)


def is_random(value: Tensor) -> bool:
    """Whether a tensor depends on a draw."""
    return any(isinstance(x.type, RandomType) for x in graph_inputs([value]))


def own_prior(name: str, prior: Tensor, near: float | None, spread: float | None = None) -> Tensor:
    """Add a user's prior for one number, and start it `near` a value if it allows that.

    `spread` is the expected posterior sd, which scales the sampler's coordinate.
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
    """A user's prior as a function that threads may call; None unless it is of one real number."""
    if prior.ndim != 0 or not prior.dtype.startswith("float"):
        return None
    value = pt.dscalar()
    density = pm.logp(prior, value, warn_rvs=False)
    if is_random(density):
        return None  # its own parameters are random
    function, lock = pytensor.function([value], density, on_unused_input="ignore"), threading.Lock()

    def at(x: float) -> float:
        with lock:  # a compiled function keeps its inputs in one place
            return float(function(x))

    return at


def with_fixed(values: Tensor, fixed: Array) -> Tensor:
    """All the parameters, from the `values` of those that have NaN in `fixed`."""
    free = np.isnan(fixed)
    return values if free.all() else np.nan_to_num(fixed) + pt.dot(values, np.eye(len(fixed))[free])


def report(values: Tensor, fixed: Array, groups: list[str] | None = None) -> Tensor:
    """Add `params`, from the `values` of those that are not `fixed`; with a row for any groups.

    A likelihood must be built on what this returns, so that `pm.do` on it has an effect.
    """
    if groups:
        pm.modelcontext(None).add_coord("group", groups)
    dims = ("group", "parameter") if groups else "parameter"
    return pm.Deterministic("params", with_fixed(values, fixed).astype("float64"), dims=dims)


def params_vector(params: Any, names: list[str], groups: list[str] | None = None) -> Tensor:
    """The `params` that a user gave to `observe`, as one tensor. It has a row for any groups."""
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
    name: str, params: Any, names: list[str], groups: list[str] | None = None
) -> Tensor:
    """Add `<name>_params`, the `params_vector` that `from_idata` looks for."""
    values = params_vector(params, names, groups)
    labels = ({"group": groups} if groups else {}) | {"parameter": names}
    return pm.Deterministic(f"{name}_params", values, dims=add_dims(name, labels))
