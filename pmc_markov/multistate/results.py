"""`MultiStateFit`: the rates, probabilities, times and plots that a fitted model gives.

A *question* is a method that returns a Dataset of `estimate`, `lower` and `upper`. Most questions
read `at` into `People` (the distinct rows of covariates, with their shares), state what is `Wanted`
of a projection through time, and evaluate that at the estimate and at draws of the parameters. A
*cell* is a state, or one phase of a state that has several.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from pmc_markov.core.errors import DataWarning, ModelError, warn
from pmc_markov.core.limits import check_limit, read_times, real_number, whole_number
from pmc_markov.core.types import Array, Expression, Label, Labels, Numbers, Panels
from pmc_markov.inference.draws import Draws
from pmc_markov.inference.fit import ModelType
from pmc_markov.inference.optimise.differences import Stencil
from pmc_markov.inference.questions import Coords, at_times, question
from pmc_markov.inference.smoothed import RegressionFit
from pmc_markov.multistate import plots
from pmc_markov.multistate.data.histories.aalen_johansen import aalen_johansen
from pmc_markov.multistate.data.study import Study
from pmc_markov.multistate.fitting.goodness import pearson_test, table_of_moves
from pmc_markov.multistate.fitting.record import PanelRecord
from pmc_markov.multistate.predicting import ratios
from pmc_markov.multistate.predicting.effects import effects_table
from pmc_markov.multistate.predicting.newcomers import read_newcomers
from pmc_markov.multistate.predicting.outlook import predict, through_history
from pmc_markov.multistate.predicting.people import People
from pmc_markov.multistate.predicting.prevalence import prevalence
from pmc_markov.multistate.predicting.projection import FollowedMoves
from pmc_markov.multistate.predicting.reading import ORIGIN, read_people
from pmc_markov.multistate.predicting.scoring import subject_log_likelihoods
from pmc_markov.multistate.predicting.source import PanelSource
from pmc_markov.multistate.predicting.stepping import Wanted, plan
from pmc_markov.projection.course import Cells
from pmc_markov.projection.sources import Projectable, Source, check_group
from pmc_markov.tables.states import as_list, state_index
from pmc_markov.tables.types import Profile, Table, Times

_RATIO_STEP = 1e-4  # the step in a standardised coefficient that gives a ratio's gradient
_PLOT_THINNING, _PLOT_DRAWS = 8, 200  # a band that is only looked at needs few draws


class MultiStateFit(RegressionFit[ModelType], Projectable):
    """A fitted `MultiStateModel`, with methods for its rates, probabilities and times.

    In every question, `at` gives covariate values as they are at time `start`; those left out take
    their means or reference levels, which the answer's `attrs["assumed"]` records. If `at` is a
    table of people, answers are averaged over it. A column `weight` of that table weighs its rows,
    unless a formula uses that name. Time and advancing columns move on in every prediction.

    Where the time in a state matters, `already` is how long the source has been stayed in at
    `start`; by default not at all. A column `already` of `at` gives each row its own time in the
    state.

    If `at` names no level of a random effect, or a new one, rates are those at an effect of 0, and
    chances and times are averaged over the effect. In that average, `already` also weighs a new
    level's effect by the chance of having stayed so long.

    A question's `lower` and `upper` bound an interval of probability `level`. With `draws=True` the
    answer also has a variable `draws`, with a further dimension `draw`.
    """

    family = "multistate"
    _record: PanelRecord

    @property
    def _study(self) -> Study:
        return self._record.study

    def _source(
        self, initial: Mapping[Label, Expression] | None, group: Label | None, start: float | None
    ) -> Source:
        """Return this fit as the source of a decision analysis, refusing any `group`."""
        check_group(group, False)
        return PanelSource(self._record, initial, start)

    def _people(self, at: Profile | None, start: float, already: float) -> People:
        return read_people(self._record, at, start, already)

    @property
    def _states(self) -> list[str]:
        return list(self._study.graph.states)

    @property
    def _square(self) -> dict[str, list[str]]:
        """The coordinates of a matrix from `source` states to `target` states."""
        return {"source": self._states, "target": self._states}

    def _ask(
        self,
        people: People,
        wanted: Wanted,
        pick: Callable[[Array], Array],
        coords: Coords,
        level: float,
        draws: bool,
    ) -> xr.Dataset:
        """Project `people` through time, and return a quantity with its interval.

        `pick` takes the quantity from the projection's array, shaped (draws, times, source,
        target). `coords` labels the quantity's axes after the first.
        """
        function, thin = plan(people, wanted, draws)
        return self._record.derive(lambda rows: pick(function(rows)), coords, level, draws, thin)

    def _over_time(
        self,
        times: Numbers,
        people: People,
        level: float,
        draws: bool,
        discount: float | None = None,
        entries: bool = False,
        step: float | None = None,
        rule: str = "midpoint",
    ) -> xr.Dataset:
        """Return a projection by `time`, `source` and `target`, with its interval.

        Without a `discount` it is the transition probabilities. With one, it is the discounted time
        in each target, or the discounted number of `entries` into it.
        """
        asked = read_times(times, people.start, endless=discount is not None)
        distinct, back = np.unique(asked, return_inverse=True)
        wanted = Wanted(FollowedMoves.of(people), distinct, discount, entries)
        coords = {"time": asked} | self._square
        function, thin = plan(people, wanted, draws, step, rule)
        answer = self._record.derive(lambda x: function(x)[:, back], coords, level, draws, thin)
        return at_times(answer, times)

    @question(at=True)
    def rates(
        self,
        at: Profile | None = None,
        times: Numbers | None = None,
        level: float = 0.95,
        *,
        start: float = ORIGIN,
        draws: bool = False,
        already: float = ORIGIN,
    ) -> xr.Dataset:
        """The matrix of rates, Q, at time `start`; or one for each of `times`.

        Out of a state with a `sojourn`, each is the arrow's chance over the mean stay. With
        `time_in_state`, they are for someone who has not moved since `start`, and who had `already`
        been in the state that long. A random effect is at 0, unless `at` names a known level.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper`, by `source` and `target`; and by `time` too, if `times`
            is a sequence. The diagonal is minus the rate of leaving.
        """
        graph, time = self._study.graph, self._study.clock.time
        if times is None and isinstance(at, Mapping) and time in at:
            at, start = {name: value for name, value in at.items() if name != time}, at[time]
        people = read_people(self._record, at, start, already, projected=False)
        arrows = len(graph.ends)
        asked = start if times is None else times
        wanted = read_times(asked)
        columns = people.columns(wanted)
        design, space = self._record.design, self._study.space
        sign = 1 - 2 * np.eye(len(graph.states))
        present = graph.generator(np.ones(arrows)) != 0

        def weighted_rates(rows: Draws) -> Array:
            """Return each person's rates times their share: (draws, people, times, arrows)."""
            rates = np.exp(np.clip(people.log_rates(columns, rows), -700, 600))
            return space.mean_rates(rates) * people.share[:, None, None]

        def sizes(rows: Draws) -> Array:
            """Return the mean of |Q|, with 1 for its zeros: (draws, times, source, target)."""
            cost = columns[..., 0].size * (len(space.state) ** 2 if space.stays else 1)
            parts = [weighted_rates(block).sum(axis=1) for block in rows.in_blocks(10**6 // cost)]
            return np.where(present, graph.generator(np.concatenate(parts)) * sign, 1.0)

        def logarithm(theta: Array) -> Array:
            return np.log(sizes(Draws.points(theta)))

        fitted = weighted_rates(Draws.points(self._estimate.values))[0]
        pairs = zip(fitted, columns, strict=True)
        slope = np.asarray(sum(r[..., None] * design.contrasts(c)[:, :arrows] for r, c in pairs))
        gradient = np.moveaxis(graph.generator(np.moveaxis(slope, -1, 0)), 0, -1) * sign[..., None]
        gradient /= np.exp(logarithm(self._estimate.values[None])[0])[..., None]
        coords = {"time": wanted} | self._square
        # With free phases, or the effect of a named level, that gradient is incomplete.
        if people.shifts or any(stay.family is None for stay in space.stays):
            size = self._record.derive(sizes, coords, level, draws)
        else:
            size = self._record.derive_exp(logarithm, gradient, coords, level, draws)
        result = size * (sign * present)
        ends = result["lower"], result["upper"]  # the diagonal's sign exchanges them
        result["lower"], result["upper"] = np.minimum(*ends), np.maximum(*ends)
        return at_times(result, asked) + 0.0

    def _ratios(
        self, chosen: Array, logarithm: ratios.Logarithm, level: float, draws: bool
    ) -> xr.Dataset:
        """Return exp(`logarithm`) with its interval, labelled by the `chosen` parameters."""
        steps = _RATIO_STEP * np.abs(self._record.design.to_user).max(axis=1)
        stencil = Stencil.about(self._estimate.values, steps)
        gradient = stencil.slopes(logarithm(stencil.sides)).T
        coords = {"parameter": np.array(self._record.design.names)[chosen]}
        return self._record.derive_exp(logarithm, gradient, coords, level, draws)

    @question()
    def hazard_ratios(self, level: float = 0.95, *, draws: bool = False) -> xr.Dataset:
        """The factor by which one unit of each covariate's column multiplies a rate.

        Out of a state with a `sojourn` it is constant only for a Weibull whose exits all have that
        one effect. Otherwise a warning points to `time_ratios`.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper`, by `parameter`. Intercepts and smooths are left out.
        """
        chosen, logarithm = ratios.log_hazard_ratios(self._study.space, self._record.design)
        return self._ratios(chosen, logarithm, level, draws)

    @question(at=True)
    def time_ratios(
        self,
        at: Profile | None = None,
        level: float = 0.95,
        *,
        start: float = ORIGIN,
        draws: bool = False,
    ) -> xr.Dataset:
        """The factor by which each covariate multiplies the mean stay in a state with a `sojourn`.

        With one exit it is exp(-coefficient). With several, a covariate acts through them all, so
        its rows are equal, and they depend a little on `at`.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper`, by `parameter`.
        """
        people = read_people(self._record, at, start, projected=False)
        return self._ratios(*ratios.log_time_ratios(people), level, draws)

    def random_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each level's effect on the log rates, given its data.

        `se`, `lower` and `upper` allow for the uncertainty in the parameters too. For a fit by
        maximum likelihood, the bounds use Student's t with one degree of freedom fewer than there
        are levels.

        Returns
        -------
        DataFrame
            The columns `estimate`, `se`, `lower` and `upper`, indexed by `effect` and `level`.
        """
        return effects_table(self._record, level)

    @question(at=True)
    def transition_probabilities(
        self,
        time: Numbers,
        start: float = ORIGIN,
        at: Profile | None = None,
        step: float | None = None,
        rule: str = "midpoint",
        level: float = 0.95,
        *,
        draws: bool = False,
        already: float = ORIGIN,
    ) -> xr.Dataset:
        """The chance of each target state at `time` (one or several), from each state at `start`.

        Changing rates are integrated to convergence. With a `step`, they are held instead at
        each step's "midpoint" or "start", as `rule` says.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper`, by `time`, `source` and `target`. There is no `time` if
            it is one number.
        """
        if step is None and rule == "start":
            warn(
                "rule='start' has no effect without a step=. Give one, or leave it out.",
                DataWarning,
            )
        people = self._people(at, start, already)
        return self._over_time(time, people, level, draws, step=step, rule=rule)

    @question(at=True)
    def time_in_states(
        self,
        until: Numbers,
        start: float = ORIGIN,
        at: Profile | None = None,
        discount: float = 0,
        level: float = 0.95,
        *,
        draws: bool = False,
        already: float = ORIGIN,
    ) -> xr.Dataset:
        """The expected time in each target state up to `until`, from each state at `start`.

        `until=numpy.inf` gives life expectancy by state. `discount` is a continuous rate: time t
        has the weight exp(-discount t). For the 3.5% a year of `cost_effectiveness`, give
        `log(1.035)`.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper`, by `time`, `source` and `target`. There is no `time` if
            `until` is one number.
        """
        discount = real_number("discount", discount, 0)
        return self._over_time(until, self._people(at, start, already), level, draws, discount)

    @question(at=True)
    def expected_visits(
        self,
        until: Numbers,
        start: float = ORIGIN,
        at: Profile | None = None,
        discount: float = 0,
        level: float = 0.95,
        *,
        draws: bool = False,
        already: float = ORIGIN,
    ) -> xr.Dataset:
        """The expected number of entries into each target up to `until`, from each source.

        Being in the source at `start` is no entry. `until` may be `numpy.inf`. `discount` is a
        continuous rate: time t has the weight exp(-discount t).

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper`, by `time`, `source` and `target`. There is no `time` if
            `until` is one number.
        """
        discount = real_number("discount", discount, 0)
        people = self._people(at, start, already)
        return self._over_time(until, people, level, draws, discount, entries=True)

    def _stopped_at(self, goal: list[int], times: Array, discount: float | None) -> Wanted:
        """Describe a projection in which the states of `goal` are never left."""
        cells = self._study.space.projected
        arrows = np.flatnonzero(~np.isin(cells.state[cells.ends[:, 0]], goal))
        return Wanted(
            FollowedMoves(replace(cells, ends=cells.ends[arrows]), arrows), times, discount
        )

    @question(at=True)
    def ever_reaches(
        self,
        time: Numbers,
        start: float = ORIGIN,
        at: Profile | None = None,
        level: float = 0.95,
        *,
        draws: bool = False,
        already: float = ORIGIN,
    ) -> xr.Dataset:
        """The chance of having been in each target by `time`, from each source at `start`.

        It is 1 for the source itself. `time` may be `numpy.inf`.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper`, by `time`, `source` and `target`. There is no `time` if
            it is one number.
        """
        people, n = self._people(at, start, already), len(self._states)
        wanted = read_times(time, people.start, endless=True)
        distinct, back = np.unique(wanted, return_inverse=True)
        entered = np.unique(self._study.graph.ends[:, 1]).tolist()
        stopped = [self._stopped_at([state], distinct, None) for state in entered]
        plans = [plan(people, each, draws) for each in stopped]

        def function(rows: Draws) -> Array:
            chances = np.tile(np.eye(n), (len(rows), len(wanted), 1, 1))
            for state, (answer, _) in zip(entered, plans, strict=True):
                chances[..., state] = answer(rows)[..., state][:, back]
            return chances

        thin = sum(thinning for _, thinning in plans)
        answer = self._record.derive(function, {"time": wanted} | self._square, level, draws, thin)
        return at_times(answer, time)

    def _first_move(self, discount: float | None, times: Numbers = (np.inf,)) -> Wanted:
        """Describe a projection in which each move leads to an absorbing copy of its target.

        With n states, its first n targets are the states themselves and the next n their copies.
        """
        space, states = self._study.space, self._states
        ends = space.cells.ends + np.outer(~space.internal, [0, len(space.state)])
        copied = Cells(states * 2, np.r_[space.state, space.state + len(states)], ends)
        return Wanted(FollowedMoves(copied, np.arange(len(ends))), np.array(times), discount)

    @question(at=True)
    def staying(
        self,
        times: Numbers,
        at: Profile | None = None,
        level: float = 0.95,
        *,
        start: float = ORIGIN,
        draws: bool = False,
        already: float = ORIGIN,
    ) -> xr.Dataset:
        """The chance that a stay in each state lasts for each of `times` beyond `start`.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper`, by `time` and by each `state` that can be left. There
            is no `time` if `times` is one number.
        """
        people, lengths = self._people(at, start, already), read_times(times, 0)
        distinct, back = np.unique(lengths, return_inverse=True)
        left = np.flatnonzero(~self._study.graph.absorbing)
        coords = {"time": lengths, "state": np.array(self._states)[left]}
        wanted = self._first_move(None, people.start + distinct)
        result = self._ask(
            people, wanted, lambda x: x[:, back][..., left, left], coords, level, draws
        )
        return at_times(result, times)

    @question(at=True)
    def sojourn_times(
        self,
        at: Profile | None = None,
        level: float = 0.95,
        *,
        start: float = ORIGIN,
        draws: bool = False,
        already: float = ORIGIN,
    ) -> xr.Dataset:
        """The mean length of a stay from `start` on, in each state that can be left.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper`, by `state`.
        """
        people = self._people(at, start, already)
        left = np.flatnonzero(~self._study.graph.absorbing)
        coords = {"state": np.array(self._states)[left]}
        changes = self._study.declared.varies or len(self._study.clock.change_points)
        if changes or len(people.share) > 1 or people.already.any():
            wanted = self._first_move(0.0)
            return self._ask(people, wanted, lambda x: x[:, 0, left, left], coords, level, draws)
        rates = self.rates(at, None, level, start=start, draws=draws)
        diagonal = xr.DataArray(left, dims="state")
        leaving = rates.isel(source=diagonal, target=diagonal)
        with np.errstate(divide="ignore"):
            return (1 / abs(leaving)).drop_vars(["source", "target"]).assign_coords(coords)

    @question(at=True)
    def next_state(
        self,
        at: Profile | None = None,
        level: float = 0.95,
        *,
        start: float = ORIGIN,
        draws: bool = False,
        already: float = ORIGIN,
    ) -> xr.Dataset:
        """The chance that the first move after `start` out of each source is to each target.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper`, by `source` and `target`.
        """
        n = len(self._states)
        people = self._people(at, start, already)
        wanted = self._first_move(None)
        return self._ask(people, wanted, lambda x: x[:, 0, :, n:], self._square, level, draws)

    @question(at=True)
    def first_passage(
        self,
        to: Labels,
        at: Profile | None = None,
        level: float = 0.95,
        *,
        start: float = ORIGIN,
        draws: bool = False,
        already: float = ORIGIN,
    ) -> xr.Dataset:
        """The mean time from each source until a state in `to` is first reached.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper`, by `source`. The time is infinite if such a state may
            never be reached.
        """
        graph = self._study.graph
        goal = [state_index(state, graph.states, "first_passage") for state in as_list(to)]
        wanted = self._stopped_at(goal, np.array([np.inf]), 0.0)
        if not goal or not len(wanted.moves.arrows):
            raise ModelError(
                "first_passage needs a state to reach, and an arrow from another state."
            )

        def elsewhere(time_in_states: Array) -> Array:
            return np.delete(time_in_states[:, 0], goal, axis=-1).sum(axis=-1)

        people = self._people(at, start, already)
        coords = {"source": graph.states}
        return self._ask(people, wanted, elsewhere, coords, level, draws)

    @question(at=True)
    def misclassification(
        self,
        at: Profile | None = None,
        level: float = 0.95,
        *,
        start: float = ORIGIN,
        draws: bool = False,
    ) -> xr.Dataset:
        """The chance that each true state (source) is recorded as each target.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper`, by `source` and `target`.
        """
        people = read_people(self._record, at, start, projected=False)
        records = self._study.visits.records
        errors = len(self._study.graph.ends) + np.arange(len(records.errors))
        columns = people.columns(np.array([people.start]))[:, 0]

        def confusion(rows: Draws) -> Array:
            logits = columns @ self._record.design.slopes(rows.values)[..., errors]
            return np.einsum("dpij,p->dij", records.confusion(logits), people.share)

        return self._record.derive(confusion, self._square, level, draws)

    @question()
    def prevalence(
        self, times: Numbers | None = None, level: float = 0.95, *, draws: bool = False
    ) -> xr.Dataset:
        """The expected share recorded in each state, beside the observed share.

        Each subject counts from its first row to its last, with its own covariates. One who died
        counts for as long as it would have been followed. Where more than 200 kinds of subject
        differ, an even sample stands for them. A censored or hidden row is shared among the states
        by the model. A history that has gaps counts only until its first.

        Returns
        -------
        Dataset
            The expected share's `estimate`, `lower` and `upper`, and the `observed` share, by
            `time` and `state`. `followed`, by `time`, is the number of subjects between their first
            and last rows.
        """
        return self._prevalence(times, level, draws)

    def _prevalence(
        self, times: Numbers | None, level: float, draws: bool, is_plotted: bool = False
    ) -> xr.Dataset:
        """Compute the Dataset of `prevalence`, from fewer draws if it `is_plotted`."""
        visits = self._study.visits
        if times is None:
            times = np.linspace(visits.time.min(), np.quantile(visits.time[visits.last], 0.95), 21)
        wanted = read_times(times, visits.time.min())
        check_limit("times of a prevalence", len(wanted))
        distinct, back = np.unique(wanted, return_inverse=True)
        seen, expected, thin = prevalence(self._record, distinct)
        coords: Coords = {"time": wanted, "state": self._states}
        thinning = (max(thin, _PLOT_THINNING), _PLOT_DRAWS) if is_plotted else (thin,)
        result = self._record.derive(
            lambda x: expected(x)[:, back], coords, level, draws, *thinning
        )
        observed = ("time", "state"), seen.shares[back]
        return result.assign(observed=observed, followed=("time", seen.followed[back]))

    def goodness_of_fit(self, time_groups: int = 3, interval_groups: int = 3) -> pd.Series:
        """A Pearson-type test: are the moves between visits as common as the model expects?

        Visits are grouped by quantiles of their time, and within those of the gap before them.
        Timed moves, such as exact deaths, are grouped by time alone, as interval group 0.

        Returns
        -------
        Series
            `statistic`, `df` and `p_value`. `attrs["table"]` has the `observed` and `expected`
            counts by `time_group`, `interval_group`, `source` and `target`.
        """
        times = whole_number("time_groups", time_groups)
        gaps = whole_number("interval_groups", interval_groups)
        if max(times, gaps) > len(self._study.visits.row):
            raise ModelError("There are more groups than rows. Ask for fewer.")
        table = table_of_moves(self._record.likelihood, self._record.standardised, times, gaps)
        return pearson_test(table)

    @question()
    def predict(
        self, data: Table, times: Times, level: float = 0.95, *, draws: bool = False
    ) -> xr.Dataset:
        """Each subject's chance of each true state at `times`, given its rows up to then.

        Hidden states, the time in a state and a frailty are all inferred from those rows. A level
        of a random effect that the fit knows, such as a centre, keeps its effect.

        Parameters
        ----------
        data : table
            Like the fit's own, but of any subjects; one row is enough. It is read with the levels,
            centres and knots that the fit learned. A later row with no state gives the covariates'
            future, and a blank covariate keeps its last value.
        times : numbers or dates
            On the axis of the time column. If that holds dates, numbers count from each subject's
            first row.
        level : float
            The coverage of the intervals.
        draws : bool
            Whether to add the variable `draws`, with the answer at each draw of the parameters.

        Returns
        -------
        Dataset
            `estimate`, `lower` and `upper`, by `subject`, `time` and `state`. There is no `time` if
            `times` is one value. Before a subject's first row they are NaN.
        """
        newcomers = read_newcomers(self._record, data, predicts=True)
        wanted, labels = newcomers.read_times(times)
        answer = predict(newcomers, wanted, level, draws)
        return at_times(answer.assign_coords(time=labels), times)

    def log_likelihood_of(self, data: Table) -> pd.Series:
        """Each subject's log-likelihood given its first row, as for scoring held-out subjects.

        `data` is a table like the fit's own, and is read with the levels, centres and knots that
        the fit learned. Each subject is scored alone: a centre that the fit knows has its estimated
        effect, and any other random effect is integrated out. A posterior gives the log of the mean
        likelihood over its draws.

        Returns
        -------
        Series
            By `subject`, and weighted as in the fit. A subject with one row has 0. One that a blank
            covariate leaves with nothing to explain has NaN.
        """
        return subject_log_likelihoods(read_newcomers(self._record, data, predicts=False))

    def _by_row(self, values: Array, columns: pd.Index | list[str]) -> pd.DataFrame:
        """Label `values` (rows, columns) with the index of the user's table, in its order."""
        rows = self._study.visits.row
        order = np.argsort(rows)
        return pd.DataFrame(values[order], self._study.frame.index[rows[order]], columns)

    def state_probabilities(self) -> pd.DataFrame:
        """The chance of each true state in each row used, given all its subject's rows.

        Returns
        -------
        DataFrame
            A column for each state, and the data's index for the rows that were used.
        """
        chances = self._record.likelihood.state_probabilities(self._record.standardised)
        return self._by_row(chances, pd.Index(self._states, name="state"))

    def most_likely_states(self) -> pd.Series:
        """The likeliest sequence of true states for each subject, by the Viterbi algorithm.

        Returns
        -------
        Series
            The states' names, with the data's index for the rows that were used.
        """
        path = self._record.likelihood.most_likely_states(self._record.standardised)
        return self._by_row(np.array(self._states)[path], ["state"])["state"]

    def observed_moves(self) -> pd.DataFrame:
        """Count how often each recorded state is followed by each other at the next visit.

        Returns
        -------
        DataFrame
            Weighted counts, from each `source` (the index) to each `target` (the columns).
        """
        return self._study.visits.moves()

    def _grid(self, times: Numbers | None, start: float | None) -> tuple[Array, float]:
        """Return a plot's times and its start. By default they span nearly all of the data."""
        seen = self._study.visits.time
        start = float(seen.min()) if start is None else start
        end = max(np.quantile(seen, 0.99), start + np.ptp(seen) / 4)
        return (np.linspace(start, end, 41) if times is None else np.atleast_1d(times)), start

    def plot(self, ax: Panels | None = None, times: Numbers | None = None) -> Panels:
        """Draw the observed share in each state against the expected one and its band.

        With exact times, what is observed is the Aalen-Johansen curve.

        Returns
        -------
        Axes
            The axes that were drawn on.
        """
        shares = self._prevalence(times, 0.95, False, is_plotted=True)
        visits, curve = self._study.visits, None
        # The curve follows one cohort, as the expected shares do only if all enter together.
        if self._study.is_exact and not np.ptp(visits.time[visits.first]):
            ends = shares["time"].values
            times = np.linspace(ends.min(), ends.max(), 400)
            curve = aalen_johansen(visits, self._study.frame, times, None, None, 0.95)
        return plots.prevalence(shares, curve, self._study.clock.time, ax)

    def plot_rates(
        self,
        at: Profile | None = None,
        times: Numbers | None = None,
        start: float | None = None,
        ax: Panels | None = None,
        *,
        already: float = ORIGIN,
    ) -> Panels:
        """Draw each arrow's rate over time, with its band.

        Returns
        -------
        Axes or array of Axes
            One for each arrow.
        """
        times, start = self._grid(times, start)
        if self._study.clock.nudge and len(times) > 1:  # log(t) has no rate at its very start
            times = np.where(times == start, start + np.ptp(times) / 200, times)
        rates = self.rates(at, times, start=start, already=already)
        return plots.rates(rates, self._study.graph, self._study.clock.time, ax)

    def plot_transition_probabilities(
        self,
        at: Profile | None = None,
        times: Numbers | None = None,
        start: float | None = None,
        ax: Panels | None = None,
        *,
        already: float = ORIGIN,
    ) -> Panels:
        """Draw the chance of each state over time, in one panel for each state at `start`.

        Returns
        -------
        Axes or array of Axes
            One for each state that can be left.
        """
        times, start = self._grid(times, start)
        chances = self.transition_probabilities(times, start, at, already=already)
        return plots.probabilities(chances, self._study.graph, self._study.clock.time, ax)

    def plot_prediction(self, data: Table, times: Times, ax: Panels | None = None) -> Panels:
        """Draw one subject's recorded states, and the chances that `predict` gives at `times`.

        With a single time, the chances are drawn from the subject's first row until then.

        Returns
        -------
        Axes
            The axes that were drawn on.
        """
        newcomers = read_newcomers(self._record, data, predicts=True)
        if len(newcomers.subjects) > 1:
            raise ModelError(
                f"plot_prediction draws one subject, but data has {len(newcomers.subjects):,}. "
                "Give it the rows of one."
            )
        wanted, labels = newcomers.read_times(times)
        shown = through_history(newcomers, wanted[0])
        chances = predict(newcomers, shown[None], 0.95, False).isel(subject=0)
        visits = newcomers.study.visits
        axes = [newcomers.on_axis(x, like=labels) for x in (shown, visits.time)]
        return plots.prediction(
            chances.assign_coords(time=axes[0]), visits, axes[1], self._study.clock.time, ax
        )

    def plot_occupancy(
        self,
        source: Label | None = None,
        at: Profile | None = None,
        times: Numbers | None = None,
        start: float | None = None,
        ax: Panels | None = None,
        *,
        already: float = ORIGIN,
    ) -> Panels:
        """Stack the chances of the states over time, from `source` or else the first state.

        Returns
        -------
        Axes
            The axes that were drawn on.
        """
        states = self._states
        times, start = self._grid(times, start)
        index = 0 if source is None else state_index(source, states, "source")
        chances = self.transition_probabilities(times, start, at, already=already)
        return plots.occupancy(chances.isel(source=index), self._study.clock.time, ax)
