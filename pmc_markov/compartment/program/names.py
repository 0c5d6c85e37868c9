"""Deciding what each free name in a model's expressions stands for."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pmc_markov.compartment.program.statements import CARRY, Assign, Process
from pmc_markov.core.errors import ModelError, listing, suggestion, warn_of_unused
from pmc_markov.expressions import syntax
from pmc_markov.expressions.definitions import needed
from pmc_markov.expressions.spelling import warn_of_twins


@dataclass(frozen=True)
class Names:
    """Each is a parameter, a constant, or part of a moment: the time, dt or a column."""

    parameters: list[str]
    constants: Mapping[str, float]
    moment: Mapping[str, int]  # positions in a moment
    covariates: list[str]  # in a moment these follow the time and dt, and `known` follow them
    known: list[str]
    defined: list[str]  # the definitions that users see beside the states
    # Code holds most constants as numbers. These it reads from a list that follows the parameters.
    varying: frozenset[str] = frozenset()


class Offered(NamedTuple):
    """The names that the user's tables and options supply."""

    time: str
    data: Collection[str]
    covariates: Collection[str] | None
    known: list[str]
    bounded: Collection[str]  # bounds make a parameter of a doubtful name
    dated: Mapping[str, float]  # what weekday() reads, if the times are dates


def _only_defined(program: Process) -> list[str]:
    """The names that definitions read, and that no statement sets."""
    blocks = [program.initial, program.step, *(report.before for report in program.observe)]
    assigned = {s.target for block in blocks for s in block if isinstance(s, Assign)}
    read = [name for tree in program.definitions.values() for name in syntax.names(tree)]
    own = {*assigned, *program.definitions, *program.states}
    return [name for name in dict.fromkeys(read) if name not in own]


def _shown(program: Process, supplied: Collection[str]) -> list[str]:
    """The definitions that have a value at a row, unlike those that use a step's temporaries."""
    available = {*supplied, *program.states, *program.definitions}
    return [
        name
        for name, tree in program.definitions.items()
        if all(
            set(syntax.names(part)) <= available
            for part in (tree, *needed(program.definitions, [tree]).values())
        )
    ]


def _check_columns(program: Process, constants: Collection[str], offered: Offered) -> None:
    covariates = offered.covariates or ()
    if clash := set(program.shown) & {"time", offered.time, "dt"}:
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
    doubtful = [name for name in parameters if name not in offered.bounded]
    for name in doubtful:
        if name in offered.data:
            raise ModelError(
                f"{name!r} is a column of data, but would be a parameter. Name it in known=, pass "
                "it in covariates=, or rename it."
            )
    warn_of_twins(doubtful, offered.covariates or (), "covariate")


def resolve(program: Process, constants: Mapping[str, float], offered: Offered) -> Names:
    """The meaning of every name that the program reads."""
    given, constants = (
        list(constants),
        {"pi": np.pi, **constants, **program.presets, **offered.dated},
    )
    _check_columns(program, constants, offered)
    moment = {"time": 0, offered.time: 0, "dt": 1}
    read = program.names_read()
    every = dict.fromkeys([*read, *_only_defined(program)])
    free = [name for name in every if name not in constants and name not in moment]
    held = [name for name in free if name in (offered.covariates or ())]
    if offered.covariates is not None and not held:
        columns = listing(offered.covariates)
        raise ModelError(f"No expression uses a column of covariates: {columns}.")
    if "t" not in offered.bounded and "t" not in held:
        moment["t"] = 0
    columns_in_order = [*held, *offered.known, *map(CARRY.format, program.windows)]
    moment |= {name: 2 + k for k, name in enumerate(columns_in_order)}
    moment = {name: position for name, position in moment.items() if name not in constants}
    parameters = [name for name in free if name not in moment]
    _check_parameters(parameters, offered)
    for name in (name for name in parameters if name not in read):
        raise ModelError(
            f"define uses {name!r}, which no rate or report does, so it cannot be estimated. Put "
            f"it in constants, or correct it. {suggestion(name, [*program.shown, *read])}"
        )
    used = {*every, *program.folded}
    warn_of_unused("constants", given, used, "Check the spelling, or remove it.")
    warn_of_unused("known", offered.known, used, "Use it in observe, or remove it.")
    defined = _shown(program, [*parameters, *constants, *moment])
    return Names(parameters, constants, moment, held, offered.known, defined)
