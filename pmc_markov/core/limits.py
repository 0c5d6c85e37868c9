"""The sizes past which input is refused, and checks of the numbers that users pass.

Each check raises `ModelError`, with a message that calls the value by the name `argument`.
"""

import math
from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np

from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array

LIMITS = {
    "states": 100,
    "states, tunnels included": 2_000,
    "chances in a delay": 200,
    "steps of walks in an ODE": 500,
    "strata": 1_000,
    "states in all strata": 10_000,
    "states in a cycle model": 50,
    "cycles": 100_000,
    "steps": 1_000_000,
    "jumps in time": 200_000,
    "pieces of intervals": 20_000_000,
    "particles": 10_000_000,
    "draws in all chains": 10_000_000,
    "chains": 1_000,
    "entries in a list": 20_000_000,
    "times of a prevalence": 10_000,
    "subgroups": 1_000_000,
    "values of wtp": 100_000,
    "subjects": 10_000_000,
    "starts": 1_000_000,
    "candidate roots": 5_000_000,
    "events in one run": 100_000_000,
    "budget": 100_000_000,
    "coefficients": 5_000,
    "basis functions": 1_000,
    "characters in an expression": 2_000,
    "levels of nesting": 50,
    "values in one result": 500_000_000,
    "bytes in a table's file": 500_000_000,
    "bytes in an unpacked table": 500_000_000,
    "cells in a table's file": 100_000_000,
    "bytes in an unpacked fit": 500_000_000,
}


def check_limit(what: str, size: float) -> None:
    """Raise `ModelError` if `size` is past `LIMITS[what]`. Call it before allocating."""
    if not size <= LIMITS[what]:
        raise ModelError(f"This needs {size:,.0f} {what}, but the limit is {LIMITS[what]:,}.")


def real_number(argument: str, value: Any, least: float = -math.inf, strict: bool = False) -> float:
    """Return `value` as a finite float, which must be at least `least`, or above it if `strict`."""
    if not isinstance(value, Real) or isinstance(value, bool) or not math.isfinite(value):
        raise ModelError(f"{argument} must be a finite number, not {value!r}.")
    number = float(value)
    if number < least or (strict and number == least):
        bound = "above" if strict else "at least"
        raise ModelError(f"{argument} must be {bound} {least:g}, not {value!r}.")
    return number


def whole_number(argument: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int, which must be at least `least`.

    If `LIMITS` has an entry named `argument`, the value must also be within that limit.
    """
    number = real_number(argument, value, least)
    if not number.is_integer():
        raise ModelError(f"{argument} must be a whole number, not {value!r}.")
    if argument in LIMITS:
        check_limit(argument, number)
    return int(number)


def read_numbers(given: Any, argument: str, endless: bool = False) -> Array:
    """Return one or more numbers as a flat array of floats. `endless` allows infinity."""
    if isinstance(given, range):
        check_limit("entries in a list", len(given))
    try:
        values = np.array(list(given) if isinstance(given, Iterator) else given, float).reshape(-1)
    except (TypeError, ValueError):
        raise ModelError(f"{argument} must be numbers, not {given!r}.") from None
    if not len(values) or np.isnan(values).any() or (np.isinf(values).any() and not endless):
        raise ModelError(f"{argument} must be one or more finite numbers, not {given!r}.")
    return values


def read_times(times: Any, start: float = -math.inf, endless: bool = False) -> Array:
    """Return one or more times as a flat array of floats, refusing any before `start`.

    `endless` allows infinity.
    """
    values = read_numbers(times, "Times", endless)
    if values.min() < start:
        raise ModelError(
            f"The time {values.min():g} is before the start, {start:g}. Give a later one."
        )
    return values
