"""Ways to move one coefficient that do not depend on where a covariate's zero lies.

With age in years, the intercept is the log rate of a newborn. So to move the coefficient of age
alone swings everyone's rate, far beyond what the data allow. A *centred* coefficient is the one
that the model would have if each column were replaced by its residual on the simpler columns that
a shift of origin mixes into it.
"""

import numpy as np

from pmc_markov.core.types import Array
from pmc_markov.formula.design import Design

_MOST_DEGREE, _ROWS_TRIED = 8, 200


def _degrees(design: Design) -> Array:
    """Return each column's degree as a polynomial in the numeric covariates; or 0, if it is none.

    The differences of a polynomial over equal steps vanish beyond its degree.
    """
    table, degrees = design.table, np.zeros(len(design.column_names))
    rows = table.iloc[:: max(len(table) // _ROWS_TRIED, 1)]
    for name in (name for name in design.variables if table[name].dtype.kind == "f"):
        steps = np.linspace(table[name].min(), table[name].max(), _MOST_DEGREE + 2)
        with np.errstate(all="ignore"):
            values = np.array([design.columns(rows.assign(**{name: x})) for x in steps])
        sizes = np.array([np.abs(np.diff(values, k, 0)).max((0, 1)) for k in range(len(steps))])
        degree = (sizes[1:] > 1e-11 * sizes[0]).sum(axis=0)
        degrees += np.where(degree > _MOST_DEGREE, np.nan, degree)
    return np.nan_to_num(degrees)


def _simpler(design: Design) -> Array:
    """Return a mask (coefficients, coefficients) of the simpler coefficients of each one.

    They are its formula's intercept; the terms that an interaction is made of; and, for a power
    such as `I(age**2)`, the lower ones. Without an intercept, a factor's levels stand for it.
    """
    column, predictor, coefficient = design.entries[~design.smoothed[design.entries[:, 2]]].T
    reads, degrees = design.reads, _degrees(design)
    factors = {name for name in design.variables if design.table[name].dtype == "category"}
    simpler = np.zeros((len(design.names),) * 2, bool)
    for members in (np.flatnonzero(predictor == p) for p in np.unique(predictor)):
        has_intercept = design.is_intercept[coefficient[members]].any()
        for i, j in ((i, j) for i in members for j in members):
            upper, lower = reads[column[i]], reads[column[j]]
            is_power = upper == lower and 0 < degrees[column[j]] < degrees[column[i]]
            is_level = not has_intercept and lower <= factors and not upper <= factors
            simpler[coefficient[i], coefficient[j]] |= lower < upper or is_power or is_level
    return simpler


def centred_moves(design: Design, is_free: Array) -> Array:
    """Return the matrix whose product with the centred coefficients gives the user's.

    Its k-th column raises the k-th coefficient by 1, and lowers the simpler ones that are free, so
    that the predictor at the data's mean holds still.
    """
    weights = np.ones(len(design.table)) if design.weights is None else design.weights
    # This triangle has the same sums of squares and products as the data's columns.
    root = np.linalg.qr(design.columns(design.table) * np.sqrt(weights)[:, None], mode="r")
    stacked = design.contrasts(np.asarray(root)).reshape(-1, len(design.names))
    sizes, moves = np.maximum(np.linalg.norm(stacked, axis=0), 1e-300), np.eye(len(design.names))
    for k, simpler in enumerate(_simpler(design) & is_free):
        if simpler.any():
            slopes = np.linalg.lstsq(stacked[:, simpler] / sizes[simpler], stacked[:, k])[0]
            moves[simpler, k] = -slopes / sizes[simpler]
    return moves
