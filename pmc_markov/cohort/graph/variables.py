"""A cohort model in PyMC: its priors and likelihood, and the summary of its chains."""

from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from pmc_markov.cohort.data.noise import Noise, concentration
from pmc_markov.cohort.fitting.calibration import Calibration
from pmc_markov.cohort.fitting.pooling import BETWEEN_SD
from pmc_markov.cohort.fitting.search import METHODS, Settings
from pmc_markov.cohort.graph.means import target_means
from pmc_markov.compute.threads import serial_blas
from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Array, Tensor
from pmc_markov.graph.versions import pm
from pmc_markov.graph.whitening import Conditional
from pmc_markov.inference.coefficients import Quadratic
from pmc_markov.inference.graph.coefficients import add_coefficients, own_prior, report
from pmc_markov.inference.model import Priors, posterior_median, read_priors


class _Builder:
    """Adds variables to the current PyMC model, and their starting values to `start`.

    With flat priors, the noise and any spreads are held at the values that `fit()` finds.
    """

    def __init__(self, calibration: Calibration, priors: Priors) -> None:
        self.calibration = calibration
        self.coefficients = coefficients = calibration.coefficients
        terms = [*coefficients.names, *coefficients.spread_names]
        self.own = read_priors(priors, [*terms, "sigma", "excess_dispersion"])
        self.for_terms = {name: prior for name, prior in self.own.items() if name in terms}
        self.flat = isinstance(priors, str)
        self.start: dict[str, Any] = {}

    def pooled(self) -> tuple[Tensor, list[Noise]]:
        """(groups, coefficients) about a common mean, and the fitted noise."""
        coefficients, start = self.coefficients, self.start
        state = self.calibration.pool(coefficients.centre)
        spread = state.spread if self.flat else np.maximum(state.spread, 0.05)
        _, seen, linear = state.marginal(spread)
        quadratic = Quadratic(state.mean, seen.sum(axis=0), linear.sum(axis=0))
        penalty = np.zeros_like(spread) if self.flat else None
        mean = add_coefficients(coefficients, quadratic, self.for_terms, start, penalty, "mean ")
        pm.Deterministic("population", pt.dot(coefficients.to_user, mean), dims="parameter")
        if not self.flat:
            start["spread"] = spread
            spread = pm.HalfNormal("spread", BETWEEN_SD, dims="parameter")
        start["standardised"] = state.xs
        transform = Conditional(state.information, state.linear)
        theta = pm.Normal("standardised", mean, spread, shape=state.xs.shape, transform=transform)
        return theta, [state.noise]

    def separate(self) -> tuple[Tensor, list[Noise]]:
        """Independent coefficients for each problem, and the noise that each one's fit finds."""
        calibration, coefficients = self.calibration, self.coefficients
        centres = np.tile(coefficients.centre, (len(calibration.problems), 1))
        calibration.refuse_impossible(centres)
        one_start = np.zeros_like(centres[:1])
        settings = Settings(coefficients, calibration.dispersed, METHODS[0], "perf", one_start)
        fits = [outcome.details for outcome in calibration.solve(centres, settings) if outcome]
        least = 1e-6 * calibration.targets.observed.scale
        noises = [Noise(np.fmax(fit["noise"][0], least), fit["noise"][1]) for fit in fits]
        with serial_blas():
            quadratics = [
                coefficients.approximate(partial(problem.local, noise=noise), coefficients.centre)
                for problem, noise in zip(calibration.problems, noises, strict=True)
            ]

        def add(g: int, prefix: str) -> Tensor:
            penalty = fits[g]["penalty"] if self.flat else None
            own, start = self.for_terms, self.start
            return add_coefficients(coefficients, quadratics[g], own, start, penalty, prefix)

        if calibration.pooling == "complete":
            return add(0, ""), noises
        if self.for_terms or coefficients.penalties:
            return pt.stack([add(g, f"group {g}, ") for g in range(len(fits))]), noises
        return self._batched(quadratics), noises

    def _batched(self, quadratics: list[Quadratic]) -> Tensor:
        """All the groups in one variable, which compiles far sooner than one for each."""
        mode, information, linear = map(np.array, zip(*quadratics, strict=True))
        centre, precision = self.coefficients.centre, self.coefficients.precision
        if self.flat:
            root = np.linalg.cholesky(np.linalg.inv(information + np.diag(precision)))
            return mode + (root * pm.Flat("whitened", shape=mode.shape)[:, None]).sum(axis=2)
        self.start["standardised"] = mode
        sd, transform = precision**-0.5, Conditional(information, linear)
        return pm.Normal("standardised", centre, sd, shape=mode.shape, transform=transform)

    def _spread(self, name: str, default: Tensor, near: Array) -> Tensor:
        """A variable for the noise: one, or one for each group."""
        prior = self.own.get(name, default)
        if len(near) == 1:
            return own_prior(name, prior, self.start, float(near[0]))[None]
        return pm.modelcontext(None).register_rv(change_dist_size(prior, len(near)), name)

    def observe(self, means: Tensor, noises: list[Noise]) -> None:
        """Add the likelihood of each kind of target."""
        targets = self.calibration.targets
        which = targets.group * (self.calibration.pooling == "none")  # each target's noise
        sigma, dispersion = np.transpose(noises)
        if not targets.observed.counted.all():
            self._observe_values(means, sigma, which)
        if targets.observed.counted.any():
            self._observe_counts(means, dispersion, which)

    def _observe_values(self, means: Tensor, sigma: Array, which: Array) -> None:
        observed = self.calibration.targets.observed
        sd = np.nan_to_num(observed.se)
        if observed.plain.any():
            sigma = np.fmax(sigma, 1e-6 * observed.scale)
            if not self.flat:
                default = pm.LogNormal.dist(np.log(0.03 * observed.scale), 3)
                sigma = self._spread("sigma", default, sigma)
            sd = sd + sigma[which] * observed.plain
        rows = np.flatnonzero(~observed.counted) if observed.counted.any() else slice(None)
        pm.Normal("targets", means[rows], sd[rows], observed=observed.value[rows])

    def _observe_counts(self, means: Tensor, dispersion: Array, which: Array) -> None:
        observed = self.calibration.targets.observed
        rows = slice(None) if observed.counted.all() else np.flatnonzero(observed.counted)
        name = "targets" if observed.counted.all() else "counts"
        total = observed.total[rows].astype(np.int64)
        count = np.round(observed.value[rows] * total).astype(np.int64)
        share = pt.clip(means[rows], 1e-300, 1 - 1e-16)
        if self.flat or not self.calibration.dispersed:
            pm.Binomial(name, total, share, observed=count)
            return
        near = np.fmax(dispersion - 1, 0.1)
        excess = self._spread("excess_dispersion", pm.LogNormal.dist(1, 2.5), near)
        pm.Deterministic("dispersion", 1 + (excess[0] if len(near) == 1 else excess))
        size = concentration(observed.total[rows], 1 + excess[which[rows]])
        pm.BetaBinomial(name, n=total, alpha=size * share, beta=size * (1 - share), observed=count)


def build(calibration: Calibration, priors: Priors) -> dict[str, Any]:
    """Fill the current PyMC model, and return starting values for its variables."""
    coefficients, pooling = calibration.coefficients, calibration.pooling
    check_limit("coefficients", len(calibration.problems) * len(coefficients.names))
    builder = _Builder(calibration, priors)
    theta, noises = builder.pooled() if pooling == "partial" else builder.separate()
    report(coefficients, theta, None if pooling == "complete" else calibration.targets.groups)
    builder.observe(target_means(calibration.whole, theta), noises)
    return builder.start


def join_kinds(pointwise: Any) -> Any:
    """The log-likelihoods of values and of counts as the one variable that LOO wants."""
    if len(pointwise) == 1:
        return pointwise
    joined = np.concatenate([terms.to_numpy() for terms in pointwise.values()], axis=2)
    bare = pointwise.drop_dims(set(pointwise.dims) - {"chain", "draw"})
    return bare.assign(targets=(("chain", "draw", "target"), joined))


def describe(calibration: Calibration, groups: dict[str, Any]) -> list[dict[str, Any]]:
    """Each problem's details, as a `CohortFit` holds them, at the posterior medians."""
    posterior, count = groups["posterior"], len(calibration.problems)
    noises = np.tile(Noise(), (count, 1))
    for k, name in enumerate(Noise._fields):
        if name in posterior:
            noises[:, k] = posterior[name].median(["chain", "draw"])
    xs = calibration.standardise(posterior_median(groups).reshape(count, -1))
    draws = posterior["params"].to_numpy().reshape(-1, *xs.shape)
    parts = []
    for g, problem in enumerate(calibration.problems):
        means, noise = problem.means(xs[g]), Noise(*noises[g])
        objective = partial(problem.local, noise=noise)
        details = {
            "means": means,
            "noise": noises[g],
            "used": np.full(len(means), xs.shape[1] / len(means)),
            "value": problem.observed.log_likelihood(means, noise),
            "edf": calibration.coefficients.posterior_edf(objective, draws[:, g]),
        }
        parts.append(details)
    return parts
