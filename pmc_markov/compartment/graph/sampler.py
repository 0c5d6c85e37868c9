"""`ParticleNUTS`, a PyMC step method for a likelihood that depends on a particle filter's seed.

The seed is a variable of the model, so the chain's target is the exact posterior. A *point* is
PyMC's dict of values, and its `density` is the log posterior there. The *walk* is an adaptive
random-walk Metropolis sampler. A move's *jump* measures how far it goes; see
`AdaptiveMetropolis.jump`.
"""

import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pymc.step_methods.compound import BlockedStep, Competence
from pymc.step_methods.hmc.quadpotential import QuadPotentialFullAdapt
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.tensor.random.basic import IntegersRV

from pmc_markov.compartment.graph.densities import Densities, Point
from pmc_markov.compartment.likelihoods.base import GRADIENT_COST
from pmc_markov.compute.random_kernels import SEEDS
from pmc_markov.core.errors import ConvergenceWarning, ModelError, warn
from pmc_markov.core.silence import ignoring
from pmc_markov.core.types import Array
from pmc_markov.graph.types import PyMCModel, Tensor
from pmc_markov.graph.versions import (
    models_being_sampled,
    options_for_steps,
    pm,
    set_target_accept,
    steps_being_built,
    with_nuts_progress,
)
from pmc_markov.inference.samplers.metropolis import AdaptiveMetropolis

_FIRST_SD = 0.1  # of the walk, if nothing is known; it adapts within a few dozen steps
_WALK_STEPS = (2, 16)  # in one draw: the most is as expensive as a tree of NUTS
_LEARNING_STEPS = 10
_WANTED_JUMP = 2.0  # of one draw, summed over its steps; see `AdaptiveMetropolis.jump`
_TRIAL = (50, 120)  # the tuning draws between which NUTS is judged, once it has a step size
_RATE_MEMORY, _LEAST_RATE = 50, 0.02
_STICKY = 0.25  # a rate of new seeds that means a log-likelihood with an sd above 1.6
_BLANKS = {np.float64: np.nan, np.int64: 0, int: 0, bool: False}
_NO_NUTS = {name: _BLANKS.get(kind) for name, (kind, _) in pm.NUTS.stats_dtypes_shapes.items()}


@dataclass
class _Trial:
    """Which kinds of move are still in use, and how far NUTS has moved for its cost."""

    nuts: bool
    walk: bool = True
    draws: int = 0
    jumps: float = 0.0
    cost: float = 0.0

    def record(self, jump: float, gradients: float, walked: float) -> None:
        """Count one draw of NUTS. At the end of the trial, keep either NUTS or the walk.

        The draw made this `jump`, and took so many `gradients`. `walked` is the walk's mean jump
        for the cost of one filter.
        """
        self.draws += 1
        if self.draws > _TRIAL[0]:
            self.jumps += jump
            self.cost += GRADIENT_COST * (1 + gradients)
        if self.draws == _TRIAL[1]:
            self.nuts = bool(self.jumps / self.cost > walked)
            self.walk = not self.nuts


class SeedRV(IntegersRV):
    """A filter's seed. All seeds are equally likely."""


@_logprob.register(SeedRV)
def _seed_logprob(op: SeedRV, values: list[Tensor], *inputs: Tensor, **kwargs: Any) -> Tensor:
    """Return a seed's log probability, less a constant: 0 in its range, and -inf outside."""
    return pt.where((values[0] >= 0) & (values[0] < SEEDS), 0.0, -np.inf)


@_support_point.register(SeedRV)
def _seed_support_point(op: SeedRV, rv: Tensor, *inputs: Tensor) -> Tensor:
    """Return the seed at which chains start, which is the middle of its range."""
    return pt.constant(SEEDS // 2, dtype="int64")


def _seeds(model: PyMCModel) -> list[Tensor]:
    """Return the value variables of a model's filter seeds."""
    return [model.rvs_to_values[rv] for rv in model.free_RVs if isinstance(rv.owner.op, SeedRV)]


class Tuning(NamedTuple):
    """What a search has learned about a model whose variable `params` holds the parameters."""

    root: Array  # its columns are the posterior's axes, on the parameters' scale
    gradient: bool  # whether the filter's gradient is steady enough for NUTS to be tried


class _StepName:
    """The key of a step's options in `pm.sample`, which files `target_accept` under NUTS's."""

    def __get__(self, instance: object, owner: type) -> str:
        return "nuts" if "nuts" in options_for_steps() else "particle_nuts"


@with_nuts_progress
class ParticleNUTS(BlockedStep):
    """A sampler for a likelihood that depends on a seed. Its target is the exact posterior.

    `pm.sample` chooses it by itself for a model with a `ParticleLikelihood`. Each draw updates the
    seed by Metropolis. It then moves the parameters by NUTS given the seed, or by steps that need
    no gradient and take a new seed each. Both are tried while tuning, and the one that moves
    further for its cost is kept. So a gradient that is mostly noise cannot freeze a chain.

    At a fixed seed the log-likelihood is rough, with some standard deviation s. No step size then
    has an acceptance above 2 Phi(-s / sqrt 2), and the usual tuning would shrink the step to
    nothing. That ceiling is also the rate at which new seeds are accepted, so unless you give a
    `target_accept`, NUTS aims at 0.75 times that rate.

    Parameters
    ----------
    vars : list, optional
        By default the seeds and all continuous variables.
    max_treedepth : int
    keep_nuts : bool
        Whether to skip that trial, and move the parameters by NUTS however noisy the gradient is.
    **kwargs
        Passed to `pm.NUTS`.
    """

    name = _StepName()
    default_blocked = True
    stats_dtypes_shapes = pm.NUTS.stats_dtypes_shapes | {
        "seed_acceptance": (np.float64, []),
        "gradient_used": (bool, []),
        "guide_used": (bool, []),
    }

    def __init__(
        self,
        vars: list[Tensor] | None = None,
        *,
        model: PyMCModel | None = None,
        max_treedepth: int = 5,
        keep_nuts: bool = False,
        **kwargs: Any,
    ) -> None:
        model = pm.modelcontext(model)
        self._seeds = [seed.name for seed in _seeds(model)]
        chosen = model.value_vars if vars is None else get_value_vars_from_user_vars(vars, model)
        continuous = [v for v in chosen if v in model.continuous_value_vars]
        if not self._seeds:
            raise ModelError("ParticleNUTS needs a model with a ParticleLikelihood.")
        if not continuous and model.continuous_value_vars:
            raise ModelError(
                "Another sampler was given the parameters of a ParticleLikelihood. pm.NUTS would "
                "tune its step to nothing and give a wrong posterior: leave out step=, or use "
                "pmm.ParticleNUTS(). For a random walk, give pm.Metropolis the seed as well."
            )
        self.vars = [*continuous, *_seeds(model)]
        self.blocked = True
        self.var_names = tuple(v.name for v in self.vars)
        self.rng = get_random_generator(kwargs.pop("rng", None))
        kwargs.pop("blocked", None)
        self._learned: Tuning | None = kwargs.pop("learned", None)
        self._keeps_nuts = keep_nuts
        self._aims_itself = "target_accept" not in kwargs
        depths = {"max_treedepth": max_treedepth, "early_max_treedepth": min(max_treedepth, 4)}
        self._nuts = pm.NUTS(continuous, model=model, rng=self.rng.spawn(1)[0], **depths | kwargs)
        self._densities = Densities(model, continuous, with_params=self._learned is not None)
        self.reset_tuning()

    @property
    def tune(self) -> bool:
        """Whether the sampler still adapts, as a bool."""
        return self._nuts.tune

    @tune.setter
    def tune(self, value: bool) -> None:
        self._nuts.tune = value

    def reset_tuning(self) -> None:
        """Forget what was learned, for a new chain."""
        self._nuts.reset_tuning()
        self._nuts.iter_count, self._rate = 0, 0.5
        self._last: tuple[Point, float] | None = None
        self._walk: AdaptiveMetropolis | None = None
        worth_a_trial = self._learned is None or self._learned.gradient
        self._trial = _Trial(nuts=self._keeps_nuts or worth_a_trial, walk=not self._keeps_nuts)

    def set_rng(self, rng: np.random.Generator) -> None:
        """Seed a chain (PyMC 5)."""
        self.rng = get_random_generator(rng, copy=False)
        self._nuts.set_rng(self.rng.spawn(1)[0])

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        """Seed a chain (PyMC 6)."""
        self.rng = get_random_generator(rng, copy=False)
        self._nuts.setup_chain(self.rng.spawn(1)[0], tune, draws)

    def _known_density(self, point: Point) -> float:
        """Return the log density at a point, reusing the last step's if nothing has moved."""
        if self._last is not None:
            left_at, density = self._last
            if all(np.array_equal(point[name], value) for name, value in left_at.items()):
                return density
        return self._densities.whole(point)

    def _reseeded(self, point: Point) -> Point:
        """Return a copy of a point, with new random seeds."""
        return point | {name: np.array(self.rng.integers(SEEDS)) for name in self._seeds}

    def _first_walk(self, point: Point) -> AdaptiveMetropolis:
        """Build the walk, with the covariance that a search found, or else a small round one."""
        size = len(self._densities.position(point))
        if self._learned is None:
            return AdaptiveMetropolis(_FIRST_SD**2 * np.eye(size))
        slope = self._densities.params_slope(point)
        root = np.linalg.lstsq(slope, self._learned.root, rcond=0)[0]
        return AdaptiveMetropolis(root @ root.T)

    def _update_seeds(self, point: Point, density: float) -> tuple[Point, float, float]:
        """Propose new seeds. Return the next point, its log density and the acceptance chance."""
        proposed = self._reseeded(point)
        trial = self._densities.whole(proposed)
        with np.errstate(invalid="ignore"):
            log_ratio = np.subtract(trial, density)
            chance = float(np.nan_to_num(np.exp(np.minimum(log_ratio, 0))))
        return (proposed, trial, chance) if self.rng.random() < chance else (point, density, chance)

    def _walk_on(
        self, point: Point, density: float, walk: AdaptiveMetropolis, steps: int
    ) -> tuple[Point, float]:
        """Take random-walk steps, and return the last point and its log density.

        Each step proposes new seeds too, and so needs no more particles than NUTS does.
        """
        visited = {density: point}

        def with_new_seeds(position: Array) -> float:
            """Return the log density of a proposed position at new seeds, and keep its point."""
            proposed = self._densities.moved(self._reseeded(point), position)
            visited[value := self._densities.whole(proposed)] = proposed
            return value

        x = self._densities.position(point)
        end, value = walk.advance(x, density, with_new_seeds, steps, self.rng)
        return (point, density) if end is x else (visited[value], value)

    def step(self, point: Point) -> tuple[Point, list[dict[str, float | None]]]:
        """Update the seeds, and then the parameters.

        Returns
        -------
        tuple of (dict, list of dict)
            The new point, and a list with one dict of the sampler's statistics.
        """
        began, trial = time.perf_counter(), self._trial
        self._walk = walk = self._walk or self._first_walk(point)
        walk.learning = self.tune
        point, density, chance = self._update_seeds(point, self._known_density(point))
        if self.tune:
            self._rate += (chance - self._rate) / _RATE_MEMORY
            walk.ceiling = max(self._rate, _LEAST_RATE)
        stats = _NO_NUTS | {"step_size": walk.scale, "tree_size": 0.0, "perf_counter_start": began}
        if trial.walk:
            steps = int(np.clip(_WANTED_JUMP / (walk.mean_jump + 1e-9), *_WALK_STEPS))
            # While it learns, the walk cannot know how much of the posterior it has yet to see.
            steps = max(steps, _LEARNING_STEPS * self.tune)
            point, density = self._walk_on(point, density, walk, steps)
        if trial.nuts:
            if self._aims_itself:
                set_target_accept(self._nuts, 0.75 * max(self._rate, _LEAST_RATE))
            before = self._densities.position(point)
            point, (stats,) = self._nuts.step(point)
            density, after = float(stats["model_logp"]), self._densities.position(point)
            if self.tune and trial.walk:
                walk.remember(after)
                trial.record(walk.jump(after - before), stats["tree_size"], walk.mean_jump)
        self._last = {name: np.copy(x) for name, x in point.items()}, density
        stats |= {
            "model_logp": density,
            "seed_acceptance": chance,
            "gradient_used": trial.nuts,
            "guide_used": False,
        }
        return point, [stats]

    def stop_tuning(self) -> None:
        """End the tuning, and warn if seeds are hardly ever accepted."""
        self.tune = False
        if self._rate < 0.1:
            warn(
                f"Only {self._rate:.0%} of new seeds are accepted, so chains will stick. Use more "
                "particles.",
                ConvergenceWarning,
            )

    @staticmethod
    def competence(var: Tensor, has_grad: bool) -> Competence:
        """Claim the seeds, and the continuous variables of any model that has one.

        Returns
        -------
        Competence
            `IDEAL` for such a variable, and `INCOMPATIBLE` for any other.
        """
        beside_seed = any(
            var in model.free_RVs and _seeds(model) for model in models_being_sampled()
        )
        claimed = isinstance(getattr(var.owner, "op", None), SeedRV) or (has_grad and beside_seed)
        return Competence.IDEAL if claimed else Competence.INCOMPATIBLE


def warn_of_plain_nuts() -> None:
    """Warn if the caller is taking a filter's gradient for one of PyMC's own gradient samplers.

    With the seed in a second step method, no other code of ours would run to notice.
    """
    steps = steps_being_built()
    if steps and not any(isinstance(step, ParticleNUTS) for step in steps):
        warn(
            f"{type(steps[0]).__name__} would tune its step to nothing on a ParticleLikelihood, "
            "and give a wrong posterior. Leave out step=, or use pmm.ParticleNUTS().",
            ConvergenceWarning,
        )


def particle_step(model: PyMCModel, learned: Tuning) -> ParticleNUTS:
    """Build a `ParticleNUTS` that uses a search's results, and learns a full mass matrix."""
    size = learned.root.shape[1]
    with ignoring("QuadPotentialFullAdapt is an experimental"):
        potential = QuadPotentialFullAdapt(size, np.zeros(size), _FIRST_SD**2 * np.eye(size), 1, 25)
    return ParticleNUTS(model=model, potential=potential, learned=learned)


def advice(stats: xr.Dataset) -> str | None:
    """Return why chains may not have mixed and what to do, if their `sample_stats` show a cause."""
    if "seed_acceptance" not in stats:
        return None
    rate = float(stats["seed_acceptance"].mean())
    if "guide_used" in stats and stats["guide_used"].any():
        return (
            "the filter's noise and the Gaussian approximation's error make the weights so uneven "
            f"that only {rate:.0%} of the draws differ; draw more"
        ) + ", or use more particles" * (rate < _STICKY)
    if rate < _STICKY:
        return (
            f"the filter is so noisy that only {rate:.0%} of seeds are accepted; use more particles"
        )
    if not stats["gradient_used"].any():
        return "the gradient was too noisy to help, so the chains took smaller steps; draw more"
    return None


pm.STEP_METHODS.append(ParticleNUTS)
