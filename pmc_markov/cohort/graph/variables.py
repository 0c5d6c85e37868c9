"""The priors of a cohort model's coefficients, as variables of a PyMC model.

The variables are *standardised*: they are for covariates that are centred and scaled. A `Quadratic`
approximates a log-likelihood, and is used to give the sampler coordinates in which the posterior is
nearly a standard normal. A *spread* is a coefficient's standard deviation between groups.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pmc_markov.core.types import Array
from pmc_markov.graph.priors import add_variable, with_fixed
from pmc_markov.graph.types import Tensor
from pmc_markov.graph.versions import pm
from pmc_markov.graph.whitening import Conditional, Stacked
from pmc_markov.inference.coefficients import Coefficients, Quadratic
from pmc_markov.inference.graph.coefficients import add_coefficients, to_users
from pmc_markov.inference.parameters import Priors, read_priors


class Pooled(NamedTuple):
    """The result of a fit with partial pooling, from which the sampler's coordinates are made."""

    mean: Quadratic  # the likelihood of that mean
    groups: Quadratic  # the likelihood of each group, with a leading axis of groups
    spread: Array  # each coefficient's standard deviation between groups
    prior_scale: float  # of the half-normal prior on the spreads


class Builder:
    """Adds variables to the current PyMC model, for the coefficients that are not `fixed`.

    With flat priors, the noise and any spreads are held at the values that `fit()` finds.
    """

    def __init__(self, coefficients: Coefficients, priors: Priors, fixed: Array) -> None:
        self.coefficients, self.fixed = coefficients, fixed
        terms = [*coefficients.names, *coefficients.spread_names]
        self.priors = read_priors(priors, [*terms, "sigma", "excess_dispersion"])
        self.for_terms = {name: prior for name, prior in self.priors.items() if name in terms}
        self.flat = isinstance(priors, str)

    def pooled(self, found: Pooled) -> Tensor:
        """Add a common mean, the spreads, and each group's coefficients about that mean.

        Return the standardised coefficients, shaped (groups, coefficients).
        """
        coefficients, spread = self.coefficients, found.spread
        penalty = np.zeros_like(spread) if self.flat else None
        mean = add_coefficients(coefficients, found.mean, self.for_terms, penalty, "mean ")
        pm.Deterministic(
            "population", with_fixed(to_users(coefficients, mean), self.fixed), dims="parameter"
        )
        if not self.flat:
            prior = pm.HalfNormal.dist(found.prior_scale, shape=len(spread))
            dims = "parameter" if np.isnan(self.fixed).all() else None
            spread = add_variable("spread", prior, spread, dims=dims)
        modes, information, linear = found.groups
        prior = pm.Normal.dist(mean, spread, shape=modes.shape)
        return add_variable(
            "standardised", prior, modes, transform=Conditional(information, linear)
        )

    def separate(self, quadratics: list[Quadratic], penalties: list[Array], single: bool) -> Tensor:
        """Add and return an independent set of standardised coefficients for each quadratic.

        The result is one vector if `single`, and otherwise has a row for each group. `penalties`
        are the smooths' fitted penalties, which only flat priors use.
        """

        def add(g: int, prefix: str) -> Tensor:
            penalty = penalties[g] if self.flat else None
            return add_coefficients(
                self.coefficients, quadratics[g], self.for_terms, penalty, prefix
            )

        if single:
            return add(0, "")
        if self.for_terms or self.coefficients.penalties:
            return pt.stack([add(g, f"group {g}, ") for g in range(len(quadratics))])
        return self._batched(quadratics)

    def _batched(self, quadratics: list[Quadratic]) -> Tensor:
        """Add all groups' coefficients as one variable, which compiles far sooner than one each."""
        mode, information, linear = map(np.array, zip(*quadratics, strict=True))
        centre, precision = self.coefficients.centre, self.coefficients.precision
        if self.flat:
            root = np.linalg.cholesky(np.linalg.inv(information + np.diag(precision)))
            prior = pm.Flat.dist(shape=mode.shape)
            return add_variable("standardised", prior, mode, transform=Stacked(mode, root))
        prior = pm.Normal.dist(centre, precision**-0.5, shape=mode.shape)
        return add_variable("standardised", prior, mode, transform=Conditional(information, linear))
