"""The functions with which an `expressions.arrays.Program` builds a PyTensor graph."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmc_markov.expressions.arrays import ELEMENTWISE
from pmc_markov.graph.types import Tensor


def _power(base: Tensor, exponent: Tensor) -> Tensor:
    """With a slope of 0, not NaN, at a base of 0: a Weibull hazard meets that at time 0."""
    zero = pt.eq(base, 0)
    at_zero = pt.where(exponent > 0, 0.0, pt.where(exponent < 0, np.inf, 1.0))
    return pt.where(zero, at_zero, pt.where(zero, 1.0, base) ** exponent)


def _on_doubles(function: Any) -> Any:
    """PyTensor would narrow a plain number such as 0.5 to 32 bits."""
    return lambda *x: function(*(np.float64(v) if isinstance(v, float) else v for v in x))


_OWN = {
    "power": _power,
    "sqrt": lambda x: _power(x, np.float64(0.5)),
    "remainder": pt.mod,
    "floor_divide": lambda a, b: pt.floor(a / b),
    "erf": pt.erf,
    "erfc": pt.erfc,
    "lgamma": pt.gammaln,
}


def _lookup(table: Any, x: Any) -> Any:
    if not isinstance(x, pt.TensorVariable):
        return table(x)
    return pt.as_tensor_variable(np.r_[np.nan, table.values])[
        pt.searchsorted(table.starts, x, side="right")
    ]


_OWN["lookup"] = _lookup
_ALL = {name: getattr(pt, name) for name in ELEMENTWISE if name not in _OWN} | _OWN
TENSORS = SimpleNamespace(**{name: _on_doubles(function) for name, function in _ALL.items()})
