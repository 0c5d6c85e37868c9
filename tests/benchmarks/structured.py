"""ODEs against `pm.ode` and CmdStan, and how strata scale.

CmdStan is found by cmdstanpy, as from the variable CMDSTAN. SWISS_CSV is as for `laws.swiss`.
"""

import itertools
import logging
import os
import shutil
import tempfile
import time
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pmc_markov as pmm
from pmc_markov.compartment.kernels.ode.equations import RELATIVE
from tests.benchmarks.harness import (
    alternating,
    benchmark,
    python,
    quiet,
    report,
    report_chains,
    seconds,
    threads,
)
from tests.compartment import structured

# The 2.5%, 50% and 97.5% points of an independent Metropolis run.
SWISS = {
    "rho": (0.0261, 0.0324, 0.0408),
    "phi_inv": (0.0884, 0.1222, 0.1745),
    "nu": (6.1461, 7.6178, 9.1715),
}
SEVEN = {"q": 0.03, "a": 0.4, "gamma": 0.3, "severe": 0.05, "rho": 0.3, "k": 20}


@benchmark
def against_pymc():
    """The boarding school's value and gradient, as PyMC compiles them."""

    def sir(y, _, p):
        return [-p[0] * y[0] * y[1] / 763, p[0] * y[0] * y[1] / 763 - p[1] * y[1]]

    def compiled(ours):
        with pm.Model() as model:
            params = {
                n: pm.LogNormal(n, np.log(x), 0.1) for n, x in structured.SCHOOL_MAXIMUM.items()
            }
            if ours:
                structured.school().observe("y", params)
            else:
                solve = pm.ode.DifferentialEquation(sir, np.arange(1, 15), n_states=2, n_theta=2)
                ill = solve([762, 1], [params["beta"], params["gamma"]])[:, 1]
                pm.NegativeBinomial(
                    "y", mu=ill, alpha=1 / params["phi_inv"], observed=structured.IN_BED
                )
        function = model.logp_dlogp_function(ravel_inputs=True)
        function.set_extra_values({})
        point = np.hstack(list(model.initial_point().values()))
        # The point moves, or an Op that remembers its last result would seem to cost nothing.
        shifts = itertools.cycle([0, 1e-9])
        return lambda: function(point + next(shifts))

    with quiet():
        ours, theirs = compiled(True), compiled(False)
        report("difference in value", abs(ours()[0] - theirs()[0]), at_most=1e-3)
        ours, theirs = alternating([ours, theirs], [200, 3], 5)
    report("microseconds", 1e6 * ours)
    report("times faster than pm.ode", theirs / ours, at_least=100)


def _stan_rate(name, data, inits, **options):
    """CmdStan's fewest effective draws of any parameter for each second, on two cores."""
    try:
        import cmdstanpy

        cmdstanpy.cmdstan_path()
    except (ImportError, ValueError):
        print("  skipped: CmdStan is not installed")
        return np.nan
    logging.getLogger("cmdstanpy").disabled = True
    with tempfile.TemporaryDirectory() as folder:
        source = shutil.copy(Path(__file__).parent / "peers" / f"{name}.stan", folder)
        model = cmdstanpy.CmdStanModel(stan_file=source)
        data, began = data | {"relative": RELATIVE, "absolute": 1e-9}, time.perf_counter()
        fit = model.sample(
            data, parallel_chains=2, seed=1, inits=inits, show_progress=False, **options
        )
        took, draws = (
            time.perf_counter() - began,
            [fit.draws()[..., fit.column_names.index(x)].T for x in inits if np.isscalar(inits[x])],
        )
    fewest = min(az.ess(own) for own in draws)
    report(f"CmdStan's seconds, for an effective {fewest:.0f}", took)
    return fewest / took


def against_stan(name, model, priors, data, inits=lambda fit: dict(fit.params), **options):
    """The whole default call against CmdStan, whose chains start at our posterior's median."""
    with quiet():
        model.sample(10, priors=priors, tune=10, seed=1, progressbar=False)
    began = time.perf_counter()
    fit = model.sample(priors=priors, seed=1, progressbar=False)
    took = time.perf_counter() - began
    fewest = az.ess(fit.idata, var_names=["params"])["params"].min().item()
    report(f"seconds, for an effective {fewest:.0f}", took)
    report_chains(name, fit)
    theirs = _stan_rate(name, data, inits(fit), **options)
    report("effective draws a second, over CmdStan's", fewest / took / theirs, at_least=2)
    return fit


@benchmark
def school_against_stan():
    """The boarding school's posterior."""
    against_stan(
        "school", structured.school(), structured.school_priors(), {"in_bed": structured.IN_BED}
    )


@benchmark
def swiss_against_stan():
    """Switzerland's posterior. CmdStan gets two shorter chains, half of each for tuning."""
    if "SWISS_CSV" not in os.environ:
        print("  skipped: SWISS_CSV is not set")
        return
    cases = pd.read_csv(os.environ["SWISS_CSV"])["report_dt"].to_numpy()[:131]
    lengths = {"chains": 2, "iter_warmup": 400, "iter_sampling": 400}
    fit = against_stan(
        "swiss", structured.swiss(cases), structured.swiss_priors(), {"cases": cases}, **lengths
    )
    for name, (low, median, high) in SWISS.items():
        error = abs(fit.params[name] - median) / (high - low)
        report(f"{name}'s error, in widths of its interval", error, at_most=1 / 15)


@benchmark
def stiff():
    """An SEIR whose rates are 10,000 apart, against an ordinary one, with 20 weekly reports."""
    declared = {
        "flows": {"S -> E": "beta * I / 1e6", "E -> I": "sigma", "I -> R": "gamma"},
        "initial": {"S": 1e6, "E": 0, "I": 10, "R": 0},
        "observe": {"cases": "NegativeBinomial(flow(E, I) + 0.01, 20)"},
        "deterministic": True,
    }

    def calls(sigma):
        params = {"beta": 0.3, "sigma": sigma, "gamma": 0.1}
        data = pmm.CompartmentModel(**declared).simulate(params, 1, times=range(7, 141, 7))
        model = pmm.CompartmentModel(**declared, data=data)
        with pm.Model() as graph:
            model.observe("y", {name: pm.LogNormal(name, np.log(x)) for name, x in params.items()})
        density = graph.logp_dlogp_function(ravel_inputs=True)
        density.set_extra_values({})
        point = np.log(list(params.values()))
        return lambda: density(point), lambda: model.fit({"beta": 0.25}, fixed={"sigma": sigma})

    with quiet(), threads(1):
        for name, pair, repeats in zip(("gradient", "fit"), zip(calls(0.3), calls(1000)), (50, 1)):
            ordinary, hard = alternating(pair, [repeats] * 2, 3)
            what = f"a stiff {name} ({1000 * hard:.3g} ms), against an ordinary one"
            report(what, hard / ordinary, at_most=10)


def seven_states(count, data=None, **options):
    """Ages with two routes of infection, hospital and death."""
    gaps = np.subtract.outer(*[np.arange(count)] * 2)
    contacts = 1 + 8 * np.exp(-np.abs(gaps))
    flows = {"S -> E": "q * (C @ ((I + A / 2) / N))", "E -> I": "0.6 * a", "E -> A": "0.4 * a"}
    flows |= {
        "I -> H": "severe",
        "I -> R": "gamma",
        "A -> R": "gamma",
        "H -> R": 0.1,
        "H -> D": 0.02,
    }
    return pmm.CompartmentModel(
        flows,
        strata={"age": range(count)},
        initial={"S": "N - 10", "I": 10} | dict.fromkeys("EAHRD", 0),
        observe={
            "cases": "NegativeBinomial(rho * flow(E, I) + 0.01, k)",
            "admitted": "Poisson(flow(I, H) + 0.01)",
        },
        constants={"C": 20 * contacts / contacts.sum(axis=1).mean(), "N": np.full(count, 2e5)},
        data=data,
        bounds={"rho": (0, 1)},
        dt=0.5,
        **options,
    )


def with_data(count, **options):
    data = seven_states(count, **options).simulate(SEVEN, 1, times=range(1, 201))
    return seven_states(count, data, **options)


@benchmark
def strata():
    """Ages by seven states, with 200 daily rows for each age."""

    def compiling(count):
        code = (
            "import time; from tests.benchmarks.structured import *; began = time.perf_counter();"
            f"with_data({count}).filter(SEVEN, 100); print(time.perf_counter() - began)"
        )
        with tempfile.TemporaryDirectory() as empty:
            return float(python(code, PMC_MARKOV_CACHE=empty).stdout)

    few, many = compiling(2), compiling(16)
    report(f"compiling 16 ages ({many:.0f} s), against 2", many / few, at_most=1.5)
    with quiet(), threads(1):
        models = [with_data(count) for count in (4, 16)]
        few, many = alternating(
            [lambda m=m: m.log_likelihood(SEVEN, 1000) for m in models], [1, 1], 3
        )
    report("a filter of 16 ages, against 4", many / few, at_most=4.8)
    model = with_data(16, deterministic=True)
    report("seconds to fit 16 ages as an ODE, with no start", seconds(model.fit, 1), at_most=10)
    table = model.fit().summary()
    report(
        "largest error, in standard errors",
        ((table["estimate"] - pd.Series(SEVEN)) / table["se"]).abs().max(),
        at_most=3.5,
    )


@benchmark
def blocks():
    """Coupled towns, each resampled alone."""
    truth = {"beta": 0.3, "c": 0.02}

    def filtering(count):
        data = structured.coupled_towns(None, count).simulate(truth, 1, times=7 * np.arange(1, 21))
        model = structured.coupled_towns(data, count)
        return lambda: model.log_likelihood(truth, 2000)

    with quiet():
        few, many = alternating([filtering(10), filtering(100)], [3, 1], 3)
    report(f"100 towns ({many:.2g} s), against 10", many / few, at_most=12)
