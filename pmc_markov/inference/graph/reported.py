"""What `laplace` shows of a PyMC model: the rows of its summary, and its draws for ArviZ."""

import itertools
from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations
from pytensor.graph import ancestors

from pmc_markov.core.types import Array
from pmc_markov.graph.priors import Started, variable_name
from pmc_markov.graph.types import PyMCModel, Tensor
from pmc_markov.inference.estimate import CHAINS

_FAR = (100.0, 200.0)  # steps on the unbounded scale, after which a bounded value has stopped


def shown_variables(model: PyMCModel, free: list[Tensor]) -> list[Tensor]:
    """The variables that the summary shows.

    They are the `free` ones, except that `params` replaces those that `to_pymc()` made for it.
    """
    if model.named_vars_to_dims.get("params", ())[-1:] != ("parameter",):
        return free
    behind = set(ancestors([model["params"]]))
    ours = {"standardised", "unbounded", *map(variable_name, model.coords["parameter"] or ())}

    def is_ours(rv: Tensor) -> bool:
        return rv in behind and (isinstance(rv.owner.op, Started) or rv.name in ours)

    return [model["params"], *(rv for rv in free if not is_ours(rv) and rv.name != "params")]


def element_names(model: PyMCModel, name: str, shape: tuple[int, ...]) -> list[str]:
    """A name for each element of a variable, such as `mean[Ashby]`."""
    dims = model.named_vars_to_dims.get(name) or [None] * len(shape)
    labels = [model.coords.get(dim) or range(size) for dim, size in zip(dims, shape, strict=True)]
    cells = [", ".join(map(str, cell)) for cell in itertools.product(*labels)]
    if name == "params" and dims[-1:] == ("parameter",):
        return cells
    return [f"{name}[{cell}]" if shape else name for cell in cells]


def supports(reported: Callable[[Array], Array], x: Array, jacobian: Array) -> Array:
    """Find the bounds (values, 2) of each reported value, which are infinite where it has none.

    The unbounded vector is moved far from x, each way along the value's row of `jacobian`. Where
    the value stops changing, it has met a bound.
    """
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


def _labelled(model: PyMCModel, arrays: dict[str, Array], leading: tuple[str, ...]) -> xr.Dataset:
    """Arrays by name, with the dims and labels that `pm.sample` would give them.

    An axis that has no dim, or one of another length, is called `<name>_dim_<position>`.
    """
    labels, dims = coords_and_dims_for_inferencedata(model)
    variables, sizes = {}, {dim: len(ticks) for dim, ticks in labels.items()}
    for name, values in arrays.items():
        declared, axes = dict(enumerate(dims.get(name, ()))), list(leading)
        for k, size in enumerate(values.shape[len(leading) :]):
            dim = declared.get(k)
            fits = dim is not None and dim not in axes and sizes.setdefault(dim, size) == size
            axes.append(str(dim) if fits else f"{name}_dim_{k}")
        variables[name] = axes, values
    dataset = xr.Dataset(variables)
    # An index keeps labels that are tuples, as those of a MultiIndex are, on one axis.
    indexes = {
        dim: pd.Index(model.coords.get(dim) or range(size), tupleize_cols=False)
        for dim, size in dataset.sizes.items()
    }
    return dataset.assign_coords(indexes)


def model_groups(model: PyMCModel, draws: dict[str, Array]) -> dict[str, xr.Dataset]:
    """ArviZ's groups, for some draws by variable: the posterior, and the model's data."""
    chains = {name: x.reshape(CHAINS, -1, *x.shape[1:]) for name, x in draws.items()}
    groups = {"posterior": _labelled(model, chains, ("chain", "draw"))}
    data = {"observed_data": find_observations(model), "constant_data": find_constants(model)}
    for name, arrays in data.items():
        if arrays:
            groups[name] = _labelled(model, {key: np.array(x) for key, x in arrays.items()}, ())
    return groups
