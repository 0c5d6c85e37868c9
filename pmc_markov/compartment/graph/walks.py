"""The exact posterior of an ODE with walks, in which NUTS draws the steps too.

Steps and their spread form a funnel where the data say little, and scores form a curved ridge where
they say much. So the sampler moves neither. It moves the steps' distances from their approximate
conditional mean, in units of their conditional spread, which are nearly independent of the rest.
"""

import numpy as np
import pytensor.tensor as pt

from pmc_markov.compartment.graph.distributions import observe_rows
from pmc_markov.compartment.likelihoods.ode import OdeLikelihood
from pmc_markov.compartment.likelihoods.walking.draws import STEPS
from pmc_markov.compartment.likelihoods.walking.joint import JointSeries, joint_ensemble
from pmc_markov.compartment.likelihoods.walking.laplace import StepMode, WalkingOde
from pmc_markov.compartment.likelihoods.walking.surface import Surface
from pmc_markov.core.types import Array
from pmc_markov.graph.priors import add_variable
from pmc_markov.graph.types import Tensor
from pmc_markov.graph.versions import pm


def _free(value: Tensor, low: float, high: float) -> Tensor:
    """Return a parameter on its free scale, as `parameters.to_free` does."""
    above = pt.log(value - low) if np.isfinite(low) else 0
    below = pt.log(high - value) if np.isfinite(high) else 0
    return above - below if np.isfinite([low, high]).any() else value


def _steps(
    series: JointSeries, mode: StepMode, theta: Tensor, is_free: Array, distances: Tensor
) -> tuple[Tensor, Tensor]:
    """Return a series' steps at some `distances`, and the log prior density of those distances."""
    surface, moving, size = Surface(series, mode), np.flatnonzero(is_free), len(mode.theta)
    curvature, axes = np.linalg.eigh(surface.information[size:, size:])
    free = pt.stack([_free(theta[k], *series.bounds[k]) for k in moving])
    change, crossed = free - surface.free(mode.theta)[moving], surface.information[size:, moving]
    pull = surface.gradient[size:] @ axes - (axes.T @ crossed * change).sum(axis=1)
    spreads = pt.maximum(theta[series.steps.spread], 1e-100)
    # This is exact for one walk. Several are standardised as if their spreads moved together.
    precision = np.maximum(curvature, 0) + pt.exp(2 * pt.log(surface.scale / spreads).mean())
    along = pull / precision + distances / pt.sqrt(precision)
    steps = (axes * surface.scale[:, None] * along).sum(axis=1)
    return steps, -((steps / spreads) ** 2 / 2 + pt.log(spreads) + pt.log(precision) / 2).sum()


def observe_steps(
    name: str, likelihood: WalkingOde, params: Tensor, near: Array, held: Array
) -> None:
    """Add the steps, and the observed variable given them, to the current model.

    `near` has values of the `params` that are near their mode. `held` is NaN for the free ones.
    """
    ensemble, joint = likelihood.ensemble, joint_ensemble(likelihood.ensemble)
    sizes = [len(series.steps.own) for series in likelihood.series]
    distances = add_variable("walk_distances", pm.Flat.dist(shape=sum(sizes)), np.zeros(sum(sizes)))
    steps, priors, ends = [], [], np.cumsum(sizes)
    # For each entry of the joint vector: its place among the parameters, the steps and a last zero.
    places = np.full(len(joint.names), -1)
    for k, (series, mode) in enumerate(zip(likelihood.series, likelihood.modes(near), strict=True)):
        positions, span = ensemble.positions[k], np.arange(ends[k] - sizes[k], ends[k])
        places[joint.positions[k, : len(positions)]] = positions
        places[joint.positions[k, series.steps.own]] = len(ensemble.names) + span
        if sizes[k]:
            found = _steps(
                series, mode, params[positions], np.isnan(held[positions]), distances[span]
            )
            steps.append(found[0])
            priors.append(found[1])
    pm.Potential("walk_prior", pt.sum(priors))
    every = pm.Deterministic(STEPS, pt.concatenate(steps))
    observe_rows(name, OdeLikelihood(joint), pt.concatenate([params, every, [0.0]])[places], 1)
