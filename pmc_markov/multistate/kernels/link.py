"""The link from a model's predictors to those of the sweep, for outcomes and phases.

The *given* predictors are linear in the coefficients. *Derived* ones follow them in the same array,
and each is a sum of *terms*: the log of a state's total rate, or the log density of an outcome in a
state. Each predictor of the sweep is then a sum of *copies* of those two kinds. `layout.Layout`
lists the terms and the copies, and each SIMD lane holds a different piece.

A term *uses* a few given predictors, and its derivatives by them are its *partials*. A *tangent*
(`dot`) is a derivative along one direction of the given predictors.
"""

import numpy as np

from pmc_markov.compute import lanes
from pmc_markov.compute.jit import inlined, inner
from pmc_markov.core.types import Array, Lanes
from pmc_markov.multistate.kernels.layout import Layout, Pass
from pmc_markov.multistate.kernels.piece import clear

# The kinds of term. A binomial has one logit, and a categorical one for each level but the first.
TOTAL_RATE, NORMAL, POISSON, BINOMIAL, CATEGORICAL = range(5)
KIND, TARGET, FIRST_USE, END_OF_USES, FIELDS = range(5)  # a row of `Layout.terms`
VALUE, TRIALS, PRESENT = range(3)  # an outcome's rows of `Layout.measures`, from `FIELDS` on
IMPOSSIBLE_LOG = -1e100  # a log density that counts as that of zero; -inf would give NaN slopes


@inner
def _shares(given: Lanes, uses: Array, has_zero: bool, shares: Lanes) -> Lanes:
    """Return log(sum(exp(x))) over the used predictors, and fill in each one's share of the sum.

    With `has_zero`, the sum has one more term, whose x is zero.
    """
    largest = lanes.fill(0.0 if has_zero else -np.inf)
    for use in uses:
        largest = lanes.maximum(largest, given[use])
    total = lanes.exp(-largest) if has_zero else lanes.fill(0.0)
    for j in range(len(uses)):
        shares[j] = lanes.exp(given[uses[j]] - largest)
        total += shares[j]
    for j in range(len(uses)):
        shares[j] /= total
    return largest + lanes.log(total)


@inlined
def _hits(kind: int, value: Lanes, j: int) -> Lanes:
    """Return how often the level that has the j-th logit was seen."""
    return value if kind == BINOMIAL else value == j + 1.0


@inlined
def _term(kind: int, given: Lanes, uses: Array, data: Lanes, partials: Lanes) -> Lanes:
    """Return one term, less any constant, and fill in its partials."""
    first = given[uses[0]]
    if kind == NORMAL:
        log_sigma, error = given[uses[1]], data[VALUE] - first
        partials[0] = error * lanes.exp(-2.0 * log_sigma)
        partials[1] = error * partials[0] - 1.0
        return -0.5 * error * partials[0] - log_sigma
    if kind == POISSON:
        mean = lanes.exp(first)
        partials[0] = data[VALUE] - mean
        return data[VALUE] * first - mean
    log_total = _shares(given, uses, kind != TOTAL_RATE, partials)
    if kind == TOTAL_RATE:
        return log_total
    density = -data[TRIALS] * log_total
    for j in range(len(uses)):
        hits = _hits(kind, data[VALUE], j)
        density += hits * given[uses[j]]
        partials[j] = hits - data[TRIALS] * partials[j]
    return density


@inlined
def _term_tangent(
    kind: int, given: Lanes, dot: Lanes, uses: Array, data: Lanes, dot_partials: Lanes
) -> None:
    """Fill in the tangents of one term's partials."""
    first = given[uses[0]]
    if kind == NORMAL:
        precision, error = lanes.exp(-2.0 * given[uses[1]]), data[VALUE] - first
        dot_partials[0] = -precision * (dot[uses[0]] + 2.0 * error * dot[uses[1]])
        dot_partials[1] = -2.0 * precision * error * (dot[uses[0]] + error * dot[uses[1]])
    elif kind == POISSON:
        dot_partials[0] = -lanes.exp(first) * dot[uses[0]]
    else:
        _shares(given, uses, kind != TOTAL_RATE, dot_partials)
        mean, factor = lanes.fill(0.0), lanes.fill(1.0) if kind == TOTAL_RATE else -data[TRIALS]
        for j in range(len(uses)):
            mean += dot_partials[j] * dot[uses[j]]
        for j in range(len(uses)):
            dot_partials[j] *= factor * (dot[uses[j]] - mean)


@inlined
def _add_copies(copies: Array, side: int, source: Lanes, target: Lanes) -> None:
    """Set each of `target` to the sum of its `copies`, whose column `side` is for the source."""
    clear(target)
    for m in range(len(copies)):
        target[copies[m, 1 - side]] += source[copies[m, side]]


@inlined
def _where_present(kind: int, data: Lanes, x: Lanes) -> Lanes:
    """Return x, or zero in the lanes where a term's outcome is missing."""
    return x if kind == TOTAL_RATE else lanes.where(data[PRESENT], x, 0.0)


@inner
def link(layout: Layout, block: int, value: Pass) -> Lanes:
    """Fill in a block's derived predictors, and then the sweep's.

    The largest of the states' log densities is taken out of them all, so that the likeliest state's
    cannot underflow. The sum of what was taken out is returned.
    """
    outer, densities, width = layout.widths
    first, taken = layout.first_slot[block], lanes.fill(0.0)
    for k in range(layout.first_slot[block + 1] - first):
        given, measures = value.given[k], lanes.as_lanes(layout.measures)[first + k]
        for c in range(outer, width):
            given[c] = measures[c - densities] if c >= densities else lanes.fill(0.0)
        for term in layout.terms:
            used, data = slice(term[FIRST_USE], term[END_OF_USES]), measures[term[FIELDS] :]
            added = _term(term[KIND], given, layout.uses[used], data, value.partials[k, used])
            given[term[TARGET]] += _where_present(term[KIND], data, added)
        largest = lanes.fill(IMPOSSIBLE_LOG if width > densities else 0.0)
        for c in range(densities, width):
            largest = lanes.maximum(given[c], largest)
        for c in range(densities, width):
            given[c] = lanes.maximum(IMPOSSIBLE_LOG, given[c] - largest)  # which keeps a NaN
        _add_copies(layout.copies, 1, given, value.predictor[k])
        taken += largest
    return taken


@inner
def link_tangent(layout: Layout, block: int, value: Pass, dot: Pass) -> None:
    """Fill in the tangents of what `link` computes, along `dot.given`."""
    first = layout.first_slot[block]
    for k in range(layout.first_slot[block + 1] - first):
        given, measures = dot.given[k], lanes.as_lanes(layout.measures)[first + k]
        clear(given[layout.widths[0] :])
        for term in layout.terms:
            used, data = slice(term[FIRST_USE], term[END_OF_USES]), measures[term[FIELDS] :]
            uses = layout.uses[used]
            _term_tangent(term[KIND], value.given[k], given, uses, data, dot.partials[k, used])
            for j in range(term[FIRST_USE], term[END_OF_USES]):
                change = value.partials[k, j] * given[layout.uses[j]]
                given[term[TARGET]] += _where_present(term[KIND], data, change)
        _add_copies(layout.copies, 1, given, dot.predictor[k])


@inner
def pull_back(layout: Layout, block: int, value: Pass, active: Pass, tangent: bool) -> None:
    """Turn a block's scores into those of the given predictors, by the chain rule.

    `active` is `value` itself; or, with `tangent`, the tangents, which are then what is filled in.
    """
    first = layout.first_slot[block]
    for k in range(layout.first_slot[block + 1] - first):
        score, measures = active.given_score[k], lanes.as_lanes(layout.measures)[first + k]
        _add_copies(layout.copies, 0, active.score[k], score)
        for term in layout.terms:
            data, target = measures[term[FIELDS] :], term[TARGET]
            for j in range(term[FIRST_USE], term[END_OF_USES]):
                change = score[target] * value.partials[k, j]
                if tangent:
                    change += value.given_score[k, target] * active.partials[k, j]
                score[layout.uses[j]] += _where_present(term[KIND], data, change)
