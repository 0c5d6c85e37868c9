"""Maximises a multi-state likelihood, and turns the maximum into an estimate with a covariance.

Where rates vary with time, the likelihood holds them constant over *steps*, which are checked here
to be short enough. `x` is all the standardised coefficients, and `z` the free ones: a `Restriction`
holds the others fixed and maps between the two. A *link* is the nonlinear map from the design's
predictors to the kernel's, which phases and outcomes need.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from pmc_markov.core.errors import ConvergenceWarning, ModelError, warn
from pmc_markov.core.types import Array, Params, Smoothing
from pmc_markov.inference.coefficients import Coefficients, Quadratic
from pmc_markov.inference.estimate import (
    FLAT,
    Estimate,
    Score,
    all_fixed,
    invert,
    root_if_needed,
    warn_if_impossible,
)
from pmc_markov.inference.optimise.edges import with_edges
from pmc_markov.inference.optimise.skews import is_loose, with_skews
from pmc_markov.inference.optimise.smoothing import Penalised
from pmc_markov.inference.optimise.trust_region import Expansion
from pmc_markov.inference.parameters import read_params
from pmc_markov.inference.restriction import Restriction
from pmc_markov.multistate.fitting import robust, search, starts
from pmc_markov.multistate.likelihoods.base import Likelihood

_STEP_ERROR = 0.3  # in standard errors: a shift that adds less than a tenth to the squared error
_AIM = 0.5  # of the allowed error in the value, since a halving shows only most of it
_TOO_COARSE = (
    "Steps of {:.3g} are too coarse for these rates: halving them would {}. "
    "Give a smaller max_step."
)
_MOST_AUTOMATIC_PIECES = 1_000_000  # past this, shorter steps must be the user's choice


@dataclass(frozen=True)
class _Refinement:
    """A likelihood and a closer approximation to it, each with its gradient at one point."""

    coarse: Expansion
    fine: Expansion

    @classmethod
    def at(cls, likelihood: Likelihood, finer: Likelihood, x: Array) -> Self:
        """Evaluate both likelihoods at the coefficients `x`."""
        return cls(likelihood(x, order=1), finer(x, order=1))

    @property
    def change(self) -> float:
        """How far the log-likelihood moves, or 0 if either value is not finite."""
        change = abs(self.fine.value - self.coarse.value)
        return change if np.isfinite(change) else 0.0

    def shift(self, restriction: Restriction, information: Array) -> float:
        """Return how many standard errors a maximum at the point would move, by one Newton step."""
        if not np.isfinite(self.fine.value):
            return np.inf
        curvature, axes = np.linalg.eigh(information)
        pull = (self.fine.gradient - self.coarse.gradient) @ restriction.basis @ axes
        return float(np.sqrt(pull**2 @ (1 / np.maximum(curvature, 1e-2))))


def _warn_of_value(likelihood: Likelihood, error: float) -> None:
    if error > likelihood.allowed_error:
        effect = f"change the log-likelihood by {error:.2g}"
        warn(_TOO_COARSE.format(likelihood.max_step, effect), ConvergenceWarning)


@dataclass
class Fitter:
    """Finds the maximum of a likelihood, or its mode under the default priors.

    If the steps are `automatic` and prove too coarse, `likelihood` is replaced by one with shorter
    steps.
    """

    likelihood: Likelihood
    automatic: bool

    @cached_property
    def coefficients(self) -> Coefficients:
        """The design's coefficients, centred on crude rates."""
        design = self.likelihood.design
        return Coefficients.of(design, starts.centre(self.likelihood.study, design.labels))

    def _starts(self, restriction: Restriction, given: Params | None = None) -> list[Array]:
        """Return the points to search from, as standardised values of the free coefficients.

        Any values that the user has `given` replace the defaults in every point.
        """
        design, usual = self.likelihood.design, [self.coefficients]
        if not self.likelihood.intervals.is_linear:
            levels = starts.starts(self.likelihood.study, design.labels)
            usual = [Coefficients.of(design, x) for x in levels]
        if given is None:
            return [start.centre[restriction.free] for start in usual]
        names, defaults = design.names, [start.values(start.centre) for start in usual]
        values = {
            tuple(read_params(given, names, x, "start")[restriction.free]): None for x in defaults
        }
        return [restriction.rest.standardise(np.array(x)) for x in values]

    def _shorten_steps(self, restriction: Restriction, z: Array, information: Array) -> bool:
        """Shorten the steps if they are too coarse for a maximum at `z`, and return True if so.

        Steps that the user chose, or that are already very many, only get a warning.
        """
        likelihood, step = self.likelihood, self.likelihood.max_step
        if step is None or likelihood.halved is None:
            return False
        halving = _Refinement.at(likelihood, likelihood.halved, restriction.whole(z))
        shift, error = halving.shift(restriction, information), halving.change
        if self._can_shorten(likelihood) and (
            shift > _STEP_ERROR or error > _AIM * likelihood.allowed_error
        ):
            self.likelihood = likelihood.of(likelihood.study, step / (2 if shift < 3 else 4))
            return True
        if shift > (_STEP_ERROR if self.automatic else 1):
            effect = f"move the estimates by about {shift:.2g} standard errors"
            warn(_TOO_COARSE.format(step, effect), ConvergenceWarning)
        else:
            _warn_of_value(likelihood, error)
        return False

    def _can_shorten(self, likelihood: Likelihood) -> bool:
        return self.automatic and likelihood.size < _MOST_AUTOMATIC_PIECES

    @np.errstate(all="ignore")
    def _settled(self, x: Array) -> tuple[Likelihood, float]:
        """Return the likelihood on steps that are short enough at `x`, and its value there."""
        likelihood = self.likelihood
        while np.isfinite(likelihood.allowed_error) and likelihood.halved is not None:
            halving = _Refinement.at(likelihood, likelihood.halved, x)
            if halving.change <= _AIM * likelihood.allowed_error or not self._can_shorten(
                likelihood
            ):
                _warn_of_value(likelihood, halving.change)
                return likelihood, float(halving.coarse.value)
            likelihood = likelihood.halved
        return likelihood, float(likelihood(x, order=1).value)

    def value(self, x: Array) -> float:
        """Return the log-likelihood at `x`, on shorter steps if automatic ones are too long."""
        return self._settled(x)[1]

    def at_fixed(self, values: Array) -> Estimate:
        """Return the estimate for `values` of every parameter, and keep the steps they need."""
        self.likelihood, value = self._settled(self.coefficients.standardise(values))
        score = Score(value, 0, self.likelihood.visits.observations)
        estimate = all_fixed(self.coefficients.names, values, score)
        warn_if_impossible(estimate)
        return estimate

    def maximise(
        self, restriction: Restriction, smoothing: Smoothing, start: Params | None = None
    ) -> Penalised:
        """Return the best penalised maximum, searching again whenever the steps are shortened.

        It warns if more quadrature nodes for the random effects would move the estimates.
        """
        found = search.maximum(
            self.likelihood, restriction, self._starts(restriction, start), smoothing
        )
        if not np.isfinite(found.expansion.value):
            raise ModelError("The data are impossible at the starting values. Give another start=.")
        if self._shorten_steps(restriction, found.x, found.information):
            return self.maximise(restriction, smoothing, start)
        if (finer := self.likelihood.with_more_nodes()) is None:
            return found
        more_nodes = _Refinement.at(self.likelihood, finer, restriction.whole(found.x))
        error = more_nodes.shift(restriction, found.information)
        if error > _STEP_ERROR:
            warn(
                "The random effects are too wide to integrate closely: more nodes would move the "
                f"estimates by about {error:.2g} standard errors. Let arrows share one effect.",
                ConvergenceWarning,
            )
        return found

    def approximate(self, restriction: Restriction) -> Quadratic:
        """Return a quadratic approximation to the log-likelihood at its default posterior mode.

        That is the mode under the default priors. Steps that are too coarse there are shortened.
        """
        quadratic = search.approximation(self.likelihood, restriction, self._starts(restriction))
        information = quadratic.information + np.diag(restriction.rest.typical_precision)
        if self._shorten_steps(restriction, quadratic.mode, information):
            return self.approximate(restriction)
        return quadratic

    def estimate(
        self, restriction: Restriction, found: Penalised, clusters: Array | None
    ) -> Estimate:
        """Return the free coefficients' estimate and covariance at a maximum, on the user's scale.

        If `clusters` gives each subject's cluster, the covariance is a sandwich. Where some
        direction is flat or loosely determined, the estimate also describes how the likelihood
        departs from a normal's there.
        """
        likelihood, rest = self.likelihood, restriction.rest
        if not found.converged:
            message = "The fit did not reach a maximum. Simplify the model, or give another start=."
            warn(message, ConvergenceWarning)
        curvature, axes = np.linalg.eigh(found.information)
        floor = max(FLAT * likelihood.visits.weight.mean(), 1e-14 * curvature[-1])
        flat = invert(curvature, axes, rest.to_user, found.x - rest.centre, floor)[1]
        firm = curvature > floor
        covariance = spread = (axes[:, firm] / curvature[firm]) @ axes[:, firm].T
        df = np.inf
        if clusters is not None:
            scores = likelihood.subject_scores(restriction.whole(found.x)) @ restriction.basis
            spread, df = robust.sandwich(covariance, scores, clusters, found.penalty)
        score = Score(found.expansion.value, found.edf.sum(), likelihood.visits.observations)
        estimate = Estimate(
            rest.names,
            rest.values(found.x),
            rest.to_user @ spread @ rest.to_user.T,
            *score,
            found.converged,
            flat,
            residual_df=df,
            root=root_if_needed(rest.to_user, spread),
        )
        subjects = likelihood.visits.weight[likelihood.visits.first].sum()
        if flat is None and not is_loose(covariance, subjects):
            return estimate

        def objective(z: Array, order: int = 2) -> Expansion:
            expansion = likelihood(restriction.whole(z), order)
            return restriction.expansion(expansion).penalised(z, found.penalty)

        rates = [rows @ restriction.basis for rows in likelihood.distinct_rates()]
        point, spectrum = (found.x, rest.centre), (curvature * firm, axes)
        estimate = with_edges(
            estimate, partial(objective, order=1), point, spectrum, rest.to_user, np.vstack(rates)
        )
        # Skews come from profiles, which need a maximum and are too expensive through a link.
        if not (found.converged and likelihood.intervals.is_linear):
            return estimate
        # Where an arrow has no more rates than coefficients, they are nearly independent.
        few = [rows for rows in rates if len(rows) <= rows.any(axis=0).sum()]
        cells, plain = np.vstack([np.zeros((0, len(axes))), *few]), rest.weights.sum(axis=0) == 0
        return with_skews(
            estimate, objective, found.x, covariance, rest.to_user, cells, plain, subjects
        )
