"""Guessing a starting point for parameters for which the user gave none."""

import numpy as np

from pmc_markov.cohort.data.noise import Noise
from pmc_markov.cohort.fitting.problem import Problem
from pmc_markov.core.types import Array

_GUESSES = 200
# Typical values on the unbounded scale. Most parameters are small probabilities or ratios near 1,
# and a smaller value seldom makes a probability impossible.
_LEVELS = np.array([-1.0, -2.5, -5.0, -9.0])
_SPREAD = 1.5


@np.errstate(all="ignore")
def plausible_start(problem: Problem, given: Array) -> Array:
    """Return `given` with its NaN entries filled by the best of some guesses at them.

    Both are on the optimiser's unbounded scale. The seed is fixed, so the result is repeatable.
    """
    unknown = np.isnan(given)
    if not unknown.any():
        return given
    random = np.random.default_rng(0)
    scattered = random.choice(_LEVELS, (_GUESSES, 1), p=[0.4, 0.3, 0.2, 0.1])
    scattered = scattered + _SPREAD * random.normal(size=(_GUESSES, len(given)))
    level = np.r_[0.0, _LEVELS][:, None] + np.zeros(len(given))
    guesses = np.where(unknown, np.vstack([level, scattered]), given)
    noise = Noise(problem.observed.scale)
    objectives = [problem.observed.objective(problem.means(x), noise)[0] for x in guesses]
    return guesses[np.argmax(np.nan_to_num(objectives, nan=-np.inf, neginf=-1e300))]
