"""`CycleModel`: the transition matrix for one cycle, from counts of moves over longer gaps.

A *gap* is the time between two observations, in cycles. A *step* is the period whose matrix is
estimated: one cycle, or a part of one if a gap is a fraction. The likelihood can have many local
maxima, so a global search comes before both `fit` and `sample`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Self

import numpy as np

from pmc_markov.compute.random_kernels import integer_seed
from pmc_markov.compute.threads import serial_blas
from pmc_markov.core.diagram import Arrow, HasDiagram, arrows_in
from pmc_markov.core.errors import (
    ConvergenceWarning,
    DataWarning,
    IdentifiabilityWarning,
    ModelError,
    listing,
    warn,
)
from pmc_markov.core.limits import whole_number
from pmc_markov.core.types import Array, Arrows, Params, Seed
from pmc_markov.cycle.data import Counts, CountTables, by_gap, constrain, tally
from pmc_markov.cycle.fitting import search
from pmc_markov.cycle.fitting.polish import multinomial, powers_of
from pmc_markov.cycle.fitting.record import CycleRecord, Searched, at_mode, only_matrix
from pmc_markov.cycle.results import CycleFit
from pmc_markov.graph.types import Groups, Tensor, TensorParams
from pmc_markov.inference.model import Arguments, Learned, Model, posterior_score
from pmc_markov.inference.parameters import Priors, read_fixed, read_params, read_priors
from pmc_markov.tables import matrices
from pmc_markov.tables.states import as_list, label
from pmc_markov.tables.types import Matrix, Table


@dataclass(frozen=True)
class CycleArguments(Arguments):
    """The arguments of `CycleModel`, in its order."""

    counts: Matrix
    cycles: float | Fraction | None
    allowed: Arrows | None
    min_stay: float


class CycleModel(Model[CycleFit["CycleModel"]], HasDiagram):
    """The transition matrix for one cycle, from counts of moves over several cycles.

    Parameters
    ----------
    counts : array, DataFrame or dict
        Source by target counts, or `{gap in cycles: counts}`. A row with none is absorbing.
    cycles : int or ratio
        The cycles that the counts span. With a ratio such as 52 / 12, the cycle is cut into steps
        that divide the gap, and the parameters are those of one step.
    allowed : list of str, optional
        The arrows that may be non-zero in one cycle; all by default. Staying is always allowed.
    min_stay : float
        A lower bound on the diagonal.

    Examples
    --------
    >>> fit = pmm.CycleModel(pmm.datasets.hiv_counts(), cycles=12).fit(seed=0)
    >>> fit.matrix.loc["A"].round(4).tolist()
    [0.9732, 0.0249, 0.0016, 0.0003]
    """

    _fit_class, _record_class = CycleFit, CycleRecord
    _arguments_class = CycleArguments
    _dense = True
    _observed_name = "moves"

    def __init__(
        self,
        counts: Matrix,
        cycles: float | Fraction | None = None,
        allowed: Arrows | None = None,
        min_stay: float = 0,
    ) -> None:
        self._set_up(CycleArguments(counts, cycles, allowed, min_stay), None)

    def _set_up(self, given: CycleArguments, learned: Learned) -> None:
        self.states, gaps = by_gap(given.counts, given.cycles)
        self._counts = constrain(self.states, gaps, given.allowed, given.min_stay)
        as_dict = given.cycles is None or len(gaps) > 1 or isinstance(given.counts, dict)
        self._arguments = CycleArguments(
            self._labelled(self._counts.tables, as_dict),
            None if as_dict else given.cycles,
            None if given.allowed is None else as_list(given.allowed),
            given.min_stay,
        )
        pairs = np.argwhere(self._counts.estimated)
        self._searches: dict[bytes, Searched] = {}
        self.parameter_names = [f"{self.states[i]} -> {self.states[j]}" for i, j in pairs]

    @classmethod
    def from_panel(
        cls,
        data: Table,
        *,
        subject: str,
        time: str,
        state: str,
        cycle_length: float = 1,
        time_unit: str | None = None,
        allowed: Arrows | None = None,
        min_stay: float = 0,
    ) -> Self:
        """Build a model from a long table, which has a row for each observation of a subject.

        `subject`, `time` and `state` name its columns. `cycle_length` is in the unit of `time`,
        which for dates is `time_unit`. `allowed` and `min_stay` constrain the matrix, as they do in
        the constructor.

        Returns
        -------
        CycleModel
            A model of the moves between each subject's consecutive rows, counted by their gap.
        """
        counts = tally(data, subject, time, state, cycle_length, time_unit)
        return cls(counts, allowed=allowed, min_stay=min_stay)

    def _diagram(self) -> tuple[Sequence[str], Sequence[Arrow]]:
        return arrows_in(self.states, self._counts.allowed)

    def _fitted_with(self) -> dict[str, Counts]:
        return {"counts": self._counts}

    def _labelled(self, tables: Array, as_dict: bool) -> CountTables:
        """Label tables (gaps, n, n) with the states: as a dict by gap, or as the only table."""
        frames = [matrices.labelled(table, self.states) for table in tables]
        return dict(zip(self._counts.gaps, frames, strict=True)) if as_dict else frames[0]

    def _read(self, params: Params) -> Array | None:
        """Return one step's (n, n) matrix for `params`; None if its rows are not probabilities."""
        matrix = self._counts.matrices(read_params(params, self.parameter_names))
        # A posterior's medians, or a printed matrix, sum to one only roughly.
        valid = (matrix >= 0).all() and np.abs(matrix.sum(axis=1) - 1).max() < 0.1
        return matrix / matrix.sum(axis=1, keepdims=True) if valid else None

    def log_likelihood(self, params: Params) -> float:
        """The log-likelihood of the counts at the transition probabilities in `params`.

        Returns
        -------
        float
            The sum of n_ij log (P^gap)_ij over the gaps and entries. It is -inf if an entry of P is
            negative, or if the sum of a row is 0.1 or more from one. Closer rows are rescaled.
        """
        matrix = self._read(params)
        if matrix is None:
            return -np.inf
        return multinomial(self._counts.tables, powers_of(self._counts, matrix))[0]

    def simulate(self, params: Params, seed: Seed = None) -> CountTables:
        """Draw new counts at the probabilities in `params`, with the observed total in each row.

        Returns
        -------
        DataFrame or dict
            A table of counts with index `source` and columns `target`; or a dict of such tables by
            gap, if the model was given a dict.
        """
        if (matrix := self._read(params)) is None:
            raise ModelError("params must be probabilities that sum to one from each state.")
        chances = powers_of(self._counts, matrix)
        (tables,) = self._counts.draw(chances, np.random.default_rng(seed), 1)
        return self._labelled(tables, self._arguments.cycles is None)

    def _search(self, seed: Seed, starts: int | None, fixed: Array) -> Searched:
        """Search for the distinct maxima of the likelihood, and return them with their table."""
        counts = self._counts.restricted(fixed)
        if counts.is_settled:
            raise ModelError("There is nothing to fit: the fixed chances settle all the others.")
        usual = search.default_starts(len(self.states))
        size = usual if starts is None else whole_number("starts", starts)
        random = np.random.default_rng(seed)
        with serial_blas(), np.errstate(all="ignore"):
            modes, ranked = search.search(counts, size, random)
        masses = np.array([mode.log_mass for mode in modes])
        masses = np.exp(masses - masses.max())
        steps = self._counts.steps_per_cycle
        cycle = [np.linalg.matrix_power(mode.maximum.matrix, steps) for mode in modes]
        table = {
            "log_likelihood": np.array([mode.maximum.value for mode in modes]),
            "hits": np.array([len(mode.ends) for mode in modes]),
            "near_periodic": np.array([search.near_periodic(matrix) for matrix in cycle]),
            "mass": masses / masses.sum(),
        }
        found = [{"matrix": mode.maximum.matrix, "ends": mode.some_ends} for mode in modes]
        return Searched(table, found, ranked, integer_seed(random))

    def fit(
        self, seed: Seed = 0, starts: int | None = None, *, fixed: Params | None = None
    ) -> CycleFit["CycleModel"]:
        """Search for the global maximum of the likelihood, and bootstrap its uncertainty.

        `starts` is the size of the opening search: 2,048 up to 8 states, and fewer above. `fixed`
        holds some chances at given values, and the rest of each row share what is left. If that
        settles the whole matrix, the fit's questions answer for it, with no uncertainty.

        Returns
        -------
        CycleFit
            The fit at the best maximum. Its `modes` lists the other maxima that were found.
        """
        held = read_fixed(fixed, self.parameter_names, every=True)
        counts = self._counts.restricted(held)
        searched = only_matrix(counts) if counts.is_settled else self._search(seed, starts, held)
        estimate, fall = at_mode(counts, self.parameter_names, searched, 0)
        fit = self._result(estimate, held, searched=searched, fall=fall)
        modes = fit.modes
        if not fit.converged:
            warn(
                "The best matrix found does not meet the conditions for a maximum.",
                ConvergenceWarning,
            )
        if modes["near_periodic"].iloc[0]:
            warn(
                "The best matrix is near-periodic: people would go round the states in step with "
                "the visits, which is seldom meant. Set min_stay, such as 0.5, or see fit.modes.",
                DataWarning,
            )
        if modes["tied"].iloc[0]:
            count = (modes["log_likelihood"] > fit.log_likelihood - search.TIE).sum()
            warn(
                f"{count} different matrices fit equally well, and the one that stays most is "
                "shown. See fit.modes, or choose with min_stay.",
                IdentifiabilityWarning,
            )
        advice = "The gap has erased its trace: use allowed or a longer cycle."
        estimate.warn_if_undetermined(advice)
        return fit

    def _default_search(self, fixed: Array) -> Searched:
        """Return the search with the default settings, which is run once for each `fixed`."""
        if (key := fixed.tobytes()) not in self._searches:
            self._searches[key] = self._search(0, None, fixed)
        return self._searches[key]

    def _observe(self, name: str, params: Tensor) -> Tensor:
        from pmc_markov.cycle.graph.distributions import observe_chances

        return observe_chances(name, params, self._counts)

    def observe(self, name: str, params: TensorParams) -> Tensor:
        """Add this model's likelihood to your own PyMC model, and return the observed variable.

        Parameters
        ----------
        name : str
            The name of that variable, which `from_idata` also takes.
        params : dict or vector
            A tensor or a number for each of `parameter_names`. Those from a state must sum to one.

        Returns
        -------
        TensorVariable
            The observed counts, with dims (`<name>_source`, `<name>_target`), after `<name>_gap` if
            there are several gaps.
        """
        from pmc_markov.graph.priors import given_params

        return self._observe(name, given_params(name, params, self.parameter_names))

    def _build(self, priors: Priors, fixed: Array) -> None:
        """Add the priors and the likelihood to the current PyMC model, with starting values."""
        from pmc_markov.cycle.graph.distributions import dirichlet_rows

        counts = self._counts.restricted(fixed)
        named = {label(k): v for k, v in priors.items()} if isinstance(priors, dict) else priors
        leavable = [s for s, row in zip(self.states, counts.movable, strict=True) if row.sum() > 1]
        user_priors = read_priors(named, leavable)
        floor = 0.5 / (counts.powers @ counts.tables.sum(axis=2)).mean()
        start = counts.feasible(self._default_search(fixed).found[0]["matrix"], min(floor, 1e-3))
        self._observe(self._observed_name, dirichlet_rows(counts, user_priors, start))

    def _posterior(self, groups: Groups, fixed: Array) -> CycleFit["CycleModel"]:
        """Make the fit for some chains, and warn if other modes hold much of the posterior."""
        searched, counts = self._default_search(fixed), self._counts.restricted(fixed)
        if (elsewhere := 1 - searched.modes["mass"][0]) > 0.05:
            warn(
                f"Other modes hold about {elsewhere:.0%} of the posterior mass, and chains that "
                "start at the best one may miss them. See modes; min_stay may rule them out.",
                ConvergenceWarning,
            )

        def log_likelihood(params: Array) -> float:
            matrix = counts.feasible(self._counts.matrices(params))
            return multinomial(counts.tables, powers_of(counts, matrix))[0]

        score = posterior_score(log_likelihood, groups, counts.tables.sum())
        return self._sampled(groups, score, fixed, searched=searched, fall=np.zeros(0))

    def __repr__(self) -> str:
        moves, gaps = self._counts.tables.sum(), ", ".join(map(str, self._counts.gaps))
        return (
            f"CycleModel: {moves:,.0f} moves over {gaps} cycles, states "
            f"{listing(self.states, 50)}\n"
            "Default priors: each row ~ Dirichlet(1, ..., 1) over its allowed targets"
        )
