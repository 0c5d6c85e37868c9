"""The boarding-school model in pypomp, with its own fast binomial. It prints its warm time."""

import time

import jax
import jax.numpy as jnp
import pandas as pd
import pypomp
from pypomp.random import fast_binomial


def start(theta_, key, covars, t0):
    return {"S": 762.0, "I": 1.0}


def step(X_, theta_, key, covars, t, dt):
    one, other = jax.random.split(key)
    infected = fast_binomial(one, X_["S"], -jnp.expm1(-theta_["beta"] * X_["I"] / 763 * dt))
    recovered = fast_binomial(other, X_["I"], -jnp.expm1(-theta_["gamma"] * dt))
    return {"S": X_["S"] - infected, "I": X_["I"] + infected - recovered}


def density(Y_, X_, theta_, covars, t):
    return jax.scipy.stats.poisson.logpmf(Y_["in_bed"], theta_["rho"] * X_["I"] + 0.01)


in_bed = [1.0, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4]
model = pypomp.Pomp(
    ys=pd.DataFrame({"in_bed": in_bed}, pd.Index(range(1, 15), dtype=float)),
    theta=pypomp.PompParameters({"beta": 1.9, "gamma": 0.5, "rho": 0.92}),
    statenames=["S", "I"],
    t0=0.0,
    nstep=12,
    rinit=start,
    rproc=step,
    dmeas=density,
)
times = []
for seed in range(8):
    began = time.perf_counter()
    model.pfilter(J=10_000, key=jax.random.key(seed))
    value = float(model.results()["logLik"].iloc[0])
    times.append(time.perf_counter() - began)
print(f"pypomp {pypomp.__version__}: log-likelihood {value:.2f}, seconds {min(times):.4f}")
