"""A compartment or state-space model's likelihood as an observed PyMC variable.

A particle filter's seed is added as a free variable, so that sampling it gives the exact posterior.
A *row* is one observation time of one series, and the *ensemble* holds all of a model's series.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import vectorize_graph

from pmc_markov.compartment.data.ensemble import Ensemble
from pmc_markov.compartment.data.system import read_alpha
from pmc_markov.compartment.graph.ops import LikelihoodOp
from pmc_markov.compartment.graph.sampler import SeedRV
from pmc_markov.compartment.likelihoods.base import Fault, SeriesLikelihood
from pmc_markov.compartment.likelihoods.estimates import as_noisy
from pmc_markov.compute.random_kernels import SEEDS
from pmc_markov.core.errors import ModelError, listing
from pmc_markov.core.limits import whole_number
from pmc_markov.core.types import Array
from pmc_markov.graph.distribution import Law, register, variable
from pmc_markov.graph.types import Tensor, TensorLike
from pmc_markov.graph.versions import double_precision, pm, random_draw
from pmc_markov.inference.graph.flat_model import NoisyLaw
from pmc_markov.inference.model import Model
from pmc_markov.inference.optimise.noisy import NoisyLikelihood


def ParticleLikelihood(
    name: str,
    model: Model[Any],
    params: Mapping[str, TensorLike],
    particles: int = 1000,
    alpha: float = 1.0,
) -> Tensor:
    """Add the likelihood of a `CompartmentModel` or `StateSpaceModel` to the current PyMC model.

    A particle filter estimates the likelihood, unless the model is an ODE.

    It adds the discrete variable `<name>_seed`. `pm.sample` then uses `ParticleNUTS`, and the
    posterior is exact for any number of particles. `pm.find_MAP` climbs a smooth stand-in for the
    filter, which ends near the mode. `pmm.laplace` finds the mode itself from the filter's
    gradient, with standard errors. A deterministic model needs no seed, and gets none.

    A pointwise term is the chance of a row given the earlier ones. So `az.loo` of these terms
    scores one-step forecasts, and not rows left out from among all the others.

    Parameters
    ----------
    name : str
    model : CompartmentModel or StateSpaceModel
    params : dict
        A tensor or a number for each of `model.parameter_names`.
    particles : int
        Sampling is efficient when the log-likelihood's standard deviation is below 1.
    alpha : float
        How much of each particle's weight survives a row. At 1 the gradient is consistent; lower
        values trade variance for bias.

    Returns
    -------
    TensorVariable
        The observed variable, with dims `<name>_time` and `<name>_column`; or with groups,
        `<name>_row` in place of the first.
    """
    likelihood = getattr(model, "_with_data", None)
    if not isinstance(likelihood, SeriesLikelihood):
        raise ModelError("model must be a CompartmentModel or a StateSpaceModel.")
    params = likelihood.ensemble.spread(params)
    if odd := set(params) ^ set(model.parameter_names):
        raise ModelError(
            f"params needs exactly {listing(model.parameter_names)}, and differs in "
            f"{listing(sorted(odd))}."
        )
    values = [pt.as_tensor_variable(params[n]).astype("float64") for n in model.parameter_names]
    if any(value.ndim for value in values):
        raise ModelError("Each of params must be a single number.")
    return observe_rows(name, likelihood, pt.stack(values), particles, alpha)


def observe_rows(
    name: str, likelihood: SeriesLikelihood, params: Tensor, particles: int, alpha: float = 1.0
) -> Tensor:
    """Add the observed variable for a vector of parameters to the current model, and return it.

    It is shaped (rows, columns). A random likelihood also adds the free variable `<name>_seed`.
    """
    ensemble = likelihood.ensemble
    filtered = LikelihoodOp(
        likelihood.remembering(), whole_number("particles", particles), read_alpha(alpha)
    )
    typical = np.nan_to_num(ensemble.observed)
    # As a tensor, the data keep their NaNs, which PyMC would otherwise impute.
    observed = pt.constant(ensemble.observed.copy())

    still = [] if likelihood.is_random else [np.int64(0)]  # in place of a seed

    def density(value: Tensor, theta: Tensor, *seed: Tensor) -> Tensor:
        """Return each row's log-likelihood, vectorised over any batch axes."""
        unbatched = [pt.dvector(), pt.lscalar(), pt.dmatrix()]
        given = [theta, pt.as_tensor(*still, *seed).astype("int64"), value.astype("float64")]
        if all(x.ndim == y.ndim for x, y in zip(unbatched, given, strict=True)):
            return filtered(*given)[0]
        return vectorize_graph(filtered(*unbatched)[0], dict(zip(unbatched, given, strict=True)))

    def draw(fresh: int, theta: Array, *seed: Array) -> Array:
        """Simulate observations with the seed `fresh`. They are NaN if the model cannot run."""
        try:
            return likelihood.draw(theta, fresh)
        except Fault:
            return np.full(typical.shape, np.nan)

    if still:
        law = Law("OdeLikelihood", typical, (1,), density, draw, row_labels(ensemble))
        return register(name, variable(law, params), observed)
    seed = random_draw(SeedRV(), 0, SEEDS, rng=pytensor.shared(np.random.default_rng()))[1]
    with double_precision():
        seed = pm.modelcontext(None).register_rv(seed, f"{name}_seed")

    def noisy(values: Array) -> NoisyLikelihood:
        """Return the likelihood of the observations `values`, as `pmm.laplace` needs it."""
        return as_noisy(filtered.observing(values), filtered.particles)

    law = NoisyLaw(
        "ParticleLikelihood", typical, (1, 0), density, draw, row_labels(ensemble), noisy
    )
    return register(name, variable(law, params, seed), observed)


def row_labels(ensemble: Ensemble) -> dict[str, Array | list[str]]:
    """Return the labels of the observations' two axes. Each column appears once per stratum."""
    first = ensemble.first
    labels: dict[str, Array | list[str]] = {"time": ensemble.index.to_numpy()}
    if ensemble.groups:
        text = first.calendar.clock.text
        labels = {"row": [f"{s.group}, {text(time)}" for s in ensemble.systems for time in s.times]}
    each = [f"{column}[{level}]" for level in first.strata.labels for column in first.columns]
    return labels | {"column": each if first.strata.column else first.columns}
