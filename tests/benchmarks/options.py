"""The multi-state options: in pairs against a plain simulator, and hidden outcomes against msm."""

import tempfile

import numpy as np

import pmc_markov as pmm
from tests.benchmarks.harness import benchmark, in_processes, quiet, r_output, report, seconds
from tests.multistate import studies


def _worst(options):
    import pytensor

    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        try:
            errors = studies.check(options, 3000, seed=1)
        except (ValueError, Warning) as error:
            return np.inf, options, str(error)
    name = max(errors, key=errors.get)
    return errors[name], options, name


@benchmark
def pairs():
    """Every pair of options, with 3,000 subjects: the fit, the questions and the draws."""
    results = sorted(in_processes(_worst, studies.PAIRS), reverse=True)
    for error, options, name in results[:12]:
        print(f"  {' + '.join(options)}: {name}, {error:.1f}")
    # There are some 4,000 comparisons, so one at 4 standard errors would be no surprise.
    report(f"largest error of {len(results)} pairs, in standard errors", results[0][0], at_most=4.5)


def _shape(task):
    with quiet():
        found = studies.stays_of_shape(*task).fit().summary().loc["well: log_shape"]
    return found["estimate"], found["lower"] < np.log(task[1]) < found["upper"]


@benchmark
def shapes():
    """200 studies of 500 people, seen yearly, for each family and shape of a stay."""
    for family, shape in [(f, s) for f in ("gamma", "weibull") for s in (0.7, 2)]:
        tasks = [(family, shape, 500, seed) for seed in range(200)]
        mean, coverage = np.mean(in_processes(_shape, tasks), axis=0)
        report(f"{family} {shape}, mean estimate", np.exp(mean))
        report(f"{family} {shape}, coverage", coverage, at_least=0.9, at_most=0.98)


@benchmark
def lung_function():
    """From table to standard errors, for the hidden Markov model of fev in msm's manual."""
    data = pmm.datasets.fev()
    dead = data["fev"] == 999
    table = data.assign(state=np.where(dead, 3, np.nan), fev=data["fev"].mask(dead))
    options = {
        "subject": "ptnum", "time": "days", "state": "state", "exact_entry": [3], "initial": {1: 1},
        "outcomes": {"fev": {"family": "normal", "formula": "acute"}},
        "shared": {"acute": ["fev | 1", "fev | 2"]},
    }  # fmt: skip
    arrows = ["1 -> 2", "1 -> 3", "2 -> 3"]
    ours = seconds(lambda: pmm.MultiStateModel(arrows, table, **options).fit().summary())
    report("our seconds", ours)
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        data.to_csv(file.name, index=False)
        call = (
            "msm(fev ~ days, ptnum, data = d, deathexact = 3, center = FALSE,"
            "qmatrix = rbind(c(0, exp(-6), exp(-9)), c(0, 0, exp(-6)), 0),"
            "hmodel = list(hmmNorm(100, 16), hmmNorm(54, 18), hmmIdent(999)),"
            "hcovariates = list(~acute, ~acute, NULL), hcovinits = list(-8, -8, NULL),"
            "hconstraint = list(acute = c(1, 1)))"
        )
        theirs = r_output(f"d <- read.csv('{file.name}'); cat(system.time({call})[3])", "msm")
    if theirs:
        report("msm over ours", float(theirs) / ours, at_least=15)
