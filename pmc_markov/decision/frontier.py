"""Which strategies are worth buying at some price, and the table that shows it."""

import numpy as np
import pandas as pd

from pmc_markov.core.types import Array

_DUST = 1e-12  # totals that differ by less than this share are equal
_TAILS = {"lower": 0.025, "upper": 0.975}


def frontier(cost: Array, effect: Array) -> tuple[list[int], Array]:
    """The strategies best at some willingness to pay, cheapest first; and the dominated."""
    dearer = cost[:, None] - cost
    better = effect[:, None] - effect
    dearer[np.abs(dearer) <= _DUST * np.abs(cost).max()] = 0
    better[np.abs(better) <= _DUST * np.abs(effect).max()] = 0
    # Of two that are the same, the first stands for both.
    beaten = (dearer > 0) | (better < 0) | np.tri(len(cost), k=-1, dtype=bool)
    dominated = ((dearer >= 0) & (better <= 0) & beaten).any(axis=1)

    def ratio(low: int, high: int) -> float:
        return dearer[high, low] / better[high, low]

    kept: list[int] = []
    for k in sorted(np.flatnonzero(~dominated).tolist(), key=lambda k: cost[k]):
        while len(kept) > 1 and ratio(kept[-2], kept[-1]) > ratio(kept[-1], k):
            kept.pop()
        kept.append(k)
    return kept, dominated


def ranked(names: pd.Index, centre: Array, draws: Array | None, wtp: float | None) -> pd.DataFrame:
    """The table of `CostEffectiveness.table`, with intervals if there are `draws`."""
    cost, effect = centre.T
    kept, dominated = frontier(cost, effect)
    steps = np.full_like(centre, np.nan)
    steps[kept[1:]] = np.diff(centre[kept], axis=0)
    status = np.where(dominated, "dominated", "extended")
    status[kept] = "frontier"
    columns = {
        "cost": cost,
        "effect": effect,
        "incremental_cost": steps[:, 0],
        "incremental_effect": steps[:, 1],
        "icer": steps[:, 0] / steps[:, 1],
        "status": status,
    }
    weights = {"cost": [1.0, 0.0], "effect": [0.0, 1.0]}
    if wtp is not None:
        weights["net_benefit"] = [-1.0, wtp]
        columns["net_benefit"] = centre @ weights["net_benefit"]
    for name, own in weights.items() if draws is not None else ():
        columns |= {
            f"{name}_{end}": np.quantile(draws @ np.array(own), p, axis=0)
            for end, p in _TAILS.items()
        }
    return pd.DataFrame(columns, names).iloc[np.lexsort((-effect, cost))]
