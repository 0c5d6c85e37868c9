"""`SimulatorFit`: the estimates of a calibrated simulator, with their plots and checks.

A *run* is one output of the simulator, and its *score* is its pseudo-log-likelihood for the data.
"""

from collections.abc import Callable
from concurrent.futures import Executor

import numpy as np
import pandas as pd

from pmc_markov.core import plotting
from pmc_markov.core.errors import DataWarning, ModelError, check_function, warn
from pmc_markov.core.limits import check_limit, whole_number
from pmc_markov.core.types import Array, Panels, Seed
from pmc_markov.inference.estimate import tails
from pmc_markov.inference.fit import Fit, ModelType
from pmc_markov.simulator.fitting.record import SimulatorRecord
from pmc_markov.simulator.fitting.runner import spread


class SimulatorFit(Fit[ModelType]):
    """A calibrated `SimulatorModel`.

    `params` is the maximum of the mean pseudo-log-likelihood, which is a biased estimate. The
    bootstrap's intervals allow for that, so they surround `corrected` and may not hold `params`.
    A `profile` runs the simulator about 2,400 times for each value, and gives that same interval.
    """

    family = "simulator"
    _record: SimulatorRecord

    def _sampled_values(self) -> Array:
        """Return the draws (draws, parameters), or raise an error if the fit has no uncertainty."""
        if np.isnan(self._estimate.covariance).any():
            raise ModelError("This needs a fit with uncertainty. Use fit(uncertainty='bootstrap').")
        return self._record.draws.values

    @property
    def corrected(self) -> pd.Series:
        """The estimates less the bias that the bootstrap found, as a Series by `parameter`."""
        return pd.Series(np.median(self._sampled_values(), axis=0), self._index, name="corrected")

    @property
    def log_likelihood_se(self) -> float:
        """The Monte Carlo standard error of `log_likelihood`, as a float."""
        scores = self._record.scores
        return spread(scores) / float(np.sqrt(np.isfinite(scores).sum()))

    @property
    def cost(self) -> pd.Series:
        """The work that `fit()` did, as a Series of counts.

        `calls` and `rounds` are the search's calls of the simulator and its batches of them.
        `uncertainty_calls` are the further calls, and `failures` counts all the calls that failed.
        """
        return pd.Series(self._record.cost, dtype=int)

    @property
    def history(self) -> pd.DataFrame:
        """The search's path, as a DataFrame with a row by `iteration` and a column by parameter.

        It runs from the start to `params`.
        """
        if self.is_posterior:
            raise ModelError("A history needs the result of fit().")
        table = pd.DataFrame(self._record.history, columns=self._estimate.names, copy=True)
        return table.rename_axis("iteration")

    def plausible(
        self,
        count: int = 100,
        keep: Callable[[Array], bool] | None = None,
        seed: Seed = 0,
        executor: Executor | None = None,
    ) -> pd.DataFrame:
        """Parameter sets drawn from the fit, each of which gave a run that passed a screen.

        The screen is `keep(simulated)`. By default a run must pass the `keep` given to `fit`,
        and score as well as the median run at the maximum. At most 100 sets are tried for each one
        wanted.

        Returns
        -------
        DataFrame
            A row for each set and a column for each parameter. If fewer than `count` sets passed,
            there is a warning.
        """
        check_function("keep", keep, "lambda run: run.max() > 20")
        count = whole_number("count", count)
        simulation = self._record.simulation
        check_limit("values in one result", count * simulation.observed.size)
        draws = self._sampled_values()
        runner = simulation.runner(seed, 100 * count, executor)
        screen = keep or self._record.keep
        if self._record.screened and not screen:
            message = "The fit's keep was not saved with it, so runs are screened by score alone."
            warn(f"{message} Pass keep= to use it.", DataWarning)
        found = list[Array]()
        threshold = -np.inf if keep else np.nanmedian(self._record.scores)
        with runner.progress:
            while runner.left and len(found) < count:
                # A little smoothing keeps the sets distinct, and their spread as it was.
                drawn, jitter = runner.random.choice(draws, (2, min(count, runner.left)))
                centre = draws.mean(axis=0)
                mixed = centre + 0.98 * (drawn - centre) + 0.199 * (jitter - centre)
                points = self._record.clipped(mixed)
                runs = runner(points)
                passed = np.flatnonzero(simulation.scores(runs) >= threshold)
                found += [points[k] for k in passed if screen is None or screen(runs[k])]
        runner.report()
        if len(found) < count:
            warn(
                f"Only {len(found)} of {runner.calls} sets passed the screen. Loosen keep.",
                DataWarning,
            )
        return pd.DataFrame(found[:count], columns=self._estimate.names)

    def plot(self, ax: Panels | None = None) -> Panels:
        """Plot runs of the simulator at `params`, and their median, against the data.

        Returns
        -------
        Axes
            The axes that were drawn on.
        """
        (panel,) = plotting.panels(ax, 1)
        observed = np.atleast_1d(self._record.simulation.observed)
        observed = observed.reshape(len(observed), -1)
        runs = self._record.runs.reshape(-1, *observed.shape)
        for k in range(observed.shape[1]):
            colour, median = f"C{k}", np.nanmedian(runs[..., k], axis=0)
            panel.plot(runs[:60, :, k].T, color=colour, alpha=0.2, lw=0.8)
            panel.plot(median, color=colour, lw=2, label="runs, and their median")
            dots = "k" if observed.shape[1] == 1 else colour
            panel.plot(observed[:, k], "o", color=dots, ms=3.5, label="observed")
        panel.set(xlabel="position in the output", ylabel="value")
        plotting.legend(panel)
        return panel

    def plot_convergence(self, ax: Panels | None = None) -> Panels:
        """Plot each parameter's path through the search, on an axis that spans its bounds.

        Returns
        -------
        Axes or ndarray of Axes
            One axes for each parameter, in an array if there are several.
        """
        history = self.history
        axes = plotting.panels(ax, history.shape[1])
        limits = self._record.simulation.parameters.bounds
        for panel, name, bounds in zip(axes, history, limits, strict=True):
            panel.plot(history[name])
            panel.set(xlabel="iteration", ylabel=plotting.plain(name), ylim=bounds)
        return plotting.drawn(axes)

    def plot_ellipse(
        self,
        x: str | None = None,
        y: str | None = None,
        level: float = 0.95,
        ax: Panels | None = None,
    ) -> Panels:
        """Draw the confidence ellipse of two parameters, by default the first two.

        Returns
        -------
        Axes
            The axes that were drawn on.
        """
        names = self._estimate.names
        pair = [x or names[0], y or names[min(1, len(names) - 1)]]
        if pair[0] == pair[1]:
            raise ModelError("An ellipse needs two different parameters.")
        (panel,) = plotting.panels(ax, 1)
        draws = self._sampled_values()[:, [self._record.position(name) for name in pair]]
        variances, axes = np.linalg.eigh(np.cov(draws.T))
        angle = np.linspace(0, 2 * np.pi, 200)
        radius = np.sqrt(-2 * np.log(2 * tails(level)[0]))
        circle = radius * np.c_[np.cos(angle), np.sin(angle)]
        curve = draws.mean(axis=0) + circle * np.sqrt(np.abs(variances)) @ axes.T
        panel.plot(*draws[:500].T, ".", color="C0", ms=3, alpha=0.4, label="draws")
        panel.plot(*curve.T, color="C0", label=f"{level:.0%} ellipse")
        panel.plot(*self.params[pair], "kx", label="estimate")
        panel.set(xlabel=plotting.plain(pair[0]), ylabel=plotting.plain(pair[1]))
        plotting.legend(panel)
        return panel
