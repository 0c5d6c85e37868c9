"""Questions: a fit's methods that answer with a Dataset of `estimate`, `lower` and `upper`."""

from collections.abc import Callable, Iterator, Mapping
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import xarray as xr

from pmc_markov.core.assumptions import Assumed, recording
from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array
from pmc_markov.inference.estimate import quantiles
from pmc_markov.tables.types import Profile, Times

Coords = Mapping[str, Any]  # the labels along each axis, in order
Method = TypeVar("Method", bound=Callable[..., xr.Dataset])


class Question(NamedTuple):
    """What is declared of a question. Each takes `level` and `draws`."""

    takes_at: bool  # whether it depends on covariates' values, and so works with `contrast`


DECLARED: dict[Callable[..., xr.Dataset], Question] = {}


def question(*, at: bool = False) -> Callable[[Method], Method]:
    """Declare a method of a fit as a question. `at` says that it takes covariates as `at=`.

    Its answer gets `attrs["assumed"]`: whatever was passed to `assume` on the way.
    """

    def declare(method: Method) -> Method:
        @wraps(method)
        def ask(*args: Any, **kwargs: Any) -> xr.Dataset:
            with recording() as assumed:
                answer = method(*args, **kwargs)
            return answer.assign_attrs(assumed=Assumed(assumed))

        DECLARED[ask] = Question(at)
        return cast(Method, ask)

    return declare


def questions_of(kind: type) -> dict[str, Question]:
    """The questions that a class of fit declares or inherits, by name."""
    members = {name: x for base in reversed(kind.__mro__) for name, x in vars(base).items()}
    return {name: DECLARED[x] for name, x in members.items() if callable(x) and x in DECLARED}


def quantity(estimate: Array, lower: Array, upper: Array, coords: Coords) -> xr.Dataset:
    """Gather an estimate and its bounds in a Dataset. `coords` labels each axis, in order."""
    parts = {"estimate": estimate, "lower": lower, "upper": upper}
    labels = {dim: np.asarray(values) for dim, values in coords.items()}
    return xr.Dataset({name: (tuple(coords), values) for name, values in parts.items()}, labels)


def with_draws(answer: xr.Dataset, values: Array, labels: Array) -> xr.Dataset:
    """Add `values` to an answer as the variable `draws`, with `labels` along its dim `draw`."""
    return answer.assign(draws=(("draw", *answer["estimate"].dims), values), draw=labels)


def at_times(answer: xr.Dataset, asked: Times) -> xr.Dataset:
    """Return the answer, without its dim `time` if the time was `asked` as a single value."""
    several = np.asarray(asked).ndim or isinstance(asked, Iterator)
    return answer if several else answer.isel(time=0, drop=True)


def read_at(at: Profile | None, covariates: Profile | None) -> Profile | None:
    """The value of `at`, for a question that also takes it by the name `covariates`."""
    if at is not None and covariates is not None:
        raise ModelError("at= and covariates= are two names for one thing. Give just one.")
    return covariates if at is None else at


def contrasted(
    one: xr.Dataset, other: xr.Dataset, kind: str, level: float, median: bool
) -> xr.Dataset:
    """The difference or the ratio of two answers, with bounds from the draws that they share.

    With `median` the estimate is that of the draws too.
    """
    one, other = (x[["estimate", "lower", "draws"]] for x in (one, other))
    if one["estimate"].shape != other["estimate"].shape:
        raise ModelError(
            "at and versus give answers of different shapes. Give as many values in each."
        )
    other = other.assign_coords({dim: one[dim] for dim in one["estimate"].dims})
    both = one - other if kind == "difference" else one / other
    both["draws"] = draws = both["draws"].transpose("draw", ...)
    draws = draws.dropna("draw", how="all")
    if median:
        both["estimate"] = draws.median("draw", skipna=False)
    with np.errstate(invalid="ignore"):
        ends = np.where(np.isnan(one["lower"].values), np.nan, quantiles(draws.values, level))
    dims = both["estimate"].dims
    both = both.assign(lower=(dims, ends[0]), upper=(dims, ends[1]))
    return both[["estimate", "lower", "upper", "draws"]]
