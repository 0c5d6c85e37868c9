"""The random variable behind `HiddenMarkov`: its draws, its density and its support point.

In shapes, T counts times, n counts states, and the leading axes count series. *Outcomes* are the
entries of an emission that is a vector. *Given* values are those on which the variable is
conditioned, with NaN wherever it is not.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point, support_point
from pymc.distributions.shape_utils import _change_dist_size, change_dist_size
from pymc.logprob.abstract import _logprob
from pytensor.graph import Apply, Variable
from pytensor.graph.basic import equal_computations
from pytensor.raise_op import CheckAndRaise

from pmc_markov.core.errors import DataError
from pmc_markov.graph.known import fixed_value, is_one, lengths
from pmc_markov.graph.op import checked
from pmc_markov.graph.types import Length, Tensor
from pmc_markov.graph.versions import random_draw
from pmc_markov.hidden.graph.chain_inputs import check_time_axis
from pmc_markov.hidden.graph.elliptical import Elliptical
from pmc_markov.hidden.graph.emissions import changes_with_time, log_densities
from pmc_markov.hidden.graph.ops import ChainBatch
from pmc_markov.hidden.kernels.chain_logs import SUM_TOLERANCE

_NO_DRAW = "HiddenMarkov cannot draw: initial, and each row of matrices, must be chances of sum 1."
_IMPOSSIBLE = (
    "HiddenMarkov cannot draw: the given values are impossible at these parameters, since no path "
    "of states can give them. Check them against the support of emissions, and against the zeros "
    "in initial and matrices."
)


class HiddenMarkovRV(SymbolicRandomVariable):
    """The Op of a `HiddenMarkov` variable whose emissions are numbers.

    Its inputs are a generator, the tensors of a `HiddenChain`, and then what a draw needs if values
    are given: their log densities, and any parameters of an `Elliptical`.
    """

    ndim_supp = 1
    default_output = 1
    _print_name = ("HiddenMarkov", r"\operatorname{HiddenMarkov}")

    def update(self, node: Apply) -> dict[Variable, Variable]:
        """Map the node's random generator to its next state, so that successive draws differ."""
        return {node.inputs[0]: node.outputs[0]}

    def dist_params(self, node: Apply) -> list[Variable]:
        """Return the inputs that a printed model shows: initial, matrices and emissions."""
        return node.inputs[1:4]


class HiddenMarkovVectorRV(HiddenMarkovRV):
    """The Op of a `HiddenMarkov` variable whose emissions are vectors."""

    ndim_supp = 2


class HiddenChain(NamedTuple):
    """The checked arguments of `HiddenMarkov`."""

    outcomes: int  # the axes of one emission: 0 for a number, and 1 for a vector
    initial: Tensor  # (..., n)
    matrices: Tensor  # (..., T - 1 or 1, n, n)
    emissions: Tensor  # (..., T, n), and then the outcomes of a vector
    given: Tensor | None = None  # (..., T), and then the outcomes of a vector

    @classmethod
    def of(cls, op: HiddenMarkovRV, inputs: Sequence[Tensor]) -> Self:
        """Rebuild the chain from a variable's Op, and its inputs after the generator."""
        return cls(op.ndim_supp - 1, *inputs[:4])

    @property
    def is_whole(self) -> Tensor:
        """For each series, whether `initial` and every row of `matrices` sum to 1."""
        start, moves = (
            pt.abs(x.sum(axis=-1) - 1) <= SUM_TOLERANCE for x in (self.initial, self.matrices)
        )
        return start & moves.all(axis=(-2, -1))

    def log_likelihood(self, values: Tensor) -> Tensor:
        """Return the log density of each series' known values, taking no account of `given`."""
        logs = log_densities(self.emissions, values, self.outcomes)
        if logs.type.shape[-1] == 1:  # the emissions are alike in every state
            logs = logs + pt.zeros(lengths(self.initial)[-1:])
        return ChainBatch.of(self.initial, self.matrices, logs).log_likelihood()

    def variable(self, shape: Sequence[Length]) -> Tensor:
        """Return a random variable of this chain whose shape, less any outcomes, is `shape`."""
        emissions = change_dist_size(self.emissions, (*shape, lengths(self.initial)[-1]))
        rng = pytensor.shared(np.random.default_rng())
        inputs = [rng, self.initial, self.matrices, emissions]
        if self.given is not None:
            inputs += [self.given, log_densities(emissions, self.given, self.outcomes)]
            elliptical = Elliptical.of(emissions)
            if elliptical is not None and _may_be_partly_known(self.given):
                inputs += elliptical.tensors
        inner = [x.type() for x in inputs]
        kind = HiddenMarkovVectorRV if self.outcomes else HiddenMarkovRV
        return kind(inputs=inner, outputs=list(_draw(self.outcomes, *inner)))(*inputs)


def _may_be_partly_known(vectors: Tensor) -> bool:
    """Return False only for constant vectors, each of which is wholly known or wholly NaN."""
    fixed = fixed_value(vectors)
    return fixed is None or bool((np.isnan(fixed).any(axis=-1) != np.isnan(fixed).all(-1)).any())


def _in_state(chosen: Tensor, by_state: Tensor, outcomes: int) -> Tensor:
    """Pick from `by_state` the value of the state that `chosen` (..., T, n) marks at each time.

    The result is of floats even for counts, so that a value can be NaN.
    """
    marked = pt.switch(pt.shape_padright(chosen, outcomes), by_state, 0)
    return marked.astype("float64").sum(axis=-1 - outcomes)


def _draw(
    outcomes: int,
    rng: Variable,
    initial: Tensor,
    matrices: Tensor,
    each: Tensor,
    given: Tensor | None = None,
    given_logs: Tensor | None = None,
    *elliptical: Tensor,
) -> tuple[Variable, Tensor]:
    """Return the next generator, and a draw of the series that keeps any `given` values.

    `each` holds a drawn emission for every time and state. A path of states is drawn given the
    known values, whose log densities are `given_logs`, and each time takes the emission of its
    state. The parameters in `elliptical` serve to complete vectors that are partly known.
    """
    logs = pt.zeros_like(each[..., 0] if outcomes else each, "float64")
    logs = logs if given_logs is None else logs + given_logs
    rng, uniforms = random_draw(pt.random.uniform, size=tuple(logs.shape)[:-1], rng=rng)
    path = ChainBatch.of(initial, matrices, logs).paths(uniforms)
    # Where there is no path, the first state stands in until the checks below say why.
    chosen = pt.eq(pt.maximum(path, 0)[..., None], pt.arange(logs.shape[-1]))
    is_whole = HiddenChain(outcomes, initial, matrices, each).is_whole.all()
    has_path = (path >= 0).all()
    if elliptical:
        rng, drawn = Elliptical(*elliptical).in_states(chosen).draw_given(given, rng)
    else:
        drawn = _in_state(chosen, each, outcomes)
    if given is None:
        drawn = checked(drawn, _NO_DRAW, is_whole, has_path)
    else:
        drawn = checked(pt.switch(pt.isnan(given), drawn, given), _NO_DRAW, is_whole)
        drawn = CheckAndRaise(DataError, _IMPOSSIBLE)(drawn, has_path)
    shape = list(each.type.shape)
    del shape[-1 - outcomes]
    return rng, pt.specify_shape(drawn, shape)


@_change_dist_size.register(HiddenMarkovRV)
def _resized(
    op: HiddenMarkovRV, dist: Tensor, new_size: Sequence[Length], expand: bool = False
) -> Tensor:
    """Give PyMC the variable with `new_size` series, or with those axes in front if `expand`."""
    chain = HiddenChain.of(op, dist.owner.inputs[1:])
    shape = lengths(chain.emissions)[: -op.ndim_supp]
    return chain.variable((*new_size, *(shape if expand else shape[-1:])))


@_logprob.register(HiddenMarkovRV)
def _logp(
    op: HiddenMarkovRV, values: Sequence[Tensor], rng: Variable, *inputs: Tensor, **kwargs: object
) -> Tensor:
    """Give PyMC the log density of each series, conditional on any given values."""
    chain, value = HiddenChain.of(op, inputs), values[0].astype("float64")
    series = lengths(value)[: -op.ndim_supp]
    chain = _for_series(chain, series)
    if chain.given is None:
        return pt.switch(chain.is_whole, chain.log_likelihood(value), -np.inf)
    if _are_the_same(value, chain.given):
        return pt.zeros(series, "float64")  # nothing is left to explain, whatever the parameters

    # The density of the rest is that of all the values, over that of the given ones.
    is_open = pt.isnan(chain.given)
    joint = chain.log_likelihood(pt.switch(is_open, value, chain.given))
    agrees = is_open | pt.isnan(value) | pt.eq(value, chain.given)
    possible = agrees.all(axis=tuple(range(-op.ndim_supp, 0))) & pt.neq(joint, -np.inf)
    before = pt.switch(possible, chain.log_likelihood(chain.given), 0.0)
    return pt.switch(possible & chain.is_whole, joint - before, -np.inf)


def _for_series(chain: HiddenChain, series: Sequence[Length]) -> HiddenChain:
    """Return the chain, checked and broadcast for values with more series than it was made for."""
    *leading, length, states = lengths(chain.emissions)[: chain.emissions.ndim - chain.outcomes]
    check_time_axis("matrices", lengths(chain.matrices)[:-2], series)
    if changes_with_time(chain.emissions):
        check_time_axis("emissions", (*leading, length), series)
    # PyMC does not broadcast the density of a `.dist()` along an axis whose size is 1.
    axes = range(-min(len(leading), len(series)), 0)
    narrow = [axis for axis in axes if is_one(leading[axis]) and not is_one(series[axis])]
    if not narrow:
        return chain
    for axis in narrow:
        leading[axis] = series[axis]
    return chain._replace(emissions=change_dist_size(chain.emissions, (*leading, length, states)))


def _are_the_same(x: Tensor, y: Tensor) -> bool:
    """Whether two tensors always hold the same values, with the same gaps."""
    first, second = fixed_value(x), fixed_value(y)
    if first is None or second is None:
        return equal_computations([x], [y])
    return np.array_equal(first, second, equal_nan=True)


@_support_point.register(HiddenMarkovRV)
def _typical(op: HiddenMarkovRV, rv: Tensor, rng: Variable, *inputs: Tensor) -> Tensor:
    """Give PyMC a support point: any given values, and elsewhere the likeliest first state's."""
    outcomes, initial, _, emissions, given = HiddenChain.of(op, inputs)
    likeliest = pt.eq(pt.arange(initial.shape[-1]), initial.argmax(axis=-1)[..., None, None])
    typical = _in_state(likeliest, support_point(emissions), outcomes)
    return typical if given is None else pt.switch(pt.isnan(given), typical, given)
