"""Within-cycle corrections: the weights that make a sum over cycles stand for an integral."""

import numpy as np

from pmc_markov.core.errors import DataWarning, ModelError, check_choice, warn
from pmc_markov.core.limits import read_numbers
from pmc_markov.core.types import Array, Numbers

CORRECTIONS = ("half", "start", "end", "simpson")


def _simpson(until: int) -> Array:
    """Return the weights (until + 1,) of Simpson's rule, which takes cycles in pairs.

    An odd number of cycles ends with Simpson's 3/8 rule over the last three.
    """
    weights = np.zeros(until + 1)
    paired = until - 3 * (until % 2)
    for place, weight in enumerate([1 / 3, 4 / 3, 1 / 3]):
        weights[place : paired + place - 1 : 2][: paired // 2] += weight
    if until % 2:
        weights[paired:] += np.array([3, 9, 9, 3]) / 8
    return weights


def cycle_weights(correction: str | Numbers, until: int) -> Array:
    """Return the weight of each of the times 0 to `until`, shaped (until + 1,).

    `correction` is the weights themselves, or a name: "start" and "end" count each cycle at that
    edge, "half" is the trapezium rule, and "simpson" is Simpson's rule.
    """
    if not isinstance(correction, str):
        weights = read_numbers(correction, "correction")
        if len(weights) != until + 1:
            raise ModelError(
                f"correction has {len(weights)} weights, but times 0 to {until} need {until + 1}."
            )
        return weights
    check_choice("correction", correction, CORRECTIONS)
    if correction == "simpson" and until > 1:
        return _simpson(until)
    first = {"start": 1.0, "end": 0.0}.get(correction, 0.5)
    return np.r_[first, np.ones(until - 1), 1 - first] if until else np.zeros(1)


def warn_if_idle(correction: str | Numbers, continuous: bool) -> None:
    """Warn of a correction other than the default in continuous time, where it has no effect."""
    if continuous and not (isinstance(correction, str) and correction == "half"):
        warn(
            "correction= has no effect in continuous time, which is integrated. Leave it out.",
            DataWarning,
        )
