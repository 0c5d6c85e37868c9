"""An analysis as a spreadsheet, in which a reviewer can check each number."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov.core.errors import DataError, ModelError
from pmc_markov.decision.appraisal import Appraisal
from pmc_markov.decision.frontier import CENTRAL
from pmc_markov.expressions.flows import as_text
from pmc_markov.expressions.lookups import Lookup
from pmc_markov.inference.archive import replacing
from pmc_markov.projection.rewards import KINDS

_MOST_ROWS, _MOST_CHARACTERS = 1_048_576, 32_767  # of a sheet, and of a cell
_NARROWEST, _WIDEST = 12, 40  # of a column, in characters

_Row = tuple[Any, ...]  # an input's name, whom it applies to, its value, and any spread


def _values(appraisal: Appraisal, drawn: pd.DataFrame) -> Iterator[_Row]:
    """Yield the point value of each input, with the mean and the central 95% of any draws."""
    values = appraisal.values(0)
    for name in (name for name in appraisal.inputs if name not in appraisal.subgroups.values):
        if isinstance(value := values[name], Lookup):
            for key, entry in zip(value.keys, value.values, strict=True):
                yield f"{value.name}[{key:g}]", None, entry
        elif name in drawn:
            yield name, None, value, drawn[name].mean(), *np.quantile(drawn[name], CENTRAL)
        else:
            yield name, None, value


def _settings(appraisal: Appraisal) -> Iterator[_Row]:
    """Yield what the user wrote for the model, strategies, subgroups, rewards and horizon."""
    request = appraisal.request
    source = appraisal.source
    yield from ((name.strip("'\""), "model", as_text(tree)) for name, tree, _ in source.arrows)
    for name, tree in source.definitions.items():
        if name != "t":
            yield name, "model", as_text(tree)
    for state, tree in (source.opening or {}).items():
        yield f"initial[{source.cells.states[state]}]", "model", as_text(tree)
    for strategy, changes in request.strategies.items():
        for name, x in changes.items():
            yield name, f"strategy {strategy}", "a table" if isinstance(x, pd.Series) else x
    for name, column in request.at.items():
        yield from ((name, f"group {group}", x) for group, x in column.items())
    stated = ["initial", "until", "discount", "cycle", "start", "already", "group"]
    stated += ["correction"] * (not source.continuous)
    waiting = [(name, getattr(request, name)) for name in (*KINDS, *stated)][::-1]
    while waiting:
        name, value = waiting.pop()
        if isinstance(value, Mapping | pd.Series | np.ndarray | list):
            parts = value.items() if isinstance(value, Mapping | pd.Series) else enumerate(value)
            waiting += [(f"{name}[{key}]", part) for key, part in parts][::-1]
        elif value is not None:
            yield name, None, value


def inputs_table(
    appraisal: Appraisal, drawn: pd.DataFrame, assumed: Mapping[str, Any]
) -> pd.DataFrame:
    """Return a row for each input and setting of an analysis, and for each value it assumed."""
    rows = [*_values(appraisal, drawn), *_settings(appraisal)]
    rows += [(name, "assumed", value) for name, value in assumed.items()]
    columns = ["input", "applies_to", "value", "mean", "lower", "upper"]
    padded = [row + (None,) * (len(columns) - len(row)) for row in rows]
    return pd.DataFrame(padded, columns=columns, dtype=object).set_index("input")


def write_sheets(path: str | os.PathLike[str], sheets: Mapping[str, pd.DataFrame]) -> None:
    """Write each table, with its index, to a sheet of an .xlsx file. Text is never a formula."""
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.utils import get_column_letter

    if not os.fspath(path).casefold().endswith(".xlsx"):
        raise ModelError(f"to_excel writes an .xlsx file, so {os.fspath(path)!r} must end in that.")
    for name, table in sheets.items():
        if len(table) >= _MOST_ROWS:
            raise ModelError(
                f"The sheet {name!r} needs {len(table):,} rows, but the limit is {_MOST_ROWS:,}. "
                "Write breakdown(by_time=True) and occupancy() with to_csv instead."
            )
    book = Workbook()
    book.remove(book.active)
    for name, table in sheets.items():
        sheet, labels = book.create_sheet(name), table.index.to_frame(index=False)
        columns = [(title, x.tolist()) for part in (labels, table) for title, x in part.items()]
        sheet.freeze_panes = "A2"
        for j, (title, values) in enumerate(columns, 1):
            longest = max(len(x) for x in (title, *values) if isinstance(x, str))
            width = np.clip(longest + 2, _NARROWEST, _WIDEST)
            sheet.column_dimensions[get_column_letter(j)].width = int(width)
            for i, value in enumerate((title, *values), 1):
                if isinstance(value, int | float | np.number) and np.isfinite(value):
                    sheet.cell(i, j, value)
                elif np.ndim(value) or not pd.isna(value):
                    if (
                        ILLEGAL_CHARACTERS_RE.search(text := str(value))
                        or len(text) > _MOST_CHARACTERS
                    ):
                        raise DataError(
                            f"A spreadsheet cannot hold the text {text[:80]!r}. Change it."
                        )
                    cell = sheet.cell(i, j, text)
                    cell.data_type, cell.quotePrefix = "s", True  # even after someone edits it
    with replacing(path) as file:
        book.save(file)
