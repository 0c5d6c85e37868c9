"""Exactly timed histories, drawn by plain NumPy from closed forms."""

import numpy as np
import pandas as pd

import pmc_markov as pmm

COLUMNS = {"subject": "id", "time": "time", "state": "state", "exact_times": True}
ARROWS = ["well -> ill", "well -> dead", "ill -> dead"]
EVENTS = {"ill": ("ill_at", "ill"), "dead": ("end", "died")}
WEIBULLS = np.array([[0.6, 5.0], [1.4, 11.0], [1.8, 3.0]])  # each arrow's shape and scale


def registry(count, seed=0, centres=20, sd=0.0, effect=0.5):
    """A row for each patient. `x` is the same within a centre, and acts on falling ill."""
    random = np.random.default_rng(seed)
    centre = np.arange(count) % centres
    x = centre % 2
    ill, die, later = (scale * random.weibull(shape, count) for shape, scale in WEIBULLS)
    ill /= np.exp((effect * x + random.normal(0, sd, centres)[centre]) / WEIBULLS[0, 0])
    death, until = np.where(ill < die, ill + later, die), random.uniform(4, 10, count)
    end = np.minimum(death, until)
    columns = {"id": range(count), "centre": centre, "x": x, "ill_at": np.minimum(ill, end)}
    return pd.DataFrame(columns | {"ill": 1 * (ill < end), "end": end, "died": 1 * (death < until)})


def rows_of(wide):
    return pmm.visits_from_events(wide, subject="id", first="well", events=EVENTS)


def weibulls(rows, more="x", **options):
    formulas = dict.fromkeys(ARROWS, "log(time_in_state)")
    formulas[ARROWS[0]] += f" + {more}"
    return pmm.MultiStateModel(formulas, rows, **COLUMNS | options)


def true_params(effect=0.5):
    params = {f"{ARROWS[0]}: x": effect}
    for arrow, (shape, scale) in zip(ARROWS, WEIBULLS):
        params[f"{arrow}: Intercept"] = np.log(shape / scale**shape)
        params[f"{arrow}: log(time_in_state)"] = shape - 1
    return params


def frail_panel(count=300, seed=0):
    """Eight yearly visits, and a frailty of sd 1.5 on the move from 1 to 2."""
    random, x = np.random.default_rng(seed), np.arange(count) % 2
    up, down = 0.3 * np.exp(0.5 * x + random.normal(0, 1.5, count)), 0.4
    keep, states = np.exp(-(up + down)), [np.zeros(count)]
    for _ in range(7):
        chance = up / (up + down) * (1 - keep) + states[-1] * keep
        states.append(1.0 * (random.random(count) < chance))
    columns = {"id": np.tile(np.arange(count), 8), "time": np.repeat(np.arange(8), count)}
    return pd.DataFrame(columns | {"x": np.tile(x, 8), "state": np.concatenate(states) + 1})


def frail_model(rows, first="x + (1 | id)", second="1", **options):
    arrows = {"1 -> 2": first, "2 -> 1": second}
    return pmm.MultiStateModel(arrows, rows, **COLUMNS | {"exact_times": False} | options)


def assert_derivatives(model, params):
    """The gradient and the information, against differences."""
    likelihood, x = model._likelihood, model._standardised(params)
    here, steps = likelihood(x), 1e-4 * np.eye(len(x))
    sides = [(likelihood(x + h), likelihood(x - h)) for h in steps]
    slopes = [(up.value - down.value) / 2e-4 for up, down in sides]
    np.testing.assert_allclose(here.gradient, slopes, 1e-3, 3e-3)
    bends = [(down.gradient - up.gradient) / 2e-4 for up, down in sides]
    np.testing.assert_allclose(here.information, bends, 2e-3, 2e-2)
    np.testing.assert_allclose(likelihood.subject_scores(x).sum(axis=0), here.gradient, 1e-8, 1e-8)
