"""An extended Kalman filter that approximates the likelihood, closely where counts are large.

It is the *guide* of searches, samplers and filters that look ahead. It runs generated code for the
linearised model, in three *stages*: the start, a step and a measurement. One run takes `WIDTH`
vectors of parameters, one in each SIMD *lane*. A `System` is the model of one series of data.
"""

import functools
from dataclasses import dataclass
from typing import Self

import numba
import numpy as np

from pmc_markov.compartment.data.ensemble import Ensemble
from pmc_markov.compartment.data.system import System
from pmc_markov.compartment.kernels import kalman, library
from pmc_markov.compartment.likelihoods.base import Approximation
from pmc_markov.compartment.program import linearised
from pmc_markov.compute.lanes import WIDTH
from pmc_markov.compute.threads import in_order, spans
from pmc_markov.compute.versions import address
from pmc_markov.core.types import Array
from pmc_markov.expressions import generated

MOST_STATES = 24  # its cost grows with their cube, and would pass that of the particles
_NOTHING = kalman.Kept(np.zeros((0, 0)), np.zeros((0, 0, 0)))


@functools.cache
def _addresses(text: str) -> Array:
    """Compile the three stages in the generated source `text`, and return their addresses."""
    module, vector, matrix = generated.load(text, library), np.zeros(0), np.zeros((0, 0))
    kinds = tuple(map(numba.typeof, (vector, matrix, matrix, np.zeros((0, 0, 0)))))
    return np.array([address(f, kinds) for f in (module.start, module.step, module.measure)])


def linearised_of(system: System) -> linearised.Linearised | None:
    """Return the generated code of the linearised model, which is cached in the system.

    It is None if the model has strata or too many states, or cannot be linearised.
    """
    if system.strata.column or len(system.program.states) > MOST_STATES:
        return None
    if "linearised" not in system.sources:
        system.sources["linearised"] = linearised.write(system.program, system.names)
    return system.sources["linearised"]


def stages_of(system: System) -> kalman.Stages:
    """Return the compiled stages of a system for which `linearised_of` has given code."""
    program, source = system.program, system.sources["linearised"]
    reset, counts = (np.isin(program.states, some) for some in (program.reset, program.counts))
    return kalman.Stages(_addresses(source.text), np.array(source.noises), reset, counts)


@dataclass(frozen=True)
class KalmanFilter(Approximation):
    """An extended Kalman filter of the model's first two moments."""

    ensemble: Ensemble

    @classmethod
    def of(cls, ensemble: Ensemble) -> Self | None:
        """Build the filter, or return None if the model has no linearised code."""
        return cls(ensemble) if linearised_of(ensemble.first) else None

    def predict(self, thetas: Array) -> tuple[Array, Array]:
        """Return the one-step forecasts' standardised residuals and standard deviations.

        `thetas` is (points, parameters). Each result is (points, observations), and leaves out the
        observations that are missing.
        """
        ensemble, observed = self.ensemble, self.ensemble.observed
        stages = stages_of(ensemble.first)
        seen = ~np.isnan(observed)

        def some(span: tuple[int, int]) -> Array:
            """Return the means and variances for a span of `thetas`: (2, observations, points)."""
            block, parts = np.resize(thetas[slice(*span)], (WIDTH, thetas.shape[1])), []
            for system, positions in zip(ensemble.systems, ensemble.positions, strict=True):
                lanes = system.with_constants(block[:, positions]).T.copy()
                parts.append(kalman.predict(stages, system.timeline, lanes, _NOTHING))
            return np.concatenate(parts, axis=1)[:, seen, : span[1] - span[0]]

        mean, variance = np.concatenate(list(in_order(some, spans(len(thetas), WIDTH))), axis=2)
        with np.errstate(all="ignore"):
            return (observed[seen] - mean.T) / np.sqrt(variance.T), np.sqrt(variance.T)
