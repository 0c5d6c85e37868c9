"""Draws and means of the PyMC distributions in the argument `uncertain`.

A *law* is a scalar random tensor: a distribution such as `pm.Gamma.dist(...)`, or a function of
several.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, support_point
from pytensor.graph import Constant, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.subtensor import Subtensor

from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array
from pmc_markov.graph.versions import pm
from pmc_markov.projection.sources import Values

_UNCOMPILED = "FAST_COMPILE"  # NumPy's own samplers need nothing more
# For these, PyMC's support point is the exact mean.
_CENTRED = {"normal", "gamma", "beta", "lognormal", "uniform", "exponential", "triangular"}
_CENTRED |= {"dirichlet", "multivariate_normal"}
_FOR_A_MEAN, _FOR_A_MEAN_SINGLY = 400_000, 5000  # draws, vectorised or not, with a fixed seed


def _constant(variable: Variable) -> Array | None:
    """Evaluate elementwise arithmetic on constants, or return None for any other graph.

    Each Op is run directly, because compiling a function would take longer.
    """
    if isinstance(variable, Constant):
        return variable.data
    node = variable.owner
    if node is None or not isinstance(node.op, Elemwise | DimShuffle):
        return None
    inputs = [_constant(x) for x in node.inputs]
    if any(x is None for x in inputs):
        return None
    if variable.dtype.startswith("float"):  # NumPy's reciprocal of a whole number is 0
        inputs = [np.asarray(x, float) for x in inputs]
    outputs: list[list[Array | None]] = [[None] for _ in node.outputs]
    node.op.perform(node, inputs, outputs)
    return outputs[variable.index][0]


def _direct(law: Variable, draws: int, random: np.random.Generator) -> Array | None:
    """Draw from a law in one call to its sampler, without compiling, and return (draws,).

    Return None unless the law is a single distribution with constant parameters.
    """
    op = law.owner.op
    if not isinstance(op, RandomVariable):
        return None
    parameters = [_constant(x) for x in op.dist_params(law.owner)]
    return None if any(x is None for x in parameters) else op.rng_fn(random, *parameters, (draws,))


def _random_parts(law: Variable) -> list[Variable]:
    """Return the outputs of the random Ops in the graph of a law, which may include the law."""
    return [
        x
        for x in ancestors([law])
        if x.owner and isinstance(x.owner.op, RandomVariable | SymbolicRandomVariable)
    ]


def _exact_mean(law: Variable) -> Variable | None:
    """Return a tensor for the mean of a law, or None if it is not simple to find.

    It is simple for a linear function of distributions in `_CENTRED` with fixed parameters.
    """
    if not _random_parts(law):
        return law
    op, inputs = law.owner.op, law.owner.inputs
    random = [bool(_random_parts(x)) for x in inputs]
    if isinstance(op, RandomVariable):
        return support_point(law) if op.name in _CENTRED and not any(random) else None
    scalar = type(getattr(op, "scalar_op", None)).__name__
    linear = isinstance(op, Subtensor | DimShuffle) or scalar in ("Add", "Sub", "Neg", "Cast")
    linear |= (scalar == "Mul" and sum(random) == 1) or (scalar == "TrueDiv" and not random[1])
    means = [_exact_mean(x) for x in inputs] if linear else [None]
    return None if any(x is None for x in means) else op(*means)


def _mean(law: Variable) -> float:
    """Return the mean of a law, exactly where that is simple.

    Otherwise it is the average of many draws with a fixed seed, so that it does not depend on the
    user's seed.
    """
    if (exact := _exact_mean(law)) is not None:
        return float(exact.eval(mode=_UNCOMPILED))
    random = np.random.default_rng(0)
    parts = [x for x in _random_parts(law) if hasattr(x.type, "ndim")]
    drawn = [None if x.ndim else _direct(x, _FOR_A_MEAN, random) for x in parts]
    if any(x is None for x in drawn):
        return float(pm.draw(law, _FOR_A_MEAN_SINGLY, random_seed=0, mode=_UNCOMPILED).mean())
    tensors = dict(zip(parts, map(pt.as_tensor_variable, drawn), strict=True))
    return float(vectorize_graph(law, tensors).eval(mode=_UNCOMPILED).mean())


def _alone(law: Variable, draws: int) -> Array:
    """Return draws of one law, which are NaN if its parameters are impossible."""
    try:
        return np.reshape(pm.draw(law, draws, random_seed=0, mode=_UNCOMPILED), draws)
    except ValueError:
        return np.full(draws, np.nan)


def draw_inputs(
    uncertain: Values, draws: int, random: np.random.Generator, known: Collection[str]
) -> tuple[dict[str, float], dict[str, Array]]:
    """Return the means of the laws in `uncertain`, and their joint draws, each as a dict by name.

    The means leave out the names whose point value is already `known`. Each array of draws has the
    shape (draws,).
    """
    for name, law in uncertain.items():
        if not isinstance(law, Variable) or law.owner is None or law.type.ndim:
            raise ModelError(
                f"uncertain[{name!r}] must be the distribution of one number, such as "
                "pm.Gamma.dist(mu=2000, sigma=200); or an array of draws."
            )
    laws = list(uncertain.values())
    try:
        drawn: list[Any] = [_direct(law, draws, random) for law in laws]
        # Some may depend on each other.
        if any(x is None for x in drawn) or len(set(laws)) < len(laws):
            drawn = pm.draw(laws, draws, random_seed=random, mode=_UNCOMPILED)
    except ValueError:
        drawn = [_alone(law, draws) for law in laws]
        if np.isfinite(drawn).all():
            raise
    values = {n: np.reshape(x, draws).astype(float) for n, x in zip(uncertain, drawn, strict=True)}
    if broken := [name for name, x in values.items() if not np.isfinite(x).all()]:
        raise ModelError(
            f"uncertain[{broken[0]!r}] cannot be drawn from, or gives values that are not finite. "
            "Check its parameters; a Beta's sigma, say, must be below sqrt(mu * (1 - mu))."
        )
    return {name: _mean(law) for name, law in uncertain.items() if name not in known}, values
