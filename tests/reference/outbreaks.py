"""Compartment models, as ODEs and as random processes.

Each structure has to be compiled, so there are only so many, and all else is a parameter.
"""

import numpy as np
import pandas as pd
from scipy import optimize, stats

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


def surveillance(random):
    """An epidemic with stages, doses, a delay and a walk; as an ODE, or among very many people."""
    structure = int(random.integers(6))
    stages, lags, is_ode, ages = 1 + structure % 3, (1, 2, 9)[structure // 2], structure < 5, 1
    ages += structure % 2 * is_ode
    every, gap, size = pick(random, 13, 17.5), pick(random, 1, 4), 1e9
    params = {"beta": 0.5, "doses": pick(random, 0.003, 0.06), "sd(beta)": 0.2}
    params |= {f"p{k}": p for k, p in enumerate(random.dirichlet(np.ones(lags + 1))[:-1])}
    yield params | {"stages": stages, "ode": is_ode, "ages": ages, "every": every, "gap": gap}
    mixing, times = CONTACTS if ages > 1 else np.ones((1, 1)), np.arange(gap, 25, gap)

    def right(step):
        """Shares (times, ages, SEIV), and the delayed share, if beta takes this one step."""

        def slope(t, x):
            S, *E, I, _, _ = x.reshape(-1, ages)  # noqa: E741
            new = params["beta"] * np.exp(step * (t > every)) * (mixing @ I) * S
            jabbed, onward = params["doses"] * np.clip(S * 1e9, 0, 1), 0.4 * stages * np.array(E)
            passing = np.r_[[new], onward[:-1]] - onward - 0.03 * np.array(E)
            return np.concatenate(
                [-new - jabbed, *passing, onward[-1] - 0.2 * I, jabbed, onward[-1]]
            )

        start = np.outer([0.98, 0.01, *[0] * (stages - 1), 0.01, 0, 0], np.ones(ages)).ravel()
        days = plain.solve(slope, start, np.arange(25), [every]).reshape(25, -1, ages)
        late = np.cumsum([0 * days[0, 0], *np.diff(days[:, -1], axis=0)], axis=0)
        late = sum(params[f"p{k}"] * late[np.maximum(times - k, 0)] for k in range(lags))
        shares = [days[:, 0], days[:, 1:-3].sum(axis=1), days[:, -3], days[:, -2]]
        return np.stack(shares, axis=-1)[times], np.diff(late, axis=0, prepend=0)

    counts = random.poisson(1 + 5000 * right(0.1)[1])
    data = pd.DataFrame({"time": np.repeat(times, ages), "y": counts.ravel()})
    options = {"constants": {"N": size}, "deterministic": is_ode, "dt": 1 / 200}
    if ages > 1:
        data["age"] = ["young", "old"] * len(times)
        options |= {"strata": {"age": ["young", "old"]}, "constants": {"N": size, "C": CONTACTS}}
    model = pmm.CompartmentModel(
        {
            "S -> E": f"beta * {'(C @ I)' if ages > 1 else 'I'} / N",
            "E -> I": 0.4,
            "E ->": 0.03,
            "I ->": 0.2,
        },
        initial={"S": "N - E - I", "E": "N / 100", "I": "N / 100", "V": 0},
        stages={"E": stages},
        counts={"S -> V": "doses * N"},
        delays={"late": ("flow(E, I)", [f"p{k}" for k in range(lags)])},
        walks={"beta": every},
        observe={"y": "Poisson(1 + 5000 * late / N)"},
        data=data,
        **options,
    )
    run = model.simulate(params, 1, states=True)
    shares, late = right(np.log(run["beta"].iloc[-1] / params["beta"]))
    # A random process has an error of the first order in its step.
    tolerance = 1e-5 if is_ode else 0.01
    for name, truth in zip([*"SEIV", "late"], [*np.moveaxis(shares, -1, 0), late]):
        yield Comparison(name, run[name] / size, truth.ravel(), tolerance * truth.max())
    if is_ode:

        def height(step):
            fitted = stats.poisson.logpmf(counts, 1 + 5000 * right(step)[1]).sum()
            return fitted + stats.norm.logpdf(step, 0, params["sd(beta)"])

        top = optimize.minimize_scalar(lambda x: -height(x), (0, 0.1), tol=1e-6)
        bend = (-2 * top.fun - height(top.x + 0.01) - height(top.x - 0.01)) / 0.01**2
        value = np.log(2 * np.pi / bend) / 2 - top.fun
        yield Comparison("log-likelihood", model.log_likelihood(params), value, 0.01)
