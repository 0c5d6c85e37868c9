"""Names for the types that recur in signatures."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]
Seed: TypeAlias = int | np.random.Generator | None
Params: TypeAlias = Mapping[Any, Any]  # a pandas Series also serves
Table: TypeAlias = Any  # a pandas or Polars DataFrame, or a dict of columns
Tensor: TypeAlias = Any  # a PyTensor variable
Axes: TypeAlias = Any  # Matplotlib axes, or an array of them
Lanes: TypeAlias = Any  # see `compute.lanes`; also an array of them
