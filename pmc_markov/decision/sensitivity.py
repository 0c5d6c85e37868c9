"""Deterministic sensitivity analysis: grids, tornado tables and thresholds.

Some inputs are varied, while the others keep their point values. Costs and effects are averaged
over the subgroups. `wtp` is the willingness to pay for a unit of effect.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from pmc_markov.core.errors import DataWarning, ModelError, check_known, warn
from pmc_markov.core.limits import check_limit, read_numbers
from pmc_markov.core.types import Array, Numbers
from pmc_markov.decision.appraisal import Appraisal
from pmc_markov.decision.checks import check_bounds
from pmc_markov.decision.frontier import CENTRAL
from pmc_markov.formula.centring import centred_moves

_POINTS, _ROUNDS = 129, 6  # a threshold's search narrows to one gap of its grid in each round


def _check_names(appraisal: Appraisal, names: Mapping[str, Numbers], argument: str) -> None:
    """Refuse `names` unless it is a dict, not empty, whose keys are inputs that can be varied."""
    if not isinstance(names, Mapping) or not names:
        raise ModelError(
            f"{argument} must be a dict of values by name, such as {{'price': [1, 2]}}."
        )
    for name in names:
        strategies = appraisal.request.strategies.values()
        if name not in appraisal.inputs and any(name in x for x in strategies):
            raise ModelError(
                f"{name!r} is set by the strategies, so it is no input. Let a strategy set it to a "
                "name of its own, and give that a value in params=."
            )
        numbers = [x for x in appraisal.inputs if not x.endswith("[]")]  # the rest are tables
        check_known(name, numbers, f"{argument} has", "input")


def _check_values(appraisal: Appraisal, values: Mapping[str, Array]) -> None:
    """Warn of values to be tried that are outside the model's bounds, or beyond its tunnels."""
    check_bounds(appraisal.source.bounded, {}, values, "values")
    appraisal.check_tunnels(values)


def _range(name: str, given: Numbers) -> Array:
    """Check an input's range, and return it as the array [low, high]."""
    ends = read_numbers(given, f"The range of {name!r}")
    if len(ends) != 2 or ends[0] > ends[1]:
        raise ModelError(f"The range of {name!r} must be two numbers, the lower first.")
    return ends


def varied(appraisal: Appraisal, values: Mapping[str, Numbers]) -> xr.Dataset:
    """Return `cost` and `effect` at every combination of some inputs' `values`.

    The Dataset has a dim for each input, and then `strategy`.
    """
    _check_names(appraisal, values, "vary")
    axes = {name: read_numbers(x, f"The values of {name!r}") for name, x in values.items()}
    check_limit("values in one result", 20 * np.prod([*map(len, axes.values())], dtype=float))
    _check_values(appraisal, axes)
    grids = np.meshgrid(*axes.values(), indexing="ij")
    found = appraisal.averaged({name: x.ravel() for name, x in zip(axes, grids, strict=True)})
    found = found.reshape(*grids[0].shape, *found.shape[1:])
    # An input may share its name with a result.
    coords: dict[str, Array | list[str]] = {
        f"{n}_input" if n in ("cost", "effect", "strategy") else n: x for n, x in axes.items()
    }
    coords["strategy"] = list(appraisal.request.strategies)
    return xr.Dataset(
        {"cost": (tuple(coords), found[..., 0]), "effect": (tuple(coords), found[..., 1])}, coords
    )


def _alone(appraisal: Appraisal, ranges: Mapping[str, Numbers]) -> tuple[Array, dict[str, Array]]:
    """Return the ends of the ranges (inputs, 2), and the values that move each input to each end.

    The values are by name, and have two entries for each input in turn.
    """
    _check_names(appraisal, ranges, "ranges")
    if set(ranges) & set(appraisal.subgroups.values):
        raise ModelError("ranges names an input that at= sets, so it has no one point value.")
    ends = np.array([_range(name, x) for name, x in ranges.items()])
    _check_values(appraisal, dict(zip(ranges, ends, strict=True)))
    points, moved = appraisal.values(0), np.repeat(range(len(ranges)), 2)
    values = {
        name: np.where(moved == k, ends.ravel(), points[name]) for k, name in enumerate(ranges)
    }
    return ends, values


def _by_default(appraisal: Appraisal, drawn: pd.DataFrame) -> tuple[Array, dict[str, Array]]:
    """Do the work of `_alone` for the central 95% of the uncertain inputs' draws.

    A fit's coefficients are centred first. So an effect moves with the rate at the data's mean held
    still, and an intercept stands for the log of that rate.
    """
    drawn, design = drawn.filter(appraisal.inputs), appraisal.source.design
    drawn = drawn.loc[:, drawn.max() > drawn.min()]
    if drawn.empty:
        raise ModelError("Nothing is uncertain, so a tornado needs ranges=.")
    names, points = list(drawn.columns), appraisal.values(0)
    every = list(dict.fromkeys([*(design.names if design else []), *names]))
    moves, is_moved = np.eye(len(every)), np.isin(every, names)
    if design:
        count = len(design.names)
        moves[:count, :count] = centred_moves(design, is_moved[:count])
    point = np.array([points[name] for name in every])
    rows = np.where(is_moved, drawn.reindex(columns=every), point)
    centred, chosen = (
        np.linalg.solve(moves, np.c_[point, rows.T]),
        pd.Index(every).get_indexer(names),
    )
    ends = np.quantile(centred[chosen, 1:], CENTRAL, axis=1).T
    steps = (ends - centred[chosen, :1]).ravel() * np.repeat(moves[:, chosen], 2, axis=1)
    return ends, {name: point[k] + steps[k] for name, k in zip(names, chosen, strict=True)}


def tornado(
    appraisal: Appraisal,
    benefit: Array,
    wtp: float,
    ranges: Mapping[str, Numbers] | None,
    inputs: pd.DataFrame,
) -> pd.DataFrame:
    """Return the best strategy's lead in net benefit, with each input at each end of its range.

    `benefit` (strategies,) is the net benefit at the point values, which picks the best strategy
    and the next best. Without `ranges`, they come from the draws of the `inputs`. The table has a
    row for each input, the widest swing first, and the columns `low`, `high`, `at_low` and
    `at_high`.
    """
    if len(benefit) < 2:
        raise ModelError("A tornado compares two strategies, and there is only one.")
    ends, drawn = _by_default(appraisal, inputs) if ranges is None else _alone(appraisal, ranges)
    best, second = np.argsort(-benefit, kind="stable")[:2]
    found = appraisal.averaged(drawn) @ np.array([-1, wtp])
    gains = (found[:, best] - found[:, second]).reshape(-1, 2)
    index = pd.Index(list(drawn), name="input")
    table = pd.DataFrame(np.c_[ends, gains], index, ["low", "high", "at_low", "at_high"])
    names = list(appraisal.request.strategies)
    base = benefit[best] - benefit[second]
    table.attrs = {"best": names[best], "second": names[second], "base": base}
    return table.iloc[np.argsort(-np.abs(gains[:, 1] - gains[:, 0]), kind="stable")]


def threshold(appraisal: Appraisal, name: str, between: Numbers, wtp: float) -> float:
    """Return the lowest value of the input `name` at which the best strategy changes.

    The search refines a grid over the range `between`. It raises an error if it finds no change,
    and warns if it finds several.
    """
    _check_names(appraisal, {name: between}, "threshold")
    (low, high), names = _range(name, between), list(appraisal.request.strategies)
    _check_values(appraisal, {name: np.array([low, high])})
    for round_ in range(_ROUNDS):
        grid = np.linspace(low, high, _POINTS)
        best = (appraisal.averaged({name: grid}) @ np.array([-1, wtp])).argmax(axis=1)
        changes = np.flatnonzero(np.diff(best))
        if not len(changes) and not round_:
            raise ModelError(
                f"{names[best[0]]!r} is best for every {name!r} from {low:g} to {high:g}, so that "
                "range has no threshold. Widen it."
            )
        if len(changes) > 1 and not round_:
            places = ", ".join(f"{x:.3g}" for x in grid[changes[1:6]])
            warn(f"The best strategy changes again near {places}. This is the first.", DataWarning)
        if len(changes):
            low, high = grid[changes[0]], grid[changes[0] + 1]
    return float((low + high) / 2)
