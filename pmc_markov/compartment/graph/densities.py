"""A PyMC model's densities as functions of one vector, for steps that take no gradient."""

from collections.abc import Callable

import numpy as np

from pmc_markov.core.types import Array
from pmc_markov.graph.types import PyMCModel, Tensor
from pmc_markov.graph.versions import pm
from pmc_markov.inference.optimise.differences import Stencil

Point = dict[str, Array]
_STEP = 1e-6


class Densities:
    """A *position* is the values of the `moving` variables, end to end."""

    def __init__(self, model: PyMCModel, moving: list[Tensor], with_params: bool) -> None:
        self._names = [variable.name for variable in model.value_vars]
        self._moving = [variable.name for variable in moving]
        options = {"inputs": model.value_vars, "on_unused_input": "ignore"}
        self._whole = pm.pytensorf.compile(outputs=model.logp(), **options)
        if with_params:
            outputs = [*model.replace_rvs_by_values([model["params"]]), model.varlogp]
            self._params_and_prior = pm.pytensorf.compile(outputs=outputs, **options)

    def position(self, point: Point) -> Array:
        """A point's moving variables as one vector."""
        return np.concatenate([np.ravel(point[name]) for name in self._moving]).astype(float)

    def moved(self, point: Point, position: Array) -> Point:
        """A point, with another position."""
        point, first = dict(point), 0
        for name in self._moving:
            old = np.asarray(point[name])
            point[name] = position[first : first + old.size].reshape(old.shape).astype(old.dtype)
            first += old.size
        return point

    def whole(self, point: Point) -> float:
        """The log posterior, with the filter at the point's seed."""
        return float(self._whole(*(point[name] for name in self._names)))

    def _each(self, point: Point, positions: Array) -> tuple[Array, Array]:
        points = [self.moved(point, position) for position in positions]
        results = [self._params_and_prior(*(each[name] for name in self._names)) for each in points]
        return np.array([result[0] for result in results]), np.array(
            [result[1] for result in results]
        )

    def guided(self, guide: Callable[[Array], Array], point: Point, positions: Array) -> Array:
        """The log posterior at some positions, with `guide` in place of the filter."""
        params, prior = self._each(point, positions)
        return guide(params) + prior

    def params_slope(self, point: Point) -> Array:
        """The Jacobian of the parameters by the position."""
        step = max(_STEP, *(np.finfo(point[name].dtype).eps ** 0.5 for name in self._moving))
        stencil = Stencil.about(self.position(point), step)
        return stencil.slopes(self._each(point, stencil.sides)[0]).T
