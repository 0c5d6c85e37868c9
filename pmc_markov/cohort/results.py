"""The questions that a fitted cohort model answers."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pmc_markov.cohort import plots
from pmc_markov.cohort.data.runs import Cohort
from pmc_markov.cohort.fitting import diagnostics
from pmc_markov.cohort.fitting.record import CohortRecord, GroupedRecord
from pmc_markov.cohort.predicting.sources import CohortSource, ExpressionSource
from pmc_markov.core.errors import ConvergenceWarning, ModelError, warn
from pmc_markov.core.limits import read_times, real_number, whole_number
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array, Labels, Numbers, Panels
from pmc_markov.inference.draws import Draws
from pmc_markov.inference.optimise.starts import tied
from pmc_markov.inference.parameters import by_name
from pmc_markov.inference.questions import Coords, at_times, question, read_at
from pmc_markov.inference.smoothed import RegressionFit
from pmc_markov.projection import engine
from pmc_markov.projection.corrections import warn_if_idle
from pmc_markov.projection.sources import Projectable, Source, check_group
from pmc_markov.tables.states import as_list
from pmc_markov.tables.types import Table

_HORIZONS = 1.5 ** np.arange(9)  # multiples of the targets' span, in which to look for an end
_NOBODY = 1e-8
_BLOCK = 300_000  # entries of matrices at once, which stay in a processor's cache

if TYPE_CHECKING:
    from pmc_markov.cohort.calibrated import CalibratedModel


class CohortFit(RegressionFit, Projectable):
    """A fitted `CohortModel`. With groups, derived quantities gain the dimension `group`."""

    family = "cohort"
    model: "CalibratedModel[Any]"
    _record: CohortRecord
    _source_class = CohortSource

    def _source(self, initial: Any, group: Any, start: float | None) -> Source:
        record = self._record
        check_group(group, len(record.members) > 1)
        member = record.members[0] if group is None else record.calibration.targets.position(group)
        return self._source_class(record.runner, record.part(member), member, initial, start)

    @property
    def sigma(self) -> float | pd.Series:
        """The spread of least-squares targets, from RSS / (n - p). NaN if there are none."""
        return float(self._record.solution.noise.sigma)

    @property
    def dispersion(self) -> float | pd.Series:
        """The variance of counts over a binomial's. It is 1 unless it was estimated."""
        return float(self._record.solution.noise.dispersion)

    @property
    def calls(self) -> int:
        """How often the optimiser ran the cohort."""
        return sum(int(solution.calls) for solution in self._record.solutions)

    @property
    def sum_of_squares(self) -> float:
        """The sum of squared gaps between the targets, as shares, and their fitted values."""
        gaps = np.concatenate([part.residuals()[1] for part in self._record.parts])
        return float(np.nansum(gaps**2))

    @property
    def modes(self) -> pd.DataFrame:
        """The distinct maxima that the starts reached, best first, with the values at each.

        `hits` counts the starts that ended at each, and `tied` marks those that equal another.
        """
        found = self._record.solutions[0].modes
        if found is None or isinstance(self._record, GroupedRecord):
            raise ModelError("Only one set of coefficients from fit() has modes. See fit.group().")
        heights = self.log_likelihood - found["fall"]
        table = pd.DataFrame(
            {"log_likelihood": heights, "hits": found["hits"], "tied": tied(heights)}
        )
        values = pd.DataFrame(found["values"], columns=self.model.parameter_names)
        return pd.concat([table, values], axis=1).rename_axis("mode")

    def mode(self, rank: int) -> Self:
        """The fit at one of `modes`; 0 is the best."""
        if whole_number("rank", rank, 0) >= len(self.modes):
            raise ModelError(f"There is no mode {rank}: the search found {len(self.modes)}.")
        names = self.model.parameter_names
        start = self.modes.iloc[int(rank), -len(names) :]
        return cast(Any, self.model).fit(
            start=start, starts=1, fixed=by_name(names, self._record.fixed)
        )

    def residuals(self) -> pd.DataFrame:
        """The targets, with `fitted` shares, `residual`s, and `standardised` residuals."""
        spans = self._record.calibration.rows
        rows = np.concatenate(
            [self._record.calibration.targets.row[spans[g]] for g in self._record.members]
        )
        values = np.hstack([part.residuals() for part in self._record.parts])
        own = slice(spans[self._record.members[0]].start, spans[self._record.members[-1]].stop)
        fitted, seen = self._record.calibration.targets.unconditional(
            np.cumsum(values[:2], axis=0), own
        )
        later = self._record.calibration.targets.previous[own] >= 0
        values[:2, later] = fitted[later], (seen - fitted)[later]
        order = np.argsort(rows)
        columns = dict(zip(["fitted", "residual", "standardised"], values[:, order], strict=True))
        return self._record.calibration.targets.frame.iloc[rows[order]].assign(**columns)

    def goodness_of_fit(self) -> pd.Series:
        """Pearson's test, over the targets with a count or an se, before any extra dispersion."""
        statistic, df = np.nansum([part.pearson() for part in self._record.parts], axis=0)
        if df <= 0:
            raise ModelError(
                "A test of fit needs more targets with a count or an se than coefficients."
            )
        values = [statistic, df, special.chdtrc(df, statistic), statistic / df]
        return pd.Series(values, ["statistic", "df", "p_value", "dispersion"])

    def identifiability(self) -> pd.DataFrame:
        """What the targets can say about each coefficient, from their Jacobian.

        Returns
        -------
        DataFrame
            `standardised_se` is for covariates centred and scaled to sd 1. `status` is
            "determined", "poorly determined" (that is above 0.5) or "undetermined". For those,
            `combination` is the change in the coefficients that the targets see least.
        """
        if self.is_posterior:
            raise ModelError("Priors hide what the targets leave open. Ask the result of fit().")
        return diagnostics.identifiability(self._record)

    def _by_group(
        self,
        times: Array,
        covariates: Any,
        answer: Callable[..., Array],
        coords: Coords,
        level: float,
        draws: bool,
        endless: bool = False,
    ) -> xr.Dataset:
        """A derived quantity for each member, from `answer(cohort, positions, coefficients)`."""
        record, runner, results = self._record, self._record.runner, []
        members, seen = record.members, record.calibration.targets.time.max()
        is_own = covariates is None or (
            isinstance(covariates, Mapping) and "time" not in covariates
        )
        remedy = "Give its future, as a table in at=." if is_own else None
        until = times.max() - (not runner.chain.diagram.continuous)
        runner.history(members, covariates).note_held(
            members, seen, np.inf if endless else until, remedy
        )
        with Progress("Predicting, groups", len(members)) as progress:
            for g, run in zip(members, runner.to_times(members, times, covariates), strict=True):
                part = record.part(g)
                runner.chain.check(run[0].columns, part.estimate.values)

                def function(rows: Draws, run: Any = run) -> Array:
                    blocks = rows.in_blocks(
                        _BLOCK // (1 + len(run[0].step) * len(runner.chain.ends))
                    )
                    return np.concatenate([answer(*run, block.values.copy()) for block in blocks])

                results.append(part.derive(function, coords, level, draws, len(members) // 4))
                progress.advance()
        if runner.population.group_column is None or record.member is not None:
            return results[0]
        return xr.concat(results, "group").assign_coords(group=self.model.groups)

    @question(at=True)
    def occupancy(
        self,
        times: Numbers | None = None,
        covariates: Table | None = None,
        level: float = 0.95,
        *,
        at: Table | None = None,
        draws: bool = False,
    ) -> xr.Dataset:
        """The share in each state, by `time` and `state`.

        Parameters
        ----------
        times : array_like, optional
            By default up to the last target. Beyond the covariates their last row holds, which
            `attrs["assumed"]` records.
        at, covariates : table or dict, optional
            To ask "what if": another table, or constants for some of the columns. Give either name.
        """
        runner, chain = self._record.runner, self._record.runner.chain
        last = self._record.calibration.targets.time.max()
        if times is None:
            times = np.linspace(0, last, 101) if chain.diagram.continuous else np.arange(last + 1)
        wanted = read_times(times, 0)

        def answer(cohort: Cohort, positions: Array, theta: Array) -> Array:
            return engine.occupancy(runner.course(cohort, theta), positions)[:, :, 0]

        coords = {"time": self._shown(wanted), "state": self.model.states}
        return self._by_group(wanted, read_at(at, covariates), answer, coords, level, draws)

    @question(at=True)
    def transition_matrix(
        self,
        time: Numbers = 0,
        covariates: Table | None = None,
        level: float = 0.95,
        time_in_state: int = 0,
        *,
        at: Table | None = None,
        draws: bool = False,
    ) -> xr.Dataset:
        """The probabilities of the move after `time`, or after each of several times.

        In continuous time they are the rates.
        """
        chain, states = self._record.runner.chain, self.model.states
        spent = whole_number("time_in_state", time_in_state, 0)
        cells = chain.first_cell[:-1] + np.minimum(spent, chain.diagram.caps)
        wanted = read_times(time, 0)

        def answer(cohort: Cohort, positions: Array, theta: Array) -> Array:
            periods = cohort.step[positions[: len(wanted)]]
            matrix = chain.by_state(chain.weights(cohort.columns[periods], theta)[0], cells)
            if chain.diagram.continuous:
                matrix -= np.eye(len(cells)) * matrix.sum(axis=-1, keepdims=True)
            return matrix

        instant = (
            1e-9 * self._record.runner.population.timing.longest if chain.diagram.continuous else 1
        )
        coords = {"time": self._shown(wanted), "source": states, "target": states}
        times, covariates = np.r_[wanted, wanted + instant], read_at(at, covariates)
        return at_times(self._by_group(times, covariates, answer, coords, level, draws), time)

    def _shown(self, times: Array) -> Array:
        whole = not self._record.runner.chain.diagram.continuous and np.isfinite(times).all()
        return times.astype(np.int64) if whole else times

    @question(at=True)
    def time_in_states(
        self,
        until: Numbers = np.inf,
        covariates: Table | None = None,
        discount: float = 0,
        correction: str | Numbers = "half",
        level: float = 0.95,
        *,
        at: Table | None = None,
        draws: bool = False,
    ) -> xr.Dataset:
        """The expected time in each `state` from time 0 to `until`, for one member of the cohort.

        The sum over the living states is life expectancy.

        Parameters
        ----------
        until : float or array_like
            By default there is no end, and the last row of the covariates holds for ever.
        at, covariates : table or dict, optional
            As for `occupancy`.
        discount : float
            A share for each unit of time, compounded: time t has the weight (1 + discount)^-t, in
            continuous time too, as in `cost_effectiveness`.
        correction : {"half", "start", "end", "simpson"} or array
            As for `cost_effectiveness`. Continuous time is integrated, and needs none.
        """
        runner, wanted = self._record.runner, read_times(until, 0, endless=True)
        rate, endless = np.log1p(real_number("discount", discount, 0)), np.isinf(wanted)
        times, covariates = wanted, read_at(at, covariates)
        warn_if_idle(correction, runner.chain.diagram.continuous)
        if endless.any():
            times = np.where(endless, max(self._settled(covariates), *wanted[~endless], 0), wanted)

        def answer(cohort: Cohort, positions: Array, theta: Array) -> Array:
            marks = np.where(endless, engine.ENDLESS, positions)
            return engine.time_in_states(runner.course(cohort, theta), marks, rate, correction)[
                :, :, 0
            ]

        coords = {"time": self._shown(wanted), "state": self.model.states}
        return at_times(
            self._by_group(times, covariates, answer, coords, level, draws, bool(endless.any())),
            until,
        )

    def _settled(self, covariates: Table | None) -> float:
        """A time after which the matrix no longer changes, or nobody is left to move."""
        runner = self._record.runner
        last = float(np.ceil(runner.history(self._record.members, covariates).time.max())) + 1
        if not runner.population.timing.uses_time:
            return last
        chain, left = runner.chain, 1.0
        moving = (chain.diagram.matrix * (1 - np.eye(len(self.model.states)))).any(axis=1)
        for horizon in np.ceil(max(last, self._record.calibration.targets.time.max()) * _HORIZONS):
            runs = runner.to_times(self._record.members, np.array([horizon]), covariates)
            shares = []
            for g, (cohort, end) in zip(self._record.members, runs, strict=True):
                course = runner.course(cohort, self._record.part(g).estimate.values[None].copy())
                shares.append(engine.occupancy(course, end).ravel() @ moving)
            if not (left := np.max(shares)) > _NOBODY:
                return horizon
        warn(
            f"A share of {left:.2g} is still moving at time {horizon:g}, and `time` is held there "
            "from then on. Give a finite until=.",
            ConvergenceWarning,
        )
        return horizon

    def plot(self, ax: Panels | None = None, groups: Labels | None = None) -> Panels:
        """Draw the targets against the fit, in a panel for each group and kind of target.

        `groups` chooses some; by default the first few are drawn.
        """
        model, targets = self.model, self._record.calibration.targets.as_given
        chosen = [targets.position(name) for name in as_list(groups)]
        kinds = len(set(zip(targets.top, targets.bottom, strict=True)))
        members = chosen or self._record.members[: max(1, 12 // kinds)]
        grouped = self._record.runner.population.group_column is not None
        curves = [(model.groups[g] if grouped else "", self._fitted(g)) for g in members]
        return plots.targets(curves, targets, model.states, ax)

    def _fitted(self, group: int) -> xr.Dataset:
        """A group's targets as a derived quantity."""
        calibration = self._record.calibration
        problem, rows = calibration.of_group(group), calibration.rows[group]

        def means(draws: Draws) -> Array:
            shares = np.array([problem.means(x) for x in calibration.standardise(draws.values)])
            return calibration.targets.unconditional(shares, rows)

        return self._record.part(group).derive(
            means, {"row": range(rows.start, rows.stop)}, 0.95, thin=5
        )


class StateTransitionFit(CohortFit):
    """A fitted `StateTransitionModel`. It answers the questions of a `CohortFit`."""

    family = "state transition"

    _source_class = ExpressionSource
