"""Reproduction numbers: the spectral radius of the next-generation matrix F V^-1.

F holds the new infections that each infected person causes in a unit of time, and V the rates at
which the infected move on (van den Driessche and Watmough, 2002). A model that steps has the rates
that give its steps' mean moves, so that in either kind 1 divides growth from decline.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pmc_markov.compartment.data.system import System
from pmc_markov.compartment.likelihoods.base import SeriesLikelihood
from pmc_markov.compartment.predicting.paths import Paths
from pmc_markov.compartment.program.statements import Movement
from pmc_markov.core.errors import DataWarning, ModelError, check_known, listing, warn
from pmc_markov.core.types import Array
from pmc_markov.expressions import arrays
from pmc_markov.tables.states import as_list, label

_PROBE = 1e-6  # of a person: so few infected that their effect is linear
_LEAK = 1e-200  # a rate of leaving that keeps V invertible; a number that it limits is infinite
_SECONDS, _FEWEST, _MOST = 3.0, 100, 4000  # paths for an interval, by their estimated cost
_STARTS = 501  # whose median stands for a start that is random


class NextGeneration:
    """The reproduction number of one series, at any states."""

    def __init__(self, system: System, infected: Any) -> None:
        program, self.system = system.program, system
        if not program.flows:
            raise ModelError("A reproduction number needs flows, which a CompartmentModel has.")
        self.infected = list(dict.fromkeys(label(name) for name in as_list(infected)))
        for name in self.infected:
            check_known(name, program.counts, "infected names", "compartment")
        inside = set(self.infected)
        self.entries = [f for f in program.flows if f.target in inside and f.source not in inside]
        sigmas = [flow.sigma for flow in program.flows if flow.sigma]
        self._rates = arrays.Program([f.rate for f in program.flows] + sigmas, program.definitions)
        read = arrays.Program([flow.rate for flow in self.entries], program.definitions).inputs
        self.infectious = [name for name in self.infected if name in read]
        if not self.infectious:
            raise ModelError(
                f"No flow into infected={self.infected} depends on them, so they infect nobody. "
                "Name every compartment from infection to the end of infectiousness."
            )
        feeding = {flow.source for flow in self.entries} & {
            flow.target for flow in program.flows if self._is_driven(flow)
        }
        if feeding:
            warn(
                f"{listing(sorted(feeding))} is entered by infection, but is not in infected=, so "
                "moves out of it count as new infections. Add it, if it is a stage of infection.",
                DataWarning,
            )

    def _is_driven(self, flow: Movement) -> bool:
        """Whether a flow's rate grows with the infectious, but it leads to none of the infected."""
        inputs = arrays.Program([flow.rate], self.system.program.definitions).inputs
        return bool(
            flow.source and flow.target not in self.infected and {*inputs} & {*self.infectious}
        )

    def _mean_rates(self, values: Mapping[str, Any]) -> dict[str, Array]:
        """For each flow, its mean moves in a unit of time: per head, or an inflow's total."""
        flows, dt = self.system.program.flows, values["dt"]
        found = [np.where(np.isnan(x), 0.0, x) for x in self._rates(values)]
        rates, sigmas = (
            dict(zip([flow.name for flow in flows], found, strict=False)),
            found[len(flows) :],
        )
        for flow, sigma in zip((flow for flow in flows if flow.sigma), sigmas, strict=True):
            variance = np.maximum(sigma**2, 1e-100)
            if flow.source:  # noise leaves fewer leaving, as it is the same for all
                rates[flow.name] = np.log1p(rates[flow.name] * variance) / variance
        for source in {flow.source for flow in flows if flow.source and np.any(dt)}:
            own = [flow.name for flow in flows if flow.source == source]
            hazard = np.maximum(sum(rates[name] for name in own) * dt, 1e-300)
            rates |= {name: rates[name] * -np.expm1(-hazard) / hazard for name in own}
        return rates

    def _incidence(self, values: Mapping[str, Any], shape: tuple[int, ...]) -> Array:
        """(entries, ..., strata): new infections in a unit of time, by where they come from."""
        rates = self._mean_rates(values)
        moves = [rates[f.name] * (values[f.source] if f.source else 1) for f in self.entries]
        return np.array([np.broadcast_to(x, shape) for x in moves])

    def _shares(self, flow: Movement) -> Array:
        """(target strata, source strata): where those who move by a flow go."""
        stay = np.eye(self.system.strata.count)
        if flow.matrix is None:
            return stay
        rates = self.system.names.matrices[flow.matrix] * (1 - flow.skips_diagonal * stay)
        return (rates / np.maximum(rates.sum(axis=1, keepdims=True), 1e-300)).T

    def _span(self, compartment: str) -> slice:
        first = self.infected.index(compartment) * self.system.strata.count
        return slice(first, first + self.system.strata.count)

    def _infections(self, values: dict[str, Any], shape: tuple[int, ...]) -> Array:
        """F. Its pattern is that of a few infected, and its size gives the incidence that there is.

        That is the usual matrix where incidence is linear in the infected. It stays right where N
        is a sum of compartments, or where the infected have a power.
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
        linear, actual = (
            (slopes @ now[..., None])[..., 0],
            self._incidence(values, shape) - imported,
        )
        slopes *= np.where(linear > _PROBE, actual / np.maximum(linear, _PROBE), 1)[..., None]
        infections = np.zeros((*shape[:-1], size, size))
        for flow, own in zip(self.entries, slopes, strict=True):
            infections[..., self._span(flow.target), :] += self._shares(flow) @ own
        return infections

    def _departures(self, values: dict[str, Any], shape: tuple[int, ...]) -> Array:
        """V."""
        size, rates = len(self.infected) * shape[-1], self._mean_rates(values)
        moves = np.zeros((*shape[:-1], size, size)) + _LEAK * np.eye(size)
        for flow in (flow for flow in self.system.program.flows if flow.source in self.infected):
            rate, source = (
                np.broadcast_to(rates[flow.name], shape)[..., None, :],
                self._span(flow.source),
            )
            moves[..., source, source] += np.eye(shape[-1]) * rate
            if flow.target in self.infected:
                moves[..., self._span(flow.target), source] -= self._shares(flow) * rate
        return moves

    @np.errstate(all="ignore")
    def __call__(self, theta: Array, states: Array, moments: Array, dt: Array) -> Array:
        """(paths, rows), from `states` (paths, rows, strata, states), and each row's step."""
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
        """How many paths through the series can be afforded."""
        size = len(self.infected) * self.system.strata.count
        seconds = len(self.system.times) * (1e-6 + 1e-7 * size**2)
        return int(np.clip(_SECONDS / seconds, _FEWEST, _MOST))

    def _steps(self) -> Array:
        """The step's length at each row, and then at the start. An ODE's is 0."""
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
        """The number at `start_time`."""
        system = self.system.at(np.array([self.system.calendar.start]))
        states = likelihood.dynamics(system).history(theta, _STARTS, 0, _STARTS, "earlier")
        distinct, which = np.unique(states, axis=0, return_inverse=True)
        numbers = self(theta, distinct, system.timeline.moments[-1:], self._steps()[-1:])
        return float(np.median(numbers[which.ravel()]))

    def through_time(self, likelihood: SeriesLikelihood, smoothed: bool) -> Paths:
        """The number at each row."""
        dynamics, steps = likelihood.dynamics(self.system), self._steps()[:-1]

        def paths(theta: Array, particles: int, seed: int, count: int) -> Array:
            own = count if likelihood.is_random else 1
            states = dynamics.history(theta, particles, seed, own, "all" if smoothed else "own")
            numbers = self(theta, states, self.system.timeline.moments[:-1], steps)
            return np.repeat(numbers, count // own, axis=0)

        return paths
