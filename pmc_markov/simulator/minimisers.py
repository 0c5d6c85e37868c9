"""`pspo` and `spsa`, which minimise the mean of any noisy function without its gradient.

Both estimate slopes by *simultaneous perturbation*: they move all the parameters at once, in random
directions. SPSA is Spall's stochastic approximation, and PSPO is the parallel method of Alaeddini
and Klein. This file checks the arguments and builds the result; the iterations are in
`fitting.perturbation`.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from pmc_markov.core.errors import ModelError, check_choice, check_function
from pmc_markov.core.limits import read_numbers, real_number, whole_number
from pmc_markov.core.types import Array, Seed
from pmc_markov.inference.optimise.bounds import Box
from pmc_markov.inference.parameters import Parameters
from pmc_markov.simulator.fitting import perturbation as methods
from pmc_markov.simulator.fitting.runner import Call, Caller, Loss, mean

NoisyFunction = Callable[[Array, np.random.Generator], float]


def _read_start(x0: ArrayLike, bounds: Any) -> tuple[Array, Box]:
    """Check `x0` and `bounds`, and return the start with the box that scales the parameters."""
    start = read_numbers(x0, "x0")
    if bounds is None:
        bounds = [(None, None)] * len(start)
    elif isinstance(bounds, Bounds):
        bounds = np.broadcast_to(np.c_[bounds.lb, bounds.ub], (len(start), 2))
    if np.ndim(x0) > 1 or not hasattr(bounds, "__len__") or len(bounds) != len(start):
        raise ModelError(
            "x0 must be a vector, and bounds must have a (low, high) pair for each entry."
        )
    names = [f"x0[{k}]" for k in range(len(start))]
    parameters = Parameters.declare(names, dict(zip(names, bounds, strict=True)))
    return start, Box.around(parameters.bounds, parameters.check(start))


class _SearchOptions(NamedTuple):
    """The arguments that `pspo` and `spsa` treat alike."""

    fun: NoisyFunction
    x0: ArrayLike
    budget: int
    bounds: ArrayLike | None
    seed: Seed
    average: bool
    callback: Callable[[OptimizeResult], Any] | None
    executor: Executor | None


def _read_options(common: bool, rounds: int | None, **given: float | None) -> methods.Options:
    """Check `rounds` and the positive numbers that were `given`, and return them as options."""
    sizes = {n: real_number(n, x, 0, strict=True) for n, x in given.items() if x is not None}
    count = None if rounds is None else whole_number("rounds", rounds)
    return methods.Options(common, rounds=count, **sizes)


def _minimise(
    method: Callable[..., Iterator[Array]], given: _SearchOptions, options: methods.Options
) -> OptimizeResult:
    """Run `method` until the budget or the callback stops it, and measure the minimum it found."""
    start, box = _read_start(given.x0, given.bounds)
    budget = whole_number("budget", given.budget, 16)
    check_function("callback", given.callback, "print")
    closing = int(np.clip(budget // 100, 1, 50))  # calls at the minimum, to measure its value
    random = np.random.default_rng(given.seed)
    runner = Caller(Call(given.fun, ()), random, budget - closing, given.executor)
    loss = Loss(runner, box)
    iterates, message = [box.to_unit(start)], "The budget is spent."
    with runner.progress:
        for u in method(loss, iterates[0], options):
            iterates.append(u)
            state = OptimizeResult(x=box.from_unit(u), nit=len(iterates) - 1, nfev=runner.calls)
            try:
                if given.callback:
                    given.callback(state)
            except StopIteration:
                message = "The callback stopped the search."
                break
        best = methods.settle(np.array(iterates), given.average)
        runner.budget = budget
        value = mean(loss(np.tile(best, (closing, 1))))
    runner.report()
    return OptimizeResult(
        x=box.from_unit(best),
        fun=value,
        history=box.from_unit(np.array(iterates)),
        success=len(iterates) > 1 and not np.isnan(value),
        message=message,
        nit=len(iterates) - 1,
        nfev=runner.calls,
        batches=runner.rounds,
        failures=runner.failures,
    )


def pspo(
    fun: NoisyFunction,
    x0: ArrayLike,
    budget: int = 10_000,
    bounds: ArrayLike | None = None,
    seed: Seed = None,
    *,
    rounds: int | None = None,
    tolerance: float | None = None,
    perturbation: float | None = None,
    step: float | None = None,
    common_random_numbers: bool = True,
    average: bool = True,
    callback: Callable[[OptimizeResult], Any] | None = None,
    executor: Executor | None = None,
) -> OptimizeResult:
    """Minimise the mean of `fun(x, rng)` by parallel simultaneous perturbation.

    Parameters
    ----------
    fun : callable
    x0 : array_like
    budget : int
        Calls of `fun`; never exceeded.
    bounds : list of (low, high), optional
        They also set each parameter's scale, which is otherwise taken from `x0`.
    seed : int or Generator, optional
    rounds : int, optional
        Perturbations for each gradient. By default sigma^2 p / (c^2 tolerance^2), for the
        measured noise sigma and the perturbation c, as far as the budget allows.
    tolerance : float, optional
        The gradient's error, for ranges scaled to 1. By default a third of its last size.
    perturbation, step : float, optional
        As shares of each range. By default from the measured noise, and at most a fifth.
    common_random_numbers : bool
        Whether the calls in one difference share their generator's seed.
    average : bool
        Whether to return the mean of the last iterates, if they have settled.
    callback : callable, optional
        Gets an `OptimizeResult` after each iteration, and may raise `StopIteration`.
    executor : concurrent.futures.Executor, optional

    Returns
    -------
    OptimizeResult
        `x` is the minimum, and `fun` the mean of fresh calls there. Beside SciPy's `success`,
        `message`, `nit` and `nfev`, it has `history` (the iterates, shaped (nit + 1, len(x0))),
        `batches` (the number of batches of parallel calls) and `failures` (of calls).

    Examples
    --------
    >>> def noisy(x, rng):
    ...     return ((x - 2) ** 2).sum() + rng.normal()
    >>> pmm.pspo(noisy, [0, 0], budget=2000, bounds=[(-5, 5)] * 2, seed=1).x.round(1)
    array([2., 2.])
    """
    task = _SearchOptions(fun, x0, budget, bounds, seed, average, callback, executor)
    options = _read_options(
        common_random_numbers, rounds, perturbation=perturbation, step=step, tolerance=tolerance
    )
    return _minimise(methods.pspo, task, options)


def spsa(
    fun: NoisyFunction,
    x0: ArrayLike,
    budget: int = 10_000,
    bounds: ArrayLike | None = None,
    seed: Seed = None,
    *,
    order: int = 1,
    rounds: int | None = None,
    perturbation: float | None = None,
    step: float | None = None,
    common_random_numbers: bool = True,
    average: bool = True,
    callback: Callable[[OptimizeResult], Any] | None = None,
    executor: Executor | None = None,
) -> OptimizeResult:
    """Minimise the mean of `fun(x, rng)` by Spall's SPSA, of first or second `order`.

    Parameters
    ----------
    fun : callable
    x0 : array_like
    budget : int
        Calls of `fun`; never exceeded.
    bounds : list of (low, high), optional
        They also set each parameter's scale, which is otherwise taken from `x0`.
    seed : int or Generator, optional
    order : 1 or 2
        Order 2 also estimates the Hessian, which doubles the calls in an iteration.
    rounds : int, optional
        Perturbations for each gradient; 1 by default.
    perturbation, step : float, optional
        The sizes of the first perturbations and the first steps, as shares of each range.
    common_random_numbers : bool
        Whether the calls in one difference share their generator's seed.
    average : bool
        Whether to return the mean of the last iterates, if they have settled.
    callback : callable, optional
        Gets an `OptimizeResult` after each iteration, and may raise `StopIteration`.
    executor : concurrent.futures.Executor, optional

    Returns
    -------
    OptimizeResult
        `x` is the minimum, and `fun` the mean of fresh calls there. Beside SciPy's `success`,
        `message`, `nit` and `nfev`, it has `history` (the iterates, shaped (nit + 1, len(x0))),
        `batches` (the number of batches of parallel calls) and `failures` (of calls).
    """
    check_choice("order", order, [1, 2])
    task = _SearchOptions(fun, x0, budget, bounds, seed, average, callback, executor)
    options = _read_options(common_random_numbers, rounds, perturbation=perturbation, step=step)
    return _minimise(partial(methods.spsa, order=order), task, options)
