"""What compartment and state-space models share: everything that the particle filter gives."""

import dataclasses
import time
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.compartment.data.ensemble import Ensemble
from pmc_markov.compartment.data.reading import FilteredArguments, Translate, read_ensemble
from pmc_markov.compartment.data.system import read_alpha
from pmc_markov.compartment.fitting.maximum import conclude, height, warn_of_maximum
from pmc_markov.compartment.fitting.objective import Coordinates, Objective, searching
from pmc_markov.compartment.fitting.record import FilteredRecord, Filtering
from pmc_markov.compartment.fitting.search import BLIND, ROUGH, Search
from pmc_markov.compartment.fitting.steps import shortening
from pmc_markov.compartment.likelihoods.base import Likelihood
from pmc_markov.compartment.likelihoods.kalman import MOST_STATES
from pmc_markov.compartment.likelihoods.particle import ParticleFilter
from pmc_markov.compartment.likelihoods.runs import FilterRun
from pmc_markov.compartment.predicting.simulation import simulated_table
from pmc_markov.compartment.results import CompartmentFit
from pmc_markov.compute.random_kernels import integer_seed
from pmc_markov.core.errors import (
    ConvergenceWarning,
    DataWarning,
    ModelError,
    check_choice,
    listing,
    warn,
)
from pmc_markov.core.limits import real_number, whole_number
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array, Params, Seed
from pmc_markov.graph.types import PyMCModel, Tensor, TensorParams
from pmc_markov.inference.estimate import Estimate, Score
from pmc_markov.inference.model import Model, posterior_median
from pmc_markov.inference.parameters import (
    Parameters,
    Priors,
    by_name,
    free_slope,
    read_params,
    read_priors,
)
from pmc_markov.tables.types import Times

_TUNE, _GUIDED_TUNE = 500, 20  # draws; each guided one has hundreds of steps to learn from
_PARTICLES = 2000  # where no search has chosen them
_JUMPS = (
    "A comparison or floor() depends on {}. If the model jumps there, gradients miss that. fit() "
    "and sample() are not affected, but find_MAP may stop short."
)


class FilteredModel(Model[CompartmentFit]):
    """A base for models whose likelihood a particle filter estimates."""

    _fit_class, _record_class = CompartmentFit, FilteredRecord
    _observed_name = "observations"

    def _take(
        self, given: FilteredArguments, translate: Translate, steps: int, period: Any = None
    ) -> None:
        """Read the arguments; see `read_ensemble`."""
        ensemble, kept = read_ensemble(given, translate, steps, period)
        self._likelihood = ParticleFilter(ensemble)
        self._arguments = dataclasses.replace(given, **kept)
        self.states, self.groups = self._ensemble.first.program.shown, self._ensemble.groups
        self._parameters, self.parameter_names = self._ensemble.parameters, self._ensemble.names
        if any(not isinstance(key, tuple) for key in self._ensemble.first.source("gradient").jumps):
            warn(_JUMPS.format("a parameter"), ConvergenceWarning)

    @property
    def _ensemble(self) -> Ensemble:
        return self._likelihood.ensemble

    def _fitted_with(self) -> dict[str, Any]:
        return {"likelihood": self._likelihood}

    @property
    def _with_data(self) -> ParticleFilter:
        data, columns = self._arguments.data, self._ensemble.first.columns
        if data is None or not tables.has_column(data, columns[0]):
            raise ModelError(
                f"This model has no data in {listing(columns)}, so it can only simulate."
            )
        return self._likelihood

    def _theta(self, params: Params, argument: str = "params") -> Array:
        return self._parameters.read(self._ensemble.spread(params), argument=argument)

    def _warn_if_unexplained(self, terms: Array) -> None:
        for system, own in zip(
            self._ensemble.systems, self._ensemble.by_series(terms), strict=True
        ):
            if len(times := system.times[~np.isfinite(own)]):
                warn(
                    f"{system.whose}No particle can explain the row at time "
                    f"{system.calendar.clock.text(times[0])}, so the log-likelihood is -inf. Use "
                    "more particles or better parameters, or let the distribution allow any value, "
                    "as in 'Poisson(rho * I + 0.01)'.",
                    DataWarning,
                )
                return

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
        """Estimate the log-likelihood and its gradient.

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
        ensemble = self._ensemble
        run = self._with_data.on(executor).evaluate(
            self._theta(params),
            whole_number("particles", particles),
            integer_seed(seed),
            read_alpha(alpha),
            reference=None if reference is None else self._theta(reference, "reference"),
            after=estimator == "after",
        )
        terms = np.where(np.isnan(run.log_likelihood), -np.inf, run.log_likelihood)
        self._warn_if_unexplained(terms)
        jumps = self._ensemble.first.source("gradient").jumps
        if jumps and all(isinstance(key, tuple) for key in jumps):
            warn(_JUMPS.format("a state that parameters move"), ConvergenceWarning)
        index = pd.Index(self.parameter_names, name="parameter")
        gradient = ensemble.by_parameter(run.gradient) if np.isfinite(terms).all() else 0.0
        return FilterRun(
            float(terms.sum()),
            pd.Series(gradient, index, name="gradient"),
            pd.Series(terms, self._ensemble.index, name="conditional_log_likelihood"),
            pd.Series(run.ess, self._ensemble.index, name="ess"),
            pd.DataFrame(run.means, self._ensemble.index, self.states),
            pd.Series(np.sqrt(ensemble.by_parameter(run.variance)), index, name="gradient_se"),
        )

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
        rows. Its exponential is unbiased either way.
        """
        ensemble, likelihood = self._ensemble, self._with_data.on(executor)
        theta = read_params(ensemble.spread(params), ensemble.names)
        if not self._parameters.allows(theta).all():
            return -np.inf
        count = whole_number("particles", particles)
        run = likelihood.quieted(theta, count).evaluate(theta, count, integer_seed(seed))
        self._warn_if_unexplained(run.log_likelihood)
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
            self._ensemble, self._theta(params), integer_seed(seed), times, count, states
        )

    def _held(self, fixed: Params | None) -> Array:
        return self._parameters.read_fixed(self._ensemble.spread(fixed))

    def _search(
        self,
        start: Params | None,
        fixed: Params | None,
        seed: Seed,
        progress: Progress,
        executor: Executor | None = None,
        **options: Any,
    ) -> Search:
        """A search that is ready to run. `options` are further fields of its `Objective`."""
        names, bounds = self.parameter_names, self._parameters.bounds
        held, start = self._held(fixed), self._ensemble.spread(start)
        if not np.isnan(held).any() or np.isnan(self._ensemble.observed).all():
            raise ModelError(
                "There is nothing to fit: the model needs a free parameter and an observation."
            )
        theta = read_params({} if start is None else start, names, self._parameters.middle, "start")
        theta = self._parameters.check(np.where(np.isnan(held), theta, held))
        space = Coordinates(theta, np.flatnonzero(np.isnan(held)), bounds, np.ones(len(names)))
        objective = Objective(
            self._likelihood.on(executor), space, np.random.default_rng(seed), progress, **options
        )
        blind = start is None or any(names[k] not in start for k in space.moving)
        return Search(objective, space.theta(space.point(theta)), BLIND if blind else ROUGH)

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
        space = Coordinates(
            theta, np.zeros(0, np.int64), self._parameters.bounds, np.ones(len(theta))
        )
        objective = Objective(
            self._likelihood.on(executor), space, np.random.default_rng(seed), progress
        )
        value, error = height(objective.quieted(theta), theta, max(particles, _PARTICLES))
        return value, Filtering(particles, integer_seed(objective.random), error)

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
        terms = self._likelihood.evaluate(
            theta, max(particles, _PARTICLES), filtering.seed
        ).log_likelihood
        self._warn_if_unexplained(terms)
        explained, covariance = bool(np.isfinite(terms).all()), np.zeros((len(theta),) * 2)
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
            search = self._search(start, fixed, seed, progress, executor, deadline=deadline)
            search = self._settled(search, count)
            estimate, filtering = conclude(search, chosen=bool(count))
        run = self._likelihood.evaluate(estimate.values, filtering.particles, filtering.seed)
        self._warn_if_unexplained(run.log_likelihood)
        if not np.isfinite(run.log_likelihood).all():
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
        fixed : dict, optional
            Parameters to hold at these values.
        """
        return self._pymc(
            self._ensemble.spread(priors), self._held(fixed), particles=particles, start=start
        )

    def observe(self, name: str, params: TensorParams, particles: int = 2000) -> Tensor:
        """Add this model's likelihood to your own PyMC model, as `ParticleLikelihood` does.

        Parameters
        ----------
        name : str
            For the observed variable, which is returned, and for `from_idata`.
        params : dict or vector
            A tensor or a number for each of `parameter_names`. The bare name of a specific
            parameter takes a vector, in the order of `groups`.
        particles : int
        """
        from pmc_markov.compartment.graph.distributions import observe_rows
        from pmc_markov.graph.priors import given_params

        values = given_params(name, self._ensemble.spread(params), self.parameter_names)
        return observe_rows(name, self._with_data, values, particles)

    def _build(
        self,
        priors: Priors,
        fixed: Array,
        particles: int = 2000,
        start: Params | None = None,
        search: Search | None = None,
        likelihood: Likelihood | None = None,
    ) -> None:
        """With flat priors this needs a `search` for the maximum, and runs one if it has none."""
        from pmc_markov.compartment.graph.distributions import observe_rows
        from pmc_markov.inference.graph.bounded import bounded_parameters, flat_parameters

        names, bounds = self.parameter_names, self._parameters.bounds
        own = read_priors(priors, names)
        if isinstance(priors, str):
            if search is None:
                with searching("Seeking the maximum, filters") as progress:
                    search = self._search(start, by_name(names, fixed), 0, progress)
                    search.run(None, rough=True)
            root = search.root / free_slope(search.theta, bounds)[:, None]
            values = flat_parameters(search.theta, root, bounds, fixed)
        else:
            values = bounded_parameters(
                self._parameters, own, fixed, search.theta if search else None
            )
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
        **kwargs: Any,
    ) -> CompartmentFit:
        """Sample the exact posterior by `ParticleNUTS`.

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
        **kwargs
            Passed to `pm.sample`.
        """
        from pmc_markov.compartment.fitting import sampler_tuning
        from pmc_markov.compartment.graph.sampler import particle_step
        from pmc_markov.graph.sampling import refuse_other_samplers, run_nuts, with_log_likelihood
        from pmc_markov.graph.versions import double_precision
        from pmc_markov.inference.graph.bounded import log_prior, prior_medians

        refuse_other_samplers(kwargs, "A particle filter's seed needs ParticleNUTS")
        names, bounds, flat = self.parameter_names, self._parameters.bounds, isinstance(priors, str)
        priors = self._ensemble.spread(priors)
        own, held = read_priors(priors, names), self._held(fixed)
        count = particles and whole_number("particles", particles)
        if seed is None:
            seed = kwargs.pop("random_seed", None)
        random = np.random.default_rng(seed)
        if start is None and own:
            medians = read_params(prior_medians(own), names, self._parameters.middle)
            start = dict(zip(names, np.clip(medians, *bounds.T), strict=True))
        prior = None if flat else log_prior(self._parameters, own, held)
        with searching("Seeking the posterior, filters") as progress:
            search = self._search(start, fixed, random, progress, prior=prior)
            search = self._settled(search, None, rough=True)
            count = count or sampler_tuning.particles_for_sampling(search)
            tuning = sampler_tuning.tuning(search, count)
        with double_precision():
            model = self._pymc(
                priors, held, particles=count, search=search, likelihood=search.objective.likelihood
            )
            tune = _GUIDED_TUNE if tuning.guide else _TUNE
            options = {"tune": tune, "step": particle_step(model, tuning)} | kwargs
            groups = run_nuts(model, draws, random, options)
            # Each draw is filtered again, which can take minutes.
            groups = with_log_likelihood(model, groups, bool(kwargs.get("progressbar", True)))
        return self._posterior(groups, held, count, random)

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
        sizes += f"{len(ensemble.observed):,} rows, {steps:,} steps"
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
        own = ensemble.first
        if len(own.program.states) > MOST_STATES:
            lines.append(
                f"With over {MOST_STATES} states and counted flows, it has no Gaussian guide. "
                "So filters cannot look ahead, and fitting is slower."
            )
        if ensemble.specific:
            lines.append(f"Each group has its own {listing(ensemble.specific)}.")
        return "\n".join(lines + Parameters(own.names.parameters, own.bounds).describe_priors())
