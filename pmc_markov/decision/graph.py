"""Draws from the distributions in `uncertain`."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from pymc.distributions.distribution import support_point
from pytensor.graph import Constant, Variable
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable

from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array
from pmc_markov.graph.versions import pm

_UNCOMPILED = "FAST_COMPILE"  # NumPy's own samplers need nothing more
# For these, PyMC's support point is the exact mean.
_CENTRED = {"normal", "gamma", "beta", "lognormal", "uniform", "exponential", "triangular"}


def _constant(variable: Any) -> Array | None:
    """The value of simple arithmetic on numbers. Building a function for it would take longer."""
    if isinstance(variable, Constant):
        return variable.data
    node = variable.owner
    if node is None or not isinstance(node.op, Elemwise | DimShuffle):
        return None
    inputs: list[Any] = [_constant(x) for x in node.inputs]
    if any(x is None for x in inputs):
        return None
    if variable.dtype.startswith("float"):  # NumPy's reciprocal of a whole number is 0
        inputs = [np.asarray(x, float) for x in inputs]
    outputs: list[Any] = [[None] for _ in node.outputs]
    node.op.perform(node, inputs, outputs)
    return outputs[variable.index][0]


def _direct(law: Any, draws: int, random: np.random.Generator) -> Array | None:
    """All the draws in one call, if this is one distribution with numbers for parameters."""
    op = law.owner.op
    if not isinstance(op, RandomVariable):
        return None
    parameters = [_constant(x) for x in op.dist_params(law.owner)]
    return None if any(x is None for x in parameters) else op.rng_fn(random, *parameters, (draws,))


def draw_inputs(
    uncertain: Mapping[str, Any], draws: int, random: np.random.Generator, known: Collection[str]
) -> tuple[dict[str, float], dict[str, Array]]:
    """The mean of each name whose point value is not `known`; and every name's draws."""
    for name, law in uncertain.items():
        if not isinstance(law, Variable) or law.owner is None or law.type.ndim:
            raise ModelError(
                f"uncertain[{name!r}] must be the distribution of one number, such as "
                "pm.Gamma.dist(mu=2000, sigma=200)."
            )
    laws = list(uncertain.values())
    drawn: list[Any] = [_direct(law, draws, random) for law in laws]
    plain = {name for name, x in zip(uncertain, drawn, strict=True) if x is not None}
    if len(plain) < len(laws) or len(set(laws)) < len(laws):  # some may depend on each other
        drawn = pm.draw(laws, draws, random_seed=random, mode=_UNCOMPILED)
    values = {n: np.reshape(x, draws).astype(float) for n, x in zip(uncertain, drawn, strict=True)}
    means = {name: float(x.mean()) for name, x in values.items()}
    if exact := [n for n in plain if n not in known and uncertain[n].owner.op.name in _CENTRED]:
        points = pm.draw([support_point(uncertain[name]) for name in exact], mode=_UNCOMPILED)
        means |= dict(zip(exact, map(float, points), strict=True))
    return means, values
