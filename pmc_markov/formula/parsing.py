"""Parse a formula, and separate its ordinary terms from its smooths and offsets.

Formulaic would run any Python in a term, so each term is first checked against a whitelist. A
*factor* here is formulaic's: one of the expressions that an interaction multiplies.
"""

import ast
import contextlib
import functools
import math
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass

from formulaic import Formula
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Term, Token

from pmc_markov.core.errors import ModelError
from pmc_markov.core.limits import LIMITS, check_limit
from pmc_markov.expressions import syntax
from pmc_markov.formula.smooths import SMOOTHS, SmoothSpec, read_smooth

ELEMENTWISE = (
    *("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "tanh"),
    *("floor", "ceil", "minimum", "maximum", "where"),
)
_STEEP = ("log", "log2", "log10", "sqrt")  # at an argument of zero
_BASES = ("poly", "bs", "cr", "cc")
_CONTRASTS = ("contr.treatment", "contr.sum", "contr.helmert", "contr.diff", "contr.poly")
_FUNCTIONS = (
    *("C", "I", "center", "scale", "standardize", *ELEMENTWISE, *_BASES, *_CONTRASTS),
    *("Treatment", *(f"np.{name}" for name in ELEMENTWISE)),
)
RANDOM_EFFECT = re.compile(r"\(\s*1\s*\|\s*(`[^`]+`|[^\W\d][\w.]*)\s*\)")
_MOST_CHOICES, _CALLS_PER_TERM = 200_000, 4
_LONGEST_FORMULA = 100_000  # a map of neighbouring regions may be written inside one


@dataclass(frozen=True)
class ParsedFormula:
    """A formula that has passed the whitelist."""

    terms: tuple[Term, ...]  # formulaic's, without the smooths
    smooths: tuple[SmoothSpec, ...]
    columns: tuple[str, ...]
    factors: frozenset[str]  # the columns that it uses only as sets of labels
    offsets: tuple[str, ...] = ()  # a formula of one column for each, whose coefficient is 1
    steep: tuple[str, ...] = ()  # a formula of one column for each argument of a logarithm or root


def _also_allowed(node: ast.AST) -> bool:
    """Return whether a node is one that formulas allow beyond ordinary arithmetic.

    These are text, None, lists, tuples, the operators &, | and ~, and harmless keywords.
    """
    if isinstance(node, ast.Constant):
        return node.value is None or isinstance(node.value, str)
    if isinstance(node, ast.keyword):
        return node.arg is not None and not node.arg.startswith("_") and node.arg != "out"
    return isinstance(node, ast.List | ast.Tuple | ast.BitAnd | ast.BitOr | ast.Invert)


def _check_cost(tree: ast.AST, where: str) -> None:
    """Refuse terms such as 9**9**9, 'a' * 10**9 and poly(x, 10**9), which would never finish."""
    for node in syntax.walk(tree):
        if isinstance(node, ast.BinOp):
            sides = (node.left, node.right)
            literal = [side.value for side in sides if isinstance(side, ast.Constant)]
            plain = all(isinstance(value, int | float) for value in literal)
            plain &= not any(isinstance(side, ast.List | ast.Tuple) for side in sides)
            if isinstance(node.op, ast.Pow) and not syntax.names(node):
                plain &= len(literal) == 2 and all(abs(value) <= 100 for value in literal if plain)  # type: ignore[arg-type]
            if not plain:
                raise ModelError(f"{where}: {ast.unparse(node)[:80]!r} is not allowed.")
        if isinstance(node, ast.Call) and (name := ast.unparse(node.func)) in _BASES:
            sizes = [k.value for k in node.keywords if k.arg in ("df", "degree")]
            for size in node.args[1:] + sizes:
                value = size.value if isinstance(size, ast.Constant) else None
                if not isinstance(value, int) or value > LIMITS["basis functions"]:
                    raise ModelError(
                        f"{where}: the size of {name}() must be a whole number, "
                        f"and the limit is {LIMITS['basis functions']:,} basis functions."
                    )


def _most_terms(node: ASTNode | Token) -> float:
    """Return an upper bound on the number of terms that formulaic's syntax tree expands to."""
    if not hasattr(node, "operator"):
        return 1.0
    summands = []
    while getattr(node, "operator", None) and node.operator.symbol in "+-" and len(node.args) == 2:
        node, last = node.args  # a loop, since a long sum is nested too deeply to recurse
        summands.append(last)
    if summands:
        return sum(map(_most_terms, [node, *summands]))
    sizes, symbol = [_most_terms(arg) for arg in node.args], node.operator.symbol
    if symbol in ("**", "^"):
        power = str(node.args[1])
        # Formulaic lists every ordered choice of terms before it drops the repeats.
        if not power.isdigit() or int(power) >= 20 or sizes[0] ** int(power) > _MOST_CHOICES:
            return math.inf
        return sum(math.comb(int(sizes[0]), k) for k in range(1, int(power) + 1))
    return sum(sizes) + (math.prod(sizes) if symbol not in "+-" else 0.0)


@contextlib.contextmanager
def _room_to_recurse(terms: int) -> Iterator[None]:
    """Raise the recursion limit for a while, as formulaic recurses for each term of a sum."""
    usual = sys.getrecursionlimit()
    sys.setrecursionlimit(usual + _CALLS_PER_TERM * min(terms, LIMITS["coefficients"]))
    try:
        yield
    finally:
        sys.setrecursionlimit(usual)


def factor_tree(code: str, where: str) -> ast.expr:
    """Return a factor's syntax tree, with a bare `contr.sum` read as the call `contr.sum()`.

    `where` opens any error message.
    """
    return syntax.parse(re.sub(r"\b(contr\.\w+)\b(?!\s*\()", r"\1()", code), where)


def _terms(text: str, where: str) -> list[Term]:
    """Parse a right-hand side into formulaic's terms, refusing one that would be too large."""
    if len(text) > _LONGEST_FORMULA:
        raise ModelError(f"{where} is longer than the limit of {_LONGEST_FORMULA:,} characters.")
    body = syntax.encode(text).strip().removeprefix("~") or "1"
    try:
        check_limit("coefficients", _most_terms(DefaultFormulaParser().get_ast(body)))
        with _room_to_recurse(body.count("+")):
            formula = Formula(body)
    except Exception as error:  # formulaic raises many kinds
        cause = syntax.decode(str(error)).splitlines()[0][:200] if str(error) else "too deep"
        raise ModelError(f"{where} cannot be read: {cause}") from None
    terms = list(formula)
    if not all(hasattr(term, "factors") for term in terms):
        raise ModelError(f"{where} must be only a right-hand side, such as 'age + sex'.")
    return terms


def _is_plain_factor(tree: ast.expr) -> bool:
    """Whether this is C(column), with no other argument."""
    match tree:
        case ast.Call(func=ast.Name("C"), args=[ast.Name()], keywords=[]):
            return True
    return False


def _steep_arguments(tree: ast.expr) -> list[str]:
    """Return a one-column formula for each argument of a logarithm, a root or a non-integer power.

    Where such an argument is zero, the term or its slope may be infinite.
    """
    found = []
    for node in syntax.walk(tree):
        match node:
            case ast.Call(func, [argument]) if ast.unparse(func).removeprefix("np.") in _STEEP:
                found.append(argument)
            case ast.BinOp(base, ast.Pow(), power):
                if not (isinstance(power, ast.Constant) and isinstance(power.value, int)):
                    found.append(base)
    return [f"0 + I({ast.unparse(argument)})" for argument in found if syntax.names(argument)]


@functools.lru_cache(maxsize=256)
def parse_formula(text: str) -> ParsedFormula:
    """Check a formula, and separate its smooths from its ordinary terms."""
    where = f"The formula {text[:80]!r}"
    if RANDOM_EFFECT.search(text):
        raise ModelError(
            f"{where}: (1 | g) is for the rates of a MultiStateModel. Use s(g, bs='re') here."
        )
    terms, smooths, values, factors, offsets = [], [], [], [], []
    steep: list[str] = []
    for term in _terms(text, where):
        for factor in term.factors:
            code = factor.expr
            if factor.eval_method.value == "lookup" and not code.isidentifier():
                raise ModelError(f"{where}: put the column's name {code!r} in backticks.")
            if code.split("(")[0] in SMOOTHS and "(" in code:
                if len(term.factors) > 1:
                    raise ModelError(f"{where}: a smooth cannot be in an interaction. Use by=.")
                smooths.append(read_smooth(code))
                values += smooths[-1].values
                factors += smooths[-1].factors
                for inner in smooths[-1].derived.values():
                    syntax.check(inner, where, ELEMENTWISE)
                    _check_cost(inner, where)
                    steep += _steep_arguments(inner)
                break
            if code.startswith("offset("):
                if len(term.factors) > 1:
                    raise ModelError(f"{where}: an offset cannot be in an interaction.")
                offsets.append(f"0 + I{code.removeprefix('offset')}")
                values += parse_formula(offsets[-1]).columns
                steep += parse_formula(offsets[-1]).steep
                break
            tree = factor_tree(code, where)
            syntax.check(tree, where, _FUNCTIONS, _also_allowed)
            _check_cost(tree, where)
            steep += _steep_arguments(tree)
            read = factors if _is_plain_factor(tree) else values
            read.extend(name for name in syntax.names(tree) if name != "pi")
        else:
            terms.append(term)
    columns = tuple(dict.fromkeys(values + factors))
    only_labels = frozenset(factors) - set(values)
    return ParsedFormula(
        tuple(terms), tuple(smooths), columns, only_labels, tuple(offsets), tuple(steep)
    )
