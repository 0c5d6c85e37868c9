"""The posterior of a model whose particle filter is slow, by importance sampling.

Draws come from the posterior of a *surrogate*: a cheap Gaussian approximation, corrected by the
filters so far. One filter then weighs each draw. Filters are independent, so they use every core or
an executor. Each *round* doubles the draws and corrects the surrogate again, which mends it where
weights were large.

The guide may fall off a cliff where the filter does not, and no weight would then show what was
missed. So some draws come from a *defensive* mixture with heavy tails, which is fitted to the
weighted draws and knows nothing of the guide (Hesterberg, 1995).

*Points* are in the coordinates of an `Objective`.
"""

import math
import time
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import xarray as xr

from pmc_markov.compartment.fitting.guide import Guide
from pmc_markov.compartment.fitting.objective import searching
from pmc_markov.compartment.fitting.response_surface import NoisyMaximum
from pmc_markov.compartment.graph.distributions import row_labels
from pmc_markov.compartment.sampling.surrogate import Surrogate
from pmc_markov.compute.lanes import WIDTH
from pmc_markov.compute.random_kernels import SEEDS
from pmc_markov.core.errors import ConvergenceWarning, UnsuitedError, listing, warn
from pmc_markov.core.progress import Progress, unshown
from pmc_markov.core.types import Array, Options
from pmc_markov.graph.priors import variable_name
from pmc_markov.graph.sampling import Effort
from pmc_markov.graph.types import Groups
from pmc_markov.inference.samplers import importance
from pmc_markov.inference.samplers.metropolis import Mixture

_BATCH = 4 * WIDTH  # walkers come in multiples of this, so each half fills two sets of lanes
_WALKERS_EACH = 4  # at least, for each parameter
_FIRST_SPREAD = 0.3  # of the walkers about the mode, in standard errors
# Steps of a walker between two draws: at least, and for each parameter. One costs about as much as
# one particle does in a filter.
_FEWEST_STEPS, _STEPS_EACH = 40, 3
_LEAST_ROUNDS = 3
_TRIAL_ROUNDS, _HOPELESS = 4, 5.0  # after so many rounds, so few effective draws end the try
_DEFENSIVE = 4  # one draw in so many
_DOUBTFUL_K = 0.7


class _FilteredPoints(NamedTuple):
    """Points, and what is known of each. The first axis is the draws, walker by walker in turn."""

    points: Array
    terms: Array  # the guide's, by row
    filtered: Array  # the filter's, by row
    seeds: Array


class _RoundDensities(NamedTuple):
    """The two densities that one round draws from, and how many draws each walker gives in it."""

    surrogate: Surrogate
    defensive: Mixture
    each: int


@dataclass
class GuidedSampler:
    """A `Sampler` that runs one filter for each draw that is asked for, and resamples those."""

    guide: Guide
    mode: NoisyMaximum
    particles: int
    held: Array
    variables: list[str]  # the names of the PyMC model's free variables, other than the seed
    observed_name: str
    name: str | None = "importance sampling"
    efforts: Sequence[Effort] = (Effort({}, is_final=True),)

    @property
    def _steps(self) -> int:
        return max(_FEWEST_STEPS, _STEPS_EACH * self.guide.objective.size)

    def _density(self, surrogate: Surrogate, points: Array) -> Array:
        """Return the surrogate's log posterior density at each point."""
        return surrogate(points, self.guide.terms(points)) + self.guide.objective.log_prior(points)

    def _walkers(self, random: np.random.Generator) -> importance.Walkers:
        """Return walkers that are scattered about the mode, wherever the guide is finite."""
        size, centre = len(self.mode.centre), self.mode.centre
        count = _BATCH * int(np.ceil(_WALKERS_EACH * size / _BATCH))
        offsets = _FIRST_SPREAD * random.normal(size=(count, size)) @ self.mode.root.T
        while (lost := ~np.isfinite(self._density(Surrogate(), centre + offsets))).any():
            offsets[lost] /= 2
        return importance.Walkers(centre + offsets, random)

    def _log_weights(self, drawn: _FilteredPoints, sources: list[_RoundDensities]) -> Array:
        """Return the log weights of the draws that the `sources` have given between them."""
        prior = self.guide.objective.log_prior(drawn.points)
        proposed = [x.surrogate(drawn.points, drawn.terms) + prior for x in sources]
        proposed += [x.defensive.log_density(drawn.points) for x in sources]
        counts = np.outer([_DEFENSIVE - 1, 1], [x.each for x in sources]).ravel()
        pooled = importance.log_mixture(np.array(proposed), counts)
        return drawn.filtered.sum(axis=1) + prior - pooled

    def _round(
        self, walkers: importance.Walkers, source: _RoundDensities, progress: Progress
    ) -> _FilteredPoints:
        """Draw from a source, for which the walkers have settled, and run a filter at each draw."""
        objective, random = self.guide.objective, walkers.random
        density = partial(self._density, source.surrogate)
        points = np.vstack([walkers.walk(density, self._steps)[-1] for _ in range(source.each)])
        points[::_DEFENSIVE] = source.defensive.draw(random, len(points) // _DEFENSIVE)
        seeds = random.integers(SEEDS, size=len(points))
        filtered = objective.filtered(points, self.particles, seeds.tolist(), progress)
        return _FilteredPoints(points, self.guide.terms(points), filtered, seeds)

    def _settle(self, walkers: importance.Walkers, surrogate: Surrogate) -> None:
        """Bring the walkers to a surrogate's posterior, or refuse one that they cannot cover."""
        drifting = walkers.settle(partial(self._density, surrogate), 2 * self._steps)
        if drifting.any():
            objective = self.guide.objective
            names = np.array(objective.ensemble.names)[objective.space.moving[drifting]]
            raise UnsuitedError(
                f"chains on the Gaussian approximation keep drifting in {listing(names)}"
            )

    def _weighted(
        self, wanted: int, random: np.random.Generator, progress: Progress
    ) -> tuple[_FilteredPoints, Array]:
        """Return at least `wanted` draws, with their log weights. Each walker's are together."""
        walkers = self._walkers(random)
        each = max(math.ceil(wanted / len(walkers.points)), 2 ** (_LEAST_ROUNDS - 1))
        self._settle(walkers, Surrogate())
        sources, rounds = [_RoundDensities(Surrogate(), cast(Mixture, walkers.mixture), 1)], []
        while True:
            rounds.append(self._round(walkers, sources[-1], progress))
            drawn = _FilteredPoints(*map(np.concatenate, zip(*rounds, strict=True)))
            log_weights = self._log_weights(drawn, sources)
            if (done := sum(source.each for source in sources)) == each:
                break
            if len(sources) == _TRIAL_ROUNDS and importance.effective_size(log_weights) < _HOPELESS:
                raise UnsuitedError("a few draws take all the weight")
            surrogate = Surrogate.fitted(self.guide, *drawn[:3], log_weights)
            self._settle(walkers, surrogate)
            defensive = walkers.weighted_mixture(drawn.points, log_weights)
            sources.append(_RoundDensities(surrogate, defensive, min(done, each - done)))
        order = np.arange(len(log_weights)).reshape(each, -1).T.ravel()
        return _FilteredPoints(*(part[order] for part in drawn)), log_weights[order]

    def run(self, draws: int, effort: Effort, options: Options) -> Groups:
        """Weigh the draws and resample them. Each chain comes from a different set of walkers."""
        began, random = time.perf_counter(), np.random.default_rng(options["random_seed"])
        shape = options["chains"], draws
        silence = nullcontext() if options.get("progressbar", True) else unshown()
        with silence, searching("Sampling, filters") as progress:
            drawn, log_weights = self._weighted(shape[0] * draws, random, progress)
        chosen = importance.resampled(log_weights, shape[0] * draws, random).reshape(shape)
        groups = self._groups(
            _FilteredPoints(*(part[chosen] for part in drawn)), len(np.unique(chosen))
        )
        about = {
            "pareto_k": (k := importance.pareto_k(log_weights)),
            "effective_weights": importance.effective_size(log_weights),
            "inference_library": "pmc_markov",
            "sampling_time": time.perf_counter() - began,
        }
        if k > _DOUBTFUL_K:
            warn(
                f"A few draws carry much of the weight (Pareto's k is {k:.2f}, above "
                f"{_DOUBTFUL_K}), so the posterior may have a part that was hardly seen. Draw "
                "more, use more particles, or give firmer priors.",
                ConvergenceWarning,
            )
        places = {"chain": range(shape[0]), "draw": range(draws)}
        return {name: x.assign_coords(places).assign_attrs(about) for name, x in groups.items()}

    def _labels(self) -> dict[str, Array | list[str]]:
        """Return the labels of the observations' rows and columns, by the name of each dim."""
        labels = row_labels(self.guide.objective.ensemble)
        return {f"{self.observed_name}_{key}": values for key, values in labels.items()}

    def _groups(self, kept: _FilteredPoints, distinct: int) -> Groups:
        """Return ArviZ's groups for draws shaped (chains, draws, ...), as PyMC would name them."""
        objective, axes = self.guide.objective, ("chain", "draw")
        parameters, thetas = objective.ensemble.parameters, objective.space.theta(kept.points)
        named = parameters.variables(thetas, self.held)
        variables = {
            name: ((*axes, f"{name}_dim_0")[: values.ndim], values)
            for key, values in named.items()
            if (name := variable_name(key)) in self.variables
        }
        variables[f"{self.observed_name}_seed"] = axes, kept.seeds
        variables["params"] = (*axes, "parameter"), thetas
        prior = objective.log_prior(np.vstack(list(kept.points))).reshape(kept.seeds.shape)
        statistics = {
            "lp": kept.filtered.sum(axis=2) + prior,
            "seed_acceptance": np.full(prior.shape, distinct / prior.size),
            "guide_used": np.ones(prior.shape, bool),
            "gradient_used": np.zeros(prior.shape, bool),
        }
        (dim, labels), _ = self._labels().items()
        terms = {self.observed_name: ((*axes, dim), kept.filtered)}
        return {
            "posterior": xr.Dataset(variables, {"parameter": parameters.names}),
            "sample_stats": xr.Dataset({name: (axes, x) for name, x in statistics.items()}),
            "log_likelihood": xr.Dataset(terms, {dim: labels}),
        }

    def finish(self, groups: Groups) -> Groups:
        """Add the observed data."""
        labels, observed = self._labels(), self.guide.objective.ensemble.observed
        data = xr.Dataset({self.observed_name: (list(labels), observed)}, labels)
        return groups | {"observed_data": data}
