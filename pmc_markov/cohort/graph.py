"""A cohort model's targets as a PyMC graph."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from pmc_markov.cohort.noise import Noise, Observed, concentration
from pmc_markov.cohort.ops import Recur
from pmc_markov.cohort.pooling import BETWEEN_SD, Hierarchy
from pmc_markov.cohort.problem import Problem
from pmc_markov.core.matrix_ops import expm
from pmc_markov.core.op import as_data
from pmc_markov.core.types import Array, Tensor
from pmc_markov.core.versions import pm
from pmc_markov.inference.coefficients import Coefficients
from pmc_markov.inference.priors import add_coefficients, own_prior
from pmc_markov.inference.whitening import Conditional

_LINKS = (pt.sigmoid, pt.softplus, lambda x: pt.exp(pt.minimum(x, 300.0)))


def _matrices(problem: Problem, theta: Tensor) -> Tensor:
    """`Chain.matrices` for all the groups' periods. `theta` has one row, or one for each group."""
    chain, cohorts = problem.chain, problem.cohorts
    (columns,) = as_data([np.concatenate([cohort.columns for cohort in cohorts])])
    if theta.ndim == 2:
        theta = theta[np.repeat(np.arange(len(cohorts)), [len(c.lengths) for c in cohorts])]
    # Products with tables of zeros and ones are quicker here than indexing, and so are their
    # gradients.
    choose = np.eye(chain.slots[:, 1:].max() + 1)[:, chain.slots[:, 1:].ravel()]
    terms = pt.dot(theta, choose).reshape((-1,) * (theta.ndim - 1) + chain.slot_columns.shape)
    predictors = (columns * terms).sum(axis=2)
    source, _, slot, counts = chain.edges.T
    weights = chain.fixed * (slot < 0)
    for kind in np.unique(chain.slots[:, 0]):
        spread = (np.arange(len(chain.slots))[:, None] == slot) & (chain.slots[:, :1] == kind)
        weights = weights + pt.dot(_LINKS[kind](predictors), 1.0 * spread)
    if not chain.diagram.continuous:
        rows = 1.0 * (source[:, None] == np.arange(chain.size))
        return weights * pt.dot(1 / pt.dot(weights, rows * counts[:, None]), rows.T)
    lengths = np.concatenate([cohort.lengths for cohort in cohorts])[:, None]
    flows = pt.dot(pt.minimum(weights * lengths, 1e9), chain.to_generator)
    return expm(flows.reshape((-1, chain.size, chain.size))).reshape((-1, chain.size**2))


def target_means(problem: Problem, theta: Tensor) -> Tensor:
    """`Problem.means`, for a tensor of coefficients."""
    chain, cohorts = problem.chain, problem.cohorts
    longest = max(len(cohort.step) for cohort in cohorts)
    offsets = np.cumsum([0, *(len(cohort.lengths) for cohort in cohorts)])
    step = [
        np.pad(c.step, (0, longest - len(c.step))) + o
        for c, o in zip(cohorts, offsets, strict=False)
    ]
    inflow = np.zeros((len(cohorts), longest + 1, chain.size))
    inflow[:, 0] = [cohort.initial for cohort in cohorts]
    ends, step, inflow = as_data([chain.ends, np.array(step), inflow])
    states = Recur()(ends, step, _matrices(problem, theta), inflow).reshape((-1, chain.size))
    sums = pt.dot(states, problem.sums.T).ravel()
    time, since, top, when, bottom = np.vstack([cohort.readout for cohort in cohorts]).T
    origin = np.repeat(np.arange(len(cohorts)), [len(c.readout) for c in cohorts]) * (longest + 1)

    def read(position: Array, which: Array) -> Tensor:
        return sums[(origin + np.maximum(position, 0)) * len(problem.sums) + np.maximum(which, 0)]

    means = read(time, top)
    if (since >= 0).any():
        means = means - read(since, top) * (since >= 0)
    return means / pt.where(bottom >= 0, read(when, bottom), 1.0) if (bottom >= 0).any() else means


def _spread(name: str, prior: Tensor, near: Array, own: Any, start: dict[str, Any]) -> Tensor:
    """A variable for the noise: one, or one for each group."""
    if len(near) == 1:
        return own_prior(name, own.get(name, prior), start, float(near[0]))[None]
    return pm.modelcontext(None).register_rv(
        change_dist_size(own.get(name, prior), len(near)), name
    )


def observe_targets(
    observed: Observed,
    means: Tensor,
    noise: tuple[list[Noise], Array, bool],
    own: dict[str, Any] | None,
    start: dict[str, Any],
) -> None:
    """Add the likelihood. `own` is None to hold the noise at its fitted values.

    `noise` is those values, the one that each target uses, and whether counts are dispersed.
    """
    fitted, which, dispersed = noise
    counted = observed.counted
    sigma, dispersion = np.transpose(fitted)
    if not counted.all():
        sd = np.nan_to_num(observed.se)
        if observed.plain.any():
            sigma = np.fmax(sigma, 1e-6 * observed.scale)
            if own is not None:
                sigma = _spread(
                    "sigma", pm.LogNormal.dist(np.log(0.03 * observed.scale), 3), sigma, own, start
                )
            sd = sd + sigma[which] * observed.plain
        rows = slice(None) if not counted.any() else np.flatnonzero(~counted)
        pm.Normal("targets", means[rows], sd[rows], observed=observed.value[rows])
    if counted.any():
        rows = slice(None) if counted.all() else np.flatnonzero(counted)
        total = observed.total[rows]
        name = "targets" if counted.all() else "counts"
        count = np.round(observed.value[rows] * total).astype(np.int64)
        share = pt.clip(means[rows], 1e-300, 1 - 1e-16)
        if not dispersed or own is None:
            pm.Binomial(name, total.astype(np.int64), share, observed=count)
            return
        excess = _spread(
            "excess_dispersion", pm.LogNormal.dist(1, 2.5), np.fmax(dispersion - 1, 0.1), own, start
        )
        pm.Deterministic("dispersion", 1 + (excess[0] if len(fitted) == 1 else excess))
        size = concentration(total, 1 + excess[which[rows]])
        pm.BetaBinomial(
            name,
            n=total.astype(np.int64),
            alpha=size * share,
            beta=size * (1 - share),
            observed=count,
        )


def separate_coefficients(
    coefficients: Coefficients,
    quadratics: list[tuple[Array, ...]],
    own: dict[str, Any],
    start: dict[str, Any],
    flat: list[Array] | None,
) -> Tensor:
    """(groups, coefficients), independent between groups."""
    if own or coefficients.penalties:
        return pt.stack(
            [
                add_coefficients(
                    coefficients, quadratic, own, start, flat[g] if flat else None, f"group {g}, "
                )
                for g, quadratic in enumerate(quadratics)
            ]
        )
    mode, information, linear = (np.array(part) for part in zip(*quadratics, strict=True))
    if flat is not None:
        root = np.linalg.cholesky(np.linalg.inv(information + np.diag(coefficients.precision)))
        return mode + (root * pm.Flat("whitened", shape=mode.shape)[:, None]).sum(axis=2)
    start["standardised"], sd = mode, coefficients.precision**-0.5
    transform = Conditional(information, linear)
    return pm.Normal("standardised", coefficients.centre, sd, shape=mode.shape, transform=transform)


def pooled_coefficients(
    coefficients: Coefficients,
    state: Hierarchy,
    own: dict[str, Any],
    start: dict[str, Any],
    flat: bool,
) -> Tensor:
    """(groups, coefficients) about a common mean. With `flat`, the spreads are those fitted."""
    spread = state.spread if flat else np.maximum(state.spread, 0.05)
    _, seen, linear = state.marginal(spread)
    quadratic = state.mean, seen.sum(axis=0), linear.sum(axis=0)
    mean = add_coefficients(
        coefficients, quadratic, own, start, 0 * spread if flat else None, "mean "
    )
    pm.Deterministic("population", pt.dot(coefficients.to_user, mean), dims="parameter")
    if not flat:
        start["spread"] = spread
        spread = pm.HalfNormal("spread", BETWEEN_SD, dims="parameter")
    start["standardised"] = state.xs
    transform = Conditional(state.information, state.linear)
    return pm.Normal("standardised", mean, spread, shape=state.xs.shape, transform=transform)
