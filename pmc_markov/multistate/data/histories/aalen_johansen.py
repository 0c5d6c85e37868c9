"""The share in each state, from the moves and the numbers at risk (Aalen and Johansen, 1978)."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pmc_markov import tables
from pmc_markov.core.errors import DataError, DataWarning, ModelError, warn
from pmc_markov.core.limits import read_times, real_number
from pmc_markov.core.types import Array
from pmc_markov.inference.estimate import tails
from pmc_markov.inference.questions import at_times, quantity
from pmc_markov.multistate.data.records import HOLD, MOVE
from pmc_markov.multistate.data.visits import Visits
from pmc_markov.multistate.kernels.counting import product_limit


def _stays(visits: Visits) -> pd.DataFrame:
    """The watched intervals. Several moves at one time count as one, from the first to the last."""
    state, time = visits.possible.argmax(axis=1), visits.time
    watched = np.isin(visits.kind, [MOVE, HOLD]) & visits.certain & np.roll(visits.certain, 1)
    if not watched.any() or visits.noisy.any():
        raise ModelError("aalen_johansen needs exact_times, and states that are recorded rightly.")
    if unseen := int((~watched & ~visits.first).sum()):
        warn(f"{unseen:,} interval(s) without exact times count as no time at risk.", DataWarning)
    settled = np.flatnonzero(visits.last | (np.roll(time, -1) > time))
    rows = np.flatnonzero(watched & (time > np.roll(time, 1)))
    columns = {"subject": visits.subject[rows], "weight": visits.weight[rows]}
    columns |= {"begin": time[rows - 1], "end": time[rows], "source": state[rows - 1]}
    return pd.DataFrame(columns | {"target": state[settled[np.searchsorted(settled, rows)]]})


def _at_risk(stays: pd.DataFrame, times: Array) -> Array:
    """The weight of the stays that are open just before each time."""

    def passed(name: str) -> Array:
        own = stays.sort_values(name)
        return np.r_[0, own["weight"].cumsum()][np.searchsorted(own[name], times)]

    return passed("begin") - passed("end")


def _curve(stays: pd.DataFrame, times: Array, start: float | None, n: int) -> Array:
    """(2, times, states): the shares and their variances, at sorted times."""
    moves = stays[stays["source"] != stays["target"]].sort_values("end")
    if start is None:
        first = moves["end"].min() if len(moves) else stays["end"].min()
        present = stays[(stays["begin"] < first) & (first <= stays["end"])]
    else:
        present, moves = stays.query("begin <= @start < end"), moves[moves["end"] > start]
    if not len(present):
        return np.full((2, len(times), n), np.nan)
    counts, at_risk = np.bincount(present["source"], present["weight"], n), np.zeros(len(moves))
    moment, ends = np.array(moves["end"]), np.array(moves[["source", "target"]], order="C")
    for source, own in stays.groupby("source"):
        at_risk[ends[:, 0] == source] = _at_risk(own, moment[ends[:, 0] == source])
    weight, marks = np.array(moves["weight"]), np.searchsorted(moment, times, side="right")
    given = moment, ends, weight, np.maximum(at_risk, weight), marks
    found = np.array(product_limit(counts / counts.sum(), counts.sum(), *given))
    # Beyond the last follow-up, shares are known only if everyone has been absorbed.
    unknown = (times > stays["end"].max()) & (found[0][:, stays["source"].unique()] > 1e-12).any(
        axis=1
    )
    return np.where(unknown[:, None], np.nan, np.maximum(found, 0))


def aalen_johansen(
    visits: Visits, frame: pd.DataFrame, times: Any, start: Any, by: Any, level: float
) -> xr.Dataset:
    """See `MultiStateModel.aalen_johansen`."""
    stays, states = _stays(visits), list(visits.records.graph.states)
    start = None if start is None else real_number("start", start)
    asked = read_times(times, visits.time.min() if start is None else start)
    distinct, back = np.unique(asked, return_inverse=True)
    coords: dict[str, Any] = {"time": asked, "state": states}
    if start is not None and not len(stays.query("begin <= @start < end")):
        raise DataError(
            f"Nobody is followed at start={start:g}, so there are no shares to begin from."
        )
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
    shares, se = np.minimum(found[0][..., back, :], 1), np.sqrt(found[1][..., back, :])
    with np.errstate(all="ignore"):
        reach = np.nan_to_num(se / (shares * (1 - shares)), posinf=0)
        lower, upper = (
            special.expit(special.logit(shares) + z * reach) for z in special.ndtri(tails(level))
        )
    answer = quantity(shares, lower, upper, coords).assign(se=(tuple(coords), se))
    return at_times(answer[["estimate", "se", "lower", "upper"]], times)
