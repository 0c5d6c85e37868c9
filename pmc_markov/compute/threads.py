"""One thread pool for kernels. Work is cut into fixed chunks, so results ignore its size."""

import contextlib
import functools
import itertools
import math
import multiprocessing
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from pmc_markov.core.errors import ModelError
from pmc_markov.core.types import Array

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST_THREADS = 4096
_WORKER, _NEVER = threading.local(), np.zeros(1, bool)


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


@functools.cache
def cpu_quota(root: Path = Path("/")) -> float:
    """How many cores' worth of time Linux's control groups allow, as a container sets them."""
    top, quota = root / "sys/fs/cgroup", math.inf
    own = [Path(line.split(":", 2)[-1].lstrip("/")) for line in _words(root / "proc/self/cgroup")]
    for group in {Path(), *own, *(parent for path in own for parent in path.parents)}:
        older = (_words(top / "cpu" / group / f"cpu.cfs_{x}_us") for x in ("quota", "period"))
        for given in _words(top / group / "cpu.max"), list(itertools.chain(*older)):
            if len(given) == 2 and all(map(str.isdecimal, given)):  # not "max", nor -1
                quota = min(quota, int(given[0]) / int(given[1]))
    return quota


def cores() -> int:
    """The cores that this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return math.ceil(min(len(affinity(0)) if affinity else os.cpu_count() or 1, cpu_quota()))


def thread_count() -> int:
    """`PMC_MARKOV_THREADS`; else one in a worker, whose siblings use the other cores; else all."""
    if hasattr(_WORKER, "stop"):
        return 1  # a pool thread that waited on the pool could wait for ever
    if setting := os.environ.get("PMC_MARKOV_THREADS", "").strip():
        if not setting.isdecimal() or int(setting) > _MOST_THREADS:
            raise ModelError(
                f"PMC_MARKOV_THREADS must be a whole number up to {_MOST_THREADS:,}, not "
                f"{setting!r}."
            )
        return max(1, int(setting))
    return 1 if multiprocessing.parent_process() else cores()


@functools.cache
def _pool(size: int, process: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits a pool without its threads.
    return ThreadPoolExecutor(size, thread_name_prefix="pmc_markov")


def stop_flag() -> Array:
    """One element, which turns true when nobody waits for this thread's chunk any more."""
    return getattr(_WORKER, "stop", _NEVER)


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Keep all work on this thread, as in an executor's task, whose siblings have the cores."""
    before = dict(vars(_WORKER))
    _WORKER.stop = stop_flag()
    try:
        yield
    finally:
        vars(_WORKER).clear()
        vars(_WORKER).update(before)


def in_order(
    function: Callable[[Item], Result], chunks: Sequence[Item], slow: bool = False
) -> Iterator[Result]:
    """Apply `function` to each chunk on the pool, and yield the results in order.

    Ctrl-C reaches the caller only between kernels, so `slow` chunks never run on its thread.
    Chunks then stop at their next nested `in_order`, or when their kernel reads `stop_flag`.
    """
    size, nested = thread_count(), hasattr(_WORKER, "stop")
    if nested or not (slow or min(size, len(chunks)) > 1):
        for chunk in chunks:
            if stop_flag()[0]:
                raise CancelledError
            yield function(chunk)
        return
    stop = _NEVER.copy()

    def run(chunk: Item) -> Result:
        _WORKER.stop = stop
        return function(chunk)

    try:
        yield from _pool(size, os.getpid()).map(run, chunks)
    finally:
        stop[0] = True


def mapper(executor: Any) -> Callable[..., Iterable[Any]]:
    """The `map` of a user's executor, or Python's own if there is none."""
    if not executor:
        return map
    if hasattr(executor, "get_executor"):  # a Dask client, whose own map gives futures
        executor = executor.get_executor()
    if not hasattr(executor, "map"):
        raise ModelError(
            f"executor must be like concurrent.futures.ProcessPoolExecutor(4), not {executor!r}."
        )
    return executor.map


def spans(count: int, size: int) -> list[tuple[int, int]]:
    """Cut range(count) into (first, last) pairs of at most `size` items."""
    return [(first, min(first + size, count)) for first in range(0, count, size)]


@functools.cache
def _controller() -> Any:
    return ThreadpoolController()


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS on one thread: on small matrices its idle threads spin on the kernels' cores."""
    with _controller().limit(limits=1, user_api="blas"):
        yield
