"""How targets, the observed shares of a cohort, scatter about the model's means.

There are three kinds. A *plain* target is a bare value, fitted by least squares with an unknown
standard deviation `sigma`. A value with an `se` is normal. A count is binomial, or beta-binomial if
it is overdispersed.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from pmc_markov.core.types import Array
from pmc_markov.graph.types import Tensor

_NEARLY_ONE = 1 - 1e-16
_NEGLIGIBLE = 1e-14  # if a count is 0 or its total, its sd uses a mean at least this far inside


class Noise(NamedTuple):
    """The sd of least-squares targets, and the ratio of the counts' variance to a binomial's."""

    sigma: float = np.nan
    dispersion: float = 1.0


def concentration(total: Array, dispersion: float | Tensor) -> Array | Tensor:
    """Return the concentration that gives a beta-binomial `dispersion` times a binomial's variance.

    It is at least 0.5, even if the total is too small for so much variance.
    """
    wanted = (total - 1) / (dispersion - 1) - 1
    return (wanted + 0.5 + abs(wanted - 0.5)) / 2  # at least a half, for arrays and for tensors


@dataclass(frozen=True)
class Observed:
    """Targets as shares. `se` and `total` are NaN where they do not apply.

    A total is 0 where nobody is left of the people who were followed.
    """

    value: Array
    se: Array
    total: Array

    def __getitem__(self, rows: slice | Array) -> Self:
        return type(self)(self.value[rows], self.se[rows], self.total[rows])

    @cached_property
    def counted(self) -> Array:
        """True for counts."""
        return ~np.isnan(self.total)

    @cached_property
    def plain(self) -> Array:
        """True for least-squares targets."""
        return np.isnan(self.se) & ~self.counted

    @cached_property
    def has_counts(self) -> bool:
        """Whether any target is a count."""
        return bool(self.counted.any())

    @cached_property
    def scale(self) -> float:
        """The root mean square of the least-squares targets, or 1 if that would be 0."""
        return float(np.sqrt(self.value**2 @ self.plain / max(self.plain.sum(), 1))) or 1.0

    def sd(self, means: Array, noise: Noise) -> Array:
        """Return each target's standard deviation, given its mean and the noise."""
        sd = np.where(self.plain, noise.sigma, self.se)
        if self.has_counts:
            least = np.where(self.value == 0, _NEGLIGIBLE, 1e-200)
            share = np.clip(means, least, np.where(self.value == 1, 1 - _NEGLIGIBLE, _NEARLY_ONE))
            variance = noise.dispersion * share * (1 - share) / np.maximum(self.total, 1e-200)
            sd = np.where(self.counted, np.sqrt(variance), sd)
        return sd

    def _half_deviance(self, means: Array) -> Array:
        """Return each count's binomial log-likelihood under a perfect fit, less that at `means`."""
        share = np.clip(means[self.counted], 0, _NEARLY_ONE)
        seen = self.value[self.counted]
        rest = special.xlog1py(1 - seen, np.maximum((share - seen) / (1 - share), -1))
        total = self.total[self.counted]
        return total * np.where(total > 0, special.rel_entr(seen, share) + rest, 0)

    def objective(self, means: Array, noise: Noise) -> tuple[float, Array, Array]:
        """Return the value to maximise, the standardised residuals and their standard deviations.

        The value is the log-likelihood less that of a perfect fit, with the counts' part divided by
        the dispersion.
        """
        sd = self.sd(means, noise)
        residuals = (self.value - means) / sd
        if not self.has_counts:
            return float(residuals @ residuals) / -2, residuals, sd
        others = residuals[~self.counted]
        value = -(others @ others) / 2 - self._half_deviance(means).sum() / noise.dispersion
        return value, residuals, sd

    def terms(self, means: Array, noise: Noise) -> Array:
        """Return each target's part of the `objective`. Here `noise` may hold arrays by target."""
        terms = -(((self.value - means) / self.sd(means, noise)) ** 2) / 2
        if self.has_counts:
            dispersion = np.broadcast_to(noise.dispersion, means.shape)[self.counted]
            terms[self.counted] = -self._half_deviance(means) / dispersion
        return terms

    def estimate(self, means: Array, used: Array, dispersed: bool) -> Noise:
        """Estimate the noise from the residuals, by the method of moments.

        `used` is the share of a degree of freedom that each target lost to the fit. The dispersion
        is 1 unless `dispersed`. Sigma is NaN if no degree of freedom is left for it.
        """
        squares = ((self.value - means) / self.sd(means, Noise(1.0))) ** 2

        def mean_square(rows: Array) -> float:
            left = (1 - used[rows & (self.total != 0)]).sum()
            return squares[rows].sum() / left if left > 1e-6 else np.nan

        sigma = np.maximum(np.sqrt(mean_square(self.plain)), 1e-15 * self.scale)
        dispersion = np.fmax(mean_square(self.counted), 1) if dispersed else 1.0
        return Noise(float(sigma), float(dispersion))

    def log_likelihood(self, means: Array, noise: Noise) -> float:
        """Return the log-likelihood with all its constants, or -inf if a mean is not finite.

        Overdispersed counts are beta-binomial.
        """
        _, residuals, sd = self.objective(means, noise)
        value = -(residuals**2 / 2 + np.log(sd * np.sqrt(2 * np.pi)))[~self.counted].sum()
        if self.has_counts:
            n = self.total[self.counted]
            share = np.clip(means[self.counted], 0, _NEARLY_ONE)
            k = np.round(self.value[self.counted] * n)
            value -= (np.log1p(n) + special.betaln(k + 1, n - k + 1)).sum()
            if noise.dispersion <= 1 + 1e-6:
                value += (special.xlogy(k, share) + special.xlog1py(n - k, -share)).sum()
            else:
                share = np.maximum(share, 1e-300)
                a, b = concentration(n, noise.dispersion) * np.array([share, 1 - share])
                value += (special.betaln(a + k, b + n - k) - special.betaln(a, b)).sum()
        return float(value) if np.isfinite(means).all() else -np.inf

    def draw(self, means: Array, noise: Noise, random: np.random.Generator) -> Array:
        """Simulate a new share for each target about its mean, clipped to lie between 0 and 1."""
        shares = np.clip(random.normal(means, np.nan_to_num(self.sd(means, noise))), 0, 1)
        n = self.total[self.counted]
        share = np.clip(means[self.counted], 1e-300, _NEARLY_ONE)
        if noise.dispersion > 1:
            share = random.beta(*concentration(n, noise.dispersion) * np.array([share, 1 - share]))
        shares[self.counted] = random.binomial(n.astype(np.int64), share) / np.maximum(n, 1)
        return shares
