"""Estimates with their uncertainty: a normal approximation, or draws."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pmc_markov.core.errors import IdentifiabilityWarning, ModelError, listing, warn
from pmc_markov.core.types import (
    Array,
)
from pmc_markov.inference import scales

DRAWS = 2_000
FLAT = 1e-4  # information below this means a standard error above 100 on the standardised scale


class Score(NamedTuple):
    """What AIC and BIC are made from."""

    log_likelihood: float
    edf: float
    observations: float


@dataclass(frozen=True)
class Estimate:
    """What a fit knows about its parameters. Saved files rely on its fields and their order."""

    names: list[str]
    values: Array
    covariance: Array  # finite: it leaves out the directions in `flat`
    log_likelihood: float
    edf: float
    observations: float
    converged: bool
    flat: Array | None = None  # (directions, parameters): long steps that the data cannot see
    samples: Array | None = None  # (chains, draws, parameters); else the normal approximation
    bounds: Array | None = None  # (parameters, 2): the approximation is on the free scale
    residual_df: float = np.inf  # Student's t replaces the normal where a spread is estimated

    @cached_property
    def undetermined(self) -> Array:
        """True for each parameter that the data cannot determine."""
        if self.flat is None:
            return np.zeros(len(self.names), bool)
        return np.abs(self.flat).sum(axis=0) > 0

    @cached_property
    def se(self) -> Array:
        """Standard errors, infinite where a parameter is undetermined."""
        return np.where(self.undetermined, np.inf, np.sqrt(np.abs(np.diag(self.covariance))))

    def shifted(self, steps: Array) -> Array:
        """The values moved by `steps`, which are bent so as to respect any bounds."""
        if self.bounds is None:
            return self.values + steps
        slope = np.maximum(scales.slope(self.values, self.bounds), 1e-300)
        moved = scales.to_free(self.values, self.bounds) + steps / slope
        return np.where(steps == 0, self.values, scales.from_free(moved, self.bounds))

    @cached_property
    def draws(self) -> Array:
        """Draws of shape (draws, parameters), the same on every call and after loading."""
        if self.samples is not None:
            return self.samples.reshape(-1, len(self.names))
        # NumPy has frozen this generator's stream, and a symmetric square root is unique.
        random = np.random.RandomState(0)
        sd = np.sqrt(np.abs(np.nan_to_num(np.diag(self.covariance))))
        safe = np.where(sd > 0, sd, 1.0)
        values, vectors = np.linalg.eigh(np.nan_to_num(self.covariance) / np.outer(safe, safe))
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T * sd
        steps = random.standard_normal((DRAWS // 2, len(sd))) @ root
        if np.isfinite(self.residual_df):
            steps /= np.sqrt(random.chisquare(self.residual_df, (len(steps), 1)) / self.residual_df)
        if self.flat is not None:
            steps += random.standard_normal((len(steps), len(self.flat))) @ self.flat
        return self.shifted(np.vstack([steps, -steps])[random.permutation(DRAWS)])

    def critical_value(self, level: float) -> float:
        """How many standard errors an interval extends to each side."""
        upper = tails(level)[1]
        finite = np.isfinite(self.residual_df)
        return float(special.stdtrit(self.residual_df, upper) if finite else special.ndtri(upper))

    def interval(self, level: float) -> Array:
        """The lower and upper ends for each parameter."""
        if self.samples is not None:
            return quantiles(self.draws, level)
        return self.shifted(np.outer([-1, 1], self.critical_value(level) * self.se))

    def among(self, names: list[str], fixed: Array) -> "Estimate":
        """With the parameters that were held put back. `fixed` has NaN for this one's own."""
        free = np.isnan(fixed)
        if free.all():
            return self

        def widened(part: Array | None, filler: Array | float) -> Any:
            if part is None:
                return None
            whole = np.zeros((*part.shape[:-1], len(names))) + filler
            whole[..., free] = part
            return whole

        return dataclasses.replace(
            self,
            names=names,
            values=widened(self.values, fixed),
            covariance=widened(widened(self.covariance, 0.0).T, 0.0),
            flat=widened(self.flat, 0.0),
            samples=widened(self.samples, fixed),
        )

    def warn_if_undetermined(self, advice: str) -> None:
        """Name the parameters that have no standard error."""
        if self.undetermined.any():
            names = listing(np.array(self.names)[self.undetermined], most=30)
            message = f"The data cannot determine {names}: the standard error is infinite. {advice}"
            warn(message, IdentifiabilityWarning)


def tails(level: float) -> tuple[float, float]:
    """The probabilities at the ends of an equal-tailed interval."""
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ModelError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return (1 - level) / 2, (1 + level) / 2


def quantiles(draws: Array, level: float) -> Array:
    """Equal-tailed bounds over the first axis. Draws may be infinite."""
    if np.isfinite(draws).all():
        return np.quantile(draws, tails(level), axis=0)
    return np.quantile(draws, tails(level), axis=0, method="nearest")


def from_draws(names: list[str], samples: Array, score: Score) -> Estimate:
    """The medians and covariance of `samples`, of shape (chains, draws, parameters)."""
    draws = samples.reshape(-1, len(names))
    covariance = np.atleast_2d(np.cov(draws - draws[0], rowvar=False))  # so a constant has just 0
    values = np.median(draws, axis=0)
    return Estimate(names, values, covariance, *score, converged=True, samples=samples)


def invert(
    curvature: Array, axes: Array, to_user: Array, travelled: Array, floor: float = FLAT
) -> tuple[Array, Array | None]:
    """`Estimate.covariance` and `Estimate.flat`, from the standardised information's eigenpairs.

    `travelled` is the estimate less its start. A flat step is long enough to come back from an
    estimate that has run off towards infinity.
    """
    firm = curvature > floor
    directions = to_user @ axes
    covariance = (directions[:, firm] / curvature[firm]) @ directions[:, firm].T
    if firm.all():
        return covariance, None
    loose = directions[:, ~firm]
    involved = np.linalg.norm(loose, axis=1) > 1e-4 * np.linalg.norm(to_user, axis=1)
    length = 10 + np.linalg.norm(travelled @ axes[:, ~firm])
    return covariance, (length * loose * involved[:, None]).T


def invert_information(
    information: Array, to_user: Array, travelled: Array, floor: float = FLAT
) -> tuple[Array, Array | None]:
    """`invert`, for a matrix."""
    curvature, axes = np.linalg.eigh(information)
    return invert(curvature, axes, to_user, travelled, max(floor, 1e-14 * curvature[-1]))


def invert_noisy(information: Array, to_user: Array, floor: float) -> tuple[Array, Array | None]:
    """`invert`, for a matrix measured with noise, which leaks a little into every direction."""
    curvature, axes = np.linalg.eigh(information)
    loose = np.where((curvature <= floor) & (np.abs(axes) < 0.25), 0, axes)
    return invert(curvature, loose, to_user, 0 * curvature, floor)
