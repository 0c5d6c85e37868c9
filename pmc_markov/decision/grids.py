"""The time steps of a strategy in continuous time.

Steps end wherever a rate or a reward jumps, and are halved until the total cost and effect stop
changing. *Cuts* are the times at which a step must end.
"""

from collections.abc import Callable

import numpy as np

from pmc_markov.core.errors import ConvergenceWarning, warn
from pmc_markov.core.types import Array
from pmc_markov.decision.strategies import Strategy, StrategyInputs, totals
from pmc_markov.expressions.jumps import Switches
from pmc_markov.projection.sources import CONTINUOUS_STEPS, Source, Values

_TOLERANCE = 1e-4  # the share by which halving the steps may still change a total
_NOTABLE = 1e-3  # a larger change at the last halving gets a warning
_MOST_HALVINGS = 5
_DRAWS = 24  # if the time of a jump is uncertain, a step ends at it in this many draws


def settled(
    plain: Strategy,
    build: Callable[[Array], Strategy],
    changes: StrategyInputs,
    source: Source,
    points: Values,
    drawn: Values,
) -> Strategy:
    """Return a strategy whose time steps are fine enough, and warn if none is found.

    `build` makes the strategy from an array of cuts, and `plain` is the strategy with no cuts,
    which is returned if nothing depends on time. Accuracy is judged at the point values in
    `points`. The draws in `drawn` serve only to place jumps whose times are uncertain.
    """
    until, moving = plain.horizon.until, {"time", *source.typical}
    if not (source.varies or moving & {*plain.program.inputs, *plain.pathway.program.inputs}):
        return plain
    trees = [*(reward.tree for reward in plain.rewards), *(tree for _, tree, _ in source.arrows)]
    trees += changes.arrows
    switches = Switches.of("time", trees, source.definitions, changes.replaced)
    uncertain = set(drawn) & {name for program in switches.programs for name in program.inputs}
    some = (
        {name: drawn[name][k % len(drawn[name])] for name in uncertain}
        for k in range(_DRAWS * bool(uncertain))
    )
    jumps = np.concatenate([switches.times({**points, **draw}, 0, until) for draw in ({}, *some)])
    source.jumps = jumps

    def refined(halvings: int) -> tuple[Strategy, Array]:
        # Steps that must be halved are also graded, as for a rate that is steep at the start.
        even = np.linspace(0, 1, 1 + CONTINUOUS_STEPS * 2**halvings)[1:-1]
        strategy = build(np.union1d(until * even ** (3 if halvings else 1), jumps))
        return strategy, totals([strategy], points, 1)

    strategy, answer = refined(0)
    for halvings in range(1, 1 + _MOST_HALVINGS):
        finer, better = refined(halvings)
        change = np.max(np.abs(better - answer) / np.maximum(np.abs(better), 1e-300))
        if change < _TOLERANCE:
            return strategy
        strategy, answer = finer, better
    if change > _NOTABLE:
        message = f"The totals of {plain.name!r} may be off by {change:.1%}: it changes abruptly."
        warn(
            f"{message} Use a shorter horizon, or write each jump with where().", ConvergenceWarning
        )
    return strategy
