"""Made-up data for examples. None of it describes real people or places."""

import numpy as np
import pandas as pd

from pmc_markov.core.limits import whole_number
from pmc_markov.core.types import Labels, Seed
from pmc_markov.tables.states import as_list


def simulated_study(subjects: int = 500, seed: Seed = 0) -> pd.DataFrame:
    """A simulated study of illness and death, with visits about yearly for ten years.

    `age` is the age at entry. At 60, the yearly rates are 0.12 (well -> ill), 0.03 (well -> dead)
    and 0.2 (ill -> dead); each year of age adds 0.04, 0.06 and 0.02 to their logarithms. Deaths
    have exact times.

    Returns
    -------
    pandas.DataFrame
        A row for each visit or death, with the columns `subject`, `years`, `state` ("well", "ill"
        or "dead") and `age`.
    """
    random = np.random.default_rng(seed)
    count = whole_number("subjects", subjects)
    age = random.normal(60, 8, count).round()
    rates = np.array([0.12, 0.03, 0.2]) * np.exp(np.outer(age - 60, [0.04, 0.06, 0.02]))
    onset, early, survival = (random.exponential(size=rates.shape) / rates).T
    death = np.where(early < onset, early, onset + survival)[:, None]
    delays = np.c_[np.zeros(count), random.uniform(-0.3, 0.3, (count, 10))]
    visits = np.round(np.arange(11) + delays, 2)
    kept = np.c_[visits < death, death < visits[:, -1:]]
    state = np.c_[np.where(visits < onset[:, None], "well", "ill"), np.full(count, "dead")]
    who = np.nonzero(kept)[0]
    years = np.c_[visits, death][kept]
    return pd.DataFrame({"subject": who + 1, "years": years, "state": state[kept], "age": age[who]})


def simulated_opioid_covariates(counties: Labels | None = None, seed: Seed = 0) -> pd.DataFrame:
    """Simulated stand-ins for the opioid model's covariates, whose real values are not public.

    Each covariate has mean 0 and sd 1. With a list of `counties`, each county gets separate values.

    Returns
    -------
    pandas.DataFrame
        A row for each of 12 years, with the columns `time` (0, 12, ... months), `fentanyl`,
        `naloxone`, `prescribing` and `buprenorphine`. With `counties`, there are 12 rows for each,
        and a first column `county`.
    """
    random = np.random.default_rng(seed)
    year = np.arange(12.0)
    names = as_list(counties)
    turn = random.normal(0, 0.7, (4, max(len(names), 1), 1))
    trends = {
        "fentanyl": np.tanh((year - 8 - turn[0]) / 2),
        "naloxone": np.exp((year - 10) / (2.5 * np.exp(0.2 * turn[1]))),
        "prescribing": -(((year - 4.5 - turn[2]) / 4) ** 2),
        "buprenorphine": np.sqrt(year + np.exp(turn[3])) / 1.5,
    }
    table = pd.DataFrame({"time": np.tile(12 * np.arange(12), turn.shape[1])})
    for name, trend in trends.items():
        values = trend + random.normal(0, 0.15, trend.shape)
        values -= values.mean(axis=1, keepdims=True)
        table[name] = (values / values.std(axis=1, keepdims=True)).ravel().round(4)
    if names:
        table.insert(0, "county", np.repeat(names, 12))
    return table
