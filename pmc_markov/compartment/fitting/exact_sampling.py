"""`sample()` for an exact likelihood by the compiled NUTS, with its draws as ArviZ's groups."""

import functools
import logging
import time
from typing import Any

import numpy as np
import xarray as xr

from pmc_markov.compartment.fitting.exact import SmoothObjective, find_maximum
from pmc_markov.compartment.fitting.objective import Coordinates, searching
from pmc_markov.compartment.graph.distributions import row_labels
from pmc_markov.compartment.likelihoods.base import SeriesLikelihood
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array, Seed
from pmc_markov.graph.priors import variable_name
from pmc_markov.graph.sampling import CAREFUL, CHECKABLE, THINNING, problems_of, sampler_options
from pmc_markov.inference.graph.bounded import separate_priors
from pmc_markov.inference.parameters import from_free, off_bounds, to_free, variable_from_bound
from pmc_markov.inference.samplers.nuts import Target
from pmc_markov.inference.samplers.nuts_chains import (
    NutsChains,
    SeparatePriors,
    prior_expansion,
    spline_terms,
)
from pmc_markov.inference.samplers.steering import UnsuitedError
from pmc_markov.inference.samplers.warps import Warp

NAME = "compiled NUTS"
_LOG = logging.getLogger("pymc")  # where PyMC's own NUTS gives its account
_TUNE, _AIM = 400, 0.8
_FAITHFUL = 1e-4  # the most by which a spline may miss a log prior, at any draw


def _target(
    likelihood: SeriesLikelihood,
    priors: SeparatePriors,
    theta: Array,
    moving: Array,
    scatter: float,
) -> Target:
    """The posterior, whitened at its mode."""
    if (compiled := likelihood.compiled()) is None:
        raise UnsuitedError("a parameter moves a jump")
    bounds, theta = likelihood.ensemble.parameters.bounds.copy(), theta.copy()
    bounds[moving] = priors.bounds
    theta[moving] = off_bounds(np.clip(theta[moving], *priors.bounds.T), priors.bounds)
    splines = priors.splines(to_free(theta[moving], priors.bounds), np.ones(len(moving)))
    space = Coordinates(theta, moving, bounds, np.ones(len(theta)))
    objective = SmoothObjective(likelihood, space, functools.partial(prior_expansion, splines))
    with searching("Seeking the posterior"):
        top = find_maximum(objective, scatter)
    if not np.isfinite(top.found.expansion.value):
        raise UnsuitedError("no point has a finite gradient")
    splines = priors.splines(top.found.x, np.linalg.norm(top.axes, axis=1))
    root, warp = np.ascontiguousarray(top.axes), Warp.straight(len(moving))
    return Target(compiled, top.theta, moving, splines, top.found.x, root, warp)


def _groups(
    likelihood: SeriesLikelihood,
    target: Target,
    own: dict[str, Any],
    name: str,
    drawn: tuple[Array, Array, dict[str, Array]],
) -> dict[str, xr.Dataset]:
    """As PyMC would give them for `to_pymc()`, whose observed variable has this `name`."""
    (free, terms, statistics), ensemble, axes = drawn, likelihood.ensemble, ("chain", "draw")
    params = np.tile(target.theta, (*free.shape[:2], 1))
    params[..., target.moving] = from_free(free, target.prior.bounds)
    every = ensemble.parameters.variables(params, np.full(len(target.theta), np.nan))
    variables: dict[str, Any] = {}
    for parameter in np.array(ensemble.names)[target.moving].tolist():
        shifted = variable_from_bound(parameter)
        key = shifted if shifted in every and parameter not in own else parameter
        variables[variable_name(key)] = axes, every[key]
    variables["params"] = (*axes, "parameter"), params
    labels = {f"{name}_{key}": values for key, values in row_labels(ensemble).items()}
    rows = next(iter(labels))
    groups = {
        "posterior": xr.Dataset(variables, {"parameter": ensemble.names}),
        "sample_stats": xr.Dataset({key: (axes, x) for key, x in statistics.items()}),
        "log_likelihood": xr.Dataset({name: ((*axes, rows), terms)}, {rows: labels[rows]}),
    }
    places = {"chain": range(free.shape[0]), "draw": range(free.shape[1])}
    observed = xr.Dataset({name: (list(labels), ensemble.observed)}, labels)
    return {key: x.assign_coords(places) for key, x in groups.items()} | {"observed_data": observed}


def sample_compiled(
    likelihood: SeriesLikelihood,
    name: str,
    own: dict[str, Any],
    fixed: Array,
    start: tuple[Array, float],
    draws: int,
    seed: Seed,
    given: dict[str, Any],
) -> dict[str, xr.Dataset] | None:
    """ArviZ's groups; or None, where PyMC must do it.

    `own` are the user's priors. `start` is parameters, and how many units out they may be.
    """
    if (priors := separate_priors(likelihood.ensemble.parameters, own, fixed)) is None:
        return None
    options, began = sampler_options(seed, given), time.perf_counter()
    random, tune = np.random.default_rng(options["random_seed"]), options.get("tune", _TUNE)

    def attempt(aim: float | None, thinning: int) -> dict[str, xr.Dataset]:
        """Tune for an acceptance rate and draw; with no `aim`, run on to twice the length."""
        more = tune + draws if aim else draws * thinning // 2
        with Progress("Sampling, draws", chains.count * more) as progress:
            chains.progress = progress if options.get("progressbar", True) else None
            if aim:
                chains.tune(tune, aim)
            drawn = chains.draw(draws, thinning)
        free = drawn[0].reshape(-1, len(target.moving))
        exact = np.column_stack([priors.on_free_scale(k, x) for k, x in enumerate(free.T)])
        if not np.abs(spline_terms(target.prior, free)[0] - exact).max() < _FAITHFUL:
            raise UnsuitedError("a prior is too rough for a spline")
        about = {
            "inference_library": "pmc_markov",
            "sampler": NAME,
            "sampling_time": time.perf_counter() - began,
            "tuning_steps": tune,
        }
        groups = _groups(likelihood, target, own, name, drawn)
        return {key: group.assign_attrs(about) for key, group in groups.items()}

    try:
        target = _target(likelihood, priors, start[0], np.flatnonzero(np.isnan(fixed)), start[1])
        chains = NutsChains(target, options["chains"], options["cores"], random)
        groups = attempt(_AIM, 1)
        checking, thinning = draws >= CHECKABLE and "tune" not in given, 1
        if checking and groups["sample_stats"]["diverging"].any():
            _LOG.info("There were divergences. Sampling again, with smaller steps.")
            groups = attempt(CAREFUL, 1)
        while checking and thinning < THINNING and (problems := problems_of(groups)):
            if groups["sample_stats"]["diverging"].any():
                break  # more draws would not mend those
            _LOG.info("%s. Running on, and thinning.", "; ".join(problems))
            thinning *= 2
            groups = attempt(None, thinning)
    except UnsuitedError as reason:
        _LOG.info("Using PyMC's NUTS in place of %s: %s.", NAME, reason)
        return None
    return groups
