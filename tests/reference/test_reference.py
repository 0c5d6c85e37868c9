"""A few random models of each family. The benchmark `reference.random_models` runs 2,000."""

import ast
from pathlib import Path

import pytest

from tests.reference.judging import FAMILIES, findings

SEEDS = 3
# Each of these models has to be compiled, so none of them is quick.
COMPILED = ("ode", "random_process", "surveillance", "state_space")


@pytest.mark.parametrize(
    "family, seed",
    [
        pytest.param(family, seed, marks=[pytest.mark.slow] * (seed > 0 or family in COMPILED))
        for family in FAMILIES
        for seed in range(SEEDS)
    ],
)
def test_a_random_model_has_the_plain_answers(family, seed):
    assert findings(family, seed) == []


@pytest.mark.parametrize("name", ["plain", "shapes"])
def test_the_plain_code_shares_nothing_with_the_package(name):
    tree = ast.parse(Path(__file__).with_name(f"{name}.py").read_text())
    imports = [ast.unparse(x) for x in ast.walk(tree) if isinstance(x, ast.Import | ast.ImportFrom)]
    assert imports and [line for line in imports if "pmc_markov" in line] == []
