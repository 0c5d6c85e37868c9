"""One set of a cohort's coefficients, as a search or a posterior leaves it."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from pmc_markov.cohort.data.noise import Noise
from pmc_markov.core.types import Array
from pmc_markov.inference.estimate import Estimate
from pmc_markov.inference.restriction import Restriction

_SAVED = ("means", "used", "edf", "calls", "smoothing", "penalty", "curvature", "axes", "modes")


@dataclass(frozen=True)
class Solution:
    """Plain arrays, so that another process can send it back."""

    estimate: Estimate
    noise: Noise
    means: Array  # of the targets
    used: Array  # the share of a degree of freedom that each target loses to the fit
    edf: Array  # of each coefficient
    calls: int = 0
    smoothing: dict[str, float] = field(default_factory=dict)
    penalty: Array | None = None  # on each standardised coefficient, at a maximum of its own
    curvature: Array | None = None  # the information's eigenvalues, with 0 where it is flat
    axes: Array | None = None  # its eigenvectors
    modes: dict[str, Array] | None = None  # the `fall`, `hits` and `values` of each maximum

    @classmethod
    def failure(cls, names: list[str], targets: int) -> Self:
        """What stands for a group whose targets are impossible."""
        unknown, none = np.full(len(names), np.nan), np.full(targets, np.nan)
        estimate = Estimate(names, unknown, np.diag(unknown), np.nan, np.nan, targets, False)
        return cls(
            estimate,
            Noise(np.nan, np.nan),
            none,
            none,
            unknown,
            curvature=np.ones(len(names)),
            axes=np.diag(unknown),
        )

    def among(self, names: list[str], restriction: Restriction) -> Self:
        """This solution with the coefficients that were fixed put back."""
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

    def encode(self) -> dict[str, Any]:
        """All but the estimate, as a file holds it."""
        saved = {key: getattr(self, key) for key in _SAVED if getattr(self, key) is not None}
        return saved | {"noise": np.array(self.noise), "value": self.estimate.log_likelihood}

    @classmethod
    def decode(cls, estimate: Estimate, details: dict[str, Any]) -> Self:
        """The reverse of `encode`."""
        return cls(
            estimate, Noise(*details["noise"]), **{k: details[k] for k in _SAVED if k in details}
        )
