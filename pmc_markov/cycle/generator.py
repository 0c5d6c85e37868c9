"""`GeneratorModel`: constant rates in continuous time, estimated from tables of counted moves.

The *generator* Q is the matrix of rates, whose rows sum to zero. A *gap* is the time between the
two observations that a table counts, and the transition matrix over it is exp(gap Q).
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmc_markov.compute.threads import serial_blas
from pmc_markov.core.diagram import Arrow, HasDiagram, arrows_in
from pmc_markov.core.errors import ConvergenceWarning, DataError, ModelError, listing, warn
from pmc_markov.core.limits import real_number
from pmc_markov.core.types import Array, Arrows, Params, Seed
from pmc_markov.cycle.data import CountTables, aligned, keyed_by_gap, read_allowed, read_counts
from pmc_markov.cycle.fitting.rates import Best, CountedMoves, best_rates
from pmc_markov.cycle.fitting.rates_record import RatesRecord, estimate_rates
from pmc_markov.cycle.generator_results import GeneratorFit
from pmc_markov.graph.types import Groups, Tensor, TensorParams
from pmc_markov.inference.estimate import Score, all_fixed, warn_if_impossible
from pmc_markov.inference.model import Arguments, Learned, Model, posterior_score
from pmc_markov.inference.parameters import Priors, read_fixed, read_params, read_priors
from pmc_markov.tables import matrices
from pmc_markov.tables.states import Graph, as_list, reachable
from pmc_markov.tables.types import Matrix


@dataclass(frozen=True)
class GeneratorArguments(Arguments):
    """The arguments of `GeneratorModel`, in its order."""

    counts: Matrix
    time: float
    allowed: Arrows | None


def _read_moves(given: GeneratorArguments) -> CountedMoves:
    """Check the counts, their gaps and the allowed arrows, and return them as one record."""
    if keyed_by_gap(given.counts) and given.time != 1:
        raise ModelError("The keys of counts give the gaps, so leave out time=.")
    by_gap = given.counts if keyed_by_gap(given.counts) else {given.time: given.counts}
    read = {real_number("time", gap, 0, strict=True): read_counts(x) for gap, x in by_gap.items()}
    states, tables = aligned(read)
    counts = np.array(list(tables.values()))
    # A state whose row has no counts is absorbing, unless the user names an arrow out of it.
    absorbing = (counts.sum(axis=(0, 2)) == 0) & (given.allowed is None)
    mask = read_allowed(given.allowed, states, absorbing)
    for i, j in np.argwhere(counts.any(axis=0) & ~reachable(mask))[:1]:
        raise DataError(
            f"There are moves '{states[i]} -> {states[j]}', but the allowed arrows cannot lead "
            "there. Allow more, or correct the count."
        )
    ends = np.argwhere(mask & ~np.eye(len(states), dtype=bool))
    if not len(ends):
        raise ModelError("There is nothing to estimate: no state may be left.")
    return CountedMoves(Graph(tuple(states), ends), counts, np.array(list(tables)))


class GeneratorModel(Model[GeneratorFit["GeneratorModel"]], HasDiagram):
    """The constant rates behind counts of moves, which give a matrix for any span of time.

    Parameters
    ----------
    counts : array, DataFrame or dict
        Source by target counts, or `{gap: counts}`. A row with none is absorbing.
    time : float
        The gap that the counts span. The rates are for one unit of it.
    allowed : list of str, optional
        The arrows that have rates; all by default.

    Examples
    --------
    >>> fit = pmm.GeneratorModel([[90, 10], [0, 0]], time=2).fit()
    >>> fit.params.round(4).to_dict()
    {'0 -> 1': 0.0527}
    """

    _fit_class, _record_class = GeneratorFit, RatesRecord
    _arguments_class = GeneratorArguments
    _dense = True
    _observed_name = "moves"

    def __init__(self, counts: Matrix, time: float = 1, allowed: Arrows | None = None) -> None:
        self._set_up(GeneratorArguments(counts, time, allowed), None)

    def _set_up(self, given: GeneratorArguments, learned: Learned) -> None:
        self._several = keyed_by_gap(given.counts)
        self._moves = moves = _read_moves(given)
        self.states, self.parameter_names = moves.states, moves.graph.arrows
        self._parameters = moves.parameters
        allowed = None if given.allowed is None else as_list(given.allowed)
        self._arguments = dataclasses.replace(
            given, counts=self._labelled(moves.tables), allowed=allowed
        )

    def _diagram(self) -> tuple[Sequence[str], Sequence[Arrow]]:
        return arrows_in(self.states, self._moves.graph.adjacent)

    def _fitted_with(self) -> dict[str, CountedMoves]:
        return {"moves": self._moves}

    def _labelled(self, tables: Array) -> CountTables:
        """Label tables (gaps, n, n) in the form that the user gave: one table, or a dict by gap."""
        frames = [matrices.labelled(table, self.states) for table in tables]
        gaps = self._moves.gaps.tolist()
        return dict(zip(gaps, frames, strict=True)) if self._several else frames[0]

    def log_likelihood(self, params: Params) -> float:
        """The log-likelihood of the counts at the rates in `params`.

        Returns
        -------
        float
            The sum of n_ij log exp(gap Q)_ij over the gaps and entries; -inf if a rate is negative.
        """
        rates = read_params(params, self.parameter_names)
        valid = self._parameters.allows(rates).all()
        return self._moves.log_likelihood(rates) if valid else -np.inf

    def simulate(self, params: Params, seed: Seed = None) -> CountTables:
        """Draw new counts at the rates in `params`, with the observed total in each row.

        Returns
        -------
        DataFrame or dict
            A table of counts with index `source` and columns `target`; or a dict of such tables by
            gap, if the model was given a dict.
        """
        chances = self._moves.chances(self._parameters.read(params))
        totals = np.round(self._moves.tables.sum(axis=2)).astype(np.int64)
        shares = chances / chances.sum(axis=2, keepdims=True)
        return self._labelled(np.random.default_rng(seed).multinomial(totals, shares))

    def _best(self, fixed: Array) -> Best:
        """Find the maximum of the likelihood. `fixed` has NaN for each rate that is free."""
        with serial_blas():
            best = best_rates(self._moves, self._parameters.check(fixed))
        if not np.isfinite(best.value):
            raise DataError("The fixed rates rule out some of the moves that were seen.")
        return best

    def fit(self, *, fixed: Params | None = None) -> GeneratorFit["GeneratorModel"]:
        """Estimate the rates by maximum likelihood.

        A rate that is estimated at zero gets an upper bound from its profile likelihood. `fixed`
        holds some rates at given values, or all of them, as for a published model.

        Returns
        -------
        GeneratorFit
            The estimated rate of each allowed arrow, with its uncertainty.
        """
        held = read_fixed(fixed, self.parameter_names, every=True)
        if not np.isnan(held).any():
            value = self._moves.log_likelihood(self._parameters.check(held))
            estimate = all_fixed(
                self.parameter_names, held, Score(value, 0, self._moves.tables.sum())
            )
            warn_if_impossible(estimate)
            return self._result(estimate, held)
        estimate = estimate_rates(self._moves, self._best(held), held)
        if not estimate.converged:
            warn(
                "The best rates found do not meet the conditions for a maximum.", ConvergenceWarning
            )
        estimate.warn_if_undetermined("The gap has erased its trace: use allowed=.")
        return self._result(estimate, held)

    def _observe(self, name: str, params: Tensor) -> Tensor:
        from pmc_markov.cycle.graph.distributions import observe_rates

        moves = self._moves
        return observe_rates(name, params, moves.graph, moves.tables, moves.gaps)

    def observe(self, name: str, params: TensorParams) -> Tensor:
        """Add this model's likelihood to your own PyMC model, and return the observed variable.

        Parameters
        ----------
        name : str
            The name of that variable, which `from_idata` also takes.
        params : dict or vector
            A tensor or a number for each of `parameter_names`.

        Returns
        -------
        TensorVariable
            The observed counts, with dims (`<name>_source`, `<name>_target`), after `<name>_gap` if
            there are several gaps.
        """
        from pmc_markov.graph.priors import given_params

        return self._observe(name, given_params(name, params, self.parameter_names))

    @property
    def _prior_mean(self) -> float:
        """The mean of each rate's default prior, which is one move in an average gap."""
        return 1 / float(self._moves.gaps.mean())

    def _build(self, priors: Priors, fixed: Array) -> None:
        """Add the priors and the likelihood to the current PyMC model, with starting values."""
        from pmc_markov.cycle.graph.distributions import exponential_rates
        from pmc_markov.inference.graph.bounded import flat_parameters

        names, exposure = self.parameter_names, self._moves.exposure
        user_priors = read_priors(priors, names)
        start = np.minimum(self._best(fixed).rates, 10 * self._prior_mean) + 0.5 / exposure
        if isinstance(priors, str):
            root = np.diag((start * exposure) ** -0.5)[:, np.isnan(fixed)]
            params = flat_parameters(start, root, self._parameters.bounds, fixed)
        else:
            params = exponential_rates(names, self._prior_mean, user_priors, fixed, start)
        self._observe(self._observed_name, params)

    def _posterior(self, groups: Groups, fixed: Array) -> GeneratorFit["GeneratorModel"]:
        score = posterior_score(self._moves.log_likelihood, groups, self._moves.tables.sum())
        return self._sampled(groups, score, fixed)

    def __repr__(self) -> str:
        gaps = ", ".join(f"{gap:g}" for gap in self._moves.gaps)
        return (
            f"GeneratorModel: {self._moves.tables.sum():,.0f} moves over gaps of {gaps}, states "
            f"{listing(self.states, 50)}\n"
            f"Default priors: each rate ~ Exponential with mean {self._prior_mean:.3g}"
        )
