"""Multi-state models of visits and of exactly timed moves, with terms in every kind of clock."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special, stats

import pmc_markov as pmm
from tests.reference import plain, shapes
from tests.reference.plain import Comparison, chances, pick, totals

STATES = ["a", "b", "c"]
COLUMNS = {"subject": "id", "time": "time", "state": "state"}
_NODES, _WEIGHTS = special.roots_hermitenorm(40)


class Arrow:
    """A log rate with a level, an effect of x, and perhaps a term in one clock."""

    def __init__(self, random, ends, year, clocks, terms=shapes.TERMS):
        self.ends, self.name = ends, " -> ".join(STATES[k] for k in ends)
        self.clock, (self.term, self.slope) = pick(random, *clocks), pick(random, *terms)
        self.place, self.level = shapes.time_and_width(random, year), np.log(0.15 / year)
        self.with_x = "I(" not in self.term.text and self.slope > -0.5 and pick(random, 0, 0, 1)
        text = "x:" * self.with_x + self.term.written(*self.place, self.clock)
        self.formula = f"x + {text}" if self.clock else "x"

    def values(self, names):
        """This arrow's level, effect of x and slope, under the model's names for them."""
        mine = [name for name in names if name.startswith(self.name) and "log_" not in name]
        mine = [name for name in mine if ">=" not in name]
        return dict(zip(mine, [self.level, 0.3, self.slope]))

    def rate(self, clock, x):
        term = self.term.value(clock, *self.place) if self.clock else 0 * clock
        return np.exp(self.level + 0.3 * x + self.slope * term * (x if self.with_x else 1))

    def landmarks(self, end, origin=0.0):
        return np.array(self.term.landmarks(*self.place, end + origin), float) - origin


def _fitted(model, values, arrow):
    """A fit in which only the arrow's level is free. The arrow then takes the estimate."""
    free = f"{arrow.name}: Intercept"
    fit = model.fit(fixed={name: x for name, x in values.items() if name != free})
    arrow.level = fit.params[free]
    return fit


def _slope(model, values, arrow, log_likelihood):
    """The gradient by one arrow's level, as the package and as differences give it."""
    gradient = model._likelihood(model._standardised(values), order=1).gradient
    gradient = np.linalg.solve(model._design.to_user.T, gradient)
    level, sides = arrow.level, []
    for arrow.level in (level - 1e-4, level + 1e-4, level):
        sides.append(log_likelihood() if arrow.level != level else None)
    got = gradient[model.parameter_names.index(f"{arrow.name}: Intercept")]
    return Comparison("gradient", got, (sides[1] - sides[0]) / 2e-4, plain.LOG_LIKELIHOOD)


def _markov_questions(random, fit, arrows, year, matrix, entry, merge):
    """Questions to a fit whose cells have the rates `matrix(t, x, age)`, from time 0 on."""
    start, until = year * pick(random, 0, 0, 0.6), year * pick(random, 1, 4, 20)
    people = pd.DataFrame({"x": [0.5, 1.0, 0.5], "age": year * random.uniform(0.1, 1, 3)})
    people = people[: pick(random, 1, 3)].filter(fit._record.design.variables)
    times, rate, size = [0.7 * until, until], pick(random, 0, 0.05) / year, len(merge)

    def right(x, age=0.0):
        def wide(t):
            matrices = np.zeros((len(t), 2 * size, 2 * size))
            matrices[:, :size, :size] = matrix(t, x, age - start)
            matrices[:, :size, size:] = np.eye(size) * np.exp(-rate * (t - start))[:, None, None]
            return matrices

        marks = [a.landmarks(until, (age - start) * (a.clock == "age")) for a in arrows]
        edges = plain.mesh(start, until, np.concatenate([*marks, [2 * year]]))
        found = plain.propagators(wide, edges, times)[:, entry]
        return np.array([found[..., :size] @ merge, found[..., size:] @ merge])

    def averaged():
        return np.mean([right(**row) for row in people.to_dict("records")], axis=0)

    shares, spent = averaged()
    got = fit.transition_probabilities(times, start, people, draws=True)
    yield chances("chances", got["estimate"], shares)
    floor = 0.1 * min(until - start, np.ptp(fit.model._study.visits.time))
    yield totals("times", fit.time_in_states(times, start, people, rate)["estimate"], spent, floor)
    options = {"initial": {"a": 1}, "start": start, "at": people, "draws": 2, "cycle": 1 / year}
    analysis = pmm.cost_effectiveness(
        fit, {"s": {}}, {}, {"a": 1, "b": 0.5}, until - start, np.expm1(rate * year), **options
    )
    yield totals("a decision", analysis.table()["effect"], spent[1, 0] @ [1, 0.5, 0])
    draw = got["draws"].isel(draw=-1)
    position = fit.model.parameter_names.index(f"{arrows[0].name}: Intercept")
    arrows[0].level = fit._record.draws.values[int(draw["draw"]), position]
    yield chances("a draw", draw, averaged()[0])


def visits(random):
    """Panel data, with any mix of deaths, blanks, gaps, errors, outcomes, phases and covariates."""
    year, has = pick(random, 1, 365), dict(zip("dcmopwej", random.random(8) < 0.35))
    moves = [(0, 1), (0, 2), (1, 2)] + [(1, 0)] * pick(random, 0, 1)
    terms = shapes.STEP_TERMS if (is_stepped := pick(random, False, True)) else shapes.TERMS
    arrows = [Arrow(random, ends, year, [None, "time", "age"], terms) for ends in moves]
    merge = np.eye(3)[[0, 1, 1, 2] if has["p"] else [0, 1, 2]]  # from the cells to the states
    entry, size = merge.argmax(axis=0), len(merge)

    def matrix(t, x, age):
        rates, factor = {}, np.exp(0.4 * (t >= 2 * year) * has["j"])
        for arrow in arrows:
            source, target = entry[list(arrow.ends)]
            rates[source, target] = factor * arrow.rate(t + age * (arrow.clock == "age"), x)
        if has["p"]:  # each exit is faster from a second phase, which is reached at their sum
            exits = {ends: rate for ends, rate in rates.items() if ends[0] == 1}
            rates |= {(2, target): np.exp(0.7) * rate for (_, target), rate in exits.items()}
            rates[1, 2] = np.exp(0.2) * sum(exits.values())
        return plain.generator(rates, size)

    rows = []
    for person in range(8):
        times = year * np.r_[0, random.uniform(0.3, 1.5, 3).cumsum()]
        states = [0, *np.sort(random.integers(0, 2, 2)), pick(random, 1, 2)]
        age, weight = year * random.uniform(0.1, 1), random.integers(1, 3) ** has["w"]
        for k, (time, state) in enumerate(zip(times, states)):
            label = "either" if has["c"] and k == 1 and person % 2 else STATES[state]
            label = None if has["c"] and k == 2 and person % 3 == 0 else label
            y = random.normal(state, 1) if state < 2 else np.nan
            rows.append((person, time, label, random.integers(2) * 1.0, age + time, weight, y))
    data = pd.DataFrame(rows, columns=["id", "time", "state", "x", "age", "w", "y"])
    # A spawned generator leaves the other choices as they are.
    has["g"] = random.spawn(1)[0].random() < 0.5 and not has["m"]
    data["back"] = has["g"] & (data.index % 8 == 2) & data["state"].notna()
    errors = np.array([[0.9, 0.1, 0], [0, 1, 0], [0, 0, 1]]) if has["m"] else np.eye(3)
    errors = np.c_[errors, errors[:, :2].sum(axis=1), np.ones(3)]

    def moved(chance, old, time):
        """The chances at `time`, from those at the row `old`."""
        origin = old.age - old.time
        marks = [a.landmarks(time, origin * (a.clock == "age")) for a in arrows]
        edges = plain.mesh(old.time, time, np.concatenate([*marks, [2 * year]]), 40)
        return chance @ plain.propagators(lambda t: matrix(t, old.x, origin), edges, [time])[0]

    def forward(each):
        """The joint chance of a subject's rows, and of each cell at the last."""
        chance = np.eye(size)[0] * (stats.norm.pdf(each[0].y) if has["o"] else 1)
        for old, new in pairwise(each):
            record = [*STATES, "either"].index(new.state) if isinstance(new.state, str) else 4
            if new.back:
                chance = chance.sum() * np.eye(size)[entry[record]]
            else:
                chance = moved(chance, old, new.time)
                if new.state == "c" and has["d"]:
                    rates = matrix(np.array([new.time]), old.x, old.age - old.time)
                    chance = (chance[:-1] @ rates[0, :-1, -1]) * np.eye(size)[-1]
                chance = chance * (merge @ errors[:, record])
            if has["o"] and new.y == new.y:
                chance = chance * (merge @ [*stats.norm.pdf(new.y, [0, 1]), 0])
        return chance

    people = [list(person.itertuples()) for _, person in data.groupby("id")]

    def terms():
        return np.array([each[0].w * np.log(forward(each).sum()) for each in people])

    def log_likelihood():
        return terms().sum()

    def outlook(each, time):
        each = [row for row in each if row.time <= time]
        chance = moved(forward(each), each[-1], time)
        return chance @ merge / chance.sum()

    options = {
        "weights": "w",
        "rejoins": "back",
        "initial": {"a": 1},
        "censored": {"either": ["a", "b"]} if has["c"] else None,
    }
    options |= {"advancing": ["age"]} if any(a.clock == "age" for a in arrows) else {}
    options |= {"exact_entry": ["c"]} if has["d"] else {}
    options |= {"misclassified": ["a -> b"]} if has["m"] else {}
    options |= {"outcomes": {"y": "normal"}} if has["o"] else {}
    options |= {"sojourn": {"b": 2}, "entered": "time"} if has["p"] else {}
    options |= {"change_points": [2 * year]} if has["j"] else {}
    # Automatic steps answer only for the estimates, unless rates are constant between events.
    options |= {} if is_stepped else {"max_step": year / 200}
    formulas = {arrow.name: arrow.formula for arrow in arrows}
    yield formulas | options
    model = pmm.MultiStateModel(formulas, data, **COLUMNS, **options)
    others = {">=": 0.4, "log_phase": 0.7, "log_progress": 0.2, "recorded": np.log(1 / 9)}
    others["y | b: Intercept"] = 1.0
    names = model.parameter_names
    values = {name: sum(x for key, x in others.items() if key in name) for name in names}
    values |= {name: x for arrow in arrows for name, x in arrow.values(names).items()}
    allowed = 1e-5 if is_stepped else plain.LOG_LIKELIHOOD
    yield Comparison("log-likelihood", model.log_likelihood(values), log_likelihood(), allowed)
    if has["e"]:
        yield _slope(model, values, arrows[2], log_likelihood)
        published, times = model.fit(fixed=values), year * np.array([1.7, 6])
        got = published.log_likelihood_of(data[data["id"] > 3])
        yield Comparison("held-out terms", got, terms()[4:], allowed)
        got = published.predict(data[data["id"] < 3], times)["estimate"]
        yield chances("outlooks", got, [[outlook(x, time) for time in times] for x in people[:3]])
    else:
        fit = _fitted(model, values, arrows[0])
        yield from _markov_questions(random, fit, arrows, year, matrix, entry, merge)


def histories(random):
    """Exact times, perhaps with a clock that resets and a centre's effect."""
    year, resets, spread = pick(random, 1, 365), pick(random, 0, 1), pick(random, 0, 0, 0.7)
    falls, dies = (Arrow(random, ends, year, [None, "time"]) for ends in [(0, 1), (0, 2)])
    after = Arrow(random, (1, 2), year, ["time_in_state" if resets else "time"])
    arrows, rows, end = [falls, dies, after], [], 6.0 * year
    for person in range(60):
        ill, dead, later = year * random.weibull(0.7, 3) * [2, 5, 2]
        path = [(0, "a"), *([(ill, "b"), (ill + later, "c")] if ill < dead else [(dead, "c")])]
        path = [visit for visit in path if visit[0] < end]
        path += [(end, path[-1][1])] * (path[-1][1] != "c")
        rows += [(person, time, state, person % 2 * 1.0, person % 5) for time, state in path]
    data = pd.DataFrame(rows, columns=["id", "time", "state", "x", "centre"])
    factors, weights = np.exp(spread * _NODES), _WEIGHTS / _WEIGHTS.sum()
    factors, weights = (factors, weights) if spread else (np.ones(1), np.ones(1))

    def hazard(arrow, x, until, factor=lambda t: 1, marks=()):
        edges = plain.mesh(0, until, [*arrow.landmarks(until), *marks], 200)
        return plain.Integral(lambda t: arrow.rate(t, x) * factor(t), edges)

    def log_likelihood():
        stays = data.assign(end=data["time"].shift(-1), target=data["state"].shift(-1))
        stays, total = stays[data["id"].duplicated(keep="last")], 0.0
        moves, expected = np.zeros((2, 5))
        for arrow, (x, some) in ((a, x) for a in arrows for x in stays.groupby("x")):
            some = some[some["state"] == STATES[arrow.ends[0]]]
            origin = some["time"].to_numpy() * (arrow.clock == "time_in_state")
            low, high = some["time"].to_numpy() - origin, some["end"].to_numpy() - origin
            integral, moved = (
                hazard(arrow, x, end),
                (some["target"] == STATES[arrow.ends[1]]).to_numpy(),
            )
            total += np.log(arrow.rate(high[moved], x)).sum()
            if arrow is after:
                moves += np.bincount(some["centre"], moved, 5)
                expected += np.bincount(some["centre"], integral(high) - integral(low), 5)
            else:
                total -= (integral(high) - integral(low)).sum()
        effects = np.linspace(-8, 8, 2001) if spread else np.zeros(1)
        logs = np.outer(moves, spread * effects) - np.outer(expected, np.exp(spread * effects))
        return total + special.logsumexp(logs + special.log_softmax(-(effects**2) / 2), 1).sum()

    formulas = {arrow.name: arrow.formula for arrow in arrows}
    formulas[after.name] += " + (1 | centre)" * bool(spread)
    yield formulas
    model = pmm.MultiStateModel(formulas, data, **COLUMNS, exact_times=True)
    values = {name: np.log(spread) for name in model.parameter_names if "log_sd" in name}
    values |= {n: x for arrow in arrows for n, x in arrow.values(model.parameter_names).items()}
    yield Comparison(
        "log-likelihood", model.log_likelihood(values), log_likelihood(), plain.LOG_LIKELIHOOD
    )
    fit = _fitted(model, values, falls)
    values |= falls.values(model.parameter_names)
    yield Comparison("its maximum", fit.log_likelihood, log_likelihood(), plain.LOG_LIKELIHOOD)
    yield _slope(model, values, after, log_likelihood)

    x, until, stop = 0.5, year * pick(random, 0.3, 3, 12), year * random.uniform(0.1, 2)
    leaving, later = hazard(dies, x, until), hazard(after, x, until + 2 * year)

    def survives(integral):
        return np.exp(-np.multiply.outer(integral, factors)) @ weights

    def followed(ratio):
        """The chance of each living state at the end, and the time in the first; or in both."""

        def factor(t):
            return np.where(t < stop, ratio, 1)

        falling = hazard(falls, x, until, factor, [stop])

        def well(t):
            return np.exp(-falling(t) - leaving(t))

        def entering(t):
            return well(t) * falls.rate(t, x) * factor(t)

        marks = [stop, *falls.landmarks(until), *dies.landmarks(until), *after.landmarks(until)]
        edges = plain.mesh(0, until, [*marks, *until - plain.mesh(0, until, marks, 1)[-150:]], 150)
        edges = np.union1d(edges, until - np.clip(after.landmarks(until), 0, until))
        cells = edges[:-1], edges[1:]
        stayed = (lambda t: later(until - t)) if resets else (lambda t: later(until) - later(t))
        ill = plain.integrate(lambda t: entering(t) * survives(stayed(t)), *cells).sum()
        spent = [plain.integrate(well, *cells).sum()]
        if resets:
            lived = plain.Integral(
                lambda s: survives(later(s)), later.edges[400:] - later.edges[400]
            )
            spent.append(plain.integrate(lambda t: entering(t) * lived(until - t), *cells).sum())
        return [well(until), ill], np.array(spent), plain.integrate(entering, *cells).sum()

    (shares, spent, _), at = followed(1.0), {"x": x}
    got = fit.transition_probabilities(until, at=at)["estimate"][0, :2]
    yield chances("chances", got, shares)
    got = fit.time_in_states(until, at=at)["estimate"][0, : len(spent)]
    yield totals("times", got, spent, 0.1 * min(until, end))
    if resets:
        got = fit.staying(until, at=at, already=1.3 * year)["estimate"][1]
        yield chances(
            "already", got, survives(later(1.3 * year + until)) / survives(later(1.3 * year))
        )
    # Someone at a new centre, who fell ill at 0.4 years and was last seen 1.3 years later.
    seen = {"id": 0, "time": year * np.array([0, 0.4, 1.7]), "state": ["a", "b", "b"], "x": x}
    later, began = hazard(after, x, until + 2 * year), 0.4 * year * (not resets)
    lasted = [survives(later(began + 1.3 * year + s) - later(began)) for s in (until, 0)]
    got = fit.predict(pd.DataFrame(seen), 1.7 * year + until)["estimate"][0, 1]
    yield chances("an outlook", got, lasted[0] / lasted[1])
    _, spent, entries = followed(0.4)
    strategy = {"s": at | {"a -> b": f"rate * where(time < {stop}, 0.4, 1)"}}
    effects, options = dict(zip(STATES, [1, 0.5][: len(spent)])), {"initial": {"a": 1}, "draws": 2}
    table = pmm.cost_effectiveness(
        fit, strategy, {"a -> b": 1}, effects, until, 0, **options
    ).table()
    expected = [entries, spent @ [1, 0.5][: len(spent)]]
    yield totals("a decision", table[["cost", "effect"]].to_numpy(float)[0], expected)
