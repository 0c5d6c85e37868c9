"""What the tests and the docstrings' examples share."""

import os

import matplotlib
import pytest

import pmc_markov as pmm

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _names_for_examples(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        import numpy as np
        import pandas as pd
        import pymc as pm

        doctest_namespace.update(pmm=pmm, pm=pm, np=np, pd=pd)
    yield
    matplotlib.pyplot.close("all") if hasattr(matplotlib, "pyplot") else None


@pytest.fixture(scope="session")
def dataset():
    """Fetch a data set by name. If it cannot be had the test skips, or fails in CI."""

    def fetch(name):
        try:
            return getattr(pmm.datasets, name)()
        except pmm.DataError as error:
            if os.environ.get("CI"):
                raise
            pytest.skip(str(error))

    return fetch
