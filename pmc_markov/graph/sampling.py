"""Running PyMC's samplers, and checking their chains the same way whichever one ran."""

import logging
import warnings
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pmc_markov.compute.threads import cores
from pmc_markov.core.errors import ConvergenceWarning, ModelError, warn
from pmc_markov.core.types import Seed
from pmc_markov.graph import versions
from pmc_markov.graph.processes import stopped_whole, without_rerunning_main
from pmc_markov.graph.versions import pm

_LOG = logging.getLogger("pymc")  # beside PyMC's own account of each run
_LONG_TUNE = 1000
# For a whitened posterior, only the step size need be learned. Chains start as far apart as its
# draws are, and a lower acceptance saves gradients. At 0.8 or less, a weak rate's tail diverges.
_QUICK = {"tune": 150, "target_accept": 0.85, "init": "jitter+adapt_diag"}
CAREFUL, THINNING = 0.99, 4  # for a posterior with a long tail, in which 0.97 still diverges
CHECKABLE = 500  # with fewer draws, R-hat passes 1.01 by chance
_CHOICES = {"tune", "step", "nuts", "target_accept", "init", "trace", "callback"}


def sampler_options(seed: Seed, given: dict[str, Any]) -> dict[str, Any]:
    """The user's options over ours: four chains, and no more processes than cores."""
    given = dict(given)
    if seed is not None and "random_seed" in given:
        raise ModelError("Give seed or random_seed, not both.")
    seed = given.pop("random_seed", seed)
    chains = given.get("chains") or 4
    defaults = {
        "chains": chains,
        "cores": min(chains, cores()),
        "compute_convergence_checks": False,
    }
    return defaults | given | {"random_seed": int(np.random.default_rng(seed).integers(2**30))}


def refuse_other_samplers(given: dict[str, Any], reason: str) -> None:
    """For families that only one sampler can serve."""
    if (sampler := given.get("nuts_sampler") or "pymc") != "pymc":
        raise ModelError(
            f"nuts_sampler={sampler!r} cannot sample this model. {reason}: leave it out."
        )
    for option in {"step", "target_accept"} & set(given):
        raise ModelError(f"{option}= cannot be set for this model. {reason}: leave it out.")


class Shape(NamedTuple):
    """What is known of a posterior before it is sampled."""

    dense: bool  # NUTS must learn a full mass matrix
    whitened: bool  # it is nearly a standard normal, so there is little to learn
    target_accept: float  # where tuning is long


def run_nuts(
    model: Any, draws: int, seed: Seed, given: dict[str, Any], dense: bool = False
) -> dict[str, xr.Dataset]:
    """One run of `pm.sample`. `dense` adapts a full mass matrix."""
    options = {"tune": _LONG_TUNE, "nuts_sampler": "pymc"} | sampler_options(seed, given)
    if dense and options["nuts_sampler"] == "pymc" and "step" not in options:
        options.setdefault("init", "adapt_full")
    with warnings.catch_warnings(), stopped_whole(), without_rerunning_main():
        warnings.filterwarnings("ignore", "QuadPotentialFullAdapt is an experimental")
        warnings.filterwarnings("ignore", "There are not enough devices")
        warnings.filterwarnings("ignore", "overflow encountered", RuntimeWarning)  # a divergence
        return versions.from_idata(pm.sample(draws, model=model, **options))


def with_log_likelihood(
    model: Any, groups: dict[str, xr.Dataset], progressbar: bool = False
) -> dict[str, xr.Dataset]:
    """The groups, with the pointwise log-likelihoods that LOO needs."""
    if "log_likelihood" in groups:
        return groups
    idata = versions.to_idata(groups)
    pm.compute_log_likelihood(idata, model=model, progressbar=progressbar)
    return versions.from_idata(idata)


def _thinned(groups: dict[str, xr.Dataset], step: int) -> dict[str, xr.Dataset]:
    """Every `step`-th draw. One counts as divergent if any that it stands for was."""
    result = {}
    for name, group in groups.items():
        result[name] = group
        if "draw" in group.dims:
            kept = group.isel(draw=slice(step - 1, None, step))
            result[name] = kept.assign_coords(draw=np.arange(kept.sizes["draw"]))
        if "diverging" in group:
            flags = group["diverging"].values
            merged = flags.reshape(len(flags), -1, step).any(axis=2)
            result[name] = result[name].assign(diverging=(("chain", "draw"), merged))
    return result


def sample_with_checks(
    model: Any, draws: int, seed: Seed, given: dict[str, Any], shape: Shape
) -> dict[str, xr.Dataset]:
    """Run NUTS as cheaply as passes the checks, unless the user has chosen how to run it."""
    aim = {} if "step" in given or "nuts" in given else {"target_accept": shape.target_accept}
    attempts: list[tuple[dict[str, Any], int]] = [(aim, 1)]
    if draws >= CHECKABLE and not _CHOICES & set(given):
        if shape.whitened and given.get("nuts_sampler", "pymc") == "pymc":
            attempts.insert(0, (_QUICK, 1))
        attempts.append(({"target_accept": CAREFUL}, THINNING))
    for number, (options, thinning) in enumerate(attempts, 1):
        groups = run_nuts(model, draws * thinning, seed, options | given, shape.dense)
        groups = _thinned(groups, thinning) if thinning > 1 else groups
        if number == len(attempts) or not (problems := problems_of(groups)):
            break
        _LOG.info("%s. Sampling again, with more care.", "; ".join(problems))
    if "step" not in given:
        groups["posterior"] = groups["posterior"].assign_attrs(sampler="NUTS")
    return with_log_likelihood(model, groups)


def run_smc(model: Any, draws: int, seed: Seed, given: dict[str, Any]) -> dict[str, xr.Dataset]:
    """Sequential Monte Carlo. The graph only calls Python functions, so it is not compiled."""
    options = {"compile_kwargs": {"mode": "FAST_COMPILE"}} | sampler_options(seed, given)
    options.pop("tune", None)  # there is no tuning phase to set
    with stopped_whole(), without_rerunning_main():
        groups = versions.from_idata(pm.sample_smc(draws, model=model, **options))
    return {name: groups[name] for name in ("posterior", "observed_data")}


class _Diagnosis(NamedTuple):
    r_hat: xr.Dataset
    ess: xr.Dataset
    divergences: int

    def problems(self, advice: str | None) -> list[str]:
        worst = np.nanmax([1.0, *np.concatenate([x.values.ravel() for x in self.r_hat.values()])])
        least = np.nanmin([np.inf, *np.concatenate([x.values.ravel() for x in self.ess.values()])])
        slow = [f"R-hat reaches {worst:.3f}, above 1.01"] * bool(worst > 1.01)
        slow += [f"the effective sample size falls to {least:.0f}"] * bool(least < 100)
        found = [f"{' and '.join(slow)}: {advice or 'draw more, or tune for longer'}"] * bool(slow)
        if self.divergences:
            found.append(f"there were {self.divergences} divergences: raise target_accept")
        return found


def _diagnose(groups: dict[str, xr.Dataset]) -> _Diagnosis:
    posterior = groups["posterior"]
    posterior = posterior[[name for name in posterior if posterior[name].dtype.kind == "f"]]
    r_hat, ess = versions.diagnostics(posterior)
    moves = (posterior != posterior.isel(chain=0, draw=0, drop=True)).any(["chain", "draw"])
    frozen = not any(x.any() for x in moves.values())  # else what never moves was held on purpose
    divergences = int(np.sum(groups.get("sample_stats", xr.Dataset()).get("diverging", 0)))
    return _Diagnosis(r_hat.where(moves), ess.where(moves, 1 if frozen else np.nan), divergences)


def problems_of(groups: dict[str, xr.Dataset]) -> list[str]:
    """What `check_chains` would warn of."""
    return _diagnose(groups).problems(None)


def check_chains(groups: dict[str, xr.Dataset], advice: str | None = None) -> dict[str, Any]:
    """R-hat and ESS of `params`, and whether all is well. A warning says what is not.

    `advice` replaces the usual remedy for slow mixing, where its cause is known.
    """
    diagnosis = _diagnose(groups)
    if problems := diagnosis.problems(advice):
        warn(f"The chains cannot be trusted yet: {'; '.join(problems)}.", ConvergenceWarning)
    return {
        "r_hat": diagnosis.r_hat["params"].values.ravel(),
        "ess": diagnosis.ess["params"].values.ravel(),
        "converged": not problems,
    }
