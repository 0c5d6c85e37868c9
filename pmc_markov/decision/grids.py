"""A strategy's answers, each on time steps that are short enough for it.

Totals, traces and breakdowns all come through `settled`. In continuous time the steps end wherever
a rate or a reward jumps, in each draw, and are halved until that draw's answer stops changing.
Cycles are taken as they are.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pmc_markov.compute.threads import in_order, spans
from pmc_markov.core.types import Array
from pmc_markov.decision.strategies import Strategy
from pmc_markov.projection.sources import Values
from pmc_markov.timing.events import Scan
from pmc_markov.timing.grid import Grid
from pmc_markov.timing.settling import Accuracy, settle_scanned, warn_if_unsettled

_BLOCK = 300_000  # a pathway's cost times the draws that are computed together


def settled(
    answer: Callable[[Strategy, Values, int], Array],
    strategy: Strategy,
    values: Values,
    draws: int,
    accuracy: Accuracy,
) -> Array:
    """Return an answer for each draw, shaped (draws, ...), and warn if one is not accurate.

    `answer` is given the strategy on some grid, the values of some draws, and their number.
    """

    def on(grid: Grid, rows: Array) -> Array:
        pathway = strategy.pathway if grid is strategy.pathway.grid else strategy.pathway.on(grid)
        stepped = replace(strategy, pathway=pathway)

        def of_block(span: tuple[int, int]) -> Array:
            block = rows[slice(*span)]
            chosen = {name: x[block] if np.ndim(x) else x for name, x in values.items()}
            return answer(stepped, chosen, len(block))

        blocks = spans(len(rows), max(1, _BLOCK // pathway.cost))
        return np.concatenate(list(in_order(of_block, blocks)))

    scan = Scan(strategy.features, {**values, **strategy.pathway.moving})
    accuracy = replace(accuracy, most_steps=strategy.pathway.most_steps)
    found = settle_scanned(on, strategy.pathway.grid, [scan], draws, accuracy)
    warn_if_unsettled(f"The results of {strategy.name!r}", found.errors.max())
    return found.values
