"""From the arguments of the two kinds of model to a `Program`."""

import ast
import graphlib
from collections.abc import Mapping
from typing import Any

from pmc_markov.compartment.program.statements import DRAWS, Assign, Program, build, total
from pmc_markov.core.errors import ModelError, check_known, listing, suggestion
from pmc_markov.core.limits import check_limit
from pmc_markov.expressions import syntax
from pmc_markov.expressions.flows import Flow, read_counts, read_expression, read_flows, whole_count
from pmc_markov.expressions.tape import constant_value
from pmc_markov.tables.states import arrow_name, label


def _initial_counts(
    program: Program, counts: dict[str, Any], constants: Mapping[str, float]
) -> None:
    trees = read_counts(counts)
    needs = {name: [n for n in syntax.names(tree) if n in trees] for name, tree in trees.items()}
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = listing(error.args[1][1:])
        raise ModelError(f"The initial counts of {circle} depend on each other.") from None
    block, known = program.initial, dict(constants)
    for name in order:
        tree = trees[name]
        message = f"The initial count of {name!r} must be a whole number of at least 0"
        if set(syntax.names(tree)) <= set(known):
            known[name] = whole_count(name, constant_value(tree, known))
            tree = ast.Constant(known[name])
        elif set(syntax.names(tree)) - set(constants) - set(trees):
            tree = ast.Name(program.draw(block, "rounded", tree))
        block.append(Assign(name, tree))
        program.require(block, build("(x >= 0) * (x == floor(x))", x=name), message)


def _hazards(program: Program, flows: list[Flow], noise: Any) -> dict[str, str]:
    """For each flow, a name for its rate times the step, or times the step's gamma increment."""
    if not isinstance(noise or {}, Mapping):
        raise ModelError("noise must map flows to their sigma, as in {'S -> I': 'sigma'}.")
    sigmas = {arrow_name(a, True): s for a, s in (noise or {}).items()}
    hazards = {}
    block = program.step
    for name in sigmas:
        check_known(name, [flow.name for flow in flows], "noise names", "flow")
    for flow in flows:
        rate = program.bind(block, flow.rate)
        span = build("dt")
        # A rate may be 0 / 0 where there is nobody for it to act on.
        sound = build("(r >= 0) + (n == 0) * (r != r)", r=rate, n=flow.source or ast.Constant(1))
        program.require(block, sound, f"The rate of {flow.name!r} is negative or not a number")
        if flow.name in sigmas:
            sigma = read_expression(sigmas[flow.name], f"The noise of {flow.name!r}")
            variance = program.bind(block, build("max(s * s, 1e-12 * dt)", s=sigma))
            span = build("v * g", v=variance, g=program.gamma(block, build("dt / v", v=variance)))
        hazards[flow.name] = program.bind(block, build("r * span", r=rate, span=span))
    return hazards


def compartments(
    flows: Any, noise: Any, initial: Any, observe: Any, constants: Mapping[str, float]
) -> Program:
    """Euler-multinomial steps: all rates are taken from the counts at the step's start."""
    flows, counts = read_flows(flows, initial)
    program = Program(list(counts), list(counts))
    names = [flow.name for flow in flows]

    def counter(where: str, call: ast.Call) -> ast.expr:
        ends = [label(getattr(a, "id", None) or getattr(a, "value", None) or "") for a in call.args]
        name = arrow_name(" -> ".join(ends), True)
        if name not in names:
            raise ModelError(
                f"{where} counts the flow {name!r}, which the model lacks. "
                f"{suggestion(name, names)}"
            )
        if f"#{name}" not in program.reset:
            program.reset.append(f"#{name}")
        return ast.Name(f"#{name}")

    program.add_observations(observe, counter)
    program.states += program.reset
    _initial_counts(program, counts, constants)
    block = program.step
    hazards = _hazards(program, flows, noise)
    moved = dict[str, str]()
    for source in dict.fromkeys(flow.source for flow in flows):
        own = [flow.name for flow in flows if flow.source == source]
        if source:
            hazard = program.bind(block, total([hazards[name] for name in own]))
            leaving = program.draw(block, "exits", source, hazard, build("expm1(h)", h=hazard))
            parts = program.split(block, leaving, [hazards[name] for name in own])
            moved |= dict(zip(own, parts, strict=True))
        else:
            moved |= {name: program.draw(block, "poisson", hazards[name]) for name in own}
    for flow in flows:
        count = moved[flow.name]
        program.require(block, build("k >= 0", k=count), f"The rate of {flow.name!r} is too large")
        changes = {flow.source: "x - k", flow.target: "x + k", f"#{flow.name}": "x + k"}
        for state, template in changes.items():
            if state in program.states:
                block.append(Assign(state, build(template, x=state, k=count)))
    return program


def state_space(initial: Any, step: Any, observe: Any) -> Program:
    """Assignments that run in order. The names in `initial` are the states."""
    if not all(isinstance(part, Mapping) and part for part in (initial, step)):
        raise ModelError(
            "initial and step must be dicts of expressions, like {'x': 'Normal(phi * x, sigma)'}."
        )
    check_limit("states", max(len(initial), len(step)))
    program = Program([*map(label, initial)], [*map(label, initial)])
    parts = (program.initial, initial, "initial value"), (program.step, step, "step")
    for block, given, what in parts:
        for name, text in given.items():
            where = f"The {what} of {name!r}"
            tree = read_expression(text, where, DRAWS, lambda node: isinstance(node, ast.keyword))
            block.append(Assign(label(name), program.random_expression(block, tree, where)))
            program.require(block, build("x == x", x=label(name)), f"{where} is not a number")
    program.add_observations(observe)
    assigned = {*map(label, initial), *map(label, step)}
    if early := [name for name in program.free_names() if name in assigned]:
        raise ModelError(
            f"{early[0]!r} is used before it has a value. Put it earlier, or in initial to make it "
            "a state."
        )
    return program
