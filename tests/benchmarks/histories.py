"""Exact histories against R's survreg and mgcv, and random effects.

EBMT3_CSV names mstate's table of that name, which `against_mgcv` needs.
"""

import os
import tempfile

import numpy as np
import pandas as pd

import pmc_markov as pmm
from tests.benchmarks.harness import (
    alternating,
    benchmark,
    in_processes,
    quiet,
    r_output,
    report,
    seconds,
)
from tests.multistate import histories

_SURVREG = """
ill <- subset(d, ill == 1)
three <- function() {
  survreg(Surv(ill_at, ill) ~ x, d)
  survreg(Surv(ill_at, died * (1 - ill)) ~ 1, d)
  survreg(Surv(end - ill_at, died) ~ 1, ill)
}
cat(min(replicate(3, system.time(three())[3])))
"""
# Each arrow's stays are split at 40 quantiles of its moves' times. Only gam() is timed.
_MGCV = """
library(survival)
one <- function(from, to, moved, rows) {
  own <- cbind(d, from, to, moved)[rows & to > from, ]
  cuts <- unique(quantile(own$to[own$moved == 1], 1:40 / 41))
  parts <- survSplit(Surv(from, to, moved) ~ ., own, cut = cuts)
  system.time(gam(moved ~ s(log((from + to) / 2)) + dissub + age + drmatch + tcd
                  + offset(log(to - from)), poisson, parts))[3]
}
cat(one(0, d$prtime, d$prstat, TRUE) + one(0, d$prtime, d$rfsstat * (1 - d$prstat), TRUE)
    + one(d$prtime, d$rfstime, d$rfsstat, d$prstat == 1))
"""


def _in_r(table, code, package):
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        table.to_csv(file.name, index=False)
        output = r_output(f"d <- read.csv('{file.name}');" + code, package)
    return float(output) if output else np.nan


@benchmark
def against_survreg():
    """A Weibull for each of three arrows, on 100,000 patients, from rows to standard errors."""
    wide = histories.registry(100_000)
    rows = histories.rows_of(wide)
    report("seconds", ours := seconds(lambda: histories.weibulls(rows).fit(), 3))
    report("times faster than survreg", _in_r(wide, _SURVREG, "survival") / ours, at_least=1)


@benchmark
def against_mgcv():
    """A smooth of log(time) and four covariates on each arrow of ebmt3."""
    if "EBMT3_CSV" not in os.environ:
        print("  skipped: EBMT3_CSV is not set")
        return
    wide = pd.read_csv(os.environ["EBMT3_CSV"])
    events = {"pr": ("prtime", "prstat"), "rel": ("rfstime", "rfsstat")}
    rows = pmm.visits_from_events(wide, subject="id", first="tx", events=events)
    formulas = dict.fromkeys(
        ["tx -> pr", "tx -> rel", "pr -> rel"], "s(log(time)) + dissub + age + drmatch + tcd"
    )
    report(
        "seconds",
        ours := seconds(lambda: pmm.MultiStateModel(formulas, rows, **histories.COLUMNS).fit(), 3),
    )
    report("times faster than mgcv", _in_r(wide, _MGCV, "mgcv") / ours, at_least=5)


@benchmark
def frailties():
    """10,000 subjects with a frailty each, against the fit without."""
    panel, exact = (
        histories.frail_panel(10_000),
        histories.rows_of(histories.registry(10_000, centres=10_000, sd=0.8)),
    )
    for name, build, rows in (
        ("panel", histories.frail_model, panel),
        ("exact", histories.weibulls, exact),
    ):
        fits = [
            lambda f=f, build=build, rows=rows: build(rows, f).fit() for f in ("x", "x + (1 | id)")
        ]
        with quiet():
            plain, mixed = alternating(fits, [2, 1], 2)
        report(f"{name} data ({mixed:.2g} s), times the cost", mixed / plain, at_most=30)


def _covers(seed):
    rows = histories.rows_of(histories.registry(1000, seed, sd=0.5))
    with quiet():
        row = histories.weibulls(rows, "x + (1 | centre)").fit().summary().loc["well -> ill: x"]
    return row["lower"] < 0.5 < row["upper"]


@benchmark
def centres():
    """Intervals for an effect between 20 centres of 50 patients, in 1,000 studies."""
    report("coverage", np.mean(in_processes(_covers, range(1000))), at_least=0.92, at_most=0.98)
