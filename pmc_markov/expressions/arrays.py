"""Evaluation of users' expressions on NumPy arrays or PyTensor tensors, without Numba.

A `Program` takes syntax trees that have passed `syntax.check`, and has a `tape.Tape` write them out
as lines of Python. Those lines call their functions from a namespace, which is `NUMPY` here and
`graph.expressions.TENSORS` for tensors. A *slope* is a first derivative.
"""

import ast
from collections.abc import Mapping, Sequence
from types import MappingProxyType, SimpleNamespace
from typing import Any, Self

import numpy as np
from scipy import special

from pmc_markov.core.errors import ModelError
from pmc_markov.expressions.tape import Tape, Value

Trees = Mapping[str, ast.expr]
NO_TREES: Trees = MappingProxyType({})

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
    gammainc=special.gammainc,
    gammaincc=special.gammaincc,
    mixed=lambda matrix, x: (x * np.ones(matrix.shape[1])) @ matrix.T,  # strata are the last axis
)


class _Scope(dict[str, Value]):
    """A mapping from names to values on a tape, which evaluates each name when it is first used."""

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
        """Return a name's value before any replacement: its definition, or else a new input."""
        if name in self._definitions:
            return self.tape.evaluate(self._definitions[name], self)
        if name not in self.inputs:
            self.inputs.append(name)
        tangent = {self._varying.index(name): "1.0"} if name in self._varying else {}
        return Value(f"x[{self.inputs.index(name)}]", 0, tangent)


class Program:
    """Several expressions, made into one function of their free names. Values broadcast as usual.

    `definitions` gives the trees of named sub-expressions. `replaced` gives new meanings to names,
    whether they are defined or free. Derivatives are taken with respect to the `varying` names.

    The attribute `inputs` lists the free names, which each need a value. `jumps` lists the varying
    names that enter a step function, such as a comparison or `floor`. `has_slopes` says whether any
    of them reaches a result in another way.
    """

    def __init__(
        self,
        trees: Sequence[ast.expr],
        definitions: Trees = NO_TREES,
        replaced: Trees = NO_TREES,
        varying: Sequence[str] = (),
    ) -> None:
        self._given = trees, dict(definitions), dict(replaced), varying
        scope = _Scope(definitions, replaced, varying)
        results = [scope.tape.evaluate(tree, scope) for tree in trees]
        self.inputs = scope.inputs
        self.names = {*scope, *scope.inputs}  # every name used, whether defined or free
        self.jumps = [varying[k] for k in sorted(scope.tape.jumps)]  # type: ignore[type-var, call-overload]
        self.has_slopes = any(result.tangent for result in results)
        slopes = [", ".join(f"{k}: {code}" for k, code in r.tangent.items()) for r in results]
        parts = [f"({r.code}, {{{entries}}})" for r, entries in zip(results, slopes, strict=True)]
        scope.tape.lines[0].append(f"result = [{', '.join(parts)}]")
        self._code = compile("\n".join(scope.tape.pruned()[0]), "<expressions>", "exec")

    def __reduce__(self) -> tuple[type[Self], tuple[Any, ...]]:
        return type(self), self._given

    def with_slopes(
        self, values: Mapping[str, Any], functions: SimpleNamespace = NUMPY
    ) -> list[tuple[Any, dict[int, Any]]]:
        """Return a pair for each expression: its value, and a dict of its derivatives.

        The dict is keyed by position in `varying`, and leaves out the names on which the expression
        does not depend. `values` has a number, an array, a tensor or a `Lookup` for each of
        `inputs`.
        """
        given = [values[name] for name in self.inputs]
        x = [np.float64(value) if isinstance(value, int | float) else value for value in given]
        scope: dict[str, Any] = {"f": functions, "np": np, "x": x}
        try:
            with np.errstate(all="ignore"):
                exec(self._code, scope)  # it holds the tape's templates, and no user's text
        except ZeroDivisionError:
            raise ModelError("An expression divides by the number 0.") from None
        return scope["result"]

    def __call__(self, values: Mapping[str, Any], functions: SimpleNamespace = NUMPY) -> list[Any]:
        """Return the value of each expression, given `values` for the names in `inputs`."""
        return [value for value, _ in self.with_slopes(values, functions)]
