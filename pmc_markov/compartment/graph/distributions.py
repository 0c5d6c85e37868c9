"""A particle filter's likelihood as an observed PyMC variable, with its seed as a free one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from pmc_markov.compartment.data.engine import Engine
from pmc_markov.compartment.data.system import System, read_alpha
from pmc_markov.compartment.graph.ops import ParticleFilter, SimulatedRows
from pmc_markov.compartment.graph.sampler import OWNERS, SeedRV
from pmc_markov.compute.random_kernels import SEEDS
from pmc_markov.core.errors import ModelError, listing
from pmc_markov.core.limits import whole_number
from pmc_markov.graph.distribution import observe, seeded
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
    engine = Engine(system)
    filtered, simulated = ParticleFilter(engine, count, read_alpha(alpha)), SimulatedRows(engine)
    seed = random_draw(SeedRV(), 0, SEEDS, rng=pytensor.shared(np.random.default_rng()))[1]
    seed = pm.modelcontext(None).register_rv(seed, f"{name}_seed")
    OWNERS.add(pm.modelcontext(None))
    timeline = system.timeline
    observed = np.nan_to_num(timeline.observed)  # PyMC would impute a NaN; the filter skips it
    return observe(
        name,
        [pt.stack(values), seed],
        observed,
        title="ParticleLikelihood",
        density=lambda value, theta, seed: filtered(theta, seed, value)[0],
        draw=seeded(lambda fresh, theta, seed: simulated(theta, fresh)),
        support_axes=1,
        dims={f"{name}_time": timeline.moments[:-1, 0], f"{name}_column": system.columns},
    )
