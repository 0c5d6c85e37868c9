"""Generate the code that carries derivatives with respect to the parameters from step to step.

Within a step, derivatives are taken with respect to its few inputs: the states, and the *slow*
values that all particles share, such as a seasonal rate. Only at the end does the chain rule take
them to the parameters. So a step's cost hardly grows with the number of parameters.

A *tape* collects lines of generated code. A value's *tangent* maps each input to the code of the
derivative with respect to it. A *slot* is an index in a particle's array of numbers.
"""

from collections.abc import Hashable, Mapping

from pmc_markov.compartment.program.laws import RULES
from pmc_markov.compartment.program.names import Names
from pmc_markov.expressions.tape import Tangent, Tape, Value, number

# The level of a line says what its value varies with: nothing, the time step, or the particle.
ONCE, MOMENT, PARTICLE = range(3)


class StepTape(Tape):
    """A tape that treats slow values as inputs, and applies the chain rule to them at the end.

    A tangent's keys are a parameter's position, a slow value's code, or a state's `(slot,)`.
    """

    def __init__(self) -> None:
        super().__init__(3, RULES)
        self._slow: dict[Hashable, Tangent] = {}

    def tangent(self, value: Value, level: int) -> Tangent:
        """Return a value's tangent in a line of `level`. There a slow value becomes an input."""
        if level == PARTICLE > value.level and value.tangent:
            self._slow[value.code] = value.tangent
            return {value.code: "1.0"}
        return value.tangent

    def multiply_out(self, targets: Mapping[tuple[str, int], Tangent], count: int) -> None:
        """Add the lines that store each target's derivatives for all `count` parameters.

        `targets` maps (array name, first slot) to a tangent. A tangent's key `(slot,)` stands for
        the derivatives that the state array holds from that slot on.
        """
        products: dict[tuple[str, int], dict[int, str]] = {}
        rest = []
        for (array, first), tangent in targets.items():
            carried = {key[0]: slope for key, slope in tangent.items() if isinstance(key, tuple)}
            if (array, carried) != ("state", {first: "1.0"}):
                products[array, first] = carried
            sums: dict[Hashable, list[str]] = {}
            for key, slope in tangent.items():
                for k, change in self._slow.get(key, {}).items():
                    sums.setdefault(k, []).append(f"{slope} * {change}")
            rest += [f"{array}[{first} + {k}] += {' + '.join(terms)}" for k, terms in sums.items()]
        loop = [f"for k in range({count}):", *_in_place(products)] if products and count else []
        self.lines[PARTICLE] += loop + rest


def _in_place(products: Mapping[tuple[str, int], Mapping[int, str]]) -> list[str]:
    """Return a loop's body, which sets each target's k-th derivative from the old derivatives.

    `products` maps (array name, first slot) to the factor of each old derivative, by its slot. An
    old derivative is copied only if it is still needed once it has been overwritten. So the least
    needed are overwritten first: copies of SIMD vectors soon overflow the registers.
    """
    waiting, lines = dict(products), []
    copies: dict[int, str] = {}

    def readers(target: tuple[str, int]) -> int:
        others = (slopes for other, slopes in waiting.items() if other != target)
        return sum(target[1] in slopes for slopes in others) if target[0] == "state" else 0

    def old(slot: int) -> str:
        return copies.get(slot, f"state[np.uint64({slot} + k)]")

    while waiting:
        array, first = target = min(waiting, key=readers)
        if readers(target):
            lines.append(f"    d{first} = {old(first)}")
            copies[first] = f"d{first}"
        terms = [f"{slope} * {old(slot)}" for slot, slope in waiting.pop(target).items()]
        lines.append(f"    {array}[np.uint64({first} + k)] = {' + '.join(terms) or '0.0'}")
    return lines


def constants_on(tape: Tape, names: Names) -> dict[str, Value]:
    """Return each constant's value on the tape, by name.

    It is a literal, unless the constant can vary; then it is read from `theta`, after the
    parameters.
    """
    places = enumerate(names.constants.items(), len(names.parameters))
    return {
        name: Value(tape.let(f"theta[{k}]", ONCE), ONCE) if name in names.varying else number(value)
        for k, (name, value) in places
    }
