"""Reading tables: its cost against pandas, and long runs of generated and damaged files."""

import tempfile
import time
import tracemalloc
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from tests.benchmarks.harness import benchmark, python, report
from tests.tables import generated

# In a process of its own, so that the peak of memory is the reader's.
_READ = """
import re, time, pandas as pd, pmc_markov as pmm
def memory(kind):
    return int(re.search(kind + r":\\s+(\\d+)", open("/proc/self/status").read())[1]) / 1024
def read(path):
    return {call}
read({small!r})
before, times = memory("VmRSS"), []
for _ in range(3):
    began = time.perf_counter()
    read({path!r})
    times.append(time.perf_counter() - began)
    peak = memory("VmHWM") if len(times) == 1 else peak
print(min(times), peak - before)
"""


def _visits(rows):
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "subject": np.arange(rows) // 8,
            "years": random.uniform(0, 20, rows).round(4),
            "state": random.choice(["well", "ill", "dead"], rows),
            "age": random.normal(60, 10, rows),
            "seen": pd.Timestamp("2001-01-01")
            + pd.to_timedelta(random.integers(0, 7000, rows), "D"),
        }
    )


def _cost(call, path, small):
    return np.array(python(_READ.format(call=call, path=path, small=small)).stdout.split(), float)


@benchmark
def million_rows():
    """A file of five columns, against `pandas.read_csv` when that is told the file's form."""
    forms = {"plain": ({}, ""), "European": ({"sep": ";", "decimal": ","}, "%d/%m/%Y")}
    with tempfile.TemporaryDirectory() as folder:
        for name, (marks, dates) in forms.items():
            small, quarter, whole = (f"{folder}/{rows}.csv" for rows in (100, 250_000, 10**6))
            for path in small, quarter, whole:
                table = _visits(int(Path(path).stem))
                table.to_csv(path, index=False, date_format=dates or None, **marks)
            told = marks | {"parse_dates": ["seen"], "date_format": dates or "ISO8601"}
            ours, less = (_cost("pmm.read_table(path)", path, small) for path in (whole, quarter))
            theirs = _cost(f"pd.read_csv(path, **{told})", whole, small)
            print(f"  {name}: {ours[0]:.2f} s and {ours[1]:.0f} MB")
            report(f"{name}: time over pandas'", ours[0] / theirs[0], at_most=2)
            report(f"{name}: memory over pandas'", ours[1] / theirs[1], at_most=2)
            report(f"{name}: time for four times the rows", ours[0] / less[0], at_most=5)


@benchmark
def generated_files():
    """1,500 text files in many locales, and 20 of each other format."""
    with tempfile.TemporaryDirectory() as folder:
        tasks = [(seed, "csv") for seed in range(1000, 2500)]
        tasks += [(seed, form) for form in generated.WRITERS for seed in range(1000, 1020)]
        found = Counter(generated.outcome(*task, Path(folder)) for task in tasks)
    report("the same fit", found["same"])
    report("an error", found["error"])
    report("another fit", found["another"], at_most=0)


@benchmark
def fuzz():
    """2,000 damaged text files, each read alone and by a model. Only DataError may be raised."""
    slowest, largest, failures = 0.0, 0, 0
    with tempfile.TemporaryDirectory() as folder:
        generated.outcome(0, "csv", Path(folder))  # which compiles
        for seed in range(1000, 3000):
            path, began = generated.damaged(seed, Path(folder)), time.perf_counter()
            if seed % 20 == 0:  # tracing is slow
                tracemalloc.start()
            try:
                generated.is_handled(path)
            except Exception as error:
                failures += 1
                print(f"  seed {seed}: {error!r}"[:200])
            slowest = max(slowest, time.perf_counter() - began)
            largest = max(largest, tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    report("other exceptions", failures, at_most=0)
    report("the slowest file, in seconds", slowest, at_most=5)
    report("the most memory in every twentieth, in MB", largest / 1e6, at_most=100)
