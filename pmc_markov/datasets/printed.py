"""Small tables typed in from the papers that print them."""

import pandas as pd

_OPIOID_STATES = ["NU", "PU", "MU", "OUD", "T", "OD", "RD"]


def _square(rows: list[list[float]], states: list[str]) -> pd.DataFrame:
    return pd.DataFrame(rows, pd.Index(states, name="source"), pd.Index(states, name="target"))


def opioid_matrix() -> pd.DataFrame:
    """Experts' monthly probabilities in a model of opioid use.

    The states are non-use (NU), prescription use (PU), misuse (MU), opioid use disorder (OUD),
    treatment (T), overdose death (OD) and related death (RD). Table 5 of Eskandari et al.,
    "Calibrating covariate-dependent discrete-time Markov chain models of disease progression to
    prevalence target data".

    Returns
    -------
    pandas.DataFrame
        Transition probabilities, with the seven states as both index (`source`) and columns
        (`target`).
    """
    rows = [
        [0.9904, 0.0078, 0.0010, 0.0008, 0, 0, 0],
        [0.8150, 0.1021, 0.0500, 0.0327, 0, 0, 0.0002],
        [0.0390, 0, 0.9378, 0.0230, 0, 0, 0.0002],
        [0.0162, 0, 0.0130, 0.9597, 0.0076, 0.0007, 0.0028],
        [0.0090, 0, 0, 0.0089, 0.9819, 0.0002, 0],
        [0, 0, 0, 0, 0, 1.0, 0],
        [0, 0, 0, 0, 0, 0, 1.0],
    ]
    return _square(rows, _OPIOID_STATES)


def opioid_initial() -> pd.DataFrame:
    """The shares of people in each state of the opioid model, in 14 US counties in 2007.

    The states are those of `opioid_matrix`. From Table 6 of the same paper, by Eskandari et al.

    Returns
    -------
    pandas.DataFrame
        A row for each `county`, from "A" to "N", and a column for each of the seven states.
    """
    living = {
        "A": [0.8873, 0.0056, 0.0379, 0.0646, 0.0046],
        "B": [0.8293, 0.0082, 0.0285, 0.0207, 0.1133],
        "C": [0.8946, 0.0045, 0.0311, 0.0486, 0.0212],
        "D": [0.8750, 0.0093, 0.0403, 0.0653, 0.0101],
        "E": [0.8899, 0.0059, 0.0365, 0.0600, 0.0077],
        "F": [0.8461, 0.0116, 0.0384, 0.0490, 0.0548],
        "G": [0.8668, 0.0082, 0.0370, 0.0547, 0.0333],
        "H": [0.8733, 0.0075, 0.0380, 0.0572, 0.0240],
        "I": [0.8981, 0.0077, 0.0346, 0.0590, 0.0005],
        "J": [0.8838, 0.0087, 0.0387, 0.0644, 0.0044],
        "K": [0.9174, 0.0028, 0.0282, 0.0472, 0.0045],
        "L": [0.8668, 0.0078, 0.0308, 0.0415, 0.0530],
        "M": [0.9006, 0.0059, 0.0339, 0.0570, 0.0026],
        "N": [0.8975, 0.0042, 0.0302, 0.0463, 0.0218],
    }
    rows = [[*shares, 0.0, 0.0] for shares in living.values()]
    return pd.DataFrame(rows, pd.Index(list(living), name="county"), _OPIOID_STATES)


def hiv_counts() -> pd.DataFrame:
    """Yearly moves between three worsening stages of HIV infection (A, B, C) and death (D).

    These are expected counts from the model of Chancellor et al. (1997), PharmacoEconomics 12:54,
    as Ermini Leaf's Study 2 gives them.

    Returns
    -------
    pandas.DataFrame
        Counts of moves, with the four states as both index (`source`) and columns (`target`).
    """
    rows: list[list[float]] = [
        [4494, 1257, 417, 61],
        [0, 1734, 1214, 36],
        [0, 0, 6724, 2240],
        [0] * 4,
    ]
    return _square(rows, ["A", "B", "C", "D"])


def boarding_school() -> pd.DataFrame:
    """Boys `in_bed` with influenza on each `day`, of 763 at an English school in 1978.

    From British Medical Journal 1:587 (1978), as the R package pomp gives them.

    Returns
    -------
    pandas.DataFrame
        A row for each of 14 days, with the columns `day` and `in_bed`.
    """
    in_bed = [1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4]
    return pd.DataFrame({"day": range(1, 15), "in_bed": in_bed})
