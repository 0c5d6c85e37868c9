"""A Pearson-type test of fit, on a table of moves (Aguirre-Hernandez and Farewell, 2002).

At a visit, the expected record comes from the subject's earlier rows. A move that is seen as it
happens, such as a death, is no visit: its time is part of the outcome. Those are compared with
their cumulative hazard instead, and a visit's record is expected given that none came first.

A *record* is the state that a row shows. In the filter a *cell* is a state or one of its phases,
and a *piece* is a stretch of time with constant rates. `x` is the standardised coefficients.
"""

import numpy as np
import pandas as pd
from scipy import special

from pmc_markov.compute.matrix_kernels import expm
from pmc_markov.core.errors import DataWarning, ModelError, warn
from pmc_markov.core.types import Array
from pmc_markov.multistate.data.records import EITHER, PANEL, TIMED, WATCHED
from pmc_markov.multistate.likelihoods import hidden
from pmc_markov.multistate.likelihoods.base import Likelihood
from pmc_markov.multistate.likelihoods.intervals import Intervals

_KEYS = ["time_group", "interval_group", "source"]
_ANY_GAP = 0  # the interval group of timed moves
_SIMULATED = 2_000  # how many tables are drawn for the simulated p-value
_NONE = 1e-12  # a smaller expected count is of a move that cannot happen


def _filtered(intervals: Intervals, outer: Array) -> Array:
    """Return the log joint weight of each cell and the subject's rows so far: (rows, cells).

    This is the forward recursion at the design's predictors `outer`.
    """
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
    if (known := likelihood.cumulative_hazards(x)) is not None:
        return np.roll(likelihood.visits.possible, 1, axis=0).astype(float), known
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
    """Return each value's group, from 1 to `count`, cutting at the weighted quantiles.

    A weight counts as that many copies of its value. A value at a cut goes to the later group.
    """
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
    """Count the observed and expected moves, in `times` groups of time and `gaps` of interval.

    The table has the columns `time_group`, `interval_group`, `source` (the previous record),
    `target`, `observed` and `expected`. Moves that are neither seen nor possible are left out.
    """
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
        """Return the weighted counts `seen` and `due`, with a line for each row and target."""
        keys = dict(zip(_KEYS, (*groups, visits.record[rows - 1]), strict=True))
        columns = {name: np.repeat(values, n) for name, values in keys.items()}
        weight = visits.weight[rows, None]
        columns |= {"observed": (seen * weight).ravel(), "expected": (due * weight).ravel()}
        return pd.DataFrame(columns | {"target": np.tile(np.arange(n), len(rows))})

    plain = shown.any(axis=1) & ~(
        shown @ records.exact_entry & (chances @ records.exact_entry == 0)
    )
    rows = np.flatnonzero((visits.kind == PANEL) & ~visits.first & plain)
    by_time = _groups(visits.time[rows], visits.weight[rows], times)
    by_gap = np.zeros(len(rows), np.int64)
    for group in np.unique(by_time):
        members = rows[by_time == group]
        by_gap[by_time == group] = _groups(gap[members], visits.weight[members], gaps)
    at_visits = counts(rows, (by_time, by_gap), shown[rows], chances[rows])
    rows = np.flatnonzero(~visits.first)
    moved = shown[rows] * np.isin(visits.kind[rows, None], TIMED)
    groups = _groups(before[rows], visits.weight[rows], times), np.full(len(rows), _ANY_GAP)
    timed = counts(rows, groups, moved * (hazards[rows] > 0), hazards[rows])

    table = pd.concat([at_visits, timed]).groupby([*_KEYS, "target"], as_index=False).sum()
    table = table[(table["expected"] > _NONE) | (table["observed"] > 0)].reset_index(drop=True)
    if times > 1 and (table.groupby("source")[_KEYS[:2]].nunique() == 1).all(axis=None):
        warn(
            "Each state's stays all begin in one group of time, so this test cannot see whether "
            "rates change with time. Compare a fit that lets them, by likelihood_ratio().",
            DataWarning,
        )
    names = np.array(records.labels)
    return table.assign(source=names[table["source"]], target=names[table["target"]])


def pearson_test(table: pd.DataFrame) -> pd.Series:
    """Return a Series of Pearson's `statistic`, `df` and `p_value` for a table of moves.

    Small expected counts give the statistic a longer tail than a chi-squared's, so tables are also
    drawn from the expected counts, and the larger of the two p-values is given. Neither allows for
    fitting, which errs towards acceptance. The table is kept in `attrs["table"]`.
    """
    expected = np.maximum(table["expected"].to_numpy(), _NONE)
    random, drawn = np.random.default_rng(0), np.empty((_SIMULATED, len(table)))
    df = len(table)
    for (_, gap, _), cells in table.groupby(_KEYS).indices.items():
        means = expected[cells]
        if gap == _ANY_GAP:
            drawn[:, cells] = random.poisson(means, (_SIMULATED, len(means)))
        else:
            size = max(round(means.sum()), 1)
            counts = random.multinomial(size, means / means.sum(), _SIMULATED)
            drawn[:, cells] = counts * means.sum() / size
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
