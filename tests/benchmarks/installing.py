"""The README's first example, in fresh environments outside the checkout."""

import contextlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from tests.benchmarks.harness import ROOT, benchmark, python as run_python, report, seconds

EXAMPLE = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]


def interpreter(version):
    root = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    found = next(root.glob(f"versions/{version}.*/bin/python"), None)
    return found or shutil.which(f"python{version}")


def environment(folder, version, *requirements):
    subprocess.run([interpreter(version), "-m", "venv", folder], check=True)
    subprocess.run([f"{folder}/bin/pip", "install", "--quiet", *requirements], check=True)
    return [f"{folder}/bin/python", "-I"]


def failures(command, folder, copies=1):
    env = os.environ | {"XDG_CACHE_HOME": f"{folder}/cache", "MPLBACKEND": "Agg"}
    processes = [
        subprocess.Popen([*command, "-c", EXAMPLE], cwd=folder, env=env, stdout=subprocess.DEVNULL)
        for _ in range(copies)
    ]
    return sum(process.wait() != 0 for process in processes)


@benchmark
def fresh():
    """From a wheel with two cold processes at once, and from git into a read-only folder."""
    for version in ("3.11", "3.13"):
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run(
                [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "-w", folder, ROOT],
                check=True,
            )
            python = environment(f"{folder}/wheel", version, *Path(folder).glob("*.whl"))
            report(
                f"Python {version}, wheel, failures",
                failures(python, folder, 2) + failures(python, folder),
                at_most=0,
            )
            python = environment(f"{folder}/git", version, f"git+file://{ROOT}")
            (package,) = Path(folder).glob("git/lib/*/site-packages/pmc_markov")
            subprocess.run(["chmod", "-R", "a-w", package], check=True)
            # Root ignores a file's mode, unless it gives up that power.
            bound = ["setpriv", "--bounding-set", "-dac_override"] if os.geteuid() == 0 else []
            report(f"Python {version}, git, failures", failures(bound + python, folder), at_most=0)
            report(
                "files written into the read-only package",
                len([*package.rglob("*.nbi")]),
                at_most=0,
            )


@benchmark
def first_fit():
    """The README's example in a new process, with no kernel cached and then with them all."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):

        def run(cache):
            env = {"PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": f"{folder}/{cache}"}
            return seconds(lambda: run_python(EXAMPLE, MPLBACKEND="Agg", **env), 1, warm=False)

        cold, warm = (min(map(run, range(2))) for _ in range(2))
    report("cold, seconds", cold)
    report("warm, seconds", warm)


@benchmark
def lower_bounds():
    """The contract, saving and table tests, with each dependency at its declared lower bound."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    oldest = [requirement.replace(">=", "==") for requirement in project["dependencies"]]
    with tempfile.TemporaryDirectory() as folder:
        python = environment(folder, "3.11", ROOT, *oldest, "pytest", "polars")
        files = [
            "tests/test_contract.py",
            "tests/test_saving.py",
            "tests/tables/test_real_tables.py",
            "tests/tables/test_files.py",
            "tests/tables/test_column_types.py",
            "tests/datasets/test_datasets.py",
        ]
        report(
            "pytest's exit code",
            subprocess.run([*python, "tests/__main__.py", "-q", *files], cwd=ROOT).returncode,
            at_most=0,
        )
