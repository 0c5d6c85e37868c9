"""The command `python -m pmc_markov compile`, which fills the cache of compiled kernels.

It is meant for building a container image or preparing a cluster. For each family of models it fits
a tiny example, which makes Numba compile and cache the kernels that real models call.
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor, as_completed

import pandas as pd

import pmc_markov as pmm
from pmc_markov.compute.threads import cores
from pmc_markov.core.silence import ignoring


def _multistate() -> None:
    """Fit, query and simulate a tiny multi-state model."""
    arrows, study = ["well -> ill", "well -> dead", "ill -> dead"], pmm.datasets.simulated_study(30)
    model = pmm.MultiStateModel(arrows, study, subject="subject", time="years", state="state")
    fit = model.fit(covariance="robust")
    fit.prevalence([1])
    fit.most_likely_states()
    model.simulate(fit.params, seed=1)


def _cohort() -> None:
    """Fit tiny cohort and state-transition models, and run a cost-effectiveness analysis."""
    targets = {"time": [2, 4], "state": "b", "count": [11, 19], "total": 100}
    matrix = pd.DataFrame([[0.9, 0.1], [0, 1]], ["a", "b"], ["a", "b"])
    pmm.CohortModel(matrix, ["a -> b"], initial={"a": 1}, targets=targets).fit().occupancy([1])
    model = pmm.StateTransitionModel(
        {"a -> b": "p"}, initial={"a": 1}, bounds={"p": (0, 1)}, targets=targets
    )
    pmm.cost_effectiveness(model.fit(), {"usual": {}}, {"b": 1}, {"a": 1}, 5, draws=10).table()


def _cycle() -> None:
    """Fit a tiny cycle model and a tiny generator model."""
    for family in (pmm.CycleModel, pmm.GeneratorModel):
        family([[80, 20], [15, 85]], 3).fit().transition_probabilities(2)


def _compartment() -> None:
    """Fit, filter and simulate a tiny stochastic compartment model."""
    model = pmm.CompartmentModel(
        {"S -> I": "beta * I / 40", "I -> R": 0.4},
        initial={"S": 38, "I": 2, "R": 0},
        observe={"y": "NegativeBinomial(I + 0.1, 10)"},
        noise={"S -> I": 0.1},
        data={"time": [1, 2, 3], "y": [3, 5, 8]},
    )
    fit = model.fit(seed=1, particles=100)
    model.filter(fit.params, 100)
    model.simulate(fit.params, seed=1)


def _ode() -> None:
    """Fit and sample a tiny deterministic compartment model."""
    model = pmm.CompartmentModel(
        {"I -> R": "gamma"},
        initial={"I": 10, "R": 0},
        observe={"y": "Poisson(I)"},
        data={"time": [1, 2, 3], "y": [8, 5, 3]},
        deterministic=True,
    )
    model.fit().states()
    model.sample(10, tune=10, seed=1, progressbar=False)


_FAMILIES = {
    "multistate": _multistate,
    "compartment": _compartment,
    "ode": _ode,
    "cohort": _cohort,
    "cycle": _cycle,
}


def _compile(family: str) -> str:
    """Compile a family's kernels by running its tiny example, and return a line of progress."""
    began = time.monotonic()
    with ignoring():  # about its estimates, which nobody reads
        _FAMILIES[family]()
    return f"{family}: ready, in {time.monotonic() - began:.0f} s"


def main(arguments: list[str]) -> None:
    """Compile the families named in the command's `arguments`, or all, in parallel processes."""
    parser = argparse.ArgumentParser(
        "python -m pmc_markov", description="Compile and cache the kernels."
    )
    parser.add_argument("command", choices=["compile"])
    parser.add_argument(
        "families", nargs="*", help=f"any of {', '.join(_FAMILIES)}; by default all"
    )
    families = parser.parse_args(arguments).families or list(_FAMILIES)
    if unknown := set(families) - set(_FAMILIES):
        parser.error(f"{min(unknown)!r} is none of {', '.join(_FAMILIES)}")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(cores(), len(families)), context) as pool:
        for done in as_completed([pool.submit(_compile, family) for family in families]):
            print(done.result(), flush=True)
