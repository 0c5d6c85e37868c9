"""Options in pairs, against a plain simulator. The benchmark `multistate.pairs` runs them all."""

import numpy as np
import pytest

from tests.multistate import studies

SAMPLE = np.random.default_rng(0).choice(len(studies.PAIRS), 8, replace=False)
NEWEST = [("sojourn", "outcomes"), ("exact_times", "sojourn"), ("misclassified", "late_entry")]


@pytest.mark.slow
@pytest.mark.parametrize("options", [studies.PAIRS[k] for k in SAMPLE] + NEWEST, ids="+".join)
def test_fits_questions_and_draws_agree_with_counting(options, uncompiled):
    errors = studies.check(options, 3000, seed=1)
    assert max(errors.values()) < 4, errors
