"""A PyMC model's log densities as functions of one vector, for steps that take no gradient.

A *point* is PyMC's dict of every value variable, the filter's seed included. A *position* is the
values of only the variables that the sampler moves, joined into one vector.
"""

from collections.abc import Callable

import numpy as np

from pmc_markov.core.types import Array
from pmc_markov.graph.types import PyMCModel, Tensor
from pmc_markov.graph.versions import pm
from pmc_markov.inference.optimise.differences import Stencil

Point = dict[str, Array]
_STEP = 1e-6


class Densities:
    """The compiled log densities of a model, for a sampler that moves the variables `moving`.

    `guided` and `params_slope` need `with_params`, and a model whose variable `params` holds the
    likelihood's parameters.
    """

    def __init__(self, model: PyMCModel, moving: list[Tensor], with_params: bool) -> None:
        self._names = [variable.name for variable in model.value_vars]
        self._moving = [variable.name for variable in moving]
        options = {"inputs": model.value_vars, "on_unused_input": "ignore"}
        self._whole = pm.pytensorf.compile(outputs=model.logp(), **options)
        if with_params:
            outputs = [*model.replace_rvs_by_values([model["params"]]), model.varlogp]
            self._params_and_prior = pm.pytensorf.compile(outputs=outputs, **options)

    def position(self, point: Point) -> Array:
        """Return a point's moving variables as one vector."""
        return np.concatenate([np.ravel(point[name]) for name in self._moving]).astype(float)

    def moved(self, point: Point, position: Array) -> Point:
        """Return a copy of a point, whose moving variables are taken from `position`."""
        point, first = dict(point), 0
        for name in self._moving:
            old = np.asarray(point[name])
            point[name] = position[first : first + old.size].reshape(old.shape).astype(old.dtype)
            first += old.size
        return point

    def whole(self, point: Point) -> float:
        """Return the log posterior density at a point, with the filter run at the point's seed."""
        return float(self._whole(*(point[name] for name in self._names)))

    def _params_and_priors(self, point: Point, positions: Array) -> tuple[Array, Array]:
        """Return the parameters (positions, parameters) and the log prior (positions,)."""
        points = [self.moved(point, position) for position in positions]
        results = [self._params_and_prior(*(each[name] for name in self._names)) for each in points]
        params, priors = zip(*results, strict=True)
        return np.array(params), np.array(priors)

    def guided(self, guide: Callable[[Array], Array], point: Point, positions: Array) -> Array:
        """Return the log posterior at each position, with `guide` in place of the filter.

        `guide` maps (positions, parameters) to an approximate log-likelihood for each position.
        """
        params, prior = self._params_and_priors(point, positions)
        return guide(params) + prior

    def params_slope(self, point: Point) -> Array:
        """Return the Jacobian of the parameters by the position, as (parameters, position)."""
        step = max(_STEP, *(np.finfo(point[name].dtype).eps ** 0.5 for name in self._moving))
        stencil = Stencil.about(self.position(point), step)
        return stencil.slopes(self._params_and_priors(point, stencil.sides)[0]).T
