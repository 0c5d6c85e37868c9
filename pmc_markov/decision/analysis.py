"""From a model and some strategies to their costs and effects."""

import copy
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.assumptions import recording
from pmc_markov.core.errors import ModelError, listing
from pmc_markov.core.limits import check_limit, read_numbers, real_number, whole_number
from pmc_markov.core.silence import ignoring
from pmc_markov.core.types import Array, Expression, Label, Numbers, Params, Seed
from pmc_markov.decision import checks
from pmc_markov.decision.appraisal import Appraisal, Request
from pmc_markov.decision.results import CostEffectiveness
from pmc_markov.expressions.lookups import check_tables, table_name
from pmc_markov.expressions.spelling import as_read
from pmc_markov.graph.types import Tensor
from pmc_markov.projection.sources import DRAW, RATE, Projectable, Source, Values
from pmc_markov.projection.subgroups import WEIGHT, is_by_name, read_at
from pmc_markov.tables.states import label
from pmc_markov.tables.types import Table

Rewards = Mapping[Any, Expression | Mapping[str, Expression]]


class _Usual(int):
    """The default of `draws`, which arrays of draws may overrule."""


_DRAWS = _Usual(1000)


def _fitted(
    source: Source, held: Collection[str], draws: int
) -> tuple[dict[str, float], dict[str, Array]]:
    """A fit's estimates, and the draws of its parameters that are not `held`, with their labels.

    The analysis's draw k is the fit's draw k, so that it pairs with the fit's answers. Where the
    fit has too few, they come round again.
    """
    if source.record is None:
        return {}, {}
    estimates = dict(zip(source.parameters, source.record.estimate.values, strict=True))
    if set(source.parameters) <= set(held):
        return estimates, {}
    checks.check_fit(source.record)
    rows = source.record.draws[np.arange(draws) % len(source.record.draws)]
    columns = zip(source.parameters, np.ascontiguousarray(rows.values.T), strict=True)
    return estimates, {name: x for name, x in columns if name not in held} | {DRAW: rows.labels}


def _given_draws(uncertain: Values, draws: int) -> tuple[dict[str, Array], int]:
    """The inputs that are arrays of draws, and how many draws the analysis has."""
    arrays = {
        name: read_numbers(x, f"uncertain[{name!r}]")
        for name, x in uncertain.items()
        if isinstance(x, list | tuple)
        or (hasattr(x, "__array__") and not hasattr(x, "owner") and np.ndim(x))
    }
    sizes, count = {len(x) for x in arrays.values()}, whole_number("draws", draws)
    if len(sizes) > 1 or (sizes and draws is not _DRAWS and count > min(sizes)):
        raise ModelError(
            f"The arrays in uncertain have {listing(sorted(sizes))} draws. They need one length, "
            "which draws= may not exceed."
        )
    return arrays, sizes.pop() if sizes and draws is _DRAWS else count


def _by_name(argument: str, given: Any, expressions: Any = None) -> dict[Any, Any]:
    """An argument that is a dict or a Series, with its keys as `expressions` read them, if any."""
    table = isinstance(given, pd.DataFrame) and argument == "uncertain"
    if not (table or isinstance(given, Mapping | pd.Series | None)):
        raise ModelError(
            f"{argument} must be a dict by name, such as {{'hr': ...}} or {{}}, not a "
            f"{type(given).__name__}."
        )
    items = {} if given is None else dict(given.items())
    return as_read(items, expressions) if expressions else items


def _values(
    appraisal: Appraisal, params: Values, uncertain: Values, draws: int, seed: Seed
) -> tuple[dict[str, float], dict[str, Array], int]:
    """The point values beyond the model's constants, the draws of the inputs, and their number."""
    source, random = appraisal.source, np.random.default_rng(seed)
    stated = {name: real_number(f"params[{name!r}]", x) for name, x in params.items()}
    arrays, count = _given_draws(uncertain, draws)
    check_limit("values in one result", count * (2 * len(appraisal.request.strategies) + 20))
    estimates, drawn = _fitted(source, {*stated, *appraisal.subgroups.values}, count)
    if twice := set(uncertain) & set(drawn):
        raise ModelError(f"uncertain has {listing(twice)}, which the fit already has draws for.")
    points, more = estimates | stated, {name: x[:count] for name, x in arrays.items()}
    means = {name: float(x.mean()) for name, x in arrays.items()}
    if laws := {name: x for name, x in uncertain.items() if name not in arrays}:
        from pmc_markov.decision.graph import draw_inputs

        found = draw_inputs(laws, count, random, {*source.constants, *points})
        means, more = means | found[0], more | found[1]
    checks.check_bounds(source.bounded, stated, more | appraisal.subgroups.values)
    points = {name: x for name, x in means.items() if name not in source.constants} | points
    return points, drawn | {name: more[name] for name in uncertain}, count


def _check_names(appraisal: Appraisal, given: dict[str, Values], by_name: bool) -> None:
    """Refuse a name that is idle, that is given twice, or that could mean two things.

    A table of subgroups may have spare columns, unless it was given `by_name`, as a dict.
    """
    source, request, (_, changes, plans) = appraisal.source, appraisal.request, appraisal.kinds[0]
    check_tables(appraisal.inputs, source.constants)
    if idle := [name for name in request.tables if table_name(name) not in appraisal.inputs]:
        raise ModelError(f"params has the table {listing(idle)}, which nothing indexes.")
    if WEIGHT in request.at and WEIGHT in (*appraisal.inputs, *source.covariates):
        raise ModelError(
            f"In at, {WEIGHT!r} weighs the rows, but the model uses that name too. Rename it there."
        )
    if any(own.arrows for own in changes) and RATE in (
        *given["params"],
        *given["uncertain"],
        *request.at,
    ):
        raise ModelError(f"In an arrow, {RATE!r} is the fitted one. Rename the other {RATE!r}.")
    if twice := set(request.at) & {*given["params"], *given["uncertain"]}:
        raise ModelError(f"at sets {listing(twice)}, and so does params or uncertain. Keep one.")
    named, subgroups = request.strategies.values(), appraisal.subgroups
    used = {*appraisal.inputs, *source.parameters, *source.definitions}
    for name in used & set(request.at) - {*subgroups.values, *subgroups.covariates}:
        tables.numbers(request.at[name])  # this says which cell is no number
    # A spare column of labels is plainly that, but one of numbers may be a misspelt name.
    checked = request.at.drop(columns=[WEIGHT, *subgroups.covariates], errors="ignore")
    at = dict(checked.items()) if by_name and len(checked) == 1 else subgroups.values
    checks.check_names(plans, named, source, given | {"at": at})


def reopened(source: Projectable, content: dict[str, Any]) -> CostEffectiveness:
    """The analysis in a file's `content`, whose source has been opened."""
    with ignoring(), tables.restoring():
        at = content["request"]["at"].reset_index(drop=True).reindex(range(len(content["groups"])))
        request = Request(**content["request"] | {"at": at.set_axis(content["groups"])})
        appraisal = Appraisal(source, request, content["points"])
    names, (point, draws) = list(appraisal.request.strategies), content["totals"]
    inputs = content["inputs"] if content["inputs"].shape[1] else None
    return CostEffectiveness(
        names, point, draws, content["assumed"], appraisal=appraisal, inputs=inputs
    )


def cost_effectiveness(
    source: Projectable,
    strategies: Mapping[Any, Mapping[str, Expression]],
    costs: Rewards,
    effects: Rewards,
    until: float,
    discount: float | Mapping[str, float] = 0.03,
    correction: str | Numbers = "half",
    params: Params | Mapping[str, float | pd.Series] | None = None,
    initial: Mapping[Any, Expression] | None = None,
    uncertain: Mapping[str, Tensor | Numbers] | None = None,
    draws: int = _DRAWS,
    seed: Seed = 0,
    *,
    group: Label | None = None,
    start: float | None = None,
    already: float | None = None,
    cycle: float | None = None,
    at: Table | None = None,
) -> CostEffectiveness:
    """Compare strategies by their discounted costs and effects for one person.

    Parameters
    ----------
    source : StateTransitionModel or its fit, CohortFit or MultiStateFit
    strategies : dict
        For each, the numbers or expressions that replace constants, parameters, defined names or
        covariates. Inside its own replacement a name keeps its old meaning: `{"p": "p / 2"}`. From
        a `MultiStateFit`, set a covariate in every strategy or in none; and an arrow may be
        changed, as in `{"ill -> dead": "rate * hr"}`, where `rate` is the fitted one.
    costs, effects : dict
        Numbers or expressions: by state, for a cycle or a unit of time; by arrow, for a move; and
        like "-> ill", for entering a state by any arrow or at time 0. Each may be a dict by
        category.
    until : float
        The horizon.
    discount : float or dict
        A share for each cycle or unit of time; or, if `cycle` is given, for each year. It is
        compounded, in continuous time too. `{"costs": 0.06, "effects": 0}` gives two.
    correction : {"half", "start", "end", "simpson"} or array
        The weights of the times 0 to `until`. A named one weighs only time in states, and an array
        moves too. Continuous time is integrated, and needs none.
    params : dict, optional
        Values for a model's parameters, and for the names that only costs and effects use. A
        fitted parameter that is named here is held. A Series is a table, as in `life[age + time]`.
    initial : dict, optional
        The shares at the start. A `MultiStateFit` needs them.
    uncertain : dict, optional
        Distributions such as `pm.Gamma.dist(...)` by name, drawn beside a fit's own draws. The
        point value is that in `params` or the model's constants, or else the mean. Arrays of
        draws, such as a posterior's, are taken row by row.
    draws : int
        By default 1,000, or as many as those arrays have.
    seed : int or Generator
    group : optional
        For a fit of several groups, the one to use.
    start : float, optional
        For a `MultiStateFit`, the time on its own scale at which people start.
    already : float, optional
        For a `MultiStateFit`, how long they have been in their first state by then.
    cycle : float, optional
        The length in years of a cycle, or of the unit of time. Rewards of states are still for one.
    at : table, optional
        Subgroups, whose columns set names or covariates, with an optional `weight`. Answers are
        their weighted average.

    Examples
    --------
    >>> model = pmm.StateTransitionModel({"ill -> dead": "p"}, initial={"ill": 1})
    >>> pmm.cost_effectiveness(
    ...     model, {"usual": {}, "drug": {"p": "p / 2", "price": 600}}, costs={"ill": "price"},
    ...     effects={"ill": 0.8}, until=50, params={"p": 0.2, "price": 100},
    ... ).table()["icer"].round().tolist()
    [nan, 1474.0]
    """
    texts = [costs, effects, strategies]
    given: dict[str, Values] = {
        "params": _by_name("params", params, texts),
        "uncertain": _by_name("uncertain", uncertain, texts),
    }
    named = {
        label(k): _by_name(f"The strategy {k!r}", x, texts)
        for k, x in _by_name("strategies", strategies).items()
    }
    if not named or len(named) < len(strategies):
        raise ModelError("strategies must be a dict by name, with at least one entry.")
    weights = correction if isinstance(correction, str) else read_numbers(correction, "correction")
    summed, people = (until, discount, weights), (initial, group, start, already)
    arguments = (named, costs, effects, *summed, *people, cycle)
    series = {name: x.copy() for name, x in given["params"].items() if isinstance(x, pd.Series)}
    given["params"] = {name: x for name, x in given["params"].items() if name not in series}
    with recording() as assumed:
        appraisal = Appraisal(source, Request(*copy.deepcopy(arguments), read_at(at), series))
    _check_names(appraisal, given, is_by_name(at))
    set_by_at = dict.fromkeys(appraisal.subgroups.covariates, 0)
    settings = {name: changes | set_by_at for name, changes in named.items()}
    checks.check_covariates(settings, appraisal.source)
    for name in set.intersection(*map(set, settings.values())) | (
        {"already"} if already is not None else set()
    ):
        if not any(name in checks.names_in([x[name]]) for x in settings.values() if name in x):
            assumed.pop(name, None)
    checks.check_discount(appraisal.horizon, cycle)
    appraisal.points, drawn, count = _values(
        appraisal, given["params"], given["uncertain"], draws, seed
    )
    points, (_, changes, plans) = appraisal.values(0), appraisal.kinds[0]
    for plan, own in zip(plans, changes, strict=True):
        if absent := [name for name in plan.inputs if name not in points]:
            raise ModelError(
                f"{listing(absent)} has no value in the strategy {plan.name!r}. Check its "
                "spelling, or give one in params=."
            )
        checks.check_tunnels(plan, own, appraisal.source, points)
        checks.check_first_costs(plan, points)
    kinds = appraisal.settled(drawn)
    centre = appraisal.totals({}, 1, kinds)
    spread = appraisal.totals(drawn, count, kinds) if drawn else np.repeat(centre, count, axis=1)
    inputs = pd.DataFrame(drawn, range(count)).drop(columns=DRAW, errors="ignore")
    return CostEffectiveness(
        list(named), centre[:, 0], spread, assumed, appraisal=appraisal, inputs=inputs
    )
