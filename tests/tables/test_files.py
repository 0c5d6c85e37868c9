"""Each table as people save it, given by its path: the clean result, with no warning."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

import pmc_markov as pmm
from pmc_markov.core.limits import LIMITS
from tests.compartment.cases import SMALL, small
from tests.tables.test_real_tables import DATED, TABLES, study_model

REPORTS = pd.DataFrame({"date": pd.date_range("2021-03-11", periods=4), "y": [2, 5, 11, 9]})
CASES = {
    name: TABLES[name]
    for name in ("visits", "targets", "covariates", "matrix", "counts", "initial")
}
CASES["dated visits"] = DATED, lambda t: study_model(t, time_unit="years").fit().log_likelihood
CASES["outbreak"] = (
    REPORTS,
    lambda t: small(data=t, time="date", time_unit="days").log_likelihood(SMALL, 50),
)


def text(encoding="utf-8", before="", after="", change=lambda table: table, **options):
    def write(table, path):
        content = before + change(table).to_csv(**{"index": False} | options) + after
        path.write_bytes(content.encode(encoding))

    return write


def capitals(table):
    states = [name for name in table if name in ("state", "source")]
    return table.assign(**{name: table[name].str.upper() for name in states}).rename(
        columns=str.upper
    )


def workbook(table, path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Read me": ["Exported on Monday"]}).to_excel(
            book, sheet_name="notes", index=False
        )
        table.to_excel(book, sheet_name="data", index=False, startrow=2, startcol=1)
        book.sheets["data"]["A1"] = "Table 1"


def r_file(table, path):
    dates = {name: table[name].dt.strftime("%Y-%m-%d") for name in table.select_dtypes("datetime")}
    table = table.assign(**dates).reset_index(drop=True)
    rdata.write_rds(
        path, table.astype(dict.fromkeys(table.select_dtypes(exclude="number"), "string[python]"))
    )


FORMS = {
    "plain.csv": text(),
    "row numbers.csv": text(index=True, change=lambda table: table.reset_index(drop=True)),
    "european.csv": text(
        "cp1252", sep=";", decimal=",", date_format="%d/%m/%Y", lineterminator="\r\n"
    ),
    "unicode.txt": text("utf-16", sep="\t", date_format="%d %b %Y"),
    "unmarked.txt": text("utf-16-be", sep="|"),
    "titled.csv": text(
        "utf-8-sig", "Table 1: results\n# exported on Monday\n\n", "\n\n", quoting=1
    ),
    "hinted.csv": text(before="sep=;\n", sep=";", lineterminator="\r"),
    "capitals.csv": text(change=capitals, date_format="%m/%d/%Y"),
    "packed.csv.gz": lambda table, path: table.to_csv(path, index=False),
    "book.xlsx": workbook,
    "table.parquet": lambda table, path: table.to_parquet(path),
    "table.dta": lambda table, path: pyreadstat.write_dta(table, str(path)),
    "table.xpt": lambda table, path: pyreadstat.write_xport(table, str(path)),
    "table.sav": lambda table, path: pyreadstat.write_sav(table, str(path)),
    "table.rds": r_file,
}


@pytest.mark.parametrize("name", CASES)
def test_ordinary_files_give_the_clean_result(name, tmp_path):
    table, result = CASES[name]
    clean = result(table)
    for form, write in FORMS.items():
        if form == "table.xpt" and name == "visits":
            continue  # SAS's transport format records no encoding for its accents
        write(table, path := tmp_path / form)
        assert result(path) == pytest.approx(clean, rel=1e-9), form
    assert result(pmm.read_table(str(tmp_path / "european.csv"))) == pytest.approx(clean, rel=1e-9)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (path := tmp_path / "table.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return pmm.read_table(path, **options)

    return read


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ('a,b\n0.5,"1,250"\n', {}, [1250]),
        ("a;b\n0,5;1,250\n", {}, [1.25]),
        ("a;b\n0,5;1.250\n", {}, [1250]),
        ("a,b\n1,1.250\n", {}, [1.25]),
        ("a;b\n1;1,250\n", {"decimal": ","}, [1.25]),
        ("a;b\n1;1,250\n", {"thousands": ","}, [1250]),
        ("a;b\n1;1\u00a0250,5\n2;\u22123\n3;12,5 %\n4;.\n", {}, [1250.5, -3, 0.125, np.nan]),
        ("b\n1,5\n2,25\n", {}, [1.5, 2.25]),
        ('"a" "b"\n"1" 4 5\n"2" 6 7\n', {}, [5, 7]),
        ("a,b\n1,01\n2,1\n", {}, ["01", "1"]),
        ("a,b\n1,12345678901234567890\n", {}, ["12345678901234567890"]),
        ("a,b\n14/03/2001,03/04/2001\n", {}, [pd.Timestamp("2001-04-03")]),
        ("a,b\n1,03/04/2001\n", {"dayfirst": False}, [pd.Timestamp("2001-03-04")]),
        ("a,b\n1,3/14/65 2:30 PM\n", {}, [pd.Timestamp("1965-03-14 14:30")]),
        ("x,y\na,b\n1,2\n", {"skiprows": 1}, [2]),
    ],
)
def test_values(read, content, options, expected):
    pd.testing.assert_series_equal(
        read(content, **options)["b"], pd.Series(expected, name="b"), check_dtype=False
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('a,b\n1,"1,250"\n', "'1,250' in row 2 of the file, which could be 1.25 or 1250.*decimal="),
        ("a;b\n1;1.250\n", "'1.250' in row 2 of the file, which could be 1.25 or 1250"),
        ("a,b\n1,03/04/2001\n", "'03/04/2001'.*dayfirst="),
        ("a,b\n1,13/04/2001\n2,04/13/2001\n", "with the month first, unlike '13/04/2001'"),
        ("a,b\n1,31/02/2001\n", "not a date"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "'3,4,5' has more fields"),
        ("\n\n", "empty"),
        (b"PK\x03\x04 damaged", "cannot be read as a table"),
    ],
)
def test_what_is_ambiguous_or_damaged_is_named(read, content, message):
    with pytest.raises(pmm.DataError, match=f"table.csv.*{message}"):
        read(content)


def test_a_doubtful_column_matters_only_if_it_is_used(tmp_path):
    table = REPORTS.assign(born="03/04/2001", cost="1,250")
    table.to_csv(path := tmp_path / "reports.csv", index=False)
    assert CASES["outbreak"][1](path) == CASES["outbreak"][1](REPORTS)
    with pytest.raises(pmm.DataError, match="'1,250'.*decimal="):
        small(data=path, time="date", time_unit="days", observe={"cost": "Poisson(I)"})
    with pytest.raises(pmm.DataError, match="Did you mean 'reports.csv'"):
        small(data=tmp_path / "report.csv")


def test_notes_and_bare_matrices(read, tmp_path):
    with pytest.warns(pmm.DataWarning, match="The note 'Source: our survey'"):
        assert read("a,b\n1,2\n3,4\n\nSource: our survey\n")["a"].tolist() == [1, 3]
    for content, states in [
        ("80,20\n15,85\n", "01"),
        (",1,2\n1,80,20\n2,15,85\n", "12"),
        ("1,2\n80,20\n15,85", "12"),
    ]:
        (tmp_path / "counts.csv").write_text(content)
        model = pmm.CycleModel(tmp_path / "counts.csv", 1)
        assert model.states == list(states)
        assert model.fit().params.iloc[1] == pytest.approx(0.2)


def test_limits(read, tmp_path, monkeypatch):
    monkeypatch.setitem(LIMITS, "bytes in an unpacked table", 1000)
    with pytest.raises(pmm.DataError, match="limit of 1,000 bytes"):
        read(gzip.compress(b"a,b\n" * 1000))
    workbook(REPORTS, tmp_path / "book.xlsx")
    with pytest.raises(pmm.DataError, match="unpacked table, but the limit"):
        pmm.read_table(tmp_path / "book.xlsx")
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(LIMITS["bytes in a table's file"] + 1)
    with pytest.raises(pmm.DataError, match="limit is 500,000,000"):
        pmm.read_table(tmp_path / "huge.csv")
    monkeypatch.setitem(LIMITS, "cells in a table's file", 100)
    with pytest.raises(pmm.DataError, match="cells in a table's file, but the limit is 100"):
        read(b"a,b\n" + b"1,2\n" * 100)


def test_a_small_fit_that_unpacks_hugely_is_not_unpacked(tmp_path):
    with zipfile.ZipFile(tmp_path / "fit", "w") as archive:
        archive.writestr("fit.json", "{}")
        archive.filelist[0].file_size = 3 * 10**9  # unpacking would find that this is not so
    with pytest.raises(pmm.DataError, match="unpacks to 3,000,000,000 bytes"):
        pmm.load(tmp_path / "fit")


def test_a_fit_holds_its_table_and_never_opens_a_path(tmp_path):
    DATED.to_csv(path := tmp_path / "study.csv", index=False)
    fit = study_model(path, time_unit="years").fit()
    fit.save(tmp_path / "whole")
    object.__setattr__(fit.model._arguments, "data", str(path))
    fit.save(tmp_path / "edited")
    with pytest.raises(pmm.DataError, match="must be a table"):
        pmm.load(tmp_path / "edited")
    path.unlink()
    assert pmm.load(tmp_path / "whole").prevalence([1]).equals(fit.prevalence([1]))
