"""The errors and warnings that users see."""

import inspect
import os
import warnings
from collections.abc import Collection, Hashable, Iterable
from difflib import get_close_matches
from typing import Any

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class DataError(ValueError):
    """A table or file cannot be used. The message names the place, the cause and the fix."""


class ModelError(ValueError):
    """A model or a question is not well defined. The message names the cause and the fix."""


class UnsuitedError(Exception):
    """A sampler gives way to the next, for the reason in the message. Users never see this."""


class ConvergenceWarning(UserWarning):
    """An optimiser or a sampler did not reach an answer that can be trusted."""


class IdentifiabilityWarning(UserWarning):
    """The data cannot determine the parameters that the message names."""


class DataWarning(UserWarning):
    """Rows were set aside, or the data contradict an assumption of the model."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[Hashable], most: int = 12) -> str:
    """Return the first `most` items quoted for a message, with a count of the rest, or "none"."""
    quoted = [repr(str(item)) for item in items]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest if quoted else "none"


def suggestion(word: Hashable, known: Iterable[Hashable]) -> str:
    """Return a sentence that offers the known word nearest to `word`, or else lists the choices."""
    folded = {str(item).casefold(): str(item) for item in known}
    close = get_close_matches(str(word).casefold(), folded, n=1, cutoff=0.75)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    return f"Choose from {listing(folded.values())}."


def check_known(name: Hashable, known: Collection[Hashable], where: str, kind: str) -> None:
    """Raise `ModelError` if `name` is not in `known`.

    `where` opens the message, as in "priors has", and `kind` says what the name should have been.
    """
    if name not in known:
        raise ModelError(f"{where} {name!r}, which is no {kind}. {suggestion(name, known)}")


def check_function(argument: str, value: Any, example: str) -> None:
    """Raise `ModelError` if an optional argument that must be a function is something else.

    Call it before any expensive work. The message offers `example`.
    """
    if value and not callable(value):
        raise ModelError(f"{argument} must be a function, such as {example}, not {value!r}.")


def check_choice(argument: str, value: Any, choices: Iterable[Hashable]) -> None:
    """Raise `ModelError` if the value of the option `argument` is not one of `choices`."""
    options = list(choices)
    if value not in options:
        raise ModelError(f"{argument}={value!r} is not known. Use one of {options}.")


def warn_of_unused(
    argument: str, given: Iterable[Hashable], used: Collection[Hashable], remedy: str
) -> None:
    """Warn of the names `given` in an argument that are not in `used`, and so have no effect."""
    if idle := [name for name in given if name not in used]:
        warn(f"{argument} has {listing(idle)}, which nothing uses. {remedy}", DataWarning)
