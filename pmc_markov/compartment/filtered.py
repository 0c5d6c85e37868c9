"""The methods that compartment and state-space models share.

Each method only reads its arguments and hands them on to the likelihood, its fitter or the
posterior. Those are the parts that differ between an ODE and a particle filter.

A *series* is the data of one group, such as a town, and a *row* is one of its observation times.
The *ensemble* holds all of a model's series. `theta` is the vector of all the parameters.
"""

import time
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.compartment.data.covariate_paths import path_rows
from pmc_markov.compartment.data.ensemble import Ensemble
from pmc_markov.compartment.data.reading import FilteredArguments, Translate, read_ensemble
from pmc_markov.compartment.data.system import read_alpha
from pmc_markov.compartment.description import describe
from pmc_markov.compartment.fitting.fitter import PARTICLES, SeriesFitter, fitter_for
from pmc_markov.compartment.fitting.record import FilteredRecord
from pmc_markov.compartment.fitting.walk_record import WalkRecord
from pmc_markov.compartment.likelihoods.base import SeriesLikelihood
from pmc_markov.compartment.likelihoods.ode import OdeLikelihood
from pmc_markov.compartment.likelihoods.particle import ParticleFilter
from pmc_markov.compartment.likelihoods.runs import FilterRun, as_run, warn_of_run
from pmc_markov.compartment.likelihoods.walking.laplace import WalkingOde
from pmc_markov.compartment.predicting.simulation import simulated_table
from pmc_markov.compartment.program.names import Strata
from pmc_markov.compartment.results import CompartmentFit
from pmc_markov.compute.random_kernels import integer_seed
from pmc_markov.core.errors import ConvergenceWarning, ModelError, check_choice, listing, warn
from pmc_markov.core.limits import real_number, whole_number
from pmc_markov.core.types import Array, Params, Seed
from pmc_markov.graph.types import Groups, PyMCModel, Tensor, TensorLike, TensorParams
from pmc_markov.inference.estimate import Score
from pmc_markov.inference.model import Model, posterior_median
from pmc_markov.inference.parameters import Priors, read_params
from pmc_markov.tables.types import Times

_WHOLE = Strata()
_JUMPS = (
    "A comparison or floor() depends on {}. If the model jumps there, gradients miss that. fit(), "
    "sample() and laplace are not affected, but find_MAP may stop short."
)


class FilteredModel(Model[CompartmentFit["FilteredModel"]]):
    """The base of models of a hidden process, whose likelihood comes from a filter or an ODE."""

    _fit_class = CompartmentFit
    _record_class: type[FilteredRecord] = FilteredRecord
    _observed_name = "observations"

    def _take(
        self,
        given: FilteredArguments,
        translate: Translate,
        steps: int,
        period: float | Mapping[str, float] | None = None,
        strata: Strata = _WHOLE,
    ) -> None:
        """Read and check the user's arguments, and build the model's likelihood.

        `translate` turns one group's constants into its program. `steps` is the default number of
        steps in the usual gap between rows, or 0 for one step to each row.
        """
        ensemble, kept = read_ensemble(given, translate, steps, period, strata)
        program = ensemble.first.program
        kind: type[SeriesLikelihood] = OdeLikelihood if program.deterministic else ParticleFilter
        if program.deterministic and program.walks:
            kind, self._record_class = WalkingOde, WalkRecord
        self._likelihood = kind(ensemble)
        self._arguments = replace(given, **kept)
        self.states, self.groups = self._ensemble.first.program.visible, self._ensemble.groups
        self._parameters, self.parameter_names = self._ensemble.parameters, self._ensemble.names
        if any(not isinstance(key, tuple) for key in self._likelihood.missed_jumps):
            warn(_JUMPS.format("a parameter"), ConvergenceWarning)

    @property
    def _ensemble(self) -> Ensemble:
        return self._likelihood.ensemble

    def _fitted_with(self) -> dict[str, SeriesLikelihood]:
        """Return what a fit's record needs from the model, by the name of its field."""
        return {"likelihood": self._likelihood}

    @property
    def _with_data(self) -> SeriesLikelihood:
        """The likelihood. It raises `ModelError` if the model has no observations."""
        data, columns = self._arguments.data, self._ensemble.first.columns
        if data is None or not tables.has_column(data, columns[0]):
            raise ModelError(
                f"This model has no data in {listing(columns)}, so it can only simulate."
            )
        return self._likelihood

    def _theta(self, params: Params, argument: str = "params") -> Array:
        """Check a user's parameters, and return them as a vector. Errors name `argument`."""
        return self._parameters.read(self._ensemble.spread(params), argument=argument)

    def filter(
        self,
        params: Params,
        particles: int = 10_000,
        seed: Seed = None,
        alpha: float = 1.0,
        reference: Params | None = None,
        estimator: str = "before",
        *,
        executor: Executor | None = None,
    ) -> FilterRun:
        """Estimate the log-likelihood and its gradient. For an ODE without walks both are exact.

        Parameters
        ----------
        params : dict or Series
        particles : int
        seed : int or Generator, optional
        alpha : float
            How much of each particle's weight survives a row. At 1 the gradient is consistent;
            lower values trade variance for bias.
        reference : dict or Series, optional
            Move and resample the particles at these parameters, and reweight them to `params`.
            For a fixed seed the estimate is then smooth in `params`.
        estimator : {"before", "after"}
            Whether the weights are averaged before or after resampling.
        executor : concurrent.futures.Executor, optional
            Where the groups are filtered; by default on threads. The result is the same.

        Returns
        -------
        FilterRun
            The log-likelihood and its gradient by parameter; and by time, each row's term, the
            effective sample size and the filtered means of the states.
        """
        check_choice("estimator", estimator, ["before", "after"])
        likelihood, theta = self._with_data.on(executor), self._theta(params)
        count, after = whole_number("particles", particles), estimator == "after"
        base = None if reference is None else self._theta(reference, "reference")
        run = likelihood.evaluate(theta, count, integer_seed(seed), read_alpha(alpha), base, after)
        if (jumps := likelihood.missed_jumps) and all(isinstance(key, tuple) for key in jumps):
            warn(_JUMPS.format("a state that parameters move"), ConvergenceWarning)
        warn_of_run(likelihood, run, count)
        return as_run(likelihood, theta, run)

    def log_likelihood(
        self,
        params: Params,
        particles: int = 10_000,
        seed: Seed = 0,
        *,
        executor: Executor | None = None,
    ) -> float:
        """Estimate the log-likelihood by a particle filter, without its gradient.

        Where filters are expensive and a short trial shows that it pays, the filter looks ahead to
        later rows. The estimate's exponential is unbiased either way, unless `block` is set. For an
        ODE the result is exact, but that any walks are integrated out by Laplace's method.

        Returns
        -------
        float
            The log-likelihood, which is -inf outside the parameters' bounds.
        """
        ensemble, likelihood = self._ensemble, self._with_data.on(executor)
        theta = read_params(ensemble.spread(params), ensemble.names)
        if not self._parameters.allows(theta).all():
            return -np.inf
        count = whole_number("particles", particles)
        run = likelihood.quieted(theta, count).evaluate(theta, count, integer_seed(seed))
        warn_of_run(likelihood, run, count)
        return float(run.log_likelihood.sum())

    def simulate(
        self,
        params: Params,
        seed: Seed = None,
        states: bool = False,
        *,
        times: Times | None = None,
        paths: int | None = None,
    ) -> pd.DataFrame:
        """Simulate a table of new observations.

        Parameters
        ----------
        params : dict or Series
        seed : int or Generator, optional
        states : bool
            Whether to add the hidden states, and the defined names.
        times : numbers or dates, optional
            By default those of the data.
        paths : int, optional
            How many independent runs. They are numbered in a column `path`.

        Returns
        -------
        DataFrame
            One row for each time, within each path, group and stratum. Its columns are those that
            identify the row, the observed columns, and with `states` the hidden ones.
        """
        if times is None and self._arguments.data is None:
            raise ModelError("This model has no data, so simulate() needs times=.")
        count = None if paths is None else whole_number("paths", paths)
        return simulated_table(
            self._likelihood, self._theta(params), integer_seed(seed), times, count, states
        )

    def _held(self, fixed: Params | None) -> Array:
        """Return the vector of fixed values, with NaN for each parameter that is estimated."""
        return self._parameters.read_fixed(self._ensemble.spread(fixed))

    def _fitter(self, held: Array, seed: Seed, executor: Executor | None) -> SeriesFitter:
        """Build the likelihood's fitter, which may shorten the step unless the user gave `dt`."""
        fitter = fitter_for(self._likelihood.on(executor), held, seed)
        steps = self._ensemble.first.calendar.steps
        fitter.shortens_steps = self._arguments.dt is None and bool(steps)
        return fitter

    def _keep_steps(self, fitter: SeriesFitter) -> None:
        """Adopt the fitter's step, if it was shortened, so that the model matches its fit."""
        if fitter.refined > 1:
            self._likelihood = replace(fitter.likelihood, executor=None)
        self._arguments = replace(self._arguments, refined=self._arguments.refined * fitter.refined)

    def fit(
        self,
        start: Params | None = None,
        seed: Seed = None,
        particles: int | None = None,
        *,
        fixed: Params | None = None,
        seconds: float | None = None,
        executor: Executor | None = None,
    ) -> CompartmentFit["FilteredModel"]:
        """Maximise the likelihood, measure its curvature, and check each interval against it.

        An ODE needs no filter, so its fit does not depend on `seed`.

        Parameters
        ----------
        start : dict, optional
            A rough value for each parameter. By default 1, or the middle of its bounds.
        seed : int or Generator, optional
        particles : int, optional
            For the last stages. By default enough to bring the log-likelihood's sd near 0.2, as
            far as that can be afforded.
        fixed : dict, optional
            Parameters to hold at these values. If all are held, the fit's methods answer at
            those known values.
        seconds : float, optional
            Stop after about this long, and report the best so far, unconverged.
        executor : concurrent.futures.Executor, optional
            Where the filters run; by default on threads. The result is the same.

        Returns
        -------
        CompartmentFit
            The estimates and their intervals, with methods for the hidden states and forecasts.
        """
        count = particles and whole_number("particles", particles)
        held = self._parameters.read_fixed(self._ensemble.spread(fixed), every=True)
        limit = np.inf if seconds is None else real_number("seconds", seconds, 0, strict=True)
        fitter = self._fitter(held, seed, executor)
        fitter.deadline = time.monotonic() + limit
        estimate, filtering = fitter.fit(start, count)
        self._keep_steps(fitter)
        return self._result(estimate, held, filtering=filtering)

    def to_pymc(
        self,
        priors: Priors = None,
        particles: int = 2000,
        start: Params | None = None,
        *,
        fixed: Params | None = None,
    ) -> PyMCModel:
        """Build a PyMC model of this likelihood, whose variable `params` holds the parameters.

        Parameters
        ----------
        priors : dict or "flat", optional
            By default as `print(model)` shows. "flat" is flat on the log or logit scale, and puts
            the initial point near the maximum, which is sought from `start`.
        particles : int
        start : dict, optional
            The initial point. Parameters that it leaves out start at their priors' medians.
        fixed : dict, optional
            Parameters to hold at these values.

        Returns
        -------
        pymc.Model
            A model with the priors, and the observed variable `observations`.
        """
        priors = self._ensemble.spread(priors)
        return self._pymc(priors, self._held(fixed), particles=particles, start=start)

    def observe(
        self,
        name: str,
        params: TensorParams,
        particles: int = 2000,
        *,
        covariates: Mapping[str, TensorLike] | None = None,
    ) -> Tensor:
        """Add this model's likelihood to your own PyMC model, as `ParticleLikelihood` does.

        Parameters
        ----------
        name : str
            For the observed variable, and for `from_idata`.
        params : dict or vector
            A tensor or a number for each of `parameter_names`. The bare name of a specific
            parameter takes a vector, in the order of `groups`.
        particles : int
        covariates : dict, optional
            For an ODE: paths that replace some columns of the model's `covariates`. Each is a
            tensor with a value for every row of that table, in the table's order. It is held or
            interpolated as the column would be, and has an exact gradient.

        Returns
        -------
        TensorVariable
            The observed variable, with dims `<name>_time` and `<name>_column`; or with groups,
            `<name>_row` in place of the first.
        """
        from pmc_markov.compartment.graph.distributions import observe_rows
        from pmc_markov.compartment.graph.paths import params_with_paths, read_paths
        from pmc_markov.graph.priors import given_params

        params, model = self._ensemble.spread(params), self
        if covariates is not None:
            paths = read_paths(covariates, self._with_data, self._arguments.covariates)
            model = self._with_paths(list(paths))
            params = params_with_paths(params, paths, self.parameter_names, model.parameter_names)
        values = given_params(name, params, model.parameter_names)
        return observe_rows(name, model._with_data, values, particles)  # noqa: SLF001 (of this class)

    def _with_paths(self, covariates: list[str]) -> Self:
        """Return this model with a parameter for each row of the named covariates."""
        if covariates == list(self._arguments.paths):
            return self
        saved = self._saved()
        return self._restore(saved | {"arguments": saved["arguments"] | {"paths": covariates}})

    def _as_observed(self, drawn: list[str]) -> Self:
        """Return this model as `observe` extended it, given the names of the drawn parameters."""
        rows = path_rows(drawn, self._ensemble.first.names.covariates)
        return self._with_paths(list(dict.fromkeys(column for column, _ in rows.values())))

    def _build(
        self, priors: Priors, fixed: Array, particles: int = PARTICLES, start: Params | None = None
    ) -> None:
        """Add the priors and the observed variable to the PyMC model that is in context."""
        from pmc_markov.compartment.sampling.posterior import Posterior

        fitter = fitter_for(self._with_data, fixed)
        posterior = Posterior(fitter, priors, start, self._observed_name, particles)
        posterior.add_variables(fitter.likelihood, None)

    def sample(
        self,
        draws: int = 1000,
        *,
        priors: Priors = None,
        seed: Seed = None,
        particles: int | None = None,
        start: Params | None = None,
        fixed: Params | None = None,
        executor: Executor | None = None,
        **kwargs: Any,
    ) -> CompartmentFit["FilteredModel"]:
        """Sample the exact posterior: by `ParticleNUTS`, or for an ODE by NUTS.

        Where filters are slow, draws from a Gaussian approximation are weighed by a filter each,
        and resampled. `idata.posterior.attrs` then has `pareto_k` and `effective_weights`.

        Parameters
        ----------
        draws : int
            Draws in each chain; there are four chains by default.
        priors : dict or "flat", optional
        seed : int or Generator, optional
        particles : int, optional
            By default enough to bring the log-likelihood's sd near 0.7, or up to 1.3 where that is
            expensive.
        start : dict, optional
            Where the search for the chains' starting point begins; by default the priors' medians.
        fixed : dict, optional
            Parameters to hold at these values.
        executor : concurrent.futures.Executor, optional
            Where the search runs, and the filters that weigh draws. A chain of `ParticleNUTS` has
            a core of its own.
        **kwargs
            Passed to `pm.sample`. Any but `tune`, `chains`, `cores`, `progressbar` and
            `random_seed` rules out nutpie for an ODE, and importance sampling for a slow filter.

        Returns
        -------
        CompartmentFit
            The posterior's draws, with methods for the hidden states and forecasts.
        """
        from pmc_markov.compartment.sampling.posterior import Posterior, samplers_for
        from pmc_markov.graph.sampling import check_length, sample_checked
        from pmc_markov.graph.versions import double_precision

        check_length(draws, kwargs, len(self.parameter_names))
        priors, held = self._with_data.ensemble.spread(priors), self._held(fixed)
        self._refuse_fixed_priors(priors, held)
        seed = kwargs.pop("random_seed", None) if seed is None else seed
        fitter = self._fitter(held, seed, executor)
        count = whole_number("particles", particles) if particles else None
        posterior = Posterior(fitter, priors, start, self._observed_name, count)
        with double_precision():
            samplers = samplers_for(fitter, posterior, draws, kwargs)
            self._keep_steps(fitter)
            groups = sample_checked(samplers, draws, fitter.random, kwargs)
        return self._posterior(groups, held, posterior.particles or PARTICLES, fitter.random)

    def _posterior(
        self, groups: Groups, fixed: Array, particles: int = PARTICLES, seed: Seed = 0
    ) -> CompartmentFit["FilteredModel"]:
        """Build a fit from posterior draws. Its log-likelihood is taken at their median."""
        from pmc_markov.compartment.graph.sampler import advice

        theta = posterior_median(groups)
        value, filtering = fitter_for(self._likelihood, theta, seed).value(theta, particles)
        score = Score(value, np.isnan(fixed).sum(), int((~np.isnan(self._ensemble.observed)).sum()))
        remedy = advice(groups["sample_stats"]) if "sample_stats" in groups else None
        return self._sampled(groups, score, fixed, remedy, filtering=filtering)

    def __repr__(self) -> str:
        return f"{type(self).__name__}: {describe(self._likelihood, self._arguments)}"
