"""Thousands of random models against plain answers, and whether those would notice a fault."""

import contextlib
import inspect
import itertools
import textwrap

from pmc_markov.compartment.data import strata
from pmc_markov.compartment.data.changing_rates import ChangingRates
from pmc_markov.compartment.program.guards import _Guarding
from pmc_markov.decision import appraisal
from pmc_markov.expressions.lookups import Lookup
from pmc_markov.multistate.data import pieces
from pmc_markov.multistate.predicting.renewal import Renewal
from pmc_markov.projection import corrections
from pmc_markov.timing.events import Scan
from pmc_markov.timing.grid import Grid
from tests.benchmarks.harness import benchmark, in_processes, report
from tests.reference.judging import FAMILIES, findings

TRIES = 60  # models in which a fault must show
# Each fault: the family that should notice it, a function, and a change to that function's source.
FAULTS = {
    "kinks and poles are not found": ("continuous", Scan.events, ", Role.KINK", ""),
    "bumps get no steps": ("continuous", Scan.stops, "for x in gauges", "for x in []"),
    "steep starts are not graded": ("histories", Grid.graded, "np.exp(-_DEPTHS)", "np.ones(1)"),
    "all rows take the first one's events": (
        "continuous",
        Scan.__getitem__,
        ", rows)",
        ", 0 * rows)",
    ),
    "discounting is not compounded": (
        "continuous",
        appraisal.Request.horizon,
        "np.log1p(shares)",
        "shares",
    ),
    "a table's entry holds one key late": (
        "cycles",
        Lookup.__call__,
        "self.starts, x",
        "self.starts + 1, x",
    ),
    "a half-cycle correction is lopsided": (
        "cycles",
        corrections.cycle_weights,
        ", 0.5)",
        ", 0.49)",
    ),
    "a first record is not conditioned on": (
        "visits",
        pieces.arrange,
        "fallible | ",
        "",
    ),
    "cohorts enter too early in a step": (
        "histories",
        Renewal.__init__,
        "_lengths / 2",
        "_lengths / 3",
    ),
    "an ODE's moving events have no guards": (
        "ode",
        _Guarding._can_move,
        '"dt" not in read',
        "False",
    ),
    "a matrix of contacts is transposed": (
        "ode",
        strata._matrix,
        "return values",
        "return values.T",
    ),
    "the default dt ignores events": (
        "random_process",
        ChangingRates.cut,
        "if not len(cuts)",
        "if True",
    ),
}


def _findings(task):
    return findings(*task)


@benchmark
def random_models():
    """The package against plain answers, on 2,000 random models of eleven families."""
    tasks = [(family, seed) for family, (_, count) in FAMILIES.items() for seed in range(count)]
    faulty = [(task, found) for task, found in zip(tasks, in_processes(_findings, tasks)) if found]
    for task, found in faulty:
        print(" ", *task, *found, sep=" | ")
    report(f"models with a finding, of {len(tasks):,}", len(faulty), at_most=0)


@contextlib.contextmanager
def _broken(function, old, new):
    """A context in which `function` runs with one change to its source."""
    source = textwrap.dedent(inspect.getsource(function))
    assert old in source, f"{function.__qualname__} no longer holds {old!r}."
    scope = dict(function.__globals__)
    exec(source.replace(old, new), scope)
    sound, function.__code__ = function.__code__, scope[function.__name__].__code__
    try:
        yield
    finally:
        function.__code__ = sound


@benchmark
def faults():
    """Whether the random models show a wrong number when the package is broken on purpose."""
    for fault, (family, function, old, new) in FAULTS.items():
        with _broken(function, old, new):
            for seed in itertools.count():
                if seed == TRIES or any("tolerances" in x for x in findings(family, seed)):
                    break
        report(f"models until one shows that {fault}", seed + 1, at_most=TRIES)
