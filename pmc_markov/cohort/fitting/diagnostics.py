"""What the targets leave open, and the warnings that a cohort's fit gives."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pmc_markov.core.errors import (
    ConvergenceWarning,
    DataWarning,
    IdentifiabilityWarning,
    listing,
    warn,
)
from pmc_markov.core.types import (
    Array,
)
from pmc_markov.inference.fixed import Held

POORLY = 0.5  # a standard error that leaves a factor of 7 open, for covariates scaled to sd 1


def standardised_errors(fit: Any) -> Array:
    """The standard errors of one set of standardised coefficients, at a maximum."""
    curvature, axes = fit._details["curvature"], fit._details["axes"]
    errors = np.sqrt(axes[:, curvature > 0] ** 2 @ (1 / curvature[curvature > 0]))
    return np.where(fit._estimate.undetermined, np.inf, errors)


def identifiability(fit: Any) -> pd.DataFrame:
    """See `CohortFit.identifiability`."""
    coefficients = fit._calibration.coefficients
    held = Held.of(coefficients, fit._fixed)
    curvature, axes = fit._details["curvature"], fit._details["axes"]
    rows = []
    for k, error in enumerate(standardised_errors(fit)):
        if error <= POORLY:
            rows.append((error, "determined", ""))
            continue
        loosest = axes[:, np.argmax(axes[k] ** 2 / np.maximum(curvature, 1e-300))]
        change = held.spread(held.rest.to_user @ loosest[held.free])
        change /= change[k] or 1
        shown = np.union1d(np.flatnonzero(np.abs(loosest) > 0.02), [k])
        combination = " ".join(f"{change[j]:+.3g} [{coefficients.names[j]}]" for j in shown)
        status = "poorly determined" if np.isfinite(error) else "undetermined"
        rows.append((error, status, combination))
    return pd.DataFrame(rows, fit._index, ["standardised_se", "status", "combination"])


def _where(fit: Any, flags: Any) -> str:
    """For a message: the groups that are flagged, if each has its own coefficients."""
    if fit.model.pooling == "complete":
        return ""
    return f" in group {listing(np.array(fit.model.groups)[flags], 5)}"


def warn_of_maximum(fit: Any) -> None:
    """Say what cannot be trusted in the result of `fit()`."""
    parts, names = fit._parts(), np.array(fit.model.parameter_names)
    if any(failed := [not part.converged for part in parts]):
        message = f"The fit did not reach a maximum{_where(fit, failed)}."
        warn(f"{message} Check the targets, or try starts=10.", ConvergenceWarning)
    errors = np.array([standardised_errors(part) for part in parts])
    lost = np.isinf(errors)
    # A smooth's coefficients are meant to be loose, and one borderline error is no cause for alarm.
    finite = np.where(np.isfinite(errors), errors, 0) * (not fit.model._design.curves)
    poor = (finite > POORLY) & (finite.max(axis=1, keepdims=True) > 2 * POORLY)
    for flags, what in ((lost, "cannot determine"), (poor, "only poorly determine")):
        if flags.any():
            message = f"The targets {what} {listing(names[flags.any(axis=0)], 30)}"
            advice = "See identifiability(); add targets, drop terms, or sample with priors."
            warn(f"{message}{_where(fit, flags.any(axis=1))}. {advice}", IdentifiabilityWarning)
    exact = [p._problem.observed.plain.any() and np.isnan(p.sigma) and p.converged for p in parts]
    if any(exact):
        message = f"No target is left over to estimate sigma{_where(fit, exact)}"
        warn(f"{message}, so there are no intervals. Give each target an se.", DataWarning)
    warn_of_dispersion(fit)


def warn_of_dispersion(fit: Any) -> None:
    """Say if the targets vary more than their counts or standard errors allow."""
    calibration = fit._calibration
    if calibration.dispersed or calibration.targets.observed.plain.all():
        return
    statistic, df = np.transpose([part._pearson() for part in fit._parts()])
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
