"""From checked expressions to straight-line code, with derivatives carried forward.

The code holds only this module's templates, numbers, and names of its own making: no text of
the user's. Each line has a *level*, so that what varies slowly is computed outside inner loops.
"""

import ast
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

# A template for the value, then one for its derivative by each argument. `r` is the value.
Rule = tuple[str, ...]
FUNCTIONS: dict[str, Rule] = {
    "exp": ("math.exp({0})", "{r}"),
    "expm1": ("math.expm1({0})", "{r} + 1.0"),
    "log": ("math.log({0})", "1.0 / {0}"),
    "log1p": ("math.log1p({0})", "1.0 / (1.0 + {0})"),
    "sqrt": ("math.sqrt({0})", "0.5 / {r} if {r} > 0.0 else 0.0"),
    "sin": ("math.sin({0})", "math.cos({0})"),
    "cos": ("math.cos({0})", "-math.sin({0})"),
    "tanh": ("math.tanh({0})", "1.0 - {r} * {r}"),
    "expit": ("1.0 / (1.0 + math.exp(-{0}))", "{r} * (1.0 - {r})"),
    "abs": ("abs({0})", "math.copysign(1.0, {0})"),
    "floor": ("np.floor({0})", ""),
    "min": ("min({0}, {1})", "1.0 * ({0} <= {1})", "1.0 * ({0} > {1})"),
    "max": ("max({0}, {1})", "1.0 * ({0} >= {1})", "1.0 * ({0} < {1})"),
    "where": ("{1} if {0} != 0.0 else {2}", "", "1.0 * ({0} != 0.0)", "1.0 * ({0} == 0.0)"),
}
FUNCTIONS |= {"minimum": FUNCTIONS["min"], "maximum": FUNCTIONS["max"]}
_OPERATORS: dict[type, Rule] = {
    ast.Add: ("{0} + {1}", "1.0", "1.0"),
    ast.Sub: ("{0} - {1}", "1.0", "-1.0"),
    ast.Mult: ("{0} * {1}", "{1}", "{0}"),
    ast.Div: ("{0} / {1}", "1.0 / {1}", "-{r} / {1}"),
    ast.Pow: (
        "{0} ** {1}",
        "{1} * {0} ** ({1} - 1.0) if {0} != 0.0 or {1} >= 1.0 else 0.0",
        "{r} * math.log({0}) if {0} > 0.0 else 0.0",
    ),
    ast.Mod: ("{0} % {1}", "1.0", "-({0} // {1})"),
    ast.FloorDiv: ("{0} // {1}", "", ""),
    ast.UAdd: ("{0}", "1.0"),
    ast.USub: ("-{0}", "-1.0"),
}
_SIGNS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
_OPERATORS |= {kind: (f"1.0 * ({{0}} {sign} {{1}})", "", "") for kind, sign in _SIGNS.items()}


class Value(NamedTuple):
    """A variable in the code, and those that hold its derivative by each parameter that it has."""

    code: str
    level: int = 0
    tangent: Mapping[int, str] = {}


def number(value: float) -> Value:
    """A literal."""
    return Value(f"({float(value)!r})")


class Tape:
    """Lines of code by level. `jumps` is set once a step function of a parameter is written."""

    def __init__(self, levels: int, rules: Mapping[str, Rule] | None = None) -> None:
        self._rules = FUNCTIONS | dict(rules or {})
        self.lines: list[list[str]] = [[] for _ in range(levels)]
        self.jumps = False
        self._known: dict[str, str] = {}

    def let(self, code: str, level: int, reuse: bool = True) -> str:
        """A name for the value of `code`. A random draw must not be reused."""
        key = f"{level} {code}" if reuse else f"{len(self._known)}"
        if key not in self._known:
            self._known[key] = f"v{len(self._known)}"
            self.lines[level].append(f"{self._known[key]} = {code}")
        return self._known[key]

    def chain(
        self, slopes: list[str], arguments: list[Value], level: int, guarded: bool = False
    ) -> dict[int, str]:
        """The chain rule. If `guarded`, a partial derivative of zero hides a NaN behind it."""
        terms: dict[int, list[str]] = {}
        for slope, argument in zip(slopes, arguments, strict=True):
            for k, change in argument.tangent.items() if slope else ():
                factor = self.let(slope, level)
                term = f"{factor} * {change}"
                terms.setdefault(k, []).append(
                    f"({term} if {factor} else 0.0)" if guarded else term
                )
        return {k: self.let(" + ".join(parts), level) for k, parts in terms.items()}

    def apply(self, rule: Rule, *arguments: Value) -> Value:
        """The value of a function, with its derivatives."""
        codes = [a.code for a in arguments]
        level = max(a.level for a in arguments)
        result = self.let(rule[0].format(*codes), level)
        moving = [slope for slope, a in zip(rule[1:], arguments, strict=True) if a.tangent]
        self.jumps |= not all(moving)
        slopes = [slope.format(*codes, r=result) for slope in rule[1:]]
        tangent = self.chain(slopes, list(arguments), level, guarded=rule is FUNCTIONS["where"])
        return Value(result, level, tangent)

    def evaluate(self, tree: ast.AST, scope: Mapping[str, Value]) -> Value:
        """The value of a tree that has passed the whitelist."""
        if isinstance(tree, ast.Name):
            return scope[tree.id]
        if isinstance(tree, ast.Constant):
            return number(tree.value)  # type: ignore[arg-type]
        if isinstance(tree, ast.UnaryOp):
            return self.apply(_OPERATORS[type(tree.op)], self.evaluate(tree.operand, scope))
        if isinstance(tree, ast.BinOp):
            sides = self.evaluate(tree.left, scope), self.evaluate(tree.right, scope)
            return self.apply(_OPERATORS[type(tree.op)], *sides)
        if isinstance(tree, ast.Call):
            arguments = [self.evaluate(argument, scope) for argument in tree.args]
            return self.apply(self._rules[ast.unparse(tree.func)], *arguments)
        assert isinstance(tree, ast.Compare)
        values = [self.evaluate(x, scope) for x in [tree.left, *tree.comparators]]
        result = number(1)
        for sign, left, right in zip(tree.ops, values, values[1:], strict=False):
            holds = self.apply(_OPERATORS[type(sign)], left, right)
            result = self.apply(_OPERATORS[ast.Mult], result, holds)
        return result


def constant_value(tree: ast.AST, values: Mapping[str, float]) -> float:
    """The value of a checked tree whose names are all in `values`; NaN if it has none."""
    tape = Tape(1)
    result = tape.evaluate(tree, {name: number(value) for name, value in values.items()})
    scope: dict[str, Any] = {"math": math, "np": np}
    try:
        exec("\n".join([*tape.lines[0], f"result = float({result.code})"]), scope)
    except (ArithmeticError, ValueError, TypeError):
        return math.nan
    return scope["result"]


def indented(lines: list[str], depth: int) -> str:
    """Lines as a block."""
    return "\n".join("    " * depth + line for line in lines or ["pass"])
