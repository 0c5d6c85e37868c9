"""A PyMC model's log densities as functions of one vector, for steps that take no gradient.

A *point* is PyMC's dict of every value variable, the filter's seed included. A *position* is the
values of only the variables that the sampler moves, joined into one vector.
"""

import numpy as np

from pmc_markov.core.types import Array
from pmc_markov.graph.types import PyMCModel, Tensor
from pmc_markov.graph.versions import pm
from pmc_markov.inference.optimise.differences import Stencil

Point = dict[str, Array]
_STEP = 1e-6


class Densities:
    """The compiled log densities of a model, for a sampler that moves the variables `moving`.

    `params_slope` needs `with_params`, and a model whose variable `params` holds the likelihood's
    parameters.
    """

    def __init__(self, model: PyMCModel, moving: list[Tensor], with_params: bool) -> None:
        self._names = [variable.name for variable in model.value_vars]
        self._moving = [variable.name for variable in moving]
        options = {"inputs": model.value_vars, "on_unused_input": "ignore"}
        self._whole = pm.pytensorf.compile(outputs=model.logp(), **options)
        if with_params:
            (params,) = model.replace_rvs_by_values([model["params"]])
            self._params = pm.pytensorf.compile(outputs=params, **options)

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

    def params_slope(self, point: Point) -> Array:
        """Return the Jacobian of the parameters by the position, as (parameters, position)."""
        step = max(_STEP, *(np.finfo(point[name].dtype).eps ** 0.5 for name in self._moving))
        stencil = Stencil.about(self.position(point), step)
        sides = [self.moved(point, position) for position in stencil.sides]
        params = [self._params(*(side[name] for name in self._names)) for side in sides]
        return stencil.slopes(np.array(params)).T
