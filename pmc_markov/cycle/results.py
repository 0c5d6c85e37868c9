"""`CycleFit`: the matrix that a `CycleModel` estimated, its rival maxima, and checks of its fit."""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pmc_markov.core.errors import ModelError
from pmc_markov.core.limits import real_number, whole_number
from pmc_markov.core.types import Array, Panels
from pmc_markov.cycle import plots
from pmc_markov.cycle.fitting.polish import multinomial, powers_of
from pmc_markov.cycle.fitting.record import CycleRecord, at_mode, refits
from pmc_markov.cycle.fitting.search import TIE
from pmc_markov.inference.draws import Draws
from pmc_markov.inference.fit import Fit, ModelType
from pmc_markov.inference.optimise.starts import tied
from pmc_markov.inference.questions import question
from pmc_markov.tables import matrices


def _saturated(tables: Array) -> Array:
    """The log-likelihood of tables (..., gaps, n, n) at their observed proportions: shape (...)."""
    shares = tables / np.maximum(tables.sum(axis=-1, keepdims=True), 1e-300)
    return special.xlogy(tables, shares).sum(axis=(-1, -2, -3))


class CycleFit(Fit[ModelType]):
    """A fitted `CycleModel`. After `fit()`, intervals come from a bootstrap about its maximum."""

    family = "cycle"
    _record: CycleRecord

    @property
    def matrix(self) -> pd.DataFrame:
        """The transition matrix for one cycle, as a DataFrame of `source` by `target`.

        It is the maximum of the likelihood, or the posterior medians rescaled to sum to one.
        """
        power = np.linalg.matrix_power(self._record.step, self._record.counts.steps_per_cycle)
        return matrices.labelled(power, self._record.counts.states)

    @property
    def modes(self) -> pd.DataFrame:
        """The best distinct maxima of the likelihood, as a DataFrame by `mode`, best first.

        Beside each `log_likelihood`, `hits` counts the starts that ended there. `near_periodic`
        marks a matrix that takes people round the states in a regular order. `mass` is a rough
        share of the posterior under flat priors, and `tied` marks a maximum that equals another.
        """
        table = pd.DataFrame(self._record.searched.modes, copy=True).rename_axis("mode")
        return table.assign(tied=tied(table["log_likelihood"].to_numpy(), TIE))

    def mode(self, rank: int) -> Self:
        """Move the fit to the maximum in row `rank` of `modes`, where 0 is the best.

        Returns
        -------
        CycleFit
            A new maximum-likelihood fit, with a bootstrap about that maximum.
        """
        record, count = self._record, len(self._record.searched.found)
        if whole_number("rank", rank, 0) >= count:
            raise ModelError(f"There is no mode {rank}: the search found {count}.")
        estimate, fall = at_mode(
            record.free_counts, record.estimate.names, record.searched, int(rank)
        )
        return type(self)(self.model, replace(record, estimate=estimate, fall=fall, chains=None))

    @question()
    def transition_probabilities(
        self, cycles: float = 1, level: float = 0.95, *, draws: bool = False
    ) -> xr.Dataset:
        """The chance of each target state after `cycles` cycles, from each source.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper`, with dims (source, target). `draws=True` adds `draws`,
            which has a first dim `draw`.
        """
        states = self._record.counts.states
        steps = real_number("cycles", cycles, 0) * self._record.counts.steps_per_cycle
        power = whole_number("cycles", round(steps, 9), 0)
        coords = {"source": states, "target": states}

        def powers(rows: Draws) -> Array:
            return np.linalg.matrix_power(self._record.counts.matrices(rows.values), power)

        return self._record.derive(powers, coords, level, draws)

    def goodness_of_fit(self) -> pd.Series:
        """The likelihood-ratio test against unrestricted multinomial rows.

        The maximum is often on the boundary, so the p-value comes from a parametric bootstrap.

        Returns
        -------
        Series
            `statistic`, which is twice the difference in log-likelihood, and `p_value`.
        """
        counts = self._record.free_counts
        best = self._record.searched.found[0]["matrix"] if self.is_posterior else self._record.step
        chances = powers_of(counts, best)
        statistic = 2 * abs(_saturated(counts.tables) - multinomial(counts.tables, chances)[0])
        tables, _, values = refits(counts, best[None], chances, self._record.searched.seed + 1)
        extreme = 2 * (_saturated(tables) - values) >= statistic - 1e-6
        p_value = (1 + extreme.sum()) / (1 + len(extreme))
        return pd.Series({"statistic": statistic, "p_value": p_value})

    def plot(self, ax: Panels | None = None) -> Panels:
        """Plot the observed proportions against the fitted probabilities over each gap.

        Returns
        -------
        Axes
            The axes that were drawn on.
        """
        counts = self._record.counts
        return plots.proportions(counts, powers_of(counts, self._record.step), ax)

    def plot_modes(self, ax: Panels | None = None) -> Panels:
        """Plot the log-likelihood at which each start of the search ended, in ranked order.

        A level run of points shows a maximum that many starts reached.

        Returns
        -------
        Axes
            The axes that were drawn on.
        """
        best = self._record.searched.modes["log_likelihood"].max()
        return plots.modes(self._record.searched.ranked - best, ax)

    def _tables(self) -> list[pd.DataFrame]:
        return [self.matrix, self.summary()]
