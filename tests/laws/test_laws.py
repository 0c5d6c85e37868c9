"""The laws of `docs/laws.md`, over generated models of every family and every declared question.

`LAWS_ROUNDS` sets how many times each style of model is generated; a benchmark raises it.
"""

import os
import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest

import pmc_markov as pmm
from tests.laws.asking import (
    OTHERS,
    TIMES,
    ask,
    assert_same,
    has_dear_draws,
    in_plain_terms,
    questions,
)
from tests.laws.cases import GENERATORS, PLAIN, Way, case, fitted
from tests.laws.exceptions import excepted

ROUNDS = int(os.environ.get("LAWS_ROUNDS", 1))
WITH_WEIGHTS = ("multistate", "cohort", "transitions")
WITH_DATES = ("multistate", "compartment", "state_space")
WITH_UNITS = (*WITH_DATES, "cohort", "transitions", "generator")
WITH_QUESTIONS = (*WITH_UNITS, "cycle")
# What generated data happen to leave open is not under test.
pytestmark = pytest.mark.filterwarnings("ignore::pmc_markov.IdentifiabilityWarning")


def over(families, style=None):
    """Run a law on each style of these families, or on one. Elsewhere it would compare nothing."""
    cases = [
        pytest.param(
            family,
            seed,
            marks=[pytest.mark.slow] * (seed > 0 or family in ("compartment", "state_space")),
        )
        for family in families
        for seed in range(GENERATORS[family][1] * ROUNDS)
        if style is None or seed % GENERATORS[family][1] == style[family]
    ]
    return pytest.mark.parametrize("family, seed", cases)


def assert_written_otherwise(family, seed, way):
    plain, other = (pickle.dumps(case(family, seed, x).arguments) for x in (PLAIN, way))
    assert plain != other, "This would compare a model with a copy of itself."


def asked(law, family, fit):
    return [name for name in questions(fit) if not excepted(law, family, name)]


def assert_alike(law, family, seed, way, within=1e-5):
    assert_written_otherwise(family, seed, way)
    plain, other = (case(family, seed, x) for x in (PLAIN, way))
    one, two = fitted(family, seed), fitted(family, seed, way)
    if family == "simulator":
        assert abs(two.params.item() - one.params.item()) < 2 * one.summary()["se"].item()
    for name in asked(law, family, one):
        answer = in_plain_terms(ask(two, name, other, way), name, two, way)
        try:
            assert_same(answer, ask(one, name, plain), plain.simulated, within, has_dear_draws(one))
        except AssertionError as error:
            raise AssertionError(f"{name}: {error}") from None


def test_every_class_of_model_is_generated():
    kinds = {case(family, 0).kind.__name__ for family in GENERATORS}
    assert kinds == {name for name in pmm.__all__ if name.endswith("Model")}


@over(GENERATORS)
def test_names(family, seed):
    assert_alike("names", family, seed, Way(renamed=True), 1e-4)


@over(WITH_UNITS)
def test_units(family, seed):
    if family == "compartment" and seed % GENERATORS[family][1] == 4:
        pytest.skip("A delay's chances are by the unit of time.")
    assert_alike("units", family, seed, Way(unit=365.25, shift=2000), 1e-4)


@over(WITH_DATES)
def test_dates(family, seed):
    assert_alike("units", family, seed, Way(dated=True), 1e-4)


@over(WITH_QUESTIONS)
def test_company(family, seed):
    given, fit = case(family, seed), fitted(family, seed)
    for name in set(asked("company", family, fit)) - {"analysis"}:
        for key in set(TIMES) & set(questions(fit)[name]):
            crowd = ask(fit, name, given, **{key: [0.9 * given.times[0] // 1, *given.times]}).isel(
                time=[-1]
            )
            assert_same(
                ask(fit, name, given, **{key: given.times[-1:]}), crowd, given.simulated, 1e-4
            )
    if hasattr(fit, "group"):
        targets = given.arguments["targets"]
        given.arguments["targets"] = targets[targets["town"] == "york"]
        alone = given.fit()
        for name in set(asked("company", family, fit)) - {"analysis"}:
            assert_same(ask(alone, name, given), ask(fit, name, given).sel(group=["york"]), False)


@over(WITH_WEIGHTS)
def test_weights(family, seed):
    assert_alike("weights", family, seed, Way(copied=True), 1e-4)
    if family == "multistate":
        one, other = fitted(family, seed), fitted(family, seed, Way(copied=True))
        assert one.observed_moves().equals(other.observed_moves())
        assert one.goodness_of_fit()["statistic"] == pytest.approx(
            other.goodness_of_fit()["statistic"], 1e-3
        )
        given = case(family, seed)
        light = given.fit(covariance="robust")
        given.arguments["data"]["w"] *= 1000
        heavy = given.fit(covariance="robust")
        np.testing.assert_allclose(heavy.summary(), light.summary(), 1e-5, 1e-7)
        assert heavy.aic == pytest.approx(light.aic)


def counts(call, before):
    """Whether a call gives another answer, or a warning, or is refused."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pmm.DataWarning)
        try:
            return not call().equals(before) or bool(caught)
        except (pmm.ModelError, pmm.DataError):
            return True


@over(WITH_QUESTIONS)
def test_every_argument_of_a_question_counts(family, seed):
    given, fit = case(family, seed), fitted(family, seed)
    others = (
        OTHERS
        | dict.fromkeys(TIMES, given.times[:1])
        | {"at": given.other_at, "covariates": given.other_at}
    )
    others |= {"to": "ill", "infected": ["well"], "name": "no such smooth"}
    others["data"] = given.newcomers[:2] if family == "multistate" else None
    idle = []
    for name, arguments in questions(fit).items():
        before = ask(fit, name, given)
        changes = [
            {key: others[key]}
            for key in arguments
            if not excepted("inputs", family, f"{name}.{key}")
        ]
        changes += [{"at": given.at | {"stray": 1}}] * ("at" in arguments)
        idle += [
            (name, x) for x in changes if not counts(partial(ask, fit, name, given, **x), before)
        ]
    assert idle == []


@over(("multistate", "cohort", "transitions", "compartment", "state_space", "simulator"))
def test_every_name_given_to_a_model_counts(family, seed):
    idle = []
    for argument, value in case(family, seed).arguments.items():
        if isinstance(value, dict) and not excepted("inputs", family, argument):
            given = case(family, seed)
            given.arguments[argument] = value | {"stray": next(iter(value.values()))}
            names = given.kind(**case(family, seed).arguments).parameter_names
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                try:
                    model = given.kind(**given.arguments)
                except (pmm.ModelError, pmm.DataError):
                    continue
            if not (
                caught
                or "stray" in {*model.parameter_names, *getattr(model, "states", ())} - {*names}
            ):
                idle.append(argument)
    assert idle == []


@over(WITH_DATES)  # a cohort has covariates of its own, and the others have none
def test_nothing_is_filled_in_silently(family, seed):
    given, fit = case(family, seed), fitted(family, seed)
    for name in asked("assumed", family, fit):
        whole = ask(fit, name, given)
        assert not set(whole.attrs["assumed"]) & set(given.at) or "at" not in questions(fit)[name]
        if "at" in questions(fit)[name]:
            bare = ask(fit, name, given, at=None)
            assumed = {
                key: x
                for key, x in bare.attrs["assumed"].items()
                if key not in ("start", "already", "centre")
            }
            assert set(assumed) == set(given.at) and "assumed" in repr(bare)
            assert_same(ask(fit, name, given, at=assumed), bare, given.simulated)


# `tests/reference` holds the steps of the other families to exact answers.
@over(("multistate", "compartment"), style={"multistate": 1, "compartment": 0})
def test_grids(family, seed):
    finer = Way(finer=True)
    assert_written_otherwise(family, seed, finer)
    one, two = fitted(family, seed), fitted(family, seed, finer)
    allowed = 0.3 + 0.5 * case(family, seed).simulated
    assert (abs(two.params - one.params) <= allowed * one.summary()["se"]).all()


@over(WITH_QUESTIONS)  # a simulator's interval is not about its pseudo-likelihood's maximum
def test_nesting(family, seed):
    given, fit = case(family, seed), fitted(family, seed)
    slack = 1e-6 + 5 * getattr(fit, "log_likelihood_se", 0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a model that is too small fits badly, and says so
        if not len(getattr(fit, "smooths", list)()):
            assert (
                fitted(family, seed, Way(smaller=True)).log_likelihood < fit.log_likelihood + slack
            )
        table = fit.summary()
        name, row = fit.model.parameter_names[0], table.iloc[0]
        beyond = row["upper"] + 0.1 * (row["upper"] - row["estimate"])
        assert given.fit(fixed={name: beyond}).log_likelihood < fit.log_likelihood - 0.5 + slack


@over(GENERATORS)
def test_round_trips(family, seed, tmp_path):
    assert_alike("round trips", family, seed, Way(polars=True), 1e-9)
    given, fit = case(family, seed), fitted(family, seed)
    for own in (fit, fit.group("york")) if hasattr(fit, "group") else (fit,):
        own.save(tmp_path / "fit")
        for again in (pmm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(own))):
            assert again.summary().equals(own.summary())
            for name in asked("round trips", family, own):
                assert ask(again, name, given).identical(ask(own, name, given))
    for name in asked("round trips", family, fit):
        for key in set(TIMES) & set(questions(fit)[name]) if name != "analysis" else ():
            for kind in (tuple, iter, np.array):
                assert ask(fit, name, given, **{key: kind(given.times)}).equals(
                    ask(fit, name, given)
                )


@over(WITH_QUESTIONS)
def test_seeds(family, seed):
    given, fit = case(family, seed), fitted(family, seed)
    if "seed" in given.kind.fit.__code__.co_varnames and not given.simulated:
        np.testing.assert_allclose(given.fit(seed=7).params, fit.params, 1e-5, 1e-7)
    for name in set(asked("seeds", family, fit)) - {"analysis"}:
        plain, drawn = ask(fit, name, given), ask(fit, name, given, level=0.5, draws=True)
        assert drawn["estimate"].equals(plain["estimate"]) and "draw" in drawn["draws"].dims


@pytest.mark.parametrize("family", ["multistate", "cohort", "transitions"])
def test_the_parts_of_an_analysis_agree_with_its_whole(family):
    """Subgroups, a breakdown, a grid and a stated cycle are other ways to ask the same thing."""
    given, fit = case(family, 0), fitted(family, 0)
    costs = {"ill": {"drug": "price", "care": 5}, "-> ill": 30}
    options = {"initial": {"well": 1}, "draws": 2, "params": {"price": 10}, "discount": 0.1}
    options |= {"group": "york"} if hasattr(fit, "group") else {}

    def analyse(strategy, **more):
        return pmm.cost_effectiveness(fit, {"a": strategy}, costs, {"well": 1}, 4, **options | more)

    one, other = (analyse(at or {}) for at in (given.at, given.other_at))
    cost = one.table()["cost"].item()
    assert one.breakdown()["cost"].sum() == pytest.approx(cost)
    assert analyse(given.at or {}, cycle=1).table()["cost"].item() == pytest.approx(cost)
    dearer = analyse(given.at or {}, params={"price": 20}).table()["cost"].item()
    np.testing.assert_allclose(one.vary({"price": [10, 20]})["cost"].squeeze(), [cost, dearer])
    if given.at:
        at, strategy = pd.DataFrame([given.at, given.other_at]), {}
        if family == "transitions":  # there only a strategy can replace a column of covariates
            at, strategy = at.add_prefix("own_"), {name: f"own_{name}" for name in at}
        both = analyse(strategy, at=at.assign(weight=[3, 1]))
        mixed = 0.75 * cost + 0.25 * other.table()["cost"].item()
        assert both.table()["cost"].item() == pytest.approx(mixed)
