"""Generate the source of the Numba function that moves and weighs a block of particles.

The input is a `Process`: the model as lists of statements. Each particle occupies one SIMD *lane*,
and has a *column* of numbers. The column holds its states; then the derivatives of those that have
any; then, when reweighting, their values at the *reference*, which is the parameter point at which
draws are made; then the rest of `Slots`. A *moment* is the time, dt and covariates of one step or
row, and a *report* is an observed column. The modes are:

- "value", which computes the density of each row's reports;
- "simulate", which draws the reports in place of that;
- "gradient", which is "value" with derivatives with respect to the parameters;
- "reweight", which draws at the reference, reweights to the parameters, and has derivatives too;
- "wandering", for iterated filtering: each particle carries parameters, and one that fails a check
  gets no weight;
- "ahead", which is "value" with the tilted draws and the weights of `looking_ahead`.

For an ODE, "value" and "gradient" give its equations in place of that function.
"""

import ast
import dataclasses
import functools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np

from pmc_markov.compartment.kernels.records import Slots
from pmc_markov.compartment.program import looking_ahead, templates
from pmc_markov.compartment.program.coupling import Coupling
from pmc_markov.compartment.program.guards import Guard, guarded
from pmc_markov.compartment.program.laws import KERNELS
from pmc_markov.compartment.program.mixing import is_product, lifted
from pmc_markov.compartment.program.names import Names
from pmc_markov.compartment.program.score_gradients import SCORING, with_scoring
from pmc_markov.compartment.program.slopes import MOMENT, ONCE, PARTICLE, StepTape, constants_on
from pmc_markov.compartment.program.statements import (
    OBSERVED_VALUE,
    Assign,
    Block,
    Draw,
    Process,
    Report,
    Require,
    Scoring,
    Statement,
    fill,
    reads,
)
from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array
from pmc_markov.expressions import syntax
from pmc_markov.expressions.tape import Value, indented, number
from pmc_markov.expressions.trees import build, total

Scope = dict[str, Value]
_ZERO = number(0)
_SHARED_SEEDS = 48  # bits: a draw that strata share has a seed that no other draw reaches


@dataclass(frozen=True)
class KernelCode:
    """The source of a generated module, with its particles' layout and its error messages."""

    text: str
    slots: Slots
    faults: list[str]
    jumps: set[Hashable]  # the keys of tangents that a step function hides; see `StepTape`
    chooses: bool  # whether `Point.scoring` matters
    # For an ODE, the arrays of these names in `kernels.ode.equations.Equations`.
    carried: Array
    guards: Array
    solved: int  # how much of the solution vector the solver's steps carry; 0 for all of it


def _still(value: Value) -> Value:
    """Return the value without its derivatives."""
    return Value(value.code, value.level)


class _Writer:
    """Writes the functions of one generated module.

    `moving` are the states that have derivatives, and `p` is how many derivatives each has. A
    *scope* maps the model's names to variables of the generated code: the scope `current` has their
    values at the parameters, and `reference` has those at the reference.
    """

    def __init__(self, program: Process, names: Names, mode: str, moving: list[str]) -> None:
        self.program = dataclasses.replace(program, faults=[*program.faults])
        self.names, self.mode, self.moving = names, mode, moving
        count = len(names.parameters)
        self.p = names.size * (mode in ("gradient", "reweight"))
        # A delay's queue stands still while an ODE is solved. So its many derivatives go at the
        # column's end, where the solver need not carry them. With strata there is no such end.
        is_apart = program.deterministic and names.strata.count == 1
        self.apart = [state for state in moving if is_apart and state in program.queued]
        self.first_copy = len(program.states) + self.p * (len(moving) - len(self.apart))
        weight = self.first_copy + len(moving) * (mode == "reweight")
        theta = weight + 1 + self.p
        self.first_apart, reports = theta + 2 * count * (mode == "wandering"), len(program.observe)
        width = self.first_apart + self.p * len(self.apart)
        self.slots = Slots(
            weight, self.p, theta, width, max(2 + self.p, reports), len(program.shown)
        )
        self.jumps: set[Hashable] = set()
        self.chooses, self._shared_draws = False, 0

    def _open(self, with_states: bool) -> None:
        """Start a new function: make a tape, and fill the scopes `current` and `reference`.

        `with_states` is False for the model's start, where the states have no values yet.
        """
        self.tape = tape = StepTape()
        shared = constants_on(tape, self.names)
        shared[SCORING] = Value("point.scoring")
        for name, k in self.names.moment.items():
            code = f"moments[m, stratum * {self.names.moment_size} + {k}]"
            shared[name] = Value(tape.let(code, MOMENT), MOMENT)
        for name, span in self.names.paths.items():
            shared[name] = self._on_path(shared[name].code, span)
        self.current, self.reference = dict(shared), dict(shared)
        for k, name in enumerate(self.names.parameters):
            code = f"state[{self.slots.theta + k}]" if self.mode == "wandering" else f"theta[{k}]"
            place = f"point.places[stratum, {k}]" if self.names.strata.specific else k
            self.current[name] = Value(tape.let(code, ONCE), ONCE, {place: "1.0"} if self.p else {})
            self.reference[name] = Value(tape.let(f"reference[{k}]", ONCE))
        for k, name in enumerate(self.program.states):
            value = Value(tape.let(f"state[{k}]", PARTICLE), PARTICLE)
            is_set = with_states or is_product(name)
            if is_set or name not in self.program.shown:
                self.current[name] = self.reference[name] = value if is_set else _ZERO
            if is_set and name in self.moving:
                first, copy = self._places(name)
                self.current[name] = value._replace(tangent={(first,): "1.0"})
                if self.mode == "reweight":
                    self.reference[name] = Value(tape.let(f"state[{copy}]", PARTICLE), PARTICLE)
        self.scopes = [self.current, self.reference] if self.mode == "reweight" else [self.current]
        # By the name of each draw: the log of its weight, whose derivatives are its score.
        self.weights: dict[str, Value] = {}

    def _on_path(self, place: str, span: range) -> Value:
        """Return a covariate whose values are the parameters in `span`, interpolated linearly.

        `place` is the code of a fractional index into those parameters.
        """
        let = functools.partial(self.tape.let, level=MOMENT)
        left = let(f"{span.start} + int({place})")
        right = let(f"min({left} + 1, {span.stop - 1})")
        later = let(f"{place} - int({place})")
        earlier = let(f"1.0 - {later}")
        shares = {
            f"point.places[stratum, {left}]": earlier,
            f"point.places[stratum, {right}]": later,
        }
        code = let(f"{earlier} * theta[{left}] + {later} * theta[{right}]")
        return Value(code, MOMENT, shares if self.p else {})

    def _read_last_columns(self, names: list[str]) -> None:
        """Bind these names, in order, to the last entries of the moment."""
        for k, name in enumerate(names, -len(names)):
            self.current[name] = Value(self.tape.let(f"moments[m, {k}]", MOMENT), MOMENT)

    def _places(self, state: str) -> tuple[int, int]:
        """Return the slots of a moving state's first derivative, and of its reference value."""
        if state in self.apart:
            return self.first_apart + self.apart.index(state) * self.p, -1
        k = [name for name in self.moving if name not in self.apart].index(state)
        return len(self.program.states) + k * self.p, self.first_copy + k

    def spans(self, state: str) -> list[tuple[int, int]]:
        """Return the (first slot, length) of each part of a column that belongs to a state.

        The parts are its value and, if it has them, its derivatives and its reference value.
        """
        spans = [(self.program.states.index(state), 1)]
        if state in self.moving:
            first, copy = self._places(state)
            spans += [(first, self.p), *[(copy, 1)] * (self.mode == "reweight")]
        return spans

    def first_derivative(self, state: str, otherwise: int) -> int:
        """Return the slot of a state's first derivative, or `otherwise` if it has none."""
        return self._places(state)[0] if state in self.moving else otherwise

    def guard_slots(self, guard: Guard) -> list[int]:
        """Return a guard's row of `Equations.guards`."""
        slots = map(self.program.states.index, guard.states)
        return [*slots, self.first_derivative(guard.name, -1), guard.is_floor]

    def _ours(self, tree: ast.expr, scope: Mapping[str, Value]) -> Value:
        """Evaluate a tree that the package wrote, without recording its comparisons as jumps.

        Unlike a user's step functions, they hide no derivative.
        """
        jumps = set(self.tape.jumps)
        value = self.tape.evaluate(tree, scope)
        self.tape.jumps = jumps
        return value

    def _weight(self, at_theta: Value, at_reference: Value) -> Value:
        """Return a draw's log weight, from its log densities at the parameters and reference.

        Its value is zero unless reweighting. Its derivatives are the draw's score.
        """
        change = f"{at_theta.code} - {at_reference.code}" if self.mode == "reweight" else "0.0"
        return Value(
            self.tape.let(change, PARTICLE), PARTICLE, self.tape.tangent(at_theta, PARTICLE)
        )

    def _draw(self, draw: Draw) -> None:
        """Write a draw, made at the reference if there is one, and record its log weight."""
        tape, law = self.tape, KERNELS[draw.kernel]
        given = [
            {
                name: tape.evaluate(tree, scope)
                for name, tree in zip(law.arguments, draw.arguments, strict=True)
            }
            for scope in self.scopes
        ]
        codes = "".join(f", fill({value.code})" for value in given[-1].values())
        streams = "streams"
        if draw.is_shared:
            streams = tape.let("lane_streams.new_streams()", PARTICLE, False)
            self._shared_draws += 1
            offset = self._shared_draws << _SHARED_SEEDS
            tape.lines[PARTICLE].append(templates.RESTART_SHARED.format(streams, offset))
        y = Value(tape.let(f"draws.{draw.kernel}({streams}{codes})", PARTICLE, False), PARTICLE)
        self.current[draw.target] = self.reference[draw.target] = y
        inputs = given[0]
        if not any(value.tangent for value in inputs.values()):
            return
        held = inputs | {"n": _still(inputs["n"])} if law.trials else inputs
        logs = [self._ours(build(law.log_density), s | {"y": y}) for s in (held, given[-1])]
        weight = self._weight(*logs)
        if law.trials and inputs["n"].tangent:
            n, p = (self._ours(build(text), inputs) for text in law.trials)
            both = tape.let(f"draws.by_trials({y.code}, fill({n.code}), fill({p.code}))", PARTICLE)
            tangent = tape.chain(["1.0", f"{both}[0]"], [weight, n], PARTICLE)
            weight = weight._replace(tangent=tangent)
            self.current[draw.target] = y._replace(
                tangent=tape.chain([f"{both}[1]"], [n], PARTICLE)
            )
        if law.continuous and self.mode == "gradient":
            large = self._ours(build(law.continuous), inputs)
            slopes = tape.tangent(self._ours(build(law.mean), inputs), PARTICLE)
            self.current[draw.target] = tape.choose(large, y._replace(tangent=slopes), y)
            weight = tape.choose(large, _ZERO, weight)
        self.weights[draw.target] = weight

    def _scoring(self, scoring: Scoring) -> None:
        """Write the code that, where the condition holds, fixes a noisy value and scores it."""
        tape, drawn = self.tape, _still(self.scopes[-1][scoring.target])
        if not self.current[scoring.target].tangent:
            return
        self.chooses |= SCORING in syntax.names(scoring.condition)
        held = [scope | {scoring.target: drawn} for scope in (self.current, self.scopes[-1])]
        condition = _still(self._ours(scoring.condition, held[-1]))
        weight = self._weight(*(self._ours(scoring.log_density, scope) for scope in held))
        otherwise = self.weights.pop(scoring.replaces or "", _ZERO)
        self.weights[f"held {len(tape.lines[PARTICLE])}"] = tape.choose(
            condition, weight, otherwise
        )
        self.current[scoring.target] = tape.choose(condition, drawn, self.current[scoring.target])

    def _require(self, check: Require) -> None:
        """Write a check that returns a fault or, when wandering, zeroes the particle's weight."""
        for scope in self.scopes:
            holds = self._ours(check.condition, scope).code
            if self.mode == "wandering":
                weight = f"state[{self.slots.weight}]"
                line = f"{weight} = f.where({holds}, {weight}, -np.inf)"
            else:
                line = f"if f.anywhere({holds} == 0.0): return {check.fault + 1}"
            self.tape.lines[PARTICLE].append(line)

    def _statement(self, statement: Statement) -> None:
        if isinstance(statement, Assign):
            for scope in self.scopes:
                scope[statement.target] = self.tape.evaluate(statement.value, scope)
        elif isinstance(statement, Require):
            self._require(statement)
        elif isinstance(statement, Draw):
            self._draw(statement)
        elif isinstance(statement, Scoring):
            self._scoring(statement)

    def process(self, name: str, block: Block) -> str:
        """Return the source of a function that runs a block and stores the new states."""
        self._open(with_states=name != "start")
        tape, states, first = self.tape, self.program.states, self.slots.weight
        tilting = self.mode == "ahead" and name == "step"
        if tilting:
            block, columns = looking_ahead.tilted(block, states)
            self._read_last_columns(columns)
        for statement in with_scoring(block, states) if self.p else block:
            self._statement(statement)
        lines = tape.lines[PARTICLE]
        if tilting:
            lines.append(f"state[{first}] += {self.current[looking_ahead.WEIGHT].code}")
        lines += [f"state[{k}] = {self.current[state].code}" for k, state in enumerate(states)]
        weight = tape.evaluate(total([0, *self.weights]), self.weights)
        targets = {("state", first + 1): {**tape.tangent(weight, PARTICLE), (first + 1,): "1.0"}}
        for state in (x for x in self.moving if name != "step" or x not in self.apart):
            slot, copy = self._places(state)
            targets["state", slot] = {**tape.tangent(self.current[state], PARTICLE)}
            lines += [f"state[{copy}] = {scope[state].code}" for scope in self.scopes[1:]]
        if self.mode == "reweight":
            lines.append(f"state[{first}] += {weight.code}")
        tape.multiply_out(targets, self.p)
        return self._close(name)

    def _log_density(self, column: int, report: Report, scope: Scope) -> Value:
        """Return the log density of one observed column, or zero where it is missing."""
        # A missing value gets a stand-in, as a zero weight would not cancel its NaN slopes.
        cell, stand_in = f"observed[{column}]", 0.0 if report.law.counts else 1.0
        seen = Value(self.tape.let(f"1.0 * ({cell} == {cell})", ONCE))
        y = Value(self.tape.let(f"{cell} if {cell} == {cell} else {stand_in}", ONCE))
        scope = scope | {OBSERVED_VALUE: y}
        for assign in report.before:
            assert isinstance(assign, Assign)
            scope[assign.target] = self.tape.evaluate(assign.value, scope)
        law = report.law
        values = [self.tape.evaluate(tree, scope) for tree in report.arguments]
        template = f"where(seen, where({law.valid}, {law.log_density}, never), 0)"
        tree = fill(template, law, law.arguments, never=-np.inf)
        return self._ours(tree, dict(zip(law.arguments, values, strict=True), y=y, seen=seen))

    def _row_density(self, scope: Scope) -> Value:
        """Return the row's log-likelihood.

        The model's floor is added to the likelihood, unless the whole row is missing.
        """
        reports = self.program.observe
        logs = {f"{k}": self._log_density(k, report, scope) for k, report in enumerate(reports)}
        value = self.tape.evaluate(total(list(logs)), logs)
        if not self.program.floor:
            return value
        seen = " or ".join(f"observed[{k}] == observed[{k}]" for k in range(len(reports)))
        template = (
            "where(seen, where(x > low - 700, max(x, low) + log1p(exp(-abs(x - low))), low), 0)"
        )
        parts = {"x": value, "seen": Value(self.tape.let(f"1.0 * ({seen})", ONCE))}
        return self._ours(build(template, low=np.log(self.program.floor)), parts)

    def measure(self) -> str:
        """Return the source of a function that writes each particle's log density of a row.

        It writes the density at the reference, then that at the parameters, then its derivatives.
        """
        self._open(with_states=True)
        at_theta, reference = (
            self._row_density(scope) for scope in (self.current, self.scopes[-1])
        )
        lines, weight = self.tape.lines[PARTICLE], f"state[{self.slots.weight}]"
        lines += [f"density[0] = {reference.code}", f"density[1] = {at_theta.code}"]
        if self.mode == "wandering":
            lines += [f"density[0] += {weight}", f"{weight} = 0.0"]
        if self.mode == "ahead":
            tree, columns = looking_ahead.log_psi(self.program.states)
            self._read_last_columns(columns)
            psi = self._ours(tree, self.current).code
            lines += [f"density[0] += {weight} + {psi}", f"{weight} = -{psi}"]
        self.tape.multiply_out({("density", 2): self.tape.tangent(at_theta, PARTICLE)}, self.p)
        return self._close("measure")

    def reports(self) -> str:
        """Return the source of a function that draws each particle's observations of a row."""
        self._open(with_states=True)
        for column, report in enumerate(self.program.observe):
            where = f"The distribution of {report.column!r}"
            if report.name == "Density":
                raise ModelError(
                    f"{where} is a Density, which cannot be simulated. Use a named one."
                )
            block = [*report.before]
            first, *others = report.arguments
            if self.program.deterministic and report.law.arguments[0] == "n":
                first = build("floor(n + 0.5)", n=first)  # trials must be whole
            drawn = self.program.draw_from(block, report.law, [first, *others], where)
            for statement in block:
                self._statement(statement)
            code = self.tape.evaluate(drawn, self.current).code
            self.tape.lines[PARTICLE].append(f"density[{column}] = {code}")
        return self._close("measure")

    def _close(self, name: str) -> str:
        """Return the tape's lines as the source of `name`, and of its loop over the strata."""
        self.jumps |= self.tape.jumps
        once, each_moment, each_particle = self.tape.pruned()
        if any("streams" in line for line in each_particle):
            once, each_moment = [templates.NEW_STREAMS, *once], [templates.RESTART, *each_moment]
        blocks = indented(once, 1), indented(each_moment + each_particle, 2)
        sizes = self.slots._asdict() | {"columns": len(self.program.observe)}
        return templates.BLOCK.format(*blocks, name=name) + templates.IN_EACH.format(
            name=name, **sizes
        )

    def move(self) -> str:
        """Return the source of `move`, the function that the filter calls for each row.

        After the first row, it begins by zeroing the states that are reset, with their derivatives.
        """
        spans = [span for state in self.program.reset for span in self.spans(state)]
        slots = [first + k for first, length in spans for k in range(length)]
        lines = [f"given[3][{slot}] = 0.0" for slot in sorted(slots)]
        return templates.MOVE.format(reset=indented(lines, 3))


def write(program: Process, names: Names, mode: str) -> KernelCode:
    """Return the generated module for one of the modes that this file's docstring lists.

    The code is written repeatedly, until all the states that have derivatives have been found.
    """
    integrated, guards = [x for x in program.states if x not in program.queued], list[Guard]()
    program, products = lifted(program)
    if solves := program.deterministic and mode != "simulate":
        program, products, guards = guarded(program, names, products)
    blocks = {"start": program.initial, "step": program.step}
    if solves:
        blocks["opening"] = program.opening
    elif program.deterministic:  # only its reports are drawn
        blocks["step"] = []
    operands = {f"operand{k}": product.block for k, product in enumerate(products.values())}
    linked = [{name, product.operand} for name, product in products.items()]
    linked += [{flow.leaving, flow.target} for flow in program.flows if flow.matrix]
    moving: list[str] = []
    while True:
        writer = _Writer(program, names, mode, moving)
        parts, reached = [], set(moving)
        for name, block in (blocks | operands).items():
            parts.append(writer.process(name, block))
            reached |= {state for state in program.states if writer.current[state].tangent}
        reached = reached.union(*(pair for pair in linked if pair & reached))
        if any(guard.name in reached for guard in guards):
            reached |= set(integrated)  # an event that moves can move any state
        if reached == set(moving):
            break
        moving = [state for state in program.states if state in reached]
    parts.append(writer.reports() if mode == "simulate" else writer.measure())
    coupling = Coupling(program, names, products, writer.spans, writer.slots.width)
    trees = {name: [x for s in block for x in reads(s)] for name, block in blocks.items()}
    trees["measure"] = [tree for report in program.observe for tree in report.trees]
    parts += [coupling.across(name, expressions) for name, expressions in trees.items()]
    parts.append(templates.EQUATIONS if solves else writer.move())
    # An ODE's log weight stays at zero, so its derivatives can stand for any that a state lacks.
    carried = [writer.first_derivative(state, writer.slots.weight + 1) for state in integrated]
    return KernelCode(
        "".join(parts),
        writer.slots,
        writer.program.faults,
        set() if solves else writer.jumps,
        writer.chooses,
        np.array(carried, np.int64),
        np.array([writer.guard_slots(guard) for guard in guards], np.int64).reshape(-1, 5),
        writer.first_apart if writer.apart else 0,
    )
