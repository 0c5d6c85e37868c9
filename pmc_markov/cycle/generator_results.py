"""The questions that fitted rates answer."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pmc_markov.compute.matrix_kernels import expm
from pmc_markov.core.limits import read_times
from pmc_markov.core.types import Array, Numbers, Panels
from pmc_markov.cycle import plots
from pmc_markov.cycle.fitting.rates_record import RatesRecord
from pmc_markov.inference.draws import Draws
from pmc_markov.inference.fit import Fit
from pmc_markov.inference.questions import at_times, question
from pmc_markov.tables import matrices

if TYPE_CHECKING:
    from pmc_markov.cycle.generator import GeneratorModel


class GeneratorFit(Fit):
    """A fitted `GeneratorModel`."""

    family = "generator"
    model: "GeneratorModel"
    _record: RatesRecord

    @property
    def _square(self) -> dict[str, Any]:
        return {"source": self.model.states, "target": self.model.states}

    @question()
    def rates(self, level: float = 0.95, *, draws: bool = False) -> xr.Dataset:
        """The matrix of rates, Q, whose rows sum to zero."""
        generator = self._record.moves.graph.generator
        return self._record.derive(lambda rows: generator(rows.values), self._square, level, draws)

    @question()
    def transition_probabilities(
        self, time: Numbers = 1, level: float = 0.95, *, draws: bool = False
    ) -> xr.Dataset:
        """The chance of each target state after `time` (one or several), from each source."""
        wanted, graph = read_times(time, 0), self._record.moves.graph

        def chances(rates: Draws) -> Array:
            generators = graph.generator(np.maximum(rates.values, 0))[:, None]
            return np.clip(expm(generators * wanted[:, None, None]), 0, 1)

        return at_times(
            self._record.derive(chances, {"time": wanted} | self._square, level, draws), time
        )

    def plot(self, ax: Panels | None = None) -> Panels:
        """Draw the observed proportions against the fitted chances over each gap."""
        moves = self._record.moves
        return plots.proportions(moves, moves.chances(self._estimate.values), ax)

    def _tables(self) -> list[pd.DataFrame]:
        generator = self._record.moves.graph.generator(self._estimate.values)
        return [matrices.labelled(generator + 0.0, self.model.states), self.summary()]
