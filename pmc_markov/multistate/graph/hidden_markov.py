"""The observations of a hidden Markov chain, as a PyMC distribution."""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point, support_point
from pymc.distributions.shape_utils import _change_dist_size, change_dist_size, convert_shape
from pymc.logprob.abstract import _logprob
from pymc.util import check_dist_not_registered
from pytensor.gradient import disconnected_grad
from pytensor.graph import Constant, Variable

from pmc_markov.core.errors import ModelError
from pmc_markov.graph.op import checked
from pmc_markov.graph.types import Size, Tensor, TensorLike
from pmc_markov.graph.versions import pm, random_draw
from pmc_markov.multistate.graph.hidden import hidden_log_likelihood, paths_from
from pmc_markov.multistate.kernels.chain_logs import SUM_TOLERANCE

_NO_DRAW = "HiddenMarkov cannot draw: initial, and each row of matrices, must be chances of sum 1."


class HiddenMarkovRV(SymbolicRandomVariable):
    """Its inputs are a generator, `initial`, `matrices`, and an emission for each row and state."""

    ndim_supp = 1
    default_output = 1
    _print_name = ("HiddenMarkov", r"\operatorname{HiddenMarkov}")

    def update(self, node: Any) -> dict[Any, Any]:
        return {node.inputs[0]: node.outputs[0]}


def _is_whole(initial: Tensor, matrices: Tensor) -> Tensor:
    """For each chain, whether all its rows of chances sum to 1."""
    start, moves = (pt.abs(x.sum(axis=-1) - 1) <= SUM_TOLERANCE for x in (initial, matrices))
    return start & moves.all(axis=(-2, -1))


def _variable(initial: Tensor, matrices: Tensor, emissions: Tensor, shape: tuple) -> Tensor:
    states = initial.type.shape[-1] or initial.shape[-1]
    emissions = change_dist_size(emissions, (*shape, states))
    rng = pytensor.shared(np.random.default_rng())
    inputs = [x.type() for x in (rng, initial, matrices, emissions)]
    generator, start, moves, each = inputs
    next_rng, uniforms = random_draw(pt.random.uniform, size=tuple(each.shape)[:-1], rng=generator)
    path = paths_from(uniforms, start, moves, pt.zeros_like(each, "float64"))
    path = checked(path, _NO_DRAW, _is_whole(start, moves).all(), (path >= 0).all())
    chosen = pt.eq(path[..., None], pt.arange(each.shape[-1]))
    # Counts are floats too, so that a missing one can be NaN.
    drawn = pt.switch(chosen, each, 0).astype("float64").sum(axis=-1)
    drawn = pt.specify_shape(drawn, each.type.shape[:-1])
    op = HiddenMarkovRV(inputs=inputs, outputs=[next_rng, drawn])
    return op(rng, initial, matrices, emissions)


@_change_dist_size.register(HiddenMarkovRV)
def _resized(op: HiddenMarkovRV, dist: Tensor, new_size: Any, expand: bool = False) -> Tensor:
    _, initial, matrices, emissions = dist.owner.inputs
    own = tuple(emissions.shape)[:-1]
    return _variable(initial, matrices, emissions, (*new_size, *(own if expand else own[-1:])))


@_logprob.register(HiddenMarkovRV)
def _logp(op: HiddenMarkovRV, values: Any, rng: Any, *params: Tensor, **kwargs: Any) -> Tensor:
    initial, matrices, emissions = params
    value = values[0][..., None]
    complete = isinstance(values[0], Constant) and not np.isnan(values[0].data).any()
    missing = pt.isnan(value)
    if not complete:  # a possible value stands in, or its NaN would reach the gradient
        value = pt.switch(missing, disconnected_grad(support_point(emissions)), value)
    logs = pm.logp(emissions, value.astype(emissions.dtype))
    if not emissions.dtype.startswith("float"):
        logs = pt.switch(pt.eq(value, pt.floor(value)), logs, -np.inf)
    logs = logs if complete else pt.switch(missing, 0.0, logs)
    if logs.type.shape[-1] == 1 or logs.ndim < emissions.ndim:
        logs = logs + pt.zeros_like(support_point(emissions), "float64")
    terms = hidden_log_likelihood(initial, matrices, logs)
    return pt.switch(_is_whole(initial, matrices), terms, -np.inf)


@_support_point.register(HiddenMarkovRV)
def _typical(op: HiddenMarkovRV, rv: Tensor, rng: Any, *params: Tensor) -> Tensor:
    initial, _, emissions = params
    likeliest = pt.eq(pt.arange(initial.shape[-1]), initial.argmax(axis=-1)[..., None, None])
    return pt.switch(likeliest, support_point(emissions), 0).sum(axis=-1).astype("float64")


def _check_emissions(emissions: Any, states: int | None) -> None:
    op = getattr(getattr(emissions, "owner", None), "op", None)
    if getattr(op, "ndim_supp", None) != 0:
        raise ModelError(
            "emissions must be a .dist() of single numbers, such as pm.Normal.dist(means, sd). For "
            "several outcomes, add their log densities and use pmm.math.hidden_log_likelihood."
        )
    check_dist_not_registered(emissions)
    own = (1, *emissions.type.shape)[-1]
    if states is not None and own not in (None, 1, states):
        raise ModelError(
            f"The last axis of emissions is the state, so it needs {states} entries, not {own}."
        )


def _implied_shape(initial: Tensor, matrices: Tensor, emissions: Tensor) -> tuple:
    """The shape of the draws, from the parameters alone."""
    if matrices.type.shape[-3] != 1:
        length = matrices.shape[-3] + 1
    elif emissions.ndim > 1 and emissions.type.shape[-2] != 1:
        length = emissions.shape[-2]
    else:
        raise ModelError("HiddenMarkov needs its length: give observed, or shape=(..., T).")
    cores = (initial, 1), (matrices, 3), (emissions, 2)
    leading = [tuple(x.shape)[:-ndim] for x, ndim in cores]
    return (*pt.broadcast_shape(*leading, arrays_are_shapes=True), length)


class HiddenMarkov(pm.Distribution):
    """Series that depend on the states of a hidden Markov chain, which are summed out.

    Time is the last axis, and each series has one log-likelihood. NaN is a missing value, so series
    may differ in length. Draws are floats, and have a value at every time, missing or not.

    Parameters
    ----------
    name : str
    initial : tensor_like, shape (..., n)
        The chance of each state at the first time.
    matrices : tensor_like, shape (n, n) or (..., T - 1, n, n)
        Source by target chances. For one matrix in each series, use the shape (..., 1, n, n). If a
        row of these or of `initial` does not sum to 1, the log-likelihood is `-inf`.
    emissions : TensorVariable
        A `.dist()` that broadcasts to the shape (..., T, n): one for each time and state.
    observed : array_like, shape (..., T), optional
    **kwargs
        As for any PyMC distribution, such as `dims` or `shape`.

    Examples
    --------
    >>> y = np.array([0.1, -0.4, np.nan, 2.2, 1.9, 2.6, 0.2])
    >>> with pm.Model():
    ...     P = pm.Dirichlet("P", [[8, 2], [2, 8]])
    ...     emissions = pm.Normal.dist(pm.Normal("means", [0, 2], 0.5), 0.5)
    ...     series = pmm.HiddenMarkov("y", [0.5, 0.5], P, emissions, observed=y)
    """

    def __new__(
        cls,
        name: str,
        initial: TensorLike,
        matrices: TensorLike,
        emissions: Tensor,
        *,
        observed: TensorLike | None = None,
        **kwargs: object,
    ) -> Tensor:
        if observed is not None and not isinstance(observed, Variable):
            # As a tensor, its gaps are safe from PyMC's imputation.
            if hasattr(observed, "to_numpy") and not hasattr(observed, "dims"):
                observed = observed.to_numpy(float, na_value=np.nan)
            observed = pt.constant(np.ma.filled(np.ma.asarray(observed, float), np.nan))
        if observed is not None and not {"shape", "size"} & set(kwargs):
            kwargs["shape"] = tuple(pt.shape(observed))
        return super().__new__(cls, name, initial, matrices, emissions, observed=observed, **kwargs)

    @classmethod
    def dist(
        cls,
        initial: TensorLike,
        matrices: TensorLike,
        emissions: Tensor,
        *,
        size: Size | None = None,
        shape: Size | None = None,
    ) -> Tensor:
        """The distribution outside a model, for `pm.logp`, `pm.draw` or `pm.Mixture`.

        `shape` ends with the length, which `size` leaves to `matrices` or `emissions`.
        """
        start, moves = (pt.as_tensor_variable(x).astype("float64") for x in (initial, matrices))
        moves = moves[None] if moves.ndim == 2 else moves
        if start.ndim < 1 or moves.ndim < 3:
            raise ModelError("initial needs a chance for each state, and matrices a row for each.")
        _check_emissions(emissions, start.type.shape[-1])
        if shape is not None:
            return _variable(start, moves, emissions, tuple(convert_shape(shape)))
        rv = _variable(start, moves, emissions, _implied_shape(start, moves, emissions))
        return rv if size is None else change_dist_size(rv, size)
