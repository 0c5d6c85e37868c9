"""The ordinary (not smooth) terms of a formula, evaluated by formulaic.

What they learn from the data, such as means, knots and levels, is kept as plain values, so that a
saved fit can restore it.
"""

import numpy as np
import pandas as pd
from formulaic import ModelMatrix, ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor

from pmc_markov.core.errors import DataError, ModelError
from pmc_markov.core.silence import ignoring, raising
from pmc_markov.core.types import Array, Saved
from pmc_markov.expressions import syntax
from pmc_markov.formula.parsing import ELEMENTWISE, ParsedFormula, factor_tree

_CONTEXT = {name: getattr(np, name) for name in ELEMENTWISE} | {"pi": np.pi}


def _plain_columns(formula: ParsedFormula, table: pd.DataFrame) -> list[str | None] | None:
    """Return the column of each term, if all terms are columns of floats or the intercept.

    The intercept is listed as None. If any term is something else, the result is None.
    """
    columns: list[str | None] = []
    for term in formula.terms:
        first, *others = term.factors
        name = syntax.decode(first.expr)
        if str(term) == "1":
            columns.append(None)
        elif not others and first.eval_method.value == "lookup" and name in formula.columns:
            columns.append(name)
        else:
            return None
    return columns if all(table[name].dtype == float for name in filter(None, columns)) else None


class Terms:
    """Columns for a formula's ordinary terms, learned from `table` or restored from `learned`."""

    def __init__(
        self, formula: ParsedFormula, table: pd.DataFrame, learned: Saved | None = None
    ) -> None:
        self._formula = formula
        self._text = syntax.decode(" + ".join(map(str, formula.terms)))
        self._spec = ModelSpec(
            formula=SimpleFormula(list(formula.terms)),
            output="numpy",
            na_action="ignore",
            transform_state=dict(learned["transforms"]) if learned else {},
            encoder_state={
                factor: (Factor.Kind.CATEGORICAL, {"categories": levels})
                for factor, levels in (learned["levels"] if learned else {}).items()
            },
        )
        self._plain = _plain_columns(formula, table)
        self.names: list[str] = []
        self.terms: list[str] = []
        self.reads: list[set[str]] = []  # for each of `names`, the table's columns that it reads
        if formula.terms:
            self._spec = self._evaluate(table).model_spec
            self.names = [syntax.decode(name) for name in self._spec.column_names]
            self.terms = [
                "Intercept" if str(term) == "1" else syntax.decode(str(term))
                for term, positions in self._spec.term_indices.items()
                for _ in positions
            ]
            self.reads = [
                {
                    name
                    for factor in term.factors
                    for name in syntax.names(factor_tree(factor.expr, ""))
                }
                for term, positions in self._spec.term_indices.items()
                for _ in positions
            ]

    @property
    def learned(self) -> Saved:
        """Means, knots and levels, as plain data."""
        states = self._spec.encoder_state.items()
        levels = {name: s["categories"] for name, (_, s) in states if "categories" in s}
        return {"transforms": self._spec.transform_state, "levels": levels}

    def _evaluate(self, table: pd.DataFrame) -> ModelMatrix:
        """Return formulaic's model matrix for `table`, turning any failure into a ModelError."""
        used = {syntax.encode_name(name): table[name] for name in self._formula.columns}
        try:
            with ignoring(), raising(DataMismatchWarning), np.errstate(all="ignore"):
                frame = pd.DataFrame(used, index=table.index, copy=False)
                return self._spec.get_model_matrix(frame, context=_CONTEXT)
        except Exception as error:  # formulaic passes on whatever a term raises
            cause = syntax.decode(str(error)).splitlines()[0]
            raise ModelError(f"The terms {self._text!r} cannot be evaluated. {cause}") from None

    def columns(self, table: pd.DataFrame) -> Array:
        """Evaluate the terms at `table`, as an array (rows, names). Values must be finite."""
        if self._plain is None:
            matrix = np.asarray(self._evaluate(table), dtype=float)
        else:  # formulaic takes a millisecond for each call, which is as long as a small fit
            matrix = np.ones((len(table), len(self._plain)), order="F")
            for position, name in enumerate(self._plain):
                if name is not None:
                    matrix[:, position] = table[name]
        if not np.isfinite(matrix).all():
            row, position = np.argwhere(~np.isfinite(matrix))[0]
            given = ", ".join(f"{name} = {table[name].iloc[row]}" for name in self._formula.columns)
            raise DataError(
                f"The term {self.names[position]!r} is {matrix[row, position]} where {given}. "
                "Change the term or the value."
            )
        return matrix
