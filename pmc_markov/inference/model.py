"""The base class of every family's models: `to_pymc`, `sample`, `from_idata` and saving.

A *family* is one kind of model, such as multi-state or compartment models. A fit keeps its state in
a *record*. Throughout, the array `fixed` has the value of each parameter that is held, and NaN for
each that is free.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable, Iterator, KeysView, Mapping, ValuesView
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from pmc_markov import tables
from pmc_markov.core.errors import DataError, ModelError, listing
from pmc_markov.core.silence import ignoring
from pmc_markov.core.types import Array, Options, Params, Saved, Seed
from pmc_markov.graph.types import Groups, InferenceData, PyMCModel
from pmc_markov.inference.estimate import Estimate, Score, from_draws
from pmc_markov.inference.fit import Fit, read_saved
from pmc_markov.inference.parameters import Priors, read_fixed
from pmc_markov.inference.record import Chains, Record

if TYPE_CHECKING:
    from pmc_markov.graph.sampling import Sampler

# The rules by which a new model reads its times and rows. A saved one keeps those that it had.
LATEST_RULES = 4
FIRST_RULES_WITH_EVENTS = 4  # from these on, a likelihood's steps heed every event in the rates
_SCORED = 500  # the most draws used for a mean log-likelihood, if a posterior has no such group
Learned = Saved | None  # what a model's terms learned from the data, such as knots


def _copied(value: Any) -> Any:
    """A deep copy of plain containers, in which an iterator is a list that can be read again."""
    if isinstance(value, dict):
        return {key: _copied(item) for key, item in value.items()}
    if isinstance(value, Iterator | list | KeysView | ValuesView):
        return [_copied(item) for item in value]
    return copy.deepcopy(value) if isinstance(value, set | np.ndarray | pd.Series) else value


@dataclass(frozen=True)
class Arguments:
    """A constructor's arguments, which are what a saved fit holds of its model.

    Each family's subclass has them as fields. One added later needs a default, for old files.
    """

    def __post_init__(self) -> None:
        # Copies, so that the user's later changes cannot reach the model. Tables are cut down to
        # the columns in use, and copied then.
        for name, value in vars(self).items():
            object.__setattr__(self, name, _copied(value))


FitType = TypeVar("FitType", bound=Fit)


class Model(Generic[FitType]):
    """A base that gives `to_pymc`, `sample` and saving, from a few hooks."""

    _fit_class: type[Any]  # the class of `FitType`, which mypy cannot match to a generic one
    _record_class: type[Record]
    _arguments_class: ClassVar[type[Arguments]]
    _target_accept = 0.9
    _observed_name: ClassVar[str]  # the name of the observed variable in `to_pymc`
    _dense = False  # whether NUTS must learn a full mass matrix, with no whitening to rely on
    _arguments: Any  # an `_arguments_class`, as plain data

    parameter_names: list[str]

    def _set_up(self, arguments: Any, learned: Learned) -> None:
        """Check the arguments, and keep the records that are made from them.

        `learned` is None for a new model. A saved one passes what `_learned` gave.
        """
        raise NotImplementedError

    def _learned(self) -> Learned:
        """What the terms learned from the data, such as knots, which must never be found anew."""
        return None

    def _fitted_with(self) -> Options:
        """The fields of a fit's record that come from the model, as it now is."""
        raise NotImplementedError

    def _result(self, estimate: Estimate, fixed: Array, **results: Any) -> FitType:
        """Make a fit of this model. `results` are the other fields of its record."""
        known = self._fitted_with() | {"declared": self._saved()} | results
        return self._fit_class(self, self._record_class.of(estimate=estimate, fixed=fixed, **known))

    def _build(self, priors: Priors, fixed: Array) -> None:
        """Add the priors and the likelihood to the current PyMC model."""
        raise NotImplementedError

    def _posterior(self, groups: Groups, fixed: Array) -> FitType:
        """Make a fit from a posterior's groups. A family scores them, then calls `_sampled`."""
        raise NotImplementedError

    def to_pymc(self, priors: Priors = None, *, fixed: Params | None = None) -> PyMCModel:
        """This model's likelihood as a PyMC model, whose variable `params` holds the parameters.

        Parameters
        ----------
        priors : dict or "flat", optional
            By default weakly informative, as `print(model)` shows. A dict such as
            `{name: pm.Normal.dist(0, 1)}` replaces some of them. With "flat", the mode is the
            estimate of `fit()`.
        fixed : dict, optional
            Parameters to hold at these values.

        Returns
        -------
        pymc.Model
            A new model, in which the Deterministic `params` has the last dim `parameter`.
        """
        return self._pymc(priors, read_fixed(fixed, self.parameter_names))

    def _refuse_fixed_priors(self, priors: Priors, fixed: Array) -> None:
        held = np.array(self.parameter_names)[~np.isnan(fixed)]
        if both := [name for name in held if isinstance(priors, Mapping) and name in priors]:
            raise ModelError(f"{listing(both)} cannot both be fixed and have a prior.")

    def _pymc(self, priors: Priors, fixed: Array, **options: Any) -> PyMCModel:
        """Build a new PyMC model. `options` are passed to the family's `_build`."""
        from pmc_markov.graph.versions import new_model

        self._refuse_fixed_priors(priors, fixed)
        with new_model({"parameter": self.parameter_names}) as model:
            self._build(priors, fixed, **options)
        return model

    def sample(
        self,
        draws: int = 1000,
        *,
        priors: Priors = None,
        seed: Seed = None,
        fixed: Params | None = None,
        **kwargs: Any,
    ) -> FitType:
        """Sample the posterior, and check the chains.

        Most multi-state models use steered Hamiltonian Monte Carlo, and the rest NUTS. Both are
        exact, and the printed fit says which ran. Tuning is short at first. If the checks then
        fail, the chains are run again with more care, unless you set `tune` or ask for fewer than
        500 draws.

        Parameters
        ----------
        draws : int
            Draws in each chain; there are four chains by default.
        priors : dict or "flat", optional
            By default weakly informative. A dict such as `{name: pm.Normal.dist(0, 1)}` replaces
            some of them.
        seed : int or Generator, optional
        fixed : dict, optional
            Parameters to hold at these values.
        **kwargs
            `tune`, `chains`, `cores`, `progressbar` and `random_seed` are as for `pm.sample`. Any
            other, such as `nuts_sampler` or `target_accept`, selects NUTS and is passed to it.

        Returns
        -------
        Fit
            A posterior, of this family's class of fit. Its `idata` has the draws.
        """
        from pmc_markov.graph.samplers import nuts
        from pmc_markov.graph.sampling import check_length, is_plain, sample_checked
        from pmc_markov.graph.versions import double_precision

        check_length(draws, kwargs, len(self.parameter_names))
        held = read_fixed(fixed, self.parameter_names)
        self._refuse_fixed_priors(priors, held)
        dense = self._dense or (isinstance(priors, Mapping) and bool(priors))
        build = functools.partial(self._pymc, priors, held)
        with double_precision():
            samplers = self._fast_samplers(priors, held) if is_plain(draws, kwargs) else []
            samplers.append(nuts(build, kwargs, self._target_accept, dense, self._is_whitened))
            return self._posterior(sample_checked(samplers, draws, seed, kwargs), held)

    def _fast_samplers(self, priors: Priors, fixed: Array) -> list["Sampler"]:
        """Any samplers of the family's that are worth a try before NUTS."""
        return []

    @property
    def _is_whitened(self) -> bool:
        """Whether the sampler's coordinates make the posterior nearly a standard normal."""
        return False

    def _sampled(
        self,
        groups: Groups,
        score: Score,
        fixed: Array,
        advice: str | None = None,
        **results: Any,
    ) -> FitType:
        """Check the chains, and make their fit. `score` is at the posterior median."""
        from pmc_markov.graph.sampling import check_chains

        checks = check_chains(groups, advice)
        samples = groups["posterior"]["params"].to_numpy()
        samples = samples.reshape(*samples.shape[:2], -1)
        names = self.parameter_names * (samples.shape[-1] // len(self.parameter_names))
        estimate = from_draws(names, samples, score)
        estimate = dataclasses.replace(estimate, converged=not checks.problems())
        chains = Chains(groups, checks.r_hat, checks.ess)
        return self._result(estimate, fixed, chains=chains, **results)

    def from_idata(self, idata: InferenceData, name: str | None = None) -> FitType:
        """A fit from draws that you made, by any PyMC method. It answers the usual questions.

        Parameters
        ----------
        idata : InferenceData or DataTree
            With a posterior of `to_pymc()`, or of your own model that called `observe`.
        name : str, optional
            The one that was given to `observe`.

        Returns
        -------
        Fit
            A posterior of this family. If `observe` was given paths of tensors, each of their rows
            is a parameter, such as `beta[0]`.
        """
        from pmc_markov.inference.graph.draws import drawn_parameters

        model = self._as_observed(drawn_parameters(idata, name))
        return model._from_draws(idata, name)  # noqa: SLF001 (it is of this class)

    def _as_observed(self, drawn: list[str]) -> Self:
        """The model that `observe` used, given the names of the parameters that were `drawn`.

        It is this model, unless `observe` was given paths of tensors, whose rows are parameters.
        """
        return self

    def _from_draws(self, idata: InferenceData, name: str | None) -> FitType:
        """Make a fit from the user's draws. A parameter that never varies counts as fixed."""
        from pmc_markov.inference.graph.draws import groups_of_model

        groups = groups_of_model(idata, name, self.parameter_names, self._observed_names(name))
        draws = groups["posterior"]["params"].values.reshape(-1, len(self.parameter_names))
        return self._posterior(groups, np.where(np.ptp(draws, axis=0) == 0, draws[0], np.nan))

    def _observed_names(self, name: str | None) -> list[str]:
        """The names of the observed variables that `observe(name)` adds, or else `to_pymc`."""
        return [name or self._observed_name]

    def _saved(self) -> Saved:
        """The model as a saved file holds it: its arguments, and what its terms learned."""
        return {"arguments": vars(self._arguments), "learned": self._learned()}

    @classmethod
    def _restore(cls, saved: Saved) -> Self:
        """Rebuild a saved model by the constructor's steps, so that it passes the same checks."""
        model: Self = cls.__new__(cls)
        with ignoring(), tables.restoring():
            model._set_up(cls._arguments_class(**saved["arguments"]), saved["learned"])
        return model

    def _decoded(self, content: Saved, known: Options) -> FitType:
        """The fit in a file's `content`. `known` are the fields that every record has."""
        known = known | self._fitted_with() | {"declared": content["model"]}
        return self._fit_class(self, self._record_class.decode(content["details"], **known))

    @classmethod
    def _reopen(cls, content: Saved, given: "Model | None") -> FitType | None:
        """Rebuild the fit in a file, attached to the model `given` or else to the saved one.

        Returns None if `given` differs from the saved model in its class or its parameters.
        """
        saved = cls._restore(content["model"])
        names = saved.parameter_names
        known = read_saved(content, len(names))
        if not set(known["estimate"].names) <= set(names):
            raise DataError("its estimates do not match its model")
        if given is not None and (type(given) is not cls or given.parameter_names != names):
            return None
        return (given or saved)._decoded(content, known)  # noqa: SLF001 (it is of this class)


def posterior_median(groups: Groups) -> Array:
    """The median of `params` over the chains and draws."""
    return np.median(groups["posterior"]["params"], axis=(0, 1))


def posterior_score(
    log_likelihood: Callable[[Array], float], groups: Groups, observations: float
) -> Score:
    """Score a posterior by the log-likelihood at its median.

    The effective number of parameters is twice the amount by which that exceeds the posterior mean
    of the log-likelihood.
    """
    at_median = log_likelihood(posterior_median(groups))
    if "log_likelihood" in groups:
        pointwise = groups["log_likelihood"].values()
        average = sum(float(terms.mean(["chain", "draw"]).sum()) for terms in pointwise)
    else:
        draws = groups["posterior"]["params"].values
        draws = draws.reshape(-1, *draws.shape[2:])
        average = float(np.mean([log_likelihood(x) for x in draws[:: 1 + len(draws) // _SCORED]]))
    return Score(at_median, 2 * (at_median - average), observations)
