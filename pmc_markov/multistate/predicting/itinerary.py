"""The steps on which some people are followed through time.

Most steps are those of one `Grid`. An event that only some people meet, such as a birthday or a
change in a covariate, is a *cut* in their steps alone. A clock that resets has events of its own,
which everyone meets after the same *stay* in a state.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmc_markov.core.types import Array
from pmc_markov.multistate.data.clock import TIME_IN_STATE
from pmc_markov.multistate.predicting.people import SHARED_CUTS, People
from pmc_markov.timing.events import Advancing, Cuts, Scan
from pmc_markov.timing.features import Role
from pmc_markov.timing.grid import Grid
from pmc_markov.timing.rules import MEAN
from pmc_markov.timing.settling import MOST_STEPS

_FINER = 4  # stops about a bump in the time in state are so much finer, as they are never halved
_EARLY = 0.02  # of the data's span: the nodes of a stay's first piece follow a steep start so far
_MOST_MIRRORED = 100  # see `_mirrored`; halving deals with the rest, at a greater cost
_MOST_PAIRS, _MOST_PERSON_STEPS = 3e6, 2e6  # pairs of steps for a clock that resets, and else steps


class Itinerary(NamedTuple):
    """A grid, each distinct person's further cuts, and the stays at which a step must end."""

    grid: Grid
    cuts: Cuts = Cuts.joined([])  # the rows count `People.originals`
    stays: Array = np.zeros(0)


def by_stay(scan: Scan, time: float) -> Scan:
    """Return a scan whose only clock is the time in state. Any other stands still at `time`."""
    clocks = {name: x for name, x in scan.values.items() if isinstance(x, Advancing)}
    still = {name: x.origin + time for name, x in clocks.items()}
    return replace(scan, values={**scan.values, **still, TIME_IN_STATE: Advancing()})


def _stays(people: People, end: float, is_rough: bool) -> tuple[Array, Array]:
    """Return the times in a state at which a rate has an event, and the stops about its bumps."""
    scan, longest = people.scan(), end - (people.entry - people.already).min()
    scan = by_stay(scan, (people.start + end) / 2)
    stops = scan.stops(0, longest, 1 / _FINER).time
    if is_rough:  # drop the many that lead up to a steep start, but none that is about a bump
        bumps = replace(scan, features=scan.features.only(Role.GAUGE))
        stops = np.r_[stops[stops > _EARLY * people.span], bumps.stops(0, longest, 1 / _FINER).time]
    return np.unique(scan.events(0, longest).time), np.unique(stops)


def _mirrored(times: Array, *stays: Array) -> Array:
    """Return the times of entry from which one of the `stays` ends at one of `times`.

    Those who enter just before and just after such a time fare differently. At most
    `_MOST_MIRRORED` are kept for each array of stays, those of the latest times first.
    """
    return np.concatenate([np.ravel(times[::-1, None] - x)[:_MOST_MIRRORED] for x in stays])


def _for_the_freshest(people: People, scan: Scan) -> list[Scan]:
    """Split the scan of people who never move, so that only one of them grades the first steps.

    Each would otherwise add its own steps after a steep start. The earliest entrant who has stayed
    least stands for all, and halving shows what the others lack. Everyone's bumps still count.
    """
    freshest = np.lexsort((people.already, people.entry))[0]
    bumps = replace(scan.features, programs=scan.features.only(Role.GAUGE).programs)
    return [scan[np.flatnonzero(people.spells[0] == freshest)], replace(scan, features=bumps)]


def plan_itinerary(everyone: People, times: Array, is_rough: bool = False) -> Itinerary:
    """Return the first steps that lead through sorted, finite `times`, and heed every event.

    A rough itinerary leaves out the edges that only help a clock that resets to its fourth digit.
    """
    people, clock, end = everyone.originals[0], everyone.record.study.clock, times[-1]
    grid = Grid.through(people.start, end, scale=people.span).cut_at(clock.change_points)
    person, row, until = people.spells
    begin, until = np.minimum(people.taken[row], end), np.minimum(until, end)
    scans, stays = [] if people.holds_rates else [people.scan()], np.zeros(0)
    if clock.resets and grid.steps:
        # People who have just entered a state meet the events that are not of the time in it.
        scans += [replace(scan, values={**scan.values, TIME_IN_STATE: 0.0}) for scan in scans]
        events, stops = _stays(people, end, is_rough)
        grid = replace(grid, rule=MEAN).showing(times)
        if not is_rough:
            shown = times[np.isin(times, grid.edges)]
            grid = grid.cut_at(_mirrored(shown, events, stops[::_FINER]))
        stays = np.union1d(events, stops)
    else:
        grid = grid.showing(times)
    # A row of covariates matters if it differs from the one before, or if rates hold from it.
    table = people.covariates.iloc[row]
    differs = (table != table.shift()).any(axis=1).to_numpy() | people.holds_rates
    changes = np.flatnonzero(differs & (row > people.rows[person, 0]))
    cuts = Cuts.joined([Cuts(changes, begin[changes]), *(x.events(begin, until) for x in scans)])
    shared = SHARED_CUTS if len(people.share) > 1 else len(cuts.row)
    common, others = Cuts(person[cuts.row], cuts.time).commonest(shared)
    if clock.resets and scans and len(people.share) > 1:
        scans[:1] = _for_the_freshest(people, scans[0])
    grid = grid.cut_at(common).heeding(*scans, events=common)
    return Itinerary(grid.for_changing_rates() if clock.resets else grid, others, stays)


def most_steps(people: People) -> int:
    """Return the most steps that a grid may be halved to, for what they would cost these people."""
    if people.record.study.clock.resets:
        return int(np.sqrt(_MOST_PAIRS / len(people.originals[0].share)))
    return int(min(MOST_STEPS, _MOST_PERSON_STEPS / len(people.share)))
