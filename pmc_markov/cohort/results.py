"""The fits of cohort models, and the questions that they answer.

A *target* is an observed share of the cohort, to which the model was calibrated. A fit's *members*
are the groups that it answers for, and its *parts* are records of one set of coefficients each.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, Protocol, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pmc_markov.cohort import plots
from pmc_markov.cohort.data.arguments import InitialShares
from pmc_markov.cohort.data.runs import Cohort
from pmc_markov.cohort.fitting import diagnostics
from pmc_markov.cohort.fitting.record import CohortRecord, GroupedRecord
from pmc_markov.cohort.predicting.sources import CohortSource, ExpressionSource
from pmc_markov.core.errors import ConvergenceWarning, ModelError, warn
from pmc_markov.core.limits import read_times, real_number, whole_number
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array, Label, Labels, Numbers, Panels, Params
from pmc_markov.inference.draws import Draws
from pmc_markov.inference.optimise.starts import tied
from pmc_markov.inference.parameters import by_name
from pmc_markov.inference.questions import Coords, at_times, question, read_at
from pmc_markov.inference.smoothed import RegressionFit
from pmc_markov.projection import engine
from pmc_markov.projection.corrections import warn_if_idle
from pmc_markov.projection.course import Course
from pmc_markov.projection.sources import Projectable, Source, check_group
from pmc_markov.tables.states import as_list
from pmc_markov.tables.types import Table
from pmc_markov.timing.settling import Accuracy

_HORIZONS = 1.5 ** np.arange(
    9
)  # multiples of the targets' span, at which to test if all have stopped
_NOBODY = 1e-8  # a share of the cohort that is small enough to ignore
_INSTANT = 1e-11  # of the targets' span: the step whose rates stand for those at one time
_SHORT = 0.1  # of that span: a shorter time in a state is judged as if it were this long


class Refittable(Protocol):
    """What a fit needs of its model: a way to fit again. All else is read from the fit's record."""

    def fit(self, *, start: Params, starts: int, fixed: Params) -> Any:
        """Maximise the likelihood from `start`, and return a fit of the model's usual class."""


def _shares(course: Course, marks: Array) -> Array:
    """Return the cohort's share in each state, shaped (draws, marks, states)."""
    return engine.occupancy(course, marks)[:, :, 0]


RefittableType = TypeVar("RefittableType", bound=Refittable, covariant=True)


class CohortFit(RegressionFit[RefittableType], Projectable):
    """A fitted `CohortModel`. With groups, derived quantities gain the dimension `group`."""

    family = "cohort"
    _record: CohortRecord
    _source_class = CohortSource

    def _source(
        self, initial: InitialShares | None, group: Label | None, start: float | None
    ) -> Source:
        record = self._record
        check_group(group, len(record.members) > 1)
        member = record.members[0] if group is None else record.targets.position(group)
        return self._source_class(record.runner, record.part(member), member, initial, start)

    @property
    def sigma(self) -> float | pd.Series:
        """The residual sd of least-squares targets, from RSS / (n - p): a float, NaN if none."""
        return float(self._record.solution.noise.sigma)

    @property
    def dispersion(self) -> float | pd.Series:
        """The ratio of the counts' variance to a binomial's: a float, 1 unless it was estimated."""
        return float(self._record.solution.noise.dispersion)

    @property
    def calls(self) -> int:
        """The number of times that the optimiser ran the cohort."""
        return sum(int(solution.calls) for solution in self._record.solutions)

    @property
    def sum_of_squares(self) -> float:
        """The sum of squared gaps between the targets, as shares, and their fitted values."""
        gaps = np.concatenate([part.residuals()[1] for part in self._record.parts])
        return float(np.nansum(gaps**2))

    @property
    def modes(self) -> pd.DataFrame:
        """A DataFrame of the distinct maxima that were found, indexed by `mode`, best first.

        Its columns are `log_likelihood`, `hits`, `tied` and one for each parameter. `hits` counts
        the starts that ended at each maximum, and `tied` marks those whose log-likelihood equals
        another's.
        """
        found = self._record.solutions[0].modes
        if found is None or isinstance(self._record, GroupedRecord):
            raise ModelError("Only one set of coefficients from fit() has modes. See fit.group().")
        maxima = self.log_likelihood - found["fall"]
        table = pd.DataFrame(
            {"log_likelihood": maxima, "hits": found["hits"], "tied": tied(maxima)}
        )
        values = pd.DataFrame(found["values"], columns=self._record.coefficients.names)
        return pd.concat([table, values], axis=1).rename_axis("mode")

    def mode(self, rank: int) -> Self:
        """Fit again, starting from the row `rank` of `modes`; 0 is the best.

        Returns
        -------
        CohortFit
            A fit of this class at that maximum, with the same parameters fixed.
        """
        if whole_number("rank", rank, 0) >= len(self.modes):
            raise ModelError(f"There is no mode {rank}: the search found {len(self.modes)}.")
        names = self._record.coefficients.names
        start = self.modes.iloc[int(rank), -len(names) :]
        return self.model.fit(start=start, starts=1, fixed=by_name(names, self._record.fixed))

    def residuals(self) -> pd.DataFrame:
        """Compare each target with its fitted value.

        Returns
        -------
        DataFrame
            The targets' table, with its order and index, and three more columns: `fitted` (a
            share), `residual` (observed less fitted) and `standardised` (the residual over its
            standard deviation). Where the same people are counted again, `standardised` is
            conditional on the count before.
        """
        targets, spans = self._record.targets, self._record.calibration.rows
        members = self._record.members
        rows = np.concatenate([targets.row[spans[g]] for g in members])
        values = np.hstack([part.residuals() for part in self._record.parts])
        covered = slice(spans[members[0]].start, spans[members[-1]].stop)
        fitted, seen = targets.unconditional(np.cumsum(values[:2], axis=0), covered)
        later = targets.previous[covered] >= 0
        values[:2, later] = fitted[later], (seen - fitted)[later]
        order = np.argsort(rows)
        columns = dict(zip(["fitted", "residual", "standardised"], values[:, order], strict=True))
        return targets.frame.iloc[rows[order]].assign(**columns)

    def goodness_of_fit(self) -> pd.Series:
        """Run Pearson's test over the targets with a count or an se, before any extra dispersion.

        Returns
        -------
        Series
            `statistic`, `df`, `p_value`, and `dispersion`, which is the statistic over `df`.
        """
        statistic, df = np.nansum([part.pearson() for part in self._record.parts], axis=0)
        if df <= 0:
            raise ModelError(
                "A test of fit needs more targets with a count or an se than coefficients."
            )
        values = [statistic, df, special.chdtrc(df, statistic), statistic / df]
        return pd.Series(values, ["statistic", "df", "p_value", "dispersion"])

    def identifiability(self) -> pd.DataFrame:
        """Tell how well the targets determine each coefficient, from their Jacobian.

        Returns
        -------
        DataFrame
            Indexed by `parameter`. `standardised_se` is for covariates centred and scaled to sd 1.
            `status` is "determined", "poorly determined" (that error is above 0.5), "undetermined"
            or "several maxima". For a poorly determined or undetermined coefficient, `combination`
            is the change in the coefficients that the targets see least.
        """
        if self.is_posterior:
            raise ModelError("Priors hide what the targets leave open. Ask the result of fit().")
        return diagnostics.identifiability(self._record)

    def _by_group(
        self,
        times: Array,
        covariates: Table | None,
        answers: Iterable[Callable[[Array], Array]],
        coords: Coords,
        level: float,
        draws: bool,
        endless: bool = False,
    ) -> xr.Dataset:
        """Compute a quantity and its interval for each member group, and join them along `group`.

        `answers` has a function for each group, from an array (draws, coefficients) to an array of
        draws by the axes in `coords`. `endless` says that it looks infinitely far ahead. There is
        no dimension `group` if the model has no groups, or the fit is of only one.
        """
        record, runner, results = self._record, self._record.runner, []
        members, seen = record.members, record.targets.time.max()
        are_constants = isinstance(covariates, Mapping) and "time" not in covariates
        uses_fitted_table = covariates is None or are_constants
        remedy = "Give its future, as a table in at=." if uses_fitted_table else None
        until = times.max() - (not runner.chain.diagram.continuous)
        runner.history(members, covariates).note_held(
            members, seen, np.inf if endless else until, remedy
        )
        with Progress("Predicting, groups", len(members)) as progress:
            for g, answer in zip(members, answers, strict=True):

                def function(rows: Draws, answer: Callable[[Array], Array] = answer) -> Array:
                    return answer(rows.values)

                results.append(
                    record.part(g).derive(function, coords, level, draws, len(members) // 4)
                )
                progress.advance()
        if runner.population.group_column is None or record.member is not None:
            return results[0]
        return xr.concat(results, "group").assign_coords(group=record.targets.groups)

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
        """Predict the share of the cohort in each state.

        Parameters
        ----------
        times : array_like, optional
            By default up to the last target. Beyond the covariates their last row holds, which
            `attrs["assumed"]` records.
        at, covariates : table or dict, optional
            To ask "what if": another table, or constants for some of the columns. Give either name.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper` by (`time`, `state`), and `draws` if asked for. With
            groups, the first dimension is `group`.
        """
        runner, chain = self._record.runner, self._record.runner.chain
        last = self._record.targets.time.max()
        if times is None:
            times = np.linspace(0, last, 101) if chain.diagram.continuous else np.arange(last + 1)
        wanted = read_times(times, 0)

        covariates, members = read_at(at, covariates), self._record.members
        answers = runner.projections(_shares, members, wanted, covariates, Accuracy())
        coords = {"time": self._shown(wanted), "state": chain.diagram.states}
        return self._by_group(wanted, covariates, answers, coords, level, draws)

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
        """Give the probabilities of the move after `time`, or after each of several times.

        In continuous time they are the rates, and each row sums to 0.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper` by (`time`, `source`, `target`), and `draws` if asked
            for. There is no `time` if one number was given. With groups, the first dimension is
            `group`.
        """
        runner, chain = self._record.runner, self._record.runner.chain
        states = chain.diagram.states
        spent = whole_number("time_in_state", time_in_state, 0)
        cells = chain.first_cell[:-1] + np.minimum(spent, chain.diagram.caps)
        wanted = read_times(time, 0)

        def answer(cohort: Cohort, positions: Array, theta: Array) -> Array:
            columns = cohort.columns[cohort.step[positions[: len(wanted)]]]
            if len(theta) == 1:
                chain.check(columns, theta[0])
            matrix = chain.by_state(chain.weights(columns, theta.copy())[0], cells)
            if chain.diagram.continuous:
                matrix -= np.eye(len(cells)) * matrix.sum(axis=-1, keepdims=True)
            return matrix

        instant = _INSTANT * self._record.targets.time.max() if chain.diagram.continuous else 1
        coords = {"time": self._shown(wanted), "source": states, "target": states}
        times, covariates = np.r_[wanted, wanted + instant], read_at(at, covariates)
        members = self._record.members
        runs = runner.to_times(members, times, runner.history(members, covariates))
        answers = (partial(answer, *run) for run in runs)
        return at_times(self._by_group(times, covariates, answers, coords, level, draws), time)

    def _shown(self, times: Array) -> Array:
        """Return times as labels for a result: integers in discrete time, if all are finite."""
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
            To ask "what if": another table, or constants for some of the columns. Give either name.
        discount : float
            A share for each unit of time, compounded: time t has the weight (1 + discount)^-t, in
            continuous time too, as in `cost_effectiveness`.
        correction : {"half", "start", "end", "simpson"} or array
            How the times 0 to `until` are weighted in the sum over cycles: a named rule, or the
            weights themselves. Continuous time is integrated, and needs no correction.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper` by (`time`, `state`), and `draws` if asked for. There is
            no `time` if `until` is one number. With groups, the first dimension is `group`.
        """
        runner, wanted = self._record.runner, read_times(until, 0, endless=True)
        rate, endless = np.log1p(real_number("discount", discount, 0)), np.isinf(wanted)
        times, covariates = wanted, read_at(at, covariates)
        warn_if_idle(correction, runner.chain.diagram.continuous)
        if endless.any():
            times = np.where(endless, max(self._settled(covariates), *wanted[~endless], 0), wanted)

        def reading(course: Course, positions: Array) -> Array:
            marks = np.where(endless, engine.ENDLESS, positions)
            return engine.time_in_states(course, marks, rate, correction)[:, :, 0]

        accuracy = Accuracy(_SHORT * min(self._record.targets.time.max(), times.max() or np.inf))
        answers = runner.projections(reading, self._record.members, times, covariates, accuracy)
        coords = {"time": self._shown(wanted), "state": runner.chain.diagram.states}
        spent = self._by_group(
            times, covariates, answers, coords, level, draws, bool(endless.any())
        )
        return at_times(spent, until)

    def _settled(self, covariates: Table | None) -> float:
        """Return a time after which the matrix no longer changes, or nobody is left to move.

        If there is none among the horizons that are tried, warn and return the last of them.
        """
        runner = self._record.runner
        last = float(np.ceil(runner.history(self._record.members, covariates).time.max())) + 1
        if not runner.population.timing.uses_time:
            return last
        chain, left = runner.chain, 1.0
        moving = (chain.diagram.matrix * (1 - np.eye(len(chain.diagram.states)))).any(axis=1)
        for horizon in np.ceil(max(last, self._record.targets.time.max()) * _HORIZONS):
            members, end = self._record.members, np.array([horizon])
            each = runner.projections(_shares, members, end, covariates, Accuracy())
            shares = [
                project(self._record.part(g).estimate.values[None]).ravel() @ moving
                for g, project in zip(members, each, strict=True)
            ]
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

        Returns
        -------
        Axes or array of Axes
            The panels that were drawn on.
        """
        runner, targets = self._record.runner, self._record.targets.as_given
        chosen = [targets.position(name) for name in as_list(groups)]
        kinds = len(set(zip(targets.top, targets.bottom, strict=True)))
        members = chosen or self._record.members[: max(1, 12 // kinds)]
        grouped = runner.population.group_column is not None
        curves = [(targets.groups[g] if grouped else "", self._fitted(g)) for g in members]
        return plots.targets(curves, targets, runner.chain.diagram.states, ax)

    def _fitted(self, group: int) -> xr.Dataset:
        """Return the fitted values of one group's targets, with 95% intervals, by their `row`."""
        calibration = self._record.calibration
        problem, rows = calibration.of_group(group), calibration.rows[group]

        def means(draws: Draws) -> Array:
            shares = np.array([problem.means(x) for x in calibration.standardise(draws.values)])
            return calibration.targets.unconditional(shares, rows)

        return self._record.part(group).derive(
            means, {"row": range(rows.start, rows.stop)}, 0.95, thin=5
        )


class StateTransitionFit(CohortFit[RefittableType]):
    """A fitted `StateTransitionModel`. It answers the questions of a `CohortFit`."""

    family = "state transition"

    _source_class = ExpressionSource
