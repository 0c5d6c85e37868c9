"""Reading the expressions, flows, initial counts and constants that a user gives to a model.

A *flow* moves people between compartments, at a rate that an expression gives. Each expression is
parsed, checked against the whitelist in `syntax`, and returned as a syntax tree.
"""

import ast
import copy
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, NoReturn, cast

from pmc_markov.core.errors import ModelError
from pmc_markov.core.limits import check_limit, real_number
from pmc_markov.core.types import Expression
from pmc_markov.expressions import syntax
from pmc_markov.expressions.lookups import table_name
from pmc_markov.expressions.tape import FUNCTIONS, LOOKUP, constant_value
from pmc_markov.expressions.trees import build, rewrite
from pmc_markov.tables.states import arrow_name, label, split_arrow, state_index

# A model of dates supplies these two names for weekday(): the days in one unit of time, and the
# days from a Monday to time 0.
DAYS_IN_UNIT, FIRST_DAY = "#weekday() of dates", "#first day"
TABLES = (LOOKUP,)  # as `calls`, this lets an expression index a table
_LOGIC: dict[type, str] = {
    ast.BitAnd: "a * b",
    ast.BitOr: "1 - (1 - a) * (1 - b)",
    ast.Invert: "1 - a",
}
_LAMBDA = re.compile(r"(?<![\w`.])lambda(?![\w`])")  # Python's keyword, but a common rate's name


class _Indexing(ast.NodeTransformer):
    """Rewrites `table[x]` as a call of `LOOKUP`, which is the form that a tape can evaluate."""

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        assert isinstance(node.value, ast.Name)
        return ast.Call(
            ast.Name(LOOKUP), [ast.Name(table_name(node.value.id)), self.visit(node.slice)], []
        )


class _Subscripting(ast.NodeTransformer):
    """Undoes `_Indexing`."""

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if ast.unparse(node.func) != LOOKUP:
            return node
        table, key = node.args
        return ast.Subscript(ast.Name(ast.unparse(table).removesuffix(table_name(""))), key)


def as_text(tree: ast.expr) -> str:
    """Return a parsed expression as a user would write it."""
    return ast.unparse(_Subscripting().visit(copy.deepcopy(tree)))


def _is_logic(node: ast.AST) -> bool:
    return isinstance(getattr(node, "op", None), tuple(_LOGIC))


@dataclass
class _Logic(ast.NodeTransformer):
    """Rewrites &, | and ~ as arithmetic on values that are 1 or 0. Any value but 0 is true.

    `where` names the expression in the error for brackets that Python's precedence makes needful.
    """

    where: str

    def _refuse(self, node: ast.AST) -> NoReturn:
        raise ModelError(
            f"{self.where}: {ast.unparse(node)[:80]!r} may not be grouped as you mean. Join only "
            "conditions with &, | and ~, and use brackets, as in 'price * ((t > 1) & (t < 3))'."
        )

    def visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, ast.Compare) and any(map(_is_logic, [node.left, *node.comparators])):
            self._refuse(node)
        if not (isinstance(node, ast.BinOp | ast.UnaryOp) and _is_logic(node)):
            return self.generic_visit(node)
        truths = []
        for part in [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]:
            is_condition = _is_logic(part) or isinstance(part, ast.Compare)
            if not is_condition and isinstance(part, ast.BinOp | ast.UnaryOp | ast.Constant):
                self._refuse(node)
            value = cast(ast.expr, self.visit(part))
            truths.append(value if is_condition else build("x != 0", x=value))
        return build(_LOGIC[type(node.op)], a=truths[0], b=truths[-1])


def read_expression(
    text: Expression,
    where: str,
    calls: Collection[str] = (),
    extra: Callable[[ast.AST], bool] = lambda node: False,
) -> ast.expr:
    """Parse and check a number or the text of an expression, and return its syntax tree.

    Beyond the usual whitelist, it may call the functions in `calls`, and hold nodes that `extra`
    accepts. If `calls` has `total`, it may use `@` too. Calls of `weekday` are expanded into
    arithmetic. `where` names the expression in error messages.
    """
    if isinstance(text, Real):
        return ast.Constant(real_number(where, text))
    if not isinstance(text, str):
        raise ModelError(f"{where} must be a number, or text such as 'beta * I / N', not {text!r}.")
    tree = syntax.parse(
        syntax.encode(text if ":" in text else _LAMBDA.sub("`lambda`", text)), where
    )

    def allowed(node: ast.AST) -> bool:
        if isinstance(node, ast.Subscript) and LOOKUP in calls:
            return isinstance(node.value, ast.Name)
        if isinstance(node, tuple(_LOGIC)):
            return True
        return extra(node) or ("total" in calls and isinstance(node, ast.MatMult))

    syntax.check(tree, where, [*FUNCTIONS, "weekday", *calls], allowed)
    for node in syntax.walk(tree):
        if isinstance(node, ast.Call) and (name := ast.unparse(node.func)) in FUNCTIONS:
            if node.keywords or len(node.args) != len(FUNCTIONS[name]) - 1:
                raise ModelError(f"{where}: {name}() takes {len(FUNCTIONS[name]) - 1} argument(s).")
        elif isinstance(node, ast.Name):
            node.id = syntax.decode(node.id)

    tree = cast(ast.expr, _Logic(where).visit(tree))
    tree = _Indexing().visit(tree) if LOOKUP in calls else tree

    def weekday(call: ast.Call) -> ast.expr:
        if call.keywords or len(call.args) != 1:
            raise ModelError(f"{where}: write weekday(time).")
        return build(
            "floor(x * days + first + 1e-6) % 7", x=call.args[0], days=DAYS_IN_UNIT, first=FIRST_DAY
        )

    return rewrite(tree, ["weekday"], weekday) if "weekday" in text else tree


class Flow(NamedTuple):
    """A move between compartments at a rate per head or, with no source, an inflow in total."""

    name: str
    source: str
    target: str
    rate: ast.expr


def read_flows(
    flows: Mapping[str, Expression], initial: Mapping[str, Any], calls: Collection[str] = ()
) -> tuple[list[Flow], dict[str, Any]]:
    """Check the user's `flows` and `initial`, and return the flows and the initial counts.

    The counts are keyed by each compartment's label, and are not yet parsed. If `calls` has
    `total`, the model can have strata, and so a flow may end in the compartment where it began.
    """
    if not (isinstance(flows, Mapping) and flows and isinstance(initial, Mapping)):
        raise ModelError(
            "flows and initial must be dicts, like {'S -> I': 'beta * I'} and {'S': 99, 'I': 1}."
        )
    check_limit("states", len(initial))
    counts = {label(name): value for name, value in initial.items()}
    result = dict[str, Flow]()
    for arrow, rate in flows.items():
        name = arrow_name(arrow, True)
        source, target = split_arrow(arrow, True)
        if name in result or (source == target and "total" not in calls):
            raise ModelError(f"The flow {name!r} is given twice, or goes nowhere.")
        for end in filter(None, (source, target)):
            state_index(
                end, counts, f"initial needs every compartment, but the flow {name!r}", True
            )
        tree = read_expression(rate, f"The rate of {name!r}", calls)
        result[name] = Flow(name, source, target, tree)
    return list(result.values()), counts


def read_counts(counts: Mapping[str, Any], calls: Collection[str] = ()) -> dict[str, ast.expr]:
    """Parse and check each compartment's initial count, and return the syntax trees by name."""
    return {n: read_expression(x, f"The initial count of {n!r}", calls) for n, x in counts.items()}


def read_constants(constants: Any, taken: Collection[str], checked: bool = False) -> dict[str, Any]:
    """Return the user's constants by name, and refuse any name that is in `taken`.

    Each value must be a real number, unless the caller says that the values are already `checked`.
    They are then returned as they are, and so may be arrays or tables.
    """
    if not isinstance(constants or {}, Mapping):
        raise ModelError("constants must be a dict, such as {'N': 763}.")
    for name in set(constants or {}) & set(taken):
        raise ModelError(f"{name!r} is both a constant and a state. Rename one.")
    return {
        name: value if checked else real_number(f"The constant {name!r}", value)
        for name, value in (constants or {}).items()
    }


def whole_count(compartment: str, tree: ast.expr, values: Mapping[str, float]) -> int:
    """Evaluate a compartment's initial count, and return it as a whole number.

    `values` must have every name in `tree`. The result is rounded, but a fraction that was written
    without names is refused.
    """
    return rounded_count(compartment, tree, constant_value(tree, values))


def rounded_count(compartment: str, tree: ast.expr, value: float, place: str = "") -> int:
    """Round `value`, the result of an initial count's `tree`, to a whole number of at least 0.

    A fraction that was written without names is refused. `place` follows the compartment's name in
    the error message.
    """
    literal = not syntax.names(tree)  # such a fraction is a slip, or a share meant as a count
    if not -0.5 < value < 1e15 or (literal and abs(value - round(value)) > 1e-6):
        raise ModelError(
            f"The initial count of {compartment!r}{place} must be a whole number of at least 0, "
            f"not {value:.15g}."
        )
    return round(value)
