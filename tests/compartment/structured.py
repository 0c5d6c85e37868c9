"""Models with strata, and ODEs, with the answers of independent programs."""

import numpy as np
import pandas as pd
import pymc as pm

import pmc_markov as pmm
from tests.compartment.cases import SIR

# The counts and priors of Grinsztajn, Semenova, Margossian and Riou (2021). The maximum is by
# SciPy's solver and optimiser, and the posterior's means and sds by an independent sampler.
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
SCHOOL_MAXIMUM, SCHOOL_HEIGHT = {"beta": 1.72664, "gamma": 0.54105, "phi_inv": 0.08352}, -60.83501
SCHOOL_POSTERIOR = {"beta": (1.7349, 0.0528), "gamma": (0.542, 0.0454)}


def school(flows=SIR, **options):
    given = {"initial": {"S": 762, "I": 1, "R": 0}, "constants": {"N": 763}, "deterministic": True}
    given |= {"observe": {"in_bed": "NegativeBinomial(I, 1 / phi_inv)"}}
    given |= {"data": {"time": range(1, 15), "in_bed": IN_BED}}
    return pmm.CompartmentModel(flows, **given | options)


def _positive(mu, sigma):
    return pm.TruncatedNormal.dist(mu, sigma, lower=0)


def school_priors():
    return {
        "beta": _positive(2, 1),
        "gamma": _positive(0.4, 0.5),
        "phi_inv": pm.Exponential.dist(5),
    }


def swiss(reports):
    """The same paper's last model. `reports` are the new cases of 131 days."""
    times = np.arange(1, 133)
    data = {
        "time": times,
        "cases": np.r_[np.nan, reports],
        "immune": np.where(times == 96, 83, np.nan),
    }
    forcing = "eta + (1 - eta) * expit(-(xi_raw + 0.5) * (time - 42 - nu))"
    return pmm.CompartmentModel(
        {"S -> E": f"beta * ({forcing}) * I / N", "E -> I": "a", "I -> R": "gamma"},
        initial={"S": "N - i0 - e0", "E": "e0", "I": "i0", "R": 0},
        observe={
            "cases": "NegativeBinomial(rho * flow(E, I), 1 / phi_inv)",
            "immune": "Binomial(775, R / N)",
        },
        data=pd.DataFrame(data),
        constants={"N": 8.57e6},
        bounds=dict.fromkeys(["rho", "eta", "xi_raw"], (0, 1)),
        deterministic=True,
    )


def swiss_priors():
    priors = {"beta": _positive(2, 1), "gamma": _positive(0.4, 0.5), "a": _positive(0.4, 0.5)}
    priors |= {"i0": pm.HalfNormal.dist(10), "e0": pm.HalfNormal.dist(10)}
    priors |= {"phi_inv": pm.Exponential.dist(5), "nu": pm.Exponential.dist(0.2)}
    priors |= {"rho": pm.Beta.dist(1, 2), "eta": pm.Beta.dist(2.5, 4)}
    return priors | {"xi_raw": pm.Uniform.dist(0, 1)}


def ages(data, contacts, sizes, **options):
    return pmm.CompartmentModel(
        {"S -> E": "q * (C @ (I / N))", "E -> I": 0.5, "I -> R": 0.4},
        strata={"age": list(contacts.index)},
        initial={"S": "N - 10", "E": 0, "I": 10, "R": 0},
        observe={"cases": "NegativeBinomial(rho * flow(E, I) + 0.01, k)"},
        constants={"C": contacts, "N": sizes},
        data=data,
        **{"dt": 0.5, "bounds": {"rho": (0, 1)}} | options,
    )


def coupled_towns(data, count=10, **options):
    return pmm.CompartmentModel(
        {"S -> I": "beta * ((1 - c) * I + c * total(I) / towns) / 50000", "I -> R": 0.2},
        strata={"town": list(range(count)) if data is None else list(data["town"].unique())},
        initial={"S": 49_980, "I": 20, "R": 0},
        observe={"cases": "Poisson(0.3 * flow(S, I) + 0.01)"},
        constants={"towns": count},
        data=data,
        **{"dt": 1, "bounds": {"c": (0, 1)}, "block": True} | options,
    )


def differences(function, params, step=1e-5):
    """The gradient of a function of a dict."""
    return {
        name: (
            function(params | {name: x * (1 + step)}) - function(params | {name: x * (1 - step)})
        )
        / (2 * x * step)
        for name, x in params.items()
    }
