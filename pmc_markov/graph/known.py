"""What can be known of a tensor while a model is being built: its value, and its lengths."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.compile.mode import Mode
from pytensor.graph import Constant, Variable, graph_inputs
from pytensor.tensor.sharedvar import TensorSharedVariable

from pmc_markov.core.types import Array
from pmc_markov.graph.types import Length, Shape, Tensor

_UNCOMPILED = Mode(linker="py", optimizer=None)


def _value(x: Tensor, sources: tuple[type, ...]) -> Array | None:
    """Evaluate `x` if every input of its graph is of a class in `sources`, or else return None."""
    if isinstance(x, Constant):
        return x.data
    if all(isinstance(source, sources) for source in graph_inputs([x])):
        return x.eval(mode=_UNCOMPILED)
    return None


def fixed_value(x: Tensor) -> Array | None:
    """Return the value of a tensor that depends only on constants, and None for any other."""
    return _value(x, (Constant,))


def present_value(x: Tensor) -> Array | None:
    """Return the current value of a tensor that depends only on constants and shared data.

    `pm.set_data` may change that value later. A tensor that depends on parameters gives None.
    """
    return _value(x, (Constant, TensorSharedVariable))


def lengths(x: Tensor) -> Shape:
    """Return a tensor's shape, with an int for each static length and a tensor for each other."""
    return tuple(x.shape[axis] if n is None else n for axis, n in enumerate(x.type.shape))


def is_one(length: Length) -> bool:
    """Whether a length is fixed at 1, so that its axis broadcasts."""
    return isinstance(length, int) and length == 1


def present_lengths(shape: Sequence[Length]) -> tuple[int | None, ...]:
    """Return the current value of each length in `shape`, or None where it cannot be known.

    This covers the lengths that a model's `dims` set, which are shared variables.
    """

    def present(length: Length) -> int | None:
        if not isinstance(length, Variable):
            return int(length)
        # Folding finds the length of a random variable without drawing it.
        (folded,) = constant_fold([pt.as_tensor(length)], raise_not_constant=False)
        value = present_value(folded) if isinstance(folded, Variable) else np.asarray(folded)
        return None if value is None else int(value)

    return tuple(present(length) for length in shape)
