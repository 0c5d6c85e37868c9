"""Reproduction numbers: the spectral radius of the next-generation matrix F V^-1.

F holds the new infections that each infected person causes in a unit of time, and V the rates at
which the infected move on (van den Driessche and Watmough, 2002). A model that steps has the rates
that give its steps' mean moves, so that in either kind 1 divides growth from decline.

*Strata* divide every compartment, as by age. F and V have a row and a column for each infected
compartment in each stratum. In private methods, `values` holds the value of every name that a rate
may read, and `shape` is that of one compartment's counts, (..., strata).
"""

from collections.abc import Mapping

import numpy as np

from pmc_markov.compartment.data.system import System
from pmc_markov.compartment.likelihoods.base import SeriesLikelihood
from pmc_markov.compartment.predicting.paths import Paths
from pmc_markov.compartment.program.statements import Movement
from pmc_markov.core.errors import DataWarning, ModelError, check_known, listing, warn
from pmc_markov.core.types import Array, Labels
from pmc_markov.expressions import arrays
from pmc_markov.tables.states import as_list, label

_PROBE = 1e-6  # of a person: so few infected that their effect is linear
_LEAK = 1e-200  # a rate of leaving that keeps V invertible; a number that it limits is infinite
_SECONDS, _FEWEST, _MOST = 3.0, 100, 4000  # paths for an interval, by their estimated cost
_STARTS = 501  # draws of the initial states, over which the median is taken


class NextGeneration:
    """The reproduction number of one series, as a function of its parameters and states.

    `entries` are the flows into the `infected` compartments from elsewhere. `infectious` are those
    of the infected on which the entries' rates depend.
    """

    def __init__(self, system: System, infected: Labels) -> None:
        program, self.system = system.program, system
        if not program.flows:
            raise ModelError("A reproduction number needs flows, which a CompartmentModel has.")
        named = list(dict.fromkeys(label(name) for name in as_list(infected)))
        for name in named:
            check_known(name, program.compartments, "infected names", "compartment")
        self.infected = [part for name in named for part in program.stages.get(name, [name])]
        inside = set(self.infected)
        self.entries = [f for f in program.flows if f.target in inside and f.source not in inside]
        sigmas = [flow.sigma for flow in program.flows if flow.sigma]
        self._rates = arrays.Program([f.rate for f in program.flows] + sigmas, program.definitions)
        read = arrays.Program([flow.rate for flow in self.entries], program.definitions).inputs
        self.infectious = [name for name in self.infected if name in read]
        if not self.infectious:
            raise ModelError(
                f"No flow into infected={named} depends on them, so they infect nobody. "
                "Name every compartment from infection to the end of infectiousness."
            )
        feeding = {flow.source for flow in self.entries} & {
            flow.target for flow in program.flows if self._is_driven(flow)
        }
        if feeding:
            wholes = sorted({*map(program.whole, feeding)})
            warn(
                f"{listing(wholes)} is entered by infection, but is not in infected=, so "
                "moves out of it count as new infections. Add it, if it is a stage of infection.",
                DataWarning,
            )

    def _is_driven(self, flow: Movement) -> bool:
        """Whether a flow's rate grows with the infectious, but it leads to none of the infected."""
        inputs = arrays.Program([flow.rate], self.system.program.definitions).inputs
        return bool(
            flow.source and flow.target not in self.infected and {*inputs} & {*self.infectious}
        )

    def _mean_rates(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """Return each flow's mean moves in a unit of time: per head, or an inflow's total."""
        flows, dt = self.system.program.flows, values["dt"]
        found = [np.where(np.isnan(x), 0.0, x) for x in self._rates(values)]
        rates = dict(zip([flow.name for flow in flows], found, strict=False))
        sigmas = found[len(flows) :]
        for flow, sigma in zip((flow for flow in flows if flow.sigma), sigmas, strict=True):
            variance = np.maximum(sigma**2, 1e-100)
            if flow.source:  # noise is shared by everyone there, so on average fewer leave
                rates[flow.name] = np.log1p(rates[flow.name] * variance) / variance
        for name in (flow.name for flow in flows if flow.number):  # nobody leaves an empty source
            rates[name] = np.where(np.isinf(rates[name]), 0.0, rates[name])
        flows = [flow for flow in flows if not flow.number]
        for source in {flow.source for flow in flows if flow.source and np.any(dt)}:
            exits = [flow.name for flow in flows if flow.source == source]
            hazard = np.maximum(sum(rates[name] for name in exits) * dt, 1e-300)
            rates |= {name: rates[name] * -np.expm1(-hazard) / hazard for name in exits}
        return rates

    def _incidence(self, values: Mapping[str, Array], shape: tuple[int, ...]) -> Array:
        """Return the new infections in a unit of time by each entry, shaped (entries, *shape)."""
        rates = self._mean_rates(values)
        moves = [rates[f.name] * (values[f.source] if f.source else 1) for f in self.entries]
        return np.array([np.broadcast_to(x, shape) for x in moves])

    def _shares(self, flow: Movement) -> Array:
        """Return the share of a flow's movers that reach each stratum, as (target, source)."""
        stay = np.eye(self.system.strata.count)
        if flow.matrix is None:
            return stay
        rates = self.system.names.matrices[flow.matrix] * (1 - flow.skips_diagonal * stay)
        return (rates / np.maximum(rates.sum(axis=1, keepdims=True), 1e-300)).T

    def _span(self, compartment: str) -> slice:
        """Return the rows of F and V that belong to an infected compartment."""
        first = self.infected.index(compartment) * self.system.strata.count
        return slice(first, first + self.system.strata.count)

    def _infections(self, values: dict[str, Array], shape: tuple[int, ...]) -> Array:
        """Return F, the rates of new infections, shaped (..., size, size).

        Its pattern is found by adding a few infected to a population with none. It is then scaled
        to give the actual incidence. That is the usual matrix where incidence is linear in the
        infected. It stays right where N is a sum of compartments, or where the infected have a
        power.
        """
        count, size = shape[-1], len(self.infected) * shape[-1]
        none = values | {name: np.zeros(count) for name in self.infected}
        imported = self._incidence(none, shape)
        slopes = np.zeros((*imported.shape, size))
        probes = _PROBE * np.eye(count).reshape(count, *[1] * (len(shape) - 1), count)
        for name in self.infectious:
            probed = self._incidence(none | {name: probes}, (count, *shape))
            slopes[..., self._span(name)] = (
                np.moveaxis(probed, 1, -1) - imported[..., None]
            ) / _PROBE
        now = np.concatenate([values[name] for name in self.infected], axis=-1)
        linear = (slopes @ now[..., None])[..., 0]
        actual = self._incidence(values, shape) - imported
        slopes *= np.where(linear > _PROBE, actual / np.maximum(linear, _PROBE), 1)[..., None]
        infections = np.zeros((*shape[:-1], size, size))
        for flow, slope in zip(self.entries, slopes, strict=True):
            infections[..., self._span(flow.target), :] += self._shares(flow) @ slope
        return infections

    def _departures(self, values: dict[str, Array], shape: tuple[int, ...]) -> Array:
        """Return V, the rates at which the infected move on or leave, as (..., size, size)."""
        size, rates = len(self.infected) * shape[-1], self._mean_rates(values)
        moves = np.zeros((*shape[:-1], size, size)) + _LEAK * np.eye(size)
        for flow in (flow for flow in self.system.program.flows if flow.source in self.infected):
            rate = np.broadcast_to(rates[flow.name], shape)[..., None, :]
            source = self._span(flow.source)
            moves[..., source, source] += np.eye(shape[-1]) * rate
            if flow.target in self.infected:
                moves[..., self._span(flow.target), source] -= self._shares(flow) * rate
        return moves

    @np.errstate(all="ignore")
    def __call__(self, theta: Array, states: Array, moments: Array, dt: Array) -> Array:
        """Return the reproduction number at some states, shaped (paths, rows).

        `states` is (paths, rows, strata, states). `moments` holds each row's time and covariates,
        and `dt` the length of its step. The number is infinite if the infected never leave.
        """
        values = self.system.values_at(theta, states, moments) | {"dt": dt[:, None]}
        shape, targets = states.shape[:-1], dict.fromkeys(flow.target for flow in self.entries)
        entered = np.r_[tuple(self._span(name) for name in targets)]
        departures = self._departures(values, shape)
        try:
            stays = np.linalg.solve(departures, np.eye(departures.shape[-1])[:, entered])
        except np.linalg.LinAlgError:  # the infected go round among themselves for ever
            return np.full(shape[:-1], np.inf)
        generation = np.nan_to_num(self._infections(values, shape)[..., entered, :] @ stays)
        radius = np.abs(np.linalg.eigvals(generation)).max(axis=-1)
        return np.where(radius > _LEAK**-0.5, np.inf, radius)

    @property
    def most_paths(self) -> int:
        """The number of paths for which the reproduction number can be afforded at every row."""
        size = len(self.infected) * self.system.strata.count
        seconds = len(self.system.times) * (1e-6 + 1e-7 * size**2)
        return int(np.clip(_SECONDS / seconds, _FEWEST, _MOST))

    def _steps(self) -> Array:
        """Return the step's length at each row, and then at the start. An ODE's is 0."""
        system = self.system
        lengths, first = system.timeline.moments[:, 1], system.timeline.steps[:1, 1]
        if system.program.deterministic:
            return 0 * lengths
        if not len(first) and system.calendar.dt is None:
            warn(
                "This model has neither data nor dt, so its step is not yet known, and this number "
                "is for very short steps. Give dt=, or deterministic=True.",
                DataWarning,
            )
        return np.where(lengths > 0, lengths, first[0] if len(first) else system.calendar.dt or 0)

    def at_start(self, likelihood: SeriesLikelihood, theta: Array) -> float:
        """Return the number at `start_time`, or its median if the initial states are random."""
        system = self.system.at(np.array([self.system.calendar.start]))
        states = likelihood.dynamics(system).history(theta, _STARTS, 0, _STARTS, "earlier")
        distinct, which = np.unique(states, axis=0, return_inverse=True)
        numbers = self(theta, distinct, system.timeline.moments[-1:], self._steps()[-1:])
        return float(np.median(numbers[which.ravel()]))

    def through_time(self, likelihood: SeriesLikelihood, smoothed: bool) -> Paths:
        """Return a function that draws paths of the number, shaped (count, rows).

        The states at each row are given the rows up to it; or, if `smoothed`, all the rows.
        """
        dynamics, steps = likelihood.dynamics(self.system), self._steps()[:-1]

        def paths(theta: Array, particles: int, seed: int, count: int) -> Array:
            drawn = count if likelihood.is_random else 1
            states = dynamics.history(theta, particles, seed, drawn, "all" if smoothed else "own")
            numbers = self(theta, states, self.system.timeline.moments[:-1], steps)
            return np.repeat(numbers, count // drawn, axis=0)

        return paths
