"""Gradients where the plain estimators are noise: chaos, large counts and noisy flows."""

import numpy as np
import pytest
from scipy import stats

import pmc_markov as pmm
from tests.compartment import field
from tests.compartment.cases import small, z_scores
from tests.compartment.test_filter import check_against


def spread(model, params, particles, seeds=12):
    runs = [model.filter(params, particles, seed) for seed in range(seeds)]
    sd = np.std([run.gradient for run in runs], axis=0, ddof=1)
    assert (sd < 4 * runs[0].gradient_se).all()
    return dict(zip(model.parameter_names, sd))


@pytest.mark.parametrize(
    "step",
    [
        None,
        {"e": "LogNormal(0, sigma)", "grown": "r * n * exp(-n)", "n": "grown / e"},
    ],
)
def test_the_ricker_map(step):
    model = field.ricker(step)
    assert np.abs(z_scores(model, field.RICKER, *field.RICKER_EXACT, seeds=20)).max() < 4
    assert spread(model, field.RICKER, 10_000)["r"] < 0.1


def test_a_large_initial_share():
    assert spread(field.consett(), field.CONSETT, 10_000)["eta"] < 50


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.05, 0.6, 4.0])
def test_a_large_initial_count_is_right_even_as_it_runs_out(rate):
    left = round(0.8 * 300 * -np.expm1(-2 * rate))
    model = small(
        {"A -> B": "a"},
        initial={"A": "n", "B": 0},
        observe={"y": "Poisson(0.8 * B)"},
        data={"day": [2], "y": [left + 9]},
    )

    def exact(x):
        k = np.arange(310)
        rounding = {299: (300.5 - x[1]) ** 2 / 2, 300: 0.75 - (x[1] - 300) ** 2}
        rounding[301] = 1 - sum(rounding.values())
        moved = sum(p * stats.binom.pmf(k, n, -np.expm1(-2 * x[0])) for n, p in rounding.items())
        return np.log(moved @ stats.poisson.pmf(left + 9, 0.8 * k))

    check_against(exact, model, {"a": rate, "n": 300.0})


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"reference": {"c": 3800, "s": 0.31}}])
def test_a_noisy_flow_is_scored_by_its_noise(options):
    """One gamma increment makes Poisson arrivals negative binomial."""
    model = pmm.CompartmentModel(
        {"-> A": "c"},
        noise={"-> A": "s"},
        initial={"A": 0},
        observe={"y": "Normal(A, 900)"},
        data={"t": [1], "y": [5000.5]},
        time="t",
        dt=1,
    )

    def exact(x):
        k, size = np.arange(20_000), x[1] ** -2
        return np.log(
            stats.nbinom.pmf(k, size, size / (size + x[0])) @ stats.norm.pdf(5000.5, k, 900)
        )

    params = {"c": 4000, "s": 0.3}
    check_against(exact, model, params, **options)
    # The score of 4,000 events would have an sd of sqrt(4000) / 4000 for each particle.
    assert spread(model, params, 1000)["c"] < 0.2 / np.sqrt(4000 * 1000)


def test_a_threshold_on_a_state_is_named_where_its_gradient_is_given():
    parts = {"x": 0}, {"x": "Normal(m * (x > 0), s)"}, {"y": "Normal(x, 1)"}
    model = pmm.StateSpaceModel(*parts, data={"t": [1, 2], "y": [0.5, 1]}, time="t")
    with pytest.warns(pmm.ConvergenceWarning, match="a state that parameters move"):
        model.filter({"m": 1, "s": 1}, 10)
