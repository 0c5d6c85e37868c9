"""Cohorts whose arrows are expressions, in continuous time and in cycles."""

import numpy as np
import pandas as pd
from scipy import stats

import pmc_markov as pmm
from tests.reference import plain, shapes
from tests.reference.plain import Comparison, chances, pick, totals

STATES = ["well", "ill", "dead"]


def _targets(random, times, shares):
    """Counts of the ill and the dead, and their binomial log-likelihood at these shares."""
    counts = random.binomial(200, np.clip(shares[:, 1:], 0, 1))
    table = {"time": np.repeat(times, 2), "state": STATES[1:] * len(times)}
    table = pd.DataFrame(table).assign(count=counts.ravel(), total=200)
    return table, stats.binom.logpmf(counts, 200, shares[:, 1:]).sum()


def continuous(random):
    """Traces, totals, draws, subgroups and a calibration, with a table and a covariate."""
    year = pick(random, 1, 12, 365)
    until = year * pick(random, 3, 10, 30)
    moves = [(0, 1), (0, 2), (1, 2)] + [(1, 0)] * pick(random, 0, 1)
    base = {move: pick(random, 0.03, 0.1, 0.5) / year for move in moves}
    shape = {move: pick(random, *shapes.FACTORS) for move in moves}
    where = {move: shapes.time_and_width(random, year) for move in moves}
    price = pick(random, shapes.FLAT, *shapes.JUMPS, *shapes.KINKS_AND_BUMPS)
    priced = shapes.time_and_width(random, year)
    life = pd.Series(np.exp(random.normal(0, 0.5, 12)), index=np.arange(40, 100, 5))
    changes = pd.DataFrame({"time": [0, 0.31 * until], "z": [1.0, pick(random, 0.3, 2.0)]})
    discounts = {"costs": pick(random, 0, 0.06), "effects": pick(random, 0, 0.015)}
    arrows = {move: f"{base[move]} * ({shape[move].written(*where[move])})" for move in moves}
    arrows[0, 1] = f"{base[0, 1]} * hr * onset"  # parameters move this one's events
    arrows[0, 2] += f" * life[age + time / {year}]"
    arrows[1, 2] += " * z"
    given = {
        "arrows": {f"{STATES[a]} -> {STATES[b]}": text for (a, b), text in arrows.items()},
        "initial": {"well": 0.9, "ill": 0.1},
        "define": {"onset": shape[0, 1].written("c", "w", "t")},
        "constants": {"life": life},
        "covariates": changes,
        "continuous": True,
    }
    point = dict(zip("cw", where[0, 1]), hr=1.0, age=random.uniform(40, 60))
    stop = year * random.uniform(0.05, 2)

    def right(times, c, w, hr, age, stop=0.0):
        """The shares, the cost and the effect. Before `stop`, a drug halves the first arrow."""
        places = where | {(0, 1): (c, w)}

        def matrix(t):
            rates = {m: base[m] * shape[m].value(t, *places[m]) for m in moves}
            rates[0, 1] = rates[0, 1] * hr * np.where(t < stop, 0.5, 1)
            rates[0, 2] = rates[0, 2] * life.to_numpy()[((age + t / year - 40) // 5).astype(int)]
            rates[1, 2] = rates[1, 2] * np.where(t < changes["time"][1], *changes["z"])
            matrices, paid = plain.generator(rates, 5), price.value(t, *priced)
            matrices[:, 0, 3] = 40 * (t < stop) / year + 300 * paid * rates[0, 1]
            matrices[:, 1, 3], matrices[:, :2, 4] = 100 * paid / year, np.array([1, 0.6]) / year
            for k, rate in enumerate(discounts.values(), 3):
                matrices[:, :, k] *= (1 + rate) ** (-t[:, None] / year)
            return matrices

        marks = [stop, changes["time"][1], *(life.index - age) * year]
        marks += [x for m in moves for x in shape[m].landmarks(*places[m], until)]
        edges = plain.mesh(0, times[-1], [*marks, *price.landmarks(*priced, until)])
        found = np.array([0.9, 0.1, 0, 0, 0]) @ plain.propagators(matrix, edges, times)
        found[:, 3] += 0.1 * 300 * price.value(np.array(0.0), *priced)  # for starting ill
        return found

    yield given["arrows"] | given["define"] | point | {"price": price.text, "until": until}
    model, times = pmm.StateTransitionModel(**given), until * np.array([0.013, 0.4, 1])
    shares = right(times, **point)[:, :3]
    yield chances("trace", model.occupancy(point, times), shares)
    table, value = _targets(random, times, shares)
    got = pmm.StateTransitionModel(**given, targets=table).log_likelihood(point)
    yield Comparison("log-likelihood", got, value, plain.LOG_LIKELIHOOD)

    def analyse(params, **more):
        paid, drug = price.written(*priced), f"40 * (time < stop) / {year}"
        costs = {"well": drug, "ill": f"100 * ({paid}) / {year}", "-> ill": f"300 * ({paid})"}
        effects = {"well": 1 / year, "ill": 0.6 / year}
        strategy = {"drug": {"hr": "hr * where(time < stop, 0.5, 1)"}}
        more |= {"params": params, "cycle": 1 / year}
        return pmm.cost_effectiveness(model, strategy, costs, effects, until, discounts, **more)

    def totals_at(**changed):
        return right([until], **point | {"stop": stop} | changed)[0, 3:]

    analysis, expected = analyse(point | {"stop": stop}), totals_at()
    yield totals("totals", analysis.table()[["cost", "effect"]].to_numpy(float)[0], expected)
    match pick(random, "parts", "vary", "draws", "subgroups"):
        case "parts":
            yield totals("breakdown", analysis.breakdown().sum(), expected)
            trace = analysis.occupancy().loc["drug"].iloc[[7, -1]]
            yield chances("its trace", trace, right(trace.index, **point, stop=stop)[:, :3])
        case "vary":
            stops = year * random.uniform(0.05, 2, 70)
            got = analysis.vary({"stop": stops})[["cost", "effect"]].isel(stop=-1).to_array()
            yield totals("vary", got.values.ravel(), totals_at(stop=stops[-1]))
        case "draws":
            drawn = {name: point[name] * random.uniform(0.8, 1.25, 6) for name in ("c", "w", "hr")}
            draws = analyse({"stop": stop, "age": point["age"]}, uncertain=drawn).draws
            last = {name: x[-1] for name, x in drawn.items()}
            got = draws[["cost", "effect"]].isel(draw=-1).to_array().values.ravel()
            yield totals("a draw", got, totals_at(**last))
        case "subgroups":
            at = pd.DataFrame({"age": [point["age"], 63.7], "hr": [1, 6], "weight": [1, 3]})
            table = analyse({"stop": stop, "c": point["c"], "w": point["w"]}, at=at).table()
            mixed = (expected + 3 * totals_at(age=63.7, hr=6)) / 4
            yield totals("subgroups", table[["cost", "effect"]].to_numpy(float)[0], mixed)


def cycles(random):
    """Tunnels or a clock, a table, corrections and subgroups, by a loop over cycles."""
    until, cap, rate = pick(random, 6, 30), int(random.integers(2, 6)), pick(random, 0, 0.035)
    life = pd.Series(random.uniform(0.01, 0.1, 20), index=np.arange(0, 100, 5))
    counter = pick(random, "time_in_state", "spell")
    counted = (
        {"clocks": {"spell": (["ill"], cap)}} if counter == "spell" else {"tunnels": {"ill": cap}}
    )
    back, switch = pick(random, 0.0, 0.2), int(random.integers(1, until))
    correction = pick(random, "half", "start", "end", "simpson")
    weights = {
        "half": np.r_[0.5, np.ones(until - 1), 0.5],
        "start": np.r_[np.ones(until), 0],
        "end": np.r_[0, np.ones(until)],
        "simpson": np.r_[1, np.resize([4, 2], until - 1), 1] / 3,
    }[correction]
    given = {
        "arrows": {
            "well -> ill": f"p * where(time < {switch}, 2, 1)",
            "well -> dead": "life[age + time]",
            "ill -> dead": f"life[age + time] + 0.3 / (1 + {counter})",
            "ill -> well": f"{back} * ({counter} >= {cap})",
        },
        "initial": {"well": 1},
        "constants": {"life": life},
        **counted,
    }

    def right(p, age):
        well, ill, dead, shares, cost, effect = 1.0, np.zeros(cap + 1), 0.0, [], 0.0, 0.0
        for t in range(until + 1):
            shares.append([well, ill.sum(), dead])
            cost += weights[t] * (1 + rate) ** -t * (ill @ (50 + 900 * (np.arange(cap + 1) == 0)))
            effect += weights[t] * (1 + rate) ** -t * (well + 0.5 * ill.sum())
            risk = life.iloc[int((age + t) // 5)]
            falls, recovers = well * p * (2 if t < switch else 1), back * ill[cap]
            dies = ill * (risk + 0.3 / (1 + np.arange(cap + 1)))
            cost += 200 * falls * (1 + rate) ** -(t + 1) * (t < until)
            stays, dead = (
                ill - dies - recovers * (np.arange(cap + 1) == cap),
                dead + dies.sum() + well * risk,
            )
            well = well * (1 - risk) - falls + recovers
            ill = np.r_[falls, stays[:-2], stays[-2:].sum()]
        return np.array(shares), np.array([cost, effect])

    point = {"p": random.uniform(0.02, 0.3), "age": float(random.integers(30, 60))}
    yield given["arrows"] | point | {"correction": correction}
    model, (shares, expected) = pmm.StateTransitionModel(**given), right(**point)
    yield Comparison("trace", model.occupancy(point, range(until + 1)), shares, 1e-12)
    table, value = _targets(random, [2, until], shares[[2, until]])
    got = pmm.StateTransitionModel(**given, targets=table).log_likelihood(point)
    yield Comparison("log-likelihood", got, value, 1e-8)
    costs = {"ill": f"50 + 900 * ({counter} == 0)", "well -> ill": 200}
    at, drawn = pd.DataFrame({"age": [point["age"], 61.0]}), random.uniform(0.02, 0.3, 40)
    options = {"params": {"p": point["p"]}, "at": at, "uncertain": {"p": drawn}}
    analysis = pmm.cost_effectiveness(
        model, {"a": {}}, costs, {"well": 1, "ill": 0.5}, until, rate, correction, **options
    )
    got = analysis.table()[["cost", "effect"]].to_numpy(float)[0]
    yield Comparison("totals", got, (expected + right(point["p"], 61)[1]) / 2, 1e-8)
    last = np.mean([right(drawn[-1], age)[1][0] for age in at["age"]])
    yield Comparison("a draw", analysis.draws["cost"].values[-1], last, 1e-8)


def formulas(random):
    """A `CohortModel` in continuous time, fitted with terms in the time."""
    year = pick(random, 1, 365)
    (term, slope), place = pick(random, *shapes.TERMS), shapes.time_and_width(random, year)
    times, level = year * np.array([0.4, 1.5, 3, 6]), np.log(pick(random, 0.05, 0.3) / year)

    def right(times, level):
        def matrix(t):
            rates = {
                (0, 1): np.exp(level + slope * term.value(t, *place)),
                (1, 2): 0.2 / year + 0 * t,
            }
            matrices = plain.generator(rates, 5)
            matrices[:, [0, 1], [3, 4]] = 1
            return matrices

        edges = plain.mesh(0, times[-1], term.landmarks(*place, times[-1]))
        return plain.propagators(matrix, edges, times)[:, 0]

    yield {"term": term.written(*place), "slope": slope}
    table, _ = _targets(random, times, right(times, level)[:, :3])
    matrix = pd.DataFrame([[0, 0.1, 0], [0, 0, 0.2], [0, 0, 0]], STATES, STATES) / year
    given = {"initial": {"well": 1}, "targets": table, "continuous": True}
    model = pmm.CohortModel(matrix, {"well -> ill": term.written(*place)}, **given)
    fit = model.fit(fixed={model.parameter_names[1]: slope})
    level = fit.params.iloc[0]
    yield chances("fitted", fit.residuals()["fitted"], right(times, level)[:, 1:3].ravel())
    later = year * np.array([0.1, 15])
    shares, expected = fit.occupancy(later, draws=True), right(later, level)
    yield chances("occupancy", shares["estimate"], expected[:, :3])
    draw = shares["draws"].isel(draw=-1)
    yield chances(
        "a draw", draw, right(later, fit._record.draws.values[int(draw["draw"]), 0])[:, :3]
    )
    spent = fit.time_in_states(later[1])["estimate"][:2]
    yield totals("time in states", spent, expected[1, 3:], 0.6 * year)
