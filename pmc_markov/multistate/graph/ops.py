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
from pytensor.gradient import DisconnectedType, disconnected_grad, grad_not_implemented
from pytensor.graph import Apply

from pmc_markov.compute.lanes import WIDTH
from pmc_markov.core.types import Array
from pmc_markov.graph.linking import Code
from pmc_markov.graph.op import Kernel, KernelOp, PythonOp, Tensors, as_data
from pmc_markov.graph.types import Shape, Tensor, TensorLike
from pmc_markov.multistate.data.histories.exposure import Exposure
from pmc_markov.multistate.data.pieces import Blocks
from pmc_markov.multistate.kernels.derivatives import Regression
from pmc_markov.multistate.kernels.layout import Layout
from pmc_markov.multistate.kernels.ranges import Ranges, range_spread, range_sums
from pmc_markov.multistate.kernels.series import Pattern, name_of, pattern_of, series_code
from pmc_markov.multistate.kernels.subjects import (
    NO_ROWS,
    WITH_SCORES,
    Subjects,
    subject_curvature,
    subject_gradient,
    subject_terms,
)


class _PanelOp(KernelOp):
    """An Op of `kernels.subjects`, for one pattern of arrows.

    Its inputs are the fields of three records, the slopes, the added rows, and then its own.
    """

    __props__: tuple[str, ...] = ("pattern",)
    records = Layout, Regression, Subjects

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, self._symbol = pattern, name_of(pattern)

    def code(self) -> Code:
        return Code(self._symbol, series_code(self.pattern))

    def make_node(self, *inputs: TensorLike) -> Apply:
        # With their shapes known, the outputs need no check, which takes Numba seconds to compile.
        tensors = super().make_node(*inputs).inputs
        shapes = self.shapes(*(x.type.shape for x in tensors))
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def _shape(self, shapes: tuple[Shape, ...], field: str) -> Shape:
        """Return the shape of the input that is this field of a record."""
        return shapes[[name for x in self.records for name in x._fields].index(field)]

    def __str__(self) -> str:
        return type(self).__name__


class SubjectTerms(_PanelOp):
    """Each subject's log-likelihood, and the scores, which only `SubjectGradient` may read.

    The scores are those of `width` predictors. The last input is always `WITH_SCORES`.
    """

    __props__ = ("pattern", "width")
    output_ndims, is_likelihood = (1, 3), True

    def __init__(self, pattern: Pattern, width: int) -> None:
        super().__init__(pattern)
        self.width = width

    def kernel(self) -> Kernel:
        return subject_terms

    def shapes(self, *shapes: Shape) -> list[Shape]:
        slots = self._shape(shapes, "block")[0]
        return [self._shape(shapes, "zeros"), (slots, self.width, WIDTH)]

    def vjp(self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]) -> list[Tensor]:
        if bars[0] is None:
            return [None] * 3
        # The scores only save work: the gradient is differentiated by the slopes and rows directly.
        scores = disconnected_grad(outputs[1])
        by_slopes, by_added = SubjectGradient(self.pattern)(*inputs[:-1], scores, bars[0])
        # This changes no number. PyTensor fuses a user's sums over rows into an elementwise step,
        # whereas a sum that stood alone would take Numba seconds to compile.
        return [by_slopes, pt.minimum(by_added, np.inf), None]


class SubjectGradient(_PanelOp):
    """The gradient of a weighted sum of `SubjectTerms`, from its scores and those weights."""

    output_ndims = (1, 2)

    def kernel(self) -> Kernel:
        return subject_gradient

    def shapes(self, *shapes: Shape) -> list[Shape]:
        return list(shapes[-4:-2])

    def vjp(self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]) -> list[Tensor]:
        pairs = zip(bars, outputs, strict=True)
        direction = [pt.zeros_like(x) if bar is None else bar for bar, x in pairs]
        *given, _, weights = inputs
        *changes, by_weight = SubjectCurvature(self.pattern)(*given, weights, *direction)
        return [*changes, None, by_weight]


class SubjectCurvature(_PanelOp):
    """The Hessian of a weighted sum of `SubjectTerms` times a direction, and the terms' changes."""

    output_ndims = (1, 2, 1)

    def kernel(self) -> Kernel:
        return subject_curvature

    def shapes(self, *shapes: Shape) -> list[Shape]:
        return [*shapes[-2:], shapes[-3]]


def subject_log_likelihoods(
    blocks: Blocks,
    regression: Regression | None = None,
    slopes: Tensor | None = None,
    rows: Array | None = None,
    added: Tensor | None = None,
) -> Tensor:
    """Return each subject's weighted log-likelihood of panel data, with shape (subjects,).

    The predictors are the `regression` with these `slopes`, plus a row of `added` on the log rates.
    `rows` (slots, WIDTH) says which row each piece takes. Either pair may be left out.
    """
    if regression is None:
        columns, entries = np.zeros((len(blocks.piece), 0, WIDTH)), np.zeros((0, 2), np.int64)
        regression, slopes = Regression(columns, entries, NO_ROWS), np.zeros(0)
    data = as_data([*blocks.layout, *regression, *blocks.subjects(rows)])
    op = SubjectTerms(pattern_of(blocks.layout.sparse), int(blocks.layout.widths[0]))
    return op(*data, slopes, NO_ROWS if added is None else added, WITH_SCORES)[0]


class RangeSums(KernelOp):
    """Sums of values (nodes, columns) over each range of nodes, with shape (ranges, columns).

    This integrates a curve over each stay.
    """

    records, output_ndims = (Ranges,), (2,)

    def kernel(self) -> Kernel:
        return range_sums

    def shapes(self, *shapes: Shape) -> list[Shape]:
        return [(shapes[0][0], shapes[-1][1])]

    def vjp(self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]) -> list[Tensor]:
        return [RangeSpread()(*inputs[:-1], bars[0])]


class RangeSpread(KernelOp):
    """The transpose of `RangeSums`: at each node, the total over the ranges that hold it."""

    records, output_ndims = (Ranges,), (2,)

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
