"""Where a compartment model's steps must end, for what its rates do as time passes.

An ODE's solver is told of events and bumps, and chooses its steps between them. A random process
takes even steps of `dt`, with the rates at each one's start. If `dt` is the default, the steps
about an event or a bump are cut shorter, and read the time at their middles.
"""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pmc_markov.compartment.data.tracks import Track
from pmc_markov.compartment.kernels.records import Timeline
from pmc_markov.compartment.program.laws import DRAWN
from pmc_markov.compartment.program.names import Names
from pmc_markov.compartment.program.statements import Process
from pmc_markov.core.types import Array
from pmc_markov.expressions.lookups import Lookup
from pmc_markov.expressions.trees import rewrite, total
from pmc_markov.timing.events import Advancing, Cuts, Input, Scan, Stepped
from pmc_markov.timing.features import Features, Role
from pmc_markov.timing.grid import Grid, nearest
from pmc_markov.timing.probing import probed_jumps

_FINENESS = 0.125  # of the stops about a bump, for steps that read only their middle
_SAME_STEP = 1e-6  # of a step: a cut that is closer to an edge is that edge
_BEND = 0.1  # of a covariate's range: a step is cut if a straight line would miss a row by more
_FIRST_TRACK = 2  # in a moment, after the time and dt
_SCALE = 10  # steps: graded ones begin just short of the usual length

Tracks = Mapping[str, Track]


def _without_draws(tree: ast.expr) -> ast.expr:
    """Return a latent state's step with each draw replaced by the sum of its arguments."""
    return rewrite(
        tree,
        [*DRAWN, "Categorical"],
        lambda call: total([*call.args, *(keyword.value for keyword in call.keywords)]),
    )


def _bends(track: Track, edges: Array) -> Array:
    """Return a covariate's times, in the steps that would pass over a turn in it."""
    within = (track.times > edges[0]) & (track.times < edges[-1])
    times, seen = track.times[within], Track(edges, track.at(edges, 0 * edges), linear=True)
    missed = np.abs(seen.at(times, 0 * times) - track.table[within])
    step = np.searchsorted(edges, times)
    return times[np.isin(step, step[(missed > _BEND * np.ptp(track.table, axis=0)).any(axis=1)])]


@dataclass(frozen=True)
class ChangingRates:
    """The features of a model's rates, with the constants of each stratum as the rows of a scan.

    A model that was saved under earlier rules heeds `only_jumps`, and none that a parameter moves.
    """

    scan: Scan
    only_jumps: bool
    covariates: list[str]  # those that the features read, but for any that parameters replace

    @classmethod
    def of(cls, program: Process, names: Names, tracks: Tracks, only_jumps: bool) -> Self:
        """Read the features of a program's rates, noise and latent steps."""
        clocks = [name for name, position in names.moment.items() if position == 0]
        trees = [x for flow in program.flows for x in (flow.rate, flow.sigma) if x]
        trees += [_without_draws(step) for _, step in program.latent.values()]
        known = [] if only_jumps else [name for name in tracks if name not in names.paths]
        gliding = [name for name in known if tracks[name].linear]
        features = Features.of(trees, [*clocks, *gliding], program.definitions)
        values: dict[str, Input] = {**names.constants, **dict.fromkeys(clocks, Advancing())}
        return cls(Scan(features, values), only_jumps, sorted(features.inputs.intersection(known)))

    def _scans(self, tracks: Tracks) -> list[Scan]:
        """Return the scan with the covariates' `tracks`, once for each stratum if they differ."""
        read = {name: tracks[name] for name in self.covariates}

        def in_stratum(k: int) -> Scan:
            values = dict(self.scan.values)
            for name, track in read.items():
                column = track.table[:, k % track.table.shape[1]]
                values[name] = Stepped(Lookup(name, track.times, column), track.linear)
            return replace(self.scan, values=values)

        strata = max((track.table.shape[1] for track in read.values()), default=1)
        return [in_stratum(k) for k in range(strata)]

    def jumps(self, low: float, high: float, tracks: Tracks) -> Array:
        """Return the times between two others at which a rate jumps."""
        if self.only_jumps:
            return probed_jumps(self.scan, low, high)
        scans = [replace(x, features=x.features.only(Role.JUMP)) for x in self._scans(tracks)]
        return Cuts.joined([scan.events(low, high) for scan in scans]).time

    def intervals(self, rows: Array, gap: float, tracks: Tracks) -> Array:
        """Return where an ODE's intervals end, between rows that are usually `gap` apart."""
        return Grid.through(rows, scale=gap).heeding(*self._scans(tracks), longest=gap).edges

    def given(self, values: Mapping[str, Input]) -> Self | None:
        """Return these rates with new `values` of some names, or None if no feature changes."""
        old, read = self.scan.values, self.scan.features.inputs & set(values)
        if self.only_jumps or all(n in old and np.array_equal(old[n], values[n]) for n in read):  # type: ignore[arg-type]
            return None
        return replace(self, scan=replace(self.scan, values={**old, **values}))

    def cut(self, timeline: Timeline, strata: int, tracks: Tracks) -> Timeline:
        """Return a random process's timeline, with shorter steps about each event and bump."""
        gliding = {k: x for k, x in enumerate(tracks.values(), _FIRST_TRACK) if x.linear}
        if self.only_jumps or not ((self.scan.features.inputs or gliding) and len(timeline.steps)):
            return timeline
        lengths = timeline.steps[:, 1]
        old, dt = timeline.moments[-1, 0] + np.r_[0, np.cumsum(lengths)], lengths.max()
        whole = Grid.through(old[[0, -1]], scale=_SCALE * dt)
        cuts = whole.heeding(*self._scans(tracks), fineness=_FINENESS, longest=dt).edges[1:-1]
        cuts = np.concatenate([cuts, *(_bends(track, old) for track in gliding.values())])
        if not len(cuts):
            return timeline
        is_new = np.abs(cuts - old[nearest(old, cuts)]) > _SAME_STEP * dt
        edges = np.union1d(old, cuts[is_new])
        step = np.searchsorted(old, edges[:-1], side="right") - 1
        steps = timeline.steps[step].reshape(len(step), strata, -1)
        is_cut = np.isin(np.arange(len(edges)), nearest(edges, cuts))
        beside = is_cut[:-1] | is_cut[1:]
        steps[beside, :, 0] = (edges[:-1] + edges[1:])[beside, None] / 2
        steps[beside, :, 1] = np.diff(edges)[beside, None]
        for k, track in gliding.items():
            steps[beside, :, k] = track.at(steps[beside, 0, 0], steps[beside, 0, 1])
        # Each moment ends with its windows' flags. Only the first part of a step starts a count
        # afresh.
        steps[np.diff(step, prepend=-1) == 0, :, _FIRST_TRACK + len(tracks) :] = 1
        first_step = np.searchsorted(step, timeline.first_step)
        return timeline._replace(first_step=first_step, steps=steps.reshape(len(step), -1))
