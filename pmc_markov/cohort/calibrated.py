"""What the two kinds of cohort model share: targets, their noise, and the ways to fit them.

A *target* is an observed share of the cohort. A *problem* is the set of targets that one set of
coefficients must fit: all of them with complete pooling, and otherwise one group's. *Standardised*
coefficients are on the optimiser's scale, not the user's.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from pmc_markov.cohort.data.noise import Noise, Observed
from pmc_markov.cohort.data.runs import Runner
from pmc_markov.cohort.data.targets import Targets
from pmc_markov.cohort.fitting import diagnostics, pooling as partial_pooling
from pmc_markov.cohort.fitting.calibration import ByGroup, Calibration
from pmc_markov.cohort.fitting.record import CohortRecord
from pmc_markov.cohort.fitting.search import METHODS, Settings
from pmc_markov.cohort.fitting.solution import Solution
from pmc_markov.cohort.fitting.steps import SteppedTargets
from pmc_markov.cohort.results import CohortFit
from pmc_markov.core.diagram import Arrow, HasDiagram, arrows_in
from pmc_markov.core.errors import DataWarning, ModelError, warn
from pmc_markov.core.types import Array, Params, Seed, Smoothing
from pmc_markov.formula.design import Design
from pmc_markov.graph.types import Groups, Tensor, TensorLike, TensorParams
from pmc_markov.inference.estimate import warn_if_impossible
from pmc_markov.inference.fit import record_of
from pmc_markov.inference.model import FIRST_RULES_WITH_EVENTS, Learned, Model, posterior_score
from pmc_markov.inference.optimise.starts import scattered
from pmc_markov.inference.parameters import Priors, read_fixed
from pmc_markov.inference.restriction import Restriction
from pmc_markov.tables.columns import without_notes
from pmc_markov.timing.settling import warn_if_unsettled

_TRIES = 3  # searches, each on shorter steps than the last

Calibrated = TypeVar("Calibrated", bound=CohortFit)


class CalibratedModel(Model[Calibrated], HasDiagram):
    """The base class of `CohortModel` and `StateTransitionModel`.

    A subclass must provide the attributes that are declared here without values.
    """

    _target_accept = 0.95
    _observed_name = "targets"
    _record_class: type[CohortRecord]
    _runner: Runner
    _calibration: Calibration
    states: list[str]
    groups: list[str]
    pooling: str

    @property
    def _design(self) -> Design:
        return self._runner.design

    def _diagram(self) -> tuple[Sequence[str], Sequence[Arrow]]:
        return arrows_in(self.states, self._runner.chain.diagram.matrix)

    def _learned(self) -> Learned:
        return self._design.learned

    def _fitted_with(self) -> dict[str, Any]:
        known = {"calibration": self._calibration, "runner": self._runner, "design": self._design}
        return known | {"coefficients": self._calibration.coefficients}

    def _checked(self, stepped: SteppedTargets, xs: Array) -> tuple[float, SteppedTargets]:
        """Return the error of some steps at `xs`, and better ones if this model may take them.

        One that was saved under earlier rules keeps its steps.
        """
        error, better = stepped.checked(xs)
        return error, better if self._arguments.rules >= FIRST_RULES_WITH_EVENTS else stepped

    def _expected(
        self, params: Params, sigma: ByGroup, dispersion: ByGroup
    ) -> list[tuple[Observed, Array, Noise]]:
        """Return each problem's observed targets, their means at `params`, and their noise."""
        xs = self._calibration.read(params)
        stepped = SteppedTargets(self._runner, self._calibration)
        error, better = self._checked(stepped, xs)
        if better is stepped:
            warn_if_unsettled("The targets", error)
        calibration = better.calibration
        means = calibration.means(xs)
        observed = [problem.observed for problem in calibration.problems]
        return list(zip(observed, means, calibration.noises(means, sigma, dispersion), strict=True))

    def log_likelihood(
        self, params: Params, sigma: ByGroup = None, dispersion: ByGroup = None
    ) -> float:
        """Compute the log-likelihood of the targets at a dict or Series of parameter values.

        `sigma` and `dispersion` are by default estimated from the residuals at these values.

        Returns
        -------
        float
            The sum over all targets and groups, with every normalising constant.
        """
        with np.errstate(all="ignore"):
            parts = self._expected(params, sigma, dispersion)
            return sum(observed.log_likelihood(means, noise) for observed, means, noise in parts)

    def simulate(
        self, params: Params, seed: Seed = None, sigma: ByGroup = None, dispersion: ByGroup = None
    ) -> pd.DataFrame:
        """Simulate new values and counts for the targets, at a dict or Series of parameter values.

        `sigma` and `dispersion` are by default estimated from the residuals at these values.

        Returns
        -------
        DataFrame
            The targets' table in its original order, with new `value` and `count` columns and an
            index from 0. Rows that had neither a value nor a count are left out.
        """
        random, target = np.random.default_rng(seed), self._calibration.targets
        parts = self._expected(params, sigma, dispersion)
        shares = np.concatenate(
            [observed.draw(means, noise, random) for observed, means, noise in parts]
        )
        counts = np.round(shares * target.observed.total)
        counts = target.follow(counts, np.concatenate([part[1] for part in parts]), random)
        order, counted = np.argsort(target.row), target.observed.counted
        table = target.frame.iloc[target.row[order]].reset_index(drop=True)
        if not counted.all():
            table["value"] = np.where(counted, np.nan, shares)[order]
        if counted.any():
            table["count"] = counts[order].astype(np.int64 if counted.all() else float)
        return without_notes(table)

    def _at_fixed(
        self, whole: Calibration, values: Array
    ) -> tuple[list[Solution], dict[str, dict[str, Array]]]:
        """Do the work of `_solve` when every coefficient is fixed, at the same `values` for all."""
        given = whole.coefficients, values, whole.dispersed
        solved = [Solution.at_fixed(problem, *given) for problem in whole.problems]
        for solution in solved:
            warn_if_impossible(solution.estimate)
        population = {"estimate": values, "se": 0 * values, "sd_between_groups": 0 * values}
        return solved, {"population": population} if self.pooling == "partial" else {}

    def _solve(
        self,
        whole: Calibration,
        restriction: Restriction,
        first: Array,
        settings: Settings,
        executor: Executor | None,
    ) -> tuple[list[Solution], dict[str, dict[str, Array]]]:
        """Return each problem's maximum over all the coefficients, and any results of pooling."""
        if not restriction.free.any():
            return self._at_fixed(whole, restriction.values)
        calibration, names = whole.restricted(restriction), self.parameter_names
        if not restriction.free.all():
            first = calibration.standardise(whole.coefficients.values(first)[:, restriction.free])
        results: dict[str, dict[str, Array]] = {}
        solutions: Sequence[Solution | None]
        if self.pooling == "partial":
            state = calibration.pool(first.mean(axis=0))
            solutions, population = partial_pooling.describe(
                state, calibration.problems, restriction.rest
            )
            results["population"] = {key: restriction.spread(x) for key, x in population.items()}
            results["population"]["estimate"] += np.nan_to_num(restriction.values)
        else:
            solutions = calibration.solve(first, settings, executor)
        if self.pooling == "complete" and solutions[0] is None:
            raise ModelError("The targets are impossible at the start. Give another start=.")
        solved = [
            solution.among(names, restriction)
            if solution
            else Solution.failure(names, len(problem.observed.value))
            for solution, problem in zip(solutions, whole.problems, strict=True)
        ]
        return solved, results

    def _fit(
        self,
        first: Array,
        fixed: Params | None,
        count: int,
        seed: Seed,
        method: str = METHODS[0],
        smoothing: Smoothing = "perf",
        executor: Executor | None = None,
    ) -> Calibrated:
        """Maximise the likelihood, warn of what cannot be trusted, and return the fit.

        `first` holds standardised starting values, shaped (problems, coefficients). There are
        `count` starts in all: that one, and others scattered about it. If the steps of time prove
        too long at the maximum, the search is run again on shorter ones, which the fit keeps.
        """
        whole = self._calibration
        held = read_fixed(fixed, self.parameter_names, every=True)
        restriction = Restriction.of(whole.coefficients, held)
        is_plain = method == METHODS[0] and count == 1
        if (self.pooling == "partial" or restriction.rest.penalties) and not is_plain:
            raise ModelError(
                "Partial pooling and smooths need method='gauss-newton' and one start."
            )
        offsets = scattered(np.random.default_rng(seed), count, int(restriction.free.sum()))
        settings = Settings(restriction.rest, whole.dispersed, method, smoothing, offsets)
        better = SteppedTargets(self._runner, whole)
        for _ in range(_TRIES):
            stepped, error = better, 0.0
            solved, results = self._solve(
                stepped.calibration, restriction, first, settings, executor
            )
            if self._runner.changes_within_steps:
                xs = whole.standardise(np.array([solution.estimate.values for solution in solved]))
                error, better = self._checked(stepped, xs)
            if better is stepped:
                break
        warn_if_unsettled("The fitted targets", error)
        declared = self._saved()
        declared["arguments"] = declared["arguments"] | {"edges": stepped.runner.edges}
        known = self._fitted_with() | stepped._asdict()
        known |= {"fixed": restriction.values, "declared": declared}
        record = diagnostics.unless_capped(self._record_class.of(solved, **known, **results))
        diagnostics.warn_of_maximum(record)
        return self._fit_class(self, record)

    def observe(
        self,
        name: str,
        params: TensorParams,
        sigma: TensorLike | None = None,
        dispersion: TensorLike | None = None,
    ) -> Tensor:
        """Add this model's likelihood to your own PyMC model, and return the observed variable.

        Where targets are of both kinds, it holds the values, and `<name>_counts` the counts.

        Parameters
        ----------
        name : str
            For that variable, and for `from_idata`.
        params : dict or vector
            A tensor or a number for each of `parameter_names`. Unless pooling is "complete", each
            may have one entry for each group. Smooths get no penalty here, nor groups any pooling.
        sigma, dispersion : tensor_like, optional
            Where the targets need them. By default each is a new variable, with its default prior.

        Returns
        -------
        TensorVariable
            The observed variable `name`, with an entry for each target that it holds, sorted by
            group.
        """
        from pmc_markov.cohort.fitting import posterior

        SteppedTargets(self._runner, self._calibration).warn_of_moving_jumps()
        return posterior.observe(self._calibration, name, params, sigma, dispersion)

    def _observed_names(self, name: str | None) -> list[str]:
        return [name, f"{name}_counts"] if name else ["targets", "counts"]

    def _build(self, priors: Priors, fixed: Array) -> None:
        from pmc_markov.cohort.fitting import posterior

        posterior.build(self._calibration, priors, fixed)

    def _posterior(self, groups: Groups, fixed: Array) -> Calibrated:
        from pmc_markov.cohort.fitting import posterior

        if "log_likelihood" in groups:
            groups["log_likelihood"] = posterior.join_kinds(groups["log_likelihood"])
        calibration = self._calibration
        parts = posterior.describe(calibration, groups, fixed)

        def value(params: Array) -> float:
            means = calibration.means(calibration.standardise(params.reshape(len(parts), -1)))
            each = zip(calibration.problems, means, parts, strict=True)
            return sum(p.observed.log_likelihood(m, part.noise) for p, m, part in each)

        if self._runner.changes_within_steps:
            means = groups["posterior"]["params"].mean(["chain", "draw"]).values
            xs = calibration.standardise(means.reshape(len(parts), -1))
            SteppedTargets(self._runner, calibration).warn_of_chains(xs)
        score = posterior_score(value, groups, len(calibration.targets.row))
        fit = self._sampled(groups, score, fixed, solutions=parts)
        record = cast(CohortRecord, record_of(fit))
        if not diagnostics.warn_of_weights(record):
            diagnostics.warn_of_dispersion(record)
        return fit

    def _noise_priors(self) -> list[str]:
        """Return the lines of the printed model that describe the default priors of the noise."""
        observed, lines = self._calibration.targets.observed, []
        if observed.plain.any():
            lines.append(f"  sigma ~ LogNormal(log({0.03 * observed.scale:.3g}), 3)")
        if self._calibration.dispersed:
            lines.append("  excess_dispersion ~ LogNormal(1, 2.5)")
        return lines


def warn_of_idle_dispersion(dispersion: str | None, targets: Targets) -> None:
    """Warn if `dispersion` was asked for but no target is a count, so that it has no effect."""
    if dispersion and not targets.observed.has_counts:
        warn("dispersion= has no effect, since no target is a count. Leave it out.", DataWarning)
