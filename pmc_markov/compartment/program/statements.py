"""A model as three short programs: its start, one step, and its observations.

An expression in a program is free of randomness; each draw is a statement of its own. Names
that the package adds begin with "#", which no user's name can.
"""

import ast
import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from pmc_markov.core.errors import ModelError, listing
from pmc_markov.expressions import syntax
from pmc_markov.expressions.flows import read_expression
from pmc_markov.expressions.tape import FUNCTIONS

# By name: the kernels in `draw_kernels`, and the arguments as PyMC calls them.
OBSERVED = {
    "Poisson": ("poisson", ["mu"]),
    "NegativeBinomial": ("negative_binomial", ["mu", "alpha"]),
    "Binomial": ("binomial", ["n", "p"]),
    "Normal": ("normal", ["mu", "sigma"]),
    "LogNormal": ("log_normal", ["mu", "sigma"]),
}
COUNTS = ("poisson", "negative_binomial", "binomial")
_ARGUMENTS = {name: arguments for name, (_, arguments) in OBSERVED.items()}
_ARGUMENTS |= {
    "Bernoulli": ["p"],
    "Uniform": ["lower", "upper"],
    "Exponential": ["lam"],
    "Gamma": ["alpha", "beta"],
}
DRAWS = [*_ARGUMENTS, "Categorical"]


class Assign(NamedTuple):
    """target = value."""

    target: str
    value: ast.expr


class Draw(NamedTuple):
    """A draw, whose score joins the particle's weight; or, for an observation, its density."""

    target: str
    kernel: str
    arguments: list[ast.expr]


class Require(NamedTuple):
    """Stop with a fault, a position in `Program.faults`, if the condition is zero."""

    condition: ast.expr
    fault: int


Statement = Assign | Draw | Require


def _reads(statement: Statement) -> list[ast.expr]:
    if isinstance(statement, Draw):
        return statement.arguments
    return [statement.value if isinstance(statement, Assign) else statement.condition]


def build(template: str, **parts: Any) -> Any:
    """A tree from one of our own templates, with its names replaced by trees or other names."""

    class Fill(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> Any:
            part = parts.get(node.id, node)
            return ast.Name(part) if isinstance(part, str) else part

    return Fill().visit(ast.parse(template, mode="eval").body)


@dataclass
class Program:
    """`states` are carried by the particles; `shown` are those that users see."""

    states: list[str]
    shown: list[str]
    initial: list[Statement] = field(default_factory=list)
    reset: list[str] = field(default_factory=list)  # states that are zeroed at each row
    step: list[Statement] = field(default_factory=list)
    observe: list[Draw] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)

    def bind(self, block: list[Statement], value: ast.expr) -> str:
        """A new name for a value."""
        block.append(Assign(name := f"#{len(block)}", value))
        return name

    def draw(self, block: list[Statement], kernel: str, *arguments: Any) -> str:
        """A new name for a draw."""
        trees = [ast.Name(a) if isinstance(a, str) else a for a in arguments]
        block.append(Draw(name := f"#{len(block)}", kernel, trees))
        return name

    def require(self, block: list[Statement], condition: ast.expr, message: str) -> None:
        """Add a check."""
        block.append(Require(condition, len(self.faults)))
        self.faults.append(message)

    def gamma(self, block: list[Statement], shape: Any) -> ast.expr:
        """A gamma variate of scale 1: one of shape + 1, times U^(1 / shape)."""
        a = self.bind(block, build("shape", shape=shape))
        raised, offset = build("a + 1", a=a), build("log_gamma_offset(a + 1)", a=a)
        x = self.draw(block, "log_gamma", raised, offset)
        u = self.draw(block, "unit")
        return build("(a + 1) * exp(max(x / sqrt(a + 1) + log(u) / a, -300))", a=a, x=x, u=u)

    def random_expression(self, block: list[Statement], tree: ast.expr, where: str) -> ast.expr:
        """The tree with its draws moved out into statements. Continuous ones are pathwise."""

        def replace(call: ast.Call) -> ast.expr:
            name = ast.unparse(call.func)
            given = [self.bind(block, a) for a in arguments(call, where)]
            parts = dict(zip("ab", given, strict=False))
            if name in ("Normal", "LogNormal"):
                self.require(block, build("b >= 0", **parts), f"{where} has a negative sigma")
                normal = build("a + b * z", z=self.draw(block, "standard"), **parts)
                return normal if name == "Normal" else build("exp(x)", x=normal)
            if name in ("Uniform", "Exponential"):
                template = "a + (b - a) * u" if name == "Uniform" else "-log(u) / a"
                return build(template, u=self.draw(block, "unit"), **parts)
            if name == "Gamma":
                return build("g / b", g=self.gamma(block, given[0]), **parts)
            if name == "Categorical":
                return self._categorical(block, given, where)
            if name == "Bernoulli":
                return ast.Name(self.draw(block, "binomial", ast.Constant(1), *given))
            return ast.Name(self.draw(block, OBSERVED[name][0], *given))

        return rewrite(tree, DRAWS, replace)

    def _categorical(self, block: list[Statement], weights: list[str], where: str) -> ast.expr:
        """0, 1, ... in proportion to the weights, by choices between one and the rest."""
        for weight in weights:
            self.require(block, build("w >= 0", w=weight), f"{where} has a negative probability")
        taken = self.split(block, self.bind(block, ast.Constant(1)), weights)
        return total([build("k * x", k=ast.Constant(k), x=x) for k, x in enumerate(taken)])

    def split(self, block: list[Statement], count: str, weights: list[str]) -> list[str]:
        """Names for a multinomial draw."""
        parts = []
        for k, weight in enumerate(weights[:-1]):
            parts.append(self.draw(block, "share", count, weight, total(weights[k + 1 :])))
            count = self.bind(block, build("a - b", a=count, b=parts[-1]))
        return [*parts, count]

    def add_observations(
        self, observe: Any, replace_flow: Callable[[str, ast.Call], ast.expr] | None = None
    ) -> None:
        """Read the argument `observe`."""
        if not (isinstance(observe, Mapping) and observe):
            raise ModelError(
                "observe must map columns to distributions, as in {'cases': 'Poisson(I)'}."
            )
        for column, text in observe.items():
            where = f"The distribution of {column!r}"
            calls = [*OBSERVED, "flow"] if replace_flow else OBSERVED
            tree = read_expression(text, where, calls, is_label_or_keyword)
            if not (isinstance(tree, ast.Call) and ast.unparse(tree.func) in OBSERVED):
                raise ModelError(
                    f"{where} must be one of {listing(OBSERVED)}, as in 'Poisson(rho * I)'."
                )
            given = arguments(tree, where)
            if replace_flow:
                given = [rewrite(a, ["flow"], partial(replace_flow, where)) for a in given]
            for argument in given:
                syntax.check(argument, where, list(FUNCTIONS))
            self.observe.append(Draw(column, OBSERVED[ast.unparse(tree.func)][0], given))

    def free_names(self) -> list[str]:
        """The names that are read where no statement has set them, in order."""
        found: dict[str, None] = {}
        for block in (self.step, self.observe, self.initial):
            known = set() if block is self.initial else set(self.states)
            for statement in block:
                for tree in _reads(statement):
                    found |= {name: None for name in syntax.names(tree) if name not in known}
                if not isinstance(statement, Require) and block is not self.observe:
                    known.add(statement.target)
        return list(found)


def is_label_or_keyword(node: ast.AST) -> bool:
    """What a call may hold beyond arithmetic."""
    if isinstance(node, ast.Constant):
        return node.value is None or isinstance(node.value, str)
    return isinstance(node, ast.keyword)


def arguments(call: ast.Call, where: str) -> list[ast.expr]:
    """A distribution's arguments in order, whether they were given by position or by name."""
    name = ast.unparse(call.func)
    wanted = _ARGUMENTS.get(name, [f"p{k}" for k in range(max(2, len(call.args)))])
    given = dict(zip(wanted, call.args, strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    if set(given) != set(wanted) or len(call.args) + len(call.keywords) != len(wanted):
        raise ModelError(f"{where}: write {name}({', '.join(wanted)}).")
    return [given[argument] for argument in wanted]


def rewrite(
    tree: ast.expr, functions: list[str], replace: Callable[[ast.Call], ast.expr]
) -> ast.expr:
    """A copy with each call of `functions` replaced, innermost first."""

    class Replace(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            self.generic_visit(node)
            return replace(node) if ast.unparse(node.func) in functions else node

    return Replace().visit(copy.deepcopy(tree))


def total(parts: list[Any]) -> ast.expr:
    """The sum of trees or names."""
    if len(parts) == 1:
        return build("a", a=parts[0])
    return build("a + b", a=total(parts[: len(parts) // 2]), b=total(parts[len(parts) // 2 :]))
