"""PyTensor graphs from a multistate model's coefficients to the inputs of its kernel.

An *entry* is a pair of a design column and a predictor, such as a log rate, and has one slope.
"""

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array
from pmc_markov.graph.types import Tensor, TensorLike
from pmc_markov.graph.versions import pm
from pmc_markov.inference.coefficients import Coefficients
from pmc_markov.inference.graph.coefficients import standardised
from pmc_markov.inference.graph.draws import OFFSET_MARK
from pmc_markov.inference.samplers.prior import wall
from pmc_markov.multistate.likelihoods.intervals import Intervals


def entry_slopes(intervals: Intervals, coefficients: Coefficients, params: Tensor) -> Tensor:
    """Return `Intervals.slopes` for a tensor of coefficients on the user's scale."""
    matrix = intervals.tie @ np.linalg.inv(coefficients.to_user)
    is_offset = intervals.coefficient == len(intervals.design.names)
    # PyTensor fuses this sum with its neighbours, and so compiles it sooner than a product by BLAS.
    slopes = (matrix * (params - coefficients.shift)).sum(axis=1) + is_offset.astype(float)
    if not len(stays := intervals.stay_positions):
        return slopes
    offsets = intervals.study.space.offsets(standardised(coefficients, params)[stays], pt)
    return pt.concatenate([slopes, offsets])


def add_walls(name: str, params: Tensor, ranges: dict[int, Array]) -> None:
    """Add a potential to the current model that keeps each log shape parameter near its range.

    Beyond the range the likelihood would be flat, so the excess gets a steep normal penalty.
    `ranges` maps a position in `params` to its lower and upper limits.
    """
    if ranges:
        shapes, (low, high) = params[np.array(list(ranges))], np.transpose(list(ranges.values()))
        pm.Potential(f"{name}_shape_range", wall(shapes - pt.clip(shapes, low, high)).sum())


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
