"""Several formulas over one table: their coefficients, columns, scaling and penalties.

Each formula gives one linear *predictor*, such as the log rate of an arrow. The *pool* holds the
columns of all the formulas, each just once. *Standardised* coefficients are those of the centred
and scaled columns. What terms have *learned* is what they took from the data, such as means, knots
and levels, which a saved fit restores.
"""

import ast
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.errors import DataError, ModelError, listing, suggestion
from pmc_markov.core.limits import check_limit
from pmc_markov.core.types import Array, Arrows, Formulas, Saved
from pmc_markov.expressions import syntax
from pmc_markov.formula.parsing import ParsedFormula, parse_formula
from pmc_markov.formula.smooths import Smooth
from pmc_markov.formula.terms import Terms
from pmc_markov.tables.states import arrow_name, as_list, label, respelled

Shared = Mapping[str, Iterable[Arrows]]  # by term, the arrows that have one coefficient for it

_HIGHEST_PEAK = 1e3  # of a scaled column between the data's rows; more could overflow a search
# Limits on the root mean square of what a scaled column adds to those before it. Below the first it
# nearly repeats them, and below the second it adds nothing but rounding error.
_NEARLY_REPEATED, _REPEATED = 0.02, 1e-10
_SOME_ROWS = 5000


def by_arrow(formulas: Formulas | None, argument: str) -> dict[str, str]:
    """Return a formula for each arrow, keyed by the arrow's standard spelling.

    `formulas` maps arrows to formulas, or lists arrows, which then get the formula "1". `argument`
    names it in error messages.
    """
    constants = [(arrow, "1") for arrow in as_list(formulas)]
    pairs = formulas.items() if isinstance(formulas, Mapping) else constants
    result: dict[str, str] = {}
    for arrow, formula in pairs:
        if (name := arrow_name(arrow)) in result:
            raise ModelError(f"{argument} gives the arrow {name!r} twice. Keep one.")
        if not isinstance(formula, str) and formula != 1:
            raise ModelError(f"The formula for {name!r} must be text, such as '1' or 'age + sex'.")
        result[name] = str(formula)
    return result


def needed_columns(formulas: Iterable[str]) -> list[str]:
    """Return the names of the columns that the formulas read, each once."""
    return list(dict.fromkeys(name for text in formulas for name in parse_formula(text).columns))


def read_covariates(
    formulas: Iterable[str], frame: pd.DataFrame, supplied: Iterable[str] = ()
) -> pd.DataFrame:
    """Return a table of the columns that the formulas read, as floats and factors.

    Columns that the caller computes, named in `supplied`, are left out. The first of those is the
    time, and a formula that spells it differently is refused.
    """
    parsed = [parse_formula(text) for text in formulas]
    skipped = set(supplied)
    names = dict.fromkeys(n for formula in parsed for n in formula.columns if n not in skipped)
    for time in [name for name in list(supplied)[:1] if tables.has_column(frame, name)]:
        clock = tables.column(frame, time).name
        for name in (name for name in names if tables.column(frame, name).name == clock):
            raise ModelError(
                f"A formula has {name!r} for the time. Spell it {time!r}, so it moves."
            )
    values = {n for formula in parsed for n in formula.columns if n not in formula.factors}
    read = {n: tables.covariate(tables.column(frame, n), factor=n not in values) for n in names}
    return pd.DataFrame(read, index=pd.RangeIndex(len(frame)), copy=False)


def _numbers(values: pd.Series, missing: bool) -> Array:
    """Read new values of a numeric covariate, in which true and false may stand for 1 and 0."""
    if not pd.api.types.is_numeric_dtype(values):
        words = {text.casefold() for text in tables.labels(values, missing).categories}
        if words and words <= {"true", "false"}:
            return tables.covariate(values)
    return tables.numbers(values, missing)


@dataclass(frozen=True)
class Curve:
    """One fitted smooth: the coefficients at `positions` times the columns of `smooth`."""

    smooth: Smooth
    positions: Array


@dataclass(frozen=True)
class _Column:
    """One column that a formula offers, with its name and the term that it comes from."""

    position: int  # in the pool of all the formulas' columns
    name: str
    term: str
    smooth: Smooth | None = None
    curve: str = ""


class Design:
    """Linear predictors, one for each labelled formula.

    The optimiser works on centred and scaled columns; `to_user` maps its coefficients to the
    user's. Predictors draw on one pool of columns, so a term that many use is stored once.
    Each row of `entries` is a column of the pool, the predictor it enters and its coefficient.
    Each row of `offsets` is a column and a predictor that it is simply added to.

    A predictor whose label is in `scalars` is one number, with that label ("owner: name") as its
    name. `units` gives a typical change in each predictor for which that is far from one.
    `weights` gives the frequency weight of each row of the table. `log_spreads` names further
    coefficients (the log standard deviations of random effects), which come last and are in no
    predictor.
    """

    def __init__(
        self,
        formulas: Mapping[str, str],
        table: pd.DataFrame,
        shared: Shared | None = None,
        learned: Saved | None = None,
        scalars: Iterable[str] = (),
        units: Mapping[str, float] | None = None,
        weights: Array | None = None,
        log_spreads: Iterable[str] = (),
    ) -> None:
        self.log_spreads = list(log_spreads)
        texts = {
            name: f"0 + I({ast.unparse(tree)})"
            for text in formulas.values()
            for spec in parse_formula(text).smooths
            for name, tree in spec.derived.items()
        }
        self._derived = {name: Terms(parse_formula(text), table) for name, text in texts.items()}
        # Below the data, log(time) is unbounded, and a smooth that was extrapolated there could
        # have no finite integral. So such an argument is held at its least value in the data.
        self._floors = {
            name: terms.columns(table).min() if parse_formula(texts[name]).steep else -np.inf
            for name, terms in self._derived.items()
        }
        table = self._with_derived(table)
        self._scalars = set(scalars)
        self.labels = list(formulas)
        self.formulas = dict(formulas)
        self.weights = weights
        self.table = table  # what the terms learned their means and knots from
        self.variables = needed_columns(formulas.values())
        self._kinds = table[self.variables].dtypes
        self._sources: dict[str, tuple[Terms | Smooth, list[int]]] = {}
        self._pool: dict[str, int] = {}
        offered = [self._offer(text, table, learned or {}) for text in formulas.values()]
        self._assign(offered, self._groups(shared or {}, offered))
        self.offsets = self._offsets(table, learned or {})
        self._standardise(table, weights)
        self.unit = np.ones(len(self.names))  # of each standardised coefficient
        by_predictor = np.array([(units or {}).get(name, 1.0) for name in self.labels])
        self.unit[self.entries[:, 2]] = by_predictor[self.entries[:, 1]]
        self.to_user *= self.unit
        self.typical = {
            name: values.cat.categories[0]
            if values.dtype == "category"
            else float(np.average(values, weights=weights))
            for name, values in table[self.variables].items()
        }
        for name, levels in self._recoded().items():
            self.typical[name] = levels[0]

    @property
    def learned(self) -> Saved:
        """What the terms learned from the data, as plain values."""
        return {key: source.learned for key, (source, _) in self._sources.items()}

    def _with_derived(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the table with a column for each expression inside a smooth, such as log(time)."""
        more = {
            name: np.maximum(terms.columns(table)[:, 0], self._floors[name])
            for name, terms in self._derived.items()
        }
        return table.assign(**more) if more else table

    @property
    def column_names(self) -> list[str]:
        """The names of the pool's columns."""
        return list(self._pool)

    @property
    def reads(self) -> list[set[str]]:
        """The variables on which each standardised column of the pool depends."""
        reads = [set[str]() for _ in self._pool]
        for source, positions in self._sources.values():
            for k, position in enumerate(positions):
                if isinstance(source, Smooth):
                    names = {*source.spec.values, *source.spec.factors}
                else:
                    names = source.reads[k]
                reads[position] = names & set(self.variables)
        if self._mix is None:
            return reads
        return [set[str]().union(*(reads[i] for i in np.flatnonzero(mix))) for mix in self._mix.T]

    def _recoded(self) -> dict[str, list[float]]:
        """Return the levels of each numeric column that a term such as C(x) treats as labels."""
        found = {}
        for source, _ in self._sources.values():
            if isinstance(source, Smooth):
                numeric = [n for n in source.spec.factors if self._kinds[n] != "category"]
                for name in numeric:
                    basis = source.learned["margins"][source.spec.variables.index(name)]
                    found[name] = [float(level) for level in basis["levels"]]
                continue
            for code, levels in source.learned["levels"].items():
                name = syntax.decode(code.removeprefix("C(").split(",")[0].removesuffix(")"))
                if name in self.variables and self._kinds[name] != "category":
                    found[name] = levels
        return found

    def _place(self, key: str, source: Terms | Smooth, names: list[str]) -> list[int]:
        """Register a source of columns under `key`, and return their positions in the pool."""
        positions = [self._pool.setdefault(name, len(self._pool)) for name in names]
        self._sources[key] = source, positions
        return positions

    def _offer(self, text: str, table: pd.DataFrame, learned: Saved) -> list[_Column]:
        """Add a formula's columns to the pool, and return a description of each."""
        formula: ParsedFormula = parse_formula(text)
        terms: Any = self._sources[text][0] if text in self._sources else None
        terms = terms or Terms(formula, table, learned.get(text))
        positions = self._place(text, terms, terms.names)
        columns = [_Column(*c) for c in zip(positions, terms.names, terms.terms, strict=True)]
        if len({spec.name for spec in formula.smooths}) < len(formula.smooths):
            raise ModelError(f"The formula {text!r} has the same smooth twice. Keep one.")
        for spec in formula.smooths:
            key = f"smooth {spec.code}"
            smooth: Any = self._sources[key][0] if key in self._sources else None
            smooth = smooth or Smooth(spec, table, learned.get(key))
            parts = [(c, j + 1) for c in smooth.curves for j in range(smooth.penalties.shape[1])]
            positions = self._place(key, smooth, [f"{key} {part}" for part in parts])
            for position, (curve, j) in zip(positions, parts, strict=True):
                columns.append(_Column(position, f"{curve}[{j}]", spec.name, smooth, curve))
        if not columns and not formula.offsets:
            raise ModelError(f"The formula {text!r} has no terms. Use '1' for a constant.")
        return columns

    def _offsets(self, table: pd.DataFrame, learned: Saved) -> Array:
        """Add the offsets' columns to the pool, and return rows of (column, predictor)."""
        pairs = []
        for predictor, text in enumerate(self.formulas.values()):
            for offset in parse_formula(text).offsets:
                key = f"offset {offset}"
                terms = Terms(parse_formula(offset), table, learned.get(key))
                if terms.learned["levels"] or len(terms.names) != 1:
                    raise ModelError(f"An offset in {text[:80]!r} must be one column of numbers.")
                pairs.append((*self._place(key, terms, [key]), predictor))
        return np.array(pairs, np.int64).reshape(-1, 2)

    @property
    def all_entries(self) -> Array:
        """The rows (column, predictor, coefficient) of `entries`, followed by those of offsets.

        Offsets are given an extra coefficient, after the last, whose value is always 1.
        """
        last = np.full(len(self.offsets), len(self.names))
        return np.vstack([self.entries, np.c_[self.offsets, last]])

    def _groups(
        self, shared: Shared, offered: list[list[_Column]]
    ) -> dict[tuple[int, int], tuple[int, ...]]:
        """Read `shared`, and map each shared (predictor, column) to its group of predictors."""
        if not isinstance(shared, Mapping):
            raise ModelError("shared must map terms to arrows: {'age': ['1 -> 2', '1 -> 3']}.")
        groups: dict[tuple[int, int], tuple[int, ...]] = {}
        for given, lists in shared.items():
            term = "Intercept" if label(given) == "1" else label(given).replace("`", "")
            if term.split("(")[0] in ("s", "te", "ti") and "=" in term:
                term = parse_formula(given).smooths[0].name
            lists = as_list(lists)
            for arrows in [lists] if all(isinstance(a, str) for a in lists) else lists:
                names = self._labels_of(as_list(arrows), term)
                wanted = "Intercept" if set(names) <= self._scalars else term
                if unknown := [name for name in names if name not in self.labels]:
                    raise ModelError(f"shared names {listing(unknown)}, which the model lacks.")
                members = tuple(sorted({self.labels.index(name) for name in names}))
                found = [self._matching(wanted, member, offered[member]) for member in members]
                if any(positions != found[0] for positions in found):
                    raise ModelError(f"To be shared, {term!r} must be written alike on each arrow.")
                for member, positions in zip(members, found, strict=True):
                    for position in positions:
                        if groups.setdefault((member, position), members) != members:
                            raise ModelError(f"shared puts {term!r} of one arrow in two groups.")
        return groups

    def _labels_of(self, given: list[str], term: str) -> list[str]:
        """Return the labels of the predictors that a list in `shared` names.

        Arrows mean rates if the model has them all, and otherwise misclassification errors.
        """
        names = []
        for text in given:
            if isinstance(text, str) and "->" not in text:
                name = " | ".join(label(part) for part in text.split("|"))
            else:
                name = arrow_name(text)
            names.append(f"{name}: {term}" if f"{name}: {term}" in self._scalars else name)
        errors = [name.replace(" -> ", " recorded as ") for name in names]
        are_errors = not set(names) <= set(self.labels) and set(errors) <= set(self.labels)
        return errors if are_errors else names

    def _coefficient_name(self, members: tuple[int, ...], column: str) -> str:
        """Return the name "owners: column" of a coefficient of the predictors `members`."""
        owners = [self.labels[member] for member in members]
        if owners[0] in self._scalars:
            column = owners[0].rpartition(": ")[2]
            owners = [owner.rpartition(": ")[0] for owner in owners]
        return f"{', '.join(owners)}: {column}"

    def position(self, predictor: str) -> int:
        """Return the position of the coefficient of a predictor that is one of the scalars."""
        return int(self.entries[self.entries[:, 1] == self.labels.index(predictor), 2][0])

    def _matching(self, term: str, predictor: int, columns: list[_Column]) -> list[int]:
        """Return the pool positions of those of a predictor's `columns` that `term` names."""
        wanted = term.replace(" ", "")
        found = [
            c.position
            for c in columns
            if wanted in (c.term.replace(" ", ""), "" if c.smooth else c.name.replace(" ", ""))
        ]
        if not found:
            raise ModelError(
                f"shared names {term!r}, which is not in the formula for "
                f"{self.labels[predictor]!r}. {suggestion(term, [c.term for c in columns])}"
            )
        return found

    def _assign(
        self, offered: list[list[_Column]], groups: dict[tuple[int, int], tuple[int, ...]]
    ) -> None:
        """Give each column of each predictor its coefficient, and gather the smooths' penalties."""
        index: dict[str, int] = {}
        entries: list[tuple[int, int, int]] = []
        curves: dict[str, tuple[Smooth, dict[int, None]]] = {}
        for predictor, columns in enumerate(offered):
            for c in columns:
                members = groups.get((predictor, c.position), (predictor,))
                k = index.setdefault(self._coefficient_name(members, c.name), len(index))
                entries.append((c.position, predictor, k))
                if c.smooth:
                    curve_name = self._coefficient_name(members, c.curve)
                    curves.setdefault(curve_name, (c.smooth, {}))[1][k] = None
        check_limit("coefficients", len(index))
        if not index:
            raise ModelError("There is nothing to fit: the formulas have only offsets.")
        index |= {name: len(index) + k for k, name in enumerate(self.log_spreads)}
        self.names = list(index)
        self.entries = np.array(entries, dtype=np.int64)
        self.curves = {name: Curve(s, np.array(list(ks))) for name, (s, ks) in curves.items()}
        self.smoothed = np.zeros(len(index), dtype=bool)
        self.penalties: dict[str, Array] = {}
        self.mean_squares = np.ones(len(index))  # of each smooth's columns
        for name, curve in self.curves.items():
            if curve.smooth.spec.margins[0].bs == "re" and len(curve.smooth.spec.margins) == 1:
                self.mean_squares[curve.positions] = 1 / len(curve.positions)
            self.smoothed[curve.positions] = True
            margins = curve.smooth.spec.margins
            for margin, weights in zip(margins, curve.smooth.penalties, strict=True):
                key = name if len(curve.smooth.penalties) == 1 else f"{name}[{margin.variables[0]}]"
                self.penalties[key] = np.zeros(len(index))
                self.penalties[key][curve.positions] = weights

    def make_room(self, others: pd.DataFrame, weights: Array) -> None:
        """If a scaled column is huge in the rows `others`, scale again with its peak as a row."""
        heights = np.abs(self.columns(others, standardised=True))
        if (is_huge := (heights > _HIGHEST_PEAK).any(axis=0)).any():
            peaks = others.iloc[heights[:, is_huge].argmax(axis=0)]
            weights = np.r_[[weights.mean()] * len(peaks), weights]
            self._standardise(pd.concat([peaks, self.table], ignore_index=True), weights)
            self.to_user *= self.unit

    def _standardise(self, table: pd.DataFrame, weights: Array | None) -> None:
        """Choose each column's centre and scale, and build the matrix `to_user`.

        Intercepts and the columns of smooths are left as they are.
        """
        column, predictor, coefficient = self.entries.T
        constant = column == self._pool.get("Intercept", -1)
        self.is_intercept = np.isin(np.arange(len(self.names)), coefficient[constant])
        unshared = constant & (np.bincount(coefficient)[coefficient] == 1)
        intercept = np.full(len(self.labels), -1)
        intercept[predictor[unshared]] = coefficient[unshared]
        self._centre = np.zeros(len(self._pool))
        self._scale = np.ones(len(self._pool))
        raw = self.columns(table)
        for j in np.unique(column[~constant & ~self.smoothed[coefficient]]):
            # A column can be centred only where an unshared intercept takes up the shift.
            if (intercept[predictor[column == j]] >= 0).all():
                self._centre[j] = (
                    np.average(raw[:, j], weights=weights) if np.ptp(raw[:, j]) else raw[0, j]
                )
            self._scale[j] = (
                np.sqrt(np.average((raw[:, j] - self._centre[j]) ** 2, weights=weights)) or 1.0
            )
        self.to_user = np.eye(len(self.names))
        self.to_user[coefficient, coefficient] = 1 / self._scale[column]
        shift = -self._centre[column] / self._scale[column]
        np.add.at(self.to_user, (intercept[predictor], coefficient), shift)
        self._mix: Array | None = None
        self._separate((raw[:: 1 + len(raw) // _SOME_ROWS] - self._centre) / self._scale)

    def _separate(self, scaled: Array) -> None:
        """Replace a column that nearly repeats others of its variable by its residual on them.

        The square of a calendar year is such a column. Left as it is, its coefficient would seem
        undetermined. `scaled` holds some rows of the scaled pool. This sets `_mix`, which makes the
        replacement, and corrects `to_user`.
        """
        plain = self.entries[~(self.is_intercept | self.smoothed)[self.entries[:, 2]]]
        members: dict[int, dict[int, list[int]]] = {}  # by column and coefficient, the predictors
        for column, predictor, k in plain.tolist():
            members.setdefault(column, {}).setdefault(k, []).append(predictor)
        owners = {j: {tuple(users): k for k, users in by.items()} for j, by in members.items()}
        uses = [{name for name in self.variables if name in text} for text in self._pool]
        mix = np.eye(len(self._pool))
        # What a column adds to all those before it is the least that it can add to some of them.
        least = np.abs(np.diag(np.linalg.qr(scaled[:, sorted(owners)], mode="r")))
        enough = _NEARLY_REPEATED * np.sqrt(len(scaled))
        apart = {j for j, added in zip(sorted(owners), least, strict=False) if added >= enough}
        for j in (j for j in owners if j not in apart):
            earlier = [
                i
                for i in owners
                if i < j and uses[i] & uses[j] and owners[j].keys() <= owners[i].keys()
            ]
            if not earlier or uses[j] <= set(self._kinds.index[self._kinds == "category"]):
                continue
            others = scaled[:, earlier] if self._mix is None else scaled @ mix[:, earlier]
            slopes = np.linalg.lstsq(others, scaled[:, j], rcond=None)[0]
            left = np.sqrt(np.mean((scaled[:, j] - others @ slopes) ** 2))
            if _REPEATED < left < _NEARLY_REPEATED:
                mix[:, j] = (mix[:, j] - mix[:, earlier] @ slopes) / left
                for group, k in owners[j].items():
                    before = self.to_user[:, [owners[i][group] for i in earlier]]
                    self.to_user[:, k] = (self.to_user[:, k] - before @ slopes) / left
                self._mix = mix

    def columns(self, table: pd.DataFrame, standardised: bool = False) -> Array:
        """Evaluate the pool at the rows of `table`, giving the shape (rows, columns)."""
        check_limit("values in one result", len(table) * len(self._pool))
        pool = np.empty((len(table), len(self._pool)), order="F")
        table = self._with_derived(table)
        for source, positions in self._sources.values():
            pool[:, positions] = source.columns(table)
        if standardised:
            pool -= self._centre
            pool /= self._scale
            pool = pool if self._mix is None else pool @ self._mix
        return pool

    def slopes(self, coefficients: Array) -> Array:
        """Arrange coefficients (..., coefficients) as matrices (..., columns, predictors).

        The predictors are then `columns @ slopes`, offsets included.
        """
        matrix = np.zeros((*coefficients.shape[:-1], len(self._pool), len(self.labels)))
        matrix[..., self.entries[:, 0], self.entries[:, 1]] = coefficients[..., self.entries[:, 2]]
        matrix[..., self.offsets[:, 0], self.offsets[:, 1]] = 1
        return matrix

    def contrasts(self, columns: Array) -> Array:
        """Return the predictors' gradients at `columns`, as (rows, predictors, coefficients)."""
        result = np.zeros((len(columns), len(self.labels), len(self.names)))
        result[:, self.entries[:, 1], self.entries[:, 2]] = columns[:, self.entries[:, 0]]
        return result

    def constant_at(self, levels: Array, columns: Array) -> Array:
        """Return standardised coefficients that hold each predictor near a constant level.

        `levels` has a value for each predictor, and `columns` is the standardised pool. Only
        intercepts are used where there are any, and the fit is by least squares.
        """
        _, predictor, coefficient = self.entries.T
        bare = np.setdiff1d(predictor, predictor[self.is_intercept[coefficient]])
        free = self.is_intercept.copy()
        # A predictor with no intercept must reach its level through its other coefficients.
        free[coefficient[np.isin(predictor, bare)]] = True
        free &= ~self.smoothed
        rows = columns[:: max(1, len(columns) // 200)] if len(bare) else columns[:1]
        matrix = self.contrasts(rows)[:, :, free].reshape(-1, free.sum())
        result = np.zeros(len(free))
        levels = levels - columns.mean(axis=0) @ self.slopes(result)  # what the offsets add
        result[free] = np.linalg.lstsq(matrix, np.tile(levels, len(rows)), rcond=None)[0]
        return result / self.unit

    def conform(
        self, frame: pd.DataFrame, supplied: Iterable[str] = (), missing: bool = False
    ) -> pd.DataFrame:
        """Return new covariates with the types and levels of the fitted ones.

        An absent column gets its typical value, and an unseen level is refused. Columns that the
        caller computes, named in `supplied`, are left out. A blank is refused, unless `missing`.
        """
        recoded, frame = self._recoded(), tables.spelled(frame, self.variables)
        result = pd.DataFrame(index=pd.RangeIndex(len(frame)))
        for name in [n for n in self.variables if n not in set(supplied)]:
            kind = self._kinds[name]
            values = frame[name] if name in frame else pd.Series(self.typical[name], frame.index)
            if kind == "category":
                levels = list(kind.categories)
                labels = tables.labels(values, missing)
                read = np.asarray(labels.rename_categories(respelled(labels.categories, levels)))
            else:
                levels = recoded.get(name, [])
                read = _numbers(values, missing)
            if levels and (unseen := [x for x in pd.unique(read) if x not in levels and x == x]):
                terms = [text for text in self.formulas.values() if name in needed_columns([text])]
                raise DataError(
                    f"The term {name!r} of {terms[0][:80]!r} has no level {label(unseen[0])!r}. "
                    + suggestion(label(unseen[0]), map(label, levels))
                )
            result[name] = pd.Categorical(read, dtype=kind) if kind == "category" else read
        return result
