"""The posterior of a hidden process: its PyMC variables, and the sampler that suits it."""

from dataclasses import dataclass, replace
from functools import singledispatch

from pmc_markov.compartment.fitting.exact import SmoothMaximum
from pmc_markov.compartment.fitting.fitter import PARTICLES, NoisyFitter, SeriesFitter
from pmc_markov.compartment.fitting.objective import searching
from pmc_markov.compartment.fitting.search import Search
from pmc_markov.compartment.graph.distributions import observe_rows
from pmc_markov.compartment.graph.sampler import particle_step
from pmc_markov.compartment.graph.walks import observe_steps
from pmc_markov.compartment.likelihoods.base import SeriesLikelihood
from pmc_markov.compartment.likelihoods.walking.laplace import WalkingOde
from pmc_markov.compartment.sampling import tuning
from pmc_markov.compartment.sampling.guided import GuidedSampler
from pmc_markov.core.errors import ConvergenceWarning, listing, warn
from pmc_markov.core.types import Array, Options, Params
from pmc_markov.graph.samplers import Nutpie, PyMCSampler, nuts
from pmc_markov.graph.sampling import Effort, Sampler, is_plain, refuse_other_samplers
from pmc_markov.graph.types import Groups, PyMCModel
from pmc_markov.graph.versions import new_model
from pmc_markov.inference.graph import bounded
from pmc_markov.inference.parameters import Priors, free_slope, read_params, read_priors

_TUNE = 500  # draws
_AIM = 0.95  # of NUTS's acceptance for an ODE, whose posteriors have sharp, curved ridges


@dataclass
class Posterior:
    """A likelihood with its priors. `start` has any values that the user gave to begin from."""

    fitter: SeriesFitter
    priors: Priors
    start: Params | None
    name: str  # of the observed variable
    particles: int | None = None  # a sampler chooses them, if the user has not

    def __post_init__(self) -> None:
        self._parameters = self.fitter.likelihood.ensemble.parameters
        self._given = read_priors(self.priors, self._parameters.names)

    def _rough_start(self) -> Array:
        """The values in `start`; for the other parameters, the medians of their priors."""
        parameters, medians = self._parameters, bounded.prior_medians(self._given)
        usual = read_params(medians, parameters.names, parameters.middle).clip(*parameters.bounds.T)
        if self.start is None:
            return usual
        return parameters.read(self.fitter.likelihood.ensemble.spread(self.start), usual, "start")

    def locate(self) -> Search | SmoothMaximum:
        """A rough mode, from which chains can start."""
        start, prior = self.start, None
        if start is None and self._given:
            start = dict(zip(self._parameters.names, self._rough_start(), strict=True))
        if not isinstance(self.priors, str):
            prior = bounded.log_prior(self._parameters, self._given, self.fitter.held)
        return self.fitter.locate(start, prior)

    def add_variables(
        self, likelihood: SeriesLikelihood, mode: Search | SmoothMaximum | None
    ) -> None:
        """Fill the current PyMC model, starting it at any `mode`. Flat priors always need one.

        Given a mode, the steps of an ODE's walks are variables too. Otherwise they are integrated.
        """
        turns = (x for system in likelihood.ensemble.systems for x in system.turns.values())
        draws_steps = mode is not None and any(map(len, turns))
        bounds, held = self._parameters.bounds, self.fitter.held
        if isinstance(self.priors, str):
            mode = mode or self.locate()
            root = mode.root / free_slope(mode.theta, bounds)[:, None]
            values = bounded.flat_parameters(mode.theta, root, bounds, held)
        else:
            # PyMC would start at the priors' means, and a wide log-normal's is far too large.
            first = mode.theta if mode else self._rough_start()
            values = bounded.bounded_parameters(self._parameters, self._given, held, first)
        if mode and draws_steps and isinstance(likelihood, WalkingOde):
            observe_steps(self.name, likelihood, values, mode.theta, held)
        else:
            particles = PARTICLES if self.particles is None else self.particles
            observe_rows(self.name, replace(likelihood, executor=None), values, particles)

    def model_at(self, mode: Search | SmoothMaximum) -> PyMCModel:
        """A new PyMC model of the likelihood that a search ended with, which starts at its mode."""
        with new_model({"parameter": self._parameters.names}) as model:
            self.add_variables(mode.objective.likelihood, mode)
        return model


@singledispatch
def samplers_for(
    fitter: SeriesFitter, posterior: Posterior, draws: int, given: Options
) -> list[Sampler]:
    """The samplers to try for a fitter's likelihood, in turn. For an exact one it is NUTS.

    `given` has the user's options. Any that only `pm.sample` knows selects that, and not nutpie.
    """

    def build() -> PyMCModel:
        return posterior.model_at(posterior.locate())

    return [Nutpie(build, _AIM) if is_plain(draws, given) else nuts(build, given, _AIM, dense=True)]


class _ParticleChains(PyMCSampler):
    """`ParticleNUTS`, with what a search has learned. It is tuned only if it comes to run."""

    def __init__(self, model: PyMCModel, search: Search, particles: int) -> None:
        super().__init__(lambda: model, [Effort({"tune": _TUNE})])
        self._search, self._particles = search, particles

    def run(self, draws: int, effort: Effort, options: Options) -> Groups:
        with searching("Tuning the sampler, filters"):
            tuned = tuning.tune(self._search, self._particles)
        self.shows_progress = bool(options.get("progressbar", True))
        return super().run(draws, effort, options | {"step": particle_step(self.model, tuned)})


@samplers_for.register
def _for_filter(
    fitter: NoisyFitter, posterior: Posterior, draws: int, given: Options
) -> list[Sampler]:
    """`ParticleNUTS`, after importance sampling where filters are slow and have a guide."""
    refuse_other_samplers(given, "A particle filter's seed needs ParticleNUTS")
    with searching("Seeking the posterior, filters"):
        search = posterior.locate()
        assert isinstance(search, Search) and search.maximum
        particles = posterior.particles or tuning.particles_for_sampling(search)
        posterior.particles, is_guided = particles, tuning.is_guided(search, particles)
    model = posterior.model_at(search)
    samplers: list[Sampler] = [_ParticleChains(model, search, particles)]
    if not (search.guide and is_guided):
        return samplers
    if others := [name for name in given if not is_plain(draws, {name: given[name]})]:
        warn(
            f"With {listing(others)}, only pm.sample can sample, which takes many times as long "
            "for so slow a filter. Leave that out, for importance sampling.",
            ConvergenceWarning,
        )
        return samplers
    names = [variable.name for variable in model.free_RVs]
    weighing = GuidedSampler(
        search.guide, search.maximum, particles, fitter.held, names, posterior.name
    )
    return [weighing, *samplers]
