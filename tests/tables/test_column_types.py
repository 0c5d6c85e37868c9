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
    right |= {"day": [DAY, None], "plain": [1.5, None], "month": [2020, 2020.5]}
    assert {name: values(tables.column(table, name)) for name in right} == right
    refused = {"listed": "list", "nested": "data.frame", "complex": "complex"}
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
        ("dta", "%ty", 2020, 2020),
        ("xpt", "MONYY7", 21915, DAY),
        ("xpt", "DTMONYY7", 21915 * 86_400, DAY),
        ("xpt", "DOLLAR8", 21915, 21915),
        ("xpt", "DTDATE9", 21915 * 86_400, DAY),
        ("xpt", "EURDFDD10", 21915, DAY),
        ("xpt", "YEAR4", 21915, DAY),
        ("xpt", "DTHCAUS", 2, 2),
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


@pytest.mark.parametrize("shown, unit, length", [("%tm", "months", 5), ("%tq", "years", 1.25)])
def test_statas_periods_are_even_in_any_unit_of_time(shown, unit, length, tmp_path):
    table = pd.DataFrame({"id": 1, "seen": [241.0, 246], "state": ["well", "dead"]})
    pyreadstat.write_dta(table, str(path := tmp_path / "a.dta"), variable_format={"seen": shown})
    columns = {"subject": "id", "time": "seen", "state": "state", "exact_times": True}
    model = pmm.MultiStateModel(["well -> dead"], path, **columns, time_unit=unit)
    assert model.log_likelihood(dict.fromkeys(model.parameter_names, 0)) == pytest.approx(-length)
    with pytest.warns(pmm.DataWarning, match="kept as the file's own numbers"):
        assert pmm.read_table(path)["seen"].tolist() == [241, 246]


@pytest.mark.parametrize(
    "write, extension, shown", [("sav", "sav", "DTIME12"), ("xport", "xpt", "TIME8")]
)
def test_a_duration_keeps_its_whole_days(write, extension, shown, tmp_path):
    table = pd.DataFrame({"id": 1, "seen": [0, 60 * 3600.0], "state": ["well", "dead"]})
    path = str(tmp_path / f"a.{extension}")
    getattr(pyreadstat, f"write_{write}")(table, path, variable_format={"seen": shown})
    columns = {"subject": "id", "time": "seen", "state": "state", "exact_times": True}
    model = pmm.MultiStateModel(["well -> dead"], path, **columns, time_unit="days")
    assert model.log_likelihood(dict.fromkeys(model.parameter_names, 0)) == pytest.approx(-2.5)


def test_a_slip_among_times_is_named(tmp_path):
    columns = {"subject": "id", "time": "seen", "state": "state"}
    rows = ["id", "seen", "state"], [1, DAY, "well"], [1, 2020, "ill"]
    workbook(*rows).save(path := tmp_path / "a.xlsx")
    with pytest.raises(pmm.DataError, match="2020.* in row 3 of the file"):
        pmm.MultiStateModel(["well -> ill"], path, **columns, time_unit="days")
    (path := tmp_path / "a.csv").write_text('id,seen,state\n1,0,well\n1,"1,250",ill\n')
    with pytest.raises(pmm.DataError, match="'1,250' in row 3 of the file"):
        pmm.MultiStateModel(["well -> ill"], path, **columns)
    with pytest.warns(pmm.DataWarning, match="holds times"):
        tables.covariate(pd.Series([datetime.time(8), datetime.time(9)], name="hour"))


@pytest.mark.parametrize(
    "cell, read",
    [
        (
            'office:value-type="float" office:value="0" table:formula="of:=1/0">'
            "<text:p>#DIV/0!</text:p></table:table-cell>",
            "#DIV/0!",
        ),
        ('table:formula="of:=1+1"/>', "#UNCOMPUTED!"),
        ('office:value-type="time" office:time-value="PT300H30M00S"/>', pd.Timedelta(hours=300.5)),
        ('office:value-type="time" office:time-value="-PT01H30M00S"/>', pd.Timedelta(hours=-1.5)),
    ],
)
def test_the_odd_cells_of_an_open_document(cell, read, tmp_path):
    text = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    rows = text.format("id") + text.format("x"), text.format("a") + f"<table:table-cell {cell}"
    sheet = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(path := tmp_path / "a.ods", "w") as file:
        file.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        file.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        file.writestr("content.xml", f'<table:table table:name="a">{sheet}</table:table>')
    assert tables.as_frame(path, "data")["x"].tolist() == [read]


def test_rows_are_counted_in_the_file_and_only_there(tmp_path):
    table = pd.DataFrame({"id": 1, "time": ["x", "1", "0"], "state": "well"})
    columns = {"subject": "id", "time": "time", "state": "state"}
    table[::-1].to_parquet(path := tmp_path / "a.parquet")
    with pytest.raises(pmm.DataError, match="'x' in row 3 of the file"):
        pmm.MultiStateModel(["well -> ill"], path, **columns)
    table[1:].to_csv(path := tmp_path / "a.csv", index=False)
    model = pmm.MultiStateModel(["well -> ill"], path, **columns)
    assert model.simulate(dict.fromkeys(model.parameter_names, 0), seed=1).attrs == {}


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
