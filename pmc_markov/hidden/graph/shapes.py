"""The shape of a `HiddenMarkov` variable, and whether each of its arguments fits that.

A shape (..., T) has axes that count the series, and then the number of times. It leaves out the
*outcomes*, which are a further axis if each emission is a vector.
"""

import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_shape, convert_size

from pmc_markov.core.errors import ModelError
from pmc_markov.graph.known import is_one, lengths, present_lengths
from pmc_markov.graph.types import Shape, Size, Tensor
from pmc_markov.hidden.graph.chain_inputs import check_time_axis
from pmc_markov.hidden.graph.emissions import outcome_ndim
from pmc_markov.hidden.graph.variable import HiddenChain


def check_outcomes(shape: Shape, argument: str, emissions: Tensor) -> None:
    """Refuse a shape that lacks the axis of time, or that of a vector's outcomes."""
    if not outcome_ndim(emissions):
        if not shape:
            raise ModelError(f"{argument} needs an axis for time.")
        return
    wanted, *last = present_lengths([lengths(emissions)[-1], *shape[-1:]])
    if len(shape) < 2 or (None not in (wanted, *last) and last != [wanted]):
        raise ModelError(
            f"Each emission is a vector of several outcomes, so {argument} must be "
            f"(..., T, {wanted or 'outcomes'}), not {present_lengths(shape)}."
        )


def _leading_axes(chain: HiddenChain) -> dict[str, Shape]:
    """Return the lengths of the axes that count series, for each argument by name."""
    outcomes = chain.outcomes
    leading = {
        "initial": lengths(chain.initial)[:-1],
        "matrices": lengths(chain.matrices)[:-3],
        "emissions": lengths(chain.emissions)[: -2 - outcomes],
    }
    if chain.given is not None:
        leading["given"] = lengths(chain.given)[: -1 - outcomes]
    return leading


def _implied_shape(chain: HiddenChain) -> Shape:
    """Return the shape (..., T) that the arguments imply, and refuse them if none gives T."""
    outcomes = chain.outcomes
    if chain.given is not None:
        length = lengths(chain.given)[-1 - outcomes]
    elif chain.matrices.type.shape[-3] != 1:
        length = lengths(chain.matrices)[-3] + 1
    elif (1, 1, *chain.emissions.type.shape)[-2 - outcomes] != 1:
        length = lengths(chain.emissions)[-2 - outcomes]
    else:
        raise ModelError("HiddenMarkov needs its length: give observed, or shape=(..., T).")
    series = pt.broadcast_shape(*_leading_axes(chain).values(), arrays_are_shapes=True)
    return (*series, length)


def asked_shape(chain: HiddenChain, size: Size | None, shape: Size | None) -> Shape:
    """Return the shape (..., T), from the user's `shape`, or else from `size` and the arguments."""
    if shape is not None:
        whole = tuple(convert_shape(shape))
        check_outcomes(whole, "shape", chain.emissions)
        return whole[: len(whole) - chain.outcomes]
    implied = _implied_shape(chain)
    return implied if size is None else (*convert_size(size), implied[-1])


def _check_series(argument: str, leading: Shape, series: Shape) -> None:
    """Refuse an argument whose leading axes do not broadcast to those of the series."""
    if all(is_one(length) for length in leading):
        return
    current, wanted = present_lengths(leading), present_lengths(series)
    pairs = zip(current[::-1], (*wanted[::-1], *[1] * len(current)), strict=False)
    if any(have not in (None, 1) and need not in (None, have) for have, need in pairs):
        raise ModelError(
            f"The axes of {argument} that count series have the shape {current}, which does not "
            f"broadcast to the series' own, {wanted}. Those come from observed, shape or size."
        )


def check_given(chain: HiddenChain, shape: Shape) -> None:
    """Refuse given values that do not fit series of shape (..., T)."""
    if chain.given is None:
        return
    *leading, length = lengths(chain.given)[: chain.given.ndim - chain.outcomes]
    _check_series("given", tuple(leading), shape[:-1])
    times, wanted = present_lengths([length, shape[-1]])
    if None not in (times, wanted) and times != wanted:
        raise ModelError(
            f"given has {times} times, but the series have {wanted}. "
            "To forecast, pad given with NaN."
        )


def check_shapes(chain: HiddenChain, shape: Shape) -> None:
    """Refuse an argument that does not fit series of shape (..., T).

    A warning names an axis that could be either time or the series.
    """
    series, length = shape[:-1], shape[-1]
    check_given(chain, shape)
    check_time_axis("matrices", lengths(chain.matrices)[:-2], series, length - 1)
    check_time_axis("emissions", lengths(chain.emissions)[: -1 - chain.outcomes], series, length)
    for argument, leading in _leading_axes(chain).items():
        _check_series(argument, leading, series)


def sized_variable(chain: HiddenChain, shape: Shape) -> Tensor:
    """Return the variable of shape (..., T), with leading 1s if an argument has more axes."""
    series = len(shape) - 1
    spare = max(map(len, _leading_axes(chain).values())) - series
    # With every axis written out, the matrices are not ambiguous, and the density need not warn.
    matrices = pt.atleast_Nd(chain.matrices, n=series + 3)
    return chain._replace(matrices=matrices).variable((*[1] * spare, *shape))
