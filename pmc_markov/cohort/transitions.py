"""`StateTransitionModel`: a Markov cohort whose arrows are written as expressions.

An *arrow* is a move from one state to another. The model can be run at given parameter values, or
calibrated to *targets*, which are observed shares of the cohort.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.cohort.calibrated import CalibratedModel, warn_of_idle_dispersion
from pmc_markov.cohort.data.arguments import Clocks, InitialShares, Tunnels
from pmc_markov.cohort.data.expression_chain import ArrowExpressions, ExpressionChain, read_arrows
from pmc_markov.cohort.data.population import Population, kept_columns, plain_initial, read_timing
from pmc_markov.cohort.data.runs import Runner
from pmc_markov.cohort.data.schedule import Covariates
from pmc_markov.cohort.data.target_steps import with_target_steps
from pmc_markov.cohort.data.targets import Targets, read_targets
from pmc_markov.cohort.fitting.calibration import ByGroup, Calibration
from pmc_markov.cohort.fitting.problem import Problem
from pmc_markov.cohort.fitting.record import ExpressionRecord
from pmc_markov.cohort.fitting.starts import plausible_start
from pmc_markov.cohort.predicting.sources import ExpressionSource
from pmc_markov.cohort.results import StateTransitionFit
from pmc_markov.core.assumptions import recording
from pmc_markov.core.errors import IdentifiabilityWarning, ModelError, check_choice, listing, warn
from pmc_markov.core.limits import read_times, whole_number
from pmc_markov.core.types import Array, Bounds, Expression, Label, Numbers, Params, Saved, Seed
from pmc_markov.expressions.arrays import Program
from pmc_markov.expressions.spelling import as_read
from pmc_markov.formula.design import Design
from pmc_markov.inference.coefficients import Coefficients
from pmc_markov.inference.model import LATEST_RULES, Arguments, Learned
from pmc_markov.inference.parameters import (
    Priors,
    by_name,
    from_free,
    off_bounds,
    read_fixed,
    read_params,
)
from pmc_markov.projection import engine
from pmc_markov.projection.course import Course
from pmc_markov.projection.sources import (
    Projectable,
    Source,
    Values,
    check_group,
    initial_shares,
    read_initial,
)
from pmc_markov.tables.types import Profile, Table
from pmc_markov.timing.features import Features
from pmc_markov.timing.settling import Accuracy


@dataclass(frozen=True)
class TransitionArguments(Arguments):
    """The arguments of `StateTransitionModel`, in its order."""

    arrows: Mapping[str, Expression]
    initial: InitialShares
    define: Mapping[str, Expression] | None
    constants: Mapping[str, float | pd.Series] | None
    bounds: Bounds | None
    covariates: Table | None
    targets: Table | None
    continuous: bool
    tunnels: Tunnels
    dispersion: str | None
    rules: int = 1  # the version of the rules for reading times; old files lack it
    clocks: Clocks = None
    edges: Array | None = None  # of the steps that lead through the targets, where rates use time


def _read_covariates(
    frame: pd.DataFrame | None, expressions: ArrowExpressions
) -> tuple[Covariates, Design]:
    """Return the history of the covariates that the expressions use, and a design of them.

    The design has no coefficients to fit. It only checks the tables given in a "what if" question.
    """
    if frame is None or not expressions.covariates:
        history = Covariates.constant(pd.DataFrame(index=[0]), 1)
    else:
        read = {name: tables.numbers(frame[name], missing=True) for name in expressions.covariates}
        history = Covariates.read(frame, pd.DataFrame(read), ["all"], None)
    formula = " + ".join(["1", *(f"`{name}`" for name in expressions.covariates)])
    return history, Design({"": formula}, history.table.dropna())


class StateTransitionModel(
    CalibratedModel[StateTransitionFit["StateTransitionModel"]], Projectable
):
    """A Markov cohort whose probabilities are expressions. Known inputs stay exactly as given.

    A name that is no constant, covariate, defined name, `time` or `time_in_state` is a parameter.

    Parameters
    ----------
    arrows : dict
        For each arrow such as "well -> ill", its probability in one cycle. Staying takes the rest.
    initial : dict
        The shares at time 0, by state: numbers, or expressions that sum to 1.
    define : dict, optional
        Names for sub-expressions, each of which may use those before it.
    constants : dict, optional
        Numbers; or tables, as Series with a numeric index. An expression reads one as in
        `life[age + time]`, and each entry holds until the next.
    bounds : dict, optional
        `(low, high)` for parameters, which are otherwise positive. None is no bound.
    covariates : table, optional
        With a `time` column, such as a life table. The move from t to t + 1 uses the row that
        holds at t. Costs and effects may use its columns too.
    targets : table, optional
        `time` and `state`, with `value`, or `value` and `se`, or `count` and `total`; `CohortModel`
        lists the optional columns. Without targets the model can be run, but not fitted.
    continuous : bool
        Whether the arrows give rates, and times are any reals.
    tunnels : dict, optional
        `{"ill": 12}` lets arrows out of ill use `time_in_state`: 0 on entry, and at most 12.
    dispersion : "estimate", optional
        Lets counts vary more than a binomial.
    clocks : dict, optional
        `{"ill_for": (["S1", "S2"], 30)}` names the cycles since entering that set of states: 0 on
        entry and outside it, and at most 30. A state can have one clock, or a tunnel.

    Examples
    --------
    >>> model = pmm.StateTransitionModel({"well -> dead": "0.1 * hr"}, initial={"well": 1})
    >>> model.occupancy({"hr": 2}, [0, 1, 2])["well"].round(2).tolist()
    [1.0, 0.8, 0.64]
    """

    _fit_class = StateTransitionFit
    _record_class = ExpressionRecord
    _arguments_class = TransitionArguments
    _dense = True

    def __init__(
        self,
        arrows: Mapping[str, Expression],
        *,
        initial: Profile | Mapping[Any, Expression] | Sequence[float],
        define: Mapping[str, Expression] | None = None,
        constants: Mapping[str, float | pd.Series] | None = None,
        bounds: Bounds | None = None,
        covariates: Table | None = None,
        targets: Table | None = None,
        continuous: bool = False,
        tunnels: Tunnels = None,
        dispersion: str | None = None,
        clocks: Clocks = None,
    ) -> None:
        define, constants, bounds = (
            as_read(x, [arrows, define, initial]) for x in (define, constants, bounds)
        )
        arguments = TransitionArguments(
            arrows, initial, define, constants, bounds, covariates, targets, continuous, tunnels,
            dispersion, LATEST_RULES, clocks,
        )  # fmt: skip
        self._set_up(arguments, None)

    def _set_up(self, given: TransitionArguments, learned: Learned) -> None:
        check_choice("dispersion", given.dispersion, [None, "estimate"])
        frame = (
            None if given.covariates is None else tables.as_frame(given.covariates, "covariates")
        )
        columns = [] if frame is None else list(frame.columns)
        expressions = read_arrows(
            given.arrows,
            given.define,
            given.constants,
            given.bounds,
            columns,
            given.initial,
            given.clocks,
        )
        diagram = expressions.diagram(given.tunnels, bool(given.continuous), given.clocks)
        targets = Targets.none()
        if given.targets is not None:
            targets = read_targets(given.targets, diagram, None)
        history, design = _read_covariates(frame, expressions)
        self._opening = Program(list((expressions.initial or {}).values()), expressions.definitions)
        if expressions.initial is None:
            initial = read_initial(given.initial, diagram.states, targets.groups, None)
        elif not (unknown := set(self._opening.inputs) - set(expressions.constants)):
            initial = self._shares(expressions, {})
        elif len(targets.row):
            raise ModelError(
                f"initial depends on {listing(unknown)}, so this model cannot be calibrated. Make "
                "that a constant, which a strategy or uncertain= can still change."
            )
        else:
            initial = np.full((1, len(diagram.states)), np.nan)  # computed at each use
        uses = ["time"] * expressions.uses_time
        timing = read_timing(diagram.continuous, uses, targets.time.max(initial=0))
        frame = None if frame is None else kept_columns(frame, ["time", *expressions.covariates])
        population = Population(targets.groups, None, initial, history, timing, frame)
        warn_of_idle_dispersion(given.dispersion, targets)

        self._chain = ExpressionChain(diagram, expressions, targets.counted)
        self._runner = Runner(self._chain, design, population)
        if self._runner.changes_within_steps:
            features = Features.of(expressions.trees, ["time"], expressions.definitions)
            bounds = expressions.parameters.bounds
            guess = from_free(np.zeros(len(bounds)), bounds)
            self._runner = with_target_steps(
                self._runner, features, guess, given.rules, given.edges
            )
        self._targets = targets
        self._arguments = replace(
            given,
            initial=plain_initial(given.initial),
            covariates=frame,
            targets=None if given.targets is None else targets.frame,
            edges=self._runner.edges,
        )
        self.states, self.groups, self.pooling = diagram.states, targets.groups, "complete"
        self._parameters = expressions.parameters
        self.arrows, self.parameter_names = expressions.graph.arrows, self._parameters.names

    def _shares(self, expressions: ArrowExpressions, values: Values) -> Array:
        """Evaluate the expressions for the initial shares at `values`, giving (1, states)."""
        results = self._opening(expressions.constants | dict(values))
        shares = dict(zip(expressions.initial or {}, results, strict=True))
        return initial_shares(shares, expressions.graph.states, 1, lambda draw: "")

    def _content(self) -> Saved:
        return {"family": self._fit_class.family, "model": self._saved()}

    @cached_property
    def _calibration(self) -> Calibration:  # type: ignore[override]
        """The targets as a problem to solve. It is built on first use, as a model may have none."""
        runner, targets = self._runner, self._targets
        if not len(targets.row):
            raise ModelError("This needs targets=. Without them the model can only be run.")
        whole = Problem.of(runner, runner.population.schedule(targets), targets)
        coefficients = Coefficients.bounded(self._parameters)
        dispersed = bool(self._arguments.dispersion)
        return Calibration(targets, whole, coefficients, self.pooling, dispersed)

    def _read(self, params: Params | None) -> Array:
        """Check the user's parameter values, and return them as a vector."""
        return self._parameters.read({} if params is None else params)

    def _source(
        self, initial: InitialShares | None, group: Label | None, start: float | None
    ) -> Source:
        check_group(group, False)
        return ExpressionSource(self._runner, None, 0, initial, start)

    def occupancy(self, params: Params | None, times: Numbers) -> pd.DataFrame:
        """Run the cohort at a dict of parameter values, and give the share in each state.

        Returns
        -------
        DataFrame
            The shares, indexed by `time` with a row for each of `times`, and with a column for each
            `state`.
        """
        values, wanted, chain = self._read(params), read_times(times, 0), self._chain
        if named := by_name(self.parameter_names, values):
            chain.expressions.check_tunnels(chain.diagram, named)
        first = None
        if chain.expressions.initial:
            history = self._runner.population.covariates
            ((cohort, _),) = self._runner.to_times([0], np.zeros(1), history)
            scope = {**chain.scope(cohort.columns[0, 0], values), "time": 0.0}
            first = chain.cells.entering(self._shares(chain.expressions, scope))

        def reading(course: Course, marks: Array) -> Array:
            course = course if first is None else replace(course, initial=first)
            return engine.occupancy(course, marks)[:, :, 0]

        with recording() as assumed:
            (project,) = self._runner.projections(reading, [0], wanted, None, Accuracy())
            (shares,) = project(values[None])
        index = pd.Index(wanted if chain.diagram.continuous else wanted.astype(int), name="time")
        table = pd.DataFrame(shares, index, pd.Index(self.states, name="state"))
        table.attrs["assumed"] = assumed
        return table

    def log_likelihood(
        self, params: Params, sigma: ByGroup = None, dispersion: ByGroup = None
    ) -> float:
        """Compute the log-likelihood of the targets at a dict of parameter values.

        `sigma` and `dispersion` are by default estimated from the residuals at these values.

        Returns
        -------
        float
            It is -inf if a value is out of bounds, or makes a probability impossible.
        """
        inside = self._parameters.allows(read_params(params, self.parameter_names)).all()
        return super().log_likelihood(params, sigma, dispersion) if inside else -np.inf

    def simulate(
        self, params: Params, seed: Seed = None, sigma: ByGroup = None, dispersion: ByGroup = None
    ) -> pd.DataFrame:
        """Simulate new values and counts for the targets, at a dict of parameter values.

        `sigma` and `dispersion` are by default estimated from the residuals at these values.

        Returns
        -------
        DataFrame
            The targets' table in its original order, with new `value` and `count` columns and an
            index from 0. Rows that had neither a value nor a count are left out.
        """
        self._chain.check(self._calibration.whole.cohorts[0].columns, self._read(params))
        return super().simulate(params, seed, sigma, dispersion)

    def _start(self, start: Params | None, fixed: Array) -> Array:
        """Return the search's start on the unbounded scale, shaped (1, parameters).

        It has the values in `fixed` and `start`, and plausible guesses for the other parameters.
        """
        calibration, names, chain = self._calibration, self.parameter_names, self._chain
        if not names:
            raise ModelError("There is nothing to fit: the arrows have no parameters.")
        given = read_params(
            {} if start is None else start, names, np.full(len(names), np.inf), "start"
        )
        given = np.where(np.isnan(fixed), np.where(np.isinf(given), np.nan, given), fixed)
        self._parameters.check(given)
        given = np.where(np.isnan(fixed), off_bounds(given, self._parameters.bounds), given)
        x = plausible_start(calibration.whole, calibration.coefficients.standardise(given))
        chain.check(calibration.whole.cohorts[0].columns, calibration.coefficients.values(x))
        return x[None]

    def fit(
        self,
        start: Params | None = None,
        *,
        starts: int = 10,
        seed: Seed = 0,
        fixed: Params | None = None,
    ) -> StateTransitionFit["StateTransitionModel"]:
        """Maximise the likelihood within the bounds, by Gauss-Newton on the exact Jacobian.

        Parameters
        ----------
        start : dict, optional
            Values for any of the parameters. The others start at the best of many guesses.
        starts : int
            How many starts to try. The others are scattered about the first, using `seed`.
        fixed : dict, optional
            Parameters to hold at these values. If all are held, the fit answers at those values.

        Returns
        -------
        StateTransitionFit
            The fit at the best maximum that was found. Its `modes` lists all the maxima.
        """
        first = self._start(start, read_fixed(fixed, self.parameter_names, every=True))
        held = {} if fixed is None else fixed
        if jumps := [name for name in self._chain.sloped.jumps if name not in held]:
            warn(
                f"A comparison or floor() of {listing(jumps)} has no slope, so the search cannot "
                "see its effect. Use a smooth step such as expit(), or profile it with fixed=.",
                IdentifiabilityWarning,
            )
        return self._fit(first, fixed, whole_number("starts", starts), seed)

    def _build(self, priors: Priors, fixed: Array) -> None:
        from pmc_markov.cohort.fitting import posterior

        posterior.build_bounded(self._calibration, priors, fixed, self._start(None, fixed)[0])

    def __repr__(self) -> str:
        given = self._arguments
        lines = [
            f"StateTransitionModel: {len(self._targets.row):,} targets, "
            f"states {listing(self.states, 100)}",
            *(f"  {name} = {text}" for name, text in (given.define or {}).items()),
            *(f"  {name}: {text}" for name, text in given.arrows.items()),
        ]
        if self.parameter_names:
            lines += self._parameters.describe_priors()
        return "\n".join(lines + (self._noise_priors() if len(self._targets.row) else []))
