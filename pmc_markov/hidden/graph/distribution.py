"""`HiddenMarkov`: the observations of a hidden Markov chain, as a PyMC distribution.

This file checks the user's arguments, and `variable.py` has the density and the draws. In shapes, T
counts times, n counts states, and *outcomes* are the entries of an emission that is a vector.
"""

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.shape_utils import convert_dims
from pymc.pytensorf import rvs_in_graph
from pymc.util import check_dist_not_registered
from pytensor.graph import Variable

from pmc_markov.core.errors import DataError, ModelError
from pmc_markov.graph.known import fixed_value, lengths, present_lengths, present_value
from pmc_markov.graph.types import Dims, Shape, Size, Tensor, TensorLike
from pmc_markov.graph.versions import pm
from pmc_markov.hidden.graph.chain_inputs import as_floats, whole_chances
from pmc_markov.hidden.graph.emissions import check_gaps, outcome_ndim
from pmc_markov.hidden.graph.shapes import (
    asked_shape,
    check_given,
    check_outcomes,
    check_shapes,
    sized_variable,
)
from pmc_markov.hidden.graph.variable import HiddenChain
from pmc_markov.tables.arrays import read_array


def _check_emissions(emissions: Tensor, states: int | None) -> None:
    """Refuse emissions that are no `.dist()` of numbers or vectors, or do not fit the states."""
    op = getattr(getattr(emissions, "owner", None), "op", None)
    if getattr(op, "ndim_supp", None) not in (0, 1):
        raise ModelError(
            "emissions must be a .dist() of numbers or of vectors, such as "
            "pm.Normal.dist(means, sd) or pm.MvNormal.dist(means, cov)."
        )
    check_dist_not_registered(emissions)
    outcomes = outcome_ndim(emissions)
    length = (1, *emissions.type.shape)[-1 - outcomes]
    if states is not None and length not in (None, 1, states):
        axis = "axis of emissions before the outcomes" if outcomes else "last axis of emissions"
        raise ModelError(f"The {axis} is the state, so it needs {states} entries, not {length}.")


def _read_chain(initial: TensorLike, matrices: TensorLike, emissions: Tensor) -> HiddenChain:
    """Check the arguments against each other, and return them as tensors in a `HiddenChain`."""
    start, moves = as_floats(initial, "initial"), as_floats(matrices, "matrices")
    if start.ndim < 1 or moves.ndim < 2:
        raise ModelError("initial needs a chance for each state, and matrices a row for each.")
    sizes = {start.type.shape[-1], *moves.type.shape[-2:]} - {None}
    if len(sizes) > 1:
        raise ModelError(
            f"initial has shape {start.type.shape} and matrices {moves.type.shape}, but for n "
            "states they must end in (n,) and (n, n)."
        )
    _check_emissions(emissions, start.type.shape[-1])
    start = whole_chances(start, "initial", square=False)
    moves = whole_chances(moves, "matrices", square=True)
    moves = moves[None] if moves.ndim == 2 else moves
    return HiddenChain(outcome_ndim(emissions), start, moves, emissions)


def _read_series(
    values: TensorLike, argument: str, emissions: Tensor, dims: Dims | None = None
) -> Tensor:
    """Check `observed` or `given`, and return it as a tensor, whose NaNs PyMC will not impute."""
    names = convert_dims(dims) or ()
    if isinstance(values, xr.DataArray) and set(values.dims) == set(names):
        values = values.transpose(*names)
    if not isinstance(values, Variable):
        values = pt.constant(read_array(values, argument))
    series = as_floats(values, argument)
    check_outcomes(lengths(series), argument, emissions)
    if outcome_ndim(emissions):
        check_gaps(emissions, series, argument)
    return series


def _check_agreement(observed: Tensor, given: Tensor) -> None:
    """Refuse observed values that differ from the given ones at a place where both are known."""
    observed_values, given_values = present_value(observed), present_value(given)
    if observed_values is None or given_values is None:
        return
    try:
        differ = np.abs(observed_values - given_values) > 0
    except ValueError:
        raise DataError(
            f"observed has shape {observed_values.shape}, but given has {given_values.shape}. Pad "
            "both with NaN to the same times."
        ) from None
    for position in np.argwhere(differ)[:1]:
        raise DataError(
            f"observed and given differ at position {position.tolist()}. Where both are known "
            "they must agree, so make one of them NaN there."
        )


def _for_every_series(chain: HiddenChain, given: Tensor, shape: Shape) -> Tensor:
    """Return `given` broadcast to series of `shape` (..., T), as PyMC needs of observed values."""
    check_given(chain._replace(given=given), shape)
    now = present_lengths(lengths(given))
    wanted = present_lengths(shape) + now[given.ndim - chain.outcomes :]
    if now == wanted:
        return given
    fixed = fixed_value(given)
    known = [length for length in wanted if length is not None]
    if fixed is None or len(known) < len(wanted) or len(now) > len(wanted):
        raise ModelError(f"given has shape {now}, but here it needs that of the draws, {wanted}.")
    return pt.constant(np.broadcast_to(fixed, known).copy())


class HiddenMarkov(pm.Distribution):
    """Series that depend on the states of a hidden Markov chain, which are summed out.

    Time is the last axis, or the one before the outcomes if each emission is a vector. Each series
    has one log-likelihood. NaN is a missing value, so series may differ in length. Draws are
    floats, and have a value at every time, missing or not.

    Parameters
    ----------
    name : str
    initial : tensor_like, shape (..., n)
        The chance of each state at the first time.
    matrices : tensor_like, shape (n, n) or (..., T - 1, n, n)
        Source by target chances. For one matrix in each series, use the shape (..., 1, n, n). Rows
        of these and of `initial` sum to 1. Constant ones are rescaled if they were rounded, and
        refused if they are further off. Others that are off give a log-likelihood of `-inf`.
    emissions : TensorVariable
        A `.dist()` that broadcasts to the shape (..., T, n): one for each time and state. A
        `.dist()` of vectors broadcasts to (..., T, n, outcomes).
    observed : array_like, shape (..., T) or (..., T, outcomes), optional
        Only `MvNormal` and `MvStudentT` allow a time at which some outcomes are NaN and others not.
    given : array_like, shape (..., T) or (..., T, outcomes), optional
        Values to condition on. Draws keep them, and fill their NaNs given them: pad a series with
        NaN to forecast it. Alone, it adds nothing to the model's density, so the posterior stays as
        it was. With `observed`, the density is that of the other observed values, given these.
    dims, size, shape, **kwargs
        As for any PyMC distribution.

    Returns
    -------
    TensorVariable, shape (..., T) or (..., T, outcomes)
        The variable, which is added to the current model.

    Examples
    --------
    >>> y = np.array([0.1, -0.4, np.nan, 2.2, 1.9, 2.6, 0.2])
    >>> with pm.Model():
    ...     P = pm.Dirichlet("P", [[8, 2], [2, 8]])
    ...     emissions = pm.Normal.dist(pm.Normal("means", [0, 2], 0.5), 0.5)
    ...     series = pmm.HiddenMarkov("y", [0.5, 0.5], P, emissions, observed=y)
    ...     ahead = pmm.HiddenMarkov("ahead", [0.5, 0.5], P, emissions, given=[*y, None, None])
    """

    def __new__(
        cls,
        name: str,
        initial: TensorLike,
        matrices: TensorLike,
        emissions: Tensor,
        *,
        observed: TensorLike | None = None,
        given: TensorLike | None = None,
        dims: Dims | None = None,
        size: Size | None = None,
        shape: Size | None = None,
        **kwargs: object,
    ) -> Tensor:
        chain = _read_chain(initial, matrices, emissions)
        if given is not None:
            given = _read_series(given, "given", emissions, dims)
            if rvs_in_graph(given):
                raise ModelError("given must be data, such as an array, and no model's variable.")
        if observed is not None:
            observed = _read_series(observed, "observed", emissions, dims)
            if given is not None:
                _check_agreement(observed, given)
        elif given is not None:
            # As an observed variable with nothing left to explain, it has a density of 1. No
            # sampler or optimiser then moves it, and predictive sampling draws it afresh.
            asked = asked_shape(chain._replace(given=given), size, shape)
            given = observed = _for_every_series(chain, given, asked)
        if observed is not None and size is None and shape is None:
            shape = lengths(observed)
        options = {"observed": observed, "given": given, "dims": dims, "size": size, "shape": shape}
        return super().__new__(
            cls, name, chain.initial, chain.matrices, emissions, **options, **kwargs
        )

    @classmethod
    def dist(
        cls,
        initial: TensorLike,
        matrices: TensorLike,
        emissions: Tensor,
        *,
        size: Size | None = None,
        shape: Size | None = None,
        given: TensorLike | None = None,
    ) -> Tensor:
        """The distribution outside a model, for `pm.logp`, `pm.draw` or `pm.Mixture`.

        `shape` ends with the length, and then any outcomes. `size` counts only the series, and
        leaves the length to `given`, `matrices` or `emissions`.

        Returns
        -------
        TensorVariable, shape (..., T) or (..., T, outcomes)
            A random variable that belongs to no model.
        """
        chain = _read_chain(initial, matrices, emissions)
        if given is not None:
            chain = chain._replace(given=_read_series(given, "given", emissions))
        asked = asked_shape(chain, size, shape)
        check_shapes(chain, asked)
        return sized_variable(chain, asked)
