"""A Pearson-type test of fit, on a table of moves (Aguirre-Hernandez and Farewell, 2002).

At a visit, the expected record comes from the subject's earlier rows. A move that is seen as it
happens, such as a death, is no visit: its time is part of the outcome. Those are compared with
their cumulative hazard instead, and a visit's record is expected given that none came first.
"""

import numpy as np
import pandas as pd
from scipy import special

from pmc_markov.compute.matrix_kernels import expm
from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array
from pmc_markov.multistate.data.records import EITHER, PANEL, TIMED, WATCHED
from pmc_markov.multistate.likelihoods import hidden
from pmc_markov.multistate.likelihoods.base import Likelihood
from pmc_markov.multistate.likelihoods.intervals import Intervals

_KEYS = ["time_group", "interval_group", "source"]
_ANY_GAP = 0  # the interval group of timed moves
_SIMULATED = 2_000
_NONE = 1e-12  # a smaller expected count is of a move that cannot happen


def _filtered(intervals: Intervals, outer: Array) -> Array:
    """The log weight of each cell and of the subject's rows so far, shaped (rows, cells)."""
    steps = hidden.log_steps(intervals, outer)
    logs = steps[:, 0].copy()
    for turn, rows in enumerate(hidden.in_turn(intervals.visits.subject)):
        if turn:
            logs[rows] = np.logaddexp.reduce(logs[rows - 1, :, None] + steps[rows], axis=1)
    return logs


def _predictions(likelihood: Likelihood, x: Array) -> tuple[Array, Array]:
    """Each row's chances of the states if no timed move came first, and the hazards of such moves.

    Both are shaped (rows, states), and are given the earlier rows. Those rows say something of any
    random effect, so its value is filtered as one more hidden state.
    """
    intervals, nodes = likelihood.intervals, likelihood.effect_nodes(x)
    pieces, space, visits = intervals.pieces, intervals.study.space, intervals.visits
    n, states, target = len(space.state), len(space.sizes), space.state[space.cells.ends[:, 1]]
    predictors = [intervals.predictors(x, effects) for effects in nodes.effects]
    rates = np.array([hidden.cell_rates(intervals, outer) for outer in predictors])
    logs = np.array([_filtered(intervals, outer) for outer in predictors])
    logs += nodes.before[:, visits.subject, None]
    chances = np.roll(special.softmax(logs, axis=(0, 2)), 1, axis=1)  # (nodes, rows, cells)
    hazards = np.zeros((len(visits.row), states))
    for at in hidden.in_turn(pieces.row):
        rows = pieces.row[at]
        seen = np.isin(pieces.kind[at, None], WATCHED) | visits.records.exact_entry[target]
        timed = space.cells.matrix(rates[:, at] * seen * ~space.internal)
        flows = np.zeros((*timed.shape[:2], n + states, n + states))  # timed moves lead out
        flows[..., :n, :n] = space.cells.generator(rates[:, at]) - timed
        flows[..., :n, n:] = space.by_state(timed)
        steps = expm(flows * pieces.duration[at, None, None])[..., :n, :]
        after = np.maximum(np.einsum("nri,nrij->nrj", chances[:, rows], steps), 0)
        staying, moved = after[..., :n], after[..., n:].sum(axis=0)
        stayed = np.maximum(staying.sum(axis=(0, 2))[:, None], 1e-300)
        gone = np.maximum(moved.sum(axis=1, keepdims=True), 1e-300)
        hazards[rows] += np.log1p(gone / stayed) * moved / gone
        chances[:, rows] = staying / stayed
    return space.by_state(chances.sum(axis=0)), hazards


def _groups(values: Array, weights: Array, count: int) -> Array:
    """From 1, by the quantiles that copies would give. A value at an edge goes to the later."""
    if not len(values):
        return np.zeros(0, np.int64)
    order = np.argsort(values)
    passed = np.cumsum(weights[order])
    place = np.arange(1, count) / count * max(passed[-1] - 1, 0)
    low, high = (
        values[order][np.searchsorted(passed[:-1], np.floor(place) + k + 1e-9)] for k in (0, 1)
    )
    return 1 + np.searchsorted(low + (high - low) * (place % 1), values, side="right")


def table_of_moves(likelihood: Likelihood, x: Array, times: int, gaps: int) -> pd.DataFrame:
    """Observed and expected counts, by group, previous record and state."""
    visits = likelihood.visits
    records, n = visits.records, len(visits.initial)
    if (visits.kind == EITHER).any():
        raise ModelError(
            "goodness_of_fit cannot tell a wrong record from an exact move. Use prevalence()."
        )
    chances, hazards = _predictions(likelihood, x)
    if (intervals := likelihood.intervals).errors:
        confusions = hidden.confusions(intervals, intervals.by_piece(intervals.predictors(x)))
        chances = np.einsum("ri,rij->rj", chances, confusions)
    shown = records.sets[visits.record] * (visits.record < n)[:, None]
    before, gap = np.roll(visits.time, 1), np.diff(visits.time, prepend=0)

    def counts(rows: Array, groups: tuple[Array, Array], seen: Array, due: Array) -> pd.DataFrame:
        keys = dict(zip(_KEYS, (*groups, visits.record[rows - 1]), strict=True))
        columns = {name: np.repeat(values, n) for name, values in keys.items()}
        weight = visits.weight[rows, None]
        columns |= {"observed": (seen * weight).ravel(), "expected": (due * weight).ravel()}
        return pd.DataFrame(columns | {"target": np.tile(np.arange(n), len(rows))})

    plain = shown.any(axis=1) & ~(
        shown @ records.exact_entry & (chances @ records.exact_entry == 0)
    )
    rows = np.flatnonzero((visits.kind == PANEL) & ~visits.first & plain)
    by_time, by_gap = (
        _groups(visits.time[rows], visits.weight[rows], times),
        np.zeros(len(rows), np.int64),
    )
    for group in np.unique(by_time):
        own = rows[by_time == group]
        by_gap[by_time == group] = _groups(gap[own], visits.weight[own], gaps)
    at_visits = counts(rows, (by_time, by_gap), shown[rows], chances[rows])
    rows = np.flatnonzero(~visits.first)
    moved = shown[rows] * np.isin(visits.kind[rows, None], TIMED)
    groups = _groups(before[rows], visits.weight[rows], times), np.full(len(rows), _ANY_GAP)
    timed = counts(rows, groups, moved * (hazards[rows] > 0), hazards[rows])

    table = pd.concat([at_visits, timed]).groupby([*_KEYS, "target"], as_index=False).sum()
    table = table[(table["expected"] > _NONE) | (table["observed"] > 0)].reset_index(drop=True)
    names = np.array(records.labels)
    return table.assign(source=names[table["source"]], target=names[table["target"]])


def pearson_test(table: pd.DataFrame) -> pd.Series:
    """The statistic, and the larger of its chi-squared and its simulated p-values.

    Small expected counts give the statistic a longer tail than a chi-squared's, so tables are also
    drawn from the expected counts. Neither allows for fitting, which errs towards acceptance.
    """
    expected = np.maximum(table["expected"].to_numpy(), _NONE)
    random, drawn = np.random.default_rng(0), np.empty((_SIMULATED, len(table)))
    df = len(table)
    for (_, gap, _), cells in table.groupby(_KEYS).indices.items():
        own = expected[cells]
        if gap == _ANY_GAP:
            drawn[:, cells] = random.poisson(own, (_SIMULATED, len(own)))
        else:
            size = max(round(own.sum()), 1)
            drawn[:, cells] = (
                random.multinomial(size, own / own.sum(), _SIMULATED) * own.sum() / size
            )
            df -= 1
    if df < 1:
        raise ModelError(
            "No recorded state could have been otherwise, so there is nothing to test."
        )
    statistic = float(((table["observed"] - expected) ** 2 / expected).sum())
    simulated = np.mean(((drawn - expected) ** 2 / expected).sum(axis=1) >= statistic)
    p_value = max(special.chdtrc(df, statistic), simulated)
    result = pd.Series({"statistic": statistic, "df": df, "p_value": p_value})
    result.attrs["table"] = table
    return result
