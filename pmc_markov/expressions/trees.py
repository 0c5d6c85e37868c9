"""Building and rewriting the syntax trees of expressions."""

import ast
import copy
from collections.abc import Callable, Collection, Iterable, Sequence

Part = ast.expr | str | float  # a tree, a name or a number


def tree_of(part: Part) -> ast.expr:
    """Return a name or a number as a syntax tree of one node. A tree is returned as it is."""
    if isinstance(part, ast.expr):
        return part
    return ast.Name(part) if isinstance(part, str) else ast.Constant(part)


def build(template: str, /, **parts: Part) -> ast.expr:
    """Parse `template`, and return its tree with each name in `parts` replaced by that part.

    The template is not checked, so it must be the package's text and never a user's.
    """

    class Fill(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            return tree_of(parts.get(node.id, node))

    return Fill().visit(ast.parse(template, mode="eval").body)


def rewrite(
    tree: ast.expr, functions: Collection[str], replace: Callable[[ast.Call], ast.expr]
) -> ast.expr:
    """Return a copy of `tree` in which `replace` rewrites each call of `functions`, inner first."""

    class Replace(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            self.generic_visit(node)
            return replace(node) if ast.unparse(node.func) in functions else node

    return Replace().visit(copy.deepcopy(tree))


def _added_names(tree: ast.AST) -> set[str]:
    """Return the names that a sum adds as they are, or rounded down."""
    match tree:
        case ast.Name(name):
            return {name}
        case ast.BinOp(left, ast.Add(), right):
            return _added_names(left) | _added_names(right)
        case ast.BinOp(part, ast.Sub(), _) | ast.Call(ast.Name("floor"), [part]):
            return _added_names(part)
    return set()


def added_to(trees: Iterable[ast.expr], names: Collection[str]) -> set[str]:
    """Return the names that any part of the `trees` adds to one of `names`, and those too."""
    sums = (_added_names(node) for tree in trees for node in ast.walk(tree))
    return set[str]().union(*(added for added in sums if not added.isdisjoint(names)))


def total(parts: Sequence[Part]) -> ast.expr:
    """Return the tree of the sum of `parts`. It is built by halves, so that it is never deep."""
    if len(parts) == 1:
        return tree_of(parts[0])
    return build("a + b", a=total(parts[: len(parts) // 2]), b=total(parts[len(parts) // 2 :]))
