"""A model as short programs: its start, one step, and its observations.

An expression in a program is free of randomness; each draw is a statement of its own. Names
that the package adds begin with "#", which no user's name can.
"""

import ast
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeGuard

from pmc_markov.compartment.program.laws import KERNELS, Distribution
from pmc_markov.expressions import syntax
from pmc_markov.expressions.definitions import Definitions, needed
from pmc_markov.expressions.trees import build, rewrite, total, tree_of


class Assign(NamedTuple):
    """target = value."""

    target: str
    value: ast.expr


class Draw(NamedTuple):
    """A draw by one of `laws.KERNELS`, whose score joins the particle's weight."""

    target: str
    kernel: str
    arguments: list[ast.expr]


class Variate(NamedTuple):
    """A note that `target`, just made from other draws, is a gamma variate or a uniform one."""

    target: str
    shape: str | None  # the name of the gamma's; None for a uniform
    scored: str | None  # the draw behind it that has a score
    worth: ast.expr | None  # a condition on scoring it; see `score_gradients`


class Scoring(NamedTuple):
    """Where `condition` holds, keep `target` still as parameters move, and score its density."""

    target: str
    log_density: ast.expr
    condition: ast.expr
    replaces: str | None  # the draw whose own score is then left out


class Require(NamedTuple):
    """Stop with a fault, a position in `Process.faults`, if the condition is zero."""

    condition: ast.expr
    fault: int


Statement = Assign | Draw | Variate | Scoring | Require
Block = list[Statement]


class Report(NamedTuple):
    """An observed column's distribution."""

    column: str
    name: str  # as the user wrote it
    law: Distribution
    arguments: list[ast.expr]
    before: Block  # assignments that the arguments need

    @property
    def trees(self) -> list[ast.expr]:
        """All the expressions that it reads."""
        return [*self.arguments, *(tree for step in self.before for tree in reads(step))]


class Movement(NamedTuple):
    """A flow. With a `matrix`, those who leave a stratum go to others in proportion to its row."""

    name: str
    source: str
    target: str
    rate: ast.expr  # per head, to all strata together; or an inflow's total
    matrix: str | None = None
    sigma: ast.expr | None = None  # of its noise

    @property
    def leaving(self) -> str:
        """The name of how many leave their stratum by it."""
        return f"#leaving {self.name}"

    @property
    def skips_diagonal(self) -> bool:
        """Whether a move within a stratum would change nothing."""
        return self.source == self.target

    @property
    def row_sums(self) -> str:
        """The name of the constant that holds the sum of each row of its matrix."""
        return f"#row sums {self.name}"


OBSERVED_VALUE = "#y"  # stands for the column in a Density
CARRY = (
    "#carry {}"  # by window: 0 in the step that opens it, when its counters start afresh; else 1
)


def reads(statement: Statement | Report) -> list[ast.expr]:
    """The expressions whose values a statement passes on."""
    if isinstance(statement, Draw | Report):
        return statement.arguments
    return [statement.value] if isinstance(statement, Assign) else []


def can_tilt(statement: Statement) -> TypeGuard[Draw | Variate]:
    """Whether a filter that looks ahead leans this draw its way: a normal or a gamma variate."""
    if isinstance(statement, Draw):
        return statement.kernel == "standard"
    return isinstance(statement, Variate) and statement.shape is not None


def fill(template: str, law: Distribution, arguments: Iterable[Any], **more: Any) -> ast.expr:
    """One of a law's templates, for these arguments."""
    tree = build(template, **dict(zip(law.arguments, arguments, strict=True)), **more)
    return rewrite(tree, ["total"], lambda call: total(list(call.args)))


@dataclass
class Process:
    """`states` are carried by the particles; `shown` are those that users see, and come first."""

    states: list[str]
    shown: list[str]
    counts: list[str]  # the states that are whole numbers from 0
    definitions: Definitions
    floor: float = 0.0  # added to each row's likelihood
    initial: Block = field(default_factory=list)
    reset: list[str] = field(default_factory=list)  # states that are zeroed after each row
    # For each state that counts a flow: the flow, and the window over which it counts. Window 0
    # serves every report that has no period of its own.
    counters: dict[str, tuple[str, int]] = field(default_factory=dict)
    step: Block = field(default_factory=list)
    observe: list[Report] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    divisible: bool = False  # whether shorter steps leave it the same model
    folded: set[str] = field(default_factory=set)  # names that the initial counts were made from
    presets: dict[str, Any] = field(default_factory=dict)  # constants that the package adds
    flows: list[Movement] = field(default_factory=list)
    latent: dict[str, list[ast.expr]] = field(default_factory=dict)  # each one's start and step
    # If so, `step` turns each state into its slope by time, and `opening` runs between intervals.
    deterministic: bool = False
    opening: Block = field(default_factory=list)

    def define(self, block: Block, tree: ast.expr) -> ast.expr:
        """The tree, once the defined names in it have been given their values at this point."""
        block += [Assign(*pair) for pair in needed(self.definitions, [tree]).items()]
        return tree

    def bind(self, block: Block, value: Any) -> str:
        """A new name for a value."""
        block.append(Assign(name := f"#{len(block)}", tree_of(value)))
        return name

    def draw(self, block: Block, kernel: str, *arguments: Any) -> str:
        """A new name for a draw."""
        block.append(Draw(name := f"#{len(block)}", kernel, [tree_of(a) for a in arguments]))
        return name

    def require(self, block: Block, condition: ast.expr, message: str) -> None:
        """Add a check."""
        block.append(Require(condition, len(self.faults)))
        self.faults.append(message)

    def gamma(self, block: Block, shape: Any, worth: ast.expr | None = None) -> str:
        """A gamma variate of scale 1: one of shape + 1, times U^(1 / shape)."""
        a = self.bind(block, shape)
        x = self.draw(block, "log_gamma", build("a + 1", a=a))
        u = self.draw(block, "unit")
        variate = build("(a + 1) * exp(max(x / sqrt(a + 1) + log(u) / a, -300))", a=a, x=x, u=u)
        block.append(Variate(name := self.bind(block, variate), a, x, worth))
        return name

    def split(self, block: Block, count: str, weights: list[str]) -> list[str]:
        """Names for a multinomial draw."""
        parts = []
        for k, weight in enumerate(weights[:-1]):
            parts.append(self.draw(block, "share", count, weight, total(weights[k + 1 :])))
            count = self.bind(block, build("a - b", a=count, b=parts[-1]))
        return [*parts, count]

    def draw_from(
        self, block: Block, law: Distribution, arguments: list[ast.expr], where: str
    ) -> ast.expr:
        """A tree for a draw from a law. Continuous draws are made from standard ones."""
        given = [self.bind(block, argument) for argument in arguments]
        if not law.draw:
            return self._categorical(block, given, where)
        composed = ["normal", "gamma", "uniform", "exponential"]

        def replace(call: ast.Call) -> ast.expr:
            kind = ast.unparse(call.func)
            if kind == "normal":
                mu, sigma = call.args
                self.require(block, build("s >= 0", s=sigma), f"{where} has a negative sigma")
                return build("a + b * z", a=mu, b=sigma, z=self.draw(block, "standard"))
            if kind == "gamma":
                return ast.Name(self.gamma(block, *call.args))
            if kind in KERNELS:
                return ast.Name(self.draw(block, kind, *call.args))
            shape = self.bind(block, 1) if kind == "exponential" else None
            name = self.bind(block, build("-log(u)" if shape else "u", u=self.draw(block, "unit")))
            block.append(Variate(name, shape, None, None))
            return ast.Name(name)

        return rewrite(fill(law.draw, law, given), [*composed, *KERNELS], replace)

    def _categorical(self, block: Block, weights: list[str], where: str) -> ast.expr:
        for weight in weights:
            self.require(block, build("w >= 0", w=weight), f"{where} has a negative probability")
        taken = self.split(block, self.bind(block, 1), weights)
        return total([build("k * x", k=k, x=x) for k, x in enumerate(taken)])

    def names_read(self, blocks: Iterable[str] = ("step", "observe", "initial")) -> list[str]:
        """The names that some blocks read where no statement has set them, in order."""
        found: dict[str, None] = {}
        reports = [s for report in self.observe for s in (*report.before, report)]
        for name in blocks:
            known = set() if name == "initial" else {*self.states, OBSERVED_VALUE}
            for statement in reports if name == "observe" else getattr(self, name):
                for tree in reads(statement):
                    found |= {name: None for name in syntax.names(tree) if name not in known}
                if isinstance(statement, Assign | Draw):
                    known.add(statement.target)
        return list(found)

    @property
    def windows(self) -> list[int]:
        """The windows that have a counter, in order."""
        return sorted({window for _, window in self.counters.values()})

    @property
    def tallies(self) -> list[str]:
        """The states that add something up between rows."""
        return [*self.reset, *self.counters]

    def is_tally(self, report: Report) -> bool:
        """Whether a report depends on a count over a span of time."""
        return any(name in self.tallies for tree in report.trees for name in syntax.names(tree))
