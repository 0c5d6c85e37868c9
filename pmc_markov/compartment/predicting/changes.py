"""The parameters, constants and latent states that a forecast's scenario sets.

A forecast's argument `params` gives each a new value: a number, an array by stratum, or an
expression of the old values, such as "beta / 2". The changes take effect as the scenario begins.
"""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pmc_markov.compartment.data.ensemble import Ensemble
from pmc_markov.compartment.data.strata import Constants, names_a_file, read_value
from pmc_markov.compartment.data.system import System
from pmc_markov.compartment.program.names import Strata
from pmc_markov.core.errors import ModelError, check_known, listing, warn_of_unused
from pmc_markov.core.limits import real_number
from pmc_markov.core.types import Array, Numbers, Params
from pmc_markov.expressions import arrays, syntax
from pmc_markov.expressions.flows import read_expression
from pmc_markov.tables import matrices


@dataclass(frozen=True)
class Changes:
    """New values for one series. `values` computes one for each target, from the old values."""

    targets: list[tuple[str, int | None]]  # a name, and its stratum if it is set in only one
    values: arrays.Program
    given: Constants  # the arrays that were given outright, by the names in `values`

    @property
    def names(self) -> set[str]:
        """The names of everything that is set."""
        return {name for name, _ in self.targets}

    def applied(self, future: System, theta: Array, states: Array) -> tuple[System, Array, Array]:
        """Return the system, the parameters and the states with the changes made.

        `states` is shaped (paths, strata, states). The arguments are left as they were.
        """
        if not self.targets:
            return future, theta, states
        names, hidden, count = future.names, future.program.states, future.strata.count
        known = future.values(theta) | dict(zip(hidden, np.moveaxis(states, -1, 0), strict=True))
        known |= {name: sum(known[x] for x in xs) for name, xs in future.program.stages.items()}
        for delay in future.program.delays.values():  # past moves keep the delays that they had
            chances = arrays.Program(delay.chances, future.program.definitions)(known)
            for state, chance in zip(delay.queue, chances[1:], strict=True):
                known[state] = known[state] + chance * known[delay.this_unit]
            known[delay.this_unit] = 0
        for (name, a), new in zip(self.targets, self.values({**known, **self.given}), strict=True):
            known[name] = new if a is None else np.where(np.arange(count) == a, new, known[name])
            if name in names.matrices:
                known[name] = np.broadcast_to(new, (count, count))
                matrices.refuse_negative(known[name], future.strata.labels, f"The new {name!r}")
        for walk in future.program.walks.values():
            if not np.all((walk.low <= known[walk.name]) & (known[walk.name] <= walk.high)):
                raise ModelError(
                    f"The scenario takes {walk.name!r} outside its bounds ({walk.low:g}, "
                    f"{walk.high:g}) in some paths. Limit it with min() or max()."
                )
        theta = theta.copy()
        if any(walk.spread in self.names for walk in future.program.walks.values()):
            theta[names.size :] = np.nan  # an ODE's fitted steps had the old spread
        for name, places in zip(names.parameters, future.places.T, strict=True):
            if name not in future.program.walks:  # there the name means the state
                theta[places] = known[name]
        states = np.stack([np.broadcast_to(known[n], states.shape[:2]) for n in hidden], axis=-1)
        if self.names & {*names.constants, *names.matrices}:
            future = replace(future, names=names.holding(future.program, known))
        return future, theta, states


def read_by_stratum(value: Numbers | Params, strata: Strata, name: str) -> float | Array:
    """Check and return the new value of `name`: a number, or a vector with one for each stratum."""
    if not strata.column:
        return real_number(name, value)
    if np.ndim(read := read_value(value, strata, f"The new value of {name!r}")) > 1:
        raise ModelError(f"{name!r} cannot be a matrix.")
    return read


def _check_shape(system: System, name: str, tree: ast.expr, given: Constants) -> None:
    """Refuse a new value, the expression `tree`, if its shape does not fit the name that it sets.

    A name holds a number, one for each stratum, or a matrix. `given` has the arrays that the user
    gave outright.
    """
    names, read = system.names, syntax.names(tree)
    axes = {
        2 if n in names.matrices else np.ndim(given.get(n, 0)) or int(n in names.by_stratum)
        for n in read
    }
    if name in names.matrices:
        problem = "a matrix: a square table, or an expression of matrices and numbers" * (1 in axes)
    elif name in names.by_stratum or name in names.constants:
        problem = "a number, or one for each stratum" * (2 in axes)
    else:
        problem = "one number, as all strata share it" * bool(axes - {0})
    if problem:
        raise ModelError(f"The new value of {name!r} must be {problem}.")


def _warn_if_idle(system: System, changed: set[str]) -> None:
    """Warn of changed names that act only at the start, or raise an error if all of them do."""
    program = system.program
    acting = {*program.latent, *program.shown, *program.names_read(["step", "observe", "opening"])}
    acting |= {walk.spread for walk in program.walks.values()}
    acting |= {*arrays.Program(list(program.definitions.values()), program.definitions).inputs}
    acting |= {flow.matrix for flow in program.flows if flow.matrix}
    if changed & acting:
        remedy = "It acts only at the start, so leave it out."
        warn_of_unused("params", sorted(changed), acting, remedy)
    elif changed:
        raise ModelError(
            f"{listing(sorted(changed))} acts only at the start, so setting it after the last "
            "row would change nothing. Set something that the rates use."
        )


def refuse_path(system: System, name: str) -> None:
    """Refuse a scenario that sets a covariate whose values were estimated."""
    if name in system.names.paths:
        raise ModelError(
            f"{name!r} was estimated as a path, so a scenario cannot replace it. Multiply it by a "
            "constant of the model, and change that with params=."
        )


def read_changes(ensemble: Ensemble, params: Params) -> list[Changes]:
    """Check a forecast's argument `params`, and return the changes that it makes to each series."""
    if not isinstance(params, Mapping | pd.Series):
        raise ModelError("params must be a dict, such as {'beta': 0.2} or {'beta': 'beta / 2'}.")
    system, given = ensemble.first, dict(ensemble.spread(params).items())
    parameters, strata = system.names.parameters, system.strata
    constants = [*system.names.constants, *system.names.matrices]
    constants = [name for name in constants if name[0] != "#" and name != "pi"]
    program, walks = system.program, system.program.walks
    latent = [name for name in program.shown if name not in (*program.counts, *walks)]
    kind = "parameter or constant" + ", nor a latent state" * bool(latent)
    trees, outright = dict[str, ast.expr](), {}
    for key, value in given.items():
        refuse_path(system, key)
        check_known(key, [*ensemble.names, *constants, *latent], "params has", kind)
        where = f"The new value of {key!r}"
        if strata.column and (not np.isscalar(value) or names_a_file(value)):
            outright[f"#new {key}"] = read_value(value, strata, where)
            trees[key] = ast.Name(f"#new {key}")
            continue
        trees[key] = read_expression(value, where)
        is_state = key in latent or key.split("[")[0] in walks
        states = system.program.visible if is_state else []  # a parameter is one for all paths
        for name in syntax.names(trees[key]):
            known = [*parameters, *constants, *states, "pi"]
            check_known(name, known, "params uses", "parameter or constant")
            if name in walks and not is_state:
                raise ModelError(
                    f"{where} cannot use {name!r}, which walks and so has many values."
                )
    numbers = {key: tree.value for key, tree in trees.items() if isinstance(tree, ast.Constant)}
    ensemble.parameters.check(np.array([numbers.get(name, np.nan) for name in ensemble.names]))
    changes = []
    for positions in ensemble.positions:
        keys: dict[tuple[str, int | None], str] = {(n, None): n for n in (*constants, *latent)}
        for name, places in zip(parameters, positions[system.places].T, strict=True):
            each = enumerate(places) if name in strata.specific else [(None, places[0])]
            keys |= {(name, a): ensemble.names[place] for a, place in each}
        chosen = {target: trees[key] for target, key in keys.items() if key in trees}
        for (name, _), tree in chosen.items():
            _check_shape(system, name, tree, outright)
        changes.append(Changes(list(chosen), arrays.Program([*chosen.values()]), outright))
    _warn_if_idle(system, set().union(*(change.names for change in changes)))
    return changes
