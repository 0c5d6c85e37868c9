"""Finding jumps as earlier releases did, so that their saved fits reopen on the same steps.

Nothing new should use this: two jumps between neighbouring probes are missed.
"""

from collections.abc import Mapping

import numpy as np

from pmc_markov.core.types import Array
from pmc_markov.expressions.arrays import Program
from pmc_markov.timing.events import Advancing, Input, Scan, Stepped
from pmc_markov.timing.features import Role

_PROBES, _HALVINGS = 2048, 44  # the gaps between probes, and bisections to reach rounding error
_MOST_JUMPS = 2000  # a switch with more was taken as smooth
_DUST = 1e-12  # of the range


def _of_switch(switch: Program, values: Mapping[str, Input], probes: Array) -> Array:
    """Return one switch's jumps in all its rows, or none if it reads a covariate or an unknown."""
    read = {name: values.get(name) for name in switch.inputs}
    if any(x is None or isinstance(x, Stepped) for x in read.values()):
        return np.zeros(0)
    numbers = {name: x for name, x in read.items() if isinstance(x, np.ndarray)}
    rows = max(map(np.size, numbers.values()), default=1)

    def level(row: int, times: Array) -> Array:
        in_row = {name: np.resize(x, rows)[row] for name, x in numbers.items()}
        clocks = {name: times for name, x in read.items() if isinstance(x, Advancing)}
        return np.nan_to_num(switch({**read, **in_row, **clocks})[0] + 0 * times)

    found = [np.zeros(0)]
    for row in range(rows):
        levels = level(row, probes)
        if 0 < len(gaps := np.flatnonzero(np.diff(levels))) <= _MOST_JUMPS:
            before, after = probes[gaps], probes[gaps + 1]
            for _ in range(_HALVINGS):
                middle = (before + after) / 2
                same = level(row, middle) == levels[gaps]
                before, after = np.where(same, middle, before), np.where(same, after, middle)
            found.append(after)
    return np.concatenate(found)


@np.errstate(all="ignore")
def probed_jumps(scan: Scan, low: float, high: float) -> Array:
    """Return the times between `low` and `high` at which even probes show a jump, in order."""
    probes, dust = np.linspace(low, high, _PROBES + 1), _DUST * (high - low)
    found = [_of_switch(x, scan.values, probes) for x in scan.features.having(Role.JUMP)]
    times = np.unique(np.concatenate([np.zeros(0), *found]))
    return times[(times > low + dust) & (times < high - dust)]
