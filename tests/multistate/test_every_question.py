"""Every question, plot and check, under every kind of model, against counts of simulated lives.

People go from well to ill to dead, or straight to dead. The simulator draws each stay by inverting
its cumulative hazard, and shares nothing with the package.
"""

import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pmc_markov as pmm
from pmc_markov.inference.questions import questions_of

STATES = ["well", "ill", "dead"]
ARROWS = ["well -> ill", "well -> dead", "ill -> dead"]
PLAIN = {f"{arrow}: Intercept": x for arrow, x in zip(ARROWS, np.log([0.25, 0.08, 0.3]))}
FEATURES = {
    "frailty": {"well -> ill: log_sd(id)": 0.3},
    "clock": {"well -> ill: log(time_in_state)": 0.5, "ill -> dead: log(time_in_state)": -0.3},
    "phases": {"well: log_shape": np.log(2.0)},
    "hidden": {"ill recorded as well: Intercept": -1.5, "initial ill: Intercept": -1.0},
}
MIXTURES = ["frailty+clock", "frailty+phases", "frailty+hidden", "phases+hidden"]
KINDS = [*FEATURES, *(pytest.param(kind, marks=pytest.mark.slow) for kind in MIXTURES)]
YEARS, MANY, ERRORS = 6, 200_000, 4.5  # the last is in standard errors
each_kind = pytest.mark.parametrize("kind", KINDS)


class Lives(NamedTuple):
    fell: np.ndarray  # infinite for those who are never ill
    died: np.ndarray

    def state_at(self, time):
        return np.where(self.died <= time, 2, 1 * (self.fell <= time))

    @property
    def left(self):
        return np.minimum(self.fell, self.died)


def lives(params, x, random, frail=True, ill=False):
    def stay(arrow, log_rate):
        power = 1 + params.get(f"{arrow}: log(time_in_state)", 0)
        return (power * random.exponential(size=len(x)) / np.exp(log_rate)) ** (1 / power)

    spread = np.exp(params.get("well -> ill: log_sd(id)", -np.inf)) * frail
    logs = [params[f"{arrow}: Intercept"] + 0 * x for arrow in ARROWS]
    logs[0] += params["well -> ill: x"] * x + spread * random.normal(size=len(x))
    to_ill, to_dead, sick = map(stay, ARROWS, logs)
    left = np.minimum(to_ill, to_dead)
    if "well: log_shape" in params:
        shape = np.exp(params["well: log_shape"])
        left = random.gamma(shape, 1 / shape, len(x)) / np.exp(logs[:2]).sum(axis=0)
    fell = np.where(ill, 0, np.where(to_ill < to_dead, left, np.inf))
    return Lives(fell, np.where(np.isfinite(fell), fell + sick, left))


def recorded(params, state, random):
    missed = expit(params.get("ill recorded as well: Intercept", -np.inf))
    return np.where((state == 1) & (random.random(len(state)) < missed), 0, state)


def starts_ill(params, count, random):
    return random.random(count) < expit(params.get("initial ill: Intercept", -np.inf))


@functools.cache
def study(kind, count=1500):
    """A fit, and its table with each row's `true` state."""
    random, x = np.random.default_rng(1), np.arange(count) % 2
    params = PLAIN | {"well -> ill: x": 0.6}
    params |= {key: value for name in kind.split("+") for key, value in FEATURES[name].items()}
    life = lives(params, x, random, ill=starts_ill(params, count, random))
    visits = [0, YEARS] if "clock" in kind else range(YEARS + 1)
    times = [np.full(count, time, float) for time in visits] + [life.died]
    times += [life.fell] * ("clock" in kind)
    rows = pd.concat(
        pd.DataFrame({"id": range(count), "x": x, "t": t, "true": life.state_at(t)})[
            t <= np.minimum(life.died, YEARS)
        ]
        for t in times
    ).reset_index(drop=True)
    rows["state"] = np.array(STATES, object)[recorded(params, rows["true"], random)]
    unclear = (rows["true"] < 2) & (rows["t"] > 0) & (random.random(len(rows)) < 0.2)
    rows.loc[unclear & ("clock" not in kind), "state"] = "alive"
    options = {"exact_entry": ["dead"], "censored": {"alive": STATES[:2]}, "follow_up": YEARS}
    formulas = dict(zip(ARROWS, ["x" + " + (1 | id)" * ("frailty" in kind), "1", "1"]))
    if "clock" in kind:
        options = {"exact_times": True, "follow_up": YEARS}
        formulas |= {arrow: f"{formulas[arrow]} + log(time_in_state)" for arrow in ARROWS[::2]}
    if "phases" in kind:
        options["sojourn"] = {"well": "gamma"}
    if "hidden" in kind:
        rows.loc[rows["t"] == 0, "state"] = "alive"
        options |= {"misclassified": ["ill -> well"], "initial": "estimate"}
    model = pmm.MultiStateModel(formulas, rows, subject="id", time="t", state="state", **options)
    # These data say little of a shape or a spread, and both must be large enough to matter.
    held = {name: value for name, value in params.items() if "log_s" in name}
    fit = model.fit(fixed=held or None)
    assert (
        abs(fit.params - pd.Series(params)[fit.params.index]) <= ERRORS * fit.summary()["se"] + 1e-9
    ).all()
    return fit, rows


@functools.cache
def cohort(kind, x=1, already=0, frail=True):
    """Lives at the fitted values, of people who have been well for some time already."""
    life = lives(study(kind)[0].params, np.full(MANY, float(x)), np.random.default_rng(2), frail)
    return Lives(*(times[life.left > already] - already for times in life))


def assert_mean(answer, counts):
    error = np.std(counts) / np.sqrt(len(counts))
    assert float(answer) == pytest.approx(np.mean(counts), abs=ERRORS * error)


def ill_time(life, until, discount=1e-9):
    begin, end = (np.minimum(np.minimum(x, life.died), until) for x in life)
    return (np.exp(-discount * begin) - np.exp(-discount * end)) / discount


TO_ILL = {"source": "well", "target": "ill"}
# Each question's arguments, the part of its answer that is checked, and that quantity in one life.
PROJECTED = {
    "transition_probabilities": ([3], TO_ILL, lambda life: life.state_at(3) == 1),
    "time_in_states": ([4], TO_ILL, lambda life: ill_time(life, 4)),
    "expected_visits": ([3], TO_ILL, lambda life: life.fell < 3),
    "ever_reaches": ([np.inf], TO_ILL, lambda life: np.isfinite(life.fell)),
    "staying": ([2], {"state": "well"}, lambda life: life.left > 2),
    "sojourn_times": ([], {"state": "well"}, lambda life: life.left),
    "next_state": ([], TO_ILL, lambda life: np.isfinite(life.fell)),
    "first_passage": (["dead"], {"source": "well"}, lambda life: life.died),
}


def test_every_question_and_plot_is_here():
    source = Path(__file__).read_text()
    plots = [name for name in vars(pmm.MultiStateFit) if name.startswith("plot")]
    asked = set(questions_of(pmm.MultiStateFit)) - {"term"}  # which reads only coefficients
    assert [x for x in (*asked, *plots) if x not in PROJECTED and f"fit.{x}(" not in source] == []


def stays_so_far(kind):
    return [0] if kind == "hidden" else [0, 2]


@each_kind
@pytest.mark.parametrize("name", PROJECTED)
def test_a_projection(kind, name):
    arguments, part, count = PROJECTED[name]
    # Each kind alone has no time already spent too; mixtures have only the harder case.
    for already in stays_so_far(kind)[-1 if "+" in kind else 0 :]:
        answer = getattr(study(kind)[0], name)(*arguments, at={"x": 1}, already=already).sel(part)
        assert_mean(answer["estimate"], count(cohort(kind, 1, already)))
        assert answer["lower"] < answer["estimate"] < answer["upper"]


@each_kind
def test_a_decision_and_its_trace(kind):
    for already in stays_so_far(kind):
        analysis = pmm.cost_effectiveness(
            study(kind)[0], {"a": {"x": 1}}, {"well -> ill": 1}, {"ill": 1}, until=5, discount=0.1,
            initial={"well": 1}, already=already, params=study(kind)[0].params, draws=2,
        )  # fmt: skip
        life, rate, table = cohort(kind, 1, already), np.log(1.1), analysis.table()
        assert_mean(table["effect"].item(), ill_time(life, 5, rate))
        assert_mean(table["cost"].item(), np.exp(-rate * life.fell) * (life.fell < 5))
        assert_mean(analysis.occupancy().loc[("a", 3), "ill"], life.state_at(3) == 1)


def crude_rate(kind, x):
    """Moves to ill over time at risk, at no frailty; around a stay of 1 if the clock matters."""
    life = cohort(kind, x, frail=False)
    low, high = (0.9, 1.1) if "clock" in kind else (0, np.inf)
    moves = ((low < life.fell) & (life.fell < high)).sum()
    return moves / (life.left.clip(low, high) - low).sum(), moves**-0.5


@each_kind
def test_rates_and_their_ratios(kind):
    fit, (rate, error), (other, other_error) = (
        study(kind)[0],
        crude_rate(kind, 1),
        crude_rate(kind, 0),
    )
    answer = fit.rates({"x": 1}, times=1).sel(TO_ILL)
    assert float(answer["estimate"]) == pytest.approx(rate, rel=ERRORS * error)
    line = fit.plot_rates({"x": 1}, times=[1, 2])[0].lines[0]
    assert line.get_ydata()[0] == pytest.approx(rate, rel=ERRORS * error)
    if "phases" in kind:
        ratio = cohort(kind, 1, frail=False).left.mean() / cohort(kind, 0, frail=False).left.mean()
        assert fit.time_ratios({"x": 0})["estimate"].item() == pytest.approx(ratio, rel=0.01)
    else:
        within = ERRORS * np.hypot(error, other_error)
        assert fit.hazard_ratios()["estimate"].sel(parameter="well -> ill: x") == pytest.approx(
            rate / other, rel=within
        )


@each_kind
def test_a_contrast_and_the_plots_of_chances(kind):
    fit, ill = study(kind)[0], [1.0 * (cohort(kind, x).state_at(3) == 1) for x in (0, 1)]
    contrast = fit.contrast("transition_probabilities", 3, at={"x": 1}, versus={"x": 0})
    assert_mean(contrast["estimate"].sel(TO_ILL), ill[1] - ill[0])
    lines = fit.plot_transition_probabilities({"x": 1}, times=[0, 3])[0].lines
    assert_mean(lines[1].get_ydata()[1], ill[1])
    corners = fit.plot_occupancy(at={"x": 1}, times=[0, 3]).collections[1].get_paths()[0].vertices
    assert_mean(np.ptp(corners[corners[:, 0] == 3, 1]), ill[1])


@each_kind
def test_prevalence_and_misclassification(kind):
    (fit, rows), random = study(kind), np.random.default_rng(3)
    ill = starts_ill(fit.params, MANY, random)
    true = lives(fit.params, np.arange(MANY) % 2.0, random, ill=ill).state_at(3)
    seen = recorded(fit.params, true, random)
    shares = fit.prevalence([3]).sel(time=3, state="ill")
    assert_mean(shares["estimate"], seen == 1)
    assert_mean(shares["observed"], (seen == 1)[: rows["id"].nunique()])
    assert_mean(fit.plot(times=[0, 3]).lines[2].get_ydata()[1], seen == 1)
    missed = fit.misclassification()["estimate"].sel(source="ill", target="well")
    assert_mean(missed, seen[true == 1] == 0)


@each_kind
def test_the_states_behind_the_rows(kind):
    fit, rows = study(kind)
    chances, likeliest = fit.state_probabilities(), fit.most_likely_states()
    true = np.eye(3)[rows["true"]]
    is_chosen = likeliest.to_numpy()[:, None] == np.array(STATES)
    # A calibrated chance has no mean error, whatever function of the rows weighs it.
    for weights in (np.eye(3)[1], chances.to_numpy(), is_chosen):
        errors = pd.Series(((true - chances.to_numpy()) * weights).sum(axis=1)).groupby(rows["id"])
        assert abs(errors.sum().mean()) <= ERRORS * errors.sum().sem() + 1e-12
    assert (true * is_chosen).sum() >= 0.98 * true[range(len(true)), chances.values.argmax(1)].sum()


@each_kind
def test_an_outlook_is_calibrated_given_the_rows_so_far(kind):
    fit, rows = study(kind)
    rows = rows[rows["id"] < (60 if "clock" in kind else 600)].sort_values("t")
    later, known = rows[rows["t"] <= 4].groupby("id")["true"].last(), rows[rows["t"] <= 2]
    if "clock" in kind:  # to have no row of a move is to be known not to have moved
        latest = known.groupby("id").tail(1)
        known = pd.concat([known, latest[latest["true"] < 2].assign(t=2.0)])
    chances = fit.predict(known, 4)["estimate"].to_numpy()
    for weights in (np.eye(3)[1], chances):
        errors = pd.Series(((np.eye(3)[later] - chances) * weights).sum(axis=1))
        assert abs(errors.mean()) <= ERRORS * errors.sem()
    line = fit.plot_prediction(known[known["id"] == 0], [3, 4]).lines[0]
    assert line.get_ydata()[-1] == pytest.approx(chances[0, 0], abs=2e-4)


@each_kind
def test_the_checks_accept_a_true_model(kind):
    fit, rows = study(kind)
    result = fit.goodness_of_fit()
    deaths = result.attrs["table"].query("target == 'dead'")[["observed", "expected"]].sum()
    assert deaths["observed"] == (rows["true"] == 2).sum() == fit.observed_moves()["dead"].sum()
    assert abs(deaths["expected"] - deaths["observed"]) < ERRORS * np.sqrt(deaths["observed"])
    assert result["p_value"] > 0.01
