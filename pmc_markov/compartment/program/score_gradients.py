"""Differentiate continuous noise by its score function, in place of along its path.

A pathwise derivative of `r * n * exp(-n + Normal(0, s))` grows without limit where the map is
chaotic. A derivative that *holds* the result fixed, and differentiates its log density, does not. A
flow's noisy hazard can be held too, so that its thousands of events need no score.

From each noise this module follows the single use of its value, for as long as each operation can
be inverted. The last value is held, and inverting the operations gives its density. Holding is
unbiased wherever it is done, so each particle may choose whether to hold, by anything that is known
before the draw.
"""

import ast
import itertools
from collections.abc import Collection
from typing import NamedTuple

from pmc_markov.compartment.program.statements import (
    Assign,
    Block,
    Draw,
    Scoring,
    Statement,
    Variate,
    reads,
)
from pmc_markov.expressions import syntax
from pmc_markov.expressions.trees import build

SCORING = "#scoring"  # whether this run holds the noises that have no condition attached


class _Inverse(NamedTuple):
    """For y = x op c, or c op x: templates for x in terms of y, and for log |dx / dy|."""

    x: str
    log_slope: str = "0"
    shifts: bool = False  # it would move the edge of a positive variate, which no score can see


_INVERSES = {  # by operator, and the position of x
    (ast.Add, 0): _Inverse("y - c", shifts=True),
    (ast.Add, 1): _Inverse("y - c", shifts=True),
    (ast.Sub, 0): _Inverse("y + c", shifts=True),
    (ast.Sub, 1): _Inverse("c - y", shifts=True),
    (ast.Mult, 0): _Inverse("y / c", "-log(abs(c))"),
    (ast.Mult, 1): _Inverse("y / c", "-log(abs(c))"),
    (ast.Div, 0): _Inverse("y * c", "log(abs(c))"),
    (ast.Div, 1): _Inverse("c / y", "log(abs(c / (y * y)))"),
}
_EXP = _Inverse("log(y)", "-log(y)", shifts=True)


def _flattened(block: Block) -> Block:
    """Return the block with one operation per assignment, whose operands are new, unique names."""
    flat: Block = []
    serial = itertools.count()

    def name_for(tree: ast.expr) -> ast.expr:
        value = one_operation(tree)
        flat.append(Assign(name := f"#part {next(serial)}", value))
        return ast.Name(name)

    def one_operation(tree: ast.expr) -> ast.expr:
        if isinstance(tree, ast.BinOp):
            return ast.BinOp(name_for(tree.left), tree.op, name_for(tree.right))
        if isinstance(tree, ast.UnaryOp):
            sign = ast.Constant(-1 if isinstance(tree.op, ast.USub) else 1)
            return one_operation(ast.BinOp(sign, ast.Mult(), tree.operand))
        if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "exp":
            return ast.Call(tree.func, [name_for(tree.args[0])], [])
        return tree

    for statement in block:
        if isinstance(statement, Assign):
            statement = Assign(statement.target, one_operation(statement.value))
        flat.append(statement)
    return flat


def _only_use(block: Block, made: int, name: str, states: Collection[str]) -> int | None:
    """Return the position of the one statement that reads the value `name` has after `made`.

    `made` is a position in the block. Returns None unless the value is read exactly once.
    """
    uses = []
    for position in range(made + 1, len(block)):
        statement = block[position]
        nodes = [node for tree in reads(statement) for node in syntax.walk(tree)]
        uses += [position for node in nodes if isinstance(node, ast.Name) and node.id == name]
        if isinstance(statement, Assign | Draw) and statement.target == name:
            break
    else:
        if name in states:  # the next step reads it too
            return None
    return uses[0] if len(uses) == 1 else None


def _inverse(value: ast.expr, name: str) -> tuple[_Inverse | None, ast.expr]:
    """Return the inverse of an operation on `name` (None if unknown), and its other operand."""
    if isinstance(value, ast.BinOp):
        position = int(syntax.names(value.right) == [name])
        return _INVERSES.get((type(value.op), position)), (value.right, value.left)[position]
    if isinstance(value, ast.Call) and ast.unparse(value.func) == "exp":
        return _EXP, value
    return (_Inverse("y") if isinstance(value, ast.Name) else None), value


def _scoring(
    block: Block, made: int, states: Collection[str], taken: set[int]
) -> tuple[int, Scoring]:
    """Follow the noise at `made` to the value to hold, and return its position and `Scoring`.

    `taken` holds the positions that other noises have passed through, and gains this noise's.
    """
    source = block[made]
    assert isinstance(source, Draw | Variate)
    name, positive, steps = source.target, isinstance(source, Variate), []
    while (use := _only_use(block, made, name, states)) is not None and use not in taken:
        user = block[use]
        if not isinstance(user, Assign):
            break
        inverse, operand = _inverse(user.value, name)
        if inverse is None or (positive and inverse.shifts):
            break
        taken.add(use)
        steps.append((inverse, operand))
        made, name, positive = use, user.target, positive or inverse is _EXP
    # Undo the operations, last first. The held name is read afresh, so it has no derivative here.
    x, log_density = build("x", x=name), build("0")
    for inverse, operand in reversed(steps):
        log_density = build(f"sum + {inverse.log_slope}", sum=log_density, y=x, c=operand)
        x = build(inverse.x, y=x, c=operand)
    if isinstance(source, Draw):
        density = build("sum - x * x / 2", sum=log_density, x=x)
        condition = build("h * used * (abs(x) < 1e300)", h=SCORING, used=source.is_used or 1, x=x)
        return made, Scoring(name, density, condition, None)
    template = "sum + (a - 1) * log(x) - x - lgamma(a)"
    density = build(template, sum=log_density, x=x, a=str(source.shape))
    condition = build("h * (0 < x < 1e300)", h=source.worth or SCORING, x=x)
    return made, Scoring(name, density, condition, source.scored)


def with_scoring(block: Block, states: Collection[str]) -> Block:
    """Return the block with a `Scoring` added for each normal or gamma noise."""
    if not any(map(_can_hold, block)):
        return block
    flat, taken = _flattened(block), set[int]()
    after = dict(_scoring(flat, k, states, taken) for k, s in enumerate(flat) if _can_hold(s))
    return [s for k, statement in enumerate(flat) for s in (statement, after.get(k)) if s]


def _can_hold(statement: Statement) -> bool:
    """Return whether the statement gives a standard normal or a gamma variate."""
    if isinstance(statement, Variate):
        return statement.shape is not None
    # Every stratum would add the score of a shared draw, which must count once.
    return (
        isinstance(statement, Draw) and statement.kernel == "standard" and not statement.is_shared
    )
