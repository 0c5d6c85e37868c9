"""The two ways to write a model for the particle filter."""

from collections.abc import Mapping
from typing import Any

from pmc_markov.compartment.filtered import FilteredModel
from pmc_markov.compartment.program import translate
from pmc_markov.compartment.results import StateSpaceFit
from pmc_markov.core.types import Table
from pmc_markov.expressions.flows import read_constants
from pmc_markov.inference.model import given_arguments
from pmc_markov.tables.states import as_list


class CompartmentModel(FilteredModel):
    """Counts that flow between compartments at random, and are reported with error.

    Every name in an expression that is no compartment, constant, covariate, `time`, `t`, `dt` or
    `pi` is a parameter.

    Parameters
    ----------
    flows : dict
        Rates per head, such as `{"S -> I": "beta * I / N"}`. "S ->" is an exit, and "-> S" is an
        inflow with a total rate.
    initial : dict
        Each compartment's count at `start_time`: a number, or an expression of parameters,
        constants and other compartments.
    observe : dict
        A distribution for each observed column: `Poisson(mu)`, `NegativeBinomial(mu, alpha)`,
        `Binomial(n, p)`, `Normal(mu, sigma)` or `LogNormal(mu, sigma)`. `flow(S, I)` counts the
        moves since the last row; an open end is `None`.
    data : table
    time : str
        A column of numbers.
    noise : dict, optional
        A sigma for any flow: its steps become gamma increments of variance sigma^2 dt.
    start_time : float
    dt : float, optional
        The longest step. By default a twelfth of the usual gap between rows.
    constants : dict, optional
    covariates : table, optional
        With the time column. A row holds until the next.
    bounds : dict, optional
        (low, high) by parameter, with None for no bound. The others are positive.

    Examples
    --------
    >>> model = pmm.CompartmentModel(
    ...     {"S -> I": "beta * I / N", "I -> R": "gamma"}, initial={"S": 762, "I": 1, "R": 0},
    ...     observe={"in_bed": "Poisson(rho * I + 0.01)"}, data=pmm.datasets.boarding_school(),
    ...     time="day", dt=1 / 12, constants={"N": 763}, bounds={"rho": (0, 1)})
    >>> round(model.filter({"beta": 1.9, "gamma": 0.5, "rho": 0.92}, seed=1).log_likelihood)
    -64
    """

    def __init__(
        self,
        flows: Mapping[str, Any],
        *,
        initial: Mapping[str, Any],
        observe: Mapping[str, str],
        data: Table,
        time: str,
        noise: Mapping[str, Any] | None = None,
        start_time: float = 0,
        dt: float | None = None,
        constants: Mapping[str, float] | None = None,
        covariates: Table = None,
        bounds: Mapping[str, Any] | None = None,
    ) -> None:
        self._arguments = given_arguments(locals())
        numbers = read_constants(constants, as_list(initial))
        program = translate.compartments(flows, noise, initial, observe, numbers)
        self._set_up(program, numbers, steps_per_row=12)


class StateSpaceModel(FilteredModel):
    """Any hidden Markov process, written as assignments. Its derivatives are found for you.

    Expressions may draw from `Normal`, `LogNormal`, `Uniform`, `Exponential` and `Gamma`, which are
    differentiated through the draw, and from `Poisson`, `NegativeBinomial`, `Binomial`, `Bernoulli`
    and `Categorical(p0, p1, ...)`, which are differentiated by their score.

    Parameters
    ----------
    initial : dict
        Each state's value at `start_time`.
    step : dict
        Assignments that run in order, so later ones see earlier results. A name that is not in
        `initial` is a temporary; a state that is not here stays as it is.
    dt : float, optional
        The longest step. By default there is one step to each row, and `dt` is its length.
    observe, data, time, start_time, constants, covariates, bounds
        As for `CompartmentModel`.

    Examples
    --------
    >>> ricker = pmm.StateSpaceModel(
    ...     initial={"n": 7}, step={"n": "r * n * exp(-n + Normal(0, sigma))"},
    ...     observe={"count": "Poisson(phi * n)"},
    ...     data={"year": [1, 2, 3], "count": [2, 87, 1]}, time="year")
    >>> sorted(ricker.parameter_names)
    ['phi', 'r', 'sigma']
    """

    _fit_class = StateSpaceFit

    def __init__(
        self,
        initial: Mapping[str, Any],
        step: Mapping[str, Any],
        observe: Mapping[str, str],
        *,
        data: Table,
        time: str,
        start_time: float = 0,
        dt: float | None = None,
        constants: Mapping[str, float] | None = None,
        covariates: Table = None,
        bounds: Mapping[str, Any] | None = None,
    ) -> None:
        self._arguments = given_arguments(locals())
        program = translate.state_space(initial, step, observe)
        self._set_up(program, read_constants(constants, [*initial, *step]), steps_per_row=0)
