"""The panel kernels as Ops."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply

from pmc_markov.compute.lanes import WIDTH
from pmc_markov.core.types import Array
from pmc_markov.graph.op import KernelOp, PythonOp, as_data
from pmc_markov.graph.types import Tensor
from pmc_markov.multistate.data.histories.exposure import Exposure
from pmc_markov.multistate.data.pieces import Blocks
from pmc_markov.multistate.kernels.derivatives import segment_curvature, segment_scores
from pmc_markov.multistate.kernels.layout import Layout
from pmc_markov.multistate.kernels.ranges import Ranges, range_spread, range_sums


class SegmentScores(KernelOp):
    """Each segment's log-likelihood and its gradient."""

    record, output_ndims, is_likelihood = Layout, (2, 3), True

    def kernel(self) -> Any:
        return segment_scores

    def shapes(self, *shapes: Any) -> list[tuple[Any, ...]]:
        return [(Layout(*shapes[:-1]).start[0], WIDTH), tuple(shapes[-1])]

    def vjp(self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]) -> list[Tensor]:
        *layout, predictors = inputs
        parts = [] if bars[0] is None else [outputs[1] * bars[0][Layout(*layout).block]]
        if bars[1] is not None:
            parts.append(SegmentCurvature()(*layout, predictors, bars[1]))
        return [sum(parts[1:], parts[0])]


class SegmentCurvature(KernelOp):
    """The Hessian times a direction."""

    record, output_ndims = Layout, (3,)

    def kernel(self) -> Any:
        return segment_curvature

    def shapes(self, *shapes: Any) -> list[tuple[Any, ...]]:
        return [tuple(shapes[-1])]


def subject_log_likelihoods(blocks: Blocks, predictors: Tensor, added: Tensor = None) -> Tensor:
    """One value for each subject, from predictors of shape (predictors, slots, WIDTH).

    `added` has a further term for each piece, with shape (slots, WIDTH).
    """
    layout = as_data(blocks.layout)
    lane, subject, weight = as_data([blocks.lane, blocks.subject, blocks.weight])
    values = SegmentScores()(*layout, predictors)[0]
    if added is not None:
        values = values[Layout(*layout).block].inc(added)
    values = values.ravel()[lane]
    terms = pt.switch(values > -np.inf, values * weight, -np.inf)
    return pt.zeros(blocks.subject.max() + 1)[subject].inc(terms)


class RangeSums(KernelOp):
    """The integral of a curve over each stay."""

    record, output_ndims = Ranges, (2,)

    def kernel(self) -> Any:
        return range_sums

    def shapes(self, *shapes: Any) -> list[tuple[Any, ...]]:
        return [(shapes[0][0], shapes[-1][1])]

    def vjp(self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]) -> list[Tensor]:
        return [RangeSpread()(*inputs[:-1], bars[0])]


class RangeSpread(KernelOp):
    """The transpose of `RangeSums`."""

    record, output_ndims = Ranges, (2,)

    def kernel(self) -> Any:
        return range_spread

    def shapes(self, *shapes: Any) -> list[tuple[Any, ...]]:
        return [(shapes[2][0], shapes[-1][1])]

    def vjp(self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]) -> list[Tensor]:
        return [RangeSums()(*inputs[:-1], bars[0])]


def stay_log_likelihoods(
    exposures: list[Exposure], weights: Array, x: Tensor, offsets: Tensor = None
) -> Tensor:
    """One value for each subject, of exactly timed stays, from standardised coefficients.

    `offsets`, of shape (subjects, arrows), are added to the log rates.
    """
    x, terms = pt.concatenate([x, np.ones(1)]), pt.zeros(len(weights))
    for arrow, own in enumerate(exposures):
        if not len(own.subject):
            continue
        subject, steady, moving, length, mover, at_moves = as_data(
            [own.subject, own.steady, own.moving, own.length, own.mover, own.at_moves]
        )
        first, then = np.split(own.coefficient, [own.steady.shape[1]])
        curve = length * pt.exp(moving @ x[then]) if len(then) else length
        sums = RangeSums()(*as_data(own.ranges), curve[:, None])[:, 0]
        if offsets is not None:
            sums = sums * pt.exp(offsets[subject, arrow])
            terms = terms + np.bincount(own.mover, minlength=len(weights)) * offsets[:, arrow]
        terms = terms[subject].inc(-sums * pt.exp(steady @ x[first]) if len(first) else -sums)
        terms = terms[mover].inc(at_moves @ x[own.coefficient]) if len(own.mover) else terms
    return terms * as_data([weights])[0]


class MarginalTerms(PythonOp):
    """Terms and their Jacobian, from a function of the coefficients and an order of derivative."""

    def __init__(self, function: Callable[[Array, int], tuple[Array, Array]]) -> None:
        self.function = function

    def make_node(self, x: Tensor) -> Any:
        return Apply(
            self, [pt.as_tensor_variable(x).astype("float64")], [pt.dvector(), pt.dmatrix()]
        )

    def compute(self, *arrays: Any) -> list[Array]:
        return list(self.function(arrays[0], 1))

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        if not isinstance(cotangents[1].type, DisconnectedType):
            return [grad_not_implemented(self, 0, inputs[0])]
        return [pt.specify_shape(cotangents[0] @ outputs[1], inputs[0].type.shape)]
