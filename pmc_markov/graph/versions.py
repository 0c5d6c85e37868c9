"""All that differs between PyMC 5 and 6 (with their PyTensor and ArviZ), or is private to PyMC."""

import inspect
import traceback
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeAlias, TypeVar

import xarray as xr

from pmc_markov.core.silence import ignoring
from pmc_markov.core.types import Array, Options
from pmc_markov.graph.types import Groups, InferenceData, Size, Tensor

with ignoring(r"\s*ArviZ is undergoing", FutureWarning):
    import arviz as az
    import pymc as pm
    import pytensor
    from pymc.step_methods.compound import BlockedStep
    from pytensor.tensor import subtensor

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6
LOO_DDOF = int(PYMC_6)  # in the variance behind ArviZ's standard error of LOO
# The Ops that index by arrays. PyTensor 3 has merged the second into the first.
INDEXING_OPS = (subtensor.AdvancedSubtensor, *([] if PYMC_6 else [subtensor.AdvancedSubtensor1]))
Point = dict[str, Array]  # a value for each of a model's variables
Variable: TypeAlias = pytensor.graph.Variable
Step = TypeVar("Step", bound=type)


def random_draw(
    distribution: Callable[..., Tensor], *params: Tensor, rng: Variable, size: Size | None = None
) -> tuple[Variable, Tensor]:
    """Return the next generator and a draw, from a distribution such as `pt.random.normal`."""
    if PYMC_6:
        return distribution(*params, rng=rng, size=size, return_next_rng=True)
    next_rng, draw = distribution(*params, rng=rng, size=size).owner.outputs
    return next_rng, draw


def double_precision() -> AbstractContextManager[None]:
    """Return a context in which PyMC works in 64 bits, whatever the user's `floatX`."""
    return pytensor.config.change_flags(floatX="float64")


def low_rank_adaptation(sample: Callable) -> Options:
    """Return the keyword that makes nutpie's `sample` learn a mass matrix of low rank."""
    is_new = "adaptation" in inspect.signature(sample).parameters
    return {"adaptation": "low_rank"} if is_new else {"low_rank_modified_mass_matrix": True}


def new_model(coords: Mapping[str, Sequence[Hashable]]) -> pm.Model:
    """Return a PyMC model that has no parent, even inside a user's `with` block."""
    return pm.Model(coords=coords, model=None)


def to_idata(groups: Groups) -> InferenceData:
    """Return the groups as an `InferenceData` under PyMC 5, and a `DataTree` under PyMC 6."""
    return xr.DataTree.from_dict(groups) if PYMC_6 else az.InferenceData(**groups)


def from_idata(idata: Any) -> Groups:
    """Return the groups of an `InferenceData` or a `DataTree`, as datasets by name."""
    if PYMC_6:
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def diagnostics(draws: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Return the rank-normalised R-hat and the bulk effective sample size of each variable."""
    with ignoring():  # a constant has neither, and gets NaN
        results = az.rhat(draws), az.ess(draws)
    r_hat, ess = (x.to_dataset() if isinstance(x, xr.DataTree) else x for x in results)
    return r_hat, ess


def loo_terms(terms: xr.DataArray, posterior: xr.Dataset) -> xr.DataArray:
    """Return each term's expected log predictive density, by PSIS-LOO.

    `terms` holds pointwise log-likelihoods, with dims (chain, draw, term).
    """
    groups = {"posterior": posterior, "log_likelihood": terms.to_dataset(name="terms")}
    result = az.loo(to_idata(groups), pointwise=True)
    return result.elpd_i if PYMC_6 else result.loo_i


# PyMC offers no public way to do the rest. `tests/graph/test_versions.py` fails if it changes.


def _callers_variables(name: str, function: str | None = None) -> Iterator[Any]:
    """Yield each caller's local variable `name`, innermost first; only `function`'s, if given."""
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if function in (None, frame.f_code.co_name) and name in frame.f_locals:
            yield frame.f_locals[name]


def options_for_steps() -> Options:
    """Return the options, by step method, with which `pm.sample` is now building its steps."""
    return next(_callers_variables("step_kwargs", "instantiate_steppers"), {})


def models_being_sampled() -> list[pm.Model]:
    """Return the models whose steps `pm.sample` is now choosing, or else any current model."""
    found = [*_callers_variables("model", "assign_step_methods")]
    return found or [*filter(None, [pm.Model.get_context(error_if_none=False)])]


def is_finding_map() -> bool:
    """Whether PyMC's `find_MAP` is among the callers. A user's function of that name is not it."""
    return any(
        frame.f_code.co_name == "find_MAP"
        and frame.f_globals is inspect.unwrap(pm.find_MAP).__globals__
        for frame, _ in traceback.walk_stack(inspect.currentframe())
    )


def steps_being_built() -> list[BlockedStep]:
    """Return the step methods whose methods are on the call stack, innermost first."""
    return [caller for caller in _callers_variables("self") if isinstance(caller, BlockedStep)]


def set_target_accept(nuts: pm.NUTS, target: float) -> None:
    """Change the acceptance rate that a `pm.NUTS` aims at, keeping what it has learned."""
    nuts.step_adapt._target = target  # noqa: SLF001 (a new adapter would forget the step size)


def with_nuts_progress(step: Step) -> Step:
    """Decorate a step method that reports NUTS's statistics, so that progress bars show them."""
    for hook in ("_progressbar_config", "_make_progressbar_update_functions"):
        setattr(step, hook, staticmethod(getattr(pm.NUTS, hook)))
    return step
