"""Estimates with their uncertainty: a normal approximation, or a posterior's draws.

The normal approximation is corrected in three cases.

A *flat* direction is one along which the likelihood does not change, so the parameters that move
along it are undetermined. An *edge* is an estimate that has run to a bound, such as a rate of zero;
the data limit it on one side only, and its *path* is the profile likelihood's way back from the
bound. A *skew* is a coordinate whose profile is far from quadratic; its *reaches* are how far that
profile goes on each side.

Paths and reaches are tabulated by the square root of the deviance, which for a normal is the
distance in standard errors.
"""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pmc_markov.core.errors import DataWarning, IdentifiabilityWarning, ModelError, listing, warn
from pmc_markov.core.types import Array
from pmc_markov.inference.parameters import free_slope, from_free, to_free

DRAWS = 2_000
CHAINS = 4  # independent draws are split into this many chains, since ArviZ wants several
FLAT = 1e-4  # information below this means a standard error above 100 on the standardised scale
FEW_CLUSTERS = 50  # with fewer, plain sandwich errors are known to be too small
# The roots of the deviance at which paths and reaches are tabulated. Saved files rely on them.
ROOTS = np.array([0.05, 0.25, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5])

_INVOLVED = 1e-4  # a smaller share of a flat step than this is only the search's inaccuracy
_BEYOND = 10.0  # how much further a draw goes, where a profile has no end
_ILL_CONDITIONED = 1e5  # a condition number; a covariance loses twice as many digits as it has
_OPEN = np.array([[-np.inf], [np.inf]])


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
    edges: Array | None = None  # (edges, parameters): ways back from a bound; see `edges.py`
    edge_paths: Array | None = None  # (edges, ROOTS, parameters): the steps along each
    # Coordinates whose profile is far from normal; see `skews.py`. For each, the weights that give
    # its step in standard errors, and the step that raises it alone by one: (skews, 2, parameters).
    skews: Array | None = None
    skew_reaches: Array | None = None  # (skews, 2, ROOTS): how far it goes below, and above
    root: Array | None = None  # of the covariance, where that itself has lost too many digits

    @cached_property
    def undetermined(self) -> Array:
        """True for each parameter that the data cannot determine."""
        steps = [part for part in (self.flat, self.edges) if part is not None]
        return np.vstack([np.zeros(len(self.names)), *steps]).astype(bool).sum(axis=0) > 0

    @cached_property
    def se(self) -> Array:
        """Standard errors, infinite where a parameter is undetermined."""
        return np.where(self.undetermined, np.inf, np.sqrt(np.abs(np.diag(self.covariance))))

    def shifted(self, steps: Array) -> Array:
        """The estimates moved by `steps` (..., parameters).

        With bounds, the steps are taken on the unbounded scale, so the result stays within them.
        """
        if self.bounds is None:
            return self.values + steps
        slope = np.maximum(free_slope(self.values, self.bounds), 1e-300)
        moved = to_free(self.values, self.bounds) + steps / slope
        return np.where(steps == 0, self.values, from_free(moved, self.bounds))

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
        root = root if self.root is None else self.root.T
        steps = random.standard_normal((DRAWS // 2, len(sd))) @ root
        if np.isfinite(self.residual_df):
            steps /= np.sqrt(random.chisquare(self.residual_df, (len(steps), 1)) / self.residual_df)
        if self.flat is not None:
            steps += random.standard_normal((len(steps), len(self.flat))) @ self.flat
        steps = np.vstack([steps, -steps])[random.permutation(DRAWS)]
        for (score, way), reaches in self._each_skew:
            roots, finite = steps @ score, np.isfinite(reaches)
            reaches = np.where(finite, reaches, reaches[finite].max(initial=0) + _BEYOND)
            below, above = (_reach(side, np.abs(roots)) for side in reaches)
            moved = np.sign(roots) * np.where(roots < 0, below, above)
            steps += np.outer(moved - roots / (score @ way), way)
        for path in () if self.edge_paths is None else self.edge_paths:
            steps += _along(path, even_normals(DRAWS, random))
        return self.shifted(steps)

    @property
    def _each_skew(self) -> Iterable[tuple[Array, Array]]:
        """Pairs of each skew's two vectors (2, parameters) and its reaches (2, ROOTS)."""
        if self.skews is None or self.skew_reaches is None:
            return ()
        return zip(self.skews, self.skew_reaches, strict=True)

    def sd(self, gradient: Array) -> Array:
        """Standard errors of linear functions, whose `gradient` has a last axis of parameters."""
        if self.root is not None:
            return np.linalg.norm(gradient @ self.root, axis=-1)
        return np.sqrt(np.abs(((gradient @ self.covariance) * gradient).sum(axis=-1)))

    def reach(self, gradient: Array, critical: float) -> Array:
        """The signed distances (2, ...) from linear functions' estimates to their intervals' ends.

        `gradient` is (..., parameters), and `critical` is from `critical_value`. A skewed
        coordinate counts with the spread that its profile has on that side (Zou, 2008).
        """
        ends = []
        for side in (-1, 1):
            scaled, endless = gradient, np.zeros(gradient.shape[:-1], bool)
            for (score, way), reaches in self._each_skew:
                lean, root, sd = gradient @ way, critical * self.sd(score), 1 / (score @ way)
                lean = np.where(np.abs(lean) > 1e-9 * (np.abs(gradient) @ np.abs(way)), lean, 0)
                far = np.where(side * lean < 0, *(_reach(half, root) for half in reaches))
                endless |= np.isinf(far) & (lean != 0)
                stretch = lean * (np.nan_to_num(far, posinf=0) / root - sd)
                scaled = scaled + stretch[..., None] * score
            ends.append(side * np.where(endless, np.inf, critical * self.sd(scaled)))
        return np.array(ends)

    def critical_value(self, level: float) -> float:
        """How many standard errors an interval extends to each side."""
        upper = tails(level)[1]
        finite = np.isfinite(self.residual_df)
        return float(special.stdtrit(self.residual_df, upper) if finite else special.ndtri(upper))

    def interval(self, level: float) -> Array:
        """The lower and upper ends of each parameter's interval, shaped (2, parameters)."""
        if self.samples is not None:
            return quantiles(self.draws, level)
        critical = self.critical_value(level)
        steps = np.outer([-1, 1], critical * self.se)
        if self.skews is not None:
            skewed = self.reach(np.eye(len(self.names)), critical)
            steps = np.where(self.undetermined, steps, skewed)
        if self.edges is not None and self.edge_paths is not None:
            ways = np.vstack([self.edges, *([] if self.flat is None else [self.flat])])
            alone = (ways != 0).sum(axis=0) == 1
            for edge, path in zip(self.edges, self.edge_paths, strict=True):
                moved = np.flatnonzero(alone & (edge != 0))
                steps[1 * (edge[moved] > 0), moved] = _along(path, np.array([critical]))[0, moved]
        return self.shifted(steps)

    def among(self, names: list[str], fixed: Array) -> "Estimate":
        """This estimate extended to all of `names`, with the fixed parameters put back.

        `fixed` has the value of each fixed parameter, and NaN for each that was estimated.
        """
        free = np.isnan(fixed)
        if free.all():
            return self

        def widened(part: Array | None, filler: Array | float) -> Any:
            """Extend the last axis to all the parameters, with `filler` for the fixed ones."""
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
            bounds=None if self.bounds is None else widened(self.bounds.T, _OPEN).T,
            edges=widened(self.edges, 0.0),
            skews=widened(self.skews, 0.0),
            root=None if self.root is None else widened(widened(self.root, 0.0).T, 0.0).T,
            edge_paths=widened(self.edge_paths, 0.0),
        )

    def warn_if_undetermined(self, advice: str) -> None:
        """Warn of any parameters that the data cannot determine, ending with `advice`."""
        if self.undetermined.any():
            names = listing(np.array(self.names)[self.undetermined], most=30)
            message = f"The data cannot determine {names}: the standard error is infinite. {advice}"
            warn(message, IdentifiabilityWarning)


def even_normals(count: int, random: np.random.RandomState) -> Array:
    """A normal's quantiles in a random order, so that their tails are exact."""
    return special.ndtri((random.permutation(count) + 0.5) / count)


def _reach(distances: Array, roots: Array) -> Array:
    """A profile's distance from the estimate at `roots`, from its `distances` at `ROOTS`.

    It is interpolated, and grows in proportion beyond the last. It may be infinite.
    """
    finite = np.r_[0, np.minimum(distances, 1e200)]
    known = np.interp(np.minimum(roots, ROOTS[-1]), np.r_[0, ROOTS], finite)
    return np.where(known > 1e100, np.inf, known * np.maximum(roots / ROOTS[-1], 1))


def _along(path: Array, roots: Array) -> Array:
    """The steps (roots, parameters) along an edge's `path` at signed roots of the deviance.

    A root that is negative or nearly zero gives no step: that draw stays at the edge.
    """
    place = np.log(np.maximum(roots, ROOTS[0]))
    steps = np.array([np.interp(place, np.log(ROOTS), column) for column in path.T]).T
    return steps * (roots > ROOTS[0])[:, None]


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
    """Make an estimate from the medians and covariance of (chains, draws, parameters) samples."""
    draws = samples.reshape(-1, len(names))
    covariance = np.atleast_2d(np.cov(draws - draws[0], rowvar=False))  # so a constant has just 0
    values = np.median(draws, axis=0)
    return Estimate(names, values, covariance, *score, converged=True, samples=samples)


def all_fixed(names: list[str], values: Array, score: Score) -> Estimate:
    """Make the estimate of a fit whose parameters are all fixed, and so have no uncertainty.

    It counts as converged unless the data are impossible at those values.
    """
    is_possible = bool(np.isfinite(score.log_likelihood))
    return Estimate(names, values, np.zeros((len(names),) * 2), *score, is_possible)


def warn_if_impossible(estimate: Estimate) -> None:
    """Warn if the data cannot occur at the values of an estimate from `all_fixed`."""
    if not estimate.converged:
        warn(
            "The data are impossible at the fixed values. Check them, and their units.", DataWarning
        )


def invert(
    curvature: Array, axes: Array, to_user: Array, travelled: Array, floor: float = FLAT
) -> tuple[Array, Array | None]:
    """Return `Estimate.covariance` and `Estimate.flat`, both on the user's scale.

    `curvature` and `axes` are the eigenvalues and eigenvectors of the standardised information, and
    a direction whose curvature is at most `floor` is flat. `travelled` is the estimate less its
    start. A flat step is long enough to come back from an estimate that has run off towards
    infinity.
    """
    firm = curvature > floor
    directions = to_user @ axes
    covariance = (directions[:, firm] / curvature[firm]) @ directions[:, firm].T
    if firm.all():
        return covariance, None
    length = 10 + np.linalg.norm(travelled @ axes[:, ~firm])
    return covariance, length * involved_steps(axes[:, ~firm].T, to_user)


def involved_steps(steps: Array, to_user: Array) -> Array:
    """Standardised steps on the user's scale, with zeros for the parameters that barely move."""
    moves = steps @ to_user.T
    shares = moves / np.linalg.norm(steps, axis=1, keepdims=True)
    return moves * (np.abs(shares) > _INVOLVED * np.linalg.norm(to_user, axis=1))


def invert_information(
    information: Array, to_user: Array, travelled: Array, floor: float = FLAT
) -> tuple[Array, Array | None]:
    """Return the covariance and the flat steps (or None), from a standardised information matrix.

    `to_user` takes them to the user's scale, and `travelled` is the estimate less its start.
    """
    curvature, axes = np.linalg.eigh(information)
    return invert(curvature, axes, to_user, travelled, max(floor, 1e-14 * curvature[-1]))


def invert_noisy(information: Array, to_user: Array, floor: float) -> tuple[Array, Array | None]:
    """Return the covariance and the flat steps (or None), from information measured with noise.

    Noise leaks a little of a flat direction into every parameter, so small components are dropped.
    """
    curvature, axes = np.linalg.eigh(information)
    loose = np.where((curvature <= floor) & (np.abs(axes) < 0.25), 0, axes)
    return invert(curvature, loose, to_user, 0 * curvature, floor)


def root_if_needed(to_user: Array, standardised: Array) -> Array | None:
    """A square root of the covariance on the user's scale, from the `standardised` covariance.

    It is None unless `to_user` is so ill-conditioned that the covariance itself would lose digits.
    """
    rows = to_user / np.maximum(np.linalg.norm(to_user, axis=1, keepdims=True), 1e-300)
    if not np.isfinite(standardised).all() or np.linalg.cond(rows) < _ILL_CONDITIONED:
        return None
    variances, axes = np.linalg.eigh(standardised)
    return to_user @ (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
