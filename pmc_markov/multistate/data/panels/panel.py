"""Checked panel data, for hand-written PyMC models.

A *record* is the code of a value in the state column: a state, a censoring code or "missing". A
*piece* is an interval between two visits, or a part of one, in which the rates are constant.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, DTypeLike

from pmc_markov import tables
from pmc_markov.core.errors import DataWarning, ModelError, warn
from pmc_markov.core.limits import real_number
from pmc_markov.core.types import Array, Arrows, Labels
from pmc_markov.multistate.data.follow_up import given_ends, planned_ends, prolonged
from pmc_markov.multistate.data.panels.schedule import PlannedMatrix, VisitMatrix
from pmc_markov.multistate.data.pieces import Pieces, cut
from pmc_markov.multistate.data.records import WATCHED, Records
from pmc_markov.multistate.data.simulation import in_users_spelling
from pmc_markov.multistate.data.space import CellSpace
from pmc_markov.multistate.data.visits import Columns, Visits, read_visits, with_dates
from pmc_markov.tables import dates
from pmc_markov.tables.codes import paired_keys
from pmc_markov.tables.states import Graph
from pmc_markov.tables.types import Table


@dataclass(frozen=True)
class Timetable:
    """A panel's visits, and the intervals within which its rates are constant."""

    schedule: VisitMatrix
    drawn: Visits  # the visits at which a draw records the state
    max_step: float | None

    def cut(self, visits: Visits) -> Pieces:
        """Cut the intervals between `visits` into pieces no longer than `max_step`."""
        return cut(visits, np.zeros(0), self.max_step)

    @cached_property
    def intervals(self) -> Pieces:
        """The pieces of the observed visits, without those that only weight a first row's state."""
        pieces = self.cut(self.schedule.seen)
        return Pieces(*(x[pieces.row != pieces.source] for x in vars(pieces).values()))

    def interval_of(self, visits: Visits, pieces: Pieces) -> Array:
        """Return, for each of `pieces`, the position in `intervals` whose rates apply to it.

        A subject's last interval also applies after the subject's data end.
        """
        if visits is self.schedule.seen:
            between = pieces.row != pieces.source
            return np.cumsum(between) - between
        starts = paired_keys(self.schedule.seen.subject[self.intervals.row], self.intervals.begin)
        middles = paired_keys(visits.subject[pieces.row], pieces.begin + pieces.duration / 2)
        return np.searchsorted(starts, middles, side="right") - 1


class Panel:
    """Visits of subjects, sorted and checked against the arrows, for `PanelMarkov`.

    The arguments mean what they do in `MultiStateModel`; `initial` cannot be "estimate" here. A
    subject with a whole weight of n is listed n times, so that mixtures and LOO see n subjects.

    Parameters
    ----------
    max_step : float, optional
        Cut intervals into equal pieces no longer than this, for rates that change between visits.
        A move that is seen as it happens also gets a piece of no length, for that instant's rate.
    planned_visits : bool
        Give `records` and draws a column for each visit that the dead would have had, at the
        usual gap until `follow_up`. Predictive checks need this. The likelihood is the same.

    Attributes
    ----------
    states, arrows : list of str
    subjects : ndarray
        The subjects' labels, as text.
    subject_ids : ndarray
        The subjects' labels in the type of their column, for lining up other tables.
    intervals : DataFrame
        The row of `data` that opens each interval between two visits. With `max_step` it stands
        once for each piece, with the time at which that begins.
    durations : ndarray
        The length of each interval or piece.
    subject_index : ndarray
        For each interval or piece, its subject's position in `subjects`.

    Examples
    --------
    >>> arrows = ["well -> ill", "well -> dead", "ill -> dead"]
    >>> study = pmm.datasets.simulated_study()
    >>> panel = pmm.Panel(study, arrows, subject="subject", time="years", state="state")
    >>> len(panel.intervals) == len(study) - len(panel.subjects)
    True
    """

    def __init__(
        self,
        data: Table,
        arrows: Arrows,
        *,
        subject: str,
        time: str,
        state: str,
        exact_entry: Labels | None = None,
        exact_times: bool | str = False,
        censored: Mapping[Any, Labels] | None = None,
        time_unit: str | None = None,
        initial: Mapping[Any, float] | None = None,
        weights: str | None = None,
        follow_up: str | float | None = None,
        max_step: float | None = None,
        planned_visits: bool = False,
    ) -> None:
        if isinstance(initial, str):
            raise ModelError("For a Panel, initial must be a dict of weights by state.")
        graph = Graph.from_arrows(arrows)
        frame = tables.as_frame(
            data, "data", [subject, state], [time, follow_up] if time_unit else []
        )
        recorded = tables.column(frame, state)
        records = Records.declare(CellSpace(graph), recorded, exact_entry, censored, None)
        others = (follow_up,) if isinstance(follow_up, str) else ()
        columns = Columns(subject, time, state, time_unit, exact_times, weights, others=others)
        frame = with_dates(frame, columns)
        visits = read_visits(frame, records, columns, initial).copied()
        ends = planned_ends(visits, given_ends(follow_up, frame, columns, visits))
        schedule = PlannedMatrix(visits, ends) if planned_visits else VisitMatrix(visits)
        drawn = schedule.visits if planned_visits else prolonged(visits, ends)
        step = None if max_step is None else real_number("max_step", max_step, 0, True)
        self._timetable = Timetable(schedule, drawn, step)
        self._frame, self._columns = frame.copy(), columns
        pieces = self._timetable.intervals
        self.states = list(graph.states)
        self.arrows = graph.arrows
        self.subjects = visits.subjects
        self.subject_ids = tables.column(frame, subject).to_numpy()[visits.row[visits.first]]
        self.subject_index = visits.subject[pieces.row]
        self.intervals = self._rows(
            visits.row[pieces.source], pieces.begin - visits.time[pieces.source]
        )
        self.durations = pieces.duration

    def _rows(self, rows: Array, delay: Array) -> pd.DataFrame:
        """Return these rows of the user's table, with `delay` added to their times."""
        table = self._frame.iloc[rows].reset_index(drop=True)
        if delay.any():
            times = tables.column(table, self._columns.time)
            table[times.name] = dates.later(times, delay, self._columns.time_unit)
        return table

    def to_table(self, draw: ArrayLike) -> pd.DataFrame:
        """Turn one draw of `PanelMarkov` into a table like the data.

        A subject's rows end at its absorption, which stands at the first visit that is not before
        it. Where the data have a missing or censored record, a draw that agrees with it keeps it.
        If weights were written out as copies, subjects are numbered by their place in `subjects`.

        Parameters
        ----------
        draw : array_like, with the shape of `records`

        Returns
        -------
        DataFrame
            A row for each visit of the draw, sorted by subject and time, with a fresh range index.
            It has the data's columns, and the drawn states are in the state column.
        """
        schedule, drawn = self._timetable.schedule, self._timetable.drawn
        seen, kinds, matrix = schedule.seen, drawn.records, np.asarray(draw)
        record = schedule.with_matrix(matrix).record
        if np.isin(seen.kind, WATCHED).any():
            _warn_of_counts("a draw's moves have no rows of their own", "MultiStateModel.simulate")
        elif seen.absorbed.any() and not isinstance(schedule, PlannedMatrix):
            _warn_of_counts("copies of the dead lack their later visits", "planned_visits=True")
        observed = schedule.matrix[drawn.cells]
        covered = (kinds.sets[record] <= kinds.sets[observed]).all(axis=1) & (observed >= 0)
        evident = (kinds.sets[record] <= kinds.exact_entry).all(axis=1)
        record = np.where(covered & ~evident, observed, record)
        kept = ~schedule.after_absorption(record)
        time = np.empty(len(self._frame))
        time[seen.row] = seen.time
        table = self._rows(drawn.row[kept], (drawn.time - time[drawn.row])[kept])
        like = tables.column(table, self._columns.state)
        spelled = pd.Series(in_users_spelling(kinds.labels[:-1], like))
        table[like.name] = spelled.reindex(record[kept]).to_numpy()
        if len(set(self.subjects)) < len(self.subjects):  # copies, each with a separate path
            table[tables.column(table, self._columns.subject).name] = drawn.subject[kept]
            table[tables.column(table, self._columns.weights).name] = 1
        return table

    @property
    def records(self) -> Array:
        """The data as `PanelMarkov` sees them: an integer array of shape (subject, visit).

        Each is a position in `states`; after those come any censored codes, and then "missing".
        Entries after a subject's last visit are -1.
        """
        return self._timetable.schedule.matrix.copy()

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self.records, dtype)  # so that `observed=panel` serves in `pm.Mixture`

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `records`, as a tuple of the numbers of subjects and of visits."""
        return self._timetable.schedule.matrix.shape

    def observed_moves(self) -> pd.DataFrame:
        """Count how often each recorded state is followed by each other at the next visit.

        Returns
        -------
        DataFrame
            Weighted counts, with the earlier state as the index and the later one as the columns.
            Censored codes and "missing" are listed after the states, if they occur.
        """
        return self._timetable.schedule.seen.moves()

    def __repr__(self) -> str:
        counts = f"{len(self.subjects):,} subjects, {len(self.intervals):,} intervals"
        return f"Panel: {counts}\n{self.observed_moves()}"


def _warn_of_counts(cause: str, remedy: str) -> None:
    """Warn that a drawn table's counts of moves cannot be compared with the data's."""
    warn(f"This table's counts differ from the data's, since {cause}. Use {remedy}.", DataWarning)


def timetable_of(panel: Panel) -> Timetable:
    """Return a panel's private timetable: its checked rows and their pieces."""
    return panel._timetable  # noqa: SLF001 (as public it would be promised to users)
