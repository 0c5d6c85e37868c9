"""Stays whose length is not exponential, against closed forms and msm."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import pmc_markov as pmm
from tests.multistate.cases import study_model
from tests.multistate.studies import stays_of_shape
from tests.multistate.test_likelihood import assert_derivatives

COLUMNS = {"subject": "id", "time": "t", "state": "s"}


def one_stay(family, **options):
    data = {"id": [1, 1, 1, 2, 2], "t": [0, 0.7, 2, 0, 1.5], "s": ["a", "a", "b", "a", "a"]}
    return pmm.MultiStateModel(["a -> b"], data, **COLUMNS, sojourn={"a": family}, **options)


@pytest.mark.parametrize("shape", [1, 2, 3, 4, 5])
def test_a_whole_gamma_shape_is_erlang(shape):
    stay = stats.gamma(shape, scale=1.25 / shape)
    params = {"a -> b: Intercept": np.log(0.8), "a: log_shape": np.log(shape)}
    seen = np.log((stay.sf(0.7) - stay.sf(2)) * stay.sf(1.5))
    assert one_stay("gamma").log_likelihood(params) == pytest.approx(seen, abs=1e-7)
    for option in ({"exact_times": True}, {"exact_entry": ["b"]}):
        timed = one_stay("gamma", **option).log_likelihood(params)
        assert timed == pytest.approx(stay.logpdf(2) + stay.logsf(1.5), abs=1e-7)


@pytest.mark.parametrize(
    ("family", "shape"), [(f, s) for f in ("gamma", "weibull") for s in (0.7, 2)]
)
def test_shapes_are_recovered_from_visits(family, shape):
    fit = stays_of_shape(family, shape, 4000, seed=1).fit()
    found = fit.summary().loc["well: log_shape"]
    assert abs(found["estimate"] - np.log(shape)) < 3 * found["se"] < 0.15
    k, mean = np.exp(found["estimate"]), fit.sojourn_times()["estimate"].item(0)
    stay = stats.gamma(k, scale=mean / k)
    if family == "weibull":
        stay = stats.weibull_min(k, scale=mean / special.gamma(1 + 1 / k))
    times = np.array([0.5, 1, 2, 4]) * mean
    if (family, shape) == ("gamma", 0.7):  # two phases match its moments, but not its steep start
        times = np.linspace(0, 40 * mean, 801)
        second = integrate.simpson(2 * times * fit.staying(times)["estimate"][:, 0], x=times)
        assert second == pytest.approx(stay.moment(2), rel=1e-3)
    else:
        assert_allclose(fit.staying(times)["estimate"][:, 0], stay.sf(times), atol=0.007)
    assert fit.first_passage(["ill", "dead"])["estimate"].item(0) == pytest.approx(mean)


def test_free_phases_match_msm(dataset):
    arrows, columns = ["1 -> 2", "2 -> 3", "3 -> 4"], {"subject": "ptnum", "time": "months"}
    fit = pmm.MultiStateModel(
        arrows, dataset("psor"), **columns, state="state", sojourn={1: 2}, entered="months"
    ).fit()
    assert -2 * fit.log_likelihood == pytest.approx(1234.5685, abs=0.01)
    mean = 1.683012 + 0.7071755 / 0.0480936  # the first phase's, and the chance of the second's
    assert fit.sojourn_times()["estimate"].item(0) == pytest.approx(mean, rel=0.01)
    assert fit.rates()["estimate"].values[0, 1] == pytest.approx(1 / mean, rel=0.01)
    assert fit.transition_probabilities(5)["source"].values.tolist() == list("1234")
    assert (fit.most_likely_states() == dataset("psor")["state"].astype(str)).all()


@pytest.mark.parametrize("sojourn", [{"well": 3, "ill": "gamma"}, {"well": "weibull"}])
@pytest.mark.parametrize("options", [{"exact_times": True}, {"misclassified": ["well -> ill"]}])
def test_derivatives(sojourn, options, monkeypatch):
    # In a fit this step is broad, to span the kinks at whole gamma shapes. There are none here.
    monkeypatch.setattr("pmc_markov.multistate.likelihoods.intervals._SHAPE_STEP", 1e-4)
    model = study_model(pmm.datasets.simulated_study(40), sojourn=sojourn, **options)
    x = model._coefficients.centre + np.linspace(0.1, 0.3, len(model.parameter_names))
    assert_derivatives(model, x)


def test_the_edge_of_the_range_is_named():
    with pytest.warns(pmm.IdentifiabilityWarning, match="edge of the shapes.*0.3 to 5"):
        fit = stays_of_shape("gamma", 12, 500, seed=1).fit()
    assert fit.converged
    assert np.exp(fit.params["well: log_shape"]) == pytest.approx(5)
    with pytest.raises(pmm.ModelError, match="only shapes from 0.3 to 5"):
        fit.model.fit(fixed={"well: log_shape": 2})


def test_costs_count_phases_as_their_state():
    fit = study_model(formula="1", sojourn={"well": "gamma"}).fit()
    analysis = pmm.cost_effectiveness(
        fit, {"usual": {}}, costs={"well -> ill": 1}, effects={"well": 1}, until=5, discount=0,
        initial={"well": 1}, draws=10,
    )  # fmt: skip
    expected = [fit.expected_visits(5)["estimate"][0, 1], fit.time_in_states(5)["estimate"][0, 0]]
    assert_allclose(analysis.table()[["cost", "effect"]].iloc[0].astype(float), expected, 1e-6)


@pytest.mark.parametrize(
    ("sojourn", "message"),
    [
        ({"dead": 2}, "never left"),
        ({"ill": "normal"}, "Use 'gamma', 'weibull' or a number"),
        ({"ill": 0}, "at least 1"),
        ({"ill": 10**9}, "limit"),
        (["ill"], "must map states"),
    ],
)
def test_misuse(sojourn, message):
    with pytest.raises(pmm.ModelError, match=message):
        study_model(sojourn=sojourn)
