"""pypomp's own London and Dhaka models, with 1,000 particles. It prints warm times as JSON."""

import json
import time

import jax
import jax.numpy as jnp
import pypomp
from pypomp.functional import mop
from pypomp.models import UKMeasles, dhaka

PARTICLES = 1000
# He, Ionides and King (2010).
LONDON = {
    "R0": 56.8, "sigma": 28.9, "gamma": 30.4, "iota": 2.9, "rho": 0.488, "sigmaSE": 0.0878,
    "psi": 0.116, "cohort": 0.557, "amplitude": 0.554, "alpha": 0.976, "mu": 0.02,
    "S_0": 0.029706, "E_0": 5.171e-05, "I_0": 5.141e-05, "R_0": 0.97019,
}  # fmt: skip


def shortest(function):
    times = []
    for seed in range(5):
        began = time.perf_counter()
        function(jax.random.key(seed))
        times.append(time.perf_counter() - began)
    return min(times)


def value_of(model):
    def run(key):
        model.pfilter(J=PARTICLES, key=key)
        return float(model.results()["logLik"].iloc[0])

    return run


def gradient_of(model):
    struct = model.to_struct()
    given = model.par_trans.to_est(model.theta.params(as_list=True)[0])
    theta = jnp.array([[given[name] for name in struct.param_names]])
    slope = jax.jit(jax.grad(lambda x, key: mop(struct, x, PARTICLES, 0.97, key[None]).sum()))
    return lambda key: slope(theta, key).block_until_ready()


london = UKMeasles.pomp("London", pypomp.PompParameters(LONDON), model="001", clean=True)
cholera = dhaka()
figures = {
    "version": pypomp.__version__,
    "London's log-likelihood": value_of(london)(jax.random.key(0)),
    "London": shortest(value_of(london)),
    "Dhaka": shortest(value_of(cholera)),
    "Dhaka's gradient": shortest(gradient_of(cholera)),
    # Our own model of Dhaka is given the same tables.
    "data": cholera.ys.rename_axis("time").reset_index().to_dict("list"),
    "covariates": cholera.covars.rename_axis("time").reset_index().to_dict("list"),
}
print(json.dumps(figures))
