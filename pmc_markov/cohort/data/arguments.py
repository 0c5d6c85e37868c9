"""The types of the cohort models' arguments, as users give them, before they are checked."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from pmc_markov.core.types import Labels
from pmc_markov.tables.types import Profile

InitialShares: TypeAlias = Profile | Sequence[float]  # by state, or a table with a row by group
Links: TypeAlias = str | Mapping[str, str] | None  # one link for all arrows, or links by arrow
Tunnels: TypeAlias = Mapping[Any, int] | None  # by state, the most cycles that are counted
Clocks: TypeAlias = Mapping[str, tuple[Labels, int]] | None  # by name, its states and most cycles
