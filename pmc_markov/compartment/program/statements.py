"""A model as three short lists of statements: its start, one step, and its observations.

A *block* is a list of statements, and a *tree* is a parsed expression. A tree is free of
randomness; each draw is a separate statement. A *report* is an observed column with its
distribution. A *counter* is a hidden state that adds up a flow over a span of time, its *window*.
Names that the package adds begin with "#", which no user's name can.
"""

import ast
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeGuard

import numpy as np

from pmc_markov.compartment.program.laws import KERNELS, Distribution
from pmc_markov.core.types import Array
from pmc_markov.expressions import syntax
from pmc_markov.expressions.definitions import Definitions, needed
from pmc_markov.expressions.trees import build, rewrite, total, tree_of


class Assign(NamedTuple):
    """The statement `target = value`."""

    target: str
    value: ast.expr


class Draw(NamedTuple):
    """A draw by one of `laws.KERNELS`. Its score is added to the particle's gradient."""

    target: str
    kernel: str
    arguments: list[ast.expr]
    is_shared: bool = False  # whether every stratum gets the same value
    is_used: ast.expr | None = None  # a condition; where it fails, nothing reads the value


class Variate(NamedTuple):
    """A note that `target`, just made from other draws, is a gamma variate or a uniform one."""

    target: str
    shape: str | None  # the name of the gamma's shape; None for a uniform
    scored: str | None  # the draw behind it that has a score
    worth: ast.expr | None  # a condition on scoring it; see `score_gradients`


class Scoring(NamedTuple):
    """An instruction to differentiate the noise in `target` by its score, not along its path.

    Where `condition` holds, `target` is held fixed as the parameters vary, and the derivative of
    `log_density` is added to the particle's gradient.
    """

    target: str
    log_density: ast.expr
    condition: ast.expr
    replaces: str | None  # the draw whose score is then left out


class Require(NamedTuple):
    """A check. If `condition` is zero, the run stops with the message `Process.faults[fault]`."""

    condition: ast.expr
    fault: int


Statement = Assign | Draw | Variate | Scoring | Require
Block = list[Statement]
Operand = ast.expr | str | float  # a tree, a name or a number


class Report(NamedTuple):
    """An observed column's distribution."""

    column: str
    name: str  # as the user wrote it
    law: Distribution
    arguments: list[ast.expr]
    before: Block  # assignments that the arguments need

    @property
    def trees(self) -> list[ast.expr]:
        """The distribution's arguments, and the expressions of the assignments that they need."""
        return [*self.arguments, *(tree for step in self.before for tree in reads(step))]


class Movement(NamedTuple):
    """A flow between compartments. An inflow has an empty `source`, an outflow an empty `target`.

    With a `matrix`, those who leave a stratum go to the others in proportion to its row. A
    user's `arrow` may become several movements, one for each stage of its source.
    """

    name: str
    arrow: str
    source: str
    target: str
    rate: ast.expr  # per head, to all strata together; or an inflow's total
    matrix: str | None = None
    sigma: ast.expr | None = None  # of its noise
    number: ast.expr | None = None  # who move in a unit of time, if `counts` gives that
    is_counted: bool = True  # by `flow()`; a move from one stage to the next is not

    @property
    def leaving(self) -> str:
        """The name of the state that holds how many leave their stratum by this flow."""
        return f"#leaving {self.name}"

    @property
    def skips_diagonal(self) -> bool:
        """Whether the matrix's diagonal is ignored, as a move within a stratum changes nothing."""
        return self.source == self.target

    @property
    def row_sums(self) -> str:
        """The name of the constant that holds the sum of each row of its matrix."""
        return f"#row sums {self.name}"


OBSERVED_VALUE = "#y"  # stands for the column in a Density
# A name for each window: 0 in the step that opens it, when its counters start afresh, and else 1.
CARRY = "#carry {}"
UNIT = "unit"  # in place of a window, for the flag that is 0 as each whole unit of time opens


class Delay(NamedTuple):
    """A delayed name. See `options.delays`."""

    name: str
    source: ast.expr
    counted: Mapping[str, str]  # the flow or the delayed name that each name in `source` counts
    chances: list[ast.expr]  # of a delay of 0, 1, 2, ... units
    inputs: list[str]  # the names that the chances and the source's factors read

    @property
    def this_unit(self) -> str:
        """The name of the state that adds up the source over the present unit."""
        return f"#{self.name} this unit"

    @property
    def queue(self) -> list[str]:
        """The names of the states that hold what earlier units have left due in each later one."""
        return [f"#{self.name} due in {k}" for k in range(1, len(self.chances))]


class Walk(NamedTuple):
    """A parameter that takes a step after `every` so long. See `options.walks`."""

    name: str
    every: float
    low: float
    high: float
    is_shared: bool  # by several strata

    @property
    def spread(self) -> str:
        """The name of the parameter that is its steps' standard deviation."""
        return f"sd({self.name})"

    @property
    def carry(self) -> str:
        """The name of the flag that is 0 where it takes a step, and else 1."""
        return CARRY.format(f"walk {self.name}")

    @property
    def step(self) -> str:
        """The name under which an ODE reads the step's size."""
        return f"#step of {self.name}"


def reads(statement: Statement | Report) -> list[ast.expr]:
    """Return the value of an assignment, or the arguments of a draw or a report; else nothing."""
    if isinstance(statement, Draw | Report):
        return statement.arguments
    return [statement.value] if isinstance(statement, Assign) else []


def can_tilt(statement: Statement) -> TypeGuard[Draw | Variate]:
    """Return whether the look-ahead filter can shift this draw: a normal or a gamma variate."""
    if isinstance(statement, Draw):
        return statement.kernel == "standard"
    return isinstance(statement, Variate) and statement.shape is not None


def fill(template: str, law: Distribution, arguments: Iterable[Operand], **more: float) -> ast.expr:
    """Return the tree of a template, with the law's arguments and the names in `more` replaced."""
    tree = build(template, **dict(zip(law.arguments, arguments, strict=True)), **more)
    return rewrite(tree, ["total"], lambda call: total(list(call.args)))


@dataclass
class Process:
    """A model as blocks of statements, with methods that append to a block.

    `states` are carried by the particles; `shown` are those that users see, and come first. Of a
    compartment's stages, they see only the sum.
    """

    states: list[str]
    shown: list[str]
    counts: list[str]  # the states that are whole numbers from 0
    definitions: Definitions
    floor: float = 0.0  # added to each row's likelihood
    initial: Block = field(default_factory=list)
    reset: list[str] = field(default_factory=list)  # states that are zeroed after each row
    # For each state that counts a flow: the flow, and the window over which it counts. Window 0
    # serves every report that has no separate period.
    counters: dict[str, tuple[str, int]] = field(default_factory=dict)
    step: Block = field(default_factory=list)
    observe: list[Report] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    divisible: bool = False  # whether shorter steps leave it the same model
    folded: set[str] = field(default_factory=set)  # names that the initial counts were made from
    presets: dict[str, float | Array] = field(default_factory=dict)  # constants the package adds
    flows: list[Movement] = field(default_factory=list)
    latent: dict[str, list[ast.expr]] = field(default_factory=dict)  # each one's start and step
    # For an ODE, `step` turns each state into its time derivative, and `opening` runs before each
    # interval of the solver.
    deterministic: bool = False
    opening: Block = field(default_factory=list)
    stages: Mapping[str, list[str]] = field(default_factory=dict)  # by the compartment they divide
    delays: dict[str, Delay] = field(default_factory=dict)
    walks: dict[str, Walk] = field(default_factory=dict)

    def whole(self, state: str) -> str:
        """Return the compartment of which a state is a stage, or else the state itself."""
        return next((name for name, stages in self.stages.items() if state in stages), state)

    @property
    def compartments(self) -> list[str]:
        """The compartments as the user named them."""
        return list(dict.fromkeys(map(self.whole, self.counts)))

    @property
    def visible(self) -> list[str]:
        """The states as users see them: the compartments, the latent states and the walks."""
        return list(dict.fromkeys(map(self.whole, self.shown)))

    def gathered(self, states: Array) -> Array:
        """Return the `visible` states, from an array whose last axis begins with `shown`."""
        shown = states[..., : len(self.shown)]
        if not self.stages:
            return shown
        wholes = [self.whole(state) for state in self.shown]
        return np.add.reduceat(shown, [wholes.index(name) for name in self.visible], axis=-1)

    @property
    def queued(self) -> list[str]:
        """The states that change only as a unit opens. They come last."""
        return [state for delay in self.delays.values() for state in delay.queue]

    @property
    def flags(self) -> list[str]:
        """The names of a moment's flags, in order: for each window, any delays, and each walk."""
        windows = [*self.windows, *[UNIT] * bool(self.delays)]
        return [*map(CARRY.format, windows), *(walk.carry for walk in self.walks.values())]

    def define(self, block: Block, tree: ast.expr) -> ast.expr:
        """Append assignments for the defined names that the tree uses, and return the tree."""
        block += [Assign(*pair) for pair in needed(self.definitions, [tree]).items()]
        return tree

    def bind(self, block: Block, value: Operand) -> str:
        """Append an assignment of `value` to a new name, and return that name."""
        block.append(Assign(name := f"#{len(block)}", tree_of(value)))
        return name

    def draw(self, block: Block, kernel: str, *arguments: Operand) -> str:
        """Append a draw by one of `laws.KERNELS`, and return the name of its result."""
        block.append(Draw(name := f"#{len(block)}", kernel, [tree_of(a) for a in arguments]))
        return name

    def require(self, block: Block, condition: ast.expr, message: str) -> None:
        """Append a check that stops the run with `message` where `condition` is zero."""
        block.append(Require(condition, len(self.faults)))
        self.faults.append(message)

    def gamma(self, block: Block, shape: Operand, worth: ast.expr | None = None) -> str:
        """Append a gamma draw of scale 1, and return the name of its result.

        It is a gamma variate of shape + 1, times U^(1 / shape) for a uniform U. `worth` is the
        condition under which gradients use its score; see `score_gradients`.
        """
        a = self.bind(block, shape)
        x = self.draw(block, "log_gamma", build("a + 1", a=a))
        u = self.draw(block, "unit")
        variate = build("(a + 1) * exp(max(x / sqrt(a + 1) + log(u) / a, -300))", a=a, x=x, u=u)
        block.append(Variate(name := self.bind(block, variate), a, x, worth))
        return name

    def split(self, block: Block, count: str, weights: list[str]) -> list[str]:
        """Append a multinomial draw that shares `count` by `weights`; return the parts' names."""
        parts = []
        for k, weight in enumerate(weights[:-1]):
            parts.append(self.draw(block, "share", count, weight, total(weights[k + 1 :])))
            count = self.bind(block, build("a - b", a=count, b=parts[-1]))
        return [*parts, count]

    def draw_from(
        self, block: Block, law: Distribution, arguments: list[ast.expr], where: str
    ) -> ast.expr:
        """Append a draw from a law, and return the tree of its value.

        Continuous draws are made from standard ones. `where` names the draw in error messages.
        """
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
        """Append a categorical draw, and return the tree of the chosen weight's index."""
        for weight in weights:
            self.require(block, build("w >= 0", w=weight), f"{where} has a negative probability")
        taken = self.split(block, self.bind(block, 1), weights)
        return total([build("k * x", k=k, x=x) for k, x in enumerate(taken)])

    def names_read(self, blocks: Iterable[str] = ("step", "observe", "initial")) -> list[str]:
        """Return the names that the named blocks read before any statement sets them, in order."""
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
        """Return whether a report reads a state that adds something up between rows."""
        return any(name in self.tallies for tree in report.trees for name in syntax.names(tree))
