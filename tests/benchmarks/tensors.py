"""The tensor functions, against what a PyMC user would otherwise write."""

import numpy as np
import pytensor
import pytensor.tensor as pt

import pmc_markov as pmm
from pmc_markov.compute.threads import serial_blas
from tests.benchmarks.harness import benchmark, report, seconds


def _with_gradient(value, inputs):
    return pytensor.function(inputs, [value, *pt.grad(value, inputs)], trust_input=True)


def _by_scan(initial, matrix, logs):
    """The recursion in logarithms over all the series at once. Like ours, it cannot underflow."""

    def step(density, alpha, log_matrix):
        return pt.logsumexp(alpha[:, :, None] + log_matrix, axis=1) + density

    rows, start = logs.swapaxes(0, 1), pt.log(initial) + logs[:, 0]
    alphas = pytensor.scan(step, [rows[1:]], [start], [pt.log(matrix)], return_updates=False)
    return pt.logsumexp(alphas[-1], axis=1).sum()


def _by_scaled_scan(initial, matrix, logs):
    """The quickest scan that we could write. A state's chance can underflow in it."""

    def step(density, forecast, matrix):
        joint = forecast * density
        chance = joint.sum(axis=1, keepdims=True)
        return (joint / chance) @ matrix, pt.log(chance).sum()

    top = logs.max(axis=2, keepdims=True)
    start = [initial * pt.ones_like(logs[:, 0]), None]
    densities = pt.exp(logs - top).swapaxes(0, 1)
    return (
        pytensor.scan(step, [densities], start, [matrix], return_updates=False)[1].sum() + top.sum()
    )


def _each(function, *args, repeats):
    return seconds(lambda: function(*args), 5 * repeats)


@benchmark
def hidden_chains():
    """The value and gradient for 1,000 series of 200 steps and 4 states, on one core."""
    from hmmlearn.base import BaseHMM

    random = np.random.default_rng(0)
    given = (
        np.full(4, 0.25),
        random.dirichlet(np.ones(4), 4),
        -(random.normal(size=(1000, 200, 4)) ** 2),
    )
    inputs = [pt.dvector(), pt.dmatrix(), pt.dtensor3()]
    ours = _with_gradient(pmm.math.hidden_log_likelihood(*inputs).sum(), inputs)
    scan, scaled = (_with_gradient(by(*inputs), inputs) for by in (_by_scan, _by_scaled_scan))

    class Given(BaseHMM):
        def _compute_log_likelihood(self, X):
            return X

    peer = Given(4)
    peer.startprob_, peer.transmat_ = given[:2]
    flat = given[2].reshape(-1, 4), [200] * 1000
    np.testing.assert_allclose([scan(*given)[0], peer.score_samples(*flat)[0]], ours(*given)[0])
    with serial_blas():
        mine = _each(ours, *given, repeats=10)
        report("our milliseconds", 1000 * mine)
        report("a scaled scan over ours", _each(scaled, *given, repeats=2) / mine)
        report("a scan in logarithms over ours", _each(scan, *given, repeats=2) / mine, at_least=20)
        report(
            "hmmlearn over ours", _each(peer.score_samples, *flat, repeats=1) / mine, at_least=10
        )


@benchmark
def exponentials():
    """`expm` and its gradient against PyTensor's, for one generator of each size, and for four."""
    x = pt.dtensor3()
    ours, theirs = (
        _with_gradient(pt.log(expm(x)[:, 0, :2]).sum(), [x])
        for expm in (pmm.math.expm, pt.linalg.expm)
    )
    for n in (2, 3, 5, 8, 12, 16, 20, 30, 50, 100, 200):
        rates = np.diag(np.full(n - 1, n / 4), 1) + np.diag(np.arange(1.0, n), -1)
        ratios = []
        for times in ([1.0], [0.5, 1, 2, 4]):
            q = (rates - np.diag(rates.sum(axis=1))) * np.array(times)[:, None, None]
            repeats = max(1, 4000 // n**2)
            with serial_blas():
                ratios.append(_each(theirs, q, repeats=repeats) / _each(ours, q, repeats=repeats))
        report(f"{n} states: PyTensor over ours", min(ratios), at_least=1)
