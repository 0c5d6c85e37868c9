"""The targets of some groups as a function of one set of standardised coefficients.

A *target* is an observed share of the cohort, and its *mean* is the model's value for it.
*Standardised* coefficients, `x`, are on the optimiser's scale. The *objective* is the
log-likelihood less that of a perfect fit.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pmc_markov.cohort.data.chain import Chain
from pmc_markov.cohort.data.expression_chain import ExpressionChain
from pmc_markov.cohort.data.noise import Noise
from pmc_markov.cohort.data.runs import Cohort, Runner, Runs
from pmc_markov.cohort.data.schedule import Schedule
from pmc_markov.cohort.data.targets import Targets
from pmc_markov.cohort.kernels import passes
from pmc_markov.compute import sparse_kernels
from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.differences import Stencil
from pmc_markov.inference.optimise.trust_region import Expansion
from pmc_markov.inference.restriction import Restriction

DIFFERENCE = 1e-4  # the step in `x` by which the gradient gives the observed information


def forward(chain: Chain, cohort: Cohort, values: Array) -> Array:
    """Run a cohort forward, and return its shares, shaped (batch, steps + 1, cells).

    `values` holds the entries of the transition matrices, shaped (batch, periods, edges).
    """
    inflow = np.zeros((len(values), len(cohort.step) + 1, chain.size))
    inflow[:, 0] = cohort.initial
    step = cohort.step + values.shape[1] * np.arange(len(values))[:, None]
    stacked = values.reshape(-1, values.shape[2])
    return sparse_kernels.recur(chain.ends, step, stacked, inflow, sparse_kernels.FORWARDS)[0]


class Problem(Runs):
    """The objective of some runs. It holds plain arrays, so it can be sent to another process."""

    @classmethod
    def of(cls, runner: Runner, schedule: Schedule, targets: Targets) -> Self:
        """Build the problem in which one set of coefficients must fit the targets of all groups."""
        cohorts = runner.to_targets(schedule, targets)
        chain = runner.chain
        chain = chain.on_free_scale() if isinstance(chain, ExpressionChain) else chain
        return cls(chain, targets.weights(runner.chain), cohorts, targets.observed)

    def evaluate(self, x: Array, jacobian: bool = True) -> tuple[Array, Array]:
        """Return the targets' means at `x`, and their Jacobian (targets, coefficients).

        If `jacobian` is false, the second array has no columns.
        """
        parts = []
        for columns, lengths, step, initial, readout in self.cohorts:
            values, slopes = self.chain.matrices(columns, lengths, x[None], len(x) * jacobian)
            ends = self.chain.ends
            run = ends, step, values[0], slopes, initial
            parts.append(passes.read_targets(*run, readout, self.sums))
        if len(parts) == 1:
            return parts[0]
        return np.concatenate([part[0] for part in parts]), np.vstack([part[1] for part in parts])

    def means(self, x: Array) -> Array:
        """Return the targets' means at `x`, without computing derivatives."""
        return self.evaluate(x, jacobian=False)[0]

    def expansion(self, x: Array, noise: Noise) -> Expansion:
        """Return the objective at `x`, its gradient and the Gauss-Newton (expected) information."""
        means, jacobian = self.evaluate(x)
        value, residuals, sd = self.observed.objective(means, noise)
        scaled = jacobian / sd[:, None]
        return Expansion(
            value if value == value else -np.inf, residuals @ scaled, scaled.T @ scaled
        )

    def swept(self, x: Array, noise: Noise) -> tuple[float, Array]:
        """Return the objective and its gradient, by one backward sweep and with no Jacobian."""
        value, gradient, done = 0.0, np.zeros(len(x)), 0
        ends = self.chain.ends
        for cohort in self.cohorts:
            values, slopes = self.chain.matrices(cohort.columns, cohort.lengths, x[None], len(x))
            states = forward(self.chain, cohort, values)
            time, since, top, when, bottom = cohort.readout.T
            numerator = self.sums[top]
            earlier = numerator * (since >= 0)[:, None]
            divisor = self.sums[bottom] * (bottom >= 0)[:, None]
            below = np.where(bottom >= 0, (divisor * states[0, when]).sum(axis=1), 1)
            means = (numerator * states[0, time] - earlier * states[0, since]).sum(axis=1) / below
            whole = len(self.cohorts) == 1
            observed = self.observed if whole else self.observed[done : done + len(means)]
            part, residuals, sd = observed.objective(means, noise)
            pull, seed = (residuals / sd / below)[:, None], np.zeros_like(states)
            np.add.at(seed[0], time, pull * numerator)
            np.add.at(seed[0], since, -pull * earlier)
            np.add.at(seed[0], when, -pull * means[:, None] * divisor)
            step = cohort.step[None]
            (adjoint,) = sparse_kernels.recur(ends, step, values[0], seed, sparse_kernels.BACKWARDS)
            (by_value,) = sparse_kernels.pair(ends, step, values[0], states, adjoint)
            gradient += np.tensordot(by_value, slopes)
            value += part
            done += len(means)
        return value, gradient

    def observed_information(self, x: Array, noise: Noise) -> Array:
        """Return minus the objective's Hessian, by finite differences of the exact gradient."""
        stencil = Stencil.about(x, DIFFERENCE)
        return stencil.information(
            np.array([self.expansion(y, noise).gradient for y in stencil.sides])
        )


@dataclass(frozen=True)
class RestrictedProblem(Problem):
    """A problem whose `x` holds only the coefficients that the user has not fixed."""

    restriction: Restriction

    def evaluate(self, x: Array, jacobian: bool = True) -> tuple[Array, Array]:
        means, slopes = super().evaluate(self.restriction.whole(x), jacobian)
        return means, slopes @ self.restriction.basis if jacobian else slopes

    def swept(self, x: Array, noise: Noise) -> tuple[float, Array]:
        value, gradient = super().swept(self.restriction.whole(x), noise)
        return value, gradient @ self.restriction.basis
