"""The laws over many more generated models, and intervals from a noisy filter."""

import os
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd

import pmc_markov as pmm
from tests.benchmarks.harness import ROOT, benchmark, in_processes, report


@benchmark
def long_run():
    """The suite of laws, with five models in each style."""
    command = [sys.executable, "-m", "pytest", "-q", "-n", "auto", "tests/laws/test_laws.py"]
    run = subprocess.run(command, cwd=ROOT, env=os.environ | {"LAWS_ROUNDS": "5"})
    report("pytest's status", run.returncode, at_most=0)


def swiss_fit(task):
    """Whether the interval of rho holds 0.034 to 0.042, and whether it is warned of."""
    path, seed = task
    rows = pd.read_csv(path, parse_dates=["date"]).query("date >= '2020-03-01'")
    rows["positive"] = np.where(rows["date"] == "2020-05-05", 83, np.nan)
    model = pmm.CompartmentModel(
        {
            "S -> E1": "exp(lb) * I / N",
            "E1 -> E2": 0.6,
            "E2 -> I": 0.6,
            "I -> D": 0.3,
            "D -> R": 0.4,
        },
        initial={"S": "N - 2 * i0", "E1": "i0", "E2": 0, "I": "i0", "D": 0, "R": 0},
        latent={"lb": ("b0", "Normal(lb, s * sqrt(dt))")},
        observe={
            "report_dt": "NegativeBinomial(rho * where(weekday(t) % 6, 1, w) * flow(D, R) + .1, k)",
            "hospit_dt": "NegativeBinomial(h * flow(I, D) + 0.1, k)",
            "positive": "Binomial(775, R / N)",
        },
        data=rows,
        time="date",
        time_unit="days",
        start_time="2020-02-23",
        period=1,
        dt=1,
        constants={"N": 8.57e6},
        bounds={"b0": (None, None), "rho": (0, 1), "h": (0, 1)},
    )
    start = {"i0": 1000, "b0": -0.2, "s": 0.12, "rho": 0.035, "w": 0.7, "k": 10, "h": 0.004}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        row = model.fit(start, seed=seed, particles=300).summary().loc["rho"]
    named = any("'rho'" in str(warning.message) for warning in caught)
    return row["lower"] <= 0.034 and row["upper"] >= 0.042, named


@benchmark
def swiss():
    """Swiss COVID-19 in 2020, whose reporting share rests on one serosurvey.

    SWISS_CSV names the table.
    """
    if not (path := os.environ.get("SWISS_CSV")):
        print("  skipped: SWISS_CSV is not set")
        return
    held, named = np.transpose(in_processes(swiss_fit, [(path, seed) for seed in range(1, 11)]))
    report("of ten seeds, intervals that hold 0.034 to 0.042", held.sum())
    report("those, or a warning that names rho", (held | named).sum(), at_least=10)
