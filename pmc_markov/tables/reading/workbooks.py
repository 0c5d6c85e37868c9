"""Reading spreadsheets: .xlsx with openpyxl, .ods with calamine, and .xls with xlrd.

Each sheet becomes a `CellGrid` of raw cells, in which `grids.table_in` finds the table.
"""

import io
import re
import zipfile
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pmc_markov.core.errors import DataError, DataWarning, listing, warn
from pmc_markov.core.limits import check_limit
from pmc_markov.core.silence import ignoring
from pmc_markov.tables.columns import UNCOMPUTED
from pmc_markov.tables.reading.grids import CellGrid, table_in
from pmc_markov.tables.reading.style import CELLS, UNPACKED, Style, named

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet as Sheet

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")
# Built-in East Asian and Thai styles of dates and times, which openpyxl lacks (ECMA-376, 18.8.30).
_LOCAL_DATES = {*range(27, 37), *range(50, 59), *range(71, 82)}
# An OpenDocument cell that shows an error stores a blank or a zero, which would be read instead.
_ERROR_CELL = re.compile(
    rb'<[^<>]*calcext:value-type="error"[^<>]*>'
    rb"|<[^<>]*table:formula=[^<>]*>(?=\s*<text:p>(?:#[A-Z]|Err:))"
)
_STORED = re.compile(rb' (?:office|calcext):(?:string-)?value(?:-type)?="[^"]*"')
_NO_RESULT = re.compile(rb"<table:table-cell(?![^<>]*value-type)(?=[^<>]*table:formula=[^<>]*/>)")
_TEXT_CELL = b'<table:table-cell office:value-type="string"'
# calamine leaves a duration as text, if it is negative or lasts a day.
_DURATION = re.compile(r"(-?)PT(\d+)H(\d+)M(\d+\.?\d*)S")


def _first_table(grids: Mapping[str, CellGrid], style: Style) -> pd.DataFrame:
    """Return the table in the first sheet that has several rows and columns, unlike one of notes.

    Failing that, the first sheet that is not empty is read. A warning names any tables left unread.
    """
    tabular = [name for name, grid in grids.items() if min(len(grid.lines), len(grid.columns)) > 1]
    if not (found := tabular or [name for name, grid in grids.items() if grid.columns]):
        raise DataError("It is empty.")
    if len(tabular) > 1:
        warn(
            f"The sheet {found[0]!r} was read, but not {listing(tabular[1:])}. Choose one with "
            "pmm.read_table(path, sheet=...).",
            DataWarning,
        )
    return table_in(grids[found[0]], style._replace(sep=None))


def _grid(rows: Iterable[Iterable[Hashable]], style: Style) -> CellGrid:
    """Return a grid of a sheet's rows and columns that hold anything.

    Only filled cells are kept on the way, so one distant cell does not cost memory for all those
    before it.
    """
    kept, used = {}, set[int]()
    for line, row in enumerate(rows, 1):
        cells = {k: cell for k, cell in enumerate(row) if cell is not None and cell != ""}
        if cells and line > (style.skiprows or 0):
            kept[line] = cells
            used.update(cells)
            check_limit(CELLS, len(used) * len(kept))
    columns = [np.array([row.get(k, "") for row in kept.values()], object) for k in sorted(used)]
    return CellGrid(columns, np.array(list(kept), int), np.full(len(kept), len(used)))


def _sheets(names: list[str], visible: list[bool], style: Style) -> list[str]:
    """Return the names of the sheets to read: the one that the user chose, or all visible ones."""
    shown = [name for name, is_visible in zip(names, visible, strict=True) if is_visible]
    return shown if style.sheet is None else [named(names, style.sheet)]


def _shown(cell: "ReadOnlyCell") -> Hashable:
    """A cell's value: a date if its style says so, or a code with its format's leading zeros."""
    value = cell.value
    if type(value) in (int, float) and cell.style_array.numFmtId in _LOCAL_DATES:
        from openpyxl.utils.datetime import from_excel

        return from_excel(value, cell.parent.parent.epoch)
    if type(value) is int and value >= 0 and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    return value


def _rows(sheet: "Sheet", formulas: "Sheet | None", stale: bool) -> Iterator[list[Hashable]]:
    """Yield the values in each row of an openpyxl sheet, with `UNCOMPUTED` for a missing result.

    `formulas` is the same sheet loaded with its formulas, or None if the workbook has none. If the
    workbook is `stale`, a formula's stored result of zero counts as missing too.
    """
    sheet.reset_dimensions()  # some programs record them wrongly
    if formulas is None:
        yield from ([_shown(cell) for cell in row] for row in sheet.iter_rows())
        return
    formulas.reset_dimensions()
    for row, written in zip(sheet.iter_rows(), formulas.iter_rows(), strict=True):
        lacking = (
            source.data_type == "f"
            and ((cell.value is None and cell.data_type == "n") or (stale and cell.value == 0))
            for cell, source in zip(row, written, strict=True)
        )
        pairs = zip(row, lacking, strict=True)
        yield [UNCOMPUTED if lacks else _shown(cell) for cell, lacks in pairs]


def _excel(content: bytes, archive: zipfile.ZipFile, style: Style) -> pd.DataFrame:
    """Return the table in an .xlsx workbook. `archive` is the same `content`, opened as a zip."""
    import openpyxl

    parts = [name for name in archive.namelist() if name.endswith(".xml")]
    computes = any(_FORMULA.search(archive.read(name)) for name in parts if "worksheets/" in name)
    # A program that cannot compute may store zeros, and ask that they be worked out on opening.
    stale = any(b'fullCalcOnLoad="1"' in archive.read(x) for x in parts if "workbook" in x)
    with ignoring():  # about styles and extensions
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        written = openpyxl.load_workbook(io.BytesIO(content), read_only=True) if computes else None
        names = [sheet.title for sheet in book.worksheets]
        visible = [sheet.sheet_state == "visible" for sheet in book.worksheets]
        grids = {
            name: _grid(_rows(book[name], written[name] if written else None, stale), style)
            for name in _sheets(names, visible, style)
        }
    return _first_table(grids, style)


def _showing_errors(archive: zipfile.ZipFile) -> bytes:
    """Return an OpenDocument file in which each error has its text as its value."""

    def as_text(tag: re.Match[bytes]) -> bytes:
        return _STORED.sub(b"", tag[0]).replace(b"<table:table-cell", _TEXT_CELL)

    uncomputed = _TEXT_CELL + f' office:string-value="{UNCOMPUTED}"'.encode()
    with zipfile.ZipFile(changed := io.BytesIO(), "w") as new:
        for name in archive.namelist():
            part = archive.read(name)
            if name == "content.xml":
                part = _ERROR_CELL.sub(as_text, _NO_RESULT.sub(uncomputed, part))
            new.writestr(name, part)
    return changed.getvalue()


def _with_duration(cell: Any) -> Hashable:
    """Return an OpenDocument cell as a duration if it spells one, and otherwise as it is."""
    if not (isinstance(cell, str) and (found := _DURATION.fullmatch(cell))):
        return cell
    hours, minutes, seconds = (float(found[1] + part) for part in found.groups()[1:])
    return pd.Timedelta(hours=hours, minutes=minutes, seconds=seconds)


def _open_document(content: bytes, style: Style) -> pd.DataFrame:
    """Return the table in an OpenDocument spreadsheet."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    visible = [sheet.visible == SheetVisibleEnum.Visible for sheet in book.sheets_metadata]
    grids = {}
    for name in _sheets(book.sheet_names, visible, style):
        sheet = book.get_sheet_by_name(name)
        check_limit(CELLS, (sheet.total_height + 1) * (sheet.total_width + 1))
        grids[name] = _grid(
            (map(_with_duration, x) for x in sheet.to_python(skip_empty_area=False)), style
        )
    return _first_table(grids, style)


def zipped(content: bytes, style: Style) -> pd.DataFrame:
    """Return the table in a zipped workbook, which is Excel's from 2007 on, or OpenDocument's."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_limit(UNPACKED, sum(member.file_size for member in archive.infolist()))
        if any(name.endswith("workbook.xml") for name in archive.namelist()):
            return _excel(content, archive, style)
        if "content.xml" in archive.namelist():
            return _open_document(_showing_errors(archive), style)
    raise DataError("It is a zip, but no workbook. Unpack it, or save it as .xlsx.")


def old_excel(content: bytes, style: Style) -> pd.DataFrame:
    """Return the table in an Excel workbook from before 2007, which is not compressed."""
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: xlrd.sheet.Cell) -> Hashable:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return cell.value

    grids = {
        name: _grid((map(value, row) for row in book.sheet_by_name(name).get_rows()), style)
        for name in _sheets(book.sheet_names(), [not x.visibility for x in book.sheets()], style)
    }
    return _first_table(grids, style)
