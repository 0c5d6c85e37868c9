"""Each type of column that a format allows is read rightly, or refused by name."""

import datetime
import decimal
import io
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest

import pmc_markov as pmm
from pmc_markov import tables
from pmc_markov.tables import files
from pmc_markov.tables.reading.style import Style

KINDS = Path(__file__).with_name("files") / "kinds.RData"
DAY = pd.Timestamp("2020-01-01")


def values(column):
    return [None if pd.isna(x) else x for x in column]


def test_the_types_of_r():
    table = files.read(KINDS, Style(sheet="kinds", for_model=True))
    assert table["age"].to_numpy().tolist() == [[60, 61], [70, 72]]
    right = {"declared": [61, None], "ranged": [None, 3], "long": [2**32 + 1, 2**32 + 2]}
    right |= {"counts.1": [1, None], "counts.2": [3, 4], "flags": [True, None]}
    right |= {"words.1": ["a", "b"], "words.2": [None, "d"], "level": [None, "high"]}
    right |= {"day": [DAY, None], "plain": [1.5, None]}
    assert {name: values(tables.column(table, name)) for name in right} == right
    refused = {"month": "yearmon", "listed": "list", "nested": "data.frame", "complex": "complex"}
    for name, kind in refused.items():
        with pytest.raises(pmm.DataError, match=f"'{name}' .* {kind}"):
            tables.column(table, name)
    with pytest.warns(pmm.DataWarning) as caught:
        pmm.read_table(KINDS, sheet="kinds")
    assert len(caught) == len(refused)


def test_rs_row_numbers_name_states_or_else_only_rows():
    assert pmm.read_table(KINDS, sheet="moves").loc[1, "1"] == 90
    table = files.read(KINDS, Style(sheet="subset", for_model=True))
    with pytest.raises(pmm.DataError, match="'x' in row 4 of the file"):
        tables.numbers(table["time"])


@pytest.mark.parametrize(
    "extension, shown, count, right",
    [
        ("dta", "%tdDD/NN/CCYY", 21915, DAY),
        ("dta", "%tcDDmonCCYY_HH:MM", 21915 * 86_400_000, DAY),
        ("dta", "%tw", 60 * 52 + 1, DAY + pd.Timedelta(days=7)),
        ("dta", "%tm", 721, pd.Timestamp("2020-02-01")),
        ("dta", "%tq", 241, pd.Timestamp("2020-04-01")),
        ("dta", "%th", 121, pd.Timestamp("2020-07-01")),
        ("dta", "%ty", 2020, 2020),
        ("xpt", "MONYY7", 21915, DAY),
        ("xpt", "DTMONYY7", 21915 * 86_400, DAY),
        ("xpt", "DOLLAR8", 21915, 21915),
        (
            "sav",
            "MOYR8",
            (datetime.date(2020, 1, 1) - datetime.date(1582, 10, 14)).days * 86_400,
            DAY,
        ),
    ],
)
def test_dates_in_any_format_of_a_statistical_package(extension, shown, count, right, tmp_path):
    write = getattr(pyreadstat, f"write_{extension.replace('xpt', 'xport')}")
    table, path = pd.DataFrame({"id": [1, 2], "seen": [count, np.nan]}), tmp_path / f"a.{extension}"
    write(table, str(path), variable_format={"seen": shown})
    assert values(pmm.read_table(path)["seen"]) == [right, None]


def test_the_types_of_arrow(tmp_path):
    numbers = {"long": [2**60 + 1, None], "exact": [decimal.Decimal("1.25"), None]}
    others = {"raw": [b"ill", None], "listed": [[1], [2, 3]], "record": [{"a": 1}, None]}
    pyarrow.parquet.write_table(pa.table(others | numbers), path := tmp_path / "a.parquet")
    table = tables.as_frame(path, "data")
    assert values(tables.labels(table["long"], missing=True)) == [str(2**60 + 1), None]
    assert values(tables.numbers(table["exact"], missing=True)) == [1.25, None]
    assert values(tables.labels(table["raw"], missing=True)) == ["ill", None]
    for name in "listed", "record":
        for read in tables.numbers, tables.labels:
            with pytest.raises(pmm.DataError, match=f"'{name}' holds lists or records"):
                read(table[name])
    with pytest.raises(pmm.DataError, match="not a plain number"):
        tables.numbers(pd.Series([1 + 2j], name="z"))


def test_a_parquet_folders_leftovers_are_skipped(tmp_path):
    for folder in tmp_path, tmp_path / "_temporary" / "0":
        folder.mkdir(parents=True, exist_ok=True)
        pd.DataFrame({"id": [1, 2]}).to_parquet(folder / "part.parquet")
    assert len(pmm.read_table(tmp_path)) == 2


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


@pytest.mark.parametrize("style", [27, 57, 71])
def test_a_local_style_of_date(style, tmp_path):
    book, plain = workbook(["id", "seen"], [7, DAY.date()]), io.BytesIO()
    book.active["B2"].number_format = "mm-dd-yy"  # the built-in style 14
    book.save(plain)
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(path := tmp_path / "a.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'numFmtId="14"', b'numFmtId="%d"' % style))
    assert values(pmm.read_table(path)["seen"]) == [DAY]


def test_an_error_in_an_open_document(tmp_path):
    pytest.importorskip("odf")
    pd.DataFrame({"id": [1, 2], "dose": ["1", "#DIV/0!"]}).to_excel(
        plain := tmp_path / "a.ods", index=False, engine="odf"
    )
    # This is how LibreOffice writes an error.
    error = b'office:string-value="" xmlns:calcext="urn:calcext" calcext:value-type="error"'
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(path := tmp_path / "b.ods", "w") as new:
        assert b'office:string-value="#DIV/0!"' in old.read("content.xml")
        for name in old.namelist():
            part = old.read(name).replace(b'office:value="#DIV/0!"', b"")
            new.writestr(name, part.replace(b'office:string-value="#DIV/0!"', error))
    with pytest.warns(pmm.DataWarning, match="'#DIV/0!' in row 3 of the file"):
        pmm.read_table(path)


def test_blank_cells_leave_the_others_whole(tmp_path):
    (path := tmp_path / "a.csv").write_text("id,state,age\n1,well,61\n1,,\n1,ill,63\n2,dead,45\n")
    table = pmm.read_table(path)
    assert values(table["state"]) == ["well", None, "ill", "dead"]
    assert values(table["age"]) == [61, None, 63, 45] and table.attrs == {}


def test_an_error_names_the_bad_cell_by_the_editors_row(tmp_path):
    rows = [["Clinic export"], [], ["id", "time", "state"], [1, 0, "well"], [1, "1,5", "ill"], []]
    rows += [[2, 0, "well"], [2, "1,o", "ill"]]
    workbook(*rows).save(tmp_path / "a.xlsx")
    (tmp_path / "a.csv").write_text("".join(";".join(map(str, row)) + "\n" for row in rows))
    for path in tmp_path.iterdir():
        with pytest.raises(pmm.DataError, match="'1,o' in row 8 of the file"):
            pmm.MultiStateModel(["well -> ill"], path, subject="id", time="time", state="state")
