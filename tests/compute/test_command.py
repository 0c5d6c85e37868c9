"""The command that compiles ahead of time."""

import subprocess
import sys

import pytest

from pmc_markov import command


@pytest.mark.slow
def test_after_the_command_a_fit_compiles_nothing(tmp_path):
    def run(*arguments):
        options = {"capture_output": True, "text": True, "check": True, "cwd": tmp_path}
        return subprocess.run([sys.executable, *arguments], **options)

    assert "cycle: ready" in run("-m", "pmc_markov", "compile", "cycle").stdout
    code = "import pmc_markov as pmm; pmm.CycleModel(pmm.datasets.hiv_counts(), 12).fit()"
    assert "compiling" not in run("-c", code).stderr


@pytest.mark.slow
@pytest.mark.parametrize("family", ["multistate", "cohort", "compartment"])
def test_each_family_has_a_model_that_runs(family):
    assert command._compile(family).startswith(f"{family}: ready")


def test_an_unknown_family_is_named(capsys):
    with pytest.raises(SystemExit):
        command.main(["compile", "cohorts"])
    assert "'cohorts' is none of" in capsys.readouterr().err
