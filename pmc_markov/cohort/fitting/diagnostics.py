"""How well the targets determine a cohort's coefficients, and the warnings that its fit gives.

Each `fit` here is a fit's record, whose *parts* hold one set of coefficients each. *Standardised*
coefficients are for covariates centred and scaled to sd 1. A link's *ceiling* is the largest
probability that a sigmoid weight can give once its row is normalised.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from pmc_markov.cohort.fitting import weights
from pmc_markov.cohort.fitting.record import CohortRecord
from pmc_markov.core.errors import (
    ConvergenceWarning,
    DataWarning,
    IdentifiabilityWarning,
    listing,
    warn,
)
from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.starts import RIVAL
from pmc_markov.tables.codes import row_codes

POORLY = 0.5  # a standard error that leaves a factor of 7 open, for covariates scaled to sd 1
_SERIES = 8  # the fewest targets in which smoothness can be told
_SMOOTH = 0.4  # too smooth: this share of the squared steps that independent residuals would take
_EXACT = 1e-4  # residuals this small, beside their targets, are rounding


def _spectrum(fit: CohortRecord) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of the standardised coefficients' information."""
    curvature, axes = fit.solution.curvature, fit.solution.axes
    assert curvature is not None and axes is not None  # only a posterior has none
    return curvature, axes


def unless_capped(fit: CohortRecord) -> CohortRecord:
    """Return the record, marked as not converged if the search ran into its link's ceiling."""
    if any(part.estimate.undetermined.any() and weights.faults(part)[0] for part in fit.parts):
        return replace(fit, estimate=replace(fit.estimate, converged=False))
    return fit


def standardised_errors(fit: CohortRecord) -> Array:
    """Return the standard errors of one set of standardised coefficients; inf if undetermined."""
    curvature, axes = _spectrum(fit)
    errors = np.sqrt(axes[:, curvature > 0] ** 2 @ (1 / curvature[curvature > 0]))
    bounds = fit.estimate.bounds
    if bounds is not None:  # tight bounds must not make an error look wide
        relative = fit.estimate.se / np.maximum(np.abs(fit.estimate.values), 1e-100)
        errors = np.where(bounds[:, 0] >= 0, np.minimum(errors, relative), errors)
    return np.where(fit.estimate.undetermined, np.inf, errors)


def has_rival(fit: CohortRecord) -> Array:
    """Flag each parameter that is over a standard error away at a maximum nearly as good."""
    estimate, modes = fit.estimate, fit.solution.modes
    if modes is None:
        return np.zeros(len(estimate.names), bool)
    moved = np.abs(modes["values"][modes["fall"] < RIVAL] - estimate.values)
    far = moved > np.nan_to_num(estimate.se, posinf=np.inf) + 1e-6 * np.abs(estimate.values)
    return far.any(axis=0)


def identifiability(fit: CohortRecord) -> pd.DataFrame:
    """Return each coefficient's `standardised_se`, `status` and `combination`, as a table.

    `fit` has one set of coefficients. `CohortFit.identifiability` explains the columns to users.
    """
    coefficients = fit.calibration.coefficients
    restriction = fit.restriction
    curvature, axes = _spectrum(fit)
    to_user = restriction.rest.slopes(
        coefficients.standardise(fit.estimate.values)[restriction.free]
    )
    rows, rivals = [], has_rival(fit)
    for k, error in enumerate(standardised_errors(fit)):
        if rivals[k]:
            rows.append((error, "several maxima", ""))
            continue
        if error <= POORLY:
            rows.append((error, "determined", ""))
            continue
        loosest = axes[:, np.argmax(axes[k] ** 2 / np.maximum(curvature, 1e-300))]
        change = restriction.spread(to_user @ loosest[restriction.free])
        change /= change[k] or 1
        shown = np.union1d(np.flatnonzero(np.abs(loosest) > 0.02), [k])
        combination = " ".join(f"{change[j]:+.3g} [{coefficients.names[j]}]" for j in shown)
        status = "poorly determined" if np.isfinite(error) else "undetermined"
        rows.append((error, status, combination))
    index = pd.Index(coefficients.names, name="parameter")
    return pd.DataFrame(rows, index, ["standardised_se", "status", "combination"])


def _where(fit: CohortRecord, flags: ArrayLike) -> str:
    """Return " in group ..." for a message, naming the flagged groups; "" with complete pooling."""
    if fit.calibration.pooling == "complete":
        return ""
    return f" in group {listing(np.array(fit.targets.groups)[np.asarray(flags)], 5)}"


def warn_of_maximum(fit: CohortRecord) -> None:
    """Warn of each thing that cannot be trusted in the result of `fit()`."""
    parts, names = fit.parts, np.array(fit.coefficients.names)
    if warn_of_weights(fit):
        return  # the other symptoms follow from that one
    if (rivals := np.array([has_rival(part) for part in parts])).any():
        warn(
            f"Several maxima fit about equally well{_where(fit, rivals.any(axis=1))}, with other "
            f"values of {listing(names[rivals.any(axis=0)])}. Intervals describe only the one "
            "shown. See fit.modes, and add a target that tells them apart.",
            IdentifiabilityWarning,
        )
    if any(failed := [not part.estimate.converged for part in parts]):
        message = f"The fit did not reach a maximum{_where(fit, failed)}."
        warn(f"{message} Check the targets, or try starts=10.", ConvergenceWarning)
    errors = np.array([standardised_errors(part) for part in parts])
    lost = np.isinf(errors)
    # A smooth's coefficients are meant to be loose, and one borderline error is no cause for alarm.
    finite = np.where(np.isfinite(errors), errors, 0) * (not fit.design.curves)
    poor = (finite > POORLY) & (finite.max(axis=1, keepdims=True) > 2 * POORLY)
    for flags, what in ((lost, "cannot determine"), (poor, "only poorly determine")):
        if flags.any():
            message = f"The targets {what} {listing(names[flags.any(axis=0)], 30)}"
            advice = "See identifiability(); add targets, drop terms, or sample with priors."
            if flags is lost and any(part.estimate.edges is not None for part in parts):
                advice = f"One at a boundary has a one-sided interval. {advice}"
            warn(f"{message}{_where(fit, flags.any(axis=1))}. {advice}", IdentifiabilityWarning)
    exact = [
        p.problem.observed.plain.any() and np.isnan(p.solution.noise.sigma) and p.estimate.converged
        for p in parts
    ]
    if any(exact):
        message = f"No target is left over to estimate sigma{_where(fit, np.array(exact))}"
        warn(f"{message}, so there are no intervals. Give each target an se.", DataWarning)
    warn_of_dispersion(fit)


def warn_of_weights(fit: CohortRecord) -> bool:
    """Warn if a link reached its ceiling, or else if normalising rows moved a fixed probability.

    Return whether a ceiling was reached.
    """
    faults = [weights.faults(part) for part in fit.parts]
    for kind, category in enumerate((ConvergenceWarning, DataWarning)):
        if any(found := [bool(messages[kind]) for messages in faults]):
            warn(faults[found.index(True)][kind].replace("{where}", _where(fit, found)), category)
            return kind == 0
    return False


def _is_too_smooth(residuals: Array, has_sd: bool) -> bool:
    """Tell whether successive standardised residuals differ far less than independent ones would.

    `has_sd` says that their standard deviations are known, from counts or standard errors.
    """
    steps, size = np.diff(residuals) @ np.diff(residuals), residuals @ residuals
    if len(residuals) < _SERIES or not size > 1e-6 * len(residuals):
        return False
    if not has_sd:  # a model that fits badly leaves smooth residuals too, so more is asked
        return len(residuals) >= 2 * _SERIES and steps < _SMOOTH * size
    df = (len(residuals) - 1) * 2 / 3  # neighbouring steps share a residual
    share = steps / (2 * (len(residuals) - 1))
    return steps < 1.2 * size and share < _SMOOTH and special.chdtr(df, share * df) < 1e-3


def _warn_of_smoothness(fit: CohortRecord) -> None:
    """Warn if series of targets have residuals that are too smooth over time to be independent."""
    targets = fit.targets
    gaps, residuals = np.hstack([part.residuals() for part in fit.parts])[1:]
    independent = np.isnan(targets.since) & (targets.previous < 0) & np.isfinite(residuals)
    keys = row_codes(targets.group, targets.top, targets.bottom, targets.observed.plain)
    order = np.lexsort((targets.time, keys))
    order = order[independent[order]]
    series = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
    series = [rows for rows in series if len(rows) >= _SERIES]
    smooth = [
        np.abs(gaps[rows]).max() > _EXACT * targets.observed.value[rows].max()
        and _is_too_smooth(residuals[rows], not targets.observed.plain[rows[0]])
        for rows in series
    ]
    if sum(smooth) > len(smooth) / 20:  # among many series, one is smooth by chance
        state = targets.frame["state"].iloc[targets.row[series[smooth.index(True)][0]]]
        warn(
            f"The residuals of {str(state)!r} are far too smooth to be independent, so intervals "
            "are too narrow. If these targets count the same people over time, give them counts "
            "and one label in a column `followed`. Otherwise the model misses a trend.",
            DataWarning,
        )


def warn_of_dispersion(fit: CohortRecord) -> None:
    """Warn if the residuals are too smooth, or larger than counts and standard errors allow."""
    calibration = fit.calibration
    _warn_of_smoothness(fit)
    if calibration.dispersed or calibration.targets.observed.plain.all():
        return
    statistic, df = np.transpose([part.pearson() for part in fit.parts])
    unlikely = special.chdtrc(np.maximum(df, 1e-9), statistic) < 1e-4 / len(df)
    over = (df >= 1) & (statistic > 1.5 * df) & unlikely
    if over.any():
        ratio = statistic[over].sum() / df[over].sum()
        warn(
            f"The targets are overdispersed{_where(fit, over)}: they vary {ratio:.3g} times as "
            "much as the model allows, so intervals are too narrow. For counts use "
            "dispersion='estimate'; else check each se.",
            DataWarning,
        )
