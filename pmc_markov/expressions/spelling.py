"""Matching the names that a user gives, as keys or labels, to their spelling in expressions."""

import unicodedata
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

from pmc_markov.core.errors import DataWarning, warn
from pmc_markov.tables.states import folded


def as_read(given: Any, expressions: Any) -> Any:
    """Return a copy of a mapping, with its keys spelled as Python's parser would read them.

    The parser normalises identifiers, so that a micro sign, say, becomes a Greek mu. A key that is
    in backticks in the text of `expressions` escapes that, so it is kept. If `given` is not a
    mapping, it is returned as it is.
    """
    if not isinstance(given, Mapping):
        return given

    def read(key: Hashable) -> Hashable:
        if isinstance(key, str) and key.isidentifier() and f"`{key}`" not in str(expressions):
            return unicodedata.normalize("NFKC", key)
        return key

    return {read(key): value for key, value in given.items()}


def warn_of_twins(parameters: Iterable[str], given: Collection[str], kind: str) -> None:
    """Warn of each parameter that differs from a `given` name only in case, spaces or underscores.

    `kind` says in the warning what the given names are, such as constants.
    """
    spelled = {folded(str(name)): name for name in given}
    for name in parameters:
        if twin := spelled.get(folded(name)):
            warn(
                f"{name!r} is taken as a parameter, since names in expressions are case-sensitive. "
                f"If you meant the {kind} {twin!r}, spell it so; if not, give it bounds.",
                DataWarning,
            )
