"""Data sets that other projects publish, downloaded on first use. The package holds no copy."""

import hashlib
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmc_markov.core.errors import DataError, check_known
from pmc_markov.core.silence import ignoring

_HOST = "https://raw.githubusercontent.com"
_MEASLES = "pypomp/pypomp/686667fab6a6c35816db210cdbcbfefd3af8dd61/pypomp/data/uk_measles/raw"
# By file name, the folder on the host and the file's SHA-256.
_FILES = {
    "msmdata.rda": (
        "chjackson/msm/024f68538fa64e0990a30607881eb6609ff88f89/data",
        "ab0f594bd8f9c12482ed9a45e4dda9440a63474e738e7abaae224eba4a3eb21c",
    ),
    "IDM_cav.rda": (
        "cran/flexmsm/aecb075fc38e250252b19509d83dd57b4af77eb5/data",
        "6390933f03b506c91d591dd6b22cce012a057f06389378a69bf8889a1c9f6286",
    ),
    "hagelloch.RData": (
        "cran/surveillance/75d7e2a6f44a97a322597fa90741938454a69c3f/data",
        "f287b6ff638dc46ae889d7e0a371e15d173b8ac8821dfb6d1d2d958bf86ac128",
    ),
    "example_confirmed.rda": (
        "epiforecasts/EpiNow2/65497ce2d23583572f3ae55aeeccd80981dbc579/data",
        "dfaacfcd1ef26f98df17312e27e09839e4abe28d994a2a9595d1a03f8e743328",
    ),
    "hav_bg_1964.rda": (
        "OUCRU-Modelling/serosv/d05c164031a03855f543bb47239ae541045b5570/data",
        "45930e2c46ab4237fe0af5c13459e8cf2875746c5e5e83fa80f38dec2a109325",
    ),
    "measles_urban.csv": (
        _MEASLES,
        "1208c5315b3323ed0872490a49eefb7fb9bb73a807dd1d34e9c5a2b12aa8ca88",
    ),
    "births_urban.csv": (
        _MEASLES,
        "79bfc9c826e01d76207ab4248d911e292c56b8ea499ecdbaa0884b7a42cc7aaa",
    ),
    "pop_urban.csv": (_MEASLES, "9d030c48161e89b2f4edf58c82f93def4b062142fb709d65e4ac4e70b5ce622d"),
}


def _fetch(file: str) -> Path:
    """Return the path of a data file whose SHA-256 has been checked.

    The file comes from the folder in `PMC_MARKOV_DATA` if that is set. Otherwise it comes from the
    cache, and is downloaded first if need be.
    """
    folder_there, digest = _FILES[file]
    url = f"{_HOST}/{folder_there}/{file}"
    if folder := os.environ.get("PMC_MARKOV_DATA"):
        path = Path(folder, file).expanduser()
        if not path.is_file() or hashlib.sha256(path.read_bytes()).hexdigest() != digest:
            raise DataError(
                f"{path} is absent or altered. Put {url} there, or unset PMC_MARKOV_DATA."
            )
        return path
    import pooch

    try:
        return Path(pooch.retrieve(url, f"sha256:{digest}", file, pooch.os_cache("pmc_markov")))
    except (OSError, ValueError) as error:
        raise DataError(
            f"{url} could not be downloaded intact ({type(error).__name__}). Save it in a folder, "
            "and name that folder in the environment variable PMC_MARKOV_DATA."
        ) from error


def _table(file: str, name: str) -> pd.DataFrame:
    """Return the data frame `name` in an R file.

    Factors become text, and complete columns of whole numbers become integers.
    """
    import rdata

    with ignoring():  # about R classes that we do not read
        table = rdata.read_rda(_fetch(file))[name]
    columns = {}
    for key, values in table.items():
        if isinstance(values.dtype, pd.CategoricalDtype):
            columns[str(key)] = [None if pd.isna(value) else str(value) for value in values]
        else:
            plain = values.to_numpy(float, na_value=np.nan)
            whole = np.isfinite(plain).all() and (plain % 1 == 0).all()
            columns[str(key)] = plain.astype(np.int64) if whole else plain
    return pd.DataFrame(columns)


def cav() -> pd.DataFrame:
    """Yearly angiograms of 622 heart-transplant patients at Papworth Hospital.

    `state` is 1 (well), 2 (mild vasculopathy), 3 (severe) or 4 (dead, at exactly `years`), and
    `dage` is the donor's age. From Sharples et al. (2003), in Jackson's R package msm (GPL-2+).

    Returns
    -------
    pandas.DataFrame
        A row for each examination or death, with the columns `PTNUM` (the patient), `age`, `years`,
        `dage`, `sex`, `pdiag`, `cumrej`, `state`, `firstobs` and `statemax`.
    """
    return _table("msmdata.rda", "cav")


def cav_illness_death() -> pd.DataFrame:
    """The heart transplant patients of `cav` in three states: well, vasculopathy and dead.

    `pdiag` is 1 for ischaemic heart disease. From the R package flexmsm (MIT), by Eletti, Marra and
    Radice.

    Returns
    -------
    pandas.DataFrame
        A row for each examination or death, with the columns `PTNUM` (the patient), `years`,
        `state`, `dage` and `pdiag`.
    """
    return _table("IDM_cav.rda", "IDM_cav")


def psor() -> pd.DataFrame:
    """Joint damage in psoriatic arthritis, in four states. Some covariates are missing.

    From Gladman and Farewell (1999), in Jackson's R package msm (GPL-2+).

    Returns
    -------
    pandas.DataFrame
        A row for each visit, with the columns `ptnum` (the patient), `months`, `state`, and the
        covariates `hieffusn` and `ollwsdrt`.
    """
    return _table("msmdata.rda", "psor")


def fev() -> pd.DataFrame:
    """Lung function after a transplant, in 203 patients at Papworth Hospital.

    `fev` is the forced expiratory volume, as a percentage of the patient's baseline; 999 marks a
    death, at exactly `days`. `acute` is 1 within 14 days of an infection or a rejection. From
    Jackson and Sharples (2002), in Jackson's R package msm (GPL-2+).

    Returns
    -------
    pandas.DataFrame
        A row for each measurement or death, with the columns `ptnum` (the patient), `days`, `fev`
        and `acute`.
    """
    return _table("msmdata.rda", "fev")


def hepatitis_a() -> pd.DataFrame:
    """People with antibodies to hepatitis A (`pos`) among those tested (`tot`), by `age`.

    Bulgaria, 1964. From Keiding (1991), in the R package serosv (MIT).

    Returns
    -------
    pandas.DataFrame
        A row for each age, with the columns `age`, `pos` and `tot`.
    """
    return _table("hav_bg_1964.rda", "hav_bg_1964")


def daily_cases() -> pd.DataFrame:
    """Confirmed `cases` on each `date` of an epidemic, from 22 February to 30 June 2020.

    This is `example_confirmed` in the R package EpiNow2 (MIT), by Abbott and others.

    Returns
    -------
    pandas.DataFrame
        A row for each day, with the columns `date` and `cases`.
    """
    table = _table("example_confirmed.rda", "example_confirmed")
    dates = pd.to_datetime(table["date"], unit="D")  # R counts days from 1970
    return pd.DataFrame({"date": dates, "cases": table["confirm"]})


def hagelloch() -> pd.DataFrame:
    """Children `infectious` with measles on each `day` from 0 to 54, of 188 in Hagelloch in 1861.

    From Pfeilsticker (1863) and Oesterle (1992), in the R package surveillance (GPL-2), by Meyer,
    Held and Höhle.

    Returns
    -------
    pandas.DataFrame
        A row for each day, with the columns `day` and `infectious`.
    """
    children = _table("hagelloch.RData", "hagelloch.df")
    days = np.arange(55)
    counts = [((children["tI"] <= day) & (day < children["tR"])).sum() for day in days]
    return pd.DataFrame({"day": days, "infectious": counts})


class Town(NamedTuple):
    """A town's reports, and the covariates of the model of He, Ionides and King (2010)."""

    data: pd.DataFrame
    covariates: pd.DataFrame


def measles(town: str = "London") -> Town:
    """Weekly measles reports in one of 946 towns of England and Wales, from 1950 to 1963.

    `data` has the `date`, the `time` in years and the `cases`. As in He, Ionides and King (2010),
    London's report of 26 August 1955 is set to 76. `covariates` has the `pop`ulation and the
    `birthrate` by month, to be interpolated: smoothing splines through the yearly figures, with
    births delayed four years, to the age at which children start school.

    From Korevaar, Metcalf and Grenfell (2020), in the Python package pypomp (MIT).

    Returns
    -------
    Town
        A named tuple of two DataFrames. `data` has a row for each week, with the columns `date`,
        `time` and `cases`. `covariates` has a row for each month, with the columns `time`, `pop`
        and `birthrate`.
    """
    from scipy.interpolate import make_smoothing_spline

    files = [_fetch(f"{name}_urban.csv") for name in ("measles", "pop", "births")]
    check_known(town, pd.read_csv(files[0], nrows=0).columns, "town is", "town in these data")
    cases, population, births = (pd.read_csv(file, usecols=[town])[town] for file in files)
    dates = pd.date_range("1944-01-07", periods=len(cases), freq="7D")
    time = 1950 + (dates - pd.Timestamp("1950-01-01")).days / 365.25
    data = pd.DataFrame({"date": dates, "time": time, "cases": cases})
    if town == "London":
        data.loc[data["date"] == "1955-08-26", "cases"] = 76
    years, months = 1944 + np.arange(len(births)), 1949.5 + np.arange(175) / 12
    covariates = {
        "time": months,
        "pop": make_smoothing_spline(years, population)(months),
        "birthrate": make_smoothing_spline(years + 0.5, births)(months - 4),
    }
    chosen = data[(time >= 1950) & (time < 1964)].reset_index(drop=True)
    return Town(chosen, pd.DataFrame(covariates))
