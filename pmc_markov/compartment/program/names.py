"""Decide whether each free name in a model's expressions is a parameter, a constant or a column.

A *moment* is the vector of inputs that a step or a data row gives to the generated code: the time,
dt, the covariates, the `known` columns, flags that mark where windows and units open and walks
turn, and the steps of an ODE's walks.
*Strata*, such as age groups, divide every compartment.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pmc_markov.compartment.program.mixing import EVERY, differs_by_stratum
from pmc_markov.compartment.program.options.delays import refuse_changing
from pmc_markov.compartment.program.statements import Assign, Process
from pmc_markov.core.errors import ModelError, check_known, listing, suggestion, warn_of_unused
from pmc_markov.core.types import Array
from pmc_markov.expressions import syntax
from pmc_markov.expressions.definitions import needed
from pmc_markov.expressions.spelling import warn_of_twins


@dataclass(frozen=True)
class Strata:
    """The axis along which each compartment is divided. A model without one has one stratum."""

    column: str | None = None
    labels: tuple[str, ...] = ("",)
    specific: tuple[str, ...] = ()  # the parameters and latent states that differ by stratum
    block: bool = False  # whether the particle filter resamples each stratum separately

    @property
    def count(self) -> int:
        """The number of strata."""
        return len(self.labels)

    @property
    def coords(self) -> dict[str, list[str]]:
        """The strata's labels by the name of their dimension; empty for a model without strata."""
        return {self.column: list(self.labels)} if self.column else {}


@dataclass(frozen=True)
class Names:
    """The meaning of each free name: a parameter, a constant, or an entry of a moment."""

    parameters: list[str]
    constants: Mapping[str, Any]  # each is a number, or has one for each stratum
    moment: Mapping[str, int]  # positions in a moment
    covariates: list[str]  # in a moment these follow the time and dt, and `known` follow them
    known: list[str]
    defined: list[str]  # the definitions that users see beside the states
    # Code holds most constants as numbers. These it reads from a list that follows the parameters.
    varying: frozenset[str] = frozenset()
    matrices: Mapping[str, Array] = field(default_factory=dict)
    strata: Strata = Strata()
    by_stratum: frozenset[str] = frozenset()  # all the names whose values can differ by stratum
    # The covariates whose values are parameters, each with its range in `parameters`.
    paths: Mapping[str, range] = field(default_factory=dict)
    turns: Mapping[str, int] = field(default_factory=dict)  # by walk: the most that any series has

    @cached_property
    def moment_size(self) -> int:
        """How many numbers a moment has. A row of a timeline has one moment for each stratum."""
        return 1 + max([1, *self.moment.values()])

    @cached_property
    def places(self) -> Array:
        """Each parameter's index in a series' parameter vector, shaped (strata, parameters).

        A parameter that all strata share has the same index in every row.
        """
        differs = np.isin(self.parameters, self.strata.specific)
        sizes = np.where(differs, self.strata.count, 1)
        return np.cumsum(sizes) - sizes + np.outer(np.arange(self.strata.count), differs)

    @cached_property
    def size(self) -> int:
        """The length of a series' parameter vector, with a specific one counted per stratum."""
        return int(self.places.max(initial=-1)) + 1

    def holding(self, program: Process, values: Mapping[str, Any]) -> "Names":
        """Return a copy with new `values` for some constants and matrices.

        The row sums of the flows' matrices are computed again.
        """
        matrices = {name: values.get(name, old) for name, old in self.matrices.items()}
        constants = {name: values.get(name, old) for name, old in self.constants.items()}
        for flow in program.flows:
            if flow.matrix:
                rates = matrices[flow.matrix]
                kept = 1 - flow.skips_diagonal * np.eye(len(rates))
                constants[flow.row_sums] = (rates * kept).sum(axis=1)
        return replace(self, constants=constants, matrices=matrices)


class Offered(NamedTuple):
    """The names that the user's tables and options supply."""

    time: str
    data: Collection[str]
    covariates: Collection[str] | None
    known: list[str]
    bounded: Collection[str]  # a name with bounds is a parameter, even if it looks like a column
    dated: Mapping[str, float]  # what weekday() reads, if the times are dates
    strata: Strata
    stratified: bool  # whether the covariates have the strata's column


def _only_defined(program: Process) -> list[str]:
    """Return the names that definitions read, and that are not states, defined or assigned."""
    blocks = [program.initial, program.step, *(report.before for report in program.observe)]
    assigned = {s.target for block in blocks for s in block if isinstance(s, Assign)}
    read = [name for tree in program.definitions.values() for name in syntax.names(tree)]
    internal = {*assigned, *program.definitions, *program.states}
    return [name for name in dict.fromkeys(read) if name not in internal]


def _shown(program: Process, supplied: Collection[str]) -> list[str]:
    """Return the definitions that have a value at a row: those that use no step's temporaries."""
    available = {*supplied, *program.states, *program.definitions}
    return [
        name
        for name, tree in program.definitions.items()
        if name not in program.stages
        and all(
            set(syntax.names(part)) <= available
            for part in (tree, *needed(program.definitions, [tree]).values())
        )
    ]


def _check_columns(program: Process, constants: Collection[str], offered: Offered) -> None:
    """Refuse names that clash with a column or the time, and `known` columns outside `observe`."""
    covariates = offered.covariates or ()
    if clash := set(program.visible) & {"time", offered.time, "dt"}:
        raise ModelError(f"A state cannot be called {listing(clash)}, which stands for time.")
    if clash := set(program.definitions) & {offered.time, *covariates}:
        raise ModelError(f"define names {listing(clash)}, which is a column too. Rename one.")
    taken = {*program.states, *program.definitions, *constants, *covariates, offered.time}
    if clash := set(offered.known) & taken:
        raise ModelError(f"known names {listing(clash)}, which already stands for something else.")
    if early := set(offered.known) & set(program.names_read(["initial", "step"])):
        raise ModelError(
            f"The known column {listing(early)} has values only at the rows, so it can serve only "
            "in observe. Pass it in covariates= to use it in a rate."
        )


def _check_parameters(parameters: list[str], offered: Offered) -> None:
    """Refuse a parameter that is a data column, and warn of one spelt like a covariate.

    Parameters that have bounds are exempt.
    """
    unbounded = [name for name in parameters if name not in offered.bounded]
    for name in unbounded:
        if name in offered.data:
            raise ModelError(
                f"{name!r} is a column of data, but would be a parameter. Name it in known=, pass "
                "it in covariates=, or rename it."
            )
    warn_of_twins(unbounded, offered.covariates or (), "covariate")


def _check_walks(program: Process, parameters: list[str]) -> None:
    """Refuse a walk of something that is no parameter, or that nothing reads after the start."""
    trees = [x for flow in program.flows for x in (flow.rate, flow.sigma) if x]
    trees += [step for _, step in program.latent.values()]
    trees += [tree for report in program.observe for tree in report.trees]
    trees += needed(program.definitions, trees).values()
    read = {name for tree in trees for name in syntax.names(tree)}
    read.update(*(delay.inputs for delay in program.delays.values()))
    used = [name for name in parameters if name in read]
    for name in program.walks:
        check_known(name, used, "walks names", "parameter of a rate or a report")


def _by_stratum(program: Process, given: Collection[str], strata: Strata) -> frozenset[str]:
    """Return all the names that can differ by stratum, from the constants and covariates `given`.

    A latent state is shared by all strata, unless it is specific or depends on something that
    differs by stratum.
    """
    found = {*given, *program.counts, *program.counters, *strata.specific}
    made = {name: [tree] for name, tree in program.definitions.items()} | program.latent
    for _ in made:
        found |= {n for n in made if any(differs_by_stratum(x, found) for x in made[n])}
    common = [name for name in program.latent if name not in found]
    if strata.block and common:
        raise ModelError(
            f"block=True filters each stratum alone, so they cannot share {listing(common)}. Name "
            "it in specific=, or leave out block."
        )
    for k, (name, trees) in enumerate(program.latent.items()):
        parts = [*trees, *needed(program.definitions, trees).values()]
        earlier = set(list(program.latent)[:k]) & set(common)
        if name in found and (read := earlier & {n for x in parts for n in syntax.names(x)}):
            raise ModelError(
                f"{name!r} differs by stratum, and uses {listing(sorted(read))}, which does not. "
                f"Put {name!r} first in latent, so that it takes the value before the step."
            )
    return frozenset(found)


def resolve(program: Process, constants: Mapping[str, Any], offered: Offered) -> Names:
    """Classify every name that the program reads, and warn of unused constants and columns.

    A name that is not a state, a definition, a constant, a column or the time is a parameter.
    """
    strata, given = offered.strata, list(constants)
    constants = {"pi": np.pi, **constants, **program.presets, **offered.dated}
    if strata.column:
        constants[EVERY] = np.ones((1, strata.count))
        constants |= {flow.row_sums: np.ones(strata.count) for flow in program.flows if flow.matrix}
    _check_columns(program, constants, offered)
    moment = {"time": 0, offered.time: 0, "dt": 1}
    read = program.names_read() + program.names_read(["opening"])
    spreads = [walk.spread for walk in program.walks.values()]
    read = [name for name in read if name not in spreads] + spreads
    every = dict.fromkeys([*read, *_only_defined(program)])
    free = [name for name in every if name not in constants and name not in moment]
    covariates = [name for name in free if name in (offered.covariates or ())]
    if offered.covariates is not None and not covariates:
        columns = listing(offered.covariates)
        raise ModelError(f"No expression uses a column of covariates: {columns}.")
    if "t" not in offered.bounded and "t" not in covariates:
        moment["t"] = 0
    steps = [walk.step for walk in program.walks.values() if program.deterministic]
    columns_in_order = [*covariates, *offered.known, *program.flags, *steps]
    moment |= {name: 2 + k for k, name in enumerate(columns_in_order)}
    moment = {name: position for name, position in moment.items() if name not in constants}
    parameters = [name for name in free if name not in moment]
    _check_parameters(parameters, offered)
    _check_walks(program, parameters)
    refuse_changing(program, [*moment, *program.states])
    for name in (name for name in parameters if name not in read):
        raise ModelError(
            f"define uses {name!r}, which no rate or report does, so it cannot be estimated. Put "
            f"it in constants, or correct it. {suggestion(name, [*program.visible, *read])}"
        )
    used = {*every, *program.folded, *(flow.matrix for flow in program.flows)}
    warn_of_unused("constants", given, used, "Check the spelling, or remove it.")
    warn_of_unused("known", offered.known, used, "Use it in observe, or remove it.")
    defined = _shown(program, [*parameters, *constants, *moment])
    if not strata.column:
        return Names(parameters, constants, moment, covariates, offered.known, defined)
    matrices = {name: x for name, x in constants.items() if np.ndim(x) == 2}
    constants = {name: x for name, x in constants.items() if name not in matrices}
    vectors = [name for name, x in constants.items() if np.ndim(x)]
    return Names(
        *(parameters, constants, moment, covariates, offered.known, defined),
        varying=frozenset(constants),  # so that no change of one compiles anything
        matrices=matrices,
        strata=strata,
        by_stratum=_by_stratum(program, vectors + covariates * offered.stratified, strata),
    )


def common_reports(program: Process, names: Names) -> Array:
    """Return a mask of the observed columns whose distribution is the same in every stratum.

    It is all False for a model without strata.
    """
    differs = [
        any(differs_by_stratum(x, names.by_stratum) for x in r.arguments) for r in program.observe
    ]
    return ~np.array(differs) & bool(names.strata.column)
