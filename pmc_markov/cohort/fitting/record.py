"""The records in which a cohort's fit holds its results, and how they are saved.

A record has a *solution* for each set of coefficients. Its *members* are the groups that it answers
for, and its *parts* are records of one set of coefficients each. A *problem* is the set of targets
that one set of coefficients must fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
import pandas as pd
import xarray as xr

from pmc_markov.cohort.data.expression_chain import ExpressionChain
from pmc_markov.cohort.data.noise import Noise
from pmc_markov.cohort.data.runs import Runner
from pmc_markov.cohort.data.targets import Targets
from pmc_markov.cohort.fitting.calibration import Calibration
from pmc_markov.cohort.fitting.problem import Problem
from pmc_markov.cohort.fitting.solution import Solution
from pmc_markov.core.errors import IdentifiabilityWarning, ModelError, warn
from pmc_markov.core.types import Array, Numbers, Saved
from pmc_markov.inference.estimate import CHAINS, Estimate, Score, from_draws
from pmc_markov.inference.optimise.profile import coefficient_profile
from pmc_markov.inference.optimise.trust_region import Expansion
from pmc_markov.inference.record import Chains
from pmc_markov.inference.smoothed import RegressionRecord

_MOSTLY = 0.9  # a warning is given if less than this share of the draws is possible
_MOST_NAMED = 100  # groups that get separate variables; a graph of more would take hours to compile


@dataclass(frozen=True, kw_only=True, eq=False)
class CohortRecord(RegressionRecord):
    """The record of one set of coefficients: for all the groups, or only for the group `member`."""

    calibration: Calibration
    runner: Runner
    solutions: Sequence[Solution]  # one for each set of coefficients
    member: int | None = None

    @classmethod
    def of(cls, solutions: Sequence[Solution] = (), **known: Any) -> Self:
        """Build a record from its one solution. `known` are the fields that this does not give."""
        (only,) = solutions
        known.setdefault("estimate", only.estimate)
        return cls(solutions=solutions, edf=only.edf, smoothing=only.smoothing, **known)

    def encode(self) -> Saved:
        return self.solution.encode() | ({} if self.member is None else {"members": [self.member]})

    @classmethod
    def decode(cls, details: Saved, **known: Any) -> Self:
        member = details["members"][0] if "members" in details else None
        return cls.of([Solution.decode(known["estimate"], details)], member=member, **known)

    @property
    def targets(self) -> Targets:
        """The targets of all the model's groups, even in the record of one group."""
        return self.calibration.targets

    @property
    def solution(self) -> Solution:
        """The only solution, in a record of one set of coefficients."""
        (only,) = self.solutions
        return only

    @property
    def parts(self) -> list["CohortRecord"]:
        """A record for each set of coefficients."""
        return [self]

    def part(self, group: int) -> "CohortRecord":
        """Return the record of the coefficients that apply to a group."""
        return self

    @property
    def members(self) -> list[int]:
        """The groups that this record answers for."""
        return list(range(len(self.calibration.rows))) if self.member is None else [self.member]

    @property
    def problem(self) -> Problem:
        """The problem that this record's one set of coefficients solves."""
        return self.calibration.problems[self.member or 0]

    def _drawn_values(self) -> Array:
        """Return the draws (draws, coefficients), shuffled if they are of one group's maximum.

        All maxima use the same normal variates, so the groups' draws would otherwise be correlated.
        """
        values = self.estimate.draws
        if self.chains or self.member is None:
            return values
        return values[np.random.RandomState(self.member).permutation(len(values))]

    def residuals(self) -> Array:
        """Return the fitted values, residuals and standardised residuals, shaped (3, targets)."""
        observed, means = self.problem.observed, self.solution.means
        gap = observed.value - means
        return np.array([means, gap, gap / observed.sd(means, self.solution.noise)])

    def pearson(self) -> tuple[float, float]:
        """Pearson's statistic and its degrees of freedom, over targets with a count or an se."""
        observed, means = self.problem.observed, self.solution.means
        known = ~observed.plain & (observed.total != 0)
        residuals = ((observed.value - means) / observed.sd(means, Noise(1.0)))[known]
        return float(residuals @ residuals), float((1 - self.solution.used[known]).sum())

    def _noise_variables(self, draws: Array) -> dict[str, Array]:
        """Return the fitted noise under its names in the PyMC model, repeated for each draw."""
        noise = np.array([solution.noise for solution in self.solutions]).T
        noise = noise if self.calibration.pooling == "none" and noise.shape[1] > 1 else noise[:, 0]
        sigma, dispersion = (np.broadcast_to(x, draws.shape[:2] + x.shape) for x in noise)
        found = {"sigma": sigma} if self.targets.observed.plain.any() else {}
        if self.calibration.dispersed:
            found["excess_dispersion"] = np.maximum(dispersion - 1, 1e-6)
        return found

    def variables(self, draws: Array) -> dict[str, Array]:
        return super().variables(draws) | self._noise_variables(draws)

    def height(self, x: Array) -> float | None:
        """Return the penalised log-likelihood, up to a constant, at standardised coefficients.

        Return None for a posterior, or with partial pooling.
        """
        noise, penalty, problem = self.solution.noise, self.solution.penalty, self.problem
        if penalty is None:
            return None
        return problem.observed.objective(problem.means(x), noise)[0] - penalty @ x**2 / 2

    def profile(self, k: int, values: Numbers | None, level: float) -> pd.DataFrame:
        noise, penalty = self.solution.noise, self.solution.penalty
        if penalty is None:
            raise ModelError("A profile needs the result of fit(), without partial pooling.")

        def objective(x: Array) -> Expansion:
            return self.problem.expansion(x, noise).penalised(x, penalty)

        return coefficient_profile(
            objective, self.coefficients, self.estimate, self.fixed, k, values, level
        )


class ExpressionRecord(CohortRecord):
    """The record of a model whose arrows are expressions, at which some draws may be impossible."""

    def variables(self, draws: Array) -> dict[str, Array]:
        parameters = cast(ExpressionChain, self.runner.chain).expressions.parameters
        return parameters.variables(draws, self.fixed) | self._noise_variables(draws)

    def _drawn_values(self) -> Array:
        """Return the draws at which every probability is possible, or all if hardly any is.

        A normal approximation can stray to values at which a row of the matrix sums past 1.
        """
        draws, columns = super()._drawn_values(), self.problem.cohorts[0].columns
        parts = np.array_split(draws, 1 + len(draws) * columns.size // 10**5)
        sums = [self.runner.chain.weights(columns, part)[0].sum(axis=(1, 2)) for part in parts]
        possible = ~np.isnan(np.concatenate(sums))
        if possible.all() or possible.sum() < CHAINS:
            return draws
        return draws[possible][: possible.sum() // CHAINS * CHAINS]  # so that chains are equal

    def possible(self, values: Array) -> Array:
        """Drop a quantity's draws that have a NaN, and warn if many draws have been lost in all."""
        possible = ~np.isnan(values).reshape(len(values), -1).any(axis=1)
        share = possible.mean() * len(self.draws) / len(self.estimate.draws)
        if share < _MOSTLY:
            warn(
                f"{1 - share:.0%} of the draws make a probability impossible, and were left out "
                "of this interval. Tighten the bounds, or write the arrows so that rows stay "
                "below 1.",
                IdentifiabilityWarning,
            )
        return values[possible] if possible.any() else values


@dataclass(frozen=True, kw_only=True, eq=False)
class GroupedRecord(CohortRecord):
    """The record of a set of coefficients for each group.

    At a maximum the joint estimate has only variances, and each solution has a full covariance.
    """

    population: dict[str, Array] | None = None  # with partial pooling, for `fit.population()`

    @classmethod
    def of(cls, solutions: Sequence[Solution] = (), **known: Any) -> Self:
        each = [solution.estimate for solution in solutions]
        if "estimate" not in known:
            score = np.nansum([(e.log_likelihood, e.edf, e.observations) for e in each], axis=0)
            values, se = np.concatenate([(e.values, e.se) for e in each], axis=1)
            converged = all(e.converged for e in each)
            known["estimate"] = Estimate(
                each[0].names * len(each), values, se**2, *Score(*score), converged
            )
        return cls(solutions=solutions, edf=np.concatenate([s.edf for s in solutions]), **known)

    def encode(self) -> Saved:
        parts = [solution.encode() for solution in self.solutions]
        if not self.chains:  # a posterior's estimates are rebuilt from its joint draws
            for part, solution in zip(parts, self.solutions, strict=True):
                part["estimate"] = [getattr(solution.estimate, x.name) for x in fields(Estimate)]
        return {"parts": parts} | ({"population": self.population} if self.population else {})

    @classmethod
    def decode(cls, details: Saved, **known: Any) -> Self:
        solutions, names = [], known["coefficients"].names
        for g, part in enumerate(details["parts"]):
            if known["chains"]:
                samples = known["estimate"].samples[..., g * len(names) : (g + 1) * len(names)]
                estimate = from_draws(
                    names, samples, Score(part["value"], np.nan, len(part["means"]))
                )
            else:
                estimate = Estimate(*part["estimate"])
            solutions.append(Solution.decode(estimate, part))
        return cls.of(solutions, population=details.get("population"), **known)

    def part(self, group: int) -> CohortRecord:
        """Build the record of one group's coefficients.

        It is new on each call, so that thousands of groups do not each keep their draws.
        """
        solution, chains = self.solutions[group], self.chains
        if chains:
            span = slice(group * len(self.fixed), (group + 1) * len(self.fixed))
            chains = Chains(
                {"posterior": chains.groups["posterior"].isel(group=group)},
                chains.r_hat[span],
                chains.ess[span],
            )
        shared = ("fixed", "declared", "design", "coefficients", "calibration", "runner")
        known = {name: getattr(self, name) for name in shared}
        return CohortRecord.of(
            [solution], estimate=replace(solution.estimate), chains=chains, member=group, **known
        )

    @cached_property
    def parts(self) -> list[CohortRecord]:
        return [self.part(group) for group in self.members]

    @property
    def se(self) -> Array:
        return np.concatenate([solution.estimate.se for solution in self.solutions])

    def interval(self, level: float) -> Array:
        return np.hstack([solution.estimate.interval(level) for solution in self.solutions])

    def approximation(self) -> xr.Dataset:
        parts = [part.approximation() for part in map(self.part, self.members)]
        joined = xr.concat(parts, "group").assign_coords(group=self.targets.groups)
        return joined.transpose("chain", "draw", "group", "parameter")

    def variables(self, draws: Array) -> dict[str, Array]:
        rest, free = self.restriction.rest, draws[..., self.restriction.free]
        rows = rest.standardise(free.reshape(-1, free.shape[-1])).reshape(free.shape)
        found = {"standardised": rows} | self._noise_variables(draws)
        if self.calibration.pooling == "partial":
            found["spread"] = rows.std(axis=2)
            means = rest.variables(free.mean(axis=2), {})
            return found | {f"mean {name}": x for name, x in means.items()}
        for g, solution in enumerate(self.solutions if len(self.solutions) <= _MOST_NAMED else []):
            named = rest.variables(free[:, :, g], solution.smoothing)
            found |= {f"group {g}, {name}": x for name, x in named.items()}
        return found
