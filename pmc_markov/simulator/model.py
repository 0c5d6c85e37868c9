"""A simulator, its data and a way to score runs against them."""

import functools
import os
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pmc_markov import tables
from pmc_markov.compute.threads import serial_blas
from pmc_markov.core.errors import (
    ConvergenceWarning,
    DataError,
    ModelError,
    check_choice,
    check_function,
    listing,
    warn,
)
from pmc_markov.core.limits import check_limit, whole_number
from pmc_markov.core.types import Array, Params, Seed
from pmc_markov.inference.estimate import Score
from pmc_markov.inference.model import Model, posterior_median
from pmc_markov.inference.optimise.bounds import Box
from pmc_markov.inference.parameters import Parameters, Priors, read_params, read_priors
from pmc_markov.simulator.fitting import search, uncertainty as measures
from pmc_markov.simulator.fitting.checkpoint import Checkpoint
from pmc_markov.simulator.fitting.runner import Call, Caller, Loss, mean
from pmc_markov.simulator.results import SimulatorFit
from pmc_markov.simulator.scores import BetaBinomial
from pmc_markov.tables.types import Table


def _absent(*args: Any) -> Any:
    raise ModelError(
        "Functions are not saved, and this needs the simulator. Use pmm.load(path, model=...)."
    )


def _with_values(
    simulate: Callable[..., Any],
    held: dict[str, float],
    params: dict[str, float],
    rng: np.random.Generator,
) -> Any:
    return simulate(held | params, rng)


def _read_observed(observed: Any) -> Array:
    if (table := tables.opened(observed)) is not observed:  # a file's one column is a series
        observed = table.iloc[:, 0] if table.shape[1] == 1 else table
    if hasattr(observed, "columns"):
        frame = tables.as_frame(observed, "observed")
        columns = [tables.column(frame, name) for name in frame]
        return np.column_stack([tables.numbers(column, missing=True) for column in columns])
    values = np.asarray(observed)
    if isinstance(observed, Mapping):
        raise DataError("observed must be an array or a table, shaped like the simulator's output.")
    if not values.size:
        raise DataError("observed has no values.")
    named = isinstance(observed, pd.Series)
    column = observed if named else pd.Series(values.ravel(), name="observed")
    return tables.numbers(column, missing=True).reshape(values.shape)


class SimulatorModel(Model[SimulatorFit]):
    """A stochastic simulator, calibrated by the mean over its runs of a pseudo-log-likelihood.

    Parameters
    ----------
    simulate : callable
        `simulate(params, rng)` takes a dict and a Generator, and returns an array shaped like
        `observed`. A call that raises, or returns NaN, is counted and left out.
    observed : array_like
    log_likelihood : callable
        `log_likelihood(observed, simulated)` scores one run, as `pmm.beta_binomial(n)` does.
    bounds : dict
        A finite (low, high) for each parameter.

    Examples
    --------
    >>> model = pmm.SimulatorModel(lambda params, rng: rng.binomial(50, params["p"], 20), [10] * 20,
    ...                            log_likelihood=pmm.beta_binomial(50), bounds={"p": (0, 1)})
    >>> model.fit(budget=2000).params.round(1).to_dict()
    {'p': 0.2}
    """

    _fit_class = SimulatorFit
    _observed_name = "runs"

    def __init__(
        self,
        simulate: Callable[[dict[str, float], np.random.Generator], ArrayLike],
        observed: ArrayLike | Table,
        log_likelihood: Callable[[Array, Array], float],
        bounds: Mapping[str, tuple[float, float]],
    ) -> None:
        functions = callable(simulate) and callable(log_likelihood)
        if not (functions and isinstance(bounds, Mapping) and bounds):
            raise ModelError(
                "simulate and log_likelihood must be functions, and bounds a dict of (low, high)."
            )
        self.parameter_names = list(bounds)
        self.observed = _read_observed(observed)
        if np.isnan(self.observed).all():
            raise DataError("observed has no values.")
        self.observed.flags.writeable = False
        self._parameters = Parameters.declare(self.parameter_names, bounds)
        self._bounds = self._parameters.bounds
        if not np.isfinite(self._bounds).all():
            raise ModelError(
                "Every parameter needs two finite bounds, which also set the search's scale."
            )
        if absent := set(getattr(simulate, "parameter_names", ())) - set(bounds):
            raise ModelError(
                f"The simulator uses {listing(sorted(absent))}: give bounds, or a value in its "
                "constants."
            )
        if isinstance(log_likelihood, BetaBinomial):
            log_likelihood.check(self.observed)
        self._call = Call(simulate, self.observed.shape, self.parameter_names)
        self._log_likelihood = log_likelihood
        self._box = Box.around(self._bounds, self._bounds[:, 0], logarithms=True)

    def _saved(self) -> dict[str, Any]:
        bounds = dict(zip(self.parameter_names, self._bounds.tolist(), strict=True))
        return {"arguments": {"observed": self.observed, "bounds": bounds}, "learned": None}

    @classmethod
    def _restore(cls, saved: dict[str, Any]) -> Self:
        return cls(_absent, saved["arguments"]["observed"], _absent, saved["arguments"]["bounds"])

    def _runner(
        self, seed: Seed, budget: int, executor: Executor | None = None, checkpoint: Any = None
    ) -> Caller:
        if self._call.function is _absent:
            _absent()
        width = 1 + len(self._bounds) + self.observed.size
        log = None if checkpoint is None else Checkpoint(checkpoint, width)
        return Caller(self._call, np.random.default_rng(seed), budget, executor, log)

    @property
    def _scores_at_once(self) -> bool:
        """Whether the log-likelihood takes many pairs of data and run in one call."""
        return isinstance(self._log_likelihood, BetaBinomial)

    def _pairwise(self, data: Array, runs: Array) -> Array:
        """Each data set against each run. What is missing from ours is missing from all."""
        score: Any = self._log_likelihood
        data = np.where(np.isnan(self.observed), np.nan, data)
        if self._scores_at_once and len(runs) * len(data) > 100:
            return score.pairwise(data, runs)
        return np.array([[float(score(one, run)) for run in runs] for one in data])

    def _scores(self, runs: Array, runner: Caller | None = None) -> Array:
        """Each run's log-likelihood, with NaN where the run or its score failed."""
        sound = np.isfinite(runs.reshape(len(runs), -1)[:, 0])
        scores = np.full(len(runs), np.nan)
        scores[sound] = self._pairwise(self.observed[None], runs[sound])[0]
        if runner:
            unscored = int((sound & ~np.isfinite(scores)).sum())
            runner.count_failures(unscored, "its log-likelihood was not finite")
        return np.where(np.isfinite(scores), scores, np.nan)

    def _without(self, fixed: Array) -> "SimulatorModel":
        """The model of the parameters that are not held."""
        rows = list(zip(self.parameter_names, fixed.tolist(), self._bounds.tolist(), strict=True))
        bounds = {name: (low, high) for name, value, (low, high) in rows if np.isnan(value)}
        values = {name: value for name, value, _ in rows}
        simulate = functools.partial(_with_values, self._call.function, values)
        return SimulatorModel(simulate, self.observed, self._log_likelihood, bounds)

    def simulate(self, params: Params, seed: Seed = None) -> Array:
        """One run."""
        point = read_params(params, self.parameter_names).tolist()
        values = dict(zip(self.parameter_names, point, strict=True))
        return np.asarray(self._call.function(values, np.random.default_rng(seed)))

    def log_likelihood(
        self, params: Params, runs: int = 1000, seed: Seed = 0, executor: Executor | None = None
    ) -> float:
        """The mean pseudo-log-likelihood over `runs` runs. Compare two points with one `seed`."""
        runs = whole_number("runs", runs)
        check_limit("values in one result", runs * self.observed.size)
        runner = self._runner(seed, runs, executor)
        with runner.progress:
            scores = self._scores(runner(np.tile(self._parameters.read(params), (runs, 1))), runner)
        runner.report()
        return mean(scores)

    def fit(
        self,
        start: Params | None = None,
        budget: int = 20_000,
        method: str = "auto",
        uncertainty: str | None = "bootstrap",
        uncertainty_budget: int | None = None,
        keep: Callable[[Array], bool] | None = None,
        seed: Seed = 0,
        executor: Executor | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        *,
        fixed: Params | None = None,
    ) -> SimulatorFit:
        """Maximise the mean pseudo-log-likelihood, and measure the maximum's uncertainty.

        Parameters
        ----------
        start : dict, optional
            By default the middle of the bounds.
        budget : int
            Simulator calls for the search; never exceeded.
        method : {"auto", "pspo", "spsa", "spsa2"}
            Our search, which covers the bounds first, or a published local one.
        uncertainty : {"bootstrap", "fisher", None}
            Fisher information treats correlated observations as independent, so it is too narrow.
        uncertainty_budget : int, optional
            Further calls; as many as `budget` by default.
        keep : callable, optional
            `keep(simulated)` says whether a run counts as data like ours, such as an outbreak
            that took off. It does not change the objective.
        seed : int or Generator
        executor : concurrent.futures.Executor, optional
        checkpoint : path, optional
            A log of finished calls. The same call of `fit` resumes from it, to the same answer.
        fixed : dict, optional
            Parameters to hold at these values.
        """
        if not np.isnan(held := self._parameters.read_fixed(fixed)).all():
            rest = self._without(held)
            point = self._parameters.read(
                {} if start is None else start, self._bounds[:, 0], "start"
            )
            pairs = zip(self.parameter_names, point, strict=True)
            begun = {
                n: x
                for n, x in pairs
                if start is not None and n in start and n in rest.parameter_names
            }
            options = (
                budget,
                method,
                uncertainty,
                uncertainty_budget,
                keep,
                seed,
                executor,
                checkpoint,
            )
            return rest.fit(begun, *options)._among(self, held)
        check_function("keep", keep, "lambda run: run.max() > 20")
        check_choice("method", method, search.METHODS)
        check_choice("uncertainty", uncertainty, [*measures.MEASURES, None])
        box, budget = self._box, whole_number("budget", budget, 20)
        further = budget if uncertainty_budget is None else uncertainty_budget
        further = whole_number("uncertainty_budget", further, 0)
        runs_held = further * bool(uncertainty) + budget // 10
        check_limit("values in one result", runs_held * self.observed.size)
        middle = box.from_unit(np.full(len(box.width), 0.5))
        first = self._parameters.read({} if start is None else start, middle, "start")
        closing = int(np.clip(budget // 25, 2, 1000))  # runs at the maximum, to measure its height
        runner = self._runner(seed, budget - closing, executor, checkpoint)
        loss = Loss(runner, box, lambda runs: -self._scores(runs, runner))
        with runner.progress, serial_blas():
            found = search.minimise(loss, box.to_unit(first), method)
            best = box.from_unit(found.region.centre)
            runner.budget = budget
            runs = runner(np.tile(best, (closing, 1)))
            details = {
                "history": box.from_unit(found.iterates),
                "runs": runs[:200],
                "scores": self._scores(runs, runner),
                "calls": (searched := runner.calls),
                "rounds": runner.rounds,
            }
            runner.budget = searched + further
            scorer = measures.Scorer(self.observed, self._pairwise, keep, self._scores_at_once)
            measured = measures.measure(uncertainty, measures.RunTable(loss, scorer, found.region))
        runner.report()
        if not found.settled:
            message = "The search was still moving when its budget ended. Raise budget."
            warn(message, ConvergenceWarning)
        details |= {"failures": runner.failures, "uncertainty_calls": runner.calls - searched}
        details["screened"] = bool(keep)
        fit = SimulatorFit._from_search(self, best, found.settled, (uncertainty, measured), details)
        fit._keep = keep
        return fit

    def _build(self, priors: Priors, fixed: Array) -> None:
        from pmc_markov.inference.graph.bounded import bounded_parameters
        from pmc_markov.simulator.graph import observe_runs

        def score(run: Array) -> float:
            (value,) = self._scores(run.reshape(1, *self.observed.shape))
            return -np.inf if np.isnan(value) else float(value)

        own = read_priors(priors, self.parameter_names)
        values = bounded_parameters(self._parameters, own, fixed)
        observe_runs(self._observed_name, self._runner(0, 0).call, values, self.observed, score)

    def sample(
        self,
        draws: int = 1000,
        *,
        priors: Priors = None,
        seed: Seed = None,
        fixed: Params | None = None,
        **kwargs: Any,
    ) -> SimulatorFit:
        """Sample prior(theta) E[exp(log_likelihood(observed, run))] by sequential Monte Carlo.

        That is the exact posterior if the data are one run seen through the noise that
        `log_likelihood` describes. It is not centred on `fit()`, which averages the logarithm.
        Priors are uniform within the bounds by default. Other keywords go to `pm.sample_smc`.
        """
        from pmc_markov.graph.sampling import refuse_other_samplers, run_smc

        reason = "A simulator has no gradient, and needs sequential Monte Carlo"
        refuse_other_samplers(kwargs, reason)
        kwargs.pop("nuts_sampler", None)
        held = self._parameters.read_fixed(fixed)
        return self._posterior(run_smc(self._pymc(priors, held), draws, seed, kwargs), held)

    def _posterior(self, groups: dict[str, Any], fixed: Array) -> SimulatorFit:
        runner = self._runner(0, 200)
        runs = runner(np.tile(posterior_median(groups), (200, 1)))
        scores = self._scores(runs)
        score = Score(mean(scores), np.isnan(fixed).sum(), self.observed.size)
        return self._sampled(groups, score, runs=runs, scores=scores, fixed=fixed)

    def __repr__(self) -> str:
        heading = f"SimulatorModel: data of shape {self.observed.shape}"
        return "\n".join([heading, *self._parameters.describe_priors()])
