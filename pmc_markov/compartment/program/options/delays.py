"""The argument `delays`: a flow as it is seen after a delay of whole units of time.

A delayed name counts a *source*, such as `flow(S, I)`, as a flow's counter does. What has no delay
is passed on at once. For the rest, one state adds up the source over the present unit. As the next
unit opens, that total is shared out along a *queue* of states, which hold what is due in each later
unit; and the head of the queue arrives. So every likelihood runs the convolution as plain states.
"""

import ast
import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov.compartment.program.statements import (
    CARRY,
    UNIT,
    Assign,
    Block,
    Delay,
    Operand,
    Process,
)
from pmc_markov.core.errors import ModelError, listing
from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Expression
from pmc_markov.expressions import arrays, syntax
from pmc_markov.expressions.definitions import RESERVED, needed
from pmc_markov.expressions.trees import build, total, tree_of
from pmc_markov.tables.states import label

Delays = Mapping[str, tuple[str, Sequence[Expression]]]
Reader = Callable[[Expression, str], ast.expr]  # parses text, and names it in errors
_MOST_SUM = 1 + 1e-8  # of the chances, so that rounding is no error


def plain_delays(delays: Any) -> Delays:
    """Check the form of the argument `delays`, and return it with each one's chances as a list."""
    pairs = delays.values() if isinstance(delays, Mapping) else [delays]
    if not all(
        isinstance(pair, tuple | list)
        and len(pair) == 2
        and np.asarray(pair[1], object).ndim == 1
        and len(pair[1])
        for pair in pairs
    ):
        raise ModelError(
            "delays must give each name a flow and the chances of a delay of 0, 1, 2, ... units, "
            "as in {'onsets': ('flow(S, E)', [0, 0.2, 0.5, 0.3])}."
        )
    for name, (_, chances) in delays.items():
        check_limit("chances in a delay", len(chances))
        if isinstance(chances, pd.Series) and list(chances.index) != [*range(len(chances))]:
            raise ModelError(f"The chances of {name!r} need the index 0, 1, 2, ..., or else none.")
    return {label(n): (x, np.asarray(p, object).tolist()) for n, (x, p) in delays.items()}


def declare_delays(program: Process, delays: Delays, taken: Collection[str]) -> None:
    """Define each delayed name as a counter, so that later definitions and reports can use it."""
    for name in delays:
        if name in (*taken, *RESERVED):
            raise ModelError(f"delays names {name!r}, which already stands for something else.")
        program.counters[f"#{name}"] = name, 0
        program.definitions[name] = ast.Name(f"#{name}")


def _is_sum_of(tree: ast.expr, counted: Collection[str]) -> bool:
    """Return whether a tree adds up some of the names `counted`, each perhaps with a factor."""

    def is_factor(part: ast.expr) -> bool:
        return not set(syntax.names(part)).intersection(counted)

    match tree:
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            return _is_sum_of(left, counted) and _is_sum_of(right, counted)
        case ast.BinOp(part, ast.Mult() | ast.Div(), factor) if is_factor(factor):
            return _is_sum_of(part, counted)
        case ast.BinOp(factor, ast.Mult(), part) if is_factor(factor):
            return _is_sum_of(part, counted)
    return isinstance(tree, ast.Name) and tree.id in counted


def _check_known_chances(
    program: Process, name: str, chances: list[ast.expr], constants: Mapping[str, Any]
) -> None:
    """Refuse chances that are negative or add up to over 1, if no parameter is in them."""
    values = arrays.Program(chances, program.definitions)
    if set(values.inputs) <= set(constants):
        found = np.array(np.broadcast_arrays(*values(constants)))
        if not (found >= 0).all() or (found.sum(axis=0) > _MOST_SUM).any():
            raise ModelError(
                f"The chances of {name!r} must be at least 0, and add up to at most 1. The least "
                f"is {found.min():g}, and their sum is {np.max(found.sum(axis=0)):.9g}."
            )


def read_delays(
    program: Process, delays: Delays, read: Reader, constants: Mapping[str, Any]
) -> None:
    """Parse and check each delay, and add it to `program.delays`.

    `read` must turn each `flow()` into the name of its counter.
    """
    counters = dict(program.counters)
    for name, (text, chances) in delays.items():
        source = read(text, f"The source of {name!r}")
        counted = {x: flow for x, (flow, _) in program.counters.items() if flow not in delays}
        counted |= {earlier: earlier for earlier in program.delays}
        if not _is_sum_of(source, counted):
            raise ModelError(
                f"The source of {name!r} must be a flow() or an earlier delayed name; or a sum of "
                "those, each perhaps times a factor."
            )
        trees = [
            read(x, f"The chance of a delay of {k} in {name!r}") for k, x in enumerate(chances)
        ]
        factors = [ast.Name(x) for x in syntax.names(source) if x not in counted]
        inputs = arrays.Program([*trees, *factors], program.definitions).inputs
        _check_known_chances(program, name, trees, constants)
        program.delays[name] = Delay(name, source, counted, trees, inputs)
    program.counters = counters  # a source needs none of its own


def refuse_changing(program: Process, changing: Collection[str]) -> None:
    """Refuse a delay whose chances or factors read one of the `changing` names."""
    for delay in program.delays.values():
        if found := [name for name in delay.inputs if name in changing]:
            raise ModelError(
                f"The delay {delay.name!r} uses {listing(found)}, which changes with time. Its "
                "chances and factors may use only constants and parameters."
            )


def _of_source(program: Process, block: Block, delay: Delay, moved: Mapping[str, Operand]) -> str:
    """Add the source's value for some moves, by flow or delayed name, and return its name."""
    source = copy.deepcopy(delay.source)

    class WithMoves(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            counted = delay.counted.get(node.id)
            return node if counted is None else tree_of(moved.get(counted, 0))

    return program.bind(block, program.define(block, WithMoves().visit(source)))


def add_arrivals(program: Process, block: Block) -> dict[str, Operand]:
    """Add the statements that move each queue on, in a step that opens a unit.

    Returns the name of what then arrives for each delayed name, which is 0 in any other step.
    """
    arrived: dict[str, Operand] = {}
    carry = CARRY.format(UNIT)
    for name, delay in program.delays.items():
        block += [Assign(*pair) for pair in needed(program.definitions, delay.chances).items()]
        chances = [program.bind(block, tree) for tree in delay.chances]
        negatives = total([build("p < 0", p=p) for p in chances])
        sound = build("(n == 0) * (all <= most)", n=negatives, all=total(chances), most=_MOST_SUM)
        program.require(block, sound, f"The chances of {name!r} are negative, or add up to over 1")
        due: list[Operand] = [
            program.bind(block, build("later + p * x", later=later, p=p, x=delay.this_unit))
            for p, later in zip(chances[1:], delay.queue, strict=True)
        ]
        for state, new in zip(delay.queue, [*due[1:], 0], strict=False):
            block.append(Assign(state, build("where(c, old, new)", c=carry, old=state, new=new)))
        # A source that is itself delayed arrives in a lump, which belongs to the new unit.
        lump = _of_source(program, block, delay, arrived)
        kept = build("x * c + lump", x=delay.this_unit, c=carry, lump=lump)
        block.append(Assign(delay.this_unit, kept))
        head = due[0] if due else 0
        arrival = build("head * (1 - c) + p * lump", head=head, c=carry, p=chances[0], lump=lump)
        arrived[name] = program.bind(block, arrival)
    return arrived


def add_undelayed(program: Process, block: Block, moved: dict[str, Operand]) -> dict[str, str]:
    """Add to `moved`, which has the moves by flow, the part of each delayed name that has no delay.

    Returns the name of each source's value, by the state that adds it up over the present unit.
    """
    sources = {}
    for name, delay in program.delays.items():
        sources[delay.this_unit] = source = _of_source(program, block, delay, moved)
        chance = program.define(block, delay.chances[0])
        moved[name] = program.bind(block, build("p * x", p=chance, x=source))
    return sources
