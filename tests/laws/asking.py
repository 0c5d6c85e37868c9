"""Putting every declared question to a fit, from the names of its arguments alone."""

import inspect
import weakref
from functools import partial

import numpy as np
import xarray as xr

import pmc_markov as pmm
from pmc_markov.inference.questions import questions_of
from pmc_markov.projection.sources import Projectable
from tests.laws.cases import NEWCOMERS, PLAIN

REPORT = "y"
TIMES = ("time", "times", "until")
# The power of the unit of time in a question's answer, if it has one.
POWERS = {
    "rates": -1,
    "transition_matrix": -1,
    "time_in_states": 1,
    "sojourn_times": 1,
    "first_passage": 1,
    "analysis": 1,
}
# For each optional argument, another value. A new argument needs a line here.
OTHERS = {
    "level": 0.5,
    "draws": True,
    "start": 1.0,
    "discount": 0.2,
    "step": 1.5,
    "rule": "start",
    "correction": "end",
    "time_in_state": 1,
    "smoothed": True,
    "params": {"a": "a / 2", "unit": "2 * unit"},
    "since": 3,
    "period": 3,
    "cycles": 4,
    "already": 1.0,
}
_ANSWERS = weakref.WeakKeyDictionary()  # by fit; most laws start from the same plain answers


def has_dear_draws(fit):
    """Whether a fit's intervals come from 400 draws, and not from 2,000."""
    study = getattr(fit.model, "_study", None)
    return bool(study and (study.levels or study.clock.resets))


def analysis(fit, until, at=None, discount=0.0, correction="half", way=PLAIN):
    """`cost_effectiveness` in the form of a question."""
    well, ill = way.name("well"), way.name("ill")
    options = {"initial": {well: 1}, "draws": 2000, "discount": discount, "correction": correction}
    if has_dear_draws(fit):
        options["draws"] = 400
    options |= (
        {"group": way.name("york")}
        if len(getattr(fit.model, "groups", ())) > 1 and hasattr(fit, "group")
        else {}
    )
    result = pmm.cost_effectiveness(
        fit, {"a": at or {}}, {}, {well: 1, ill: 0.5}, np.max(until), **options
    )
    lower, upper = result.draws["effect"].quantile([0.025, 0.975]).values
    values = {"estimate": result.table()["effect"].item(), "lower": lower, "upper": upper}
    return xr.Dataset(values, attrs=result.table().attrs)


def questions(fit):
    """Each question's name, and its arguments."""
    found = {
        name: inspect.signature(getattr(fit, name)).parameters for name in questions_of(type(fit))
    }
    if "term" in found and not len(fit.smooths()):
        del found["term"]
    if "reproduction_number" in found and "beta" not in fit.params:  # nobody infects anybody
        del found["reproduction_number"]
    if "time_ratios" in found:  # out of a stay with a shape, it stands in for hazard_ratios
        del found["hazard_ratios" if fit.model._study.space.stays else "time_ratios"]
    if isinstance(fit, Projectable):
        found["analysis"] = {
            n: x
            for n, x in inspect.signature(analysis).parameters.items()
            if n not in ("fit", "way")
        }
    return found


def ask(fit, name, case, way=PLAIN, /, **changes):
    arguments = questions(fit)[name]
    given = {key: case.times for key in TIMES if key in arguments} | {
        "at": case.at,
        "data": case.newcomers,
        "to": way.name("dead"),
        "infected": way.items([way.name("ill")]),
    }
    if name == "term":
        given |= {"name": fit.smooths().index[0], "at": {"x": case.at["x"]}}
    given = {key: x for key, x in given.items() if key in arguments} | changes
    known = {} if changes else _ANSWERS.setdefault(fit, {})
    if (key := (name, repr(given), way)) not in known:
        question = partial(analysis, fit, way=way) if name == "analysis" else getattr(fit, name)
        known[key] = question(**given)
    return known[key]


def in_plain_terms(answer, name, fit, way):
    """An answer from another `way` of writing a model, with the plain way's labels and units."""
    labels = ("source", "target", "state", "group", "town", "subject")
    known = {way.name(x): x for x in ("well", "ill", "dead", "level", "bath", "york", *NEWCOMERS)}
    answer = answer.assign_coords(
        {d: [known.get(x, x) for x in answer[d].values] for d in labels if d in answer.dims}
    )
    timed = getattr(fit.model, "_arguments", None) is not None and getattr(
        fit.model._arguments, "continuous", True
    )
    scaled = answer[["estimate", "lower", "upper"]] / (
        way.unit ** POWERS.get(name, 0) if timed else 1
    )
    return answer.assign(scaled).drop_vars(["time", "x"], errors="ignore")


def assert_same(answer, expected, simulated, within=1e-5, few_draws=False):
    """Estimates agree closely; bounds, and whatever is simulated, within Monte Carlo error.

    Bounds from two sets of 400 draws differ with a standard deviation of 0.048 widths, and five of
    those are allowed.
    """
    simulated = simulated or "column" in expected.dims  # reports are drawn, even from an ODE
    widths = 0.3 if simulated else 0.24 if few_draws else 0.15
    if not simulated and REPORT in expected.coords.get("state", []):
        # An ODE's states are exact, but a forecast of its reports is simulated.
        reports = (x.sel(state=[REPORT]) for x in (answer, expected))
        assert_same(*reports, True, within)
        answer, expected = (x.drop_sel(state=REPORT) for x in (answer, expected))
    answer, expected = xr.align(
        *(x.drop_vars(["time", "x"], errors="ignore") for x in (answer, expected)), join="outer"
    )
    width = np.nan_to_num(
        (expected["upper"] - expected["lower"]).where(np.isfinite(expected["upper"])).values
    )
    for part in expected.data_vars:
        noisy = part in ("lower", "upper") or (simulated and part == "estimate")
        slack = widths * width + 1.0 * simulated * (width > 3) if noisy else 0
        if not (simulated and part in ("coverage", "conditional_log_likelihood")):
            ours, theirs = (
                answer[part].transpose(*expected[part].dims).values,
                expected[part].values,
            )
            close = np.isclose(ours, theirs, within, within / 10 + slack, equal_nan=True)
            assert close.all(), f"{part} is {ours[~close][:4]}, not {theirs[~close][:4]}"
