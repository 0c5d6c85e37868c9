"""From a `Program` to the source of its kernels.

A particle's row holds its states, then the derivatives of those that a pathwise draw reaches,
then, when reweighting, their values at the reference. Lines of level 0 run once, those of level
1 once for each moment, and those of level 2 for each particle.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from pmc_markov.compartment.program import loops, templates
from pmc_markov.compartment.program.names import Names
from pmc_markov.compartment.program.statements import Assign, Draw, Program, Require, Statement
from pmc_markov.expressions.tape import Tape, Value, indented, number

_RULES = {
    "log_gamma_offset": ("draws.log_gamma_offset({0})", "0.0"),
    "expm1": ("draws.expm1({0})", "{r} + 1.0"),
}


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
        self.rows = 0  # that a batch needs

    def _open(self, with_states: bool) -> None:
        """Begin a block, with a scope for the parameters and one for the reference."""
        self.tape = tape = Tape(3, _RULES)
        shared = {name: number(value) for name, value in self.names.constants.items()}
        for name, k in self.names.moment.items():
            shared[name] = Value(tape.let(f"moments[m, {k}]", 1), 1)
        self.own, self.reference = dict(shared), dict(shared)
        for k, name in enumerate(self.names.parameters):
            self.own[name] = Value(tape.let(f"theta[{k}]", 0), 0, {k: "1.0"} if self.p else {})
            self.reference[name] = Value(tape.let(f"reference[{k}]", 0))
        for k, name in enumerate(self.program.states if with_states else self.program.reset):
            value = Value(tape.let(f"state[j, {k}]", 2), 2) if with_states else number(0)
            self.own[name] = self.reference[name] = value
            if with_states and name in self.pathwise:
                slopes, copy = self._places(name)
                tangent = {i: tape.let(slope, 2) for i, slope in enumerate(slopes)}
                self.own[name] = value._replace(tangent=tangent)
                if self.mode == "reweight":
                    self.reference[name] = Value(tape.let(copy, 2), 2)
        self.scopes = [self.own, self.reference] if self.mode == "reweight" else [self.own]

    def _places(self, state: str) -> tuple[list[str], str]:
        k = self.pathwise.index(state)
        first = len(self.program.states) + k * self.p
        return [f"state[j, {first + i}]" for i in range(self.p)], f"state[j, {self.first_copy + k}]"

    def _call(self, draw: Draw, kind: str, x: str, scope: Mapping[str, Value]) -> str:
        codes = [self.tape.evaluate(argument, scope).code for argument in draw.arguments]
        return f"draws.{draw.kernel}_{kind}({', '.join([x, *codes])})"

    def _draw(self, draw: Draw) -> str:
        """A name for a new draw. When reweighting, it is made at the reference."""
        scope = self.scopes[-1]
        if draw.kernel != "exits":
            return self.tape.let(self._call(draw, "draw", "stream", scope), 2, reuse=False)
        codes = [self.tape.evaluate(argument, scope).code for argument in draw.arguments]
        self.tape.lines[2] += loops.batched_exits(codes)
        return self.tape.let(loops.RESULT, 2, reuse=False)

    def _score(self, draw: Draw, x: str) -> dict[int, str]:
        given = [self.tape.evaluate(argument, self.own) for argument in draw.arguments]
        if not any(value.tangent for value in given):
            return {}
        if draw.kernel == "exits":  # the odds add nothing, and their slope can overflow
            given[2] = Value(given[2].code)
        score = self.tape.let(self._call(draw, "score", x, self.own), 2)
        slopes = [f"{score}[{k}]" for k in range(len(given))]
        return self.tape.chain(slopes, given, 2, guarded=draw.kernel in ("exits", "share"))

    def _statement(self, statement: Statement) -> None:
        tape, lines = self.tape, self.tape.lines[2]
        if isinstance(statement, Assign):
            for scope in self.scopes:
                scope[statement.target] = tape.evaluate(statement.value, scope)
        elif isinstance(statement, Require):
            jumps = tape.jumps
            for scope in self.scopes:
                holds = tape.evaluate(statement.condition, scope).code
                lines.append(f"if {holds} == 0.0: return {statement.fault + 1}")
            tape.jumps = jumps
        else:
            x = self._draw(statement)
            score = self._score(statement, x)
            lines += [f"weight[j, {1 + k}] += {change}" for k, change in score.items()]
            if score and self.mode == "reweight":
                own, reference = (self._call(statement, "logp", x, scope) for scope in self.scopes)
                lines.append(f"weight[j, 0] += {own} - {reference}")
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
                for i, slope in enumerate(slopes):
                    self.tape.lines[2].append(f"{slope} = {self.own[state].tangent.get(i, '0.0')}")
                self.tape.lines[2] += [f"{copy} = {scope[state].code}" for scope in self.scopes[1:]]
        return self._close(name)

    def measure(self) -> str:
        """A function that fills in each particle's density of the row, or its draw of one."""
        self._open(with_states=True)
        lines, sums = self.tape.lines[2], [["0.0"] for _ in range(2 + self.p)]
        for column, draw in enumerate(self.program.observe):
            if self.mode == "simulate":
                drawn = self._call(draw, "draw", "stream", self.own)
                lines.append(f"density[j, {column}] = {drawn}")
                continue
            y = self.tape.let(f"observed[{column}]", 0)
            logs = [self._call(draw, "logp", y, scope) for scope in (self.scopes[-1], self.own)]
            terms = {k: self.tape.let(log, 2) for k, log in enumerate(logs)}
            terms |= {2 + k: change for k, change in self._score(draw, y).items()}
            for k, term in terms.items():
                sums[k].append(f"({term} if {y} == {y} else 0.0)")
        if self.mode != "simulate":
            lines += [f"density[j, {k}] = {' + '.join(parts)}" for k, parts in enumerate(sums)]
        return self._close("measure")

    def _close(self, name: str) -> str:
        once, each_moment, each_particle = self.tape.lines
        looped, rows = loops.over_particles(each_particle)
        self.rows = max(self.rows, rows)
        blocks = indented(once, 1), indented(each_moment, 2), indented(looped, 2)
        return templates.BLOCK.format(*blocks, name=name)


def write(program: Program, names: Names, mode: str) -> Source:
    """The module for one mode. It is written again until the pathwise states are all found."""
    pathwise: list[str] = []
    while True:
        writer = _Writer(program, names, mode, pathwise)
        parts = []
        reached = set()
        jumps = False
        for name, block in (("start", program.initial), ("step", program.step)):
            parts.append(writer.process(name, block))
            reached |= {state for state in program.states if writer.own[state].tangent}
            jumps |= writer.tape.jumps
        if reached <= set(pathwise):
            break
        pathwise = [state for state in program.states if state in reached or state in pathwise]
    parts.append(writer.measure())
    whole = {"gradient": templates.FILTER, "simulate": templates.SIMULATE}.get(mode, "")
    sizes = {"states": len(program.states), "first_reset": len(program.shown)}
    parts.append((templates.DRIVER + whole).format(width=writer.width, rows=writer.rows, **sizes))
    return Source("".join(parts), writer.width, jumps or writer.tape.jumps)
