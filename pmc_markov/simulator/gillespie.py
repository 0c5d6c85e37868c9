"""`gillespie`: an exact, compiled simulator of a compartment model that is written as flows.

A *flow*, such as "S -> I", moves people between compartments at a rate that an expression gives.
The method is Anderson's (2007) next-reaction method. Each flow has a separate clock and random
stream, so runs at nearby parameters with one seed stay close, which makes their differences
precise.
"""

import ast
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pmc_markov.compute.random_kernels import integer_seed
from pmc_markov.core.errors import ModelError, listing
from pmc_markov.core.limits import LIMITS, read_times
from pmc_markov.core.types import Array, Expression, Labels, Numbers, Params, Seed
from pmc_markov.expressions import generated, syntax
from pmc_markov.expressions.flows import Flow, read_constants, read_counts, read_flows, whole_count
from pmc_markov.expressions.tape import Tape, Value, indented, number
from pmc_markov.simulator import kernels
from pmc_markov.tables.states import arrow_name, as_list, state_index

# The template of the kernel. {0} takes the lines that run once, and {1} those that set `rate`.
# `x` holds the counts and then each flow's moves so far. `ends` (flows, 2) has each flow's source
# and target, with -1 for outside the model. `left[k]` is the hazard that flow k must still gather
# before it fires. The kernel returns `x` at each of `times`, and a fault: 0 for none, k + 1 if the
# rate of flow k is negative or not finite, or -1 if the run needs more than `most` events.
_SOURCE = """
@kernel
def run(theta, x, ends, times, seed, most):
    flows, n, stream = len(ends), len(x) - len(ends), random_kernels.new_stream()
    out, rate, left = np.empty((len(times), len(x))), np.empty(flows), np.empty(flows)
    for k in range(flows):
        random_kernels.restart(stream, seed + k, 0)
        left[k] = random_kernels.exponential(stream)
    clock, row = 0.0, 0
{0}
    for _ in range(most):
{1}
        wait, winner = np.inf, 0
        for k in range(flows):
            if ends[k, 0] >= 0:
                rate[k] = rate[k] * x[ends[k, 0]] if x[ends[k, 0]] > 0.0 else 0.0
            if not 0.0 <= rate[k] < np.inf:
                return out, k + 1
            if left[k] < wait * rate[k]:
                wait, winner = left[k] / rate[k], k
        clock += wait
        while times[row] < clock:
            for k in range(len(x)):
                out[row, k] = x[k]
            row += 1
            if row == len(times):
                return out, 0
        for k in range(flows):
            left[k] -= wait * rate[k]
        for end in range(2):
            if ends[winner, end] >= 0:
                x[ends[winner, end]] += 2 * end - 1
        x[n + winner] += 1
        random_kernels.restart(stream, seed + winner, np.int64(x[n + winner]))
        left[winner] = random_kernels.exponential(stream)
    return out, -1
"""


@dataclass(frozen=True)
class Gillespie:
    """The simulator that `gillespie` returns: a function of (params, rng) that can be pickled."""

    parameter_names: list[str]
    flows: list[str]
    source: str  # the kernel's code
    ends: Array  # (flows, 2): each flow's source and target, with -1 for outside the model
    initial: dict[str, int | ast.expr]  # a count, or its expression if that uses parameters
    constants: dict[str, float]
    times: Array
    recorded: Array  # the positions to return, among the counts and then the flows

    def __call__(self, params: Params, rng: Seed = None) -> Array:
        """Simulate one run, and return whole counts shaped (times,) or (times, recorded)."""
        if absent := [name for name in self.parameter_names if name not in params]:
            raise ModelError(f"The simulator needs the parameters {listing(absent)}.")
        values = {name: float(params[name]) for name in self.parameter_names}
        n = len(self.initial)
        x = np.zeros(n + len(self.flows))
        for k, (name, given) in enumerate(self.initial.items()):
            if not isinstance(given, int):
                given = whole_count(name, given, self.constants | values)
            x[k] = given
        run = generated.load(self.source, kernels).run
        theta, most = np.array(list(values.values())), LIMITS["events in one run"]
        out, fault = run(theta, x, self.ends, self.times, integer_seed(rng), most)
        if fault > 0:
            flow = self.flows[fault - 1]
            raise ModelError(f"The rate of {flow!r} is negative or not finite, with {values}.")
        if fault:
            raise ModelError(f"The run passed the limit of {most:,} events, with {values}.")
        if self.recorded.max() >= n:
            out[1:, n:] = np.diff(out[:, n:], axis=0)
        return out[:, self.recorded].astype(np.int64)


def _write(
    flows: list[Flow], states: list[str], parameters: list[str], constants: dict[str, float]
) -> str:
    """Return the source code of the simulation kernel for these flows."""
    scope = {name: number(value) for name, value in constants.items()}
    scope |= {name: Value(f"theta[{k}]") for k, name in enumerate(parameters)}
    scope |= {name: Value(f"x[{k}]", 1) for k, name in enumerate(states)}
    tape = Tape(2)
    rates = [f"rate[{k}] = {tape.evaluate(flow.rate, scope).code}" for k, flow in enumerate(flows)]
    return _SOURCE.format(indented(tape.lines[0], 1), indented(tape.lines[1] + rates, 2))


def gillespie(
    flows: Mapping[str, Expression],
    initial: Mapping[str, Expression],
    times: Numbers,
    record: Labels = "I",
    constants: Mapping[str, float] | None = None,
) -> Gillespie:
    """An exact, compiled simulator for `SimulatorModel`: a function of (params, rng).

    Parameters
    ----------
    flows, initial, constants
        The rate of each flow, each compartment's count at time 0, and named numbers, written as
        for `CompartmentModel`. Rates cannot depend on time. An initial count that depends on
        parameters or constants is rounded.
    times : array_like
        The times at which to record, in increasing order.
    record : str or list
        A compartment, or a flow such as "S -> I" for its moves since the previous time. A list
        gives a column for each.

    Returns
    -------
    callable
        `simulate(params, rng)` returns one run as an array of integers. Its shape is (times,), or
        (times, len(record)) if `record` is a list.

    Examples
    --------
    >>> simulate = pmm.gillespie({"I -> R": "delta"}, {"I": 10, "R": 0}, times=[0, 1000])
    >>> simulate({"delta": 0.1}, np.random.default_rng(0))
    array([10,  0])
    """
    arrows, counts = read_flows(flows, initial)
    known = {"pi": np.pi} | read_constants(constants, counts)
    states, names = list(counts), [flow.name for flow in arrows]
    trees = read_counts(counts)
    in_counts = [name for tree in trees.values() for name in syntax.names(tree)]
    used = dict.fromkeys([n for flow in arrows for n in syntax.names(flow.rate)] + in_counts)
    parameters = [name for name in used if name not in known and name not in counts]
    if {"time", "t"} & set(parameters) or set(in_counts) & set(counts):
        raise ModelError(
            "Here rates cannot depend on time, nor initial counts on each other. Use "
            "CompartmentModel."
        )
    wanted = read_times(times, 0)
    if (np.diff(wanted) < 0).any():
        raise ModelError("times must be in increasing order.")
    if not as_list(record):
        raise ModelError("record must name a compartment or a flow, such as 'I'.")
    recorded = [
        state_index(
            arrow_name(name, True) if "->" in str(name) else name, states + names, "record", True
        )
        for name in as_list(record)
    ]
    fixed = {
        name: whole_count(name, tree, known)
        for name, tree in trees.items()
        if set(syntax.names(tree)) <= set(known)
    }
    position = {"": -1} | {state: k for k, state in enumerate(states)}
    return Gillespie(
        parameter_names=parameters,
        flows=names,
        source=_write(arrows, states, parameters, known),
        ends=np.array([[position[flow.source], position[flow.target]] for flow in arrows]),
        initial={**trees, **fixed},
        constants=known,
        times=wanted,
        recorded=np.array(recorded if np.ndim(record) else recorded[0]),
    )
