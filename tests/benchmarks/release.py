"""Where users wait: this checkout against the last release, in turns, each in its own process."""

import contextlib
import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.benchmarks.harness import ROOT, benchmark, report

RELEASE = "0e9c199"
WORKLOADS = Path(__file__).parent / "peers" / "workloads.py"


@functools.cache
def released():
    """A folder with the release's files. It is kept, with the kernels that get compiled in it."""
    home = ROOT / f".venv-{RELEASE}"
    if not home.exists():
        files = subprocess.run(
            ["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True
        )
        home.mkdir()
        subprocess.run(["tar", "x"], input=files.stdout, cwd=home, check=True)
    return home


@contextlib.contextmanager
def timer(home, **environment):
    """Yield a function from a workload to its seconds, with the package that is in `home`."""
    env = os.environ | {"PYTHONPATH": str(home), "PMC_MARKOV_THREADS": "1"} | environment
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, WORKLOADS], cwd=home, env=env, **pipes) as process:

        def seconds(workload):
            print(workload, file=process.stdin, flush=True)
            return next(float(x.split()[1]) for x in process.stdout if x.startswith("seconds "))

        yield seconds


def in_turns(workloads, rounds):
    """Yield each workload with its shortest time here, and that over the release's."""
    with timer(ROOT) as ours, timer(released()) as theirs:
        for workload in workloads:
            now, before = map(
                min, zip(*((ours(workload), theirs(workload)) for _ in range(rounds)))
            )
            yield workload, now, now / before


@benchmark
def gradient():
    """Value and gradient of a user's PyMC model, with a covariate on every arrow."""
    cav = ["gradient panel", "gradient observe"]
    chains = [f"gradient panel {states}" for states in (3, 5, 8)]
    for workload, seconds, ratio in in_turns(cav + chains, 12):
        most = 0.5 if workload in cav else 1
        report(f"{workload}, {1e6 * seconds:.0f} µs, over the release's", ratio, at_most=most)


@benchmark
def counties():
    """3,142 counties, from tables to standard errors."""
    *_, (_, seconds, ratio) = in_turns(["counties 300", "counties 3142"], 2)
    report(f"{seconds:.1f} s, over the release's", ratio, at_most=0.5)


@benchmark
def outlooks():
    """`predict` for all 622 of CAV's subjects at 20 times, with intervals."""
    with timer(ROOT) as ours, timer(released()) as theirs:
        turns = [(theirs("whole_fit"), ours("outlooks 1"), ours("outlooks 10")) for _ in range(4)]
    fit, once, tenfold = map(min, zip(*turns))
    report(f"{once:.2f} s, over the release's fit", once / fit, at_most=10)
    report("ten times the subjects, over once", tenfold / once, at_most=12)


def _cold(home, workload, cache):
    """A workload's seconds in a new process, with one cache empty."""
    with tempfile.TemporaryDirectory() as empty:
        setting = f"base_compiledir={empty}" if cache == "PYTENSOR_FLAGS" else empty
        with timer(home, **{cache: setting}) as seconds:
            return seconds(workload)


@benchmark
def first_fit():
    """CAV's first fit, with no kernel cached."""
    turns = [
        [_cold(x, "first_fit", "NUMBA_CACHE_DIR") for x in (ROOT, released())] for _ in range(2)
    ]
    ours, theirs = map(min, zip(*turns))
    report(f"{ours:.1f} s, over the release's", ours / theirs, at_most=0.85)


@benchmark
def first_map():
    """The first find_MAP, with our kernels cached and PyTensor's cache empty."""
    with timer(ROOT) as seconds:
        seconds("first_map panel")
    plain = _cold(ROOT, "first_map regression", "PYTENSOR_FLAGS")
    for route in ("panel", "observe"):
        ours = _cold(ROOT, f"first_map {route}", "PYTENSOR_FLAGS")
        report(f"{route}, {ours:.1f} s, over a regression's", ours / plain, at_most=2)
