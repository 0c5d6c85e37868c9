"""The result of `pmm.laplace`, which belongs to no family."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array, Numbers
from pmc_markov.inference.estimate import quantiles
from pmc_markov.inference.fit import Fit
from pmc_markov.inference.optimise.profile import profile_table
from pmc_markov.inference.record import Record

# A refit holds one parameter at a value and optimises the others. It takes the parameter's
# position, the value, and the point where the last refit ended. It returns the fall in the log
# density from the mode, and the point where it ended itself.
Refit = Callable[[int, float, Array | None], tuple[float, Array]]


@dataclass(frozen=True, kw_only=True, eq=False)
class LaplaceRecord(Record):
    """The record of any PyMC model's mode. Its draws were made on the model's unbounded scale."""

    SAVED: ClassVar = {
        "reported": "draws",
        "free_variables": "variables",
        "model_groups": "model_groups",
        "from_draws": "from_draws",
        "log_likelihood_se": "log_likelihood_se",
    }

    reported: Array | None = None  # (draws, parameters)
    model_groups: dict[str, xr.Dataset] = field(default_factory=dict)  # for ArviZ
    free_variables: dict[str, Array] = field(default_factory=dict)  # older files have these instead
    from_draws: Array | None = None  # True for each parameter whose interval is that of its draws
    log_likelihood_se: float | None = None  # only where there is a particle filter
    refit: Refit | None = None  # never saved

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"refit": None}

    def interval(self, level: float) -> Array:
        """The ends (2, parameters) of the intervals: normal, or from the draws where marked."""
        ends = super().interval(level)
        if self.from_draws is None or self.reported is None:
            return ends
        # A posterior's quantiles leave out a mode that lies on a bound, but its interval must not.
        low, high = quantiles(self.reported, level)
        drawn = np.minimum(low, self.estimate.values), np.maximum(high, self.estimate.values)
        return np.where(self.from_draws, drawn, ends)

    @property
    def responses(self) -> Array:
        """The observed values, in order of size, so that their variables' names do not matter."""
        data = self.model_groups.get("observed_data", xr.Dataset())
        values = np.concatenate([np.zeros(0), *(x.to_numpy().ravel() for x in data.values())])
        return np.sort(values[~np.isnan(values)])

    def _drawn_values(self) -> Array:
        return super()._drawn_values() if self.reported is None else self.reported

    def variables(self, draws: Array) -> dict[str, Array]:
        saved = self.free_variables
        return {name: x.reshape(*draws.shape[:2], *x.shape[1:]) for name, x in saved.items()}

    def groups(self) -> dict[str, xr.Dataset]:
        """ArviZ's groups: the draws of the model's variables and of `params`, and its data."""
        if not self.model_groups:
            return super().groups()
        posterior = self.model_groups["posterior"]
        if not {"params", "parameter"} & {*posterior.variables, *posterior.dims}:
            posterior = posterior.assign(self.approximation())  # as every fit's draws have it
        return self.model_groups | {"posterior": posterior}

    def profile(self, k: int, values: Numbers | None, level: float) -> pd.DataFrame:
        """Tabulate the profile of parameter k. It needs the PyMC model and an exact likelihood."""
        if self.log_likelihood_se is not None:
            raise ModelError(
                "laplace knows a particle filter's likelihood only near the mode, so it has no "
                "profile. Use model.fit().profile(), which runs filters along it."
            )
        if (refit := self.refit) is None:
            raise ModelError(
                "A profile needs the PyMC model, which is not saved. Call laplace again."
            )

        def refitted(value: float, place: Array | None) -> tuple[float, float, Array | None]:
            fall, place = refit(k, value, place)
            return self.estimate.log_likelihood - fall, 0.0, place

        return profile_table(self.estimate, k, values, level, refitted, None)


class LaplaceFit(Fit[None]):
    """The mode of a PyMC model, with standard errors from the information there.

    Its parameters are the model's free variables. `idata` has 2,000 draws of those and of the
    Deterministics, with their dims, and the model's data. A model's `from_idata` turns that into a
    fit that answers questions.
    """

    _record: LaplaceRecord

    @property
    def log_likelihood_se(self) -> float:
        """The Monte Carlo standard error of `log_likelihood`: zero without a particle filter."""
        return float(self._record.log_likelihood_se or 0.0)

    def _heading(self) -> list[str]:
        error = self.log_likelihood_se
        return [*super()._heading(), *[f"Monte Carlo error {error:.2g}"] * bool(error)]
