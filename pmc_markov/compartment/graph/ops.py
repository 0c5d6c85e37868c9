"""A model's generated kernels as Ops.

Inputs are the timeline, theta, (seed, particles) and alpha.
"""

from typing import Any

import pytensor.tensor as pt

from pmc_markov.compartment.graph.sampler import warn_of_plain_nuts
from pmc_markov.compartment.kernels import library
from pmc_markov.compartment.kernels.weighing import Timeline
from pmc_markov.expressions import generated
from pmc_markov.graph.op import KernelOp
from pmc_markov.graph.types import Tensor


class _Generated(KernelOp):
    __props__ = ("source",)
    record = Timeline

    def __init__(self, source: str) -> None:
        self.source = source

    def kernel(self) -> Any:
        return generated.load(self.source, library).whole

    def __str__(self) -> str:
        return type(self).__name__


class ParticleFilter(_Generated):
    """Each row's conditional log-likelihood, and an estimate of its true gradient."""

    output_ndims = (1, 2)

    def shapes(self, *shapes: Any) -> list[tuple[Any, ...]]:
        rows = Timeline(*shapes[:-3]).observed[0]
        return [(rows,), (rows, shapes[-3][0])]

    def vjp(self, inputs: list[Tensor], outputs: list[Tensor], bars: list[Tensor]) -> list[Tensor]:
        if bars[1] is not None:
            raise NotImplementedError(
                "A particle filter has no second derivative. Use fit() for standard errors."
            )
        warn_of_plain_nuts()
        slopes = pt.nan_to_num(outputs[1], posinf=0, neginf=0)
        return [(bars[0][:, None] * slopes).sum(axis=0), None, None]


class SimulatedRows(_Generated):
    """One draw of all the observations."""

    output_ndims = (2,)

    def shapes(self, *shapes: Any) -> list[tuple[Any, ...]]:
        return [tuple(Timeline(*shapes[:-3]).observed)]
