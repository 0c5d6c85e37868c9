"""Panel data as an observed PyMC variable.

The variable's value is the *records*: a (subject, visit) matrix of the states that were recorded,
with -1 after a subject's last visit. An *arrow* is an allowed transition, an *interval* is the time
between two visits, and a *piece* is a part of an interval over which the rates are constant.
"""

import math
from collections.abc import Callable, Hashable, Iterable

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant
from pytensor.raise_op import Assert

from pmc_markov.core.errors import DataWarning, ModelError, warn
from pmc_markov.core.types import Array
from pmc_markov.graph.distribution import Law, over_batch, register, variable
from pmc_markov.graph.known import present_value
from pmc_markov.graph.types import Dims, Size, Tensor, TensorLike
from pmc_markov.graph.versions import pm
from pmc_markov.multistate.data.panels.panel import Panel, timetable_of
from pmc_markov.multistate.data.panels.schedule import VisitMatrix
from pmc_markov.multistate.data.pieces import arrange
from pmc_markov.multistate.data.simulation import Drawing, Paths, course
from pmc_markov.multistate.data.visits import Visits
from pmc_markov.multistate.graph.ops import subject_log_likelihoods

_OTHER_SUBJECTS = (
    "log_rates needs a row for each of this Panel's {:,} intervals. pm.set_data cannot change the "
    "subjects or their visits: build the model again, with a Panel of the new ones."
)
_OTHER_RECORDS = (
    "These records changed after their likelihood was built. Give new ones by pm.observe, or by "
    "pm.set_data before each call of pm.sample."
)


Terms = Callable[[Tensor], Tensor]  # from a parameter to each subject's log-likelihood


def panel_law(
    schedule: VisitMatrix,
    ndim: int,
    lay: Callable[[Visits], Terms],
    paths: Callable[[Array], Drawing],
) -> Law:
    """Return the distribution of the records at the visits in `schedule`, as a `Law`.

    The law has one parameter, of `ndim` axes. `lay` takes the observed records, or others at the
    same visits, and returns a function from the parameter to each subject's log-likelihood. `paths`
    takes the parameter as an array, and returns the simulator from which records are drawn.
    """
    laid, observed = lay(schedule.seen), schedule.matrix

    def draw(seed: int, parameter: Array) -> Array:
        return schedule.filled(paths(parameter).draw(seed)[0])

    def of_records(records: Array, parameter: Tensor) -> Tensor:
        """Return log-likelihoods (..., subjects) for records of shape (..., subjects, visits)."""
        batch, extra = records.shape[:-2], parameter.ndim - ndim
        if batch and math.prod(batch) == 1:
            terms = of_records(records.reshape(records.shape[-2:]), parameter)
            return pt.shape_padleft(terms, max(len(batch) - extra, 0))
        if batch:
            each = pt.broadcast_to(parameter, (*batch, *tuple(parameter.shape)[extra:]))
            terms = pt.stack([of_records(records[k], each[k]) for k in np.ndindex(batch)])
            return terms.reshape((*batch, len(observed)))
        terms_of = laid if np.array_equal(records, observed) else lay(schedule.with_matrix(records))
        return over_batch(terms_of, parameter, ndim)

    def density(value: Tensor, parameter: Tensor) -> Tensor:
        # The layout depends on the records, so they must be known as the graph is built.
        records = present_value(value)
        records = observed if records is None else np.asarray(records)
        terms = of_records(records, parameter)
        if isinstance(value, Constant):
            return terms
        return Assert(_OTHER_RECORDS)(terms, pt.all(pt.eq(value, records)))

    subjects = schedule.seen.subjects
    dims: dict[str, Iterable[Hashable]] = {"subject": subjects, "visit": range(observed.shape[1])}
    return Law("PanelMarkov", observed, (ndim,), density, draw, dims)


def _read_log_rates(log_rates: TensorLike, panel: Panel) -> Tensor:
    """Return the checked log rates, shaped (arrows,) or (..., intervals or 1, arrows)."""
    rates = pt.as_tensor_variable(log_rates).astype("float64")
    shape, rows, arrows = rates.type.shape, len(panel.intervals), len(panel.arrows)
    if (
        not shape
        or shape[-1] not in (None, arrows)
        or (shape[-2:-1] or (1,))[0] not in (None, 1, rows)
    ):
        raise ModelError(
            f"log_rates has shape {shape}. It needs ({arrows},), one for each arrow, or "
            f"({rows}, {arrows}), with a row for each of panel.intervals. A batch of "
            f"constant rates has shape (batch, 1, {arrows})."
        )
    return pt.specify_shape(rates, (*[None] * (rates.ndim - 1), arrows))


def _law(panel: Panel, ndim: int, varying: bool) -> Law:
    """Return the panel's `Law` for log rates of `ndim` axes; a row per interval if `varying`."""
    rows, arrows = len(panel.intervals) if varying else 1, len(panel.arrows)
    message = _OTHER_SUBJECTS.format(rows)
    timetable = timetable_of(panel)

    def lay(visits: Visits) -> Terms:
        pieces = timetable.cut(visits)
        interval = timetable.interval_of(visits, pieces) * varying
        blocks = arrange(visits, pieces, interval, np.zeros(0, np.int64))
        taken = interval[blocks.piece]

        def terms(x: Tensor) -> Tensor:
            x = pt.atleast_2d(x)
            if x.type.shape != (rows, arrows):
                x = Assert(message)(x, pt.eq(x.size, rows * arrows))
            return subject_log_likelihoods(blocks, rows=taken, added=x)

        return terms

    def paths(x: Array) -> Paths:
        if x.size != rows * arrows:
            raise ModelError(message)
        return Paths(drawn, pieces, route, x.reshape(rows, arrows)[interval])

    drawn = timetable.drawn
    pieces = timetable.cut(drawn)
    route, interval = course(drawn, pieces), timetable.interval_of(drawn, pieces) * varying
    return panel_law(timetable.schedule, ndim, lay, paths)


def _variable(log_rates: TensorLike, observed: Panel, size: Size | None = None) -> Tensor:
    """Check the arguments of `PanelMarkov`, and return its random variable, in no model."""
    if not isinstance(observed, Panel):
        raise ModelError("observed must be a Panel. Make one with pmm.Panel(data, arrows, ...).")
    rates = _read_log_rates(log_rates, observed)
    varying = rates.ndim > 1 and rates.type.shape[-2] != 1
    law = _law(observed, min(rates.ndim, 2), varying)
    return variable(law, rates, size=size)


class PanelMarkov(pm.Distribution):
    """The likelihood of panel data, with one log-likelihood for each subject.

    Its values are (subject, visit) matrices like `observed.records`. In a draw, each subject keeps
    its first record and its visit times. To set draws beside the data, build the panel with
    `planned_visits=True` and use its `to_table`. Without that option, a row which ended follow-up
    by absorption only moves to the panel's `follow_up`. A draw has no exact times, so records other
    than the panel's, such as from `pm.observe`, are read as states that were seen at those visits.

    Parameters
    ----------
    name : str
    log_rates : tensor_like
        One for each of `observed.arrows`, or one such row for each of `observed.intervals`. Any
        axes before those two are a batch.
    observed : Panel
    dims : tuple of str, optional
        By default `<name>_subject` and `<name>_visit`. New ones get the panel's labels.

    Returns
    -------
    TensorVariable, shape (..., subjects, visits)
        The observed variable, which is added to the current model.

    Examples
    --------
    >>> arrows = ["well -> ill", "well -> dead", "ill -> dead"]
    >>> panel = pmm.Panel(pmm.datasets.simulated_study(), arrows, subject="subject",
    ...                   time="years", state="state", exact_entry=["dead"])
    >>> with pm.Model():
    ...     log_rates = pm.Normal("log_rates", -2, 2, shape=3)
    ...     visits = pmm.PanelMarkov("visits", log_rates=log_rates, observed=panel)
    """

    def __new__(
        cls, name: str, log_rates: TensorLike, observed: Panel, *, dims: Dims | None = None
    ) -> Tensor:
        return register(name, _variable(log_rates, observed), observed.records, dims)

    @classmethod
    def dist(
        cls,
        log_rates: TensorLike,
        observed: Panel,
        *,
        size: Size | None = None,
        shape: Size | None = None,
    ) -> Tensor:
        """The distribution outside a model, for `pm.logp`, `pm.draw` or `pm.Mixture`.

        `observed` gives the subjects, their visit times and their first records.

        Returns
        -------
        TensorVariable, shape (..., subjects, visits)
            A random variable that belongs to no model.
        """
        rv = _variable(log_rates, observed, size if shape is None else tuple(shape)[:-1])
        if (timetable_of(observed).schedule.seen.weight != 1).any():
            warn(
                "This Panel's weights are fractions, or too large to write out as copies, so each "
                "multiplies its subject's log-likelihood. Inside a mixture that is another model: "
                "build the Panel without them, and weigh the mixture's terms in a pm.Potential.",
                DataWarning,
            )
        return rv
