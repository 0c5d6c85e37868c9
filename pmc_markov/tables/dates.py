"""Reading columns of times, which may be numbers, durations or dates.

`unit` is the user's `time_unit`, one of the keys of `DAYS`. Dates and durations are converted to
that unit, but plain numbers are never rescaled.
"""

import datetime
from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from pmc_markov.core.errors import DataError, DataWarning, listing, warn
from pmc_markov.core.types import Array
from pmc_markov.tables import text_dates
from pmc_markov.tables.columns import RESTORING, as_number, is_missing, is_numeric, numbers, refuse

DAYS = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
_SERIAL_DAYS = (18_000, 55_000)  # a spreadsheet's numbers for the years 1949 to 2050
# Times in years are unlikely to span more than the first of these, or to pass the second.
_LONGEST_YEARS, _LAST_YEAR = 150, 2200


def holds_numbers(values: pd.Series) -> bool:
    """Whether a column's times are numbers, or text whose first value is a number."""
    return is_numeric(values) or (
        isinstance(values.iloc[0], str | int | float) and not np.isnan(as_number(values.iloc[0]))
    )


def _warn_of_days(values: pd.Series, time: Array, unit: str | None) -> None:
    """Warn if plain numbers look like days although `unit` is a longer one.

    Numbers are never rescaled, so the unit would otherwise be ignored silently. They look like days
    if they are implausibly large in that unit, or if their gaps are whole multiples of its days.
    """
    if unit is None or unit == "days":
        return
    gaps = np.diff(np.unique(time))
    too_long = np.ptp(time) * DAYS[unit] > _LONGEST_YEARS * DAYS["years"]
    too_late = unit == "years" and time.max() > _LAST_YEAR
    in_steps = (
        len(gaps) > 1
        and (np.abs(gaps / DAYS[unit] - np.round(gaps / DAYS[unit])) < 0.08).all()
        and gaps.min() > 0.9 * DAYS[unit]
    )
    if too_long or too_late or in_steps:
        warn(
            f"Column {values.name!r} has plain numbers that look like days, and time_unit={unit!r} "
            f"does not rescale numbers. If they are days, divide them by {DAYS[unit]:g}; if they "
            f"are {unit} already, leave out time_unit.",
            DataWarning,
        )


def _from_numbers(values: pd.Series, unit: str | None) -> pd.Series | None:
    """Return the dates that a column of numbers stands for, or None if it is taken as numbers.

    A spreadsheet's serial days and numbers such as 20200131 are recognised, with a warning. They
    are read as dates only if they are whole and there is a `unit`.
    """
    time = numbers(values)
    low, high, whole = time.min(), time.max(), (time % 1 == 0).all()
    month, day = np.divmod(time % 10_000, 100)
    if unit is not None and _SERIAL_DAYS[0] < low <= high < _SERIAL_DAYS[1]:
        form: dict[str, str] = {"unit": "D", "origin": "1899-12-30"}
    elif whole and 1900_00_00 < low <= high < 2100_00_00 and (month <= 12).all() and day.max() < 32:
        form, time = {"format": "%Y%m%d"}, time.astype(np.int64)
    else:
        _warn_of_days(values, time, unit)
        return None
    parsed = pd.to_datetime(pd.Series(time, values.index), errors="coerce", utc=True, **form)
    if parsed.isna().any():
        return None
    opening = f"Column {values.name!r} has {time[0]:.0f}, which looks like a date"
    if unit is not None and whole:
        warn(
            f"{opening}, so it is read as {parsed.iloc[0]:%Y-%m-%d}. If these are plain numbers, "
            "leave out time_unit.",
            DataWarning,
        )
        return parsed
    options = ", ".join(f"{name}={value!r}" for name, value in form.items())
    warn(
        f"{opening}, but is taken as a plain number. If it is one, convert the column with "
        f"pandas.to_datetime(..., {options}).",
        DataWarning,
    )
    return None


def as_dates(values: pd.Series, unit: str | None) -> pd.Series | None:
    """Return a column as timestamps in UTC, or None if it holds numbers or durations.

    Dates and durations are refused if there is no `unit`, and so is a missing value.
    """
    if unit is not None and unit not in list(DAYS):
        raise DataError(f"time_unit={unit!r} is not known. Use one of {listing(DAYS)}.")
    if is_numeric(values):
        return _from_numbers(values, unit)
    refuse(values, is_missing(values), ". Fill it in, or remove the row.")
    first = values.iloc[0]
    if isinstance(first, str) and text_dates.looks_like_date(first):
        parsed = text_dates.parse(values)
    elif isinstance(first, datetime.date):
        parsed = pd.to_datetime(values.astype(object), errors="coerce", utc=True)
        wrong = parsed.isna().to_numpy()
        if values.dtype == object and not RESTORING.get():  # pandas takes a number for nanoseconds
            wrong = wrong | values.map(as_number).notna().to_numpy()
        refuse(values, wrong, ", which is not a date. Correct it.")
    elif isinstance(first, datetime.timedelta):
        parsed = None
    else:
        return _from_numbers(values, unit)
    everywhere = np.full(len(values), unit is None)
    refuse(values, everywhere, f", so it needs a time_unit: one of {listing(DAYS)}.")
    return parsed


def in_units(spans: pd.Series, unit: str | None) -> Array:
    """Convert durations to floats that count `unit`s."""
    return (spans / pd.Timedelta(days=1)).to_numpy(dtype=float) / DAYS[str(unit)]


def undated(values: pd.Series, unit: str | None) -> Array:
    """Read a column of numbers or durations as floats. Durations are converted to `unit`."""
    if isinstance(values.iloc[0], datetime.timedelta):
        return in_units(pd.to_timedelta(values.astype(object)), unit)
    return numbers(values)


def times(values: pd.Series, unit: str | None) -> tuple[Array, bool]:
    """Read a column of times as floats, and return them with whether they were dates.

    Dates are counted in `unit`s from the earliest of them.
    """
    parsed = as_dates(values, unit)
    if parsed is None:
        return undated(values, unit), False
    return in_units(parsed - parsed.min(), unit), True


def on_one_scale(
    columns: list[pd.Series],
) -> tuple[list[Array], Callable[[Array], Array | pd.Index]]:
    """Read several columns of times as floats on one scale, with NaN for missing values.

    The columns must all hold numbers, all durations or all dates; the last two become days. They
    are read together, so one may show the order of another's days and months.

    Returns an array for each column, and a function that turns such floats back into the columns'
    kind of time.
    """
    firsts = [(values, x) for values in columns for x in values[~is_missing(values)].iloc[:1]]
    kinds = {_kind(first): values.name for values, first in firsts}
    if len(kinds) > 1:
        found = " but ".join(f"{name!r} holds {kind}" for kind, name in kinds.items())
        raise DataError(f"Column {found}. Give all the times in one way.")
    if set(kinds) <= {"numbers"}:
        return [numbers(values, missing=True) for values in columns], lambda time: time
    joined = pd.concat([values.astype(object) for values in columns])
    joined = joined.rename(" or ".join(dict.fromkeys(str(values.name) for values in columns)))
    joined = joined.where(~is_missing(joined), None)
    if "dates" in kinds:
        read = text_dates.parse(joined).dt.tz_convert(getattr(firsts[0][1], "tzinfo", None))
    else:
        read = pd.to_timedelta(joined)
    origin = read.min() if "dates" in kinds else pd.Timedelta(0)
    days = np.split(in_units(read - origin, "days"), len(columns))
    return days, lambda time: origin + pd.to_timedelta(time, unit="D").round("ms")


def _kind(time: Hashable) -> str:
    """Return "durations", "dates" or "numbers", for the kind of column that holds this time."""
    if isinstance(time, datetime.timedelta):
        return "durations"
    written = isinstance(time, str) and text_dates.looks_like_date(time)
    return "dates" if written or isinstance(time, datetime.date) else "numbers"


def later(values: pd.Series, delay: Array, unit: str | None) -> Array | ExtensionArray:
    """Return a column's times moved on by `delay`, which is in `unit`s and shaped (rows,).

    Numbers stay numbers, durations stay durations, and dates come back as timestamps.
    """
    if unit is None or not np.isnan(as_number(values.iloc[0])):
        return numbers(values) + delay
    if isinstance(values.iloc[0], datetime.timedelta):
        parsed = pd.to_timedelta(values.astype(object))
    else:
        parsed = text_dates.parse(values).dt.tz_convert(getattr(values.iloc[0], "tzinfo", None))
    return parsed.array + pd.to_timedelta(delay * DAYS[unit], unit="D").round("us")


def day_of_month(found: pd.Series) -> int | None:
    """Return the day of the month on which all the dates fall, at midnight, or None if none does.

    The last day of a short month stands for any later day, so the ends of months give 31.
    """
    day = 31 if found.dt.is_month_end.all() else int(found.dt.day.max())
    on_that_day = found.dt.day == np.minimum(day, found.dt.days_in_month)
    return day if (on_that_day & (found == found.dt.normalize())).all() else None


def monthly(origin: pd.Timestamp, day: int, reach: float) -> tuple[Array, Array]:
    """Return a table for converting days to calendar months by interpolation.

    It has one entry for each month within `reach` months of `origin`, on that month's `day`, or on
    its last day if the month is shorter. The first array gives these dates in days from `origin`,
    and the second gives them in months from `origin`.
    """
    count = int(min(reach, 12 * 10_000)) + 3
    months = np.datetime64(f"{origin:%Y-%m}") + np.arange(-count, count + 1)
    firsts = months.astype("datetime64[D]")
    marks = np.minimum(firsts[:-1] + day - 1, firsts[1:] - 1)
    days = (marks - np.datetime64(origin, "us")) / np.timedelta64(1, "D")
    numbers = np.arange(-count, count, dtype=float)
    return days, numbers - np.interp(0, days, numbers)
