"""The likelihood of a compartment or state-space model as a PyTensor Op.

The Op calls a particle filter in Python, whose work dwarfs the cost of that call. So it shares the
filter's threads and its compiled code, and the gradient's code is compiled only if a gradient is
ever taken. An ODE can be quicker than a call from Python, so Numba's back end calls its solver
directly.

A *row* is one observation time of one *series*, the data of one group. `theta` is the vector of all
the parameters, of which each series may use only some.
"""

import contextlib
import copy
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Constant, FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

from pmc_markov.compartment.graph.sampler import warn_of_plain_nuts
from pmc_markov.compartment.likelihoods.base import Fault, SeriesLikelihood
from pmc_markov.compartment.likelihoods.smoothed import SmoothedLikelihood
from pmc_markov.compute.calling import call
from pmc_markov.core.progress import unshown
from pmc_markov.core.types import Array
from pmc_markov.graph.op import PythonOp, python_dispatch
from pmc_markov.graph.types import Tensor, TensorLike
from pmc_markov.graph.versions import is_finding_map


class LikelihoodOp(PythonOp):
    """An Op from (theta, seed, observed) to each row's log-likelihood given the earlier rows.

    Unless `alpha` is None, a second output estimates its true gradient, by the parameters of the
    row's series. What is missing from the data is skipped, whatever `observed` holds there.

    `pm.find_MAP` cannot climb a particle filter's rough estimates, and takes no hint from a model
    of how to search. So while it is the caller, the outputs are those of a `SmoothedLikelihood`.
    That is decided at each call, since PyMC may keep one compiled graph for a sampler too.
    """

    def __init__(self, likelihood: SeriesLikelihood, particles: int, alpha: float | None) -> None:
        self.likelihood, self.ensemble = likelihood, likelihood.ensemble
        self.particles, self.alpha = particles, alpha
        self._smoothed: dict[bytes, SmoothedLikelihood] = {}  # by the observations
        self._last: tuple[bytes, list[Array]] = b"", []

    def make_node(self, theta: TensorLike, seed: TensorLike, observed: TensorLike) -> Apply:
        """Build a node with outputs shaped (rows,) and, with a gradient, (rows, parameters)."""
        given = zip((theta, seed, observed), ("float64", "int64", "float64"), strict=True)
        inputs = [pt.as_tensor_variable(x).astype(dtype) for x, dtype in given]
        rows, size = len(self.ensemble.observed), self.ensemble.positions.shape[1]
        shapes = [(rows,)] + [(rows, size)] * (self.alpha is not None)
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def without_gradient(self) -> "LikelihoodOp":
        """Return a copy with only the first output. It shares this Op's smoothed likelihoods."""
        op = copy.copy(self)
        op.alpha = None
        return op

    def observing(self, observed: Array) -> SeriesLikelihood:
        """Return the likelihood of what a PyMC model observes, which may be other data."""
        original = self.ensemble.observed
        observed = np.where(np.isnan(original), np.nan, observed)
        same = np.array_equal(original, observed, equal_nan=True)
        return self.likelihood if same else self.likelihood.observing(observed)

    def compute(self, theta: Array, seed: Array, observed: Array) -> list[Array]:
        """Return the outputs as arrays, reusing the last result if the inputs are unchanged."""
        smooth = self.likelihood.is_random and is_finding_map()
        # A chain that stays where it is asks again, as when pointwise terms are computed.
        key = theta.tobytes() + seed.tobytes() + observed.tobytes() + bytes([smooth])
        last = self._last
        if key != last[0]:
            if smooth:
                found = self._smooth(theta, observed)
            else:
                found = self._filter(theta, int(seed), observed)
            self._last = last = key, found
        return [x.copy() for x in last[1][: 1 + (self.alpha is not None)]]

    def _smooth(self, theta: Array, observed: Array) -> list[Array]:
        """Return the terms and gradients of the smooth approximation that `find_MAP` optimises."""
        if (key := observed.tobytes()) not in self._smoothed:
            self._smoothed[key] = SmoothedLikelihood(self.observing(observed), self.particles)
        with unshown():
            return [*self._smoothed[key](theta)]

    def _filter(self, theta: Array, seed: int, observed: Array) -> list[Array]:
        """Return each row's term and gradient. They are -inf and 0 where the model cannot run."""
        if self.ensemble.parameters.allows(theta).all():
            with contextlib.suppress(Fault), unshown():
                run = self.observing(observed).evaluate(theta, self.particles, seed, self.alpha)
                terms = np.where(np.isnan(run.log_likelihood), -np.inf, run.log_likelihood)
                return [terms, np.where(np.isfinite(run.gradient), run.gradient, 0.0)]
        size = self.ensemble.positions.shape[1]
        return [np.full(len(observed), -np.inf), np.zeros((len(observed), size))]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Declare that the outputs can be differentiated only by `theta`."""
        return [[position == 0] * len(node.outputs) for position in range(3)]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], bars: Sequence[Tensor]
    ) -> list[Tensor]:
        """Return the gradient by each input, given `bars`, the gradients by the outputs."""
        if not isinstance(bars[1].type, DisconnectedType):
            raise NotImplementedError(
                "This likelihood has no second derivative. Use pmm.laplace for standard errors."
            )
        if self.likelihood.is_random:
            warn_of_plain_nuts()
        where = self.ensemble.positions[self.ensemble.series_of_row].ravel()
        terms = (bars[0][:, None] * outputs[1]).ravel()
        slope = pt.inc_subtensor(pt.zeros_like(inputs[0])[where], terms)
        return [slope, DisconnectedType()(), DisconnectedType()()]


@register_funcify_and_cache_key(LikelihoodOp)
def _numba_dispatch(op: LikelihoodOp, node: Apply, **kwargs: Any) -> tuple[Callable, None]:
    """Return the Op's function for Numba's back end, and None for its cache key.

    It calls a compiled likelihood directly if there is one, and otherwise calls Python. It cannot
    be cached, since it holds an address.
    """
    observed, has_gradient = node.inputs[2], op.alpha is not None
    compiled = isinstance(observed, Constant) and op.observing(observed.data).compiled(has_gradient)
    if not compiled:
        return python_dispatch(op, node)
    address, data, shape = compiled

    @numba.njit
    def both(theta: Array, seed: Array, observed: Array) -> tuple[Array, Array]:
        terms = np.empty(shape)
        call(address, (data, np.ascontiguousarray(theta), terms))
        return terms[:, 0], terms[:, 1:]

    return both if has_gradient else numba.njit(lambda *given: both(*given)[0]), None


@node_rewriter([LikelihoodOp])
def _drop_unused_gradient(graph: FunctionGraph, node: Apply) -> dict[Tensor, Tensor] | None:
    """Replace the Op by one that computes no gradient, if nothing uses that output."""
    op = node.op
    if op.alpha is None or graph.clients[node.outputs[1]]:
        return None
    return {node.outputs[0]: op.without_gradient()(*node.inputs)}


optdb.register(
    "pmc_markov_filter", in2out(_drop_unused_gradient), "fast_run", "fast_compile", position=3
)
