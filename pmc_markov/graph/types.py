"""PyMC's types, for signatures. Importing this does not import PyMC."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NewType, TypeAlias

import xarray
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import arviz
    import pymc
    import pytensor.tensor

    Tensor: TypeAlias = pytensor.tensor.TensorVariable
    PyMCModel: TypeAlias = pymc.Model
    InferenceData: TypeAlias = arviz.InferenceData | xarray.DataTree  # PyMC 5, or 6
else:  # editors see the real types, and a running program these stand-ins
    Tensor = NewType("Tensor", object)
    PyMCModel = NewType("PyMCModel", object)
    InferenceData = NewType("InferenceData", object)

Groups: TypeAlias = dict[str, xarray.Dataset]  # ArviZ's groups by name, under either version
TensorLike: TypeAlias = Tensor | ArrayLike
Dims: TypeAlias = str | Sequence[str | None]
Size: TypeAlias = Sequence[int]
Length: TypeAlias = int | Tensor  # of an axis: a number, or a tensor if it is not fixed
Shape: TypeAlias = tuple[Length, ...]
TensorParams: TypeAlias = Mapping[Any, TensorLike] | TensorLike  # by name, or as a vector
