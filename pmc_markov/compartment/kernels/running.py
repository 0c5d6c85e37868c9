"""The particle filter's loop over the data's rows, for any model and any number of threads.

Particles come in *blocks* of `WIDTH`, one in each SIMD lane. For each row, every block inherits
from its parents and is moved by the model's generated code. A *team* of threads shares the blocks;
then its leader weighs them. Each particle has a separate random stream at each step, so it does not
matter which thread moves which.

A *part* is what is resampled as one: all the strata together, or else a single stratum. A *fault*
is 0, or the number of a model's check that failed.
"""

from typing import NamedTuple

import numpy as np

from pmc_markov.compartment.kernels.records import Cloud, Point, Slots, Timeline
from pmc_markov.compartment.kernels.weighing import APART, ROOM, observe
from pmc_markov.compute import lane_streams, lanes, teams
from pmc_markov.compute.calling import call
from pmc_markov.compute.jit import inner, kernel
from pmc_markov.compute.lanes import WIDTH
from pmc_markov.core.types import Array, Lanes

_UNIFORM_WIDTH = 12**0.5  # of a uniform whose standard deviation is one


class Job(NamedTuple):
    """A model's compiled code, with the data and the settings for one run.

    `move(timeline, point, row, first particle, state, density)` takes a block to a row, and returns
    a fault.
    """

    move: int  # its address
    timeline: Timeline
    point: Point
    alpha: float  # the discount of old weights; see `weighing`
    weighing: bool  # False simulates
    # (strata or 0, parameters, 5), for iterated filtering: the sd of a parameter's random walk at
    # the start and at each row, its two bounds, and whether each stratum walks separately.
    wander: Array


@inner
def _inherit(source: Array, parent: Array, block: int, target: Array) -> None:
    """Copy to `target` the numbers of the parent of each particle in a block, part by part.

    `source` is (blocks, width, WIDTH), `target` (width, WIDTH) and `parent` (parts, particles).
    """
    # Each one's place in the flat array. A float holds it exactly.
    places, width = lanes.unpack(lanes.fill(0.0)), len(target)
    each = width // len(parent)
    for part in range(len(parent)):
        for lane in range(WIDTH):
            whence = parent[part, block * WIDTH + lane]
            places[lane] = whence // WIDTH * width * WIDTH + whence % WIDTH
        first = lanes.pack(places)
        for k in range(part * each, (part + 1) * each):
            lanes.as_lanes(target)[k] = lanes.take(source, first, k * WIDTH)


@inner
def _wander(job: Job, row: int, block: int, stratum: int, theta: Lanes) -> None:
    """Take one step of iterated filtering's random walk, for a block's parameters in a stratum.

    `theta` holds the parameters and then their unconstrained values, and is updated in place.
    """
    walk = job.wander[stratum]
    common, apart = lane_streams.new_streams(), lane_streams.new_streams()
    unused = -1 - len(job.timeline.observed) - row  # a sequence that no other draw takes
    lane_streams.restart(common, job.point.seed, unused, block * WIDTH)
    lane_streams.restart(apart, job.point.seed, unused - APART * (1 + stratum), block * WIDTH)
    p = len(walk)
    for k in range(p):
        sd, low, high = walk[k, min(row, 1)], walk[k, 2], walk[k, 3]
        if sd > 0.0:
            uniform = lane_streams.uniform(apart if walk[k, 4] else common, 1.0)
            theta[p + k] += sd * _UNIFORM_WIDTH * (uniform - 0.5)
            free = theta[p + k]
            if low > -np.inf and high < np.inf:  # as `parameters.from_free`
                theta[k] = low + (high - low) / (1.0 + lanes.exp(-free))
            elif low > -np.inf:
                theta[k] = low + lanes.exp(free)
            else:
                theta[k] = high - lanes.exp(-free) if high < np.inf else free


@inner
def _join(strata: int, slots: Slots, state: Lanes, density: Lanes) -> None:
    """Add every stratum's log weight and log density to the first's, which stands for them all."""
    for a in range(1, strata):
        for k in range(2 + slots.derivatives):
            density[k] += density[a * slots.reports + k]
        for k in range(slots.weight, slots.weight + 1 + slots.derivatives):
            state[k] += state[a * slots.width + k]
            state[a * slots.width + k] = 0.0


@inner
def _work(
    job: Job, cloud: Cloud, team: teams.Team, member: int, round_: int, row: int, stop: Array
) -> None:
    """Advance to `row` as many blocks as this member of the team can claim."""
    done = 0
    for turn in range(team.size):
        for block in teams.share(team, member, turn):
            if not teams.claim(team, block, round_):
                break
            done += 1
            if stop[0]:
                continue
            state = cloud.state[row % 2, block]
            if row > 0 and job.point.moving:
                _inherit(cloud.state[1 - row % 2], cloud.parent, block, state)
            slots, columns = cloud.slots, lanes.as_lanes(state)
            for a in range(len(job.wander)):
                _wander(job, row, block, a, columns[a * slots.width + slots.theta :])
            given = job.timeline, job.point, row, block * WIDTH, state, cloud.density[block]
            fault = call(job.move, given)
            if fault:
                cloud.faults[block] = fault
            if job.weighing and len(cloud.parent) == 1:
                _join(len(job.point.theta), slots, columns, lanes.as_lanes(cloud.density)[block])
    teams.finish(team, done)


@kernel
def run(
    job: Job, cloud: Cloud, team: teams.Team, member: int, first: int, out: Array, stop: Array
) -> int:
    """Filter the rows from `first` on, and write their results to `out` (rows, parts, results).

    Every member of the team calls this. The leader, member 0, returns how many rows it finished:
    fewer than all after a fault, or once `stop[0]` is set. The others return 0.
    """
    if member > 0:
        round_ = teams.next_round(team, 0)
        while round_ != teams.DISMISSED:
            _work(job, cloud, team, member, round_, first + round_ - 1, stop)
            round_ = teams.next_round(team, round_)
        return 0
    room, finished = lanes.empty((ROOM, len(cloud.faults))), 0
    while finished < len(out):
        round_, row = finished + 1, first + finished
        teams.announce(team, round_)
        _work(job, cloud, team, member, round_, row, stop)
        teams.wait_for_all(team, round_)
        if stop[0] or cloud.faults.any():
            break
        for part in range(len(cloud.parent) * job.weighing):
            observe(cloud, part, room, job.alpha, job.point.seed, row, out[finished, part])
        finished += 1
    teams.announce(team, teams.DISMISSED)
    return finished


@kernel
def draw_reports(job: Job, cloud: Cloud, rows: Array, states: Array, out: Array) -> int:
    """Draw the observations at some `rows` from given states, and return any fault.

    `states` is (paths, rows, strata, states), and the draws go to `out`, which is
    (paths, rows, strata, columns). `cloud` is scratch space for one block.
    """
    state, density, slots = cloud.state[0, 0], cloud.density[0], cloud.slots
    for first in range(0, len(states), WIDTH):
        for r in range(len(rows)):
            for lane in range(WIDTH):
                values = states[min(first + lane, len(states) - 1), r]
                for a in range(values.shape[0]):
                    for k in range(values.shape[1]):
                        state[a * slots.width + k, lane] = values[a, k]
            given = job.timeline, job.point, rows[r], first, state, density
            fault = call(job.move, given)
            if fault:
                return fault
            for lane in range(min(WIDTH, len(states) - first)):
                for a in range(out.shape[2]):
                    for k in range(out.shape[3]):
                        out[first + lane, r, a, k] = density[a * slots.reports + k, lane]
    return 0
