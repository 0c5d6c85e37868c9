"""A user's simulator together with its data, its parameters and the way to score its runs.

A *run* is one output of the simulator. Its *score* is a pseudo-log-likelihood, which says how well
the run matches a data set.
"""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array, Seed
from pmc_markov.inference.optimise.bounds import Box
from pmc_markov.inference.parameters import Parameters
from pmc_markov.simulator.fitting.checkpoint import Checkpoint
from pmc_markov.simulator.fitting.runner import Call, Caller
from pmc_markov.tables.types import FilePath


def absent(*args: Any) -> NoReturn:
    """Raise an error. This stands in for the functions of a model that was loaded from a file."""
    raise ModelError(
        "Functions are not saved, and this needs the simulator. Use pmm.load(path, model=...)."
    )


def _with_values(
    simulate: Callable[..., ArrayLike],
    held: dict[str, float],
    params: dict[str, float],
    rng: np.random.Generator,
) -> ArrayLike:
    """Call `simulate` with the `held` values for the parameters that `params` lacks."""
    return simulate(held | params, rng)


@dataclass(frozen=True)
class Simulation:
    """The parts of a `SimulatorModel` that its search and its fit need."""

    call: Call
    observed: Array
    score: Callable[[Array, Array], float]
    at_once: bool  # whether `score.pairwise` takes many pairs of data and run in one call
    parameters: Parameters

    @cached_property
    def box(self) -> Box:
        """The map to the search's unit coordinates, in which the bounds are 0 and 1."""
        return Box.around(self.parameters.bounds, self.parameters.bounds[:, 0], logarithms=True)

    def without(self, fixed: Array) -> Self:
        """The simulation as a function of the parameters that are NaN in `fixed`."""
        if (free := np.isnan(fixed)).all():
            return self
        names = self.parameters.names
        rest = Parameters(np.array(names, object)[free].tolist(), self.parameters.bounds[free])
        held = dict(zip(names, fixed.tolist(), strict=True))
        simulate = partial(_with_values, self.call.function, held)
        return replace(self, call=Call(simulate, self.call.shape, rest.names), parameters=rest)

    def runner(
        self,
        seed: Seed,
        budget: int,
        executor: Executor | None = None,
        checkpoint: FilePath | None = None,
    ) -> Caller:
        """Return a `Caller` that may run the simulator `budget` times, and log to `checkpoint`."""
        if self.call.function is absent:
            absent()
        width = 1 + len(self.parameters.bounds) + self.observed.size
        log = None if checkpoint is None else Checkpoint(checkpoint, width)
        return Caller(self.call, np.random.default_rng(seed), budget, executor, log)

    def pairwise(self, data: Array, runs: Array) -> Array:
        """Score each data set against each run, and return an array (data sets, runs).

        A value that is missing from the observed data is taken as missing from every data set.
        """
        score: Any = self.score
        data = np.where(np.isnan(self.observed), np.nan, data)
        if self.at_once and len(runs) * len(data) > 100:
            return score.pairwise(data, runs)
        return np.array([[float(score(data_set, run)) for run in runs] for data_set in data])

    def scores(self, runs: Array, runner: Caller | None = None) -> Array:
        """Return each run's score for the observed data, with NaN where a run or its score failed.

        Scores that are not finite are counted as failures of `runner`, if it is given.
        """
        sound = np.isfinite(runs.reshape(len(runs), -1)[:, 0])
        scores = np.full(len(runs), np.nan)
        scores[sound] = self.pairwise(self.observed[None], runs[sound])[0]
        if runner:
            unscored = int((sound & ~np.isfinite(scores)).sum())
            runner.count_failures(unscored, "its log-likelihood was not finite")
        return np.where(np.isfinite(scores), scores, np.nan)
