"""Paths beyond the data.

A count at any time is over its own span, whichever others are asked for.
"""

import numpy as np

from pmc_markov.compartment.likelihoods.engine import Engine, Particles
from pmc_markov.compartment.predicting.paths import Paths
from pmc_markov.compartment.predicting.scenario import Scenario
from pmc_markov.core.types import Array


def _filtered(
    scenario: Scenario, theta: Array, particles: int, seed: int, count: int
) -> tuple[Array, Array]:
    """Some paths' states as the scenario begins, and their tallies in the rows that spans reach."""
    past, first = scenario.past, scenario.first_needed
    every, tallies = (
        slice(len(past.program.states)),
        np.isin(past.program.states, past.program.tallies),
    )
    history = []

    def watch(now: Particles) -> None:
        if now.row >= first - 1:
            history.append(
                (now.columns(np.arange(particles), every)[:, tallies], now.parent.copy())
            )

    looks_back = first < len(past.times)
    last = Engine(past).filter(theta, particles, seed, watch=watch if looks_back else None)[1]
    kept = np.random.default_rng(seed).choice(particles, count)
    starts, totals = last.resampled(every)[kept], []
    for columns, parent in reversed(history):
        totals.append(columns[kept := parent[kept]])
    nothing = np.zeros((count, tallies.sum()))
    running = np.stack([*[nothing] * (first == 0 or not looks_back), *totals[::-1]], axis=1)
    return starts, running[:, 1:] - running[:, :-1] * scenario.carried


def forecast(scenario: Scenario) -> Paths:
    """What is shown, and then the reports. Every scenario takes the same random numbers."""
    past, first = scenario.past, len(scenario.past.times)
    tallies, asked = np.isin(past.program.states, past.program.tallies), scenario.asked - first

    def paths(theta: Array, particles: int, seed: int, count: int) -> Array:
        starts, earlier = _filtered(scenario, theta, particles, seed, count)
        future, theta, starts = scenario.at(theta, starts)
        engine = Engine(future)
        hidden, seen = engine.simulate(theta, seed + 1, starts, first)
        totals = np.concatenate(
            [0 * starts[:, None, tallies], earlier, hidden[..., tallies]], axis=1
        ).cumsum(axis=1)

        def over(opens: Array) -> Array:
            """The states in the asked rows, with each tally counted from the row in `opens` on."""
            states, longer = hidden[:, asked], np.flatnonzero(opens != scenario.asked)
            ends = (
                scenario.asked[longer] + 1 - scenario.first_needed,
                opens[longer] - scenario.first_needed,
            )
            states[np.ix_(np.arange(count), longer, tallies)] = (
                totals[:, ends[0]] - totals[:, ends[1]]
            )
            return states

        shown_opens, *column_opens = scenario.opens
        for k, opens in enumerate(column_opens):
            states = over(opens)
            for j in np.flatnonzero(opens != scenario.asked):
                seen[:, asked[j], k] = engine.report(
                    theta, seed + 1, scenario.asked[j], states[:, j]
                )[:, k]
        hidden[:, asked] = over(shown_opens)
        return np.concatenate([future.show(theta, hidden, first), seen], axis=2)[:, asked]

    return paths
