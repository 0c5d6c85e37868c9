"""A Gaussian filter as a guide: smooth, cheap, and nearly right where counts are large.

It only proposes points and gives a metric. No figure that users see comes from it.
"""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Self

import numba
import numpy as np

from pmc_markov.compartment.data.ensemble import Ensemble
from pmc_markov.compartment.fitting.objective import Objective
from pmc_markov.compartment.kernels import kalman, library
from pmc_markov.compartment.program import linearised
from pmc_markov.compute.lanes import WIDTH
from pmc_markov.compute.threads import in_order, spans
from pmc_markov.compute.versions import address
from pmc_markov.core.types import Array
from pmc_markov.expressions import generated
from pmc_markov.inference.optimise.differences import Stencil
from pmc_markov.inference.optimise.trust_region import Expansion, maximise

_MOST_STATES = 24  # its cost grows with their cube, and would pass that of the particles
_STEP = 1e-4  # of central differences, which the lanes take all at once
_TAIL = 4.0  # standard deviations past which a residual costs only linearly (Huber, 1964)
START_PRECISION = 0.04  # it keeps a flat direction within about five units of its start
_MOST_STEPS = 60
_CHEAP = 2e-5  # seconds for a particle: below this, more filters are safer than a guide
# It is trusted where its log-likelihood is within this of the filter's, and this much more a row.
_AGREED, _AGREED_BY_ROW = 2.0, 0.06


@functools.cache
def _addresses(text: str) -> Array:
    module, vector, matrix = generated.load(text, library), np.zeros(0), np.zeros((0, 0))
    kinds = tuple(map(numba.typeof, (vector, matrix, matrix, np.zeros((0, 0, 0)))))
    return np.array([address(f, kinds) for f in (module.start, module.step, module.measure)])


@dataclass(frozen=True)
class Guide:
    """It has the coordinates of `objective`, and leaves out its prior."""

    objective: Objective
    source: linearised.Linearised

    @classmethod
    def of(cls, objective: Objective) -> Self | None:
        """None if the model can have none."""
        system = objective.ensemble.first
        if len(system.program.states) > _MOST_STATES:
            return None
        source = linearised.write(system.program, system.names)
        return cls(objective, source) if source else None

    def on(self, objective: Objective) -> Self:
        """The same, in other coordinates."""
        return dataclasses.replace(self, objective=objective)

    def _predict(self, points: Array) -> tuple[Array, Array]:
        """Standardised residuals and standard deviations, each (points, observations)."""
        return predict(self.objective.ensemble, self.source, self.objective.space.theta(points))

    def __call__(self, points: Array) -> Array:
        """The log-likelihood at each point."""
        return log_likelihood(*self._predict(points))

    @np.errstate(all="ignore")
    def expansion(self, point: Array) -> Expansion:
        """With the expected information, which needs only first differences."""
        self.objective.check_time()
        size = len(point)
        if self.objective.is_grouped:
            parts = self.objective.parts
            return self.objective.added(self.on(part).expansion(point[own]) for part, own in parts)
        stencil = Stencil.about(point, _STEP)
        residuals, sd = self._predict(stencil.points)
        values = log_likelihood(residuals, sd)
        if not np.isfinite(values).all():
            return Expansion(-np.inf, np.zeros(size), np.eye(size))
        by_mean, by_spread = stencil.slopes(residuals * sd) / sd[0], stencil.slopes(np.log(sd))
        weight = np.minimum(1, _TAIL / np.abs(residuals[0]))
        information = (by_mean * weight) @ by_mean.T + 2 * by_spread @ by_spread.T
        return Expansion(values[0], stencil.slopes(values), information)

    def with_prior(self, point: Array) -> Expansion:
        """`expansion`, and the prior's."""
        return self.expansion(point).plus(self.objective.prior_expansion(point))

    @np.errstate(all="ignore")
    def maximum(
        self, start: Array, tilt: Array | None = None, penalty: Array | None = None
    ) -> tuple[Array, float]:
        """A maximum of the guide, the prior and the linear term `tilt`; and its height.

        `penalty` is the precision with which it is held to `start`.
        """
        slope = np.zeros(len(start)) if tilt is None else tilt
        precision = START_PRECISION * np.eye(len(start)) if penalty is None else penalty

        def penalised(point: Array) -> Expansion:
            step = point - start
            pull = precision @ step
            return self.with_prior(point).plus(
                Expansion((slope - pull / 2) @ step, slope - pull, precision)
            )

        if not len(start):
            return start, float(self(start[None])[0])
        found = maximise(penalised, start, 0.01, radius=0.3, steps=_MOST_STEPS)
        return found.x, found.expansion.value

    def is_useful(self, point: Array, exact: float) -> bool:
        """Whether to steer by it: filters are dear, and it agrees with one at a point."""
        ensemble = self.objective.ensemble
        allowed = _AGREED * len(ensemble.systems) + _AGREED_BY_ROW * len(ensemble.observed)
        return bool(ensemble.cost() > _CHEAP and abs(self(point[None])[0] - exact) < allowed)


def predict(
    ensemble: Ensemble, source: linearised.Linearised, thetas: Array
) -> tuple[Array, Array]:
    """For rows of parameters: each observation's standardised residual, and its sd."""
    program, observed = ensemble.first.program, ensemble.observed
    reset, counts = (np.isin(program.states, some) for some in (program.reset, program.counts))
    stages = kalman.Stages(_addresses(source.text), np.array(source.noises), reset, counts)
    seen = ~np.isnan(observed)

    def some(span: tuple[int, int]) -> Array:
        block, parts = np.resize(thetas[slice(*span)], (WIDTH, thetas.shape[1])), []
        for system, own in zip(ensemble.systems, ensemble.positions, strict=True):
            lanes = system.with_constants(block[:, own]).T.copy()
            parts.append(kalman.predict(stages, system.timeline, lanes))
        return np.concatenate(parts, axis=1)[:, seen, : span[1] - span[0]]

    mean, variance = np.concatenate(list(in_order(some, spans(len(thetas), WIDTH))), axis=2)
    with np.errstate(all="ignore"):
        return (observed[seen] - mean.T) / np.sqrt(variance.T), np.sqrt(variance.T)


@np.errstate(all="ignore")
def log_densities(residuals: Array, sd: Array) -> Array:
    """Each observation's, from the results of `predict`."""
    size = np.abs(residuals)
    loss = np.where(size < _TAIL, size**2 / 2, _TAIL * (size - _TAIL / 2))
    return -loss - np.log(sd * np.sqrt(2 * np.pi))


@np.errstate(all="ignore")
def log_likelihood(residuals: Array, sd: Array) -> Array:
    """The sum of `log_densities`. It is -inf where the filter overflowed."""
    values = log_densities(residuals, sd).sum(axis=1)
    return np.where(np.isfinite(values), values, -np.inf)
