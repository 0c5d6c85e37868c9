"""Progress on standard error, shown only once a task has run for a few seconds."""

import math
import sys
import time
from types import TracebackType
from typing import Any, ClassVar, Self

PATIENCE = 3.0  # seconds for which a task runs before its progress is shown
_compiled_at = -math.inf


def note_compiled() -> None:
    """Record that a kernel has just been compiled, which holds back progress for a few seconds.

    Compiling has a separate notice, and must not make a quick task look slow.
    """
    global _compiled_at
    _compiled_at = time.monotonic()


class Progress:
    """A context manager that reports progress, as a bar or as occasional lines in a log.

    The bar is used on a terminal or in a notebook. `task` labels the work, and `total` is its size
    if that is known. While a `Progress` with `whole=True` is open, it reports for all the work, and
    every other one is silent, on any thread.
    """

    _speaking: ClassVar[list["Progress"]] = []

    def __init__(self, task: str, total: int | None = None, whole: bool = False) -> None:
        self._whole, self._stage = whole, ""
        self._task, self._total, self._done = task, total, 0
        self._due = time.monotonic() + PATIENCE
        self._bar: Any = None

    def __enter__(self) -> Self:
        if self._whole:
            self._speaking.append(self)
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._whole:
            self._speaking.remove(self)
        if self._bar is not None:
            self._bar.stop()

    def stage(self, what: str) -> None:
        """Show `what` as the current stage of the task, until another stage replaces it."""
        self._stage = what
        self.advance(0)

    def advance(self, amount: int = 1, note: str = "") -> None:
        """Count `amount` units of work as finished, and update the display if that is due.

        A `note` is shown in place of the stage, for this update only.
        """
        self._done += amount
        silenced = self._speaking and self._speaking[0] is not self
        if silenced or time.monotonic() < max(self._due, _compiled_at + PATIENCE):
            return
        from rich import console, progress

        text = f"{self._task}: {self._done:,}" + (f" of {self._total:,}" if self._total else "")
        text += f" ({note or self._stage})" if note or self._stage else ""
        if self._bar is None:
            screen = console.Console(stderr=True)
            if not (screen.is_terminal or screen.is_jupyter):
                print(text, file=sys.stderr)
                self._due = time.monotonic() + 5 * PATIENCE
                return
            columns = progress.TextColumn("{task.description}", markup=False), progress.BarColumn()
            self._bar = progress.Progress(*columns, console=screen, transient=True)
            self._bar.add_task(text, total=self._total)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=self._done, description=text)
        self._due = time.monotonic() + 0.1


def unshown() -> Progress:
    """Return a context that silences the progress of all the work inside it.

    Use it for one small part of a task whose progress another library shows.
    """
    return Progress("", whole=True)
