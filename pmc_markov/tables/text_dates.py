"""Dates that are written as text. The order of their parts is learned, never guessed."""

import datetime
import itertools
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov.core.types import Array
from pmc_markov.tables.columns import RESTORING, is_missing, refuse

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    r"""\s*(
        \d{1,4}[-/.]\w{1,9}[-/.]\d{1,4}                      # 2020-01-31, 31/1/20
        | (\d\d?\.?\s?)?[^\W\d]{3,9}\.?\s?(\d\d?,?\s)?\d{4}\b  # 31 Jan 2020, Jan 31, 2020
        | \d{4}-\d\d\s*$                                     # 2020-01
    )""",
    re.VERBOSE,
)
_YEAR_LAST = r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)(?:[ T,]+(\d\d?:.*))?$"
_MONTH_AND_YEAR = re.compile(rf"(?i)({_MONTH})[- ](\d\d)")
_WEEK = re.compile(r"(\d{4})-?W(\d\d?)(?:-?([1-7]))?")
# Other spellings of a day, and the same in a form that is read below.
_RESPELLINGS = [
    (re.compile(r"^(\d\d?)\. (\d\d?)\. ?(\d{4})\.?"), r"\1.\2.\3"),  # 15. 03. 2020
    (re.compile(r"^(\d{4})(?:\. |[年년] ?)(\d\d?)(?:\. |[月월] ?)(\d\d?)[.日일]?"), r"\1-\2-\3"),
    (
        re.compile(rf"(?i)^(\d\d?) ?({_MONTH}) ?(\d{{4}}|\d\d)(?::(?=\d)|(?=\s|$))"),
        r"\1-\2-\3 ",
    ),  # SAS
    (re.compile(r"(?<=\d)(?:st|nd|rd|th)\b"), ""),
    (re.compile(r"(?<=:\d\d) ?(?:UTC|GMT)$"), "Z"),
]
ZONE = re.compile(r":.*(?:Z|UTC|GMT|[-+]\d\d:?\d\d)$")
_LAST_SHORT_YEAR = 49  # two digits stand for 1950 to 2049
_YEAR = pd.Timedelta(days=366)


def _usual_form(value: Any) -> str:
    text = str(value).strip()
    for pattern, replacement in _RESPELLINGS:
        text = pattern.sub(replacement, text)
    return text.strip()


def looks_like_date(text: str) -> bool:
    """Whether a text begins as a date does."""
    usual = _usual_form(text)
    return bool(_DATE.match(usual) or _WEEK.fullmatch(usual) or _MONTH_AND_YEAR.fullmatch(usual))


def has_day(text: str) -> bool:
    """Whether it looks like a whole date. A week or a month may as well be a label."""
    usual = _usual_form(text)
    return len(usual) > len("2020-01") and bool(_DATE.match(usual))


def _could_be_one(value: Any) -> bool:
    """Whether some order of a text's parts is near enough to a date to be meant as one."""
    text = _usual_form(value)
    if not (parts := re.match(r"(\d+)[-/.](\d+)[-/.](\d+)(?:$|[ T,])", text)):
        return bool(re.search(rf"(?i)(?<![a-z]){_MONTH}", text))
    first, middle, last = parts.groups()
    orders = (first, middle, last), (last, middle, first), (last, first, middle)
    return any(
        len(year) in (2, 4) and (len(year) == 2 or 1700 < int(year) < 2300)
        and max(len(month), len(day)) <= 2 and 1 <= int(month) <= 12 and 1 <= int(day) <= 31
        for year, month, day in orders
    )  # fmt: skip


def are_meant(distinct: Iterable[Any]) -> bool:
    """Whether most values of a column with no role are dates, and not codes such as 101-01-001."""
    return bool(np.mean([_could_be_one(value) for value in distinct]) > 0.8)


def _texts(values: pd.Series) -> tuple[Array, pd.Series]:
    """Each row's position among the distinct texts, of which the last is empty."""
    codes, distinct = pd.factorize(values)
    return codes, pd.Series([*map(_usual_form, distinct), ""], dtype=object)


def _first_two(values: pd.Series) -> Array:
    """(2, rows): the numbers before the year, in dates that end with it; else NaN."""
    codes, text = _texts(values)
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


def _standard(year: pd.Series, month: pd.Series, day: pd.Series) -> pd.Series:
    return year.str.replace(r"^\d\d$", _full_year, regex=True) + "-" + month + "-" + day


def _year_is_first(values: pd.Series, parts: pd.DataFrame) -> bool:
    """For dates of three short numbers, such as 20-03-01, in their order of appearance.

    The year is last unless that fails, or the other way round is as likely. Taken for years, true
    days would spread the dates over decades, and put them out of order.
    """
    one, other, last = (parts[k] for k in range(3))
    if RESTORING.get() or not ((one.str.len() == 2) & (last.str.len() == 2)).all():
        return False
    leading = _parsed(_standard(one, other, last), "ISO8601")
    trailing = _parsed(_standard(last, other, one), "ISO8601")
    if leading.isna().any() or trailing.isna().any():
        return bool(leading.notna().all())
    # With slashes or points a year seldom comes first, so there a tie goes to the usual order.
    dashed = "-" in str(values[~is_missing(values)].iloc[0])
    spread = (leading.max() - leading.min()) - (trailing.max() - trailing.min())
    wider = spread > _YEAR if dashed else spread >= pd.Timedelta(0)
    if not wider or (leading.is_monotonic_increasing and not trailing.is_monotonic_increasing):
        refuse(
            values,
            ~is_missing(values) & bool((leading != trailing).any()),
            ", and no row shows whether the year comes first or last. Read the file with "
            "pmm.read_table(path, yearfirst=True); or with dayfirst=True, or False.",
        )
    return False


def _monday(text: str) -> str:
    """The first day of a week of ISO 8601, or the day that the text names."""
    if not (week := _WEEK.fullmatch(text)):
        return text
    try:
        return datetime.date.fromisocalendar(*(int(x or 1) for x in week.groups())).isoformat()
    except ValueError:
        return text


def _first_of_month(values: pd.Series, text: pd.Series) -> pd.Series:
    """Jan-20 is January 2020, as spreadsheets write it; unless the numbers run on as days do."""
    found = [own.groups() for own in map(_MONTH_AND_YEAR.fullmatch, text) if own]
    steps = [int(b[1]) != int(a[1]) for a, b in itertools.pairwise(found) if a[0] == b[0]]
    as_days = 2 * sum(steps) >= max(len(found) - 1, 1) and max(int(x) for _, x in found) <= 31
    problem = ", whose number could be a day or a year. Write the year in full."
    refuse(values, ~is_missing(values) & as_days, problem)
    return text.str.replace(f"^{_MONTH_AND_YEAR.pattern[4:]}$", r"1-\1-\2", regex=True, case=False)


def parse(
    values: pd.Series, dayfirst: bool | None = None, yearfirst: bool | None = None
) -> pd.Series:
    """A column as times in UTC, with NaT where a value is missing."""
    codes, text = _texts(values)
    text = _first_of_month(values, text.map(_monday).astype(object))
    parts = text.str.extract(_YEAR_LAST)
    one, other, year, clock = (part for _, part in parts.items())
    numbered = year.notna()
    if numbered.any():
        if yearfirst is None:
            yearfirst = _year_is_first(values, parts[numbered])
        if yearfirst and (year[numbered].str.len() == 2).all():
            day, month, year = year, other, one
        else:
            dayfirst = _day_is_first(values) if dayfirst is None else dayfirst
            day, month = (one, other) if dayfirst else (other, one)
        clock = clock.where(clock.notna(), "00:00").astype(object)
        text = text.mask(numbered, _standard(year, month, day) + " " + clock)
    parsed = _parsed(text.str.replace(r"^(\d{4})[/.](\d\d?)[/.]", r"\1-\2-", regex=True), "ISO8601")
    # What is left can be read only one way: it names its month, or its time has AM or PM.
    named = text.str.contains(_MONTH, case=False) & text.str.match(_DATE)
    if (left := parsed.isna() & (numbered | named)).any():
        whole = text[left].str.replace(r"(?<=[a-zA-Z][-/.])\d\d(?=$| )", _full_year, regex=True)
        sound = ~numbered[left] | _parsed(whole.str.split().str[0], "ISO8601").notna()
        parsed[left] = _parsed(whole, "mixed").where(sound)
    result = pd.Series(parsed.array[codes], values.index, name=values.name)
    bad = result.isna().to_numpy() & ~is_missing(values)
    refuse(values, bad, ", which is not a date. Correct it, or write it like 2020-01-31.")
    return result
