"""`CohortModel`: a Markov cohort whose transitions have formulas, calibrated to targets.

A *target* is an observed share of the cohort at some time. This file reads the constructor's
arguments. `calibrated.py` has the methods that are shared with `StateTransitionModel`.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmc_markov.cohort.calibrated import CalibratedModel, warn_of_idle_dispersion
from pmc_markov.cohort.data.arguments import InitialShares, Links, Tunnels
from pmc_markov.cohort.data.chain import LinkedChain, declare, in_tunnels
from pmc_markov.cohort.data.population import Population, plain_initial, read_history, read_timing
from pmc_markov.cohort.data.runs import Runner
from pmc_markov.cohort.data.target_steps import with_target_steps
from pmc_markov.cohort.data.targets import Targets, read_targets
from pmc_markov.cohort.fitting import pooling as partial_pooling
from pmc_markov.cohort.fitting.calibration import Calibration
from pmc_markov.cohort.fitting.problem import Problem
from pmc_markov.cohort.fitting.record import CohortRecord, GroupedRecord
from pmc_markov.cohort.fitting.search import METHODS
from pmc_markov.cohort.grouped import GroupedCohortFit
from pmc_markov.cohort.kernels.passes import LINKS
from pmc_markov.cohort.results import CohortFit
from pmc_markov.core.errors import ModelError, check_choice, listing
from pmc_markov.core.limits import whole_number
from pmc_markov.core.types import Array, Arrows, Formulas, Params, Saved, Seed, Smoothing
from pmc_markov.formula.design import Design, by_arrow, needed_columns
from pmc_markov.formula.trees import formula_trees
from pmc_markov.inference.coefficients import Coefficients
from pmc_markov.inference.model import LATEST_RULES, Arguments, Learned
from pmc_markov.projection.sources import read_initial
from pmc_markov.tables import matrices
from pmc_markov.tables.states import label
from pmc_markov.tables.types import Matrix, Table
from pmc_markov.timing.features import Features


@dataclass(frozen=True)
class CohortArguments(Arguments):
    """The arguments of `CohortModel`, in its order."""

    matrix: Matrix
    formulas: Formulas
    initial: InitialShares
    targets: Table
    covariates: Table | None
    link: Links
    group: str | None
    pooling: str
    continuous: bool
    dispersion: str | None
    tunnels: Tunnels
    shared: Mapping[str, Iterable[Arrows]] | None
    rules: int = 1  # the version of the rules for reading times; old files lack it
    edges: Array | None = None  # of the steps that lead through the targets, where rates use time

    @property
    def column(self) -> str | None:
        """The name of the groups' column."""
        return None if self.group is None else label(self.group)


def _read_pooling(given: CohortArguments, groups: list[str]) -> str:
    """Check `pooling` against the groups and return it. Without groups it is always "complete"."""
    if given.pooling == "partial" and len(groups) < 2:
        raise ModelError("Partial pooling needs group=, and two groups or more.")
    return "complete" if given.group is None else given.pooling


def _read_population(
    given: CohortArguments, states: list[str], formulas: dict[str, str], targets: Targets
) -> tuple[Population, pd.DataFrame | None]:
    """Return the population, and the columns of the user's `covariates` that a saved fit keeps."""
    texts, groups = list(formulas.values()), targets.groups
    initial = read_initial(given.initial, states, groups, given.column)
    history, kept = read_history(given.covariates, texts, groups, given.column)
    timing = read_timing(bool(given.continuous), needed_columns(texts), targets.time.max())
    return Population(groups, given.column, initial, history, timing, kept), kept


class CohortModel(CalibratedModel[CohortFit["CohortModel"]]):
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
        `sd`, or `lower` and `upper`, may stand for `se`. Counts with one label in `followed` are
        of the same people over time.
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

    _arguments_class = CohortArguments

    def __init__(
        self,
        matrix: Matrix,
        formulas: Formulas,
        *,
        initial: InitialShares,
        targets: Table,
        covariates: Table | None = None,
        link: Links = None,
        group: str | None = None,
        pooling: str = "none",
        continuous: bool = False,
        dispersion: str | None = None,
        tunnels: Tunnels = None,
        shared: Mapping[str, Iterable[Arrows]] | None = None,
    ) -> None:
        arguments = CohortArguments(
            matrix, formulas, initial, targets, covariates, link, group, pooling, continuous,
            dispersion, tunnels, shared, LATEST_RULES,
        )  # fmt: skip
        self._set_up(arguments, None)

    def _set_up(self, given: CohortArguments, learned: Learned) -> None:
        check_choice("pooling", given.pooling, ["none", "complete", "partial"])
        check_choice("dispersion", given.dispersion, [None, "estimate"])
        states, matrix = matrices.read_square(given.matrix, "matrix")
        formulas = by_arrow(given.formulas, "formulas")
        diagram = declare(states, matrix, formulas, given.link, given.tunnels, given.continuous)
        targets = read_targets(given.targets, diagram, given.column)
        pooling = _read_pooling(given, targets.groups)
        population, covariates = _read_population(given, states, formulas, targets)
        schedule = population.schedule(targets)
        table = in_tunnels(schedule.table, diagram.caps.max() + 1)
        design = Design(formulas, table, given.shared, learned)
        if design.penalties and pooling == "partial":
            raise ModelError("Smooth terms need pooling='none' or 'complete'.")

        chain = LinkedChain(diagram, design.all_entries, targets.counted, bool(len(design.offsets)))
        self._runner = Runner(chain, design, population)
        if self._runner.changes_within_steps:
            features = Features.of(formula_trees(design, formulas), ["time"])
            guess = np.zeros(len(design.names))
            self._runner = with_target_steps(
                self._runner, features, guess, given.rules, given.edges
            )
            schedule = self._runner.population.schedule(targets)
        self._calibration = Calibration(
            targets=targets,
            whole=Problem.of(self._runner, schedule, targets),
            coefficients=Coefficients.of(design, diagram.expert_levels),
            pooling=pooling,
            dispersed=bool(given.dispersion),
        )
        self._arguments = dataclasses.replace(
            given,
            matrix=matrices.labelled(matrix, states),
            initial=plain_initial(given.initial),
            targets=targets.frame,
            covariates=covariates,
            edges=self._runner.edges,
        )
        warn_of_idle_dispersion(given.dispersion, targets)
        self._fit_class = CohortFit if pooling == "complete" else GroupedCohortFit
        self._record_class = CohortRecord if pooling == "complete" else GroupedRecord
        self.states, self.groups, self.pooling = states, targets.groups, pooling
        self.parameter_names = design.names

    def _decoded(self, content: Saved, known: dict[str, Any]) -> CohortFit["CohortModel"]:
        """Rebuild a saved fit, which may be the fit of one group that `fit.group(name)` gave."""
        if "members" not in content["details"]:
            return super()._decoded(content, known)
        known = known | self._fitted_with() | {"declared": content["model"]}
        return CohortFit(self, CohortRecord.decode(content["details"], **known))

    def fit(
        self,
        method: str = "gauss-newton",
        start: Params | None = None,
        executor: Executor | None = None,
        *,
        starts: int = 1,
        seed: Seed = 0,
        smoothing: Smoothing = "perf",
        fixed: Params | None = None,
    ) -> CohortFit["CohortModel"]:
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
            How smooths are tuned: by an estimate of AIC, by marginal likelihood, or by fixed
            values for each term.
        fixed : dict, optional
            Coefficients to hold at these values, in every group. If all are held, the fit's
            questions answer at those values.

        Returns
        -------
        CohortFit
            With `group=`, unless pooling is "complete", it is a `GroupedCohortFit`, which has a set
            of coefficients for each group.
        """
        check_choice("method", method, METHODS)
        first = self._calibration.read({} if start is None else start, "start")
        return self._fit(
            first, fixed, whole_number("starts", starts), seed, method, smoothing, executor
        )

    def __repr__(self) -> str:
        size = f"{len(self._calibration.targets.row):,} targets"
        if self._runner.population.group_column:
            size += f", {len(self.groups):,} groups (pooling {self.pooling!r})"
        lines = [f"CohortModel: {size}, states {listing(self.states, 100)}"]
        links = self._runner.chain.diagram.links
        for (name, formula), link in zip(self._design.formulas.items(), links, strict=True):
            lines.append(f"  {name} ~ {LINKS[link]}({formula})")
        lines += self._calibration.coefficients.describe()
        if self.pooling == "partial":
            between = partial_pooling.BETWEEN_SD
            lines.append(f"  those are for the means; each spread ~ HalfNormal({between})")
        return "\n".join(lines + self._noise_priors())
