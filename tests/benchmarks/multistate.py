"""Panel models, against PyTensor's expm and R's msm."""

import tempfile
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd

import pmc_markov as pmm
from tests.benchmarks.harness import (
    alternating,
    benchmark,
    python,
    quiet,
    r_output,
    report,
    report_chains,
    seconds,
    threads,
)
from tests.multistate.cases import CAV, CAV_ARROWS, SPLINE, transplant_model


def msm_seconds(data, rates, covariates):
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        data.to_csv(file.name, index=False)
        call = (
            "msm(state ~ years, PTNUM, data = d, qmatrix = q, gen.inits = TRUE, covariates = ~ "
            f"{covariates}, deathexact = nrow(q), control = list(fnscale = 4000, maxit = 10000))"
        )
        code = f"d <- read.csv('{file.name}'); q <- rbind({rates});"
        code += f"cat(min(replicate(2, system.time({call})[3])))"
        output = r_output(code, "msm")
    return output and float(output)


@benchmark
def gradient():
    """Value and gradient on CAV with a covariate that differs in each interval, on one thread."""
    import pytensor
    import pytensor.tensor as pt

    from pmc_markov.multistate.graph.ops import subject_log_likelihoods
    from pmc_markov.multistate.graph.predictors import entry_slopes

    cav = pmm.datasets.cav()
    model = pmm.MultiStateModel(dict.fromkeys(CAV_ARROWS, "age"), cav, **CAV, exact_entry=4)
    pairs = cav.join(cav.groupby("PTNUM").shift(-1), rsuffix="_next").dropna(subset="state_next")
    before = pairs["state"].values - 1
    after = pairs["state_next"].values.astype(int) - 1
    b, rows = pt.vector("b", shape=(14,)), np.arange(len(pairs))
    rates = pt.exp(b[::2] + pairs["age"].values[:, None] * b[1::2])
    q = (rates @ model._study.graph.generator(np.eye(7)).reshape(7, 16)).reshape((-1, 4, 4))
    gaps = (pairs["years_next"] - pairs["years"]).values
    p = pt.linalg.expm(q * gaps[:, None, None])[rows, before]
    theirs = pt.log(pt.where(after == 3, (p * q[:, :, 3]).sum(axis=1), p[rows, after])).sum()
    intervals = model._likelihood.intervals
    slopes = entry_slopes(intervals, model._coefficients, b)
    ours = subject_log_likelihoods(intervals.blocks, intervals.regression, slopes).sum()
    at = model.fit().params.values + 1e-3
    functions = [
        pytensor.function([b], [x, pt.grad(x, b)], trust_input=True) for x in (theirs, ours)
    ]
    np.testing.assert_allclose(functions[0](at)[1], functions[1](at)[1], rtol=1e-7)
    x = model._coefficients.standardise(at)
    with threads(1):
        calls = [
            partial(functions[0], at),
            partial(functions[1], at),
            partial(model._likelihood, x, 1),
        ]
        slow, fast, bare = alternating(calls, [10, 100, 100], 20)
    report("our Op, microseconds", 1e6 * fast)
    report("PyTensor's expm over our Op", slow / fast, at_least=35)
    report("PyTensor's expm over the kernel that fit() calls", slow / bare)


@benchmark
def against_msm():
    """From table to standard errors, for CAV with dage on all seven arrows."""
    cav = pmm.datasets.cav()
    if theirs := msm_seconds(cav, "c(0,1,0,1), c(1,0,1,1), c(0,1,0,1), 0", "dage"):
        formulas = dict.fromkeys(CAV_ARROWS, "dage")
        ours = seconds(
            lambda: pmm.MultiStateModel(formulas, cav, **CAV, exact_entry=4).fit().summary()
        )
        report("our seconds", ours)
        report("msm over ours", theirs / ours, at_least=50)


@benchmark
def posterior_against_msm():
    """Default sample() and plot(), for CAV with dage on all seven arrows; kernels are cached."""
    cav = pmm.datasets.cav()

    def model():
        return pmm.MultiStateModel(dict.fromkeys(CAV_ARROWS, "dage"), cav, **CAV, exact_entry=4)

    fits = []
    ours = seconds(lambda: fits.append(model().sample(seed=len(fits), progressbar=False)), 2)
    report("our seconds", ours)
    for fit in fits:
        report_chains("CAV with dage", fit)
        report("least effective sample size", fit.summary()["ess"].min(), at_least=1000)
    if theirs := msm_seconds(cav, "c(0,1,0,1), c(1,0,1,1), c(0,1,0,1), 0", "dage"):
        report("msm's seconds", theirs)
        report("msm over ours", theirs / ours, at_least=4)
    fitting = seconds(lambda: model().fit().summary())
    report("plot over fit", seconds(model().fit().plot) / fitting, at_most=10)


def elsa_like():
    """1,000 people seen every two years, with rates matched to Table 3 of Eletti et al."""
    counts = np.array(
        [
            [225, 194, 58, 5, 11],
            [209, 600, 384, 54, 46],
            [59, 383, 732, 152, 94],
            [8, 42, 117, 154, 70],
        ]
    )
    arrows = [f"{s} -> {t}" for s in range(1, 5) for t in (s - 1, s + 1, 5) if t > 0]
    arrows, options = list(dict.fromkeys(arrows)), CAV | {"exact_entry": None}
    pairs = np.repeat(np.argwhere(counts) + 1, counts.ravel(), axis=0)
    table = pd.DataFrame(
        {"PTNUM": np.repeat(range(len(pairs)), 2), "years": np.tile([0, 2], len(pairs))}
    )
    rates = pmm.MultiStateModel(arrows, table.assign(state=pairs.ravel()), **options).fit().params
    random = np.random.default_rng(0)
    plan = pd.DataFrame(
        {"PTNUM": np.repeat(range(1000), 5), "years": np.tile(2.0 * np.arange(5), 1000)}
    )
    plan["years"] += np.repeat(random.uniform(0, 30, 1000), 5) + random.uniform(-0.3, 0.3, 5000)
    plan["state"] = np.repeat(
        random.choice([1, 2, 3, 4], 1000, p=counts.sum(axis=1) / counts.sum()), 5
    )
    options["exact_entry"] = 5
    data = pmm.MultiStateModel(arrows, plan, **options).simulate(rates, seed=0)
    return dict.fromkeys(arrows, "s(years, bs='cr', k=10)"), data, options


@benchmark
def splines():
    """Spline fits with smoothing, over msm's time for the log-linear illness-death model."""
    data = pmm.datasets.cav_illness_death()
    if unit := msm_seconds(data, "c(0,1,1), c(0,0,1), 0", "years + dage + pdiag"):
        report("msm, seconds", unit)
        report("max_step=None", seconds(lambda: transplant_model(data).fit()) / unit, at_most=1)
        report(
            "the default",
            seconds(lambda: transplant_model(data, max_step="auto").fit(), 2) / unit,
            at_most=10,
        )
        formulas, study, options = elsa_like()
        with quiet():
            took = seconds(
                lambda: print(
                    "  converged:", pmm.MultiStateModel(formulas, study, **options).fit().converged
                ),
                1,
                False,
            )
        report(f"five states, ten smooths, {len(study):,} rows", took / unit, at_most=30)


def large_study(rows):
    """Five states and ten arrows, with two covariates that differ in each row."""
    arrows = [f"{s} -> {t}" for s in range(1, 5) for t in (s - 1, s + 1, 5) if t > 0]
    formulas = dict.fromkeys(arrows, "x + y")
    random = np.random.default_rng(0)
    count = rows // 7
    plan = pd.DataFrame(
        {"PTNUM": np.repeat(range(count), 8), "state": np.repeat(np.arange(count) % 4 + 1, 8)}
    )
    plan["years"] = random.uniform(0.5, 1.5, (count, 8)).cumsum(axis=1).ravel()
    plan[["x", "y"]] = random.normal(size=(len(plan), 2))
    model = pmm.MultiStateModel(formulas, plan, **CAV, exact_entry=5)
    truth = {
        n: (-3.7 if "5:" in n else -1.5) if "Inter" in n else 0.2 for n in model.parameter_names
    }
    return formulas, model.simulate(truth, seed=0)


@benchmark
def scaling():
    """Time and memory for 100,000 rows and for a million, with 30 coefficients."""
    costs = []
    for rows in (10**5, 10**6):
        formulas, data = large_study(rows)

        def run(formulas=formulas, data=data):
            return pmm.MultiStateModel(formulas, data, **CAV, exact_entry=5).fit()

        took = seconds(run, 2, warm=False)
        tracemalloc.start()
        run()
        costs.append(np.array([took, tracemalloc.get_traced_memory()[1]]))
        tracemalloc.stop()
    report(f"{len(data):,} rows, seconds", took)
    with threads(1):
        report("one thread over all", seconds(run, 1, warm=False) / took)
    for name, ratio in zip(("time", "memory"), costs[1] / costs[0]):
        report(f"{name} for ten times the rows", ratio, at_most=12)
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        data.to_csv(file.name, index=False)
        code = (
            f"import pandas, pmc_markov as pmm; d = pandas.read_csv('{file.name}');"
            f"pmm.MultiStateModel({formulas}, d, **{CAV}, exact_entry=5).fit();"
            "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
        )
        report("peak of a whole process, GB", int(python(code).stdout) / 1e6, at_most=2)


@benchmark
def start_up():
    """A new process that imports the package and fits CAV."""
    code = "import pmc_markov as pmm; data = pmm.datasets.cav();"
    code += f"pmm.MultiStateModel({CAV_ARROWS}, data, **{CAV}, exact_entry=4).fit()"
    report(
        "cached, over `import pymc`",
        seconds(lambda: python(code), 3) / seconds(lambda: python("import pymc"), 3),
        at_most=2,
    )
    with tempfile.TemporaryDirectory() as cache:
        said = []
        took = seconds(
            lambda: said.append(python(code, NUMBA_CACHE_DIR=cache).stderr), 1, warm=False
        )
    report("the first ever fit, seconds", took, at_most=60)
    report("notices that it is compiling", said[0].count("compiling"), at_least=1)


@benchmark
def sampling():
    """Default sample(), and LOO for the constant, log-linear and spline models."""
    cav = pmm.MultiStateModel(CAV_ARROWS, pmm.datasets.cav(), **CAV, exact_entry=4)
    report_chains("CAV", cav.sample(seed=1, progressbar=False))
    data, fits = pmm.datasets.cav_illness_death(), {}
    for name, formula in {
        "constant": "dage + pdiag",
        "linear": "years + dage + pdiag",
        "spline": SPLINE,
    }.items():
        fits[name] = transplant_model(data, formula).sample(seed=1, progressbar=False)
        report_chains(name, fits[name])
    with quiet():
        print(pmm.compare(**fits).round(1).to_string())
