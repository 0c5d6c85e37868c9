"""Cohort models, calibrated to targets."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.cohort.data.chain import Chain, declare
from pmc_markov.cohort.data.noise import Noise, Observed
from pmc_markov.cohort.data.schedule import (
    SUPPLIED,
    Covariates,
    Schedule,
    Timing,
    in_tunnels,
    slot_columns,
)
from pmc_markov.cohort.data.targets import COLUMNS, read_initial, read_targets
from pmc_markov.cohort.fitting import diagnostics, pooling as partial_pooling
from pmc_markov.cohort.fitting.calibration import Calibration
from pmc_markov.cohort.fitting.problem import Cohort, Problem
from pmc_markov.cohort.fitting.search import METHODS, Settings
from pmc_markov.cohort.grouped import GroupedCohortFit
from pmc_markov.cohort.kernels.passes import LINKS
from pmc_markov.cohort.results import CohortFit
from pmc_markov.core.errors import ModelError, check_choice, listing
from pmc_markov.core.limits import whole_number
from pmc_markov.core.types import Array, Params, Seed, Table
from pmc_markov.formula.design import Design, by_arrow, needed_columns, read_covariates
from pmc_markov.inference.coefficients import Coefficients
from pmc_markov.inference.model import (
    Model,
    Priors,
    given_arguments,
    posterior_score,
)
from pmc_markov.tables import matrices
from pmc_markov.tables.states import label

_CONTINUOUS_STEPS = 256  # up to the last target, where a rate depends on time


class CohortModel(Model):
    """A Markov cohort whose transitions depend on covariates, calibrated to shares over time.

    Parameters
    ----------
    matrix : DataFrame
        Source by target probabilities for one cycle: fixed weights, and the starting point.
    formulas : dict
        Arrows whose weights become link(x'b). Each row of weights is then normalised.
    initial : dict, Series or DataFrame
        The shares at time 0, by state; a DataFrame has a row for each group.
    targets : table
        `time` and `state` (a state, a sum "a + b" or an arrow "a -> b"), with `value`, or `value`
        and `se`, or `count` and `total`. `since` starts an arrow's period; `among` divides.
    covariates : table, optional
        With a `time` column. The move from t to t + 1 uses the row that holds at t.
    link : {"sigmoid", "softplus", "exp"} or dict, optional
        By default "sigmoid", or "exp" in continuous time.
    group : str, optional
        A column of `targets`, and of `covariates` if they differ between groups.
    pooling : {"none", "complete", "partial"}
    continuous : bool
        Whether `matrix` holds rates, and times are any reals.
    dispersion : "estimate", optional
        Lets counts vary more than a binomial.
    tunnels : dict, optional
        `{"T": 12}` lets arrows out of T use `time_in_state`: 0 on entry, and at most 12.
    shared : dict, optional
        A term, and the arrows that have one coefficient for it.

    Examples
    --------
    >>> matrix = pd.DataFrame([[0.9, 0.1], [0, 1]], index=["S", "I"], columns=["S", "I"])
    >>> targets = pd.DataFrame({"time": [1, 2], "state": "I", "count": [20, 36], "total": 100})
    >>> model = pmm.CohortModel(matrix, {"S -> I": "1"}, initial={"S": 1}, targets=targets)
    >>> model.fit().occupancy([1, 2])["estimate"].sel(state="I").values.round(3)
    array([0.2 , 0.36])
    """

    _target_accept = 0.95

    def __init__(
        self,
        matrix: Any,
        formulas: Any,
        *,
        initial: Any,
        targets: Table,
        covariates: Table = None,
        link: Any = None,
        group: str | None = None,
        pooling: str = "none",
        continuous: bool = False,
        dispersion: str | None = None,
        tunnels: Mapping[Any, int] | None = None,
        shared: Mapping[str, Any] | None = None,
    ) -> None:
        self._arguments = given_arguments(locals())
        check_choice("pooling", pooling, ["none", "complete", "partial"])
        check_choice("dispersion", dispersion, [None, "estimate"])
        self.states, values = matrices.read_square(matrix, "matrix")
        self._arguments["matrix"] = matrices.labelled(values, self.states)
        formulas = by_arrow(formulas, "formulas")
        diagram = declare(self.states, values, formulas, link, tunnels, bool(continuous))

        self._group = None if group is None else label(group)
        frame = tables.as_frame(targets, "targets")
        self._targets = target = read_targets(frame, diagram, self._group)
        self._frame = tables.only(frame, [n for n in (*COLUMNS, self._group) if n in frame])
        self._arguments["targets"] = self._frame
        self.groups = target.groups
        if pooling == "partial" and len(self.groups) < 2:
            raise ModelError("Partial pooling needs group=, and two groups or more.")
        self.pooling = "complete" if group is None else pooling
        self._fit_class = CohortFit if self.pooling == "complete" else GroupedCohortFit
        self._initial = read_initial(initial, self.states, self.groups, self._group)
        if not isinstance(initial, Mapping | pd.Series | list | tuple | np.ndarray):
            self._arguments["initial"] = tables.as_frame(initial, "initial").copy()
        self._history = self._read_covariates(covariates, list(formulas.values()))

        uses_time = "time" in needed_columns(formulas.values())
        longest = (target.time.max() or 1.0) / _CONTINUOUS_STEPS
        self._timing = Timing(bool(continuous), uses_time, longest)
        moments = np.r_[target.time, target.opening]
        schedule = Schedule(self._history, self._timing, np.tile(target.group, 2), moments)
        self._covariates = in_tunnels(schedule.table, diagram.caps.max() + 1)
        self._design = design = Design(formulas, self._covariates, shared, self._learned)
        self._learned, self.parameter_names = design.learned, design.names
        if design.penalties and self.pooling == "partial":
            raise ModelError("Smooth terms need pooling='none' or 'complete'.")
        self._chain = Chain(diagram, design.entries, target.counted)
        self._calibration = Calibration(
            targets=target,
            whole=self._lay_out(schedule),
            coefficients=Coefficients.of(design, diagram.expert_levels, self._covariates),
            pooling=self.pooling,
            dispersed=bool(dispersion),
            row_labels=frame.index,
        )

    def _read_covariates(self, covariates: Table, formulas: list[str]) -> Covariates:
        names = [name for name in needed_columns(formulas) if name not in SUPPLIED]
        if not names:
            self._arguments["covariates"] = None
            return Covariates.constant(pd.DataFrame(index=[0]), len(self.groups))
        if covariates is None:
            raise ModelError(f"The formulas use {listing(names)}, so covariates= is needed.")
        frame = tables.as_frame(covariates, "covariates")
        table = read_covariates(formulas, frame, SUPPLIED)
        keys = ["time", self._group] if self._group in frame else ["time"]
        self._arguments["covariates"] = tables.only(frame, keys + names)
        return Covariates.read(frame, table, self.groups, self._group)

    def _cohort(self, schedule: Schedule, columns: Array, group: int, readout: Array) -> Cohort:
        periods, step = schedule.steps(group)
        initial = np.zeros(self._chain.size)
        initial[self._chain.first_cell[:-1]] = self._initial[group]
        return Cohort(columns[periods], schedule.lengths[periods], step, initial, readout)

    def _lay_out(self, schedule: Schedule) -> Problem:
        """The problem of all the groups together."""
        target = self._targets
        columns = slot_columns(self._design, self._chain, schedule.table, standardised=True)
        time = schedule.position(target.group, target.time)
        opening = schedule.position(target.group, target.opening)
        since = np.where(np.isnan(target.since), -1, opening)
        readout = np.c_[time, since, target.top, opening, target.bottom]
        cohorts = [
            self._cohort(schedule, columns, group, readout[rows])
            for group, rows in enumerate(target.by_group())
        ]
        return Problem(self._chain, target.weights(self._chain), cohorts, target.observed)

    def _expected(
        self, params: Params, sigma: Any, dispersion: Any
    ) -> list[tuple[Observed, Array, Noise]]:
        """Each problem's targets, with their means and their noise."""
        calibration = self._calibration
        means = calibration.means(calibration.read(params))
        observed = [problem.observed for problem in calibration.problems]
        return list(zip(observed, means, calibration.noises(means, sigma, dispersion), strict=True))

    def log_likelihood(self, params: Params, sigma: Any = None, dispersion: Any = None) -> float:
        """The log-likelihood at a dict or Series of values.

        `sigma` and `dispersion` are by default estimated from the residuals at these values.
        """
        with np.errstate(all="ignore"):
            parts = self._expected(params, sigma, dispersion)
            return sum(observed.log_likelihood(means, noise) for observed, means, noise in parts)

    def simulate(
        self, params: Params, seed: Seed = None, sigma: Any = None, dispersion: Any = None
    ) -> pd.DataFrame:
        """The targets' table with new values and counts. The noise is as in `log_likelihood`."""
        random, target = np.random.default_rng(seed), self._targets
        parts = self._expected(params, sigma, dispersion)
        shares = np.concatenate(
            [observed.draw(means, noise, random) for observed, means, noise in parts]
        )
        order, counted = np.argsort(target.row), target.observed.counted
        table = self._frame.iloc[target.row[order]].reset_index(drop=True)
        if not counted.all():
            table["value"] = np.where(counted, np.nan, shares)[order]
        if counted.any():
            count = np.round(shares * target.observed.total)[order]
            table["count"] = count.astype(np.int64) if counted.all() else count
        return table

    def fit(
        self,
        method: str = "gauss-newton",
        start: Params | None = None,
        executor: Executor | None = None,
        *,
        starts: int = 1,
        seed: Seed = 0,
        smoothing: Any = "perf",
    ) -> CohortFit:
        """Maximise the likelihood, or minimise the sum of squares.

        Parameters
        ----------
        method : {"gauss-newton", "bfgs", "nelder-mead"}
        start : dict, optional
            By default the values that reproduce `matrix`.
        executor : concurrent.futures.Executor, optional
            Runs the groups' separate fits, in batches.
        starts : int
            How many starts to try. The others are scattered about the first, using `seed`.
        smoothing : "perf", "efs" or dict
            As for `MultiStateModel.fit`.
        """
        check_choice("method", method, METHODS)
        calibration, coefficients = self._calibration, self._calibration.coefficients
        first = calibration.read({} if start is None else start, "start")
        count = whole_number("starts", starts)
        if (self.pooling == "partial" or coefficients.penalties) and (method, count) != (
            METHODS[0],
            1,
        ):
            raise ModelError(
                "Partial pooling and smooths need method='gauss-newton' and one start."
            )
        offsets = np.random.default_rng(seed).normal(size=(count, first.shape[1]))
        offsets[0] = 0
        settings = Settings(coefficients, calibration.dispersed, method, smoothing, offsets)
        fit: CohortFit
        if self.pooling == "partial":
            state = calibration.pool(first.mean(axis=0))
            pooled, population = partial_pooling.describe(state, calibration.problems, coefficients)
            fit = GroupedCohortFit._gather(self, pooled, {"population": population})
        elif self.pooling == "none":
            fit = GroupedCohortFit._gather(self, calibration.solve(first, settings, executor))
        else:
            (outcome,) = calibration.solve(first, settings, executor)
            if outcome is None:
                raise ModelError("The targets are impossible at the start. Give another start=.")
            fit = CohortFit(self, *outcome)
        diagnostics.warn_of_maximum(fit)
        return fit

    def _build(self, priors: Priors) -> dict[str, Any]:
        from pmc_markov.cohort.graph import variables as posterior

        return posterior.build(self._calibration, priors)

    def _posterior(self, groups: dict[str, Any]) -> Any:
        from pmc_markov.cohort.graph import variables as posterior

        groups["log_likelihood"] = posterior.join_kinds(groups["log_likelihood"])
        parts = posterior.describe(self._calibration, groups)
        value = sum(part["value"] for part in parts)
        details = parts[0] if self.pooling == "complete" else {"parts": parts}
        fit = self._sampled(
            groups, posterior_score(value, groups, len(self._targets.row)), **details
        )
        diagnostics.warn_of_dispersion(fit)
        return fit

    def __repr__(self) -> str:
        size, observed = f"{len(self._targets.row):,} targets", self._targets.observed
        if self._group:
            size += f", {len(self.groups):,} groups (pooling {self.pooling!r})"
        lines = [f"CohortModel: {size}, states {listing(self.states, 100)}"]
        links = self._chain.diagram.links
        for (name, formula), link in zip(self._design.formulas.items(), links, strict=True):
            lines.append(f"  {name} ~ {LINKS[link]}({formula})")
        lines += self._calibration.coefficients.describe()
        if self.pooling == "partial":
            between = partial_pooling.BETWEEN_SD
            lines.append(f"  those are for the means; each spread ~ HalfNormal({between})")
        if observed.plain.any():
            lines.append(f"  sigma ~ LogNormal(log({0.03 * observed.scale:.3g}), 3)")
        if self._calibration.dispersed:
            lines.append("  excess_dispersion ~ LogNormal(1, 2.5)")
        return "\n".join(lines)
