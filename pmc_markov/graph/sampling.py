"""The one driver of every sampler: it tries, checks the chains, and tries again with more care.

A sampler only turns a log density into chains. Whichever one ran, its chains are held to PyMC's own
standard, and come back as ArviZ's groups.
"""

import logging
import numbers
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import xarray as xr

from pmc_markov.compute.threads import cores
from pmc_markov.core.errors import ConvergenceWarning, ModelError, UnsuitedError, warn
from pmc_markov.core.limits import check_limit, whole_number
from pmc_markov.core.types import Array, Options, Seed
from pmc_markov.graph import versions
from pmc_markov.graph.types import Groups

_LOG = logging.getLogger("pymc")  # beside PyMC's own account of each run
_MOST_R_HAT, _LEAST_ESS = 1.01, 100  # PyMC's limits; the second is for each chain
_CHECKABLE = 500  # with fewer draws, R-hat passes its limit by chance
THINNING = 4  # a last try makes so many times the draws, and keeps one in so many
# With any of these options the user has chosen how to sample, so there is only one try.
_CHOICES = {"tune", "step", "nuts", "target_accept", "init", "trace", "callback"}
_LEAST = {"draws": 1, "tune": 0, "chains": 1, "cores": 1}
_PLAIN = {"tune", "chains", "cores", "progressbar", "random_seed"}


class Effort(NamedTuple):
    """How hard one try works."""

    settings: Options  # the sampler's own, such as `target_accept`
    thinning: int = 1
    is_shortcut: bool = False  # whether it is worth a try only if another may follow
    is_final: bool = False  # whether it is kept even if it fails the checks, as the rest are slower


class Sampler(Protocol):
    """From a log density to chains."""

    name: str | None  # for a printed fit
    efforts: Sequence[Effort]  # from the cheapest to the most careful

    def run(self, draws: int, effort: Effort, options: Options) -> Groups:
        """So many draws in each chain, after any thinning. It may raise `UnsuitedError`."""

    def finish(self, groups: Groups) -> Groups:
        """The groups of the try that is kept, with whatever was too expensive to add to each."""


class Diagnosis(NamedTuple):
    """The checks of some chains."""

    r_hat: Array  # of each entry of `params`
    ess: Array
    slow: list[str]  # what shows that some variable has not mixed
    divergences: int

    @classmethod
    def of(cls, groups: Groups) -> "Diagnosis":
        """Check every continuous variable of the posterior."""
        posterior = groups["posterior"]
        posterior = posterior[[name for name in posterior if posterior[name].dtype.kind == "f"]]
        r_hat, ess = versions.diagnostics(posterior)
        moves = (posterior != posterior.isel(chain=0, draw=0, drop=True)).any(["chain", "draw"])
        frozen = not any(x.any() for x in moves.values())  # else what never moves was held
        r_hat, ess = r_hat.where(moves), ess.where(moves, 1 if frozen else np.nan)
        worst = np.nanmax([1.0, *np.concatenate([x.values.ravel() for x in r_hat.values()])])
        least = np.nanmin([np.inf, *np.concatenate([x.values.ravel() for x in ess.values()])])
        slow = []
        if worst > _MOST_R_HAT:
            slow.append(f"R-hat reaches {worst:.3f}, above {_MOST_R_HAT}")
        if least < _LEAST_ESS * posterior.sizes["chain"]:
            slow.append(
                f"the effective sample size falls to {least:.0f}, under {_LEAST_ESS} a chain"
            )
        divergences = int(np.sum(groups.get("sample_stats", xr.Dataset()).get("diverging", 0)))
        return cls(r_hat["params"].values.ravel(), ess["params"].values.ravel(), slow, divergences)

    def problems(self, advice: str | None = None) -> str:
        """What is wrong and its remedy, or "". `advice` replaces the usual one for slow mixing."""
        found = []
        if self.slow:
            found.append(f"{' and '.join(self.slow)}: {advice or 'draw more, or tune for longer'}")
        if self.divergences:
            found.append(f"there were {self.divergences} divergences: raise target_accept")
        return "; ".join(found)


def check_chains(groups: Groups, advice: str | None = None) -> Diagnosis:
    """The checks of the chains that a fit is made from, with a warning if any fails."""
    diagnosis = Diagnosis.of(groups)
    if problems := diagnosis.problems(advice):
        warn(f"The chains cannot be trusted yet: {problems}.", ConvergenceWarning)
    return diagnosis


def check_length(draws: int, given: Options, parameters: int) -> None:
    """Refuse chains that are too many or too long to hold, before any search for their start."""
    chains = whole_number("chains", given.get("chains") or 4)
    kept = chains * whole_number("draws", draws, 0)
    check_limit(
        "draws in all chains", kept + chains * whole_number("tune", given.get("tune") or 0, 0)
    )
    check_limit("values in one result", kept * parameters)


def is_plain(draws: int, given: Options) -> bool:
    """Whether a call of `sample` asks for nothing that only `pm.sample` can give, or judge."""
    counts = {name: x for name, x in (given | {"draws": draws}).items() if name in _LEAST}
    return set(given) <= _PLAIN and all(
        isinstance(x, numbers.Integral) and int(x) >= _LEAST[name] for name, x in counts.items()
    )


def refuse_other_samplers(given: Options, reason: str) -> None:
    """Refuse the options that would choose a sampler, in a family that only one can serve."""
    if (sampler := given.get("nuts_sampler") or "pymc") != "pymc":
        raise ModelError(
            f"nuts_sampler={sampler!r} cannot sample this model. {reason}: leave it out."
        )
    for option in {"step", "target_accept"} & set(given):
        raise ModelError(f"{option}= cannot be set for this model. {reason}: leave it out.")


def _options(seed: Seed, given: Options) -> Options:
    """The user's options over ours: four chains, and no more processes than cores."""
    if seed is not None and "random_seed" in given:
        raise ModelError("Give seed or random_seed, not both.")
    random, chains = np.random.default_rng(given.get("random_seed", seed)), given.get("chains") or 4
    defaults = {"chains": chains, "cores": min(chains, cores())}
    return defaults | given | {"random_seed": int(random.integers(2**30))}


def _best_try(sampler: Sampler, draws: int, options: Options, is_last: bool) -> Groups:
    """The first of a sampler's tries that passes the checks.

    If none does, the last sampler gives its last try, and any other raises `UnsuitedError`.
    """
    may_retry = draws >= _CHECKABLE and not _CHOICES & set(options)
    efforts = (
        sampler.efforts if may_retry else [x for x in sampler.efforts if not x.is_shortcut][:1]
    )
    for effort in efforts:
        groups = sampler.run(draws, effort, options)
        if (is_last or effort.is_final) and effort is efforts[-1]:
            return groups
        diagnosis = Diagnosis.of(groups)
        if not (diagnosis.divergences or (may_retry and diagnosis.slow)):
            return groups
        if effort is not efforts[-1]:
            _LOG.info("%s. Sampling again, with more care.", diagnosis.problems())
    raise UnsuitedError(diagnosis.problems())


def sample_checked(samplers: Sequence[Sampler], draws: int, seed: Seed, given: Options) -> Groups:
    """Chains from the first of `samplers` that suits, made as cheaply as passes the checks.

    `given` has the user's options, by the names that `pm.sample` has for them.
    """
    options = _options(seed, given)
    for sampler in samplers:
        try:
            groups = _best_try(sampler, draws, options, sampler is samplers[-1])
            break
        except UnsuitedError as reason:
            _LOG.info("Using NUTS in place of %s: %s.", sampler.name, reason)
    if sampler.name:
        groups["posterior"] = groups["posterior"].assign_attrs(sampler=sampler.name)
    return sampler.finish(groups)
