"""A fit whose parameters are all fixed, as a published model's are."""

import numpy as np
import pytest

import pmc_markov as pmm
from tests.families import FAMILIES, cohort, fitted

EXACT = ["multistate", "cohort", "cycle", "transitions", "generator"]


@pytest.mark.parametrize("family", EXACT)
def test_it_answers_at_those_values_with_no_uncertainty(family, tmp_path):
    (build, _, question), free = FAMILIES[family], fitted(family)
    fit = build().fit(fixed=free.params)
    assert fit.converged and fit.edf == 0 and (fit.summary()["se"] == 0).all()
    assert fit.log_likelihood == pytest.approx(free.log_likelihood)
    fit.save(tmp_path / "fit")
    for each in fit, pmm.load(tmp_path / "fit"):
        for part in "estimate", "lower", "upper":
            np.testing.assert_allclose(question(each)[part], question(free)["estimate"], atol=1e-9)
    assert "converged" in repr(fit) and fit.plot() is not None
    assert np.ptp(fit.idata.posterior["params"].values, axis=1).max() < 1e-12
    with pytest.raises(pmm.ModelError, match="was fixed"):
        fit.profile(fit.params.index[0])


@pytest.mark.parametrize("pooling", ["none", "partial"])
def test_groups_all_take_the_fixed_values(pooling):
    values = fitted("cohort").params
    with pytest.warns(pmm.DataWarning, match="overdispersed in group 'b'"):
        fit = cohort(group="town", pooling=pooling).fit(fixed=values)
    np.testing.assert_allclose(fit.params, np.tile(values, 2))
    assert fit.log_likelihood == pytest.approx(fit.model.log_likelihood(values)) and repr(fit)


def test_a_published_model_serves_a_decision():
    fit = FAMILIES["multistate"][0]().fit(fixed=fitted("multistate").params)
    analysis = pmm.cost_effectiveness(fit, {"a": {}}, {}, {"well": 1}, 5, 0, initial={"well": 1})
    years = fit.time_in_states(5)["estimate"][0, 0]
    np.testing.assert_allclose(analysis.draws["effect"], float(years))


def test_the_chances_of_moving_settle_a_matrix():
    model = pmm.CycleModel([[80, 20], [15, 85]], 3)
    fit = model.fit(fixed=dict(zip(model.parameter_names[1:3], [0.1, 0.05])))
    np.testing.assert_allclose(fit.matrix, [[0.9, 0.1], [0.05, 0.95]])
    assert 0.05 < fit.goodness_of_fit()["p_value"] <= 1 and len(fit.modes) == 1


def test_a_smooth_is_held_whole_or_not_at_all():
    free = fitted("multistate")
    smooth = free.params.filter(like="s(age)")
    fit = free.model.fit(fixed=smooth)
    np.testing.assert_allclose(fit.params, free.params, atol=1e-4)
    assert fit.smoothing == {} and fit.smooths()["p_value"].isna().all()
    with pytest.raises(pmm.ModelError, match="Fix all of that smooth's"):
        free.model.fit(fixed=smooth[-1:])


def test_values_that_rule_out_the_data_get_a_warning():
    model = pmm.GeneratorModel([[80, 20], [15, 85]], 3)
    with pytest.warns(pmm.DataWarning, match="impossible at the fixed values"):
        fit = model.fit(fixed=dict.fromkeys(model.parameter_names, 0))
    assert fit.log_likelihood == -np.inf and not fit.converged
