"""Columns of times, which may be numbers, durations or dates."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov.core.errors import DataError, DataWarning, listing, warn
from pmc_markov.core.types import (
    Array,
)
from pmc_markov.tables.columns import as_number, is_missing, is_numeric, numbers, refuse

DAYS = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
_DATE = re.compile(
    r"""\s*(
        \d{1,4}[-/.]\w{1,9}[-/.]\d{1,4}                      # 2020-01-31, 31/1/20
        | (\d\d?\s?)?[^\W\d]{3,9}\.?\s?(\d\d?,?\s)?\d{4}\b   # 31 Jan 2020, Jan 31, 2020
        | \d{4}-\d\d\s*$                                     # 2020-01
    )""",
    re.VERBOSE,
)
_SERIAL_DAYS = (18_000, 55_000)  # a spreadsheet's numbers for the years 1949 to 2050


def _plain(values: pd.Series, unit: str | None) -> Array:
    """Times that are numbers, with a warning if they seem to stand for dates."""
    time = numbers(values)
    low, high = time.min(), time.max()
    form = ""
    if unit is not None and _SERIAL_DAYS[0] < low <= high < _SERIAL_DAYS[1]:
        form = "unit='D', origin='1899-12-30'"
    elif 1900_00_00 < low <= high < 2100_00_00 and (time % 1 == 0).all():
        month, day = np.divmod(time % 10_000, 100)
        valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
        form = "format='%Y%m%d'" if valid.all() else ""
    if form:
        warn(
            f"Column {values.name!r} has {time[0]:.0f}, which looks like a date, but is taken as a "
            f"plain number. If it is one, convert the column with pandas.to_datetime(..., {form}).",
            DataWarning,
        )
    return time


def times(values: pd.Series, unit: str | None) -> tuple[Array, bool]:
    """A column of times as floats, and whether they were dates, now counted from the earliest."""
    if unit is not None and unit not in list(DAYS):
        raise DataError(f"time_unit={unit!r} is not known. Use one of {listing(DAYS)}.")
    if is_numeric(values):
        return _plain(values, unit), False
    refuse(values, is_missing(values), ". Fill it in, or remove the row.")
    first = values.iloc[0]
    everywhere = np.ones(len(values), dtype=bool)
    if isinstance(first, str) and _DATE.match(first):
        text = values.astype(str).str.strip()
        parsed = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
        refuse(
            values,
            parsed.isna().to_numpy(),
            ", a date that is not in ISO form. Convert the column with "
            "pandas.to_datetime(..., format=...), and give a time_unit.",
        )
    elif isinstance(first, datetime.date):
        parsed = pd.to_datetime(values.astype(object), errors="coerce", utc=True)
        refuse(values, parsed.isna().to_numpy(), ", which is not a date. Correct it.")
    elif isinstance(first, datetime.timedelta):
        parsed = pd.to_timedelta(values.astype(object))
    else:
        return _plain(values, unit), False
    if unit is None:
        refuse(values, everywhere, f", so it needs a time_unit: one of {listing(DAYS)}.")
    dated = not isinstance(first, datetime.timedelta)
    elapsed = parsed - parsed.min() if dated else parsed
    return (elapsed / pd.Timedelta(days=1)).to_numpy(dtype=float) / DAYS[str(unit)], dated


def later(values: pd.Series, delay: Array, unit: str | None) -> Any:
    """A column that `times` reads, moved on by `delay` and still of its own kind."""
    if unit is None or not np.isnan(as_number(values.iloc[0])):
        return numbers(values) + delay
    if isinstance(values.iloc[0], datetime.timedelta):
        parsed = pd.to_timedelta(values.astype(object))
    else:
        parsed = pd.to_datetime(values.astype(str).str.strip(), format="ISO8601", utc=True)
        parsed = parsed.dt.tz_convert(getattr(values.iloc[0], "tzinfo", None))
    return parsed.array + pd.to_timedelta(delay * DAYS[unit], unit="D").round("us")
