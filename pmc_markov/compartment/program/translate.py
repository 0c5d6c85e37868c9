"""From the arguments of the two kinds of model to a `Process`."""

import ast
import copy
import graphlib
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

from pmc_markov.compartment.program.laws import DRAWN, OBSERVED, Distribution, categorical
from pmc_markov.compartment.program.statements import (
    CARRY,
    OBSERVED_VALUE,
    Assign,
    Block,
    Process,
    Report,
    reads,
)
from pmc_markov.core.errors import ModelError, check_known, listing, suggestion, warn_of_unused
from pmc_markov.core.limits import check_limit
from pmc_markov.expressions import syntax
from pmc_markov.expressions.definitions import needed, read_definitions
from pmc_markov.expressions.flows import Flow, read_counts, read_expression, read_flows, whole_count
from pmc_markov.expressions.tape import FUNCTIONS, constant_value
from pmc_markov.expressions.trees import build, rewrite, total
from pmc_markov.tables.states import arrow_name, as_list, label

_REPORTS, _DRAWS = [*OBSERVED, "Categorical"], [*DRAWN, "Categorical"]
# From a tree and where it stands, the same without its calls of flow().
Counter = Callable[[ast.expr, str], ast.expr]


def _is_label_or_keyword(node: ast.AST) -> bool:
    """What a call may hold beyond arithmetic."""
    if isinstance(node, ast.Constant):
        return node.value is None or isinstance(node.value, str)
    return isinstance(node, ast.keyword)


def _law(call: ast.Call, where: str) -> tuple[Distribution, list[ast.expr]]:
    """A distribution, and its arguments in order, whether given by position or by name."""
    name = ast.unparse(call.func)
    law = (OBSERVED | DRAWN).get(name) or categorical(max(2, len(call.args)))
    given = dict(zip(law.arguments, call.args, strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    if set(given) != set(law.arguments) or len(call.args) + len(call.keywords) != len(given):
        raise ModelError(f"{where}: write {name}({', '.join(law.arguments)}).")
    return law, [given[argument] for argument in law.arguments]


def _add_reports(program: Process, observe: Any, counter: Counter | None = None) -> None:
    """Read the argument `observe`."""
    if not (isinstance(observe, Mapping) and observe):
        raise ModelError(
            "observe must map columns to distributions, as in {'cases': 'Poisson(I)'}."
        )
    for column, text in observe.items():
        where = f"The distribution of {column!r}"
        calls = [*_REPORTS, "flow"] if counter else _REPORTS
        tree = read_expression(text, where, calls, _is_label_or_keyword)
        if not (isinstance(tree, ast.Call) and (name := ast.unparse(tree.func)) in _REPORTS):
            raise ModelError(
                f"{where} must be one of {listing(_REPORTS)}, as in 'Poisson(rho * I)'."
            )
        law, given = _law(tree, where)
        given = [counter(a, where) for a in given] if counter else given
        block: Block = []
        if name == "Density":
            if label(column) in program.states:
                raise ModelError(f"{where} cannot tell the column from the state. Rename one.")
            block.append(Assign(label(column), ast.Name(OBSERVED_VALUE)))
        for argument in given:
            syntax.check(argument, where, list(FUNCTIONS))
            program.define(block, argument)
        program.observe.append(Report(column, name, law, given, block))


def _initial_counts(
    program: Process, counts: dict[str, Any], constants: Mapping[str, float]
) -> None:
    trees = read_counts(counts)
    trees |= needed(program.definitions, trees.values())
    needs = {name: [n for n in syntax.names(tree) if n in trees] for name, tree in trees.items()}
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = listing(error.args[1][1:])
        raise ModelError(f"The initial counts of {circle} depend on each other.") from None
    block, known = program.initial, dict(constants)
    program.folded = {name for tree in trees.values() for name in syntax.names(tree)}
    for name in order:
        tree = trees[name]
        if set(syntax.names(tree)) <= set(known) and name in program.definitions:
            known[name] = constant_value(tree, known)
        elif set(syntax.names(tree)) <= set(known):
            # It goes in by name, so that groups of different sizes share one program.
            known[name] = program.presets[f"#first {name}"] = whole_count(name, tree, known)
            tree = ast.Name(f"#first {name}")
        elif name in counts and set(syntax.names(tree)) - set(known) - set(counts):
            tree = ast.Name(program.draw(block, "rounded", tree))
        block.append(Assign(name, tree))
        if name in counts:
            message = f"The initial count of {name!r} must be a whole number of at least 0"
            program.require(block, build("(x >= 0) * (x == floor(x))", x=name), message)


def _hazards(program: Process, flows: list[Flow], noise: Any) -> dict[str, str]:
    """For each flow, a name for its rate times the step, or times the step's gamma increment."""
    if not isinstance(noise or {}, Mapping):
        raise ModelError("noise must map flows to their sigma, as in {'S -> I': 'sigma'}.")
    sigmas = {arrow_name(a, True): s for a, s in (noise or {}).items()}
    hazards = {}
    block = program.step
    for name in sigmas:
        check_known(name, [flow.name for flow in flows], "noise names", "flow")
    for flow in flows:
        rate = program.bind(block, program.define(block, flow.rate))
        span, exposed = build("dt"), flow.source or 1
        # A rate may be 0 / 0 where there is nobody for it to act on.
        sound = build("where(r >= 0, 1, (n == 0) * (r != r))", r=rate, n=exposed)
        program.require(block, sound, f"The rate of {flow.name!r} is negative or not a number")
        if flow.name in sigmas:
            sigma = read_expression(sigmas[flow.name], f"The noise of {flow.name!r}")
            variance = build("max(s * s, 1e-12 * dt)", s=program.define(block, sigma))
            v = program.bind(block, variance)
            # The events' score has a variance of n r dt, and the noise's one of dt / v.
            worth = build("n * r * v > 1", n=exposed, r=rate, v=v)
            span = build("v * g", v=v, g=program.gamma(block, build("dt / v", v=v), worth))
        hazards[flow.name] = program.bind(block, build("r * span", r=rate, span=span))
    return hazards


def _counter(program: Process, names: list[str]) -> Counter:
    """What turns flow(a, b) into a hidden state, which counts those moves since the last row."""

    def replace(where: str, call: ast.Call) -> ast.expr:
        ends = [label(getattr(a, "id", None) or getattr(a, "value", None) or "") for a in call.args]
        name = arrow_name(" -> ".join(ends), True)
        if name not in names:
            raise ModelError(
                f"{where} counts the flow {name!r}, which the model lacks. "
                f"{suggestion(name, names)}"
            )
        program.counters[f"#{name}"] = name, 0
        return ast.Name(f"#{name}")

    return lambda tree, where: rewrite(tree, ["flow"], partial(replace, where))


def _own_windows(program: Process, period: Any) -> None:
    """Give each column that `period` names counters of its own: column k has window k + 1."""
    columns = [label(report.column) for report in program.observe]
    for column in map(label, period) if isinstance(period, Mapping) else ():
        check_known(column, columns, "period names", "observed column")
        k = columns.index(column)
        report = copy.deepcopy(program.observe[k])
        if not program.is_tally(report):
            raise ModelError(f"period names {column!r}, whose distribution does not use flow().")
        for tree in (*report.arguments, *(tree for step in report.before for tree in reads(step))):
            for node in ast.walk(tree):
                if (
                    isinstance(node, ast.Name)
                    and node.id in program.counters
                    and not program.counters[node.id][1]
                ):
                    flow, node.id = program.counters[node.id][0], f"{node.id} in {k + 1}"
                    program.counters[node.id] = flow, k + 1
        program.observe[k] = report


def _is_divisible(program: Process, flows: list[Flow], steps: Mapping[str, Any]) -> bool:
    """Whether every latent step says how it depends on dt, and no rate does."""

    def reads_dt(tree: ast.expr) -> bool:
        return any(
            "dt" in syntax.names(x) for x in (tree, *needed(program.definitions, [tree]).values())
        )

    trees = [
        read_expression(text, "", _DRAWS, lambda node: isinstance(node, ast.keyword))
        for text in steps.values()
    ]
    still = [
        syntax.names(tree) == [name] and isinstance(tree, ast.Name)
        for name, tree in zip(steps, trees, strict=True)
    ]
    return all(same or reads_dt(tree) for same, tree in zip(still, trees, strict=True)) and not any(
        reads_dt(flow.rate) for flow in flows
    )


def _add_moves(program: Process, flows: list[Flow], hazards: dict[str, str]) -> None:
    """Add the draws: a binomial number leave a compartment, and are shared among its exits."""
    block, moved = program.step, dict[str, str]()
    for source in dict.fromkeys(flow.source for flow in flows):
        own = [flow.name for flow in flows if flow.source == source]
        if source:
            hazard = program.bind(block, total([hazards[name] for name in own]))
            leaving = program.draw(block, "exits", source, hazard, build("-expm1(-h)", h=hazard))
            parts = program.split(block, leaving, [hazards[name] for name in own])
            moved |= dict(zip(own, parts, strict=True))
        else:
            moved |= {name: program.draw(block, "poisson", hazards[name]) for name in own}
    for flow in flows:
        count = moved[flow.name]
        program.require(block, build("k >= 0", k=count), f"The rate of {flow.name!r} is too large")
        changes = {flow.source: "x - k", flow.target: "x + k"}
        for state, template in changes.items():
            if state in program.states:
                block.append(Assign(state, build(template, x=state, k=count)))
        for state, (counted, window) in program.counters.items():
            if counted == flow.name:
                block.append(
                    Assign(state, build("x * c + k", x=state, c=CARRY.format(window), k=count))
                )


def _read_latent(latent: Any, taken: Collection[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Each latent state's start, and its step."""
    pairs = latent.values() if isinstance(latent, Mapping) else [latent]
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise ModelError(
            "latent must give each state a start and a step, as in "
            "{'log_beta': ('b0', 'Normal(log_beta, s * sqrt(dt))')}."
        )
    starts, steps = ({label(name): pair[k] for name, pair in latent.items()} for k in (0, 1))
    if clash := set(starts) & set(taken):
        raise ModelError(f"latent names {listing(clash)}, which is a compartment or a constant.")
    return starts, steps


def _is_number(tree: ast.expr, numbers: Collection[str]) -> bool:
    """Whether a tree plainly cannot be NaN, if the names `numbers` are not."""
    if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "where":
        return all(_is_number(choice, numbers) for choice in tree.args[1:])
    if isinstance(tree, ast.Name):
        return tree.id in numbers
    return isinstance(tree, ast.Constant | ast.Compare)


def _assign(program: Process, block: Block, assignments: Mapping[str, Any], what: str) -> None:
    """Add assignments that may hold draws. Checks are dear, so needless ones are left out."""
    numbers: set[str] = set()
    for name, text in assignments.items():
        where = f"The {what} of {name!r}"
        tree = read_expression(text, where, _DRAWS, lambda node: isinstance(node, ast.keyword))
        tree = rewrite(program.define(block, tree), _DRAWS, partial(_draw, program, block, where))
        block.append(Assign(label(name), tree))
        if not _is_number(tree, numbers):
            program.require(block, build("x == x", x=label(name)), f"{where} is not a number")
        numbers.add(label(name))


def compartments(given: Any, constants: Mapping[str, float]) -> Process:
    """Euler-multinomial steps: all rates are taken from the states at the step's start.

    `given` holds the arguments of `CompartmentModel`.
    """
    flows, counts = read_flows(given.flows, given.initial)
    starts, steps = _read_latent(given.latent or {}, [*counts, *constants])
    states = [*counts, *starts]
    check_limit("states", len(states))
    program = Process(states, [*states], list(counts), {})
    counter = _counter(program, [flow.name for flow in flows])
    defined = read_definitions(given.define, [*states, *constants], ["flow"], _is_label_or_keyword)
    for name, tree in defined.items():
        program.definitions[name] = counter(tree, where := f"The definition of {name!r}")
        syntax.check(program.definitions[name], where, list(FUNCTIONS))
    _add_reports(program, given.observe, counter)
    _initial_counts(program, counts, constants)
    _assign(program, program.initial, starts, "start")
    if early := set(starts) & set(program.names_read(["initial"])):
        raise ModelError(
            f"{listing(early)} is used before it has a value: latent states start after the "
            "counts, and in order."
        )
    hazards = _hazards(program, flows, given.noise)
    _assign(program, program.step, steps, "step")
    if set(program.counters) & set(program.names_read(["initial", "step"])):
        raise ModelError("A definition that uses flow() can serve only in observe.")
    if given.period is not None and not program.counters:
        raise ModelError("period sets the span of flow(), which no expression uses.")
    _own_windows(program, given.period)
    program.states += list(program.counters)
    program.divisible = _is_divisible(program, flows, steps)
    _add_moves(program, flows, hazards)
    return program


def state_space(given: Any, constants: Mapping[str, float]) -> Process:
    """Assignments that run in order. `given` holds the arguments of `StateSpaceModel`."""
    states = [*map(label, given.initial)]
    assigned = {*states, *map(label, given.step)}
    check_limit("states", max(len(states), len(given.step)))
    program = Process(
        states, [*states], [], read_definitions(given.define, [*assigned, *constants])
    )
    for name in map(label, as_list(given.reset)):
        check_known(name, states, "reset names", "state")
        program.reset.append(name)
    _assign(program, program.initial, given.initial, "initial value")
    _assign(program, program.step, given.step, "step")
    _add_reports(program, given.observe)
    if early := [name for name in program.names_read() if name in assigned]:
        raise ModelError(
            f"{early[0]!r} is used before it has a value. Put it earlier, or in initial to make it "
            "a state."
        )
    blocks = [
        *program.initial,
        *program.step,
        *(s for r in program.observe for s in (*r.before, r)),
    ]
    trees = [
        *(tree for statement in blocks for tree in reads(statement)),
        *program.definitions.values(),
    ]
    used = {*states, *(name for tree in trees for name in syntax.names(tree))}
    warn_of_unused("step", map(label, given.step), used, "To make it a state, put it in initial.")
    return program


def _draw(program: Process, block: Block, where: str, call: ast.Call) -> ast.expr:
    return program.draw_from(block, *_law(call, where), where)
