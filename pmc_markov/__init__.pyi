from . import datasets as datasets, math as math
from .cohort.grouped import GroupedCohortFit as GroupedCohortFit
from .cohort.model import CohortModel as CohortModel
from .cohort.results import CohortFit as CohortFit, StateTransitionFit as StateTransitionFit
from .cohort.transitions import StateTransitionModel as StateTransitionModel
from .compartment.graph.distributions import ParticleLikelihood as ParticleLikelihood
from .compartment.graph.sampler import ParticleNUTS as ParticleNUTS
from .compartment.likelihoods.runs import FilterRun as FilterRun
from .compartment.model import (
    CompartmentModel as CompartmentModel,
    StateSpaceModel as StateSpaceModel,
)
from .compartment.predicting.scores import quantile_table as quantile_table
from .compartment.results import CompartmentFit as CompartmentFit, StateSpaceFit as StateSpaceFit
from .core.errors import (
    ConvergenceWarning as ConvergenceWarning,
    DataError as DataError,
    DataWarning as DataWarning,
    IdentifiabilityWarning as IdentifiabilityWarning,
    ModelError as ModelError,
)
from .cycle.generator import GeneratorModel as GeneratorModel
from .cycle.generator_results import GeneratorFit as GeneratorFit
from .cycle.graph.distributions import TransitionCounts as TransitionCounts
from .cycle.model import CycleModel as CycleModel
from .cycle.results import CycleFit as CycleFit
from .cycle.roots import nearest_root as nearest_root, stochastic_roots as stochastic_roots
from .decision.analysis import cost_effectiveness as cost_effectiveness
from .decision.results import CostEffectiveness as CostEffectiveness
from .hidden.graph.distribution import HiddenMarkov as HiddenMarkov
from .inference.compare import compare as compare, likelihood_ratio as likelihood_ratio
from .inference.fit import Fit as Fit
from .inference.graph.laplace import laplace as laplace
from .inference.laplace_fit import LaplaceFit as LaplaceFit
from .loading import load as load
from .multistate.data.histories.events import (
    visits_from_events as visits_from_events,
    visits_from_stays as visits_from_stays,
)
from .multistate.data.panels.panel import Panel as Panel
from .multistate.graph.distributions import PanelMarkov as PanelMarkov
from .multistate.model import MultiStateModel as MultiStateModel
from .multistate.results import MultiStateFit as MultiStateFit
from .simulator.gillespie import gillespie as gillespie
from .simulator.minimisers import pspo as pspo, spsa as spsa
from .simulator.model import SimulatorModel as SimulatorModel
from .simulator.results import SimulatorFit as SimulatorFit
from .simulator.scores import beta_binomial as beta_binomial
from .tables.files import read_table as read_table

__version__: str
