"""A simulator and its pseudo-likelihood as a PyMC variable."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op

from pmc_markov.compute.random_kernels import SEEDS
from pmc_markov.core.types import Array
from pmc_markov.graph.types import Tensor
from pmc_markov.graph.versions import pm


class _RunScore(Op):
    """A Python function of one run."""

    def __init__(self, score: Callable[[Array], float]) -> None:
        self.score = score

    def make_node(self, run: Any) -> Any:
        return Apply(self, [pt.as_tensor_variable(run)], [pt.dscalar()])

    def perform(self, node: Any, inputs: Any, storage: Any) -> None:
        storage[0][0] = np.array(self.score(inputs[0]), dtype=float)


def observe_runs(
    name: str,
    call: Callable[[Array], tuple[Array, Any]],
    params: Tensor,
    observed: Array,
    score: Callable[[Array], float],
) -> Tensor:
    """A `pm.Simulator` whose log density is the score of one fresh run, and -inf if that fails."""

    def draw(rng: np.random.Generator, theta: Array, like: Array, size: Any = None) -> Array:
        shape = theta.shape[:-1] if size is None else tuple(size)
        points = np.broadcast_to(theta, (*shape, theta.shape[-1])).reshape(-1, theta.shape[-1])
        runs, _ = call(np.c_[rng.integers(SEEDS, size=len(points)), points])
        return runs.reshape(*shape, -1)

    return pm.Simulator(
        name,
        draw,
        params,
        np.zeros(observed.size),  # only to give the output its length
        distance=lambda epsilon, data, run: _RunScore(score)(run),
        signature="(p),(n)->(n)",
        observed=pt.constant(observed.flatten()),  # in a tensor, PyMC does not impute a NaN
    )
