"""Generated models of every family, each of which can be written in other, equivalent ways."""

import functools
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import polars as pl
from scipy.linalg import expm

import pmc_markov as pmm

DAY_ZERO = pd.Timestamp("2021-03-01")
NEWCOMERS = ("p0", "p1", "p2")


@dataclass(frozen=True)
class Way:
    """How a model is written down. None of it may change an answer."""

    renamed: bool = False  # other labels that sort in reverse, and rows and arrows in another order
    unit: float = 1.0  # how many of this way's units of time make one of the plain way's
    shift: float = 0.0  # of a covariate's origin
    dated: bool = False
    copied: bool = False  # a frequency weight as copies, or a count in two rows
    polars: bool = False  # and iterators in place of lists
    smaller: bool = False  # without one of its terms; this alone is another model
    finer: bool = False  # with half the step that the package chose

    def name(self, label):
        return (
            "".join(chr(219 - ord(c)) if c.islower() else c for c in label)
            if self.renamed
            else label
        )

    def arrows(self, by_arrow):
        pairs = [(" -> ".join(map(self.name, a.split(" -> "))), x) for a, x in by_arrow.items()]
        return dict(pairs[::-1] if self.renamed else pairs)

    def table(self, frame, labels=()):
        frame = frame.assign(**{name: frame[name].map(self.name) for name in labels})
        frame = frame.sample(frac=1, random_state=0) if self.renamed else frame
        return pl.from_pandas(frame) if self.polars else frame

    def items(self, values):
        return iter(values) if self.polars else list(values)


@dataclass
class Case:
    """A model's constructor and arguments, and what its questions are asked."""

    kind: type
    arguments: dict
    times: list
    at: dict = field(default_factory=dict)  # in full
    other_at: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)  # of fit()
    simulated: bool = False
    newcomers: object = None  # a few subjects' rows, for `predict`

    def fit(self, **options):
        return self.kind(**self.arguments).fit(**self.options | options)


def _visits(random, exact):
    rates, rows = np.exp(random.normal(np.log([0.25, 0.1, 0.4]), 0.2)), []
    for i in range(260):
        x, site, weight = random.normal(), random.choice(["north", "south"]), random.integers(1, 3)
        ill, die, later = random.exponential(1 / (rates * [np.exp(0.4 * x), 1, 1]))
        death = die if die < ill else ill + later
        times = np.r_[0, np.cumsum(random.uniform(0.5, 1.5, 5))]
        times = np.sort(np.r_[times, [ill] * int(exact and ill < min(death, times[-1]))])
        own = [(t, "ill" if t >= ill else "well") for t in times if t < death]
        own += [(death, "dead")] * int(death < times[-1])
        rows += [(f"p{i}", np.round(t * 2**14) / 2**14, s, x, site, weight) for t, s in own]
    return pd.DataFrame(rows, columns=["id", "t", "state", "x", "site", "w"])


def multistate(seed, way):
    random, style = (
        np.random.default_rng(seed),
        ["plain", "time", "exact", "gamma", "errors", "smooth", "clock", "centres"][seed % 8],
    )
    data = _visits(random, style in ("exact", "clock"))
    if style == "errors":
        slip = (data["state"] == "well") & (data["t"] > 0) & (random.random(len(data)) < 0.08)
        data.loc[slip, "state"] = "ill"
    data["centre"] = "c" + pd.qcut(data["x"] + data["w"], 10, labels=list("adbecfjhig")).astype(str)
    if style == "clock":  # the prevalence solves a renewal equation for each kind of person
        data["x"] = data["x"].round()
    if way.copied:
        twins = data[data["w"] == 2]
        data = pd.concat([data, twins.assign(id=twins["id"] + "b")]).assign(w=1)
    when = (
        DAY_ZERO + pd.to_timedelta(data["t"] * 365.25, unit="D")
        if way.dated
        else data["t"] * way.unit
    )
    data, labels = data.assign(t=when, x=data["x"] + way.shift), ["id", "state", "site", "centre"]
    data, newcomers = (way.table(x, labels) for x in (data, data[data["id"].isin(NEWCOMERS)]))
    first = {
        "time": "x + t",
        "smooth": "s(x, k=4)",
        "clock": "x + log(time_in_state)",
        "centres": "1 + (1 | centre)",
    }.get(style, "x + I(x**2)")
    arrows = {
        "well -> ill": first,
        "well -> dead": "x" if style == "centres" else "1",
        "ill -> dead": "1" if way.smaller else "site",
    }
    given = {
        "transitions": way.arrows(arrows),
        "data": data,
        "subject": "id",
        "time": "t",
        "state": "state",
    }
    given |= {"weights": "w", "exact_entry": way.items([way.name("dead")])}
    given |= {"time_unit": "years"} if way.dated else {}
    given |= {
        "exact": {"exact_times": True, "change_points": way.items([2 * way.unit])},
        "clock": {"exact_times": True},
        "gamma": {"sojourn": {way.name("ill"): "gamma"}},
        "errors": {
            "misclassified": way.arrows({"well -> ill": "1"}),
            "initial": {way.name("well"): 1},
        },
    }.get(style, {})
    if way.finer:
        given["max_step"] = fitted("multistate", seed).model.max_step / 2
    at, other = (
        {"x": x + way.shift, "site": way.name(s)} for x, s in ((0.5, "south"), (-1, "north"))
    )
    return Case(
        pmm.MultiStateModel, given, [1.5 * way.unit, 4 * way.unit], at, other, newcomers=newcomers
    )


STATES = ["well", "ill", "dead"]


def _targets(random, continuous, way, towns):
    rows, scale = [], way.unit if continuous else 1
    for town in towns:
        a, b = np.exp(random.normal(np.log([0.1, 0.15]), 0.15))
        for t in range(2, 10):
            moves = np.array([[-a, a, 0], [0, -b, b], [0, 0, 0]])
            cycles = np.linalg.matrix_power(np.eye(3) + moves, t)
            shares = (expm(t * moves) if continuous else cycles)[0]
            for state in (1, 2):
                parts = random.binomial(300, shares[state], 2)
                counts = [(x, 300) for x in parts] if way.copied else [(parts.sum(), 600)]
                rows += [(town, t * scale, STATES[state], *own) for own in counts]
    table = pd.DataFrame(rows, columns=["town", "time", "state", "count", "total"])
    covariates = pd.DataFrame({"time": [0, 4 * scale], "x": np.array([0.0, 1.0]) + way.shift})
    return way.table(table, ["town", "state"]), way.table(covariates), [3 * scale, 7 * scale]


def cohort(seed, way):
    continuous, towns = seed % 2 == 1, ["bath", "york"][: 1 + (seed % 4 < 2)]
    targets, covariates, times = _targets(np.random.default_rng(seed), continuous, way, towns)
    moves = np.array([[0, 0.1, 0], [0, 0, 0.1], [0, 0, 0]])
    matrix = moves / way.unit if continuous else moves + np.diag(1 - moves.sum(axis=1))
    names, order = [*map(way.name, STATES)], slice(None, None, -1 if way.renamed else 1)
    given = {"matrix": pd.DataFrame(matrix, names, names).iloc[order, order], "targets": targets}
    given |= {
        "formulas": way.arrows({"well -> ill": "1" if way.smaller else "x", "ill -> dead": "1"})
    }
    given |= {"initial": {names[0]: 1}, "covariates": covariates, "continuous": continuous}
    given |= {"group": "town"} if len(towns) > 1 else {}
    return Case(pmm.CohortModel, given, times, {"x": 1 + way.shift}, {"x": way.shift})


def transitions(seed, way):
    continuous = seed % 2 == 1
    targets, covariates, times = _targets(np.random.default_rng(seed), continuous, way, ["bath"])
    effect = "1" if way.smaller else "hr ** (x - origin)"
    arrows = {
        "well -> ill": f"a * {effect} / unit",
        "ill -> dead": "b / unit * where(time < 2.3 * unit, 1, 1.1)",
    }
    given = {"arrows": way.arrows(arrows), "initial": {way.name("well"): 1}, "targets": targets}
    given |= {"constants": {"unit": way.unit if continuous else 1, "origin": way.shift}}
    given |= {
        "covariates": covariates,
        "continuous": continuous,
        "bounds": {"a": (0, 0.5), "b": (0, 0.5)},
    }
    return Case(pmm.StateTransitionModel, given, times, {"x": 1 + way.shift}, {"x": way.shift})


def _counts(seed, way):
    random = np.random.default_rng(seed)
    rates = random.uniform(0.03, 0.1, (3, 3)) * (1 - np.eye(3))
    counts = random.multinomial(900, expm(3 * (rates - np.diag(rates.sum(axis=1)))))
    names, order = [*map(way.name, STATES)], slice(None, None, -1 if way.renamed else 1)
    allowed = [f"{a} -> {b}" for a in names for b in names if a != b][way.smaller :]
    return {
        "counts": pd.DataFrame(counts, names, names).iloc[order, order],
        "allowed": way.items(allowed),
    }


def cycle(seed, way):
    return Case(pmm.CycleModel, _counts(seed, way) | {"cycles": 3}, [2, 5])


def generator(seed, way):
    given = _counts(seed, way) | {"time": 3 * way.unit}
    return Case(pmm.GeneratorModel, given, [2 * way.unit, 5 * way.unit])


def _series(seed, way, means):
    """Weekly reports of two towns; the plain unit is a week."""
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"town": ["bath"] * 8 + ["york"] * 8, "time": [*range(1, 9)] * 2})
    data["y"] = random.poisson(np.tile(means, 2))
    changes = pd.DataFrame({"time": [0, 4], "x": np.array([0.0, 1.0]) + way.shift})
    for table in (data, changes):
        table["time"] = (
            DAY_ZERO + pd.to_timedelta(7 * table["time"], "D")
            if way.dated
            else table["time"] * way.unit
        )
    given = {"data": way.table(data, ["town"]), "covariates": way.table(changes), "group": "town"}
    given |= {"constants": {"unit": way.unit, "origin": way.shift}}
    given |= {"time_unit": "weeks", "start_time": DAY_ZERO} if way.dated else {}
    at, other = {"x": 1 + way.shift}, {"x": way.shift}
    return given, [10 * way.unit, 12 * way.unit], at, other, {"seed": 1, "particles": 400}, True


def _coupled(seed, way, deterministic):
    """The two towns as strata that infect each other."""
    given, times, at, other, options, _ = _series(seed, way, [22, 35, 52, 80, 60, 61, 60, 58])
    well, ill, dead = map(way.name, STATES)
    effect = "(1 + 0 * origin * x)" if way.smaller else "a ** (x - origin)"
    towns = [way.name("bath"), way.name("york")]
    contacts = pd.DataFrame([[0.9, 0.1], [0.3, 0.7]], towns, towns)
    del given["group"]
    given["constants"] |= {"C": contacts.iloc[::-1] if way.renamed else contacts}
    given |= {
        "flows": way.arrows({"well -> ill": f"beta * {effect} * (C @ {ill}) / 9000 / unit"})
        | {f"{ill} -> {dead}": "0.5 / unit"},
        "initial": {well: 9000, ill: 20, dead: 0},
        "observe": {"y": f"Poisson(flow({well}, {ill}) + 0.1)"},
        "strata": {"town": way.items(towns[::-1] if way.renamed else towns)},
        "deterministic": deterministic,
        "dt": way.unit / 4,
    }
    return Case(pmm.CompartmentModel, given, times, at, other, options, not deterministic)


def _rewritten(seed, way, has_delay):
    """An ODE with stages and counts; and with a delay, or else a walk."""
    given, *rest = _series(seed, way, [90, 150, 60, 110, 170, 120, 210, 100])
    well, ill, dead = map(way.name, STATES)
    effect = "(1 + 0 * origin * x)" if way.smaller else "hr ** (x - origin)"
    moved = f"flow({well}, {ill})"
    given |= {
        "flows": {f"{well} -> {ill}": f"a * {effect} / unit", f"{ill} -> {dead}": "0.5 / unit"},
        "initial": {well: 9000, ill: 0, dead: 0},
        "stages": {ill: 2},
        "counts": {f"{well} -> {dead}": "100 / unit"},
        "observe": {"y": f"Poisson({'late' if has_delay else moved} + 0.1)"},
        "deterministic": True,
    }
    given |= {"delays": {"late": (moved, [0.7, 0.3])}} if has_delay else {"walks": {"a": way.unit}}
    return Case(pmm.CompartmentModel, given, *rest)


def compartment(seed, way):
    if (style := seed % 5) > 2:
        return _rewritten(seed, way, has_delay=style == 4)
    if style:
        return _coupled(seed, way, deterministic=style == 1)
    given, *rest = _series(
        seed, way, 2000 * -np.diff(np.exp(-np.cumsum([0] + [0.05] * 4 + [0.1] * 4)))
    )
    well, ill = map(way.name, STATES[:2])
    effect = "(1 + 0 * origin * x)" if way.smaller else "hr ** (x - origin)"
    given |= {
        "flows": {f"{well} -> {ill}": f"a * {effect} / unit"},
        "initial": {well: 2000, ill: 0},
    }
    given |= {"observe": {"y": f"Poisson(flow({well}, {ill}) + 0.1)"}}
    given |= {"dt": 1 / 24} if way.finer else {}
    return Case(pmm.CompartmentModel, given, *rest)


def state_space(seed, way):
    given, *rest = _series(seed, way, 60 * np.exp(np.cumsum([0.0] * 4 + [0.15] * 4)))
    level = way.name("level")
    effect = "0 * x * origin" if way.smaller else "b * (x - origin)"
    given |= {
        "initial": {level: "log(a) + 0 * unit"},
        "step": {level: f"Normal({level} + {effect}, 0.05)"},
    }
    return Case(pmm.StateSpaceModel, given | {"observe": {"y": f"Poisson(exp({level}))"}}, *rest)


def _draw(name, params, rng):
    return rng.binomial(50, params[name], 20)


def simulator(seed, way):
    observed, name = np.random.default_rng(seed).binomial(50, 0.3, 20), way.name("chance")
    given = {"simulate": functools.partial(_draw, name), "log_likelihood": pmm.beta_binomial(50)}
    given |= {"observed": pl.Series(observed) if way.polars else observed, "bounds": {name: (0, 1)}}
    return Case(pmm.SimulatorModel, given, [], options={"budget": 600}, simulated=True)


# Each family's generator, and how many seeds it takes to meet all its styles.
GENERATORS = {
    "multistate": (multistate, 8),
    "cohort": (cohort, 4),
    "transitions": (transitions, 2),
    "cycle": (cycle, 1),
    "generator": (generator, 1),
    "compartment": (compartment, 5),
    "state_space": (state_space, 1),
    "simulator": (simulator, 1),
}
PLAIN = Way()


def case(family, seed, way=PLAIN):
    return GENERATORS[family][0](seed, way)


@functools.cache
def fitted(family, seed, way=PLAIN):
    return case(family, seed, way).fit()
