"""Multi-state models of panel data."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.compute.random_kernels import integer_seed
from pmc_markov.compute.threads import serial_blas
from pmc_markov.core.errors import (
    ConvergenceWarning,
    DataError,
    ModelError,
    listing,
    warn,
)
from pmc_markov.core.limits import real_number
from pmc_markov.core.types import Array, Params, Seed, Table
from pmc_markov.formula.design import Design, by_arrow, needed_columns, read_covariates
from pmc_markov.inference.coefficients import Coefficients, Quadratic
from pmc_markov.inference.estimate import FLAT, Estimate, Score, invert_information
from pmc_markov.inference.model import (
    Model,
    Priors,
    given_arguments,
    posterior_median,
    posterior_score,
    read_params,
    read_priors,
)
from pmc_markov.inference.smoothing import Penalised, fit_penalised
from pmc_markov.multistate.data.clock import Clock, read_change_points
from pmc_markov.multistate.data.records import Records
from pmc_markov.multistate.data.simulation import course, simulated_table
from pmc_markov.multistate.data.visits import Columns, Visits, read_visits
from pmc_markov.multistate.fitting import hidden
from pmc_markov.multistate.fitting.likelihood import Likelihood, crude_log_rates
from pmc_markov.multistate.results import MultiStateFit
from pmc_markov.tables.states import Graph, as_list, label

_AUTOMATIC_STEPS = 40  # across the span of the data
_STEP_ERROR, _MOST_AUTOMATIC_PIECES = 0.3, 1_000_000
_ERROR_LOGIT = -2.5  # where the search starts: about one record in 13 is wrong


class MultiStateModel(Model):
    """A continuous-time Markov model of subjects who are seen at irregular visits.

    Parameters
    ----------
    transitions : dict or list
        Arrows such as "well -> ill", each with a formula for its log rate. A list means "1".
    data : table
        One row for each visit. Covariates hold from a row's time until the next row's.
    subject, time, state : str
        Columns. A missing state means any state.
    exact_entry : list, optional
        States that are entered at exactly the row's time, from an unknown state (death).
    exact_times : bool or str
        True, or a boolean column: the previous row's state held until exactly this row's time.
    censored : dict, optional
        Codes that stand for sets of states, such as `{99: [1, 2]}`.
    shared : dict, optional
        A term, and the arrows that have one coefficient for it; or a list of such lists.
    change_points : list, optional
        Times at which every rate may jump.
    max_step : float, "auto" or None
        Where rates vary with time, intervals are cut to this length and use midpoints. "auto" is
        a fortieth of the data's span, and fitting shortens it if that would move the estimates.
        None holds rates at each interval's start, as msm does.
    time_unit : {"days", "weeks", "months", "years"}, optional
        For a column of dates, which are counted from each subject's first row.
    initial : dict or "estimate", optional
        Weights over an uncertain first state. They are equal by default.
    advancing : list of str, optional
        Columns that grow with time, such as age. They must be in the unit of time.
    weights : str, optional
        A column with one frequency weight for each subject.
    misclassified : list or dict, optional
        Arrows "true -> recorded", or a dict of them to formulas (multinomial logit).
    known_state : str, optional
        A boolean column that marks rows recorded without error.

    Examples
    --------
    >>> model = pmm.MultiStateModel(
    ...     {"well -> ill": "age", "well -> dead": "1", "ill -> dead": "1"},
    ...     data=pmm.datasets.simulated_study(), subject="subject", time="years", state="state",
    ...     exact_entry=["dead"])
    >>> model.fit().converged
    True
    """

    _fit_class = MultiStateFit

    def __init__(
        self,
        transitions: Any,
        data: Table,
        *,
        subject: str,
        time: str,
        state: str,
        exact_entry: Any = None,
        exact_times: bool | str = False,
        censored: Mapping[Any, Any] | None = None,
        shared: Mapping[str, Any] | None = None,
        change_points: Any = None,
        max_step: float | str | None = "auto",
        time_unit: str | None = None,
        initial: Any = None,
        advancing: Any = None,
        weights: str | None = None,
        misclassified: Any = None,
        known_state: str | None = None,
    ) -> None:
        arguments = given_arguments(locals())
        rates = by_arrow(transitions, "transitions")
        errors = by_arrow(misclassified, "misclassified")
        self._graph = graph = Graph.from_arrows(rates)
        records = Records.declare(graph, exact_entry, censored, errors)
        self.states = list(graph.states)
        self.arrows = graph.arrows
        growing = [label(name) for name in as_list(advancing) if label(name) != label(time)]
        self._clock = clock = Clock(label(time), growing, read_change_points(change_points))
        self._columns = Columns(subject, time, state, time_unit, exact_times, weights, known_state)

        frame = tables.as_frame(data, "data")
        formulas = [*rates.values(), *errors.values()]
        covariates = read_covariates(formulas, frame, clock.supplied)
        clock.check_columns(frame, covariates)
        self._frame = tables.only(frame, [*self._columns.names, *covariates, *growing])
        self._arguments = arguments | {
            "transitions": rates,
            "misclassified": errors,
            "data": self._frame,
        }
        for_rates = needed_columns(rates.values())
        for_errors = needed_columns(errors.values())

        def needs(visits: Visits) -> dict[str, Array]:
            return {
                name: (~visits.last & (name in for_rates)) | (visits.noisy & (name in for_errors))
                for name in covariates
            }

        visits = read_visits(frame, records, self._columns, initial, covariates, needs)
        self._varies = clock.varies(rates.values())
        step = self._step(max_step, visits)
        self._automatic = isinstance(max_step, str)
        tilts = self._estimated_initial(initial, visits)
        labelled = {arrow: clock.with_periods(formula) for arrow, formula in rates.items()}
        labelled |= {a.replace(" -> ", " recorded as "): formula for a, formula in errors.items()}
        labelled |= {f"initial {graph.states[s]}": "1" for s in tilts}
        self._at_visits = _filled(covariates.iloc[visits.row])
        self._covariates = self._learning_table(visits, step is not None)
        self._design = Design(labelled, self._covariates, shared, self._learned)
        self._learned = self._design.learned
        self.parameter_names = self._design.names
        self._likelihood = Likelihood(visits, step, self._at_visits, self._design, clock, tilts)
        self._visits = visits
        clock.check_pace(self._frame, visits)

    @property
    def max_step(self) -> float | None:
        """The longest step in use. Fitting shortens an automatic one that proves too coarse."""
        return self._likelihood.max_step

    def _step(self, max_step: Any, visits: Visits) -> float | None:
        if isinstance(max_step, str) and max_step == "auto":
            spans = visits.time[visits.last] - visits.time[visits.first]
            max_step = min(np.ptp(visits.time), 2 * spans.max()) / _AUTOMATIC_STEPS
        elif max_step is not None:
            max_step = real_number("max_step, unless it is 'auto' or None,", max_step, 0, True)
        return max_step if self._varies else None

    @staticmethod
    def _estimated_initial(initial: Any, visits: Visits) -> Array:
        """The states that get a coefficient: all that an uncertain first row allows, but one."""
        if not isinstance(initial, str):
            return np.zeros(0, np.int64)
        states = np.flatnonzero(visits.possible[visits.first & ~visits.certain].any(axis=0))
        if not len(states):
            raise ModelError("initial='estimate' needs first rows whose state is uncertain.")
        return states[1:].copy()

    def _learning_table(self, visits: Visits, split: bool) -> pd.DataFrame:
        """What terms learn their means and knots from: the times at which rates are needed."""
        rows = np.flatnonzero(~visits.last)
        time = visits.time[rows]
        if split:
            rows, time = np.r_[rows, rows], np.r_[time, visits.time[rows + 1]]
        return self._clock.table(self._at_visits.iloc[rows], time, time - visits.time[rows])

    @cached_property
    def _coefficients(self) -> Coefficients:
        design, likelihood = self._design, self._likelihood
        levels = np.zeros(len(design.labels))
        levels[: likelihood.arrows] = crude_log_rates(self._visits)
        levels[likelihood.arrows : likelihood.arrows + likelihood.errors] = _ERROR_LOGIT
        return Coefficients.of(design, levels, self._covariates)

    def _standardised(self, params: Params) -> Array:
        return self._coefficients.standardise(read_params(params, self.parameter_names))

    def observed_moves(self) -> pd.DataFrame:
        """How often each recorded state is followed by each other at the next visit."""
        return self._visits.moves()

    def log_likelihood(self, params: Params) -> float:
        """The log-likelihood given each subject's first row, at a dict or Series of values."""
        with np.errstate(all="ignore"):
            return float(self._likelihood(self._standardised(params), order=1).value)

    def _shorten_steps(self, x: Array, information: Array) -> bool:
        """Whether steps were too coarse for a maximum at x, and are now shorter."""
        error = self._likelihood.step_error(x, information)
        step = self.max_step
        if step is None or error < (_STEP_ERROR if self._automatic else 1):
            return False
        if self._automatic and len(self._likelihood.pieces.row) < _MOST_AUTOMATIC_PIECES:
            self._likelihood = self._likelihood.with_step(step / (2 if error < 3 else 4))
            self._arguments["max_step"] = self.max_step
            return True
        warn(
            f"Steps of {step:.3g} are too coarse for these rates: halving them would move the "
            f"estimates by about {error:.2g} standard errors. Give a smaller max_step.",
            ConvergenceWarning,
        )
        return False

    def _maximise(self, smoothing: Any, start: Params | None = None) -> Penalised:
        coefficients = self._coefficients
        x = coefficients.centre
        if start is not None:
            values = read_params(start, self.parameter_names, coefficients.to_user @ x, "start")
            x = coefficients.standardise(values)
        with serial_blas():
            found = fit_penalised(self._likelihood, x, coefficients, smoothing)
        if not np.isfinite(found.local.value):
            raise ModelError("The data are impossible at the starting values. Give another start=.")
        if self._shorten_steps(found.x, found.information):
            return self._maximise(smoothing, start)
        return found

    def fit(self, smoothing: Any = "perf", start: Params | None = None) -> MultiStateFit:
        """Maximise the (penalised) likelihood by a trust region on the exact Hessian.

        Parameters
        ----------
        smoothing : "perf", "efs" or dict
            How smooths are tuned: by an estimate of AIC, by marginal likelihood, or by fixed
            values for each term.
        start : dict, optional
            Starting values for any of the parameters. By default they come from the data.
        """
        found = self._maximise(smoothing, start)
        coefficients = self._coefficients
        if not found.converged:
            message = "The fit did not reach a maximum. Simplify the model, or give another start=."
            warn(message, ConvergenceWarning)
        floor = FLAT * self._visits.weight.mean()
        travelled = found.x - coefficients.centre
        covariance, flat = invert_information(
            found.information, coefficients.to_user, travelled, floor
        )
        values = coefficients.to_user @ found.x
        score = Score(found.local.value, found.edf.sum(), self._observations)
        estimate = Estimate(self.parameter_names, values, covariance, *score, found.converged, flat)
        estimate.warn_if_undetermined("Remove the arrow or term, share it, or sample with a prior.")
        smoothness = dict(zip(coefficients.penalties, found.smoothing.tolist(), strict=True))
        return MultiStateFit(self, estimate, {"edf": found.edf, "smoothing": smoothness})

    @property
    def _observations(self) -> float:
        return float(self._visits.weight[~self._visits.first].sum())

    def _first_states(self, x: Array) -> tuple[Array, Array]:
        """The predictors by piece, and each subject's weights over its true first state."""
        predictors = self._likelihood.by_piece(self._likelihood.predictors(x))
        return predictors, hidden.record_weights(self._likelihood, predictors)[self._visits.first]

    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        """A new table for the same subjects, first rows, visit times and covariates.

        A move that would be seen as it happens gets a row of its own. Rows end at absorption.
        """
        predictors, start = self._first_states(self._standardised(params))
        visits, pieces = self._visits, self._likelihood.pieces
        paths = course(visits, pieces, start), predictors, integer_seed(seed)
        advancing = self._clock.advancing
        return simulated_table(self._frame, self._columns, advancing, visits, pieces, paths)

    def _approximate(self) -> Quadratic:
        """The likelihood about its mode under the default priors."""
        coefficients = self._coefficients
        with serial_blas():
            quadratic = coefficients.approximate(self._likelihood, coefficients.centre)
        information = quadratic.information + np.diag(coefficients.typical_precision)
        return (
            self._approximate() if self._shorten_steps(quadratic.mode, information) else quadratic
        )

    def _build(self, priors: Priors) -> dict[str, Any]:
        from pmc_markov.inference.graph.coefficients import add_coefficients, report
        from pmc_markov.multistate.graph.distributions import observe_visits, regression_predictors

        coefficients = self._coefficients
        own = read_priors(priors, [*coefficients.names, *coefficients.spread_names])
        # With flat priors the mode must be that of fit(), so it needs the same penalty and steps.
        flat = self._maximise("perf").penalty if isinstance(priors, str) else None
        quadratic = self._approximate()
        start: dict[str, Any] = {}
        theta = add_coefficients(coefficients, quadratic, own, start, flat)
        report(coefficients, theta)
        first = self._first_states(quadratic.mode)[1]
        likelihood = self._likelihood
        data = self._visits, likelihood.pieces, likelihood.blocks
        observe_visits("visits", theta, data, regression_predictors(likelihood), first)
        return start

    def _posterior(self, groups: dict[str, Any]) -> Any:
        coefficients, draws = self._coefficients, groups["posterior"]["params"].values
        value = self._likelihood(coefficients.standardise(posterior_median(groups)), order=1).value
        score = posterior_score(value, groups, self._observations)
        return self._sampled(groups, score, edf=coefficients.posterior_edf(self._likelihood, draws))

    def __repr__(self) -> str:
        visits = self._visits
        lines = [
            f"MultiStateModel: {len(visits.subjects):,} subjects, {len(visits.row):,} rows, "
            f"states {listing(self.states, 100)}",
            *(f"  {name} ~ {formula}" for name, formula in self._design.formulas.items()),
        ]
        if self.max_step is not None:
            lines.append(f"Intervals are cut into steps of at most {self.max_step:.3g}.")
        return "\n".join(lines + self._coefficients.describe())


def _filled(covariates: pd.DataFrame) -> pd.DataFrame:
    """Covariates with a neighbour's value in the rows that do not need their own."""
    filled = covariates.reset_index(drop=True).ffill().bfill()
    if empty := [name for name in filled if filled[name].isna().any()]:
        raise DataError(f"The column {empty[0]!r} has no values.")
    return filled
