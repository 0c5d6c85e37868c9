"""The names that a model's generated code may use."""

from pmc_markov.compartment.kernels import coupling, draws
from pmc_markov.compartment.kernels.coupling import Transfer
from pmc_markov.compute import elementary as f, lane_streams
from pmc_markov.compute.jit import inlined, reusable
from pmc_markov.compute.lanes import align_stack, as_lanes, fill

__all__ = [
    "Transfer",
    "align_stack",
    "as_lanes",
    "coupling",
    "draws",
    "f",
    "fill",
    "inlined",
    "lane_streams",
    "reusable",
]
