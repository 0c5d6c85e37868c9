"""`GeneratorFit`: the rates that a `GeneratorModel` estimated, and what follows from them."""

import numpy as np
import pandas as pd
import xarray as xr

from pmc_markov.compute.matrix_kernels import expm
from pmc_markov.core.limits import read_times
from pmc_markov.core.types import Array, Numbers, Panels
from pmc_markov.cycle import plots
from pmc_markov.cycle.fitting.rates_record import RatesRecord
from pmc_markov.inference.draws import Draws
from pmc_markov.inference.fit import Fit, ModelType
from pmc_markov.inference.questions import at_times, question
from pmc_markov.tables import matrices


class GeneratorFit(Fit[ModelType]):
    """A fitted `GeneratorModel`, whose parameters are the rates of the allowed arrows."""

    family = "generator"
    _record: RatesRecord

    @property
    def _square(self) -> dict[str, list[str]]:
        """The coordinates of a source by target matrix."""
        return {"source": self._record.moves.states, "target": self._record.moves.states}

    @question()
    def rates(self, level: float = 0.95, *, draws: bool = False) -> xr.Dataset:
        """The matrix of rates, Q, whose rows sum to zero.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper`, with dims (source, target). `draws=True` adds `draws`,
            which has a first dim `draw`.
        """
        generator = self._record.moves.graph.generator
        return self._record.derive(lambda rows: generator(rows.values), self._square, level, draws)

    @question()
    def transition_probabilities(
        self, time: Numbers = 1, level: float = 0.95, *, draws: bool = False
    ) -> xr.Dataset:
        """The chance of each target state after `time` (one or several), from each source.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper`, with dims (time, source, target), or without `time` if
            it is one number. `draws=True` adds `draws`, which has a first dim `draw`.
        """
        wanted, graph = read_times(time, 0), self._record.moves.graph

        def chances(rates: Draws) -> Array:
            generators = graph.generator(np.maximum(rates.values, 0))[:, None]
            return np.clip(expm(generators * wanted[:, None, None]), 0, 1)

        answer = self._record.derive(chances, {"time": wanted, **self._square}, level, draws)
        return at_times(answer, time)

    def plot(self, ax: Panels | None = None) -> Panels:
        """Plot the observed proportions against the fitted probabilities over each gap.

        Returns
        -------
        Axes
            The axes that were drawn on.
        """
        moves = self._record.moves
        return plots.proportions(moves, moves.chances(self._estimate.values), ax)

    def _tables(self) -> list[pd.DataFrame]:
        generator = self._record.moves.graph.generator(self._estimate.values)
        return [matrices.labelled(generator + 0.0, self._record.moves.states), self.summary()]
