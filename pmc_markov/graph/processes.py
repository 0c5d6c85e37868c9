"""Making PyMC's runs of several chains safe in a plain script, and quick to interrupt."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from importlib.machinery import ModuleSpec
from types import FrameType


class _Stop(BaseException):
    """Ctrl-C, in a form that PyMC does not take for the end of one chain."""


@contextlib.contextmanager
def stopped_whole() -> Iterator[None]:
    """A context in which Ctrl-C ends all the chains at once, with `KeyboardInterrupt`.

    PyMC would otherwise take it for the end of one chain. The context does nothing outside the main
    thread, or if the user has set a handler for the signal.
    """
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not (usual and threading.current_thread() is threading.main_thread()):
        yield
        return
    process, pressed = os.getpid(), threading.Event()

    def stop(signal_number: int, frame: FrameType | None) -> None:
        pressed.set()
        raise _Stop if os.getpid() == process else KeyboardInterrupt  # a forked chain inherits this

    signal.signal(signal.SIGINT, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if pressed.is_set():  # whatever a library has made of the exception meanwhile
            raise KeyboardInterrupt from None


@contextlib.contextmanager
def without_rerunning_main() -> Iterator[None]:
    """Keep new processes from running the user's script again, as they do on Windows and macOS.

    They need nothing of it, since PyMC sends its functions by value. `multiprocessing` leaves alone
    a main module that is named as a package's `__main__` is.
    """
    main = sys.modules["__main__"]
    original_spec = getattr(main, "__spec__", None)
    main.__spec__ = ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = original_spec
