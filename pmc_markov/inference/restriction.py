"""Holding some regression coefficients at values on the user's scale, and fitting the rest."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np

from pmc_markov.core.errors import ModelError, listing
from pmc_markov.core.types import Array
from pmc_markov.inference.coefficients import Coefficients
from pmc_markov.inference.optimise.trust_region import Differentiable, Expansion


@dataclass(frozen=True)
class Restriction:
    """The linear map from the free standardised coefficients z to all: `offset + basis @ z`.

    `rest` describes the free ones. The user's intercept is at covariates of zero, so if it is held,
    the standardised intercept must move as the effects do.
    """

    values: Array  # on the user's scale, with NaN for each that is free
    offset: Array
    basis: Array
    rest: Coefficients

    @classmethod
    def of(cls, coefficients: Coefficients, values: Array) -> Self:
        """Hold coefficients at `values`, which is on the user's scale with NaN for free ones."""
        free, to_user = np.isnan(values), coefficients.to_user
        offset, basis = np.zeros(len(free)), np.eye(len(free))[:, free]
        if free.all():
            return cls(values, offset, basis, coefficients)
        names = np.array(coefficients.names)
        for weights in coefficients.penalties.values():
            if (held := ~free & (weights > 0)).any() and (free & (weights > 0)).any():
                raise ModelError(
                    f"fixed names {listing(names[held], 3)}, which belongs to a smooth. Fix all of "
                    "that smooth's coefficients, or give its smoothing= instead."
                )
        penalties = {name: x[free] for name, x in coefficients.penalties.items() if x[free].any()}
        solver = np.linalg.inv(to_user[np.ix_(~free, ~free)])
        bounds, squares = coefficients.bounds, coefficients.mean_squares
        linear = values if bounds is None else coefficients.standardise(values)
        offset[~free] = solver @ linear[~free]
        basis[~free] = -solver @ to_user[np.ix_(~free, free)]
        rest = dataclasses.replace(
            coefficients,
            names=names[free].tolist(),
            to_user=to_user[free] @ basis,
            centre=coefficients.centre[free],
            is_level=coefficients.is_level[free],
            penalties=penalties,
            shift=to_user[free] @ offset,
            mean_squares=None if squares is None else squares[free],
            bounds=None if bounds is None else bounds[free],
        )
        return cls(values, offset, basis, rest)

    @property
    def free(self) -> Array:
        """True for each coefficient that is fitted."""
        return np.isnan(self.values)

    def whole(self, z: Array) -> Array:
        """All the standardised coefficients, from the free ones z (..., free)."""
        return z if self.free.all() else self.offset + z @ self.basis.T

    def spread(self, values: Array) -> Array:
        """Extend a vector over the free coefficients to all, with zeros for the fixed ones."""
        whole = np.zeros(len(self.free))
        whole[self.free] = values
        return whole

    def expansion(self, expansion: Expansion) -> Expansion:
        """Convert a gradient and information in all the coefficients to the free ones."""
        if self.free.all():
            return expansion
        information = self.basis.T @ expansion.information @ self.basis
        return Expansion(expansion.value, expansion.gradient @ self.basis, information)

    def objective(self, function: Differentiable) -> Differentiable:
        """Convert a function of all the standardised coefficients to one of the free ones."""
        return lambda z: self.expansion(function(self.whole(z)))
