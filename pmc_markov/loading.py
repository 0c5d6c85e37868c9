"""Opening saved fits and cost-effectiveness analyses."""

import importlib
import os
from typing import TYPE_CHECKING, Any, overload

from pmc_markov.core.errors import DataError, ModelError
from pmc_markov.core.types import Saved
from pmc_markov.inference import archive
from pmc_markov.inference.fit import Fit, read_saved
from pmc_markov.inference.laplace_fit import LaplaceFit, LaplaceRecord
from pmc_markov.inference.model import FitType, Model

if TYPE_CHECKING:
    from pmc_markov.decision.results import CostEffectiveness

# The only classes that a file can call for, by the family that it names.
_MODELS = {
    "multistate": "MultiStateModel",
    "cohort": "CohortModel",
    "state transition": "StateTransitionModel",
    "cycle": "CycleModel",
    "generator": "GeneratorModel",
    "compartment": "CompartmentModel",
    "state space": "StateSpaceModel",
    "simulator": "SimulatorModel",
}


def _opened(content: Saved, model: Model[FitType] | None, inner: bool = False) -> Any:
    """Rebuild the fit or the analysis in a saved file's `content`.

    `inner` says that `content` is the source of an analysis, which may be a model that was never
    fitted; the model is then returned. The result is None if `model` is not the one that was
    fitted.
    """
    if content["family"] == Fit.family:
        known = read_saved(content, len(content["estimate"]["names"]))
        return LaplaceFit(None, LaplaceRecord.decode(content["details"], **known))
    if content["family"] == "decision":
        from pmc_markov.decision.analysis import reopened

        source = _opened(content["source"], model, inner=True)
        return None if source is None else reopened(source, content)
    kind = getattr(importlib.import_module("pmc_markov"), _MODELS[content["family"]])
    reopen, restore = kind._reopen, kind._restore  # noqa: SLF001 (hooks that users must not call)
    unfitted = inner and "estimate" not in content
    return restore(content["model"]) if unfitted else reopen(content, model)


@overload
def load(path: str | os.PathLike[str], model: None = None) -> "Fit | CostEffectiveness": ...
@overload
def load(path: str | os.PathLike[str], model: Model[FitType]) -> FitType: ...
def load(
    path: str | os.PathLike[str], model: Model[FitType] | None = None
) -> "Fit | CostEffectiveness":
    """Open a saved fit or analysis. Nothing in it is run but whitelisted expressions.

    Parameters
    ----------
    path : str or path
        A file that the `save` method of a fit or an analysis wrote.
    model : optional
        The model that was fitted. A simulator's functions are not saved, so any method that
        runs the simulator needs this.

    Returns
    -------
    Fit or CostEffectiveness
        The fit or the analysis, of the class that was saved.

    Raises
    ------
    DataError
        If the file is absent, damaged, or not a saved fit.
    """
    try:
        content = archive.read(path)
        fit = _opened(content, model)
    except Exception as error:  # a damaged file can fail anywhere in zipfile, JSON or NumPy
        named = isinstance(error, DataError | ModelError | OSError)
        cause = str(error).rstrip(".") if named else "it is damaged, or is another program's file"
        raise DataError(f"{os.fspath(path)} cannot be opened as a saved fit: {cause}.") from error
    if fit is None:
        kind = _MODELS[content.get("source", content)["family"]]
        raise ModelError(f"model= is not the {kind} whose fit is in {os.fspath(path)}.")
    return fit
