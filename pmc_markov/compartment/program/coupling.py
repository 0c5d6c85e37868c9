"""The generated code that passes values between strata, by the kernels of `kernels.coupling`."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from pmc_markov.compartment.program import templates
from pmc_markov.compartment.program.mixing import EVERY, Product, products_for
from pmc_markov.compartment.program.names import Names
from pmc_markov.compartment.program.statements import Process
from pmc_markov.expressions.tape import indented


@dataclass(frozen=True)
class Coupling:
    """For a `lifted` program. A state's `spans` are where it and its derivatives lie."""

    program: Process
    names: Names
    products: Mapping[str, Product]
    spans: Callable[[str], list[tuple[int, int]]]
    width: int

    def _matrix(self, name: str) -> str:
        return f"point.matrices[{[x for x in self.names.matrices if x != EVERY].index(name)}]"

    def _pairs(self, source: str, target: str) -> list[str]:
        """The last arguments of a kernel, for each span of two states."""
        both = zip(self.spans(source), self.spans(target), strict=True)
        return [
            f"state, Transfer({self.width}, {one}, {other}, {count})"
            for (one, count), (other, _) in both
        ]

    def _product(self, name: str) -> list[str]:
        matrix, operand, _ = self.products[name]
        call = "total(strata" if matrix == EVERY else f"product({self._matrix(matrix)}"
        return [
            f"operand{list(self.products).index(name)}_in_each(moments, m, m + 1, serial, *given)",
            *(f"coupling.{call}, {pair})" for pair in self._pairs(operand, name)),
        ]

    def _arrivals(self) -> list[str]:
        """Share out those who have left their stratum. Derivatives go by the mean shares."""
        lines = []
        for k, flow in enumerate(self.program.flows):
            if not flow.matrix:
                continue
            head = f"{self._matrix(flow.matrix)}, np.bool_({flow.skips_diagonal})"
            for part, pair in enumerate(self._pairs(flow.leaving, flow.target)):
                if self.program.deterministic or part == 1:
                    lines.append(f"coupling.spread({head}, {pair})")
                else:  # a reference's copy takes the same draws
                    stream = f"point.seed + {1 + k << 40}, serial + m, first"
                    lines.append(f"coupling.scatter({head}, {pair}, {stream})")
        return lines

    def _common(self) -> list[str]:
        """Give every stratum the first one's value of each latent state that they share."""
        common = [name for name in self.program.latent if name not in self.names.by_stratum]
        pairs = [pair for name in common for pair in self._pairs(name, name)]
        return [f"coupling.copy_first(strata, {pair})" for pair in pairs]

    def across(self, block: str, trees: list[ast.expr]) -> str:
        """The function that runs a block, whose expressions are `trees`, in all the strata."""
        before = [x for name in products_for(trees, self.products) for x in self._product(name)]
        after = self._arrivals() if block == "step" and trees else []
        if self.names.strata.column and block in ("start", "step"):
            after += [] if self.program.deterministic else self._common()
        # Strata that do not meet can each take all their steps in one call.
        stride = "1" if before or after else "(high - low)"
        parts = {"before": indented(before, 2), "after": indented(after, 2)}
        return templates.ACROSS.format(name=block, stride=stride, **parts)
