"""Rows of a fit's parameters, each with the label that it has in every answer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from pmc_markov.core.types import Array

NO_DRAW = -1  # the label of a row that is a chosen point, such as the estimate


@dataclass(frozen=True)
class Draws:
    """Some of a fit's draws of its parameters, or some points that stand in their place.

    A label is a draw's position among all of the fit's, in the order of `fit.idata`. Answers carry
    these labels, so two answers agree on the parameters wherever they agree on the label.
    """

    values: Array  # (rows, parameters)
    labels: Array  # (rows,)
    total: int  # how many draws the fit has

    @classmethod
    def labelled(cls, values: Array) -> Self:
        """Wrap all of a fit's draws (draws, parameters), labelling them in order."""
        return cls(values, np.arange(len(values)), len(values))

    @classmethod
    def points(cls, values: Array) -> Self:
        """Wrap one or more parameter vectors that are chosen, not drawn, such as the estimate."""
        rows = np.atleast_2d(values)
        return cls(rows, np.full(len(rows), NO_DRAW), 1)

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, rows: slice | Array) -> Self:
        return replace(self, values=self.values[rows], labels=self.labels[rows])

    @property
    def are_points(self) -> bool:
        """Whether no row is a draw. Points give estimates, which deserve more accuracy."""
        return bool((self.labels == NO_DRAW).all())

    def subset(self, count: int) -> Self:
        """A fixed random choice of `count` rows, in their order.

        A smaller subset lies within a larger one, so answers that use different counts share draws.
        """
        return self[np.sort(np.random.RandomState(0).permutation(len(self))[:count])]

    def in_blocks(self, size: int) -> list[Self]:
        """Split the rows into consecutive blocks of at most `size`, and of at least one."""
        size = max(size, 1)
        return [self[first : first + size] for first in range(0, len(self), size)]

    def normal_scores(self, streams: Sequence[Sequence[int]]) -> Array:
        """Independent standard normals, shaped (rows, streams), for what parameters leave open.

        A random effect is an example. Each stream is named by a few integers. Its score depends
        only on a row's label, so it is the same in every answer, and it is zero at a point.
        """
        scores = special.ndtri((np.arange(self.total) + 0.5) / self.total)
        drawn = [np.random.default_rng(name).permutation(scores)[self.labels] for name in streams]
        return np.transpose(drawn) * (self.labels != NO_DRAW)[:, None]
