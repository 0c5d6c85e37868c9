"""What an analysis must not take in silence: idle names, a half-set covariate, a short tunnel."""

import contextlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pmc_markov.core.errors import DataWarning, ModelError, check_known, listing, warn
from pmc_markov.decision.strategies import Changes, Strategy
from pmc_markov.expressions import syntax
from pmc_markov.expressions.arrays import Program
from pmc_markov.expressions.flows import read_expression
from pmc_markov.expressions.jumps import Switches
from pmc_markov.inference.parameters import Parameters
from pmc_markov.projection.sources import TIME_IN_STATE, Source, Values, check_tunnel


def check_names(
    strategies: list[Strategy], changes: Any, source: Source, given: Mapping[str, Values]
) -> None:
    """Refuse a name that has no effect. `given` has `params` and `uncertain`."""
    inputs = {name for strategy in strategies for name in strategy.inputs}
    for strategy, own in zip(strategies, changes, strict=True):
        used = strategy.program.names | strategy.pathway.program.names | set(source.covariates)
        for name in own:
            where = f"The strategy {strategy.name!r} sets"
            check_known(name, sorted(used - {"time", TIME_IN_STATE}), where, "name in use")
    # A value that every strategy replaces is idle, but is no slip.
    known = inputs | set(source.parameters) | {name for own in changes for name in own}
    known -= {*source.definitions, *source.covariates, *strategies[0].pathway.known}
    for argument, names in given.items():
        for name in names:
            check_known(name, sorted(known), f"{argument} has", "free name in the model or rewards")


def names_in(given: Iterable[Any]) -> set[str]:
    """The names in some numbers and expressions, as far as they can be read."""
    names = set[str]()
    for text in (text for text in given if isinstance(text, str)):
        with contextlib.suppress(ModelError):  # a label, or an error that is raised in its place
            names.update(syntax.names(read_expression(text, "")))
    return names


def check_covariates(strategies: Mapping[str, Mapping[str, Any]], source: Source) -> list[str]:
    """Warn of a covariate that only some strategies set. Returns those that all of them do."""
    everywhere = []
    for name, typical in source.typical.items():
        sets = {
            key: name in own and name not in names_in([own[name]])
            for key, own in strategies.items()
        }
        if all(sets.values()):
            everywhere.append(name)
        elif any(sets.values()) and (
            silent := [key for key, own in strategies.items() if name not in own]
        ):
            value = (
                f"its reference level, {typical!r}"
                if isinstance(typical, str)
                else f"its mean, {typical:.3g}"
            )
            warn(
                f"Only some strategies set {name!r}, so in {listing(silent)} it takes {value}. "
                "That is seldom the comparator that is meant: set it in every strategy.",
                DataWarning,
            )
    return everywhere


def check_tunnels(strategy: Strategy, changes: Changes, source: Source, points: Values) -> None:
    """Refuse the time in a state that has no tunnel, and warn where a tunnel is too short."""
    if TIME_IN_STATE not in {*strategy.program.inputs, *strategy.pathway.program.inputs}:
        return
    cells = source.cells
    state_of = np.r_[cells.state, cells.state[cells.ends[:, 0]]]
    rewards = [
        (reward.name, reward.tree, state_of[reward.places[0]]) for reward in strategy.rewards
    ]
    for name, tree, state in (*rewards, *source.arrows):
        if TIME_IN_STATE in Program([tree], source.definitions, changes.replaced).inputs:
            what, cap = (
                f"{name}, in the strategy {strategy.name!r},",
                cells.level[cells.state == state].max(),
            )
            if not cap:
                raise ModelError(
                    f"{what} uses {TIME_IN_STATE}, so tunnels must name {cells.states[state]!r}. "
                    "A cohort in discrete time takes that argument."
                )
            switches = Switches.of(TIME_IN_STATE, [tree], source.definitions, changes.replaced)
            check_tunnel(what, switches, points, cells.states[state], cap)


def check_bounds(bounded: Parameters, stated: Values, drawn: Values) -> None:
    """Refuse a stated value outside the bounds that the model declares, and warn of such draws."""
    bounded.check(np.array([stated.get(name, np.nan) for name in bounded.names]))
    for name, (low, high) in zip(bounded.names, bounded.bounds, strict=True):
        if name in drawn and (outside := np.mean((drawn[name] < low) | (drawn[name] > high))):
            warn(
                f"{outside:.1%} of the draws of {name!r} are outside its bounds ({low:g}, "
                f"{high:g}). Change its distribution, or bounds=.",
                DataWarning,
            )
