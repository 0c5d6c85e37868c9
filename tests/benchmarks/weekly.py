"""An ODE with a weekly walk and a delay: its speed, and the coverage of its bands."""

from functools import partial

import numpy as np
import pymc as pm

from tests.benchmarks.harness import alternating, benchmark, in_processes, quiet, report, threads
from tests.benchmarks.structured import against_stan
from tests.compartment import weekly

DAYS = 147  # 20 steps


@benchmark
def speed():
    """`fit()` beside that of the model without the walk and the delay; and ten origins."""
    for seed in range(3):
        data = weekly.outbreak(seed, DAYS)[0]
        full, plain = weekly.model(data), weekly.model(data, plain=True)
        with quiet():
            backtest = partial(full.fit().backtest, np.arange(70, 134, 7), range(1, 15))
            walking, without, backtest = alternating([full.fit, plain.fit, backtest], [1, 1, 1], 2)
        report(f"outbreak {seed}: {walking:.2f} s, in plain fits", walking / without, at_most=10)
        report("a backtest of ten origins, in fits", backtest / walking, at_most=5)


@benchmark
def walk_against_stan():
    """The posterior. CmdStan gets a dense metric, and starts at our estimates."""
    data = weekly.outbreak(0, DAYS)[0]
    model, priors = weekly.model(data), {"sd(beta)": pm.HalfNormal.dist(0.2)}
    for name, centre, spread in ("k", 3, 1), ("beta", -1, 0.5), ("seed", 5, 1):
        priors[name] = pm.LogNormal.dist(centre, spread)

    def inits(fit):
        levels = np.log(fit.states()["estimate"].sel(state="beta").values[7::7])
        return {"levels": levels} | dict(fit.params.rename({"sd(beta)": "sd_beta"}))

    given = {"cases": data["cases"], "delay": weekly.DELAY}
    options = {"chains": 2, "iter_warmup": 500, "iter_sampling": 500, "metric": "dense_e"}
    against_stan("weekly", model, priors, given, inits, **options)


def _covered(seed):
    """The share of days whose Rt is in its band, and whether the report two weeks on is in its."""
    data, numbers = weekly.outbreak(seed, 84 + 14)
    with quiet(), threads(1):
        fit = weekly.model({name: x[:84] for name, x in data.items()}).fit()
        band = fit.reproduction_number(["E", "I"], level=0.9)
        ahead = fit.forecast([98], level=0.9).sel(state="cases")
    inside = ((band["lower"] <= numbers[:84]) & (numbers[:84] <= band["upper"])).values
    return inside.mean(), inside[-1], (ahead["lower"] <= data["cases"][-1] <= ahead["upper"]).item()


@benchmark
def coverage():
    """90% bands in 100 outbreaks of twelve weeks, which SciPy simulates."""
    every_day, last_day, ahead = np.mean(in_processes(_covered, range(100)), axis=0)
    report("Rt, over all days", every_day, at_least=0.85, at_most=0.95)
    report("Rt on the last day", last_day)
    report("a report two weeks ahead", ahead, at_least=0.85, at_most=0.95)
