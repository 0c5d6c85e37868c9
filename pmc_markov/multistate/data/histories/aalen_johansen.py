"""The Aalen-Johansen (1978) estimate of the share of subjects in each state over time.

It uses only exactly timed moves and the numbers at risk, and no model of the rates.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pmc_markov import tables
from pmc_markov.core.errors import DataError, DataWarning, ModelError, warn
from pmc_markov.core.limits import read_times, real_number
from pmc_markov.core.types import Array, Numbers
from pmc_markov.inference.estimate import FEW_CLUSTERS, tails
from pmc_markov.inference.questions import at_times, quantity
from pmc_markov.multistate.data.records import HOLD, MOVE
from pmc_markov.multistate.data.visits import Visits
from pmc_markov.multistate.kernels.counting import consequences, product_limit
from pmc_markov.tables.codes import paired_keys

_NORMAL = 1e15  # the degrees of freedom at which Student's t is a normal


def _stays(visits: Visits) -> pd.DataFrame:
    """Return a table of the intervals throughout which the state is known.

    Its columns are subject, weight, begin, end, source and target. The target is the source if no
    move ends the interval. Several moves at one time count as one, from the first state to the
    last. Subjects who are first seen at a time when some of them move are at risk at that time.
    """
    state, time = visits.possible.argmax(axis=1), visits.time
    watched = np.isin(visits.kind, [MOVE, HOLD]) & visits.certain & np.roll(visits.certain, 1)
    if not watched.any() or visits.noisy.any():
        raise ModelError("aalen_johansen needs exact_times, and states that are recorded rightly.")
    if unseen := int((~watched & ~visits.first).sum()):
        warn(f"{unseen:,} interval(s) without exact times count as no time at risk.", DataWarning)
    settled = np.flatnonzero(visits.last | (np.roll(time, -1) > time))
    opening = np.flatnonzero(visits.first)[visits.subject]  # each subject's first row
    # A move at the very time of a first row is at risk for just an instant.
    is_instant = (np.arange(len(time)) == opening + 1) & (time == time[opening])
    rows = np.flatnonzero(watched & ((time > np.roll(time, 1)) | is_instant))
    begin = np.where(is_instant[rows], np.nextafter(time[rows], -np.inf), time[rows - 1])
    columns = {"subject": visits.subject[rows], "weight": visits.weight[rows]}
    columns |= {"begin": begin, "end": time[rows], "source": state[rows - 1]}
    stays = pd.DataFrame(columns | {"target": state[settled[np.searchsorted(settled, rows)]]})
    # Those who are first seen then, and do not move, are at risk for that instant too.
    movers = stays[is_instant[rows] & (stays["source"] != stays["target"])]
    joins = (time[rows - 1] == time[opening[rows]]) & np.isin(begin, movers["end"])
    joins &= ~np.isin(stays["subject"], stays["subject"][is_instant[rows]])
    stays.loc[joins, "begin"] = np.nextafter(begin[joins], -np.inf)
    return stays


def _at_risk(stays: pd.DataFrame, times: Array) -> Array:
    """Return the total weight of the stays that are open just before each of `times`."""

    def passed(name: str) -> Array:
        """Return the weight of the stays whose column `name` is before each time."""
        ordered = stays.sort_values(name)
        return np.r_[0, ordered["weight"].cumsum()][np.searchsorted(ordered[name], times)]

    return passed("begin") - passed("end")


class _TimedMoves(NamedTuple):
    """The moves in order of time, as `product_limit` takes them."""

    moment: Array
    ends: Array
    weight: Array
    at_risk: Array


def _robust_variances(
    stays: pd.DataFrame,
    present: Array,
    movers: Array,
    moves: _TimedMoves,
    marks: Array,
    first: Array,
) -> Array:
    """Return the infinitesimal jackknife's variances (marks, n), between the stays' clusters.

    A stay's *influence* is the derivative of the shares by the log of its weight. `present` and
    `movers` are the positions of the stays that give the `first` shares, and of those that end in
    each move. Each of `marks` is a number of moves.
    """
    n, source, weight = len(first), np.array(stays["source"]), np.array(stays["weight"])
    cluster, chance = pd.factorize(stays["cluster"])[0], moves.weight / moves.at_risk
    before = product_limit(first, 1.0, *moves, np.searchsorted(moves.moment, moves.moment))[0]
    lever = before[np.arange(len(before)), moves.ends[:, 0]] / moves.at_risk
    # With the moves sorted by source and then time, those that a stay was at risk of are a run.
    keys = paired_keys(moves.ends[:, 0], moves.moment)
    order = np.argsort(keys, kind="stable")
    low, high = (
        np.searchsorted(keys[order], paired_keys(source, np.array(stays[name])), side="right")
        for name in ("begin", "end")
    )
    variances, count = np.empty((len(marks), n)), cluster.max() + 1
    for k, mark in enumerate(marks):
        gains = np.zeros((len(chance), n))
        gains[:mark], onward = consequences(
            moves.moment[:mark], moves.ends[:mark], chance[:mark], n
        )
        gains *= lever[:, None]
        expected = np.vstack([np.zeros(n), np.cumsum((gains * chance[:, None])[order], axis=0)])
        influence = expected[low] - expected[high]
        influence[movers] += gains
        influence[present] += (onward[source[present]] - first @ onward) / weight[present].sum()
        variances[k] = [(np.bincount(cluster, weight * x) ** 2).sum() for x in influence.T]
    if count == 1:
        return np.full_like(variances, np.nan)
    return variances * (count / (count - 1) if count < FEW_CLUSTERS else 1)


def _curve(stays: pd.DataFrame, times: Array, start: float | None, n: int) -> Array:
    """Return the shares of `n` states, their variances, and the variances' degrees of freedom.

    The result is shaped (3, times, states), for sorted `times`. The variances are robust if the
    stays have a column `cluster`. The curve begins from the shares seen at `start`, or just before
    the first move if that is None. It is NaN where the data cannot tell.
    """
    stays = stays.reset_index(drop=True)
    moves = stays[stays["source"] != stays["target"]].sort_values("end")
    if start is None:
        first = moves["end"].min() if len(moves) else stays["end"].min()
        present = stays[(stays["begin"] < first) & (first <= stays["end"])]
    else:
        present, moves = stays.query("begin <= @start < end"), moves[moves["end"] > start]
    if not len(present):
        return np.full((3, len(times), n), np.nan)
    counts, at_risk = np.bincount(present["source"], present["weight"], n), np.zeros(len(moves))
    moment, ends = np.array(moves["end"]), np.array(moves[["source", "target"]], order="C")
    for source, from_source in stays.groupby("source"):
        at_risk[ends[:, 0] == source] = _at_risk(from_source, moment[ends[:, 0] == source])
    weight, marks = np.array(moves["weight"]), np.searchsorted(moment, times, side="right")
    given, initial = (
        _TimedMoves(moment, ends, weight, np.maximum(at_risk, weight)),
        counts / counts.sum(),
    )
    shares, variances = product_limit(initial, counts.sum(), *given, marks)
    freedom = _NORMAL
    if "cluster" in stays:
        chosen = np.array(present.index), np.array(moves.index)
        variances = _robust_variances(stays, *chosen, given, marks, initial)
        freedom = count - 1 if (count := stays["cluster"].nunique()) < FEW_CLUSTERS else freedom
    found = np.array([shares, variances, np.full_like(shares, freedom)])
    # Beyond the last follow-up, shares are known only if everyone has been absorbed.
    unabsorbed = (shares[:, stays["source"].unique()] > 1e-12).any(axis=1)
    unknown = (times > stays["end"].max()) & unabsorbed
    return np.where(unknown[:, None], np.nan, np.maximum(found, 0))


def _warn_of_holes(stays: pd.DataFrame, low: float, high: float) -> None:
    """Warn if, for a while between two times, nobody is followed."""
    ordered = stays.sort_values("begin")
    left, back = np.array(ordered["end"].cummax())[:-1], np.array(ordered["begin"])[1:]
    for k in np.flatnonzero(np.maximum(left, low) < np.minimum(back, high))[:1]:
        warn(
            f"Nobody is followed from time {left[k]:g} to {back[k]:g}, so the curve takes it that "
            f"nobody moved then. For later times, give start={back[k]:g}.",
            DataWarning,
        )


def aalen_johansen(
    visits: Visits,
    frame: pd.DataFrame,
    times: Numbers,
    start: float | None,
    by: str | None,
    level: float,
    clusters: Array | None = None,
) -> xr.Dataset:
    """Estimate the share in each state at `times`, for `MultiStateModel.aalen_johansen`.

    Returns `estimate`, `se`, `lower` and `upper`, with dims (time, state). A column `by` adds a
    leading dim for its groups, and a single time drops `time`. Intervals are symmetric on the logit
    scale. If `clusters` gives each subject's cluster, the errors are robust.
    """
    stays, states = _stays(visits), list(visits.records.graph.states)
    if clusters is not None:
        stays["cluster"] = clusters[stays["subject"]]
    start = None if start is None else real_number("start", start)
    asked = read_times(times, visits.time.min() if start is None else start)
    distinct, back = np.unique(asked, return_inverse=True)
    coords: dict[str, Array | list[str]] = {"time": asked, "state": states}
    if start is not None and not len(stays.query("begin <= @start < end")):
        raise DataError(
            f"Nobody is followed at start={start:g}, so there are no shares to begin from."
        )
    _warn_of_holes(stays, stays["begin"].min() if start is None else start, asked.max())
    if by is None:
        found = _curve(stays, distinct, start, len(states))
    else:
        column, firsts = tables.column(frame, by), visits.row[visits.first]
        lacking = tables.is_missing(column) & np.isin(range(len(column)), firsts)
        tables.refuse(column, lacking, ", but by= needs a value in each subject's first row.")
        codes, values = pd.factorize(column.iloc[firsts], sort=True)
        group = codes[stays["subject"]]
        each = [_curve(stays[group == k], distinct, start, len(states)) for k in range(len(values))]
        name = "group" if column.name in coords else str(column.name)
        found, coords = np.stack(each, axis=1), {name: list(values)} | coords
    shares, variances, freedom = found[..., back, :]
    shares, se = np.minimum(shares, 1), np.sqrt(variances)
    with np.errstate(all="ignore"):
        reach = np.where(
            np.isnan(se), np.nan, np.nan_to_num(se / (shares * (1 - shares)), posinf=0)
        )
        lower, upper = (
            special.expit(special.logit(shares) + special.stdtrit(freedom, tail) * reach)
            for tail in tails(level)
        )
    answer = quantity(shares, lower, upper, coords).assign(se=(tuple(coords), se))
    return at_times(answer[["estimate", "se", "lower", "upper"]], times)
