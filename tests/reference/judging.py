"""Running one seed of one family, and saying what is wrong with the package's answers."""

import warnings
from unittest import mock

import numpy as np

import pmc_markov as pmm
from pmc_markov.inference.draws import Draws
from tests.reference import chains, cohorts, multistate, outbreaks

# Each family, and how many of a long run's 2,000 models it has. A family yields a description of
# its model, and then its comparisons.
FAMILIES = {
    "continuous": (cohorts.continuous, 450),
    "cycles": (cohorts.cycles, 250),
    "formulas": (cohorts.formulas, 200),
    "visits": (multistate.visits, 300),
    "histories": (multistate.histories, 300),
    "ode": (outbreaks.ode, 150),
    "random_process": (outbreaks.random_process, 100),
    "surveillance": (outbreaks.surveillance, 100),
    "counts": (chains.counts, 50),
    "hidden": (chains.hidden, 50),
    "state_space": (chains.state_space, 50),
}
# A filter's gradient cannot see a jump that a parameter moves, and the model says so when built.
# And one random table in a hundred does look overdispersed.
_FAIR_WARNINGS = ("A comparison or floor() depends on a parameter", "The targets are overdispersed")
# What so few data leave open is not under test, so that kind of warning is let pass.
_JUDGED = (pmm.ConvergenceWarning, pmm.DataWarning)
_subset = Draws.subset


def findings(family, seed):
    """What is off, or is needlessly warned of; and then, if there is any, the model."""
    found, comparisons = [], FAMILIES[family][0](np.random.default_rng(seed))
    # A few draws show that each is right, and the rest would only take time.
    few = mock.patch.object(Draws, "subset", lambda draws, count: _subset(draws, min(count, 4)))
    with few, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        description = next(comparisons)
        for question, got, right, tolerance in comparisons:
            got, right = np.asarray(got, float), np.asarray(right, float)
            if not np.all(np.abs(got - right) <= tolerance):
                worst = np.max(np.abs(got - right) / tolerance)
                found.append(f"{question}: {worst:.3g} tolerances from {right.ravel()[:6]}")
    warned = [str(x.message) for x in caught if x.category in _JUDGED]
    found += [message for message in warned if not message.startswith(_FAIR_WARNINGS)]
    return [*found, str(description)] if found else []
