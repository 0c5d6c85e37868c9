"""What compartment and state-space models share: everything that the particle filter gives."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov.compartment.data.system import FilteredArguments, read_alpha, read_system
from pmc_markov.compartment.fitting import search
from pmc_markov.compartment.fitting.engine import Engine
from pmc_markov.compartment.fitting.runs import FilterRun
from pmc_markov.compartment.program.statements import COUNTS, Program
from pmc_markov.compartment.results import CompartmentFit
from pmc_markov.compute.random_kernels import integer_seed
from pmc_markov.compute.threads import serial_blas
from pmc_markov.core.errors import (
    ConvergenceWarning,
    DataWarning,
    ModelError,
    check_choice,
    listing,
    warn,
)
from pmc_markov.core.limits import whole_number
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import (
    Array,
    Params,
    Seed,
)
from pmc_markov.graph.types import PyMCModel
from pmc_markov.inference import scales
from pmc_markov.inference.estimate import Estimate, Score, invert_noisy
from pmc_markov.inference.model import Model, Priors, posterior_median, read_params, read_priors
from pmc_markov.inference.surface import Ellipsoid
from pmc_markov.tables.states import label

_FLAT = 0.05  # information below this leaves a factor of 6,000 open, on the log scale


class FilteredModel(Model[CompartmentFit]):
    """A base for models whose likelihood a particle filter estimates."""

    _fit_class = CompartmentFit

    def _take(
        self, program: Program, constants: dict[str, float], given: FilteredArguments, steps: int
    ) -> None:
        """Read the tables. `steps` is how many a row has by default; see `read_system`."""
        self._system, kept = read_system(program, constants, given, steps)
        self._arguments = dataclasses.replace(given, **kept)
        self._engine = Engine(self._system)
        self.states, self.parameter_names = program.shown, self._system.names.parameters
        if self._system.source("gradient").jumps:
            warn(
                "A comparison or floor() depends on a parameter. If the model jumps there, "
                "gradients "
                "miss that: sampling stays exact, but fit() and find_MAP may stop short.",
                ConvergenceWarning,
            )

    def _theta(self, params: Params, argument: str = "params") -> Array:
        theta = read_params(params, self.parameter_names, argument=argument)
        return scales.within(theta, self._system.bounds, self.parameter_names)

    @property
    def _middle(self) -> Array:
        """Where a search starts by default."""
        return scales.from_free(np.zeros(len(self._system.bounds)), self._system.bounds)

    def _warn_if_unexplained(self, terms: Array) -> None:
        if len(times := self._system.index[~np.isfinite(terms)]):
            warn(
                f"No particle can explain the row at time {times[0]:g}, so the log-likelihood is "
                "-inf. "
                "Use more particles or better parameters, or let the distribution allow any value, "
                "as in 'Poisson(rho * I + 0.01)'.",
                DataWarning,
            )

    def filter(
        self,
        params: Params,
        particles: int = 10_000,
        seed: Seed = None,
        alpha: float = 1.0,
        reference: Params | None = None,
        estimator: str = "before",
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
        """
        check_choice("estimator", estimator, ["before", "after"])
        run = self._engine.filter(
            self._system.timeline,
            self._theta(params),
            whole_number("particles", particles),
            integer_seed(seed),
            read_alpha(alpha),
            reference=None if reference is None else self._theta(reference, "reference"),
            after=estimator == "after",
        )
        terms = np.where(np.isnan(run.log_likelihood), -np.inf, run.log_likelihood)
        self._warn_if_unexplained(terms)
        gradient = run.gradient.sum(axis=0) if np.isfinite(terms).all() else 0.0
        return FilterRun(
            float(terms.sum()),
            pd.Series(gradient, pd.Index(self.parameter_names, name="parameter"), name="gradient"),
            pd.Series(terms, self._system.index, name="conditional_log_likelihood"),
            pd.Series(run.ess, self._system.index, name="ess"),
            pd.DataFrame(run.means, self._system.index, self.states),
        )

    def log_likelihood(self, params: Params, particles: int = 10_000, seed: Seed = 0) -> float:
        """The filter's estimate, without the gradient. It is -inf outside the bounds."""
        theta = read_params(params, self.parameter_names)
        if (
            (theta < self._system.bounds[:, 0])
            | (theta > self._system.bounds[:, 1])
            | np.isinf(theta)
        ).any():
            return -np.inf
        count = whole_number("particles", particles)
        run = self._engine.filter(self._system.timeline, theta, count, integer_seed(seed))
        self._warn_if_unexplained(run.log_likelihood)
        return float(run.log_likelihood.sum())

    def simulate(self, params: Params, seed: Seed = None, states: bool = False) -> pd.DataFrame:
        """New observations at the data's times; with `states`, the hidden states beside them."""
        theta = self._theta(params)
        (hidden,), (seen,) = self._engine.simulate(
            self._system.timeline, theta, integer_seed(seed), 1
        )
        counts = [label(d.target) for d in self._system.program.observe if d.kernel in COUNTS]
        table = pd.DataFrame(seen, self._system.index, self._system.columns).astype(
            dict.fromkeys(counts, np.int64)
        )
        if states:
            table = table.join(
                pd.DataFrame(hidden, self._system.index, self.states), rsuffix="_state"
            )
        return table.reset_index()

    def _objective(self, theta: Array, seed: Seed, progress: Progress) -> search.Objective:
        if not self.parameter_names or np.isnan(self._system.timeline.observed).all():
            raise ModelError(
                "There is nothing to fit: the model needs a parameter and an observation."
            )
        origin = scales.to_free(scales.inside(theta, self._system.bounds), self._system.bounds)
        unit = np.where(np.isinf(self._system.bounds).all(axis=1), np.maximum(np.abs(origin), 1), 1)
        random = np.random.default_rng(seed)
        engine, timeline, basis = self._engine, self._system.timeline, np.diag(unit)
        return search.Objective(
            engine, timeline, self._system.bounds, origin, basis, random, progress
        )

    def _approach(
        self, start: Params | None, seed: Seed, progress: Progress, prior: Any = None
    ) -> tuple[search.Objective, Ellipsoid]:
        """An objective, and a region about its peak."""
        theta = self._middle if start is None else self._theta(start, "start")
        objective = self._objective(theta, seed, progress)
        objective.prior = prior or objective.prior
        region = search.approach(objective, 1.5 if start is None else 0.4)
        # The search passes over faults. If the model fails even at its end, this says why.
        self._engine.filter(self._system.timeline, objective.theta(region.centre), 2, 0, 1.0)
        return objective, region

    def fit(
        self, start: Params | None = None, seed: Seed = None, particles: int | None = None
    ) -> CompartmentFit:
        """Maximise the likelihood, and measure its curvature for standard errors.

        Parameters
        ----------
        start : dict, optional
            A rough value for each parameter. By default 1, or the middle of its bounds.
        seed : int or Generator, optional
        particles : int, optional
            For the last stage. By default enough to bring the log-likelihood's sd near 0.2.
        """
        count = particles and whole_number("particles", particles)
        with Progress("Fitting, filters") as progress, serial_blas(), np.errstate(all="ignore"):
            objective, region = self._approach(start, seed, progress)
            count = count or objective.particles_for(region.centre, 0.2, 2000)
            summit = search.polish(objective, region, count)
            value, error = search.replicated(objective, summit.region.centre, count)
        theta = objective.theta(summit.region.centre)
        key = integer_seed(objective.random)
        terms = self._engine.filter(self._system.timeline, theta, count, key, 1.0).log_likelihood
        self._warn_if_unexplained(terms)
        explained = bool(np.isfinite(terms).all())
        converged = summit.converged and explained and error < 1
        if not converged:
            warn(
                f"The fit did not settle (the log-likelihood's Monte Carlo error is {error:.2g}). "
                "Use more particles or another start, or add noise to the model.",
                ConvergenceWarning,
            )
        to_user = scales.slope(theta, self._system.bounds)[:, None] * objective.basis
        covariance, flat = invert_noisy(summit.information, to_user, _FLAT)
        score = Score(value if explained else -np.inf, len(theta), self._count)
        names, bounds = self.parameter_names, self._system.bounds
        estimate = Estimate(names, theta, covariance, *score, converged, flat, bounds=bounds)
        advice = "It may lie on a bound. Fix it in constants, or sample with a prior."
        estimate.warn_if_undetermined(advice)
        details = {"particles": count, "seed": key, "log_likelihood_se": error}
        return self._fit_class(self, estimate, details)

    @property
    def _count(self) -> int:
        return int((~np.isnan(self._system.timeline.observed)).sum())

    def to_pymc(
        self, priors: Priors = None, particles: int = 2000, start: Params | None = None
    ) -> PyMCModel:
        """The same likelihood as a PyMC model, whose variable `params` holds the parameters.

        Parameters
        ----------
        priors : dict or "flat", optional
            By default as `print(model)` shows. "flat" is flat on the log or logit scale, and puts
            the initial point near the maximum, which is sought from `start`.
        particles : int
        start : dict, optional
        """
        return self._pymc(priors, particles=particles, start=start)[0]

    def _build(
        self, priors: Priors, particles: int = 2000, start: Params | None = None
    ) -> dict[str, Any]:
        from pmc_markov.compartment.graph.distributions import ParticleLikelihood
        from pmc_markov.inference.graph.bounded import bounded_parameters, flat_parameters

        own = read_priors(priors, self.parameter_names)
        names = self.parameter_names
        if isinstance(priors, str):
            with Progress("Seeking the maximum, filters") as progress, np.errstate(all="ignore"):
                objective, region = self._approach(start, 0, progress)
            centre = objective.origin + objective.basis @ region.centre
            values = flat_parameters(centre, objective.basis @ region.root, self._system.bounds)
        else:
            values = bounded_parameters(names, self._system.bounds, own)
        ParticleLikelihood("observations", self, dict(zip(names, values, strict=True)), particles)
        return {}

    def sample(
        self,
        draws: int = 1000,
        *,
        priors: Priors = None,
        seed: Seed = None,
        particles: int | None = None,
        start: Params | None = None,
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
            By default enough to bring the log-likelihood's sd near 0.5.
        start : dict, optional
            Where the search for the chains' starting point begins; by default the priors' medians.
        **kwargs
            Passed to `pm.sample`.
        """
        from pmc_markov.compartment.graph.sampler import particle_step
        from pmc_markov.graph.sampling import refuse_other_samplers, run_nuts
        from pmc_markov.inference.graph.bounded import log_prior, prior_medians, starting_values

        refuse_other_samplers(kwargs, "A particle filter's seed needs ParticleNUTS")
        names, bounds, flat = self.parameter_names, self._system.bounds, isinstance(priors, str)
        own = read_priors(priors, names)
        count = particles and whole_number("particles", particles)
        if seed is None:
            seed = kwargs.pop("random_seed", None)
        random = np.random.default_rng(seed)
        if start is None and own:
            medians = read_params(prior_medians(own), names, self._middle)
            start = dict(zip(names, np.clip(medians, *bounds.T), strict=True))
        prior = None if flat else log_prior(names, bounds, own)
        with Progress("Seeking the posterior, filters") as progress, np.errstate(all="ignore"):
            objective, region = self._approach(start, random, progress, prior)
            count = count or objective.particles_for(region.centre, 0.5, 100)
        centre = dict(zip(names, objective.theta(region.centre), strict=True))
        model = self.to_pymc(priors, count, centre)
        first = {} if flat else starting_values(centre, bounds, own)
        spread = np.linalg.norm(objective.basis @ region.root, axis=1)
        step = particle_step(model, np.ones(len(names)) if flat else spread)
        key = integer_seed(random)
        groups = run_nuts(model, first, draws, random, {"tune": 500, "step": step} | kwargs, False)
        with Progress("Filtering") as progress:
            objective = self._objective(posterior_median(groups), key, progress)
            value, error = search.replicated(objective, np.zeros(len(names)), max(count, 2000))
        score = Score(value, len(names), self._count)
        return self._sampled(groups, score, particles=count, seed=key, log_likelihood_se=error)

    def __repr__(self) -> str:
        rows = len(self._system.timeline.observed)
        steps = len(self._system.timeline.steps)
        sizes = f"{rows:,} rows, {steps:,} steps, states {listing(self.states, 100)}"
        lines = [f"{type(self).__name__}: {sizes}"]
        for name in ("flows", "step", "observe"):
            lines += [
                f"  {key}: {text}" for key, text in vars(self._arguments).get(name, {}).items()
            ]
        return "\n".join(lines + scales.describe_priors(self.parameter_names, self._system.bounds))
