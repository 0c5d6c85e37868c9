"""Looking up the call stack, for the few things that PyMC does not tell a step method.

Tests hold each use, on both versions of PyMC. If one fails to find its frame, a default serves.
"""

import sys
import traceback
from collections.abc import Iterator
from typing import Any


def variables_named(name: str, function: str | None = None) -> Iterator[Any]:
    """The callers' local variables of this name, innermost first; only a `function`'s, if given."""
    for frame, _ in traceback.walk_stack(sys._getframe()):
        if function in (None, frame.f_code.co_name) and name in frame.f_locals:
            yield frame.f_locals[name]
