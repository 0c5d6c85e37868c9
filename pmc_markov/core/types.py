"""Names for the types that recur in signatures."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NewType, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]
# A SIMD vector of floats from `compute.lanes`, or an array of them. It exists only inside kernels.
Lanes: TypeAlias = Any
Seed: TypeAlias = int | np.random.Generator | None
Params: TypeAlias = Mapping[Any, Any]  # parameter values by name; a pandas Series also serves
Numbers: TypeAlias = float | Sequence[float] | Array  # one or several
Label: TypeAlias = str | int | float  # the name of a state or a group
Labels: TypeAlias = Label | Sequence[Label] | Array
Arrows: TypeAlias = str | Iterable[str]  # moves between states, such as "well -> ill"
Formulas: TypeAlias = Mapping[str, str] | Arrows  # by arrow; a bare arrow has the formula "1"
Expression: TypeAlias = str | float
Bounds: TypeAlias = Mapping[str, tuple[float | None, float | None]]  # (lower, upper) by parameter
Smoothing: TypeAlias = str | Mapping[str, Numbers]  # a method, or values by term
Saved: TypeAlias = dict[str, Any]  # a part of a saved file: plain data, arrays and tables by name
Options: TypeAlias = dict[str, Any]  # keywords that are handed on to another library

if TYPE_CHECKING:
    import matplotlib.axes

    Axes: TypeAlias = matplotlib.axes.Axes
else:  # Matplotlib is imported only when a plot is drawn
    Axes = NewType("Axes", object)
Panels: TypeAlias = Axes | Array  # one axes, or an array of them
