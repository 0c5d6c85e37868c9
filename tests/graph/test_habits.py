"""Every family's PyMC model survives what PyMC's users do to models."""

import warnings

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pymc.model.fgraph import clone_model

import pmc_markov as pmm
from tests.families import FAMILIES, cohort

pytestmark = pytest.mark.usefixtures("uncompiled")
QUIET = {"progressbar": False, "random_seed": 1}
SHORT = {"draws": 30, "tune": 30, "chains": 2, "cores": 1, "compute_convergence_checks": False}
EXACT = ["multistate", "cohort", "groups", "cycle"]
MORE = {"pooled": (lambda: cohort(group="town", pooling="partial"), {}, FAMILIES["groups"][2])}


def case(family):
    build, options, question = (FAMILIES | MORE)[family]
    return build(), options, question


def density(model):
    return sum(model.point_logps(round_vals=10).values())


def as_vector(fit):
    return fit.idata.posterior["params"].values[0, 0].copy()


@pytest.mark.slow
@pytest.mark.parametrize("family", [*FAMILIES, *MORE])
def test_habits(family):
    model, options, _ = case(family)
    graph, fit = model.to_pymc(), model.fit(**options)
    (observed,) = graph.observed_RVs
    assert observed.name in graph.str_repr()
    if family != "simulator":  # its density is a fresh run's
        for copy in (graph.copy(), clone_model(graph), cloudpickle.loads(cloudpickle.dumps(graph))):
            assert_allclose(density(copy), density(graph))

    # Predictions use the fit's own draws: no free variable is drawn again from its prior.
    idata = fit.idata.isel(draw=slice(5))
    again = pm.sample_posterior_predictive(
        idata, graph, var_names=["params", observed.name], **QUIET
    )
    theirs, ours = again.posterior_predictive["params"], idata.posterior["params"]
    assert_allclose(theirs, ours, atol=1e-9)

    # Setting the parameters changes the draws.
    here, there = as_vector(fit), pm.draw(graph["params"], random_seed=3)
    one, same, other = (
        pm.draw(pm.do(graph, {"params": x})[observed.name], 3, random_seed=1)
        for x in (here, here, there)
    )
    assert np.array_equal(one, same) and not np.array_equal(one, other)

    # Simulated data can be observed.
    if family != "simulator":
        changed = pm.observe(graph, {observed.name: one[0]})
        assert np.isfinite(density(changed)) and density(changed) != density(graph)


@pytest.mark.parametrize("priors", [None, "flat"])
@pytest.mark.parametrize("family", EXACT)
def test_the_initial_point_is_near_the_mode(family, priors):
    model = case(family)[0]
    graph, fit = model.to_pymc(priors), model.fit()
    (params,) = graph.replace_rvs_by_values([graph["params"]])
    start = graph.compile_fn(params, inputs=graph.value_vars)(graph.initial_point())
    errors = np.abs(start.ravel() - fit.params) / fit.summary()["se"]
    # Under the default priors, a smooth has more room than fit() gave it.
    assert (errors[["s(age)" not in str(name) for name in errors.index]] < 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("family", [*EXACT, "compartment"])
def test_observe_in_a_nested_model_and_back_to_a_fit(family):
    model, options, question = case(family)
    fit = model.fit(**options)
    with pm.Model() as outer:
        with pm.Model("inner"):
            factor = pm.LogNormal("factor", 0, 0.01)
            if family == "cycle":
                params = {
                    "1 -> 1": 1 - 0.1 * factor,
                    "1 -> 2": 0.1 * factor,
                    "2 -> 1": 0.1,
                    "2 -> 2": 0.9,
                }
                params = dict(zip(model.parameter_names, params.values()))
            else:
                params = {name: value * factor for name, value in fit.params.items()}
            model.observe("seen", params, **{"particles": 200} if family == "compartment" else {})
        idata = pm.sample(**SHORT, **QUIET, target_accept=0.85)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmm.ConvergenceWarning)  # the chains are very short
        post = model.from_idata(idata, "seen")
    assert post.is_posterior and question(post).sizes == question(fit).sizes
    assert_allclose(
        post.params, np.median(idata.posterior["inner::seen_params"], axis=(0, 1)).ravel()
    )
    if family != "compartment":
        at = {"inner::factor_log__": 0.0}
        values = {
            key: np.ravel(value.eval({factor: 1.0}) if hasattr(value, "eval") else value)[0]
            for key, value in params.items()
        }
        assert_allclose(
            outer.compile_logp(outer.observed_RVs)(at), model.log_likelihood(values), rtol=1e-6
        )
    with pytest.raises(pmm.ModelError, match="seen"):
        model.from_idata(idata)


@pytest.mark.slow
@pytest.mark.parametrize("family", [*FAMILIES, *MORE])
def test_fixed(family, tmp_path):
    model, options, question = case(family)
    if len(model.parameter_names) == 1:
        with pytest.raises(pmm.ModelError, match="nothing to fit"):
            model.to_pymc(fixed={model.parameter_names[0]: 0.1})
        return
    free = model.fit(**options)
    name = model.parameter_names[0]
    rows = free.params.index.get_level_values(-1) == name
    value = float((free.params + free.summary()["se"] / 2)[rows].iloc[0])
    fit = model.fit(**options, fixed={name: value})
    assert_allclose(fit.summary()[rows], [[value, 0, value, value]] * rows.sum(), atol=1e-12)
    assert fit.edf < free.edf - 0.5
    assert_allclose(pm.draw(model.to_pymc(fixed={name: value})["params"]).ravel()[rows], value)
    fit.save(tmp_path / "fit")
    assert question(pmm.load(tmp_path / "fit")).equals(question(fit))
    if family in EXACT:
        assert_allclose(model.log_likelihood(fit.params), fit.log_likelihood)
    if family in ("cohort", "groups", "cycle"):  # no penalty, so the others are at their maximum
        mode = pmm.laplace(model.to_pymc("flat", fixed={name: value}))
        assert_allclose(mode.params, fit.params, atol=1e-4)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmm.ConvergenceWarning)  # the chains are very short
        post = model.sample(
            20, tune=20, chains=2, cores=1, seed=1, progressbar=False, fixed={name: value}
        )
    assert_allclose(post.params[rows], value)
    with pytest.raises(pmm.ModelError, match="no parameter"):
        model.fit(fixed={"unheard of": 1})


def test_a_fixed_coefficient_gives_its_profile():
    model = cohort()
    name = model.parameter_names[0]
    fit = model.fit()
    value = fit.params[name] + 0.2
    height = fit.profile(name, [value])["log_likelihood"].iloc[0]
    assert_allclose(model.fit(fixed={name: value}).log_likelihood, height)


@pytest.mark.parametrize(
    "fixed", [{"a -> a": 1.2}, {"a -> b": -0.1}, {"a -> a": 0.5, "a -> b": 0.4}]
)
def test_fixed_chances_must_fit_in_their_row(fixed):
    model = pmm.CycleModel({"a": {"a": 80, "b": 20}, "b": {"a": 15, "b": 85}}, 3)
    with pytest.raises(pmm.ModelError, match="fixed chances from 'a'"):
        model.fit(fixed=fixed)
