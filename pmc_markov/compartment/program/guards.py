"""Rewrite an ODE so that its solver can find the events that no timeline can hold.

Events in the time and fixed constants alone are found before solving, and end intervals. The others
move with a parameter, a state or a covariate. Each of those gets three more states, as
`kernels.ode.switches` describes: a *guard*, whose crossing is the event; a *level*, which the rates
read in place of the switch; and a *band*, within which a threshold may hold its state.

A smooth pulse that a parameter moves has no switch. Its landmarks become guards that nothing
reads, so that a step ends at its centre and the control of errors then sees it.
"""

import ast
import copy
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

from pmc_markov.compartment.kernels.ode.switches import SLIDING
from pmc_markov.compartment.program.mixing import Product
from pmc_markov.compartment.program.names import Names
from pmc_markov.compartment.program.statements import Assign, Block, Process, reads
from pmc_markov.expressions import syntax
from pmc_markov.expressions.definitions import needed
from pmc_markov.expressions.trees import build
from pmc_markov.timing.features import dependants, landmarks

# For each comparison of a and b: its guard, and its value from the level.
_COMPARISONS = {
    ast.Gt: ("a - b", "level"),
    ast.Lt: ("b - a", "level"),
    ast.GtE: ("b - a", "1 - level"),
    ast.LtE: ("a - b", "1 - level"),
}
_BAND = "still(1e-5 * (abs(a) + abs(b)))"  # some times the solver's error, and far below the data's
_RAMP = "where(is_level(level, sliding), min(max(0.5 + guard / (2 * band), 0), 1), level)"
_BLEND = "where(is_between(c), no + c * (yes - no), where(c, yes, no))"


class Guard(NamedTuple):
    """The names of the states of a guard, its level and its band, and their expressions."""

    states: tuple[str, str, str]
    tree: ast.expr
    width: ast.expr  # of the band, which is 0 unless the guard reads a state
    is_floor: bool  # else the level is whether the guard is above zero

    @property
    def name(self) -> str:
        """The name of the guard's own state."""
        return self.states[0]

    @property
    def level(self) -> str:
        """The name of the level's state."""
        return self.states[1]


class _Guarding(ast.NodeTransformer):
    """Replaces the switches that can move by their levels, and collects them in `guards`."""

    def __init__(self, program: Process, names: Names) -> None:
        self.guards: dict[str, Guard] = {}
        self._graded: set[str] = set()  # the names that a sliding switch can move between 0 and 1
        self._definitions = program.definitions
        clocks = [name for name, position in names.moment.items() if position == 0]
        self._timed = dependants(clocks, program.definitions)
        self._of_states = dependants(program.states, program.definitions)
        self._changing = dependants(
            [*program.states, *clocks, *names.covariates], program.definitions
        )
        unknown = [*program.states, *names.parameters, *names.covariates, *names.varying]
        self._unknown = dependants(unknown, program.definitions)

    def _level(self, tree: ast.expr, is_floor: bool, width: ast.expr | None = None) -> str:
        """Return the name of a guard's level, and add that guard if it is new."""
        number = len(self.guards)
        states = f"#guard {number}", f"#level {number}", f"#band {number}"
        new = Guard(states, tree, width or ast.Constant(0), is_floor)
        guard = self.guards.setdefault(f"{is_floor} {ast.dump(tree)}", new)
        self._changing.add(guard.level)
        self._unknown.add(guard.level)
        return guard.level

    def _can_move(self, tree: ast.AST) -> bool:
        read = set(syntax.names(tree))
        return bool(read & self._changing and read & self._unknown) and "dt" not in read

    def _compare(self, a: ast.expr, sign: ast.cmpop, b: ast.expr) -> ast.expr:
        plain = ast.Compare(a, [sign], [b])
        if type(sign) not in _COMPARISONS or not self._can_move(plain):
            return plain
        guard, value = _COMPARISONS[type(sign)]
        tree = build(guard, a=a, b=b)
        if self._of_states.isdisjoint(syntax.names(tree)):
            return build(value, level=self._level(tree, False))
        width = build(_BAND, a=a, b=b)
        self._graded.add(level := self._level(tree, False, width))
        return build(
            value, level=build(_RAMP, level=level, sliding=SLIDING, guard=tree, band=width)
        )

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        links = map(self._compare, [node.left, *node.comparators], node.ops, node.comparators)
        return reduce(lambda a, b: build("a * b", a=a, b=b), links)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if not (isinstance(node.op, ast.Mod | ast.FloorDiv) and self._can_move(node)):
            return node
        level = self._level(build("a / b", a=node.left, b=node.right), True)
        value = "a - b * level" if isinstance(node.op, ast.Mod) else "level"
        return build(value, a=node.left, b=node.right, level=level)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        match node:
            case ast.Call(ast.Name("floor"), [x]) if self._can_move(node):
                return ast.Name(self._level(x, True))
            case ast.Call(ast.Name("where"), [c, yes, no]) if self._is_graded(c):
                return build(_BLEND, c=c, yes=yes, no=no)
        return node

    def _is_graded(self, tree: ast.expr) -> bool:
        return not self._graded.isdisjoint(syntax.names(tree))

    def rewritten(self, block: Block) -> Block:
        """Return a copy of some assignments, which read levels in place of moving switches."""
        found: Block = []
        for statement in block:
            if isinstance(statement, Assign):
                statement = statement._replace(value=self.visit(copy.deepcopy(statement.value)))
                if self._is_graded(statement.value):
                    self._graded.add(statement.target)
            found.append(statement)
        return found

    def add_landmarks(self, trees: list[ast.expr]) -> None:
        """Add a guard for each landmark of the `trees` that reads no state."""
        for guard, is_floor in landmarks(trees, self._definitions, self._timed, self._unknown):
            if {*self._of_states, "dt"}.isdisjoint(syntax.names(guard)):
                self._level(build("still(x)", x=self.visit(copy.deepcopy(guard))), is_floor)


def guarded(
    program: Process, names: Names, products: dict[str, Product]
) -> tuple[Process, dict[str, Product], list[Guard]]:
    """Return an ODE and its matrix `products` with guards and levels, and a list of the guards.

    The program must have come from `mixing.lifted`.
    """
    guarding = _Guarding(program, names)
    blocks = [program.step, *(product.block for product in products.values())]
    products = {name: x._replace(block=guarding.rewritten(x.block)) for name, x in products.items()}
    step = guarding.rewritten(program.step)
    guarding.add_landmarks([tree for block in blocks for x in block for tree in reads(x)])
    guards = list(guarding.guards.values())
    # The guards are computed first, since the step ends by replacing each state by its slope.
    used = needed(program.definitions, [guard.tree for guard in guards])
    first = guarding.rewritten([Assign(*pair) for pair in used.items()])
    first += [Assign(guard.name, guard.tree) for guard in guards]
    first += [Assign(guard.states[2], guard.width) for guard in guards]
    last = [Assign(guard.level, ast.Constant(0)) for guard in guards]
    states = [*program.states, *(name for guard in guards for name in guard.states)]
    return replace(program, states=states, step=[*first, *step, *last]), products, guards
