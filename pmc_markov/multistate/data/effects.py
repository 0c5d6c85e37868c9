"""Random effects, written `(1 | g)`: which arrows have them, and the level of each subject."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.errors import DataError, ModelError, listing
from pmc_markov.core.types import Array
from pmc_markov.formula.design import Shared
from pmc_markov.formula.parsing import RANDOM_EFFECT
from pmc_markov.multistate.data.visits import Visits
from pmc_markov.tables.states import arrow_name, as_list


@dataclass(frozen=True)
class RandomEffects:
    """Independent normal effects for each level of one column."""

    column: str
    owners: list[str]  # for each effect, its arrow or the arrows that share it
    loadings: Array  # (effects, arrows): 1 where an effect is added to a log rate

    @property
    def names(self) -> list[str]:
        """The names of the log standard deviations."""
        return [f"{owner}: log_sd({self.column})" for owner in self.owners]


def _without_effect(formula: str) -> str:
    """Return the formula without its `(1 | g)`, which must be a separate term of the sum."""
    before, _, after = (part.strip() for part in RANDOM_EFFECT.split(formula))
    if before.removeprefix("~")[-1:] not in ("", "+") or after[:1] not in ("", "+", "-"):
        raise ModelError(f"In {formula[:80]!r}, a random effect must be a term of its own.")
    return f"{before.removesuffix('+')} {after}".strip().removeprefix("+").strip() or "1"


def split_effects(
    rates: Mapping[str, str], shared: Shared | None
) -> tuple[dict[str, str], Shared | None, RandomEffects | None]:
    """Take the random effects out of the rates' formulas and the argument `shared`.

    Returns the formulas and `shared` without them, and the effects, or None if there are none.
    """
    found = {arrow: RANDOM_EFFECT.findall(formula) for arrow, formula in rates.items()}
    sharing = shared if isinstance(shared, Mapping) else {}
    keys = [key for key in sharing if RANDOM_EFFECT.fullmatch(str(key).strip())]
    named = [*found.values(), *(RANDOM_EFFECT.findall(key) for key in keys)]
    if not (columns := sorted({name.strip("`") for matches in named for name in matches})):
        return dict(rates), shared, None
    if len(columns) > 1 or max(map(len, named)) > 1:
        raise ModelError(
            f"A model takes one (1 | g) on each arrow, all of one column, not {listing(columns)}. "
            "Write another grouping as s(g, bs='re')."
        )
    members = {arrow: [arrow] for arrow in rates if found[arrow]}
    for lists in (as_list(sharing[key]) for key in keys):
        for given in [lists] if all(isinstance(x, str) for x in lists) else lists:
            names = [arrow_name(arrow) for arrow in as_list(given)]
            if wrong := [name for name in names if members.get(name) != [name]]:
                raise ModelError(
                    f"shared gives {listing(wrong)} a random effect that its formula lacks, or "
                    "puts it in two groups."
                )
            members |= {name: [arrow for arrow in rates if arrow in names] for name in names}
    groups = {", ".join(arrows): arrows for arrows in members.values()}
    loadings = np.array([np.isin(list(rates), arrows) for arrows in groups.values()], float)
    plain = {
        arrow: _without_effect(text) if found[arrow] else text for arrow, text in rates.items()
    }
    rest = {key: x for key, x in sharing.items() if key not in keys} if keys else shared
    return plain, rest, RandomEffects(columns[0], list(groups), loadings)


@dataclass(frozen=True)
class Levels:
    """The levels of the random effects' column, such as centres, and the level of each subject."""

    labels: list[str]
    of_subject: Array  # (subjects,): positions in `labels`

    def weights(self, visits: Visits) -> Array:
        """Return the frequency weight of each level.

        It is one, unless each level is one person. A person of weight n then stands for n people,
        each with a separate effect.
        """
        weights = np.ones(len(self.labels))
        if len(self.labels) == visits.person[-1] + 1:
            weights[self.of_subject] = visits.weight[visits.first]
        return weights


def read_levels(effects: RandomEffects, frame: pd.DataFrame, visits: Visits) -> Levels:
    """Read the level of each subject, which must be the same in all of the subject's rows."""
    column = tables.column(frame, effects.column)
    text = tables.labels(column, missing=True)
    if_missing = ", but a random effect needs a level in every row."
    codes = visits.subject_codes(column, text.codes, "level", if_missing)
    used, of_subject = np.unique(codes, return_inverse=True)
    if len(used) < 2:
        raise DataError(f"{effects.column!r} has one level, so it can have no random effect.")
    return Levels(text.categories[used].tolist(), of_subject)
