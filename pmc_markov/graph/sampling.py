"""Running PyMC's samplers, and checking their chains the same way whichever one ran."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from pmc_markov.compute.threads import cores
from pmc_markov.core.errors import ConvergenceWarning, ModelError, warn
from pmc_markov.core.types import (
    Seed,
)
from pmc_markov.graph import versions
from pmc_markov.graph.versions import pm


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


def run_nuts(
    model: Any, start: dict[str, Any], draws: int, seed: Seed, given: dict[str, Any], dense: bool
) -> dict[str, xr.Dataset]:
    """Sample from `start`, and add pointwise log-likelihoods. `dense` adapts a full mass matrix."""
    options = {"tune": 1000, "nuts_sampler": "pymc"} | sampler_options(seed, given)
    if options["nuts_sampler"] != "nutpie" or versions.PYMC_6:
        options.setdefault("initvals", start)
    if dense and options["nuts_sampler"] == "pymc" and "step" not in options:
        options.setdefault("init", "jitter+adapt_full" if start else "adapt_full")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "QuadPotentialFullAdapt is an experimental")
        warnings.filterwarnings("ignore", "There are not enough devices")
        warnings.filterwarnings("ignore", "overflow encountered", RuntimeWarning)  # a divergence
        idata = pm.sample(draws, model=model, **options)
    if model.observed_RVs and "log_likelihood" not in versions.from_idata(idata):
        pm.compute_log_likelihood(idata, model=model, progressbar=False)
    return versions.from_idata(idata)


def run_smc(model: Any, draws: int, seed: Seed, given: dict[str, Any]) -> dict[str, xr.Dataset]:
    """Sequential Monte Carlo. The graph only calls Python functions, so it is not compiled."""
    options = {"compile_kwargs": {"mode": "FAST_COMPILE"}} | sampler_options(seed, given)
    options.pop("tune", None)  # there is no tuning phase to set
    groups = versions.from_idata(pm.sample_smc(draws, model=model, **options))
    return {name: groups[name] for name in ("posterior", "observed_data")}


def check_chains(groups: dict[str, xr.Dataset], advice: str | None = None) -> dict[str, Any]:
    """R-hat and ESS of `params`, and whether all is well. A warning says what is not.

    `advice` replaces the usual remedy for slow mixing, where its cause is known.
    """
    posterior = groups["posterior"]
    posterior = posterior[[name for name in posterior if posterior[name].dtype.kind == "f"]]
    r_hat, ess = versions.diagnostics(posterior)
    worst = np.nanmax([1.0, *np.concatenate([x.values.ravel() for x in r_hat.values()])])
    least = np.nanmin([np.inf, *np.concatenate([x.values.ravel() for x in ess.values()])])
    divergences = int(np.sum(groups.get("sample_stats", xr.Dataset()).get("diverging", 0)))
    problems = []
    if worst > 1.01:
        problems.append(f"R-hat reaches {worst:.3f}, above 1.01")
    if least < 100:
        problems.append(f"the effective sample size falls to {least:.0f}")
    if problems:
        problems = [f"{' and '.join(problems)}: {advice or 'draw more, or tune for longer'}"]
    if divergences:
        problems.append(f"there were {divergences} divergences: raise target_accept")
    if problems:
        warn(f"The chains cannot be trusted yet: {'; '.join(problems)}.", ConvergenceWarning)
    return {
        "r_hat": r_hat["params"].values.ravel(),
        "ess": ess["params"].values.ravel(),
        "converged": not problems,
    }
