"""Compartment models, as ODEs and as random processes.

Each structure has to be compiled, so there are only so many, and all else is a parameter.
"""

import numpy as np
import pandas as pd
from scipy import stats

import pmc_markov as pmm
from tests.reference import plain, shapes
from tests.reference.plain import Comparison, chances, pick

SHAPES = [*shapes.JUMPS, *shapes.KINKS_AND_BUMPS]
CONTACTS = np.array([[1.2, 0.3], [0.5, 0.7]])


def ode(random):
    """An SEIRS epidemic, in counts or shares, with events that parameters and states move."""
    structure = int(random.integers(len(SHAPES) + 2))
    contact, jabs = SHAPES[structure % len(SHAPES)], SHAPES[(5 * structure + 3) % len(SHAPES)]
    ages, has_threshold, has_doses = 1 + structure % 2, structure % 3 == 0, structure % 4 == 1
    size, fixed = pick(random, 1.0, 1e4, 6e7), (100.0, 3.0)
    times = np.arange(1, 7) * pick(random, 20.0, 70.0)
    changes = pd.DataFrame({"time": [0, 33.3, 900], "z": [1.0, 0.8, 1.4]})
    is_linear = bool(random.integers(2))
    params = dict(zip("cw", shapes.time_and_width(random, 50)))
    params |= {"beta": 0.4, "sigma": pick(random, 0.3, 0.3, 40, 3000), "N": size}
    params |= {"seed": pick(random, 1e-3, 1e-9), "alarm": 0.02, "doses": pick(random, 1e-3, 0.02)}
    infectious = "(C @ (I / N))" if ages > 1 else "I / N"
    caution = " * where(R > alarm * N, 0.7, 1)" * has_threshold
    flows = {
        "S -> E": f"beta * z * ({contact.written('c', 'w')}) * {infectious}{caution}",
        "E -> I": "sigma",
        "I -> R": 0.2,
        "R -> S": 0 if has_doses else 0.01,
        "S -> V": "doses * N / S" if has_doses else f"doses / 9 * ({jabs.written(*fixed)})",
    }
    params = {name: x for name, x in params.items() if name != "alarm" or has_threshold}
    mixing = CONTACTS if ages > 1 else np.ones((1, 1))

    def right(times, c, w, beta, sigma, N, seed, doses, alarm=None, later=1.0):
        """Shares (times, ages, SEIRV and cases so far). After the data, beta is `later` times."""
        state = np.outer([1 - seed, 0, seed, 0, 0, 0], np.ones(ages)).ravel()

        def slope(t, x):
            S, E, I, R = x.reshape(6, ages)[:4]  # noqa: E741
            z = np.interp(t, [0, 33.3, 900], [1, 0.8, 1.4]) if is_linear else 1 if t < 33.3 else 0.8
            force = beta * z * contact.value(t, c, w) * (mixing @ I) * (later if t > last else 1)
            new = force * S * (np.where(alarm < R, 0.7, 1) if has_threshold else 1)
            jabbed = (
                doses * np.clip(S * 1e9, 0, 1)
                if has_doses
                else doses / 9 * jabs.value(t, *fixed) * S
            )
            waned = 0 if has_doses else 0.01 * R
            falls, recovers = sigma * E, 0.2 * I
            changes = [waned - new - jabbed, new - falls, falls - recovers, recovers - waned]
            return np.concatenate([*changes, jabbed, new])

        marks = [33.3, last, *contact.landmarks(c, w, times[-1])[:: thin[0]]]
        marks += [] if has_doses else [*jabs.landmarks(*fixed, times[-1])[:: thin[1]]]
        found = plain.solve(slope, state, times, marks)
        return found.reshape(len(times), 6, ages).swapaxes(1, 2)

    last, thin = times[-1], [1 if x in shapes.JUMPS else 3 for x in (contact, jabs)]
    yield flows | params | {"until": last, "linear": is_linear}
    shares = right(times, **params)

    def means(shares):
        return 1 + 2000 * np.diff(shares[..., 5], axis=0, prepend=0)

    counts = random.poisson(1.1 * means(shares))
    data = pd.DataFrame({"time": np.repeat(times, ages), "y": counts.ravel()})
    options = {"covariates": changes, "interpolate": is_linear, "deterministic": True}
    if ages > 1:
        data["age"] = ["young", "old"] * len(times)
        options |= {"strata": {"age": ["young", "old"]}, "constants": {"C": CONTACTS}}
    model = pmm.CompartmentModel(
        flows,
        initial={"S": "N * (1 - seed)", "E": 0, "I": "N * seed", "R": 0, "V": 0},
        observe={"y": "Poisson(1 + rho * flow(S, E) / N)"},
        data=data,
        **options,
    )
    run = model.filter(params | {"rho": 2000})
    states = np.reshape(np.asarray(run.states) / size, (len(times), ages, 5))
    yield chances("states", states, shares[..., :5])
    value = stats.poisson.logpmf(counts, means(shares)).sum()
    yield Comparison("log-likelihood", run.log_likelihood, value, 0.01)
    name = pick(random, "c", "c", "w", "beta", "sigma", "doses", *["alarm"] * has_threshold)
    step = 1e-5 * params[name]
    below, above = (means(right(times, **params | {name: params[name] + h})) for h in (-step, step))
    terms = (counts / means(shares) - 1) * (above - below) / 2e-5
    got = run.gradient[name] * params[name]
    yield Comparison(f"gradient by {name}", got, terms.sum(), 0.01 + 1e-3 * np.abs(terms).sum())
    if structure % 4 == 2:
        fit = model.fit({"rho": 2000}, fixed=params)
        ahead = fit.forecast([last + 50], params={"beta": "beta / 2"})["estimate"]
        got = ahead.sel(state=list("SEIRV")).values.reshape(ages, 5) / size
        yield chances("a forecast", got, right([last + 50], **params, later=0.5)[0, :, :5])


def random_process(random):
    """A vaccination campaign among so many people that only the default steps can put it off."""
    shape = pick(random, *SHAPES[1::2], shapes.STEEP[1])
    params = dict(zip("cw", shapes.time_and_width(random, 40)), a=0.002)
    times = np.arange(1, 5) * pick(random, 7.0, 30.0)
    rate = f"a * ({shape.written('c', 'w')})"
    yield {"rate": rate} | params | {"until": times[-1]}
    model = pmm.CompartmentModel(
        {"S -> V": rate}, initial={"S": 1e9, "V": 0}, observe={"y": "Poisson(flow(S, V))"}
    )
    table = model.simulate(params, seed=1, states=True, times=times)
    edges = plain.mesh(0, times[-1], shape.landmarks(params["c"], params["w"], times[-1]))
    hazard = plain.Integral(lambda t: 0.002 * shape.value(t, params["c"], params["w"]), edges)
    expected = -np.expm1(-hazard(times))
    # Steps that read their rates at the start have an error of the first order, which fits check.
    yield Comparison("covered", table["V"] / 1e9, expected, 0.08 * expected)
    yield Comparison("reported", table["y"].cumsum() / 1e9, table["V"] / 1e9, 1e-3)
