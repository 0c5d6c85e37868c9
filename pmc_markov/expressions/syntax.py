"""Parsing of users' expressions, and the whitelist that they pass before anything is built.

A name in backticks may hold any characters. Before parsing it is *encoded* as a Python identifier
that holds its bytes in hexadecimal, and it is *decoded* again afterwards.
"""

import ast
import keyword
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator

from pmc_markov.core.errors import ModelError, suggestion
from pmc_markov.core.limits import LIMITS, check_limit
from pmc_markov.core.silence import ignoring

_QUOTED = re.compile(r"""('[^'\\]*'|"[^"\\]*")|`([^`]*)`""")
_ENCODED = re.compile(r"_Q([0-9a-f]*)Q_")
ARITHMETIC = (
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.Mod, ast.FloorDiv),
    *(ast.UnaryOp, ast.UAdd, ast.USub, ast.Name, ast.Load, ast.Constant, ast.Call),
    *(ast.Compare, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq),
)
_LOGIC_HINT = " Write and, or and not as &, | and ~, with each comparison in brackets."
_HINTS = {ast.BitXor: " Write powers with **.", ast.BoolOp: _LOGIC_HINT, ast.Not: _LOGIC_HINT}


def encode_name(name: str) -> str:
    """Return a Python identifier for any name: the name itself if that is safe, or a code."""
    plain = name.isidentifier() and unicodedata.normalize("NFKC", name) == name
    if plain and not keyword.iskeyword(name) and not name.startswith("_"):
        return name
    return f"_Q{name.encode().hex()}Q_"


def encode(text: str) -> str:
    """Replace each name in backticks by an identifier."""
    composed = unicodedata.normalize("NFC", text)  # as the names of columns are
    return _QUOTED.sub(lambda match: match[1] or encode_name(match[2].strip()), composed)


def decode(text: str) -> str:
    """Replace each encoded identifier in `text` by the name that the user wrote."""
    return _ENCODED.sub(lambda match: bytes.fromhex(match[1]).decode(), text)


def _depth(tree: ast.AST) -> int:
    """Return the number of levels in a tree, without recursion."""
    level, depth = [tree], 0
    while level:
        level = [child for node in level for child in ast.iter_child_nodes(node)]
        depth = depth + 1
    return depth


def _balanced(
    terms: list[tuple[bool, ast.expr]], operators: tuple[type[ast.operator], ...]
) -> ast.expr:
    """Return the sum or product of `terms` as a balanced tree, built by halves.

    `operators` is (Add, Sub) or (Mult, Div). Each term comes with a flag that says whether it is
    subtracted or divided by. The first term's flag must be False.
    """
    if len(terms) == 1:
        return terms[0][1]
    left, right = terms[: len(terms) // 2], terms[len(terms) // 2 :]
    inverted = right[0][0]
    rest = _balanced([(flag != inverted, term) for flag, term in right], operators)
    return ast.BinOp(_balanced(left, operators), operators[inverted](), rest)


class _Shallower(ast.NodeTransformer):
    """Regroups long sums and products into balanced trees. Python nests one level for each term."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        for operators in (ast.Add, ast.Sub), (ast.Mult, ast.Div):
            terms: list[tuple[bool, ast.expr]] = []
            first: ast.expr = node
            while isinstance(first, ast.BinOp) and isinstance(first.op, operators):
                terms.append((isinstance(first.op, operators[1]), self.visit(first.right)))
                first = first.left
            if terms:
                return _balanced([(False, self.visit(first)), *terms[::-1]], operators)
        return self.generic_visit(node)


def parse(text: str, where: str) -> ast.expr:
    """Return the syntax tree of an encoded expression, and refuse one too long or too deep.

    The tree has not yet been checked against the whitelist. `where` names the expression in errors.
    """
    try:
        check_limit("characters in an expression", len(text))
        with ignoring(category=SyntaxWarning):
            tree = ast.parse(text.strip(), mode="eval").body
        if _depth(tree) > LIMITS["levels of nesting"]:
            tree = ast.fix_missing_locations(_Shallower().visit(tree))
        check_limit("levels of nesting", _depth(tree))
    except ModelError as error:
        raise ModelError(f"{where}: {error}") from None
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        cause = getattr(error, "msg", "too many levels of nesting")
        raise ModelError(f"{where}: {decode(text)[:80]!r} cannot be read ({cause}).") from None
    return tree


def walk(tree: ast.AST) -> Iterator[ast.AST]:
    """Yield every node of a tree in reading order, except the names of called functions."""
    yield tree
    for child in ast.iter_child_nodes(tree):
        if not (isinstance(tree, ast.Call) and child is tree.func):
            yield from walk(child)


def check(
    tree: ast.AST,
    where: str,
    functions: Collection[str],
    extra: Callable[[ast.AST], bool] = lambda node: False,
) -> None:
    """Raise `ModelError` if a tree holds anything that is not on the whitelist.

    The whitelist has numbers, names, arithmetic, comparisons, calls of `functions`, and the nodes
    that `extra` accepts. `where` names the expression in the message.
    """
    parent = tree
    for node in walk(tree):
        parent = node if isinstance(node, ast.expr) else parent
        if isinstance(node, ast.Call) and (name := ast.unparse(node.func)) not in functions:
            hint = suggestion(name, functions)
            raise ModelError(f"{where}: the function {decode(name)!r} is not allowed. {hint}")
        allowed = isinstance(node, ARITHMETIC)
        if isinstance(node, ast.Constant):
            allowed = isinstance(node.value, int | float) and abs(node.value) < 1e300
        elif isinstance(node, ast.Name):
            allowed = not node.id.startswith("__")
        if not (allowed or extra(node)):
            hint = _HINTS.get(type(node), "")
            shown = decode(ast.unparse(node) or ast.unparse(parent))[:80]
            raise ModelError(f"{where}: {shown!r} ({type(node).__name__}) is not allowed.{hint}")


def names(tree: ast.AST) -> list[str]:
    """Return the distinct variables of an expression, decoded, in reading order."""
    return list(dict.fromkeys(decode(n.id) for n in walk(tree) if isinstance(n, ast.Name)))
