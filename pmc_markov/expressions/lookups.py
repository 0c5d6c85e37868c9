"""Tables that expressions index, as in `life[age + time]`. An entry holds until the next."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmc_markov.core.assumptions import assume
from pmc_markov.core.errors import ModelError, suggestion
from pmc_markov.core.types import Array

_ROUNDING = 1e-9  # so that 12 steps of 1 / 12 reach the next year


def table_name(name: str) -> str:
    """Return the name under which expressions receive a table. No number can have that name."""
    return f"{name}[]"


def tables_among(names: Iterable[str]) -> list[str]:
    """Return the users' names for those of `names` that `table_name` made."""
    return [name.removesuffix("[]") for name in names if name.endswith("[]")]


@dataclass(frozen=True, eq=False)
class Lookup:
    """A table as a step function: each of `values` holds from its key until the next of `keys`."""

    name: str
    keys: Array
    values: Array
    end: float = np.inf  # where a user's table runs out: one usual gap after its last key

    @classmethod
    def of(cls, name: str, given: pd.Series) -> "Lookup":
        """Return the table of a Series, which needs finite values and a unique numeric index."""
        try:
            keys, values = np.asarray(given.index, float), np.asarray(given, float)
        except (TypeError, ValueError):
            keys = values = np.array([np.nan])
        if not (len(keys) and keys.ndim == 1 and np.isfinite([keys, values]).all()):
            raise ModelError(
                f"The table {name!r} needs numbers in its index and its values, with no gaps."
            )
        if len(np.unique(keys)) < len(keys):
            raise ModelError(f"The table {name!r} has two entries for one value of its index.")
        keys, values = np.sort(keys), values[np.argsort(keys)]
        end = keys[-1] + np.median(np.diff(keys)) if np.ptp(values) else np.inf
        return cls(name, keys, values, end)

    @property
    def starts(self) -> Array:
        """The point from which each entry holds: its key, less an allowance for rounding error."""
        return self.keys - _ROUNDING * np.maximum(np.abs(self.keys), 1)

    def __call__(self, x: float | Array) -> Array:
        """Return the entry that holds at each `x`, or NaN for NaN. Refuse one below the table."""
        place = np.searchsorted(self.starts, x, side="right") - 1
        if np.any(place < 0):
            raise ModelError(
                f"{self.name}[{np.nanmin(x):g}] is below the table's first entry, which is at "
                f"{self.keys[0]:g}. Extend the table, or change what indexes it."
            )
        if self.end < np.inf and np.any(np.greater(x, self.end)):
            assume(f"{self.name} after {self.keys[-1]:g}", self.values[-1])
        return np.where(np.isnan(x), np.nan, self.values[place])


def check_tables(inputs: Iterable[str], known: Collection[str]) -> None:
    """Refuse an expression that indexes something other than a table, or uses a table unindexed.

    `inputs` are the expression's free names, and `known` the names that have values. In both, a
    table is spelled as `table_name` gives it.
    """
    tables = tables_among(known)
    for name in inputs:
        if name in tables:
            raise ModelError(f"{name!r} is a table, so it needs an index, as in {name}[time].")
        if name.endswith("[]") and name not in known:
            raise ModelError(
                f"{name.removesuffix('[]')!r} has an index, so it must be a constant that is a "
                f"Series. {suggestion(name.removesuffix('[]'), tables)}"
            )
