"""A simulator with its data, and the way to score its runs."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array, Seed
from pmc_markov.inference.optimise.bounds import Box
from pmc_markov.inference.parameters import Parameters
from pmc_markov.simulator.fitting.checkpoint import Checkpoint
from pmc_markov.simulator.fitting.runner import Call, Caller


def absent(*args: Any) -> Any:
    """Stand for a function that a saved fit does not have."""
    raise ModelError(
        "Functions are not saved, and this needs the simulator. Use pmm.load(path, model=...)."
    )


def _with_values(
    simulate: Callable[..., Any],
    held: dict[str, float],
    params: dict[str, float],
    rng: np.random.Generator,
) -> Any:
    return simulate(held | params, rng)


@dataclass(frozen=True)
class Simulation:
    """All that a search or a fit needs of a model."""

    call: Call
    observed: Array
    score: Callable[[Array, Array], float]
    at_once: bool  # whether `score.pairwise` takes many pairs of data and run in one call
    parameters: Parameters

    @cached_property
    def box(self) -> Box:
        """The search's coordinates."""
        return Box.around(self.parameters.bounds, self.parameters.bounds[:, 0], logarithms=True)

    def without(self, fixed: Array) -> Self:
        """The simulation as a function of the parameters that are NaN in `fixed`."""
        if (free := np.isnan(fixed)).all():
            return self
        names = self.parameters.names
        rest = Parameters(np.array(names, object)[free].tolist(), self.parameters.bounds[free])
        simulate = partial(
            _with_values, self.call.function, dict(zip(names, fixed.tolist(), strict=True))
        )
        return replace(self, call=Call(simulate, self.call.shape, rest.names), parameters=rest)

    def runner(
        self, seed: Seed, budget: int, executor: Executor | None = None, checkpoint: Any = None
    ) -> Caller:
        """A way to make `budget` calls."""
        if self.call.function is absent:
            absent()
        width = 1 + len(self.parameters.bounds) + self.observed.size
        log = None if checkpoint is None else Checkpoint(checkpoint, width)
        return Caller(self.call, np.random.default_rng(seed), budget, executor, log)

    def pairwise(self, data: Array, runs: Array) -> Array:
        """Each data set against each run. What is missing from ours is missing from all."""
        score: Any = self.score
        data = np.where(np.isnan(self.observed), np.nan, data)
        if self.at_once and len(runs) * len(data) > 100:
            return score.pairwise(data, runs)
        return np.array([[float(score(one, run)) for run in runs] for one in data])

    def scores(self, runs: Array, runner: Caller | None = None) -> Array:
        """Each run's log-likelihood, with NaN where the run or its score failed."""
        sound = np.isfinite(runs.reshape(len(runs), -1)[:, 0])
        scores = np.full(len(runs), np.nan)
        scores[sound] = self.pairwise(self.observed[None], runs[sound])[0]
        if runner:
            unscored = int((sound & ~np.isfinite(scores)).sum())
            runner.count_failures(unscored, "its log-likelihood was not finite")
        return np.where(np.isfinite(scores), scores, np.nan)
