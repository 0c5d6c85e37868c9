"""Example data: other projects' files, tables printed in papers, and simulated stand-ins.

Files are read from the folder in `PMC_MARKOV_DATA` if that is set, else from a cache, else
downloaded once and checked against their SHA-256. The other tables need no network.
"""

from pmc_markov.datasets.downloaded import (
    cav,
    cav_illness_death,
    daily_cases,
    fev,
    hagelloch,
    hepatitis_a,
    measles,
    psor,
)
from pmc_markov.datasets.printed import boarding_school, hiv_counts, opioid_initial, opioid_matrix
from pmc_markov.datasets.simulated import simulated_opioid_covariates, simulated_study

__all__ = [
    "boarding_school",
    "cav",
    "cav_illness_death",
    "daily_cases",
    "fev",
    "hagelloch",
    "hepatitis_a",
    "hiv_counts",
    "measles",
    "opioid_initial",
    "opioid_matrix",
    "psor",
    "simulated_opioid_covariates",
    "simulated_study",
]
