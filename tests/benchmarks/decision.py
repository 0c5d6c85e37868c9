"""Cost-effectiveness against a loop over draws, and intervals on a survival curve."""

import tracemalloc

import numpy as np
import pymc as pm

from tests.benchmarks.harness import benchmark, quiet, report, report_chains, seconds
from tests.cohort.test_warnings import relapse, survival_curve
from tests.decision import appraisals, cases


def by_loop(x, at_once=True):
    """One draw of the four strategies, with each cycle's matrix built in turn, or all at once."""
    mu = np.array(cases.DEATH_RATES[:75])
    weights = cases.WEIGHTS / 1.03 ** np.arange(76)
    totals = []
    for a, b in ((0, 0), (1, 0), (0, 1), (1, 1)):
        rates = np.array([x["r_HS1"], x["r_S1H"], x["r_S1S2"] * x["hr_B"] ** b])
        falls, recovers, worsens = 1 - np.exp(-rates)
        living = np.array(
            [[1 - falls, falls, 0], [recovers, 1 - recovers - worsens, worsens], [0, 0, 1]]
        )
        ratios, matrices = np.array([1, x["hr_S1"], x["hr_S2"]]), np.zeros((75, 4, 4))
        for t in [slice(None)] if at_once else range(75):
            dead = 1 - np.exp(-mu[t, None] * ratios)
            matrices[t, :3, :3] = (1 - dead[..., None]) * living
            matrices[t, :3, 3], matrices[t, 3, 3] = dead, 1
        shares = np.zeros((76, 4))
        shares[0, 0] = 1
        for t in range(75):
            shares[t + 1] = shares[t] @ matrices[t]
        drug = a * x["c_A"] + b * x["c_B"]
        cost = shares @ [x["c_H"], x["c_S1"] + drug, x["c_S2"] + drug, 0]
        effect = shares @ [x["u_H"], x["u_A"] if a else x["u_S1"], x["u_S2"], 0]
        fallen = shares[:-1, 0] * matrices[:, 0, 1]
        cost[1:] += 1000 * fallen + 2000 * np.diff(shares[:, 3])
        effect[1:] -= 0.01 * fallen
        totals.append([weights @ cost, weights @ effect])
    return np.array(totals)


@benchmark
def speed():
    """Sick-Sicker by age: four strategies, 75 cycles and 15 uncertain inputs."""
    uncertain = cases.uncertain_inputs()
    del uncertain["mu"]

    def ours(draws=10_000, until=75):
        return cases.sick_sicker(True, "half", uncertain=uncertain, draws=draws, until=until)

    def loop(at_once):
        drawn = pm.draw(
            [pm.distributions.shape_utils.change_dist_size(x, 10_000) for x in uncertain.values()],
            mode="FAST_COMPILE",
        )
        return [by_loop(dict(zip(uncertain, row)), at_once) for row in zip(*drawn)]

    table = cases.sick_sicker(True).table().loc[["SoC", "A", "B", "AB"], ["cost", "effect"]]
    report(
        "largest relative difference",
        abs(by_loop(cases.INPUTS) / table.values - 1).max(),
        at_most=1e-9,
    )
    own = seconds(ours, 10)
    report("10,000 draws of four strategies, the whole call, s", own)
    for at_once, name in (
        (False, "draws and cycles"),
        (True, "draws, with all cycles' matrices built at once"),
    ):
        theirs = seconds(lambda: loop(at_once), 1, warm=False)  # noqa: B023
        report(f"times faster than a NumPy loop over {name}", theirs / own, at_least=100)
    report("time for 10 times the draws", seconds(lambda: ours(100_000), 3) / own, at_most=12)
    report("time for 10 times the cycles", seconds(lambda: ours(until=750), 3) / own, at_most=12)
    peaks = []
    for until in (75, 750):
        tracemalloc.start()
        ours(until=until)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    report("memory for 10 times the cycles", peaks[1] / peaks[0], at_most=1.2)


def hip_by_loop(x, age, male, new):
    """One draw of one strategy in one subgroup, with all its cycles' matrices built at once."""
    table, k = (appraisals.MEN if male else appraisals.WOMEN).to_numpy(), np.arange(1, 61)
    dies = table[np.searchsorted(appraisals.BANDS, age + k, "right") - 1]
    scale = np.exp(x["cons"] + x["b_age"] * age + x["b_male"] * male + x["b_new"] * new)
    shape, moves = np.exp(x["ln_shape"]), np.zeros((60, 5, 5))
    moves[:, 0, 1], moves[:, 0, 4], moves[:, 3, 2] = 1 - x["omr"], x["omr"], x["rrr"]
    moves[:, 1, 2], moves[:, 1:4, 4] = (
        1 - np.exp(scale * ((k - 1) ** shape - k**shape)),
        dies[:, None],
    )
    moves[:, 2, 4], moves[:, 2, 3] = x["omr"] + dies, 1 - x["omr"] - dies
    moves[:, range(5), range(5)] = 1 - moves.sum(axis=2)
    shares = np.zeros((61, 5))
    shares[0, 0] = 1
    for t in range(60):
        shares[t + 1] = shares[t] @ moves[t]
    cost = (394, 579)[new] + x["c_revision"] * shares[1:, 2] @ 1.06**-k
    return cost, shares[1:] @ [0, x["u_well"], 0.3, 0.75, 0] @ 1.015**-k


@benchmark
def subgroups():
    """Briggs' hip model: five ages of each sex, two strategies, 60 cycles and nine inputs."""
    at = {"age": [55, 60, 65, 70, 75] * 2, "male": [0] * 5 + [1] * 5}
    sds = {"ln_shape": 0.047, "cons": 0.21, "b_age": 0.0052, "b_male": 0.11, "b_new": 0.38}
    uncertain = {name: pm.Normal.dist(appraisals.HIP[name], sd) for name, sd in sds.items()}
    uncertain |= {"omr": pm.Beta.dist(2, 98), "rrr": pm.Beta.dist(4, 96)}
    uncertain |= {"u_well": pm.Beta.dist(mu=0.85, sigma=0.03)}
    uncertain |= {"c_revision": pm.Gamma.dist(mu=5294, sigma=1487)}
    analysis, found = appraisals.hip(at, uncertain=uncertain, draws=10_000), []

    def loop():
        for x in analysis.inputs.to_dict("records"):
            each = [[hip_by_loop(x, *row, new) for new in (0, 1)] for row in zip(*at.values())]
            found.append(np.mean(each, axis=0))

    theirs = seconds(loop, 1, warm=False)
    error = abs(np.array(found)[..., 0] / analysis.draws["cost"].values - 1).max()
    report("largest relative difference", error, at_most=1e-9)
    own = seconds(lambda: appraisals.hip(at, uncertain=uncertain, draws=10_000), 5)
    report("ten subgroups by 10,000 draws, the whole call, s", own)
    report("times faster than a NumPy loop", theirs / own, at_least=100)
    grid = {"rrr": np.linspace(0.01, 0.1, 20), "b_new": np.linspace(-2, 0, 20)}
    whole = seconds(lambda: appraisals.hip(at, uncertain=uncertain), 5)
    report("a 20 by 20 grid, in analyses", seconds(lambda: analysis.vary(grid)) / whole, at_most=1)


@benchmark
def calibration():
    """Three parameters from nine targets."""
    model = cases.calibration()
    with quiet():
        report("Sick-Sicker, fit, s", seconds(model.fit))
    report_chains("Sick-Sicker", model.sample(seed=1, progressbar=False))


@benchmark
def followed():
    """One survival curve of 200 people, with 59 counts."""
    truth = np.linalg.matrix_power([[0.8, 0.2, 0], [0, 0.96, 0.04], [0, 0, 1]], 30)[0, 2]
    random, covered = np.random.default_rng(0), []
    for _ in range(200):
        with quiet():
            fit = relapse(survival_curve(random).assign(followed="all")).fit()
            dead = fit.occupancy([30]).sel(state="Death", time=30)
        covered.append(bool(dead["lower"] <= truth <= dead["upper"]))
    report("coverage of 95% intervals, 200 cohorts", np.mean(covered), 0.92, 0.98)
