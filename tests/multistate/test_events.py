"""Event histories give events over exposure."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pmc_markov as pmm

WIDE = pd.DataFrame(
    {
        "id": [1, 2, 3, 4, 5],
        "ill_at": [2, 4, 3, 6, 1],
        "ill": [1, 0, 1, 0, 1],
        "end": [5, 4, 3, 6, 7],
        "died": [1, 1, 1, 0, 0],
        "sex": list("fmfmf"),
    }
)
EVENTS = {"b": ("ill_at", "ill"), "c": ("end", "died")}
STAYS = pd.DataFrame(
    [
        *[(1, 0, 2, "a", "b"), (1, 2, 5, "b", "c"), (2, 0, 4, "a", "c"), (3, 0, 3, "a", "b")],
        *[(3, 3, 3, "b", "c"), (4, 0, 6, "a", None), (5, 0, 1, "a", "b"), (5, 1, 7, "b", "b")],
    ],
    columns=["id", "start", "stop", "source", "target"],
).merge(WIDE[["id", "sex"]])
NAMES = {"subject": "id", **{name: name for name in ["start", "stop", "source", "target"]}}


def test_three_layouts_give_one_table():
    table = pmm.visits_from_events(WIDE, subject="id", first="a", events=EVENTS)
    fit = pmm.MultiStateModel(
        ["a -> b", "a -> c", "b -> c"], table, subject="id", time="time", state="state",
        exact_times=True,
    ).fit()  # fmt: skip
    assert_allclose(np.exp(fit.params), [3 / 16, 1 / 16, 2 / 9], rtol=1e-4)
    pd.testing.assert_frame_equal(pmm.visits_from_stays(STAYS, **NAMES), table)
    at_risk = pd.DataFrame({"source": list("aab"), "to": list("bcc"), "trans": [1, 2, 3]})
    long = STAYS.merge(at_risk).assign(
        status=lambda d: 1 * (d.target == d.to), target=lambda d: d.to
    )
    found = pmm.visits_from_stays(long.drop(columns="to"), **NAMES, status="status")
    pd.testing.assert_frame_equal(found, table)


def test_histories_that_do_not_join_up_are_refused():
    with pytest.raises(pmm.DataError, match="did not end then"):
        pmm.visits_from_stays(STAYS.replace({"start": {2: 2.5}}), **NAMES)
    with pytest.raises(pmm.DataError, match="did not end there"):
        pmm.visits_from_stays(STAYS.assign(source="a"), **NAMES)
    with pytest.raises(pmm.DataError, match="after follow-up ended"):
        pmm.visits_from_events(WIDE.assign(end=2), subject="id", first="a", events=EVENTS)
    with pytest.raises(pmm.DataError, match="one row"):
        pmm.visits_from_events(WIDE.assign(id=1), subject="id", first="a", events=EVENTS)
