"""Warnings about tables that can be read, but may not mean what the user thinks.

Each check looks at one `System`, which is the model together with one series of data, and returns a
message or None. A *report* is an observed column with its distribution. A *tally* is a report that
counts something over a span of time, as `flow(S, I)` does.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from pmc_markov.compartment.data.system import UNEVEN, System
from pmc_markov.compartment.data.timeline import usual_gap
from pmc_markov.compartment.program.statements import Report
from pmc_markov.core.errors import DataWarning, listing, warn
from pmc_markov.core.types import Array
from pmc_markov.expressions.arrays import Program
from pmc_markov.inference.parameters import from_free

_NARROW = 0.1  # a normal this narrow has a density well above 1 at its mean
_REGULAR = 0.5  # a series is regular if this share of its gaps are the shortest
_FAR_SPANS, _FAR_GAPS = 3, 20  # a start is far if it is more than both of these before the data
_LONG_FIRST = 4.5  # usual gaps: a first row may count over a few, as an outbreak starts unseen


def _far_start(system: System) -> str | None:
    """Return a warning if the model starts far before the first row of data."""
    times, start, text = system.times, system.calendar.start, system.calendar.clock.text
    if len(times) > 1 and times[0] - start > max(
        _FAR_SPANS * np.ptp(times), _FAR_GAPS * usual_gap(times)
    ):
        return (
            f"The model starts at start_time={text(start)}, far before the first row, at "
            f"{text(times[0])}. Give a start_time just before the data. If the long run-in is "
            "meant, add an early row with no observation."
        )
    return None


def _sharing(system: System) -> list[Report]:
    """Return the reports that were not given a period by column, and so share the default one."""
    return [x for k, x in enumerate(system.program.observe) if k + 1 not in system.calendar.periods]


def _tallies(system: System) -> Iterator[tuple[str, Array]]:
    """Yield each column that counts a flow since the row before, with the rows that report it."""
    program, seen = system.program, ~np.isnan(system.timeline.observed)
    if program.counters and not system.calendar.periods.get(0):
        for report, present in zip(program.observe * system.strata.count, seen.T, strict=True):
            if report in _sharing(system) and program.is_tally(report):
                yield report.column, np.flatnonzero(present)


def _cut_short(system: System) -> str | None:
    """Return a warning if a tally comes at its usual gap, or seldom, but another row lies between.

    Weekly totals beside daily rows, or beside a midweek survey, would be taken to count less.
    """
    times, start = system.times, system.calendar.start
    for column, rows in _tallies(system):
        gaps, spans = np.diff(times[rows], prepend=start), np.diff(times, prepend=start)[rows]
        usual = usual_gap(times[rows])
        is_cut = (np.abs(gaps / usual - 1) < UNEVEN) & (spans < (1 - UNEVEN) * usual)
        if (gaps[1:] > 1.5 * usual_gap(times)).all():  # however uneven, it is the sparser column
            is_cut |= spans < (1 - UNEVEN) * gaps
        if len(rows) > 1 and is_cut.any():
            first = np.argmax(is_cut)
            return (
                f"{column!r} has a value only every {usual:.4g}, but its flow() counts since the "
                f"row before, which at {system.calendar.clock.text(times[rows[first]])} is just "
                f"{spans[first]:.4g}. Say what it counts, as in period={{{column!r}: {usual:.4g}}}."
            )
    return None


def _late_group(system: System, earliest: float) -> str | None:
    """Return a warning if a series' first row is after the `earliest`, and so counts more."""
    first, calendar = system.times[0], system.calendar
    for column, rows in _tallies(system):
        usual, span = usual_gap(system.times[rows]), first - calendar.start
        if len(rows) > 1 and rows[0] == 0 and span > 1.5 * usual and first > earliest + usual / 2:
            return (
                f"Its rows begin late, at {calendar.clock.text(first)}, so the first {column!r} is "
                f"taken to count all the moves of {span / usual:.3g} periods. If it counts only "
                f"one, give period={usual:.6g}; or give this group its own start_time."
            )
    return None


def _absent_rows(system: System) -> str | None:
    """Return a warning if the rows are regular but some seem to have been left out.

    A count since the last row would then take in every period whose row is absent.
    """
    program, calendar, times = system.program, system.calendar, system.times
    gaps = np.diff(times, prepend=calendar.start)
    if (
        not (program.reset or any(map(program.is_tally, _sharing(system))))
        or calendar.periods.get(0)
        or len(times) < 3
    ):
        return None
    shortest = np.abs(gaps[1:] / gaps[1:].min() - 1) < UNEVEN
    usual = float(np.median(gaps[1:][shortest]))
    periods = gaps / usual
    whole = np.abs(periods - periods.round())[1:] < UNEVEN * np.sqrt(periods[1:])
    long = periods > np.r_[_LONG_FIRST, np.full(len(whole), 1.5)]
    long &= ~np.isnan(system.timeline.observed).all(axis=1)
    if shortest.mean() < _REGULAR or not whole.all() or not long.any():
        return None
    row = int(np.argmax(long))
    fixes = [f"give period={usual:.6g}"] if program.counts else []
    fixes.append("add the absent rows with missing values" if row else "give a later start_time")
    return (
        f"Rows are {usual:.4g} apart, but {long.sum()} of them follow a longer gap. The one at "
        f"{calendar.clock.text(times[row])} is taken to count all the moves of "
        f"{periods[row]:.0f} periods. If it counts only one, {', or '.join(fixes)}."
    )


def _short_covariates(system: System) -> str | None:
    """Return a warning if an interpolated covariate ends before the model stops reading it."""
    calendar = system.calendar
    # Steps read covariates at their start, so the last step needs none beyond that.
    needed_until = system.timeline.steps[:, 0].max(initial=calendar.start)
    needed_until = system.times[-1] if system.program.deterministic else needed_until
    tracks = calendar.tracks.items()
    if short := {n: t.times[-1] for n, t in tracks if t.linear and t.times[-1] < needed_until}:
        return (
            f"The interpolated covariate {listing(short)} ends at "
            f"{calendar.clock.text(min(short.values()))}, but the data run to "
            f"{calendar.clock.text(system.times[-1])}, so its last value holds from then. Add a "
            "later row to covariates."
        )
    return None


def warn_of_times(systems: list[System]) -> None:
    """Warn of suspicious times in the data or the covariates.

    Each kind of warning is given once, for the first series that has it.
    """
    late = partial(_late_group, earliest=min(system.times[0] for system in systems))
    kinds: list[list[Callable[[System], str | None]]]
    kinds = [[_far_start, _absent_rows, late], [_short_covariates], [_cut_short]]
    for checks in kinds:
        found = ((system, check(system)) for check in checks for system in systems)
        for system, message in (pair for pair in found if pair[1]):
            warn(f"{system.whose}{message}", DataWarning)
            break


def warn_of_vanishing_spread(system: System) -> None:
    """Warn if counts are given a Normal or StudentT whose spread is zero when the states are.

    A count of 0 then has an unbounded density, as its mean and spread vanish with the outbreak.
    """
    names, program = system.names, system.program
    middle = from_free(np.zeros(len(system.bounds)), system.bounds)
    theta = np.zeros(names.size)
    theta[names.places] = middle

    def spread(report: Report, level: float) -> float:
        """Return the report's least standard deviation when every state equals `level`."""
        states = np.full((1, system.strata.count, len(program.states)), level)
        values = system.values_at(theta, states, system.timeline.moments[:1])
        return float(np.min(Program(report.arguments[-1:], program.definitions)(values)[0]))

    for report, values in zip(program.observe, system.observed.T, strict=True):
        whole = (values == 0).any() and not (values % 1 > 0).any()
        if whole and report.name in ("Normal", "StudentT"):
            empty = spread(report, 0.0)
            if empty < _NARROW and empty < spread(report, 100.0):
                warn(
                    f"{report.column!r} holds counts, but its {report.name} has a spread that "
                    "vanishes with the states. Its density at 0 then has no limit, and the "
                    "log-likelihood means nothing. Use DiscreteNormal or NegativeBinomial.",
                    DataWarning,
                )
