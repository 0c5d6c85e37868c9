"""The log density of each observation under each hidden state, for any `.dist()` of PyMC's.

Emissions have the shape (..., T, n), or (..., T, n, outcomes) if they are vectors. Values have the
same shape without the state, and NaN where they are missing.
"""

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import disconnected_grad
from pytensor.graph import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.op import RandomVariable

from pmc_markov.core.errors import DataError
from pmc_markov.graph.known import fixed_value, present_value
from pmc_markov.graph.types import Tensor
from pmc_markov.graph.versions import pm
from pmc_markov.hidden.graph.elliptical import Elliptical
from pmc_markov.hidden.graph.zeros import with_safe_zeros

# Families whose formula stays finite at an impossible value, but for logarithms of zero. The others
# are evaluated twice, which is slower and safe for any formula.
_PLAIN_FAMILIES = frozenset(
    {"normal", "t", "laplace", "vonmises", "lognormal", "gamma", "exponential", "beta", "dirichlet"}
    | {"bernoulli", "binomial", "poisson", "negative_binomial", "categorical", "multinomial"}
)
_FILLER = 0.5  # for a missing value: inside every plain continuous support, and 0 as an integer
_PARTLY_MISSING = (
    "{} has a time at which only some outcomes are NaN{}. Only MvNormal and MvStudentT emissions "
    "can leave out part of a vector. Make all the outcomes NaN at such times, or none of them."
)


def outcome_ndim(emissions: Tensor) -> int:
    """Return 0 if each emission of a `.dist()` is a number, and 1 if it is a vector."""
    return emissions.owner.op.ndim_supp


def changes_with_time(emissions: Tensor) -> bool:
    """Return whether any parameter of the emissions is known to have an axis for time."""
    op = emissions.owner.op
    if not isinstance(op, RandomVariable):
        return False
    pairs = zip(op.dist_params(emissions.owner), op.ndims_params, strict=True)
    return any(x.ndim - ndim > 1 and x.type.shape[-2 - ndim] != 1 for x, ndim in pairs)


def check_gaps(emissions: Tensor, vectors: Tensor, argument: str) -> None:
    """Refuse data with a partly missing vector, unless its family can leave out outcomes."""
    if Elliptical.of(emissions) is None and (data := present_value(vectors)) is not None:
        gaps = np.isnan(data)
        for position in np.argwhere(gaps.any(axis=-1) & ~gaps.all(axis=-1))[:1]:
            raise DataError(_PARTLY_MISSING.format(argument, f", at position {position.tolist()}"))


def log_densities(emissions: Tensor, values: Tensor, outcomes: int) -> Tensor:
    """Return the log density of each value under each state, shaped (..., T, n); 0 if missing.

    `outcomes` is the emissions' `outcome_ndim`. It is passed in because PyMC drops it when it
    expands a `.dist()` such as `Censored`.
    """
    if (elliptical := Elliptical.of(emissions)) is not None:
        return elliptical.log_densities(values)
    by_state = pt.expand_dims(values, -1 - outcomes)
    gaps = pt.isnan(by_state)

    def in_every_outcome(flags: Tensor) -> Tensor:
        return flags.all(axis=-1) if outcomes else flags

    # Something finite stands in for a gap, or its NaN would reach the gradient.
    complete = pt.switch(gaps, _FILLER, by_state).astype(emissions.dtype)
    # PyMC's Categorical fails to broadcast one series to several, so that is done here.
    series = [length or 1 for length in emissions.type.shape[: -2 - outcomes]]
    complete += np.zeros((*series, *[1] * (2 + outcomes)), emissions.dtype)
    logs = _of_complete(emissions, complete, outcomes)
    if not emissions.dtype.startswith("float"):
        logs = pt.switch(in_every_outcome(pt.eq(by_state, pt.floor(by_state))), logs, -np.inf)
    missing = in_every_outcome(gaps)
    if outcomes:
        check_gaps(emissions, values, "The series")
    if outcomes and fixed_value(values) is None:
        partial = gaps.any(axis=-1) & ~missing
        logs = pt.switch(partial, np.nan, logs)  # for JAX, which drops checks
        message = _PARTLY_MISSING.format("The series", "")
        logs = CheckAndRaise(DataError, message)(logs, ~partial.any())
    return pt.switch(missing, 0.0, logs)


def _of_complete(emissions: Tensor, values: Tensor, outcomes: int) -> Tensor:
    """Return log densities of values without NaN, with a finite gradient even at -inf."""
    logs = pm.logp(emissions, values)
    if getattr(emissions.owner.op, "name", None) in _PLAIN_FAMILIES:
        return with_safe_zeros(logs)
    # Outside the support a formula may be NaN, and no weight of zero would cancel its gradient. So
    # the density is taken again, at a value that the state does allow.
    logs = _without_gradient(logs)
    ruled_out = pt.eq(logs, -np.inf)
    possible = _support_point(emissions, outcomes)
    if possible is None:
        possible = _likeliest_values(values, logs, outcomes)
    inside = pt.switch(pt.shape_padright(ruled_out, outcomes), _without_gradient(possible), values)
    return pt.switch(ruled_out, -np.inf, with_safe_zeros(pm.logp(emissions, inside)))


def _without_gradient(x: Tensor) -> Tensor:
    """Apply `disconnected_grad`, wrapped so that PyMC cannot remove it before it differentiates."""
    inner = x.type()
    return OpFromGraph([inner], [disconnected_grad(inner)], inline=True)(x)


def _support_point(emissions: Tensor, outcomes: int) -> Tensor | None:
    """Return a value in each state's support, or None if PyMC has none fit for a density."""
    if outcomes and not emissions.dtype.startswith("float"):
        return None  # PyMC's point for a vector of counts fails where they are small
    try:
        point = support_point(emissions)
    except NotImplementedError:
        return None
    named = [x for x in ancestors([point]) if x.name]
    unnamed = (x for x in ancestors([point], blockers=named) if x.owner and not x.name)
    return None if any(isinstance(x.owner.op, MeasurableOp) for x in unnamed) else point


def _likeliest_values(values: Tensor, logs: Tensor, outcomes: int) -> Tensor:
    """Return, for each series and state, the value that has the highest density in that state."""
    is_best = pt.eq(pt.arange(logs.shape[-2])[:, None], logs.argmax(axis=-2, keepdims=True))
    marked = pt.switch(pt.shape_padright(is_best, outcomes), values, 0)
    return marked.sum(axis=-2 - outcomes, keepdims=True).astype(values.dtype)
