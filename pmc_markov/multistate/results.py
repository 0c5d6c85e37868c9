"""The questions that a fitted multi-state model answers."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pmc_markov import tables
from pmc_markov.core.errors import ModelError, suggestion
from pmc_markov.core.limits import read_times, real_number
from pmc_markov.core.types import (
    Array,
    Label,
    Labels,
    Numbers,
    Panels,
)
from pmc_markov.inference.fit import quantity
from pmc_markov.inference.fixed import Held
from pmc_markov.inference.smoothed import RegressionFit
from pmc_markov.multistate import plots
from pmc_markov.multistate.data.prevalence import observed_shares, profiles
from pmc_markov.multistate.data.study import Study
from pmc_markov.multistate.fitting import hidden
from pmc_markov.multistate.fitting.projection import People, Question, plan
from pmc_markov.tables.codes import first_of_each, row_codes
from pmc_markov.tables.states import Graph, as_list, state_index
from pmc_markov.tables.types import Profile

if TYPE_CHECKING:
    from pmc_markov.multistate.model import MultiStateModel

_PLOT_THINNING = 8  # a band that is only looked at needs few draws


class MultiStateFit(RegressionFit):
    """A fitted `MultiStateModel`.

    In every question, `at` gives covariate values as they are at time `start`; those left out
    take their means or reference levels. If `at` is a table of people, answers are averaged over
    it. Time and advancing columns move on in every prediction.
    """

    family = "multistate"
    model: "MultiStateModel"

    @property
    def _study(self) -> Study:
        return self.model._study

    def _variables(self, draws: Array) -> dict[str, Array]:
        held = Held.of(self.model._coefficients, self._fixed)
        return held.rest.variables(draws[..., held.free], self.smoothing)

    @property
    def _square(self) -> dict[str, Any]:
        return {"source": self.model.states, "target": self.model.states}

    def _people(self, at: Any, start: Any) -> People:
        model, clock = self.model, self._study.clock
        if at is None or isinstance(at, Mapping | pd.Series):
            given = {} if at is None else dict(at.items())
            known = [name for name in model._design.variables if name not in clock.supplied]
            for name in given:
                if name == clock.time:
                    raise ModelError(
                        f"{name!r} is the time, which moves. Give it as start=, not in at."
                    )
                if name not in known + clock.advancing:
                    raise ModelError(
                        f"at has {name!r}, which no formula uses. {suggestion(name, known)}"
                    )
            single = all(np.ndim(value) == 0 for value in given.values())
            frame = pd.DataFrame(given, index=[0]) if single else tables.as_frame(given, "at")
        else:
            frame = tables.as_frame(at, "at")
            for name in set(model._design.variables) - set(clock.supplied):
                tables.column(frame, name)
        table = model._design.conform(frame, clock.supplied)
        codes = row_codes(np.zeros(len(table)), *(table[name].array for name in table))
        return People(
            model._design,
            clock,
            table.iloc[first_of_each(codes)],
            np.bincount(codes) / len(codes),
            real_number("start", start),
            self._study.declared.varies,
            float(np.ptp(self._study.visits.time)),
        )

    def _ask(
        self, people: People, question: Question, level: float, coords: Any, **options: Any
    ) -> xr.Dataset:
        """Answer a question. `pick` takes what is wanted from (draws, times, source, target)."""
        pick = options.pop("pick", lambda answer: answer)
        function, thin = plan(people, question, self._estimate.values, **options)
        return self._derive(lambda theta: pick(function(theta)), coords, level, thin)

    def _over_time(
        self, times: Any, people: People, discount: float | None, level: float, **options: Any
    ) -> xr.Dataset:
        graph = self._study.graph
        wanted = read_times(times, people.start, endless=discount is not None)
        distinct, back = np.unique(wanted, return_inverse=True)
        question = Question(graph, np.arange(len(graph.ends)), distinct, discount)
        coords = {"time": wanted} | self._square
        result = self._ask(people, question, level, coords, pick=lambda x: x[:, back], **options)
        return result if np.ndim(times) else result.isel(time=0, drop=True)

    def rates(
        self,
        at: Profile | None = None,
        times: Numbers | None = None,
        level: float = 0.95,
        *,
        start: float = 0,
    ) -> xr.Dataset:
        """The matrix of rates, Q, at time `start`; or one for each of `times`."""
        graph, time = self._study.graph, self._study.clock.time
        if times is None and isinstance(at, Mapping) and time in at:
            at, start = {name: value for name, value in at.items() if name != time}, at[time]
        people = self._people(at, start)
        arrows = len(graph.ends)
        asked = start if times is None else times
        wanted = read_times(asked)
        columns = people.columns(wanted)
        design = people.design
        sign = 1 - 2 * np.eye(len(graph.states))
        present = graph.generator(np.ones(arrows)) != 0

        def each(theta: Array) -> Array:
            slopes = design.slopes(theta)[:, None, :, :arrows]
            return np.exp(np.clip(columns @ slopes, -700, 600)) * people.share[:, None, None]

        def logarithm(theta: Array) -> Array:
            parts = np.array_split(theta, 1 + len(theta) * columns[..., 0].size // 10**6)
            q = graph.generator(np.concatenate([each(part).sum(axis=1) for part in parts]))
            return np.log(np.where(present, q * sign, 1.0))

        own = each(self._estimate.values[None])[0]
        slope: Any = sum(
            r[..., None] * design.contrasts(c)[:, :arrows]
            for r, c in zip(own, columns, strict=True)
        )
        gradient = np.moveaxis(graph.generator(np.moveaxis(slope, -1, 0)), 0, -1) * sign[..., None]
        gradient /= np.exp(logarithm(self._estimate.values[None])[0])[..., None]
        size = self._derive_exp(logarithm, gradient, {"time": wanted} | self._square, level)
        result = size * (sign * present)
        ends = result["lower"], result["upper"]  # the diagonal's sign exchanges them
        result["lower"], result["upper"] = np.minimum(*ends), np.maximum(*ends)
        return (result if np.ndim(asked) else result.isel(time=0, drop=True)) + 0.0

    def hazard_ratios(self, level: float = 0.95) -> xr.Dataset:
        """exp(coefficient) for each effect on a rate, along the dimension `parameter`."""
        design = self.model._design
        on_rates = design.entries[design.entries[:, 1] < len(self.model.arrows), 2]
        chosen = np.unique(on_rates[~(design.is_intercept | design.smoothed)[on_rates]])
        coords = {"parameter": np.array(design.names)[chosen]}
        gradient = np.eye(len(design.names))[chosen]
        return self._derive_exp(lambda theta: theta[:, chosen], gradient, coords, level)

    def transition_probabilities(
        self,
        time: Numbers,
        start: float = 0,
        at: Profile | None = None,
        step: float | None = None,
        rule: str = "midpoint",
        level: float = 0.95,
    ) -> xr.Dataset:
        """The chance of each target state at `time` (one or several), from each state at `start`.

        Changing rates are integrated to convergence. With a `step`, they are held instead at
        each step's "midpoint" or "start", as `rule` says.
        """
        return self._over_time(time, self._people(at, start), None, level, step=step, rule=rule)

    def time_in_states(
        self,
        until: Numbers,
        start: float = 0,
        at: Profile | None = None,
        discount: float = 0,
        level: float = 0.95,
    ) -> xr.Dataset:
        """The expected time in each target state up to `until`, from each state at `start`.

        `until=numpy.inf` gives life expectancy by state. `discount` is a continuous rate.
        """
        discount = real_number("discount", discount, 0)
        return self._over_time(until, self._people(at, start), discount, level)

    def _first_move(self, discount: float | None) -> Question:
        """A question in which each arrow leads to a copy of its target that is never left."""
        graph = self._study.graph
        copied = Graph(graph.states * 2, graph.ends + np.array([0, len(graph.states)]))
        return Question(copied, np.arange(len(graph.ends)), np.array([np.inf]), discount)

    def sojourn_times(
        self, at: Profile | None = None, level: float = 0.95, *, start: float = 0
    ) -> xr.Dataset:
        """The mean length of a stay that begins at `start`, in each state that can be left."""
        people = self._people(at, start)
        left = np.flatnonzero(~self._study.graph.absorbing)
        coords = {"state": np.array(self.model.states)[left]}
        if people.varies or len(people.clock.change_points) or len(people.share) > 1:
            question = self._first_move(0.0)
            return self._ask(people, question, level, coords, pick=lambda x: x[:, 0, left, left])
        rates = self.rates(at, None, level, start=start)
        with np.errstate(divide="ignore"):
            parts = [
                1 / np.abs(rates[part].values[left, left])
                for part in ("estimate", "lower", "upper")
            ]
        return quantity(parts[0], parts[1], parts[2], coords)

    def next_state(
        self, at: Profile | None = None, level: float = 0.95, *, start: float = 0
    ) -> xr.Dataset:
        """The chance that the first move after `start` out of each source is to each target."""
        n = len(self.model.states)
        people = self._people(at, start)
        question = self._first_move(None)
        return self._ask(people, question, level, self._square, pick=lambda x: x[:, 0, :n, n:])

    def first_passage(
        self, to: Labels, at: Profile | None = None, level: float = 0.95, *, start: float = 0
    ) -> xr.Dataset:
        """The mean time from each source until a state in `to`; infinite if that may never come."""
        graph = self._study.graph
        goal = [state_index(state, graph.states, "first_passage") for state in as_list(to)]
        arrows = np.flatnonzero(~np.isin(graph.ends[:, 0], goal))
        if not goal or not len(arrows):
            raise ModelError(
                "first_passage needs a state to reach, and an arrow from another state."
            )
        ending = Graph(graph.states, graph.ends[arrows])
        question = Question(ending, arrows, np.array([np.inf]), 0.0)

        def elsewhere(time_in_states: Array) -> Array:
            return np.delete(time_in_states[:, 0], goal, axis=-1).sum(axis=-1)

        people = self._people(at, start)
        coords = {"source": graph.states}
        return self._ask(people, question, level, coords, pick=elsewhere)

    def misclassification(
        self, at: Profile | None = None, level: float = 0.95, *, start: float = 0
    ) -> xr.Dataset:
        """The chance that each true state (source) is recorded as each target."""
        return self._derive(self._confusion(self._people(at, start)), self._square, level)

    def _confusion(self, people: People) -> Any:
        records = self._study.visits.records
        first = len(self.model.arrows)
        columns = people.columns(np.array([people.start]))[:, 0]

        def function(theta: Array) -> Array:
            logits = columns @ people.design.slopes(theta)[..., first : first + len(records.errors)]
            return np.einsum("dpij,p->dij", hidden.confusion(records, logits), people.share)

        return function

    def prevalence(self, times: Numbers | None = None, level: float = 0.95) -> xr.Dataset:
        """The expected share recorded in each state, beside the `observed` share.

        Subjects keep their first covariates; where more than 200 kinds differ, an even sample
        stands for them. Those who enter late are aligned with the earliest. `followed` counts
        the subjects still under observation.
        """
        return self._prevalence(times, level)

    def _prevalence(self, times: Numbers | None, level: float, least_thin: int = 1) -> xr.Dataset:
        model, visits, graph = self.model, self._study.visits, self._study.graph
        entry = visits.time[visits.first]
        if times is None:
            follow_up = np.quantile(visits.time[visits.last] - entry, 0.95)
            times = entry.min() + np.linspace(0, follow_up, 21)
        wanted = read_times(times, entry.min())
        distinct, back = np.unique(wanted, return_inverse=True)
        table = self._study.covariates[visits.first]
        typical = self._people(None, entry.min())
        timed = self._study.declared.varies or len(self._study.clock.change_points) > 0
        delay = (entry - entry.min()) * timed
        first = model._first_states(model._standardised(self.params))[1]
        first *= (visits.weight[visits.first] / first.sum(axis=1))[:, None]
        codes, chosen = profiles([delay, *(table[name].array for name in table)])
        weights = np.array([np.bincount(codes, column) for column in first.T]).T / first.sum()
        people = dataclasses.replace(
            typical, covariates=table.iloc[chosen], share=np.ones(len(chosen)), delay=delay[chosen]
        )
        question = Question(graph, np.arange(len(graph.ends)), distinct, None, weights)
        step = (np.ptp(np.r_[people.start, distinct]) / 40 or None) if timed else None
        function, thin = plan(people, question, self._estimate.values, step)
        thin, confusion = max(thin, least_thin), self._confusion(typical)
        coords = {"time": wanted, "state": graph.states}
        result = self._derive(lambda x: function(x)[:, back] @ confusion(x), coords, level, thin)
        observed, followed = observed_shares(visits, wanted - entry.min())
        return result.assign(observed=(("time", "state"), observed), followed=("time", followed))

    def _by_row(self, values: Array, columns: Any) -> pd.DataFrame:
        rows = self._study.visits.row
        order = np.argsort(rows)
        return pd.DataFrame(values[order], self._study.frame.index[rows[order]], columns)

    def state_probabilities(self) -> pd.DataFrame:
        """The chance of each true state in each row used, given all its subject's rows."""
        x = self.model._standardised(self.params)
        chances = hidden.state_probabilities(self.model._likelihood, x)
        return self._by_row(chances, pd.Index(self.model.states, name="state"))

    def most_likely_states(self) -> pd.Series:
        """The likeliest sequence of true states (Viterbi), indexed like the rows used."""
        x = self.model._standardised(self.params)
        path = hidden.most_likely_states(self.model._likelihood, x)
        return self._by_row(np.array(self.model.states)[path], ["state"])["state"]

    def observed_moves(self) -> pd.DataFrame:
        """How often each recorded state is followed by each other at the next visit."""
        return self.model.observed_moves()

    def _grid(self, times: Any, start: float | None) -> tuple[Array, float]:
        seen = self._study.visits.time
        start = float(seen.min()) if start is None else start
        end = max(np.quantile(seen, 0.99), start + np.ptp(seen) / 4)
        return (np.linspace(start, end, 41) if times is None else np.atleast_1d(times)), start

    def plot(self, ax: Panels | None = None, times: Numbers | None = None) -> Panels:
        """Draw the observed share in each state against the expected one and its band."""
        return plots.prevalence(
            self._prevalence(times, 0.95, _PLOT_THINNING), self._study.clock.time, ax
        )

    def plot_rates(
        self,
        at: Profile | None = None,
        times: Numbers | None = None,
        start: float | None = None,
        ax: Panels | None = None,
    ) -> Panels:
        """Draw each arrow's rate over time, with its band."""
        times, start = self._grid(times, start)
        rates = self.rates(at, times, start=start)
        return plots.rates(rates, self._study.graph, self._study.clock.time, ax)

    def plot_transition_probabilities(
        self,
        at: Profile | None = None,
        times: Numbers | None = None,
        start: float | None = None,
        ax: Panels | None = None,
    ) -> Panels:
        """Draw the chance of each state over time, in one panel for each state at `start`."""
        times, start = self._grid(times, start)
        chances = self.transition_probabilities(times, start, at)
        return plots.probabilities(chances, self._study.graph, self._study.clock.time, ax)

    def plot_occupancy(
        self,
        source: Label | None = None,
        at: Profile | None = None,
        times: Numbers | None = None,
        start: float | None = None,
        ax: Panels | None = None,
    ) -> Panels:
        """Stack the chances of the states over time, from `source` or else the first state."""
        states = self.model.states
        times, start = self._grid(times, start)
        index = 0 if source is None else state_index(source, states, "source")
        chances = self.transition_probabilities(times, start, at).isel(source=index)
        return plots.occupancy(chances, self._study.clock.time, ax)
