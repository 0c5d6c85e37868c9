"""Random effects, written `(1 | g)`: which arrows have them, and the level of each subject."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.errors import DataError, ModelError, listing
from pmc_markov.core.types import Array
from pmc_markov.formula.parsing import RANDOM_EFFECT
from pmc_markov.multistate.data.visits import Visits
from pmc_markov.tables.states import arrow_name, as_list


@dataclass(frozen=True)
class RandomEffects:
    """Independent normal effects for each level of one column."""

    column: str
    owners: list[str]  # of each effect: its arrow, or those that share it
    loadings: Array  # (effects, arrows): 1 where an effect is added to a log rate

    @property
    def names(self) -> list[str]:
        """The names of the log standard deviations."""
        return [f"{owner}: log_sd({self.column})" for owner in self.owners]


def _without_effect(formula: str) -> str:
    """A formula less its `(1 | g)`, which must be added to the rest."""
    before, _, after = (part.strip() for part in RANDOM_EFFECT.split(formula))
    if before.removeprefix("~")[-1:] not in ("", "+") or after[:1] not in ("", "+", "-"):
        raise ModelError(f"In {formula[:80]!r}, a random effect must be a term of its own.")
    return f"{before.removesuffix('+')} {after}".strip().removeprefix("+").strip() or "1"


def split_effects(
    rates: Mapping[str, str], shared: Any
) -> tuple[dict[str, str], Any, RandomEffects | None]:
    """The formulas and `shared` without their random effects, and those effects."""
    found = {arrow: RANDOM_EFFECT.findall(formula) for arrow, formula in rates.items()}
    keys = (
        [k for k in shared if RANDOM_EFFECT.fullmatch(str(k).strip())]
        if isinstance(shared, Mapping)
        else []
    )
    named = [*found.values(), *(RANDOM_EFFECT.findall(key) for key in keys)]
    if not (columns := sorted({name.strip("`") for own in named for name in own})):
        return dict(rates), shared, None
    if len(columns) > 1 or max(map(len, named)) > 1:
        raise ModelError(
            f"A model takes one (1 | g) on each arrow, all of one column, not {listing(columns)}. "
            "Write another grouping as s(g, bs='re')."
        )
    members = {arrow: [arrow] for arrow in rates if found[arrow]}
    for lists in (as_list(shared[key]) for key in keys):
        for given in [lists] if all(isinstance(x, str) for x in lists) else lists:
            names = [arrow_name(arrow) for arrow in as_list(given)]
            if wrong := [name for name in names if members.get(name) != [name]]:
                raise ModelError(
                    f"shared gives {listing(wrong)} a random effect that its formula lacks, or "
                    "puts it in two groups."
                )
            members |= {name: [arrow for arrow in rates if arrow in names] for name in names}
    groups = {", ".join(own): own for own in members.values()}
    loadings = np.array([np.isin(list(rates), own) for own in groups.values()], float)
    plain = {
        arrow: _without_effect(text) if found[arrow] else text for arrow, text in rates.items()
    }
    rest = {key: x for key, x in shared.items() if key not in keys} if keys else shared
    return plain, rest, RandomEffects(columns[0], list(groups), loadings)


@dataclass(frozen=True)
class Levels:
    """The groups that share a random effect."""

    labels: list[str]
    of_subject: Array

    def weights(self, visits: Visits) -> Array:
        """How often each level counts. Where levels are people, a copy has an effect of its own."""
        weights = np.ones(len(self.labels))
        if len(self.labels) == visits.person[-1] + 1:
            weights[self.of_subject] = visits.weight[visits.first]
        return weights


def read_levels(effects: RandomEffects, frame: pd.DataFrame, visits: Visits) -> Levels:
    """Check that each subject has one level."""
    column = tables.column(frame, effects.column)
    text = tables.labels(column, missing=True)
    if_missing = ", but a random effect needs a level in every row."
    codes = visits.subject_codes(column, text.codes, "level", if_missing)
    used, of_subject = np.unique(codes, return_inverse=True)
    if len(used) < 2:
        raise DataError(f"{effects.column!r} has one level, so it can have no random effect.")
    return Levels(text.categories[used].tolist(), of_subject)
