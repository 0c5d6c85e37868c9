"""Silencing warnings for one thread, without disturbing the filters that all threads share.

`warnings.catch_warnings` swaps the process's list of filters, and puts back the one that it found.
Two threads that do so at once can put back each other's, and leave every warning switched off. So
our filters are added to the list and removed again, and match only on the thread that added them.
"""

import contextlib
import re
import threading
import warnings
from collections.abc import Iterator


class _OnThisThread:
    """Stands for a filter's pattern. It matches only on its thread, and only while it is in use."""

    def __init__(self, pattern: str) -> None:
        self.pattern, self.thread = pattern, threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self.thread and bool(re.match(self.pattern, message))


@contextlib.contextmanager
def _filtering(action: str, pattern: str, category: type[Warning]) -> Iterator[None]:
    """Apply one filter on this thread, within the block."""
    matcher, filters = _OnThisThread(pattern), warnings.filters
    entry = (action, matcher, category, None, 0)
    filters.insert(0, entry)  # type: ignore[attr-defined]
    if action == "error":  # or a warning that was once shown would never reach the filters again
        warnings._filters_mutated()  # type: ignore[attr-defined]  # noqa: SLF001 (no public way)
    try:
        yield
    finally:
        matcher.thread = 0  # another library may have copied the list meanwhile
        for shared in (filters, warnings.filters):
            with contextlib.suppress(ValueError):
                shared.remove(entry)  # type: ignore[attr-defined]


def ignoring(
    pattern: str = "", category: type[Warning] = Warning
) -> contextlib.AbstractContextManager[None]:
    """A block in which this thread's warnings of a category are ignored, if they begin so."""
    return _filtering("ignore", pattern, category)


def raising(category: type[Warning]) -> contextlib.AbstractContextManager[None]:
    """A block in which this thread's warnings of a category are raised as errors."""
    return _filtering("error", "", category)
