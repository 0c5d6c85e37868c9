"""The default sampler: exact whatever steers it, and a stand-in for NUTS in all that users see."""

import logging

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pmc_markov as pmm
from pmc_markov.inference.coefficients import Quadratic
from pmc_markov.inference.restriction import Restriction
from pmc_markov.inference.samplers import steering
from pmc_markov.multistate.fitting.sampling import PanelTable, SampledPanel
from pmc_markov.multistate.fitting.small_table import Segments
from tests.benchmarks.harness import threads

COLUMNS = {"subject": "id", "time": "t", "state": "s"}
STUDY = {"subject": "subject", "time": "years", "state": "state", "exact_entry": ["dead"]}
QUIET = {"progressbar": False, "seed": 0}
RATE = "well -> dead: Intercept"
unchecked = pytest.mark.filterwarnings("ignore:The chains cannot be trusted")


def deaths(events, subjects=30):
    """Exact times with `events` deaths in `subjects` years, so the likelihood is r^k exp(-n r)."""
    ends = pd.DataFrame({"id": range(subjects), "t": np.linspace(0.5, 1.5, subjects)})
    ends["s"] = np.where(ends["id"] < events, "dead", "well")
    data = pd.concat([ends.assign(t=0.0, s="well"), ends])
    return pmm.MultiStateModel(["well -> dead"], data, **COLUMNS, exact_entry=["dead"])


def study(first="age", subjects=500, **options):
    data = pmm.datasets.simulated_study()
    data = data[data["subject"].isin(data["subject"].unique()[:subjects])]
    arrows = {"well -> ill": first, "well -> dead": "1", "ill -> dead": "1"}
    return pmm.MultiStateModel(arrows, data, **STUDY, **options)


def sampler_of(fit):
    return fit.idata.posterior.attrs["sampler"]


def assert_follows(fit, log_density):
    """The draws of one log rate against its posterior on a grid."""
    grid = np.linspace(-14, 3, 20_001)
    cumulative = np.cumsum(special.softmax(log_density(grid)))
    ranks = np.interp(fit.idata.posterior["params"].values[..., 0].ravel(), grid, cumulative)
    assert sampler_of(fit) == "steered HMC"
    # Kolmogorov's statistic passes 2 / sqrt(n) once in 1,500 times.
    least = min(fit.summary()["ess"].iloc[0], len(ranks) / 2)
    assert stats.kstest(ranks, "uniform").statistic < 2 / np.sqrt(least)


def default_posterior(model, events):
    centre = model._coefficients.centre[0]
    return lambda x: events * x - 30 * np.exp(x) + stats.norm.logpdf(x, centre, 2)


@pytest.mark.parametrize("events", [1, 12])
def test_a_skewed_posterior_against_quadrature(events):
    model = deaths(events)
    assert_follows(model.sample(2000, **QUIET), default_posterior(model, events))


def test_hidden_outcomes_against_quadrature():
    """Nobody is seen in a state, and there are two rows each, so the sum over paths is short."""
    random = np.random.default_rng(0)
    y = random.normal(2.0 * (random.random(40) < 0.3))
    rows = {"id": np.repeat(range(40), 2), "t": [0, 1] * 40, "s": None}
    rows["y"] = np.c_[np.full(40, np.nan), y].ravel()
    model = pmm.MultiStateModel(
        ["a -> b"], rows, **COLUMNS, outcomes={"y": "normal"}, initial={"a": 1}
    )
    rate, *others = model.parameter_names
    fixed, prior = dict(zip(others, [0, 0, 2, 0])), {rate: pm.Normal.dist(-1, 1)}

    def log_density(x):
        stays = np.exp(-np.exp(x))[:, None]
        rows = np.log(stays * stats.norm.pdf(y) + (1 - stays) * stats.norm.pdf(y, 2))
        return rows.sum(axis=1) + stats.norm.logpdf(x, -1)

    assert_follows(model.sample(2000, priors=prior, fixed=fixed, **QUIET), log_density)


@pytest.mark.slow
def test_a_shape_that_the_data_hardly_see_stays_within_its_walls():
    plain = deaths(3)
    model = pmm.MultiStateModel(
        ["well -> dead"], plain._study.frame, **COLUMNS, sojourn={"well": "weibull"}
    )
    priors = {name: pm.Normal.dist(-1, 2) for name in model.parameter_names}
    fit = model.sample(priors=priors, **QUIET)
    shapes = fit.idata.posterior["params"].values[..., 1]
    assert np.log(0.5) - 0.1 < shapes.min() < shapes.max() < np.log(3) + 0.1
    grid = np.array(np.meshgrid(np.linspace(-7, 1, 30), np.linspace(*np.log([0.5, 3]), 30)))
    points = pd.DataFrame(grid.reshape(2, -1).T, columns=model.parameter_names)
    heights = points.apply(model.log_likelihood, axis=1) + stats.norm.logpdf(points, -1, 2).sum(1)
    assert sampler_of(fit) == "steered HMC"
    assert_allclose(fit.params, special.softmax(heights) @ points, atol=0.06)


def test_a_spoiled_cheap_density_leaves_the_draws_right(monkeypatch):
    model, plain = deaths(12), PanelTable.leapfrog

    def spoiled(self, quadratic, *rest):
        """It pulls towards a point a whole standard deviation from the true mode."""
        wrong = Quadratic(quadratic.mode, quadratic.information, quadratic.linear + np.sqrt(12))
        return plain(self, wrong, *rest)

    monkeypatch.setattr(PanelTable, "leapfrog", spoiled)
    monkeypatch.setattr(steering, "_POOR", 0.05)
    fit = model.sample(4000, **QUIET)
    assert fit.idata.sample_stats["acceptance_rate"].mean() < 0.7
    assert_follows(fit, default_posterior(model, 12))


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (lambda: pm.Laplace.dist(-2, 0.3), stats.laplace(-2, 0.3)),
        (lambda: pm.Uniform.dist(-1.5, 0), stats.uniform(-1.5, 1.5)),
    ],
)
def test_a_prior_of_the_users_own(prior, law):
    fit = deaths(12).sample(2000, priors={RATE: prior()}, **QUIET)
    assert_follows(fit, lambda x: 12 * x - 30 * np.exp(x) + law.logpdf(x))


def test_a_smooths_spread_against_a_closed_form():
    """With every interval a moment long, the likelihood is exp(the curve at the one death).

    Summed over the coefficients, that multiplies the spread's prior by exp(tilt * s^2 / 2).
    """
    ends = pd.DataFrame({"id": range(40), "t": 1e-12, "s": "well", "x": np.linspace(0, 1, 40)})
    ends.loc[0, "s"] = "dead"
    data = pd.concat([ends.assign(t=0.0, s="well"), ends])
    model = pmm.MultiStateModel({"well -> dead": "s(x, k=5)"}, data, **COLUMNS)
    (name,) = model._coefficients.spread_names
    fit = model.sample(1500, priors={name: pm.HalfNormal.dist(0.5)}, fixed={RATE: 0.0}, **QUIET)
    restriction = Restriction.of(model._coefficients, fit._record.fixed)
    precision = restriction.rest.unit_weights[0]
    slope = SampledPanel(model._likelihood, restriction).expansion(0 * precision).gradient
    tilt = (slope[precision > 0] ** 2 / precision[precision > 0]).sum()
    assert 1 < tilt < 3 and sampler_of(fit) == "steered HMC"
    spreads = fit.idata.posterior[name].values.ravel()
    law = stats.halfnorm(scale=(4 - tilt) ** -0.5)
    assert stats.kstest(spreads, law.cdf).statistic < 2 / np.sqrt(len(spreads) / 4)


@unchecked
@pytest.mark.slow
def test_the_groups_and_the_density_are_those_of_nuts(uncompiled):
    model = study("s(age, k=5)", 60)
    given = {
        "priors": {"ill -> dead: Intercept": pm.StudentT.dist(4, mu=-1, sigma=1)},
        "fixed": {"well -> dead: Intercept": -4.0},
    }
    short = {"chains": 2, "cores": 1, "tune": 40} | QUIET | given
    ours, theirs = model.sample(6, **short), model.sample(6, target_accept=0.8, **short)
    assert (sampler_of(ours), sampler_of(theirs)) == ("steered HMC", "NUTS")
    assert "by steered HMC" in repr(ours) and "by NUTS" in repr(theirs)
    for group in ("posterior", "log_likelihood", "observed_data"):
        one, other = ours._record.chains.groups[group], theirs._record.chains.groups[group]
        assert {k: x.dims for k, x in one.items()} == {k: x.dims for k, x in other.items()}
        assert all(one[k].equals(other[k]) for k in other.coords)
    graph = model.to_pymc(**given)
    terms = pm.compute_log_likelihood(
        ours.idata, model=graph, extend_inferencedata=False, progressbar=False
    )
    assert_allclose(terms["visits"], ours.idata.log_likelihood["visits"], atol=1e-9)
    prior = pm.stats.compute_log_prior(
        ours.idata, model=graph, extend_inferencedata=False, progressbar=False
    )
    posterior = ours.idata.posterior
    spread = next(name for name in posterior if name.startswith("sd("))
    # `lp` has the spread on the log scale, and leaves out the idle entry of `standardised`.
    whole = prior["standardised"][..., :-1].sum("standardised_dim_0") + prior[spread]
    whole += prior["ill -> dead: Intercept"] + np.log(posterior[spread])
    whole += terms["visits"].sum("visits_subject")
    assert np.ptp((whole - ours.idata.sample_stats["lp"]).values) < 1e-8


@unchecked
def test_draws_ignore_the_threads_and_survive_saving(tmp_path):
    model = study(subjects=80)
    with threads(3):
        one = model.sample(30, chains=3, random_seed=5, tune=45)
    other = model.sample(30, chains=3, cores=1, seed=5, tune=45)
    assert one.idata.posterior["params"].shape == (3, 30, 4)
    assert one.idata.posterior["params"].equals(other.idata.posterior["params"])
    one.save(tmp_path / "fit")
    assert repr(pmm.load(tmp_path / "fit")) == repr(one)


@unchecked
@pytest.mark.slow
def test_a_prior_that_rules_out_the_start_falls_back_and_says_so(caplog, uncompiled):
    with caplog.at_level(logging.INFO, "pymc"):
        prior = {RATE: pm.Uniform.dist(-6, -5)}
        fit = deaths(12).sample(20, tune=20, chains=2, cores=1, priors=prior, **QUIET)
    assert sampler_of(fit) == "NUTS" and "a prior rules out" in caplog.text
    assert -6 < fit.params[RATE] < -5


@pytest.mark.parametrize(
    "options", [{}, {"change_points": [2.0]}, {"misclassified": ["well -> ill"]}]
)
def test_a_small_table_nears_the_whole_as_it_grows(options):
    model = study(**options)
    everything = np.full(len(model.parameter_names), np.nan)
    panel = SampledPanel(model._likelihood, Restriction.of(model._coefficients, everything))
    x = 0.1 * np.random.default_rng(0).normal(size=len(everything))
    exact, segments = (
        panel.expansion(x),
        Segments(model._likelihood.intervals.blocks, model._likelihood.intervals.regression),
    )
    assert panel.terms(x).sum() == pytest.approx(exact.value, rel=1e-12)
    errors, (*_, whole) = [], panel.tables()
    for rows in (segments.kinds, len(segments)):
        layout, regression = segments.clustered(rows)
        value, gradient = whole._replace(layout=layout, regression=regression).slope(x)
        errors.append(abs(value - exact.value) + np.abs(gradient - exact.gradient).max())
    assert errors[1] < 1e-6 < errors[0] < 0.2 * abs(exact.value)
