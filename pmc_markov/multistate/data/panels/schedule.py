"""The matrix of records by subject and visit, which is a panel's value in PyMC.

A *record* is the code of a value in the state column: a state, a censoring code or "missing". The
matrix holds -1 where a subject has no visit.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmc_markov.core.errors import DataError
from pmc_markov.core.types import Array
from pmc_markov.multistate.data.follow_up import rescheduled
from pmc_markov.multistate.data.records import PANEL
from pmc_markov.multistate.data.visits import Visits


@dataclass(frozen=True)
class VisitMatrix:
    """The layout of a matrix of records that has an entry for each of the data's rows."""

    seen: Visits

    @property
    def visits(self) -> Visits:
        """The visits for which the matrix has an entry."""
        return self.seen

    @property
    def matrix(self) -> Array:
        """The observed records, shaped (subjects, visits), with -1 after a subject's last row."""
        return self.seen.matrix

    def filled(self, records: Array) -> Array:
        """Return the matrix (subjects, visits) that holds one given record for each of `visits`."""
        matrix = self.matrix.copy()
        matrix[self.visits.cells] = records
        return matrix

    def with_matrix(self, matrix: Array) -> Visits:
        """Return `visits` with the records in `matrix`, none of which has an exact time."""
        visits, observed = self.visits, self.visits.matrix
        records = self.records_in(matrix) if matrix.shape == observed.shape else None
        if records is None or not np.isin(records, range(len(visits.records.labels))).all():
            raise DataError(
                f"These records need the shape {observed.shape}, a state's position at each visit "
                "and -1 elsewhere. For other subjects or visits, build a Panel or a model of them."
            )
        record = records.astype(np.int64)
        return dataclasses.replace(visits, record=record, kind=np.full_like(visits.kind, PANEL))

    def records_in(self, matrix: Array) -> Array | None:
        """Return the record of each of `visits`, or None if `matrix` has visits never made."""
        return None if (matrix[self.visits.matrix < 0] != -1).any() else matrix[self.visits.cells]

    def after_absorption(self, records: Array) -> Array:
        """Return a mask of the `visits` that follow a record of an absorbing state."""
        visits, kinds = self.visits, self.visits.records
        over = np.r_[(kinds.sets <= kinds.graph.absorbing).all(axis=1), False][records]
        before = np.cumsum(over) - over
        return before > before[visits.first][visits.subject]


@dataclass(frozen=True)
class PlannedMatrix(VisitMatrix):
    """A layout with an entry for each visit that would have been made, had nobody been absorbed.

    An absorption is recorded at the first such visit that is not before it, and -1 follows.
    """

    ends: Array  # of each subject's planned follow-up

    @cached_property
    def _planned(self) -> tuple[Visits, Array]:
        """The planned visits, and a mask of those at or after an observed absorption."""
        seen = self.seen
        visits, copied = rescheduled(seen, self.ends)
        end = seen.time[seen.last][visits.subject]
        added = (visits.time > seen.time[copied]) | np.r_[False, np.diff(copied) == 0]
        # A visit that the subject lived to make, but did not, is no part of its schedule.
        kept = ~added | visits.last | (visits.time >= end)
        closing = (added | seen.last[copied]) & seen.absorbed[seen.last][visits.subject]
        return visits.take(kept), closing[kept]

    @property
    def visits(self) -> Visits:
        """The planned visits, for each of which the matrix has an entry."""
        return self._planned[0]

    @cached_property
    def matrix(self) -> Array:
        """The observed records at the planned visits, shaped (subjects, visits)."""
        visits, closing = self._planned
        final = self.seen.record[self.seen.last][visits.subject]
        return self.filled(np.where(closing, final, visits.record))

    def filled(self, records: Array) -> Array:
        """Return the matrix of one given record for each of `visits`, with -1 after absorption."""
        matrix = self.visits.matrix.copy()
        matrix[self.visits.cells] = np.where(self.after_absorption(records), -1, records)
        return matrix

    def records_in(self, matrix: Array) -> Array | None:
        """Return the record of each of `visits`, or None if `matrix` does not fit the schedule.

        A -1 after an absorption is read as "missing".
        """
        records = super().records_in(matrix)
        if records is None or not np.isin(records, range(-1, self.seen.records.missing + 1)).all():
            return None
        ended = self.after_absorption(records.astype(np.int64)) & (records < 0)
        return np.where(ended, self.seen.records.missing, records)
