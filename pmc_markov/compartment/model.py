"""The two ways to write a model for the particle filter."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pmc_markov.compartment.data.system import FilteredArguments
from pmc_markov.compartment.filtered import FilteredModel
from pmc_markov.compartment.program import translate
from pmc_markov.compartment.results import StateSpaceFit
from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import (
    Bounds,
    Expression,
    Labels,
)
from pmc_markov.expressions.flows import read_constants
from pmc_markov.inference.model import Learned
from pmc_markov.tables.states import as_list
from pmc_markov.tables.types import Table


@dataclass(frozen=True, kw_only=True)
class CompartmentArguments(FilteredArguments):
    """Those of `CompartmentModel`."""

    flows: Any
    noise: Any


@dataclass(frozen=True, kw_only=True)
class StateSpaceArguments(FilteredArguments):
    """Those of `StateSpaceModel`."""

    step: Any
    reset: Any = None


class CompartmentModel(FilteredModel):
    """Counts that flow between compartments at random, and are reported with error.

    Every name in an expression that is no compartment, constant, covariate, defined name, `time`,
    `t`, `dt` or `pi` is a parameter.

    Parameters
    ----------
    flows : dict
        Rates per head, such as `{"S -> I": "beta * I / N"}`. "S ->" is an exit, and "-> S" is an
        inflow with a total rate.
    initial : dict
        Each compartment's count at `start_time`: a number, or an expression of parameters,
        constants and other compartments, which is rounded.
    observe : dict
        A distribution for each observed column: `Poisson(mu)`, `NegativeBinomial(mu, alpha)`,
        `Binomial(n, p)`, `BetaBinomial(n, alpha, beta)`, `Bernoulli(p)`, `Normal(mu, sigma)`,
        `DiscreteNormal(mu, sigma)`, `LogNormal(mu, sigma)`, `StudentT(nu, mu, sigma)`,
        `Categorical(p0, p1, ...)`, or `Density(expression)`: a log density in terms of the
        column's name. `flow(S, I)` counts the moves since the last row; an open end is `None`.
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
    define : dict, optional
        Names for sub-expressions, in order, such as `{"force": "beta * I / N"}`.
    interpolate : bool or list of str
        Whether covariates are linear between their rows; or the columns that are.
    floor : float
        Added to each particle's likelihood of each row, so that no row is impossible.

    Examples
    --------
    >>> model = pmm.CompartmentModel(
    ...     {"S -> I": "beta * I / N", "I -> R": "gamma"}, initial={"S": 762, "I": 1, "R": 0},
    ...     observe={"in_bed": "Poisson(rho * I + 0.01)"}, data=pmm.datasets.boarding_school(),
    ...     time="day", dt=1 / 12, constants={"N": 763}, bounds={"rho": (0, 1)})
    >>> round(model.filter({"beta": 1.9, "gamma": 0.5, "rho": 0.92}, seed=1).log_likelihood)
    -64
    """

    _arguments_class = CompartmentArguments

    def __init__(
        self,
        flows: Mapping[str, Expression],
        *,
        initial: Mapping[str, Expression],
        observe: Mapping[str, str],
        data: Table,
        time: str,
        noise: Mapping[str, Expression] | None = None,
        start_time: float = 0,
        dt: float | None = None,
        constants: Mapping[str, float] | None = None,
        covariates: Table | None = None,
        bounds: Bounds | None = None,
        define: Mapping[str, Expression] | None = None,
        interpolate: bool | Labels = False,
        floor: float = 0,
    ) -> None:
        arguments = CompartmentArguments(
            flows=flows,
            noise=noise,
            initial=initial,
            observe=observe,
            data=data,
            time=time,
            start_time=start_time,
            dt=dt,
            constants=constants,
            covariates=covariates,
            bounds=bounds,
            define=define,
            interpolate=interpolate,
            floor=floor,
        )
        self._set_up(arguments, None)

    def _set_up(self, given: CompartmentArguments, learned: Learned) -> None:
        numbers = read_constants(given.constants, as_list(given.initial))
        program = translate.compartments(given, numbers)
        self._take(program, numbers, given, steps=12)


class StateSpaceModel(FilteredModel):
    """Any hidden Markov process, written as assignments. Its derivatives are found for you.

    Expressions may draw from `Normal`, `LogNormal`, `Uniform`, `Exponential`, `Gamma`,
    `StudentT`, `Poisson`, `NegativeBinomial`, `Binomial`, `BetaBinomial`, `Bernoulli` and
    `Categorical(p0, p1, ...)`.

    Parameters
    ----------
    initial : dict
        Each state's value at `start_time`.
    step : dict
        Assignments that run in order, so later ones see earlier results. A name that is not in
        `initial` is a temporary; a state that is not here stays as it is.
    dt : float, optional
        The longest step. By default there is one step to each row, and `dt` is its length.
    reset : list of str, optional
        States that are zeroed after each row, such as a count of deaths since the last.
    observe, data, time, start_time, constants, covariates, bounds, define, interpolate, floor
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
    _arguments_class = StateSpaceArguments

    def __init__(
        self,
        initial: Mapping[str, Expression],
        step: Mapping[str, Expression],
        observe: Mapping[str, str],
        *,
        data: Table,
        time: str,
        start_time: float = 0,
        dt: float | None = None,
        constants: Mapping[str, float] | None = None,
        covariates: Table | None = None,
        bounds: Bounds | None = None,
        define: Mapping[str, Expression] | None = None,
        interpolate: bool | Labels = False,
        floor: float = 0,
        reset: Labels | None = None,
    ) -> None:
        self._set_up(
            StateSpaceArguments(
                step=step,
                reset=reset,
                initial=initial,
                observe=observe,
                data=data,
                time=time,
                start_time=start_time,
                dt=dt,
                constants=constants,
                covariates=covariates,
                bounds=bounds,
                define=define,
                interpolate=interpolate,
                floor=floor,
            ),
            None,
        )

    def _set_up(self, given: StateSpaceArguments, learned: Learned) -> None:
        if not all(isinstance(part, Mapping) and part for part in (given.initial, given.step)):
            raise ModelError(
                "initial and step must be dicts of expressions, like {'x': 'Normal(phi * x, s)'}."
            )
        numbers = read_constants(given.constants, [*given.initial, *given.step])
        self._take(translate.state_space(given, numbers), numbers, given, steps=0)
