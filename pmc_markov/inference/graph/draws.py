"""Extracting one model's part from a posterior that the user sampled, for `from_idata`.

`name` is the name that was given to the model's `observe`, or None for a model from `to_pymc`.
"""

import xarray as xr

from pmc_markov.core.errors import ModelError, listing
from pmc_markov.graph.types import Groups, InferenceData
from pmc_markov.graph.versions import from_idata

OFFSET_MARK = "largest_offset"  # marks a likelihood that had offsets beside the parameters
_BESIDE = ("sigma", "dispersion", OFFSET_MARK)  # what `observe` may record beside the parameters


def _find(wanted: str, dataset: xr.Dataset) -> str | None:
    """A variable's full name, which has a prefix if its model was nested; None if it is absent."""
    found = [str(name) for name in dataset if str(name).endswith(f"::{wanted}")]
    if wanted not in dataset and len(found) > 1:
        raise ModelError(f"idata has {listing(found)}. Give the name with its model's prefix.")
    return wanted if wanted in dataset else next(iter(found), None)


def _params_variable(idata: InferenceData, name: str | None) -> str:
    """The name under which the posterior has a model's parameters."""
    if not hasattr(idata, "posterior"):
        raise ModelError(
            "idata must have a posterior, as the results of pm.sample() and of "
            "pmm.laplace().idata do."
        )
    posterior = idata.posterior
    if variable := _find(f"{name}_params" if name else "params", posterior):
        return variable
    names = [str(x).removesuffix("_params") for x in posterior if str(x).endswith("_params")]
    raise ModelError(
        f"idata has no draws for {name or 'to_pymc()'}. Give the name that observe() was given: "
        f"here, {listing(names)}."
    )


def drawn_parameters(idata: InferenceData, name: str | None) -> list[str]:
    """The names of the parameters that `observe(name)`, or else `to_pymc`, has draws of."""
    variable = _params_variable(idata, name)
    params = idata.posterior[variable].transpose("chain", "draw", ...)
    return [str(label) for label in params[params.dims[-1]].values]


def _model_posterior(idata: InferenceData, name: str | None, parameters: list[str]) -> xr.Dataset:
    """The posterior group, with the model's parameters renamed to `params`.

    Given a `name`, it keeps only the variables that `observe(name)` recorded.
    """
    variable, found = _params_variable(idata, name), drawn_parameters(idata, name)
    posterior = from_idata(idata)["posterior"]
    params = posterior[variable].transpose("chain", "draw", ...)
    if found != parameters:
        raise ModelError(f"idata has draws of {listing(found)}, not of {listing(parameters)}.")
    if not name:
        return posterior.rename({variable: "params"})
    labels = ("group", "parameter")[4 - params.ndim :]
    variables = {"params": params.rename(dict(zip(params.dims[2:], labels, strict=True)))}
    noise = {key: _find(f"{name}_{key}", posterior) for key in _BESIDE}
    variables |= {key: posterior[x] for key, x in noise.items() if x}
    return xr.Dataset(variables, attrs=posterior.attrs)


def groups_of_model(
    idata: InferenceData, name: str | None, parameters: list[str], observed: list[str]
) -> Groups:
    """One model's groups from `idata`, in the form that its `sample()` would have given.

    `observed` names the model's observed variables, whose data and log-likelihoods are kept.
    """
    groups = {"posterior": _model_posterior(idata, name, parameters)}
    given = from_idata(idata)
    if "sample_stats" in given and "draw" in given["sample_stats"].dims:
        groups["sample_stats"] = given["sample_stats"]
    for key in {"log_likelihood", "observed_data"} & set(given):
        if names := [found for wanted in observed if (found := _find(wanted, given[key]))]:
            groups[key] = given[key][names]
    return groups
