"""How soon a long fit stops after Ctrl-C."""

import signal
import subprocess
import sys
import time

from tests.benchmarks.harness import benchmark, report

SET_UP = """
import signal, numpy as np, pmc_markov as pmm
from tests.cohort.cases import counties, opioid
from tests.compartment.cases import SCHOOL, school
from tests.families import FAMILIES
from tests.multistate.cases import study_model
from tests.simulator.cases import measles
signal.signal(signal.SIGINT, signal.default_int_handler)
"""
# A quick call that compiles the kernels, and a long one.
FITS = {
    "multistate": (
        "study_model().fit(); "
        "model = study_model(pmm.datasets.simulated_study(20_000), 's(years) + s(age)')",
        "model.fit()",
    ),
    "cohort": (
        "model = opioid(**counties(list(map(str, range(200))))[0]); model.fit()",
        "model.fit(starts=1000)",
    ),
    "cycle": (
        "FAMILIES['cycle'][0]().fit(); counts = np.random.default_rng(0).poisson(9, (50, 50))",
        "pmm.CycleModel(counts, 365).fit()",
    ),
    "compartment": (
        "model = school(); model.filter(SCHOOL, 10)",
        "model.fit(SCHOOL, particles=2_000_000)",
    ),
    "simulator": (
        "model = measles(np.arange(55)); model.fit(budget=100, uncertainty=None)",
        "model.fit(budget=2_000_000, uncertainty=None)",
    ),
}


@benchmark
def ctrl_c():
    """Seconds until the process has ended, from a signal eight seconds into each family's fit."""
    for family, (quick, long) in FITS.items():
        code = f"{SET_UP}\n{quick}\nprint(flush=True)\n{long}"
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with subprocess.Popen([sys.executable, "-c", code], **pipes) as process:
            process.stdout.readline()
            time.sleep(8)
            process.send_signal(signal.SIGINT)
            began = time.perf_counter()
            errors = process.communicate()[1]
        assert "KeyboardInterrupt" in errors, errors
        report(family, time.perf_counter() - began, at_most=3)
