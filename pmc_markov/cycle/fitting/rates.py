"""Maximum likelihood for the rates in continuous time behind counts of moves.

A *gap* is the time that a table of counts spans, and an *arrow* is a move that has a rate. Many
rates are usually zero at the maximum, so the search is on the rates themselves rather than their
logarithms, with zero as a bound.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from pmc_markov.compute.matrix_kernels import expm, expm_jets
from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.differences import Stencil
from pmc_markov.inference.optimise.trust_region import Expansion, maximise
from pmc_markov.inference.parameters import Parameters
from pmc_markov.tables.states import Graph

_FASTEST = 1e3  # moves in the shortest gap: no count could tell a faster rate from this
_NOTHING = 1e-7  # expected moves along an arrow, below which its rate is zero
_STEP = 1e-5  # for finite differences of the exact gradient, as a share of a rate's scale
_SPEEDS = (1.0, 0.3, 3.0)  # the multiples of the crude rates from which searches start


@dataclass(frozen=True)
class CountedMoves:
    """Tables of counts (gaps, n, n), the time that each spans, and the arrows that have rates."""

    graph: Graph
    tables: Array
    gaps: Array

    @property
    def states(self) -> list[str]:
        """The states' names, in the order of the tables."""
        return list(self.graph.states)

    @cached_property
    def parameters(self) -> Parameters:
        """The arrows' rates, which cannot be negative."""
        return Parameters.declare(self.graph.arrows, {})

    @cached_property
    def exposure(self) -> Array:
        """For each arrow, roughly the time that was spent in its source."""
        time = self.gaps @ (self.tables.sum(axis=1) + self.tables.sum(axis=2)) / 2
        return np.maximum(time, self.gaps.min())[self.graph.ends[:, 0]]

    def chances(self, rates: Array) -> Array:
        """Turn rates (..., arrows) into the transition matrix over each gap: (..., gaps, n, n)."""
        flows = self.graph.generator(rates)[..., None, :, :] * self.gaps[:, None, None]
        return np.maximum(expm(flows), 0)

    def log_likelihood(self, rates: Array) -> float:
        """The log-likelihood at `rates` (arrows,), without the multinomial coefficients."""
        return float(special.xlogy(self.tables, self.chances(rates)).sum())

    def gradient(self, rates: Array) -> Array:
        """The gradient of the log-likelihood at `rates`, which like them is shaped (..., arrows).

        The adjoint of the matrix exponential's derivative at Q is its derivative at Q's transpose.
        """
        pull = self.tables / np.maximum(self.chances(rates), 1e-100)
        transposed = self.graph.generator(rates).swapaxes(-1, -2)[..., None, :, :]
        jets = np.stack([transposed * self.gaps[:, None, None], pull], axis=-3)
        slopes = expm_jets(jets.reshape(-1, *jets.shape[-3:]))[0][:, 1].reshape(pull.shape)
        by_entry = np.einsum("...gij,g->...ij", slopes, self.gaps)
        source, target = self.graph.ends.T
        return by_entry[..., source, target] - by_entry[..., source, source]

    def information(self, rates: Array, which: Array) -> Array:
        """Minus the Hessian of the log-likelihood, among the rates that are True in `which`.

        It comes from finite differences of the exact gradient.
        """
        steps = _STEP * np.where(rates > 0, rates, 1e-2 / self.exposure)
        stencil = Stencil.about(rates, steps, self.parameters.bounds, which)
        return stencil.information(self.gradient(stencil.sides))

    def crude(self) -> Array:
        """Rough rates (arrows,), as if nobody moved twice within a gap. None of them is zero."""
        return (self.tables.sum(axis=0)[tuple(self.graph.ends.T)] + 0.1) / self.exposure


class Best(NamedTuple):
    """A maximum of the likelihood: the rates, their log-likelihood, and whether it converged."""

    rates: Array
    value: float
    converged: bool


def _maximise(moves: CountedMoves, start: Array, free: Array) -> Best:
    """Maximise over the `free` rates from `start`, by L-BFGS-B and then by Newton's method."""
    from scipy.optimize import minimize

    unit = np.sqrt(np.maximum(start * moves.exposure, 1))[free] / moves.exposure[free]

    def all_rates(z: Array) -> Array:
        rates = start.copy()
        rates[free] = z * unit
        return rates

    def loss(z: Array) -> tuple[float, Array]:
        # A floor keeps the value finite where a step closes the only way to a move that was seen.
        value = special.xlogy(moves.tables, moves.chances(all_rates(z)) + 1e-100).sum()
        return -value, -np.clip(moves.gradient(all_rates(z))[free] * unit, -1e8, 1e8)

    box = [(0, _FASTEST / moves.gaps.min() / size) for size in unit]
    options = {"ftol": 1e-15, "gtol": 1e-7, "maxiter": 2000}
    found = minimize(
        loss, start[free] / unit, jac=True, method="L-BFGS-B", bounds=box, options=options
    )
    rates = all_rates(found.x)
    rates[free & (rates * moves.exposure < _NOTHING)] = 0
    return _polish(moves, rates, free)


def _polish(moves: CountedMoves, rates: Array, free: Array) -> Best:
    """Refine a maximum by Newton's method on the logarithms of the free rates above zero.

    The result has not converged if the likelihood would gain from raising a free rate that is zero.
    """
    inside = free & (rates > 0)

    def all_rates(logs: Array) -> Array:
        moved = rates.copy()
        moved[inside] = np.minimum(np.exp(logs), _FASTEST / moves.gaps.min())
        return moved

    def expansion(logs: Array) -> Expansion:
        at = all_rates(logs)
        slope = (moves.gradient(at) * at)[inside]
        information = moves.information(at, inside) * np.outer(at[inside], at[inside])
        return Expansion(moves.log_likelihood(at), slope, information + np.diag(np.abs(slope)))

    converged = True
    if inside.any():
        found = maximise(expansion, np.log(rates[inside]), 1e-8)
        rates, converged = all_rates(found.x), found.converged
    rises = (moves.gradient(rates) > 1e-3 * moves.exposure) & free & ~inside
    return Best(rates, moves.log_likelihood(rates), converged and not rises.any())


@np.errstate(all="ignore")
def best_rates(moves: CountedMoves, fixed: Array) -> Best:
    """Return the best maximum from a few starts. `fixed` has NaN for each rate that is free."""
    free = np.isnan(fixed)
    ends = [
        _maximise(moves, np.where(free, speed * moves.crude(), fixed), free) for speed in _SPEEDS
    ]
    return max(ends, key=lambda end: end.value + 1e-6 * end.converged)


def reach_from_bound(fall: Array, roots: Array) -> Array:
    """How far each parameter goes from its bound before its root deviance reaches `roots`.

    `fall` (2, parameters) has the slope and the curvature with which each profile log-likelihood
    falls from the bound. This solves slope x + curvature x^2 / 2 = roots^2 / 2 for x. The result is
    zero where a root is not positive, or the slope is infinite.
    """
    (slope, curvature), drop = fall, np.maximum(roots, 1e-100) ** 2 / 2
    return (roots > 0) * 2 * drop / (slope + np.sqrt(slope**2 + 2 * curvature * drop))
