"""Rewrite the expressions that couple strata: `C @ x`, `total(x)`, and rates that are matrices.

Strata, such as age groups or regions, all run the same program. Each product of a matrix and a
vector with one value per stratum is computed between runs of that program, which reads it as one
more state. So the code does not grow with the number of strata.

A *tree* is a parsed expression. An argument `where` names the expression in error messages.
"""

import ast
import copy
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from pmc_markov.compartment.program.statements import Assign, Block, Draw, Process, reads
from pmc_markov.core.errors import ModelError
from pmc_markov.expressions import syntax
from pmc_markov.expressions.tape import MIXED
from pmc_markov.expressions.trees import build, rewrite, total

EVERY = "#every stratum"  # the matrix of `total`: one row of ones
_PRODUCT = "#product"
Terms = list[tuple[ast.expr, str]]  # a sum of matrices, each with the factor of its rows


def _is_mixed(tree: ast.AST) -> bool:
    return isinstance(tree, ast.Call) and ast.unparse(tree.func) == MIXED


def _mixed(matrix: str, operand: ast.expr) -> ast.expr:
    """Return the call of `MIXED` that stands for `matrix @ operand`."""
    return ast.Call(ast.Name(MIXED), [ast.Name(matrix), operand], [])


@dataclass
class Mixer:
    """Rewrites users' trees so that a matrix appears only in a call of `MIXED`.

    `MIXED(matrix, x)` is the internal form of `matrix @ x`, for one named constant matrix.
    """

    matrices: Collection[str] | None  # the constants that are matrices; None without strata
    _defined: dict[str, Terms] = field(default_factory=dict)

    def _holds_matrix(self, tree: ast.AST) -> bool:
        """Return whether the tree names a matrix outside any call of `MIXED`."""
        if isinstance(tree, ast.Name):
            return tree.id in (self.matrices or ()) or tree.id in self._defined
        return not _is_mixed(tree) and any(map(self._holds_matrix, ast.iter_child_nodes(tree)))

    def _terms(self, tree: ast.expr, where: str) -> Terms:
        """Expand a matrix expression into a sum, as pairs of (row factor, matrix name)."""

        def scaled(part: ast.expr, template: str, scalar: ast.expr | int = 1) -> Terms:
            return [(build(template, f=f, c=scalar), name) for f, name in self._terms(part, where)]

        def plain(part: ast.expr) -> bool:
            return not self._holds_matrix(part)

        match tree:
            case ast.Name(name) if not plain(tree):
                return self._defined.get(name) or [(build("1"), name)]
            case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
                signed = "f" if isinstance(sign, ast.Add) else "-f"
                return self._terms(left, where) + scaled(right, signed)
            case ast.BinOp(left, ast.Mult(), right) if plain(left):
                return scaled(right, "c * f", left)
            case ast.BinOp(left, ast.Mult() | ast.Div() as sign, right) if plain(right):
                return scaled(left, "f * c" if isinstance(sign, ast.Mult) else "f / c", right)
            case ast.Call(ast.Name("where"), [test, yes, no]) if plain(test):
                return scaled(yes, "where(c, f, 0)", test) + scaled(no, "where(c, 0, f)", test)
        raise ModelError(
            f"{where}: {ast.unparse(tree)[:80]!r} stands where a matrix must. That is a square "
            "table in constants, or a sum of such tables times numbers, as in "
            "'(home + w * work) @ (I / N)'."
        )

    def _products(self, tree: ast.expr, where: str) -> ast.expr:
        """Return a copy of the tree with each `@` and `total` replaced by calls of `MIXED`."""
        mixer = self

        class Lower(ast.NodeTransformer):
            def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
                self.generic_visit(node)
                if not isinstance(node.op, ast.MatMult):
                    return node
                return mixer.product(node.left, node.right, where)

            def visit_Call(self, node: ast.Call) -> ast.expr:
                self.generic_visit(node)
                if ast.unparse(node.func) != "total":
                    return node
                if node.keywords or len(node.args) != 1:
                    raise ModelError(f"{where}: total() takes 1 argument.")
                return mixer.product(None, node.args[0], where)

        return Lower().visit(copy.deepcopy(tree))

    def product(self, matrix: ast.expr | None, operand: ast.expr, where: str) -> ast.expr:
        """Return the tree for `matrix @ operand`, or for `total(operand)` if `matrix` is None."""
        if self.matrices is None:
            raise ModelError(f"{where}: total() and @ sum over strata, so they need strata=.")
        self._refuse_matrix(operand, where)
        if matrix is None:
            return _mixed(EVERY, operand)
        terms = self._terms(matrix, where)
        return total([build("f * x", f=f, x=_mixed(name, operand)) for f, name in terms])

    def _refuse_matrix(self, tree: ast.expr, where: str) -> None:
        if self._holds_matrix(tree):
            raise ModelError(
                f"{where} has a matrix where a number for each stratum is needed. A matrix stands "
                "before @, as in 'C @ (I / N)'; or it is the rate of moves between strata."
            )

    def value(self, tree: ast.expr, where: str) -> ast.expr:
        """Return the rewritten tree of an expression that must be one number in each stratum."""
        self._refuse_matrix(tree := self._products(tree, where), where)
        return tree

    def definition(self, name: str, tree: ast.expr, where: str) -> ast.expr | None:
        """Return the rewritten tree of a defined name, or None if it is a matrix.

        A matrix is remembered, and is substituted wherever the name is used.
        """
        if not self._holds_matrix(tree := self._products(tree, where)):
            return tree
        self._defined[name] = self._terms(tree, where)
        return None

    def rate(self, tree: ast.expr, where: str) -> tuple[ast.expr, str | None]:
        """Return a flow's rewritten rate and None; or, for a matrix, its row factor and name."""
        if not self._holds_matrix(tree := self._products(tree, where)):
            return tree, None
        if len(terms := self._terms(tree, where)) > 1:
            raise ModelError(f"{where} is a sum of matrices. Add them up in constants.")
        return terms[0]


def differs_by_stratum(tree: ast.AST, names: Collection[str]) -> bool:
    """Return whether a tree's value can differ between strata, given the `names` that can."""
    if isinstance(tree, ast.Call) and _is_mixed(tree):
        return ast.unparse(tree.args[0]) != EVERY
    if isinstance(tree, ast.Name):
        return tree.id in names
    return any(differs_by_stratum(child, names) for child in ast.iter_child_nodes(tree))


def mixed_names(trees: Iterable[ast.expr]) -> set[str]:
    """Return the names that appear inside a matrix product or `total()` in any of the trees."""
    calls = [node for tree in trees for node in ast.walk(tree) if _is_mixed(node)]
    return {name for call in calls for name in syntax.names(call)}


class Product(NamedTuple):
    """A matrix times the state called `operand`, whose value the statements of `block` set."""

    matrix: str
    operand: str
    block: Block


def is_product(state: str) -> bool:
    """Return whether a state is one that `lifted` added for a matrix product or its operand."""
    return state.startswith(_PRODUCT)


def lifted(program: Process) -> tuple[Process, dict[str, Product]]:
    """Return the program with each matrix product replaced by a state, and those products.

    The products are keyed by their states' names, and a nested one comes before the one that uses
    it. The program also gains a state for each operand, and one for the number who leave their
    stratum by each flow whose rate is a matrix.
    """
    found: dict[str, tuple[str, ast.Call]] = {}

    def as_state(call: ast.Call) -> ast.expr:
        return ast.Name(found.setdefault(ast.dump(call), (f"{_PRODUCT} {len(found)}", call))[0])

    def lift(tree: ast.expr) -> ast.expr:
        return rewrite(tree, [MIXED], as_state)

    def lift_all(block: Block) -> Block:
        changed: Block = []
        for statement in block:
            if isinstance(statement, Assign):
                statement = statement._replace(value=lift(statement.value))
            elif isinstance(statement, Draw):
                statement = statement._replace(arguments=list(map(lift, statement.arguments)))
            changed.append(statement)
        return changed

    program = replace(
        program,
        definitions={name: lift(tree) for name, tree in program.definitions.items()},
        initial=lift_all(program.initial),
        opening=lift_all(program.opening),
        step=lift_all(program.step),
        observe=[
            report._replace(
                arguments=list(map(lift, report.arguments)), before=lift_all(report.before)
            )
            for report in program.observe
        ],
    )
    products: dict[str, Product] = {}
    for name, call in found.values():
        block: Block = []
        block.append(Assign(operand := f"{name} operand", program.define(block, call.args[1])))
        products[name] = Product(ast.unparse(call.args[0]), operand, block)
    added = [state for name, product in products.items() for state in (name, product.operand)]
    leaving = [flow.leaving for flow in program.flows if flow.matrix]
    return replace(program, states=[*program.states, *added, *leaving]), products


def products_for(trees: Iterable[ast.expr], products: Mapping[str, Product]) -> list[str]:
    """Return the names of the products that `lifted` trees use, however indirectly, in order."""
    wanted = {name for tree in trees for name in syntax.names(tree)}
    for name in reversed(list(products)):
        if name in wanted:
            wanted |= {n for s in products[name].block for x in reads(s) for n in syntax.names(x)}
    return [name for name in products if name in wanted]
