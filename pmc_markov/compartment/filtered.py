"""What compartment and state-space models share: everything that the particle filter gives."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov.compartment import search
from pmc_markov.compartment.codegen import Names
from pmc_markov.compartment.engine import Engine
from pmc_markov.compartment.program import COUNTS, Program
from pmc_markov.compartment.results import CompartmentFit
from pmc_markov.compartment.timeline import Calendar, read_covariates, read_observations
from pmc_markov.core import tables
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
from pmc_markov.core.random_kernels import integer_seed
from pmc_markov.core.states import label
from pmc_markov.core.threads import serial_blas
from pmc_markov.core.types import Array, Params, Seed
from pmc_markov.inference import scales
from pmc_markov.inference.estimate import Estimate, invert_noisy
from pmc_markov.inference.model import Model, Priors, read_params, read_priors

_FLAT = 0.05  # information below this leaves a factor of 6,000 open, on the log scale


def read_alpha(alpha: Any) -> float:
    """The discount."""
    if real_number("alpha", alpha, 0) > 1:
        raise ModelError(f"alpha must lie between 0 and 1, not {alpha!r}.")
    return float(alpha)


@dataclass(frozen=True)
class FilterRun:
    """One run of the particle filter.

    Attributes
    ----------
    log_likelihood : float
        Its exponential is an unbiased estimate of the likelihood.
    gradient : Series
        By parameter, on the scale on which they were given.
    conditional_log_likelihood, ess : Series
        By time: each row's term, and the effective number of particles there.
    states : DataFrame
        By time: each state's mean, given the rows so far.
    """

    log_likelihood: float
    gradient: pd.Series
    conditional_log_likelihood: pd.Series
    ess: pd.Series
    states: pd.DataFrame

    def __repr__(self) -> str:
        heading = (
            f"FilterRun: log-likelihood {self.log_likelihood:.3f}, lowest ESS {self.ess.min():.1f}"
        )
        return f"{heading}\n{self.gradient.to_frame().T.to_string()}"


class FilteredModel(Model):
    """A base for models whose likelihood a particle filter estimates."""

    _fit_class = CompartmentFit

    def _set_up(
        self,
        program: Program,
        constants: dict[str, float],
        dt: float | None,
        steps_per_row: int = 0,
    ) -> None:
        """Read the tables, and decide what each free name stands for."""
        given, self.states = self._arguments, program.shown
        frame = tables.as_frame(given["data"], "data")
        self._time = label(given["time"])
        times, observed, rows = read_observations(frame, self._time, program.observe)
        self._columns = [label(d.target) for d in program.observe]
        self._kernels = [d.kernel for d in program.observe]
        given["data"] = tables.only(frame, [self._time, *self._columns]).iloc[rows]
        start = real_number("start_time", given["start_time"])
        bounds = given["bounds"] or {}
        constants = {"pi": np.pi} | constants
        moment = {"time": 0, self._time: 0, "dt": 1}
        free = [
            name for name in program.free_names() if name not in constants and name not in moment
        ]
        covariates = (
            None
            if given["covariates"] is None
            else tables.as_frame(given["covariates"], "covariates")
        )
        held = []
        table = np.array([-np.inf]), np.zeros((1, 0))
        if covariates is not None:
            if not (held := [name for name in free if name in covariates]):
                raise ModelError(
                    f"No expression uses a column of covariates: {listing(covariates.columns)}."
                )
            table = read_covariates(covariates, self._time, held, start)
            given["covariates"] = covariates[
                [n for n in covariates if n in (*held, self._time, "time")]
            ].copy()
        moment |= ({} if "t" in bounds else {"t": 0}) | {name: 2 + k for k, name in enumerate(held)}
        moment = {name: k for name, k in moment.items() if name not in constants}
        self.parameter_names = [name for name in free if name not in moment]
        for name in set(self.parameter_names) & set(frame.columns) - set(bounds):
            raise ModelError(
                f"{name!r} is a column of data, but would be a parameter. Pass it in covariates=, "
                "or rename it."
            )
        if clash := set(self.states) & {"time", "dt", self._time}:
            raise ModelError(f"A state cannot be called {listing(clash)}, which stands for time.")
        self._bounds = scales.read_bounds(
            dict.fromkeys(self.parameter_names, (0, None)) | dict(bounds), self.parameter_names
        )
        if dt is None and steps_per_row:
            dt = float(np.median(np.diff(np.unique(np.r_[start, times]))) or 1.0) / steps_per_row
        self._calendar = Calendar(
            start, None if dt is None else real_number("dt", dt, 0, strict=True), table
        )
        self._timeline = self._calendar.timeline(times, observed)
        self._engine = Engine(program, Names(self.parameter_names, constants, moment))
        if self._engine.source("gradient").jumps:
            warn(
                "A comparison or floor() depends on a parameter. If the model jumps there, "
                "gradients miss that: sampling stays exact, but fit() and find_MAP may stop short.",
                ConvergenceWarning,
            )

    def _theta(self, params: Params, argument: str = "params") -> Array:
        return scales.within(
            read_params(params, self.parameter_names, None, argument),
            self._bounds,
            self.parameter_names,
        )

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self._timeline.moments[:-1, 0], name=self._time)

    def _warn_if_unexplained(self, terms: Array) -> None:
        if not np.isfinite(terms).all():
            warn(
                f"No particle can explain the row at time {self._index[~np.isfinite(terms)][0]:g}, "
                "so the log-likelihood is -inf. Use more particles or better parameters, or let "
                "the distribution allow any value, as in 'Poisson(rho * I + 0.01)'.",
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
            self._timeline,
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
            pd.Series(terms, self._index, name="conditional_log_likelihood"),
            pd.Series(run.ess, self._index, name="ess"),
            pd.DataFrame(run.means, self._index, self.states),
        )

    def log_likelihood(self, params: Params, particles: int = 10_000, seed: Seed = 0) -> float:
        """The filter's estimate, without the gradient. It is -inf outside the bounds."""
        theta = read_params(params, self.parameter_names)
        if ((theta < self._bounds[:, 0]) | (theta > self._bounds[:, 1]) | np.isinf(theta)).any():
            return -np.inf
        run = self._engine.filter(
            self._timeline, theta, whole_number("particles", particles), integer_seed(seed)
        )
        self._warn_if_unexplained(run.log_likelihood)
        return float(run.log_likelihood.sum())

    def simulate(self, params: Params, seed: Seed = None, states: bool = False) -> pd.DataFrame:
        """New observations at the data's times; with `states`, the hidden states beside them."""
        (hidden,), (seen,) = self._engine.simulate(
            self._timeline, self._theta(params), integer_seed(seed), 1
        )
        kinds = {
            name: np.int64
            for name, kernel in zip(self._columns, self._kernels, strict=True)
            if kernel in COUNTS
        }
        table = pd.DataFrame(seen, self._index, self._columns).astype(kinds)
        if states:
            table = table.join(pd.DataFrame(hidden, self._index, self.states), rsuffix="_state")
        return table.reset_index()

    def _objective(self, theta: Array, seed: Seed, progress: Progress) -> search.Objective:
        if not self.parameter_names or np.isnan(self._timeline.observed).all():
            raise ModelError(
                "There is nothing to fit: the model needs a parameter and an observation."
            )
        origin = scales.to_free(scales.inside(theta, self._bounds), self._bounds)
        unit = np.where(np.isinf(self._bounds).all(axis=1), np.maximum(np.abs(origin), 1), 1)
        random = np.random.default_rng(seed)
        return search.Objective(
            self._engine, self._timeline, self._bounds, origin, np.diag(unit), random, progress
        )

    def _approach(
        self, start: Params | None, seed: Seed, progress: Progress, prior: Any = None
    ) -> tuple[search.Objective, Any]:
        theta = (
            scales.from_free(np.zeros(len(self._bounds)), self._bounds)
            if start is None
            else self._theta(start, "start")
        )
        objective = self._objective(theta, seed, progress)
        objective.prior = prior or objective.prior
        region = search.approach(objective, 1.5 if start is None else 0.4)
        self._engine.filter(
            self._timeline, objective.theta(region.centre), 2, 0, 1.0
        )  # a fault is raised here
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
        terms = self._engine.filter(self._timeline, theta, count, key, 1.0).log_likelihood
        self._warn_if_unexplained(terms)
        converged = summit.converged and bool(np.isfinite(terms).all()) and error < 1
        if not converged:
            message = (
                f"The fit did not settle (the log-likelihood's Monte Carlo error is {error:.2g})."
            )
            warn(
                f"{message} Use more particles or another start, or add noise to the model.",
                ConvergenceWarning,
            )
        to_user = scales.slope(theta, self._bounds)[:, None] * objective.basis
        covariance, flat = invert_noisy(summit.information, to_user, _FLAT)
        value = value if np.isfinite(terms).all() else -np.inf
        estimate = Estimate(
            self.parameter_names,
            theta,
            covariance,
            value,
            len(theta),
            self._count,
            converged,
            flat,
            None,
            self._bounds,
        )
        estimate.warn_if_undetermined(
            "It may lie on a bound. Fix it in constants, or sample with a prior."
        )
        return self._fit_class(
            self, estimate, {"particles": count, "seed": key, "log_likelihood_se": error}
        )

    @property
    def _count(self) -> int:
        return int((~np.isnan(self._timeline.observed)).sum())

    def to_pymc(
        self, priors: Priors = None, particles: int = 2000, start: Params | None = None
    ) -> Any:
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
        from pmc_markov.compartment.distributions import ParticleLikelihood
        from pmc_markov.inference.priors import bounded_parameters, flat_parameters

        own = read_priors(priors, self.parameter_names)
        names = self.parameter_names
        if isinstance(priors, str):
            with Progress("Seeking the maximum, filters") as progress, np.errstate(all="ignore"):
                objective, region = self._approach(start, 0, progress)
            values = flat_parameters(
                objective.origin + objective.basis @ region.centre,
                objective.basis @ region.root,
                self._bounds,
            )
        else:
            values = bounded_parameters(names, self._bounds, own)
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
    ) -> Any:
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
        from pmc_markov.compartment.sampler import particle_step
        from pmc_markov.inference.priors import log_prior, prior_medians, starting_values
        from pmc_markov.inference.sampling import refuse_other_samplers, run_nuts

        refuse_other_samplers(kwargs, "A particle filter's seed needs ParticleNUTS")
        own = read_priors(priors, self.parameter_names)
        random = np.random.default_rng(seed)
        prior = (
            None if isinstance(priors, str) else log_prior(self.parameter_names, self._bounds, own)
        )
        if start is None and own:
            middle = scales.from_free(np.zeros(len(self._bounds)), self._bounds)
            medians = read_params(prior_medians(own), self.parameter_names, middle)
            start = dict(zip(self.parameter_names, np.clip(medians, *self._bounds.T), strict=True))
        with Progress("Seeking the posterior, filters") as progress, np.errstate(all="ignore"):
            objective, region = self._approach(start, random, progress, prior)
            count = particles or objective.particles_for(region.centre, 0.5, 100)
        centre = dict(zip(self.parameter_names, objective.theta(region.centre), strict=True))
        model = self.to_pymc(priors, count, centre)
        first = {} if prior is None else starting_values(centre, self._bounds, own)
        spread = (
            np.ones(len(centre))
            if prior is None
            else np.linalg.norm(objective.basis @ region.root, axis=1)
        )
        options = {"tune": 500, "step": particle_step(model, spread)} | kwargs
        key = integer_seed(random)
        groups = run_nuts(
            model, first, draws, None if "random_seed" in kwargs else random, options, False
        )
        median = groups["posterior"]["params"].median(["chain", "draw"]).to_numpy()
        with Progress("Filtering") as progress:
            value, error = search.replicated(
                self._objective(median, key, progress), 0 * median, max(count, 2000)
            )
        terms = value, len(median), self._count
        return self._posterior(groups, terms, particles=count, seed=key, log_likelihood_se=error)

    def __repr__(self) -> str:
        rows = len(self._timeline.observed)
        steps = len(self._timeline.steps)
        lines = [
            f"{type(self).__name__}: {rows:,} rows, {steps:,} steps, states "
            f"{listing(self.states, 100)}"
        ]
        for name in ("flows", "step", "observe"):
            lines += [f"  {key}: {text}" for key, text in self._arguments.get(name, {}).items()]
        return "\n".join(lines + scales.describe_priors(self.parameter_names, self._bounds))
