"""The stays that people had already survived when they were first seen, as rows of a study.

A frailty's likelihood must allow for them, since those who last until their first row are the less
frail. A centre is in the study whoever survives, so its effect needs no such allowance.
"""

from dataclasses import replace

import numpy as np

from pmc_markov.core.types import Array
from pmc_markov.multistate.data.effects import Levels
from pmc_markov.multistate.data.records import HOLD
from pmc_markov.multistate.data.study import Study, nudged


def has_frailty(study: Study) -> bool:
    """Whether there are random effects, and each person is a level of their own."""
    return bool(study.levels and len(study.levels.labels) == study.visits.person[-1] + 1)


def late_subjects(study: Study) -> Array:
    """True for each subject with a frailty whose first stay is known to have begun earlier."""
    visits = study.visits
    late = (visits.certain & (visits.entry < visits.time))[visits.first]
    return late & ~visits.resumes & has_frailty(study) & bool(study.declared.columns.entered)


def _with_earlier_rows(study: Study, rows: Array, late: Array, backdates: bool) -> Study:
    """The study of these `rows`, where each `late` one follows a new row at its stay's beginning.

    If it `backdates`, the covariates that grow with time are taken back to then too.
    """
    rows = np.repeat(rows, 1 + late[rows])
    is_new = np.diff(rows, append=-1) == 0
    study = study.take(rows)
    visits, covariates = study.visits, study.covariates
    earlier = (visits.time - visits.entry) * is_new
    for name in set(study.clock.growing) & set(covariates):
        covariates[name] = covariates[name] - earlier * backdates
    visits = replace(
        visits,
        time=np.where(is_new, visits.entry, visits.time),
        kind=np.where(np.roll(is_new, 1), HOLD, visits.kind),
        measured=visits.measured & ~is_new,
    )
    measured = [replace(outcome, present=outcome.present & ~is_new) for outcome in study.measured]
    study = replace(study, visits=visits, measured=measured)
    return nudged(study) if backdates else study


def from_entry(study: Study, late: Array, backdates: bool) -> tuple[Study, Study]:
    """Two studies: every history from its first stay's beginning, and the `late` stays alone."""
    visits = study.visits
    is_late = visits.first & late[visits.subject]
    whole = _with_earlier_rows(study, np.arange(len(is_late)), is_late, backdates)
    # A first row's outcomes are explained by the likelihood, so the stays alone leave them out.
    unmeasured = replace(visits, measured=np.zeros_like(visits.measured))
    levels = Levels(visits.subjects[late].tolist(), np.arange(late.sum()))
    alone = replace(study, visits=unmeasured, levels=levels)
    return whole, _with_earlier_rows(alone, np.flatnonzero(is_late), is_late, backdates)
