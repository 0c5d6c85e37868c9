"""Every family works in the same way."""

import inspect
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib.axes import Axes

import pmc_markov as pmm
from tests.families import FAMILIES, SAVED_KINDS, fitted

each = pytest.mark.parametrize("family", FAMILIES)


def assert_whole(fit, question, path):
    table = fit.summary()
    assert list(table) == ["estimate", "se", "lower", "upper"] + ["r_hat", "ess"] * fit.is_posterior
    assert table.index.equals(fit.params.index) and table.index.equals(fit.covariance.index)
    np.testing.assert_allclose(np.diag(fit.covariance), table["se"] ** 2)
    assert (fit.summary(0.5)["upper"] < table["upper"]).all()
    assert np.isfinite([fit.log_likelihood, fit.edf, fit.aic, fit.bic]).all()
    assert list(fit.idata.posterior["parameter"].values) == fit.model.parameter_names
    assert all(isinstance(ax, Axes) for ax in np.ravel(fit.plot()))
    assert fit.model.parameter_names[0] in repr(fit) and "<i>" not in fit._repr_html_()
    fit.save(path)
    loaded = pmm.load(path)
    assert (
        type(loaded) is type(fit) and repr(loaded) == repr(fit) and loaded.summary().equals(table)
    )
    assert question(loaded).equals(question(fit))
    assert loaded.idata.posterior["params"].equals(fit.idata.posterior["params"])


@pytest.mark.parametrize("family", SAVED_KINDS)
def test_fit(family, tmp_path):
    build, options, question = SAVED_KINDS[family]
    fit = fitted(family)
    model = fit.model
    assert fit.converged is True and "Default priors" in repr(model)
    assert_whole(fit, question, tmp_path / "fit")
    error = 5 * getattr(fit, "log_likelihood_se", 1e-9)
    # Only the fit's own Monte Carlo error is allowed for, so the other's must be slight.
    effort = (
        {"particles": 200_000} if isinstance(fit, pmm.CompartmentFit | pmm.StateSpaceFit) else {}
    )
    value = model.log_likelihood(fit.params, **effort)
    assert value == pytest.approx(fit.log_likelihood, abs=error)
    one, same, other = (
        pd.DataFrame(model.simulate(fit.params.to_dict(), seed=seed)) for seed in (1, 1, 2)
    )
    assert one.equals(same) and not one.equals(other)
    assert build().fit(**options).params.equals(fit.params)
    with pytest.raises(pmm.ModelError, match="no parameter"):
        model.log_likelihood({"unheard of": 1})


def test_every_class_of_model_is_here():
    models = {type(build()) for build, _, _ in FAMILIES.values()}
    assert {model.__name__ for model in models} == {n for n in pmm.__all__ if n.endswith("Model")}


@pytest.mark.slow
@each
def test_sample(family, tmp_path, uncompiled):
    build, _, question = FAMILIES[family]
    model = build()
    assert "params" in model.to_pymc().named_vars
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmm.ConvergenceWarning)  # the chains are very short
        post = model.sample(50, tune=50, seed=1, chains=2, cores=1, progressbar=False)
    assert_whole(post, question, tmp_path / "fit")
    assert family == "simulator" or len(post.idata.log_likelihood.data_vars) == 1


def test_labels_with_markup_stay_text():
    states = ["<script>a</script>", "$b & c"]
    counts = pd.DataFrame([[80, 20], [15, 85]], states, states)
    targets = {"time": [1, 2], "state": states[1], "count": [20, 30], "total": 100, "<p": "<u>"}
    shares, arrows = counts / 100, [" -> ".join(states)]
    grouped = pmm.CohortModel(shares, arrows, initial=[1, 0], targets=targets, group="<p")
    for fit in (pmm.CycleModel(counts, 3).fit(), grouped.fit()):
        page = fit._repr_html_()
        assert "&lt;script&gt;" in page and "<script>" not in page and "<u>" not in page
        np.ravel(fit.plot())[0].figure.canvas.draw()


@pytest.mark.slow
@pytest.mark.parametrize("family", ["cycle", "compartment"])
def test_a_seed_fixes_the_chains_under_either_name(family, uncompiled):
    model = FAMILIES[family][0]()
    options = {"tune": 5, "chains": 1, "progressbar": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the chain is very short
        one, same = (model.sample(5, **{name: 1}, **options) for name in ("seed", "random_seed"))
    assert one.params.equals(same.params)


def signature(name, member):
    """Its parameters, their kinds and their defaults; or "" if users do not call it."""
    if inspect.isclass(member) and not issubclass(member, Exception | pmm.Fit | pmm.FilterRun):
        if issubclass(member, pm.Distribution):  # a call makes a variable, not an instance
            member = member.__new__.__get__(member)
        else:
            member = member.__init__
    if not (inspect.isfunction(member) or inspect.ismethod(member)) or "ParticleNUTS." in name:
        return ""
    parameters = inspect.signature(member).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def public_members():
    members = {}
    for prefix, module in {"": pmm, "math.": pmm.math, "datasets.": pmm.datasets}.items():
        members |= {prefix + name: getattr(module, name) for name in module.__all__}
    for name, value in list(members.items()):
        for base in value.__mro__ if inspect.isclass(value) else ():
            if base.__module__.startswith("pmc_markov"):
                members |= {f"{name}.{n}": getattr(value, n) for n in vars(base) if n[0] != "_"}
    return members


def public_signatures():
    return {name: signature(name, member) for name, member in sorted(public_members().items())}


def test_public_names_and_signatures_are_as_recorded():
    """A difference is a break unless it only adds.

    Record additions with tests/fixtures/record.py.
    """
    assert public_signatures() == json.loads(
        (Path(__file__).parent / "fixtures/api.json").read_text()
    )
