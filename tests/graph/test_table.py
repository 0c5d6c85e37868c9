"""One table: every Op and distribution, by everything that a PyMC user does with a model.

Each row is a small model whose one free variable is `theta`, two log rates with a dim. Its data
have a missing value. Every route must agree with the posterior that a grid gives by brute force.
A cell that does not work is in `REFUSED`, and `docs/pymc.md` must give its reason.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pmc_markov as pmm
from pmc_markov.graph.versions import az
from tests.checks import find_map
from tests.cohort.cases import two_states
from tests.compartment.cases import small
from tests.multistate.cases import ARROWS, STUDY
from tests.simulator.cases import regression

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("uncompiled")]
RATES = ["first", "second"]
CENTRE, SPREAD = np.array([-1.5, -2.0]), 0.4  # of the prior
QUIET = {"progressbar": False, "random_seed": 1}
SHORT = {"draws": 200, "tune": 100, "chains": 1, "cores": 1, "compute_convergence_checks": False}
COUNTS = np.array([[50, 30], [22, 58]])
SURVEY = {"time": [1, 2, 3, 4, 6, 8], "count": [19, 28, np.nan, 45, 52, 60], "total": 100}
SERIES = np.random.RandomState(0).normal(size=(8, 12, 2)) + 2 * (np.arange(12) // 4 % 2)[:, None]
SERIES[0, 3], SERIES[1, 5, 0] = np.nan, np.nan
REPORTS = {"day": range(1, 11), "y": [2, 5, 6, 11, np.nan, 9, 9, 4, 3, 2]}


class Row(NamedTuple):
    """What a row's function returns, once it has added the variable `y`."""

    model: object = None  # the one whose `observe` was called
    question: Callable | None = None  # for its fit


def visits(subjects=40):
    data = pmm.datasets.simulated_study(subjects)
    data.loc[2, "state"] = None
    return data


def chances(theta):
    leave, back = pt.sigmoid(theta[0]), pt.sigmoid(theta[1])
    return pt.stack([pt.stack([1 - leave, leave]), pt.stack([back, 1 - back])])


def survey(shares):
    """A likelihood for a function of `pmm.math`, which takes no data itself."""
    seen = ~np.isnan(SURVEY["count"])
    pm.modelcontext(None).add_coord("survey", np.array(SURVEY["time"])[seen])
    shares = pt.stack([shares(time) for time in np.array(SURVEY["time"])[seen]])
    pm.Binomial("y", 100, shares, observed=np.array(SURVEY["count"])[seen], dims="survey")
    return Row()


def panel_markov(theta):
    rates = pt.stack([theta[0], theta[1] - 1, theta[1]])
    pmm.PanelMarkov("y", rates, pmm.Panel(visits(), ARROWS, **STUDY), dims=("subject", "visit"))
    return Row()


def multistate(theta, formula="1", **options):
    formulas = dict(zip(ARROWS, [formula, "1", "1"]))
    model = pmm.MultiStateModel(formulas, visits(), **STUDY | options)
    params = dict.fromkeys(model.parameter_names, 0.3)
    params |= dict(zip([f"{x}: Intercept" for x in ARROWS], [theta[0], theta[1] - 1, theta[1]]))
    model.observe("y", params)
    return Row(model, lambda fit: fit.transition_probabilities(2))


def frailty(theta):
    return multistate(theta, "(1 | subject)")


def exact_times(theta):
    data = visits().dropna(subset="state").assign(dose=lambda x: x["subject"] % 3 / 10)
    data.loc[data["subject"] == data["subject"].iloc[0], "dose"] = np.nan
    formulas = {"well -> ill": "log(time_in_state)", "well -> dead": "dose", "ill -> dead": "1"}
    columns = {key: STUDY[key] for key in ("subject", "time", "state")}
    with pytest.warns(pmm.DataWarning, match="missing"):
        model = pmm.MultiStateModel(formulas, data, **columns, exact_times=True)
    params = dict.fromkeys(model.parameter_names, 0.2)
    params |= dict(zip([f"{x}: Intercept" for x in ARROWS], [theta[0] - 1, -3, theta[1]]))
    model.observe("y", params)
    return Row(model, lambda fit: fit.rates(at={"dose": 0}, already=1))


def cohort(theta):
    with pytest.warns(pmm.DataWarning, match="set aside"):
        targets = pd.DataFrame(SURVEY).assign(state="I")
        model = pmm.CohortModel(two_states(), {"S -> I": "time"}, initial={"S": 1}, targets=targets)
    model.observe("y", pt.stack([theta[0], theta[1] / 20]))
    return Row(model, lambda fit: fit.occupancy([3]))


def state_transition(theta):
    arrows, targets = {"S -> I": "p", "I -> S": "q"}, pd.DataFrame(SURVEY).assign(state="I")
    with pytest.warns(pmm.DataWarning, match="set aside"):
        model = pmm.StateTransitionModel(arrows, initial={"S": 1}, targets=targets)
    model.observe("y", {"p": pt.sigmoid(theta[0]), "q": pt.sigmoid(theta[1])})
    return Row(model, lambda fit: fit.occupancy([3]))


def transition_counts(theta):
    pmm.TransitionCounts("y", chances(theta), 3, observed=COUNTS, dims=("source", "target"))
    return Row()


def cycle(theta):
    model = pmm.CycleModel(COUNTS, 3)
    model.observe("y", chances(theta).ravel())
    return Row(model, lambda fit: fit.transition_probabilities(2))


def generator(theta):
    model = pmm.GeneratorModel(COUNTS, 3)
    model.observe("y", pt.exp(theta))
    return Row(model, lambda fit: fit.transition_probabilities(2))


def hidden_markov(theta):
    emissions, y = pm.Normal.dist([0, 2], 1), SERIES[..., 0]
    pmm.HiddenMarkov("y", [0.5, 0.5], chances(theta), emissions, observed=y, dims=("id", "time"))
    return Row()


def hidden_vectors(theta):
    emissions = pm.MvNormal.dist(np.array([[0.0, 0], [2, 2]]), [[1, 0.2], [0.2, 1]])
    dims = "id", "time", "outcome"
    pmm.HiddenMarkov("y", [0.5, 0.5], chances(theta), emissions, observed=SERIES, dims=dims)
    return Row()


def hidden_log_likelihood(theta):
    densities = np.nan_to_num(-((SERIES[..., :1] - [0, 2]) ** 2) / 2)
    pm.modelcontext(None).add_coord("id", range(len(SERIES)))
    terms = pmm.math.hidden_log_likelihood([0.5, 0.5], chances(theta), densities)
    pm.Potential("y", terms, dims="id")
    return Row()


def expm(theta):
    rates = pt.exp(theta)[:, None] * np.array([[-1, 1], [1, -1]])
    return survey(lambda time: pmm.math.expm(time * rates)[0, 1])


def matrix_power(theta):
    return survey(lambda time: pmm.math.matrix_power(chances(theta), time)[0, 1])


def occupancy(theta):
    shares = pmm.math.occupancy([1.0, 0.0], chances(theta) * np.ones((8, 1, 1)))
    return survey(lambda time: shares[time, 1])


def outbreak_rates(theta):
    return {"beta": 5 * pt.exp(theta[0]), "gamma": 3 * pt.exp(theta[1]), "rho": 0.73}


def ode(theta):
    model = small(data=REPORTS, deterministic=True)
    model.observe("y", outbreak_rates(theta))
    return Row(model, lambda fit: fit.states())


def ode_path(theta):
    model = small(data=REPORTS, deterministic=True, covariates={"day": [0, 3], "beta": 1})
    model.observe("y", {"gamma": 0.4, "rho": 0.73}, covariates={"beta": 6 * pt.exp(theta)})
    return Row(model, lambda fit: fit.states())


def particle_filter(theta):
    model = small(data=REPORTS)
    model.observe("y", outbreak_rates(theta), particles=200)
    return Row(model, lambda fit: fit.states())


ROWS = [
    *(panel_markov, multistate, frailty, exact_times, cohort, state_transition),
    *(transition_counts, cycle, generator, hidden_markov, hidden_vectors, hidden_log_likelihood),
    *(expm, matrix_power, occupancy, ode, ode_path, particle_filter),
]
each = pytest.mark.parametrize("row", ROWS, ids=lambda row: row.__name__)
each_source = pytest.mark.parametrize("source", ["nuts", "laplace"])
# For each cell that is refused: the error's words, and those that give the reason in the docs.
REFUSED = {
    ("particle_filter", "nutpie"): ("(?i)discrete|continuous|NUTS", "its seed is discrete"),
    ("hidden_log_likelihood", "predictive"): ("Potentials", "A potential has no draws"),
    ("hidden_log_likelihood", "loo"): ("observed", "no pointwise terms"),
    ("bare distribution", "from_idata"): ("no draws for y", "has no model of ours to ask"),
    ("missing row", "loo"): ("All tail values are the same|Pareto", "a term that is always zero"),
    ("simulator", "laplace"): ("no gradient", "A simulator has no gradient"),
    ("counts", "missing"): ("no value|missing", "A missing count"),
}


@functools.cache
def built(row):
    with pm.Model(coords={"rate": RATES}) as graph:
        theta = pm.Normal("theta", CENTRE, SPREAD, dims="rate")
        pm.Deterministic("rates", pt.exp(theta), dims="rate")
        return graph, row(theta)


@functools.cache
def approximation(row):
    return pmm.laplace(built(row)[0], seed=1)


class Grid(NamedTuple):
    """A posterior by brute force."""

    mode: np.ndarray
    mean: np.ndarray
    sd: np.ndarray


@functools.cache
def brute_force(row):
    """From the density's values alone. A filter's are averaged over the grid's many seeds."""
    graph, fit = built(row)[0], approximation(row)
    logp, point = graph.compile_logp(), graph.initial_point()
    line = np.linspace(-4, 4, 13)
    z = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    thetas = fit.params.values + z @ np.linalg.cholesky(fit.covariance).T
    seeds = [{"y_seed": k} if "y_seed" in point else {} for k in range(len(z))]
    heights = np.array([logp({"theta": x} | seed) for x, seed in zip(thetas, seeds)])
    weights = special.softmax(heights)
    mean = weights @ thetas
    return Grid(thetas[np.argmax(heights)], mean, np.sqrt(weights @ (thetas - mean) ** 2))


@functools.cache
def sampled(row, sampler="pymc"):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "overflow|invalid value", RuntimeWarning)  # in tuning
        return pm.sample(model=built(row)[0], nuts_sampler=sampler, **SHORT, **QUIET)


def draws_of(row, source):
    return sampled(row) if source == "nuts" else approximation(row).idata


def assert_posterior(row, idata, tolerance):
    grid, theta = brute_force(row), idata.posterior["theta"]
    assert theta.dims == ("chain", "draw", "rate") and theta["rate"].values.tolist() == RATES
    assert_allclose(idata.posterior["rates"], np.exp(theta))
    assert (abs(theta.mean(["chain", "draw"]) - grid.mean) < tolerance * grid.sd).all()
    assert_allclose(theta.std(["chain", "draw"]), grid.sd, rtol=tolerance * 0.7)


def unless_refused(name, column):
    """A context that expects the cell's refusal, if it has one."""
    if refusal := REFUSED.get((name, column)):
        return pytest.raises((ValueError, UserWarning), match=refusal[0])
    return contextlib.nullcontext()


@each
def test_find_map(row):
    grid = brute_force(row)
    assert (abs(find_map(built(row)[0])["theta"] - grid.mode) < 0.7 * grid.sd).all()


@each
def test_laplace(row):
    assert_posterior(row, approximation(row).idata, 0.25)


@each
def test_pymcs_nuts(row):
    """For a filter, PyMC chooses `ParticleNUTS` by itself."""
    assert_posterior(row, sampled(row), 0.4)


@each
def test_nutpie(row):
    with unless_refused(row.__name__, "nutpie"):
        assert_posterior(row, sampled(row, "nutpie"), 0.4)


@each
@each_source
def test_predictive_draws(row, source):
    graph, idata = built(row)[0], draws_of(row, source).isel(draw=slice(10))
    with unless_refused(row.__name__, "predictive"):
        drawn = pm.sample_posterior_predictive(idata, graph, **QUIET).posterior_predictive["y"]
        observed = idata.observed_data["y"]
        assert drawn.dims[2:] == observed.dims
        assert drawn.notnull().all() and drawn.std(["chain", "draw"]).max() > 0
        assert float((drawn - observed).mean()) == pytest.approx(0, abs=0.5 * float(observed.std()))


@each
@pytest.mark.filterwarnings("ignore:.*Pareto", "ignore:.*point-wise LOO is the same")
def test_loo(row):
    graph, idata = built(row)[0], sampled(row).copy()
    with unless_refused(row.__name__, "loo") as refusal:
        pm.compute_log_likelihood(idata, model=graph, var_names=["y"], progressbar=False)
    if refusal:
        return
    terms = idata.log_likelihood["y"]
    if row in (ode, ode_path, particle_filter):
        with warnings.catch_warnings(action="error"), unless_refused("missing row", "loo"):
            az.loo(idata)
        idata["log_likelihood"] = idata["log_likelihood"].isel(y_time=np.arange(10) != 4)
    loo = az.loo(idata)
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    # Leaving data out costs about as much as there are parameters, and never gains.
    within = (special.logsumexp(terms.values[0], axis=0) - np.log(terms.sizes["draw"])).sum()
    assert 0 < within - elpd < 4


@each
@each_source
@pytest.mark.filterwarnings("ignore:The chains cannot be trusted")
def test_from_idata(row, source):
    model, question = built(row)[1]
    if model is None:
        with pytest.raises(pmm.ModelError, match=REFUSED["bare distribution", "from_idata"][0]):
            pmm.CycleModel(COUNTS, 3).from_idata(draws_of(row, source), "y")
        return
    idata = draws_of(row, source)
    fit = model.from_idata(idata, "y")
    assert_allclose(fit.params, idata.posterior["y_params"].median(["chain", "draw"]))
    answer = question(fit)
    assert (answer["lower"] <= answer["upper"]).all() and (answer["lower"] < answer["upper"]).any()


@pytest.mark.parametrize("row", [hidden_markov, hidden_vectors, ode, ode_path, particle_filter])
def test_a_missing_value_stays_missing(row):
    for idata in (sampled(row), approximation(row).idata):
        assert 0 < idata.observed_data["y"].isnull().sum() < 4


def test_a_missing_count_is_refused():
    counts = np.array([[50, np.nan], [22, 58]])
    for build in (
        lambda: pmm.CycleModel(counts, 3),
        lambda: pmm.GeneratorModel(counts, 3),
        lambda: pmm.TransitionCounts("y", np.eye(2), 3, observed=counts),
    ):
        with pm.Model(), pytest.raises(pmm.DataError, match=REFUSED["counts", "missing"][0]):
            build()


def test_a_simulator_has_no_gradient():
    with pytest.raises(pmm.ModelError, match=REFUSED["simulator", "laplace"][0]):
        pmm.laplace(regression().to_pymc())


def test_the_docs_give_the_reason_for_each_refusal():
    text = " ".join((Path(__file__).parents[2] / "docs/pymc.md").read_text().split())
    assert [reason for _, reason in REFUSED.values() if reason not in text] == []
