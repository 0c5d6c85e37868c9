"""Data sets that R packages publish. The package holds no copy of them."""

import hashlib
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from pmc_markov.core.errors import DataError

_HOST = "https://raw.githubusercontent.com"
_FILES = {
    "msmdata.rda": (
        "chjackson/msm/024f68538fa64e0990a30607881eb6609ff88f89",
        "ab0f594bd8f9c12482ed9a45e4dda9440a63474e738e7abaae224eba4a3eb21c",
    ),
    "IDM_cav.rda": (
        "cran/flexmsm/aecb075fc38e250252b19509d83dd57b4af77eb5",
        "6390933f03b506c91d591dd6b22cce012a057f06389378a69bf8889a1c9f6286",
    ),
    "hagelloch.RData": (
        "cran/surveillance/75d7e2a6f44a97a322597fa90741938454a69c3f",
        "f287b6ff638dc46ae889d7e0a371e15d173b8ac8821dfb6d1d2d958bf86ac128",
    ),
    "hav_bg_1964.rda": (
        "OUCRU-Modelling/serosv/d05c164031a03855f543bb47239ae541045b5570",
        "45930e2c46ab4237fe0af5c13459e8cf2875746c5e5e83fa80f38dec2a109325",
    ),
}


def _fetch(file: str) -> Path:
    commit, digest = _FILES[file]
    url = f"{_HOST}/{commit}/data/{file}"
    if folder := os.environ.get("PMC_MARKOV_DATA"):
        path = Path(folder, file)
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
    import rdata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about R classes that we do not read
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
    """
    return _table("msmdata.rda", "cav")


def cav_illness_death() -> pd.DataFrame:
    """The same patients in three states: well, vasculopathy and dead.

    `pdiag` is 1 for ischaemic heart disease. From the R package flexmsm (MIT), by Eletti, Marra
    and Radice.
    """
    return _table("IDM_cav.rda", "IDM_cav")


def psor() -> pd.DataFrame:
    """Joint damage in psoriatic arthritis, in four states. Some covariates are missing.

    From Gladman and Farewell (1999), in Jackson's R package msm (GPL-2+).
    """
    return _table("msmdata.rda", "psor")


def hepatitis_a() -> pd.DataFrame:
    """People with antibodies to hepatitis A (`pos`) among those tested (`tot`), by `age`.

    Bulgaria, 1964. From Keiding (1991), in the R package serosv (MIT).
    """
    return _table("hav_bg_1964.rda", "hav_bg_1964")


def hagelloch() -> pd.DataFrame:
    """Children `infectious` with measles on each `day` from 0 to 54, of 188 in Hagelloch in 1861.

    From Pfeilsticker (1863) and Oesterle (1992), in the R package surveillance (GPL-2), by Meyer,
    Held and Höhle.
    """
    children = _table("hagelloch.RData", "hagelloch.df")
    days = np.arange(55)
    counts = [((children["tI"] <= day) & (day < children["tR"])).sum() for day in days]
    return pd.DataFrame({"day": days, "infectious": counts})
