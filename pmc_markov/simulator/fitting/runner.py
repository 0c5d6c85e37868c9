"""Call a user's random function many times: within a budget, and on any executor.

A *point* is a vector of parameters. A call *fails* if it raises an error or its output is not
finite. Its output is then NaN, and the work goes on unless most calls fail.
"""

import math
import pickle
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pmc_markov.compute.random_kernels import SEEDS
from pmc_markov.compute.threads import mapper, spans
from pmc_markov.core.errors import DataWarning, ModelError, warn
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.bounds import Box
from pmc_markov.simulator.fitting.checkpoint import Checkpoint


@dataclass(frozen=True)
class Call:
    """The user's function, and the `shape` that its output must have.

    The function takes the parameters and a random generator. The parameters are a dict if there are
    `names`, and otherwise an array.
    """

    function: Callable[..., ArrayLike]
    shape: tuple[int, ...]
    names: list[str] | None = None

    def __call__(self, calls: Array) -> tuple[Array, str]:
        """Call the function for each row of `calls`, which is a seed and then a point.

        Returns the flattened outputs (calls, size), with a row of NaN for each failure, and the
        cause of the last failure, or "" if there was none.
        """
        outputs = np.full((len(calls), math.prod(self.shape)), np.nan)
        cause = ""
        for output, (seed, *point) in zip(outputs, calls.tolist(), strict=True):
            argument = dict(zip(self.names, point, strict=True)) if self.names else np.array(point)
            try:
                random = np.random.default_rng(int(seed))
                result = np.asarray(self.function(argument, random), dtype=float)
            except Exception as error:
                cause = f"{type(error).__name__}: {error}"
                continue
            if result.shape != self.shape and (result.size > 1 or output.size > 1):
                raise ModelError(
                    f"The function returned shape {result.shape}, but shape {self.shape} is needed."
                )
            if np.isfinite(result).all():
                output[:] = result.ravel()
            else:
                cause = "its output was not finite"
        return outputs, cause


class Caller:
    """Makes batches of calls within a budget, and counts the calls, batches and failures.

    Each call's seed is drawn here, so the executor cannot change an answer. `rounds` is the number
    of batches.
    """

    def __init__(
        self,
        call: Call,
        random: np.random.Generator,
        budget: int,
        executor: Executor | None = None,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        self.call = call
        self.random = random
        self.budget = budget
        self._map = mapper(executor)
        self.checkpoint = checkpoint
        self.calls = self.rounds = self.failures = 0
        self.cause = "see the earlier run"
        self.progress = Progress("Simulating, calls")
        if isinstance(executor, ProcessPoolExecutor):
            try:
                pickle.dumps(call)
            except Exception as error:
                raise ModelError(
                    f"The function cannot be pickled for a process pool ({error}). Define it at "
                    "the top level of a module, or use a thread pool or Dask."
                ) from None

    @property
    def left(self) -> int:
        """The calls that the budget still allows."""
        return self.budget - self.calls

    def seeds(self, count: int) -> Array:
        """Draw `count` new seeds for calls."""
        return self.random.integers(SEEDS, size=count)

    def __call__(self, points: Array, seeds: Array | None = None) -> Array:
        """Return the output at each row of `points`, shaped (points, *shape); NaN for a failure.

        Calls with equal `seeds` have common random numbers. By default each has a new seed.
        """
        assert len(points) <= self.left, "a search planned more calls than its budget"
        calls = np.c_[self.seeds(len(points)) if seeds is None else seeds, points]
        parts = [self.checkpoint.replay(calls)] if self.checkpoint else []
        fresh = calls[sum(map(len, parts)) :]
        chunks = [fresh[a:b] for a, b in spans(len(fresh), min(1 + len(fresh) // 32, 64))]
        for chunk, (outputs, cause) in zip(chunks, self._map(self.call, chunks), strict=True):
            if self.checkpoint:
                self.checkpoint.append(chunk, outputs)
            parts.append(outputs)
            self.cause = cause or self.cause
            self.progress.advance(len(chunk))
        outputs = np.concatenate(parts)
        self.calls = self.calls + len(points)
        self.rounds = self.rounds + 1
        self.count_failures(int(np.isnan(outputs[:, 0]).sum()))
        return outputs.reshape(len(points), *self.call.shape)

    def count_failures(self, count: int, cause: str = "") -> None:
        """Count more failures, and raise a `ModelError` if clearly most calls fail."""
        self.failures = self.failures + count
        self.cause = (count and cause) or self.cause
        if self.failures > self.calls / 2 + np.sqrt(self.calls) or self.failures == self.calls >= 4:
            raise ModelError(
                f"Most calls fail: {self.failures} of {self.calls}. The last cause: {self.cause}."
            )

    def report(self) -> None:
        """Warn of any failures."""
        if self.failures:
            message = f"{self.failures} of {self.calls} calls failed and were left out."
            warn(f"{message} The last cause: {self.cause}.", DataWarning)


@dataclass(frozen=True)
class Loss:
    """The noisy function that a search minimises, which is NaN where a call fails.

    It takes points (points, p) in unit coordinates, in which each parameter's bounds are 0 and 1,
    and returns a loss for each. `score` turns the outputs of the calls into those losses.
    """

    runner: Caller
    box: Box
    score: Callable[[Array], Array] = lambda outputs: outputs

    def __call__(self, points: Array, seeds: Array | None = None) -> Array:
        return self.score(self.runner(self.box.from_unit(points), seeds))


def mean(values: Array) -> float:
    """The mean over calls that did not fail; NaN if all did."""
    return float(np.nansum(values) / count) if (count := np.isfinite(values).sum()) else np.nan


def spread(values: Array) -> float:
    """The standard deviation over calls that did not fail; 0 if too few are left."""
    return float(np.nanstd(values, ddof=1)) if np.isfinite(values).sum() > 1 else 0.0
