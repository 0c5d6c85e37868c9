"""An outbreak with a weekly walk and a delay of up to 21 days, and its plain solution."""

import numpy as np
from scipy import stats
from scipy.integrate import solve_ivp

import pmc_markov as pmm

DELAY = np.diff(stats.gamma.cdf(np.arange(23), 3, scale=2.3))
DELAY /= DELAY.sum()
TRUTH = {"beta": 0.3, "seed": 300.0, "k": 20.0, "sd(beta)": 0.1}
SIZE, SHARE, ONSET, RECOVERY = 6e7, 0.3, 1 / 3, 0.25


def model(data=None, plain=False):
    """With `plain`, it has neither the walk nor the delay."""
    options = {} if plain else {"delays": {"late": ("flow(S, E)", DELAY)}, "walks": {"beta": 7}}
    return pmm.CompartmentModel(
        {"S -> E": "beta * I / N", "E -> I": ONSET, "I -> R": RECOVERY},
        initial={"S": "N", "E": "seed", "I": "seed", "R": 0},
        observe={
            "cases": f"NegativeBinomial({SHARE} * {'flow(S, E)' if plain else 'late'} + 0.01, k)"
        },
        constants={"N": SIZE},
        data=data,
        deterministic=True,
        **options,
    )


def solved(betas, seed, days):
    """By SciPy and a convolution: each day's mean report, and its reproduction number."""

    def slopes(_, y, beta):
        new = beta * (1 - y[0] / SIZE) * y[2]
        return new, new - ONSET * y[1], ONSET * y[1] - RECOVERY * y[2]

    state, infected = [0, seed, seed], [0]
    for beta in betas:
        options = {"args": (beta,), "t_eval": range(1, 8), "rtol": 1e-10, "atol": 1e-10}
        path = solve_ivp(slopes, (0, 7), state, "DOP853", **options).y
        state, infected = path[:, -1], np.r_[infected, path[0]]
    means = SHARE * np.convolve(np.diff(infected), DELAY)[:days] + 0.01
    return means, (np.repeat(betas, 7) * (1 - infected[1:] / SIZE) / RECOVERY)[:days]


def outbreak(seed, days):
    """A table of cases that the package had no part in, and the true reproduction numbers."""
    random = np.random.default_rng(seed)
    steps = random.normal(0, TRUTH["sd(beta)"], -(-days // 7) - 1)
    means, numbers = solved(TRUTH["beta"] * np.exp(np.r_[0, steps].cumsum()), TRUTH["seed"], days)
    cases = random.negative_binomial(TRUTH["k"], TRUTH["k"] / (TRUTH["k"] + means))
    return {"time": np.arange(1, days + 1), "cases": cases}, numbers
