"""`MultiStateModel`: a continuous-time multi-state model, declared from arrows and a table.

The class reads the data and builds their likelihood. It then maximises that, samples from the
posterior, or adds the likelihood to a user's PyMC model. An *arrow* is an allowed move between two
states. The likelihood takes *standardised* coefficients, which belong to rescaled columns of the
design; users see parameters on the scale of their data.
"""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pmc_markov import tables
from pmc_markov.compute.random_kernels import integer_seed
from pmc_markov.core.diagram import Arrow, HasDiagram, arrows_in
from pmc_markov.core.errors import DataWarning, listing, warn
from pmc_markov.core.types import (
    Array,
    Arrows,
    Formulas,
    Labels,
    Numbers,
    Params,
    Saved,
    Seed,
    Smoothing,
)
from pmc_markov.formula.design import Design, by_arrow
from pmc_markov.graph.types import Groups, Tensor, TensorLike, TensorParams
from pmc_markov.inference.coefficients import Coefficients
from pmc_markov.inference.estimate import Score
from pmc_markov.inference.model import LATEST_RULES, Learned, Model, posterior_score
from pmc_markov.inference.optimise.smoothing import read_smoothing, warn_of_walls
from pmc_markov.inference.parameters import Priors, read_fixed, read_params, read_priors
from pmc_markov.inference.restriction import Restriction
from pmc_markov.multistate.data.declaration import MultiStateArguments, declare
from pmc_markov.multistate.data.histories.aalen_johansen import aalen_johansen
from pmc_markov.multistate.data.simulation import simulated_table
from pmc_markov.multistate.data.study import (
    build_design,
    first_step,
    nudged,
    read_study,
    warn_of_moves_at_zero,
)
from pmc_markov.multistate.fitting import robust, search
from pmc_markov.multistate.fitting.fitter import Fitter
from pmc_markov.multistate.fitting.record import PanelRecord, by_unit
from pmc_markov.multistate.fitting.sampling import as_observed, for_sampling
from pmc_markov.multistate.likelihoods.base import Likelihood
from pmc_markov.multistate.likelihoods.hidden import first_states
from pmc_markov.multistate.likelihoods.marginal import likelihood_of
from pmc_markov.multistate.results import MultiStateFit
from pmc_markov.tables import dates
from pmc_markov.tables.codes import first_of_each
from pmc_markov.tables.columns import without_notes
from pmc_markov.tables.types import Table

if TYPE_CHECKING:
    from pmc_markov.graph.sampling import Sampler


class MultiStateModel(Model[MultiStateFit["MultiStateModel"]], HasDiagram):
    """A continuous-time Markov model of subjects who are seen at irregular visits.

    Parameters
    ----------
    transitions : dict or list
        Arrows such as "well -> ill", each with a formula for its log rate. A list means "1". With
        exact times a formula may use `time_in_state`, the time since the arrow's source was
        entered. `(1 | g)` adds a normal effect for each level of the column g.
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
        A term, and the arrows that have one coefficient for it; or a list of such lists. Errors
        ("2 recorded as 1") and outcomes ("fev | 1") are named as arrows are.
    change_points : list, optional
        Times at which every rate may jump.
    max_step : float, "auto" or None
        Where rates vary with time, intervals are cut to this length and use midpoints. "auto" is
        a fortieth of the data's span, and fitting shortens it if that would move the estimates, or
        the log-likelihood of exact times. Either way, intervals are also cut where a rate jumps.
        None holds rates at each interval's start, as msm does.
    time_unit : {"days", "weeks", "months", "years"}, optional
        For a column of dates, which are counted from each subject's first row. Numbers are never
        rescaled.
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
    sojourn : dict, optional
        States in which the time since entry matters, each with a number of free (Coxian) phases,
        "gamma" (shapes 0.3 to 5) or "weibull" (0.5 to 3). A stay starts at a first row, or as
        `entered` says.
    outcomes : dict, optional
        Columns of measurements that depend on the hidden state, each with a dict of its "family"
        (normal, lognormal, poisson, binomial or categorical), a "formula" and a binomial's "total".
    follow_up : str or float, optional
        A column, or one time: when follow-up would have ended for a subject who died. Draws and
        `prevalence` use it, and estimate it if it is not given.
    entered : str, optional
        For `time_in_state` or `sojourn`, a column: when the state of a subject's first row was
        entered. The likelihood is then conditional on the stay's having lasted until that row.
        A blank means that the stay began at that row. With a frailty (an effect for each subject),
        the effect is weighed by that survival too. It is also read in each row that `rejoins`.
    rejoins : str, optional
        A boolean column that is true in the first row after a gap in follow-up. Nothing is assumed
        of the subject during the gap, so the likelihood is conditional on that row.

    Examples
    --------
    >>> model = pmm.MultiStateModel(
    ...     {"well -> ill": "age", "well -> dead": "1", "ill -> dead": "1"},
    ...     data=pmm.datasets.simulated_study(), subject="subject", time="years", state="state",
    ...     exact_entry=["dead"])
    >>> model.fit().converged
    True
    """

    _fit_class, _record_class = MultiStateFit, PanelRecord
    _arguments_class = MultiStateArguments
    _observed_name = "visits"

    def __init__(
        self,
        transitions: Formulas,
        data: Table,
        *,
        subject: str,
        time: str,
        state: str,
        exact_entry: Labels | None = None,
        exact_times: bool | str = False,
        censored: Mapping[Any, Labels] | None = None,
        shared: Mapping[str, Iterable[Arrows]] | None = None,
        change_points: Numbers | None = None,
        max_step: float | str | None = "auto",
        time_unit: str | None = None,
        initial: Mapping[Any, float] | str | None = None,
        advancing: Labels | None = None,
        weights: str | None = None,
        misclassified: Formulas | None = None,
        known_state: str | None = None,
        sojourn: Mapping[Any, int | str] | None = None,
        outcomes: Mapping[str, Mapping[str, str] | str] | None = None,
        follow_up: str | float | None = None,
        entered: str | None = None,
        rejoins: str | None = None,
    ) -> None:
        arguments = MultiStateArguments(
            transitions, data, subject, time, state, exact_entry, exact_times, censored, shared,
            change_points, max_step, time_unit, initial, advancing, weights, misclassified,
            known_state, sojourn, outcomes, follow_up, LATEST_RULES, entered, rejoins,
        )  # fmt: skip
        self._set_up(arguments, None)

    def _set_up(self, arguments: MultiStateArguments, learned: Learned) -> None:
        """Check the arguments, read the table, and build the design and the likelihood.

        `learned` is what a saved model's formulas took from its data, or None for a new model.
        """
        labels = arguments.subject, arguments.state
        times = [arguments.time, arguments.entered, arguments.follow_up]
        timed = times if arguments.time_unit else []
        # All the columns are kept, since fit() may name a cluster.
        self._table = tables.as_frame(arguments.data, "data", labels, timed).copy()
        if learned is not None and dates.holds_numbers(tables.column(self._table, arguments.time)):
            # A saved fit's numbers were fitted as numbers, however much they look like dates.
            arguments = dataclasses.replace(arguments, time_unit=None)
        declared = declare(arguments, self._table)
        study = read_study(declared, self._table, arguments.initial)
        step = first_step(study, arguments.max_step)
        study = study if step is None else nudged(study)
        if study.clock.nudge:
            warn_of_moves_at_zero(study)
        design = build_design(study, step is not None, learned)
        self._study, self._design = study, design
        likelihood = likelihood_of(study, design, step)
        self._fitter = Fitter(likelihood, isinstance(arguments.max_step, str))
        rates = by_arrow(arguments.transitions, "transitions")
        self._arguments = dataclasses.replace(
            arguments, transitions=rates, misclassified=declared.errors, data=study.frame
        )
        self.states = list(study.graph.states)
        self.arrows = study.graph.arrows
        self.parameter_names = design.names

    @property
    def _likelihood(self) -> Likelihood:
        return self._fitter.likelihood

    @property
    def _coefficients(self) -> Coefficients:
        return self._fitter.coefficients

    def _diagram(self) -> tuple[Sequence[str], Sequence[Arrow]]:
        return arrows_in(self.states, self._study.graph.adjacent)

    def _learned(self) -> Learned:
        return self._design.learned

    def _fitted_with(self) -> dict[str, Likelihood | Design | Coefficients]:
        """Return the fields of a fit's record that come from the model, as it now is."""
        return {
            "likelihood": self._likelihood,
            "design": self._design,
            "coefficients": self._coefficients,
        }

    def _saved(self) -> Saved:
        """Return what a file needs to rebuild this model, with the `max_step` now in use."""
        saved = super()._saved()
        if self.max_step is not None:  # fitting may have shortened an automatic one
            saved["arguments"] = saved["arguments"] | {"max_step": self.max_step}
        return saved

    @property
    def subject_ids(self) -> Array:
        """An array of the fitted subjects, in the model's order and with their column's type."""
        visits = self._study.visits
        rows = visits.row[visits.first][first_of_each(visits.person)]
        return tables.column(self._table, self._arguments.subject).to_numpy()[rows]

    @property
    def max_step(self) -> float | None:
        """The longest step in use, as a float; or None if intervals are not cut into steps.

        Fitting shortens an automatic step that proves too coarse.
        """
        return self._likelihood.max_step

    def _standardised(self, params: Params) -> Array:
        """Check a user's parameters, and return them as a vector of standardised coefficients."""
        values = self._likelihood.intervals.check_shapes(read_params(params, self.parameter_names))
        return self._coefficients.standardise(values)

    def observed_moves(self) -> pd.DataFrame:
        """Count how often each recorded state is followed by each other at the next visit.

        Returns
        -------
        DataFrame
            Weighted counts, from each `source` (the index) to each `target` (the columns).
        """
        return self._study.visits.moves()

    def aalen_johansen(
        self,
        times: Numbers,
        start: float | None = None,
        by: str | None = None,
        level: float = 0.95,
        *,
        covariance: str | None = None,
        cluster: str | None = None,
    ) -> xr.Dataset:
        """The share in each state, from exactly timed moves alone, with no model of the rates.

        Subjects may enter late. With two states it is the Kaplan-Meier curve.

        Parameters
        ----------
        times : numbers
            Shares are NaN once nobody is followed any more.
        start : float, optional
            Begin from the shares that are seen at this time; by default those before any move.
        by : str, optional
            A column, for a curve for each of its values in the subjects' first rows.
        level : float
        covariance : "model" or "robust", optional
            The model's error is Greenwood's, in which `weights` are frequencies. A robust one (the
            infinitesimal jackknife) reads them as sampling weights, and holds even if a subject's
            moves depend on its past.
        cluster : str, optional
            A column of groups of subjects, such as hospitals, for robust errors between groups.
            With fewer than 50, errors and intervals are widened to allow for that.

        Returns
        -------
        Dataset
            `estimate`, `se`, `lower` and `upper`, by `time` and `state`. The bounds are symmetric
            on the logit scale.
        """
        visits = self._study.visits
        clusters = robust.read_clusters(self._table, covariance, cluster, self._study)
        if clusters is None and (visits.weight % 1 != 0).any():
            warn(
                "Some weights are fractions, but these errors count a weight as so many subjects. "
                "For sampling weights, give covariance='robust'.",
                DataWarning,
            )
        return aalen_johansen(visits, self._table, times, start, by, level, clusters)

    def log_likelihood(self, params: Params) -> float:
        """Compute the log-likelihood at `params`, a dict or Series of the parameters' values.

        Returns
        -------
        float
            The log-likelihood of the data, given each subject's first row.
        """
        return self._fitter.value(self._standardised(params))

    def fit(
        self,
        smoothing: Smoothing = "perf",
        start: Params | None = None,
        *,
        fixed: Params | None = None,
        covariance: str | None = None,
        cluster: str | None = None,
    ) -> MultiStateFit["MultiStateModel"]:
        """Maximise the (penalised) likelihood by Newton's method, in a trust region.

        Parameters
        ----------
        smoothing : "perf", "efs" or dict
            How smooths are tuned: by an estimate of AIC, by marginal likelihood, or by fixed
            values for each term.
        start : dict, optional
            Starting values for any of the parameters. By default they come from the data.
        fixed : dict, optional
            Parameters to hold at these values. If all are held, as for a published model, the
            fit's questions answer at those values, with no uncertainty.
        covariance : "model" or "robust", optional
            Robust (sandwich) errors allow for a subject's rows being related in ways that the
            model omits. They read `weights` as sampling weights, of which only the ratios matter.
        cluster : str, optional
            A column of groups of subjects, such as hospitals, for robust errors between groups.
            With fewer than 50, errors and intervals are widened to allow for that.

        Returns
        -------
        MultiStateFit
            The estimates and their covariance, with methods for rates, probabilities and times.
        """
        clusters = robust.read_clusters(self._table, covariance, cluster, self._study)
        values = read_fixed(fixed, self.parameter_names, every=True)
        self._likelihood.intervals.check_shapes(values)
        fitter, is_robust = self._fitter, clusters is not None
        if is_robust:
            fitter = Fitter(self._likelihood.as_sampled, fitter.automatic)
        restriction = Restriction.of(fitter.coefficients, values)
        if restriction.free.any():
            found = fitter.maximise(restriction, smoothing, start)
            estimate = fitter.estimate(restriction, found, clusters)
            estimate = estimate.among(self.parameter_names, values)
            advice = "Remove the arrow or term, share it, or sample with a prior."
            estimate.warn_if_undetermined(advice)
            free_values = np.where(restriction.free, estimate.values, np.nan)
            search.warn_of_edges(self._likelihood, free_values[None])
            warn_of_walls(found, restriction.rest, smoothing)
            smoothness = dict(
                zip(restriction.rest.penalties, found.smoothing.tolist(), strict=True)
            )
            edf = restriction.spread(found.edf)
        else:
            # Neither is used, but a slip in one is still an error.
            read_smoothing(smoothing, list(fitter.coefficients.penalties))
            read_params({} if start is None else start, self.parameter_names, values, "start")
            estimate, smoothness, edf = fitter.at_fixed(values), {}, np.zeros(len(values))
        if (step := fitter.likelihood.max_step) is not None and step != self.max_step:
            self._fitter.likelihood = self._likelihood.of(self._study, step)
        declared, data = self._saved(), self._arguments.data
        if cluster is not None:  # a saved fit keeps the column, so that it can be fitted again
            column = tables.column(self._table, cluster)
            if not tables.has_column(data, column.name):
                data = data.assign(**{column.name: column.array})
            declared["arguments"] = declared["arguments"] | {"data": data}
        results = {"edf": edf, "smoothing": smoothness, "robust": is_robust, "declared": declared}
        return self._result(estimate, values, **results)

    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        """Simulate a new table for the same subjects, first rows, visit times and covariates.

        A move that would be seen as it happens gets a row of its own. Rows end at absorption.
        Subjects who were absorbed in the data get further visits, until their `follow_up`.
        Random effects are drawn afresh.

        Returns
        -------
        DataFrame
            The data's columns with new states and outcomes, and a row for each visit or timed move.
        """
        x = self._standardised(params)
        study, later = self._study.rescheduled()
        likelihood = self._likelihood
        first = first_states(likelihood.intervals, x)
        likelihood = likelihood.of(study) if self._study.visits.absorbed.any() else likelihood
        paths, intervals, predictors = likelihood.paths(x, first), likelihood.intervals, None
        if intervals.errors or study.measured:  # their predictors have no random effects
            labels = self._design.labels  # the offsets of any phases follow these
            by_piece = intervals.by_piece(intervals.predictors(x)[: len(labels)])
            predictors = pd.DataFrame(by_piece, columns=labels)
        if recurs := self._study.visits.recurs:
            warn(
                "The model does not say how long a subject is off risk after an event, so it waits "
                "for its next row that rejoins. That suits estimates of rates, but gives too few "
                "events. To simulate their number, make the time off risk a state of its own.",
                DataWarning,
            )
        table = simulated_table(study, later, paths, predictors, integer_seed(seed), recurs)
        return without_notes(table)

    def _observe(self, name: str, params: Tensor, offset: TensorLike | None = None) -> Tensor:
        """Add the observed variable to the current PyMC model, given a vector of parameters."""
        from pmc_markov.multistate.fitting.posterior import observe_visits

        return observe_visits(name, params, self._likelihood, self._coefficients, offset)

    def observe(self, name: str, params: TensorParams, offset: TensorLike | None = None) -> Tensor:
        """Add this model's likelihood to your own PyMC model, and return the observed variable.

        Parameters
        ----------
        name : str
            For that variable, and for `from_idata`.
        params : dict or vector
            A tensor or a number for each of `parameter_names`. Smooths get no penalty here.
        offset : tensor_like, optional
            Added to the log rates: a row for each of `subject_ids`, and a column for each arrow.
            The fit from `from_idata` then answers for a subject whose offsets are zero, and has no
            AIC.

        Returns
        -------
        TensorVariable
            The observed variable. Its value is the recorded states, shaped (subjects, visits).
        """
        from pmc_markov.graph.priors import given_params

        values = given_params(name, params, self.parameter_names)
        if self.max_step is not None:  # automatic steps are checked, and may be shortened
            none_fixed = read_fixed(None, self.parameter_names)
            self._fitter.approximate(Restriction.of(self._coefficients, none_fixed))
        return self._observe(name, values, offset)

    @property
    def _is_whitened(self) -> bool:
        return not self._design.curves

    def _build(self, priors: Priors, fixed: Array) -> None:
        """Add the priors, the parameters and the observed variable to the current PyMC model.

        `fixed` has a value for each parameter that is held, and NaN for each that is free.
        """
        from pmc_markov.graph.priors import report
        from pmc_markov.inference.graph.coefficients import add_coefficients, to_users

        self._likelihood.intervals.check_shapes(fixed)
        restriction = Restriction.of(self._coefficients, fixed)
        given = read_priors(priors, [*restriction.rest.names, *restriction.rest.spread_names])
        # With flat priors the mode must be that of fit(), so it needs the same penalty and steps.
        is_flat = isinstance(priors, str)
        flat = self._fitter.maximise(restriction, "perf").penalty if is_flat else None
        z = add_coefficients(restriction.rest, self._fitter.approximate(restriction), given, flat)
        self._observe(self._observed_name, report(to_users(restriction.rest, z), fixed))

    def _fast_samplers(self, priors: Priors, fixed: Array) -> list["Sampler"]:
        """Return the samplers that call the kernels directly, or none if they do not suit."""
        from pmc_markov.inference.graph.steered import SteeredSampler

        # A flat prior may leave the posterior improper.
        if isinstance(priors, str):
            return []
        restriction = Restriction.of(self._coefficients, fixed)
        near = self._fitter.approximate(restriction).mode - restriction.rest.centre
        likelihood = for_sampling(self._likelihood, restriction)
        observed = as_observed(self._study.visits, self._observed_name)
        names = self.parameter_names
        ranges = {names[k]: x for k, x in self._likelihood.intervals.shape_ranges.items()}
        return [SteeredSampler(likelihood, restriction, near, observed, names, priors, ranges)]

    def _posterior(self, groups: Groups, fixed: Array) -> MultiStateFit["MultiStateModel"]:
        """Build a fit from ArviZ's groups of some chains. `fixed` is NaN for free parameters."""
        coefficients, draws = self._coefficients, groups["posterior"]["params"].values

        def value(params: Array) -> float:
            return self._likelihood(coefficients.standardise(params), order=1).value

        from pmc_markov.inference.graph.draws import OFFSET_MARK

        observations = self._study.visits.observations
        score = Score(np.nan, np.nan, observations)
        if OFFSET_MARK not in groups["posterior"]:
            score = posterior_score(value, groups, observations)
        free = np.where(np.isnan(fixed), draws, np.nan).reshape(-1, len(fixed))
        search.warn_of_edges(self._likelihood, free)
        edf = coefficients.posterior_edf(self._likelihood, draws) * np.isnan(fixed)
        if "log_likelihood" in groups:
            groups["log_likelihood"] = by_unit(groups["log_likelihood"], self._study)
        return self._sampled(groups, score, fixed, edf=edf)

    def __repr__(self) -> str:
        visits = self._study.visits
        lines = [
            f"MultiStateModel: {len(visits.subjects):,} subjects, {len(visits.row):,} rows, "
            f"states {listing(self.states, 100)}",
            *(f"  {name} ~ {formula}" for name, formula in self._design.formulas.items()),
        ]
        if effects := self._study.declared.effects:
            lines.append(f"Random effects by {effects.column}, on: {'; '.join(effects.owners)}.")
        return "\n".join(lines + self._likelihood.describe() + self._coefficients.describe())
