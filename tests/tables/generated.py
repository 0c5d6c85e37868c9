"""Tables made at random, and written as programs in many places write them."""

import warnings

import numpy as np
import pandas as pd
import pyreadstat
import rdata
import xlwt

import pmc_markov as pmm

IDS = [
    lambda k: f"{k:05d}",
    lambda k: f"1.{k + 1}",  # 1.1 and 1.10 are two people
    lambda k: f"101-01-{k:03d}",
    lambda k: f"{k % 28 + 1:02d}-{k // 28 + 1:02d}-03",
    lambda k: f"9007199254740{k:03d}993",
    lambda k: f"{k // 2}" if k % 2 else f"0{k // 2}",
    lambda k: f"{k % 5 + 1}e{k // 5}0",
    lambda k: f"Zoë {k}, jr",
]
DATES = [
    "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d. %m. %Y", "%d/%m/%y", "%y-%m-%d",
    "%d-%b-%y", "%d%b%Y", "%d%b%y", "%d%b%Y:00:00:00", "%b %d, %Y", "%d %B %Y", "%G-W%V-%u",
    "%Y-%m-%dT00:00:00Z", "%Y-%m-%d 00:00:00 UTC", "%m/%d/%Y 12:00 AM", "%Y/%m/%d",
]  # fmt: skip
# The marks for decimals and thousands, and the separators that go with them.
LOCALES = [
    (".", "", ",\t|"),
    (".", ",", ",;"),
    (",", "", ";\t"),
    (",", ".", ";"),
    (",", "\u00a0", ";"),
]
ABOVE = [
    "",
    "",
    "Visits, by clinic\n\n",
    "# exported on Monday\n",
    "Table 1: a, b, c, d, e, f, g\n",
]
BELOW = ["", "", "\n\n", "\nSource: the clinic, 2004\n", "(many rows)\n"]


def pick(random, options):
    return options[random.integers(len(options))]


def visits(random):
    """Twenty people, with awkward ids, dates, and a covariate that runs into the thousands."""
    name, rows = pick(random, IDS), []
    digits, size = random.integers(4), pick(random, [3, 3000])
    for k in range(20):
        days = np.cumsum(random.integers(20, pick(random, [60, 700]), 4))
        dose = round(random.uniform(0.3, 1) * size, digits)
        states = np.sort(random.choice(["well", "été"], 4))
        dates = pd.Timestamp("2001-01-01") + pd.to_timedelta(days, unit="D")
        rows += [(name(k), date, state, dose) for date, state in zip(dates, states)]
    return pd.DataFrame(rows, columns=["id", "seen", "state", "dose"])


def as_text(table, path, random):
    decimal, thousands, separators = pick(random, LOCALES)
    marks, digits = str.maketrans({".": decimal, ",": thousands}), pick(random, ["", ".3f"])
    written = table.assign(
        seen=table["seen"].dt.strftime(pick(random, DATES)),
        dose=[f"{x:,{digits}}".translate(marks) for x in table["dose"]],
    )
    text = written.to_csv(sep=pick(random, separators), index=pick(random, [False, True]))
    text = pick(random, ABOVE) + text + pick(random, BELOW)
    text = text.replace("\n", pick(random, ["\n", "\r\n", "\r"]))
    path.write_bytes(text.encode(pick(random, ["utf-8", "utf-8-sig", "utf-16", "cp1252"])))


def as_old_excel(table, path):
    book = xlwt.Workbook()
    sheet, dated = book.add_sheet("data"), xlwt.easyxf(num_format_str="DD/MM/YYYY")
    for i, row in enumerate([list(table), *table.astype(object).to_numpy()]):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell, *[dated] * isinstance(cell, pd.Timestamp))
    book.save(str(path))


def as_r(table, path):
    texts = table.assign(seen=table["seen"].dt.strftime("%Y-%m-%d"))
    rdata.write_rds(path, texts.astype(dict.fromkeys(["id", "seen", "state"], "string[python]")))


WRITERS = {
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "ods": lambda table, path: table.to_excel(path, index=False),
    "xls": as_old_excel,
    "parquet": lambda table, path: table.to_parquet(path),
    "folder": lambda table, path: table.to_parquet(path, partition_cols=["id"]),
    "feather": lambda table, path: table.to_feather(path),
    "dta": lambda table, path: pyreadstat.write_dta(table, str(path)),
    "sav": lambda table, path: pyreadstat.write_sav(table, str(path)),
    "zsav": lambda table, path: pyreadstat.write_sav(table, str(path), compress=True),
    "xpt": lambda table, path: pyreadstat.write_xport(table, str(path)),
    "rds": as_r,
}


def summary(data):
    """What a fit depends on: who the subjects are, and the likelihood."""
    model = pmm.MultiStateModel(
        {"well -> été": "dose"}, data, subject="id", time="seen", state="state", time_unit="years"
    )
    params = dict(zip(model.parameter_names, [-1.0, 3e-4]))
    return sorted(map(str, model.subject_ids)), round(model.log_likelihood(params), 8)


def outcome(seed, form, folder):
    """Whether a written table gives the "same" summary, an "error", or "another"."""
    random, path = np.random.default_rng(seed), folder / f"{seed}.{form}"
    table = visits(random)
    WRITERS[form](table, path) if form in WRITERS else as_text(table, path, random)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmm.DataWarning)  # a warning does not excuse another fit
        try:
            return "same" if summary(path) == summary(table) else "another"
        except pmm.DataError:
            return "error"


def damaged(seed, folder):
    """A text file in which bytes were changed, added, repeated or lost."""
    random, path = np.random.default_rng(seed), folder / "damaged.csv"
    as_text(visits(random).head(random.integers(1, 30)), path, random)
    content = bytearray(path.read_bytes())
    for _ in range(random.integers(1, 12)):
        at, size = random.integers(len(content) + 1), int(random.geometric(0.2))
        junk = bytes(random.choice(list(b'",;\t \n\n.-/:019eW#%\xe9\xff'), size).tolist())
        content[at : at + pick(random, [0, size, 40])] = junk * pick(random, [0, 1, 1, 300])
    path.write_bytes(content)
    return path


def is_handled(path):
    """Whether a file is read, or refused in our own words and not by an accident that we wrap."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmm.DataWarning)
        for read in pmm.read_table, summary:
            try:
                read(path)
            except pmm.DataError as error:
                if not isinstance(error.__cause__, UnicodeError | None):
                    raise
    return True
