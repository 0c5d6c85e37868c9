"""`cost_effectiveness`: from a model and some strategies to their costs and effects.

This module reads and checks the user's arguments, and draws the uncertain inputs. The *source* is
the model or fit that is projected. An *input* is a name whose value reaches a cost or an effect,
and its *point value* is the one that it takes when nothing is drawn. A *plan* is a `Strategy`: one
of the user's strategies, prepared for evaluation.
"""

import copy
from collections.abc import Collection, Mapping, Sequence
from difflib import get_close_matches
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.assumptions import recording
from pmc_markov.core.errors import ModelError, listing
from pmc_markov.core.limits import check_limit, read_numbers, real_number, whole_number
from pmc_markov.core.silence import ignoring
from pmc_markov.core.types import Array, Expression, Label, Numbers, Params, Saved, Seed
from pmc_markov.decision import checks
from pmc_markov.decision.appraisal import Appraisal, Request
from pmc_markov.decision.results import CostEffectiveness
from pmc_markov.decision.strategies import Rewards
from pmc_markov.expressions.lookups import check_tables, table_name
from pmc_markov.expressions.spelling import as_read
from pmc_markov.graph.types import Tensor
from pmc_markov.projection.sources import DRAW, RATE, Projectable, Source, Values
from pmc_markov.projection.subgroups import ALREADY, WEIGHT, is_by_name, read_at
from pmc_markov.tables.states import label
from pmc_markov.tables.types import Table


class _Default(int):
    """The type of the default of `draws`, which tells it from the same number given by a user."""


_SALT = 0x5EED
_DRAWS = _Default(1000)


def _fitted(
    source: Source, held: Collection[str], draws: int, random: np.random.Generator
) -> tuple[dict[str, float], dict[str, Array]]:
    """Return a fit's estimates, and the draws of its parameters that are not `held`, by name.

    Each array has the shape (draws,), and the draws' labels are under the key `DRAW`. They
    are shuffled, since all maxima share their normal variates, and the draws of another fit may be
    among the uncertain inputs. Without a fit, both dicts are empty.
    """
    if source.record is None:
        return {}, {}
    estimates = dict(zip(source.parameters, source.record.estimate.values, strict=True))
    order = np.resize(random.permutation(len(source.record.draws)), draws)
    if set(source.parameters) <= set(held):
        return estimates, {}
    checks.check_fit(source.record)
    rows = source.record.draws[order]
    columns = zip(source.parameters, np.ascontiguousarray(rows.values.T), strict=True)
    return estimates, {name: x for name, x in columns if name not in held} | {DRAW: rows.labels}


def _given_draws(uncertain: Values, draws: int) -> tuple[dict[str, Array], int]:
    """Return the entries of `uncertain` that are arrays, and the number of draws to use."""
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


def _by_name(argument: str, given: Any, expressions: Sequence[Rewards] = ()) -> dict[Any, Any]:
    """Read an argument that is a dict, a Series or None, and return it as a dict.

    `uncertain` may also be a DataFrame. If `expressions` are given, the keys are normalised to the
    spelling that names get when those expressions are parsed.
    """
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
    """Return the inputs' point values, their draws, and the number of draws.

    The point values add to, or override, the model's constants. The draws are arrays (draws,) by
    name, from the fit and from `uncertain`.
    """
    # A plain seed would repeat any draws that the user has made from the same one.
    random = np.random.default_rng([int(seed), _SALT] if isinstance(seed, Integral) else seed)
    source = appraisal.source
    stated = {name: real_number(f"params[{name!r}]", x) for name, x in params.items()}
    arrays, count = _given_draws(uncertain, draws)
    check_limit("values in one result", count * (2 * len(appraisal.request.strategies) + 20))
    estimates, drawn = _fitted(source, {*stated, *appraisal.subgroups.values}, count, random)
    if twice := set(uncertain) & set(drawn):
        raise ModelError(f"uncertain has {listing(twice)}, which the fit already has draws for.")
    points, more = estimates | stated, {name: x[:count] for name, x in arrays.items()}
    means = {name: float(x.mean()) for name, x in arrays.items()}
    if laws := {name: x for name, x in uncertain.items() if name not in arrays}:
        from pmc_markov.decision.graph import draw_inputs

        law_means, law_draws = draw_inputs(laws, count, random, {*source.constants, *points})
        means, more = means | law_means, more | law_draws
    checks.check_bounds(source.bounded, stated, more | appraisal.subgroups.values, "draws")
    points = {name: x for name, x in means.items() if name not in source.constants} | points
    return points, drawn | {name: more[name] for name in uncertain}, count


def _check_names(appraisal: Appraisal, given: dict[str, Values], by_name: bool) -> None:
    """Refuse a name that is unused, that is given twice, or that could mean two things.

    `given` holds the arguments `params` and `uncertain`. A table of subgroups may have unused
    columns of labels, unless it is one row that was given `by_name`, as a dict.
    """
    source, request, (_, changes, plans) = appraisal.source, appraisal.request, appraisal.kinds[0]
    check_tables(appraisal.inputs, source.constants)
    read = {name for plan in plans for program in plan.programs for name in program.names}
    if idle := [name for name in request.tables if table_name(name) not in read]:
        raise ModelError(f"params has the table {listing(idle)}, which nothing indexes.")
    if WEIGHT in request.at and WEIGHT in (*appraisal.inputs, *source.covariates):
        raise ModelError(
            f"In at, {WEIGHT!r} weighs the rows, but the model uses that name too. Rename it there."
        )
    names = {*given["params"], *given["uncertain"]}
    if any(change.arrows for change in changes) and RATE in (*names, *request.at):
        raise ModelError(f"In an arrow, {RATE!r} is the fitted one. Rename the other {RATE!r}.")
    if twice := set(request.at) & names:
        raise ModelError(f"at sets {listing(twice)}, and so does params or uncertain. Keep one.")
    named, subgroups = request.strategies.values(), appraisal.subgroups
    used = {*appraisal.inputs, *source.parameters, *source.definitions}
    for name in used & set(request.at) - {*subgroups.values, *subgroups.covariates}:
        tables.numbers(request.at[name])  # raises an error that names the non-numeric entry
    # An unused column of labels is harmless, unless it looks like a misspelt name.
    unset = {str(name).casefold() for name in used.union(source.covariates) - set(request.at)}
    spare = request.at.drop(columns=[WEIGHT, *subgroups.covariates], errors="ignore")
    suspect = {
        name: column
        for name, column in spare.items()
        if (by_name and len(spare) == 1) or get_close_matches(str(name).casefold(), unset, 1, 0.75)
    }
    checks.check_names(plans, named, source, given | {"at": suspect | subgroups.values})


def reopened(source: Projectable, content: Saved) -> CostEffectiveness:
    """Rebuild an analysis from a saved file's `content`, given its reopened model or fit."""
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
        changed, as in `{"ill -> dead": "rate * hr"}`, where `rate` is the fitted one. A strategy
        may also name a level of a random effect, such as a centre. A table is replaced by a Series,
        or by another table's name.
    costs, effects : dict
        Numbers or expressions: by state, for a cycle or a unit of time; by arrow, for a move; and
        like "-> ill", for entering a state by any arrow or at time 0. Each may be a dict by
        category. They may use `time_in_state` in a tunnel, or from a fit whose formulas do.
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
        By default 1,000, or as many as those arrays have. A fit's draws are shuffled.
    seed : int or Generator
    group : optional
        For a fit of several groups, the one to use.
    start : float, optional
        For a `MultiStateFit`, the time on its own scale at which people start.
    already : float, optional
        For a `MultiStateFit`, how long they have been in their first state by then.
    cycle : float, optional
        The length in years of a cycle, or of the unit of time. The reward of a state is still for
        one cycle or unit.
    at : table, optional
        Subgroups, whose columns set names or covariates, with an optional `weight`. Answers are
        their weighted average. A column may name a level of a random effect, such as a centre. For
        a `MultiStateFit`, a column `already` may take the place of that argument. Any other column
        that holds labels, and is not a covariate, is only shown, in `table(by_group=True)`.

    Returns
    -------
    CostEffectiveness
        Each strategy's cost and effect, at the point values and in each draw. Its `draws` is a
        Dataset of `cost` and `effect`, with dims (draw, strategy). Those draws are numbered afresh;
        `fit_draws` gives the label that each has in the fit's other answers.

    Examples
    --------
    >>> model = pmm.StateTransitionModel({"ill -> dead": "p"}, initial={"ill": 1})
    >>> pmm.cost_effectiveness(
    ...     model, {"usual": {}, "drug": {"p": "p / 2", "price": 600}}, costs={"ill": "price"},
    ...     effects={"ill": 0.8}, until=50, params={"p": 0.2, "price": 100},
    ... ).table()["icer"].round().tolist()
    [nan, 1474.0]
    """
    texts: list[Rewards] = [costs, effects, strategies]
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
    replacements = [
        tree for change in appraisal.kinds[0].changes for tree in change.replaced.values()
    ]
    appraisal.source.check_expressions([x.tree for x in appraisal.rewards] + replacements)
    set_by_at = dict.fromkeys(appraisal.subgroups.covariates, 0)
    settings = {name: changes | set_by_at for name, changes in named.items()}
    checks.check_covariates(settings, appraisal.source)
    if already or ALREADY in appraisal.request.at:
        checks.check_past(named.values(), appraisal.source)
    # A value that every strategy sets outright was not assumed after all.
    set_by_all = set.intersection(*map(set, settings.values())) - appraisal.source.averaged_over
    for name in set_by_all | ({"already"} if already is not None else set()):
        if not any(name in checks.names_in([x[name]]) for x in settings.values() if name in x):
            assumed.pop(name, None)
    checks.check_discount(appraisal.horizon, cycle)
    appraisal.points, drawn, count = _values(
        appraisal, given["params"], given["uncertain"], draws, seed
    )
    points, plans = appraisal.values(0), appraisal.kinds[0].plans
    for plan in plans:
        if absent := [name for name in plan.inputs if name not in points]:
            raise ModelError(
                f"{listing(absent)} has no value in the strategy {plan.name!r}. Check its "
                "spelling, or give one in params=."
            )
    appraisal.check_tunnels(drawn | appraisal.subgroups.values)
    for plan in plans:
        checks.check_first_costs(plan, points)
    with recording() as held:
        centre = appraisal.totals({}, 1)
    assumed |= held
    spread = appraisal.totals(drawn, count) if drawn else np.repeat(centre, count, axis=1)
    for plan in plans:
        checks.check_stops(plan, points, correction)
    inputs = pd.DataFrame(drawn, range(count))
    return CostEffectiveness(
        list(named), centre[:, 0], spread, assumed, appraisal=appraisal, inputs=inputs
    )
