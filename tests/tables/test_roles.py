"""A column is read by what it is for, and what a file says of itself is used."""

import gzip
import struct
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import pmc_markov as pmm
from pmc_markov import tables
from pmc_markov.expressions import syntax
from pmc_markov.tables import dates
from tests.multistate.cases import ARROWS
from tests.tables import generated

FILES = Path(__file__).parent / "files"
COLUMNS = {"subject": "id", "time": "t", "state": "state"}


@pytest.fixture
def write(tmp_path):
    def write(content, encoding="utf-8"):
        (path := tmp_path / "table.csv").write_bytes(content.encode(encoding))
        return path

    return write


@pytest.mark.slow
@pytest.mark.parametrize("form", ["csv", *generated.WRITERS])
def test_a_written_table_gives_the_same_fit_or_an_error(form, tmp_path):
    seeds = range(150 if form == "csv" else 5)
    found = pd.Series([generated.outcome(seed, form, tmp_path) for seed in seeds])
    assert found[found == "another"].empty
    assert (found == "same").mean() >= (0.85 if form == "csv" else 1)


@pytest.mark.slow
def test_damaged_text_is_read_or_refused(tmp_path):
    assert all(generated.is_handled(generated.damaged(seed, tmp_path)) for seed in range(100))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("01001 01003", None),
        ("1.1 1.10", None),
        ("101-01-001 101-01-002", None),
        ("2020-45-01 2020-46-02", None),
        ("2020-W09 2020-W10", None),
        ("1.10 2.50", [1.1, 2.5]),
        ("0 10", [0, 10]),
    ],
)
def test_only_what_loses_nothing_is_converted(write, cells, expected):
    path = write("n,x\n" + "".join(f"1,{cell}\n" for cell in cells.split()))
    assert pmm.read_table(path)["x"].tolist() == (expected or cells.split())
    assert pmm.read_table(path, text="x")["x"].tolist() == cells.split()


def test_a_late_cell_counts_as_much_as_an_early_one(write):
    for usual, late in [("12", "007"), ("1.1", "1.10"), ("12", "0x1F"), ("1.5", "inf")]:
        assert (
            pmm.read_table(write("n,x\n" + f"1,{usual}\n" * 900 + f"1,{late}\n"))["x"].iloc[-1]
            == late
        )


def test_labels_stay_as_written_and_are_found_by_their_number(write):
    path = write("fips,time,state,count,total\n01001,2,ill,131,1000\n1.10,2,ill,150,1000\n")
    matrix = pd.DataFrame([[0.9, 0.1], [0, 1]], ["well", "ill"], ["well", "ill"])
    ages = pd.DataFrame({"fips": [1001, 1.1], "time": 0, "x": [0.0, 0.1]})
    fit = pmm.CohortModel(
        matrix,
        {"well -> ill": "offset(x)"},
        initial={"well": 1},
        targets=path,
        group="fips",
        covariates=ages,
    ).fit()
    assert list(fit.params.index.unique(0)) == ["01001", "1.10"]
    assert fit.group(1001).params.equals(fit.group("01001").params)
    panel = pmm.Panel(write("id,t,state\n7,0,01\n7,1,2.0\n"), ["1 -> 2"], **COLUMNS)
    assert panel.subject_ids.tolist() == [7] and panel.records.tolist() == [[0, 1]]


def test_labels_say_nothing_of_the_decimal_mark(write):
    path = write("id;t;state;dose\n1.1;0;a;1.250\n1.1;1;b;2.500\n")
    assert pmm.Panel(path, ["a -> b"], **COLUMNS).subject_ids.tolist() == ["1.1"]
    with pytest.raises(pmm.DataError, match="'1.250'.*decimal="):
        pmm.MultiStateModel({"a -> b": "dose"}, path, **COLUMNS)


@pytest.mark.parametrize(
    ("one", "other", "days"),
    [
        ("2020-03-01 00:00:00 UTC", "2020-03-08 00:00:00 UTC", 7),
        ("01MAR2020:00:00:00", "08MAR2020:12:00:00", 7.5),
        ("28FEB20", "08MAR20", 9),
        ("Jan-20", "Mar-20", 60),
        ("2020-W53", "2021-W02", 14),
        ("15. 03. 2020", "22. 03. 2020", 7),
        ("14/03/01", "02/04/01", 19),
        ("14/03/20", "15/03/20", 1),
        ("98-03-01", "98-03-04", 3),
    ],
)
def test_spellings_of_dates(one, other, days):
    assert dates.times(pd.Series([one, other]), "days")[0].tolist() == [0, days]


def test_short_dates_that_could_begin_with_their_year(write):
    path = write("date,n\n" + "".join(f"20-03-{day:02d},1\n" for day in range(1, 29)))
    with pytest.raises(pmm.DataError, match="yearfirst=True"):
        pmm.read_table(path)
    assert pmm.read_table(path, yearfirst=True)["date"].iloc[-1] == pd.Timestamp("2020-03-28")
    assert pmm.read_table(path, dayfirst=True)["date"].iloc[-1] == pd.Timestamp("2028-03-20")
    with pytest.raises(pmm.DataError, match="a day or a year"):
        dates.times(pd.Series(["Mar-01", "Mar-02", "Mar-03"]), "days")
    with tables.restoring():  # as the release that saved a fit read them
        assert dates.times(pd.Series(["20-03-01", "20-03-02"]), "days")[0][1] == 365


@pytest.mark.parametrize(
    ("content", "names", "last"),
    [
        ("Measles, London\n\nday,n\n1,3\n2,5\n", "day n", [2, 5]),
        ("Measles, London\nday,n\n1,3\n2,5\n", "day n", [2, 5]),
        ("Measles, mumps, and rubella\nday,n\n1,3\n2,5\n", "day n", [2, 5]),
        ("Cases, by day\n\nday;n;m\n1;3,5;1\n2;5,5;1\n", "day n m", [2, 5.5, 1]),
        ("day,n,\n1,3,ok\n2,5,ok\n", "day n Unnamed:2", [2, 5, "ok"]),
        ('day,n,note\n1,3,"\n2,4,\n3,5,"\n', "day n note", [3, 5, '"']),
        ('day,note\n1,a\n2,"two\nlines"\n', "day note", [2, "two\nlines"]),
        ('day, note\n1, "a, b"\n', "day note", [1, "a, b"]),
        ("day  age  kg\n  1   60  70\n  2   61  70\n  3       71\n", "day age kg", [3, 0, 71]),
    ],
)
def test_layouts(write, content, names, last):
    table = pmm.read_table(write(content))
    assert [name.replace(" ", "") for name in table] == names.split()
    assert [0 if pd.isna(x) else x for x in table.iloc[-1]] == last


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b,c\n1,2,3\n\n4,5\n6,7,8\n", r"1 row\(s\) are short \(line '?4"),
        ('a,b,c\n1,"x, y",3\n2,",4\n3,z,5\n4,",6\n', "Lines '?3 to 5'? were joined"),
        ("a,b\n1,2\n3,4\nTotal,6\n", r"'Total' under the table was set aside \(line '?4"),
        ("a,b\n1,2\n3,4\nSource: ONS, 2020\n", "'Source: ONS' under the table"),
        ("a,b\n1,2\n3,#DIV/0!\n", "'#DIV/0!' in row 3 of the file"),
    ],
)
def test_what_was_not_read_plainly_is_reported(write, content, message):
    with pytest.warns(pmm.DataWarning, match=message):
        pmm.read_table(write(content))


@pytest.mark.parametrize(
    ("town", "page"),
    [
        ("Łódź", "cp1250"),
        ("Plzeň", "cp1250"),
        ("Gdańsk", "cp1250"),
        ("Muğla", "cp1254"),
        ("Киев", "cp1251"),
    ],
)
def test_other_code_pages_are_never_garbled_in_silence(write, town, page):
    path = write(f"town,n\n{town},1\nLeeds,2\n", page)
    with pytest.warns(pmm.DataWarning, match="encoding="):
        pmm.read_table(path)
    assert pmm.read_table(path, encoding=page)["town"][0] == town


def test_western_names_need_no_warning(write):
    towns = ["Genève", "Logroño", "São Paulo", "Tromsø", "Århus", "Angoulême", "5 µg at 37°C", "£5"]
    assert (
        pmm.read_table(write("town,n\n" + ",1\n".join(towns) + ",1", "cp1252"))["town"].tolist()
        == towns
    )


@pytest.mark.parametrize("cell", ["=5+7", "#VALUE!"])
def test_a_formula_with_no_result_is_no_state_level_or_number(cell, tmp_path):
    book = openpyxl.Workbook()
    for row in ["id", "t", "state", "x"], [7, 0, "a", cell], [7, 1, "b", "p"], [7, 2, "b", "q"]:
        book.active.append(row)
        book.active.cell(book.active.max_row, 1).number_format = "000"
    book.save(path := tmp_path / "book.xlsx")
    assert pmm.Panel(path, ["a -> b", "b -> a"], **COLUMNS).subject_ids.tolist() == ["007"]
    with pytest.raises(pmm.DataError, match="'x' has '#.*formula has no result"):
        pmm.MultiStateModel({"a -> b": "x", "b -> a": "1"}, path, **COLUMNS)


def test_a_labelled_code_is_named_if_its_column_is_used(tmp_path):
    table = pd.DataFrame(
        {"id": [1, 1, 2, 2], "t": [0, 1] * 2, "state": [1, 2, 1, 1], "age": [61.0, 61, -99, -99]}
    )
    pyreadstat.write_dta(
        table, path := str(tmp_path / "t.dta"), variable_value_labels={"age": {-99: "Missing"}}
    )
    pmm.MultiStateModel(["1 -> 2"], path, **COLUMNS)
    for read in pmm.read_table, lambda x: pmm.MultiStateModel({"1 -> 2": "age"}, x, **COLUMNS):
        with pytest.warns(pmm.DataWarning, match="-99 = Missing") as caught:
            read(path)
        assert len(caught) == 1


def test_files_that_r_wrote(tmp_path):
    """See files/make.R."""
    (tmp_path / "t.sas7bdat").write_bytes(
        gzip.decompress((FILES / "visits.sas7bdat.gz").read_bytes())
    )
    sas, frame = pmm.read_table(tmp_path / "t.sas7bdat"), pmm.read_table(FILES / "workspace.RData")
    for table in sas, frame:
        assert table["id"].tolist() == ["01", "01", "02"]
        assert dates.times(table["seen"], "days")[0].tolist() == [0, 14, 2]
    assert frame["count"].tolist() == [11, 2**53 + 1, pd.NA]
    assert dates.times(frame["gap"], "days")[0].tolist() == [0, 14, 0]
    assert frame["scaled"].tolist() == [-1, 0, 1] and frame["state"].tolist() == [
        "well",
        "ill",
        "well",
    ]
    assert frame["at"][0] == pd.Timestamp("2020-07-01 09:00", tz="Europe/Paris")
    for unit, length in (None, 2), ("days", 14):
        with pytest.warns(pmm.DataWarning, match="only one row"):
            panel = pmm.Panel(
                FILES / "workspace.RData",
                ["well -> ill"],
                **COLUMNS | {"time": "gap"},
                time_unit=unit,
            )
        assert panel.durations.tolist() == [length]


def test_the_encoding_in_an_r_files_header(tmp_path):
    def integers(*values):
        return struct.pack(f">{len(values)}i", *values)

    def text(value):
        return integers(9, len(value)) + value.encode("cp1252")

    about = {"names": integers(16, 1) + text("s"), "class": integers(16, 1) + text("data.frame")}
    about["row.names"] = integers(13, 2, -(2**31), -1)
    content = (
        b"X\n"
        + integers(3, 0x40100, 0x30500, 6)
        + b"CP1252"
        + integers(0x313, 1, 16, 1)
        + text("décès")
    )
    content += b"".join(integers(0x402, 1) + text(k) + v for k, v in about.items()) + integers(254)
    (tmp_path / "t.rds").write_bytes(content)
    assert pmm.read_table(tmp_path / "t.rds")["s"].tolist() == ["décès"]


def test_event_tables_take_dates():
    stays = {"id": [1, 1], "a": ["well", "ill"], "b": ["ill", None]}
    stays |= {"t0": ["01/02/2001", "03/04/2001"], "t1": ["03/04/2001", "25/04/2001"]}
    rows = pmm.visits_from_stays(stays, subject="id", start="t0", stop="t1", source="a", target="b")
    assert rows["time"].tolist() == list(pd.to_datetime(["2001-02-01", "2001-04-03", "2001-04-25"]))
    wide = {
        "id": [1],
        "in": ["01/02/2001"],
        "at": ["03/04/2001"],
        "ill": [1],
        "out": ["25/04/2001"],
        "died": [0],
    }
    options = {
        "subject": "id",
        "first": "well",
        "events": {"ill": ("at", "ill"), "dead": ("out", "died")},
    }
    pd.testing.assert_frame_equal(pmm.visits_from_events(wide, **options, start="in"), rows)
    with pytest.raises(pmm.DataError, match="give start="):
        pmm.visits_from_events(wide, **options)
    with pytest.raises(pmm.DataError, match="'out' holds dates but 'in' holds numbers"):
        pmm.visits_from_events(wide | {"in": [0]}, **options, start="in")


def test_long_sums_keep_their_value():
    random = np.random.default_rng(0)
    text = "1" + "".join(
        f"{sign}{k % 7 + 1}" for k, sign in enumerate(random.choice(list("+-*/"), 900))
    )
    assert eval(
        compile(syntax.ast.Expression(syntax.parse(text, "")), "", "eval")
    ) == pytest.approx(eval(text))
    names = [f"x{k}" for k in range(60)]
    model = pmm.StateTransitionModel({"a -> b": " + ".join(names)}, initial={"a": 1})
    assert set(model.parameter_names) == set(names)
    with pytest.raises(pmm.ModelError, match="levels of nesting"):
        syntax.parse("exp(" * 60 + "1" + ")" * 60, "")


@pytest.mark.slow
def test_formulas_within_the_limits(tmp_path, monkeypatch):
    study = pmm.datasets.simulated_study().head(1500).assign(site=lambda t: t["subject"] % 3)
    study = study.join(
        pd.DataFrame(np.random.default_rng(0).normal(size=(1500, 1000))).add_prefix("x")
    )

    def model(formula):
        formulas = dict(zip(ARROWS, [formula, "1", "1"]))
        return pmm.MultiStateModel(formulas, study, subject="subject", time="years", state="state")

    names = [f"x{k}" for k in range(1000)]
    assert len(model(" + ".join(names)).parameter_names) == 1003
    assert len(model(f"({' + '.join(names[:18])})**3").parameter_names) == 990
    fit = model("C(site, contr.sum)").fit()
    assert fit.log_likelihood == pytest.approx(model("C(site)").fit().log_likelihood)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    fit.save("~/fit")
    assert (tmp_path / "fit").exists() and pmm.load("~/fit").params.equals(fit.params)
