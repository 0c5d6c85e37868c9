"""Translate the arguments of `CompartmentModel` and `StateSpaceModel` into a `Process`.

A `Process` is the model as *blocks*, or lists of statements, from which code is generated. A *tree*
is a parsed expression, and a *report* is an observed column with its distribution. A *latent* state
is one that is no compartment, and follows a step that the user wrote. An argument `where` or `what`
names an expression in error messages.
"""

import ast
import copy
import graphlib
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from pmc_markov.compartment.program import dynamics
from pmc_markov.compartment.program.laws import DRAWN, OBSERVED, Distribution, categorical
from pmc_markov.compartment.program.mixing import EVERY, Mixer, mixed_names
from pmc_markov.compartment.program.names import Strata
from pmc_markov.compartment.program.options import delays, stages, walks
from pmc_markov.compartment.program.statements import (
    OBSERVED_VALUE,
    Assign,
    Block,
    Movement,
    Process,
    Report,
    reads,
)
from pmc_markov.core.errors import ModelError, check_known, listing, suggestion, warn_of_unused
from pmc_markov.core.limits import check_limit, real_number
from pmc_markov.core.types import Array, Expression
from pmc_markov.expressions import arrays, syntax
from pmc_markov.expressions.definitions import needed, read_definitions
from pmc_markov.expressions.flows import (
    Flow,
    read_counts,
    read_expression,
    read_flows,
    rounded_count,
)
from pmc_markov.expressions.tape import FUNCTIONS, MIXED
from pmc_markov.expressions.trees import build, rewrite, total
from pmc_markov.tables.states import arrow_name, as_list, label

_REPORTS, _DRAWS = [*OBSERVED, "Categorical"], [*DRAWN, "Categorical"]
_ACROSS_STRATA = ["total"]
# Rewrites the flow(), total() and @ in a tree. The string names the expression in error messages.
Lowering = Callable[[ast.expr, str], ast.expr]


def _is_label_or_keyword(node: ast.AST) -> bool:
    """Return whether a node is a string, None or a keyword argument, which a call may hold."""
    if isinstance(node, ast.Constant):
        return node.value is None or isinstance(node.value, str)
    return isinstance(node, ast.keyword)


def _law(call: ast.Call, where: str) -> tuple[Distribution, list[ast.expr]]:
    """Return the distribution that a call names, and its arguments in the distribution's order."""
    name = ast.unparse(call.func)
    law = (OBSERVED | DRAWN).get(name) or categorical(max(2, len(call.args)))
    given = dict(zip(law.arguments, call.args, strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    if set(given) != set(law.arguments) or len(call.args) + len(call.keywords) != len(given):
        raise ModelError(f"{where}: write {name}({', '.join(law.arguments)}).")
    return law, [given[argument] for argument in law.arguments]


def _add_reports(
    program: Process, observe: Mapping[str, str], lower: Lowering | None = None
) -> None:
    """Check the argument `observe`, and add a `Report` to the program for each column."""
    if not (isinstance(observe, Mapping) and observe):
        raise ModelError(
            "observe must map columns to distributions, as in {'cases': 'Poisson(I)'}."
        )
    for column, text in observe.items():
        where = f"The distribution of {column!r}"
        calls = [*_REPORTS, "flow", *_ACROSS_STRATA] if lower else _REPORTS
        tree = read_expression(text, where, calls, _is_label_or_keyword)
        if not (isinstance(tree, ast.Call) and (name := ast.unparse(tree.func)) in _REPORTS):
            raise ModelError(
                f"{where} must be one of {listing(_REPORTS)}, as in 'Poisson(rho * I)'."
            )
        law, given = _law(tree, where)
        given = [lower(a, where) for a in given] if lower else given
        block: Block = []
        if name == "Density":
            if label(column) in program.states:
                raise ModelError(f"{where} cannot tell the column from the state. Rename one.")
            block.append(Assign(label(column), ast.Name(OBSERVED_VALUE)))
        for argument in given:
            syntax.check(argument, where, [*FUNCTIONS, MIXED])
            program.define(block, argument)
        program.observe.append(Report(column, name, law, given, block))


def _known_count(
    program: Process, name: str, tree: ast.expr, value: float | Array, strata: Sequence[str]
) -> float | Array:
    """Check an initial count made of constants, and return one number or one for each stratum.

    It is rounded, unless the model is an ODE.
    """
    places = [f" in {stratum!r}" for stratum in strata] if np.size(value) > 1 else [""]
    pairs = zip(np.ravel(value).tolist(), places, strict=True)
    if program.deterministic:
        counts = [real_number(f"The initial count of {name!r}{at}", x, 0) for x, at in pairs]
    else:
        counts = [rounded_count(name, tree, x, at) for x, at in pairs]
    return np.array(counts, float) if len(counts) > 1 else counts[0]


def _initial_counts(
    program: Process,
    trees: dict[str, ast.expr],
    constants: Mapping[str, float | Array],
    strata: Sequence[str],
) -> None:
    """Add the statements that set and check the initial counts, in order of dependence.

    A count made of constants is computed now. In a stochastic model, one that depends on parameters
    is rounded at random, which keeps its mean.
    """
    counts = list(trees)
    trees = trees | needed(program.definitions, trees.values())
    if across := mixed_names(trees.values()) & {*program.states, *program.stages}:
        raise ModelError(
            f"initial cannot sum {listing(sorted(across))} over strata, as that has no value yet. "
            "Use constants and parameters in total() and after @."
        )
    needs = {name: [n for n in syntax.names(tree) if n in trees] for name, tree in trees.items()}
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = listing(error.args[1][1:])
        raise ModelError(f"The initial counts of {circle} depend on each other.") from None
    block, known = program.initial, {**constants, EVERY: np.ones((1, len(strata)))}
    program.folded = {name for tree in trees.values() for name in syntax.names(tree)}
    for name in order:
        tree = trees[name]
        unknown = set(syntax.names(tree)) - set(known)
        if not unknown:
            (known[name],) = arrays.Program([tree])(known)
        if name in counts and not unknown:
            # It goes in by name, so that groups of different sizes share one program.
            known[name] = _known_count(program, name, tree, known[name], strata)
            program.presets[f"#first {name}"], tree = known[name], ast.Name(f"#first {name}")
        elif name in counts and unknown - {*counts, *program.stages} and not program.deterministic:
            tree = ast.Name(program.draw(block, "rounded", tree))
        block.append(Assign(name, tree))
        if name in counts and program.deterministic:
            message = f"The initial count of {name!r} must be at least 0"
            program.require(block, build("x >= 0", x=name), message)
        elif name in counts:
            message = f"The initial count of {name!r} must be a whole number of at least 0"
            program.require(block, build("(x >= 0) * (x == floor(x))", x=name), message)


def _movements(
    flows: list[Flow], noise: Mapping[str, Expression] | None, mixer: Mixer
) -> list[Movement]:
    """Return each flow as a `Movement`, with its matrix if it has one, and its noise."""
    if not isinstance(noise or {}, Mapping):
        raise ModelError("noise must map flows to their sigma, as in {'S -> I': 'sigma'}.")
    sigmas = {arrow_name(a, True): s for a, s in (noise or {}).items()}
    for name in sigmas:
        check_known(name, [flow.name for flow in flows], "noise names", "flow")
    movements = []
    for name, source, target, tree in flows:
        movement = Movement(name, name, source, target, *mixer.rate(tree, f"The rate of {name!r}"))
        if movement.matrix and not (source and target):
            raise ModelError(f"The rate of {name!r} is a matrix, so the flow needs both its ends.")
        if movement.matrix:
            rate = build("f * sums", f=movement.rate, sums=movement.row_sums)
            movement = movement._replace(rate=rate)
        elif source == target:
            raise ModelError(
                f"The flow {name!r} goes nowhere. To move people between strata, give it a matrix."
            )
        if name in sigmas:
            where = f"The noise of {name!r}"
            sigma = read_expression(sigmas[name], where, _ACROSS_STRATA)
            movement = movement._replace(sigma=mixer.value(sigma, where))
        movements.append(movement)
    return movements


def _numbered(counts: Mapping[str, Expression], compartments: Any, mixer: Mixer) -> list[Movement]:
    """Return each entry of the argument `counts` as a `Movement`.

    Its rate per head is its number over those who are left, which is all that an ODE needs.
    """
    if not isinstance(counts, Mapping):
        raise ModelError("counts must be a dict, such as {'S -> V': 'doses'}.")
    movements = []
    for arrow, source, target, tree in read_flows(counts, compartments, _ACROSS_STRATA)[0]:
        if source == target:
            raise ModelError(f"The count {arrow!r} goes nowhere.")
        number = mixer.value(tree, f"The count of {arrow!r}")
        rate = build("k / n", k=number, n=source) if source else number
        movements.append(Movement(f"count of {arrow}", arrow, source, target, rate, number=number))
    return movements


def _counter(program: Process, names: list[str]) -> Lowering:
    """Return a function that replaces each `flow(a, b)` in a tree by a hidden state.

    The state counts those moves since the last row, and is added to `program.counters`. `names` are
    the model's flows.
    """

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


def _separate_windows(program: Process, period: float | Mapping[str, float] | None) -> None:
    """Give each column that `period` names separate flow counters: column k has window k + 1."""
    columns = [label(report.column) for report in program.observe]
    for column in map(label, period) if isinstance(period, Mapping) else ():
        check_known(column, columns, "period names", "observed column")
        k = columns.index(column)
        report = copy.deepcopy(program.observe[k])
        if not program.is_tally(report):
            raise ModelError(f"period names {column!r}, whose distribution does not use flow().")
        for tree in report.trees:
            for node in ast.walk(tree):
                if (
                    isinstance(node, ast.Name)
                    and node.id in program.counters
                    and not program.counters[node.id][1]
                ):
                    flow, node.id = program.counters[node.id][0], f"{node.id} in {k + 1}"
                    program.counters[node.id] = flow, k + 1
        program.observe[k] = report


def _reads_dt(program: Process, tree: ast.expr) -> bool:
    """Return whether a tree uses dt, directly or through a definition."""
    parts = (tree, *needed(program.definitions, [tree]).values())
    return any("dt" in syntax.names(part) for part in parts)


def _undivided(program: Process) -> list[str]:
    """Return the names of the latent states and flows that a shorter step would change.

    They are the latent states that move without using dt, and the flows whose rates use dt.
    """
    steps = {name: step for name, (_, step) in program.latent.items()}
    moving = [n for n, x in steps.items() if not (isinstance(x, ast.Name) and x.id == n)]
    return [name for name in moving if not _reads_dt(program, steps[name])] + [
        flow.arrow for flow in program.flows if _reads_dt(program, flow.rate)
    ]


def _refuse_randomness(program: Process) -> None:
    """Refuse what an ODE cannot have: noise, random draws, and dependence on the step's length."""
    remedy = "Remove it, or leave out deterministic=True."
    for flow in (flow for flow in program.flows if flow.sigma):
        raise ModelError(f"noise makes the flow {flow.arrow!r} random. {remedy}")
    for name, trees in program.latent.items():
        calls = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Call)]
        if any(ast.unparse(call.func) in _DRAWS for call in calls):
            raise ModelError(f"The latent state {name!r} makes a random draw. {remedy}")
    for name in _undivided(program):
        raise ModelError(
            f"An ODE has no step, so {name!r} has no meaning in it. A rate must not use dt, and a "
            "latent step must, as in 'x - k * x * dt'."
        )
    if any(_reads_dt(program, tree) for report in program.observe for tree in report.trees):
        raise ModelError("An ODE has no step, so observe cannot use dt.")


def _read_latent(
    latent: Mapping[str, tuple[Expression, Expression]], taken: Collection[str]
) -> tuple[dict[str, Expression], dict[str, Expression]]:
    """Check the argument `latent`, and return the states' starts and their steps, by name."""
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
    """Return whether a tree plainly cannot be NaN, given that the names `numbers` are not."""
    if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "where":
        return all(_is_number(choice, numbers) for choice in tree.args[1:])
    if isinstance(tree, ast.Name):
        return tree.id in numbers
    return isinstance(tree, ast.Constant | ast.Compare)


def _read_steps(
    assignments: Mapping[str, Expression], what: str, lower: Lowering | None = None
) -> dict[str, ast.expr]:
    """Parse and check assignments that may hold draws, and return their trees by name."""
    trees, calls = {}, [*_DRAWS, *_ACROSS_STRATA] if lower else _DRAWS
    for name, text in assignments.items():
        where = f"The {what} of {name!r}"
        tree = read_expression(text, where, calls, lambda node: isinstance(node, ast.keyword))
        trees[name] = lower(tree, where) if lower else tree
    return trees


def _assign(program: Process, block: Block, trees: Mapping[str, ast.expr], what: str) -> None:
    """Append assignments that may hold draws to a block, each with a check for NaN.

    Checks are expensive, so a value that plainly cannot be NaN gets none.
    """
    numbers: set[str] = set()
    for name, tree in trees.items():
        where = f"The {what} of {name!r}"
        tree = rewrite(program.define(block, tree), _DRAWS, partial(_draw, program, block, where))
        block.append(Assign(label(name), tree))
        if not _is_number(tree, numbers):
            program.require(block, build("x == x", x=label(name)), f"{where} is not a number")
        numbers.add(label(name))


def _declared(
    given: Any, counts: Collection[str], latent: Collection[str], taken: list[str], strata: Strata
) -> Process:
    """Return a `Process` with its visible states, and no statements but its walks' starts.

    `taken` has the names of the compartments `counts`, the `latent` states and the constants.
    """
    staged = stages.read_stages(given.stages, counts)
    defined = [*map(label, given.define)] if isinstance(given.define, Mapping) else []
    others = [*taken, *defined, *(given.delays or {})]
    walking = walks.read_walks(given.walks, given.bounds, others, strata)
    parts = [part for name in counts for part in staged.get(name, [name])]
    states = [*parts, *latent, *walking]
    check_limit("states", len(states))
    check_limit("states in all strata", len(states) * strata.count)
    wholes = {name: total(chain) for name, chain in staged.items()}
    program = Process(states, [*states], parts, wholes, deterministic=given.deterministic)
    program.stages, program.walks = staged, walking
    program.initial += [Assign(name, ast.Name(name)) for name in walking]
    delays.declare_delays(program, given.delays or {}, taken)
    return program


def _check_counters(program: Process, period: float | Mapping[str, float] | None) -> None:
    """Refuse a counter that anything but a report reads, and a `period` that has none to serve."""
    moving = [tree for flow in program.flows for tree in (flow.rate, flow.sigma) if tree]
    moving += [step for _, step in program.latent.values()]
    moving += needed(program.definitions, moving).values()
    read = {*program.names_read(["initial"]), *(n for tree in moving for n in syntax.names(tree))}
    if read & set(program.counters):
        for name in read.intersection(program.delays):
            raise ModelError(
                f"The delayed name {name!r} cannot serve in a rate, a step or a start."
            )
        raise ModelError("A definition that uses flow() can serve only in observe.")
    if period is not None and not program.counters:
        raise ModelError("period sets the span of flow(), which no expression uses.")


def compartments(given: Any, constants: Mapping[str, float | Array], strata: Strata) -> Process:
    """Return the `Process` of a `CompartmentModel`, whose `CompartmentArguments` are `given`.

    A constant may be a number, a vector with one value per stratum, or a matrix.
    """
    flows, counts = read_flows(given.flows, given.initial, _ACROSS_STRATA)
    start_texts, step_texts = _read_latent(given.latent or {}, [*counts, *constants])
    taken = [*counts, *start_texts, *constants]
    program = _declared(given, counts, start_texts, taken, strata)
    matrices = [name for name, value in constants.items() if np.ndim(value) == 2]
    mixer = Mixer(matrices if strata.column else None)
    numbered = _numbered(given.counts, counts, mixer) if given.counts else []
    counter = _counter(program, [*(x.name for x in flows), *(x.arrow for x in numbered)])
    calls = ["flow", *_ACROSS_STRATA]
    defined = read_definitions(
        given.define, [*taken, *program.definitions], calls, _is_label_or_keyword
    )
    for name, tree in defined.items():
        where = f"The definition of {name!r}"
        if (lowered := mixer.definition(name, counter(tree, where), where)) is not None:
            syntax.check(lowered, where, [*FUNCTIONS, MIXED])
            program.definitions[name] = lowered
    _add_reports(program, given.observe, lambda x, where: mixer.value(counter(x, where), where))

    def with_flows(text: Expression, where: str) -> ast.expr:
        tree = counter(read_expression(text, where, ["flow"], _is_label_or_keyword), where)
        syntax.check(tree := mixer.value(tree, where), where, list(FUNCTIONS))
        return tree

    delays.read_delays(program, given.delays or {}, with_flows, constants)
    first = dict.fromkeys(program.counts, build("0"))
    for name, tree in read_counts(counts, _ACROSS_STRATA).items():
        where = f"The initial count of {name!r}"
        first[program.stages.get(name, [name])[0]] = mixer.value(tree, where)
    _initial_counts(program, first, constants, strata.labels)
    movements = [*_movements(flows, given.noise, mixer), *numbered]
    program.flows = stages.staged(movements, program.stages, program.definitions)
    starts = _read_steps(start_texts, "start", mixer.value)
    steps = _read_steps(step_texts, "step", mixer.value)
    program.latent = {name: [starts[name], steps[name]] for name in starts}
    program.divisible = not _undivided(program)
    if program.deterministic:
        _refuse_randomness(program)
    _assign(program, program.initial, starts, "start")
    if early := set(starts) & set(program.names_read(["initial"])):
        raise ModelError(
            f"{listing(early)} is used before it has a value: latent states start after the "
            "counts, and in order."
        )
    _check_counters(program, given.period)
    _separate_windows(program, given.period)
    program.states += [*program.counters, *(x.this_unit for x in program.delays.values())]
    program.states += program.queued
    if program.deterministic:
        dynamics.add_slopes(program)
    else:
        hazards = dynamics.add_hazards(program)
        _assign(program, program.step, steps, "step")
        dynamics.add_moves(program, hazards)
    return program


def state_space(given: Any, constants: Mapping[str, float]) -> Process:
    """Return the `Process` of a `StateSpaceModel`, whose `StateSpaceArguments` are `given`.

    The assignments of `initial` and of `step` run in the order in which they are written.
    """
    states = [*map(label, given.initial)]
    assigned = {*states, *map(label, given.step)}
    check_limit("states", max(len(states), len(given.step)))
    program = Process(
        states, [*states], [], read_definitions(given.define, [*assigned, *constants])
    )
    for name in map(label, as_list(given.reset)):
        check_known(name, states, "reset names", "state")
        program.reset.append(name)
    _assign(program, program.initial, _read_steps(given.initial, "initial value"), "initial value")
    _assign(program, program.step, _read_steps(given.step, "step"), "step")
    _add_reports(program, given.observe)
    if early := [name for name in program.names_read() if name in assigned]:
        raise ModelError(
            f"{early[0]!r} is used before it has a value. Put it earlier, or in initial to make it "
            "a state."
        )
    trees = [tree for statement in (*program.initial, *program.step) for tree in reads(statement)]
    trees += [tree for report in program.observe for tree in report.trees]
    trees += program.definitions.values()
    used = {*states, *(name for tree in trees for name in syntax.names(tree))}
    warn_of_unused("step", map(label, given.step), used, "To make it a state, put it in initial.")
    return program


def _draw(program: Process, block: Block, where: str, call: ast.Call) -> ast.expr:
    """Append the draw that a call such as `Normal(mu, s)` makes, and return its value's tree."""
    return program.draw_from(block, *_law(call, where), where)
