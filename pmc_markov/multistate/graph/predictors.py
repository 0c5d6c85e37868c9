"""PyTensor graphs from a multistate model's coefficients to the predictors that its kernel takes.

Follow-up is cut into *pieces* with constant rates. A piece's *predictors* are its log rates, its
logits of recording errors, and any log weights of states. The kernel takes pieces in *slots* of
`WIDTH`, which it computes at once.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array
from pmc_markov.formula.design import Design
from pmc_markov.graph.op import as_data
from pmc_markov.graph.types import Tensor, TensorLike
from pmc_markov.graph.versions import pm
from pmc_markov.inference.graph.coefficients import predictor_slopes
from pmc_markov.inference.graph.draws import OFFSET_MARK
from pmc_markov.multistate.data.link import Link
from pmc_markov.multistate.kernels.derivatives import Regression

_WALL = 0.02  # how far a log shape strays past its range, as a standard deviation


def regression_predictors(regression: Regression, design: Design) -> Callable[[Tensor], Tensor]:
    """Return a function from standardised coefficients to the design's linear predictors.

    The function takes a vector, and returns a tensor of shape (predictors, slots, WIDTH). It is the
    PyTensor form of `PanelLikelihood.predictors`.
    """
    columns, entries, _ = regression
    slots, width = len(columns), columns.shape[1]
    (flat,) = as_data([np.ascontiguousarray(columns.swapaxes(0, 1)).reshape(width, -1)])
    entries = np.c_[entries, design.all_entries[:, 2]]
    count = len(design.labels)

    def predictors(x: Tensor) -> Tensor:
        x = x if (design.unit == 1).all() else x * design.unit
        x = pt.concatenate([x, np.ones(1)]) if len(design.offsets) else x
        slopes = predictor_slopes(entries, (width, count), x)
        return pt.dot(slopes, flat).reshape((count, slots, -1))

    return predictors


def linked(link: Link, outer: Tensor) -> tuple[Tensor, Tensor | None]:
    """Turn the design's linear predictors, `outer`, into the kernel's, by `Link.inner` on tensors.

    Return those, and the log density (slots, WIDTH) that was taken out of each piece to prevent
    underflow. The second is None unless the model has outcomes, and must be added back to the
    log-likelihood.
    """
    return link.inner(outer, pt)


def add_walls(name: str, params: Tensor, ranges: dict[int, Array]) -> None:
    """Add a potential to the current model that keeps each log shape parameter near its range.

    Beyond the range the likelihood would be flat, so the excess gets a steep normal penalty.
    `ranges` maps a position in `params` to its lower and upper limits.
    """
    if ranges:
        shapes, (low, high) = params[np.array(list(ranges))], np.transpose(list(ranges.values()))
        excess = (shapes - pt.clip(shapes, low, high)) / _WALL
        pm.Potential(f"{name}_shape_range", -(excess**2).sum() / 2)


def with_offsets(name: str, params: Tensor, offset: TensorLike, shape: tuple[int, int]) -> Tensor:
    """Return one vector of the parameters and then the user's offsets, flattened.

    `offset` must have the `shape` (subjects, arrows), or one column for all the arrows. The largest
    absolute offset is recorded in the current model, which tells a later fit that there were
    offsets.
    """
    given = pt.as_tensor_variable(
        np.asarray(offset) if isinstance(offset, pd.DataFrame) else offset
    )
    rows, columns = given.type.shape if given.ndim == 2 else (0, 0)
    if rows not in (None, shape[0]) or columns not in (None, 1, shape[1]):
        raise ModelError(
            f"offset has shape {given.type.shape}, but needs {shape}: a row for each of "
            "subject_ids, and a column for each arrow. One column serves for all the arrows."
        )
    given = pt.specify_shape(given, (shape[0], 1 if columns == 1 else shape[1]))
    pm.Deterministic(f"{name}_{OFFSET_MARK}", pt.abs(given).max())
    return pt.concatenate([params, pt.broadcast_to(given.astype("float64"), shape).ravel()])
