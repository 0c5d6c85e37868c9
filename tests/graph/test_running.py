"""Sampling under every start method, Ctrl-C, containers, and what `compare` will rank."""

import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pmc_markov as pmm
from pmc_markov.compute.threads import cpu_quota
from pmc_markov.graph.versions import az
from pmc_markov.hidden.kernels.chain import chain_scores
from tests.multistate.cases import ARROWS

pytestmark = pytest.mark.usefixtures("uncompiled")
COUNTS = [[70, 20, 10], [15, 60, 25], [0, 0, 0]]
SHORT = {"tune": 100, "chains": 2, "cores": 1, "seed": 1, "progressbar": False}


@pytest.mark.slow
def test_a_script_samples_under_spawn(tmp_path):
    """As on Windows and macOS, where each new process would run an unguarded script again."""
    source = f"import pmc_markov as pmm; pmm.CycleModel({COUNTS}, 3).sample(chains=2, cores=2)"
    before = (
        "import multiprocessing as mp; mp.set_start_method('spawn', force=True); print('begun')"
    )
    (tmp_path / "script.py").write_text(f"{before}\n{source}")
    settings = os.environ | {"MPLBACKEND": "Agg"}
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, env=settings, capture_output=True, text=True,
        timeout=900,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr[-3000:]
    assert done.stdout.count("begun") == 1


@pytest.fixture
def usual_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.parametrize("when", [20, 150])
def test_ctrl_c_stops_every_chain(when, usual_handler):
    seen = []

    def count(trace, draw):
        seen.append(draw.chain)
        if len(seen) == when:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        pmm.CycleModel(COUNTS, 3).sample(300, callback=count, **SHORT)
    assert len(seen) == when


def test_ctrl_c_inside_a_kernel_is_no_system_error(usual_handler):
    given = np.full((1, 9), 1 / 9), np.full((1, 1, 9, 9), 1 / 9), np.zeros((1, 50_000, 9))
    chain_scores(*given)
    for _ in range(5):
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(0.01, signal.raise_signal, [signal.SIGINT]).start()
            while True:
                chain_scores(*given)


@pytest.mark.parametrize(
    ("files", "quota"),
    [
        ({}, np.inf),
        ({"cpu.max": "max 100000"}, np.inf),
        ({"cpu.max": "150000 100000"}, 1.5),
        ({"pod/cpu.max": "200000 100000", "pod/job/cpu.max": "400000 100000"}, 2),
        ({"cpu/cpu.cfs_quota_us": "300000", "cpu/cpu.cfs_period_us": "100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, np.inf),
    ],
)
def test_a_containers_quota(files, quota, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": "0::/pod/job"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cpu_quota(tmp_path) == quota


@pytest.mark.filterwarnings("ignore::pmc_markov.ConvergenceWarning", "ignore:.*Pareto")
def test_a_constant_term_does_not_break_loo():
    post = pmm.CycleModel(COUNTS, 3).sample(100, **SHORT)
    row = pmm.compare(post=post).loc["post"]
    terms = next(iter(post.idata.log_likelihood.data_vars.values()))
    assert row["score"] == "leave one row out"
    assert (
        terms.min(["chain", "draw"]).sum() <= row["elpd_loo"] < terms.mean(["chain", "draw"]).sum()
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*Pareto")
def test_unlike_fits_are_not_ranked():
    def model(data, formula="1"):
        formulas = dict(zip(ARROWS, [formula, "1", "1"]))
        return pmm.MultiStateModel(formulas, data, subject="subject", time="years", state="state")

    data = (
        pmm.datasets.simulated_study()
        .query("subject < 120")
        .assign(ward=lambda x: x["subject"] % 10)
    )
    fewer, whole = model(data.query("subject < 100")).fit(), model(data).fit()
    with pytest.warns(pmm.DataWarning, match="different numbers.*not ranked"):
        table = pmm.compare(whole=whole, fewer=fewer)
    assert table.index.tolist() == ["whole", "fewer"] and table["delta_aic"].isna().all()

    timed = pmm.MultiStateModel(
        ARROWS, data, subject="subject", time="years", state="state", exact_entry=["dead"]
    )
    with pytest.warns(pmm.DataWarning, match="exactly timed.*not ranked"):
        pmm.compare(whole=whole, timed=timed.fit())

    post = model(data).sample(seed=1, progressbar=False)
    table = pmm.compare(post=post, whole=whole)
    assert table["score"].to_dict() == {"post": "leave one subject out", "whole": "AIC only"}
    theirs = az.loo(post.idata)
    assert_allclose(table.loc["post", "loo_se"], theirs.se)
    with pytest.warns(pmm.ConvergenceWarning):
        by_ward = model(data, "(1 | ward)").sample(15, **SHORT | {"tune": 15})
    with pytest.warns(pmm.DataWarning, match="different kinds of score.*leave one ward out"):
        assert pmm.compare(by_ward=by_ward, post=post).index[0] == "by_ward"
