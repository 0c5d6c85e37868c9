"""From checked expressions to straight-line code, with derivatives carried forward.

The code holds only this module's templates, numbers, and names of its own making: no text of
the user's. Each line has a *level*, so that what varies slowly is computed outside inner loops.
"""

import ast
import functools
import math
import re
from collections.abc import Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from pmc_markov.compute import elementary

# A template for the value, then one for its derivative by each argument. `r` is the value, and
# `f` is `compute.elementary`, so that the code runs on floats or on lanes.
Rule = tuple[str, ...]
FUNCTIONS: dict[str, Rule] = {
    "exp": ("f.exp({0})", "{r}"),
    "expm1": ("f.expm1({0})", "{r} + 1.0"),
    "log": ("f.log({0})", "1.0 / {0}"),
    "log1p": ("f.log1p({0})", "1.0 / (1.0 + {0})"),
    "sqrt": ("f.sqrt({0})", "f.where({r} > 0.0, 0.5 / {r}, 0.0)"),
    "sin": ("f.sin({0})", "f.cos({0})"),
    "cos": ("f.cos({0})", "-f.sin({0})"),
    "tanh": ("f.tanh({0})", "1.0 - {r} * {r}"),
    "expit": ("1.0 / (1.0 + f.exp(-{0}))", "{r} * (1.0 - {r})"),
    "erf": ("f.erf({0})", f"{2 / math.sqrt(math.pi)} * f.exp(-{{0}} * {{0}})"),
    "normal_cdf": (
        f"0.5 * f.erfc({-math.sqrt(0.5)} * {{0}})",
        f"{1 / math.sqrt(2 * math.pi)} * f.exp(-0.5 * {{0}} * {{0}})",
    ),
    "lgamma": ("f.lgamma({0})", "f.digamma({0})"),
    "abs": ("abs({0})", "f.where({0} < 0.0, -1.0, 1.0)"),
    "floor": ("f.floor({0})", ""),
    "min": ("f.minimum({0}, {1})", "1.0 * ({0} <= {1})", "1.0 * ({0} > {1})"),
    "max": ("f.maximum({0}, {1})", "1.0 * ({0} >= {1})", "1.0 * ({0} < {1})"),
    "where": ("f.where({0}, {1}, {2})", "", "1.0", "1.0"),  # `Tape.choose` picks the derivative
}
FUNCTIONS |= {"minimum": FUNCTIONS["min"], "maximum": FUNCTIONS["max"]}
MIXED = "#mixed"  # the call that stands for a matrix times a value by stratum
LOOKUP = "#lookup"  # and for an entry of a table
_OWN: dict[str, Rule] = {
    MIXED: ("f.mixed({0}, {1})", "", ""),
    LOOKUP: ("f.lookup({0}, {1})", "", ""),
}
_OPERATORS: dict[type, Rule] = {
    ast.Add: ("{0} + {1}", "1.0", "1.0"),
    ast.Sub: ("{0} - {1}", "1.0", "-1.0"),
    ast.Mult: ("{0} * {1}", "{1}", "{0}"),
    ast.Div: ("{0} / {1}", "1.0 / {1}", "-{r} / {1}"),
    ast.Pow: (
        "f.power({0}, {1})",
        "f.where({0} != 0.0, {1} * {r} / {0}, 1.0 * ({1} == 1.0))",
        "f.where({0} > 0.0, {r} * f.log({0}), 0.0)",
    ),
    ast.Mod: ("f.remainder({0}, {1})", "1.0", "-f.floor_divide({0}, {1})"),
    ast.FloorDiv: ("f.floor_divide({0}, {1})", "", ""),
    ast.UAdd: ("{0}", "1.0"),
    ast.USub: ("-{0}", "-1.0"),
}
_SIGNS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_EQUAL = "(1.0 * ({0} <= {1})) * (1.0 * ({0} >= {1}))"  # tensors have no elementwise ==
_OPERATORS |= {ast.Eq: (_EQUAL, "", ""), ast.NotEq: (f"1.0 - {_EQUAL}", "", "")}
_OPERATORS |= {kind: (f"1.0 * ({{0}} {sign} {{1}})", "", "") for kind, sign in _SIGNS.items()}


_VARIABLE = re.compile(r"\bv\d+\b")
_LITERAL = re.compile(r"\([-+.\de]+\)")
_ATOM = re.compile(rf"v\d+|-?1\.0|{_LITERAL.pattern}")  # needs no line of its own

Tangent = Mapping[Any, str]  # by each input that a value has, the code of its derivative


class Value(NamedTuple):
    """A variable in the code, and those that hold its derivatives."""

    code: str
    level: int = 0
    tangent: Tangent = MappingProxyType({})


def number(value: float) -> Value:
    """A literal."""
    return Value(f"({float(value)!r})".replace("inf", "np.inf").replace("nan", "np.nan"))


class Tape:
    """Lines of code by level. `jumps` collects the inputs of which a step function is taken."""

    def __init__(self, levels: int, rules: Mapping[str, Rule] | None = None) -> None:
        self._rules = FUNCTIONS | _OWN | dict(rules or {})
        self.lines: list[list[str]] = [[] for _ in range(levels)]
        self.jumps: set[Hashable] = set()
        self._known: dict[str, str] = {}
        self._needed: set[str] = set()

    def let(self, code: str, level: int, reuse: bool = True) -> str:
        """A name for the value of `code`. A random draw must not be reused, nor pruned."""
        if _ATOM.fullmatch(code):
            return code
        key = f"{level} {code}" if reuse else f"{len(self._known)}"
        if key not in self._known:
            self._known[key] = f"v{len(self._known)}"
            self.lines[level].append(f"{self._known[key]} = {code}")
        if not reuse:
            self._needed.add(self._known[key])
        return self._known[key]

    def pruned(self) -> list[list[str]]:
        """The lines, without those whose value nothing uses."""
        needed, levels = set(self._needed), []
        for lines in reversed(self.lines):
            kept = []
            for line in reversed(lines):
                made = _VARIABLE.match(line)
                if not made or made[0] in needed:
                    needed.update(_VARIABLE.findall(line))
                    kept.append(line)
            levels.append(kept[::-1])
        return levels[::-1]

    def tangent(self, value: Value, level: int) -> Tangent:
        """The derivatives with which a value enters a line of this level."""
        return value.tangent

    def chain(self, slopes: list[str], arguments: list[Value], level: int) -> Tangent:
        """The chain rule."""
        terms: dict[Hashable, list[str]] = {}
        for slope, argument in zip(slopes, arguments, strict=True):
            moves = slope and slope != number(0).code
            for key, change in self.tangent(argument, level).items() if moves else ():
                factors = [x for x in (self.let(slope, level), change) if x != "1.0"]
                terms.setdefault(key, []).append(" * ".join(factors) or "1.0")
        return {key: self.let(" + ".join(parts), level) for key, parts in terms.items()}

    def choose(self, condition: Value, yes: Value, no: Value) -> Value:
        """`where`. What is not chosen may be NaN, or have such derivatives."""
        level = max(condition.level, yes.level, no.level)

        def pick(one: str, other: str) -> str:
            return self.let(
                one if one == other else f"f.where({condition.code}, {one}, {other})", level
            )

        first, second = self.tangent(yes, level), self.tangent(no, level)
        tangent = {k: pick(first.get(k, "0.0"), second.get(k, "0.0")) for k in {**first, **second}}
        return Value(pick(yes.code, no.code), level, tangent)

    def apply(self, rule: Rule, *arguments: Value) -> Value:
        """The value of a function, with its derivatives."""
        for slope, argument in zip(rule[1:], arguments, strict=True):
            self.jumps.update(() if slope else argument.tangent)
        if rule is FUNCTIONS["where"]:
            return self.choose(*arguments)
        codes = [a.code for a in arguments]
        level = max(a.level for a in arguments)
        is_constant = all(_LITERAL.fullmatch(a.code) and not a.tangent for a in arguments)
        if is_constant and math.isfinite(x := _run(rule[0].format(*codes))):
            return number(x)  # so that a term which a constant switches off costs no derivative
        result = self.let(rule[0].format(*codes), level)
        slopes = [slope.format(*codes, r=result) for slope in rule[1:]]
        return Value(result, level, self.chain(slopes, list(arguments), level))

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
        links = zip(tree.ops, values, values[1:], strict=False)
        holds = [self.apply(_OPERATORS[type(sign)], left, right) for sign, left, right in links]
        return functools.reduce(functools.partial(self.apply, _OPERATORS[ast.Mult]), holds)


def _run(result: str, lines: Sequence[str] = ()) -> float:
    """The value of some of the tape's own code, in Python; NaN if it has none."""
    scope: dict[str, Any] = {"f": elementary, "np": np}
    try:
        exec("\n".join([*lines, f"result = float({result})"]), scope)
    except (ArithmeticError, ValueError, TypeError):
        return math.nan
    return scope["result"]


def constant_value(tree: ast.AST, values: Mapping[str, float]) -> float:
    """The value of a checked tree whose names are all in `values`; NaN if it has none."""
    tape = Tape(1)
    result = tape.evaluate(tree, {name: number(value) for name, value in values.items()})
    return _run(result.code, tape.lines[0])


def indented(lines: list[str], depth: int) -> str:
    """Lines as a block."""
    return "\n".join("    " * depth + line for line in lines or ["pass"])
