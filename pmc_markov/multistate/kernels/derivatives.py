"""The panel log-likelihood and its first two derivatives, over many blocks of segments.

A *segment* is a run of one subject's *pieces*, which are spans of constant rates. A *block* holds
`WIDTH` segments, one in each SIMD lane, and a *slot* is the k-th piece of every segment in a block.
A piece's *predictors* are its log rates, logits of recording errors, and so on: the given ones of
`link`. They and their gradients, the *scores*, have shape (predictors, slots, WIDTH).
"""

from typing import NamedTuple

import numpy as np

from pmc_markov.compute import lanes
from pmc_markov.compute.jit import allocating, compact, inlined, inner
from pmc_markov.compute.lanes import WIDTH
from pmc_markov.compute.references import keep, refer
from pmc_markov.core.types import Array, Lanes
from pmc_markov.multistate.kernels.layout import Layout, Work, new_work
from pmc_markov.multistate.kernels.link import link
from pmc_markov.multistate.kernels.piece import YES
from pmc_markov.multistate.kernels.sweep import sweep, sweep_tangent


class Regression(NamedTuple):
    """A design that makes the predictors linear in coefficients, with one *slope* per entry."""

    columns: Array  # (slots, columns, WIDTH)
    entries: Array  # (entries, 2): a column and the predictor it enters, sorted by predictor
    weights: Array  # (blocks, WIDTH): how often each segment counts


@inner
def _load(layout: Layout, block: int, source: Lanes, target: Lanes) -> None:
    """Copy a block's part of `source` (predictors, slots) to `target` (pieces, predictors)."""
    first = layout.first_slot[block]
    for slot in range(first, layout.first_slot[block + 1]):
        for c in range(len(source)):
            target[slot - first, c] = source[c, slot]


@inner
def _store(layout: Layout, block: int, source: Lanes, value: Lanes, target: Lanes) -> None:
    """Copy `source` (pieces, predictors) to a block's part of `target` (predictors, slots).

    A segment whose log-likelihood, `value`, is -inf gets zeros.
    """
    first = layout.first_slot[block]
    for slot in range(first, layout.first_slot[block + 1]):
        for c in range(len(target)):
            target[c, slot] = lanes.where(value > -np.inf, source[slot - first, c], 0.0)


@compact
def segment_scores(record: Layout, series: int, predictors: Array) -> tuple[Array, Array]:
    """Return each segment's log-likelihood (blocks, WIDTH), and the gradient by `predictors`."""
    layout, blocks = refer(record), len(record.start)
    values, scores = np.empty((blocks, WIDTH)), np.empty_like(predictors)
    memory = new_work(layout, series, np.int64(0), blocks)
    work = refer(memory)
    for block in range(blocks):
        _load(layout, block, lanes.as_lanes(predictors), work.value.given)
        value = sweep(layout, block, work, YES)
        lanes.as_lanes(values)[block] = value
        _store(layout, block, work.value.given_score, value, lanes.as_lanes(scores))
    keep(memory)
    return values, scores


@compact
def linked_predictors(record: Layout, predictors: Array) -> tuple[Array, Array]:
    """Return the sweep's predictors, and the given ones followed by the derived ones."""
    layout, slots = refer(record), len(record.block)
    memory = new_work(layout, np.int64(0), np.int64(0), len(layout.start))
    value, possible = refer(memory).value, lanes.fill(0.0)
    swept = np.empty((value.predictor.shape[1], slots, WIDTH))
    derived = np.empty((value.given.shape[1], slots, WIDTH))
    for block in range(len(layout.start)):
        _load(layout, block, lanes.as_lanes(predictors), value.given)
        link(layout, block, value)
        _store(layout, block, value.predictor, possible, lanes.as_lanes(swept))
        _store(layout, block, value.given, possible, lanes.as_lanes(derived))
    keep(memory)
    return swept, derived


@inlined
def project(entry: Array, columns: Lanes, score: Lanes, weight: Lanes) -> Lanes:
    """Return a predictor's score times a column, summed over pieces, times each lane's `weight`.

    `entry` is the pair (column, predictor), so their total is the derivative by that entry's slope.
    """
    product = columns[0, entry[0]] * score[0, entry[1]]
    for k in range(1, len(columns)):
        product += columns[k, entry[0]] * score[k, entry[1]]
    return product * weight


@allocating
def lane_totals(sums: Array) -> Array:
    """Return the total of each row of `sums`, which is shaped (rows, WIDTH)."""
    totals = np.empty(len(sums))
    for row in range(len(sums)):
        totals[row] = lanes.total(lanes.as_lanes(sums)[row])
    return totals


@inner
def _add_hessian(
    layout: Layout, block: int, work: Work, regression: Regression, hessian: Array
) -> None:
    """Add a block's second derivatives by the slopes to the upper triangle of `hessian`.

    `sweep` must have just run on the block.
    """
    entries, direction = regression.entries, work.tangent.given
    first, last = layout.first_slot[block], layout.first_slot[block + 1]
    columns = lanes.as_lanes(regression.columns)[first:last]
    # With one piece to a segment, a single tangent serves all the entries of a predictor.
    single, swept = len(columns) == 1, -1
    for e in range(len(entries)):
        column, predictor = entries[e, 0], entries[e, 1]
        weight = lanes.as_lanes(regression.weights)[block]
        if not single or predictor != swept:
            for k in range(len(columns)):
                for c in range(direction.shape[1]):
                    direction[k, c] = 0.0
                direction[k, predictor] = 1.0 if single else columns[k, column]
            sweep_tangent(layout, block, work)
            swept = predictor
        if single:
            weight *= columns[0, column]
        for f in range(e, len(entries)):
            hessian[e, f] += lanes.total(
                project(entries[f], columns, work.tangent.given_score, weight)
            )


@inner
def predict(columns: Lanes, entries: Array, slopes: Array, predictor: Lanes) -> None:
    """Fill in a block's `predictor` (pieces, predictors) from its design columns and `slopes`."""
    for k in range(len(columns)):
        for c in range(predictor.shape[1]):
            predictor[k, c] = 0.0
        for e in range(len(entries)):
            predictor[k, entries[e, 1]] += columns[k, entries[e, 0]] * slopes[e]


@compact
def regression_derivatives(
    record: Layout,
    series: int,
    regression: Regression,
    slopes: Array,
    first: int,
    last: int,
    order: int,
) -> tuple[float, Array, Array]:
    """Return the weighted log-likelihood of some blocks, with its gradient and its Hessian.

    The blocks are `range(first, last)`. The derivatives are by `slopes`, of which there is one for
    each entry. If `order` is 2 the Hessian's upper triangle is filled; otherwise it is empty. If a
    segment is impossible, the value is -inf and the derivatives are incomplete.
    """
    layout, entries = refer(record), regression.entries
    memory = new_work(layout, series, first, last)
    work = refer(memory)
    value, gradient = 0.0, np.zeros((len(entries), WIDTH))  # the lanes are added up last
    hessian = np.zeros((len(entries), len(entries)) if order == 2 else (0, 0))
    for block in range(first, last):
        slots = slice(layout.first_slot[block], layout.first_slot[block + 1])
        columns = lanes.as_lanes(regression.columns)[slots]
        predict(columns, entries, slopes, work.value.given)
        weight = lanes.as_lanes(regression.weights)[block]
        values = sweep(layout, block, work, YES)
        if lanes.total(values > -np.inf) < WIDTH:
            value = -np.inf
            break
        value += lanes.total(values * weight)
        for e in range(len(entries)):
            lanes.as_lanes(gradient)[e] += project(
                entries[e], columns, work.value.given_score, weight
            )
        if order == 2:
            _add_hessian(layout, block, work, regression, hessian)
    keep(memory)
    return value, lane_totals(gradient), hessian
