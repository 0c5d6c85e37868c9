"""A PyMC model as functions of one vector: its free values, end to end, on their unbounded scale.

A likelihood that can only be estimated is left out of the compiled density. The caller adds a
stand-in for it, so that the rest of the model stays exact.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from pytensor.gradient import NullTypeGradError
from pytensor.graph import ancestors, graph_replace

from pmc_markov.core.errors import DataWarning, ModelError, check_known, listing, warn
from pmc_markov.core.types import Array
from pmc_markov.graph.distribution import Law
from pmc_markov.graph.types import PyMCModel, Tensor
from pmc_markov.graph.versions import pm
from pmc_markov.inference.optimise.mode import Density
from pmc_markov.inference.optimise.noisy import NoisyLikelihood, StandIn

_PRIORS = ("penalty", "_shape_range")  # how the names end of the priors that we add as potentials
_STEPS = {"float64": 1e-4, "float32": 3e-2}  # for finite differences, in standard errors


@dataclass(frozen=True, eq=False)
class NoisyLaw(Law):
    """A distribution whose density can only be estimated, as by a particle filter.

    Its parameters are a vector, and then a seed.
    """

    noisy: Callable[[Array], NoisyLikelihood]  # from the observed values


def _data_potentials(model: PyMCModel) -> list[Tensor]:
    """The potentials that hold one of our likelihoods. A warning names the user's others."""

    def holds_data(potential: Tensor) -> bool:
        nodes = (x.owner for x in ancestors([potential], model.basic_RVs) if x.owner)
        return any(getattr(getattr(n.op, "core_op", n.op), "is_likelihood", False) for n in nodes)

    found = [potential for potential in model.potentials if holds_data(potential)]
    others = [x.name for x in model.potentials if x not in found and not x.name.endswith(_PRIORS)]
    if others and (found or model.observed_RVs):
        warn(
            f"log_likelihood and aic take the potential {listing(others)} for a prior, and leave "
            "it out. If it holds data, make it an observed variable, such as a pm.CustomDist.",
            DataWarning,
        )
    return found


def _joined(likelihoods: list[NoisyLikelihood], sizes: list[int]) -> NoisyLikelihood:
    """The sum of some likelihoods, whose vectors of parameters lie end to end."""
    firsts = np.cumsum([0, *sizes])
    series = [
        part._replace(positions=first + part.positions)
        for likelihood, first in zip(likelihoods, firsts, strict=False)
        for part in likelihood.series
    ]

    def smoothed(theta: Array) -> tuple[float, Array]:
        parts = zip(likelihoods, np.split(theta, firsts[1:-1]), strict=True)
        values, gradients = zip(*(term.smoothed(x) for term, x in parts), strict=True)
        return sum(values), np.concatenate(gradients)

    return NoisyLikelihood(series, smoothed)


def _as_vector(tensors: list[Tensor]) -> Tensor:
    return pt.concatenate([x.ravel() for x in tensors]) if tensors else pt.zeros(0, "float64")


def _shaped_like(usual: Array, given: Array, name: str) -> Array:
    """A starting value, with the shape and the type of the usual one."""
    try:
        value = np.broadcast_to(np.asarray(given, usual.dtype), usual.shape)
    except (TypeError, ValueError):
        raise ModelError(f"start must give {name!r} numbers of shape {usual.shape}.") from None
    if not np.isfinite(value).all():
        raise ModelError(f"start must be finite, unlike {name!r}.")
    return value.copy()


class FlatModel:
    """A PyMC model's log density and variables, compiled as functions of one unbounded vector.

    The density leaves out the transforms' Jacobian, as `pm.find_MAP` does.

    Attributes
    ----------
    free : list
        The free variables, without the seeds of any filters.
    named : list
        The free variables, and then the Deterministics.
    initial : ndarray
        The model's initial point.
    step : float
        The step for finite differences, in standard errors, that suits the model's precision.
    noisy : NoisyLikelihood or None
        The sum of the likelihoods that can only be estimated.
    noisy_count : int
        How many observed values those have.
    """

    def __init__(self, model: PyMCModel) -> None:
        self._model, values = model, model.rvs_to_values
        laws = {rv: getattr(rv.owner.op, "law", None) for rv in model.observed_RVs}
        filters = [rv for rv, law in laws.items() if isinstance(law, NoisyLaw)]
        seeds = set(ancestors([rv.owner.inputs[-1] for rv in filters]))
        self.free = [rv for rv in model.free_RVs if rv not in seeds]
        self.named = [*self.free, *model.deterministics]
        self._values = [values[rv] for rv in self.free]
        discrete = [x.name for x in self._values if x in model.discrete_value_vars]
        if discrete or not self.free:
            raise ModelError(
                "laplace needs free variables that are all continuous; the discrete ones here are "
                f"{listing(discrete)}. Sum them out, fix them with pm.do, or use pm.sample."
            )
        self._point = model.initial_point(random_seed=0)
        self.initial = self._flattened(self._point)
        self.step = max(_STEPS[value.dtype] for value in self._values)

        exact = [rv for rv in model.observed_RVs if rv not in filters]
        data = [*exact, *_data_potentials(model)]
        self._terms = model.logp(data, sum=False) if data else []
        self._exact_parts = [*self.free, *exact, *model.potentials]
        thetas = model.replace_rvs_by_values([rv.owner.inputs[-2] for rv in filters])
        self._theta = theta = _as_vector(thetas)
        self._exact = self._compile_density(jacobian=False)
        self._variables = self._compile([theta, *model.replace_rvs_by_values(self.named)])

        observed = [values[rv].eval(mode="FAST_COMPILE") for rv in filters]
        likelihoods = [rv.owner.op.law.noisy(y) for rv, y in zip(filters, observed, strict=True)]
        sizes = [1 + max(part.positions.max() for part in x.series) for x in likelihoods]
        self.noisy = _joined(likelihoods, sizes) if filters else None
        self.noisy_count = sum(int((~np.isnan(y)).sum()) for y in observed)
        self._no_pull = np.zeros(sum(sizes))

    def _flattened(self, point: Mapping[str, Array]) -> Array:
        """Join the unbounded values of a PyMC point into one vector."""
        return np.concatenate([np.ravel(point[x.name]) for x in self._values]).astype(float)

    def _compile_density(self, jacobian: bool) -> Callable[..., list[Array]]:
        """Compile the log density, leaving out any noisy likelihood.

        The function takes the vector, and a stand-in's gradient in the noisy likelihood's
        parameters. It returns the exact part of the log density, the gradient of the whole, and
        then the pointwise log-likelihoods of each exact data term.
        """
        logp, pull = self._model.logp(self._exact_parts, jacobian=jacobian), pt.dvector("pull")
        # The chain rule takes the stand-in's gradient back from its parameters to the free values.
        whole = logp + (self._theta * pull).sum()
        try:
            gradient = _as_vector(pt.grad(whole, self._values, disconnected_inputs="ignore"))
        except (NotImplementedError, NullTypeGradError) as error:
            raise ModelError(
                "laplace needs the density's gradient, and a part of this model has no gradient. "
                "For a simulator, use its fit()."
            ) from error
        return self._compile([logp, gradient, *self._terms], pull)

    def _compile(self, outputs: list[Tensor], *others: Tensor) -> Callable[..., list[Array]]:
        """Compile `outputs` as a function of the vector and of any `others`.

        The vector has 64 bits, whatever the model's precision.
        """
        vector, first = pt.dvector("values"), 0
        # A Deterministic may read a seed, which then keeps its initial value.
        inputs = {x: pt.constant(self._point[x.name]) for x in self._model.discrete_value_vars}
        for value in self._values:
            start = self._point[value.name]
            piece = vector[first : first + start.size].reshape(start.shape).astype(value.dtype)
            inputs[value], first = value.type.filter_variable(piece), first + start.size
        outputs = graph_replace(outputs, inputs, strict=False)
        arguments = [vector, *others]
        return pm.pytensorf.compile(arguments, outputs, on_unused_input="ignore", random_seed=0)

    def read_start(self, start: Mapping[str, Array]) -> Array:
        """The vector for some variables' values, by name. The others start where the model does.

        An element that lies on a bound starts where the model does too, since no search can
        leave a bound. A transformed value, such as `sigma_log__`, counts only if `sigma` is absent
        or unusable, so that a point which the user has edited means what it seems to.
        """
        model, given = self._model, {}
        known = [*model.named_vars, *(value.name for value in model.value_vars)]
        for name in start:
            check_known(name, known, "start has", "variable of the model")
        if start and not any(x.name in start for x in (*self.free, *self._values)):
            raise ModelError(
                f"start has {listing(start)}, but a search can begin only from values of the free "
                f"variables: {listing(rv.name for rv in self.free)}."
            )
        for rv, usual in zip(self.free, self.variables(self.initial), strict=False):
            if rv.name in start:
                given[rv] = _shaped_like(usual, start[rv.name], rv.name)
        with np.errstate(all="ignore"):
            point = make_initial_point_fn(model=model, overrides=given, return_transformed=True)(0)
        for rv, value in zip(self.free, self._values, strict=True):
            chosen, usual = point[value.name], self._point[value.name]
            if value.name in start and (rv not in given or np.isnan(chosen).any()):
                chosen = _shaped_like(usual, start[value.name], value.name)
            if np.isnan(chosen).any():
                raise ModelError(f"start gives {rv.name!r} a value outside its support.")
            point[value.name] = np.where(np.isinf(chosen), usual, chosen)
        return self._flattened(point)

    def density(self, stand_in: StandIn | None = None, jacobian: bool = False) -> Density:
        """Return a function from the vector to the log density and its gradient.

        `stand_in` replaces any noisy likelihood. With `jacobian`, the transforms' Jacobian is
        included, which gives the posterior that a sampler sees; that version is compiled on each
        call.
        """
        exact = self._compile_density(jacobian=True) if jacobian else self._exact

        def at(x: Array) -> tuple[float, Array]:
            stood_in, pull = stand_in(self.theta(x)) if stand_in else (0.0, self._no_pull)
            value, gradient = exact(x, pull)[:2]
            return float(value) + stood_in, gradient.astype(float)

        return at

    def exact_terms(self, x: Array) -> Array:
        """The pointwise log-likelihoods of all the data whose likelihood is not noisy.

        A variable whose terms are always zero holds no data, as a hidden chain's forecast does not.
        """
        here, at_first = (self._exact(point, self._no_pull)[2:] for point in (x, self.initial))
        pairs = zip(here, at_first, strict=True)
        kept = [terms.ravel() for terms, others in pairs if terms.any() or others.any()]
        return np.concatenate([np.zeros(0), *kept])

    def theta(self, x: Array) -> Array:
        """The parameters of the noisy likelihood, at the vector x."""
        return self._variables(x)[0]

    def variables(self, x: Array) -> list[Array]:
        """The value of each of the `named` variables at the vector x, on its natural scale."""
        return self._variables(x)[1:]
