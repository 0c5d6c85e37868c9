"""A cached kernel is used again, but never once a source that it can call has changed."""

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
from pmc_markov.cohort.kernels.passes import FORWARDS, advance
origin = np.zeros((1, 2), int)
print(advance(origin, origin[:, :1].copy(), np.ones((1, 1)), np.ones((1, 2, 1)), FORWARDS))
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
