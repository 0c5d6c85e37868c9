"""Dates that are written as text. The order of day and month is learned, never guessed."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov.core.types import Array
from pmc_markov.tables.columns import is_missing, refuse

_DATE = re.compile(
    r"""\s*(
        \d{1,4}[-/.]\w{1,9}[-/.]\d{1,4}                      # 2020-01-31, 31/1/20
        | (\d\d?\.?\s?)?[^\W\d]{3,9}\.?\s?(\d\d?,?\s)?\d{4}\b  # 31 Jan 2020, Jan 31, 2020
        | \d{4}-\d\d\s*$                                     # 2020-01
    )""",
    re.VERBOSE,
)
_YEAR_LAST = r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)(?:[ T,]+(\d\d?:.*))?$"
_NAMED_MONTH = r"(?i)jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_LAST_SHORT_YEAR = 49  # two digits stand for 1950 to 2049


def looks_like_date(text: str) -> bool:
    """Whether a text begins as a date does."""
    return bool(_DATE.match(text))


def _first_two(values: pd.Series) -> Array:
    """(2, rows): the numbers before the year, in dates that end with it; else NaN."""
    codes, distinct = pd.factorize(values)
    text = pd.Series([*(str(value).strip() for value in distinct), ""], dtype=object)
    return text.str.extract(_YEAR_LAST).iloc[:, :2].to_numpy(float)[codes].T


def order_shown(values: pd.Series) -> bool | None:
    """Whether the day comes first, if some rows show that and none contradicts it."""
    day_first, month_first = ((part > 12).any() for part in _first_two(values))
    return None if day_first == month_first else bool(day_first)


def _day_is_first(values: pd.Series) -> bool:
    one, other = _first_two(values)
    if (one > 12).any():
        example = values.iloc[int(np.argmax(one > 12))]
        refuse(values, other > 12, f", with the month first, unlike {example!r}. Correct one.")
    elif not (other > 12).any():
        refuse(
            values,
            np.abs(one - other) > 0,
            ", and no row shows whether the day or the month comes first. Read the file with "
            "pmm.read_table(path, dayfirst=True), or False.",
        )
    return bool((one > 12).any())


def _full_year(short: re.Match[str]) -> str:
    return f"{20 if int(short[0]) <= _LAST_SHORT_YEAR else 19}{short[0]}"


def _parsed(text: pd.Series, form: str) -> Any:
    times = pd.to_datetime(text, format=form, errors="coerce", utc=True)
    return times.dt.as_unit("us").copy()  # pandas 2 warns of any change to what `dt` returns


def parse(values: pd.Series, dayfirst: bool | None = None) -> pd.Series:
    """A column as times in UTC, with NaT where a value is missing."""
    codes, distinct = pd.factorize(values)
    text = pd.Series([*(str(value).strip() for value in distinct), ""], dtype=object)
    one, other, year, clock = (part for _, part in text.str.extract(_YEAR_LAST).items())
    numbered = year.notna()
    if numbered.any():
        if dayfirst is None:
            dayfirst = _day_is_first(values)
        day, month = (one, other) if dayfirst else (other, one)
        year = year.str.replace(r"^\d\d$", _full_year, regex=True)
        text = text.mask(numbered, year + "-" + month + "-" + day + " " + clock.fillna("00:00"))
    parsed = _parsed(text.str.replace(r"^(\d{4})[/.](\d\d?)[/.]", r"\1-\2-", regex=True), "ISO8601")
    # What is left can be read only one way: it names its month, or its time has AM or PM.
    named = text.str.contains(_NAMED_MONTH) & text.str.match(_DATE)
    if (left := parsed.isna() & (numbered | named)).any():
        whole = text[left].str.replace(r"(?<=[a-zA-Z][-/.])\d\d$", _full_year, regex=True)
        sound = ~numbered[left] | _parsed(whole.str.split().str[0], "ISO8601").notna()
        parsed[left] = _parsed(whole, "mixed").where(sound)
    result = pd.Series(parsed.array[codes], values.index, name=values.name)
    bad = result.isna().to_numpy() & ~is_missing(values)
    refuse(values, bad, ", which is not a date. Correct it, or write it like 2020-01-31.")
    return result
