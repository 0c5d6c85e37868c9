"""Checks of a hidden Markov chain's arguments.

Rows of probabilities (*chances*) are rescaled if the user has rounded them. An axis that could
count either times or series is read as time, with a warning. A *series* is one sequence of
observations.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pmc_markov.core.errors import DataError, DataWarning, ModelError, warn
from pmc_markov.graph.known import fixed_value, is_one, present_lengths, present_value
from pmc_markov.graph.types import Length, Tensor, TensorLike
from pmc_markov.hidden.kernels.chain_logs import SUM_TOLERANCE
from pmc_markov.tables import matrices
from pmc_markov.tables.arrays import read_array


def as_floats(values: TensorLike, argument: str) -> Tensor:
    """Return a float64 tensor from an array, tensors, or a table. `argument` names it in errors."""
    if hasattr(values, "to_numpy") and not isinstance(values, Variable):
        values = read_array(values, argument)
    return pt.as_tensor_variable(values).astype("float64")


def whole_chances(chances: Tensor, argument: str, square: bool) -> Tensor:
    """Check probabilities whose rows must sum to 1, and return them, rescaled if rounded.

    Constants that are further off are refused, and shared data get a warning. Probabilities that
    depend on parameters are left alone, since a sampler may try any values. `square` says that they
    are transition matrices.
    """
    values = present_value(chances)
    if values is None:
        return chances
    if fixed_value(chances) is not None:
        rescaled = matrices.rescaled_chances(values, argument, square, SUM_TOLERANCE)
        return chances if rescaled is values else pt.constant(rescaled)
    # pm.set_data may bring other values, so these may be only a placeholder.
    try:
        matrices.rescaled_chances(values, argument, square, SUM_TOLERANCE)
    except DataError as error:
        warn(f"{error} Until pm.set_data changes that, the density is zero.", DataWarning)
        return _without_rounding(chances, matrices.ROUNDING)
    # Later values get no warning, so only what has been warned of already is rescaled further.
    coarse = np.abs(values.sum(axis=-1) - 1).max(initial=0) > matrices.ROUNDING
    return _without_rounding(chances, matrices.COARSE_ROUNDING if coarse else matrices.ROUNDING)


def partial_chances(chances: Tensor, argument: str) -> Tensor:
    """Return probabilities whose rows may sum to less than 1, rescaled if plainly rounded.

    Only a sum a little above 1 shows rounding, since one a little below could be a small risk that
    the chain is killed. Probabilities that depend on parameters are left alone.
    """
    values = present_value(chances)
    if values is None or not values.size:
        return chances
    totals = values.sum(axis=-1)
    excess = totals[totals <= 1 + matrices.COARSE_ROUNDING].max(initial=1) - 1
    if excess <= SUM_TOLERANCE:
        return chances
    if excess <= matrices.ROUNDING:
        return _without_rounding(chances, matrices.ROUNDING)
    warn(
        f"A row of {argument} sums to {1 + excess:g}, not 1. All the rows that sum to within "
        f"{matrices.COARSE_ROUNDING} of 1 were rescaled.",
        DataWarning,
    )
    return _without_rounding(chances, matrices.COARSE_ROUNDING)


def _without_rounding(chances: Tensor, tolerance: float) -> Tensor:
    """Divide each row that sums to within `tolerance` of 1 by its sum, and leave the others."""
    totals = chances.sum(axis=-1, keepdims=True)
    return chances / pt.switch(pt.abs(totals - 1) <= tolerance, totals, 1)


def _index_for_series(leading: Sequence[int | None], series: Sequence[int | None]) -> str | None:
    """Return the index, such as ":, None", that would make all the `leading` axes count series.

    Return None if their lengths do not match those in `series`.
    """
    if leading[-1] in (None, 1):
        return None
    if tuple(leading) == tuple(series[-len(leading) :]):
        added = 1
    elif len(leading) == 1 and leading[0] in series:
        added = len(series) - list(series).index(leading[0])
    else:
        return None
    return ", ".join([":"] * len(leading) + ["None"] * added)


def check_time_axis(
    argument: str, leading: Sequence[Length], series: Sequence[Length], needed: Length | None = None
) -> None:
    """Refuse a time axis of the wrong length, and warn of one that could as well count series.

    `leading` has the argument's lengths up to that of time, which should be 1 or `needed`. `series`
    has the lengths of the axes that count series. An argument that has all of those axes, and
    one for time, is not ambiguous.
    """
    if not leading or is_one(leading[-1]):
        return
    now = present_lengths(leading)
    index = _index_for_series(now, present_lengths(series)) if len(now) <= len(series) else None
    for_series = f"If it counts the series, add an axis for time: {argument}[{index}]."
    (expected,) = (None,) if needed is None else present_lengths([needed])
    if expected is not None and now[-1] not in (None, 1, expected):
        raise ModelError(
            f"{argument} has an axis of length {now[-1]} that is read as time, where {expected} "
            f"or 1 is needed. {for_series if index else ''}".strip()
        )
    if index:
        warn(
            f"{argument} has an axis of length {now[-1]} that is read as time, but there are as "
            f"many series. {for_series} If it is time, say so by an axis for the series: "
            f"{argument}[None].",
            DataWarning,
        )
