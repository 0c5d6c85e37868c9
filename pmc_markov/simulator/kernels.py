"""The names that the generated code of `gillespie` may use."""

from pmc_markov.compute import elementary as f, random_kernels
from pmc_markov.compute.jit import kernel

__all__ = ["f", "kernel", "random_kernels"]
