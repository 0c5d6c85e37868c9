"""Iterated filtering, IF2 (Ionides, Nguyen, Atchadé, Stoev and King, 2015).

Each particle carries parameters, which take a random walk as the rows go by. Resampling then
selects good parameters along with good states. The swarm that ends one pass begins the next, with
a shorter walk. It needs no smoothness, so it serves where infection fades out.
"""

from collections.abc import Iterator

import numpy as np

from pmc_markov.compartment.fitting.objective import Objective
from pmc_markov.core.types import Array
from pmc_markov.inference.parameters import to_free

# Moves are in the objective's units, of which one changes the predictions by about a factor of e.
# Over 700 rows the walk is 0.02 a row, as is usual in the field.
_WALK = 0.5  # the spread that the walk would reach over one pass, if nothing were selected
_FIRST_MOVE = 0.1  # the spread of the move at the start of each pass
_INITIAL_MOVE = 0.3  # in its place, for a parameter that acts only at the start and takes no walk
_COOLED = 0.15  # the last pass's walk, as a share of the first's
_SWARMS, _PASSES = (2000, 5000), (20, 100)  # the fewest and the most
_SECONDS = 120.0  # as `System.cost` estimates them, for all the passes
_AVERAGED = 5  # the estimate is the mean of this many of the latest passes


def _plan(objective: Objective) -> tuple[int, int]:
    """Choose the numbers of passes and of particles: more for more parameters, within a budget."""
    affordable, size = _SECONDS / objective.likelihood.cost, objective.series_size
    passes = int(np.clip(min(affordable / _SWARMS[0], 10 * size), *_PASSES))
    return passes, int(np.clip(min(affordable / passes, 400 * size), *_SWARMS))


def iterate(objective: Objective, start: Array, scatter: float) -> Iterator[Array]:
    """Run iterated filtering, and yield the estimate after each pass over the data.

    The swarm begins about `start`, with a standard deviation of `scatter`. These and the estimates
    are in the objective's coordinates.
    """
    ensemble, space = objective.ensemble, objective.space
    system = ensemble.first
    later = np.isin(system.names.parameters, system.program.names_read(["step", "observe"]))
    later = later[ensemble.kind]
    # A shared parameter moves in every series, so each of its moves is the shorter.
    rows = ensemble.by_parameter(np.ones((len(ensemble.observed), system.names.size)))
    first = np.where(later, _FIRST_MOVE, _INITIAL_MOVE) / np.sqrt(ensemble.sharing)
    walk = np.c_[first, later * (_WALK / np.sqrt(rows))]
    walk *= (space.unit * np.isin(range(len(later)), space.moving))[:, None]
    count, size = _plan(objective)
    theta = space.theta(start + scatter * objective.random.normal(size=(size, len(start))))
    swarm = np.c_[theta, to_free(theta, space.bounds)]
    means = []
    for k, cooling in enumerate(np.geomspace(1, _COOLED, count)):
        objective.check_time()
        terms, swarm = objective.likelihood.explore(swarm, cooling * walk, objective.seed())
        means.append(swarm[:, len(later) + space.moving].mean(axis=0) / space.unit[space.moving])
        objective.progress.advance()
        objective.progress.stage(f"iterated filtering, pass {k + 1} of {count}: {terms.sum():.1f}")
        yield np.mean(means[-_AVERAGED:], axis=0)
