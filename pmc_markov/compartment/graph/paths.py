"""Reading the tensors that `observe` is given in place of an ODE's covariates.

Such a tensor is a *path*: a covariate's value at each row of the table of covariates. The model
treats those values as further parameters, which gives them an exact gradient.
"""

from collections.abc import Mapping

import pandas as pd
import pytensor.tensor as pt

from pmc_markov.compartment.data.covariate_paths import path_rows
from pmc_markov.compartment.likelihoods.base import SeriesLikelihood
from pmc_markov.core.errors import ModelError, check_known
from pmc_markov.graph.op import checked
from pmc_markov.graph.priors import params_vector
from pmc_markov.graph.types import Tensor, TensorLike, TensorParams


def read_paths(
    given: Mapping[str, TensorLike], likelihood: SeriesLikelihood, table: pd.DataFrame | None
) -> dict[str, Tensor]:
    """Check the paths, and return each as a vector with a value for every row of `table`.

    `table` is the model's table of covariates.
    """
    if not isinstance(given, Mapping):
        raise ModelError("covariates must be a dict of tensors, such as {'beta': path}.")
    if given and not likelihood.takes_paths:
        raise ModelError(
            "Paths of tensors need an ODE, with deterministic=True. In a stochastic model, let the "
            "filter follow a path that changes at random: declare it in latent=."
        )
    names, paths = likelihood.ensemble.first.names, {}
    for name, path in given.items():
        if table is None or name in names.parameters:
            raise ModelError(
                f"A path for {name!r} needs the times of its values. Build the model with "
                f"covariates= that has a column {name!r}; any number will do in it."
            )
        check_known(name, names.covariates, "covariates has", "covariate of the model")
        vector = pt.as_tensor_variable(path).astype("float64")
        needed = f"The path of {name!r} needs a value for each of covariates' {len(table):,} rows"
        if vector.type.shape not in ((None,), (len(table),)):
            raise ModelError(f"{needed}, but has shape {vector.type.shape}.")
        if vector.type.shape == (None,):
            vector = checked(vector, f"{needed}.", pt.eq(vector.size, len(table)))
        paths[name] = vector
    return paths


def params_with_paths(
    params: TensorParams, paths: Mapping[str, Tensor], plain: list[str], every: list[str]
) -> Tensor:
    """Return one vector of the parameters named in `every`.

    It has the `plain` ones, which are read from `params`, and then the values of the paths.
    """
    rows = path_rows(every, list(paths))
    parts = [params_vector(params, plain)] if plain else []
    parts += [paths[name][[k for column, k in rows.values() if column == name]] for name in paths]
    return pt.concatenate(parts)
