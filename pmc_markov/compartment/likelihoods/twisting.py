"""The tables by which a twisted particle filter looks ahead to later observations.

A *row* is one observation time. The model is linearised about a smoothed *path* of its states. That
gives *psi*, the chance of all later rows if the states lie d from the path, as log psi(d) = pull.d
- d'(stiffness)d / 2; `kernels.lookahead` computes it. The filter weights its particles by psi, and
*tilts* each step's noise: it shifts the noise's mean towards the later rows.

The tables reach the generated code as further columns of the timeline, which holds the inputs of
each step and row. `program.codegen` writes the code that reads them.
"""

from typing import NamedTuple

import numpy as np

from pmc_markov.compartment.data.system import System
from pmc_markov.compartment.kernels import kalman, lookahead
from pmc_markov.compartment.kernels.records import Timeline
from pmc_markov.compartment.likelihoods.kalman import linearised_of, stages_of
from pmc_markov.compute.lanes import WIDTH
from pmc_markov.core.types import Array

_PASSES = 3  # each but the last moves the path


class Twist(NamedTuple):
    """A timeline with the tables appended, and what they add to each row's log-likelihood."""

    timeline: Timeline
    added: Array  # it sums to zero


def _log_mean(psi: Array, offsets: Array, covariances: Array) -> Array:
    """Return the log of the mean of psi under a normal distribution, for each row.

    `psi` is (rows, n, 1 + n): the pull, and then the stiffness. The normal's mean lies `offsets`
    (rows, n) from the path, and its `covariances` are (rows, n, n).
    """
    pull, stiffness = psi[:, :, :1], psi[:, :, 1:]
    offsets = offsets[:, :, None]
    slope = pull - stiffness @ offsets
    spread = np.eye(psi.shape[1]) + covariances @ stiffness
    exponent = offsets * (pull + slope) + slope * np.linalg.solve(spread, covariances @ slope)
    return (exponent.sum(axis=(1, 2)) - np.linalg.slogdet(spread)[1]) / 2


@np.errstate(all="ignore")
def twist(system: System, theta: Array) -> Twist | None:
    """Compute the tables for looking ahead in one series, at the parameters `theta`.

    It returns None if the model has no Gaussian approximation, or if that overflows.
    """
    if (source := linearised_of(system)) is None:
        return None
    timeline, stages, n = system.timeline, stages_of(system), len(system.program.states)
    rows, steps = len(timeline.observed), len(timeline.steps)
    lanes = np.repeat(system.with_constants(theta)[:, None], WIDTH, axis=1)
    kept = kalman.Kept(np.zeros((steps + rows, n)), np.zeros((1 + rows, n, 1 + n)))
    kalman.predict(stages, timeline, lanes, kept)
    path, means, covariances = kept.path, kept.moments[:, :, 0], kept.moments[:, :, 1:]
    if not np.isfinite(kept.moments).all():
        return None
    try:
        found = lookahead.backward(stages, timeline, lanes, path)
        for _ in range(_PASSES - 1):
            pull, stiffness = found.first[:, 0], found.first[:, 1:]
            spread = np.eye(n) + covariances[0] @ stiffness
            offset = np.linalg.solve(spread, means[0] - path[0] + covariances[0] @ pull)
            lookahead.smooth(stages, timeline, found, offset, path)
            found = lookahead.backward(stages, timeline, lanes, path)
        at_rows = timeline.first_step[1:] + np.arange(rows)
        levels = _log_mean(found.psi, means[1:] - path[at_rows], covariances[1:])
    except np.linalg.LinAlgError:
        return None

    # Each tilted noise's mean, given the later rows, is linear in the states before its step.
    noises = found.slopes[:, :, 1 + n + np.array(list(source.tilted.values()), int)]
    gains = noises.swapaxes(1, 2) @ found.ahead
    tilts = -gains[:, :, 1:] @ found.slopes[:, :, : 1 + n]
    before = np.delete(path, at_rows, axis=0)
    tilts[:, :, 0] += gains[:, :, 0] - (tilts[:, :, 1:] * before[:, None]).sum(axis=2)
    tilts *= lookahead.LOOSENING
    by_row = np.c_[path[at_rows], found.psi.reshape(rows, -1)]
    if not np.isfinite(tilts.sum() + by_row.sum() + levels.sum()):
        return None
    timeline = timeline._replace(
        steps=np.c_[timeline.steps, tilts.reshape(steps, tilts.shape[1] * (1 + n))],
        moments=np.c_[timeline.moments, np.vstack([by_row, 0 * by_row[:1]])],
    )
    return Twist(timeline, np.diff(levels, prepend=0))
