"""Normal and Student vectors of which only some outcomes are known.

The known outcomes have a distribution of the same family, with those rows and columns of the
scale matrix. Putting the identity in place of the other rows and columns changes neither its
determinant nor the distance from the mean, and gives every vector the same shape.
"""

from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.multivariate import MvStudentTRV, PrecisionMvNormalRV
from pytensor.graph import Variable
from pytensor.tensor.random.basic import MvNormalRV

from pmc_markov.graph.known import fixed_value, lengths
from pmc_markov.graph.types import Tensor
from pmc_markov.graph.versions import random_draw


class _Whitening(NamedTuple):
    """The linear map that makes a vector's known outcomes uncorrelated, each with a scale of 1."""

    matrix: Tensor  # (..., outcomes, outcomes): the inverse of a Cholesky factor
    log_determinant: Tensor  # (...): of that factor

    @classmethod
    def of(cls, scale: Tensor, known: Tensor) -> Self:
        """Factorise `scale` (..., outcomes, outcomes) for the outcomes that `known` marks True."""
        identity = pt.eye(lengths(scale)[-1], dtype="float64")
        both_known = known[..., :, None] & known[..., None, :]
        factor = pt.linalg.cholesky(pt.switch(both_known, scale, identity))
        inverse = pt.linalg.solve_triangular(factor, identity, lower=True, b_ndim=2)
        return cls(inverse, pt.log(_diagonal(factor)).sum(axis=-1))


def _diagonal(matrices: Tensor) -> Tensor:
    return pt.diagonal(matrices, axis1=-2, axis2=-1)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Multiply many small matrices by vectors, in one fused loop and not a BLAS call for each."""
    return (matrices * vectors[..., None, :]).sum(axis=-1)


def _whitening_by_state(scale: Tensor, known: Tensor) -> _Whitening:
    """Return the whitening for each time and state, for `known` of shape (..., T, 1, outcomes).

    If the gaps are constant and the scale depends only on the state, times with the same gaps share
    their Cholesky factors.
    """
    fixed = fixed_value(known)
    if fixed is None or any(length != 1 for length in scale.type.shape[:-3]):
        return _Whitening.of(scale, known)
    patterns, pattern = np.unique(fixed.reshape(-1, fixed.shape[-1]), axis=0, return_inverse=True)
    by_state = scale[(0,) * max(scale.ndim - 3, 0)]
    shared = _Whitening.of(by_state, pt.constant(patterns[:, None, :]))
    if len(patterns) == 1:
        return shared
    pattern = pattern.reshape(fixed.shape[:-2])
    return _Whitening(shared.matrix[pattern], shared.log_determinant[pattern])


class Elliptical(NamedTuple):
    """The parameters of `MvNormal` or of `MvStudentT`. Their leading axes end with the state."""

    mean: Tensor  # (..., outcomes)
    scale: Tensor  # (..., outcomes, outcomes)
    freedom: Tensor | None = None  # (...): Student's degrees of freedom

    @classmethod
    def of(cls, emissions: Tensor) -> Self | None:
        """Return the parameters of a `.dist()`, or None unless it is a normal or Student vector."""
        op = emissions.owner.op
        if not isinstance(op, MvNormalRV | MvStudentTRV | PrecisionMvNormalRV):
            return None
        *freedom, mean, matrix = (x.astype("float64") for x in op.dist_params(emissions.owner))
        # PyMC may restate a normal by its precision while it derives a model's density.
        scale = pt.linalg.inv(matrix) if isinstance(op, PrecisionMvNormalRV) else matrix
        return cls(mean, scale, *freedom)

    @property
    def tensors(self) -> list[Tensor]:
        """The parameters that this family has, in the constructor's order."""
        return [x for x in self if x is not None]

    def log_densities(self, values: Tensor) -> Tensor:
        """Return the log density of the known outcomes under each state, with shape (..., T, n).

        `values` has the shape (..., T, outcomes), and NaN for each unknown outcome.
        """
        values = values[..., None, :]
        known = ~pt.isnan(values)
        whitening = _whitening_by_state(self.scale, known)
        errors = pt.switch(known, values, 0) - self.mean * known
        distance = pt.square(_times(whitening.matrix, errors)).sum(axis=-1)
        count = known.sum(axis=-1).astype("float64")
        conditions = [_diagonal(pt.linalg.cholesky(self.scale)) > 0]
        if (freedom := self.freedom) is None:
            logs = -(count * np.log(2 * np.pi) + distance) / 2
        else:
            logs = pt.gammaln((freedom + count) / 2) - pt.gammaln(freedom / 2)
            logs -= count / 2 * pt.log(freedom * np.pi)
            logs -= (freedom + count) / 2 * pt.log1p(distance / freedom)
            conditions.append(freedom > 0)
        message = "positive definite covariance, nu > 0"
        return check_parameters(logs - whitening.log_determinant, *conditions, msg=message)

    def in_states(self, chosen: Tensor) -> "Elliptical":
        """Return the parameters of the state at each time, so with no axis for the state.

        `chosen` has the shape (..., T, n), and is True for one state at each time.
        """

        def pick(x: Tensor, ndim: int) -> Tensor:
            return pt.switch(pt.shape_padright(chosen, ndim), x, 0).sum(axis=-1 - ndim)

        freedom = None if self.freedom is None else pick(self.freedom, 0)
        return Elliptical(pick(self.mean, 1), pick(self.scale, 2), freedom)

    def draw_given(self, values: Tensor, rng: Variable) -> tuple[Variable, Tensor]:
        """Return the next generator, and vectors whose NaN outcomes are drawn given the known ones.

        `values` has the shape (..., T, outcomes), and the parameters have no axis for the state. A
        normal draw, less its regression on its entries at the known outcomes, has the conditional
        covariance. A Student draw is then scaled by how far the known outcomes lie from the mean.
        """
        known = ~pt.isnan(values)
        whiten = _Whitening.of(self.scale, known).matrix

        def regression(errors: Tensor) -> Tensor:
            whitened = _times(whiten, pt.switch(known, errors, 0))
            return _times(self.scale, _times(whiten.mT, whitened))

        rng, normals = random_draw(pt.random.normal, size=tuple(self.mean.shape), rng=rng)
        noise = _times(pt.linalg.cholesky(self.scale), normals)
        noise -= regression(noise)
        errors = pt.switch(known, values - self.mean, 0)
        if self.freedom is not None:
            distance = pt.square(_times(whiten, errors)).sum(axis=-1)
            half_freedom = (self.freedom + known.sum(axis=-1)) / 2
            rng, chi_square = random_draw(partial(pt.random.gamma, scale=2), half_freedom, rng=rng)
            noise *= pt.sqrt((self.freedom + distance) / chi_square)[..., None]
        return rng, self.mean + regression(errors) + noise
