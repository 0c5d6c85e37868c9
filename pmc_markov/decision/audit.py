"""The parts behind an analysis's totals, at the point values: its trace, and its rewards.

A *plan* is one strategy, prepared for evaluation in one subgroup. Every table here is averaged over
the subgroups. A reward's *key* is its item (a state, an arrow or an entry) and its category, and
its *kind* is cost or effect.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Array
from pmc_markov.decision.appraisal import TOTALS, Appraisal
from pmc_markov.decision.grids import settled
from pmc_markov.decision.strategies import Reward, Strategy
from pmc_markov.projection import engine
from pmc_markov.projection.course import Numeric
from pmc_markov.projection.rewards import KINDS, Earned
from pmc_markov.projection.sources import Values
from pmc_markov.timing.settling import Accuracy, warn_if_unsettled

_TRACED = 50  # the fewest times of a trace in continuous time
_COPIES = 20.0  # the numbers that are held for each reward and time, while the rows are made
_COLUMNS = ["cost", "effect"]


def _averaged(
    appraisal: Appraisal,
    answer: Callable[[Strategy, Values, int], Array],
    accuracy: Accuracy,
    times: Array | None = None,
) -> Array:
    """Return each strategy's settled `answer`, on steps that end at any `times`."""
    found: list[Array] = [np.zeros(())] * len(appraisal.request.strategies)
    for row, k, plan in appraisal.plans():
        if times is not None and appraisal.source.continuous:
            plan = replace(plan, pathway=plan.pathway.on(plan.pathway.grid.showing(times)))
        (one,) = settled(answer, plan, appraisal.values(row), 1, accuracy)
        found[k] = found[k] + appraisal.subgroups.share[row] * one
    return np.array(found)


@np.errstate(all="ignore")
def _trace(times: Array, plan: Strategy, values: Values, draws: int) -> Array:
    """Return the shares at `times` for one draw, shaped (1, times, states)."""
    course, grid = plan.course_at(values), plan.pathway.grid
    if course.lengths is None:
        course = replace(course, initial=course.initial.reshape(1, -1))
        return engine.occupancy(course, times)[:, :, 0]
    marks = grid.rule.parts * np.arange(len(grid.edges))
    shares = engine.at_times(partial(engine.occupancy, course), grid.edges, marks, times)
    return course.pooled(np.moveaxis(shares, -3, 0)).swapaxes(0, 1)


def occupancy(appraisal: Appraisal) -> pd.DataFrame:
    """Return the share in each state, with the index (strategy, time)."""
    until, states = appraisal.horizon.until, pd.Index(appraisal.source.cells.states, name="state")
    check_limit(
        "values in one result", _COPIES * until * len(states) * len(appraisal.request.strategies)
    )
    times = np.arange(int(until) + 1)
    if appraisal.source.continuous:
        times = np.union1d(
            times, np.linspace(0, until, _TRACED + 1) if until < _TRACED else [until]
        )
    shares = np.maximum(_averaged(appraisal, partial(_trace, times), Accuracy(), times), 0)
    levels = [list(appraisal.request.strategies), times]
    index = pd.MultiIndex.from_product(levels, names=["strategy", "time"])
    return pd.DataFrame(shares.reshape(-1, len(states)), index, states)


def _keys(rewards: list[Reward]) -> list[tuple[str, str]]:
    return list(dict.fromkeys((reward.item, reward.category) for reward in rewards))


def _by_key(
    plan: Strategy, values: Values
) -> Iterator[tuple[list[Earned], list[tuple[Reward, Numeric]]]]:
    """Yield each key's rewards: those earned as time passes, and those for starting in a state."""
    earned, entries = plan.earned(values), plan.entries(values)
    for key in _keys(plan.rewards):
        ongoing = [x for r, x in earned if (r.item, r.category) == key]
        yield ongoing, [(r, x) for r, x in entries if (r.item, r.category) == key]


@np.errstate(all="ignore")
def _parts(plan: Strategy, values: Values, draws: int) -> Array:
    """Return one draw's total for each key, shaped (1, keys, kinds)."""
    course = plan.course_at(values)
    totals = [plan.added(course, *rewards, 1)[0] for rewards in _by_key(plan, values)]
    return np.reshape(totals, (1, -1, len(KINDS)))


def breakdown(appraisal: Appraisal) -> pd.DataFrame:
    """Return each reward's `cost` and `effect`, with the index (strategy, item, category)."""
    # The sums choose the steps, so the parts add up to the totals exactly.
    parts = _averaged(appraisal, _parts, replace(TOTALS, judged=lambda found: found.sum(axis=1)))
    keys = _keys(appraisal.rewards)
    labels = [(name, *key) for name in appraisal.request.strategies for key in keys]
    index = pd.MultiIndex.from_tuples(labels, names=["strategy", "item", "category"])
    return pd.DataFrame(parts.reshape(-1, len(KINDS)), index, _COLUMNS)


@np.errstate(all="ignore")
def _parts_by_time(edges: Array, plan: Strategy, values: Values, draws: int) -> Array:
    """Return one draw's rewards with the discount and without, as (1, keys, times, 2 * kinds).

    In continuous time, they are those between each of the `edges` and the next.
    """
    course, grid = plan.course_at(values), plan.pathway.grid
    horizons = plan.horizon, replace(plan.horizon, discounts=np.zeros(len(KINDS)))
    parts = np.zeros((1, len(_keys(plan.rewards)), len(edges) - 1, 2 * len(KINDS)))
    for part, (ongoing, entries) in zip(parts[0], _by_key(plan, values), strict=True):
        rewards = np.vstack([horizon.by_step(course, ongoing) for horizon in horizons])
        if course.lengths is not None:
            so_far = np.c_[0 * rewards[:, 0], rewards.cumsum(axis=1)][:, :: grid.rule.parts]
            rewards = np.diff([np.interp(edges, grid.edges, row) for row in so_far])
        rewards[:, 0] += np.tile(plan.on_starting(course, entries, 1)[:, 0], 2)
        part[:] = rewards.T
    return parts


def _running_shares(parts: Array) -> Array:
    """Return the totals so far of `_parts_by_time`, each as a share of all that is earned."""
    whole = np.abs(parts).sum(axis=(1, 2), keepdims=True)
    return parts.cumsum(axis=2) / np.maximum(whole, TOTALS.floor)


def by_time(appraisal: Appraisal) -> pd.DataFrame:
    """Return `breakdown` with the further level `time`, and with the undiscounted rewards too."""
    totals, until = breakdown(appraisal), appraisal.horizon.until
    count = int(np.ceil(until)) if appraisal.source.continuous else int(until) + 1
    check_limit("values in one result", _COPIES * len(totals) * count)
    edges = np.r_[np.arange(count), until]
    parts = _averaged(
        appraisal, partial(_parts_by_time, edges), Accuracy(judged=_running_shares), edges
    )
    parts = parts.reshape(len(totals), count, 2 * len(KINDS))
    # These steps are not those of the totals. The slight difference is shared out over the times.
    discounted = parts[..., : len(KINDS)]
    missed, sizes = totals.to_numpy() - discounted.sum(axis=1), np.abs(discounted).sum(axis=1)
    whole = np.abs(totals).groupby("strategy", sort=False).transform("sum").to_numpy()
    # Each of the two sums may be off by the tolerance.
    warn_if_unsettled("The rewards by time", np.max(np.abs(missed) / (whole + 1e-300)) / 2)
    excess = missed / (sizes + 1e-300)
    parts = parts * np.tile(1 + np.sign(discounted) * excess[:, None], 2)
    index = totals.index.repeat(count).to_frame(index=False)
    index["time"] = np.tile(np.arange(count), len(totals))
    columns = [*_COLUMNS, *(f"undiscounted_{name}" for name in _COLUMNS)]
    return pd.DataFrame(parts.reshape(-1, len(columns)), pd.MultiIndex.from_frame(index), columns)
