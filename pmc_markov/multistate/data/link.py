"""Describe to the kernel how the design's predictors lead to its own, with phases or outcomes.

A *cell* is one phase of a state. The design's predictors are in the order of `build_design`: log
rates, logits of recording errors, initial log weights, the stays' parameters and the outcomes'
parameters. After them come the *offsets*: what each arrow out of a phase adds to its parent's log
rate. Together these are the *given* predictors of `kernels.link`, which derives the rest.

The sweep's predictors are the log rates between cells, the logits of errors by cell, and a *tilt*
on each cell. A tilt is a log weight, which holds the cell's initial weight and the log density of
the row's outcomes.
"""

import numpy as np

from pmc_markov.core.types import Array
from pmc_markov.multistate.data.pieces import Blocks, Pieces
from pmc_markov.multistate.data.study import Study
from pmc_markov.multistate.kernels import link
from pmc_markov.multistate.kernels.layout import Layout

_KINDS = {
    "normal": link.NORMAL,
    "lognormal": link.NORMAL,
    "poisson": link.POISSON,
    "binomial": link.BINOMIAL,
    "categorical": link.CATEGORICAL,
}
_EXCLUDED = -1e300  # the log weight of a state that a row's record rules out


def tilted_cells(study: Study) -> Array:
    """Return the cells that have a tilt.

    With outcomes, all do. Otherwise it is the first cell of each state whose initial weight is
    estimated.
    """
    space = study.space
    return np.arange(len(space.state)) if study.measured else space.first[study.tilts]


def _measures(study: Study, pieces: Pieces, blocks: Blocks) -> Array:
    """Return `Layout.measures`: each state's constant log density, and then the outcomes' data."""
    row, states = pieces.row[blocks.piece], range(len(study.graph.states) * bool(study.measured))
    constants = [_EXCLUDED * (~study.visits.possible[row, s] & blocks.measured) for s in states]
    data = []
    for measured in study.measured:
        present = measured.present[row] & blocks.measured
        for s in states:
            constant = measured.constant[row] if s in measured.states else link.IMPOSSIBLE_LOG
            constants[s] += constant * present
        trials = measured.totals[row] if measured.outcome.total else np.ones(row.shape)
        data += [measured.values[row], trials, present]
    stacked = np.reshape([*constants, *data], (-1, *row.shape))
    return np.ascontiguousarray(stacked.swapaxes(0, 1))


def _copies(study: Study, offsets: int, totals: int, densities: int) -> Array:
    """Return `Layout.copies`, given where the offsets and the two kinds of derived ones begin."""
    space, records = study.space, study.visits.records
    arrows = len(study.graph.ends)
    # For each predictor of the sweep, in turn, those that add up to it.
    sums = [[x if x < arrows else totals + x - arrows] for x in space.parent]
    for k, arrow in enumerate(space.phased):
        sums[arrow].append(offsets + k)
    sums += [[arrows + error] for error in records.cell_errors[:, 2]]
    initial = {state: [arrows + len(records.errors) + k] for k, state in enumerate(study.tilts)}
    for state in space.state[tilted_cells(study)]:
        sums.append(initial.get(state, []) + [densities + state] * bool(study.measured))
    return np.array([(c, source) for c, sources in enumerate(sums) for source in sources], np.int64)


def linked(study: Study, labels: list[str], pieces: Pieces, blocks: Blocks) -> Layout:
    """Return the layout of the `blocks`, with the link from the predictors that `labels` names."""
    totals = len(labels) + len(study.space.phased)
    densities = totals + len(study.space.stays)
    states = len(study.graph.states) * bool(study.measured)
    terms, uses = [], list[int]()

    def add_term(kind: int, target: int, used: list[int], fields: int) -> None:
        terms.append((kind, target, len(uses), len(uses) + len(used), fields))
        uses.extend(used)

    for k, stay in enumerate(study.space.stays):
        add_term(link.TOTAL_RATE, totals + k, stay.arrows.tolist(), 0)
    for k, measured in enumerate(study.measured):
        kind, fields = _KINDS[measured.outcome.family], states + k * (link.PRESENT + 1)
        for state, parts in zip(measured.states, measured.parts, strict=True):
            add_term(kind, densities + state, [labels.index(part) for part in parts], fields)
    return blocks.layout._replace(
        widths=np.array([totals, densities, densities + states]),
        terms=np.array(terms, np.int64),
        uses=np.array(uses, np.int64),
        copies=_copies(study, len(labels), totals, densities),
        measures=_measures(study, pieces, blocks),
    )
