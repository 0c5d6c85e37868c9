"""Numbers that are written as text, with a point or a comma before the decimals."""

import re
import unicodedata

MARKS = ".,"
_SPACED = re.compile(r"[-+]?\d{1,3}([ '\u2019]\d{3})+([.,]\d+)?")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands}]\d{{3}})+)?"
    return re.compile(rf"[-+]?(?=[{decimal}]?\d){whole}([{decimal}]\d*)?([eE][-+]?\d+)?( ?%)?")


_WRITTEN = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def other(decimal: str) -> str:
    """The mark for thousands that goes with a decimal mark, and the reverse."""
    return MARKS.replace(decimal, "")


def tidy(text: str) -> str:
    """With plain digits and signs, and no spaces or apostrophes between thousands."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    return re.sub("[ '\u2019]", "", text) if _SPACED.fullmatch(text) else text


def marks(texts: list[str]) -> list[str]:
    """The decimal marks with which all of some tidy texts are numbers."""
    return [mark for mark in MARKS if all(map(_WRITTEN[mark].fullmatch, texts))]


def value(text: str, decimal: str) -> float:
    """The number in a tidy text. A percentage is a hundredth."""
    plain = text.replace(other(decimal), "").replace(decimal, ".")
    return float(plain.rstrip(" %")) / 100 if plain.endswith("%") else float(plain)
