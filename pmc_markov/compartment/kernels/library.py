"""The names that a model's generated code may use."""

from pmc_markov.compartment.kernels import draws
from pmc_markov.compartment.kernels.batches import SIZE, draw_exits, new_batch
from pmc_markov.compartment.kernels.weighing import GRADIENT, new_cloud, observe
from pmc_markov.compute import random_kernels
from pmc_markov.compute.jit import inner, kernel

__all__ = [
    "GRADIENT",
    "SIZE",
    "draw_exits",
    "draws",
    "inner",
    "kernel",
    "new_batch",
    "new_cloud",
    "observe",
    "random_kernels",
]
