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

from pmc_markov.compartment.kernels.records import Timeline
from pmc_markov.compartment.program.laws import DRAWN
from pmc_markov.compartment.program.names import Names
from pmc_markov.compartment.program.statements import Process
from pmc_markov.core.types import Array
from pmc_markov.expressions.trees import rewrite, total
from pmc_markov.timing.events import Advancing, Input, Scan
from pmc_markov.timing.features import Features, Role
from pmc_markov.timing.grid import Grid, nearest

_FINENESS = 0.25  # of the marks about a bump, for steps that read only their middle
_SAME_STEP = 1e-6  # of a step: a cut that is closer to an edge is that edge
_SCALE = 10  # steps: graded ones begin just short of the usual length


def _without_draws(tree: ast.expr) -> ast.expr:
    """Return a latent state's step with each draw replaced by the sum of its arguments."""
    return rewrite(
        tree,
        [*DRAWN, "Categorical"],
        lambda call: total([*call.args, *(keyword.value for keyword in call.keywords)]),
    )


@dataclass(frozen=True)
class ChangingRates:
    """The features of a model's rates, with the constants of each stratum as the rows of a scan.

    A model that was saved under earlier rules heeds `only_jumps`, and none that a parameter moves.
    """

    scan: Scan
    only_jumps: bool

    @classmethod
    def of(cls, program: Process, names: Names, only_jumps: bool) -> Self:
        """Read the features of a program's rates, noise and latent steps."""
        clocks = [name for name, position in names.moment.items() if position == 0]
        trees = [x for flow in program.flows for x in (flow.rate, flow.sigma) if x]
        trees += [_without_draws(step) for _, step in program.latent.values()]
        features = Features.of(trees, clocks, program.definitions)
        values: dict[str, Input] = {**names.constants, **dict.fromkeys(clocks, Advancing())}
        return cls(Scan(features, values), only_jumps)

    def jumps(self, low: float, high: float) -> Array:
        """Return the times between two others at which a rate jumps."""
        features = Features({Role.JUMP: self.scan.features.having(Role.JUMP)})
        return replace(self.scan, features=features).events(low, high).time

    def intervals(self, rows: Array, gap: float) -> Array:
        """Return where an ODE's intervals end, between rows that are usually `gap` apart."""
        return Grid.through(rows, scale=gap).heeding(self.scan, longest=gap).edges

    def given(self, values: Mapping[str, Input]) -> Self | None:
        """Return these rates with new `values` of some names, or None if no feature changes."""
        old, read = self.scan.values, self.scan.features.inputs & set(values)
        if self.only_jumps or all(n in old and np.array_equal(old[n], values[n]) for n in read):  # type: ignore[arg-type]
            return None
        return replace(self, scan=replace(self.scan, values={**old, **values}))

    def cut(self, timeline: Timeline, strata: int, windows: int) -> Timeline:
        """Return a random process's timeline, with shorter steps about each event and bump.

        Each stratum's moment ends with a flag for each of so many `windows`.
        """
        if self.only_jumps or not (self.scan.features.inputs and len(timeline.steps)):
            return timeline
        lengths = timeline.steps[:, 1]
        old, dt = timeline.moments[-1, 0] + np.r_[0, np.cumsum(lengths)], lengths.max()
        events = self.scan.events(old[0], old[-1]).time
        whole = Grid.through(old[[0, -1]], scale=_SCALE * dt)
        cuts = whole.heeding(self.scan, events=events, fineness=_FINENESS, longest=dt).edges[1:-1]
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
        # Only the first part of a step may start a count afresh.
        steps[np.diff(step, prepend=-1) == 0, :, steps.shape[2] - windows :] = 1
        first_step = np.searchsorted(step, timeline.first_step)
        return timeline._replace(first_step=first_step, steps=steps.reshape(len(step), -1))
