"""What can be known of a tensor while a model is being built: its value, and its lengths."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.compile.mode import Mode
from pytensor.graph import Constant, Variable, graph_inputs
from pytensor.tensor.sharedvar import TensorSharedVariable

from pmc_markov.core.types import Array
from pmc_markov.graph.types import Tensor

Length: TypeAlias = int | Tensor
_UNCOMPILED = Mode(linker="py", optimizer=None)


def _value(x: Tensor, sources: tuple[type, ...]) -> Array | None:
    if isinstance(x, Constant):
        return x.data
    if all(isinstance(source, sources) for source in graph_inputs([x])):
        return x.eval(mode=_UNCOMPILED)
    return None


def fixed_value(x: Tensor) -> Array | None:
    """What a tensor always holds, or None if it depends on more than constants."""
    return _value(x, (Constant,))


def present_value(x: Tensor) -> Array | None:
    """What a tensor holds until `pm.set_data` changes it, or None if it depends on parameters."""
    return _value(x, (Constant, TensorSharedVariable))


def lengths(x: Tensor) -> tuple[Length, ...]:
    """A tensor's shape, with a plain number for each length that is fixed."""
    return tuple(x.shape[axis] if n is None else n for axis, n in enumerate(x.type.shape))


def is_one(length: Length) -> bool:
    """Whether a length is fixed at 1, so that its axis broadcasts."""
    return isinstance(length, int) and length == 1


def present_lengths(shape: Sequence[Length]) -> tuple[int | None, ...]:
    """Lengths as they are now, which covers those that `dims` set. None is one that is unknown."""

    def present(length: Length) -> int | None:
        if not isinstance(length, Variable):
            return int(length)
        # Folding finds the length of a random variable without drawing it.
        (folded,) = constant_fold([pt.as_tensor(length)], raise_not_constant=False)
        value = present_value(folded) if isinstance(folded, Variable) else np.asarray(folded)
        return None if value is None else int(value)

    return tuple(present(length) for length in shape)
