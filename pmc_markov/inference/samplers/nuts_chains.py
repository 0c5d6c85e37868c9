"""Tuning and running the chains of `nuts`, on threads. They learn one dense metric together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from pmc_markov.compute.random_kernels import SEEDS
from pmc_markov.compute.threads import in_order, spans, stop_flag
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array
from pmc_markov.inference.optimise.trust_region import Expansion
from pmc_markov.inference.parameters import free_slope, from_free
from pmc_markov.inference.samplers import nuts
from pmc_markov.inference.samplers.nuts import Adaptation, Splines, Target
from pmc_markov.inference.samplers.steering import UnsuitedError
from pmc_markov.inference.samplers.warps import straightening

Density = Callable[[Array], Array]
_KNOTS, _REACH = 2001, 7.0  # knots lie at sinh of so many even values, to 550 scales each side
_NEGLIGIBLE = 1e4  # a prior that is so much lower than at the centre counts as zero
_WINDOWS = (0.1, 0.15, 0.2, 0.3, 0.25)  # shares of the tuning; all but the last teach the metric
_TRUST = 10  # draws for each parameter, at which they count as much as the metric before
_CURVED = 12  # steps in a mean draw, beyond which a warp is worth finding
_BATCH = 250  # draws of each chain between reports of progress
_FIRST_STEP, _LEAST_STEP, _TRIES = 0.5, 1e-6, 20


@dataclass(frozen=True)
class SeparatePriors:
    """An independent prior for each free parameter."""

    densities: Sequence[Density]  # the log of each, at an array of values
    bounds: Array  # (parameters, 2): where each can lie, which sets its free scale

    @np.errstate(all="ignore")
    def on_free_scale(self, k: int, free: Array) -> Array:
        """The k-th log density."""
        values = from_free(free, self.bounds[[k]])
        return self.densities[k](values) + np.log(free_slope(values, self.bounds[[k]]))

    def splines(self, centre: Array, scale: Array) -> Splines:
        """The priors as splines, whose knots are closest within a `scale` of `centre`."""
        knots, pieces = [], []
        for k in range(len(centre)):
            reach = np.linspace(-_REACH, _REACH, _KNOTS)
            for _ in range(2):  # the second time, over just the range where it is not negligible
                grid = centre[k] + scale[k] * np.sinh(reach)
                heights = self.on_free_scale(k, grid)
                middle = int(np.argmin(np.abs(reach)))
                lost = np.flatnonzero(
                    ~(np.isfinite(heights) & (heights > heights[middle] - _NEGLIGIBLE))
                )
                low, high = (
                    lost[lost <= middle].max(initial=-1),
                    lost[lost > middle].min(initial=_KNOTS),
                )
                if not len(lost) or high - low < 3:
                    break
                reach = np.linspace(reach[low + 1], reach[high - 1], _KNOTS)
            if not np.isfinite(heights).all():
                raise UnsuitedError("a prior has a gap, or rules out the start")
            knots.append(grid)
            pieces.append(CubicSpline(grid, heights).c.T)
        return Splines(self.bounds, np.array(knots), np.ascontiguousarray(pieces))


def spline_terms(splines: Splines, free: Array) -> tuple[Array, Array, Array]:
    """Each log prior at (..., parameters) on the free scale, with its slope and its curvature."""
    places = [np.searchsorted(own[1:-1], x) for own, x in zip(splines.knots, free.T, strict=True)]
    each, place = np.arange(free.shape[-1]), np.transpose(places)
    d, (a, b, c, level) = (
        free - splines.knots[each, place],
        np.moveaxis(splines.pieces[each, place], -1, 0),
    )
    inside = (splines.knots[:, 0] < free) & (free < splines.knots[:, -1])
    height = np.where(inside, ((a * d + b) * d + c) * d + level, -np.inf)
    return height, (3 * a * d + 2 * b) * d + c, 6 * a * d + 2 * b


def prior_expansion(splines: Splines, free: Array) -> Expansion:
    """The whole log prior at one point."""
    height, slope, bend = spline_terms(splines, free)
    return Expansion(float(height.sum()), slope, np.diag(-bend))


@dataclass
class NutsChains:
    """Chains that start near the centre of a `target`. `cores` of them run at a time."""

    target: Target
    count: int
    cores: int
    random: np.random.Generator
    progress: Progress | None = None

    def __post_init__(self) -> None:
        self._step, self._z = (
            _FIRST_STEP,
            self.random.standard_normal((self.count, len(self.target.centre))),
        )
        self._drawn: list[Array] = []
        still, nothing = Adaptation.afresh(0.0, 1.0), np.zeros((0, 0))
        for z in self._z:
            for _ in range(_TRIES):
                if nuts.run(self.target, z, still, 0, nothing, stop_flag()):
                    break
                z /= 2
            else:
                raise UnsuitedError("the posterior is zero all about its mode")

    def _advance(self, draws: int, adaptations: list[Adaptation]) -> Array:
        """(chains, draws, columns), as `nuts.run` gives them."""
        target, size = self.target, self._z.shape[1]
        columns = 2 * size + target.likelihood.units + len(nuts.STATISTICS)
        out = np.zeros((self.count, draws, columns))
        for first, last in spans(draws, _BATCH):
            seeds = self.random.integers(SEEDS, size=self.count).tolist()

            def some(
                chains: Sequence[int], rows: slice = slice(first, last), seeds: list[int] = seeds
            ) -> None:
                for k in chains:
                    nuts.run(
                        target, self._z[k], adaptations[k], seeds[k], out[k, rows], stop_flag()
                    )

            shares = [range(k, self.count, self.cores) for k in range(min(self.cores, self.count))]
            list(in_order(some, shares, slow=True))
            self._z = out[:, last - 1, :size].copy()
            if self.progress:
                self.progress.advance(self.count * (last - first))
        return out

    def _read(self, out: Array) -> tuple[Array, Array, Array, Array]:
        """The free scale, the gradient there, the likelihood's terms and the statistics."""
        target, size = self.target, self._z.shape[1]
        ends = np.cumsum([size, size, target.likelihood.units])
        z, pull, terms, statistics = np.split(out, ends, axis=-1)
        v = target.centre + z @ target.root.T
        slope, turning = target.warp.slopes(v)
        gradient = (pull @ np.linalg.inv(target.root) - turning) / slope
        return target.warp.forward(v), gradient, terms, statistics

    def _learn(self, out: Array) -> None:
        """Warp and whiten by some draws, as `_advance` gives them."""
        free, gradients, _, statistics = self._read(out)
        (warp, old), size = (self.target.warp, self.target.root), free.shape[2]
        seen = free.reshape(-1, size)
        steps = statistics[..., list(nuts.STATISTICS).index("n_steps")].mean()
        if steps > _CURVED and len(np.unique(seen, axis=0)) > _TRUST * size:
            middle, before = np.median(seen, axis=0), warp
            warp = straightening(seen, gradients.reshape(-1, size))
            then, now = (own.slopes(own.backward(middle))[0] for own in (before, warp))
            old = (then / now)[:, None] * old
        seen, share = warp.backward(seen), len(seen) / (len(seen) + _TRUST * size)
        centre = seen.mean(axis=0)
        covariance = (seen - centre).T @ (seen - centre) / len(seen)
        root = np.linalg.cholesky(share * covariance + (1 - share) * old @ old.T)
        root = np.ascontiguousarray(root)
        self.target = self.target._replace(centre=centre, root=root, warp=warp)
        last = warp.backward(free[:, -1]) - centre
        self._z = np.ascontiguousarray(np.linalg.solve(root, last.T).T)

    def tune(self, draws: int, aim: float) -> None:
        """Learn the metric, and the step that has the acceptance rate `aim`."""
        self._drawn = []
        for number, share in enumerate(_WINDOWS, 1):
            if length := round(share * draws):
                adaptations = [Adaptation.afresh(aim, self._step) for _ in range(self.count)]
                out = self._advance(length, adaptations)
                self._step = float(np.median([own.step for own in adaptations]))
                if not self._step > _LEAST_STEP:
                    raise UnsuitedError("its steps have shrunk to nothing")
                if number < len(_WINDOWS):
                    self._learn(out)

    def draw(self, draws: int, thinning: int = 1) -> tuple[Array, Array, dict[str, Array]]:
        """The free scale, the likelihood's terms and the statistics, each by chain and draw.

        Draws since the last tuning are used again, so more thinning costs only what it adds.
        """
        still = [Adaptation.afresh(0.0, self._step)] * self.count
        missing = draws * thinning - sum(own.shape[1] for own in self._drawn)
        self._drawn.append(self._advance(missing, still))
        out = np.concatenate(self._drawn, axis=1)
        free, _, terms, columns = self._read(out.reshape(self.count, draws, thinning, -1))
        statistics: dict[str, Array] = {
            # A draw diverges if any of those that it stands for did.
            name: (columns[..., k].max(axis=2) if kind is bool else columns[:, :, -1, k]).astype(
                kind
            )
            for k, (name, kind) in enumerate(nuts.STATISTICS.items())
        }
        return free[:, :, -1], terms[:, :, -1], statistics
