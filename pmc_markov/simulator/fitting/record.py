"""The record behind a `SimulatorFit`: the estimate, its uncertainty, and runs made at it.

A *run* is one output of the simulator, and its *score* is its pseudo-log-likelihood for the data.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from pmc_markov.core.types import Array, Numbers, Saved
from pmc_markov.inference.estimate import Estimate, Score, from_draws, invert_noisy
from pmc_markov.inference.optimise.profile import about_interval, profile_table
from pmc_markov.inference.record import Record
from pmc_markov.simulator.fitting import search
from pmc_markov.simulator.fitting.runner import Loss, mean, spread
from pmc_markov.simulator.fitting.simulation import Simulation

_COSTS = ("calls", "rounds", "uncertainty_calls", "failures")
_PROFILED = 7  # values in a profile, by default
_REFIT_CALLS, _SCORING_CALLS = 2000, 400  # for each value: the most to search, and those to score


def estimate_at(
    simulation: Simulation,
    best: Array,
    score: Score,
    settled: bool,
    kind: str | None,
    measured: Array | None,
) -> Estimate:
    """Return the estimate at `best`, where a search ended, and warn if it is undetermined.

    If `kind` is "fisher", `measured` is the information (p, p). Otherwise it holds the bootstrap's
    draws (draws, p). Both are in unit coordinates, in which the bounds are 0 and 1. If `measured`
    is None, the covariance is NaN.
    """
    names, box = simulation.parameters.names, simulation.box
    estimate = Estimate(names, best, np.full((len(best),) * 2, np.nan), *score, settled)
    if measured is not None and kind == "fisher":
        to_user = np.diag(box.width * np.where(box.logged, best, 1))
        covariance, flat = invert_noisy(measured, to_user, 1.0)
        estimate = dataclasses.replace(estimate, covariance=covariance, flat=flat)
    elif measured is not None:
        lost = np.ptp(np.quantile(measured, [0.05, 0.95], axis=0), axis=0) > 0.9
        estimate = from_draws(names, box.from_unit(measured)[None], score)
        flat = np.diag(np.ptp(box.bounds, axis=1))[lost] if lost.any() else None
        estimate = dataclasses.replace(estimate, values=best, converged=settled, flat=flat)
    estimate.warn_if_undetermined("Fix it, record more, or raise uncertainty_budget.")
    return estimate


@dataclass(frozen=True, kw_only=True, eq=False)
class SimulatorRecord(Record):
    """The state of a `SimulatorFit`.

    Functions are not saved, so a loaded record has the simulator only if it was given the model.
    """

    SAVED: ClassVar = {name: name for name in ("runs", "scores", "history", "screened")}

    simulation: Simulation
    runs: Array  # some runs at the estimate
    scores: Array  # the scores of all the runs at the estimate
    history: Array | None = None  # the search's iterates
    cost: dict[str, int] = field(default_factory=dict)
    screened: bool = False  # whether `fit` was given a `keep`, which is not saved
    keep: Callable[[Array], bool] | None = None

    def encode(self) -> Saved:
        return super().encode() | self.cost

    @classmethod
    def decode(cls, details: Saved, **known: Any) -> Self:
        cost = {key: details[key] for key in _COSTS if key in details}
        return super().decode(details, cost=cost, **known)

    def clipped(self, values: Array) -> Array:
        """Rows of parameters, brought within their bounds."""
        return np.clip(values, *self.simulation.parameters.bounds.T)

    def _drawn_values(self) -> Array:
        return self.clipped(self.estimate.draws)

    def variables(self, draws: Array) -> dict[str, Array]:
        """Split `draws` (chains, draws, parameters) into the PyMC model's variables, by name."""
        return dict(zip(self.estimate.names, np.moveaxis(draws, -1, 0), strict=True))

    def interval(self, level: float) -> Array:
        return self.clipped(super().interval(level))

    def profile(self, k: int, values: Numbers | None, level: float) -> pd.DataFrame:
        """Return the mean score at `values` of parameter `k`, with the others refitted.

        The fall of a pseudo-likelihood has no chi-squared scale, so the table's interval is the one
        that the fit already has.
        """
        simulation, best = self.simulation, self.estimate.values
        interval = self.interval(level)[:, k]

        def scores(point: Array) -> Array:
            runner = simulation.runner(0, _SCORING_CALLS)
            return simulation.scores(runner(np.tile(point, (_SCORING_CALLS, 1))))

        def refit(value: float, point: Array) -> tuple[float, float, Array]:
            held = np.where(np.arange(len(best)) == k, value, self.fixed)
            held = simulation.parameters.check(held)
            free, rest = np.isnan(held), simulation.without(held)
            if free.any():
                runner = rest.runner(1, min(_REFIT_CALLS, self.cost["calls"]))
                loss = Loss(runner, rest.box, lambda runs: -rest.scores(runs))
                found = search.minimise(loss, rest.box.to_unit(point[free]), "auto")
                held[free] = rest.box.from_unit(found.region.centre)
            change = scores(held) - at_maximum  # the runs share their seeds
            error = spread(change) / _SCORING_CALLS**0.5
            return self.estimate.log_likelihood + mean(change), error, held

        at_maximum, (low, high) = scores(best), simulation.parameters.bounds[k]
        if values is None:
            ends = np.where(np.isnan(interval), (low, high), interval)
            around = about_interval(best[k], ends, (low, high))
            values = np.linspace(around.min(), around.max(), _PROFILED)
        table = profile_table(self.estimate, k, values, level, refit, best)
        table.attrs["interval"] = tuple(interval.tolist())
        return table
