"""Reading from the text of some expressions what they can do as time passes.

A *clock* is a name whose value grows with time. Each part of an expression that bends a clock gives
some *features*, which are small expressions that can be examined alone:

- A *switch* is a step function. Where it jumps, the expression has a jump, a kink or a pole.
- A *gauge* changes by 1 over a span in which its part has no room to hide a bump. The gauge of a
  logarithm, a root or a quotient is a *ratio*, and is infinite where that part is infinitely steep.

Where a feature also reads something that is not known in advance, as in an ODE, it cannot be
scanned. A solver then watches its *landmarks*, which change sign or floor where a bump could peak.
"""

import ast
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, Self

import numpy as np

from pmc_markov.core.types import Array
from pmc_markov.expressions import syntax
from pmc_markov.expressions.arrays import NO_TREES, Program, Trees
from pmc_markov.expressions.definitions import needed
from pmc_markov.expressions.tape import LOOKUP
from pmc_markov.expressions.trees import build

# Each gauge is flat where its function has died away or has reached its limit. An exponential's is
# steepest about 0, where a bell has its peak. The divisors make a change of 1 about as much as one
# step of a fourth-order rule can follow, and halving then removes the error that is left.
_EXPONENTIAL = "min(max(x, -30), 30) / 6 + 1.5 * tanh(x / 2)"
_GAUGES = {
    "exp": _EXPONENTIAL,
    "expm1": _EXPONENTIAL,
    "expit": "min(max(x, -16), 16) / 3",
    "tanh": "min(max(x, -8), 8) / 1.5",
    "erf": "min(max(x, -4), 4)",
    "normal_cdf": "min(max(x, -6), 6) / 1.5",
    "sin": "x / 2",
    "cos": "x / 2",
}
_GAMMA_SCORE = "3 * sqrt(a) * ((abs(x) / a) ** (1 / 3) - 1)"  # nearly normal (Wilson and Hilferty)
_RATIO = "log(abs(x)) / log(5)"
_POWER_BY_BASE = "max(abs(b) - 4, 0) * log(abs(a))"  # a low power is as tame as its base


class Role(Enum):
    """What a feature tells of its expression."""

    JUMP = auto()
    KINK = auto()  # or a pole
    GAUGE = auto()
    RATIO = auto()


def _near_zero(argument: ast.expr) -> Iterator[tuple[Role, ast.expr]]:
    """Yield the features of a part that is infinitely steep where its `argument` is zero."""
    yield Role.KINK, build("x > 0", x=argument)
    yield Role.RATIO, build(_RATIO, x=argument)


def _features(node: ast.AST, moves: Callable[[ast.AST], bool]) -> Iterator[tuple[Role, ast.expr]]:
    """Yield the features of one node. `moves` says whether a tree depends on a clock."""
    match node:
        case ast.Compare(left, signs, rights):
            for first, sign, second in zip([left, *rights], signs, rights, strict=False):
                # An equality may hold for only an instant, which is where an inequality turns.
                sign = ast.Gt() if isinstance(sign, ast.Eq | ast.NotEq) else sign
                yield Role.JUMP, ast.Compare(first, [sign], [second])
        case ast.BinOp(left, ast.Mod() | ast.FloorDiv(), right):
            yield Role.JUMP, build("floor(a / b)", a=left, b=right)
        case ast.Call(ast.Name(name)) if name in ("floor", LOOKUP):
            yield Role.JUMP, node
        case ast.Call(ast.Name("min" | "max" | "minimum" | "maximum"), [left, right]):
            yield Role.KINK, build("a > b", a=left, b=right)
        case ast.Call(ast.Name("abs"), [x]):
            yield Role.KINK, build("x > 0", x=x)
        case ast.Call(ast.Name("log" | "sqrt"), [x]) | ast.BinOp(_, ast.Div(), x):
            yield from _near_zero(x)
        case ast.Call(ast.Name("log1p"), [x]):
            yield from _near_zero(build("1 + x", x=x))
        case ast.Call(ast.Name("gammainc"), [a, x]):
            yield from _near_zero(x)
            yield Role.GAUGE, build(_GAUGES["normal_cdf"], x=build(_GAMMA_SCORE, a=a, x=x))
        case ast.Call(ast.Name(name), [x]) if name in _GAUGES:
            yield Role.GAUGE, build(_GAUGES[name], x=x)
        case ast.BinOp(base, ast.Pow(), exponent):
            if not (isinstance(exponent, ast.Constant) and isinstance(exponent.value, int)):
                yield from _near_zero(base)
            template = "b * log(abs(a))" if moves(exponent) else _POWER_BY_BASE
            yield Role.GAUGE, build(_EXPONENTIAL, x=build(template, a=base, b=exponent))


def _turns(node: ast.AST) -> Iterator[tuple[ast.expr, bool]]:
    """Yield each expression that tells where a node turns, and whether it does so by its floor."""
    match node:
        case ast.BinOp(_, ast.Add() | ast.Sub(), _):
            yield node, False
        case ast.Call(ast.Name("log"), [x]):
            yield build("x - 1", x=x), False
        case ast.Call(ast.Name("sin" | "cos"), [x]):
            yield build("x / quarter", x=x, quarter=math.pi / 2), True
        case ast.Call(ast.Name("min" | "max" | "minimum" | "maximum"), [a, b]):
            yield build("a - b", a=a, b=b), False


def landmarks(
    trees: Sequence[ast.expr], definitions: Trees, timed: set[str], unknown: set[str]
) -> Iterator[tuple[ast.expr, bool]]:
    """Yield the landmarks of each part that has features in both `timed` and `unknown` names.

    Each comes with whether its floor is what matters, and not its sign.
    """

    def reads(tree: ast.AST, names: set[str]) -> bool:
        return not names.isdisjoint(syntax.names(tree))

    for node in (node for tree in trees for node in syntax.walk(tree)):
        features = [feature for _, feature in _features(node, lambda x: reads(x, timed))]
        if any(reads(x, timed) and reads(x, unknown) for x in features):
            within = [node, *needed(dict(definitions), features).values()]
            turns = (turn for tree in within for part in syntax.walk(tree) for turn in _turns(part))
            yield from (turn for turn in turns if reads(turn[0], timed))


def dependants(names: Collection[str], *meanings: Trees) -> set[str]:
    """Return the `names`, and every name whose tree in `meanings` depends on one of them."""
    reads = [(name, syntax.names(tree)) for trees in meanings for name, tree in trees.items()]
    found = set(names)
    while more := {name for name, read in reads if name not in found and found & set(read)}:
        found |= more
    return found


@dataclass(frozen=True)
class Features:
    """The features of some expressions, compiled.

    `smooth` says whether any of the expressions changes between its jumps.
    """

    programs: Mapping[Role, list[Program]] = field(default_factory=dict)
    smooth: bool = False

    @classmethod
    def of(
        cls,
        trees: Sequence[ast.expr],
        clocks: Collection[str],
        definitions: Trees = NO_TREES,
        replaced: Trees = NO_TREES,
    ) -> Self:
        """Collect the features that depend on `clocks`, in `trees` and the names that they use.

        `definitions` holds named sub-expressions, and `replaced` gives new meanings to names.
        """
        moving = dependants(clocks, definitions, replaced)

        def moves(tree: ast.AST) -> bool:
            return not moving.isdisjoint(syntax.names(tree))

        if not (trees := list(filter(moves, trees))):
            return cls()
        whole = Program(trees, definitions, replaced, list(clocks))
        parts = [(tree, "") for tree in trees]
        parts += [(tree, "") for name, tree in definitions.items() if name in whole.names]
        parts += [(tree, name) for name, tree in replaced.items() if name in whole.names]
        found: dict[tuple[Role, str, str], Program] = {}
        for tree, name in parts:
            # Inside its replacement, a name keeps its old meaning.
            others = {other: x for other, x in replaced.items() if other != name}
            for role, feature in (x for node in syntax.walk(tree) for x in _features(node, moves)):
                if moves(feature) and (key := (role, name, ast.dump(feature))) not in found:
                    found[key] = Program([feature], definitions, others)
        by_role = {role: [x for key, x in found.items() if key[0] is role] for role in Role}
        return cls(by_role, whole.has_slopes)

    def having(self, *roles: Role) -> list[Program]:
        """Return the features that have any of these roles."""
        return [program for role in roles for program in self.programs.get(role, [])]

    def only(self, role: Role) -> "Features":
        """Return just the features of one role."""
        return Features({role: self.having(role)})

    @property
    def inputs(self) -> set[str]:
        """The names that the features read."""
        return {name for program in self.having(*Role) for name in program.inputs}

    def switch_among(
        self, values: Mapping[str, Any], clock: str, role: Role, points: Array
    ) -> bool:
        """Return whether a jump or a kink falls between any `points`, which are values of `clock`.

        A switch that reads a name which `values` lacks is passed over.
        """
        given = {**values, clock: points}
        known = (x for x in self.having(role) if set(x.inputs) <= set(given))
        return any(np.ptp(np.nan_to_num(switch(given)[0])) > 0 for switch in known)
