"""NUTS for a likelihood that depends on a seed."""

import sys
import traceback
import warnings
import weakref
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pymc.step_methods.compound import BlockedStep, Competence
from pymc.step_methods.hmc.quadpotential import QuadPotentialFullAdapt
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.tensor.random.basic import IntegersRV

from pmc_markov.compute.random_kernels import SEEDS
from pmc_markov.core.errors import ConvergenceWarning, ModelError, warn
from pmc_markov.core.types import (
    Array,
)
from pmc_markov.graph.types import PyMCModel, Tensor
from pmc_markov.graph.versions import pm


class SeedRV(IntegersRV):
    """A filter's seed. All seeds are equally likely."""


@_logprob.register(SeedRV)
def _seed_logprob(op: SeedRV, values: Any, *inputs: Any, **kwargs: Any) -> Tensor:
    return pt.where((values[0] >= 0) & (values[0] < SEEDS), 0.0, -np.inf)


@_support_point.register(SeedRV)
def _seed_support_point(op: SeedRV, rv: Any, *inputs: Any) -> Tensor:
    return pt.constant(SEEDS // 2, dtype="int64")


def _seeds(model: Any) -> list[Any]:
    return [model.rvs_to_values[rv] for rv in model.free_RVs if isinstance(rv.owner.op, SeedRV)]


class ParticleNUTS(BlockedStep):
    """Metropolis on the filter's seed, then NUTS given the seed. Its target is the exact posterior.

    `pm.sample` chooses it by itself for a model with a `ParticleLikelihood`. At a fixed seed the
    log-likelihood is rough, with some standard deviation s, so no step size has an acceptance
    above 2 Phi(-s / sqrt 2), and the usual tuning would shrink the step to nothing. That ceiling
    is also the rate at which new seeds are accepted, so this aims at 0.75 times that rate.

    Parameters
    ----------
    vars : list, optional
        By default the seeds and all continuous variables.
    max_treedepth : int
    **kwargs
        Passed to `pm.NUTS`.
    """

    name = "particle_nuts"
    default_blocked = True
    stats_dtypes_shapes = pm.NUTS.stats_dtypes_shapes | {"seed_acceptance": (np.float64, [])}
    _progressbar_config = staticmethod(pm.NUTS._progressbar_config)
    _make_progressbar_update_functions = staticmethod(pm.NUTS._make_progressbar_update_functions)

    def __init__(
        self,
        vars: list[Tensor] | None = None,
        *,
        model: PyMCModel | None = None,
        max_treedepth: int = 5,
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
        depths = {"max_treedepth": max_treedepth, "early_max_treedepth": min(max_treedepth, 4)}
        self._nuts = pm.NUTS(continuous, model=model, rng=self.rng.spawn(1)[0], **depths | kwargs)
        self.reset_tuning()

    @property
    def tune(self) -> bool:
        """Whether the step size and the mass matrix still adapt."""
        return self._nuts.tune

    @tune.setter
    def tune(self, value: bool) -> None:
        self._nuts.tune = value

    def reset_tuning(self) -> None:
        """Forget what was learned, for a new chain."""
        self._nuts.reset_tuning()
        self._nuts.iter_count, self._rate = 0, 0.5
        self._last: tuple[dict[str, Any], float] | None = None

    def set_rng(self, rng: np.random.Generator) -> None:
        """Seed a chain (PyMC 5)."""
        self.rng = get_random_generator(rng, copy=False)
        self._nuts.set_rng(self.rng.spawn(1)[0])

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        """Seed a chain (PyMC 6)."""
        self.rng = get_random_generator(rng, copy=False)
        self._nuts.setup_chain(self.rng.spawn(1)[0], tune, draws)

    def _density(self, point: dict[str, Any]) -> float:
        for name, shared in self._nuts.shared.items():
            shared.set_value(point[name], borrow=True)
        position = np.concatenate([np.ravel(point[name]) for name in self._nuts.var_names])
        return float(self._nuts._logp_dlogp_func._pytensor_function(position)[0])

    def _known_density(self, point: dict[str, Any]) -> float:
        """`_density`, which the last step left behind unless another sampler has moved since."""
        if self._last is not None:
            left_at, density = self._last
            if all(np.array_equal(point[name], value) for name, value in left_at.items()):
                return density
        return self._density(point)

    def step(self, point: dict[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """One update of the seeds, and one of the parameters."""
        here = self._known_density(point)
        proposed = point | {name: np.array(self.rng.integers(SEEDS)) for name in self._seeds}
        chance = np.nan_to_num(np.exp(min(self._density(proposed) - here, 0.0)))
        if self.tune:
            self._rate += (chance - self._rate) / 50
            self._nuts.step_adapt._target = 0.75 * max(self._rate, 0.02)
        point, (stats,) = self._nuts.step(proposed if self.rng.random() < chance else point)
        self._last = {name: np.copy(x) for name, x in point.items()}, float(stats["model_logp"])
        return point, [stats | {"seed_acceptance": chance}]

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
        """Claim the seeds, and the continuous variables of any model that has one."""
        models = [*OWNERS, *filter(None, [pm.Model.get_context(error_if_none=False)])]
        beside_seed = any(var in model.free_RVs and _seeds(model) for model in models)
        claimed = isinstance(getattr(var.owner, "op", None), SeedRV) or (has_grad and beside_seed)
        return Competence.IDEAL if claimed else Competence.INCOMPATIBLE


def warn_of_plain_nuts() -> None:
    """Warn if the caller is taking a filter's gradient for one of PyMC's own gradient samplers.

    With the seed in a second step method, no other code of ours would run to notice.
    """
    callers = [frame.f_locals.get("self") for frame, _ in traceback.walk_stack(sys._getframe())]
    steps = [caller for caller in callers if isinstance(caller, BlockedStep)]
    if steps and not any(isinstance(step, ParticleNUTS) for step in steps):
        warn(
            f"{type(steps[0]).__name__} would tune its step to nothing on a ParticleLikelihood, "
            "and give a wrong posterior. Leave out step=, or use pmm.ParticleNUTS().",
            ConvergenceWarning,
        )


def particle_step(model: Any, spread: Array) -> ParticleNUTS:
    """A step that learns a full mass matrix, from a guess at each variable's spread."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "QuadPotentialFullAdapt is an experimental")
        potential = QuadPotentialFullAdapt(len(spread), 0 * spread, np.diag(spread**2), 1, 51)
    return ParticleNUTS(model=model, potential=potential)


# The models that have seeds. PyMC does not tell a step method which model it samples.
OWNERS: weakref.WeakSet[Any] = weakref.WeakSet()
pm.STEP_METHODS.append(ParticleNUTS)
