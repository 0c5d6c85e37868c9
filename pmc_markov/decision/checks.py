"""Errors and warnings for an analysis that would otherwise mislead in silence.

They cover unused names, covariates that only some strategies set, short tunnels, and doubtful
discounts, fits and bounds. A *tunnel* splits a state into *cells* that count the cycles spent in
it, up to a cap. A *counter* is the name by which expressions read that count.
"""

import contextlib
import itertools
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

import numpy as np

from pmc_markov.core.errors import (
    ConvergenceWarning,
    DataWarning,
    IdentifiabilityWarning,
    ModelError,
    check_known,
    listing,
    warn,
)
from pmc_markov.core.types import Expression, Numbers
from pmc_markov.decision.strategies import Strategy, StrategyInputs
from pmc_markov.expressions import syntax
from pmc_markov.expressions.arrays import Program
from pmc_markov.expressions.flows import TABLES, read_expression
from pmc_markov.expressions.lookups import tables_among
from pmc_markov.inference.parameters import Parameters
from pmc_markov.inference.record import Record
from pmc_markov.projection.course import Numeric
from pmc_markov.projection.rewards import Horizon
from pmc_markov.projection.sources import TIME_IN_STATE, Source, Values, check_tunnel
from pmc_markov.projection.subgroups import WEIGHT
from pmc_markov.timing.features import Features

# A discount is suspect if it weighs the last time by less than `_NOTHING`; or by less than
# `_LITTLE`, when the horizon has more units than a `_LIFETIME` has years.
_LIFETIME, _LITTLE, _NOTHING = 110, 0.03, 1e-3
_INSTANT = 1e-12  # of the time; a table's entries hold from earlier than this, so they never count
_MOST_CORNERS = 256
_NOTABLE = 0.01  # of a reward's total
_AGREEMENT = 0.3  # the least effective share of a fit's draws, weighted by its likelihood


def check_names(
    strategies: list[Strategy],
    changes: Collection[Values],
    source: Source,
    given: Mapping[str, Values],
) -> None:
    """Refuse a name that has no effect, in a strategy or in an argument.

    `changes` has the user's dict for each strategy. `given` has the values in `params`, `uncertain`
    and `at`, under those keys.
    """
    inputs = {name for strategy in strategies for name in strategy.inputs}
    for strategy, setting in zip(strategies, changes, strict=True):
        used = set(source.covariates).union(*(program.names for program in strategy.programs))
        used |= set(tables_among(used))  # a table is set by its plain name
        for name in (name for name in setting if "->" not in str(name)):
            where = f"The strategy {strategy.name!r} sets"
            check_known(name, sorted(used - {"time", *strategy.counters}), where, "name in use")
    # A value that every strategy replaces is unused, but that is not a mistake.
    known = inputs | set(source.parameters) | {name for setting in changes for name in setting}
    known -= {*source.definitions, *source.covariates, *strategies[0].pathway.known}
    for argument, names in given.items():
        choices = sorted(known | ({*source.covariates, WEIGHT} if argument == "at" else set()))
        for name in names:
            check_known(name, choices, f"{argument} has", "free name in the model or rewards")


def names_in(given: Iterable[Expression | Values]) -> set[str]:
    """Return the names that some expressions use, skipping any text that cannot be parsed.

    Each item of `given` is a number, an expression, or a dict of them.
    """
    names = set[str]()
    parts = [x for item in given for x in (item.values() if isinstance(item, Mapping) else [item])]
    for text in (text for text in parts if isinstance(text, str)):
        with contextlib.suppress(ModelError):  # a label, or an error that is raised elsewhere
            names.update(syntax.names(read_expression(text, "", TABLES)))
    return names


def check_covariates(strategies: Mapping[str, Values], source: Source) -> None:
    """Warn of a covariate that only some strategies set."""
    for name, typical in source.typical.items():
        sets = (
            name in given and name not in names_in([given[name]]) for given in strategies.values()
        )
        if any(sets) and (
            silent := [key for key, given in strategies.items() if name not in given]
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


def check_past(strategies: Iterable[Mapping[str, Expression]], source: Source) -> None:
    """Warn where time already spent would select different survivors under each strategy."""
    names = [*source.typical, *source.parameters]
    pasts = {tuple(str(changes.get(name)) for name in names) for changes in strategies}
    if source.averaged_over and len(pasts) > 1:
        warn(
            "Each strategy's covariates and coefficients are taken to have held during the time "
            "already spent, so its survivors have other random effects. For a treatment that "
            "begins now, change the arrow instead, as in {'ill -> dead': 'rate * hr'}.",
            DataWarning,
        )


def _corners(points: Values, varied: Values) -> list[Values]:
    """Return the `points`, and then each way to set the `varied` inputs to their ends."""
    ends = itertools.product(*((np.min(x), np.max(x)) for x in varied.values()))
    corners = (dict(zip(varied, x, strict=True)) for x in itertools.islice(ends, _MOST_CORNERS))
    return [points, *({**points, **corner} for corner in corners if corner)]


def check_tunnels(
    strategy: Strategy, changes: StrategyInputs, source: Source, points: Values, varied: Values
) -> None:
    """Refuse the time in a state that has no tunnel, and warn where a tunnel is too short.

    It must serve at the `points`, and at either end of the values that are `varied`.
    """
    cells, used = source.cells, {*strategy.program.inputs, *strategy.pathway.program.inputs}
    state_of = np.r_[cells.state, cells.state[cells.ends[:, 0]]]
    counted = (r for r in strategy.rewards if len(r.places) and r.name not in strategy.tallied)
    rewards = [(r.name, r.tree, state_of[r.places[0]]) for r in counted]
    for counter in (name for name in strategy.counters if name in used):
        for name, tree, state in (*rewards, *source.arrows):
            if counter not in Program([tree], source.definitions, changes.replaced).inputs:
                continue
            what = f"{name}, in the strategy {strategy.name!r},"
            cap = cells.counts(counter)[cells.state == state].max()
            if cap:
                features = Features.of([tree], [counter], source.definitions, changes.replaced)
                cases = _corners(points, {n: x for n, x in varied.items() if n in features.inputs})
                check_tunnel(what, features, counter, cases, cells.states[state], cap)
            elif counter == TIME_IN_STATE:
                raise ModelError(
                    f"{what} uses {TIME_IN_STATE}, so tunnels must name {cells.states[state]!r}. "
                    "Only a cohort in discrete time takes that argument; a multi-state fit needs "
                    f"{TIME_IN_STATE} in a formula. Or pay a first cost on entry, as "
                    f"'-> {cells.states[state]}'."
                )


def check_first_costs(strategy: Strategy, points: Values) -> None:
    """Warn of a cost that seems meant to be paid once at the start, but that a correction rescales.

    This is the cost of a state in which people start, and which all of them leave in one cycle.
    """
    weights, cells = strategy.horizon.weights, strategy.cells
    if not weights.size or weights[0, 0, 0] == 1:
        return
    with np.errstate(all="ignore"):
        course = strategy.course_at(points)
        earned = strategy.earned(points)
    leaving = np.bincount(cells.ends[:, 0], course.values[0, 0], len(cells.state))
    passing = np.flatnonzero((np.ravel(course.initial) > 0) & (leaving > 1 - 1e-9))
    for reward, earning in earned:
        if (
            reward.kind == 0
            and np.isin(earning.places, passing).any()
            and np.ravel(earning.value)[0]
        ):
            warn(
                f"Everyone leaves {reward.item!r} at once, and the correction weighs its cost at "
                f"time 0 by {weights[0, 0, 0]:.3g}. For a price that is paid in full on entry, "
                f"write '-> {reward.item}'.",
                DataWarning,
            )
            return


@np.errstate(all="ignore")
def check_stops(strategy: Strategy, points: Values, correction: str | Numbers) -> None:
    """Warn of a state's reward that jumps at a cycle's end, under a half-cycle correction.

    The value at that time then stands for half a cycle on both sides, and is right for only one.
    """
    pathway, is_named = strategy.pathway, isinstance(correction, str)
    is_halved = strategy.horizon.weights.size and is_named and correction in ("half", "simpson")
    if not (is_halved and "time" in strategy.program.inputs):
        return
    time = pathway.known["time"]

    def earned_beside(side: int) -> list[Numeric]:
        moved = np.clip(time * (1 + side * _INSTANT), 0, time[-1] * (1 - _INSTANT))
        beside = replace(strategy, pathway=replace(pathway, known=pathway.known | {"time": moved}))
        return [earning.value for _, earning in beside.earned(points)]

    each = zip(strategy.earned(points), earned_beside(-1), earned_beside(1), strict=True)
    for (reward, earning), before, after in each:
        jumps = ~np.isclose(before, after) & (time > 0)
        if "->" in reward.item or not jumps.any():
            continue
        whole = earning._replace(value=np.where(jumps, (before + after) / 2, earning.value))
        course = strategy.course_at(points)
        counted, due = (strategy.added(course, [x], [], 1)[0].sum() for x in (earning, whole))
        if abs(counted - due) > _NOTABLE * abs(due):
            warn(
                f"{reward.name} jumps at time {time[jumps][0]:g} in the strategy "
                f"{strategy.name!r}, and the correction gives that time's value to half a cycle on "
                f"each side. So it comes to {counted:,.6g}, where whole cycles would give "
                f"{due:,.6g}. Give that time the mean of both sides, as in "
                "'price * ((time < 2) + (time <= 2)) / 2', or use correction='start'.",
                DataWarning,
            )
            return


def check_discount(horizon: Horizon, cycle: float | None) -> None:
    """Warn where a yearly discount seems to be applied to shorter cycles."""
    left = np.exp(-horizon.discounts.max() * horizon.until)
    if cycle is None and left < (_LITTLE if horizon.until > _LIFETIME else _NOTHING):
        warn(
            f"The discount is for each unit of time, so the end of the horizon counts for only "
            f"{left:.2g} of its start. For a yearly discount give cycle=, the unit's length in "
            "years: 1 / 12 for months, or 1.",
            DataWarning,
        )


def check_fit(record: Record) -> None:
    """Warn of a fit whose draws are not a sound basis for a decision.

    The fit may not have converged, may leave parameters undetermined, or may draw from a normal
    approximation that is far from its likelihood.
    """
    estimate = record.estimate
    determined = estimate.flat is None and not np.isnan(estimate.covariance).any()
    if not estimate.converged:
        warn("This rests on a fit that did not converge.", ConvergenceWarning)
    elif determined and (share := record.normal_agreement) < _AGREEMENT:
        warn(
            "The fit's draws are from a normal that its likelihood does not follow: weighted by "
            f"that, only {share:.0%} of them would count. So means, chances and values of "
            "information may mislead. Use the result of sample().",
            IdentifiabilityWarning,
        )
    if not determined:
        lost = estimate.undetermined | np.isnan(estimate.se)
        warn(
            f"The fit cannot determine {listing(np.array(estimate.names)[lost])}, so its draws do "
            "not measure the uncertainty. Use the result of sample(), with priors.",
            IdentifiabilityWarning,
        )


def check_bounds(bounded: Parameters, stated: Values, drawn: Values, what: str) -> None:
    """Refuse a stated value outside the model's bounds, and warn of any `drawn`, called `what`."""
    bounded.check(np.array([stated.get(name, np.nan) for name in bounded.names]))
    for name, (low, high) in zip(bounded.names, bounded.bounds, strict=True):
        if name in drawn and (outside := np.mean((drawn[name] < low) | (drawn[name] > high))):
            warn(
                f"{outside:.1%} of the {what} of {name!r} are outside its bounds ({low:g}, "
                f"{high:g}): they run from {np.min(drawn[name]):g} to {np.max(drawn[name]):g}. "
                "Change them, or bounds=.",
                DataWarning,
            )
