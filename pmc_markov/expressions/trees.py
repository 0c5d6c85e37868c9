"""Building and rewriting checked trees."""

import ast
import copy
from collections.abc import Callable, Collection
from typing import Any


def tree_of(part: Any) -> ast.expr:
    """A tree as it is, a name as its tree, and a number as its."""
    if isinstance(part, ast.expr):
        return part
    return ast.Name(part) if isinstance(part, str) else ast.Constant(part)


def build(template: str, /, **parts: Any) -> ast.expr:
    """A tree from one of our own templates, with its names replaced by trees, names or numbers."""

    class Fill(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            return tree_of(parts.get(node.id, node))

    return Fill().visit(ast.parse(template, mode="eval").body)


def rewrite(
    tree: ast.expr, functions: Collection[str], replace: Callable[[ast.Call], ast.expr]
) -> ast.expr:
    """A copy with each call of `functions` replaced, innermost first."""

    class Replace(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            self.generic_visit(node)
            return replace(node) if ast.unparse(node.func) in functions else node

    return Replace().visit(copy.deepcopy(tree))


def total(parts: list[Any]) -> ast.expr:
    """The sum of trees or names, by halves so that it is never deep."""
    if len(parts) == 1:
        return tree_of(parts[0])
    return build("a + b", a=total(parts[: len(parts) // 2]), b=total(parts[len(parts) // 2 :]))
