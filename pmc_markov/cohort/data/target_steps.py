"""The steps on which a cohort is calibrated, where its rates use continuous time.

A search or a chain needs one function of the parameters, so these steps are laid out before any
parameter is known. A fit then checks them at its estimate, and a saved fit keeps them.
"""

from dataclasses import replace

import numpy as np

from pmc_markov.cohort.data.runs import Runner
from pmc_markov.core.types import Array
from pmc_markov.inference.model import FIRST_RULES_WITH_EVENTS
from pmc_markov.timing.features import Features
from pmc_markov.timing.grid import Grid
from pmc_markov.timing.probing import probed_jumps
from pmc_markov.timing.rules import MAGNUS, MIDPOINT

_LEAST_STEPS = 40  # enough for most rates that a search will meet, so that it seldom runs twice
_FIRST_RULES_WITH_JUMPS = 2  # before these, the even steps were not cut at all


def with_target_steps(
    runner: Runner, features: Features, guess: Array, rules: int, edges: Array | None
) -> Runner:
    """Return a runner that knows its arrows' `features`, and has the grid for its targets.

    `guess` has any allowed value for each parameter. A saved model gives the `edges` that it had,
    or else the version of its `rules`.
    """
    even = runner.population.timing.grid
    assert even is not None
    runner, history = runner.with_timing(features=features), runner.population.covariates
    groups = list(range(len(runner.population.groups)))
    scans = runner.scans(history, groups, None)
    if rules < FIRST_RULES_WITH_EVENTS:
        if rules >= _FIRST_RULES_WITH_JUMPS:
            even = even.cut_at(probed_jumps(scans[0], 0, even.edges[-1]))
        return runner.with_timing(grid=even)
    # A jump that a parameter moves could be anywhere, so it needs steps everywhere.
    needs_steps = features.smooth or not features.inputs <= set(scans[0].values)
    if edges is not None:
        grid = replace(Grid.through(edges), rule=MAGNUS if needs_steps else MIDPOINT)
        return runner.with_timing(grid=grid)
    grid = Grid.through(even.edges[[0, -1]]).heeding(*scans)
    if needs_steps:
        guessed = runner.scans(history, groups, guess[None])
        grid = grid.graded(guessed, np.zeros(1)).for_changing_rates()
        while grid.steps < _LEAST_STEPS:
            grid = grid.halved()
    return runner.with_timing(grid=grid)
