"""`pm.find_MAP` and `pmm.laplace` on particle likelihoods, against exact ones."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pmc_markov as pmm
from pmc_markov.inference.optimise import noisy
from tests.checks import find_map
from tests.compartment import exact, field
from tests.compartment.cases import EXACT, SMALL, school, small

pytestmark = pytest.mark.usefixtures("uncompiled")
# The mode of `exact.small_case` and the standard errors; `test_the_figures` checks them.
SMALL_MODE, SMALL_SE = np.array([1.2083, 0.3866]), np.array([0.372, 0.083])


@pytest.mark.slow
def test_the_figures():
    assert exact.small_epidemic(**SMALL) == pytest.approx(EXACT["small"][2], abs=1e-6)
    mode, _, se = exact.mode_of(exact.small_case()[1], SMALL_MODE)
    assert_allclose([mode, se], [SMALL_MODE, SMALL_SE], rtol=5e-3)


@pytest.mark.parametrize("case", [exact.small_case, exact.gaussian_case])
def test_the_mode_and_the_errors_are_the_exact_likelihoods(case, tmp_path):
    model, log_density, log_likelihood, start = case(particles=50)  # too few for one filter
    mode, se = (SMALL_MODE, SMALL_SE) if len(start) == 2 else exact.mode_of(log_density, start)[::2]
    point = find_map(model)
    assert log_density(*mode) - log_density(*(point[x.name] for x in model.free_RVs[:-1])) < 0.5
    fit = pmm.laplace(model, start=point, seed=1)
    assert fit.converged and (abs(fit.params - mode) < 0.2 * se).all()
    assert_allclose(fit.summary()["se"], se, rtol=0.15)
    assert 0 < fit.log_likelihood_se < 0.2
    assert abs(fit.log_likelihood - log_likelihood(*fit.params)) < 4 * fit.log_likelihood_se
    assert not any("seed" in name for name in fit.idata.posterior)
    fit.save(tmp_path / "fit")
    assert repr(pmm.load(tmp_path / "fit")) == repr(fit)
    with pytest.raises(pmm.ModelError, match="no profile"):
        fit.profile(fit.params.index[0])


def test_a_seed_gives_one_result():
    model = exact.small_case()[0]
    one, same, other = (pmm.laplace(model, seed=seed).summary() for seed in (1, 1, 2))
    assert one.equals(same) and not one.equals(other)


@pytest.mark.slow
def test_two_filters_and_other_data_in_one_model():
    with pm.Model():
        params = {"beta": pm.HalfFlat("beta"), "gamma": 0.45, "rho": 0.73}
        small().observe("first", params)
        small().observe("second", params | {"gamma": 0.3})
        pm.Normal("survey", params["beta"], 0.5, observed=1.0)
        fit = pmm.laplace(seed=1)

    def log_density(beta):
        filters = exact.small_epidemic(beta, 0.45) + exact.small_epidemic(beta, 0.3)
        return filters + stats.norm.logpdf(1.0, beta, 0.5)

    (mode,), height, (se,) = exact.mode_of(log_density, [1.1])
    assert_allclose(fit.summary().iloc[0, :2], [mode, se], rtol=0.05)
    assert fit.log_likelihood == pytest.approx(height, abs=0.15)


@pytest.mark.slow
def test_each_group_has_a_quadratic_of_its_own():
    data = {
        "day": [*range(1, 11)] * 2,
        "y": exact.SMALL_REPORTS * 2,
        "town": [*"a" * 10, *"b" * 10],
    }
    model = small(data=data, group="town", specific=["gamma"], constants={"N": 40, "rho": 0.73})
    priors = {"beta": pm.LogNormal.dist(0, 0.7 / 2**0.5), "gamma": pm.LogNormal.dist(-0.7, 0.7)}
    fit = pmm.laplace(model.to_pymc(priors), seed=1)

    def log_density(beta, gamma):  # the towns are alike, so their gammas are too
        prior = stats.lognorm.logpdf([beta, gamma], [0.7 / 2**0.5, 0.7], scale=np.exp([0, -0.7]))
        return 2 * exact.small_epidemic(beta, gamma) + prior @ [1, 2]

    (beta, gamma), _, se = exact.mode_of(log_density, SMALL_MODE)
    assert_allclose(fit.params, [beta, gamma, gamma], rtol=0.03)
    assert fit.summary()["se"]["beta"] == pytest.approx(se[0], rel=0.1)


def test_other_observations_are_heeded():
    model = exact.small_case()[0]
    larger = pm.observe(model, {"cases": 2.0 * np.array(exact.SMALL_REPORTS)[:, None]})
    assert find_map(larger)["gamma"] < 0.3 and pmm.laplace(larger, seed=1).params["gamma"] < 0.3


@pytest.mark.slow
def test_a_jump_that_the_gradient_misses_is_found_from_the_values():
    times = np.arange(1.0, 41)
    y = np.round(times / 8) + np.random.RandomState(0).normal(size=40)
    with pytest.warns(pmm.ConvergenceWarning, match="gradients miss"):
        model = pmm.StateSpaceModel(
            {"x": 0},
            {"x": "Normal(floor(rate * time + rate + 0.5), 0.6)"},
            {"y": "Normal(x, 0.8)"},
            data={"time": times, "y": y},
            time="time",
        )
    with pm.Model():
        model.observe("y", {"rate": pm.LogNormal("rate", -2, 1)})
        with np.testing.suppress_warnings() as suppressed:
            suppressed.filter(pmm.ConvergenceWarning)  # a staircase may have no one mode
            fit = pmm.laplace(seed=1)
    # A straight line through the origin has nearly this slope and this error.
    assert fit.params["rate"] == pytest.approx(times @ y / (times @ times), abs=0.015)
    assert fit.summary()["se"]["rate"] < 3 / np.linalg.norm(times)


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(noisy, "_MOST_ROUNDS", 1)
    with pytest.warns(pmm.ConvergenceWarning, match="did not settle"):
        assert not pmm.laplace(exact.small_case()[0], seed=1).converged


@pytest.mark.slow
def test_data_that_no_particle_explains_are_refused():
    model = small(observe={"y": "Binomial(I, rho)"}, data={"day": [1, 2], "y": [2, 41]})
    with pm.Model():
        model.observe("y", {"beta": pm.LogNormal("beta"), "gamma": 0.4, "rho": 0.7})
        with pytest.raises(pmm.ModelError, match="No particle explains"):
            pmm.laplace(seed=1)


@pytest.mark.slow
def test_find_map_from_the_default_priors():
    """The maximum of the boarding school's likelihood is -59.9, and that of Consett's -104.3."""
    for model, highest in ((school(dt=0.25), -59.9), (field.consett(), -104.3)):
        found = dict(zip(model.parameter_names, find_map(model.to_pymc())["params"]))
        assert model.log_likelihood(found) > highest - 1.5


def test_find_map_comes_back_from_beyond_the_models_bounds():
    with pm.Model() as graph:
        params = {"beta": 1.3, "gamma": 0.45, "rho": pm.Normal("rho", 1.5, 2)}
        small(bounds={"rho": (0, 1)}).observe("y", params)
    assert find_map(graph)["rho"] == pytest.approx(0.73, abs=0.05)


@pytest.mark.filterwarnings("ignore:The optimizer did not converge")
@pytest.mark.slow
def test_find_map_climbs_the_filter_where_the_approximation_is_blind():
    """A Gaussian filter learns nothing of a volatility, since no report's mean depends on it."""
    random = np.random.RandomState(0)
    y = np.exp(random.normal(0, 1.5, 150) / 2) * random.normal(size=150)
    model = pmm.StateSpaceModel(
        {"h": 0},
        {"h": "Normal(0, sigma)"},
        {"y": "Normal(0, exp(h / 2))"},
        data={"time": range(1, 151), "y": y},
        time="time",
    )
    with pm.Model() as graph:
        model.observe("y", {"sigma": pm.HalfFlat("sigma", initval=0.4)}, 500)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)

    def log_likelihood(sigma):
        return np.log(stats.norm.pdf(y[:, None], 0, np.exp(sigma * nodes / 2)) @ weights).sum()

    height = exact.mode_of(log_likelihood, [1.5])[1]
    assert height - log_likelihood(find_map(graph)["sigma"]) < 1


def test_only_find_map_sees_the_smooth_stand_in():
    model = exact.small_case(particles=50)[0]
    logp, point = model.compile_logp(model.observed_RVs), model.initial_point()
    before = logp(point)
    find_map(model)
    theta = {name: np.exp(point[f"{name}_log__"]) for name in ("beta", "gamma")} | {"rho": 0.73}
    others = [logp(point | {"cases_seed": seed}) for seed in range(400)]
    assert logp(point) == before and np.std(others) > 0.1
    assert np.log(np.exp(others).mean()) == pytest.approx(exact.small_epidemic(**theta), abs=0.06)
