"""Checked panel data, for hand-written PyMC models."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from pmc_markov import tables
from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array, Arrows, Labels
from pmc_markov.multistate.data.follow_up import given_ends, planned_ends
from pmc_markov.multistate.data.records import Records
from pmc_markov.multistate.data.space import CellSpace
from pmc_markov.multistate.data.visits import Columns, Visits, read_visits
from pmc_markov.tables.states import Graph
from pmc_markov.tables.types import Table


class Panel:
    """Visits of subjects, sorted and checked against the arrows, for `PanelMarkov`.

    The arguments mean what they do in `MultiStateModel`; `initial` cannot be "estimate" here. A
    subject with a whole weight of n is listed n times, so that mixtures and LOO see n subjects.

    Attributes
    ----------
    states, arrows : list of str
    subjects : ndarray
        The subjects' labels.
    intervals : DataFrame
        The row of `data` that opens each interval between two visits.
    durations : ndarray
        The length of each interval.
    subject_index : ndarray
        For each interval, its subject's position in `subjects`.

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
    ) -> None:
        if isinstance(initial, str):
            raise ModelError("For a Panel, initial must be a dict of weights by state.")
        graph = Graph.from_arrows(arrows)
        frame = tables.as_frame(data, "data")
        records = Records.declare(CellSpace(graph), exact_entry, censored, None)
        columns = Columns(subject, time, state, time_unit, exact_times, weights)
        self._visits = visits = read_visits(frame, records, columns, initial).copied()
        self._planned = planned_ends(visits, given_ends(follow_up, frame, columns, visits))
        self.states = list(graph.states)
        self.arrows = graph.arrows
        self.subjects = visits.subjects
        self.subject_index = visits.subject[~visits.last]
        self.intervals = frame.iloc[visits.row[~visits.last]].reset_index(drop=True)
        self.durations = np.diff(visits.time)[~visits.last[:-1]]

    @property
    def records(self) -> Array:
        """The data as `PanelMarkov` sees them: (subject, visit), with -1 after a subject's last.

        Each is a position in `states`; after those come any censored codes, and then "missing".
        """
        return self._visits.matrix.copy()

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self.records, dtype)  # so that `observed=panel` serves in `pm.Mixture`

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `records`: subjects by visits."""
        return self._visits.matrix.shape

    def observed_moves(self) -> pd.DataFrame:
        """How often each recorded state is followed by each other at the next visit."""
        return self._visits.moves()

    def __repr__(self) -> str:
        counts = f"{len(self.subjects):,} subjects, {len(self.intervals):,} intervals"
        return f"Panel: {counts}\n{self.observed_moves()}"


def rows_of(panel: Panel) -> tuple[Visits, Array]:
    """A panel's checked rows, and when each subject's follow-up would have ended."""
    return panel._visits, panel._planned  # noqa: SLF001 (as public they would be promised to users)
