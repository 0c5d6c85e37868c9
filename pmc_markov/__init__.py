"""Markov models for panel, cohort, count and outbreak data, on PyMC.

Names load on first use, so a fit that needs no PyMC graph does not wait for PyMC's import.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "cohort.grouped": ["GroupedCohortFit"],
    "cohort.model": ["CohortModel"],
    "cohort.results": ["CohortFit"],
    "compartment.distributions": ["ParticleLikelihood"],
    "compartment.filtered": ["FilterRun"],
    "compartment.model": ["CompartmentModel", "StateSpaceModel"],
    "compartment.results": ["CompartmentFit", "StateSpaceFit"],
    "compartment.sampler": ["ParticleNUTS"],
    "core.errors": [
        "ConvergenceWarning",
        "DataError",
        "DataWarning",
        "IdentifiabilityWarning",
        "ModelError",
    ],
    "cycle.distributions": ["TransitionCounts"],
    "cycle.model": ["CycleModel"],
    "cycle.results": ["CycleFit"],
    "cycle.roots": ["nearest_root", "stochastic_roots"],
    "inference.compare": ["compare"],
    "inference.fit": ["Fit"],
    "inference.laplace": ["laplace"],
    "loading": ["load"],
    "multistate.distributions": ["PanelMarkov"],
    "multistate.model": ["MultiStateModel"],
    "multistate.panel": ["Panel"],
    "multistate.results": ["MultiStateFit"],
    "simulator.gillespie": ["gillespie"],
    "simulator.minimisers": ["pspo", "spsa"],
    "simulator.model": ["SimulatorModel"],
    "simulator.results": ["SimulatorFit"],
    "simulator.scores": ["beta_binomial"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = ["datasets", "math", *sorted(_HOME_OF)]  # noqa: PLE0604

if TYPE_CHECKING:
    from pmc_markov import datasets as datasets
    from pmc_markov import math as math
    # TYPES


def __getattr__(name: str) -> Any:
    if name in _HOME_OF:
        return getattr(importlib.import_module(f"{__name__}.{_HOME_OF[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
