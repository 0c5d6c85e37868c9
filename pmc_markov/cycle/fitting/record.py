"""What a cycle model's fit holds: its search, and a bootstrap about one of the maxima."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from pmc_markov.compute.threads import serial_blas, spans
from pmc_markov.core.errors import ModelError
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array, Numbers
from pmc_markov.cycle.data import Counts
from pmc_markov.cycle.fitting.polish import MatrixPeak, multinomial, polish, powers_of
from pmc_markov.cycle.fitting.rates import reach_from_bound
from pmc_markov.cycle.fitting.search import MatrixMode, run_em
from pmc_markov.inference.estimate import Estimate, Score, even_normals, from_draws
from pmc_markov.inference.optimise.profile import about_interval, profile_table
from pmc_markov.inference.parameters import Parameters
from pmc_markov.inference.record import Record

_REPLICATES = 1000


def refits(counts: Counts, starts: Array, chances: Array, seed: int) -> tuple[Array, Array, Array]:
    """Tables drawn from `chances`, and the maxima and log-likelihoods that EM reaches on them."""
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


def _fall_from_bounds(peak: MatrixPeak) -> Array:
    """(2, n * n): the slope and curvature of the profile as each entry leaves its bound."""
    inside = peak.room > 0
    information = peak.information
    cross = information[np.ix_(inside, ~inside)]
    inverse = np.linalg.pinv(information[np.ix_(inside, inside)], hermitian=True)
    explained = (cross * (inverse @ cross)).sum(axis=0)
    fall = np.full((2, peak.matrix.size), np.inf)
    fall[:, peak.entries[~inside]] = -peak.slope[~inside], np.diag(information)[~inside] - explained
    return np.maximum(fall, 1e-12)


class Searched(NamedTuple):
    """What a global search found. Saved files rely on these names."""

    modes: dict[str, Array]  # the columns of `CycleFit.modes`
    found: list[dict[str, Array]]  # each mode's `matrix`, and some `ends` of its starts
    ranked: Array  # the log-likelihood at which each start ended
    seed: int  # of the bootstrap


def at_mode(
    counts: Counts, names: list[str], searched: Searched, rank: int
) -> tuple[Estimate, Array]:
    """The estimate at one of the maxima, and how the profile falls from each entry's bound."""
    found = searched.found[rank]
    with serial_blas(), np.errstate(all="ignore"):
        peak = polish(counts, found["matrix"])
        flat = MatrixMode(peak, found["ends"]).flat[:, counts.estimated]
        ends = refits(counts, found["ends"], counts.tables, searched.seed)[1]
    score = Score(peak.value, counts.movable.sum() - len(counts.states), counts.tables.sum())
    estimate = replace(
        from_draws(names, ends[None][..., counts.estimated], score),
        values=peak.matrix[counts.estimated],
        converged=peak.optimal,
        flat=0.01 * np.where(np.abs(flat) > 0.02, flat, 0) if len(flat) else None,
    )
    return estimate, _fall_from_bounds(peak)[:, counts.estimated.ravel()]


@dataclass(frozen=True, kw_only=True, eq=False)
class CycleRecord(Record):
    """The parameters are the entries of the matrix for one step."""

    counts: Counts
    searched: Searched
    fall: Array  # (2, parameters), from `at_mode`; empty for a posterior

    def encode(self) -> dict[str, Any]:
        return self.searched._asdict() | {"fall": self.fall}

    @classmethod
    def decode(cls, details: dict[str, Any], **known: Any) -> Self:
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
        counts = self.free_counts
        shares = np.maximum(self.counts.matrices(draws) - counts.floor, 0) / counts.room[:, None]
        rows = np.flatnonzero(counts.movable.sum(axis=1) > 1)
        return {f"from {counts.states[i]}": shares[..., i, counts.movable[i]] for i in rows}

    def _drawn_values(self) -> Array:
        """The bootstrap's, with each entry at a bound also drawn from its profile."""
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
        lower, upper = super().interval(level)
        values = self.estimate.values
        if not self.chains:
            # Resampling never fills an empty cell, so a bound's interval comes from its profile.
            reach = reach_from_bound(self.fall, special.ndtri((1 + level) / 2))
            lower = np.minimum(lower, values)
            upper = np.clip(values + reach, upper, 1)
            lower[self.estimate.undetermined] = 0
            upper[self.estimate.undetermined] = 1
        return np.array([lower, upper])

    def profile(self, k: int, values: Numbers | None, level: float) -> pd.DataFrame:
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
