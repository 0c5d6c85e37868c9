"""Our distributions and functions, used as PyMC's own are."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.sampling.forward import vectorize_over_posterior

import pmc_markov as pmm
from tests.compartment.cases import small
from tests.families import state_space
from tests.multistate.cases import ARROWS, STUDY

pytestmark = pytest.mark.usefixtures("uncompiled")
RATES = np.array([-2.0, -3.0, -1.5])
P, COUNTS = np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([[80, 20], [15, 85]])


@pytest.fixture(scope="module")
def panel():
    return pmm.Panel(pmm.datasets.simulated_study(40), ARROWS, **STUDY)


def test_a_panel_as_a_distribution(panel):
    model = pmm.MultiStateModel(
        dict.fromkeys(ARROWS, "1"), pmm.datasets.simulated_study(40), **STUDY
    )
    batch = np.stack([RATES, RATES - 1])[:, None]
    terms = pm.logp(pmm.PanelMarkov.dist(batch, panel), panel.records).eval()
    exact = [model.log_likelihood(dict(zip(model.parameter_names, x))) for x in batch[:, 0]]
    assert_allclose(terms.sum(axis=1), exact)
    assert pm.draw(pmm.PanelMarkov.dist(batch, panel)).shape == (2, *panel.records.shape)
    with pm.Model() as graph:
        pmm.PanelMarkov("visits", pm.Normal("rates", shape=3), panel, dims=("patient", "visit"))
    assert "visits ~ PanelMarkov(rates)" in graph.str_repr()
    assert list(graph.coords["patient"]) == list(panel.subjects)


def test_movers_and_stayers(panel):
    classes = [pmm.PanelMarkov.dist(x, panel) for x in (RATES, RATES - [3, 0, 0])]
    with pm.Model() as graph:
        pm.Mixture("visits", [0.7, 0.3], classes, observed=panel.records)
    each = np.array([pm.logp(kind, panel.records).eval() for kind in classes])
    assert_allclose(graph.compile_logp()({}), np.log([0.7, 0.3] @ np.exp(each)).sum())


def test_other_subjects_are_refused_with_advice(panel):
    with pm.Model() as graph:
        age = pm.Data("age", panel.intervals["age"].to_numpy() - 60.0)
        visits = pmm.PanelMarkov("visits", RATES + 0.01 * age[:, None], panel)
        pm.set_data({"age": np.zeros(7)})
    for step in (lambda: pm.draw(visits), lambda: graph.compile_logp()({})):
        with pytest.raises((pmm.ModelError, AssertionError), match="build the model again"):
            step()


def test_counts_as_a_distribution():
    def exact(matrix, counts):
        return (counts * np.log(np.linalg.matrix_power(matrix, 3))).sum()

    batch = pmm.TransitionCounts.dist(np.stack([P, P[::-1]]), 3, observed=COUNTS)
    assert_allclose(
        pm.logp(batch, COUNTS).eval().sum(axis=1), [exact(P, COUNTS), exact(P[::-1], COUNTS)]
    )
    assert (pm.draw(batch).sum(axis=2) == 100).all()
    with pm.Model() as graph:
        moves = pmm.TransitionCounts(
            "moves", P, 3, observed=pm.Data("counts", COUNTS), dims=("a", "b")
        )
        pm.set_data({"counts": 2 * COUNTS.T})
    assert_allclose(graph.compile_logp()({}), exact(P, 2 * COUNTS.T))
    assert pm.draw(moves).sum(axis=1).tolist() == [190, 210]
    with pm.Model() as graph:
        pmm.TransitionCounts("moves", P, 3, observed=np.stack([COUNTS, 2 * COUNTS]))
    assert_allclose(graph.compile_logp()({}), 3 * exact(P, COUNTS))


@pytest.mark.parametrize(
    "function",
    [
        pmm.math.expm,
        lambda Q: pmm.math.matrix_power(Q, 2),
        lambda Q: pmm.math.occupancy([1.0, 0], Q * np.ones((3, 1, 1))),
        lambda Q: pmm.math.hidden_log_likelihood([0.5, 0.5], pmm.math.expm(Q), np.log(P)),
    ],
)
def test_functions_vectorize_over_a_posterior(function):
    with pm.Model():
        q = pm.Exponential("q", 1)
        draws = pm.sample_prior_predictive(3, random_seed=1).prior
    result = function(pt.stack([pt.stack([-q, q]), pt.zeros(2)]))
    (batched,) = vectorize_over_posterior([result], getattr(draws, "dataset", draws), [q])
    assert_allclose(batched.eval()[0], [result.eval({q: x}) for x in draws["q"].values[0]])


def test_single_precision():
    with pytensor.config.change_flags(floatX="float32"):
        graph = pmm.CycleModel(1000 * COUNTS, cycles=1).to_pymc()
        assert graph.rvs_to_values[graph["moves"]].data.tolist() == (1000 * COUNTS).tolist()
        data = pmm.datasets.simulated_study(40)
        model = pmm.MultiStateModel(dict.fromkeys(ARROWS, "1"), data, **STUDY)
        assert np.isfinite(sum(model.to_pymc().point_logps().values()))
        with pytest.warns(pmm.ConvergenceWarning):
            assert model.sample(10, tune=10, cores=1, progressbar=False).is_posterior
        with pm.Model():
            pm.Normal("y", pm.Normal("mu"), 1, observed=[1.0, 2.0])
            assert_allclose(pmm.laplace().summary().iloc[0, :2], [1, 3**-0.5], rtol=1e-3)
        with pm.Model() as graph:
            pmm.ParticleLikelihood("y", state_space(), {"sigma": pm.HalfNormal("s")}, 50)
        assert np.isfinite(sum(graph.point_logps().values()))


def test_laplace_keeps_to_each_support_and_shows_every_variable():
    with pmm.CycleModel(COUNTS, 1).to_pymc() as graph:
        pm.Normal("y", pm.Uniform("ratio", 1, 4.5), 3.3, observed=2.3)
        pm.Normal("z", pm.HalfNormal("scale", 10), 2, observed=1.0)
    fit = pmm.laplace(graph)
    table = fit.summary()
    assert list(table.index[4:]) == ["ratio", "scale"]
    assert (table["lower"] > [0, 0, 0, 0, 1, 0]).all() and (
        table["upper"][:5] < [1, 1, 1, 1, 4.5]
    ).all()
    assert_allclose(table.loc["ratio", ["estimate", "se"]], [2.3, 3.3], rtol=1e-3)


def test_predictions_from_laplace_use_its_draws():
    with pm.Model():
        pm.Normal("y", pm.Normal("mu", 0, 100), 1, observed=[5.0, 5.0])
        idata = pmm.laplace().idata.isel(draw=slice(100))
        y = pm.sample_posterior_predictive(
            idata, random_seed=1, progressbar=False
        ).posterior_predictive["y"]
    assert_allclose([y.mean(), y.std()], [5, 1.5**0.5], atol=0.15)


def test_a_particle_likelihood_survives_copies_and_keeps_its_target():
    options = {
        "draws": 3,
        "tune": 3,
        "chains": 1,
        "progressbar": False,
        "compute_convergence_checks": False,
    }
    with pm.Model() as graph:
        params = {name: pm.LogNormal(name, -0.5, 0.2) for name in ("beta", "gamma")}
        pmm.ParticleLikelihood("cases", small(constants={"N": 40, "rho": 0.73}), params, 50)
        step = pmm.ParticleNUTS(target_accept=0.95)
    for given in (
        {"model": pm.do(graph, {"gamma": 0.5})},
        {"model": graph.copy(), "target_accept": 0.9},
    ):
        assert "seed_acceptance" in pm.sample(**options, **given).sample_stats
    pm.sample(model=graph, step=step, **options)
    assert step._nuts.step_adapt._target == 0.95
