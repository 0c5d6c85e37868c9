"""Timing, and reporting figures against their targets."""

import contextlib
import functools
import multiprocessing
import os
import shutil
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

from threadpoolctl import threadpool_limits

BENCHMARKS, MISSED = {}, []
ROOT = Path(__file__).parents[2]


def benchmark(function):
    BENCHMARKS[f"{function.__module__.split('.')[-1]}.{function.__name__}"] = function
    return function


def report(what, value, at_least=None, at_most=None):
    too_low = at_least is not None and not value >= at_least
    missed = too_low or (at_most is not None and not value <= at_most)
    bounds = [
        f"{word} {x:g}"
        for word, x in (("at least", at_least), ("at most", at_most))
        if x is not None
    ]
    verdict = f"  [{'MISSED' if missed else 'met'}: {', '.join(bounds)}]" if bounds else ""
    print(f"  {what}: {value:,.4g}{verdict}", flush=True)
    if missed:
        MISSED.append(what)


def seconds(function, repeats=5, warm=True):
    """The shortest of several runs, after one that is not timed."""
    if warm:
        function()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def alternating(functions, repeats, rounds=10):
    """`seconds` for each function, in turns, so that all meet the machine's same moods."""
    turns = [[seconds(f, n) for f, n in zip(functions, repeats)] for _ in range(rounds)]
    return [min(times) for times in zip(*turns)]


@contextlib.contextmanager
def threads(count):
    """For our kernels, and for BLAS, whose idle threads would slow a baseline on small matrices."""
    with mock.patch.dict(os.environ, PMC_MARKOV_THREADS=str(count)), threadpool_limits(count):
        yield


@contextlib.contextmanager
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def in_processes(function, items):
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(function, items))


def python(code, executable=sys.executable, **environment):
    """Run code in a new process, and return the completed process."""
    env = os.environ | environment
    return subprocess.run(
        [executable, "-c", code], check=True, capture_output=True, text=True, env=env
    )


def r_output(code, package):
    """What R prints, or None where R or the package is absent."""
    if shutil.which("Rscript"):
        run = subprocess.run(
            ["Rscript", "-e", f"library({package}); {code}"], capture_output=True, text=True
        )
        if run.returncode == 0:
            return run.stdout
    print(f"  skipped: R with {package} is not installed")
    return None


def report_chains(what, posterior):
    report(f"{what}, largest R-hat", posterior.summary()["r_hat"].max(), at_most=1.01)
    report(f"{what}, divergences", int(posterior.idata.sample_stats["diverging"].sum()), at_most=0)


@functools.cache
def pypomp(script):
    """What one of the scripts in peers/ prints, in an environment of its own; or None."""
    home = Path(".venv-pypomp")
    try:
        if not (home / "ready").exists():
            subprocess.run([sys.executable, "-m", "venv", home], check=True)
            subprocess.run([home / "bin/pip", "install", "--quiet", "pypomp"], check=True)
            (home / "ready").touch()
    except subprocess.CalledProcessError:
        print("  skipped: pypomp could not be installed")
        return None
    code = (Path(__file__).parent / "peers" / f"pypomp_{script}.py").read_text()
    return python(code, str(home / "bin/python")).stdout.strip()
