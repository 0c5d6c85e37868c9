"""A particle filter's likelihood as an observed PyMC variable, with its seed as a free one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from pmc_markov.compartment.data.system import System, read_alpha
from pmc_markov.compartment.graph.ops import ParticleFilter, SimulatedRows
from pmc_markov.compartment.graph.sampler import OWNERS, SeedRV
from pmc_markov.compute.random_kernels import SEEDS
from pmc_markov.core.errors import ModelError, listing
from pmc_markov.core.limits import whole_number
from pmc_markov.graph.distribution import observe, only_at, seeded
from pmc_markov.graph.op import as_data
from pmc_markov.graph.types import Tensor, TensorLike
from pmc_markov.graph.versions import pm, random_draw
from pmc_markov.inference.model import Model


def ParticleLikelihood(
    name: str,
    model: Model[Any],
    params: Mapping[str, TensorLike],
    particles: int = 1000,
    alpha: float = 1.0,
) -> Tensor:
    """The likelihood of a `CompartmentModel` or `StateSpaceModel`, estimated by a particle filter.

    It adds the discrete variable `<name>_seed`. `pm.sample` then uses `ParticleNUTS`, and the
    posterior is exact for any number of particles. `pm.find_MAP` holds the seed fixed, so it is
    only approximate: prefer `model.fit()`.

    Parameters
    ----------
    name : str
    model : CompartmentModel or StateSpaceModel
    params : dict
        A tensor or a number for each of `model.parameter_names`.
    particles : int
        Sampling is efficient when the log-likelihood's standard deviation is below 1.
    alpha : float
        The discount of the gradient; see `CompartmentModel.filter`.
    """
    system = getattr(model, "_system", None)
    if not isinstance(system, System):
        raise ModelError("model must be a CompartmentModel or a StateSpaceModel.")
    if odd := set(params) ^ set(model.parameter_names):
        raise ModelError(
            f"params needs exactly {listing(model.parameter_names)}, and differs in "
            f"{listing(sorted(odd))}."
        )
    values = [pt.as_tensor_variable(params[n]).astype("float64") for n in model.parameter_names]
    if any(value.ndim for value in values):
        raise ModelError("Each of params must be a single number.")
    count = whole_number("particles", particles)
    discount = np.array([read_alpha(alpha)])
    seed = random_draw(SeedRV(), 0, SEEDS, rng=pytensor.shared(np.random.default_rng()))[1]
    seed = pm.modelcontext(None).register_rv(seed, f"{name}_seed")
    OWNERS.add(pm.modelcontext(None))
    timeline = system.timeline
    low, high = system.bounds.T
    observed = np.nan_to_num(timeline.observed)  # PyMC would impute a NaN; the filter skips it

    def density(theta: Tensor, seed: Tensor) -> Tensor:
        op = ParticleFilter(system.source("gradient").text)
        rows = op(*as_data(timeline), theta, pt.stack([seed, count]), discount)[0]
        return pt.where(pt.all((theta >= low) & (theta <= high)), rows, -np.inf)

    def draw(fresh: Tensor, theta: Tensor, seed: Tensor) -> Tensor:
        op = SimulatedRows(system.source("simulate").text)
        return op(*as_data(timeline), theta, fresh, discount)

    return observe(
        name,
        [pt.stack(values), seed],
        observed,
        title="ParticleLikelihood",
        density=only_at(observed, density),
        draw=seeded(draw),
        support_axes=1,
        dims={f"{name}_time": timeline.moments[:-1, 0], f"{name}_column": system.columns},
    )
