"""Builds a small table of weighted segments whose likelihood is nearly that of all the data.

A *segment* is a run of a subject's rows that ends where the state is certain, and is made of
*pieces* of constant rates. The kernel takes `WIDTH` segments side by side in a *block*: each has a
*lane*, and its pieces fill successive *slots*.

Segments with the same records are split into clusters by their lengths and covariates. Each
cluster's mean then stands for it, which is right to first order.
"""

import numpy as np

from pmc_markov.compute.lanes import WIDTH
from pmc_markov.core.types import Array
from pmc_markov.multistate.data.pieces import Blocks
from pmc_markov.multistate.kernels.derivatives import Regression
from pmc_markov.multistate.kernels.layout import ALLOWED, DURATION, MOVES, STAY, Layout
from pmc_markov.tables.codes import first_of_each, positions_within, row_codes

_SPLIT_SHARE = 0.3  # the share of the clusters that one round may split
_ALIKE = 1e-12  # a sum of squares that is only rounding


def _means(cluster: Array, weight: Array, values: Array) -> Array:
    """Return each cluster's weighted mean of the rows of `values`, shaped (clusters, columns)."""
    sums = [np.bincount(cluster, weight * column) for column in values.T]
    return np.transpose(sums / np.bincount(cluster, weight))


def _split(cluster: Array, weight: Array, features: Array, most: int) -> Array:
    """Split the widest clusters at the mean of their widest feature, until there are `most`.

    `features` is shaped (segments, features). Returns each segment's new cluster. There are fewer
    than `most` if no cluster is left with any spread.
    """
    while (count := cluster.max() + 1) < most:
        offsets = features - _means(cluster, weight, features)[cluster]
        # A rare record's rate is uncertain, so its cluster is worth more than its size.
        worth = np.sqrt(np.bincount(cluster, weight))
        spread = _means(cluster, weight, offsets**2) * worth[:, None]
        widest = np.argsort(-spread.max(axis=1), kind="stable")
        widest = widest[: min(most - count, 1 + int(_SPLIT_SHARE * count))]
        widest = widest[spread[widest].max(axis=1) > _ALIKE]
        above = offsets[np.arange(len(cluster)), spread.argmax(axis=1)[cluster]] > 0
        finer = row_codes(cluster, above & np.isin(cluster, widest))
        if finer.max() + 1 == count:
            break
        cluster = finer
    return cluster


class Segments:
    """The segments of nonzero weight, unpacked from the kernel's lanes to be clustered."""

    def __init__(self, blocks: Blocks, regression: Regression) -> None:
        layout = self._layout = blocks.layout
        self._entries = regression.entries
        block, lane = np.nonzero(regression.weights)
        self._weight, self._start = regression.weights[block, lane], layout.start[block, :, lane]
        self._length = np.add.reduceat(blocks.used, layout.first_slot[:-1], dtype=int)[block, lane]
        self._segment, self._place = segment, place = positions_within(self._length)
        slot = layout.first_slot[block][segment] + place
        self._pieces = layout.pieces[slot, :, lane[segment]]
        self._columns = regression.columns[slot, :, lane[segment]]
        # A sum of random numbers, one for each kind of piece in each place, codes a whole segment.
        piece = row_codes(place, *np.delete(self._pieces, DURATION, axis=1).T)
        marks = np.random.default_rng(0).random(piece.max() + 1)
        records = np.bincount(segment, marks[piece])
        self._kind = row_codes(records, self._weight > 0, *self._start.T)
        time = np.bincount(segment, self._pieces[:, DURATION])
        covariates = _means(segment, np.ones(len(segment)), self._columns)
        self._features = np.c_[np.log(time + 1e-3 * time.mean() + 1e-300), covariates]

    def __len__(self) -> int:
        return len(self._weight)

    @property
    def kinds(self) -> int:
        """The number of distinct runs of records, which is the fewest segments in any table."""
        return int(self._kind.max()) + 1

    def clustered(self, most: int) -> tuple[Layout, Regression]:
        """Return the kernel's layout and design columns for a table of about `most` segments."""
        size = np.abs(self._weight)
        cluster = _split(self._kind, size, self._features, most)
        example = first_of_each(cluster)
        length = self._length[example]
        head = np.cumsum(length) - length
        row = head[cluster[self._segment]] + self._place
        pieces, columns = (
            _means(row, size[self._segment], values) for values in (self._pieces, self._columns)
        )

        # A block costs as much as its longest segment, so those that are alike go together.
        order = np.lexsort((pieces[head, DURATION], length))
        kept = np.pad(order, (0, -len(order) % WIDTH), mode="edge").reshape(-1, WIDTH)
        weights = np.zeros(kept.size)
        weights[: len(order)] = np.bincount(cluster, self._weight)[order]
        longest = length[kept].max(axis=1)
        block, k = positions_within(longest)
        padding = np.zeros(pieces.shape[1])  # no time passes, and any state is allowed
        padding[[MOVES, STAY]] = padding[ALLOWED:] = 1
        source = np.where(k[:, None] < length[kept][block], head[kept][block] + k[:, None], -1)

        def in_lanes(rows: Array) -> Array:
            return np.ascontiguousarray(rows.swapaxes(1, 2))

        layout = self._layout._replace(
            first_slot=np.r_[0, np.cumsum(longest)],
            block=block,
            start=in_lanes(self._start[example[kept]]),
            pieces=in_lanes(np.vstack([pieces, padding])[source]),
        )
        columns = in_lanes(np.vstack([columns, np.zeros(columns.shape[1])])[source])
        return layout, Regression(columns, self._entries, weights.reshape(-1, WIDTH))
