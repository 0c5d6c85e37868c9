"""Random effects in a question: a named level has its own, and others are averaged over them.

A *level* is one value of the column that groups the subjects, such as one centre.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array
from pmc_markov.inference.draws import Draws
from pmc_markov.inference.quadrature import effect_grid
from pmc_markov.multistate.fitting.record import PanelRecord

NEW = -1  # in place of a level's position, for a level that the fit has not seen
_WIDEST = 3.0  # a draw's log standard deviation, beyond which rates would overflow
_BLOCK = 1_000_000  # draws times levels, in one array
_TABLE_DRAWS = 500


@dataclass(frozen=True)
class Effect(ABC):
    """One normal effect on some log rates, which has a value for each level of a column."""

    record: PanelRecord
    column: str
    levels: list[str]
    loading: Array  # (arrows,): 1 where the effect is added to the log rate

    @abstractmethod
    def spread(self, draws: Draws) -> Array:
        """The effect's standard deviation between levels, shaped (draws,)."""

    @abstractmethod
    def level_effects(self, draws: Draws, levels: Array) -> Array | float:
        """What each named level adds beyond the design's columns, shaped (draws, levels)."""

    @abstractmethod
    def estimates(self) -> tuple[Array, Array]:
        """Each level's estimated effect, and its standard error."""


@dataclass(frozen=True)
class Integrated(Effect):
    """The k-th `(1 | g)` of a model, whose values the likelihood integrates out."""

    k: int

    def spread(self, draws: Draws) -> Array:
        log_spread = draws.values[:, self.k - len(self.record.design.log_spreads)]
        return np.exp(np.minimum(log_spread, _WIDEST))

    def _posteriors(self, draws: Draws, levels: Array | slice) -> tuple[Array, Array]:
        """The levels' posterior means and variances given each draw: each (draws, levels).

        A level's log-likelihood of its effect u is taken as `pull * u - precision * u**2 / 2`.
        `pull` moves with the parameters by `slopes`. That is only nearly so, and the means are
        therefore shifted to be the exact `estimate` at the fitted parameters.
        """
        estimate, precision, pull, slopes = (
            x[..., levels, self.k] for x in self.record.level_evidence
        )

        def given(rows: Draws) -> tuple[Array, Array]:
            prior = self.spread(rows)[:, None] ** 2
            variance = prior / (1 + prior * precision)
            moved = (rows.values - self.record.estimate.values) @ slopes
            return variance * (pull + moved), variance

        mean, variance = given(draws)
        return estimate + mean - given(Draws.points(self.record.estimate.values))[0], variance

    def level_effects(self, draws: Draws, levels: Array) -> Array:
        """Each is drawn from its posterior given that draw, so intervals carry both errors."""
        mean, variance = self._posteriors(draws, levels)
        return mean + np.sqrt(variance) * draws.normal_scores([(self.k, x) for x in levels])

    def estimates(self) -> tuple[Array, Array]:
        estimate = self.record.level_evidence.estimate[:, self.k]
        draws, squares = self.record.draws.subset(_TABLE_DRAWS), 0 * estimate
        for block in draws.in_blocks(_BLOCK // len(estimate)):
            mean, variance = self._posteriors(block, slice(None))
            squares += ((mean - estimate) ** 2 + variance).sum(axis=0)
        return estimate, np.sqrt(squares / len(draws))


@dataclass(frozen=True)
class RandomSmooth(Effect):
    """An `s(g, bs='re')`, whose effects are the coefficients at `positions`."""

    positions: Array

    def spread(self, draws: Draws) -> Array:
        """The root of the effects' expected mean square, which is the same in every draw."""
        mean, se = self.estimates()
        return np.full(len(draws), np.sqrt(np.mean(mean**2 + np.nan_to_num(se, posinf=0) ** 2)))

    def level_effects(self, draws: Draws, levels: Array) -> float:
        return 0.0  # a named level's coefficient is already among the design's columns

    def estimates(self) -> tuple[Array, Array]:
        return self.record.estimate.values[self.positions], self.record.se[self.positions]


def integrated_effects(record: PanelRecord) -> list[Effect]:
    """Each `(1 | g)` of a fit."""
    declared, levels = record.study.declared.effects, record.study.levels
    if declared is None or levels is None:
        return []
    given = record, declared.column, levels.labels
    return [Integrated(*given, loading, k) for k, loading in enumerate(declared.loadings)]


def effects_of(record: PanelRecord) -> list[Effect]:
    """Each `(1 | g)`; and each `s(g, bs='re')` on a rate, if no other kind of term uses g."""
    design, arrows, found = record.design, len(record.study.graph.ends), integrated_effects(record)
    for curve in design.curves.values():
        column, at = curve.smooth.spec.variables[0], curve.positions
        # An entry is a column, a predictor and a coefficient. The first predictors are the rates.
        predictors = np.unique(design.entries[np.isin(design.entries[:, 2], at), 1])
        is_alone = sum(column in names for names in design.reads) == len(at)
        if curve.smooth.spec.is_random_effect and is_alone and predictors.max() < arrows:
            levels = list(curve.smooth.learned["margins"][0]["levels"])
            loading = 1.0 * np.isin(range(arrows), predictors)
            found.append(RandomSmooth(record, column, levels, loading, at))
    return found


class Shifts(NamedTuple):
    """The values of the random effects for some kinds of people. Arrays are (people, effects).

    A new level's effect u is at a `node` of a quadrature. The nodes are placed where the effect is
    likely given a history, whose log-likelihood is roughly `pull * u - precision * u**2 / 2`.
    Without a history both are zero, and the nodes are the prior's.
    """

    effects: list[Effect]
    level: Array  # the position of each one's level, or `NEW`
    node: Array  # in standard deviations
    pull: Array
    precision: Array

    @property
    def keys(self) -> Array:
        """An array (people, any) whose rows are equal for people who have the same effects."""
        return np.c_[self.level, self.node, self.pull, self.precision]

    def spreads(self, draws: Draws) -> Array:
        """The effects' standard deviations, shaped (draws, 1, effects)."""
        return np.transpose([effect.spread(draws) for effect in self.effects])[:, None]

    def scores(self, draws: Draws) -> tuple[Array, Array]:
        """New levels' effects in standard deviations, and the logs of their weights' corrections.

        They are shaped (draws, people, effects) and (draws, people). The correction is the prior's
        density over that of the normal on which the nodes were placed.
        """
        spreads = self.spreads(draws)
        variance = 1 / (1 + spreads**2 * self.precision)
        scores = spreads * variance * self.pull + np.sqrt(variance) * self.node
        return scores, (self.node**2 - scores**2 + np.log(variance)).sum(axis=2) / 2

    def values(self, draws: Draws) -> Array:
        """The effects, shaped (draws, people, effects)."""
        values = self.spreads(draws) * self.scores(draws)[0]
        for k, (effect, level) in enumerate(zip(self.effects, self.level.T, strict=True)):
            if (named := level != NEW).any():
                levels, which = np.unique(level[named], return_inverse=True)
                found = effect.level_effects(draws, levels) + np.zeros((len(draws), len(levels)))
                values[:, named, k] = found[:, which]
        return values

    def __call__(self, draws: Draws) -> Array:
        """What the effects add to the log rates, shaped (draws, people, arrows)."""
        return self.values(draws) @ np.array([effect.loading for effect in self.effects])


def copies_at_nodes(
    effects: list[Effect], level: Array, most: int | None = None
) -> tuple[Array, Array, Shifts]:
    """Copy each person who has a new level once for each of at `most` nodes of a quadrature.

    Returns the person whom each copy stands for, its weight among their copies, and the shifts.
    """
    nodes, weights = effect_grid(len(effects), most)
    new = (level == NEW).any(axis=1)
    person, k = np.nonzero(new[:, None] | (np.arange(len(nodes)) == 0))
    shifts = Shifts(effects, level[person], nodes[k], *np.zeros((2, *nodes[k].shape)))
    return person, np.where(new[person], weights[k], 1.0), shifts


def effects_table(record: PanelRecord, level: float) -> pd.DataFrame:
    """Each group's `estimate`, `se`, `lower` and `upper`, for intervals of coverage `level`."""
    tables, arrows = {}, np.array(record.study.graph.arrows)
    for effect in effects_of(record):
        mean, se = effect.estimates()
        # The spread is learned from the levels alone, so with few of them the errors are a t's.
        freedom = np.inf if record.chains else min(len(mean) - 1, record.estimate.residual_df)
        reach = replace(record.estimate, residual_df=freedom).critical_value(level) * se
        columns = {"estimate": mean, "se": se, "lower": mean - reach, "upper": mean + reach}
        name = f"{', '.join(arrows[effect.loading > 0])}: {effect.column}"
        tables[name] = pd.DataFrame(columns, effect.levels)
    if not tables:
        raise ModelError("The model has no random effect. Add one to a formula, as (1 | centre).")
    return pd.concat(tables, names=["effect", "level"])
