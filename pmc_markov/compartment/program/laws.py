"""The distributions (*laws*) that a model can draw from or observe, as expression templates.

The generated code differentiates the log densities automatically, so no law needs a hand-written
score. In a template `y` is the value, and a lower-case call such as `poisson(mu)` is a random draw,
which comes down to the kernels in `kernels.draws`.
"""

import math
from typing import NamedTuple

from pmc_markov.expressions.tape import Rule

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_LARGE_COUNT = 50  # from here on an initial count is treated as continuous in gradients

# Functions that only the package's templates use: code for the value, then for each derivative.
RULES: dict[str, Rule] = {
    "xlogy": (
        "f.where({0} != 0.0, {0} * f.log({1}), 0.0)",
        "f.where({1} > 0.0, f.log({1}), 0.0)",
        "f.where({0} != 0.0, {0} / {1}, 0.0)",
    ),
    "flux": ("f.where({1}, {0} * {1}, 0.0)", "{1}", "f.where({0} == {0}, {0}, 0.0)"),
    # These tests are not written as comparisons, which the solver would watch as events.
    "is_beyond": ("1.0 - 1.0 * ({0} <= {1})", "", ""),
    "is_finite": ("1.0 * ({0} - {0} == 0.0)", ""),
    "is_level": ("1.0 * ({0} == {1})", "", ""),
    "is_between": ("1.0 * (({0} > 0.0) & ({0} < 1.0))", ""),
    "still": ("1.0 * {0}", ""),  # a value without its derivatives
    # The part of a count that is not rounded at random. A draw makes up for its jumps.
    "whole_part": ("f.floor({0})", "(0.0)"),
    "log_gamma_ratio": ("f.log_gamma_ratio({0}, {1})", "f.digamma({0})", "-f.digamma({1})"),
    "log_normal_mass": (
        "f.log_normal_mass({0}, {1})",
        f"-f.exp(-0.5 * {{0}} * {{0}} - {_LOG_ROOT_TWO_PI} - {{r}})",
        f"f.exp(-0.5 * {{1}} * {{1}} - {_LOG_ROOT_TWO_PI} - {{r}})",
    ),
}


class Distribution(NamedTuple):
    """A distribution as expression templates in its `arguments`, which are named as in PyMC."""

    arguments: tuple[str, ...]
    draw: str = ""
    log_density: str = ""  # where `valid` holds
    valid: str = "1"
    mean: str = ""  # the extended Kalman filter needs this and the variance
    variance: str = ""
    counts: bool = False  # whether values are whole numbers from 0
    trials: tuple[str, str] | None = None  # n and p, if it is a binomial
    continuous: str = ""  # the condition under which gradients treat the draw as its mean


def _binomial(arguments: tuple[str, ...], p: str, log_density: str, **more: str) -> Distribution:
    """Return a binomial law of `n` trials, whose success probability is the template `p`."""
    mean, variance = f"n * ({p})", f"n * ({p}) * (1 - ({p}))"
    law = Distribution(arguments, "", log_density, mean=mean, variance=variance, counts=True)
    return law._replace(trials=("n", p), **more)  # type: ignore[arg-type]


_WAYS = "log_gamma_ratio(n + 1, n - y + 1) - lgamma(y + 1)"
_NORMAL = f"-((y - mu) / sigma) ** 2 / 2 - log(sigma) - {_LOG_ROOT_TWO_PI}"
_UPPER = "((y + 0.5 - mu) / sigma)"

# What users may observe.
OBSERVED = {
    "Poisson": Distribution(
        ("mu",),
        "poisson(mu)",
        "xlogy(y, mu) - mu - lgamma(y + 1)",
        "mu >= 0",
        "mu",
        "mu",
        counts=True,
    ),
    "NegativeBinomial": Distribution(
        ("mu", "alpha"),
        "negative_binomial(mu, alpha)",
        "log_gamma_ratio(y + alpha, alpha) - lgamma(y + 1) + xlogy(y, mu / (mu + alpha))"
        " - alpha * log1p(mu / alpha)",
        "(mu >= 0) * (alpha > 0)",
        "mu",
        "mu + mu * mu / alpha",
        counts=True,
    ),
    "Binomial": _binomial(
        ("n", "p"),
        "p",
        f"{_WAYS} + xlogy(y, p) + xlogy(n - y, 1 - p)",
        draw="binomial(n, p)",
        valid="(0 <= p <= 1) * (y <= n)",
    ),
    "BetaBinomial": Distribution(
        ("n", "alpha", "beta"),
        "binomial(n, 1 / (1 + gamma(beta) / gamma(alpha)))",
        f"{_WAYS} + log_gamma_ratio(y + alpha, alpha) + log_gamma_ratio(n - y + beta, beta)"
        " - log_gamma_ratio(n + alpha + beta, alpha + beta)",
        "(alpha > 0) * (beta > 0) * (y <= n)",
        "n * alpha / (alpha + beta)",
        "n * alpha * beta * (alpha + beta + n) / ((alpha + beta) ** 2 * (alpha + beta + 1))",
        counts=True,
    ),
    "Bernoulli": Distribution(
        ("p",),
        "binomial(1, p)",
        "log(where(y, p, 1 - p))",
        "0 <= p <= 1",
        "p",
        "p * (1 - p)",
        counts=True,
    ),
    "DiscreteNormal": Distribution(
        ("mu", "sigma"),
        "max(0, floor(normal(mu, sigma) + 0.5))",
        # At 0 the lower end is so far out that it stands for minus infinity.
        f"where(sigma > 0, log_normal_mass(where(y, (y - 0.5 - mu) / sigma, min({_UPPER}, 0) - 40),"
        f" {_UPPER}), log(y == max(0, floor(mu + 0.5))))",
        "(sigma >= 0) * (mu == mu)",
        "mu",
        "sigma * sigma + 1 / 12",
        counts=True,
    ),
    "Normal": Distribution(
        ("mu", "sigma"), "normal(mu, sigma)", _NORMAL, "sigma > 0", "mu", "sigma ** 2"
    ),
    "LogNormal": Distribution(
        ("mu", "sigma"),
        "exp(normal(mu, sigma))",
        _NORMAL.replace("(y - mu)", "(log(y) - mu)") + " - log(y)",
        "sigma > 0",
        "exp(mu + sigma ** 2 / 2)",
        "expm1(sigma ** 2) * exp(2 * mu + sigma ** 2)",
    ),
    "StudentT": Distribution(
        ("nu", "mu", "sigma"),
        "normal(mu, sigma * sqrt(nu / 2 / gamma(nu / 2)))",
        f"log_gamma_ratio((nu + 1) / 2, nu / 2) - log(nu * {math.pi}) / 2 - log(sigma)"
        " - (nu + 1) / 2 * log1p(((y - mu) / sigma) ** 2 / nu)",
        "(nu > 0) * (sigma > 0)",
        "mu",
        "sigma ** 2 * (nu + 3) / (nu + 1)",  # a normal of the same information, as nu may be small
    ),
    "Density": Distribution(("expression",), "", "expression", "expression == expression"),
}
# What a step of a `StateSpaceModel` may draw.
DRAWN = OBSERVED | {
    "Uniform": Distribution(("lower", "upper"), "lower + (upper - lower) * uniform()"),
    "Exponential": Distribution(("lam",), "exponential() / lam"),
    "Gamma": Distribution(("alpha", "beta"), "gamma(alpha) / beta"),
}
del DRAWN["Density"], DRAWN["DiscreteNormal"]


def categorical(size: int) -> Distribution:
    """Return the law of a draw from 0, 1, ... in proportion to `size` weights.

    It has no `draw` template: `Process.draw_from` draws it as a multinomial with one trial.
    """
    names = tuple(f"p{k}" for k in range(size))
    chosen = ", ".join(f"(y == {k}) * {name}" for k, name in enumerate(names))
    valid = f"total({', '.join(f'{name} < 0' for name in names)}) == 0"
    whole = f"total({', '.join(names)})"
    return Distribution(names, "", f"log(total({chosen}) / {whole})", valid, counts=True)


# The law of each kernel in `kernels.draws`. A log density may omit terms free of the parameters.
KERNELS = {
    "poisson": OBSERVED["Poisson"],
    "negative_binomial": OBSERVED["NegativeBinomial"],
    "binomial": OBSERVED["Binomial"],
    "exits": _binomial(
        ("n", "hazard", "p"), "p", "xlogy(y, p) - where(y < n, (n - y) * hazard, 0)"
    ),
    "share": _binomial(
        ("n", "part", "rest"),
        "where(part, part / (part + rest), 0)",
        "where(n, xlogy(y, part) + xlogy(n - y, rest) - xlogy(n, part + rest), 0)",
    ),
    "standard": Distribution((), mean="0", variance="1"),
    "unit": Distribution((), mean="0.5"),
    "log_gamma": Distribution(
        ("a",),
        log_density="a * (y / sqrt(a) - expm1(y / sqrt(a))) + where(a < 1e4,"
        f" (a - 0.5) * log(a) - a - lgamma(a), -{_LOG_ROOT_TWO_PI} - 1 / (12 * a))",
        mean="0",
    ),
    "rounded": Distribution(
        ("x",),
        log_density="log(where(x < 0.5, (y == 1) * x + (y == 0) * (1 - x), where(abs(x - y) < 0.5,"
        " 0.75 - (x - y) ** 2, max(1.5 - abs(x - y), 0) ** 2 / 2)))",
        mean="x",
        continuous=f"x >= {_LARGE_COUNT}",
    ),
}
