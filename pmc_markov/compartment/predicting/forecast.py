"""Simulating the hidden process and its reports beyond the data.

A *tally* is a state that adds something up over a span of time, such as a week's new cases. Its
value at a forecast's time covers its whole span, whichever other times are asked for. That span may
reach back into the data. A report over a span of several rows is the sum of theirs.
"""

import numpy as np

from pmc_markov.compartment.likelihoods.base import Dynamics, SeriesLikelihood
from pmc_markov.compartment.predicting.paths import Paths
from pmc_markov.compartment.predicting.scenario import Scenario
from pmc_markov.core.types import Array


def _filtered(
    scenario: Scenario, dynamics: Dynamics, theta: Array, particles: int, seed: int, count: int
) -> tuple[Array, Array]:
    """Draw `count` paths given the data, up to the time at which the scenario begins.

    Returns their states in each past row that a forecast's span reaches back to, and in the one
    before; and what each tally gained in the former. Both are (paths, rows, strata, ...).
    """
    past, first = scenario.past, scenario.first_needed
    lines = dynamics.history(theta, particles, seed, count, "all", max(first - 1, 0))
    if first == 0:
        lines = np.concatenate([0 * lines[:, :1], lines], axis=1)
    running = lines[..., np.isin(past.program.states, past.program.tallies)]
    return lines, running[:, 1:] - running[:, :-1] * scenario.carried[:, None]


def forecast(likelihood: SeriesLikelihood, scenario: Scenario) -> Paths:
    """Return a function that draws forecast paths of one series under a scenario.

    It takes (theta, particles, seed, count), and returns (count, times, strata, quantities). The
    quantities are the states and definitions that users see, and then the observed columns. Every
    scenario takes the same random numbers, so that differences between them are not noise.
    """
    past, first = scenario.past, len(scenario.past.times)
    tallies, asked = np.isin(past.program.states, past.program.tallies), scenario.asked - first
    before = likelihood.dynamics(past)

    def paths(theta: Array, particles: int, seed: int, count: int) -> Array:
        lines, earlier = _filtered(scenario, before, theta, particles, seed, count)
        future, theta, starts = scenario.at(theta, lines[:, -1])
        dynamics, origin = likelihood.dynamics(future), scenario.first_needed
        hidden, seen = dynamics.simulate(theta, seed + 1, starts, first)
        nothing = 0 * starts[:, None][..., tallies]
        totals = np.concatenate([nothing, earlier, hidden[..., tallies]], axis=1).cumsum(axis=1)
        every, seen = np.concatenate([lines[:, 1:], hidden], axis=1), seen[:, asked]

        def over(opens: Array, closes: Array) -> Array:
            """Return the states in the rows `closes`, with each tally counted from `opens`."""
            states = every[:, closes - origin]
            counted = totals[:, closes + 1 - origin] - totals[:, opens - origin]
            is_own = ((opens == closes) & (closes >= first))[:, None, None]
            states[..., tallies] = np.where(is_own, states[..., tallies], counted)
            return states

        for k, (owner, opens, closes, known) in enumerate(scenario.pieces):
            if not np.array_equal(opens, scenario.asked):
                drawn = dynamics.reports(theta, seed + 1, closes, over(opens, closes))[..., k]
                firsts = np.flatnonzero(np.diff(owner, prepend=-1))
                seen[..., k] = np.add.reduceat(
                    np.where(np.isnan(known), drawn, known), firsts, axis=1
                )
        hidden[:, asked] = over(scenario.opens, scenario.asked)
        return np.concatenate([future.show(theta, hidden, first)[:, asked], seen], axis=3)

    return paths
