"""One check, for every family, that a name which the user gave is the name that expressions use."""

import unicodedata
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from pmc_markov.core.errors import DataWarning, warn
from pmc_markov.tables.states import folded


def as_read(given: Any, expressions: Any) -> Any:
    """A dict whose keys are spelled as Python reads names: a micro sign, say, as a Greek mu.

    A key that `expressions` put in backticks is read as it stands, so it is kept.
    """
    if not isinstance(given, Mapping):
        return given

    def read(key: Any) -> Any:
        plain = isinstance(key, str) and key.isidentifier() and f"`{key}`" not in str(expressions)
        return unicodedata.normalize("NFKC", key) if plain else key

    return {read(key): value for key, value in given.items()}


def warn_of_twins(parameters: Iterable[str], given: Collection[str], kind: str) -> None:
    """Warn of a parameter that is one of the `given` names of a `kind`, but for its spelling."""
    spelled = {folded(str(name)): name for name in given}
    for name in parameters:
        if twin := spelled.get(folded(name)):
            warn(
                f"{name!r} is taken as a parameter, since names in expressions are case-sensitive. "
                f"If you meant the {kind} {twin!r}, spell it so; if not, give it bounds.",
                DataWarning,
            )
