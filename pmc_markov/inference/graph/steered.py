"""`sample()` by steered trajectories: when they are used, and their draws as ArviZ's groups."""

import logging
import numbers
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from pmc_markov.compute.threads import serial_blas
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array, Seed
from pmc_markov.graph.priors import log_density, variable_name
from pmc_markov.graph.sampling import CHECKABLE, THINNING, problems_of, sampler_options
from pmc_markov.inference.parameters import Priors, read_priors
from pmc_markov.inference.restriction import Restriction
from pmc_markov.inference.samplers.hamiltonian import ChainDraws, Statistics
from pmc_markov.inference.samplers.prior import Prior
from pmc_markov.inference.samplers.steering import Sampler, Summarised, UnsuitedError

NAME = "steered HMC"
_LOG = logging.getLogger("pymc")  # where NUTS gives its own account
_LEAST = {"draws": 1, "tune": 0, "chains": 1, "cores": 1}
_HONOURED = {"tune", "chains", "cores", "progressbar", "random_seed"}
_TUNE = 160
# How many times smaller a second run's errors are: after slow mixing, and after divergences.
_CARE, _GREAT_CARE = 2.0, 8.0


def is_plain(draws: int, given: dict[str, Any]) -> bool:
    """Whether a call of `sample` asks for nothing that only PyMC can give, or judge."""
    counts = {name: x for name, x in (given | {"draws": draws}).items() if name in _LEAST}
    return set(given) <= _HONOURED and all(
        isinstance(x, numbers.Integral) and int(x) >= _LEAST[name] for name, x in counts.items()
    )


def _posterior(
    drawn: ChainDraws,
    prior: Prior,
    restriction: Restriction,
    names: list[str],
    random: np.random.Generator,
) -> xr.Dataset:
    """The variables of `add_coefficients`, and `params`."""
    rest, axes = restriction.rest, ("chain", "draw")
    free = rest.values(drawn.x + rest.centre)
    params = np.tile(restriction.values, (*free.shape[:2], 1))
    params[..., restriction.free] = free
    idle = random.standard_normal(free.shape) / np.sqrt(prior.default_precision(drawn.spreads))
    scalars = {name: drawn.spreads[..., k] for k, name in enumerate(rest.spread_names)}
    scalars |= {name: free[..., k] for k, name in enumerate(rest.names) if prior.taken[k]}
    variables = {
        "standardised": ((*axes, "standardised_dim_0"), np.where(prior.taken, idle, drawn.x)),
        **{variable_name(name): (axes, values) for name, values in scalars.items()},
        "params": ((*axes, "parameter"), params),
    }
    return xr.Dataset(variables, {"standardised_dim_0": range(free.shape[2]), "parameter": names})


def _statistics(drawn: ChainDraws, step: float) -> xr.Dataset:
    columns = dict(zip(Statistics._fields, np.moveaxis(drawn.statistics, 2, 0), strict=True))
    columns = {name: x.astype(Statistics.__annotations__[name]) for name, x in columns.items()}
    columns["step_size"] = np.full_like(columns["lp"], step)
    return xr.Dataset({name: (("chain", "draw"), values) for name, values in columns.items()})


def sample_steered(
    likelihood: Summarised,
    restriction: Restriction,
    near: Array,
    observed: xr.DataArray,
    names: list[str],
    priors: Priors,
    draws: int,
    seed: Seed,
    given: dict[str, Any],
) -> dict[str, xr.Dataset] | None:
    """ArviZ's groups; or None, where NUTS would do better.

    The likelihood takes the free standardised coefficients less their centre, and `near` is a
    start on that scale. It has a term for each row of the `observed` data. `given` is PyMC's
    options.
    """
    rest, began = restriction.rest, time.perf_counter()
    own = read_priors(priors, [*rest.names, *rest.spread_names])
    densities: dict[str, Callable[[float], float]] = {}
    for name, distribution in own.items():
        if (density := log_density(distribution)) is None:
            return None
        if name in rest.spread_names and np.isfinite(density(-1e-9)):
            return None  # these chains move a spread's logarithm, and would miss that side
        densities[name] = density
    prior, options = Prior(rest, densities), sampler_options(seed, given)
    random, tune = np.random.default_rng(options["random_seed"]), options.get("tune", _TUNE)
    places = {"chain": range(options["chains"]), "draw": range(draws)}
    unit = observed.dims[0]
    may_retry = draws >= CHECKABLE and "tune" not in given

    def attempt(care: float, thinning: int) -> dict[str, xr.Dataset]:
        with Progress("Sampling, draws", options["chains"] * (tune + draws)) as progress:
            sampler.progress = progress if options.get("progressbar", True) else None
            sampler.tune(tune, care)
            drawn = sampler.draw(draws, thinning)
        terms = {observed.name: (("chain", "draw", unit), drawn.terms)}
        groups = {
            "posterior": _posterior(drawn, prior, restriction, names, random),
            "sample_stats": _statistics(drawn, sampler.steering.step),
            "log_likelihood": xr.Dataset(terms, {unit: observed[unit]}),
        }
        about = {
            "inference_library": "pmc_markov",
            "sampler": NAME,
            "sampling_time": time.perf_counter() - began,
            "tuning_steps": tune,
        }
        groups = {name: x.assign_coords(places).assign_attrs(about) for name, x in groups.items()}
        return groups | {"observed_data": observed.to_dataset()}

    sampler = Sampler(likelihood, prior, random, options["cores"])
    try:
        with serial_blas():
            sampler.start(options["chains"], near)
            groups = attempt(1.0, 1)
            if may_retry and (problems := problems_of(groups)):
                _LOG.info("%s. Sampling again, with more care.", "; ".join(problems))
                diverged = groups["sample_stats"]["diverging"].any()
                groups = attempt(_GREAT_CARE if diverged else _CARE, THINNING)
                if problems := problems_of(groups):
                    raise UnsuitedError("; ".join(problems))
            elif groups["sample_stats"]["diverging"].any():
                raise UnsuitedError("some trajectories diverged")
    except UnsuitedError as reason:
        _LOG.info("Using NUTS in place of %s: %s.", NAME, reason)
        return None
    return groups
