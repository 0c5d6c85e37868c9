"""Steered Hamiltonian Monte Carlo as a `Sampler`, which returns its draws as ArviZ's groups.

*Steered* HMC follows the gradient of a cheap approximation, and accepts or rejects by the true
posterior, so its draws are exact. A *spread* is the standard deviation of a smooth term. A sampler
raises `UnsuitedError` for a model that it cannot handle, and the next one is then tried.
"""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pmc_markov.compute.threads import serial_blas
from pmc_markov.core.errors import UnsuitedError
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array, Options
from pmc_markov.graph.priors import log_density, variable_name
from pmc_markov.graph.sampling import THINNING, Effort
from pmc_markov.graph.types import Groups
from pmc_markov.inference.parameters import Priors, read_priors
from pmc_markov.inference.restriction import Restriction
from pmc_markov.inference.samplers.hamiltonian import ChainDraws, Statistics
from pmc_markov.inference.samplers.prior import Prior
from pmc_markov.inference.samplers.steering import SteeredChains, Summarised

_TUNE = 160
# How many times smaller a second run's errors are: after slow mixing, and after divergences.
_CARE, _GREAT_CARE = 2.0, 8.0


def _posterior(
    drawn: ChainDraws,
    prior: Prior,
    restriction: Restriction,
    names: list[str],
    random: np.random.Generator,
) -> xr.Dataset:
    """The posterior group: `params`, and the variables that `add_coefficients` gives PyMC.

    A coefficient with a prior from the user has an unused entry in `standardised`. That entry is
    drawn from its default prior, as it would be in PyMC.
    """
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
    """The `sample_stats` group, with the dims (chain, draw)."""
    columns = dict(zip(Statistics._fields, np.moveaxis(drawn.statistics, 2, 0), strict=True))
    columns = {name: x.astype(Statistics.__annotations__[name]) for name, x in columns.items()}
    columns["step_size"] = np.full_like(columns["lp"], step)
    return xr.Dataset({name: (("chain", "draw"), values) for name, values in columns.items()})


def _read_prior(priors: Priors, restriction: Restriction, ranges: Mapping[str, Array]) -> Prior:
    """The prior as plain functions. It raises `UnsuitedError` for one that needs a graph."""
    rest, densities = restriction.rest, {}
    for name, distribution in read_priors(priors, [*rest.names, *rest.spread_names]).items():
        if (density := log_density(distribution)) is None:
            raise UnsuitedError(f"the prior of {name!r} is not of one real number alone")
        if name in rest.spread_names and np.isfinite(density(-1e-9)):
            raise UnsuitedError(f"the prior of {name!r} allows negative values")
        densities[name] = density
    return Prior(rest, densities, ranges)


@dataclass
class SteeredSampler:
    """Chains that run on a likelihood's kernels directly, with no PyMC graph.

    The likelihood takes the free standardised coefficients less their centre, and `near` is a start
    on that scale. It has a term for each row of the `observed` data. A second try goes on from
    where the first one ended.
    """

    likelihood: Summarised
    restriction: Restriction
    near: Array
    observed: xr.DataArray
    names: list[str]  # of all the parameters, held or not
    priors: Priors
    ranges: Mapping[str, Array]  # of the parameters that have walls
    name: str | None = "steered HMC"
    efforts: Sequence[Effort] = (Effort({}), Effort({}, THINNING))
    _chains: SteeredChains | None = None
    _care: float = 1.0  # how many times smaller the next try makes its errors

    def run(self, draws: int, effort: Effort, options: Options) -> Groups:
        """Tune the chains and take `draws` from each. A later call goes on with the same chains."""
        began, tune, count = time.perf_counter(), options.get("tune", _TUNE), options["chains"]
        with serial_blas(), Progress("Sampling, draws", count * (tune + draws)) as progress:
            if (chains := self._chains) is None:
                prior = _read_prior(self.priors, self.restriction, self.ranges)
                random = np.random.default_rng(options["random_seed"])
                chains = SteeredChains(self.likelihood, prior, random, options["cores"])
                self._chains = chains
                chains.start(count, self.near)
            chains.progress = progress if options.get("progressbar", True) else None
            chains.tune(tune, self._care)
            drawn = chains.draw(draws, effort.thinning)
        stats, unit = _statistics(drawn, chains.steering.step), self.observed.dims[0]
        self._care = _GREAT_CARE if stats["diverging"].any() else _CARE
        terms = {self.observed.name: (("chain", "draw", unit), drawn.terms)}
        posterior = _posterior(drawn, chains.prior, self.restriction, self.names, chains.random)
        groups = {
            "posterior": posterior,
            "sample_stats": stats,
            "log_likelihood": xr.Dataset(terms, {unit: self.observed[unit]}),
        }
        about = {"inference_library": "pmc_markov", "tuning_steps": tune}
        about["sampling_time"] = time.perf_counter() - began
        places = {"chain": range(count), "draw": range(draws)}
        return {name: x.assign_coords(places).assign_attrs(about) for name, x in groups.items()}

    def finish(self, groups: Groups) -> Groups:
        """Add the observed data to the groups of the run that is kept."""
        return groups | {"observed_data": self.observed.to_dataset()}
