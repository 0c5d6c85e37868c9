"""Cohort models, calibrated to targets."""

from collections.abc import Mapping
from concurrent.futures import Executor
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov.cohort import pooling as partial_pooling
from pmc_markov.cohort.chain import TIME_IN_STATE, Chain, declare
from pmc_markov.cohort.grouped import GroupedCohortFit
from pmc_markov.cohort.kernels import LINKS
from pmc_markov.cohort.noise import Noise
from pmc_markov.cohort.problem import Cohort, Problem
from pmc_markov.cohort.results import CohortFit
from pmc_markov.cohort.schedule import (
    SUPPLIED,
    Covariates,
    Schedule,
    Timing,
    in_tunnels,
    slot_columns,
)
from pmc_markov.cohort.search import METHODS, Outcome, Settings, solve_each
from pmc_markov.cohort.targets import COLUMNS, read_initial, read_targets
from pmc_markov.core import matrices, tables
from pmc_markov.core.errors import DataError, ModelError, check_choice, listing
from pmc_markov.core.limits import check_limit, real_number, whole_number
from pmc_markov.core.progress import Progress
from pmc_markov.core.states import label
from pmc_markov.core.threads import serial_blas, spans
from pmc_markov.core.types import Array, Params, Seed, Table
from pmc_markov.formula.design import Design, by_arrow, needed_columns, read_covariates
from pmc_markov.inference.coefficients import Coefficients
from pmc_markov.inference.model import (
    Model,
    Priors,
    effective_parameters,
    given_arguments,
    read_params,
    read_priors,
)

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
        if continuous:
            values = matrices.rates(values, self.states, "matrix")
        else:
            values = matrices.probabilities(values, self.states, "matrix", "Use continuous=True.")
        formulas = by_arrow(formulas, "formulas")
        diagram = declare(self.states, values, list(formulas), link, tunnels, bool(continuous))
        for (arrow, formula), (source, _) in zip(formulas.items(), diagram.arrows, strict=True):
            if TIME_IN_STATE in needed_columns([formula]) and not diagram.caps[source]:
                raise ModelError(
                    f"{arrow!r} uses {TIME_IN_STATE}, so tunnels must name its source."
                )

        frame = tables.as_frame(targets, "targets")
        self._group = None if group is None else label(group)
        self._targets = read_targets(frame, diagram, self._group)
        self._frame = tables.only(frame, [n for n in (*COLUMNS, self._group) if n in frame])
        self.groups = self._targets.groups
        self.pooling = pooling if group is not None else "complete"
        self._dispersed = bool(dispersion)
        if pooling == "partial" and len(self.groups) < 2:
            raise ModelError("Partial pooling needs group=, and two groups or more.")
        self._initial = read_initial(initial, self.states, self.groups, self._group)
        if not isinstance(initial, Mapping | pd.Series | list | tuple | np.ndarray):
            self._arguments["initial"] = tables.as_frame(initial, "initial").copy()
        self._arguments["targets"] = self._frame
        self._history = self._read_covariates(covariates, list(formulas.values()))

        horizon = self._targets.time.max()
        uses_time = "time" in needed_columns(formulas.values())
        self._timing = Timing(bool(continuous), uses_time, (horizon or 1.0) / _CONTINUOUS_STEPS)
        target = self._targets
        since = np.fmin(self._targets.since, self._targets.time)
        schedule = Schedule(
            self._history, self._timing, np.tile(target.group, 2), np.r_[target.time, since]
        )
        self._covariates = in_tunnels(schedule.table, diagram.caps.max() + 1)
        self._design = design = Design(formulas, self._covariates, shared, self._learned)
        self._learned, self.parameter_names = design.learned, design.names
        if design.penalties and self.pooling == "partial":
            raise ModelError("Smooth terms need pooling='none' or 'complete'.")
        self._chain = Chain(diagram, design.entries, target.counted)
        self._coefficients = Coefficients.of(design, diagram.expert_levels, self._covariates)
        self._problems = self._lay_out(schedule, since)
        self._fit_class = CohortFit if self.pooling == "complete" else GroupedCohortFit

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

    def _lay_out(self, schedule: Schedule, since: Array) -> list[Problem]:
        """A problem for each set of coefficients. `_whole` is one for all the groups together."""
        target = self._targets
        sums = self._targets.weights(self._chain)
        columns = slot_columns(self._design, self._chain, schedule.table, standardised=True)
        time, when = (schedule.position(target.group, t) for t in (target.time, since))
        readout = np.c_[
            time, np.where(np.isnan(target.since), -1, when), target.top, when, target.bottom
        ]
        edges = np.searchsorted(target.group, np.arange(len(self.groups) + 1))
        self._rows = [slice(*pair) for pair in pairwise(edges)]
        cohorts = [
            self._cohort(schedule, columns, g, readout[rows]) for g, rows in enumerate(self._rows)
        ]
        self._whole = Problem(self._chain, sums, cohorts, target.observed)
        if self.pooling == "complete":
            return [self._whole]
        pairs = zip(cohorts, self._rows, strict=True)
        return [
            Problem(self._chain, sums, [cohort], target.observed[rows]) for cohort, rows in pairs
        ]

    def _standardised(self, params: Params, argument: str = "params") -> Array:
        """A row for each problem. Values keyed by name alone hold for every group."""
        coefficients, names = self._coefficients, self.parameter_names
        defaults = coefficients.to_user @ coefficients.centre if argument == "start" else None
        by_group: dict[str, dict[str, Any]] = {}
        for key, value in params.items() if hasattr(params, "items") else ():
            if isinstance(key, tuple) and self.pooling != "complete":
                by_group.setdefault(label(key[0]), {})[key[1]] = value
        if by_group:
            rows = [
                read_params(by_group.get(g, {}), names, defaults, f"{argument} for {g!r}")
                for g in self.groups
            ]
        else:
            rows = [read_params(params, names, defaults, argument)] * len(self._problems)
        return np.ascontiguousarray(coefficients.standardise(np.array(rows)))

    def _noises(self, sigma: Any, dispersion: Any, means: list[Array]) -> list[Noise]:
        """For each problem, the noise as given, or else as its residuals estimate it."""
        noises = []
        for g, (problem, own) in enumerate(zip(self._problems, means, strict=True)):
            used = np.full(len(own), len(self.parameter_names) / len(own))
            noise = problem.observed.estimate(own, used, self._dispersed)
            for name, value, least in (("sigma", sigma, 0), ("dispersion", dispersion, 1)):
                value = value[self.groups[g]] if isinstance(value, Mapping | pd.Series) else value
                if value is not None and value == value:
                    noise = noise._replace(**{name: real_number(name, value, least)})
            noises.append(noise)
        return noises

    def _means(self, params: Params) -> list[Array]:
        return [p.means(x) for p, x in zip(self._problems, self._standardised(params), strict=True)]

    def log_likelihood(self, params: Params, sigma: Any = None, dispersion: Any = None) -> float:
        """The log-likelihood at a dict or Series of values.

        `sigma` and `dispersion` are by default estimated from the residuals at these values.
        """
        with np.errstate(all="ignore"):
            means = self._means(params)
            terms = zip(self._problems, means, self._noises(sigma, dispersion, means), strict=True)
            return sum(problem.observed.log_likelihood(own, noise) for problem, own, noise in terms)

    def simulate(
        self, params: Params, seed: Seed = None, sigma: Any = None, dispersion: Any = None
    ) -> pd.DataFrame:
        """The targets' table with new values and counts. The noise is as in `log_likelihood`."""
        random = np.random.default_rng(seed)
        means = self._means(params)
        target = self._targets
        terms = zip(self._problems, means, self._noises(sigma, dispersion, means), strict=True)
        shares = np.concatenate(
            [problem.observed.draw(own, noise, random) for problem, own, noise in terms]
        )
        order = np.argsort(target.row)
        counted = target.observed.counted
        table = self._frame.iloc[target.row[order]].reset_index(drop=True)
        if not counted.all():
            table["value"] = np.where(counted, np.nan, shares)[order]
        if counted.any():
            count = np.round(shares * target.observed.total)[order]
            table["count"] = count.astype(np.int64) if counted.all() else count
        return table

    def _solve(
        self, starts: Array, settings: Settings, executor: Executor | None
    ) -> list[Outcome | None]:
        batches = spans(len(starts), min(64, 1 + len(starts) // 16))
        parts = [self._problems[a:b] for a, b in batches], [starts[a:b] for a, b in batches]
        outcomes: list[Outcome | None] = []
        with Progress("Fitting, groups", len(starts)) as progress:
            for batch in (executor.map if executor else map)(
                partial(solve_each, settings=settings), *parts
            ):
                outcomes += batch
                progress.advance(len(batch))
        if not any(outcomes):
            self._refuse_impossible(starts)
        return outcomes

    def _refuse_impossible(self, starts: Array) -> None:
        means = np.concatenate([p.means(x) for p, x in zip(self._problems, starts, strict=True)])
        observed = self._targets.observed
        for row in np.flatnonzero(
            np.isnan(means) | (observed.counted & (means <= 0) & (observed.value > 0))
        ):
            raise DataError(
                f"The target in row {self._frame.index[self._targets.row[row]]} is impossible: "
                "nobody can be in its state, or its `among`, by then. Check its time, initial and "
                "the matrix."
            )

    def _hierarchy(self, start: Array) -> partial_pooling.Hierarchy:
        self._refuse_impossible(np.tile(start, (len(self.groups), 1)))
        with serial_blas(), np.errstate(all="ignore"):
            return partial_pooling.fit_hierarchy(
                self._problems, self._targets.observed, start, self._dispersed
            )

    def fit(
        self,
        method: str = "gauss-newton",
        start: Params | None = None,
        executor: Executor | None = None,
        *,
        starts: int = 1,
        seed: Seed = 0,
        smoothing: Any = "perf",
    ) -> Any:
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
        first = self._standardised({} if start is None else start, "start")
        offsets = np.random.default_rng(seed).normal(
            size=(whole_number("starts", starts), first.shape[1])
        )
        offsets[0] = 0
        if (self.pooling == "partial" or self._design.penalties) and (
            method != METHODS[0] or starts > 1
        ):
            raise ModelError(
                "Partial pooling and smooths need method='gauss-newton' and one start."
            )
        if self.pooling == "partial":
            state = self._hierarchy(first.mean(axis=0))
            pooled, population = partial_pooling.describe(state, self._problems, self._coefficients)
            fit: Any = GroupedCohortFit._gather(self, list(pooled), {"population": population})
        else:
            settings = Settings(self._coefficients, self._dispersed, method, smoothing, offsets)
            outcomes = self._solve(first, settings, executor)
            fit = (
                GroupedCohortFit._gather(self, outcomes)
                if self.pooling == "none"
                else CohortFit(self, *outcomes[0] or ())
            )
        fit._warn()
        return fit

    def _build(self, priors: Priors) -> dict[str, Any]:
        from pmc_markov.cohort import graph
        from pmc_markov.inference.priors import add_coefficients, report

        coefficients = self._coefficients
        flat = isinstance(priors, str)
        target = self._targets
        check_limit("coefficients", len(self._problems) * len(coefficients.names))
        known = [*coefficients.names, *coefficients.spread_names, "sigma", "excess_dispersion"]
        own = read_priors(priors, known)
        start = dict[str, Any]()
        for_terms = {name: prior for name, prior in own.items() if name in known[:-2]}
        if self.pooling == "partial":
            state = self._hierarchy(coefficients.centre)
            noises = [state.noise]
            theta = graph.pooled_coefficients(coefficients, state, for_terms, start, flat)
        else:
            centres = np.tile(coefficients.centre, (len(self._problems), 1))
            self._refuse_impossible(centres)
            settings = Settings(coefficients, self._dispersed, METHODS[0], "perf", 0 * centres[:1])
            fits = [outcome.details for outcome in self._solve(centres, settings, None) if outcome]
            noises = [
                Noise(np.fmax(f["noise"][0], 1e-6 * target.observed.scale), f["noise"][1])
                for f in fits
            ]
            with serial_blas():
                quadratics = [
                    coefficients.approximate(
                        partial(problem.local, noise=noise), coefficients.centre
                    )
                    for problem, noise in zip(self._problems, noises, strict=True)
                ]
            penalties = [details["penalty"] for details in fits] if flat else None
            if self.pooling == "none":
                theta = graph.separate_coefficients(
                    coefficients, quadratics, for_terms, start, penalties
                )
            else:
                theta = add_coefficients(
                    coefficients,
                    quadratics[0],
                    for_terms,
                    start,
                    penalties[0] if penalties else None,
                )
        report(coefficients, theta, None if self.pooling == "complete" else self.groups)
        noise = noises, target.group * (self.pooling == "none"), self._dispersed
        graph.observe_targets(
            target.observed,
            graph.target_means(self._whole, theta),
            noise,
            None if flat else own,
            start,
        )
        return start

    def _posterior_details(self, medians: Array, groups: dict[str, Any]) -> list[dict[str, Any]]:
        """For each problem, the fitted means and the noise at the posterior medians."""
        found = groups["posterior"]
        count = len(self._problems)
        noise = [
            np.broadcast_to(
                found[name].median(["chain", "draw"]) if name in found else default, count
            )
            for name, default in Noise()._asdict().items()
        ]
        xs = np.ascontiguousarray(self._coefficients.standardise(medians.reshape(count, -1)))
        details = []
        for problem, x, own in zip(self._problems, xs, np.transpose(noise), strict=True):
            means = problem.means(x)
            details.append(
                {"means": means, "noise": own, "used": np.full(len(means), len(x) / len(means))}
            )
            details[-1]["value"] = problem.observed.log_likelihood(means, Noise(*own))
        return details

    def _posterior_terms(
        self, samples: Array, groups: dict[str, Any]
    ) -> tuple[float, float, float]:
        value = sum(
            d["value"] for d in self._posterior_details(np.median(samples, axis=(0, 1)), groups)
        )
        return value, effective_parameters(value, groups), len(self._targets.row)

    def _posterior(self, groups: dict[str, Any], terms: Any = None, **details: Any) -> Any:
        pointwise = groups["log_likelihood"]
        if len(pointwise) > 1:  # LOO wants one variable
            joined = np.concatenate([values.to_numpy() for values in pointwise.values()], axis=2)
            groups["log_likelihood"] = pointwise.drop_dims(
                set(pointwise.dims) - {"chain", "draw"}
            ).assign(targets=(("chain", "draw", "target"), joined))
        draws = groups["posterior"]["params"].to_numpy()
        draws = draws.reshape(-1, len(self._problems), len(self.parameter_names))
        parts = self._posterior_details(np.median(draws, axis=0), groups)
        for g, (problem, part) in enumerate(zip(self._problems, parts, strict=True)):
            objective = partial(problem.local, noise=Noise(*part["noise"]))
            part["edf"] = self._coefficients.posterior_edf(objective, draws[:, g])
        fit = super()._posterior(
            groups, **(parts[0] if self.pooling == "complete" else {"parts": parts})
        )
        fit._warn_of_dispersion()
        return fit

    def __repr__(self) -> str:
        grouping = (
            f", {len(self.groups):,} groups (pooling {self.pooling!r})" if self._group else ""
        )
        lines = [
            f"CohortModel: {len(self._targets.row):,} targets{grouping}, states "
            f"{listing(self.states, 100)}"
        ]
        for (name, formula), link in zip(
            self._design.formulas.items(), self._chain.diagram.links, strict=True
        ):
            lines.append(f"  {name} ~ {LINKS[link]}({formula})")
        lines += self._coefficients.describe()
        if self.pooling == "partial":
            lines.append(
                f"  those are for the means; each spread ~ HalfNormal({partial_pooling.BETWEEN_SD})"
            )
        if self._targets.observed.plain.any():
            lines.append(f"  sigma ~ LogNormal(log({0.03 * self._targets.observed.scale:.3g}), 3)")
        return "\n".join(lines + ["  excess_dispersion ~ LogNormal(1, 2.5)"] * self._dispersed)
