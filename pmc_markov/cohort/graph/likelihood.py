"""A cohort model's targets as observed PyMC variables, with their noise."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from pmc_markov.cohort.data.noise import Observed, concentration
from pmc_markov.core.types import Array
from pmc_markov.graph.priors import add_user_prior, add_variable
from pmc_markov.graph.types import Tensor, TensorLike
from pmc_markov.graph.versions import double_precision, pm


@dataclass(frozen=True)
class ObservedTargets:
    """Adds a cohort's targets, the observed shares and counts, to the current PyMC model.

    The noise is `sigma` for least-squares targets and `dispersion` for counts. Each has one value,
    or one for each group, and is None where no target needs it.
    """

    observed: Observed
    which: Array  # each target's position in the noise
    dispersed: bool
    name: str  # of the first observed variable
    prefix: str  # of the other variables' names

    @property
    def _size(self) -> int:
        return int(self.which.max()) + 1

    def _variable(self, name: str, prior: Tensor, near: Array | None) -> Tensor:
        """Add a noise variable with this prior. If it is a scalar, it starts `near` a value."""
        if self._size == 1:
            return add_user_prior(
                self.prefix + name, prior, None if near is None else float(near[0])
            )
        return add_variable(self.prefix + name, change_dist_size(prior, self._size))

    def given(self, name: str, value: TensorLike) -> Tensor:
        """Record a given value of the noise as a deterministic variable, and return that."""
        return pm.Deterministic(self.prefix + name, pt.as_tensor_variable(value))

    def sigma(self, prior: Tensor | None = None, near: Array | None = None) -> Tensor | None:
        """Add and return the sd of least-squares targets, or return None if there are none."""
        if not self.observed.plain.any():
            return None
        default = pm.LogNormal.dist(np.log(0.03 * self.observed.scale), 3)
        start = None if near is None else np.fmax(near, 1e-6 * self.observed.scale)
        return self._variable("sigma", default if prior is None else prior, start)

    def dispersion(self, prior: Tensor | None = None, near: Array | None = None) -> Tensor | None:
        """Add and return the ratio of the counts' variance to a binomial's, if it is estimated.

        Otherwise return None. The prior is for the ratio's excess over 1.
        """
        if not (self.dispersed and self.observed.counted.any()):
            return None
        prior = pm.LogNormal.dist(1, 2.5) if prior is None else prior
        start = None if near is None else np.fmax(near - 1, 0.1)
        return self.given("dispersion", 1 + self._variable("excess_dispersion", prior, start))

    def _by_target(self, noise: TensorLike | None) -> Tensor:
        """Expand a scalar noise, or one for each group, to an entry for each target."""
        tensor = pt.as_tensor_variable(noise)
        return tensor[self.which] if tensor.ndim else tensor * np.ones(len(self.which))

    def observe(
        self, means: Tensor, sigma: TensorLike | None, dispersion: TensorLike | None
    ) -> Tensor:
        """Add an observed variable for the values and one for the counts, where there are any.

        Return the first that was added.
        """
        counted, added = self.observed.counted, []
        with double_precision():  # or PyMC would narrow counts to 16 bits
            if not counted.all():
                added.append(self._values(means, sigma))
            if counted.any():
                added.append(self._counts(means, dispersion))
        return added[0]

    def _values(self, means: Tensor, sigma: TensorLike | None) -> Tensor:
        """Add and return the normal variable of the targets that are not counts."""
        observed = self.observed
        sd = np.nan_to_num(observed.se)
        if observed.plain.any():
            sd = sd + self._by_target(sigma) * observed.plain
        rows = np.flatnonzero(~observed.counted) if observed.counted.any() else slice(None)
        return pm.Normal(self.name, means[rows], sd[rows], observed=observed.value[rows])

    def _counts(self, means: Tensor, dispersion: TensorLike | None) -> Tensor:
        """Add and return the counts' variable: binomial, or beta-binomial with a dispersion."""
        observed = self.observed
        rows = slice(None) if observed.counted.all() else np.flatnonzero(observed.counted)
        name = self.name if observed.counted.all() else f"{self.prefix}counts"
        total = observed.total[rows].astype(np.int64)
        count = np.round(observed.value[rows] * total).astype(np.int64)
        share = pt.clip(means[rows], 1e-300, 1 - 1e-16)
        share = pt.where(means[rows] < np.inf, share, -1.0)  # PyMC gives -1 a density of zero
        if dispersion is None:
            return pm.Binomial(name, total, share, observed=count)
        size = concentration(observed.total[rows], self._by_target(dispersion)[rows])
        return pm.BetaBinomial(
            name, n=total, alpha=size * share, beta=size * (1 - share), observed=count
        )
