"""Fixtures that all the tests share."""

import os

import matplotlib.pyplot as plt
import pytest

import pmc_markov as pmm

plt.switch_backend("Agg")


def pytest_itemcollected(item):
    if "dataset" in item.fixturenames:
        item.add_marker("downloads")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def uncompiled():
    """Run PyTensor's graphs in Python, where compiling would take longer than the test.

    nutpie and NumPyro still compile their own densities.
    """
    import pytensor

    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.fixture(scope="session")
def dataset():
    """Fetch a data set by name. The test skips without it, unless a folder of data is named."""

    def fetch(name, *args):
        try:
            return getattr(pmm.datasets, name)(*args)
        except pmm.DataError as error:
            if os.environ.get("PMC_MARKOV_DATA"):
                raise
            pytest.skip(str(error))

    return fetch
