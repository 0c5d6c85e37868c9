"""Generate the source of a model's linearisation, for the extended Kalman filter.

That filter, in `kernels.kalman`, is the *guide*: a cheap Gaussian approximation to the particle
filter. It calls three generated functions, or *stages*: start, step and measure.

Each draw becomes its mean, plus its standard deviation times a standard *noise* that is set to
zero. The tape, which writes code and its derivatives, then gives the derivatives with respect to
the states and the noises.
"""

import ast
from typing import NamedTuple

from pmc_markov.compartment.program import templates
from pmc_markov.compartment.program.laws import KERNELS, RULES, Distribution
from pmc_markov.compartment.program.names import Names
from pmc_markov.compartment.program.slopes import constants_on
from pmc_markov.compartment.program.statements import (
    Assign,
    Block,
    Draw,
    Process,
    Variate,
    can_tilt,
    fill,
)
from pmc_markov.expressions.tape import Tape, Value, indented, number
from pmc_markov.expressions.trees import tree_of

_GAMMA = Distribution(("a",), mean="a", variance="a")
_UNIFORM = Distribution((), mean="0.5", variance="1 / 12")
# A report of a count that is expected to be 0 would otherwise be certain, and one case impossible.
_LEAST_VARIANCE = 0.1


class Linearised(NamedTuple):
    """The source of the functions start, step and measure, and the number of noises in each."""

    text: str
    noises: list[int]
    tilted: dict[str, int]  # the noise's index for each draw that the look-ahead filter can shift


class _Stage:
    """Writes one of the guide's three functions.

    A derivative is keyed by its column in the Jacobian: the states come first, then the noises.
    """

    def __init__(self, program: Process, names: Names, with_states: bool) -> None:
        """Bind the constants, the time and covariates, the parameters, and any states to names.

        The tape has one level, numbered 0. Each state has a derivative of 1 by itself.
        """
        self.tape = tape = Tape(1, RULES)
        self.columns = self.states = len(program.states)
        self.tilted: dict[str, int] = {}
        self.scope = scope = constants_on(tape, names)
        scope |= {name: Value(tape.let(f"moment[{k}]", 0)) for name, k in names.moment.items()}
        scope |= {n: Value(tape.let(f"theta[{k}]", 0)) for k, n in enumerate(names.parameters)}
        for k, name in enumerate(program.states):
            if with_states:
                scope[name] = Value(tape.let(f"state[{k}]", 0), 0, {k: "1.0"})
            elif name not in program.walks:  # at the start, a walk's name means its parameter
                scope[name] = number(0)

    def normal(self, law: Distribution, arguments: list[ast.expr], least: float = 0.0) -> Value:
        """Return a draw's linearisation: the law's mean, plus a new noise for its variance.

        The variance is raised to `least`. A law that declares no variance adds no noise.
        """
        mean = self.tape.evaluate(fill(law.mean, law, arguments), self.scope)
        if not law.variance:
            return mean
        sd = fill(f"sqrt(max({law.variance}, {least}))", law, arguments)
        noise = {self.columns: self.tape.evaluate(sd, self.scope).code}
        self.columns += 1
        return Value(mean.code, 0, {**mean.tangent, **noise})

    def run(self, block: Block) -> None:
        """Put a block's statements on the tape. Its checks are left to the particle filter."""
        for statement in block:
            if can_tilt(statement):
                self.tilted[statement.target] = self.columns - self.states
            if isinstance(statement, Assign):
                self.scope[statement.target] = self.tape.evaluate(statement.value, self.scope)
            elif isinstance(statement, Draw):
                law = KERNELS[statement.kernel]
                self.scope[statement.target] = self.normal(law, statement.arguments)
            elif isinstance(statement, Variate):
                shape = [tree_of(statement.shape)] if statement.shape else []
                self.scope[statement.target] = self.normal(_GAMMA if shape else _UNIFORM, shape)

    def close(self, name: str, results: list[Value]) -> tuple[str, int]:
        """Return the source of a function that writes `results`, and its number of noises."""
        for i, result in enumerate(results):
            self.tape.lines[0].append(f"out[{i}, 0] = {result.code}")
            self.tape.lines[0] += [f"out[{i}, 1 + {k}] = {x}" for k, x in result.tangent.items()]
        text = templates.STAGE.format(indented(self.tape.pruned()[0], 1), name=name)
        return text, self.columns - self.states


def write(program: Process, names: Names) -> Linearised | None:
    """Return the guide's source, or None if an observed column's law declares no variance."""
    if not all(report.law.variance for report in program.observe):
        return None
    parts = []
    for name, block in (("start", program.initial), ("step", program.step)):
        stage = _Stage(program, names, with_states=name == "step")
        stage.run(block)
        parts.append(stage.close(name, [stage.scope[state] for state in program.states]))
    tilted = stage.tilted
    stage, reports = _Stage(program, names, with_states=True), []
    for report in program.observe:
        stage.run(report.before)
        least = _LEAST_VARIANCE * report.law.counts
        reports.append(stage.normal(report.law, report.arguments, least))
    texts, noises = zip(*parts, stage.close("measure", reports), strict=True)
    return Linearised("".join(texts), list(noises), tilted)
