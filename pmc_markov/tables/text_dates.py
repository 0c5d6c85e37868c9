"""Parsing dates that are written as text.

The order of day, month and year is learned from the column or given by the user. If it stays
ambiguous, the column is refused rather than guessed at.
"""

import datetime
import itertools
import re
from collections.abc import Hashable, Iterable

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
# Patterns for other spellings of a date, each with a replacement that `parse` can read.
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


def _usual_form(value: Hashable) -> str:
    """Return a value as trimmed text, with unusual spellings of dates changed to usual ones."""
    text = str(value).strip()
    for pattern, replacement in _RESPELLINGS:
        text = pattern.sub(replacement, text)
    return text.strip()


def looks_like_date(text: str) -> bool:
    """Whether a text begins like a date, or names a week or a month, as 2020-W05 and Jan-20 do."""
    usual = _usual_form(text)
    return bool(_DATE.match(usual) or _WEEK.fullmatch(usual) or _MONTH_AND_YEAR.fullmatch(usual))


def has_day(text: str) -> bool:
    """Whether a text looks like a date with a day. A bare week or month may be a label."""
    usual = _usual_form(text)
    return len(usual) > len("2020-01") and bool(_DATE.match(usual))


def _could_be_date(value: Hashable) -> bool:
    """Whether a text names a month, or has three numbers that make a date in some order."""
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


def are_meant(distinct: Iterable[Hashable]) -> bool:
    """Whether over 80% of a column's `distinct` values are plausible dates.

    This tells dates from codes such as 101-01-001, in a column whose purpose is not known.
    """
    return bool(np.mean([_could_be_date(value) for value in distinct]) > 0.8)


def _texts(values: pd.Series) -> tuple[Array, pd.Series]:
    """Return each row's position among the column's distinct texts, and those texts, respelled.

    An empty text is added at the end, so that a missing value, whose position is -1, finds it.
    """
    codes, distinct = pd.factorize(values)
    return codes, pd.Series([*map(_usual_form, distinct), ""], dtype=object)


def _first_two(values: pd.Series) -> Array:
    """Return the first two numbers of dates such as 31/1/2020, shaped (2, rows).

    A row that is not three numbers with the year last gives NaN.
    """
    codes, text = _texts(values)
    return text.str.extract(_YEAR_LAST).iloc[:, :2].to_numpy(float)[codes].T


def order_shown(values: pd.Series) -> bool | None:
    """Return True if the dates show that the day comes first, and False if the month does.

    A number above 12 shows which part is the day. If no row shows it, or rows disagree, return
    None.
    """
    day_first, month_first = ((part > 12).any() for part in _first_two(values))
    return None if day_first == month_first else bool(day_first)


def _day_is_first(values: pd.Series) -> bool:
    """Whether the day comes before the month. Refuse dates that disagree or leave it ambiguous."""
    first, second = _first_two(values)
    if (first > 12).any():
        example = values.iloc[int(np.argmax(first > 12))]
        refuse(values, second > 12, f", with the month first, unlike {example!r}. Correct one.")
    elif not (second > 12).any():
        refuse(
            values,
            np.abs(first - second) > 0,
            ", and no row shows whether the day or the month comes first. Read the file with "
            "pmm.read_table(path, dayfirst=True), or False.",
        )
    return bool((first > 12).any())


def _full_year(short: re.Match[str]) -> str:
    """Expand a matched year of two digits to one from 1950 to 2049."""
    return f"{20 if int(short[0]) <= _LAST_SHORT_YEAR else 19}{short[0]}"


def _parsed(text: pd.Series, form: str) -> pd.Series:
    """Parse texts in the pandas format `form` as timestamps in UTC, with NaT where that fails."""
    times = pd.to_datetime(text, format=form, errors="coerce", utc=True)
    return times.dt.as_unit("us").copy()  # pandas 2 warns of any change to what `dt` returns


def _standard(year: pd.Series, month: pd.Series, day: pd.Series) -> pd.Series:
    """Join columns of text into dates like 2020-1-31, expanding years of two digits."""
    return year.str.replace(r"^\d\d$", _full_year, regex=True) + "-" + month + "-" + day


def _year_is_first(values: pd.Series, parts: pd.DataFrame) -> bool:
    """Whether the year comes first in dates of three short numbers, such as 20-03-01.

    `parts` holds the three numbers of each distinct date, in order of appearance. The year is first
    only if that gives valid dates and the other order does not. If both do, the year is last, but
    the column is refused when the year is as likely to be first. The evidence is that days which
    are mistaken for years spread the dates over decades, and put them out of order.
    """
    first, second, last = (parts[k] for k in range(3))
    if RESTORING.get() or not ((first.str.len() == 2) & (last.str.len() == 2)).all():
        return False
    leading = _parsed(_standard(first, second, last), "ISO8601")
    trailing = _parsed(_standard(last, second, first), "ISO8601")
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
    """Turn an ISO 8601 week, such as 2020-W05, into the date of its Monday or of its stated day.

    Any other text is returned unchanged.
    """
    if not (week := _WEEK.fullmatch(text)):
        return text
    try:
        return datetime.date.fromisocalendar(*(int(x or 1) for x in week.groups())).isoformat()
    except ValueError:
        return text


def _first_of_month(values: pd.Series, text: pd.Series) -> pd.Series:
    """Rewrite texts such as Jan-20, a spreadsheet's January 2020, as the first day of the month.

    The column is refused if the numbers change within a month as days would.
    """
    found = [match.groups() for match in map(_MONTH_AND_YEAR.fullmatch, text) if match]
    steps = [int(b[1]) != int(a[1]) for a, b in itertools.pairwise(found) if a[0] == b[0]]
    as_days = 2 * sum(steps) >= max(len(found) - 1, 1) and max(int(x) for _, x in found) <= 31
    problem = ", whose number could be a day or a year. Write the year in full."
    refuse(values, ~is_missing(values) & as_days, problem)
    return text.str.replace(f"^{_MONTH_AND_YEAR.pattern[4:]}$", r"1-\1-\2", regex=True, case=False)


def parse(
    values: pd.Series, dayfirst: bool | None = None, yearfirst: bool | None = None
) -> pd.Series:
    """Parse a column of dates as timestamps in UTC, with NaT where a value is missing.

    `dayfirst` and `yearfirst` give the order of the parts, which is otherwise learned from the
    column. A value that is not a date is refused.
    """
    codes, text = _texts(values)
    text = _first_of_month(values, text.map(_monday).astype(object))
    parts = text.str.extract(_YEAR_LAST)
    first, second, year, clock = (part for _, part in parts.items())
    numbered = year.notna()
    if numbered.any():
        if yearfirst is None:
            yearfirst = _year_is_first(values, parts[numbered])
        if yearfirst and (year[numbered].str.len() == 2).all():
            day, month, year = year, second, first
        else:
            dayfirst = _day_is_first(values) if dayfirst is None else dayfirst
            day, month = (first, second) if dayfirst else (second, first)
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
