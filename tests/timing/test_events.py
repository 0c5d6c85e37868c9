"""The finder of events, against times that are known and against dense samples."""

import ast

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pmc_markov.expressions.arrays import Program
from pmc_markov.timing.enclosures import ENCLOSING, Enclosure
from pmc_markov.timing.events import Advancing, Scan
from pmc_markov.timing.features import Features
from pmc_markov.timing.grid import Grid

TEXTS = [
    *("exp(t)", "expm1(t)", "log(abs(t))", "log1p(t ** 2)", "sqrt(abs(t))", "tanh(t)", "erf(t)"),
    *("sin(3 * t)", "cos(t * t)", "expit(t)", "normal_cdf(t)", "lgamma(abs(t))", "floor(t)"),
    *("min(t, 1 - t)", "max(t, sin(t))", "where(t < 1, t, -t)", "(t >= 1) - (t <= 2)", "t % 1.5"),
    *("t // 0.7", "t ** 2", "t ** 3", "2 ** t", "abs(t) ** t", "1 / t", "t / (1 + t * t)"),
    *("gammainc(2.5, abs(t))", "1 - gammainc(1 + t * t, 3 + sin(t))"),
]


def tree(text):
    return ast.parse(text, mode="eval").body


def scan(text, **values):
    return Scan(Features.of([tree(text)], ["t"]), {"t": Advancing()} | values)


@pytest.mark.parametrize("text", TEXTS)
def test_bounds_hold_every_value_and_close_in(text):
    random, program = np.random.default_rng(0), Program([tree(text)])
    begin = random.uniform(-5, 5, 300)
    end = begin + 10 ** random.uniform(-3, 1, 300)
    values = program({"t": np.linspace(begin, end, 50)})[0]
    bounds = program({"t": Enclosure(begin, end)}, ENCLOSING)[0]
    slack = 1e-9 * (1 + np.abs(values))
    assert (bounds.low <= values + slack).all() and (values - slack <= bounds.high).all()
    narrow = program({"t": Enclosure(begin, begin + 1e-12)}, ENCLOSING)[0]
    assert (narrow.width < 1e-6 * (1 + np.abs(narrow.low))).all()


@pytest.mark.parametrize(
    "text, times",
    [
        ("where((t > 500) * (t < 500.001), 9, 1)", [500, 500.001]),
        ("exp(t / 100) > 20", [100 * np.log(20)]),
        ("sin(t / 200) > 0.999999", 200 * (np.pi / 2 + np.arccos(0.999999) * np.array([-1, 1]))),
        ("t % 365 < 30", [30, 365, 395, 730, 760]),
        ("max(0, 1 - abs(t - 45))", [44, 45, 46]),
        ("sqrt(t) * exp(-t)", []),
    ],
)
def test_events_are_found_to_rounding(text, times):
    found = np.sort(scan(text).events(0, 1000).time)
    assert_allclose(found[np.diff(found, prepend=-1) > 1e-6], times, 1e-10)


def test_each_row_has_its_events():
    days = np.linspace(1, 9, 1000)
    found = scan("t < day", day=days).events(0, 5)
    assert_allclose(found.time, days[found.row], 1e-14)
    assert sorted(found.row) == list(np.flatnonzero(days < 5))


@pytest.mark.slow
def test_very_many_rows_lose_no_event():
    widths = np.linspace(0.01, 0.02, 5000)
    found = scan("t % 1 < w", w=widths).events(0.5, 50.5)
    assert np.isclose(found.time % 1, widths[found.row]).sum() == 50 * 5000


@pytest.mark.parametrize(
    "text, area",
    [
        ("exp(-((t - 613.3) / 0.01) ** 2)", 0.01 * np.sqrt(np.pi)),
        ("expit(500 * (t - 77)) - expit(500 * (t - 77.1))", 0.1),
        ("1 / (1 + ((t - 300) / 0.01) ** 2)", 0.01 * (np.arctan(7e4) + np.arctan(3e4))),
        ("t ** -0.5", 2 * np.sqrt(1000)),
        ("abs(t - 400) ** -0.3", (400**0.7 + 600**0.7) / 0.7),
    ],
)
def test_a_grid_sees_narrow_bumps_and_steep_points(text, area):
    grid = Grid.through(0, 1000).heeding(scan(text)).halved()  # as every answer does once
    values = Program([tree(text)])({"t": grid.rule.nodes(grid.edges)})[0]
    assert_allclose(values @ grid.rule.weights(grid.edges), area, 1e-4)
    assert grid.steps < 600
