"""Parsing numbers that are written as text, with a point or a comma before the decimals."""

import re
import unicodedata

MARKS = ".,"
_SPACED = re.compile(r"[-+]?\d{1,3}([ '\u2019]\d{3})+([.,]\d+)?")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """Return a pattern for a number with these marks, and an optional exponent or percent sign."""
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands}]\d{{3}})+)?"
    return re.compile(rf"[-+]?(?=[{decimal}]?\d){whole}([{decimal}]\d*)?([eE][-+]?\d+)?( ?%)?")


_WRITTEN = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def other(decimal: str) -> str:
    """Return the mark for thousands that goes with a decimal mark: "," for ".", and "." for ","."""
    return MARKS.replace(decimal, "")


def tidy(text: str) -> str:
    """Return a text with plain digits and signs, and no spaces or apostrophes between thousands."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    return re.sub("[ '\u2019]", "", text) if _SPACED.fullmatch(text) else text


def marks(texts: list[str]) -> list[str]:
    """Return the decimal marks under which all the `texts`, already tidied, are numbers."""
    return [mark for mark in MARKS if all(map(_WRITTEN[mark].fullmatch, texts))]


def value(text: str, decimal: str) -> float:
    """Return the number in a text that has been through `tidy`. "5%" gives 0.05."""
    plain = text.replace(other(decimal), "").replace(decimal, ".")
    return float(plain.rstrip(" %")) / 100 if plain.endswith("%") else float(plain)
