"""`SimulatorModel`: calibrate a user's stochastic simulator against data.

A *run* is one output of the simulator. Its *score* is a pseudo-log-likelihood, which says how well
the run matches the data. `fit` maximises the mean score over runs.
"""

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
from pmc_markov.core.types import Array, Params, Saved, Seed
from pmc_markov.graph.types import Groups
from pmc_markov.inference.estimate import Score
from pmc_markov.inference.model import Model, posterior_median
from pmc_markov.inference.parameters import Parameters, Priors, read_params, read_priors
from pmc_markov.simulator.fitting import search, uncertainty as measures
from pmc_markov.simulator.fitting.record import SimulatorRecord, estimate_at
from pmc_markov.simulator.fitting.runner import Call, Loss, mean
from pmc_markov.simulator.fitting.simulation import Simulation, absent
from pmc_markov.simulator.results import SimulatorFit
from pmc_markov.simulator.scores import BetaBinomial
from pmc_markov.tables.types import Table


def _read_observed(observed: ArrayLike | Table) -> Array:
    """Read the user's data as an array of floats, with NaN for each missing value."""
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


class SimulatorModel(Model[SimulatorFit["SimulatorModel"]]):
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

    _fit_class, _record_class = SimulatorFit, SimulatorRecord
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
        if not np.isfinite(self._parameters.bounds).all():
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
        call = Call(simulate, self.observed.shape, self.parameter_names)
        at_once = isinstance(log_likelihood, BetaBinomial)
        self._simulation = Simulation(
            call, self.observed, log_likelihood, at_once, self._parameters
        )

    def _fitted_with(self) -> dict[str, Simulation]:
        return {"simulation": self._simulation}

    def _saved(self) -> Saved:
        """Return what a saved file holds of the model: the data and bounds, but no functions."""
        bounds = dict(zip(self.parameter_names, self._parameters.bounds.tolist(), strict=True))
        return {"arguments": {"observed": self.observed, "bounds": bounds}, "learned": None}

    @classmethod
    def _restore(cls, saved: Saved) -> Self:
        """Rebuild a saved model, with stand-ins that raise an error in place of its functions."""
        return cls(absent, saved["arguments"]["observed"], absent, saved["arguments"]["bounds"])

    def simulate(self, params: Params, seed: Seed = None) -> Array:
        """Run the simulator once at `params`.

        Returns
        -------
        ndarray
            The simulator's output, which should be shaped like `observed`.
        """
        point = read_params(params, self.parameter_names).tolist()
        values = dict(zip(self.parameter_names, point, strict=True))
        return np.asarray(self._simulation.call.function(values, np.random.default_rng(seed)))

    def log_likelihood(
        self, params: Params, runs: int = 1000, seed: Seed = 0, executor: Executor | None = None
    ) -> float:
        """Estimate the mean pseudo-log-likelihood at `params`, from `runs` runs.

        To compare two points precisely, use the same `seed` for both.

        Returns
        -------
        float
            The mean over the runs that did not fail.
        """
        runs = whole_number("runs", runs)
        check_limit("values in one result", runs * self.observed.size)
        runner = self._simulation.runner(seed, runs, executor)
        with runner.progress:
            points = np.tile(self._parameters.read(params), (runs, 1))
            scores = self._simulation.scores(runner(points), runner)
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
    ) -> SimulatorFit["SimulatorModel"]:
        """Maximise the mean pseudo-log-likelihood, and measure the maximum's uncertainty.

        Parameters
        ----------
        start : dict, optional
            By default the middle of the bounds.
        budget : int
            Simulator calls for the search; never exceeded.
        method : {"auto", "pspo", "spsa", "spsa2"}
            "auto" first explores all of the bounds. The others are published local searches.
        uncertainty : {"bootstrap", "fisher", None}
            Fisher information treats correlated observations as independent, so it is too narrow.
            If the runs draw nothing, both give errors from the curvature of the score.
        uncertainty_budget : int, optional
            Further calls, to measure the uncertainty; as many as `budget` by default.
        keep : callable, optional
            `keep(simulated)` says whether a run resembles the observed data, such as an outbreak
            that took off. Only such runs stand in for data when the uncertainty is measured.
            It does not change the objective.
        seed : int or Generator
        executor : concurrent.futures.Executor, optional
        checkpoint : path, optional
            A log of finished calls. The same call of `fit` resumes from it, to the same answer.
        fixed : dict, optional
            Parameters to hold at these values.

        Returns
        -------
        SimulatorFit
            The maximum, its uncertainty, and the search's `history` and `cost`.
        """
        held = self._parameters.read_fixed(fixed)
        free, simulation = np.isnan(held), self._simulation.without(held)
        check_function("keep", keep, "lambda run: run.max() > 20")
        check_choice("method", method, search.METHODS)
        check_choice("uncertainty", uncertainty, [*measures.MEASURES, None])
        box, budget = simulation.box, whole_number("budget", budget, 20)
        further = budget if uncertainty_budget is None else uncertainty_budget
        further = whole_number("uncertainty_budget", further, 0)
        runs_held = further * bool(uncertainty) + budget // 10
        check_limit("values in one result", runs_held * self.observed.size)
        middle = self._simulation.box.from_unit(np.full(len(held), 0.5))
        first = self._parameters.read({} if start is None else start, middle, "start")[free]
        closing = int(np.clip(budget // 25, 2, 1000))  # runs at the maximum, to measure its score
        runner = simulation.runner(seed, budget - closing, executor, checkpoint)
        loss = Loss(runner, box, lambda runs: -simulation.scores(runs, runner))
        with runner.progress, serial_blas():
            found = search.minimise(loss, box.to_unit(first), method)
            best = box.from_unit(found.region.centre)
            runner.budget = budget
            runs = runner(np.tile(best, (closing, 1)))
            scores, searched, rounds = simulation.scores(runs, runner), runner.calls, runner.rounds
            runner.budget = searched + further
            measuring = measures.MEASURES.get(str(uncertainty))
            if uncertainty and (runs == runs[0]).all():
                uncertainty, measuring = "fisher", measures.observed_information
                warn(
                    "The simulator's runs do not vary, so they cannot stand for noisy data. The "
                    "errors come from the score's curvature, and hold only if it is a true "
                    "log-likelihood. If the simulator is random, make it draw from its rng.",
                    ConvergenceWarning,
                )
            scorer = measures.Scorer(self.observed, simulation.pairwise, keep, simulation.at_once)
            measured = measures.measure(measuring, measures.RunTable(loss, scorer, found.region))
        runner.report()
        if not found.settled:
            message = "The search was still moving when its budget ended. Raise budget."
            warn(message, ConvergenceWarning)
        score = Score(mean(scores), free.sum(), self.observed.size)
        estimate = estimate_at(simulation, best, score, found.settled, uncertainty, measured)
        history = np.tile(held, (len(found.iterates), 1))
        history[:, free] = box.from_unit(found.iterates)
        cost = {
            "calls": searched,
            "rounds": rounds,
            "uncertainty_calls": runner.calls - searched,
            "failures": runner.failures,
        }
        results = {
            "runs": runs[:200],
            "scores": scores,
            "history": history,
            "cost": cost,
            "screened": bool(keep),
            "keep": keep,
        }
        return self._result(estimate.among(self.parameter_names, held), held, **results)

    def _build(self, priors: Priors, fixed: Array) -> None:
        from pmc_markov.inference.graph.bounded import bounded_parameters
        from pmc_markov.simulator.graph import observe_runs

        def score(run: Array) -> float:
            (value,) = self._simulation.scores(run.reshape(1, *self.observed.shape))
            return -np.inf if np.isnan(value) else float(value)

        user_priors = read_priors(priors, self.parameter_names)
        values = bounded_parameters(self._parameters, user_priors, fixed)
        call = self._simulation.runner(0, 0).call
        observe_runs(self._observed_name, call, values, self.observed, score)

    def sample(
        self,
        draws: int = 1000,
        *,
        priors: Priors = None,
        seed: Seed = None,
        fixed: Params | None = None,
        **kwargs: Any,
    ) -> SimulatorFit["SimulatorModel"]:
        """Sample prior(theta) E[exp(log_likelihood(observed, run))] by sequential Monte Carlo.

        That is the exact posterior if the data are one run seen through the noise that
        `log_likelihood` describes. It is not centred on `fit()`, which averages the logarithm.
        Priors are uniform within the bounds by default. Other keywords go to `pm.sample_smc`.

        Returns
        -------
        SimulatorFit
            The posterior, whose draws are in `idata`.
        """
        from pmc_markov.graph.samplers import SequentialMonteCarlo
        from pmc_markov.graph.sampling import (
            Effort,
            check_length,
            refuse_other_samplers,
            sample_checked,
        )

        check_length(draws, kwargs, len(self.parameter_names) + self.observed.size)
        reason = "A simulator has no gradient, and needs sequential Monte Carlo"
        refuse_other_samplers(kwargs, reason)
        held = self._parameters.read_fixed(fixed)
        sampler = SequentialMonteCarlo(lambda: self._pymc(priors, held), [Effort({})])
        return self._posterior(sample_checked([sampler], draws, seed, kwargs), held)

    def _posterior(self, groups: Groups, fixed: Array) -> SimulatorFit["SimulatorModel"]:
        """Make the fit for some chains, and score it by 200 runs at the posterior median."""
        runner = self._simulation.runner(0, 200)
        runs = runner(np.tile(posterior_median(groups), (200, 1)))
        scores = self._simulation.scores(runs)
        score = Score(mean(scores), np.isnan(fixed).sum(), self.observed.size)
        return self._sampled(groups, score, fixed, runs=runs, scores=scores)

    def __repr__(self) -> str:
        heading = f"SimulatorModel: data of shape {self.observed.shape}"
        return "\n".join([heading, *self._parameters.describe_priors()])
