"""Logarithms whose gradient survives an exact zero.

A state that cannot give an observation has no weight, so the gradient by its log density is
zero. The chain rule then divides that zero by the density, which is zero too, and the NaN spreads
to every parameter. So each such logarithm is taken of 1 where its argument is 0, and the -inf is
put back afterwards. The values stay the same. The gradient is right wherever the zero stays zero
as the parameters move, which is everywhere but on the edge of their range.
"""

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph import Apply, Constant, Variable, ancestors
from pytensor.graph.traversal import toposort
from pytensor.tensor.math import Sum
from pytensor.tensor.sharedvar import TensorSharedVariable
from pytensor.tensor.special import Softmax

from pmc_markov.graph.types import Tensor
from pmc_markov.graph.versions import INDEXING_OPS

_POLES = {ps.Log: 0.0, ps.Log1p: -1.0}  # the argument at which each logarithm is -inf
# These, and a softmax with no mask, reach a pole only by underflow. PyTensor has exact forms
# for their logarithms, as for log(sum(exp(x))), and would not recognise them behind a guard.
_POSITIVE = (ps.Exp, ps.Sigmoid, ps.Erfc)
_ARITHMETIC = (ps.Add, ps.Sub, ps.Mul, ps.TrueDiv, ps.Neg, ps.Cast, ps.Identity)


def _scalar_op(node: Apply) -> ps.ScalarOp | None:
    """Return the scalar operation of an elementwise node, or None for any other node."""
    return node.op.scalar_op if isinstance(node.op, pt.elemwise.Elemwise) else None


def _may_be_infinite(x: Variable) -> bool:
    """Whether a part of some logits could mask one out, so that its chance is an exact zero."""
    if isinstance(x, Constant | TensorSharedVariable):
        values = x.data if isinstance(x, Constant) else x.get_value(borrow=True)
        return isinstance(values, np.ndarray | np.generic) and bool(np.isinf(values).any())
    return x.owner is not None and type(_scalar_op(x.owner)) in _POLES


def _is_positive(node: Apply) -> bool:
    """Return whether a node's output is above zero for any parameters, short of underflow."""
    if isinstance(node.op, Softmax):
        return not any(_may_be_infinite(x) for x in ancestors(node.inputs))
    return isinstance(_scalar_op(node), _POSITIVE)


def _is_random(x: Variable) -> bool:
    return x.owner is not None and isinstance(x.owner.op, MeasurableOp)


def _is_named(x: Variable) -> bool:
    """Return whether `x` may be a model's named variable. The densities that PyMC names are not."""
    return x.name is not None and not x.name.endswith("_logprob")


def _may_reach_pole(argument: Tensor) -> bool:
    """Return whether a logarithm's argument may stay where the result is -inf as parameters move.

    An entry that is set by a mask or a table can do so. An operation that is not recognised counts
    as able to.
    """
    waiting, seen = [argument], set()
    while waiting:
        x = waiting.pop()
        if x in seen:
            continue
        seen.add(x)
        if isinstance(x, Constant):
            if x.data.size > 1 or not x.data.all():
                return True
        elif isinstance(x, TensorSharedVariable) or not x.dtype.startswith("float"):
            return True
        elif x.owner is None or _is_random(x) or _is_positive(x.owner):
            continue
        elif isinstance(_scalar_op(x.owner), _ARITHMETIC) or isinstance(x.owner.op, Sum):
            waiting += x.owner.inputs
        elif x.owner.op.view_map.get(0) == [0] or isinstance(x.owner.op, INDEXING_OPS):
            # These have the entries of their first input, picked, reshaped or checked.
            waiting.append(x.owner.inputs[0])
        else:
            return True
    return False


def with_safe_zeros(log_densities: Tensor) -> Tensor:
    """Rebuild a graph of log densities so that no logarithm of an exact zero passes a gradient."""
    # A model's variables must not be copied, or `pm.do` would no longer reach the result.
    kept = [x for x in ancestors([log_densities]) if _is_named(x) or _is_random(x)]
    rebuilt: dict[Variable, Variable] = {}
    constants: set[Variable] = set()
    for node in toposort([log_densities], blockers=kept):
        inputs = [rebuilt.get(x, x) for x in node.inputs]
        pole = _POLES.get(type(_scalar_op(node)))
        if all(isinstance(x, Constant) or x in constants for x in node.inputs):
            constants.update(node.outputs)
        elif pole is not None and _may_reach_pole(node.inputs[0]):
            on_pole = pt.eq(inputs[0], pole)
            finite = node.op(pt.switch(on_pole, pole + 1, inputs[0]))
            rebuilt[node.outputs[0]] = pt.switch(on_pole, -np.inf, finite)
        elif any(x in rebuilt for x in node.inputs):
            outputs = node.clone_with_new_inputs(inputs).outputs
            rebuilt.update(zip(node.outputs, outputs, strict=True))
    return rebuilt.get(log_densities, log_densities)
