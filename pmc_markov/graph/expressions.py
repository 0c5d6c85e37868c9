"""`TENSORS`, the namespace of functions with which a `Program` builds a PyTensor graph.

Pass it to an `expressions.arrays.Program` to evaluate a user's expressions on tensors.
"""

from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
import pytensor.tensor as pt

from pmc_markov.expressions.arrays import ELEMENTWISE
from pmc_markov.expressions.lookups import Lookup
from pmc_markov.graph.types import Tensor


def _power(base: Tensor, exponent: Tensor) -> Tensor:
    """Return `base ** exponent`, with a derivative of 0 and not NaN where the base is 0.

    A Weibull hazard meets that case at time 0.
    """
    zero = pt.eq(base, 0)
    at_zero = pt.where(exponent > 0, 0.0, pt.where(exponent < 0, np.inf, 1.0))
    return pt.where(zero, at_zero, pt.where(zero, 1.0, base) ** exponent)


def _on_doubles(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Wrap a function to take Python floats as float64. PyTensor would narrow 0.5 to 32 bits."""
    return lambda *x: function(*(np.float64(v) if isinstance(v, float) else v for v in x))


_SPECIAL = {
    "power": _power,
    "sqrt": lambda x: _power(x, np.float64(0.5)),
    "remainder": pt.mod,
    "floor_divide": lambda a, b: pt.floor(a / b),
    "erf": pt.erf,
    "erfc": pt.erfc,
    "lgamma": pt.gammaln,
    "gammainc": pt.gammainc,
    "gammaincc": pt.gammaincc,
}


def _lookup(table: Lookup, x: Tensor | float) -> Tensor:
    """Return the table's entry at each `x`. For a tensor, it is NaN below the table's first key."""
    if not isinstance(x, pt.TensorVariable):
        return table(x)
    entries = pt.as_tensor_variable(np.r_[np.nan, table.values])
    return entries[pt.searchsorted(table.starts, x, side="right")]


_SPECIAL["lookup"] = _lookup
_ALL = {name: getattr(pt, name) for name in ELEMENTWISE if name not in _SPECIAL} | _SPECIAL
TENSORS = SimpleNamespace(**{name: _on_doubles(function) for name, function in _ALL.items()})
