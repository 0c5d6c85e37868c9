"""Where expressions jump as time passes, so that steps can be made to end there."""

import ast
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pmc_markov.core.types import Array
from pmc_markov.expressions import syntax
from pmc_markov.expressions.arrays import Program, Trees
from pmc_markov.expressions.tape import LOOKUP
from pmc_markov.expressions.trees import build

_PROBES, _HALVINGS = 2048, 44  # a search starts on so many times, and ends at rounding error
_MOST_JUMPS = 2000  # of one switch; with more, it is as good as smooth


def _switches(tree: ast.AST) -> Iterator[ast.expr]:
    """A step function for each comparison or rounding in a tree, which jumps wherever that does."""
    for node in syntax.walk(tree):
        match node:
            case ast.Compare(left, signs, rights):
                for one, sign, other in zip([left, *rights], signs, rights, strict=False):
                    yield ast.Compare(one, [sign], [other])
            case ast.BinOp(left, ast.Mod() | ast.FloorDiv(), right):
                yield build("floor(a / b)", a=left, b=right)
            case ast.Call(ast.Name(name)) if name in ("floor", LOOKUP):
                yield node


@dataclass(frozen=True)
class Switches:
    """The step functions of one name, such as the time, among some expressions."""

    name: str
    programs: list[Program]

    @classmethod
    def of(cls, name: str, trees: Sequence[ast.expr], definitions: Trees, replaced: Trees) -> Self:
        """`definitions` and `replaced` are as for `Program`."""
        named, used = (
            [*definitions.items(), *replaced.items()],
            {n for t in trees for n in syntax.names(t)},
        )
        for _ in named:
            used |= {n for key, tree in named if key in used for n in syntax.names(tree)}
        every = [*trees, *(tree for key, tree in named if key in used)]
        programs = [Program([x], definitions, replaced) for tree in every for x in _switches(tree)]
        return cls(name, [program for program in programs if name in program.inputs])

    def _known(self, values: Mapping[str, Any]) -> Iterator[Callable[[Array], Array]]:
        """Each switch whose other inputs are in `values`, as a function of the name."""
        for program in self.programs:
            if set(program.inputs) <= {*values, self.name}:
                yield lambda x, program=program: np.nan_to_num(
                    program({**values, self.name: x})[0] + 0 * x
                )  # type: ignore[misc]

    def change_within(self, values: Mapping[str, Any], points: Array) -> bool:
        """Whether any switch differs among some `points`."""
        return any(np.ptp(switch(points)) > 0 for switch in self._known(values))

    def times(self, values: Mapping[str, Any], low: float, high: float) -> Array:
        """Where they jump between `low` and `high`, in order. Each of `values` is one number."""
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
