"""Checks that several families' tests use."""

import warnings

import numpy as np


def differences(function, x, step=1e-5):
    """The Jacobian by central differences, with the inputs on the last axis."""
    x = np.asarray(x, dtype=float)
    steps = (step * np.eye(x.size)).reshape(-1, *x.shape)
    slopes = [(np.asarray(function(x + h)) - function(x - h)) / (2 * step) for h in steps]
    return np.moveaxis(slopes, 0, -1)


def find_map(model, **options):
    """The plain call that users make. PyMC 6 warns of defaults that will change."""
    import pymc as pm

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        return pm.find_MAP(model=model, progressbar=False, **options)


def assert_sound_chains(posterior):
    assert posterior.summary()["r_hat"].max() < 1.01
    assert int(posterior.idata.sample_stats["diverging"].sum()) == 0
    assert posterior.converged


def assert_twice_differentiable(build, x, seed=0):
    """Check a tensor function's gradient and Hessian, under a random nonlinear cotangent."""
    import pytensor
    import pytensor.tensor as pt

    random = np.random.default_rng(seed)
    variable = pt.tensor("x", shape=x.shape)
    output, direction = build(variable), random.normal(size=x.shape)
    cost = pt.sin(output.ravel() + pt.arange(output.size)).sum()
    gradient = pt.grad(cost, variable)
    curvature = pt.grad((gradient * direction).sum(), variable)
    function = pytensor.function([variable], [cost, gradient, curvature])
    _, slope, bend = function(x)
    numeric = differences(lambda y: function(y)[0], x)
    np.testing.assert_allclose(slope.ravel(), numeric, rtol=1e-5, atol=1e-7)
    numeric = differences(lambda y: (function(y)[1] * direction).sum(), x)
    np.testing.assert_allclose(bend.ravel(), numeric, rtol=1e-5, atol=1e-6)


@np.errstate(divide="ignore")
def in_logs(initial, matrices, logs):
    """A hidden chain's log-likelihood, by the textbook recursion in logarithms."""
    n = len(initial)
    alpha = np.log(initial) + logs[0]
    for matrix, row in zip(np.log(np.broadcast_to(matrices, (len(logs) - 1, n, n))), logs[1:]):
        alpha = np.logaddexp.reduce(alpha[:, None] + matrix, axis=0) + row
    return np.logaddexp.reduce(alpha)
