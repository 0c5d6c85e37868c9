"""Published appraisals, each written as a user would."""

import numpy as np
import pandas as pd
import pymc as pm

import pmc_markov as pmm

# Hip replacement, from Briggs, Claxton and Sculpher (2006).
BANDS = [35, 45, 55, 65, 75, 85]
WOMEN = pd.Series([0.00099, 0.0026, 0.0067, 0.0193, 0.0535, 0.1548], BANDS)
MEN = pd.Series([0.00151, 0.00393, 0.0109, 0.0316, 0.0801, 0.1879], BANDS)
HIP = {
    "ln_shape": 0.3740968, "cons": -5.490935, "b_age": -0.0367022, "b_male": 0.768536,
    "b_new": -1.344474, "omr": 0.02, "rrr": 0.04, "u_well": 0.85, "c_revision": 5294,
}  # fmt: skip


def hip(at, **options):
    model = pmm.StateTransitionModel(
        {
            "operation -> well": "1 - omr",
            "operation -> dead": "omr",
            "well -> revision": "1 - exp(scale * (time ** shape - (time + 1) ** shape))",
            "well -> dead": "dies",
            "revision -> well again": "1 - omr - dies",
            "revision -> dead": "omr + dies",
            "well again -> revision": "rrr",
            "well again -> dead": "dies",
        },
        initial={"operation": 1},
        constants=HIP | {"women": WOMEN, "men": MEN},
        define={
            "scale": "exp(cons + b_age * age + b_male * male + b_new * new)",
            "shape": "exp(ln_shape)",
            "dies": "where(male, men[age + time + 1], women[age + time + 1])",
        },
    )
    strategies = {"standard": {"new": 0, "price": 394}, "np1": {"new": 1, "price": 579}}
    costs = {"-> operation": "price", "revision": "c_revision"}
    effects = {"well": "u_well", "revision": 0.3, "well again": 0.75}
    discount = {"costs": 0.06, "effects": 0.015}
    return pmm.cost_effectiveness(
        model, strategies, costs, effects, 60, discount, np.ones(61), at=at, **options
    )


def sick_sicker_by_clock():
    """The DARTH microsimulation tutorial (Krijkamp et al., 2018)."""
    model = pmm.StateTransitionModel(
        {
            "H -> S1": 0.15,
            "H -> D": 0.005,
            "S1 -> H": 0.5,
            "S1 -> S2": 0.105,
            "S1 -> D": "1 - exp(-3 * rate)",
            "S2 -> D": "1 - exp(-10 * rate)",
        },
        initial={"H": 1},
        define={"rate": "-log(1 - 0.005) * (1 + 0.2 * (ill_for + 1))"},
        clocks={"ill_for": (["S1", "S2"], 30)},
    )
    strategies = {
        "usual": {"drug": 0, "u": 0.75},
        "treated": {"drug": 12_000, "u": "0.95 - 0.03 * ill_for"},
    }
    costs = {"H": 2000, "S1": "4000 + drug", "S2": "15000 + drug"}
    effects = {"H": 1, "S1": "u", "S2": 0.5}
    return pmm.cost_effectiveness(model, strategies, costs, effects, 30, 0.03, np.ones(31))


def screening(**options):
    """A test, and then treatment for those whom it finds, rightly or not."""
    model = pmm.StateTransitionModel(
        {"found -> dead": 0.05, "missed -> dead": 0.2, "well -> dead": 0.02},
        initial={"found": "0.2 * se", "missed": "0.2 * (1 - se)", "well": 0.8},
        constants={"se": 0.9},
    )
    costs = {
        "-> found": {"test": "fee", "treatment": "price"},
        "-> missed": {"test": "fee"},
        "-> well": {"test": "fee", "treatment": "price * (1 - sp)"},
        "found": 500,
        "missed": 2000,
    }
    effects = {"found": 0.85, "missed": 0.6, "well": 0.95}
    strategies = {"none": {"se": 0, "sp": 1, "fee": 0}, "test": {}}
    params = {"sp": 0.85, "fee": 100, "price": 3000} | options.pop("params", {})
    return pmm.cost_effectiveness(
        model, strategies, costs, effects, 20, 0.035, params=params, **options
    )


def chemotherapy(**options):
    """The example of the R package voi (Jackson and Heath). Side effects last for 52 weeks."""
    model = pmm.StateTransitionModel(
        {
            "home -> hospital": "admitted",
            "home -> recovered": "(1 - admitted) * lambda_home",
            "hospital -> dead": "dies",
            "hospital -> recovered": "(1 - dies) * lambda_hosp",
            "recovered -> dead": "1 - exp(-r / 52)",
            "spared -> dead": 0,
        },
        initial={"home": "p", "spared": "1 - p"},
        define={
            "admitted": "1 - (1 - p_hospitalised) ** (1 / 52)",
            "dies": "1 - (1 - p_died) ** (1 / 52)",
            "late_cost": "(time == 52) * c_death * (1 - exp(-38 * r))",
            "late_years": "(time == 52) * u_home * (exp(-2 * r) - exp(-40 * r)) / r",
        },
    )
    costs = {
        "-> home": "drug * (time == 0)",
        "-> spared": "drug",
        "home": "c_home / 52 + late_cost",
        "hospital": "c_hospital / 52 + late_cost",
        "recovered": "late_cost",
        "spared": "late_cost",
        "dead": "(time == 52) * c_death / 52",
    }
    effects = {
        "home": "u_home / 52 + late_years",
        "hospital": "u_hospital / 52 + late_years",
        "recovered": "u_recovery / 52 + late_years",
        "spared": "u_recovery / 52 + late_years",
    }
    strategies = {"SoC": {"p": "p1", "drug": 120}, "Novel": {"p": "p2", "drug": 1975}}
    return pmm.cost_effectiveness(model, strategies, costs, effects, 52, 0, np.ones(53), **options)


def chemotherapy_inputs(draws, seed):
    def beta(mean, sd):
        return pm.Beta.dist(mu=mean, sigma=sd)

    def lognormal(mean, sd):
        variance = np.log1p((sd / mean) ** 2)
        return pm.LogNormal.dist(np.log(mean) - variance / 2, np.sqrt(variance))

    random = np.random.default_rng(seed)
    first = random.beta(53, 60, draws)
    odds = first / (1 - first) * np.exp(random.normal(-0.616, 0.3, draws))
    return {
        "p1": first, "p2": odds / (1 + odds), "r": pm.Gamma.dist(mu=0.0475, sigma=0.0316),
        "p_hospitalised": pm.Beta.dist(44, 10), "p_died": pm.Beta.dist(9, 36),
        "lambda_home": beta(0.21, 0.03), "lambda_hosp": beta(0.03, 0.0065),
        "u_recovery": beta(0.98, 0.0283), "u_home": beta(0.7, 0.141),
        "u_hospital": beta(0.3, 0.173), "c_home": lognormal(830, 12.2),
        "c_hospital": lognormal(2400, 43.4), "c_death": lognormal(1710, 27.6),
    }  # fmt: skip
