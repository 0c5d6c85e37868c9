"""Random effects in a question: a named level has its own, and others are averaged over them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array
from pmc_markov.inference.quadrature import normal_nodes
from pmc_markov.multistate.fitting.record import PanelRecord

NEW_LEVEL = "a new level"
_NODES = {1: 21, 2: 9, 3: 5}  # along each axis, by the number of effects; with more, 3
_LEAST_WEIGHT = 1e-7
_WIDEST = 3.0  # a draw's log standard deviation, beyond which rates would overflow


@dataclass(frozen=True)
class Effect(ABC):
    """One normal effect on some log rates. Its methods take rows of parameters."""

    record: PanelRecord
    column: str
    levels: list[str]
    loading: Array  # by arrow

    @abstractmethod
    def spread(self, theta: Array) -> Array:
        """(rows,): its standard deviation."""

    @abstractmethod
    def own(self, theta: Array, levels: Array) -> Array | float:
        """(rows, levels): what some known levels add, beyond the design's columns."""

    @abstractmethod
    def estimates(self) -> tuple[Array, Array]:
        """Each level's effect, and its standard error."""


@dataclass(frozen=True)
class Integrated(Effect):
    """The k-th `(1 | g)`."""

    k: int

    def spread(self, theta: Array) -> Array:
        return np.exp(np.minimum(theta[:, self.k - len(self.record.design.log_spreads)], _WIDEST))

    def own(self, theta: Array, levels: Array) -> Array:
        """The mean moves with the parameters. Each of the fit's draws adds the other error."""
        centre, draws = self.record.estimate.values, self.record.draws.values
        mean, variance, slopes = (x[..., levels, self.k] for x in self.record.level_effects)
        varied = int(np.argmax(np.nan_to_num(np.ptp(draws, axis=0)) > 0))
        known = np.sort(draws[:, varied])  # by which a row is recognised as one of the draws
        rank = np.minimum(np.searchsorted(known, theta[:, varied]), len(known) - 1)
        drawn = (known[rank] == theta[:, varied]) & (theta != centre).any(axis=1)
        scores = special.ndtri((np.arange(len(known)) + 0.5) / len(known))
        noise = [np.random.default_rng([self.k, x]).permutation(scores)[rank] for x in levels]
        return mean + (theta - centre) @ slopes + np.sqrt(variance) * (np.array(noise) * drawn).T

    def estimates(self) -> tuple[Array, Array]:
        mean, variance, slopes = (x[..., self.k] for x in self.record.level_effects)
        covariance = np.nan_to_num(self.record.estimate.covariance, posinf=0)
        return mean, np.sqrt(variance + ((covariance @ slopes) * slopes).sum(axis=0))


@dataclass(frozen=True)
class RandomSmooth(Effect):
    """An `s(g, bs='re')`, whose effects are the coefficients at `positions`."""

    positions: Array

    def spread(self, theta: Array) -> Array:
        """At the best smoothing, the variance is the effects' expected mean square."""
        mean, se = self.estimates()
        return np.full(len(theta), np.sqrt(np.mean(mean**2 + np.nan_to_num(se, posinf=0) ** 2)))

    def own(self, theta: Array, levels: Array) -> float:
        return 0.0

    def estimates(self) -> tuple[Array, Array]:
        return self.record.estimate.values[self.positions], self.record.se[self.positions]


def effects_of(record: PanelRecord) -> list[Effect]:
    """Each `(1 | g)`; and each `s(g, bs='re')` on a rate, if no other kind of term uses g."""
    study, design, found = record.study, record.design, list[Effect]()
    if (declared := study.declared.effects) and study.levels:
        given = record, declared.column, study.levels.labels
        found += [Integrated(*given, own, k) for k, own in enumerate(declared.loadings)]
    for curve in design.curves.values():
        column, at = curve.smooth.spec.variables[0], curve.positions
        predictors = np.unique(design.entries[np.isin(design.entries[:, 2], at), 1])
        alone = curve.smooth.spec.is_random_effect and sum(
            column in x for x in design.reads
        ) == len(at)
        if alone and predictors.max() < len(study.graph.ends):
            loading = 1.0 * np.isin(range(len(study.graph.ends)), predictors)
            levels = list(curve.smooth.learned["margins"][0]["levels"])
            found.append(RandomSmooth(record, column, levels, loading, at))
    return found


class Shifts(NamedTuple):
    """What the effects add to the log rates of some people."""

    effects: list[Effect]
    level: Array  # (people, effects), or -1 for a new one
    node: Array  # likewise: a new level's effect, in standard deviations

    def __call__(self, theta: Array) -> Array:
        """(rows, people, arrows)."""
        total = np.zeros((len(theta), len(self.level), len(self.effects[0].loading)))
        for effect, level, node in zip(self.effects, self.level.T, self.node.T, strict=True):
            value = np.outer(effect.spread(theta), node * (level < 0))
            if (level >= 0).any():
                value[:, level >= 0] = effect.own(theta, level[level >= 0])
            total += value[..., None] * effect.loading
        return total


def averaged(
    effects: list[Effect], level: Array, most: int | None = None
) -> tuple[Array, Array, Shifts]:
    """A person with a new level gets a copy for each node: who, their weights and shifts."""
    nodes, weights = normal_nodes(
        min(_NODES.get(len(effects), 3), most or _NODES[1]), len(effects), _LEAST_WEIGHT
    )
    new = level.min(axis=1) < 0
    person, k = np.nonzero(new[:, None] | (np.arange(len(nodes)) == 0))
    return person, np.where(new[person], weights[k], 1.0), Shifts(effects, level[person], nodes[k])


def effects_table(record: PanelRecord, level: float) -> pd.DataFrame:
    """See `MultiStateFit.random_effects`."""
    tables, arrows = {}, np.array(record.study.graph.arrows)
    for effect in effects_of(record):
        mean, se = effect.estimates()
        reach = record.estimate.critical_value(level) * se
        columns = {"estimate": mean, "se": se, "lower": mean - reach, "upper": mean + reach}
        name = f"{', '.join(arrows[effect.loading > 0])}: {effect.column}"
        tables[name] = pd.DataFrame(columns, effect.levels)
    if not tables:
        raise ModelError("The model has no random effect. Add one to a formula, as (1 | centre).")
    return pd.concat(tables, names=["effect", "level"])
