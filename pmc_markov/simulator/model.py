"""A simulator, its data and a way to score runs against them."""

import os
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from pmc_markov.core import tables
from pmc_markov.core.errors import (
    ConvergenceWarning,
    DataError,
    ModelError,
    check_choice,
    listing,
    warn,
)
from pmc_markov.core.limits import check_limit, whole_number
from pmc_markov.core.threads import serial_blas
from pmc_markov.core.types import Array, Params, Seed
from pmc_markov.inference import scales
from pmc_markov.inference.model import Model, Priors, read_params, read_priors
from pmc_markov.inference.surface import Ellipsoid
from pmc_markov.simulator import perturbation, search, uncertainty as measures
from pmc_markov.simulator.checkpoint import Checkpoint
from pmc_markov.simulator.results import SimulatorFit
from pmc_markov.simulator.runner import Box, Call, Loss, Runner, mean
from pmc_markov.simulator.scores import BetaBinomial

_PUBLISHED = {
    "pspo": perturbation.pspo,
    "spsa": perturbation.spsa,
    "spsa2": partial(perturbation.spsa, order=2),
}


def _absent(*args: Any) -> Any:
    raise ModelError(
        "Functions are not saved, and this needs the simulator. Use pmm.load(path, model=...)."
    )


def _read_observed(observed: Any) -> Array:
    if hasattr(observed, "columns"):
        frame = tables.as_frame(observed, "observed")
        return np.column_stack(
            [tables.numbers(tables.column(frame, name), missing=True) for name in frame]
        )
    values = np.asarray(observed)
    if not values.size:
        raise DataError("observed has no values.")
    column = (
        observed if isinstance(observed, pd.Series) else pd.Series(values.ravel(), name="observed")
    )
    return tables.numbers(column, missing=True).reshape(values.shape)


class SimulatorModel(Model):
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

    def __init__(
        self,
        simulate: Callable[[dict[str, float], np.random.Generator], Any],
        observed: Any,
        log_likelihood: Callable[[Array, Array], float],
        bounds: Mapping[str, tuple[float, float]],
    ) -> None:
        if not (
            callable(simulate)
            and callable(log_likelihood)
            and isinstance(bounds, Mapping)
            and bounds
        ):
            raise ModelError(
                "simulate and log_likelihood must be functions, and bounds a dict of (low, high)."
            )
        self.parameter_names = list(bounds)
        self.observed = _read_observed(observed)
        self.observed.flags.writeable = False
        self._bounds = scales.read_bounds(bounds, self.parameter_names)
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
        self._arguments = {
            "observed": self.observed,
            "bounds": dict(zip(bounds, self._bounds.tolist(), strict=True)),
        }

    @classmethod
    def _restore(cls, saved: dict[str, Any]) -> Self:
        return cls(_absent, saved["arguments"]["observed"], _absent, saved["arguments"]["bounds"])

    def _runner(
        self, seed: Seed, budget: int, executor: Executor | None = None, checkpoint: Any = None
    ) -> Runner:
        if self._call.function is _absent:
            _absent()
        log = (
            None
            if checkpoint is None
            else Checkpoint(checkpoint, 1 + len(self._bounds) + self.observed.size)
        )
        return Runner(self._call, np.random.default_rng(seed), budget, executor, log)

    def _pairwise(self, data: Array, runs: Array) -> Array:
        if isinstance(self._log_likelihood, BetaBinomial) and len(runs) * len(data) > 100:
            return self._log_likelihood.pairwise(
                np.where(np.isnan(self.observed), np.nan, data), runs
            )
        return np.array(
            [
                [float(self._log_likelihood(one, run)) for run in runs]
                for one in np.where(np.isnan(self.observed), np.nan, data)
            ]
        )

    def _scores(self, runs: Array, runner: Runner | None = None) -> Array:
        """Each run's log-likelihood, with NaN where the run or its score failed."""
        sound = np.isfinite(runs.reshape(len(runs), -1)[:, 0])
        scores = np.full(len(runs), np.nan)
        scores[sound] = self._pairwise(self.observed[None], runs[sound])[0]
        if runner:
            runner.count_failures(
                int((sound & ~np.isfinite(scores)).sum()), "its log-likelihood was not finite"
            )
        return np.where(np.isfinite(scores), scores, np.nan)

    def _point(
        self, params: Params, defaults: Array | None = None, argument: str = "params"
    ) -> Array:
        return scales.within(
            read_params(params, self.parameter_names, defaults, argument),
            self._bounds,
            self.parameter_names,
        )

    def simulate(self, params: Params, seed: Seed = None) -> Array:
        """One run."""
        values = dict(
            zip(
                self.parameter_names,
                read_params(params, self.parameter_names).tolist(),
                strict=True,
            )
        )
        return np.asarray(self._call.function(values, np.random.default_rng(seed)))

    def log_likelihood(
        self, params: Params, runs: int = 1000, seed: Seed = 0, executor: Executor | None = None
    ) -> float:
        """The mean pseudo-log-likelihood over `runs` runs. Compare two points with one `seed`."""
        runner = self._runner(seed, whole_number("runs", runs), executor)
        with runner.progress:
            scores = self._scores(runner(np.tile(self._point(params), (runs, 1))), runner)
        runner.report()
        return mean(scores)

    def _search(self, loss: Loss, start: Array, method: str) -> tuple[Array, Ellipsoid, bool]:
        """The iterates, a region about the maximum, and whether the search had settled."""
        if method == "auto":
            surface = search.SurfaceSearch(loss, search.opening(loss, start))
            return (
                np.array([start, surface.region.centre, *surface]),
                surface.region,
                surface.converged,
            )
        iterates = np.array([start, *_PUBLISHED[method](loss, start, perturbation.Options())])  # type: ignore[operator]
        best = perturbation.settle(iterates, average=True)
        return (
            np.r_[iterates, [best]],
            Ellipsoid(best, 0.05 * np.eye(len(best))),
            np.ptp(iterates[-1 - len(iterates) // 10 :], axis=0).max() < 0.15,
        )

    def fit(
        self,
        start: Params | None = None,
        budget: int = 20_000,
        method: str = "auto",
        uncertainty: str | None = "bootstrap",
        uncertainty_budget: int | None = None,
        keep: Callable[[Array], Any] | None = None,
        seed: Seed = 0,
        executor: Executor | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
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
        """
        check_choice("method", method, ["auto", *_PUBLISHED])
        check_choice("uncertainty", uncertainty, ["bootstrap", "fisher", None])
        box = self._box
        budget = whole_number("budget", budget, 20)
        further = whole_number(
            "uncertainty_budget", budget if uncertainty_budget is None else uncertainty_budget, 0
        )
        check_limit(
            "values in one result",
            (further * bool(uncertainty) + budget // 10) * self.observed.size,
        )
        first = self._point(
            {} if start is None else start, box.from_unit(np.full(len(box.width), 0.5)), "start"
        )
        closing = int(np.clip(budget // 25, 2, 1000))
        runner = self._runner(seed, budget - closing, executor, checkpoint)
        loss = Loss(runner, box, lambda runs: -self._scores(runs, runner))
        with runner.progress, serial_blas():
            iterates, region, settled = self._search(loss, box.to_unit(first), method)
            best = box.from_unit(region.centre)
            runner.budget = budget
            runs = runner(np.tile(best, (closing, 1)))
            scores = self._scores(runs, runner)
            details = {"calls": runner.calls, "rounds": runner.rounds}
            runner.budget, measured = runner.calls + further, None
            scorer = measures.Scorer(
                self.observed, self._pairwise, keep, isinstance(self._log_likelihood, BetaBinomial)
            )
            try:
                if uncertainty and further < 100:
                    raise ModelError("It needs an uncertainty_budget of at least 100")
                if uncertainty:
                    measured = getattr(measures, uncertainty)(measures.Table(loss, scorer, region))
            except ModelError as error:  # the search was dear, so its answer is kept
                warn(f"There are no standard errors. {str(error).rstrip('.')}.", ConvergenceWarning)
        runner.report()
        if not settled:
            warn(
                "The search was still moving when its budget ended. Raise budget.",
                ConvergenceWarning,
            )
        more: dict[str, Any] = {
            "history": box.from_unit(iterates),
            "runs": runs[:200],
            "scores": scores,
        }
        more |= {"failures": runner.failures, "uncertainty_calls": runner.calls - details["calls"]}
        fit = SimulatorFit._from_search(
            self, best, bool(settled), (uncertainty, measured), details | more
        )
        fit._keep = keep
        return fit

    def _build(self, priors: Priors) -> dict[str, Any]:
        from pmc_markov.inference.priors import bounded_parameters
        from pmc_markov.simulator.distributions import observe_runs

        def score(run: Array) -> float:
            return float(
                np.nan_to_num(
                    self._scores(run.reshape(1, *self.observed.shape))[0],
                    nan=-np.inf,
                    neginf=-np.inf,
                )
            )

        values = bounded_parameters(
            self.parameter_names, self._bounds, read_priors(priors, self.parameter_names)
        )
        observe_runs("runs", self._runner(0, 0).call, values, self.observed, score)
        return {}

    def sample(
        self, draws: int = 1000, *, priors: Priors = None, seed: Seed = None, **kwargs: Any
    ) -> Any:
        """Sample prior(theta) E[exp(log_likelihood(observed, run))] by sequential Monte Carlo.

        That is the exact posterior if the data are one run seen through the noise that
        `log_likelihood` describes. It is not centred on `fit()`, which averages the logarithm.
        Priors are uniform within the bounds by default. Other keywords go to `pm.sample_smc`.
        """
        from pmc_markov.inference.sampling import refuse_other_samplers, run_smc

        refuse_other_samplers(
            kwargs, "A simulator has no gradient, and needs sequential Monte Carlo"
        )
        kwargs.pop("nuts_sampler", None)
        groups = run_smc(self.to_pymc(priors), draws, seed, kwargs)
        runner = self._runner(0, 200)
        runs = runner(np.tile(groups["posterior"]["params"].median(["chain", "draw"]), (200, 1)))
        scores = self._scores(runs)
        return self._posterior(
            groups, (mean(scores), len(self._bounds), self.observed.size), runs=runs, scores=scores
        )

    def __repr__(self) -> str:
        heading = f"SimulatorModel: data of shape {self.observed.shape}"
        return "\n".join([heading, *scales.describe_priors(self.parameter_names, self._bounds)])
