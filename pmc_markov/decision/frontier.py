"""The cost-effectiveness frontier, and the table of strategies that shows it.

The *frontier* holds the strategies that have the most net benefit at some willingness to pay.
"""

import numpy as np
import pandas as pd

from pmc_markov.core.types import Array

_DUST = 1e-12  # totals that differ by less than this share are equal
CENTRAL = 0.025, 0.975  # the quantiles between which an appraisal's intervals run


def frontier(cost: Array, effect: Array) -> tuple[list[int], Array]:
    """Return the positions of the strategies on the frontier, and a mask of the dominated ones.

    `cost`, `effect` and the mask have the shape (strategies,). The positions are cheapest first. A
    strategy is dominated if another costs no more and has no less effect.
    """
    extra_cost = cost[:, None] - cost
    extra_effect = effect[:, None] - effect
    extra_cost[np.abs(extra_cost) <= _DUST * np.abs(cost).max()] = 0
    extra_effect[np.abs(extra_effect) <= _DUST * np.abs(effect).max()] = 0
    # Of two that are the same, the first stands for both.
    beaten = (extra_cost > 0) | (extra_effect < 0) | np.tri(len(cost), k=-1, dtype=bool)
    dominated = ((extra_cost >= 0) & (extra_effect <= 0) & beaten).any(axis=1)

    def ratio(low: int, high: int) -> float:
        return extra_cost[high, low] / extra_effect[high, low]

    kept: list[int] = []
    for k in sorted(np.flatnonzero(~dominated).tolist(), key=lambda k: cost[k]):
        while len(kept) > 1 and ratio(kept[-2], kept[-1]) > ratio(kept[-1], k):
            kept.pop()
        kept.append(k)
    return kept, dominated


def ranked(
    names: pd.Index, centre: Array, draws: Array | None, wtp: float | None, versus: int | None
) -> pd.DataFrame:
    """Return a table of costs, effects, increments, ICERs and status, cheapest strategy first.

    `centre` is (strategies, 2): cost, and then effect. `draws` (draws, strategies, 2) adds the ends
    of central 95% intervals, and a willingness to pay `wtp` adds the net benefit. Increments are
    from the strategy at position `versus`, or if that is None along the frontier.
    """
    cost, effect = centre.T
    kept, dominated = frontier(cost, effect)
    steps = np.full_like(centre, np.nan)
    steps[kept[1:]] = np.diff(centre[kept], axis=0)
    if versus is not None:
        steps = centre - centre[versus]
        steps[np.abs(steps) <= _DUST * np.abs(centre).max(axis=0)] = 0
    with np.errstate(divide="ignore", invalid="ignore"):
        icer = steps[:, 0] / steps[:, 1]
    status = np.where(dominated, "dominated", "extended")
    status[kept] = "frontier"
    columns = {
        "cost": cost,
        "effect": effect,
        "incremental_cost": steps[:, 0],
        "incremental_effect": steps[:, 1],
        "icer": icer,
        "status": status,
    }
    weights = {"cost": [1.0, 0.0], "effect": [0.0, 1.0]}
    if wtp is not None:
        weights["net_benefit"] = [-1.0, wtp]
        columns["net_benefit"] = centre @ weights["net_benefit"]
    for name, weight in weights.items() if draws is not None else ():
        columns |= {
            f"{name}_{end}": np.quantile(draws @ np.array(weight), p, axis=0)
            for end, p in zip(("lower", "upper"), CENTRAL, strict=True)
        }
    return pd.DataFrame(columns, names).iloc[np.lexsort((-effect, cost))]
