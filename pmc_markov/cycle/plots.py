"""Plots of how well counts of moves are fitted, and of the search for the maximum."""

import numpy as np

from pmc_markov.core.plotting import legend, panels, plain
from pmc_markov.core.types import Array, Panels
from pmc_markov.cycle.data import Counts
from pmc_markov.cycle.fitting.rates import CountedMoves


def proportions(counts: Counts | CountedMoves, fitted: Array, ax: Panels | None) -> Panels:
    """Plot the observed proportions against the `fitted` probabilities, and return the axes.

    `fitted` is shaped (gaps, n, n). Each bar reaches 1.96 binomial standard errors to each side.
    """
    (panel,) = panels(ax, 1)
    totals = counts.tables.sum(axis=2, keepdims=True)
    seen = counts.tables / np.maximum(totals, 1e-300)
    reach = 1.96 * np.sqrt(np.abs(fitted * (1 - fitted)) / np.maximum(totals, 1))
    panel.axline((0, 0), slope=1, color="0.7", lw=1)
    for i in np.flatnonzero(totals.any(axis=(0, 2))):
        x, y, bars = (part[totals[:, i, 0] > 0, i].ravel() for part in (fitted, seen, reach))
        panel.errorbar(x, y, bars, fmt="o", ms=4, lw=1, label=plain(counts.states[i]))
    panel.set(xlabel="fitted probability over the gap", ylabel="observed proportion")
    legend(panel, "from")
    return panel


def modes(ranked: Array, ax: Panels | None) -> Panels:
    """Plot where each start of the search ended, and return the axes.

    `ranked` has each start's final log-likelihood less the best, in descending order.
    """
    (panel,) = panels(ax, 1)
    panel.plot(np.arange(1, len(ranked) + 1), np.minimum(ranked, 0), ".", ms=3)
    panel.set_yscale("symlog", linthresh=1)
    panel.set(xlabel="start, by rank", ylabel="log-likelihood less the best")
    return panel
