"""The panel kernels as Ops."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmc_markov.compute.lanes import WIDTH
from pmc_markov.graph.op import KernelOp, as_data
from pmc_markov.graph.types import Tensor
from pmc_markov.multistate.data.pieces import Blocks
from pmc_markov.multistate.kernels.derivatives import segment_curvature, segment_scores
from pmc_markov.multistate.kernels.layout import Layout


class SegmentScores(KernelOp):
    """Each segment's log-likelihood and its gradient."""

    record, output_ndims = Layout, (2, 3)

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
