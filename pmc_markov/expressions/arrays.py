"""Checked expressions run on whole arrays, or on tensors, with nothing to compile."""

import ast
from collections.abc import Mapping, Sequence
from types import MappingProxyType, SimpleNamespace
from typing import Any

import numpy as np
from scipy import special

from pmc_markov.core.errors import ModelError
from pmc_markov.expressions.tape import Tape, Value

Trees = Mapping[str, ast.expr]
_NONE: Trees = MappingProxyType({})

# The functions that the tape's code calls as `f.name`, by NumPy's name for each.
ELEMENTWISE = (
    *("exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tanh", "floor", "where"),
    *("minimum", "maximum", "power", "remainder", "floor_divide"),
)
NUMPY = SimpleNamespace(
    **{name: getattr(np, name) for name in ELEMENTWISE},
    erf=special.erf,
    lookup=lambda table, x: table(x),
    erfc=special.erfc,
    lgamma=special.gammaln,
    digamma=special.digamma,
    mixed=lambda matrix, x: (x * np.ones(matrix.shape[1])) @ matrix.T,  # strata are the last axis
)


class _Scope(dict[str, Value]):
    """Puts each name on the tape when it is first used."""

    def __init__(self, definitions: Trees, replaced: Trees, varying: Sequence[str]) -> None:
        self.tape, self.inputs = Tape(1), list[str]()
        self._definitions, self._replaced, self._varying = definitions, replaced, varying
        self._open: list[str] = []

    def __missing__(self, name: str) -> Value:
        # Inside its own replacement a name keeps its old meaning, as in {"p": "p / 2"}.
        if name in self._replaced and self._open[-1:] == [name]:
            self._open.append("")
            value = self._original(name)
            self._open.pop()
            return value
        if name in self._open:
            raise ModelError(f"{name!r} and {self._open[-1]!r} are each given by the other.")
        self._open.append(name)
        new = self._replaced.get(name)
        self[name] = self._original(name) if new is None else self.tape.evaluate(new, self)
        self._open.pop()
        return self[name]

    def _original(self, name: str) -> Value:
        if name in self._definitions:
            return self.tape.evaluate(self._definitions[name], self)
        if name not in self.inputs:
            self.inputs.append(name)
        tangent = {self._varying.index(name): "1.0"} if name in self._varying else {}
        return Value(f"x[{self.inputs.index(name)}]", 0, tangent)


class Program:
    """Some expressions as a function of the names in `inputs`. Values broadcast as usual.

    `replaced` gives new meanings to names, defined or not. Slopes are by the `varying` names.
    """

    def __init__(
        self,
        trees: Sequence[ast.expr],
        definitions: Trees = _NONE,
        replaced: Trees = _NONE,
        varying: Sequence[str] = (),
    ) -> None:
        self._given = trees, dict(definitions), dict(replaced), varying
        scope = _Scope(definitions, replaced, varying)
        results = [scope.tape.evaluate(tree, scope) for tree in trees]
        self.inputs = scope.inputs
        self.names = {*scope, *scope.inputs}  # all that were met on the way
        self.jumps = [varying[k] for k in sorted(scope.tape.jumps)]  # type: ignore[type-var, call-overload]
        slopes = [", ".join(f"{k}: {code}" for k, code in r.tangent.items()) for r in results]
        parts = [f"({r.code}, {{{own}}})" for r, own in zip(results, slopes, strict=True)]
        scope.tape.lines[0].append(f"result = [{', '.join(parts)}]")
        self._code = compile("\n".join(scope.tape.pruned()[0]), "<expressions>", "exec")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._given

    def with_slopes(
        self, values: Mapping[str, Any], functions: Any = NUMPY
    ) -> list[tuple[Any, dict[int, Any]]]:
        """Each expression's value, and its slopes by the positions of the names it varies with."""
        given = [values[name] for name in self.inputs]
        x = [np.float64(value) if isinstance(value, int | float) else value for value in given]
        scope: dict[str, Any] = {"f": functions, "np": np, "x": x}
        try:
            with np.errstate(all="ignore"):
                exec(self._code, scope)  # only the tape's own templates: no text of the user's
        except ZeroDivisionError:
            raise ModelError("An expression divides by the number 0.") from None
        return scope["result"]

    def __call__(self, values: Mapping[str, Any], functions: Any = NUMPY) -> list[Any]:
        return [value for value, _ in self.with_slopes(values, functions)]
