"""`predict`: each subject's chances of the states, given its rows up to each time.

An *origin* is the latest row that tells something of a subject's state. A *pair* is one subject at
one wanted time. Each pair is projected from its origin, starting from what the rows until then
tell. A *cell* is a state, or one phase of a state that has several.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from scipy import special

from pmc_markov.compute.threads import serial_blas
from pmc_markov.core.errors import DataWarning, listing, warn
from pmc_markov.core.limits import check_limit
from pmc_markov.core.progress import Progress
from pmc_markov.core.types import Array
from pmc_markov.inference.draws import Draws
from pmc_markov.inference.estimate import tails
from pmc_markov.inference.quadrature import effect_grid
from pmc_markov.inference.questions import quantity, with_draws
from pmc_markov.inference.record import Quantity
from pmc_markov.multistate.data.study import first_step
from pmc_markov.multistate.fitting.record import PanelRecord
from pmc_markov.multistate.predicting.effects import NEW
from pmc_markov.multistate.predicting.itinerary import Itinerary, most_steps, plan_itinerary
from pmc_markov.multistate.predicting.newcomers import Newcomers, is_informative
from pmc_markov.multistate.predicting.pasts import Pasts, beginnings
from pmc_markov.multistate.predicting.people import People
from pmc_markov.multistate.predicting.projection import in_blocks, project
from pmc_markov.multistate.predicting.stepping import settled_answers
from pmc_markov.projection import engine
from pmc_markov.tables.codes import paired_keys, positions_within
from pmc_markov.tables.states import reachable
from pmc_markov.timing.grid import Grid

_SAME_TIME = 1e-11  # of the data's span: a row that is this little after a time counts by then
# Origins are projected in batches. A batch has at most so many copies times wanted times, so many
# rows in their histories, and room to halve its steps so often.
_MOST_TIMES, _MOST_ROWS, _HALVINGS = 8_000, 100_000, 3
_THINNING_COST = 500  # one draw is kept for every so many pairs
_STEP = 1e-5  # in a standardised coefficient, or in an effect's error, for a chance's gradient
_LEAST_VARIANCE = 1e-9  # of a yes or no with that chance: below it, a gradient is mostly rounding
_JUST_BEFORE = 1e-8  # of the data's span: a plot shows the chances this long before each row too
_PLOTTED = 60  # times in a plot, if only its end is given


class _Pairs(NamedTuple):
    """Some pairs, with an entry in each array for each."""

    place: Array  # in the answer, as a flat position among (subjects, times)
    origin: Array  # a row of the study
    time: Array

    def only(self, chosen: Array | slice) -> "_Pairs":
        return _Pairs(*(x[chosen] for x in self))


def _who(newcomers: Newcomers, pairs: _Pairs) -> str:
    """Name the first few subjects of some pairs, for a warning."""
    visits = newcomers.study.visits
    return listing(dict.fromkeys(visits.subjects[visits.subject[pairs.origin]]), 3)


def _pairs(newcomers: Newcomers, wanted: Array) -> _Pairs:
    """Find the origin of each wanted time (subjects, times), and leave out those that have none."""
    visits, dust = newcomers.study.visits, _SAME_TIME * newcomers.study.span
    rows = np.flatnonzero(is_informative(visits))
    owner = newcomers.owner[visits.subject[rows]]
    subject, time = np.repeat(np.arange(len(wanted)), wanted.shape[1]), wanted.ravel()
    keys = paired_keys(owner, visits.time[rows])
    latest = np.searchsorted(keys, paired_keys(subject, time + dust), "right") - 1
    origin = rows[latest]
    pairs = _Pairs(np.arange(len(time)), origin, np.maximum(time, visits.time[origin]))
    return pairs.only((latest >= 0) & (owner[latest] == subject))


def _with_evidence(newcomers: Newcomers, pairs: _Pairs) -> _Pairs:
    """Leave out, with a warning, the pairs of which neither a row nor `initial` tells the state."""
    visits, fitted = newcomers.study.visits, newcomers.record.study
    if len(fitted.tilts) or np.ptp(fitted.visits.initial) > 0:
        return pairs
    is_silent = visits.first & (visits.record == visits.records.missing) & ~visits.measured
    if (lacks := is_silent[pairs.origin]).any():
        warn(
            f"Subjects {_who(newcomers, pairs.only(lacks))} have no usable row with a state yet, "
            "so their chances are NaN until they do.",
            DataWarning,
        )
    return pairs.only(~lacks)


def _with_covariates(newcomers: Newcomers, pairs: _Pairs) -> _Pairs:
    """Leave out, with a warning, the pairs whose origin lacks a covariate that its future needs."""
    study, visits = newcomers.study, newcomers.study.visits
    ahead = visits.possible @ reachable(study.graph.adjacent)
    lacks = np.zeros(len(pairs.time), bool)
    for name, is_blank in newcomers.blanks.items():
        is_needed = ahead @ study.declared.exits_using(name)
        if (lacking := (is_blank.to_numpy() & is_needed)[pairs.origin]).any():
            message = (
                f"Subjects {_who(newcomers, pairs.only(lacking))} have no value of {name!r} yet"
            )
            warn(f"{message}, so their chances are NaN until they do.", DataWarning)
            lacks |= lacking
    return pairs.only(~lacks)


def _people(newcomers: Newcomers, origins: Array) -> People:
    """Return the people who set out from `origins`, with their covariates' future."""
    study, visits = newcomers.study, newcomers.study.visits
    informative = np.r_[np.flatnonzero(is_informative(visits)), len(visits.row)]
    counts = informative[np.searchsorted(informative, origins) + 1] - origins
    origin, k = positions_within(counts)
    rows, ends = origins[origin] + k, np.cumsum(counts)
    already = (visits.time - visits.entry)[origins] * study.clock.resets
    return People(
        newcomers.record,
        study.covariates.iloc[rows],
        taken=visits.time[rows],
        rows=np.c_[ends - counts, ends],
        share=np.ones(len(origins)),
        already=already,
        person=np.arange(len(origins)),
    )


def _batches(newcomers: Newcomers, pairs: _Pairs) -> Iterator[tuple[_Pairs, People, Itinerary]]:
    """Split the pairs into batches that are worth projecting on one grid, and plan its steps.

    Origins are sorted by their last wanted time and then by their own, so that a batch's grid spans
    little more than each of its origins needs. A batch's people are its origins, in rising order.
    """
    visits = newcomers.study.visits
    last = np.full(len(visits.row), -np.inf)
    np.maximum.at(last, pairs.origin, pairs.time)
    # Where a clock resets, the steps that are needed depend most on the state.
    state = visits.possible.argmax(axis=1) * newcomers.study.clock.resets
    order = np.lexsort((pairs.origin, *(x[pairs.origin] for x in (visits.time, last, state))))
    is_inferred = (newcomers.level == NEW).any(axis=1)[visits.subject]
    copies = np.where(is_inferred, len(effect_grid(len(newcomers.effects) or 1)[1]), 1)
    history = np.arange(len(copies)) - beginnings(newcomers)[visits.subject] + 1
    waiting = [pairs.only(order)] if len(order) else []
    while waiting:
        batch = waiting.pop()
        origins, times = np.unique(batch.origin), np.unique(batch.time)
        fits = copies[origins].sum() * len(times) <= _MOST_TIMES
        if (is_alone := len(origins) == 1) or (
            fits and copies[origins] @ history[origins] <= _MOST_ROWS
        ):
            people = _people(newcomers, origins)
            itinerary = plan_itinerary(people, np.union1d(people.start, times))
            steps = itinerary.grid.for_each(itinerary.cuts, len(origins))[1][-1]
            if is_alone or steps * 2**_HALVINGS <= most_steps(people):
                yield batch, people, itinerary
                continue
        middle = np.flatnonzero(np.diff(batch.origin, prepend=-1))[len(origins) // 2]
        waiting += [batch.only(slice(middle, None)), batch.only(slice(middle))]


def _chances(
    newcomers: Newcomers, pairs: _Pairs, people: People, itinerary: Itinerary, shows_draws: bool
) -> tuple[Quantity, Quantity]:
    """Return two functions from draws to a batch's chances, shaped (draws, pairs, states).

    The first settles its steps. The second takes the first steps, which will do for a gradient.
    """
    origins, origin = np.unique(pairs.origin, return_inverse=True)
    times, time = np.unique(pairs.time, return_inverse=True)
    step = newcomers.record.likelihood.max_step or first_step(newcomers.study, "auto")
    pasts = Pasts(newcomers, origins, step, weighs_entry=True)
    pasts.shorten_steps()
    people, cells = replace(people.only(pasts.past), shifts=pasts.shifts), pasts.possible_cells
    initial = np.eye(len(newcomers.study.space.state))[None, None, cells]
    firsts = np.flatnonzero(np.diff(people.person, prepend=-1))

    @cache
    def on(grid: Grid) -> Quantity:
        projection = project(people, itinerary._replace(grid=grid))

        def of_block(draws: Draws) -> Array:
            occupancy = partial(engine.occupancy, projection(draws, initial))
            from_cells = engine.at_times(occupancy, grid.edges, projection.marks, times)
            endings = pasts.endings(draws)[..., cells].swapaxes(0, 1)
            by_copy = (endings[:, :, None, None] @ from_cells)[..., 0, :]
            return np.add.reduceat(by_copy, firsts)[origin, :, time].swapaxes(0, 1)

        steps = max(projection.marks[-1], len(times))
        cost = max(projection.cost, steps * len(people.share) * initial.size)
        return partial(in_blocks, of_block, cost=cost)

    settled = partial(settled_answers, people, on, itinerary.grid, shows_draws, None)
    return settled, on(itinerary.grid)


@dataclass(frozen=True)
class _Probes(Draws):
    """Points at which the known levels' effects are moved too, by `scores` (rows, effects) sds."""

    scores: Array

    def __getitem__(self, rows: slice | Array) -> Self:
        return replace(super().__getitem__(rows), scores=self.scores[rows])

    def normal_scores(self, streams: Sequence[Sequence[int]]) -> Array:
        return self.scores[:, [effect for effect, _ in streams]]


def _delta_bounds(record: PanelRecord, chances: Quantity, centre: Array, level: float) -> Array:
    """Return the ends of the intervals about `centre`, by the delta method on the logit scale.

    The error of a known level's effect counts, beside that of the parameters.
    """
    estimate, free = record.estimate, record.restriction.free
    to_user = record.restriction.rest.to_user
    effects = len(record.design.log_spreads)
    ways = _STEP * np.eye(1 + len(to_user) + effects)[:, 1:]
    values = np.tile(estimate.values, (len(ways), 1))
    values[:, free] += ways[:, : len(to_user)] @ to_user.T
    points = Draws.points(values)
    here, *moved = chances(_Probes(points.values, points.labels, 1, ways[:, len(to_user) :]))
    slopes = (np.reshape(moved, (-1, *here.shape)) - here) / _STEP
    slopes = np.moveaxis(slopes / np.maximum(here * (1 - here), _LEAST_VARIANCE), 0, -1)
    gradient = np.zeros((*here.shape, len(free)))
    gradient[..., free] = slopes[..., : len(to_user)] @ np.linalg.inv(to_user)
    critical = estimate.critical_value(level)
    of_levels = critical * np.linalg.norm(slopes[..., len(to_user) :], axis=-1)
    reach = np.hypot(estimate.reach(gradient, critical), of_levels) * [[[-1]], [[1]]]
    with np.errstate(invalid="ignore"):
        ends = special.expit(special.logit(centre) + reach)
    return np.array([np.fmin(ends[0], centre), np.fmax(ends[1], centre)])


def predict(newcomers: Newcomers, wanted: Array, level: float, draws: bool) -> xr.Dataset:
    """Return the Dataset of `MultiStateFit.predict` for the times `wanted` (subjects, times).

    A maximum's bounds are by the delta method, unless some parameter is undetermined. Then they
    come from draws, as a posterior's do.
    """
    tails(level)  # this refuses a bad level before the work begins
    record, visits = newcomers.record, newcomers.study.visits
    states = list(newcomers.study.graph.states)
    is_normal = not (record.chains or record.estimate.undetermined.any())
    thin = wanted.size // _THINNING_COST
    if newcomers.effects or newcomers.study.declared.varies:
        thin = len(record.draws)
    labels = record.thinned(thin).labels if draws else np.zeros(0)
    check_limit("values in one result", float(wanted.size) * len(states) * (3 + len(labels)))
    found = np.full((3 + len(labels), wanted.size, len(states)), np.nan)
    pairs = _with_covariates(newcomers, _with_evidence(newcomers, _pairs(newcomers, wanted)))
    is_over = visits.absorbed[pairs.origin]
    found[:, pairs.place[is_over]] = visits.possible[pairs.origin[is_over]]
    with serial_blas(), Progress("Predicting, times", int((~is_over).sum())) as progress:
        for batch, people, itinerary in _batches(newcomers, pairs.only(~is_over)):
            settled, rough = _chances(newcomers, batch, people, itinerary, draws)
            if draws or not is_normal:
                coords = {"pair": batch.place, "state": states}
                answer = record.derive(settled, coords, level, draws, thin)
                found[:3, batch.place] = [answer[part] for part in ("estimate", "lower", "upper")]
                found[3:, batch.place] = answer["draws"] if draws else 0
            if is_normal:
                centre = np.minimum(settled(Draws.points(record.estimate.values))[0], 1)
                found[:3, batch.place] = centre, *_delta_bounds(record, rough, centre, level)
            progress.advance(len(batch.place))
    if (lost := np.isnan(found[0, pairs.place]).any(axis=1)).any():
        who = _who(newcomers, pairs.only(lost))
        warn(
            f"The fit gives no chance to the rows of subjects {who}, so they get NaN.", DataWarning
        )
    found = found.reshape(len(found), *wanted.shape, len(states))
    axes = {"subject": newcomers.subjects, "time": range(wanted.shape[1]), "state": states}
    answer = quantity(found[0], found[1], found[2], axes)
    return with_draws(answer, found[3:], labels) if draws else answer


def through_history(newcomers: Newcomers, wanted: Array) -> Array:
    """Return the times at which to draw one subject's chances, which jump at each of its rows."""
    visits = newcomers.study.visits
    if len(wanted) == 1:
        wanted = np.linspace(min(visits.time[0], wanted[0]), wanted[0], _PLOTTED)
    rows = visits.time[(visits.time > wanted.min()) & (visits.time <= wanted.max())]
    return np.unique(np.r_[wanted, rows, rows - _JUST_BEFORE * newcomers.study.span])
