"""Translation of checked expressions into straight-line code, with forward-mode derivatives.

A *tape* is a list of assignments, such as `v3 = v1 * v2`. The code holds only this module's
templates, numbers and generated names, and no text of the user's. Each line has a *level*, which
says how deep in the caller's loops it must run, so that what varies slowly is computed outside the
inner loops. A value's *tangent* holds its derivative with respect to each input on which it
depends.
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
# `f` is `compute.elementary`, so that the code runs on floats or on lanes (SIMD vectors of floats).
# An empty template means that no derivative passes through that argument.
Rule = tuple[str, ...]
_GAMMA_DENSITY = "f.where({1} > 0.0, f.exp(({0} - 1.0) * f.log({1}) - {1} - f.lgamma({0})), 0.0)"
# A gamma tail's derivative by its shape has no closed form. This difference has about nine digits.
_BY_SHAPE = "(f.tail({0} * 1.00001, {1}) - f.tail({0} * 0.99999, {1})) / (0.00002 * {0})"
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
    "gammainc": ("f.gammainc({0}, {1})", _BY_SHAPE.replace("tail", "gammainc"), _GAMMA_DENSITY),
    "abs": ("abs({0})", "f.where({0} < 0.0, -1.0, 1.0)"),
    "floor": ("f.floor({0})", ""),
    "min": ("f.minimum({0}, {1})", "1.0 * ({0} <= {1})", "1.0 * ({0} > {1})"),
    "max": ("f.maximum({0}, {1})", "1.0 * ({0} >= {1})", "1.0 * ({0} < {1})"),
    "where": ("f.where({0}, {1}, {2})", "", "1.0", "1.0"),  # `Tape.choose` picks the derivative
}
FUNCTIONS |= {"minimum": FUNCTIONS["min"], "maximum": FUNCTIONS["max"]}
MIXED = "#mixed"  # the call that stands for a matrix times a value by stratum
LOOKUP = "#lookup"  # the call that stands for an entry of a table
_UPPER_GAMMA = "f.gammaincc({0}, {1})", _BY_SHAPE.replace("tail", "gammaincc"), f"-{_GAMMA_DENSITY}"
_INTERNAL: dict[str, Rule] = {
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

Tangent = Mapping[Any, str]  # the code of a value's derivative, by each input that it depends on


class Value(NamedTuple):
    """The code of a variable or literal, the level at which it is known, and its derivatives."""

    code: str
    level: int = 0
    tangent: Tangent = MappingProxyType({})


def number(value: float) -> Value:
    """Return a number as a literal in the code, at level 0 and with no derivatives."""
    return Value(f"({float(value)!r})".replace("inf", "np.inf").replace("nan", "np.nan"))


class Tape:
    """A recorder of lines of code, with one list in `lines` for each level.

    `rules` adds functions to the usual ones. The attribute `jumps` collects the inputs that enter a
    step function, through which no derivative passes.
    """

    def __init__(self, levels: int, rules: Mapping[str, Rule] | None = None) -> None:
        self._rules = FUNCTIONS | _INTERNAL | dict(rules or {})
        self.lines: list[list[str]] = [[] for _ in range(levels)]
        self.jumps: set[Hashable] = set()
        self._known: dict[str, str] = {}
        self._needed: set[str] = set()

    def let(self, code: str, level: int, reuse: bool = True) -> str:
        """Assign `code` to a variable at this level, and return the variable's name.

        A variable or literal is returned as it is, and code that was seen before gets its earlier
        name. With `reuse=False`, which a random draw needs, the line is neither shared nor pruned.
        """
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
        """Return the lines of each level, without the assignments whose value nothing uses."""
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
        """Return the derivatives with which a value enters a line of this level."""
        return value.tangent

    def chain(self, slopes: list[str], arguments: list[Value], level: int) -> Tangent:
        """Return a result's tangent by the chain rule, given its derivative by each argument."""
        terms: dict[Hashable, list[str]] = {}
        for slope, argument in zip(slopes, arguments, strict=True):
            moves = slope and slope != number(0).code
            for key, change in self.tangent(argument, level).items() if moves else ():
                factors = [x for x in (self.let(slope, level), change) if x != "1.0"]
                terms.setdefault(key, []).append(" * ".join(factors) or "1.0")
        return {key: self.let(" + ".join(parts), level) for key, parts in terms.items()}

    def choose(self, condition: Value, yes: Value, no: Value) -> Value:
        """Record `where(condition, yes, no)`, and return its value.

        Derivatives are selected and not multiplied by 0 or 1, since the branch that is not chosen
        may be NaN, or have derivatives that are.
        """
        level = max(condition.level, yes.level, no.level)

        def pick(if_true: str, if_false: str) -> str:
            selection = f"f.where({condition.code}, {if_true}, {if_false})"
            return self.let(if_true if if_true == if_false else selection, level)

        first, second = self.tangent(yes, level), self.tangent(no, level)
        tangent = {k: pick(first.get(k, "0.0"), second.get(k, "0.0")) for k in {**first, **second}}
        return Value(pick(yes.code, no.code), level, tangent)

    def apply(self, rule: Rule, *arguments: Value) -> Value:
        """Record a function of `arguments` by its `rule`, and return its value with derivatives."""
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
        """Record a checked tree, and return its value. `scope` has the value of each name."""
        if isinstance(tree, ast.Name):
            return scope[tree.id]
        if isinstance(tree, ast.Constant):
            return number(tree.value)  # type: ignore[arg-type]
        if isinstance(tree, ast.UnaryOp):
            return self.apply(_OPERATORS[type(tree.op)], self.evaluate(tree.operand, scope))
        match tree:  # a survival function is all rounding error in its tail, if taken from 1
            case ast.BinOp(ast.Constant(1), ast.Sub(), ast.Call(ast.Name("gammainc"), given)):
                return self.apply(_UPPER_GAMMA, *(self.evaluate(x, scope) for x in given))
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
    """Run a tape's `lines` in Python, and return the value of the code `result`, or else NaN."""
    scope: dict[str, Any] = {"f": elementary, "np": np}
    try:
        exec("\n".join([*lines, f"result = float({result})"]), scope)
    except (ArithmeticError, ValueError, TypeError):
        return math.nan
    return scope["result"]


def constant_value(tree: ast.AST, values: Mapping[str, float]) -> float:
    """Evaluate a checked tree whose names are all in `values`. Return NaN if it is undefined."""
    tape = Tape(1)
    result = tape.evaluate(tree, {name: number(value) for name, value in values.items()})
    return _run(result.code, tape.lines[0])


def indented(lines: list[str], depth: int) -> str:
    """Join lines into a block that is indented `depth` levels. An empty block becomes `pass`."""
    return "\n".join("    " * depth + line for line in lines or ["pass"])
