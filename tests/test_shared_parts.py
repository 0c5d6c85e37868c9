"""What every family shares: labelled draws, the checks of chains, comparisons, and warnings."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import signal, stats

import pmc_markov as pmm
from pmc_markov.compartment.predicting import reproduction
from pmc_markov.core.errors import UnsuitedError
from pmc_markov.core.silence import ignoring
from pmc_markov.graph.sampling import Effort, sample_checked
from pmc_markov.graph.versions import to_idata
from tests.families import fitted
from tests.multistate.cases import study_model


def decay(observe, **options):
    data = {"time": [1, 2, 3, 4], "cases": [80, 66, 57, 44], "deaths": [8, 7, 5, 4]}
    given = {"initial": {"I": 100, "R": 0}, "data": data, "deterministic": True} | options
    return pmm.CompartmentModel({"I -> R": "gamma"}, observe=observe, **given)


def parameters(fit, labels):
    """The rows of `idata` that have these labels. A path's label may have gone round."""
    values = fit.idata.posterior["params"].values.reshape(-1, len(fit.params))
    return pd.DataFrame(values[labels % len(values)], columns=fit.params.index)


def test_a_label_means_one_row_of_idata_in_every_answer(monkeypatch):
    monkeypatch.setattr(reproduction, "_SECONDS", 1e-9)  # so that it affords fewer draws
    fit = pmm.CompartmentModel(
        {"S -> I": "beta * I / 1000", "I -> R": 0.2}, initial={"S": 990, "I": 10, "R": 0},
        define={"b": "beta", "r": "beta * S / 200"}, observe={"cases": "Poisson(I)"},
        data={"time": [1, 5, 9], "cases": [13, 40, 110]}, deterministic=True,
    ).fit()  # fmt: skip
    states = fit.states(draws=True)["draws"].isel(time=1)
    number = fit.reproduction_number(["I"], draws=True)["draws"].isel(time=1)
    assert number.sizes["draw"] < states.sizes["draw"]
    assert_allclose(states.sel(state="b"), parameters(fit, states["draw"].values)["beta"])
    assert_allclose(number, states.sel(state="r", draw=number["draw"]), 1e-5)


def test_a_random_paths_label_gives_its_parameters():
    fit = pmm.StateSpaceModel(
        {"x": 0}, {"x": "Normal(x, sigma)"}, {"y": "Normal(x, 0.5)"}, define={"s": "sigma"},
        data=fitted("state_space").model.simulate({"sigma": 1}, seed=1),
    ).fit(seed=1, particles=500)  # fmt: skip
    drawn = fit.states(draws=True)["draws"].sel(state="s").isel(time=0)
    assert drawn.indexes["draw"].is_unique
    assert_allclose(drawn, parameters(fit, drawn["draw"].values)["sigma"])


def test_idata_has_the_draws_that_were_corrected_at_a_bound():
    fit = pmm.CycleModel([[30, 5, 0], [4, 25, 3], [0, 2, 20]], 1).fit()
    chances = fit.transition_probabilities(draws=True)["draws"]
    assert chances[:, 0, 2].max() > 0
    assert_allclose(
        chances[:, 0, 2], parameters(fit, chances["draw"].values).iloc[:, 2], atol=1e-12
    )


def chains(memory, draws=1000):
    values = signal.lfilter([0.005], [1, -memory], np.random.default_rng(3).normal(size=(4, draws)))
    gamma = xr.DataArray(0.2 + values, {"chain": range(4), "draw": range(draws)})
    params = gamma.expand_dims({"parameter": ["gamma"]}, -1)
    return {"posterior": xr.Dataset({"gamma": gamma, "params": params})}


def test_chains_need_an_effective_hundred_draws_each():
    model = decay({"cases": "Poisson(I)"})
    assert model.from_idata(to_idata(chains(0.5))).converged
    with pytest.warns(pmm.ConvergenceWarning, match="falls to 291, under 100 a chain"):
        assert not model.from_idata(to_idata(chains(0.88))).converged


class Scripted:
    """A sampler whose tries have chains of a given memory. None gives way to the next sampler."""

    def __init__(self, name, *memories):
        self.name, self.tried = name, []
        self.efforts = [Effort({"memory": memory}) for memory in memories]

    def run(self, draws, effort, options):
        self.tried.append(memory := effort.settings["memory"])
        if memory is None:
            raise UnsuitedError("it cannot start")
        return chains(memory, draws)

    def finish(self, groups):
        return groups


@pytest.mark.parametrize(
    "memories, options, tried, kept",
    [
        ([0.1, 0.2], {}, [[0.1], []], "first"),
        ([0.95, 0.2], {}, [[0.95, 0.2], []], "first"),
        ([0.95, 0.96], {}, [[0.95, 0.96], [0.97, 0.98]], "last"),
        ([None, 0.2], {}, [[None], [0.97, 0.98]], "last"),
        ([0.95, 0.2], {"tune": 10}, [[0.95], []], "first"),
    ],
)
def test_the_driver_tries_no_harder_than_it_must(memories, options, tried, kept):
    samplers = [Scripted("first", *memories), Scripted("last", 0.97, 0.98)]
    assert sample_checked(samplers, 1000, 1, options)["posterior"].attrs["sampler"] == kept
    assert [sampler.tried for sampler in samplers] == tried


@pytest.mark.slow
def test_an_odes_posterior_takes_a_circular_prior_and_a_wide_one():
    times = np.arange(1.0, 5)
    data = {"time": times, "wave": np.cos(times - 3).round(2), "far": [3000, 4000, None, None]}
    observe = {"wave": "Normal(cos(time - phase), 0.5)", "far": "Normal(level, 1000)"}
    model = decay(observe, data=data, bounds=dict.fromkeys(["phase", "level"], (None, None)))
    priors = {"phase": pm.VonMises.dist(3, 1), "level": pm.Normal.dist(0, 10_000)}
    fit = model.sample(priors=priors, fixed={"gamma": 0.1}, seed=1, progressbar=False)
    grid, draws = np.linspace(-np.pi, np.pi, 4001), fit.idata.posterior
    density = stats.norm.pdf(data["wave"], np.cos(times - grid[:, None]), 0.5).prod(axis=1)
    expected = np.average(np.cos(grid), weights=density * stats.vonmises.pdf(grid, 1, 3))
    assert np.cos(draws["phase"]).mean() == pytest.approx(expected, abs=0.01)
    assert draws["level"].mean() == pytest.approx(3483, abs=70)  # a conjugate normal
    assert draws["level"].std() == pytest.approx(705, rel=0.07)


def normal(y, name="y", free_sd=False):
    with pm.Model():
        pm.Normal(name, pm.Flat("mean"), pm.HalfFlat("sd") if free_sd else 1, observed=y)
        return pmm.laplace()


def test_fits_of_different_data_of_one_size_are_not_ranked(uncompiled):
    y, cases = np.array([1.0, 2.0, 3.0, 6.0, 2.5, 4.0] * 4), decay({"cases": "Poisson(I)"}).fit()
    unlike = [
        (cases, decay({"deaths": "Poisson(rho * I)"}).fit()),
        (normal(y), normal(y / 100, free_sd=True)),
    ]
    for one, other in unlike:
        with pytest.warns(pmm.DataWarning, match="different data"):
            pmm.compare(one=one, other=other)
        with pytest.raises(pmm.ModelError, match="different data"):
            pmm.likelihood_ratio(one, other)
    assert pmm.likelihood_ratio(cases, decay({"cases": "Poisson(rho * I)"}).fit())["df"] == 1
    assert pmm.likelihood_ratio(normal(y), normal(y, "renamed", free_sd=True))["df"] == 1


def test_silence_on_one_thread_reaches_no_other_and_leaves_no_trace():
    before, inside, leave = list(warnings.filters), threading.Event(), threading.Event()

    def silent():
        with ignoring():
            warnings.warn("unheard", pmm.DataWarning, stacklevel=1)
            inside.set()
            leave.wait(10)

    with ThreadPoolExecutor(1) as pool:
        task = pool.submit(silent)
        inside.wait(10)
        with pytest.raises(pmm.DataWarning):  # in these tests every warning is an error
            warnings.warn("heard", pmm.DataWarning, stacklevel=1)
        with ignoring():  # the two blocks end in the order that defeats catch_warnings
            leave.set()
            task.result()
    assert warnings.filters == before


def test_fits_on_threads_leave_the_warning_filters_alone():
    def fit(_):
        return study_model(pmm.datasets.simulated_study(60), "log(age)").fit()

    fit(0)
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(fit, range(16)))
    assert warnings.filters == before


@pytest.mark.parametrize("name", ["hr", "effect", "status", "group"])
def test_a_subgroups_column_is_shown_whatever_its_name(name):
    model = pmm.StateTransitionModel({"ill -> dead": "p"}, initial={"ill": 1})
    at, strategies = pd.DataFrame({name: [0.5, 0.8]}), {"drug": {"p": f"p * {name}"}}
    given = {"until": 20, "params": {"p": 0.2}}
    table = pmm.cost_effectiveness(model, strategies, {}, {"ill": 1}, **given, at=at).table(
        by_group=True
    )
    assert table[name if name == "hr" else f"{name}_input"].tolist() == [0.5, 0.8]
    with pytest.raises(pmm.DataError, match="'half'"):
        pmm.cost_effectiveness(
            model, strategies, {}, {"ill": 1}, **given, at={name: ["half", "all"]}
        )
