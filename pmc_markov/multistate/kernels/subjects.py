"""Each subject's panel log-likelihood, and the derivatives of any weighted sum of those.

These are the kernels of the Ops. A *segment* is a run of one subject's *pieces*, which are spans of
constant rates. A *block* holds `WIDTH` segments, one in each SIMD lane, and a *slot* is the k-th
piece of every segment in a block. A piece's *predictors* are a regression on `slopes`, plus one row
of the matrix `added` on its log rates. Either part may be empty. The *scores* are the derivatives
by the predictors, shaped (slots, predictors, WIDTH). A *bar* is a subject's weight in the sum.
"""

from typing import NamedTuple

import numpy as np

from pmc_markov.compute import lanes
from pmc_markov.compute.jit import allocating, compact, inner
from pmc_markov.compute.lanes import WIDTH
from pmc_markov.compute.references import keep, refer
from pmc_markov.core.types import Array, Lanes
from pmc_markov.multistate.kernels.derivatives import Regression, lane_totals, predict, project
from pmc_markov.multistate.kernels.layout import Layout, new_work
from pmc_markov.multistate.kernels.piece import YES
from pmc_markov.multistate.kernels.sweep import sweep, sweep_tangent

NO_ROWS = np.zeros((0, 0))
VALUES_ONLY, WITH_SCORES = np.array([0]), np.array([1])


class Subjects(NamedTuple):
    """How the lanes belong to subjects. The first three arrays have an entry for each segment."""

    lane: Array  # its flat position in (blocks, WIDTH)
    subject: Array
    weight: Array  # negative for a segment that the likelihood is conditional on
    zeros: Array  # (subjects,)
    rows: Array  # (slots, WIDTH): the row of `added` that each piece takes


@inner
def _feed(columns: Lanes, entries: Array, rows: Array, x: tuple[Array, Array], out: Lanes) -> None:
    """Fill in a block's predictors from x, which is the slopes and the added rows."""
    slopes, added = x
    predict(columns, entries, slopes, out)
    floats, arrows = lanes.as_floats(out), added.shape[1]
    for k in range(len(rows) if arrows else 0):
        for lane in range(WIDTH):
            row = added[np.uint64(rows[k, lane])]
            for c in range(arrows):
                floats[k, c, lane] += row[c]


@inner
def _add_back(
    columns: Lanes, entries: Array, rows: Array, scores: Lanes, bar: Lanes, out: tuple[Array, Array]
) -> None:
    """Add a block's scores, each lane's times its `bar`, to `out`: the transpose of `_feed`.

    The sums by slope keep their lanes.
    """
    by_slope, by_added = out
    for e in range(len(entries)):
        lanes.as_lanes(by_slope)[e] += project(entries[e], columns, scores, bar)
    floats, bars, arrows = lanes.as_floats(scores), lanes.unpack(bar), by_added.shape[1]
    for k in range(len(rows) if arrows else 0):
        for lane in range(WIDTH):
            row, weight = by_added[np.uint64(rows[k, lane])], bars[lane]
            for c in range(arrows):
                row[c] += weight * floats[k, c, lane]


@inner
def _keep_possible(value: Lanes, scores: Lanes, out: Lanes) -> None:
    """Fill `out` with a block's scores, or with zeros in a lane whose `value` is -inf."""
    for k in range(len(out)):
        for c in range(out.shape[1]):
            out[k, c] = lanes.where(value > -np.inf, scores[k, c], 0.0)


@allocating
def _by_subject(subjects: Subjects, values: Array) -> Array:
    """Return each subject's weighted sum of `values` (blocks, WIDTH), or -inf if any is."""
    terms, flat = subjects.zeros.copy(), values.reshape(values.size)
    for k in range(len(subjects.lane)):
        value = flat[np.uint64(subjects.lane[k])]
        term = value * subjects.weight[k] if value > -np.inf else -np.inf
        terms[np.uint64(subjects.subject[k])] += term
    return terms


@allocating
def _by_lane(subjects: Subjects, bars: Array, blocks: int) -> Lanes:
    """Return each lane's weight in a sum of the subjects' terms: the transpose of `_by_subject`."""
    flat = np.zeros(blocks * WIDTH)
    for k in range(len(subjects.lane)):
        bar = bars[np.uint64(subjects.subject[k])]
        flat[np.uint64(subjects.lane[k])] += bar * subjects.weight[k]
    return lanes.as_lanes(flat.reshape((blocks, WIDTH)))


@compact
def subject_terms(
    record: Layout,
    regression: Regression,
    subjects: Subjects,
    slopes: Array,
    added: Array,
    wanted: Array,
    series: int,
) -> tuple[Array, Array]:
    """Return each subject's log-likelihood, and the scores, which have no slot unless `wanted`."""
    layout, blocks, columns = refer(record), len(record.start), lanes.as_lanes(regression.columns)
    memory = new_work(layout, series, np.int64(0), blocks)
    values, work = np.empty((blocks, WIDTH)), refer(memory)
    scores = lanes.empty((len(layout.block) * wanted[0], layout.widths[0]))
    for block in range(blocks):
        slots = slice(layout.first_slot[block], layout.first_slot[block + 1])
        rows = subjects.rows[slots]
        _feed(columns[slots], regression.entries, rows, (slopes, added), work.value.given)
        value = lanes.as_lanes(values)[block] = sweep(layout, block, work, wanted[0] > 0)
        _keep_possible(value, work.value.given_score, scores[slots])
    keep(memory)
    return _by_subject(subjects, values), lanes.as_floats(scores)


@compact
def subject_gradient(
    layout: Layout,
    regression: Regression,
    subjects: Subjects,
    slopes: Array,
    added: Array,
    scores: Array,
    bars: Array,
    series: int,
) -> tuple[Array, Array]:
    """Return the gradient of the terms' sum, by `slopes` and by `added`, from the scores there."""
    blocks, columns = len(layout.start), lanes.as_lanes(regression.columns)
    gradient, weights = (
        (np.zeros((len(slopes), WIDTH)), np.zeros(added.shape)),
        _by_lane(subjects, bars, blocks),
    )
    for block in range(blocks):
        slots = slice(layout.first_slot[block], layout.first_slot[block + 1])
        rows, part = subjects.rows[slots], lanes.as_lanes(scores)[slots]
        _add_back(columns[slots], regression.entries, rows, part, weights[block], gradient)
    return lane_totals(gradient[0]), gradient[1]


@compact
def subject_curvature(
    record: Layout,
    regression: Regression,
    subjects: Subjects,
    slopes: Array,
    added: Array,
    bars: Array,
    dot_slopes: Array,
    dot_added: Array,
    series: int,
) -> tuple[Array, Array, Array]:
    """Return how the gradient's two parts change along a direction, and how each term does."""
    layout, blocks, columns = refer(record), len(record.start), lanes.as_lanes(regression.columns)
    product, weights = (
        (np.zeros((len(slopes), WIDTH)), np.zeros(added.shape)),
        _by_lane(subjects, bars, blocks),
    )
    memory = new_work(layout, series, np.int64(0), blocks)
    changes, work = np.empty((blocks, WIDTH)), refer(memory)
    entries, value, dot = regression.entries, work.value, work.tangent
    for block in range(blocks):
        slots = slice(layout.first_slot[block], layout.first_slot[block + 1])
        rows, change = subjects.rows[slots], lanes.fill(0.0)
        _feed(columns[slots], entries, rows, (slopes, added), value.given)
        _feed(columns[slots], entries, rows, (dot_slopes, dot_added), dot.given)
        height = sweep(layout, block, work, YES)
        for k in range(len(rows)):
            for c in range(layout.widths[0]):
                change += value.given_score[k, c] * dot.given[k, c]
        lanes.as_lanes(changes)[block] = lanes.where(height > -np.inf, change, 0.0)
        sweep_tangent(layout, block, work)
        _keep_possible(height, dot.given_score, dot.given_score[: len(rows)])
        _add_back(columns[slots], entries, rows, dot.given_score, weights[block], product)
    keep(memory)
    return lane_totals(product[0]), product[1], _by_subject(subjects, changes)
