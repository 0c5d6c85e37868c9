"""The argument `define`: names for sub-expressions, each of which may use those before it."""

import ast
from collections.abc import Callable, Collection, Iterable, Mapping

from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Expression
from pmc_markov.expressions import syntax
from pmc_markov.expressions.flows import read_expression
from pmc_markov.tables.states import label

Definitions = dict[str, ast.expr]
RESERVED = ("time", "dt", "pi")


def read_definitions(
    define: Mapping[str, Expression] | None,
    taken: Collection[str],
    calls: Collection[str] = (),
    extra: Callable[[ast.AST], bool] = lambda node: False,
) -> Definitions:
    """Parse and check the user's `define`, and return the syntax tree of each name, in order.

    `taken` holds the names that may not be defined, such as those of states and constants. Beyond
    the usual whitelist, a definition may call the functions in `calls`, and hold nodes that `extra`
    accepts.
    """
    if not isinstance(define or {}, Mapping):
        raise ModelError("define must be a dict, such as {'force': 'beta * I / N'}.")
    names = [label(name) for name in define or {}]
    trees: Definitions = {}
    for name, text in zip(names, (define or {}).values(), strict=True):
        if name in taken or name in RESERVED or name in trees:
            raise ModelError(f"define names {name!r}, which already stands for something else.")
        tree = read_expression(text, f"The definition of {name!r}", calls, extra)
        if early := [n for n in syntax.names(tree) if n in names and n not in trees]:
            raise ModelError(
                f"The definition of {name!r} uses {early[0]!r}, which must be defined before it."
            )
        trees[name] = tree
    return trees


def needed(definitions: Definitions, trees: Iterable[ast.expr]) -> Definitions:
    """Return the definitions that `trees` use, directly or through others, in their given order."""
    wanted = {name for tree in trees for name in syntax.names(tree)}
    for name in reversed(definitions):
        if name in wanted:
            wanted.update(syntax.names(definitions[name]))
    return {name: tree for name, tree in definitions.items() if name in wanted}
