"""The examples in docstrings, the README and the docs, and the tutorials, all run."""

import doctest
import importlib
import pkgutil
import re
import runpy
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pmc_markov as pmm
from pmc_markov.core.limits import LIMITS

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def case(path):
    """Building the site runs every page but the README, so CI need not run those twice."""
    return pytest.param(path, id=path.name, marks=[pytest.mark.on_site] * (path.parent != ROOT))


MARKDOWN = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [case(page) for page in MARKDOWN if BLOCK.search(page.read_text())]
TUTORIALS = [case(script) for script in sorted(ROOT.glob("tutorials/*.py"))]
NEEDS = {
    "heart_transplants": "cav",
    "markov_assumption": "psor",
    "smooth_rates": "cav_illness_death",
    "hepatitis_a": "hepatitis_a",
    "measles": "hagelloch",
    "london": "measles",
    "daily_cases": "daily_cases",
}


def test_docstrings(uncompiled):
    names = {"pmm": pmm, "pm": pm, "np": np, "pd": pd}
    modules = [
        importlib.import_module(m.name) for m in pkgutil.walk_packages(pmm.__path__, "pmc_markov.")
    ]
    failed, attempted = np.sum(
        [doctest.testmod(module, extraglobs=names)[:2] for module in modules], axis=0
    )
    assert failed == 0 and attempted > 30


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES)
@pytest.mark.filterwarnings("ignore:`find_MAP` will:FutureWarning")
def test_pages(page, tmp_path, monkeypatch, uncompiled):
    monkeypatch.chdir(tmp_path)
    exec(
        compile("\n".join(BLOCK.findall(page.read_text())), str(page), "exec"),
        {"__name__": "__main__"},
    )


@pytest.mark.slow
@pytest.mark.parametrize("script", TUTORIALS)
def test_tutorials(script, dataset, tmp_path, monkeypatch):
    if script.stem in NEEDS:
        dataset(NEEDS[script.stem])
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "`find_MAP` will", FutureWarning)
        if script.stem == "london":
            warnings.simplefilter("ignore", pmm.IdentifiabilityWarning)  # it explains that one
        runpy.run_path(str(script))
    assert plt.get_fignums()


def test_the_docs_state_every_limit():
    text = (ROOT / "docs/fits.md").read_text()
    assert [what for what, size in LIMITS.items() if f"| {what} | {size:,} |" not in text] == []
