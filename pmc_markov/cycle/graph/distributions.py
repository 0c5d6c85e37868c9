"""Counts of moves as a PyMC distribution, and priors for the matrix or the rates behind them.

A table of counts has a row for each of n source states and a column for each target. A *gap* is the
time that a table spans. Each row is multinomial, given the transition matrix over that gap.
"""

from typing import TypeGuard

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable
from pytensor.tensor.random.basic import DirichletRV

from pmc_markov.compute import matrix_kernels
from pmc_markov.core.errors import DataError, ModelError
from pmc_markov.core.types import Array
from pmc_markov.cycle.data import Counts, by_gap
from pmc_markov.cycle.graph.ops import matrix_power
from pmc_markov.graph.distribution import Law, register, variable
from pmc_markov.graph.matrix_ops import expm
from pmc_markov.graph.priors import add_user_prior, add_variable, report
from pmc_markov.graph.types import Dims, Size, Tensor, TensorLike
from pmc_markov.graph.versions import pm
from pmc_markov.tables.arrays import read_array
from pmc_markov.tables.matrices import rescaled_chances
from pmc_markov.tables.states import Graph
from pmc_markov.tables.types import Matrix

_ROW_SUM = 1e-4  # how far from one a row may sum


def _law(states: list[str], tables: Array, powers: Array | list[int], rates: bool = False) -> Law:
    """Describe the distribution of `tables` (gaps, n, n), with a log-likelihood for each row.

    Its parameters are a matrix and the rows' totals. The matrix is for one cycle, and `powers` has
    the cycles in each gap; but with `rates` it is a generator, and `powers` are times. If there is
    only one gap, the value has no axis of gaps.
    """
    several = len(tables) > 1
    tables = tables if several else tables[0]

    def density(value: Tensor, matrix: Tensor, totals: Tensor) -> Tensor:
        each = [expm(matrix * k) if rates else matrix_power(matrix, int(k)) for k in powers]
        seen = pt.where(value > 0, pt.stack(each, axis=-3) if several else each[0], 1.0)
        terms = pt.where(seen > 0, value * pt.log(pt.maximum(seen, 1e-300)), -np.inf)
        signs = 1 - 2 * rates * np.eye(len(states))
        rows = pt.all(matrix * signs >= 0, axis=-1)
        rows &= abs(matrix.sum(axis=-1) - float(not rates)) < _ROW_SUM
        valid = pt.shape_padright(pt.all(rows, axis=-1), 1 + several)
        return pt.where(valid, terms.sum(axis=-1), -np.inf)

    def draw(seed: int, matrix: Array, totals: Array) -> Array:
        if rates:
            each = np.maximum(matrix_kernels.expm(np.multiply.outer(powers, matrix)), 0)
        else:
            each = np.array([np.linalg.matrix_power(matrix, int(power)) for power in powers])
        shares = (each / each.sum(axis=-1, keepdims=True)).reshape(tables.shape)
        return np.random.default_rng(seed).multinomial(np.round(totals).astype(np.int64), shares)

    typical = tables if (tables % 1).any() else tables.astype(np.int64)
    dims = ({"gap": powers} if several else {}) | {"source": states, "target": states}
    return Law("TransitionCounts", typical, (2, tables.ndim - 1), density, draw, dims)


class TransitionCounts(pm.Distribution):
    """The likelihood of counts of moves over `cycles` cycles: sum of n_ij log (P^cycles)_ij.

    It leaves out the multinomial coefficients, which do not depend on P.

    Parameters
    ----------
    name : str
    matrix : tensor_like, shape (..., n, n)
        The one-cycle matrix, with its states in the order of the rows of `observed`. A constant
        one is rescaled if its rows were rounded.
    cycles : int
    observed : array, DataFrame, dict or pm.Data
        Source by target counts, or a dict of them by gap. Draws keep each row's total. An array of
        three axes or more is a batch of tables.
    dims : tuple of str, optional
        By default `<name>_source` and `<name>_target`. New ones get the states as labels.

    Returns
    -------
    TensorVariable
        The observed variable, shaped (..., n, n), or (..., gaps, n, n) for several gaps.

    Examples
    --------
    >>> with pm.Model():
    ...     P = pm.Dirichlet("P", np.ones((2, 2)))
    ...     moves = pmm.TransitionCounts("moves", matrix=P, cycles=12, observed=[[80, 20], [5, 45]])
    """

    def __new__(
        cls,
        name: str,
        matrix: TensorLike,
        cycles: int | None = None,
        *,
        observed: Matrix | Tensor,
        dims: Dims | None = None,
    ) -> Tensor:
        observed = _read_batch(observed)
        rv = cls.dist(matrix, cycles, observed=observed)
        return register(name, rv, _value(observed, rv.owner.op.law), dims)

    @classmethod
    def dist(
        cls,
        matrix: TensorLike,
        cycles: int | None = None,
        *,
        observed: Matrix | Tensor,
        size: Size | None = None,
        shape: Size | None = None,
    ) -> Tensor:
        """The distribution outside a model, for `pm.logp` or `pm.draw`.

        `observed` gives the states, and the total of each row.

        Returns
        -------
        TensorVariable
            A random table of counts shaped (..., n, n), or (..., gaps, n, n) for several gaps.
        """
        observed = _read_batch(observed)
        values = observed.eval() if isinstance(observed, Variable) else observed
        if _is_batch(values):
            if not (values >= 0).all():
                raise DataError("Counts must be numbers that are at least 0, and none missing.")
            values = values.reshape(-1, *values.shape[-2:]).sum(axis=0)
        states, gaps = by_gap(values, cycles)
        chances = pt.as_tensor_variable(matrix)
        if any(gap.denominator > 1 for gap in gaps):
            raise ModelError(
                "TransitionCounts needs whole cycles. Model a shorter cycle that divides each gap."
            )
        if chances.ndim < 2 or set(chances.type.shape[-2:]) - {None, len(states)}:
            raise ModelError(
                f"matrix has shape {chances.type.shape}, but there are {len(states)} states."
            )
        if isinstance(chances, Constant):
            chances = pt.constant(rescaled_chances(chances.data, "matrix", True, _ROW_SUM))
        law = _law(states, np.array(list(gaps.values())), [int(gap) for gap in gaps])
        tables = _value(observed, law)
        return variable(
            law,
            chances.astype("float64"),
            tables.sum(axis=-1),
            size=size if shape is None else tuple(shape)[:-1],
        )


def _read_batch(observed: Matrix | Tensor) -> Matrix | Tensor:
    """Return a batch of tables as a NumPy array, whatever held it, and anything else unchanged."""
    if isinstance(observed, Variable):
        return observed
    first: Matrix | Tensor = observed
    depth = 0
    while isinstance(first, list | tuple) and first:
        first, depth = first[0], depth + 1
    if depth + len(getattr(first, "shape", ())) <= 2:
        return observed
    if hasattr(first, "columns"):
        raise DataError(
            "observed is a list of labelled tables, whose states may differ in order. Stack them "
            "into one array, or give a dict of them by gap."
        )
    return read_array(observed, "observed")


def _value(observed: Matrix | Tensor, law: Law) -> Tensor | Array:
    """Return the counts to observe, as an array or a tensor.

    A tensor or a batch is used as it was given. Other tables are taken from `law`, which holds them
    with their states in order.
    """
    return observed if isinstance(observed, Variable) or _is_batch(observed) else law.typical


def _is_batch(tables: Matrix | Tensor) -> TypeGuard[Array]:
    """Whether `tables` is an array with leading axes before its source and target."""
    return isinstance(tables, np.ndarray) and tables.ndim > 2


def observe_chances(name: str, params: Tensor, counts: Counts) -> Tensor:
    """Add a `CycleModel`'s counts to the current PyMC model, and return the observed variable.

    `params` is the vector of the matrix's entries that are True in `counts.estimated`.
    """
    absorbing = pt.as_tensor(np.diag(1.0 * ~counts.estimated.any(axis=1)))
    matrix = absorbing[np.nonzero(counts.estimated)].set(params)
    law = _law(counts.states, counts.tables, counts.powers)
    return register(name, variable(law, matrix, law.typical.sum(axis=-1)), law.typical)


def observe_rates(name: str, params: Tensor, graph: Graph, tables: Array, gaps: Array) -> Tensor:
    """Add a `GeneratorModel`'s counts to the current PyMC model, and return the observed variable.

    `params` has a rate for each arrow of `graph`, and `tables` is shaped (gaps, n, n).
    """
    n = len(graph.states)
    matrix = pt.dot(params, graph.generator(np.eye(len(graph.ends))).reshape(-1, n * n))
    law = _law(list(graph.states), tables, gaps, rates=True)
    rv = variable(law, matrix.reshape((n, n)), law.typical.sum(axis=-1))
    return register(name, rv, law.typical)


def exponential_rates(
    names: list[str], mean: float, user_priors: dict[str, Tensor], fixed: Array, start: Array
) -> Tensor:
    """Add priors for the rates to the current PyMC model, and return the variable `params`.

    The free rates, which are NaN in `fixed`, are one exponential variable `rates` with this `mean`.
    A rate that is named in `user_priors` gets a separate variable, which replaces its entry.
    """
    free, taken = np.isnan(fixed), np.isin(names, list(user_priors))
    prior = pm.Exponential.dist(1 / mean, shape=int(free.sum()))
    # It keeps its shape under any priors, so that one set of draws serves all.
    rates = add_variable("rates", prior, start[free])
    for place, k in enumerate(np.flatnonzero(free)):
        if taken[k]:
            rates = rates[place].set(add_user_prior(names[k], user_priors[names[k]], start[k]))
    return report(rates, fixed)


def dirichlet_rows(counts: Counts, user_priors: dict[str, Tensor], start: Array) -> Tensor:
    """Add a prior for each row of the matrix to the current PyMC model, and return `params`.

    A Dirichlet shares out the probability that a row has above its lower bounds. It is uniform
    unless `user_priors` has one for that state. Sampling starts at the (n, n) matrix `start`.
    """
    pieces = []
    for i, (state, movable) in enumerate(zip(counts.states, counts.movable, strict=True)):
        if (size := int(movable.sum())) == 1:
            pieces.append(counts.room[i : i + 1])
            continue
        prior = user_priors.get(state, pm.Dirichlet.dist(np.ones(size)))
        if not isinstance(prior.owner.op, DirichletRV) or prior.type.shape != (size,):
            raise ModelError(
                f"The prior for {state!r} must be a Dirichlet over its {size} allowed targets."
            )
        # The start must be given: at a Dirichlet's mean, the likelihood of a power has no slope.
        near = (start - counts.floor)[i, movable]
        fresh = pm.Dirichlet.dist(prior.owner.inputs[-1])
        pieces.append(add_variable(f"from {state}", fresh, near / near.sum()) * counts.room[i])
    matrix = pt.as_tensor(counts.floor)[np.nonzero(counts.movable)].inc(pt.concatenate(pieces))
    return report(matrix[np.nonzero(counts.estimated)], np.full(counts.estimated.sum(), np.nan))
