"""Each table that a model takes, as people save it: the clean result, or an error that helps."""

import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

import pmc_markov as pmm
from tests.cohort.cases import COVARIATES, INITIAL, MATRIX, TRUTH, exact_targets, noisy, opioid
from tests.compartment.cases import SMALL, small
from tests.multistate.cases import study_model
from tests.simulator.cases import squares

STUDY = pmm.datasets.simulated_study(80).assign(
    site=lambda t: np.where(t["subject"] % 2, "Zürich", "Genève")
)
TARGETS = noisy(exact_targets(), 0)
COUNTS = pd.DataFrame({"time": [12, 24], "state": "OUD", "count": [5980, 5680], "total": 100_000})
WEATHER = pd.DataFrame({"day": [0, 2.5, 5], "wet": [1.0, 1.5, 0.75]})


def cohort(**options):
    return opioid(**{"targets": TARGETS} | options).log_likelihood(TRUTH)


def outbreak(**options):
    return small(
        {"S -> I": "beta * wet * I / N", "I -> R": "gamma"}, **{"covariates": WEATHER} | options
    ).log_likelihood(SMALL, 50)


def cycles(model):
    return model.log_likelihood(dict.fromkeys(model.parameter_names, 1 / len(model.states)))


def observed(table):
    return np.nansum(pmm.SimulatorModel(np.add, table["y"], squares, {"a": (0, 1)}).observed)


TABLES = {
    "visits": (STUDY, lambda t: study_model(t, "age + site").fit().log_likelihood),
    "targets": (TARGETS, lambda t: cohort(targets=t)),
    "counted targets": (COUNTS, lambda t: cohort(targets=t)),
    "covariates": (COVARIATES, lambda t: cohort(covariates=t)),
    "matrix": (MATRIX.reset_index(), lambda t: cohort(matrix=t)),
    "initial": (INITIAL.head(1).reset_index(drop=True), lambda t: cohort(initial=t)),
    "counts": (pmm.datasets.hiv_counts().reset_index(), lambda t: cycles(pmm.CycleModel(t, 12))),
    "states": (
        STUDY.query("state != 'dead'").round({"years": 0}),
        lambda t: cycles(
            pmm.CycleModel.from_panel(t, subject="subject", time="years", state="state")
        ),
    ),
    "reports": (pd.DataFrame({"day": [1, 2.5, 4], "y": [2, 5, 11]}), lambda t: outbreak(data=t)),
    "weather": (WEATHER, lambda t: outbreak(covariates=t)),
    "observed": (pd.DataFrame({"day": [1, 2], "y": [1250.5, 3.25]}), observed),
}


def saved(table, encoding="utf-8", change=lambda text: text, read=None, **options):
    return pd.read_csv(
        io.BytesIO(change(table.to_csv(index=False, **options)).encode(encoding)), **read or {}
    )


def spreadsheet(table):
    table.to_excel(file := io.BytesIO(), index=False)
    return pd.read_excel(file)


def with_thousands(table, mark):
    return table.map(lambda v: f"{v:,}".replace(",", mark) if isinstance(v, int) else v)


HARMLESS = {
    "text": lambda t: t.astype(str),
    "nullable": lambda t: t.convert_dtypes(),
    "arrow": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "polars": lambda t: pl.DataFrame(t.to_dict("list")),
    "categorical labels": lambda t: t.astype(
        dict.fromkeys(t.select_dtypes(exclude="number"), "category")
    ),
    "byte-order mark": lambda t: saved(t, "utf-8-sig"),
    "utf-16": lambda t: saved(t, "utf-16", read={"encoding": "utf-16"}),
    "code page read as another": lambda t: saved(t, read={"encoding": "latin-1"}),
    "spaces": lambda t: saved(t, change=lambda text: text.replace(",", " , ")),
    "empty rows": lambda t: saved(
        t, change=lambda text: text + ("," * (t.shape[1] - 1) + "\n") * 2
    ),
    "spreadsheet": spreadsheet,
    "a separator that ends each line": lambda t: saved(
        t, change=lambda text: text.replace("\n", ",\n")
    ),
    "accents in two forms": lambda t: saved(
        t, change=lambda text: text.replace("ü", "u\u0308", 20)
    ),
}
AMBIGUOUS = {
    "categorical numbers": lambda t: t.astype("category"),
    "semicolons": lambda t: saved(t, sep=";"),
    "tabs": lambda t: saved(t, sep="\t"),
    "decimal commas": lambda t: saved(t, sep=";", decimal=",", read={"sep": ";"}),
    "thousands with commas": lambda t: saved(with_thousands(t, ",")),
    "thousands with dots": lambda t: saved(with_thousands(t, ".")),
    "upper-case header": lambda t: t.rename(columns=str.upper),
    "mixed-case labels": lambda t: t.apply(
        lambda c: c if c.dtype.kind in "if" else c.mask(c.index % 2 == 0, c.str.swapcase())
    ),
    "a title": lambda t: saved(
        t, change=lambda text: "Table 1" + "," * (t.shape[1] - 1) + "\n" + text
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables_are_read_rightly_or_refused(name):
    table, result = TABLES[name]
    clean = result(table)
    for form, change in (HARMLESS | AMBIGUOUS).items():
        changed = change(table)
        if name == "observed" and "y" not in changed:
            continue  # here the user picks the column, and pandas names its absence
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                value = result(changed)
            except (pmm.DataError, pmm.ModelError) as error:
                assert form in AMBIGUOUS, f"{form}: {error}"
                continue
        assert value == pytest.approx(clean, rel=1e-9) or (form in AMBIGUOUS and caught), form


@pytest.mark.parametrize(
    "form, text",
    [
        ("decimal commas", r"Column 'age' has '61,0' in row 0.*decimal=','"),
        ("semicolons", "sep=';'"),
        ("mixed-case labels", "'gENÈVE'|'zÜRICH'|'Genève'|'Zürich'"),
        ("a title", "skiprows="),
    ],
)
def test_errors_name_the_column_a_value_and_the_fix(form, text):
    with pytest.raises(pmm.DataError, match=text):
        TABLES["visits"][1](AMBIGUOUS[form](STUDY))


DATED = STUDY.assign(
    years=pd.Timestamp("1999-01-01") + pd.to_timedelta((STUDY["years"] * 365.25).round(), unit="D")
)
DATED = DATED.drop_duplicates(["subject", "years"], keep="last")


def by_dates(dates):
    return study_model(DATED.assign(years=dates), time_unit="years").fit()


@pytest.mark.parametrize(
    "form",
    ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%Y/%m/%d", "%d %b %Y", "%B %d, %Y", "%d%b%Y", "%d-%b-%y"],
)
def test_dates_are_read_as_people_write_them(form):
    assert by_dates(DATED["years"].dt.strftime(form)).params.equals(by_dates(DATED["years"]).params)


@pytest.mark.parametrize(
    "numbers",
    [
        (DATED["years"] - pd.Timestamp("1899-12-30")).dt.days,
        DATED["years"].dt.strftime("%Y%m%d").astype(int),
    ],
)
def test_dates_held_as_numbers_are_read_with_a_warning(numbers, tmp_path):
    with pytest.warns(pmm.DataWarning, match="read as 1999-01-01"):
        fit = by_dates(numbers)
    assert fit.params.equals(by_dates(DATED["years"]).params)
    fit.save(tmp_path / "fit")
    assert pmm.load(tmp_path / "fit").prevalence([1]).equals(fit.prevalence([1]))


def test_a_saved_fit_of_numbers_like_dates_keeps_them_as_numbers(tmp_path):
    fit = study_model(STUDY.assign(years=(40_000 + 1000 * STUDY["years"]).round())).fit()
    # The first release took them as numbers, and saved them beside the unit that it was given.
    fit._record.declared["arguments"]["time_unit"] = "years"
    fit.save(tmp_path / "fit")
    assert pmm.load(tmp_path / "fit").model.log_likelihood(fit.params) == pytest.approx(
        fit.log_likelihood
    )


def test_an_exact_name_wins_and_the_time_has_one_spelling():
    clean = study_model(STUDY).fit().params
    assert study_model(STUDY.assign(AGE=STUDY["subject"])).fit().params.equals(clean)
    with pytest.raises(pmm.DataError, match="could mean the columns 'Age', 'AGE'"):
        study_model(STUDY.rename(columns={"age": "Age"}).assign(AGE=1))
    with pytest.raises(pmm.ModelError, match="Spell it 'years'"):
        study_model(STUDY.rename(columns=str.upper), "YEARS")
    with pytest.raises(pmm.ModelError, match="'s', which the model lacks"):
        small({"s -> I": "beta", "I -> R": "gamma"})


def test_labels_that_only_look_different_are_refused():
    site = STUDY["site"].replace("Zürich", "St Gallen").mask(STUDY.index == 3, "St\u00a0Gallen")
    with pytest.raises(pmm.DataError, match="'site'.*Gallen.*Spell them alike"):
        TABLES["visits"][1](STUDY.assign(site=site))


HIV = pmm.datasets.hiv_counts()


@pytest.mark.parametrize(
    "table, text",
    [
        (HIV.assign(All=HIV.sum(axis=1)), "a column 'All' and no such row"),
        (HIV.rename(index={"B": "A"}), "several rows called 'A'"),
        (saved(HIV.reset_index(), sep=";"), "sep=';'"),
    ],
)
def test_a_matrix_that_is_not_square_names_the_cause(table, text):
    with pytest.raises(pmm.DataError, match=text):
        pmm.CycleModel(table, 12)


def test_the_totals_of_a_cross_table_are_no_state():
    table = pd.crosstab(np.array(list("aabbb")), np.array(list("abbba")), margins=True)
    with pytest.raises(pmm.DataError, match="'All'.*totals"):
        pmm.CycleModel(table, 2)
    assert pmm.CycleModel(table.iloc[:-1, :-1], 2).states == ["a", "b"]


def test_the_labels_of_a_matrix_may_be_in_any_column():
    moved = HIV.reset_index().iloc[:, ::-1]
    assert cycles(pmm.CycleModel(moved, 12)) == cycles(pmm.CycleModel(HIV, 12))


def test_an_empty_column_of_reports_gets_a_warning():
    data = {"day": [1, 2], "y": [2, 5], "z": [None, None]}
    with pytest.warns(pmm.DataWarning, match="no values in 'z'"):
        small(data=data, observe={"y": "Poisson(I)", "z": "Poisson(R)"})


def test_a_column_of_remarks_is_no_state():
    with pytest.warns(pmm.DataWarning, match="'Remarks' of counts holds no numbers"):
        assert cycles(pmm.CycleModel(HIV.assign(Remarks="checked"), 12)) == cycles(
            pmm.CycleModel(HIV, 12)
        )
