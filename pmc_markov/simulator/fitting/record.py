"""What a calibrated simulator's fit holds."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from pmc_markov.core.types import Array, Numbers
from pmc_markov.inference.estimate import Estimate, Score, from_draws, invert_noisy
from pmc_markov.inference.optimise.profile import about_interval, profile_table
from pmc_markov.inference.record import Record
from pmc_markov.simulator.fitting import search
from pmc_markov.simulator.fitting.runner import Loss, mean, spread
from pmc_markov.simulator.fitting.simulation import Simulation

_COSTS = ("calls", "rounds", "uncertainty_calls", "failures")
_PROFILED = 7  # values in a profile, by default
_REFIT_CALLS, _HEIGHT_CALLS = 2000, 400  # the most for each of them: to search, and to measure


def estimate_at(
    simulation: Simulation,
    best: Array,
    score: Score,
    settled: bool,
    kind: str | None,
    measured: Array | None,
) -> Estimate:
    """The estimate at a search's end, with what was `measured` of that `kind` of uncertainty."""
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
    """Functions are not saved: a loaded record has them only if it was given the model."""

    SAVED: ClassVar = {name: name for name in ("runs", "scores", "history", "screened")}

    simulation: Simulation
    runs: Array  # at the estimate
    scores: Array  # of runs at the estimate
    history: Array | None = None  # the search's iterates
    cost: dict[str, int] = field(default_factory=dict)
    screened: bool = False  # whether there was a `keep`
    keep: Callable[[Array], Any] | None = None

    def encode(self) -> dict[str, Any]:
        return super().encode() | self.cost

    @classmethod
    def decode(cls, details: dict[str, Any], **known: Any) -> Self:
        return super().decode(
            details, cost={k: details[k] for k in _COSTS if k in details}, **known
        )

    def clipped(self, values: Array) -> Array:
        """Rows of parameters, brought within their bounds."""
        return np.clip(values, *self.simulation.parameters.bounds.T)

    def _drawn_values(self) -> Array:
        return self.clipped(self.estimate.draws)

    def variables(self, draws: Array) -> dict[str, Array]:
        return dict(zip(self.estimate.names, np.moveaxis(draws, -1, 0), strict=True))

    def interval(self, level: float) -> Array:
        return self.clipped(super().interval(level))

    def profile(self, k: int, values: Numbers | None, level: float) -> pd.DataFrame:
        """A pseudo-likelihood's fall has no chi-squared scale, so the interval is the fit's own."""
        whole, best, interval = self.simulation, self.estimate.values, self.interval(level)[:, k]

        def scores(point: Array) -> Array:
            return whole.scores(whole.runner(0, _HEIGHT_CALLS)(np.tile(point, (_HEIGHT_CALLS, 1))))

        def refit(value: float, point: Array) -> tuple[float, float, Array]:
            held = whole.parameters.check(np.where(np.arange(len(best)) == k, value, self.fixed))
            free, rest = np.isnan(held), whole.without(held)
            if free.any():
                runner = rest.runner(1, min(_REFIT_CALLS, self.cost["calls"]))
                loss = Loss(runner, rest.box, lambda runs: -rest.scores(runs))
                held[free] = rest.box.from_unit(
                    search.minimise(loss, rest.box.to_unit(point[free]), "auto").region.centre
                )
            change = scores(held) - top  # the runs share their seeds
            return (
                self.estimate.log_likelihood + mean(change),
                spread(change) / _HEIGHT_CALLS**0.5,
                held,
            )

        top, (low, high) = scores(best), whole.parameters.bounds[k]
        if values is None:
            around = about_interval(
                best[k], np.where(np.isnan(interval), (low, high), interval), (low, high)
            )
            values = np.linspace(around.min(), around.max(), _PROFILED)
        table = profile_table(self.estimate, k, values, level, refit, best)
        table.attrs["interval"] = tuple(interval.tolist())
        return table
