"""Generate the code that passes values between strata, as calls of `kernels.coupling`.

Strata, such as age groups, all run the same statements. Matrix products are computed before those
statements, and people who move between strata are shared out after them.
"""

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
    """Writes the code that couples the strata of a program that `mixing.lifted` has returned.

    Each stratum has `width` numbers, or slots. `spans(state)` gives the (first slot, length) of a
    state's value, of its derivatives, and of its value at the reference parameters.
    """

    program: Process
    names: Names
    products: Mapping[str, Product]
    spans: Callable[[str], list[tuple[int, int]]]
    width: int

    def _matrix(self, name: str) -> str:
        """Return the code that reads the named matrix."""
        return f"point.matrices[{[x for x in self.names.matrices if x != EVERY].index(name)}]"

    def _pairs(self, source: str, target: str) -> list[str]:
        """Return the code of a kernel's `state, route` arguments, for each span of two states."""
        both = zip(self.spans(source), self.spans(target), strict=True)
        return [
            f"state, Transfer({self.width}, {source_slot}, {target_slot}, {count})"
            for (source_slot, count), (target_slot, _) in both
        ]

    def _product(self, name: str) -> list[str]:
        """Return the lines that compute a product's operand in each stratum, then the product."""
        matrix, operand, _ = self.products[name]
        call = "total(strata" if matrix == EVERY else f"product({self._matrix(matrix)}"
        return [
            f"operand{list(self.products).index(name)}_in_each(moments, m, m + 1, serial, *given)",
            *(f"coupling.{call}, {pair})" for pair in self._pairs(operand, name)),
        ]

    def _arrivals(self) -> list[str]:
        """Return the lines that share out those who have left their stratum.

        Random counts are shared by a multinomial draw; derivatives and an ODE use the mean shares.
        """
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
        """Return the lines that copy each shared latent state from the first stratum to all."""
        common = [name for name in self.program.latent if name not in self.names.by_stratum]
        pairs = [pair for name in common for pair in self._pairs(name, name)]
        return [f"coupling.copy_first(strata, {pair})" for pair in pairs]

    def across(self, block: str, trees: list[ast.expr]) -> str:
        """Return the source of the function that runs the named block in all the strata.

        `trees` are the block's expressions, which decide the products that it needs.
        """
        before = [x for name in products_for(trees, self.products) for x in self._product(name)]
        after = self._arrivals() if block == "step" and trees else []
        if self.names.strata.column and block in ("start", "step"):
            after += [] if self.program.deterministic else self._common()
        # Strata that do not meet can each take all their steps in one call.
        stride = "1" if before or after else "(high - low)"
        parts = {"before": indented(before, 2), "after": indented(after, 2)}
        return templates.ACROSS.format(name=block, stride=stride, **parts)
