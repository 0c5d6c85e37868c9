"""The posterior of a hidden process: its PyMC variables, and the sampler that suits it."""

from dataclasses import dataclass, replace
from functools import singledispatch

from pmc_markov.compartment.fitting import sampler_tuning
from pmc_markov.compartment.fitting.exact import SmoothMaximum
from pmc_markov.compartment.fitting.fitter import PARTICLES, NoisyFitter, SeriesFitter
from pmc_markov.compartment.fitting.guided_posterior import GuidedSampler
from pmc_markov.compartment.fitting.objective import searching
from pmc_markov.compartment.fitting.search import Search
from pmc_markov.compartment.graph.distributions import observe_rows
from pmc_markov.compartment.graph.sampler import particle_step
from pmc_markov.compartment.likelihoods.base import SeriesLikelihood
from pmc_markov.core.types import Array, Options, Params
from pmc_markov.graph.samplers import Nutpie, PyMCSampler, nuts
from pmc_markov.graph.sampling import Effort, Sampler, is_plain, refuse_other_samplers
from pmc_markov.graph.types import PyMCModel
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
        """Fill the current PyMC model, starting it at any `mode`. Flat priors always need one."""
        bounds, held = self._parameters.bounds, self.fitter.held
        if isinstance(self.priors, str):
            mode = mode or self.locate()
            root = mode.root / free_slope(mode.theta, bounds)[:, None]
            values = bounded.flat_parameters(mode.theta, root, bounds, held)
        else:
            # PyMC would start at the priors' means, and a wide log-normal's is far too large.
            first = mode.theta if mode else self._rough_start()
            values = bounded.bounded_parameters(self._parameters, self._given, held, first)
        particles = PARTICLES if self.particles is None else self.particles
        observe_rows(self.name, replace(likelihood, executor=None), values, particles)

    def model_at(self, mode: Search | SmoothMaximum) -> PyMCModel:
        """A new PyMC model of the likelihood that a search ended with, which starts at its mode."""
        with new_model({"parameter": self._parameters.names}) as model:
            self.add_variables(mode.objective.likelihood, mode)
        return model


@singledispatch
def sampler_for(fitter: SeriesFitter, posterior: Posterior, draws: int, given: Options) -> Sampler:
    """The sampler that suits a fitter's likelihood. For an exact one it is NUTS.

    `given` has the user's options. Any that only `pm.sample` knows selects that, and not nutpie.
    """

    def build() -> PyMCModel:
        return posterior.model_at(posterior.locate())

    return Nutpie(build, _AIM) if is_plain(draws, given) else nuts(build, given, _AIM, dense=True)


@sampler_for.register
def _for_filter(fitter: NoisyFitter, posterior: Posterior, draws: int, given: Options) -> Sampler:
    """Importance sampling where filters are slow and have a guide, and else `ParticleNUTS`.

    Any option in `given` that only `pm.sample` knows selects the second.
    """
    refuse_other_samplers(given, "A particle filter's seed needs ParticleNUTS")
    with searching("Seeking the posterior, filters"):
        search = posterior.locate()
        assert isinstance(search, Search)
        posterior.particles = posterior.particles or sampler_tuning.particles_for_sampling(search)
        model, particles, guide = posterior.model_at(search), posterior.particles, search.guide
        if is_plain(draws, given) and sampler_tuning.is_guided(search, particles):
            assert guide and search.maximum
            names = [variable.name for variable in model.free_RVs]
            return GuidedSampler(
                guide, search.maximum, particles, fitter.held, names, posterior.name
            )
        settings = {
            "tune": _TUNE,
            "step": particle_step(model, sampler_tuning.tuning(search, particles)),
        }
    sampler = PyMCSampler(lambda: model, [Effort(settings)])
    sampler.shows_progress = bool(given.get("progressbar", True))
    return sampler
