"""Everything that differs between PyMC 5 (PyTensor 2, ArviZ 0) and PyMC 6 (PyTensor 3, ArviZ 1)."""

import warnings
from typing import Any

import xarray as xr

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    import arviz as az
    import pymc as pm
    import pytensor

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6


def random_draw(distribution: Any, *params: Any, rng: Any, size: Any = None) -> tuple[Any, Any]:
    """The next generator and a draw, from a PyTensor random variable."""
    if PYMC_6:
        return distribution(*params, rng=rng, size=size, return_next_rng=True)
    next_rng, draw = distribution(*params, rng=rng, size=size).owner.outputs
    return next_rng, draw


def find_map(model: Any, start: dict[str, Any] | None = None, **options: Any) -> dict[str, Any]:
    """`pm.find_MAP` as a dict, with no progress bar and no warnings about changing defaults."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "`find_MAP` will", FutureWarning)
        starting = {"initvals" if PYMC_6 else "start": start}
        return pm.find_MAP(model=model, progressbar=False, **starting, **options)


def double_precision() -> Any:
    """A context in which PyMC works in 64 bits, whatever the user's `floatX`."""
    return pytensor.config.change_flags(floatX="float64")


def new_model(coords: dict[str, Any]) -> Any:
    """A PyMC model that stands alone, even inside a user's `with` block."""
    return pm.Model(coords=coords, model=None)


def to_idata(groups: dict[str, xr.Dataset]) -> Any:
    """The container that this ArviZ reads."""
    return xr.DataTree.from_dict(groups) if PYMC_6 else az.InferenceData(**groups)


def from_idata(idata: Any) -> dict[str, xr.Dataset]:
    """The groups of ArviZ's container."""
    if PYMC_6:
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def diagnostics(draws: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Rank-normalised R-hat and bulk effective sample size, by variable."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a constant has neither, and gets NaN
        results = az.rhat(draws), az.ess(draws)
    r_hat, ess = (x.to_dataset() if isinstance(x, xr.DataTree) else x for x in results)
    return r_hat, ess


def loo(idata: Any) -> tuple[float, float]:
    """The expected log predictive density by PSIS-LOO, and its standard error."""
    result = az.loo(idata)
    return float(result.elpd if PYMC_6 else result.elpd_loo), float(result.se)
