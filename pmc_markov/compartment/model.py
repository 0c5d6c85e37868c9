"""`CompartmentModel` and `StateSpaceModel`, the two ways to write a model of a hidden process.

Each translates its expressions into a *program*, the statements that start, step and observe the
process. Fitting, sampling and simulation are inherited from `FilteredModel`. A *row* is one
observation time, a *report* is an observed value, and *strata* divide every compartment, as by age.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import pandas as pd

from pmc_markov.compartment.data.reading import FilteredArguments
from pmc_markov.compartment.data.strata import Constants, read_strata
from pmc_markov.compartment.filtered import FilteredModel
from pmc_markov.compartment.predicting.reproduction import NextGeneration
from pmc_markov.compartment.program import translate
from pmc_markov.compartment.program.options.delays import Delays, plain_delays
from pmc_markov.compartment.program.statements import Process
from pmc_markov.compartment.results import StateSpaceFit
from pmc_markov.core.diagram import Arrow, HasDiagram
from pmc_markov.core.errors import ModelError, check_choice
from pmc_markov.core.types import Bounds, Expression, Labels, Params
from pmc_markov.expressions.flows import read_constants
from pmc_markov.expressions.spelling import as_read
from pmc_markov.inference.model import LATEST_RULES, Learned
from pmc_markov.tables.states import as_list, label, split_arrow
from pmc_markov.tables.types import Table, Time


@dataclass(frozen=True, kw_only=True)
class CompartmentArguments(FilteredArguments):
    """The arguments of `CompartmentModel`."""

    flows: Mapping[str, Expression]
    noise: Mapping[str, Expression] | None
    latent: Mapping[str, tuple[Expression, Expression]] | None = None
    period: float | Mapping[str, float] | None = None
    strata: Mapping[str, Labels] | None = None
    deterministic: bool = False
    block: bool = False
    stages: Mapping[str, int] | None = None
    counts: Mapping[str, Expression] | None = None
    delays: Delays | None = None
    walks: Mapping[str, float] | None = None


@dataclass(frozen=True, kw_only=True)
class StateSpaceArguments(FilteredArguments):
    """The arguments of `StateSpaceModel`."""

    step: Mapping[str, Expression]
    reset: Labels | None = None


Given = TypeVar("Given", bound=FilteredArguments)


def _new(given: Given) -> Given:
    """Return a new model's arguments, marked with the latest rules for reading them.

    The keys of `constants`, `bounds` and `define` are respelled as the expressions read them.
    """
    texts = [
        getattr(given, name, None)
        for name in (
            "flows",
            "step",
            "observe",
            "initial",
            "define",
            "noise",
            "latent",
            "counts",
            "delays",
        )
    ]
    names = {
        name: as_read(getattr(given, name), texts) for name in ("constants", "bounds", "define")
    }
    return replace(given, rules=LATEST_RULES, **names)


class CompartmentModel(FilteredModel, HasDiagram):
    """Counts that flow between compartments, at random or as an ODE, and are reported with error.

    Every name in an expression that is no compartment, constant, covariate, defined name, `time`,
    `t`, `dt` or `pi` is a parameter. Where the times are dates, `weekday(time)` is 0 on a Monday.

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
    data : table, optional
        Without it the model can only be simulated.
    time : str
        A column of numbers, or of dates.
    noise : dict, optional
        A sigma for any flow: its steps become gamma increments of variance sigma^2 dt.
    start_time : float or date
        With dates it is by default one usual gap before the first row, and `time` in expressions
        counts from it. It may be a dict by group.
    dt : float, optional
        The longest step. By default a twelfth of the usual gap between rows, which fitting shortens
        until the estimates hold still.
    constants : dict or table, optional
        A table has a row for each group. With strata, a value may also be a Series or dict by
        stratum, or a square DataFrame; an array in the strata's order; or a file of either.
    covariates : table, optional
        With the time column, and perhaps the group's or the strata's. A row holds until the next.
    bounds : dict, optional
        (low, high) by parameter, with None for no bound. The others are positive.
    define : dict, optional
        Names for sub-expressions, in order, such as `{"force": "beta * I / N"}`. They are shown
        beside the states.
    interpolate : bool or list of str
        Whether covariates are linear between their rows; or the columns that are.
    floor : float
        Added to each particle's likelihood of each row, so that no row is impossible.
    latent : dict, optional
        Continuous states beside the counts, each with its start and its step. These may draw, as in
        `{"log_beta": ("b0", "Normal(log_beta, s * sqrt(dt))")}`.
    time_unit : {"days", "weeks", "months", "years"}, optional
        For dates: the unit of the rates, `dt` and `period`.
    period : float or dict, optional
        The span before each row over which `flow()` counts, or one for each of some columns. By
        default it is since the last row.
    known : list of str, optional
        Columns of `data`, such as sample sizes, that `observe` may use.
    group : str, optional
        The column that tells several series apart, such as towns.
    specific : list of str, optional
        The parameters that differ by group. They are named like "rho[London]"; wherever values are
        given by name, the bare "rho" stands for every group. With strata and no groups, they differ
        by stratum. A latent state that is named here has its own path in each stratum.
    strata : dict, optional
        One axis along which every compartment is divided, such as `{"age": ["0-14", "15+"]}`. The
        data have its column. Arithmetic is by stratum; `C @ x` sums C[i, j] x[j] over j, and
        `total(x)` sums over the strata. A rate that is a matrix moves people from its row's stratum
        to its column's, as in `"S -> S": "ageing"`. A report that is the same in every stratum is
        read from the rows whose stratum is blank.
    deterministic : bool
        Whether the flows are an ODE. Counts are then real numbers, and the likelihood is exact.
    block : bool
        Whether the filter resamples each stratum alone. That keeps it from collapsing with many
        strata, but has a bias that grows with their coupling.
    stages : dict, optional
        How many stages a compartment has, as in `{"E": 3}`. Its stay is then Erlang, with the same
        mean. Its first flow out ends the stay, and the others act in every stage.
    counts : dict, optional
        People moved in each unit of time while their source lasts, as in `{"S -> V": "doses"}`.
    delays : dict, optional
        Names for flows that are seen late, as in `{"onsets": ("flow(S, E)", [0, 0.7, 0.3])}`. The
        list has the chance of a delay of 0, 1, 2, ... units. Such a name counts as `flow()` does.
    walks : dict, optional
        Parameters that take a normal step on their unbounded scale after every so long, as in
        `{"beta": 7}`. `beta` is then the first value, and `sd(beta)` the steps' spread.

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
        data: Table | None = None,
        time: str = "time",
        noise: Mapping[str, Expression] | None = None,
        start_time: Time | Mapping[Any, Time] = 0,
        dt: float | None = None,
        constants: Table | None = None,
        covariates: Table | None = None,
        bounds: Bounds | None = None,
        define: Mapping[str, Expression] | None = None,
        interpolate: bool | Labels = False,
        floor: float = 0,
        latent: Mapping[str, tuple[Expression, Expression]] | None = None,
        period: float | Mapping[str, float] | None = None,
        time_unit: str | None = None,
        known: Labels | None = None,
        group: str | None = None,
        specific: Labels | None = None,
        strata: Mapping[str, Labels] | None = None,
        deterministic: bool = False,
        block: bool = False,
        stages: Mapping[str, int] | None = None,
        counts: Mapping[str, Expression] | None = None,
        delays: Delays | None = None,
        walks: Mapping[str, float] | None = None,
    ) -> None:
        arguments = CompartmentArguments(
            flows=flows,
            noise=noise,
            latent=latent,
            period=period,
            strata=strata,
            deterministic=deterministic,
            block=block,
            stages=stages,
            counts=counts,
            delays=delays,
            walks=walks,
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
            time_unit=time_unit,
            known=known,
            group=group,
            specific=specific,
        )
        self._set_up(_new(arguments), None)

    def _set_up(self, given: CompartmentArguments, learned: Learned) -> None:
        """Check the arguments, read the strata, and build the likelihood of the flows."""
        for name in ("deterministic", "block"):
            check_choice(name, getattr(given, name), [False, True])
        if given.delays is not None:
            given = replace(given, delays=plain_delays(given.delays))
        latent = given.latent if isinstance(given.latent, Mapping) else {}
        varied = [name for name in as_list(given.specific) if given.group is None or name in latent]
        taken = [label(name) for name in (given.time, given.group, given.group and "group") if name]
        strata = read_strata(given.strata, [*map(label, varied)], given.block, taken)
        strata = replace(strata, block=strata.block and not given.deterministic)

        def program(constants: Table | None) -> tuple[Process, Constants]:
            """Return the program for one group's constants, and those constants checked."""
            numbers = read_constants(constants, as_list(given.initial), bool(strata.column))
            return translate.compartments(given, numbers, strata), numbers

        given = replace(given, strata=strata.coords or None)
        self._take(given, program, 12, given.period, strata)

    def reproduction_number(self, params: Params, infected: Labels) -> float | pd.Series:
        """Compute how many others a typical case infects at `start_time`.

        It is the spectral radius of the next-generation matrix, for the model as it is simulated,
        the length of its step included. So the outbreak grows if it is above 1.

        Parameters
        ----------
        params : dict or Series
        infected : list of str
            Every compartment from infection to the end of infectiousness, such as `["E", "I"]`.
            New infections are the flows into these from elsewhere.

        Returns
        -------
        float or Series
            One number; or, if the model has groups, a Series whose index is `group`.
        """
        ensemble, theta, infected = self._ensemble, self._theta(params), as_list(infected)
        numbers = [
            NextGeneration(system, infected).at_start(self._likelihood, theta[positions])
            for system, positions in zip(ensemble.systems, ensemble.positions, strict=True)
        ]
        if not self.groups:
            return numbers[0]
        return pd.Series(numbers, pd.Index(self.groups, name="group"), name="reproduction_number")

    def _diagram(self) -> tuple[Sequence[str], Sequence[Arrow]]:
        """Return the compartments, and the (source, target) of each flow to draw."""
        flows = [*self._arguments.flows, *(self._arguments.counts or {})]
        arrows = dict.fromkeys(split_arrow(flow, open_ends=True) for flow in flows)
        # A move between strata is drawn only where it changes the compartment too.
        return self._ensemble.first.program.compartments, [(a, b) for a, b in arrows if a != b]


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
        The observation model, the data and the other inputs, as `CompartmentModel` takes them.
    time_unit, known, group, specific
        The unit of dates, the data's known columns, the column that tells series apart, and the
        parameters that differ by series, as `CompartmentModel` takes them.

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
        data: Table | None = None,
        time: str = "time",
        start_time: Time | Mapping[Any, Time] = 0,
        dt: float | None = None,
        constants: Table | None = None,
        covariates: Table | None = None,
        bounds: Bounds | None = None,
        define: Mapping[str, Expression] | None = None,
        interpolate: bool | Labels = False,
        floor: float = 0,
        reset: Labels | None = None,
        time_unit: str | None = None,
        known: Labels | None = None,
        group: str | None = None,
        specific: Labels | None = None,
    ) -> None:
        arguments = StateSpaceArguments(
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
            time_unit=time_unit,
            known=known,
            group=group,
            specific=specific,
        )
        self._set_up(_new(arguments), None)

    def _set_up(self, given: StateSpaceArguments, learned: Learned) -> None:
        """Check the arguments, and build the likelihood of the assignments."""
        if not all(isinstance(part, Mapping) and part for part in (given.initial, given.step)):
            raise ModelError(
                "initial and step must be dicts of expressions, like {'x': 'Normal(phi * x, s)'}."
            )

        def program(constants: Table | None) -> tuple[Process, Constants]:
            """Return the program for one group's constants, and those constants checked."""
            numbers = read_constants(constants, [*given.initial, *given.step])
            return translate.state_space(given, numbers), numbers

        self._take(given, program, steps=0)
