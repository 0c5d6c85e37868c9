"""From a `Program` to the source of its kernels.

A particle's row holds its states, then the derivatives of those that a pathwise draw reaches,
then, when reweighting, their values at the reference. Lines of level 0 run once, those of level
1 once for each moment, and those of level 2 for each particle.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from pmc_markov.compartment.names import Names
from pmc_markov.compartment.program import Assign, Draw, Program, Require, Statement
from pmc_markov.core.tape import Tape, Value, indented, number

_RULES = {
    "log_gamma_offset": ("draws.log_gamma_offset({0})", "0.0"),
    "expm1": ("draws.expm1({0})", "{r} + 1.0"),
}
_HEADER = '''"""Written by pmc_markov for one model. It is safe to delete."""
import math
import numpy as np
from pmc_markov.compartment import draw_kernels as draws
from pmc_markov.compartment.kernels import GRADIENT, new_cloud, observe
from pmc_markov.core import random_kernels
from pmc_markov.core.jit import inner, kernel
'''
_BLOCK = """
@inner
def {name}(moments, low, high, serial, given):
    observed, theta, reference, seed, cloud, first, last = given
    state, weight, density = cloud.state, cloud.weight, cloud.density
    stream = random_kernels.new_stream()
{0}
    for m in range(low, high):
{1}
        random_kernels.restart(stream, seed, serial + m)
        origin = stream[0]
        for j in range(np.uint64(first), np.uint64(last)):
            random_kernels.branch(stream, origin, j)
{2}
    return 0
"""
_DRIVER = """
@kernel
def move(timeline, theta, reference, seed, row, cloud, first, last):
    first_step, steps, moments, observed = timeline
    rows, zero = len(observed), np.int64(0)
    for low in range(first, last, 256):
        high, fault = min(low + 256, last), 0
        given = observed[row], theta, reference, seed, cloud, low, high
        if row == 0:
            fault = start(moments, rows, rows + 1, zero, given)
        for j in range(low, high):
            for k in range({first_reset}, {states}):
                cloud.state[j, k] = 0.0
        fault = fault or step(steps, first_step[row], first_step[row + 1], rows + 1, given)
        if fault:
            return fault
        measure(moments, row, row + 1, zero, given)
    return 0
"""
# For Ops: `settings` is (seed, particles). The engine runs the same steps, with threads.
_FILTER = """
@kernel
def whole(timeline, theta, settings, alpha):
    cloud = new_cloud(settings[1], np.int64({width}), len(theta))
    out = np.zeros((len(timeline.observed), GRADIENT + 2 * len(theta)))
    for row in range(len(out)):
        if move(timeline, theta, theta, settings[0], row, cloud, np.int64(0), settings[1]):
            out[row:, 0] = -np.inf
            break
        observe(cloud, alpha[0], settings[0], row, out[row])
    return out[:, 0].copy(), out[:, GRADIENT : GRADIENT + len(theta)].copy()
"""
_SIMULATE = """
@kernel
def report(timeline, theta, seed, row, cloud):
    given = timeline.observed[row], theta, theta, seed, cloud, np.int64(0), len(cloud.state)
    measure(timeline.moments, row, row + 1, np.int64(0), given)

@kernel
def whole(timeline, theta, settings, alpha):
    cloud = new_cloud(np.int64(1), np.int64({width}), timeline.observed.shape[1])
    out = np.full(timeline.observed.shape, np.nan)
    for row in range(len(out)):
        if move(timeline, theta, theta, settings[0], row, cloud, np.int64(0), len(cloud.state)):
            break
        for k in range(out.shape[1]):
            out[row, k] = cloud.density[0, k]
    return (out,)
"""


@dataclass(frozen=True)
class Source:
    """A module's text, and the width of a particle's row."""

    text: str
    width: int
    jumps: bool  # whether a step function hides part of the gradient


class _Writer:
    """`mode` is "value", "gradient", "reweight" (which has gradients too) or "simulate"."""

    def __init__(self, program: Program, names: Names, mode: str, pathwise: list[str]) -> None:
        self.program = program
        self.names = names
        self.mode = mode
        self.pathwise = pathwise
        self.p = len(names.parameters) * (mode in ("gradient", "reweight"))
        self.first_copy = len(program.states) + self.p * len(pathwise)
        self.width = self.first_copy + len(pathwise) * (mode == "reweight")

    def _open(self, with_states: bool) -> None:
        """Begin a block, with a scope for the parameters and one for the reference."""
        self.tape = tape = Tape(3, _RULES)
        shared = {name: number(value) for name, value in self.names.constants.items()}
        shared |= {
            name: Value(tape.let(f"moments[m, {k}]", 1), 1) for name, k in self.names.moment.items()
        }
        self.own, self.reference = dict(shared), dict(shared)
        for k, name in enumerate(self.names.parameters):
            self.own[name] = Value(tape.let(f"theta[{k}]", 0), 0, {k: "1.0"} if self.p else {})
            self.reference[name] = Value(tape.let(f"reference[{k}]", 0))
        for k, name in enumerate(self.program.states if with_states else self.program.reset):
            value = Value(tape.let(f"state[j, {k}]", 2), 2) if with_states else number(0)
            self.own[name] = self.reference[name] = value
            if with_states and name in self.pathwise:
                slopes, copy = self._places(name)
                self.own[name] = value._replace(
                    tangent={i: tape.let(slope, 2) for i, slope in enumerate(slopes)}
                )
                self.reference[name] = (
                    Value(tape.let(copy, 2), 2) if self.mode == "reweight" else value
                )
        self.scopes = [self.own, self.reference] if self.mode == "reweight" else [self.own]

    def _places(self, state: str) -> tuple[list[str], str]:
        k = self.pathwise.index(state)
        first = len(self.program.states) + k * self.p
        return [f"state[j, {first + i}]" for i in range(self.p)], f"state[j, {self.first_copy + k}]"

    def _call(self, draw: Draw, kind: str, x: str, scope: Mapping[str, Value]) -> str:
        codes = [self.tape.evaluate(argument, scope).code for argument in draw.arguments]
        return f"draws.{draw.kernel}_{kind}({', '.join([x, *codes])})"

    def _score(self, draw: Draw, x: str) -> dict[int, str]:
        given = [self.tape.evaluate(argument, self.own) for argument in draw.arguments]
        if not any(value.tangent for value in given):
            return {}
        if draw.kernel == "exits":  # the odds add nothing, and their slope can overflow
            given[2] = Value(given[2].code)
        score = self.tape.let(self._call(draw, "score", x, self.own), 2)
        return self.tape.chain(
            [f"{score}[{k}]" for k in range(len(given))],
            given,
            2,
            guarded=draw.kernel in ("exits", "share"),
        )

    def _statement(self, statement: Statement) -> None:
        tape, lines = self.tape, self.tape.lines[2]
        if isinstance(statement, Assign):
            for scope in self.scopes:
                scope[statement.target] = tape.evaluate(statement.value, scope)
        elif isinstance(statement, Require):
            jumps = tape.jumps
            for scope in self.scopes:
                lines.append(
                    f"if {tape.evaluate(statement.condition, scope).code} == 0.0: return "
                    f"{statement.fault + 1}"
                )
            tape.jumps = jumps
        else:
            x = tape.let(self._call(statement, "draw", "stream", self.scopes[-1]), 2, reuse=False)
            score = self._score(statement, x)
            lines += [f"weight[j, {1 + k}] += {change}" for k, change in score.items()]
            if score and self.mode == "reweight":
                lines.append(
                    "weight[j, 0] += "
                    + " - ".join([self._call(statement, "logp", x, s) for s in self.scopes])
                )
            self.own[statement.target] = self.reference[statement.target] = Value(x, 2)

    def process(self, name: str, block: list[Statement]) -> str:
        """A function that runs a block on each particle."""
        self._open(with_states=name == "step")
        for statement in block:
            self._statement(statement)
        for k, state in enumerate(self.program.states):
            self.tape.lines[2].append(f"state[j, {k}] = {self.own[state].code}")
            if state in self.pathwise:
                slopes, copy = self._places(state)
                self.tape.lines[2] += [
                    f"{slope} = {self.own[state].tangent.get(i, '0.0')}"
                    for i, slope in enumerate(slopes)
                ]
                self.tape.lines[2] += [f"{copy} = {scope[state].code}" for scope in self.scopes[1:]]
        return self._close(name)

    def measure(self) -> str:
        """A function that fills in each particle's density of the row, or its draw of one."""
        self._open(with_states=True)
        lines, sums = self.tape.lines[2], [["0.0"] for _ in range(2 + self.p)]
        for column, draw in enumerate(self.program.observe):
            if self.mode == "simulate":
                lines.append(
                    f"density[j, {column}] = " + self._call(draw, "draw", "stream", self.own)
                )
                continue
            y = self.tape.let(f"observed[{column}]", 0)
            logs = [
                self.tape.let(self._call(draw, "logp", y, s), 2)
                for s in (self.scopes[-1], self.own)
            ]
            for k, term in [
                *enumerate(logs),
                *((2 + k, change) for k, change in self._score(draw, y).items()),
            ]:
                sums[k].append(f"({term} if {y} == {y} else 0.0)")
        if self.mode != "simulate":
            lines += [f"density[j, {k}] = {' + '.join(terms)}" for k, terms in enumerate(sums)]
        return self._close("measure")

    def _close(self, name: str) -> str:
        blocks = [indented(lines, 1 + level) for level, lines in enumerate(self.tape.lines)]
        return _BLOCK.format(*blocks, name=name)


def write(program: Program, names: Names, mode: str) -> Source:
    """The module for one mode. It is written again until the pathwise states are all found."""
    pathwise: list[str] = []
    while True:
        writer = _Writer(program, names, mode, pathwise)
        parts = [_HEADER]
        reached = set()
        jumps = False
        for name, block in (("start", program.initial), ("step", program.step)):
            parts.append(writer.process(name, block))
            reached |= {state for state in program.states if writer.own[state].tangent}
            jumps |= writer.tape.jumps
        if reached <= set(pathwise):
            break
        pathwise = [state for state in program.states if state in reached or state in pathwise]
    parts += [writer.measure(), _DRIVER, {"gradient": _FILTER, "simulate": _SIMULATE}.get(mode, "")]
    sizes = {
        "states": len(program.states),
        "first_reset": len(program.shown),
        "width": writer.width,
    }
    parts[-2:] = [part.format(**sizes) for part in parts[-2:]]
    return Source("".join(parts), writer.width, jumps or writer.tape.jumps)
