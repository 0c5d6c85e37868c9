"""The result for one set of a cohort's coefficients, from a search or from a posterior."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pmc_markov.cohort.data.noise import Noise
from pmc_markov.cohort.fitting.problem import Problem
from pmc_markov.core.types import Array, Saved
from pmc_markov.inference.coefficients import Coefficients
from pmc_markov.inference.estimate import Estimate, Score, all_fixed
from pmc_markov.inference.restriction import Restriction

_SAVED = ("means", "used", "edf", "calls", "smoothing", "penalty", "curvature", "axes", "modes")


@dataclass(frozen=True)
class Solution:
    """The estimate of one set of coefficients, with the fitted targets and their noise.

    It holds plain arrays, so that another process can send it back.
    """

    estimate: Estimate
    noise: Noise
    means: Array  # of the targets
    used: Array  # the share of a degree of freedom that each target loses to the fit
    edf: Array  # of each coefficient
    calls: int = 0  # how often the optimiser ran the cohort
    smoothing: dict[str, float] = field(default_factory=dict)
    penalty: Array | None = None  # by standardised coefficient; None if pooled partly or sampled
    curvature: Array | None = None  # the information's eigenvalues, with 0 where it is flat
    axes: Array | None = None  # its eigenvectors
    modes: dict[str, Array] | None = None  # the `fall`, `hits` and `values` of each maximum

    @classmethod
    def failure(cls, names: list[str], targets: int) -> Self:
        """Return a solution of NaNs, which stands in for a group whose targets are impossible."""
        unknown, none = np.full(len(names), np.nan), np.full(targets, np.nan)
        estimate = Estimate(names, unknown, np.diag(unknown), np.nan, np.nan, targets, False)
        noise, curvature = Noise(np.nan, np.nan), np.ones(len(names))
        return cls(estimate, noise, none, none, unknown, curvature=curvature, axes=np.diag(unknown))

    @classmethod
    def at_fixed(
        cls, problem: Problem, coefficients: Coefficients, values: Array, dispersed: bool
    ) -> Self:
        """Return the solution in which every coefficient is fixed. Only the noise is estimated."""
        observed, means = problem.observed, problem.means(coefficients.standardise(values))
        used, count = np.zeros(len(means)), len(values)
        noise = observed.estimate(means, used, dispersed)
        spreads = int(observed.plain.any()) + int(dispersed and observed.has_counts)
        score = Score(observed.log_likelihood(means, noise), spreads, len(means))
        modes = {"fall": np.zeros(1), "hits": np.ones(1, np.int64), "values": values[None]}
        spectrum = np.zeros(0), np.zeros((count, 0))
        estimate, none = all_fixed(coefficients.names, values, score), np.zeros(count)
        return cls(estimate, noise, means, used, none, 0, {}, none, *spectrum, modes)

    def among(self, names: list[str], restriction: Restriction) -> Self:
        """Return this solution over all of `names`, with the fixed coefficients put back."""
        if restriction.free.all():
            return self
        widen = np.eye(len(names))[:, restriction.free]
        held = np.nan_to_num(restriction.values)
        return replace(
            self,
            estimate=self.estimate.among(names, restriction.values),
            edf=restriction.spread(self.edf),
            penalty=None if self.penalty is None else restriction.spread(self.penalty),
            axes=None if self.axes is None else widen @ self.axes,
            modes=self.modes and self.modes | {"values": self.modes["values"] @ widen.T + held},
        )

    def encode(self) -> Saved:
        """Return what a saved file holds of this solution. Of the estimate, only its likelihood."""
        saved = {key: getattr(self, key) for key in _SAVED if getattr(self, key) is not None}
        return saved | {"noise": np.array(self.noise), "value": self.estimate.log_likelihood}

    @classmethod
    def decode(cls, estimate: Estimate, details: Saved) -> Self:
        """Rebuild a solution from its estimate and the `details` that `encode` gave."""
        return cls(
            estimate, Noise(*details["noise"]), **{k: details[k] for k in _SAVED if k in details}
        )
