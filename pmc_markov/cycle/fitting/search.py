"""The global search: EM from many starts, variations on the best, and a Newton polish."""

from dataclasses import dataclass

import numpy as np

from pmc_markov.compute.threads import in_order, spans, stop_flag
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import (
    Array,
)
from pmc_markov.cycle import kernels
from pmc_markov.cycle.data import Counts
from pmc_markov.cycle.fitting import starts
from pmc_markov.cycle.fitting.polish import Peak, polish

TIE = 1e-3  # log-likelihoods this close are equal
FLAT = 0.1  # information below this means a standard error above 3, for a probability
_BATCH = 8192


@dataclass
class Mode:
    """A local maximum, and the starts that led to it."""

    peak: Peak
    ends: Array  # (hits, n, n), where EM left them

    @property
    def flat(self) -> Array:
        """(directions, n, n) along which the likelihood does not change."""
        inside = (self.peak.room > 0) | (np.abs(self.peak.slope) < TIE)
        curvature, axes = np.linalg.eigh(self.peak.information[np.ix_(inside, inside)])
        return np.tensordot(axes.T[np.abs(curvature) < FLAT], self.peak.directions[inside], 1)

    @property
    def some_ends(self) -> Array:
        """Starts for the bootstrap: one end, or a sample of them where the top is flat."""
        return self.ends[:: 1 + len(self.ends) // 200] if len(self.flat) else self.ends[:1]

    @property
    def log_mass(self) -> float:
        """The likelihood's integral by Laplace's method, with exponential tails on bounds."""
        inside = self.peak.room > 0
        curvature = np.abs(np.linalg.eigvalsh(self.peak.information[np.ix_(inside, inside)]))
        bend = np.sqrt(np.abs(np.diag(self.peak.information)) * 2 / np.pi)
        steep = np.abs(self.peak.slope) + bend
        widths = np.r_[np.sqrt(curvature / (2 * np.pi)), steep[~inside]]
        return self.peak.value - float(np.log(np.maximum(widths, 1)).sum())


def near_periodic(matrix: Array) -> bool:
    """Whether an eigenvalue has modulus above 0.9, more than 30 degrees from the positive axis."""
    values = np.linalg.eigvals(matrix)
    return bool(((np.abs(values) > 0.9) & (np.abs(np.angle(values)) > np.pi / 6)).any())


def run_em(
    counts: Counts, matrices: Array, rounds: int, tables: Array | None = None
) -> tuple[Array, ...]:
    """Matrices, log-likelihoods and latest gains. `tables` gives each start its own counts."""

    def run(span: tuple[int, int]) -> tuple[Array, Array]:
        own = counts.tables[None] if tables is None else tables[slice(*span)]
        batch = np.ascontiguousarray(matrices[slice(*span), None])
        return kernels.climb(counts.plan, own, batch, rounds, stop_flag())

    size = 256 if len(counts.states) < 7 else 32
    ends, scores = zip(*in_order(run, spans(len(matrices), size), slow=True), strict=True)
    return np.concatenate(ends)[:, 0], *np.concatenate(scores)[:, 0, 0].T


def _race(counts: Counts, matrices: Array) -> tuple[Array, Array]:
    """Run EM for longer and longer, leaving behind the finished and the worse half of the rest."""
    values = np.empty(len(matrices))
    running = np.arange(len(matrices))
    for rounds in (20, 30, 50, 100, 200):
        matrices[running], values[running], gain = run_em(counts, matrices[running], rounds)
        running = running[gain > 1e-5]
        running = running[np.argsort(-values[running], kind="stable")][: max(32, len(running) // 2)]
        if not len(running):
            break
    return matrices, values


def _clusters(matrices: Array, values: Array, most: int, radius: float) -> list[Array]:
    """Groups of neighbouring ends, best first.

    Few are taken from any one level, such as a plateau.
    """
    left = np.argsort(-values, kind="stable")
    groups = list[Array]()
    while len(left) and len(groups) < most:
        level = np.abs(values[left] - values[left[0]])
        near = np.abs(matrices[left] - matrices[left[0]]).max(axis=(1, 2)) < radius
        if sum(abs(values[group[0]] - values[left[0]]) < TIE for group in groups) >= most // 3:
            near |= level < TIE
        groups.append(left[near])
        left = left[~near]
    return groups


def default_starts(n: int) -> int:
    """Fewer for large matrices, where each costs the cube of the states."""
    return int(np.clip(2048 * (8 / n) ** 3, 64, 2048))


def search(counts: Counts, size: int, random: np.random.Generator) -> tuple[list[Mode], Array]:
    """The distinct maxima, best first, and the log-likelihood at which each start ended."""
    n = len(counts.states)
    radius = min(0.03, 0.3 / counts.powers.min())
    with Progress("Searching, starts") as progress:

        def race(matrices: Array) -> tuple[Array, Array]:
            progress.advance(len(matrices))
            return _race(counts, matrices)

        results = [race(starts.opening(counts, b - a, random)) for a, b in spans(size, _BATCH)]
        idle = 0
        while idle < 3 and len(results) < 20 + size // _BATCH:
            matrices, values = map(np.concatenate, zip(*results, strict=True))
            parents = matrices[[group[0] for group in _clusters(matrices, values, 12, 0.2)]]
            children = starts.variations(counts, parents, min(size // 3 + 1, _BATCH), random)
            results.append(race(children))
            idle = idle + 1 if results[-1][1].max() < values.max() + 5 * TIE else 0
        matrices, values = map(np.concatenate, zip(*results, strict=True))
        modes: list[Mode] = []
        for group in _clusters(matrices, values, int(np.clip(24 * (10 / n) ** 3, 3, 24)), radius):
            _merge(modes, Mode(polish(counts, matrices[group[0]]), matrices[group]))
            progress.advance(0, "polishing")
    best = max(mode.peak.value for mode in modes)
    modes = [mode for mode in modes if mode.peak.optimal or mode.peak.value == best]
    # Among equal maxima, the one that moves least is the one that a modeller would mean.
    modes.sort(key=lambda mode: -np.trace(mode.peak.matrix))
    modes.sort(key=lambda mode: -best if mode.peak.value > best - TIE else -mode.peak.value)
    return modes, np.sort(values)[::-1]


def _merge(modes: list[Mode], new: Mode) -> None:
    for mode in modes:
        same = np.abs(mode.peak.matrix - new.peak.matrix).max() < 2e-3
        one_ridge = len(mode.flat) and len(new.flat)
        if abs(mode.peak.value - new.peak.value) < TIE and (same or one_ridge):
            mode.ends = np.concatenate([mode.ends, new.ends])
            return
    modes.append(new)
