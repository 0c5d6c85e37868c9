"""A user's simulator as an observed PyMC variable, for sequential Monte Carlo.

A *run* is one output of the simulator. Its *score* is a pseudo-log-likelihood, which says how well
the run matches the data.
"""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op

from pmc_markov.compute.random_kernels import SEEDS
from pmc_markov.core.types import Array
from pmc_markov.graph.types import Size, Tensor
from pmc_markov.graph.versions import pm


class _RunScore(Op):
    """An Op that gives the score of one run, by calling a Python function. It has no gradient."""

    def __init__(self, score: Callable[[Array], float]) -> None:
        self.score = score

    def make_node(self, run: Tensor) -> Apply:
        return Apply(self, [pt.as_tensor_variable(run)], [pt.dscalar()])

    def perform(self, node: Apply, inputs: list[Array], storage: list[list[Array | None]]) -> None:
        storage[0][0] = np.array(self.score(inputs[0]), dtype=float)


def observe_runs(
    name: str,
    call: Callable[[Array], tuple[Array, str]],
    params: Tensor,
    observed: Array,
    score: Callable[[Array], float],
) -> Tensor:
    """Add a `pm.Simulator` to the current model, and return it.

    Its log density is the `score` of one fresh run, which is -inf if that run fails. `call` takes
    rows of a seed and the parameters, and returns a flat run for each with the cause of any
    failure. The variable's value is `observed`, flattened.
    """

    def draw(
        rng: np.random.Generator, theta: Array, like: Array, size: Size | None = None
    ) -> Array:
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
