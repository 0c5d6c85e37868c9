"""The targets of some groups as a function of one set of standardised coefficients."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pmc_markov.cohort import kernels
from pmc_markov.cohort.chain import Chain
from pmc_markov.cohort.noise import Noise, Observed
from pmc_markov.core.types import Array
from pmc_markov.inference.trust_region import Local


class Cohort(NamedTuple):
    """One group's run; see `kernels`."""

    columns: Array
    lengths: Array
    step: Array
    initial: Array
    readout: Array


def forward(chain: Chain, cohort: Cohort, values: Array) -> Array:
    """(batch, steps + 1, cells), from the matrices' values of shape (batch, periods, edges)."""
    inflow = np.zeros((len(values), len(cohort.step) + 1, chain.size))
    inflow[:, 0] = cohort.initial
    step = cohort.step + values.shape[1] * np.arange(len(values))[:, None]
    return kernels.recur(
        chain.ends, step, values.reshape(-1, values.shape[2]), inflow, kernels.FORWARDS
    )[0]


@dataclass(frozen=True)
class Problem:
    """Plain arrays, so that it can be sent to another process."""

    chain: Chain
    sums: Array
    cohorts: list[Cohort]
    observed: Observed

    def evaluate(self, x: Array, jacobian: bool = True) -> tuple[Array, Array]:
        """The targets' means, and their Jacobian if it is wanted."""
        parts = []
        for columns, lengths, step, initial, readout in self.cohorts:
            values, slopes = self.chain.matrices(columns, lengths, x[None], len(x) * jacobian)
            ends = self.chain.ends
            parts.append(
                kernels.read_targets(ends, step, values[0], slopes, initial, readout, self.sums)
            )
        if len(parts) == 1:
            return parts[0]
        return np.concatenate([part[0] for part in parts]), np.vstack([part[1] for part in parts])

    def means(self, x: Array) -> Array:
        """The targets' means."""
        return self.evaluate(x, jacobian=False)[0]

    def local(self, x: Array, noise: Noise) -> Local:
        """The objective, with the Gauss-Newton (expected) information."""
        means, jacobian = self.evaluate(x)
        value, residuals, sd = self.observed.objective(means, noise)
        scaled = jacobian / sd[:, None]
        return Local(value if value == value else -np.inf, residuals @ scaled, scaled.T @ scaled)

    def swept(self, x: Array, noise: Noise) -> tuple[float, Array]:
        """The objective and its gradient, by one backward sweep."""
        means = self.means(x)
        gradient = np.zeros(len(x))
        done = 0
        value, residuals, sd = self.observed.objective(means, noise)
        ends = self.chain.ends
        for cohort in self.cohorts:
            values, slopes = self.chain.matrices(cohort.columns, cohort.lengths, x[None], len(x))
            states = forward(self.chain, cohort, values)
            time, since, top, when, bottom = cohort.readout.T
            rows = slice(done, done := done + len(time))
            divisor = self.sums[bottom] * (bottom >= 0)[:, None]
            below = np.where(bottom >= 0, (divisor * states[0, when]).sum(axis=1), 1)
            pull = (residuals[rows] / sd[rows] / below)[:, None]
            seed = np.zeros_like(states)
            np.add.at(seed[0], time, pull * self.sums[top])
            np.add.at(seed[0], since, -pull * self.sums[top] * (since >= 0)[:, None])
            np.add.at(seed[0], when, -pull * means[rows, None] * divisor)
            step = cohort.step[None]
            adjoint = kernels.recur(ends, step, values[0], seed, kernels.BACKWARDS)[0]
            gradient += np.tensordot(
                kernels.pair(ends, step, values[0], states, adjoint)[0], slopes
            )
        return value, gradient

    def observed_information(self, x: Array, noise: Noise) -> Array:
        """Minus the Hessian, by differences of the exact gradient."""
        steps = 1e-4 * np.eye(len(x))
        rows = [
            self.local(x - h, noise).gradient - self.local(x + h, noise).gradient for h in steps
        ]
        return (np.array(rows) + np.transpose(rows)) / 4e-4
