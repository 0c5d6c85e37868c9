"""Smooth terms, spelled as in mgcv: s(), te() and ti().

A smooth is the product of one or more bases, its *margins*. It has one *curve*, or one for each
level of a factor `by`. Each smooth is rotated so that its penalties are diagonal. A penalty is then
one weight for each coefficient, which is also what a prior needs.
"""

import ast
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg

from pmc_markov.core.errors import ModelError, listing
from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Array, Options, Saved
from pmc_markov.expressions import syntax
from pmc_markov.formula import bases
from pmc_markov.tables.states import label

SMOOTHS = ("s", "te", "ti")
_LEAST_K = {"tp": 3, "cr": 3, "cc": 4, "ps": 4, "gp": 3, "re": 1, "mrf": 2}


@dataclass(frozen=True)
class Margin:
    """One basis of a smooth: the only one for s(), and one for each variable in te() and ti()."""

    variables: tuple[str, ...]
    bs: str
    k: int | None


@dataclass(frozen=True)
class SmoothSpec:
    """A smooth as written."""

    code: str
    kind: str
    margins: tuple[Margin, ...]
    by: str | None
    options: Options
    derived: dict[str, ast.expr]  # those of its variables that are functions of columns

    @property
    def variables(self) -> list[str]:
        """The columns that it is a function of."""
        return [name for margin in self.margins for name in margin.variables]

    @property
    def name(self) -> str:
        """Its label without options, such as "s(age)"."""
        return f"{self.kind}({', '.join(self.variables)})" + (f":{self.by}" if self.by else "")

    @property
    def factors(self) -> list[str]:
        """The columns that it reads as labels."""
        return [m.variables[0] for m in self.margins if m.bs in ("re", "mrf")]

    @property
    def values(self) -> list[str]:
        """The columns that it reads other than as `factors`, including `by`."""
        inner = [name for tree in self.derived.values() for name in syntax.names(tree)]
        plain = [n for n in [*self.variables, self.by] if n is not None and n not in self.derived]
        return [name for name in plain + inner if name not in (*self.factors, "pi")]

    @property
    def is_random_effect(self) -> bool:
        """Whether it is one effect for each level of a factor."""
        return self.kind == "s" and self.margins[0].bs == "re" and self.by is None


def _margin(variables: list[str], bs: str, k: int | None, tensor: bool) -> Margin:
    """Check one margin's basis `bs` and size `k`, and return it with any default size filled in."""
    if not isinstance(bs, str) or bs not in _LEAST_K:
        raise ModelError(f"the basis {bs!r} is not known. Use one of {listing(_LEAST_K)}")
    if len(variables) > (2 if bs in ("tp", "gp") else 1):
        raise ModelError(f"bs={bs!r} cannot take {len(variables)} variables. Use te()")
    if k is None and bs not in ("re", "mrf"):
        k = 5 if tensor else (10, 30)[len(variables) - 1] + (len(variables) + 1) * (bs == "gp")
    least = _LEAST_K[bs] + len(variables) - 1
    if k is not None and (not isinstance(k, int) or k < least):
        raise ModelError(f"k must be a whole number of at least {least}")
    return Margin(tuple(variables), bs, k)


def _read(call: ast.expr, code: str) -> SmoothSpec:
    """Check the syntax tree of the smooth written as `code`, and return what it specifies."""
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name) and call.args):
        raise ModelError("write a smooth like s(age, k=10)")
    given = {str(keyword.arg): keyword.value for keyword in call.keywords}
    by = given.pop("by", None)
    if not isinstance(by, ast.Name | None):
        raise ModelError("by must be a plain column")
    if unknown := set(given) - {"bs", "k", "knots", "xt"}:
        raise ModelError(f"it has no option {listing(unknown)}. Use bs, k, by, knots or xt")
    options = {name: ast.literal_eval(node) for name, node in given.items()}
    kind = call.func.id
    variables = [syntax.decode(ast.unparse(node)) for node in call.args]
    knots = np.asarray(options.get("knots", [0, 1]), dtype=float)
    if knots.ndim != 1 or len(knots) < 2 or not (np.diff(knots) > 0).all():
        raise ModelError("knots must be two or more increasing numbers")
    bs = options.get("bs", "tp" if kind == "s" else "cr")
    k = len(knots) if len(knots) > 2 else options.get("k")
    if "knots" in options and (kind != "s" or bs not in ("cr", "cc")):
        raise ModelError("knots are for s() with bs='cr' or bs='cc'")
    groups = [variables] if kind == "s" else [[name] for name in variables]
    each = [x if isinstance(x, list | tuple) else [x] * len(groups) for x in (bs, k)]
    if any(len(x) != len(groups) for x in each):
        raise ModelError("bs and k need one value, or one for each variable of te() or ti()")
    described = zip(groups, *each, strict=True)
    margins = tuple(_margin(names, basis, size, kind != "s") for names, basis, size in described)
    check_limit("basis functions", math.prod(margin.k or 1 for margin in margins))
    pairs = zip(variables, call.args, strict=True)
    derived = {name: node for name, node in pairs if not isinstance(node, ast.Name)}
    by_name = syntax.decode(ast.unparse(by)) if by else None
    spec = SmoothSpec(code, kind, margins, by_name, options, derived)
    if set(spec.factors) & set(derived) or not all(map(syntax.names, derived.values())):
        raise ModelError("its variables must be columns, or functions of numeric ones")
    return spec


def read_smooth(code: str) -> SmoothSpec:
    """Read a smooth's call. Its options are literals; nothing in it is run."""
    try:
        return _read(ast.parse(code, mode="eval").body, code)
    except (ValueError, TypeError, SyntaxError, RecursionError) as error:
        ours = isinstance(error, ModelError)
        cause = str(error).rstrip(".") if ours else "options must be literals"
        raise ModelError(f"The term {syntax.decode(code)[:80]!r} is refused: {cause}.") from None


def _row_products(matrices: list[Array]) -> Array:
    """Return the row-wise Kronecker product of the matrices, which is a tensor product's basis."""
    products = matrices[0]
    for matrix in matrices[1:]:
        products = (products[:, :, None] * matrix[:, None, :]).reshape(len(matrix), -1)
    return products


def _values(margin: Margin, table: pd.DataFrame) -> Array | pd.Categorical:
    """Return a margin's data: a factor for "re" and "mrf", or else an array (rows, variables)."""
    first = table[margin.variables[0]]
    if margin.bs in ("re", "mrf"):
        return pd.Categorical(first).rename_categories(label)
    if any(isinstance(table[name].dtype, pd.CategoricalDtype) for name in margin.variables):
        raise ModelError("a factor can only take bs='re' or bs='mrf'")
    return table[list(margin.variables)].to_numpy(dtype=float)


def _learn_margin(
    spec: SmoothSpec, margin: Margin, table: pd.DataFrame
) -> tuple[bases.Basis, Array]:
    """Learn one margin's basis from the data, and return it with the diagonal of its penalty.

    The basis includes a `rotation`, which is what makes the penalty diagonal.
    """
    x = _values(margin, table)
    if any(table[name].nunique() < 2 for name in margin.variables):
        raise ModelError("a smooth of a constant cannot be fitted")
    distinct = len(table[list(margin.variables)].drop_duplicates())
    if (margin.k or 0) > distinct:
        raise ModelError(f"k={margin.k} is above the {distinct} distinct values. Lower k")
    check_limit("basis functions", margin.k or distinct)
    knots, extra = spec.options.get("knots"), spec.options.get("xt")
    basis, penalty = bases.learn(margin.bs, x, margin.k, knots, extra)
    columns = bases.evaluate(basis, x)
    rotation = np.eye(len(penalty))
    if spec.kind != "s" and margin.bs in ("tp", "gp", "ps"):
        # A tensor penalty treats the coefficients as values of the curve, so make them that.
        grid = np.linspace(x.min(), x.max(), len(penalty))[:, None]
        rotation = np.linalg.pinv(bases.evaluate(basis, grid))
    if spec.kind == "ti":
        rotation = rotation @ linalg.null_space((columns @ rotation).mean(axis=0)[None])
    # This is mgcv's scale, which makes smoothing parameters free of the variable's unit.
    penalty = penalty * np.abs(columns).sum(axis=1).max() ** 2 / np.abs(penalty).sum(axis=0).max()
    penalty = rotation.T @ penalty @ rotation
    if margin.bs == "re" and spec.kind != "ti":
        return basis | {"rotation": rotation}, np.diag(penalty)
    weights, vectors = np.linalg.eigh(penalty)
    # Fix each sign by the curve itself, so that a coefficient means the same on any machine.
    curves = columns @ rotation @ vectors
    vectors *= np.where(np.cos(np.arange(len(curves))) @ curves < 0, -1, 1)
    weights = np.where(weights > 1e-13 * weights[-1], weights, 0.0)
    return basis | {"rotation": rotation @ vectors}, weights


class Smooth:
    """A smooth's columns and penalties, learned from `table` or restored from `learned`."""

    def __init__(self, spec: SmoothSpec, table: pd.DataFrame, learned: Saved | None = None) -> None:
        self.spec = spec
        try:
            self.learned = learned or self._learn(table)
        except ModelError as error:
            cause = str(error).rstrip(".")
            raise ModelError(f"The term {spec.name!r} is refused: {cause}.") from None
        self.penalties: Array = self.learned["penalties"]  # (penalties, columns of one curve)
        levels = self.learned["levels"]
        self.curves = [f"{spec.name}[{level}]" for level in levels] or [spec.name]

    def _products(self, margins: list[bases.Basis], table: pd.DataFrame) -> Array:
        """Evaluate the rotated bases `margins` at `table`, and return their row-wise product."""
        pairs = zip(self.spec.margins, margins, strict=True)
        each = [bases.evaluate(basis, _values(m, table)) @ basis["rotation"] for m, basis in pairs]
        return _row_products(each)

    def _learn(self, table: pd.DataFrame) -> Saved:
        """Learn the smooth from the data, and return it as plain values.

        These are the margins' bases, the `offset` and the matrix `mix` that centre and scale their
        product, the diagonal penalties, and the levels of a factor `by`.
        """
        spec = self.spec
        learned = [_learn_margin(spec, margin, table) for margin in spec.margins]
        margins = [pair[0] for pair in learned]
        weights = [pair[1] for pair in learned]
        check_limit("basis functions", math.prod(len(w) for w in weights))
        penalties = np.array([grid.ravel() for grid in np.meshgrid(*weights, indexing="ij")])
        columns = self._products(margins, table)
        free = penalties.sum(axis=0) == 0
        by = table[spec.by] if spec.by else None
        levels = list(by.cat.categories) if by is not None and by.dtype == "category" else []
        offset, mix = np.zeros(len(free)), np.eye(len(free))
        if spec.kind != "ti" and free.any() and (by is None or levels):
            # Centring leaves one unpenalised direction, the constant, with nothing in it.
            offset = columns.mean(axis=0)
            left, _, right = np.linalg.svd(columns[:, free] - offset[free], full_matrices=False)
            kept = (right * np.where(np.cos(np.arange(len(left))) @ left < 0, -1, 1)[:, None])[:-1]
            mix = np.c_[mix[:, free] @ kept.T, mix[:, ~free]]
            penalties = np.c_[np.zeros((len(penalties), len(kept))), penalties[:, ~free]]
        if spec.margins[0].bs != "re" or len(margins) > 1:
            size = np.sqrt((((columns - offset) @ mix) ** 2).mean(axis=0))
            size = np.where(size > 1e-10 * size.max(), size, 1.0)
            mix, penalties = mix / size, penalties / size**2
        return {
            "margins": margins,
            "offset": offset,
            "mix": mix,
            "penalties": penalties,
            "levels": levels,
        }

    def curve(self, table: pd.DataFrame) -> Array:
        """Return one curve's columns, as (rows, columns), before any `by` variable is applied."""
        try:
            products = self._products(self.learned["margins"], table)
        except ModelError as error:
            raise ModelError(f"The term {self.spec.name!r} cannot be evaluated: {error}.") from None
        return (products - self.learned["offset"]) @ self.learned["mix"]

    def columns(self, table: pd.DataFrame) -> Array:
        """Return the columns of all the `curves` side by side, with the `by` variable applied."""
        curve = self.curve(table)
        levels = self.learned["levels"]
        if self.spec.by is None:
            return curve
        by = table[self.spec.by]
        parts = [by == level for level in levels] if levels else [by]
        return np.hstack([curve * part.to_numpy(dtype=float)[:, None] for part in parts])
