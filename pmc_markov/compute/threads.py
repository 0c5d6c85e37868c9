"""The thread pool on which all compiled kernels run.

Callers cut their work into *chunks* of a fixed size, so that results do not depend on the number of
threads.
"""

import contextlib
import functools
import itertools
import math
import multiprocessing
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, ThreadPoolExecutor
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
    """Return the words in a file, or an empty list if it cannot be read."""
    try:
        return path.read_text().split()
    except OSError:
        return []


@functools.cache
def cpu_quota(root: Path = Path("/")) -> float:
    """Return how many cores' worth of time Linux's control groups allow this process.

    Containers set this quota. It is infinite if there is none.
    """
    mount, quota = root / "sys/fs/cgroup", math.inf
    paths = [Path(line.split(":", 2)[-1].lstrip("/")) for line in _words(root / "proc/self/cgroup")]
    for group in {Path(), *paths, *(parent for path in paths for parent in path.parents)}:
        older = (_words(mount / "cpu" / group / f"cpu.cfs_{x}_us") for x in ("quota", "period"))
        for given in _words(mount / group / "cpu.max"), list(itertools.chain(*older)):
            if len(given) == 2 and all(map(str.isdecimal, given)):  # not "max", nor -1
                quota = min(quota, int(given[0]) / int(given[1]))
    return quota


def cores() -> int:
    """Return the number of cores that this process may use, given its affinity and CPU quota."""
    affinity = getattr(os, "sched_getaffinity", None)
    return math.ceil(min(len(affinity(0)) if affinity else os.cpu_count() or 1, cpu_quota()))


def thread_count() -> int:
    """Return the number of threads on which to run kernels.

    It is 1 on a thread of the pool or inside `alone`. Otherwise `PMC_MARKOV_THREADS` decides, if it
    is set. By default a child process gets one thread, since its siblings use the other cores, and
    the main process gets all the cores.
    """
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
    """Return a flag, shaped (1,), that turns true once this thread's chunk is no longer wanted.

    It is an array so that a running kernel can see it change.
    """
    return getattr(_WORKER, "stop", _NEVER)


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Keep all the work inside the block on the current thread.

    This suits a task of a user's executor, whose sibling tasks use the other cores.
    """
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

    Ctrl-C cannot interrupt a running kernel. So if the chunks are `slow`, they go to the pool even
    when there is only one, which leaves the calling thread free to be interrupted. Abandoned chunks
    stop at their next nested `in_order`, or when their kernel reads `stop_flag`. A nested call runs
    its chunks on the current thread.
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


def mapper(executor: Executor | None) -> Callable[..., Iterable[Any]]:
    """Return the `map` of a user's executor or Dask client, or the built-in `map` for None."""
    if not executor:
        return map
    if hasattr(executor, "get_executor"):  # a Dask client, whose `map` returns futures
        executor = executor.get_executor()
    if not hasattr(executor, "map"):
        raise ModelError(
            f"executor must be like concurrent.futures.ProcessPoolExecutor(4), not {executor!r}."
        )
    return executor.map


def spans(count: int, size: int) -> list[tuple[int, int]]:
    """Cut range(count) into (start, stop) pairs that each cover at most `size` items."""
    return [(first, min(first + size, count)) for first in range(0, count, size)]


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS on one thread: on small matrices its idle threads spin on the kernels' cores."""
    with _controller().limit(limits=1, user_api="blas"):
        yield
