"""Finding the times at which expressions jump, so that a solver's steps can end there.

A *switch* is a part of an expression that is a step function: a comparison, a rounding down, or an
entry of a table. The whole expression can jump where one of its switches does.
"""

import ast
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from pmc_markov.core.types import Array
from pmc_markov.expressions import syntax
from pmc_markov.expressions.arrays import Program, Trees
from pmc_markov.expressions.lookups import Lookup
from pmc_markov.expressions.tape import LOOKUP
from pmc_markov.expressions.trees import build

Values = Mapping[str, float | Array | Lookup]
_PROBES, _HALVINGS = 2048, 44  # the grid's intervals, and bisections to reach rounding error
_MOST_JUMPS = 2000  # of one switch; with more, it is as good as smooth


def _switches(tree: ast.AST) -> Iterator[ast.expr]:
    """Yield a step function for each comparison, rounding, remainder or table look-up in a tree."""
    for node in syntax.walk(tree):
        match node:
            case ast.Compare(left, signs, rights):
                for first, sign, second in zip([left, *rights], signs, rights, strict=False):
                    yield ast.Compare(first, [sign], [second])
            case ast.BinOp(left, ast.Mod() | ast.FloorDiv(), right):
                yield build("floor(a / b)", a=left, b=right)
            case ast.Call(ast.Name(name)) if name in ("floor", LOOKUP):
                yield node


@dataclass(frozen=True)
class Switches:
    """The step functions within some expressions that depend on one name, such as the time."""

    name: str
    programs: list[Program]

    @classmethod
    def of(cls, name: str, trees: Sequence[ast.expr], definitions: Trees, replaced: Trees) -> Self:
        """Collect the switches that depend on `name`, in `trees` and the definitions they use.

        `definitions` holds the named sub-expressions, and `replaced` gives new meanings to names.
        """
        named = [*definitions.items(), *replaced.items()]
        used = {n for t in trees for n in syntax.names(t)}
        for _ in named:
            used |= {n for key, tree in named if key in used for n in syntax.names(tree)}
        every = [*trees, *(tree for key, tree in named if key in used)]
        programs = [Program([x], definitions, replaced) for tree in every for x in _switches(tree)]
        return cls(name, [program for program in programs if name in program.inputs])

    def _known(self, values: Values) -> Iterator[Callable[[Array], Array]]:
        """Yield each switch whose other inputs are all in `values`, as a function of `name`."""
        for program in self.programs:
            if set(program.inputs) <= {*values, self.name}:
                yield lambda x, program=program: np.nan_to_num(
                    program({**values, self.name: x})[0] + 0 * x
                )  # type: ignore[misc]

    def change_within(self, values: Values, points: Array) -> bool:
        """Return whether any switch takes more than one value as `name` runs over `points`."""
        return any(np.ptp(switch(points)) > 0 for switch in self._known(values))

    def times(self, values: Values, low: float, high: float) -> Array:
        """Return, in order, the values of `name` between `low` and `high` where a switch jumps.

        `values` gives one number, or a table, for each other name. Changes are found on a grid and
        then located by bisection, so two jumps of a switch between neighbouring grid points are not
        both found.
        """
        grid, found = np.linspace(low, high, _PROBES + 1), [np.zeros(0)]
        for switch in self._known(values):
            level = switch(grid)
            if 0 < len(gaps := np.flatnonzero(np.diff(level))) <= _MOST_JUMPS:
                before, after = grid[gaps], grid[gaps + 1]
                for _ in range(_HALVINGS):
                    middle = (before + after) / 2
                    same = switch(middle) == level[gaps]
                    before, after = np.where(same, middle, before), np.where(same, after, middle)
                found.append(after)
        times, dust = np.unique(np.concatenate(found)), 1e-12 * (high - low)
        return times[(times > low + dust) & (times < high - dust)]
