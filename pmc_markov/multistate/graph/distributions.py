"""Panel data as an observed PyMC variable."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt

from pmc_markov.core.errors import ModelError
from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import (
    Array,
)
from pmc_markov.formula.design import Design
from pmc_markov.graph.distribution import observe, only_at, seeded
from pmc_markov.graph.op import as_data
from pmc_markov.graph.types import Tensor, TensorLike
from pmc_markov.inference.graph.coefficients import predictor_slopes
from pmc_markov.multistate.data.panel import Panel
from pmc_markov.multistate.data.pieces import Blocks, Pieces, arrange, cut
from pmc_markov.multistate.data.simulation import course
from pmc_markov.multistate.data.visits import Visits
from pmc_markov.multistate.graph.ops import RecordedStates, subject_log_likelihoods
from pmc_markov.multistate.kernels.derivatives import Regression
from pmc_markov.tables.codes import positions_within


def observe_visits(
    name: str,
    parameter: Tensor,
    data: tuple[Visits, Pieces, Blocks],
    predictors: Callable[[Tensor], Tensor],
    start: Array | None = None,
) -> Tensor:
    """Observe the records as a (subject, visit) matrix, with -1 after a subject's last row.

    `predictors(parameter)` has the layout of the blocks; `start` is for `course`.
    """
    visits, pieces, blocks = data
    subject, visit = positions_within(np.bincount(visits.subject))
    check_limit("values in one result", len(visits.subjects) * (visit.max() + 1))
    observed = np.full((len(visits.subjects), visit.max() + 1), -1, np.int16)
    observed[subject, visit] = visits.record
    closing = np.flatnonzero(pieces.closes & ~visits.first[pieces.row])
    piece_of = np.full(observed.shape, -1)
    piece_of[subject[pieces.row[closing]], visit[pieces.row[closing]]] = closing

    def draw(seed: Tensor, parameter: Tensor) -> Tensor:
        place, *route = as_data([blocks.place, *course(visits, pieces, start)])
        lanes = predictors(parameter)
        drawn = RecordedStates()(*route, lanes.reshape((lanes.shape[0], -1)).T[place], seed)
        index, kept = as_data([piece_of.ravel(), observed.ravel()])
        return pt.where(index < 0, kept, drawn[index]).reshape(observed.shape)

    return observe(
        name,
        [parameter],
        observed,
        title="PanelMarkov",
        density=only_at(observed, lambda x: subject_log_likelihoods(blocks, predictors(x))),
        draw=seeded(draw),
        support_axes=1,
        dims={f"{name}_subject": visits.subjects, f"{name}_visit": range(observed.shape[1])},
    )


def regression_predictors(regression: Regression, design: Design) -> Callable[[Tensor], Tensor]:
    """`Likelihood.predictors`, for a tensor of standardised coefficients."""
    columns, entries, _ = regression
    slots, width = len(columns), columns.shape[1]
    (flat,) = as_data([np.ascontiguousarray(columns.swapaxes(0, 1)).reshape(width, -1)])
    entries = np.c_[entries, design.entries[:, 2]]
    count = len(design.labels)

    def predictors(x: Tensor) -> Tensor:
        slopes = predictor_slopes(entries, (width, count), x)
        return pt.dot(slopes, flat).reshape((count, slots, -1))

    return predictors


def PanelMarkov(name: str, log_rates: TensorLike, observed: Panel) -> Tensor:
    """The likelihood of panel data, with one log-likelihood for each subject.

    Parameters
    ----------
    name : str
    log_rates : tensor_like
        One for each of `observed.arrows`, or one such row for each of `observed.intervals`.
    observed : Panel

    Returns
    -------
    TensorVariable
        Its draws are (subject, visit) matrices of positions in `observed.states`. Each subject
        keeps its first record and its visit times; -1 follows its last visit.

    Examples
    --------
    >>> arrows = ["well -> ill", "well -> dead", "ill -> dead"]
    >>> panel = pmm.Panel(pmm.datasets.simulated_study(), arrows, subject="subject",
    ...                   time="years", state="state", exact_entry=["dead"])
    >>> with pm.Model():
    ...     log_rates = pm.Normal("log_rates", -2, 2, shape=3)
    ...     visits = pmm.PanelMarkov("visits", log_rates=log_rates, observed=panel)
    """
    if not isinstance(observed, Panel):
        raise ModelError("observed must be a Panel. Make one with pmm.Panel(data, arrows, ...).")
    log_rates = pt.as_tensor_variable(log_rates).astype("float64")
    visits = observed._visits
    full = (len(observed.intervals), len(observed.arrows))
    if log_rates.type.shape[:-1] == (1,):
        log_rates = log_rates[0]
    shape, wanted = log_rates.type.shape, full[-log_rates.ndim :]
    clash = any(size not in (None, needed) for size, needed in zip(shape, wanted, strict=False))
    if clash or len(shape) != len(wanted):
        raise ModelError(
            f"log_rates has shape {shape}. It needs {full[1:]}, one for each arrow, "
            f"or {full}, with a row for each of panel.intervals."
        )
    pieces = cut(visits, np.zeros(0), None)
    interval = (np.cumsum(~visits.last) - 1)[pieces.source] * (log_rates.ndim - 1)
    blocks = arrange(visits, pieces, interval, np.zeros(0, np.int64))
    (index,) = as_data([interval[blocks.piece].ravel()])

    def predictors(x: Tensor) -> Tensor:
        return pt.atleast_2d(x)[index].T.reshape((full[1], *blocks.piece.shape))

    parameter = pt.specify_shape(log_rates, wanted)
    return observe_visits(name, parameter, (visits, pieces, blocks), predictors)
