"""The model's time, which is a number, against the user's, which may be a date."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.errors import DataError, ModelError
from pmc_markov.core.limits import read_times
from pmc_markov.core.types import Array
from pmc_markov.expressions.flows import DAYS_IN_UNIT, FIRST_DAY
from pmc_markov.tables import dates


def local_dates(values: pd.Series, unit: str | None) -> pd.Series | None:
    """A column's dates, if it has them, as the wall clock reads: a week is always seven days."""
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        values = values.dt.tz_localize(None)
    found = dates.as_dates(values, unit)
    return None if found is None else found.dt.tz_localize(None)


def is_date(value: Any) -> bool:
    """Whether an argument is meant as one."""
    return isinstance(value, str | datetime.date | np.datetime64)


def as_column(given: Any, name: str) -> pd.Series:
    """One time or several."""
    return pd.Series(given if np.ndim(given) == 1 else [given], name=name).reset_index(drop=True)


@dataclass(frozen=True)
class Clock:
    """With dates, the time counts `unit`s from `origin`."""

    column: str
    unit: str | None = None
    origin: pd.Timestamp | None = None
    day: int | None = None  # of the month, if time runs in calendar months between such days

    def since(self, found: pd.Series) -> Array:
        """The times of some `local_dates`."""
        if self.day is None:
            return dates.in_units(found - self.origin, self.unit)
        days = dates.in_units(found - self.origin, "days")
        marks, months = dates.monthly(self.origin, self.day, np.abs(days).max() / 28)
        return np.interp(days, marks, months) / self._months

    @property
    def _months(self) -> float:
        return round(dates.DAYS[str(self.unit)] / dates.DAYS["months"])

    @property
    def weekdays(self) -> dict[str, float]:
        """The constants that weekday() reads, if the times are dates."""
        if self.origin is None:
            return {}
        hours = (self.origin - self.origin.normalize()) / pd.Timedelta(days=1)
        return {DAYS_IN_UNIT: dates.DAYS[str(self.unit)], FIRST_DAY: self.origin.weekday() + hours}

    def read(self, values: pd.Series) -> Array:
        """Another table's column, which must be of the data's kind."""
        found = local_dates(values, self.unit or (None if self.origin is None else "days"))
        if (found is None) != (self.origin is None):
            kind = "numbers" if self.origin is None else "dates"
            problem = f", but the model's times are {kind}. Give both tables the same kind."
            tables.refuse(values, np.ones(len(values), bool), problem)
        return dates.undated(values, self.unit) if found is None else self.since(found)

    def times(self, given: Any, argument: str) -> Array:
        """An argument's times: dates, or numbers on the model's own scale."""
        if np.ndim(given) > 1 or not np.size(given) or self.origin is None:
            return read_times(self._undated(given, argument))
        values = as_column(given, argument)
        return self.read(values) if is_date(values.iloc[0]) else read_times(given)

    def _undated(self, given: Any, argument: str) -> Any:
        first = np.ravel(np.array(given, dtype=object))[:1]
        if np.asarray(given).dtype.kind == "M" or any(isinstance(x, datetime.date) for x in first):
            raise ModelError(f"{argument} has dates, but the data's times are numbers.")
        return given

    def labels(self, times: Array) -> pd.Index:
        """Times as the user gave them."""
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
        """One time, for a message."""
        if self.origin is None:
            return f"{time:g}"
        return str(self.labels(np.array([time]))[0]).removesuffix(" 00:00:00")
