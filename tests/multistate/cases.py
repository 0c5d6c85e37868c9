"""Models that several test files use."""

import pmc_markov as pmm

CAV_ARROWS = ["1 -> 2", "1 -> 4", "2 -> 1", "2 -> 3", "2 -> 4", "3 -> 2", "3 -> 4"]
CAV = {"subject": "PTNUM", "time": "years", "state": "state"}
ILLNESS = ["1 -> 2", "1 -> 3", "2 -> 3"]
SPLINE = "s(years, bs='cr', k=10) + dage + pdiag"
ARROWS = ["well -> ill", "well -> dead", "ill -> dead"]
STUDY = {"subject": "subject", "time": "years", "state": "state", "exact_entry": ["dead"]}


def study_model(data=None, formula="age", **options):
    data = pmm.datasets.simulated_study(300) if data is None else data
    return pmm.MultiStateModel(dict.fromkeys(ARROWS, formula), data=data, **(STUDY | options))


def transplant_model(data, formula=SPLINE, **options):
    options = CAV | {"exact_entry": [3], "max_step": None} | options
    return pmm.MultiStateModel(dict.fromkeys(ILLNESS, formula), data=data, **options)
