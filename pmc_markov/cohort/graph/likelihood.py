"""A cohort model's targets as observed PyMC variables, with their noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from pmc_markov.cohort.data.noise import Observed, concentration
from pmc_markov.core.types import Array
from pmc_markov.graph.priors import add_variable, own_prior
from pmc_markov.graph.types import Tensor, TensorLike
from pmc_markov.graph.versions import double_precision, pm


@dataclass(frozen=True)
class ObservedTargets:
    """The noise is a vector, with one entry or one for each group. It is None where not needed."""

    observed: Observed
    which: Array  # each target's position in the noise
    dispersed: bool
    name: str
    prefix: str  # of the other variables' names

    @property
    def _size(self) -> int:
        return int(self.which.max()) + 1

    def _variable(self, name: str, prior: Tensor, near: Array | None) -> Tensor:
        if self._size == 1:
            return own_prior(self.prefix + name, prior, None if near is None else float(near[0]))
        return add_variable(self.prefix + name, change_dist_size(prior, self._size))

    def given(self, name: str, value: TensorLike) -> Tensor:
        """Record the noise that a user gave."""
        return pm.Deterministic(self.prefix + name, pt.as_tensor_variable(value))

    def sigma(self, prior: Any = None, near: Array | None = None) -> Tensor | None:
        """Add the spread of least-squares targets."""
        if not self.observed.plain.any():
            return None
        default = pm.LogNormal.dist(np.log(0.03 * self.observed.scale), 3)
        start = None if near is None else np.fmax(near, 1e-6 * self.observed.scale)
        return self._variable("sigma", default if prior is None else prior, start)

    def dispersion(self, prior: Any = None, near: Array | None = None) -> Tensor | None:
        """Add the variance of counts over a binomial's. The prior is for its excess over one."""
        if not (self.dispersed and self.observed.counted.any()):
            return None
        prior = pm.LogNormal.dist(1, 2.5) if prior is None else prior
        start = None if near is None else np.fmax(near - 1, 0.1)
        return self.given("dispersion", 1 + self._variable("excess_dispersion", prior, start))

    def _by_target(self, noise: Any) -> Tensor:
        noise = pt.as_tensor_variable(noise)
        return noise[self.which] if noise.ndim else noise * np.ones(len(self.which))

    def observe(self, means: Tensor, sigma: Any, dispersion: Any) -> Tensor:
        """Add the likelihood of each kind of target, and return the first."""
        counted, added = self.observed.counted, []
        with double_precision():  # or PyMC would narrow counts to 16 bits
            if not counted.all():
                added.append(self._values(means, sigma))
            if counted.any():
                added.append(self._counts(means, dispersion))
        return added[0]

    def _values(self, means: Tensor, sigma: Any) -> Tensor:
        observed = self.observed
        sd = np.nan_to_num(observed.se)
        if observed.plain.any():
            sd = sd + self._by_target(sigma) * observed.plain
        rows = np.flatnonzero(~observed.counted) if observed.counted.any() else slice(None)
        return pm.Normal(self.name, means[rows], sd[rows], observed=observed.value[rows])

    def _counts(self, means: Tensor, dispersion: Any) -> Tensor:
        observed = self.observed
        rows = slice(None) if observed.counted.all() else np.flatnonzero(observed.counted)
        name = self.name if observed.counted.all() else f"{self.prefix}counts"
        total = observed.total[rows].astype(np.int64)
        count = np.round(observed.value[rows] * total).astype(np.int64)
        share = pt.clip(means[rows], 1e-300, 1 - 1e-16)
        share = pt.where(means[rows] < np.inf, share, -1.0)  # which PyMC gives no density
        if dispersion is None:
            return pm.Binomial(name, total, share, observed=count)
        size = concentration(observed.total[rows], self._by_target(dispersion)[rows])
        return pm.BetaBinomial(
            name, n=total, alpha=size * share, beta=size * (1 - share), observed=count
        )
