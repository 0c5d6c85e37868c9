"""Simulating the hidden process and its reports beyond the data.

A *tally* is a state that adds something up over a span of time, such as a week's new cases. Its
value at a forecast's time covers its whole span, whichever other times are asked for. That span may
reach back into the data.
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

    Returns their last states, shaped (paths, strata, states); and what each tally gained in each
    past row that a forecast's span reaches back to, shaped (paths, rows, strata, tallies).
    """
    past, first = scenario.past, scenario.first_needed
    lines = dynamics.history(theta, particles, seed, count, "all", max(first - 1, 0))
    running = lines[..., np.isin(past.program.states, past.program.tallies)]
    if first == 0:
        running = np.concatenate([0 * running[:, :1], running], axis=1)
    return lines[:, -1], running[:, 1:] - running[:, :-1] * scenario.carried[:, None]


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
        starts, earlier = _filtered(scenario, before, theta, particles, seed, count)
        future, theta, starts = scenario.at(theta, starts)
        dynamics = likelihood.dynamics(future)
        hidden, seen = dynamics.simulate(theta, seed + 1, starts, first)
        nothing = 0 * starts[:, None][..., tallies]
        totals = np.concatenate([nothing, earlier, hidden[..., tallies]], axis=1).cumsum(axis=1)

        def over(opens: Array) -> Array:
            """Return the asked rows' states, with each tally counted from its row in `opens`."""
            states, origin = hidden[:, asked], scenario.first_needed
            counted = totals[:, scenario.asked + 1 - origin] - totals[:, opens - origin]
            longer = (opens != scenario.asked)[:, None, None]
            states[..., tallies] = np.where(longer, counted, states[..., tallies])
            return states

        shown_opens, *column_opens = scenario.opens
        for k, opens in enumerate(column_opens):
            if len(longer := np.flatnonzero(opens != scenario.asked)):
                rows, states = scenario.asked[longer], over(opens)[:, longer]
                redrawn = dynamics.reports(theta, seed + 1, rows, states)
                seen[..., k][:, asked[longer]] = redrawn[..., k]
        hidden[:, asked] = over(shown_opens)
        return np.concatenate([future.show(theta, hidden, first), seen], axis=3)[:, asked]

    return paths
