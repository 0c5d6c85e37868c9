"""Opening saved fits."""

import importlib
import os
from typing import Any, overload

from pmc_markov.core.errors import DataError, ModelError
from pmc_markov.inference import archive
from pmc_markov.inference.fit import Fit, read_saved
from pmc_markov.inference.model import FitType, Model
from pmc_markov.inference.record import LaplaceRecord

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


@overload
def load(path: str | os.PathLike[str], model: None = None) -> Fit: ...
@overload
def load(path: str | os.PathLike[str], model: Model[FitType]) -> FitType: ...
def load(path: str | os.PathLike[str], model: Model[Any] | None = None) -> Fit:
    """Open a file written by `Fit.save`. Nothing in it is run but whitelisted formula terms.

    Parameters
    ----------
    path : str or path
    model : optional
        The model that was fitted. A simulator's functions are not saved, so questions that
        run it need this.

    Raises
    ------
    DataError
        If the file is absent, damaged, or not a saved fit.
    """
    try:
        content = archive.read(path)
        if content["family"] == Fit.family:
            known = read_saved(content, len(content["estimate"]["names"]))
            return Fit(None, LaplaceRecord.decode(content["details"], **known))
        kind = getattr(importlib.import_module("pmc_markov"), _MODELS[content["family"]])
        fit = kind._reopen(content, model)  # noqa: SLF001 (a hook that users must not call)
    except Exception as error:  # a damaged file can fail anywhere in zipfile, JSON or NumPy
        named = isinstance(error, DataError | ModelError | OSError)
        cause = str(error).rstrip(".") if named else "it is damaged, or is another program's file"
        raise DataError(f"{os.fspath(path)} cannot be opened as a saved fit: {cause}.") from error
    if fit is None:
        raise ModelError(f"model= is not the {kind.__name__} whose fit is in {os.fspath(path)}.")
    return fit
