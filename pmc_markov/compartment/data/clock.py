"""Converting between the model's times, which are numbers, and the user's, which may be dates."""

import datetime
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.errors import DataError, ModelError
from pmc_markov.core.limits import read_times
from pmc_markov.core.types import Array
from pmc_markov.expressions.flows import DAYS_IN_UNIT, FIRST_DAY
from pmc_markov.tables import dates
from pmc_markov.tables.types import Time, Times


def local_dates(values: pd.Series, unit: str | None) -> pd.Series | None:
    """Return a column as dates without a time zone, or None if it does not hold dates.

    They are read as the wall clock shows them, so that a week is always seven days.
    """
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        values = values.dt.tz_localize(None)
    found = dates.as_dates(values, unit)
    return None if found is None else found.dt.tz_localize(None)


def is_date(value: Time) -> bool:
    """Return whether a time is meant as a date. Any text is taken to be one."""
    return isinstance(value, str | datetime.date | np.datetime64)


def as_column(given: Times, name: str) -> pd.Series:
    """Return one time, or several, as a column called `name`."""
    several = np.asarray(given).ndim == 1
    return pd.Series(given if several else [given], name=name).reset_index(drop=True)


@dataclass(frozen=True)
class Clock:
    """The scale of the model's time, and the name of the data's time `column`.

    With dates, the model's time is the number of `unit`s since `origin`. If the data's times are
    numbers, `origin` is None.
    """

    column: str
    unit: str | None = None
    origin: pd.Timestamp | None = None
    day: int | None = None  # of the month, if time runs in calendar months between such days

    def since(self, found: pd.Series) -> Array:
        """Return the model's times for a column of dates that `local_dates` has read."""
        if self.day is None:
            return dates.in_units(found - self.origin, self.unit)
        days = dates.in_units(found - self.origin, "days")
        marks, months = dates.monthly(self.origin, self.day, np.abs(days).max() / 28)
        return np.interp(days, marks, months) / self._months

    @property
    def _months(self) -> float:
        """The number of months in one unit of time."""
        return round(dates.DAYS[str(self.unit)] / dates.DAYS["months"])

    @property
    def weekdays(self) -> dict[str, float]:
        """The constants that `weekday()` reads. Empty unless the times are dates."""
        if self.origin is None:
            return {}
        hours = (self.origin - self.origin.normalize()) / pd.Timedelta(days=1)
        return {DAYS_IN_UNIT: dates.DAYS[str(self.unit)], FIRST_DAY: self.origin.weekday() + hours}

    def read(self, values: pd.Series) -> Array:
        """Return the model's times for the time column of another table, such as the covariates.

        The column must hold dates if the data do, and numbers if the data do.
        """
        found = local_dates(values, self.unit or (None if self.origin is None else "days"))
        if (found is None) != (self.origin is None):
            kind = "numbers" if self.origin is None else "dates"
            problem = f", but the model's times are {kind}. Give both tables the same kind."
            tables.refuse(values, np.ones(len(values), bool), problem)
        return dates.undated(values, self.unit) if found is None else self.since(found)

    def times(self, given: Times, argument: str) -> Array:
        """Return the model's times for a user's argument, which is called `argument` in errors.

        It may hold numbers on the model's scale, or dates if the data have dates.
        """
        array = np.asarray(given)
        if array.ndim > 1 or not array.size or self.origin is None:
            return read_times(self._undated(given, argument))
        values = as_column(given, argument)
        return self.read(values) if is_date(values.iloc[0]) else read_times(given)

    def _undated(self, given: Times, argument: str) -> Times:
        """Return `given` unchanged, or raise an error if it holds dates."""
        first = np.ravel(np.array(given, dtype=object))[:1]
        if np.asarray(given).dtype.kind == "M" or any(isinstance(x, datetime.date) for x in first):
            raise ModelError(f"{argument} has dates, but the data's times are numbers.")
        return given

    def labels(self, times: Array) -> pd.Index:
        """Return an index of the model's `times` in the user's terms: as dates, or as numbers."""
        if self.origin is None:
            return pd.Index(times, name=self.column)
        try:
            days = times * dates.DAYS[str(self.unit)]
            if self.day is not None:
                marks, months = dates.monthly(
                    self.origin, self.day, np.abs(times).max() * self._months
                )
                days = np.interp(times * self._months, months, marks)
            elapsed = pd.to_timedelta(days, unit="D").round("ms")
            return pd.Index(self.origin + elapsed, name=self.column)
        except (OverflowError, ValueError):
            raise DataError("A time is too far from the data to be written as a date.") from None

    def text(self, time: float) -> str:
        """Format one of the model's times for a message."""
        if self.origin is None:
            return f"{time:g}"
        return str(self.labels(np.array([time]))[0]).removesuffix(" 00:00:00")
