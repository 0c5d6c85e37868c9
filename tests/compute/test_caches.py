"""A cached kernel is used again, but never once a source that it can call has changed."""

import importlib.util
import os
import shutil
import subprocess
import sys

import pytest

import pmc_markov as pmm

# Each calls into `compute` from another folder: the script, and an edit that changes its answer.
CASES = {
    "written": (
        """
import numpy as np
from pmc_markov.cohort.kernels.passes import read_targets
ends, step, one = np.zeros((1, 2), int), np.zeros(1, int), np.ones((1, 1))
readout = np.array([[1, -1, 0, 0, -1]])
print(read_targets(ends, step, one, np.zeros((1, 1, 0)), one[0], readout, one))
""",
        ("sparse_kernels.py", "entry += vector", "entry -= vector"),
    ),
    "generated": (
        """
import pmc_markov as pmm
print(pmm.gillespie({"I ->": 1}, {"I": 1000}, times=[1])({}, 0))
""",
        ("random_kernels.py", "return -math.log(uniform(stream))", "return 1e9"),
    ),
}


@pytest.fixture
def copy(tmp_path):
    """A copy of the package, with no cache."""
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(pmm.__path__[0], tmp_path / "pmc_markov", ignore=ignored)


def run(script, package, **variables):
    """What the script prints, and whether it compiled."""
    environment = os.environ | {"PMC_MARKOV_CACHE": str(package.parent / "cache")} | variables
    options = {"cwd": package.parent, "env": environment, "capture_output": True, "text": True}
    process = subprocess.run([sys.executable, "-c", script], **options)
    assert process.returncode == 0, process.stderr
    return process.stdout, "compiling" in process.stderr


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_editing_a_callee_in_another_folder_invalidates_the_cache(case, copy):
    script, (file, old, new) = CASES[case]
    answer, compiled = run(script, copy)
    assert compiled and run(script, copy) == (answer, False)
    callee = copy / "compute" / file
    callee.write_text(callee.read_text().replace(old, new))
    changed, compiled = run(script, copy)
    assert compiled and changed != answer
    assert not any("pmc_markov." in p.read_text() for p in copy.parent.glob("cache/**/model.py"))


@pytest.mark.slow
def test_processors_keep_separate_files_that_others_can_read(copy):
    def files():
        return {p for p in copy.parent.rglob("*") if p.suffix in (".nbc", ".nbi")}

    script = "import os; os.umask(0o022)" + CASES["generated"][0]
    run(script, copy)
    first = {path: path.read_bytes() for path in files()}
    assert run(script, copy, NUMBA_CPU_NAME="generic")[1]
    assert len(files()) == 2 * len(first) and all(p.read_bytes() == x for p, x in first.items())
    assert all(
        path.stat().st_mode & 0o004 for path in [*files(), *(copy.parent / "cache").rglob("*")]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "variable, value", [("PMC_MARKOV_THREADS", "two"), ("NUMBA_DISABLE_JIT", "1")]
)
def test_a_bad_setting_is_named(variable, value):
    script = "import pmc_markov as pmm; pmm.CycleModel([[8, 2], [1, 9]], 2).fit()"
    options = {"env": os.environ | {variable: value}, "capture_output": True, "text": True}
    assert (
        variable
        in subprocess.run([sys.executable, "-c", script], **options).stderr.splitlines()[-1]
    )


def test_a_probe_does_not_use_up_an_import_hook():
    from pmc_markov.graph.import_hook import after_import

    seen = []
    sys.modules.pop("colorsys", None)
    after_import("colorsys", seen.append)
    importlib.util.find_spec("colorsys")
    assert seen == [] and [importlib.import_module("colorsys")] == seen
