"""Draws of an ODE's steps, given the data and a draw of the parameters.

The steps are first drawn from a normal approximation. But growth compounds, so a path from such a
draw drifts off the data. Each is therefore moved until the reports' means are where the linear
approximation put them, as in randomise-then-optimise (Bardsley and others, 2014).
"""

import numpy as np

from pmc_markov.compartment.likelihoods.walking.laplace import LEAST_SPREAD
from pmc_markov.compartment.likelihoods.walking.surface import Surface
from pmc_markov.core.types import Array

STEPS = "walk_steps"  # the variable of a posterior that holds every series' steps, end to end
_CLOSE, _MOST_MOVES = 1.5, 12  # a move of under so many standard deviations is the last, unchecked


def _corrected(surface: Surface, theta: Array, point: Array, prior: Array) -> Array:
    """Move the scaled steps in a `point` until the reports' means are as its linear model says.

    `theta` has the point's parameters, and `prior` the precision of each scaled step.
    """
    first, slopes = point[len(theta) :], surface.slopes[:, len(theta) :]
    aim = surface.slopes @ (point - surface.at_mode)
    covariance = np.linalg.inv(slopes.T @ slopes + np.diag(prior))
    best, least, move = first, np.inf, 0 * first
    for _ in range(_MOST_MOVES):
        trial = best + move
        shifts = surface.shifts(surface.series.vector(theta, trial * surface.scale))
        pull = (aim - shifts) @ slopes - prior * (trial - first)
        if (miss := pull @ covariance @ pull) < least:
            best, least, move = trial, miss, covariance @ pull
        else:
            move = move / 2
        if least < _CLOSE**2:
            return best + move
    return best


@np.errstate(all="ignore")
def drawn_steps(surface: Surface, thetas: Array, normals: Array) -> Array:
    """Return a series' steps for each row of `thetas`, from standard `normals` (draws, steps)."""
    if not normals.size:
        return normals
    size, drawn = thetas.shape[1], np.empty(normals.shape)
    changes = surface.free(thetas) - surface.free(surface.mode.theta)
    pulls = surface.gradient[size:] - changes @ surface.information[:size, size:]
    spreads = np.maximum(thetas[:, surface.series.steps.spread], LEAST_SPREAD)
    for k, prior in enumerate((surface.scale / spreads) ** 2):
        information = surface.information[size:, size:] + np.diag(prior)
        steps = np.linalg.solve(
            information, pulls[k] + np.linalg.cholesky(information) @ normals[k]
        )
        drawn[k] = _corrected(surface, thetas[k], np.r_[changes[k], steps], prior)
    return drawn * surface.scale
