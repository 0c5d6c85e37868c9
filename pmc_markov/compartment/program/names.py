"""Deciding what each free name in a model's expressions stands for."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pmc_markov.compartment.program.statements import Program
from pmc_markov.core.errors import ModelError, listing


@dataclass(frozen=True)
class Names:
    """Each is a parameter, a constant, or part of a moment: the time, dt or a covariate."""

    parameters: list[str]
    constants: Mapping[str, float]
    moment: Mapping[str, int]  # positions in a moment

    @property
    def covariates(self) -> list[str]:
        """In the order of a moment."""
        return [name for name, position in self.moment.items() if position >= 2]


def resolve(
    program: Program,
    constants: Mapping[str, float],
    time: str,
    tables: tuple[pd.DataFrame, pd.DataFrame | None],
    bounded: Collection[str],
) -> Names:
    """`tables` are the data and the covariates. Bounds make a parameter of a doubtful name."""
    data, covariates = tables
    constants = {"pi": np.pi, **constants}
    moment = {"time": 0, time: 0, "dt": 1}
    if clash := set(program.shown) & set(moment):
        raise ModelError(f"A state cannot be called {listing(clash)}, which stands for time.")
    free = [name for name in program.names_read() if name not in constants and name not in moment]
    held = [] if covariates is None else [name for name in free if name in covariates]
    if clash := set(program.definitions) & {time, *(() if covariates is None else covariates)}:
        raise ModelError(f"define names {listing(clash)}, which is a column too. Rename one.")
    if covariates is not None and not held:
        columns = listing(covariates.columns)
        raise ModelError(f"No expression uses a column of covariates: {columns}.")
    if "t" not in bounded and "t" not in held:
        moment["t"] = 0
    moment |= {name: 2 + k for k, name in enumerate(held)}
    moment = {name: position for name, position in moment.items() if name not in constants}
    parameters = [name for name in free if name not in moment]
    for name in parameters:
        if name in data.columns and name not in bounded:
            raise ModelError(
                f"{name!r} is a column of data, but would be a parameter. Pass it in covariates=, "
                "or rename it."
            )
    return Names(parameters, constants, moment)
