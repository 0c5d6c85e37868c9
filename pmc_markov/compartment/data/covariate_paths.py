"""Covariates whose values are parameters, as when a PyMC model gives an ODE a path of tensors.

Each row of the covariates' table becomes one parameter. The covariate's column then holds the
row's *place*, which is its position among those parameters, and the timeline treats it like any
other column. A place that is interpolated to 2.25 stands for three quarters of the third value and
a quarter of the fourth. A covariate that is treated in this way is called a *path*.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pmc_markov.compartment.data.clock import Clock
from pmc_markov.compartment.data.strata import read_covariates
from pmc_markov.compartment.program.names import Names
from pmc_markov.core.limits import check_limit

_PARAMETER = re.compile(r"(?P<covariate>.+)\[(?P<row>\d+)\]")


def with_paths(
    names: Names, table: pd.DataFrame, paths: Sequence[str], group: str | None, clock: Clock
) -> tuple[Names, pd.DataFrame]:
    """Turn the covariates that are named in `paths` into parameters.

    Returns `names` with a new parameter, such as "beta[3]", for each row of each path; and a copy
    of the covariates' `table` in which those columns hold each row's place.
    """
    numbered = table.assign(**dict.fromkeys(paths, np.arange(len(table))))
    by_group = read_covariates(numbered, group, names.strata, clock, names.covariates, [])
    # Interpolation needs neighbours in time to have neighbouring places, in any order of rows.
    tracks = [track for tracks in by_group.values() for track in tracks[paths[0]]]
    rows = pd.unique(np.concatenate([track.values for track in tracks])).astype(int)
    places = np.zeros(len(table))
    places[rows] = np.arange(len(rows))
    parameters, spans = list(names.parameters), {}
    for covariate in paths:
        spans[covariate] = range(len(parameters), len(parameters) + len(rows))
        parameters += [f"{covariate}[{row}]" for row in rows]
    check_limit("coefficients", len(parameters))
    placed = table.assign(**dict.fromkeys(paths, places))
    return replace(names, parameters=parameters, paths=spans), placed


def path_rows(parameters: Iterable[str], covariates: Sequence[str]) -> dict[str, tuple[str, int]]:
    """Map each parameter that belongs to a path to its covariate and its row of the table."""
    matches = (_PARAMETER.fullmatch(name) for name in parameters)
    return {
        match[0]: (match["covariate"], int(match["row"]))
        for match in matches
        if match and match["covariate"] in covariates
    }
