"""The filter's loop over rows, for any model and any number of threads.

For each row, every block of particles inherits from its parents and is moved by the model's
generated code. A team shares the blocks; then its leader weighs them. Each particle has its own
random stream at each step, so it does not matter who moves which.
"""

from typing import NamedTuple

import numpy as np

from pmc_markov.compartment.kernels.records import Cloud, Point, Timeline
from pmc_markov.compartment.kernels.weighing import ROOM, observe
from pmc_markov.compute import lane_streams, lanes, teams
from pmc_markov.compute.calling import call
from pmc_markov.compute.jit import inner, kernel
from pmc_markov.compute.lanes import WIDTH
from pmc_markov.core.types import Array, Lanes

_UNIFORM_WIDTH = 12**0.5  # of a uniform whose standard deviation is one


class Job(NamedTuple):
    """What to run. `move(timeline, point, row, first particle, state, density)` gives a fault."""

    move: int  # its address
    timeline: Timeline
    point: Point
    alpha: float
    weighing: bool  # False simulates
    wander: Array  # (parameters or 0, 4): a walk's sd at the start and at each row, and the bounds


@inner
def _inherit(source: Array, parent: Array, block: int, target: Array) -> None:
    """Give each particle of a block its parent's column. `source` is (blocks, width, WIDTH)."""
    # Each one's place in the flat array. A float holds it exactly.
    places, width = lanes.unpack(lanes.fill(0.0)), len(target)
    for lane in range(WIDTH):
        whence = parent[block * WIDTH + lane]
        places[lane] = whence // WIDTH * width * WIDTH + whence % WIDTH
    first = lanes.pack(places)
    for k in range(width):
        lanes.as_lanes(target)[k] = lanes.take(source, first, k * WIDTH)


@inner
def _wander(job: Job, row: int, block: int, own: Lanes) -> None:
    """Move each particle's parameters at random. `own` holds them, then their free values."""
    p, streams = len(job.wander), lane_streams.new_streams()
    unused = -1 - len(job.timeline.observed) - row  # a sequence that no other draw takes
    lane_streams.restart(streams, job.point.seed, unused, block * WIDTH)
    for k in range(p):
        sd, low, high = job.wander[k, min(row, 1)], job.wander[k, 2], job.wander[k, 3]
        if sd > 0.0:
            own[p + k] += sd * _UNIFORM_WIDTH * (lane_streams.uniform(streams, 1.0) - 0.5)
            free = own[p + k]
            if low > -np.inf and high < np.inf:  # as `parameters.from_free`
                own[k] = low + (high - low) / (1.0 + lanes.exp(-free))
            elif low > -np.inf:
                own[k] = low + lanes.exp(free)
            else:
                own[k] = high - lanes.exp(-free) if high < np.inf else free


@inner
def _work(
    job: Job, cloud: Cloud, team: teams.Team, member: int, round_: int, row: int, stop: Array
) -> None:
    """Move as many blocks to a row as this member can claim."""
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
            if len(job.wander):
                _wander(job, row, block, lanes.as_lanes(state)[cloud.slots.theta :])
            given = job.timeline, job.point, row, block * WIDTH, state, cloud.density[block]
            fault = call(job.move, given)
            if fault:
                cloud.faults[block] = fault
    teams.finish(team, done)


@kernel
def run(
    job: Job, cloud: Cloud, team: teams.Team, member: int, first: int, out: Array, stop: Array
) -> int:
    """Filter the rows from `first` on, one for each row of `out`. Every member calls this.

    The leader returns how many rows it finished: fewer than all after a fault, or a `stop`.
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
        if job.weighing:
            observe(cloud, room, job.alpha, job.point.seed, row, out[finished])
        finished += 1
    teams.announce(team, teams.DISMISSED)
    return finished
