"""The log-likelihood that a fit gives to each subject of any table.

A *level* is one value of the column that groups subjects for a random effect, such as one centre. A
*frailty* is an effect with a level for each person.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from pmc_markov.compute.threads import serial_blas
from pmc_markov.core.errors import DataWarning, listing, warn
from pmc_markov.core.types import Array
from pmc_markov.inference.draws import Draws
from pmc_markov.multistate.data.effects import Levels
from pmc_markov.multistate.data.late_entry import has_frailty
from pmc_markov.multistate.data.study import nudged
from pmc_markov.multistate.likelihoods.marginal import likelihood_of
from pmc_markov.multistate.predicting.effects import NEW, RandomSmooth
from pmc_markov.multistate.predicting.newcomers import Newcomers, without_future
from pmc_markov.multistate.predicting.pasts import Pasts, beginnings
from pmc_markov.multistate.predicting.projection import in_blocks

_NUMBERS_EACH = 10  # about as many are held for each row and draw, which sets the size of a block
_DRAWS_WITH_EFFECTS = 1000  # of a posterior, since each then needs an integral

# A function from draws to log-likelihoods (draws, terms), and each term's subject.
_Scorer = tuple[Callable[[Draws], Array], Array]


def _as_in_the_fit(newcomers: Newcomers) -> _Scorer:
    """Score the subjects by the fit's own kind of likelihood, which integrates out any frailty."""
    record, study, step = newcomers.record, newcomers.study, newcomers.record.likelihood.max_step
    if record.study.levels:
        person = study.visits.person
        declared = replace(study.declared, effects=record.study.declared.effects)
        study = replace(study, declared=declared, levels=Levels([""] * (person[-1] + 1), person))
    likelihood = likelihood_of(study if step is None else nudged(study), record.design, step)

    def terms(draws: Draws) -> Array:
        rows = record.coefficients.standardise(draws.values)
        return np.array([likelihood.subject_terms(x) for x in rows])

    return terms, newcomers.owner


def _given_levels(newcomers: Newcomers) -> _Scorer:
    """Score each subject alone, with a known level's effect, or else averaged over a new one."""
    record, visits = newcomers.record, newcomers.study.visits
    closes = np.diff(beginnings(newcomers), append=-1) != 0
    ends, step = np.flatnonzero(visits.last)[closes], record.likelihood.max_step
    pasts = Pasts(newcomers, ends, step, weighs_entry=has_frailty(record.study))
    return pasts.log_likelihoods, newcomers.owner[closes]


def _with_intervals(newcomers: Newcomers) -> Newcomers | None:
    """Return the newcomers who have something to explain after a first row; or None if none has."""
    study = without_future(newcomers.study)
    kept = np.bincount(study.visits.subject) > 1
    study = study.take(kept[study.visits.subject])
    owner, level = newcomers.owner[kept], newcomers.level[kept]
    return replace(newcomers, study=study, owner=owner, level=level) if kept.any() else None


def subject_log_likelihoods(newcomers: Newcomers) -> pd.Series:
    """Return the Series of `MultiStateFit.log_likelihood_of`."""
    record, count = newcomers.record, len(newcomers.subjects)
    totals, draws = np.zeros(count), Draws.points(record.estimate.values)
    if (lost := newcomers.lost_rows).any():
        warn(
            f"Blank covariates leave subjects {listing(newcomers.subjects[lost], 3)} with fewer "
            "rows to explain, so their scores cannot be compared with those of a fit that uses "
            "every row. Fill the blanks in, or drop those subjects.",
            DataWarning,
        )
    if record.chains:
        draws = record.draws.subset(_DRAWS_WITH_EFFECTS) if record.study.levels else record.draws
    if scored := _with_intervals(newcomers):
        is_smooth = np.array([isinstance(x, RandomSmooth) for x in scored.effects], bool)
        has_centres = bool(record.study.levels) and not has_frailty(record.study)
        is_like_fit = not (has_centres or (scored.level[:, is_smooth] == NEW).any())
        terms, owner = _as_in_the_fit(scored) if is_like_fit else _given_levels(scored)

        def by_subject(block: Draws) -> Array:
            return np.array([np.bincount(owner, row, count) for row in terms(block)])

        with serial_blas():
            logs = in_blocks(by_subject, draws, _NUMBERS_EACH * len(scored.study.visits.row))
        totals = np.logaddexp.reduce(logs, axis=0) - np.log(len(draws))
    is_idle = ~np.isin(range(count), scored.owner if scored else [])
    totals[is_idle] = np.where(lost, np.nan, 0)[is_idle]
    return pd.Series(
        totals * newcomers.weight * record.weight_unit, newcomers.subjects, name="log_likelihood"
    )
