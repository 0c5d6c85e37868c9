"""The record behind a `CycleFit`: its global search, and a bootstrap about one of the maxima.

A *step* is the period whose matrix is estimated: one cycle, or a part of one if a gap between
observations is a fraction. Resampling cannot show the uncertainty of an entry that is estimated on
its lower bound. That comes from its *fall*: the slope and the curvature with which the profile
log-likelihood drops as the entry leaves the bound.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from pmc_markov.compute.threads import serial_blas, spans
from pmc_markov.core.errors import ModelError
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array, Numbers, Saved
from pmc_markov.cycle.data import Counts
from pmc_markov.cycle.fitting.polish import MatrixMaximum, multinomial, polish, powers_of
from pmc_markov.cycle.fitting.rates import reach_from_bound
from pmc_markov.cycle.fitting.search import MatrixMode, near_periodic, run_em
from pmc_markov.inference.estimate import Estimate, Score, all_fixed, even_normals, from_draws
from pmc_markov.inference.optimise.profile import about_interval, profile_table
from pmc_markov.inference.parameters import Parameters
from pmc_markov.inference.record import Record

_REPLICATES = 1000


def refits(counts: Counts, starts: Array, chances: Array, seed: int) -> tuple[Array, Array, Array]:
    """Run a bootstrap: draw tables from `chances` (gaps, n, n), and refit each by EM.

    Each refit begins at a random one of `starts` (any number, n, n). Returns the tables
    (replicates, gaps, n, n), their fitted matrices (replicates, n, n), and the log-likelihoods
    (replicates,).
    """
    random = np.random.default_rng(seed)
    size = _REPLICATES if len(counts.states) <= 12 else _REPLICATES // 5
    tables = counts.draw(chances, random, size).astype(float)
    starts = starts[random.integers(len(starts), size=size)]
    starts = counts.feasible(starts, 1e-3 / counts.powers.max())
    parts = []
    with Progress("Bootstrapping", size) as progress:
        for a, b in spans(size, 512 if len(counts.states) <= 12 else 64):
            parts.append(run_em(counts, starts[a:b], 200, tables[a:b]))
            progress.advance(b - a)
    ends, values, _ = map(np.concatenate, zip(*parts, strict=True))
    return tables, np.where(counts.movable, np.where(ends < 1e-12, 0, ends), counts.floor), values


def _fall_from_bounds(maximum: MatrixMaximum) -> Array:
    """The slope and curvature with which the profile falls as each entry leaves its bound.

    The result is shaped (2, n * n), and is infinite for an entry that is not a free one on its
    bound.
    """
    inside = maximum.room > 0
    information = maximum.information
    cross = information[np.ix_(inside, ~inside)]
    inverse = np.linalg.pinv(information[np.ix_(inside, inside)], hermitian=True)
    explained = (cross * (inverse @ cross)).sum(axis=0)
    fall = np.full((2, maximum.matrix.size), np.inf)
    fall[:, maximum.entries[~inside]] = (
        -maximum.slope[~inside],
        np.diag(information)[~inside] - explained,
    )
    return np.maximum(fall, 1e-12)


class Searched(NamedTuple):
    """What a global search found. Saved files rely on these names."""

    modes: dict[str, Array]  # the columns of `CycleFit.modes`
    found: list[dict[str, Array]]  # each maximum's `matrix`, and the `ends` of some of its starts
    ranked: Array  # the log-likelihood at which each start ended
    seed: int  # the bootstrap's seed


def only_matrix(counts: Counts) -> Searched:
    """Return what stands for a search where the fixed entries settle the whole matrix."""
    matrix = counts.floor + counts.movable * counts.room[:, None]
    value = np.array([multinomial(counts.tables, powers_of(counts, matrix))[0]])
    modes = {
        "log_likelihood": value,
        "hits": np.ones(1, np.int64),
        "near_periodic": np.array(
            [near_periodic(np.linalg.matrix_power(matrix, counts.steps_per_cycle))]
        ),
        "mass": np.ones(1),
    }
    return Searched(modes, [{"matrix": matrix, "ends": matrix[None]}], value, 0)


def at_mode(
    counts: Counts, names: list[str], searched: Searched, rank: int
) -> tuple[Estimate, Array]:
    """Polish the maximum of this `rank` in the search, and bootstrap about it.

    Returns the estimate, and the slope and curvature with which the profile falls from each
    parameter's bound, shaped (2, parameters).
    """
    found = searched.found[rank]
    if counts.is_settled:
        score = Score(searched.ranked[0], 0, counts.tables.sum())
        estimate = all_fixed(names, found["matrix"][counts.estimated], score)
        return estimate, np.full((2, len(names)), np.inf)
    with serial_blas(), np.errstate(all="ignore"):
        maximum = polish(counts, found["matrix"])
        flat = MatrixMode(maximum, found["ends"]).flat[:, counts.estimated]
        ends = refits(counts, found["ends"], counts.tables, searched.seed)[1]
    score = Score(maximum.value, counts.movable.sum() - len(counts.states), counts.tables.sum())
    estimate = replace(
        from_draws(names, ends[None][..., counts.estimated], score),
        values=maximum.matrix[counts.estimated],
        converged=maximum.optimal,
        flat=0.01 * np.where(np.abs(flat) > 0.02, flat, 0) if len(flat) else None,
    )
    return estimate, _fall_from_bounds(maximum)[:, counts.estimated.ravel()]


@dataclass(frozen=True, kw_only=True, eq=False)
class CycleRecord(Record):
    """The state of a `CycleFit`, whose parameters are the entries of the matrix for one step."""

    counts: Counts
    searched: Searched
    fall: Array  # (2, parameters): each profile's slope and curvature; empty for a posterior

    def encode(self) -> Saved:
        return self.searched._asdict() | {"fall": self.fall}

    @classmethod
    def decode(cls, details: Saved, **known: Any) -> Self:
        searched = Searched(*(details[key] for key in Searched._fields))
        return cls(searched=searched, fall=details.get("fall", np.zeros(0)), **known)

    @cached_property
    def free_counts(self) -> Counts:
        """The counts, with the fixed entries held."""
        return self.counts.restricted(self.fixed)

    @property
    def step(self) -> Array:
        """The estimated matrix for one step."""
        matrix = self.counts.matrices(self.estimate.values)
        return matrix / matrix.sum(axis=1, keepdims=True)

    def variables(self, draws: Array) -> dict[str, Array]:
        """Return the PyMC model's Dirichlet rows by name, at `draws` (chains, draws, parameters).

        Each has the shares in which a row's probability above its lower bounds is divided.
        """
        counts = self.free_counts
        shares = np.maximum(self.counts.matrices(draws) - counts.floor, 0) / counts.room[:, None]
        rows = np.flatnonzero(counts.movable.sum(axis=1) > 1)
        return {f"from {counts.states[i]}": shares[..., i, counts.movable[i]] for i in rows}

    def _drawn_values(self) -> Array:
        """Return the draws of the parameters, shaped (draws, parameters).

        They are a posterior's draws, or else the bootstrap's, in which each entry on its bound is
        also drawn from its profile likelihood.
        """
        draws, counts = self.estimate.draws, self.free_counts
        if self.chains:
            return draws
        random = np.random.RandomState(0)
        roots = np.array([even_normals(len(draws), random) for _ in range(draws.shape[1])]).T
        reach = np.minimum(reach_from_bound(self.fall, roots), 1)
        lifted = np.where(reach > 0, np.maximum(self.estimate.values + reach - draws, 0), 0)
        room, extra = self.counts.matrices(draws) - counts.floor, 0 * self.counts.matrices(draws)
        extra[:, counts.estimated] = lifted
        extra *= counts.movable
        # The rest of each row gives way in proportion.
        taken = np.minimum(extra.sum(axis=2, keepdims=True) / counts.room[:, None], 1)
        shares = room * (1 - taken) + extra + 1e-300 * counts.movable
        shares *= counts.room[:, None] / shares.sum(axis=2, keepdims=True)
        return (counts.floor + shares)[:, counts.estimated]

    def interval(self, level: float) -> Array:
        """Return the intervals' ends, (2, parameters). An undetermined estimate has 0 and 1."""
        lower, upper = super().interval(level)
        values = self.estimate.values
        if not self.chains:
            # Resampling never fills an empty cell, so an entry on its bound uses its profile.
            reach = reach_from_bound(self.fall, special.ndtri((1 + level) / 2))
            lower = np.minimum(lower, values)
            upper = np.clip(values + reach, upper, 1)
            lower[self.estimate.undetermined] = 0
            upper[self.estimate.undetermined] = 1
        return np.array([lower, upper])

    def profile(self, k: int, values: Numbers | None, level: float) -> pd.DataFrame:
        """Return the profile log-likelihood of entry `k` at `values`, with the others refitted."""
        free, name = self.free_counts, self.estimate.names[k]
        i, j = np.argwhere(free.estimated)[k]
        limits = free.floor[i, j], free.floor[i, j] + free.room[i]
        if free.movable[i].sum() < 2:
            raise ModelError(f"The fixed chances settle {name!r}, so it cannot vary here.")

        def refit(value: float, matrix: Array) -> tuple[float, float, Array]:
            Parameters([name], np.array([limits])).check(np.array([value]))
            held = np.broadcast_to(free.held, matrix.shape).copy()
            held[i, j] = min(value, limits[1] - 1e-12)
            counts = replace(free, held=held)
            matrix = counts.feasible(matrix, 1e-9)
            with np.errstate(all="ignore"):
                if counts.movable.sum() > len(matrix):
                    matrix = polish(counts, matrix).matrix
                return multinomial(counts.tables, powers_of(counts, matrix))[0], 0.0, matrix

        if values is None:
            values = about_interval(self.estimate.values[k], self.interval(level)[:, k], limits)
        return profile_table(self.estimate, k, values, level, refit, self.step)
