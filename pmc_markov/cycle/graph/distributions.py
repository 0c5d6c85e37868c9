"""Counts of moves as an observed PyMC variable, and Dirichlet rows for the matrix behind them."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pytensor.tensor.random.basic import DirichletRV

from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import (
    Array,
)
from pmc_markov.cycle.data import Counts, by_gap
from pmc_markov.cycle.graph.ops import matrix_power
from pmc_markov.graph.distribution import observe
from pmc_markov.graph.types import Tensor, TensorLike
from pmc_markov.graph.versions import pm, random_draw
from pmc_markov.tables.types import Matrix


def observe_counts(
    name: str, matrix: Tensor, states: list[str], tables: Array, powers: Any
) -> Tensor:
    """Observe tables (gaps, n, n), with a log-likelihood for each row. One gap has no axis."""
    tables = tables if len(tables) > 1 else tables[0]
    totals = np.round(tables.sum(axis=-1)).astype(np.int64)

    def chances(matrix: Tensor) -> Tensor:
        each = [matrix_power(matrix, int(power)) for power in powers]
        return pt.stack(each) if tables.ndim == 3 else each[0]

    def density(value: Tensor, matrix: Tensor) -> Tensor:
        seen = pt.where(value > 0, chances(matrix), 1.0)
        terms = pt.where(seen > 0, value * pt.log(pt.maximum(seen, 1e-300)), -np.inf)
        valid = pt.all(matrix >= 0) & pt.all(abs(matrix.sum(axis=-1) - 1) < 1e-4)
        return pt.where(valid, terms.sum(axis=-1), -np.inf)

    def draw(rng: Any, matrix: Tensor) -> tuple[Any, Tensor]:
        shares = chances(matrix)
        shares = shares / shares.sum(axis=-1, keepdims=True)
        return random_draw(pt.random.multinomial, totals, shares, rng=rng)

    dims = {f"{name}_gap": powers} if tables.ndim == 3 else {}
    return observe(
        name,
        [matrix],
        tables if (tables % 1).any() else tables.astype(np.int64),
        title="TransitionCounts",
        density=density,
        draw=draw,
        support_axes=1,
        dims=dims | {f"{name}_source": states, f"{name}_target": states},
    )


def TransitionCounts(
    name: str, matrix: TensorLike, cycles: int | None = None, *, observed: Matrix
) -> Tensor:
    """The likelihood of counts of moves over `cycles` cycles: sum of n_ij log (P^cycles)_ij.

    Parameters
    ----------
    name : str
    matrix : tensor_like, shape (n, n)
        The one-cycle matrix, with its states in the order of the rows of `observed`.
    cycles : int
    observed : array, DataFrame or dict
        Source by target counts, or a dict of them by gap. Draws keep each row's total.

    Examples
    --------
    >>> with pm.Model():
    ...     P = pm.Dirichlet("P", np.ones((2, 2)))
    ...     moves = pmm.TransitionCounts("moves", matrix=P, cycles=12, observed=[[80, 20], [5, 45]])
    """
    states, gaps = by_gap(observed, cycles)
    matrix = pt.as_tensor_variable(matrix).astype("float64")
    if any(gap.denominator > 1 for gap in gaps):
        raise ModelError(
            "TransitionCounts needs whole cycles. Model a shorter cycle that divides each gap."
        )
    if matrix.ndim != 2 or set(matrix.type.shape) - {None, len(states)}:
        raise ModelError(
            f"matrix has shape {matrix.type.shape}, but there are {len(states)} states."
        )
    tables = np.array(list(gaps.values()))
    return observe_counts(name, matrix, states, tables, [int(gap) for gap in gaps])


class _StartedDirichlet(DirichletRV):
    """A Dirichlet whose initial point is given. At its mean, a power's likelihood has no slope."""

    __props__ = (*DirichletRV.__props__, "start")

    def __init__(self, start: tuple[float, ...], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.start = start


@_support_point.register(_StartedDirichlet)
def _started(op: _StartedDirichlet, rv: Any, *inputs: Any) -> Tensor:
    return pt.as_tensor_variable(np.array(op.start))


def dirichlet_rows(counts: Counts, own: dict[str, Any], start: Array) -> Tensor:
    """Add `params`, and return the matrix. Each row's room above its bound is a Dirichlet."""
    model, pieces = pm.modelcontext(None), []
    for i in np.flatnonzero(counts.estimated.any(axis=1)):
        state = counts.states[i]
        size = int(counts.allowed[i].sum())
        prior = own.get(state, pm.Dirichlet.dist(np.ones(size)))
        if not isinstance(prior.owner.op, DirichletRV) or prior.type.shape != (size,):
            raise ModelError(
                f"The prior for {state!r} must be a Dirichlet over its {size} allowed targets."
            )
        room = (start - np.diag(counts.lower))[i, counts.allowed[i]]
        op = _StartedDirichlet(tuple(room / room.sum()))
        variable = op.make_node(*pm.Dirichlet.dist(prior.owner.inputs[-1]).owner.inputs).outputs[1]
        shares = model.register_rv(variable, f"from {state}".replace("/", " over "))
        pieces.append(shares * (1 - counts.lower[i]))
    fixed = np.diag(np.where(counts.estimated.any(axis=1), counts.lower, 1.0))
    matrix = pt.as_tensor(fixed)[np.nonzero(counts.estimated)].inc(pt.concatenate(pieces))
    pm.Deterministic("params", matrix[np.nonzero(counts.estimated)], dims="parameter")
    return matrix
