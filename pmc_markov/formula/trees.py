"""The terms of formulas as trees of the expression language, in which events can be found.

A formula has functions that expressions lack, such as splines. Each of those becomes a value that
is unknown, and its argument becomes a separate tree. A spline also gives a comparison for each
knot, since it can bend sharply where its knots are close.
"""

import ast
from collections.abc import Iterable

import numpy as np
import pandas as pd

from pmc_markov.core.types import Array, Saved
from pmc_markov.expressions import syntax
from pmc_markov.expressions.tape import FUNCTIONS
from pmc_markov.expressions.trees import build
from pmc_markov.formula.design import Design
from pmc_markov.formula.parsing import factor_tree, parse_formula

_UNKNOWN = "#unknown"
_IS = "#is "  # joins a factor's name to one of its levels, to name that level's indicator
_CALLS = {
    "I": "x",
    "C": "x",
    "log2": "log(x) / log(2)",
    "log10": "log(x) / log(10)",
    "ceil": "-floor(-x)",
}
_LOGIC = {ast.BitAnd: "a * b", ast.BitOr: "a + b - a * b"}


class _Translator:
    """Collects in `trees` the translations of some terms. `learned` is what a design learned."""

    def __init__(self, learned: Saved, every_knot: bool) -> None:
        self.trees, self._learned, self._every_knot = list[ast.expr](), learned, every_knot
        self._states: dict[str, Saved] = {}

    def _add_knots(self, x: ast.expr, knots: Iterable[float]) -> None:
        self.trees += [build("x > knot", x=x, knot=float(knot)) for knot in np.unique([*knots])]

    def _call(self, call: ast.Call) -> ast.expr:
        name = ast.unparse(call.func).removeprefix("np.")
        if name in FUNCTIONS and len(call.args) == len(FUNCTIONS[name]) - 1:
            return ast.Call(ast.Name(name), [self._translate(x) for x in call.args], [])
        if not call.args:
            return ast.Name(_UNKNOWN)
        x, state = self._translate(call.args[0]), self._states.get(ast.dump(call), {})
        if name in _CALLS:
            return build(_CALLS[name], x=x)
        if "center" in state:
            centre, scale = float(state["center"] or 0), float(state["scale"] or 1)
            return build("(x - centre) / scale", x=x, centre=centre, scale=scale)
        degrees = [getattr(k.value, "value", 3) for k in call.keywords if k.arg == "degree"]
        if self._every_knot or min(degrees, default=3) < 2:
            self._add_knots(x, state.get("knots", []))
        self.trees.append(x)
        return ast.Name(_UNKNOWN)

    def _translate(self, node: ast.expr) -> ast.expr:
        match node:
            case ast.Name("pi"):
                return ast.Constant(np.pi)
            case ast.Name(name):
                return ast.Name(syntax.decode(name))
            case ast.Constant(int() | float() as value):
                return ast.Constant(int(value) if value == int(value) else value)
            case ast.Compare(ast.Constant(str()) as level, [sign], [ast.Name() as factor]):
                return self._translate(ast.Compare(factor, [sign], [level]))
            case ast.Compare(ast.Name(name), [ast.Eq() | ast.NotEq()], [ast.Constant(str() as x)]):
                is_level = ast.Name(f"{syntax.decode(name)}{_IS}{x}")
                return ast.Compare(is_level, node.ops, [ast.Constant(1)])
            case ast.Compare(left, signs, rights):
                return ast.Compare(self._translate(left), signs, [*map(self._translate, rights)])
            case ast.UnaryOp(ast.Invert(), x):
                return build("1 - x", x=self._translate(x))
            case ast.UnaryOp(sign, x):
                return ast.UnaryOp(sign, self._translate(x))
            case ast.BinOp(left, sign, right):
                a, b = self._translate(left), self._translate(right)
                template = _LOGIC.get(type(sign))
                return build(template, a=a, b=b) if template else ast.BinOp(a, sign, b)
            case ast.Call():
                return self._call(node)
        return ast.Name(_UNKNOWN)

    def add(self, text: str, key: str) -> None:
        """Translate the formula `text`, for which the design learned what stands under `key`."""
        formula, transforms = parse_formula(text), self._learned[key]["transforms"]
        self._states = {ast.dump(factor_tree(code, "")): x for code, x in transforms.items()}
        for factor in (factor for term in formula.terms for factor in term.factors):
            self.trees.append(self._translate(factor_tree(factor.expr, "")))
        for spec in formula.smooths:
            bases = self._learned[f"smooth {spec.code}"]["margins"]
            for margin, basis in zip(spec.margins, bases, strict=True):
                for name in margin.variables:
                    x = self._translate(spec.derived.get(name) or ast.Name(name))
                    self.trees.append(x)
                    self._add_knots(x, basis.get("knots", []) if self._every_knot else [])
            self.trees += [ast.Name(spec.by)] if spec.by else []
        for offset in formula.offsets:
            self.add(offset, f"offset {offset}")


def formula_trees(design: Design, labels: Iterable[str], every_knot: bool = True) -> list[ast.expr]:
    """Return trees that jump and bend wherever the design's formulas with these labels do.

    Without `every_knot`, only splines that have jumps or corners give their knots.
    """
    translator = _Translator(design.learned, every_knot)
    for text in dict.fromkeys(design.formulas[label] for label in labels):
        translator.add(text, text)
    return translator.trees


def tree_inputs(table: pd.DataFrame, names: Iterable[str]) -> dict[str, Array]:
    """Return the values in `table`, as floats, of those of the trees' `names` that it can give."""
    found = {}
    for name in names:
        column, is_level, level = name.partition(_IS)
        if column not in table:
            continue
        values = table[column] == level if is_level else table[column]
        if pd.api.types.is_numeric_dtype(values):
            found[name] = np.asarray(values, float)
    return found
