"""The kernels of the multistate likelihoods as Ops, and each subject's log-likelihood from them.

For panel data, follow-up is cut into *pieces* with constant rates. A *segment* is a run of pieces
that ends where the state is certain. Segments run `WIDTH` at a time in a *block*, one in each SIMD
*lane*, and a *slot* is the k-th piece of every segment in a block. The *predictors* of a piece are
its log rates, its logits of recording errors, and any log weights of states.

For exactly timed data, a *stay* is a spell in one state. The part of a rate that changes with time
is a *curve*, which is evaluated at quadrature *nodes*, and each stay covers a range of those nodes.
"""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply

from pmc_markov.compute.lanes import WIDTH
from pmc_markov.core.types import Array
from pmc_markov.graph.op import Kernel, KernelOp, PythonOp, Tensors, as_data
from pmc_markov.graph.types import Shape, Tensor
from pmc_markov.multistate.data.histories.exposure import Exposure
from pmc_markov.multistate.data.pieces import Blocks
from pmc_markov.multistate.kernels.derivatives import segment_curvature, segment_scores
from pmc_markov.multistate.kernels.layout import Layout
from pmc_markov.multistate.kernels.ranges import Ranges, range_spread, range_sums


class SegmentScores(KernelOp):
    """Each segment's log-likelihood, shaped (blocks, WIDTH), and its gradient by the predictors.

    The inputs are the fields of a `Layout`, and the predictors, of shape (predictors, slots,
    WIDTH).
    """

    record, output_ndims, is_likelihood = Layout, (2, 3), True

    def kernel(self) -> Kernel:
        return segment_scores

    def shapes(self, *shapes: Shape) -> list[Shape]:
        return [(shapes[Layout._fields.index("start")][0], WIDTH), tuple(shapes[-1])]

    def vjp(self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]) -> list[Tensor]:
        *layout, predictors = inputs
        parts = [] if bars[0] is None else [outputs[1] * bars[0][Layout(*layout).block]]
        if bars[1] is not None:
            parts.append(SegmentCurvature()(*layout, predictors, bars[1]))
        return [sum(parts[1:], parts[0])]


class SegmentCurvature(KernelOp):
    """The Hessian of the total log-likelihood by the predictors, times a direction."""

    record, output_ndims = Layout, (3,)

    def kernel(self) -> Kernel:
        return segment_curvature

    def shapes(self, *shapes: Shape) -> list[Shape]:
        return [tuple(shapes[-1])]


def subject_log_likelihoods(blocks: Blocks, predictors: Tensor, added: Tensor = None) -> Tensor:
    """Return each subject's weighted log-likelihood of panel data, with shape (subjects,).

    `predictors` has the shape (predictors, slots, WIDTH). `added` has a further term of the
    log-likelihood for each piece, with shape (slots, WIDTH).
    """
    layout = as_data(blocks.layout)
    lane, subject, weight = as_data([blocks.lane, blocks.subject, blocks.weight])
    values = SegmentScores()(*layout, predictors)[0]
    if added is not None:
        values = values[Layout(*layout).block].inc(added)
    values = values.ravel()[lane]
    # A segment that is conditioned on has a negative weight, which must not turn -inf into +inf.
    terms = pt.switch(values > -np.inf, values * weight, -np.inf)
    return pt.zeros(blocks.subject.max() + 1)[subject].inc(terms)


class RangeSums(KernelOp):
    """Sums of values (nodes, columns) over each range of nodes, with shape (ranges, columns).

    This integrates a curve over each stay.
    """

    record, output_ndims = Ranges, (2,)

    def kernel(self) -> Kernel:
        return range_sums

    def shapes(self, *shapes: Shape) -> list[Shape]:
        return [(shapes[0][0], shapes[-1][1])]

    def vjp(self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]) -> list[Tensor]:
        return [RangeSpread()(*inputs[:-1], bars[0])]


class RangeSpread(KernelOp):
    """The transpose of `RangeSums`: at each node, the total over the ranges that hold it."""

    record, output_ndims = Ranges, (2,)

    def kernel(self) -> Kernel:
        return range_spread

    def shapes(self, *shapes: Shape) -> list[Shape]:
        return [(shapes[2][0], shapes[-1][1])]

    def vjp(self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]) -> list[Tensor]:
        return [RangeSums()(*inputs[:-1], bars[0])]


def stay_log_likelihoods(
    exposures: list[Exposure], weights: Array, x: Tensor, offsets: Tensor = None
) -> Tensor:
    """Return each subject's weighted log-likelihood of exactly timed stays, shaped (subjects,).

    It is the sum of the log rates at the subject's moves, less the integral of each rate over the
    stays. `exposures` has the data of each arrow, and `x` the standardised coefficients. `offsets`,
    of shape (subjects, arrows), are added to the log rates.
    """
    x, terms = pt.concatenate([x, np.ones(1)]), pt.zeros(len(weights))
    for arrow, exposure in enumerate(exposures):
        if not len(exposure.subject):
            continue
        subject, steady, moving = as_data([exposure.subject, exposure.steady, exposure.moving])
        length, mover, at_moves = as_data([exposure.length, exposure.mover, exposure.at_moves])
        first, then = np.split(exposure.coefficient, [exposure.steady.shape[1]])
        curve = length * pt.exp(moving @ x[then]) if len(then) else length
        sums = RangeSums()(*as_data(exposure.ranges), curve[:, None])[:, 0]
        if offsets is not None:
            sums = sums * pt.exp(offsets[subject, arrow])
            terms = terms + np.bincount(exposure.mover, minlength=len(weights)) * offsets[:, arrow]
        terms = terms[subject].inc(-sums * pt.exp(steady @ x[first]) if len(first) else -sums)
        if len(exposure.mover):
            terms = terms[mover].inc(at_moves @ x[exposure.coefficient])
    return terms * as_data([weights])[0]


class MarginalTerms(PythonOp):
    """An Op for log-likelihood terms that Python computes, with random effects integrated out.

    `function(coefficients, 1)` must return the terms and their Jacobian (terms, coefficients),
    which are the Op's two outputs. Its second argument is the order of derivative. The Op can be
    differentiated only once.
    """

    def __init__(self, function: Callable[[Array, int], tuple[Array, Array]]) -> None:
        self.function = function

    def make_node(self, x: Tensor) -> Apply:
        coefficients = pt.as_tensor_variable(x).astype("float64")
        return Apply(self, [coefficients], [pt.dvector(), pt.dmatrix()])

    def compute(self, *arrays: Array) -> list[Array]:
        return list(self.function(arrays[0], 1))

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> list[Tensor]:
        if not isinstance(cotangents[1].type, DisconnectedType):
            return [grad_not_implemented(self, 0, inputs[0])]
        return [pt.specify_shape(cotangents[0] @ outputs[1], inputs[0].type.shape)]
