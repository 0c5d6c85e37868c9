"""Studies with any mix of options, from a plain simulator that shares nothing with the package.

People go from well to ill to dead, or straight to dead. A stay has a random length in units of
its own clock, which runs at the summed rate of its arrows.
"""

import itertools
import math
import warnings

import numpy as np
import pandas as pd
import pymc as pm

import pmc_markov as pmm

STATES = ["well", "ill", "dead"]
ARROWS = ["well -> ill", "well -> dead", "ill -> dead"]
OPTIONS = [
    *("exact_entry", "exact_times", "censored", "missing", "misclassified", "initial"),
    *("change_points", "time", "advancing", "late_entry", "dates", "covariate", "shared"),
    *("weights", "follow_up", "sojourn", "outcomes"),
]
# Exact times say that the state is watched, which leaves nothing to hide or to get wrong. (With
# errors, msm's likelihood is a convention that no simulator has; it is tested by hand.) And dates
# count from each subject's first row, which undoes late entry.
APART = [{"exact_times", other} for other in ("censored", "missing", "misclassified", "initial")]
APART += [{"exact_times", "outcomes"}, {"dates", "late_entry"}]
PAIRS = [pair for pair in itertools.combinations(OPTIONS, 2) if set(pair) not in APART]
LENGTH, CHANGE, STEP = 6, 3.0, 0.01


def truth(options):
    values = {f"{a}: Intercept": x for a, x in zip(ARROWS, np.log([0.25, 0.06, 0.3]))}
    extra = {
        "covariate": {"well -> ill: x": 0.5},
        "shared": {"well -> dead, ill -> dead: z": -0.4},
        "time": {"ill -> dead: t": 0.1},
        "advancing": {"well -> dead: age": 0.08},
        "change_points": {f"{a}: t >= 3": x for a, x in zip(ARROWS, [0.4, -0.3, 0.2])},
        "misclassified": {
            "well recorded as ill: Intercept": -3.0,
            "well recorded as ill: x": 1.0,
            "ill recorded as well: Intercept": -2.0,
        },
        "initial": {"initial ill: Intercept": -1.0},
        "sojourn": {"well: log_shape": np.log(1.8)},
        "outcomes": {
            "y | well: Intercept": 10.0,
            "y | well: log_sigma": 0.0,
            "y | ill: Intercept": 7.0,
            "y | ill: log_sigma": 0.3,
        },
    }
    for option in options:
        values |= extra.get(option, {})
    return values


def _rates(params, people, time):
    columns = {"Intercept": 1, "x": people.x, "z": people.z, "t": time, "t >= 3": time >= CHANGE}
    columns["age"] = people.age + time - people.entry
    logs = np.zeros((3, len(people)))
    for name, value in params.items():
        owners, term = name.split(": ")
        for k in (k for k, arrow in enumerate(ARROWS) if arrow in owners.split(", ")):
            logs[k] += value * np.asarray(columns[term], float)
    return np.exp(logs)


def lives(params, people, length, random):
    """When each person falls ill and dies: infinite if not within `length` of entry."""
    n, shape = len(people), np.exp(params.get("well: log_shape", 0))
    entry, ill = people.entry.to_numpy(), people.ill.to_numpy().copy()
    left = np.where(ill, random.exponential(size=n), random.gamma(shape, 1 / shape, n))
    fell, died = np.where(ill, entry, np.inf), np.full(n, np.inf)
    for k in range(round(length / STEP)):
        end = entry + (k + 1) * STEP
        rates = _rates(params, people, end - STEP / 2)
        speed = np.where(ill, rates[2], rates[0] + rates[1])
        left -= speed * STEP
        over = (left < 0) & np.isinf(died)
        when = end + left / speed
        falls = over & ~ill & (random.random(n) < rates[0] / speed)
        fell[falls], died[over & ~falls] = when[falls], when[over & ~falls]
        left[falls] = random.exponential(size=falls.sum())
        ill |= falls
    return fell, died


def state_at(time, fell, died):
    return np.where(died <= time, 2, np.where(fell <= time, 1, 0))


def recorded(params, state, x, random):
    if "ill recorded as well: Intercept" not in params:
        return state
    up = params["well recorded as ill: Intercept"] + params["well recorded as ill: x"] * x
    logit = np.where(state == 0, up, params["ill recorded as well: Intercept"])
    wrong = (state < 2) & (random.random(len(state)) < 1 / (1 + np.exp(-logit)))
    return np.where(wrong, 1 - state, state)


def recruit(options, n, random):
    entry = random.integers(0, 3, n) * float("late_entry" in options)
    return pd.DataFrame(
        {
            "x": random.integers(0, 2, n),
            "z": random.integers(0, 2, n),
            "age": random.integers(-2, 3, n) * 2.0,
            "entry": entry,
            "end": entry + random.choice([3, 5, LENGTH, LENGTH], n),
            "ill": random.random(n) < ("initial" in options) / (1 + np.e),
            "w": random.integers(1, 3, n) if "weights" in options else 1,
        }
    )


def table(options, params, people, random):
    fell, died = lives(params, people, LENGTH, random)
    rows = []
    for k, (entry, end) in enumerate(zip(people.entry, people.end)):
        times = list(np.arange(entry, end + 0.1))
        timed = [died[k]] * bool({"exact_entry", "exact_times"} & set(options))
        timed += [fell[k]] * ("exact_times" in options)
        times = sorted({*times, *(t for t in timed if t < end)})
        last = next((j for j, t in enumerate(times) if t >= died[k]), len(times))
        rows += [(k, t, j == 0) for j, t in enumerate(times[: last + 1])]
    data = pd.DataFrame(rows, columns=["id", "t", "first"]).join(people, on="id")
    data["age"] += data.t - data.entry
    true = state_at(data.t, fell[data.id], died[data.id])
    state = np.where(data["first"], true, recorded(params, true, data.x, random))
    data["state"] = np.array(STATES, object)[state]
    later, unclear = ~data["first"] & (true < 2), random.random(len(data))
    if "censored" in options:
        data.loc[later & (unclear < 0.2), "state"] = "alive"
    if "missing" in options:  # a visit halfway, at which nothing was found out
        blank = data[(data.t > data.entry + 1.5) & (unclear > 0.7)].groupby("id").head(1)
        extra = blank.assign(t=blank.entry + 0.5, age=blank.age - blank.t + blank.entry + 0.5)
        data = pd.concat([data, extra.assign(state=None)], ignore_index=True)
        true, later = np.r_[true, np.full(len(extra), 2)], np.r_[later, np.zeros(len(extra), bool)]
    if "initial" in options:
        data.loc[data["first"], "state"] = "alive"
    if "outcomes" in options:
        name = np.where(true == 0, "y | well", "y | ill")
        mean, spread = (
            [params[f"{s}: {part}"] for s in name] for part in ("Intercept", "log_sigma")
        )
        data["y"] = np.where(true < 2, random.normal(mean, np.exp(spread)), np.nan)
        data.loc[later & (random.random(len(data)) < 0.7), "state"] = "alive"
    if "dates" in options:
        start = pd.Timestamp("2001-01-01") + pd.to_timedelta(data.id % 400, unit="D")
        for name in ("t", "end"):
            data[name] = start + pd.to_timedelta(data[name] * 365.25, unit="D")
    return data


def model(options, data):
    terms = {"covariate": (0, "x"), "time": (2, "t"), "advancing": (1, "age")}
    formulas = ["1", *["z" if "shared" in options else "1"] * 2]
    for k, term in (terms[option] for option in options if option in terms):
        formulas[k] += f" + {term}"
    arguments = {
        "exact_entry": {"exact_entry": ["dead"]},
        "exact_times": {"exact_times": True},
        "misclassified": {
            "misclassified": {"well -> ill": "x", "ill -> well": "1"},
            "known_state": "first",
        },
        "initial": {"initial": "estimate"},
        "change_points": {"change_points": [CHANGE]},
        "advancing": {"advancing": ["age"]},
        "dates": {"time_unit": "years"},
        "shared": {"shared": {"z": ARROWS[1:]}},
        "weights": {"weights": "w"},
        "follow_up": {"follow_up": "end"},
        "sojourn": {"sojourn": {"well": "gamma"}},
        "outcomes": {"outcomes": {"y": {"family": "normal"}}},
    }
    chosen = {key: x for option in options for key, x in arguments.get(option, {}).items()}
    return pmm.MultiStateModel(
        dict(zip(ARROWS, formulas)), data, subject="id", time="t", state="state",
        censored={"alive": ["well", "ill"]}, **chosen,
    )  # fmt: skip


def _questions(fit, random, n=20_000):
    """Each answer's distance from a count, in the count's standard errors."""
    at = {"x": 1, "z": 1, "age": 2.0}
    people = pd.DataFrame(at | {"entry": 1.0, "ill": np.zeros(n, bool)})
    fell, died = lives(fit.params, people, 4, random)
    used = " ".join(fit.model.parameter_names).split()
    ask = {"at": {name: x for name, x in at.items() if name in used}, "start": 1}
    ill_for = np.minimum(died, 5) - np.minimum(fell, 5).clip(max=np.minimum(died, 5))
    pairs = {
        "transition_probabilities": (
            fit.transition_probabilities(5, **ask),
            (fell < 5) & (died > 5),
        ),
        "time_in_states": (fit.time_in_states(5, **ask), ill_for),
        "ever_reaches": (fit.ever_reaches(5, **ask), fell < 5),
        "expected_visits": (fit.expected_visits(5, **ask), fell < 5),
    }
    pairs = {k: (x.sel(source="well", target="ill"), count) for k, (x, count) in pairs.items()}
    pairs["staying"] = fit.staying(2, **ask).sel(state="well"), np.minimum(fell, died) > 3
    return {
        name: abs(float(answer["estimate"]) - count.mean()) / (count.std() / np.sqrt(n))
        for name, (answer, count) in pairs.items()
    }


def _prevalence(options, fit, people, random, copies=8):
    many = pd.concat([people] * copies, ignore_index=True)
    if "initial" in options:
        many["ill"] = random.random(len(many)) < 1 / (
            1 + np.exp(-fit.params["initial ill: Intercept"])
        )
    fell, died = lives(fit.params, many, LENGTH, random)
    state = recorded(fit.params, state_at(4, fell, died), many.x, random)
    counted = np.bincount(state, many.w * (many.end >= 4), 3)
    counted /= counted.sum()
    shares = fit.prevalence([4]).isel(time=0)
    se = np.sqrt(counted * (1 - counted) / (people.end >= 4).sum())
    # The expected shares are exact but for who is taken to be followed, which is estimated.
    return {
        "expected prevalence": np.abs((shares["estimate"].values - counted) / (se / 2)).max(),
        "observed prevalence": np.abs((shares["observed"].values - counted) / se).max(),
    }


def check(options, n, seed):
    """Every check's largest error, in standard errors."""
    random, params = np.random.default_rng(seed), truth(options)
    people = recruit(options, n, random)
    data = table(options, params, people, random)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = model(options, data).fit(covariance="robust" if "weights" in options else None)
        assert set(fit.params.index) == set(params), fit.params.index
        summary = fit.summary()
        errors = {"fit": ((summary.estimate - pd.Series(params)).abs() / summary.se).max()}
        errors |= _questions(fit, random) | _prevalence(options, fit, people, random)
        again = fit.model.simulate(fit.params, seed=seed)
        refit = model(options, again).fit(covariance="robust" if "weights" in options else None)
    errors["refit"] = ((refit.params - fit.params).abs() / refit.summary().se).max()
    dead = (data.state == "dead").sum()
    spread = np.sqrt(dead * (1 - dead / n))
    errors["simulated deaths"] = abs((again.state == "dead").sum() - dead) / spread
    with pm.Model():
        drawn = pm.draw(fit.model.observe("v", fit.params.values), 10, random_seed=seed)
    errors["drawn deaths"] = abs((drawn == 2).any(axis=-1).sum(axis=-1).mean() - dead) / spread
    return errors


def stays_of_shape(family, shape, n, seed):
    """A model of yearly visits to people whose time well, a mean of 3, has this shape."""
    random = np.random.default_rng(seed)
    well = random.gamma(shape, 1 / shape, n)
    if family == "weibull":
        well = random.weibull(shape, n) / math.gamma(1 + 1 / shape)
    fell = 3 * well
    died = fell + random.exponential(4, n)
    times = np.arange(9) + np.c_[np.zeros(n), random.uniform(-0.3, 0.3, (n, 8))]
    state = state_at(times, fell[:, None], died[:, None])
    kept = (np.cumsum(state == 2, axis=1) <= 1).ravel()
    data = {"id": np.repeat(range(n), 9), "t": times.ravel(), "s": np.array(STATES)[state.ravel()]}
    return pmm.MultiStateModel(
        ARROWS[::2], pd.DataFrame(data)[kept], subject="id", time="t", state="s",
        sojourn={"well": family},
    )  # fmt: skip
