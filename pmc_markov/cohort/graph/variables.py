"""A cohort model in PyMC: its priors and its likelihood."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from pmc_markov.cohort.data.noise import Noise, Observed, concentration
from pmc_markov.core.types import (
    Array,
)
from pmc_markov.graph.types import Tensor
from pmc_markov.graph.versions import pm
from pmc_markov.graph.whitening import Conditional
from pmc_markov.inference.coefficients import Coefficients, Quadratic
from pmc_markov.inference.graph.coefficients import add_coefficients, own_prior
from pmc_markov.inference.model import Priors, read_priors


class Pooled(NamedTuple):
    """Groups that were fitted about a common mean."""

    mean: Quadratic  # the likelihood of that mean
    groups: Quadratic  # each group's own, with a leading axis
    spread: Array
    prior_scale: float  # of the spreads


class Builder:
    """Adds variables to the current PyMC model, and their starting values to `start`.

    With flat priors, the noise and any spreads are held at the values that `fit()` finds.
    """

    def __init__(self, coefficients: Coefficients, priors: Priors) -> None:
        self.coefficients = coefficients
        terms = [*coefficients.names, *coefficients.spread_names]
        self.own = read_priors(priors, [*terms, "sigma", "excess_dispersion"])
        self.for_terms = {name: prior for name, prior in self.own.items() if name in terms}
        self.flat = isinstance(priors, str)
        self.start: dict[str, Any] = {}

    def pooled(self, found: Pooled) -> Tensor:
        """(groups, coefficients) about a common mean."""
        coefficients, start, spread = self.coefficients, self.start, found.spread
        penalty = np.zeros_like(spread) if self.flat else None
        mean = add_coefficients(coefficients, found.mean, self.for_terms, start, penalty, "mean ")
        pm.Deterministic("population", pt.dot(coefficients.to_user, mean), dims="parameter")
        if not self.flat:
            start["spread"] = spread
            spread = pm.HalfNormal("spread", found.prior_scale, dims="parameter")
        modes, information, linear = found.groups
        start["standardised"] = modes
        transform = Conditional(information, linear)
        return pm.Normal("standardised", mean, spread, shape=modes.shape, transform=transform)

    def separate(self, quadratics: list[Quadratic], penalties: list[Array], single: bool) -> Tensor:
        """Independent coefficients for each problem: one vector if it is `single`, else rows."""

        def add(g: int, prefix: str) -> Tensor:
            penalty = penalties[g] if self.flat else None
            own, start = self.for_terms, self.start
            return add_coefficients(self.coefficients, quadratics[g], own, start, penalty, prefix)

        if single:
            return add(0, "")
        if self.for_terms or self.coefficients.penalties:
            return pt.stack([add(g, f"group {g}, ") for g in range(len(quadratics))])
        return self._batched(quadratics)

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

    def observe(
        self, observed: Observed, means: Tensor, noises: list[Noise], which: Array, dispersed: bool
    ) -> None:
        """Add the likelihood of each kind of target. `which` is each one's position in `noises`."""
        sigma, dispersion = np.transpose(noises)
        if not observed.counted.all():
            self._observe_values(observed, means, sigma, which)
        if observed.counted.any():
            self._observe_counts(observed, means, dispersion if dispersed else None, which)

    def _observe_values(
        self, observed: Observed, means: Tensor, sigma: Array, which: Array
    ) -> None:
        sd = np.nan_to_num(observed.se)
        if observed.plain.any():
            sigma = np.fmax(sigma, 1e-6 * observed.scale)
            if not self.flat:
                default = pm.LogNormal.dist(np.log(0.03 * observed.scale), 3)
                sigma = self._spread("sigma", default, sigma)
            sd = sd + sigma[which] * observed.plain
        rows = np.flatnonzero(~observed.counted) if observed.counted.any() else slice(None)
        pm.Normal("targets", means[rows], sd[rows], observed=observed.value[rows])

    def _observe_counts(
        self, observed: Observed, means: Tensor, dispersion: Array | None, which: Array
    ) -> None:
        rows = slice(None) if observed.counted.all() else np.flatnonzero(observed.counted)
        name = "targets" if observed.counted.all() else "counts"
        total = observed.total[rows].astype(np.int64)
        count = np.round(observed.value[rows] * total).astype(np.int64)
        share = pt.clip(means[rows], 1e-300, 1 - 1e-16)
        if self.flat or dispersion is None:
            pm.Binomial(name, total, share, observed=count)
            return
        near = np.fmax(dispersion - 1, 0.1)
        excess = self._spread("excess_dispersion", pm.LogNormal.dist(1, 2.5), near)
        pm.Deterministic("dispersion", 1 + (excess[0] if len(near) == 1 else excess))
        size = concentration(observed.total[rows], 1 + excess[which[rows]])
        pm.BetaBinomial(name, n=total, alpha=size * share, beta=size * (1 - share), observed=count)
