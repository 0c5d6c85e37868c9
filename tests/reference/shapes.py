"""Ways in which a rate can change with time, each as text and as plain NumPy.

A shape is written in a clock `{t}`, with a time `{c}` and a width `{w}`. Those two may be numbers
in the text, or the names of parameters.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special


class Shape(NamedTuple):
    text: str
    value: Callable  # of (t, c, w)
    landmarks: Callable = lambda c, w, end: []  # where a plain integration must stop

    def written(self, c, w, t="time"):
        return self.text.format(t=t, c=c, w=w)


def _bump(c, w, end):
    return np.linspace(c - 8 * w, c + 9 * w, 52)


def _each_period(c, w, end):
    return np.add.outer(np.arange(0, end + c, c), [0, c / 4]).ravel()


def _cycles(c, w, end):
    return np.arange(0, end, c / 40)


def _after(c, w, end):
    return c * (1 + np.r_[0, 0.7 ** np.arange(90)])


def _bell(t, c, w):
    return np.exp(-(((t - c) / w) ** 2))


# Factors of a rate, in the language of expressions.
FLAT = Shape("1 + 0 * {c} * {w}", lambda t, c, w: 1 + 0 * t)
JUMPS = [
    Shape(
        "where({t} < {w}, 15, 1) + 0 * {c}", lambda t, c, w: 1 + 14 * (t < w), lambda c, w, _: [w]
    ),
    Shape(
        "1 + 30 * ({c} < {t} <= {c} + {w})",
        lambda t, c, w: 1 + 30 * ((c < t) & (t <= c + w)),
        lambda c, w, _: [c, c + w],
    ),
    Shape(
        "where(abs({t} - {c}) < {w}, 20, 0.5)",
        lambda t, c, w: 0.5 + 19.5 * (abs(t - c) < w),
        lambda c, w, _: [c - w, c + w],
    ),
    Shape(
        "where(({t} - {c}) ** 2 >= {w} ** 2, 1, 10)",
        lambda t, c, w: 1 + 9 * (abs(t - c) < w),
        lambda c, w, _: [c - w, c + w],
    ),
    Shape(
        "1 + 2 * ({t} % {c} < {c} / 4) + 0 * {w}",
        lambda t, c, w: 1 + 2 * (t % c < c / 4),
        _each_period,
    ),
    Shape("2 / (1 + floor({t} / {c})) + 0 * {w}", lambda t, c, w: 2 / (1 + t // c), _each_period),
]
KINKS_AND_BUMPS = [
    Shape(
        "1 + 25 * max(0, 1 - abs({t} - {c}) / {w})",
        lambda t, c, w: 1 + 25 * np.maximum(0, 1 - abs(t - c) / w),
        _bump,
    ),
    Shape(
        "1 + 20 * exp(-(({t} - {c}) / {w}) ** 2)", lambda t, c, w: 1 + 20 * _bell(t, c, w), _bump
    ),
    Shape(
        "1 + 0.4 * exp(-({t} - {c}) * ({t} - {c}) / {w} ** 2)",
        lambda t, c, w: 1 + 0.4 * _bell(t, c, w),
        _bump,
    ),
    Shape(
        "1 + 20 * (expit(5 * ({t} - {c}) / {w}) - expit(5 * ({t} - {c}) / {w} - 5))",
        lambda t, c, w: (
            1 + 20 * np.subtract(*special.expit([5 * (t - c) / w, 5 * (t - c) / w - 5]))
        ),
        _bump,
    ),
    Shape(
        "1 + 20 * exp(-(log(({t} + {w}) / {c}) * {c} / {w}) ** 2)",
        lambda t, c, w: 1 + 20 * np.exp(-((np.log((t + w) / c) * c / w) ** 2)),
        _bump,
    ),
    Shape(
        "0.5 + 10 / (1 + (({t} - {c}) / {w}) ** 2)",
        lambda t, c, w: 0.5 + 10 / (1 + ((t - c) / w) ** 2),
        lambda c, w, end: c + w * np.sinh(np.linspace(-8, 8, 65)),
    ),
    Shape(
        "1 + 20 * exp(-{t} / {w}) + 0 * {c}",
        lambda t, c, w: 1 + 20 * np.exp(-t / w),
        lambda c, w, _: w * np.arange(0, 20, 0.5),
    ),
    Shape(
        "1 + 0.8 * sin(2 * pi * ({t} - {w}) / {c})",
        lambda t, c, w: 1 + 0.8 * np.sin(2 * np.pi * (t - w) / c),
        _cycles,
    ),
    Shape(
        "0.2 + 8 * cos(pi * ({t} - {w}) / {c}) ** 40",
        lambda t, c, w: 0.2 + 8 * np.cos(np.pi * (t - w) / c) ** 40,
        lambda c, w, end: np.arange(0, end, c / 80),
    ),
]
STEEP = [
    *(
        Shape(
            f"{k} * ({{t}} / {{c}}) ** ({k} - 1) + 0 * {{w}}",
            lambda t, c, w, k=k: k * (t / c) ** (k - 1),
        )
        for k in (0.25, 0.5, 0.8, 1.5)
    ),
    Shape(  # a log-logistic hazard
        "0.6 * ({t} / {c}) ** -0.4 / (1 + ({t} / {c}) ** 0.6) + 0 * {w}",
        lambda t, c, w: 0.6 * (t / c) ** -0.4 / (1 + (t / c) ** 0.6),
    ),
    Shape(  # a log-normal hazard
        "exp(-log({t} / {c}) ** 2 / 2) * {c} / {t} / (1 - normal_cdf(log({t} / {c}))) + 0 * {w}",
        lambda t, c, w: np.exp(-(np.log(t / c) ** 2) / 2) * c / t / special.ndtr(-np.log(t / c)),
    ),
    Shape(
        "where({t} > {c}, 0.6 * ({t} / {c} - 1) ** -0.4, 0.1) + 0 * {w}",
        lambda t, c, w: np.where(t > c, 0.6 * np.maximum(t / c - 1, 1e-14) ** -0.4, 0.1),
        _after,
    ),
]
FACTORS = [FLAT, *JUMPS, *KINKS_AND_BUMPS, *STEEP]

# Terms of a formula, each with a coefficient for it.
STEP_TERMS = [
    (Shape("I({t} <= {w})", lambda t, c, w: 1.0 * (t <= w), lambda c, w, _: [w]), 2.5),
    (
        Shape(
            "I(({t} > {c}) & ({t} < {c} + {w}))",
            lambda t, c, w: 1.0 * ((t > c) & (t < c + w)),
            lambda c, w, _: [c, c + w],
        ),
        3.0,
    ),
    (Shape("floor({t} / {c})", lambda t, c, w: t // c, _each_period), -0.1),
    (Shape("I({t} % {c} < {c} / 4)", lambda t, c, w: 1.0 * (t % c < c / 4), _each_period), 1.0),
]
TERMS = [
    *STEP_TERMS,
    *((Shape("log({t} / {c})", lambda t, c, w: np.log(t / c)), b) for b in (-0.7, -0.4, 0.5)),
    (Shape("np.sqrt({t} / {c})", lambda t, c, w: np.sqrt(t / c)), -0.6),
    (Shape("I({t} / {c})", lambda t, c, w: t / c), -0.3),
    (
        Shape("minimum({t} / {w}, 1)", lambda t, c, w: np.minimum(t / w, 1), lambda c, w, _: [w]),
        -2.0,
    ),
    (Shape("exp(-(({t} - {c}) / {w}) ** 2)", _bell, _bump), 2.5),
    (Shape("cos(2 * pi * {t} / {c})", lambda t, c, w: np.cos(2 * np.pi * t / c), _cycles), 0.8),
]


def time_and_width(random, year):
    """A time of about a year, and a width of three days to three months."""
    c, w = random.uniform(0.7, 2.5), np.exp(random.uniform(np.log(0.01), np.log(0.25)))
    return round(year * c, 3), round(year * w, 4)
