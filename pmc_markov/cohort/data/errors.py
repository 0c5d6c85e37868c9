"""Reading targets' standard errors from columns other than `se`, such as `sd` or an interval."""

import re

import numpy as np
import pandas as pd
from scipy import special

from pmc_markov import tables
from pmc_markov.core.errors import DataWarning, listing, warn
from pmc_markov.core.types import Array

_INTERVALS = (("lower", "upper"), ("lb", "ub"))
_WIDTH = 2 * special.ndtri(0.975)  # of a 95% interval, in standard errors
_LOOKALIKE = re.compile(
    r"s[de]m?|std.*|standard(err|dev).*|sigma|err(or)?|var(iance)?|moe"
    r"|(ci|conf|value)?(lo|low|lower|lwr|hi|high|upper|upr|lb|ub|[lu]c[il]|[lu]l|[lu]95)"
    r"(ci|bound|limit|95)*|ci(95)?"
)


def _from_interval(value: Array, lower: pd.Series, upper: pd.Series) -> Array:
    """Return the standard errors that 95% intervals imply; NaN where one misses its value.

    An interval that is missing, or has no width, gives NaN too.
    """
    low, high = (np.array([tables.as_number(x) for x in end]) for end in (lower, upper))
    return np.where((low <= value) & (value <= high) & (low < high), (high - low) / _WIDTH, np.nan)


def with_standard_errors(frame: pd.DataFrame, group: str | None) -> pd.DataFrame:
    """Return the targets, with `se` filled in from `sd` or an interval where a value has none.

    Warn of a column that looks like an error but cannot be read as one.
    """
    if "value" not in frame:
        return frame
    value = tables.numbers(tables.column(frame, "value"), missing=True)
    se = value * np.nan
    if "se" in frame:
        se = tables.numbers(tables.column(frame, "se"), missing=True)
    others = {name.casefold(): name for name in frame.columns if name not in (group, "se")}
    lacking = np.isnan(se) & ~np.isnan(value)
    if not lacking.any():
        return frame
    unread = dict(others)
    if "sd" in others:
        se = np.where(lacking, tables.numbers(frame[unread.pop("sd")], missing=True), se)
    for low, high in _INTERVALS:
        if low in others and high in others:
            lower, upper = frame[others[low]], frame[others[high]]
            found = _from_interval(value, lower, upper)
            if not (lacking & np.isnan(found) & ~tables.is_missing(lower)).any():
                del unread[low], unread[high]
            se = np.where(lacking & np.isnan(se), found, se)
    alike = [
        name for key, name in unread.items() if _LOOKALIKE.fullmatch(re.sub(r"[\W_]", "", key))
    ]
    if alike and np.isnan(se[lacking]).any():
        warn(
            f"targets has {listing(alike)}, which could not be read as errors, so values are "
            "fitted by least squares. Call a standard error 'se', or a 95% interval about the "
            "value 'lower' and 'upper'.",
            DataWarning,
        )
    return frame if np.isnan(se[lacking]).all() else frame.assign(se=se)
