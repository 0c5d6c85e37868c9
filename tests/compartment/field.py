"""The field's standard models, written as published.

Estimates for measles are from He, Ionides and King (2010), for cholera from King, Ionides, Pascual
and Bouma (2008), and for Consett from King and Ionides's course on simulation-based inference.
The Ricker series is simulated; its exact figures are by quadrature over the state.
"""

import contextlib
from unittest import mock

import numpy as np

import pmc_markov as pmm
from pmc_markov.compartment.fitting import guide
from pmc_markov.compartment.sampling import tuning

NAMES = ["R0", "sigma", "gamma", "alpha", "iota", "rho", "sigmaSE", "psi", "cohort", "amplitude"]
NAMES += ["S_0", "E_0", "I_0"]
TOWNS = {
    "London": [
        56.8,
        28.9,
        30.4,
        0.976,
        2.9,
        0.488,
        0.0878,
        0.116,
        0.557,
        0.554,
        0.029706,
        5.171e-5,
        5.141e-5,
    ],
    "Halesworth": [
        33.1,
        49.6,
        210,
        0.948,
        0.00912,
        0.754,
        0.0748,
        0.641,
        0.547,
        0.381,
        0.052619,
        1.9907e-5,
        2.821e-5,
    ],
}
TOWNS = {town: dict(zip(NAMES, values)) for town, values in TOWNS.items()}
# By a plain filter, written apart from this package: the log of the mean of four runs.
INDEPENDENT = {"London": -3802.1, "Halesworth": -319.3}
SHARES = ["rho", "cohort", "amplitude", "S_0", "E_0", "I_0"]


def measles(data, covariates):
    return pmm.CompartmentModel(
        {
            "-> S": "birthrate * (1 - cohort + cohort * (abs(time % 1 - 251 / 365) < dt / 2) / dt)",
            "S -> E": "R0 * (gamma + mu) * season * (I + iota) ** alpha / pop",
            "E -> I": "sigma",
            "I -> R": "gamma",
        }
        | {f"{state} ->": "mu" for state in "SEI"},
        define={
            "day": "365.25 * (time % 1)",
            "term": "(7 <= day <= 100) + (115 <= day <= 199) + (252 <= day <= 300)"
            " + (308 <= day <= 356)",
            "season": "where(term, 1 + amplitude * 0.2411 / 0.7589, 1 - amplitude)",
            "m": "rho * flow(I, R)",
        },
        noise={"S -> E": "sigmaSE"},
        initial={"S": "pop * S_0", "E": "pop * E_0", "I": "pop * I_0", "R": 0},
        observe={"cases": "DiscreteNormal(m, sqrt(m * (1 - rho + psi**2 * m)))"},
        data=data,
        time="time",
        start_time=data["time"].min() - 7 / 365.25,
        dt=1 / 365.25,
        constants={"mu": 0.02},
        covariates=covariates,
        interpolate=True,
        floor=1e-18,
        bounds=dict.fromkeys(SHARES, (0, 1)),
    )


LOGS = {
    "logbeta": [0.747, 6.38, -3.44, 4.23, 3.33, 4.55],
    "logomega": np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]),
}
SEASONAL = {f"{name}{k + 1}": x for name, values in LOGS.items() for k, x in enumerate(values)}
DHAKA = {"gamma": 20.8, "eps": 19.1, "deltaI": 0.06, "sd_beta": 3.13, "tau": 0.23}
DHAKA |= {"beta_trend": -0.00498} | SEASONAL


def dhaka(data, covariates, report="Normal(where(failed, -1e9, M), tau * M + 1e-18)"):
    shares = {"S": 0.621, "I": 0.378, "Y": 0, "R1": 0.000843, "R2": 0.000972, "R3": 1.16e-7}
    changes = {
        "S": "dpopdt + delta * pop - F - delta * S + 3 * eps * R3 + rho * Y",
        "I": "clin * F - (deltaI + delta + gamma) * I",
        "Y": "(1 - clin) * F - (delta + rho) * Y",
        "R1": "gamma * I - (3 * eps + delta) * R1",
        "R2": "3 * eps * R1 - (3 * eps + delta) * R2",
        "R3": "3 * eps * R2 - (3 * eps + delta) * R3",
    }
    # A state is zeroed when it is negative, or when one of these is.
    neighbours = {
        "S": ["I", "Y", "R3"],
        "I": ["S"],
        "Y": ["S"],
        "R1": [],
        "R2": ["R1"],
        "R3": ["R2"],
    }
    step = {"F": "(omega + (beta + sd_beta * Normal(0, sqrt(dt)) / dt) * (I / pop) ** alpha) * S"}
    step["h"] = "where(failed, 0, dt)"
    step |= {f"new{state}": f"{state} + h * ({change})" for state, change in changes.items()}
    step["M"] = "M + h * deltaI * I"
    for state, others in neighbours.items():
        negative = " + ".join(f"(new{name} < 0)" for name in [state, *others])
        step[state] = f"where({negative}, 0, new{state})"
    step["failed"] = " + ".join(["failed", *(f"(new{state} < 0)" for state in changes)])
    sums = {name: " + ".join(f"{name}{k} * seas_{k}" for k in range(1, 7)) for name in LOGS}
    whole = sum(shares.values())
    return pmm.StateSpaceModel(
        {name: f"floor(pop * {x / whole} + 0.5)" for name, x in shares.items()}
        | {"M": 0, "failed": 0},
        step,
        {"deaths": report},
        define={
            "beta": f"exp({sums['logbeta']} + beta_trend * trend)",
            "omega": f"exp({sums['logomega']})",
        },
        reset=["M", "failed"],
        data=data,
        time="time",
        start_time=1891,
        dt=1 / 240,
        constants={"rho": 0, "delta": 0.02, "clin": 1, "alpha": 1},
        covariates=covariates,
        interpolate=True,
        floor=1e-18,
        bounds=dict.fromkeys(["beta_trend", *SEASONAL], (None, None)),
    )


CONSETT = {"beta": 3.788, "rho": 0.05785, "eta": 0.58846}
CONSETT_CASES = [0, 0, 2, 0, 3, 0, 1, 0, 2, 4, 2, 4, 7, 34, 35, 22, 18, 75, 43, 47, 44, 63, 49, 17]
CONSETT_CASES += [19, 16, 1, 2, 0, 1, 1, 1, 1, 1, 4, 1, 0, 1, 0, 0, 0, 0]


def consett(**constants):
    return pmm.CompartmentModel(
        {"S -> I": "beta * I / N", "I -> R": "mu_IR"},
        initial={"S": "eta * N", "I": 1, "R": "(1 - eta) * N"},
        observe={"cases": "NegativeBinomial(rho * flow(I, R), k)"},
        data={"week": range(1, 43), "cases": CONSETT_CASES},
        time="week",
        dt=1 / 7,
        constants={"N": 38000, "k": 10, "mu_IR": 2} | constants,
        bounds={name: (0, 1) for name in ("rho", "eta") if name not in constants},
    )


RICKER = {"r": 44.7, "sigma": 0.3, "phi": 10.0}
RICKER_EXACT = -143.5697, [-0.2655, -6.1865, -1.4716]
RICKER_COUNTS = [3, 130, 0, 3, 76, 0, 17, 162, 0, 0, 3, 36, 49, 35, 83, 2, 81, 2, 11, 151, 0, 0, 4]
RICKER_COUNTS += [46, 20, 140, 0, 0, 13, 136, 0, 0, 2, 90, 1, 25, 64, 6, 86, 1, 13, 108, 0, 4, 70]
RICKER_COUNTS += [3, 208, 0, 0, 0]


def ricker(step=None):
    return pmm.StateSpaceModel(
        {"n": 7},
        step or {"n": "r * n * exp(-n + Normal(0, sigma))"},
        {"y": "Poisson(phi * n)"},
        data={"time": range(1, 51), "y": RICKER_COUNTS},
        time="time",
    )


def posterior_cases():
    """Each model, its priors, and each parameter's mean and sd, found independently."""
    import pymc as pm

    return {
        "Consett": (
            consett(),
            {
                "beta": pm.LogNormal.dist(1.5, 1),
                "rho": pm.Beta.dist(1, 1),
                "eta": pm.Beta.dist(2, 2),
            },
            {"beta": (5.06981, 1.98106), "rho": (0.08204, 0.03443), "eta": (0.49349, 0.16549)},
        ),
        "Ricker": (
            ricker(),
            {
                "r": pm.LogNormal.dist(3.5, 1),
                "sigma": pm.LogNormal.dist(-1, 1),
                "phi": pm.LogNormal.dist(2, 1),
            },
            {"r": (40.45927, 5.32862), "sigma": (0.29219, 0.09077), "phi": (10.17328, 0.437)},
        ),
    }


@contextlib.contextmanager
def always_guided():
    """Make sample() weigh draws from the guide, however quick the filter or poor the guide."""
    with (
        mock.patch.object(guide.Guide, "is_useful", return_value=True),
        mock.patch.object(tuning, "_DEAR", 0),
    ):
        yield
