"""What compartment and state-space models share: everything that their likelihood gives."""

import dataclasses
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
from pmc_markov.compartment.fitting.exact import (
    SmoothMaximum,
    SmoothObjective,
    estimate_at,
    find_maximum,
    warn_of_smooth_maximum,
)
from pmc_markov.compartment.fitting.maximum import conclude, height, warn_of_maximum
from pmc_markov.compartment.fitting.objective import Coordinates, Objective, searching
from pmc_markov.compartment.fitting.record import FilteredRecord, Filtering
from pmc_markov.compartment.fitting.search import BLIND, ROUGH, Search
from pmc_markov.compartment.fitting.steps import shortening
from pmc_markov.compartment.likelihoods.base import SeriesLikelihood
from pmc_markov.compartment.likelihoods.kalman import MOST_STATES
from pmc_markov.compartment.likelihoods.ode import OdeLikelihood
from pmc_markov.compartment.likelihoods.particle import ParticleFilter
from pmc_markov.compartment.likelihoods.runs import BLOCK_NOTE, FilterRun, as_run, warn_of_run
from pmc_markov.compartment.predicting.simulation import simulated_table
from pmc_markov.compartment.program.names import Strata
from pmc_markov.compartment.results import CompartmentFit
from pmc_markov.compute.random_kernels import integer_seed
from pmc_markov.core.errors import (
    ConvergenceWarning,
    ModelError,
    check_choice,
    listing,
    warn,
)
from pmc_markov.core.limits import real_number, whole_number
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array, Params, Seed
from pmc_markov.graph.types import PyMCModel, Tensor, TensorLike, TensorParams
from pmc_markov.inference.estimate import Estimate, Score
from pmc_markov.inference.model import Model, posterior_median
from pmc_markov.inference.parameters import (
    Parameters,
    Priors,
    free_slope,
    read_params,
    read_priors,
)
from pmc_markov.tables.types import Times

_TUNE, _GUIDED_TUNE = 500, 20  # draws; each guided one has hundreds of steps to learn from
_PARTICLES = 2000  # where no search has chosen them
_WHOLE, _EXACTLY = Strata(), Filtering(0, 0, 0.0)
_JUMPS = (
    "A comparison or floor() depends on {}. If the model jumps there, gradients miss that. fit(), "
    "sample() and laplace are not affected, but find_MAP may stop short."
)


class FilteredModel(Model[CompartmentFit]):
    """A base for models of a hidden process: a particle filter estimates it, or an ODE gives it."""

    _fit_class, _record_class = CompartmentFit, FilteredRecord
    _observed_name = "observations"

    def _take(
        self,
        given: FilteredArguments,
        translate: Translate,
        steps: int,
        period: Any = None,
        strata: Strata = _WHOLE,
    ) -> None:
        """Read the arguments; see `read_ensemble`."""
        ensemble, kept = read_ensemble(given, translate, steps, period, strata)
        exact = ensemble.first.program.deterministic
        self._likelihood: SeriesLikelihood = (OdeLikelihood if exact else ParticleFilter)(ensemble)
        self._arguments = dataclasses.replace(given, **kept)
        self.states, self.groups = self._ensemble.first.program.shown, self._ensemble.groups
        self._parameters, self.parameter_names = self._ensemble.parameters, self._ensemble.names
        jumps = () if exact else self._ensemble.first.source("gradient").jumps
        if any(not isinstance(key, tuple) for key in jumps):
            warn(_JUMPS.format("a parameter"), ConvergenceWarning)

    @property
    def _ensemble(self) -> Ensemble:
        return self._likelihood.ensemble

    def _fitted_with(self) -> dict[str, Any]:
        return {"likelihood": self._likelihood}

    @property
    def _with_data(self) -> SeriesLikelihood:
        data, columns = self._arguments.data, self._ensemble.first.columns
        if data is None or not tables.has_column(data, columns[0]):
            raise ModelError(
                f"This model has no data in {listing(columns)}, so it can only simulate."
            )
        return self._likelihood

    def _theta(self, params: Params, argument: str = "params") -> Array:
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
        """Estimate the log-likelihood and its gradient. For an ODE both are exact.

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
        """
        check_choice("estimator", estimator, ["before", "after"])
        likelihood, theta = self._with_data.on(executor), self._theta(params)
        count, first = whole_number("particles", particles), self._ensemble.first
        given = theta, count, integer_seed(seed), read_alpha(alpha)
        if isinstance(likelihood, ParticleFilter):
            other = None if reference is None else self._theta(reference, "reference")
            run = likelihood.evaluate(*given, reference=other, after=estimator == "after")
            jumps = first.source("gradient").jumps
            if jumps and all(isinstance(key, tuple) for key in jumps):
                warn(_JUMPS.format("a state that parameters move"), ConvergenceWarning)
        else:
            run = likelihood.evaluate(*given)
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
        """The filter's estimate, without the gradient. It is -inf outside the bounds.

        Where filters are dear and a short trial shows that it pays, this one looks ahead to later
        rows. Its exponential is unbiased either way, unless `block` is set. For an ODE it is exact.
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
        """A table of new observations.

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
        """
        if times is None and self._arguments.data is None:
            raise ModelError("This model has no data, so simulate() needs times=.")
        count = None if paths is None else whole_number("paths", paths)
        return simulated_table(
            self._likelihood, self._theta(params), integer_seed(seed), times, count, states
        )

    def _held(self, fixed: Params | None) -> Array:
        return self._parameters.read_fixed(self._ensemble.spread(fixed))

    def _start(self, start: Params | None, held: Array) -> tuple[Array, float]:
        """Where a search begins, and by how many units that may be out."""
        names, start = self.parameter_names, self._ensemble.spread(start)
        if not np.isnan(held).any() or np.isnan(self._ensemble.observed).all():
            raise ModelError(
                "There is nothing to fit: the model needs a free parameter and an observation."
            )
        theta = read_params({} if start is None else start, names, self._parameters.middle, "start")
        blind = start is None or any(name not in start for name in np.array(names)[np.isnan(held)])
        return self._parameters.check(
            np.where(np.isnan(held), theta, held)
        ), BLIND if blind else ROUGH

    def _search(
        self,
        start: Params | None,
        held: Array,
        seed: Seed,
        progress: Progress,
        executor: Executor | None = None,
        **options: Any,
    ) -> Search:
        """A search that is ready to run. `options` are further fields of its `Objective`."""
        (theta, scatter), bounds = self._start(start, held), self._parameters.bounds
        space = Coordinates(theta, np.flatnonzero(np.isnan(held)), bounds, np.ones(len(theta)))
        objective = Objective(
            self._likelihood.on(executor), space, np.random.default_rng(seed), progress, **options
        )
        return Search(objective, space.theta(space.point(theta)), scatter)

    def _smooth_maximum(
        self,
        start: Params | None,
        held: Array,
        executor: Executor | None = None,
        deadline: float = np.inf,
    ) -> SmoothMaximum:
        """The end of a search of an exact likelihood."""
        (theta, scatter), moving = self._start(start, held), np.flatnonzero(np.isnan(held))
        objective = SmoothObjective.about(
            self._likelihood.on(executor), theta, moving, self._parameters.bounds
        )
        return find_maximum(replace(objective, deadline=deadline), scatter)

    def _settled(self, search: Search, particles: int | None, rough: bool = False) -> Search:
        """Run a search; and again, for as long as it shows that a default step must be shorter."""
        search.run(particles, rough)
        automatic = self._arguments.dt is None and self._ensemble.first.calendar.steps
        while automatic and (factor := shortening(search)) > 1:
            self._likelihood = self._likelihood.refined(factor)
            self._arguments = replace(self._arguments, refined=self._arguments.refined * factor)
            finer = search.objective.likelihood.refined(factor)
            search = Search(replace(search.objective, likelihood=finer), search.theta, ROUGH)
            search.run(particles, rough)
        return search

    def _height(
        self,
        theta: Array,
        particles: int,
        seed: Seed,
        progress: Progress,
        executor: Executor | None = None,
    ) -> tuple[float, Filtering]:
        """The log-likelihood at given parameters, and how it was estimated."""
        if self._likelihood.is_exact:
            return float(self._likelihood.evaluate(theta, 0, 0).log_likelihood.sum()), _EXACTLY
        space = Coordinates(
            theta, np.zeros(0, np.int64), self._parameters.bounds, np.ones(len(theta))
        )
        objective = Objective(
            self._likelihood.on(executor), space, np.random.default_rng(seed), progress
        )
        value, error = height(objective.quieted(theta), theta, max(particles, _PARTICLES))
        return value, Filtering(particles, integer_seed(objective.random), error)

    def _is_explained(self, theta: Array, particles: int, seed: int) -> bool:
        """Whether every row is possible. This warns if not, or if the filter collapses."""
        likelihood = self._likelihood.quieted(theta, particles)
        run = likelihood.evaluate(theta, particles, seed)
        warn_of_run(likelihood, run, particles)
        return bool(np.isfinite(run.log_likelihood).all())

    def _known(
        self,
        theta: Array,
        particles: int,
        seed: Seed,
        progress: Progress,
        executor: Executor | None,
    ) -> CompartmentFit:
        """The fit in which every parameter is fixed."""
        value, filtering = self._height(theta, particles, seed, progress, executor)
        explained = self._is_explained(theta, max(particles, _PARTICLES), filtering.seed)
        covariance = np.zeros((len(theta),) * 2)
        score = Score(value if explained else -np.inf, 0, max(self._count, 1))
        estimate = Estimate(self.parameter_names, theta, covariance, *score, explained)
        return self._result(estimate, theta, filtering=filtering)

    def fit(
        self,
        start: Params | None = None,
        seed: Seed = None,
        particles: int | None = None,
        *,
        fixed: Params | None = None,
        seconds: float | None = None,
        executor: Executor | None = None,
    ) -> CompartmentFit:
        """Maximise the likelihood, measure its curvature, and check each interval against it.

        An ODE has an exact gradient and information, and its fit does not depend on `seed`.

        Parameters
        ----------
        start : dict, optional
            A rough value for each parameter. By default 1, or the middle of its bounds.
        seed : int or Generator, optional
        particles : int, optional
            For the last stages. By default enough to bring the log-likelihood's sd near 0.2, as
            far as that can be afforded.
        fixed : dict, optional
            Parameters to hold at these values. With all of them, questions are at known values.
        seconds : float, optional
            Stop after about this long, and report the best so far, unconverged.
        executor : concurrent.futures.Executor, optional
            Where the filters run; by default on threads. The result is the same.
        """
        count = particles and whole_number("particles", particles)
        held = self._parameters.read_fixed(self._ensemble.spread(fixed), every=True)
        limit = np.inf if seconds is None else real_number("seconds", seconds, 0, strict=True)
        with searching("Fitting, filters") as progress:
            deadline = time.monotonic() + limit
            if not np.isnan(held).any():
                return self._known(held, count or _PARTICLES, seed, progress, executor)
            if self._likelihood.is_exact:
                top = self._smooth_maximum(start, held, executor, deadline)
                estimate = estimate_at(top, held)
                if self._is_explained(estimate.values, 0, 0):
                    warn_of_smooth_maximum(estimate, top.timed_out)
                return self._result(estimate, held, filtering=_EXACTLY)
            search = self._search(start, held, seed, progress, executor, deadline=deadline)
            search = self._settled(search, count)
            estimate, filtering = conclude(search, chosen=bool(count))
        if not self._is_explained(estimate.values, filtering.particles, filtering.seed):
            estimate = dataclasses.replace(estimate, log_likelihood=-np.inf, converged=False)
        warn_of_maximum(estimate, filtering, search.timed_out)
        return self._result(estimate, held, filtering=filtering)

    @property
    def _count(self) -> int:
        return int((~np.isnan(self._ensemble.observed)).sum())

    def to_pymc(
        self,
        priors: Priors = None,
        particles: int = 2000,
        start: Params | None = None,
        *,
        fixed: Params | None = None,
    ) -> PyMCModel:
        """This model's likelihood as a PyMC model, whose variable `params` holds the parameters.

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
        """
        return self._pymc(
            self._ensemble.spread(priors), self._held(fixed), particles=particles, start=start
        )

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
        """This model, with a parameter for each row of these covariates."""
        if covariates == list(self._arguments.paths):
            return self
        saved = self._saved()
        return self._restore(saved | {"arguments": saved["arguments"] | {"paths": covariates}})

    def _as_observed(self, drawn: list[str]) -> Self:
        rows = path_rows(drawn, self._ensemble.first.names.covariates)
        return self._with_paths(list(dict.fromkeys(column for column, _ in rows.values())))

    def _rough_start(self, priors: Mapping[str, Tensor], start: Params | None = None) -> Array:
        """The values in `start`; for the other parameters, the medians of their priors."""
        from pmc_markov.inference.graph.bounded import prior_medians

        parameters = self._parameters
        medians = read_params(prior_medians(dict(priors)), parameters.names, parameters.middle)
        medians = np.clip(medians, *parameters.bounds.T)
        if start is None:
            return medians
        return parameters.read(self._ensemble.spread(start), medians, "start")

    def _build(
        self,
        priors: Priors,
        fixed: Array,
        particles: int = 2000,
        start: Params | None = None,
        search: Search | SmoothMaximum | None = None,
        likelihood: SeriesLikelihood | None = None,
    ) -> None:
        """With flat priors this needs a `search` for the maximum, and runs one if it has none."""
        from pmc_markov.compartment.graph.distributions import observe_rows
        from pmc_markov.inference.graph.bounded import bounded_parameters, flat_parameters

        names, bounds = self.parameter_names, self._parameters.bounds
        own = read_priors(priors, names)
        if isinstance(priors, str):
            if search is None:
                with searching("Seeking the maximum, filters") as progress:
                    if self._likelihood.is_exact:
                        search = self._smooth_maximum(start, fixed)
                    else:
                        search = self._search(start, fixed, 0, progress)
                        search.run(None, rough=True)
            root = search.root / free_slope(search.theta, bounds)[:, None]
            values = flat_parameters(search.theta, root, bounds, fixed)
        else:
            # PyMC would start at the priors' means, and a wide log-normal's is far too large.
            first = search.theta if search else self._rough_start(own, start)
            values = bounded_parameters(self._parameters, own, fixed, first)
        observe_rows(self._observed_name, likelihood or self._with_data, values, particles)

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
    ) -> CompartmentFit:
        """Sample the exact posterior: by `ParticleNUTS`, or for an ODE by NUTS.

        Parameters
        ----------
        draws : int
            Draws in each chain; there are four chains by default.
        priors : dict or "flat", optional
        seed : int or Generator, optional
        particles : int, optional
            By default enough to bring the log-likelihood's sd near 0.7, or up to 1.3 where that is
            dear.
        start : dict, optional
            Where the search for the chains' starting point begins; by default the priors' medians.
        fixed : dict, optional
            Parameters to hold at these values.
        executor : concurrent.futures.Executor, optional
            Where the search runs, and the filters that tune the chains. Each chain has a core.
        **kwargs
            Passed to `pm.sample`. For an ODE, `tune`, `chains`, `cores`, `progressbar` and
            `random_seed` keep the package's own compiled NUTS, and any other selects PyMC's.
        """
        from pmc_markov.compartment.fitting import sampler_tuning
        from pmc_markov.compartment.graph.sampler import particle_step
        from pmc_markov.graph.sampling import refuse_other_samplers, run_nuts, with_log_likelihood
        from pmc_markov.graph.versions import double_precision
        from pmc_markov.inference.graph.bounded import log_prior

        names, flat = self.parameter_names, isinstance(priors, str)
        priors = self._ensemble.spread(priors)
        own, held = read_priors(priors, names), self._held(fixed)
        self._refuse_fixed_priors(priors, held)
        count = particles and whole_number("particles", particles)
        if start is None and own:
            start = dict(zip(names, self._rough_start(own), strict=True))
        if self._likelihood.is_exact:
            with double_precision():
                groups = self._sample_exactly(draws, priors, seed, start, held, executor, kwargs)
            return self._posterior(groups, held)
        refuse_other_samplers(kwargs, "A particle filter's seed needs ParticleNUTS")
        random = np.random.default_rng(kwargs.pop("random_seed", None) if seed is None else seed)
        prior = None if flat else log_prior(self._parameters, own, held)
        with searching("Seeking the posterior, filters") as progress:
            search = self._search(start, held, random, progress, executor, prior=prior)
            search = self._settled(search, None, rough=True)
            count = count or sampler_tuning.particles_for_sampling(search)
            tuning = sampler_tuning.tuning(search, count)
        with double_precision():
            alone = replace(search.objective.likelihood, executor=None)  # chains have the cores
            model = self._pymc(priors, held, particles=count, search=search, likelihood=alone)
            tune = _GUIDED_TUNE if tuning.guide else _TUNE
            options = {"tune": tune, "step": particle_step(model, tuning)} | kwargs
            groups = run_nuts(model, draws, random, options)
            # Each draw is filtered again, which can take minutes.
            groups = with_log_likelihood(model, groups, bool(kwargs.get("progressbar", True)))
        return self._posterior(groups, held, count, random)

    def _sample_exactly(
        self,
        draws: int,
        priors: Priors,
        seed: Seed,
        start: Params | None,
        held: Array,
        executor: Executor | None,
        options: dict[str, Any],
    ) -> dict[str, Any]:
        """ArviZ's groups for an exact likelihood."""
        from pmc_markov.compartment.fitting.exact_sampling import sample_compiled
        from pmc_markov.graph.sampling import Shape, sample_with_checks
        from pmc_markov.inference.graph.steered import is_plain

        likelihood, name = self._with_data.on(executor), self._observed_name
        if is_plain(draws, options) and not isinstance(priors, str):
            own, theta = read_priors(priors, self.parameter_names), self._start(start, held)[0]
            if groups := sample_compiled(
                likelihood, name, own, held, (theta, BLIND), draws, seed, options
            ):
                return groups
        with searching("Seeking the maximum"):
            top = self._smooth_maximum(start, held, executor)
        # A maximum on a bound would be a poor start for the chains.
        inside = isinstance(priors, str) or (
            top.found.converged and not estimate_at(top, held).undetermined.any()
        )
        model = self._pymc(priors, held, search=top if inside else None)
        return sample_with_checks(
            model, draws, seed, options, Shape(True, False, self._target_accept)
        )

    def _posterior(
        self, groups: dict[str, Any], fixed: Array, particles: int = 2000, seed: Seed = 0
    ) -> CompartmentFit:
        from pmc_markov.compartment.graph.sampler import advice

        with searching("Filtering") as progress:
            value, filtering = self._height(posterior_median(groups), particles, seed, progress)
        score = Score(value, np.isnan(fixed).sum(), self._count)
        stats = groups.get("sample_stats")
        return self._sampled(
            groups, score, fixed, None if stats is None else advice(stats), filtering=filtering
        )

    def __repr__(self) -> str:
        ensemble = self._ensemble
        steps = sum(len(system.timeline.steps) for system in ensemble.systems)
        sizes = f"{len(self.groups):,} groups, " * bool(self.groups)
        own, exact = ensemble.first, self._likelihood.is_exact
        sizes += f"{len(ensemble.observed):,} rows" + f", {steps:,} steps" * (not exact)
        sizes = "no data" if self._arguments.data is None else sizes
        lines = [f"{type(self).__name__}: {sizes}, states {listing(self.states, 100)}"]
        if self._arguments.refined > 1:
            lines.append(f"Fitting has shortened the steps to {ensemble.first.calendar.dt:.3g}.")
        if (origin := ensemble.first.calendar.clock).origin is not None:
            lines.append(f"Time is in {origin.unit} since {origin.text(0)}.")
        for name in ("flows", "step", "observe"):
            lines += [
                f"  {key}: {text}" for key, text in vars(self._arguments).get(name, {}).items()
            ]
        if own.strata.column:
            lines.append(f"Each has a count by {own.strata.column}: {listing(own.strata.labels)}.")
            if common := [name for name in own.program.latent if name not in own.names.by_stratum]:
                lines.append(
                    f"All strata share {listing(common)}; specific= would give each its own."
                )
        if exact:
            lines.append(
                "It is an ODE, so dt, block, particles and a filter's seed have no effect."
            )
        elif own.strata.column or len(own.program.states) > MOST_STATES:
            cause = (
                "strata" if own.strata.column else f"over {MOST_STATES} states and counted flows"
            )
            lines.append(
                f"With {cause}, it has no Gaussian guide. So filters cannot look ahead, and "
                "fitting is slower."
            )
        lines += [BLOCK_NOTE] * own.strata.block
        if ensemble.specific:
            kind = "group" if self.groups else own.strata.column
            lines.append(f"Each {kind} has its own {listing(ensemble.specific)}.")
        return "\n".join(lines + Parameters(own.names.parameters, own.bounds).describe_priors())
