"""The global search for a transition matrix: EM from many starts, and then Newton's method.

The likelihood of a matrix's power has many maxima, and EM is cheap but slow to finish. A *start* is
a matrix from which EM runs, and its *end* is where EM leaves it. Starts are *raced* by successive
halving (Jamieson and Talwalkar, 2016). The best ends are then *bred*: random variations on them are
raced in turn, until that stops helping. Only a few distinct ends are *polished* by Newton's method.
The benchmark `cycle.reliability` checks these settings.
"""

from dataclasses import dataclass

import numpy as np

from pmc_markov.compute.lanes import WIDTH
from pmc_markov.compute.threads import in_order, spans, stop_flag
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array
from pmc_markov.cycle import kernels
from pmc_markov.cycle.data import Counts
from pmc_markov.cycle.fitting import starts
from pmc_markov.cycle.fitting.polish import MatrixMaximum, polish

TIE = 1e-3  # log-likelihoods this close are equal
FLAT = 0.1  # information below this means a standard error above 3, for a probability
_BATCH = 8192  # starts in one race, which bounds the memory
_HEATS = (20, 30, 50, 100, 200)  # rounds of EM between the halvings of a race
_FINISHED = 1e-5  # a start that gains less in five rounds leaves the race
_PARENTS, _PARENT_RADIUS = 12, 0.2  # how many ends are bred, and how far apart they must be
_IDLE_GENERATIONS = 3  # breeding stops after so many without a gain
_MOST_GENERATIONS = 20
_MOST_POLISHED = 24  # up to 10 states; fewer above, as each costs the cube of the states
_SAME_MATRIX = 2e-3  # polished maxima whose entries are this close are one


@dataclass
class MatrixMode:
    """A local maximum, and the starts that led to it."""

    maximum: MatrixMaximum
    ends: Array  # (hits, n, n), where EM left them

    @property
    def flat(self) -> Array:
        """The directions along which the likelihood does not change, shaped (directions, n, n)."""
        inside = (self.maximum.room > 0) | (np.abs(self.maximum.slope) < TIE)
        curvature, axes = np.linalg.eigh(self.maximum.information[np.ix_(inside, inside)])
        return np.tensordot(axes.T[np.abs(curvature) < FLAT], self.maximum.directions[inside], 1)

    @property
    def some_ends(self) -> Array:
        """Starts for the bootstrap: one end, or a sample of them if the maximum is a flat ridge."""
        return self.ends[:: 1 + len(self.ends) // 200] if len(self.flat) else self.ends[:1]

    @property
    def log_mass(self) -> float:
        """The logarithm of the likelihood's integral about this maximum, by Laplace's method.

        An entry on its bound has an exponential tail in place of a normal one.
        """
        inside = self.maximum.room > 0
        curvature = np.abs(np.linalg.eigvalsh(self.maximum.information[np.ix_(inside, inside)]))
        bend = np.sqrt(np.abs(np.diag(self.maximum.information)) * 2 / np.pi)
        steep = np.abs(self.maximum.slope) + bend
        widths = np.r_[np.sqrt(curvature / (2 * np.pi)), steep[~inside]]
        return self.maximum.value - float(np.log(np.maximum(widths, 1)).sum())


def near_periodic(matrix: Array) -> bool:
    """Whether an eigenvalue has modulus above 0.9, more than 30 degrees from the positive axis."""
    values = np.linalg.eigvals(matrix)
    return bool(((np.abs(values) > 0.9) & (np.abs(np.angle(values)) > np.pi / 6)).any())


def run_em(
    counts: Counts, matrices: Array, rounds: int, tables: Array | None = None
) -> tuple[Array, ...]:
    """Run up to `rounds` rounds of accelerated EM from each of `matrices` (starts, n, n).

    Returns the ends (starts, n, n), their log-likelihoods, and their gains in the last five rounds.
    `tables` (starts, gaps, n, n) gives each start different counts, as a bootstrap needs.
    """

    def run(span: tuple[int, int]) -> tuple[Array, Array]:
        observed = counts.tables[None] if tables is None else tables[slice(*span)]
        batch = np.ascontiguousarray(matrices[slice(*span), None])
        return kernels.accelerated_em(counts.plan, observed, batch, rounds, stop_flag())

    size = 256 if len(counts.states) < 7 else 32
    ends, scores = zip(*in_order(run, spans(len(matrices), size), slow=True), strict=True)
    return np.concatenate(ends)[:, 0], *np.concatenate(scores)[:, 0, 0].T


def _race(counts: Counts, matrices: Array) -> tuple[Array, Array]:
    """Run EM for longer and longer, each time dropping the finished and the worse half of the rest.

    Returns the ends of all the starts, which overwrite `matrices`, and their log-likelihoods.
    """
    values = np.empty(len(matrices))
    running = np.arange(len(matrices))
    for rounds in _HEATS:
        matrices[running], values[running], gain = run_em(counts, matrices[running], rounds)
        running = running[gain > _FINISHED]
        # The kernel runs WIDTH starts at once, so keeping fewer would be no quicker.
        kept = max(WIDTH, len(running) // 2)
        running = running[np.argsort(-values[running], kind="stable")][:kept]
        if not len(running):
            break
    return matrices, values


def _clusters(matrices: Array, values: Array, most: int, radius: float) -> list[Array]:
    """Group the `matrices` that are within `radius`, and return each group's indices, best first.

    There are at most `most` groups. About a third of them at most come from one level of the
    log-likelihoods `values`, so that a plateau cannot crowd out the other maxima.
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
    """The number of starts for n states. It falls as n grows, since each start costs n cubed."""
    return int(np.clip(2048 * (8 / n) ** 3, 64, 2048))


def search(
    counts: Counts, size: int, random: np.random.Generator
) -> tuple[list[MatrixMode], Array]:
    """Search for the maxima of the likelihood, from `size` opening starts and their variations.

    Returns the distinct maxima, best first, and the log-likelihoods at which all the starts ended,
    in descending order.
    """
    n = len(counts.states)
    # The longer the gap, the more a small change in one cycle matters.
    radius = min(0.03, 0.3 / counts.powers.min())
    with Progress("Searching, starts") as progress:

        def race(matrices: Array) -> tuple[Array, Array]:
            progress.advance(len(matrices))
            return _race(counts, matrices)

        results = [race(starts.opening(counts, b - a, random)) for a, b in spans(size, _BATCH)]
        idle = 0
        while idle < _IDLE_GENERATIONS and len(results) < _MOST_GENERATIONS + size // _BATCH:
            matrices, values = map(np.concatenate, zip(*results, strict=True))
            families = _clusters(matrices, values, _PARENTS, _PARENT_RADIUS)
            parents = matrices[[family[0] for family in families]]
            children = starts.variations(counts, parents, min(size // 3 + 1, _BATCH), random)
            results.append(race(children))
            idle = idle + 1 if results[-1][1].max() < values.max() + 5 * TIE else 0
        matrices, values = map(np.concatenate, zip(*results, strict=True))
        modes: list[MatrixMode] = []
        polished = int(np.clip(_MOST_POLISHED * (10 / n) ** 3, 3, _MOST_POLISHED))
        for group in _clusters(matrices, values, polished, radius):
            _merge(modes, MatrixMode(polish(counts, matrices[group[0]]), matrices[group]))
            progress.advance(0, "polishing")
    best = max(mode.maximum.value for mode in modes)
    modes = [mode for mode in modes if mode.maximum.optimal or mode.maximum.value == best]
    # Among equal maxima, the one that moves least is the one that a modeller would mean.
    modes.sort(key=lambda mode: -np.trace(mode.maximum.matrix))
    modes.sort(key=lambda mode: -best if mode.maximum.value > best - TIE else -mode.maximum.value)
    return modes, np.sort(values)[::-1]


def _merge(modes: list[MatrixMode], new: MatrixMode) -> None:
    """Add `new` to `modes`, or add its ends to a mode that is the same maximum or ridge."""
    for mode in modes:
        same = np.abs(mode.maximum.matrix - new.maximum.matrix).max() < _SAME_MATRIX
        one_ridge = len(mode.flat) and len(new.flat)
        if abs(mode.maximum.value - new.maximum.value) < TIE and (same or one_ridge):
            mode.ends = np.concatenate([mode.ends, new.ends])
            return
    modes.append(new)
