"""From a model and some strategies to their costs and effects."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov.compute.threads import in_order, serial_blas, spans
from pmc_markov.core.assumptions import recording
from pmc_markov.core.errors import (
    ConvergenceWarning,
    IdentifiabilityWarning,
    ModelError,
    listing,
    warn,
)
from pmc_markov.core.limits import check_limit, real_number, whole_number
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array, Expression, Label, Numbers, Params, Seed
from pmc_markov.decision.checks import (
    check_bounds,
    check_covariates,
    check_names,
    check_tunnels,
    names_in,
)
from pmc_markov.decision.grids import settled
from pmc_markov.decision.results import CostEffectiveness
from pmc_markov.decision.strategies import Changes, Strategy, read_rewards, totals
from pmc_markov.expressions.spelling import as_read
from pmc_markov.graph.types import Tensor
from pmc_markov.projection.corrections import cycle_weights, warn_if_idle
from pmc_markov.projection.rewards import KINDS, Horizon
from pmc_markov.projection.sources import Projectable, Source, Values, read_source
from pmc_markov.tables.states import label

_BLOCK = 60_000  # steps times draws in one block, so that its arrays stay in a processor's cache
_LEAST_BLOCK = 16  # draws


def _read_horizon(until: Any, discount: Any, correction: Any, continuous: bool) -> Horizon:
    by_kind = discount if isinstance(discount, Mapping) else dict.fromkeys(KINDS, discount)
    if set(by_kind) != set(KINDS):
        raise ModelError("discount must be one number, or like {'costs': 0.06, 'effects': 0}.")
    rates = np.array([real_number("discount", by_kind[kind], 0) for kind in KINDS])
    if rates.max() >= 1:
        raise ModelError(f"discount is a share, such as 0.03 for 3%, not {rates.max():g}.")
    warn_if_idle(correction, continuous)
    if continuous:
        return Horizon(real_number("until", until, 0, strict=True), np.log1p(rates), np.zeros(0))
    check_limit("cycles", cycles := whole_number("until", until))
    weights = cycle_weights(correction, cycles) * (1 + rates[:, None]) ** -np.arange(cycles + 1.0)
    return Horizon(cycles, np.log1p(rates), weights)


def _fitted(
    source: Source, held: Any, draws: int, random: np.random.Generator
) -> tuple[dict[str, float], dict[str, Array]]:
    """A fit's estimates, and its draws for the parameters that are not `held`."""
    if source.record is None:
        return {}, {}
    estimate, own = source.record.estimate, source.record.draws
    if not estimate.converged:
        warn("This rests on a fit that did not converge.", ConvergenceWarning)
    if estimate.flat is not None or np.isnan(estimate.covariance).any():
        lost = estimate.undetermined | np.isnan(estimate.se)
        warn(
            f"The fit cannot determine {listing(np.array(estimate.names)[lost])}, so its draws do "
            "not measure the uncertainty. Use the result of sample(), with priors.",
            IdentifiabilityWarning,
        )
    columns = np.ascontiguousarray(own[np.resize(random.permutation(len(own)), draws)].T)
    drawn = {n: x for n, x in zip(source.parameters, columns, strict=True) if n not in held}
    return dict(zip(source.parameters, estimate.values, strict=True)), drawn


def _by_name(argument: str, given: Any, expressions: Any = None) -> dict[Any, Any]:
    """An argument that is a dict or a Series, with its keys as `expressions` read them, if any."""
    if not isinstance(given, Mapping | pd.Series | None):
        raise ModelError(
            f"{argument} must be a dict by name, such as {{'hr': ...}} or {{}}, not a "
            f"{type(given).__name__}."
        )
    items = {} if given is None else dict(given.items())
    return as_read(items, expressions) if expressions else items


def _values(
    source: Source, params: Values, uncertain: Values, draws: int, random: np.random.Generator
) -> tuple[dict[str, float], dict[str, Array]]:
    """Every name's point value, and the draws of those that have any."""
    stated = {name: real_number(f"params[{name!r}]", x) for name, x in params.items()}
    estimates, drawn = _fitted(source, stated, draws, random)
    points, more = {**source.constants, **estimates, **stated}, dict[str, Array]()
    if uncertain:
        from pmc_markov.decision.graph import draw_inputs

        if twice := set(uncertain) & set(drawn):
            raise ModelError(
                f"uncertain has {listing(twice)}, which the fit already has draws for."
            )
        means, more = draw_inputs(uncertain, draws, random, points)
        points = means | points
    check_bounds(source.bounded, stated, more)
    return points, drawn | more


def _totals(strategies: list[Strategy], points: Values, drawn: Values, draws: int) -> Array:
    """(draws, strategies, kinds), in blocks whose size does not grow with the horizon."""
    cells, steps = strategies[0].cells, max(len(one.pathway.times) for one in strategies)
    width = len(cells.state) ** 2 if not strategies[0].horizon.weights.size else len(cells.ends)
    size = max(_LEAST_BLOCK, _BLOCK // (steps * max(1, width // 8)))

    def block(span: tuple[int, int]) -> Array:
        values = {**points, **{name: x[slice(*span)] for name, x in drawn.items()}}
        return totals(strategies, values, span[1] - span[0])

    parts = []
    with serial_blas(), Progress("Costs and effects, draws", draws) as progress:
        for part in in_order(block, spans(draws, size)):
            parts.append(part)
            progress.advance(part.shape[2])
    return np.moveaxis(np.concatenate(parts, axis=2), 2, 0)


def cost_effectiveness(
    source: Projectable,
    strategies: Mapping[Any, Mapping[str, Expression]],
    costs: Mapping[Any, Expression],
    effects: Mapping[Any, Expression],
    until: float,
    discount: float | Mapping[str, float] = 0.03,
    correction: str | Numbers = "half",
    params: Params | None = None,
    initial: Mapping[Any, float] | None = None,
    uncertain: Mapping[str, Tensor] | None = None,
    draws: int = 1000,
    seed: Seed = 0,
    *,
    group: Label | None = None,
    start: float | None = None,
    already: float | None = None,
) -> CostEffectiveness:
    """Compare strategies by their discounted costs and effects for one person.

    Parameters
    ----------
    source : StateTransitionModel or its fit, CohortFit or MultiStateFit
    strategies : dict
        For each, the numbers or expressions that replace constants, parameters, defined names or
        covariates. Inside its own replacement a name keeps its old meaning: `{"p": "p / 2"}`. From
        a `MultiStateFit`, set a covariate in every strategy or in none.
    costs, effects : dict
        Numbers or expressions: by state, for a cycle or a unit of time; by arrow, for a move.
    until : float
        The horizon.
    discount : float or dict
        A share for each unit of time, compounded: time t has the weight (1 + discount)^-t, in
        continuous time too. `{"costs": 0.06, "effects": 0}` gives two.
    correction : {"half", "start", "end", "simpson"} or array
        The weights of the times 0 to `until`. Continuous time is integrated, and needs none.
    params : dict, optional
        Values for a model's parameters, and for the names that only costs and effects use. A
        fitted parameter that is named here is held.
    initial : dict, optional
        The shares at the start. A `MultiStateFit` needs them.
    uncertain : dict, optional
        Distributions such as `pm.Gamma.dist(...)` by name, drawn beside a fit's own draws. The
        point value is that in `params` or the model's constants, or else the mean.
    draws : int
    seed : int or Generator
    group : optional
        For a fit of several groups, the one to use.
    start : float, optional
        For a `MultiStateFit`, the time on its own scale at which people start.
    already : float, optional
        For a `MultiStateFit`, how long they have been in their first state by then.

    Examples
    --------
    >>> model = pmm.StateTransitionModel({"ill -> dead": "p"}, initial={"ill": 1})
    >>> pmm.cost_effectiveness(
    ...     model, {"usual": {}, "drug": {"p": "p / 2", "price": 600}}, costs={"ill": "price"},
    ...     effects={"ill": 0.8}, until=50, params={"p": 0.2, "price": 100},
    ... ).table()["icer"].round().tolist()
    [nan, 1474.0]
    """
    with recording() as assumed:
        origin = read_source(source, initial, group, start)
        if already is not None:
            origin.after(already)
            assumed.pop("already", None)
        horizon = _read_horizon(until, discount, correction, origin.continuous)
        count, random = whole_number("draws", draws), np.random.default_rng(seed)
        rewards, texts = read_rewards((costs, effects), origin.cells), [costs, effects, strategies]
        given = {
            "params": _by_name("params", params, texts),
            "uncertain": _by_name("uncertain", uncertain, texts),
        }
        named = {
            label(k): _by_name(f"The strategy {k!r}", x, texts)
            for k, x in _by_name("strategies", strategies).items()
        }
        if not named or len(named) < len(strategies):
            raise ModelError("strategies must be a dict by name, with at least one entry.")
        check_limit("values in one result", count * (2 * len(named) + 20))
        origin.supply(
            names_in(x for own in (costs, effects, *named.values()) for x in own.values())
        )
        changes = {name: Changes.read(name, own, origin) for name, own in named.items()}
        builders = [
            partial(Strategy.of, name, own, origin, rewards, horizon)
            for name, own in changes.items()
        ]
        plans = [build(np.zeros(0)) for build in builders]
        check_names(plans, named.values(), origin, given)
        for name in check_covariates(named, origin):
            assumed.pop(name, None)
    points, drawn = _values(origin, given["params"], given["uncertain"], count, random)
    for k, (plan, own) in enumerate(zip(plans, changes.values(), strict=True)):
        if absent := [name for name in plan.inputs if name not in points]:
            raise ModelError(
                f"{listing(absent)} has no value in the strategy {plan.name!r}. Check its "
                "spelling, or give one in params=."
            )
        check_tunnels(plan, own, origin, points)
        if origin.continuous:
            plans[k] = settled(plan, builders[k], own, origin, points, drawn)
    centre = _totals(plans, points, {}, 1)
    spread = _totals(plans, points, drawn, count) if drawn else np.repeat(centre, count, axis=0)
    return CostEffectiveness(list(named), centre[0], spread, assumed)
