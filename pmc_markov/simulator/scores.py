"""Pseudo-log-likelihoods, or *scores*, which say how well one run of a simulator matches data."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse, special

from pmc_markov.core.errors import DataError
from pmc_markov.core.limits import whole_number
from pmc_markov.core.types import Array


@dataclass(frozen=True)
class BetaBinomial:
    """The score that `beta_binomial` returns, which can also take many pairs at once."""

    size: int

    def _terms(self, k: Array, simulated: Array) -> Array:
        """The log probability of each observed count `k`, given its `simulated` count.

        The two broadcast. A missing `k` gives 0; otherwise a simulated count that is out of range
        gives NaN.
        """
        n = self.size
        simulated = np.where((simulated >= 0) & (simulated <= self.size), simulated, np.nan)
        a, b = simulated + 1, n - simulated + 1
        ways = -np.log1p(n) - special.betaln(k + 1, n - k + 1)
        terms = ways + special.betaln(a + k, b + n - k) - special.betaln(a, b)
        return np.where(np.isnan(k), 0, terms)

    def check(self, observed: Array) -> None:
        """Raise a `DataError` unless the data are whole counts from 0 to `size`, or missing."""
        for value in observed[(observed < 0) | (observed > self.size) | (observed % 1 > 0)][:1]:
            raise DataError(
                f"observed has {value:g}, but beta_binomial({self.size}) needs whole counts up to "
                f"{self.size}."
            )

    def __call__(self, observed: ArrayLike, simulated: ArrayLike) -> float:
        observed, simulated = np.asarray(observed, float), np.asarray(simulated, float)
        return float(self._terms(observed, simulated).sum())

    def pairwise(self, data: Array, runs: Array) -> Array:
        """Score each data set against each run, and return an array (data sets, runs).

        Counts repeat, so each distinct simulated count at each position is worked out once.
        """
        data = data.reshape(len(data), -1)
        runs = runs.reshape(len(runs), -1)
        codes, values = pd.factorize(runs.ravel())
        width = runs.shape[1]
        cells, distinct = pd.factorize(codes * width + np.tile(np.arange(width), len(runs)))
        terms = self._terms(data.T[distinct % width], values[distinct // width, None])
        chosen = sparse.csr_array((np.ones(len(cells)), cells, width * np.arange(len(runs) + 1)))
        return np.ascontiguousarray((chosen @ terms).T)


def beta_binomial(size: int) -> BetaBinomial:
    """The pseudo-likelihood of Alaeddini and Klein, for counts out of `size`.

    Each observed count is BetaBinomial(size, simulated + 1, size - simulated + 1). A NaN in the
    data is skipped.

    Returns
    -------
    callable
        `score(observed, simulated)` returns the sum of the log probabilities, as a float. Pass it
        to `SimulatorModel` as `log_likelihood`.

    Examples
    --------
    >>> round(pmm.beta_binomial(1)([1], [1]), 4)  # log(2 / 3)
    -0.4055
    """
    return BetaBinomial(whole_number("size", size))
