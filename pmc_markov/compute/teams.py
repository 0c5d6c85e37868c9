"""Threads that share each round of one long kernel.

A round can last less than it takes Python to wake a thread. So every member runs the same kernel,
and they signal through an array. The first member leads: it opens a round, all claim its tasks,
and the leader waits only for tasks that were claimed. A helper that is late, or never comes, costs
nothing. The user of this module must make results independent of who does which task.
"""

import ctypes
import functools
import sys
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pmc_markov.compute.jit import inlined
from pmc_markov.core.types import Array

DISMISSED = -1
_LINE = 8  # integers in a cache line: signals that shared one would slow each other
_ROUND, _FINISHED, _CLAIMS = range(3)
_SPINS = 20_000  # about 5 microseconds of looking, before the core is offered to another thread


class Team(NamedTuple):
    """Rounds count from 1."""

    signals: Array  # a line each: the open round, the tasks finished, and each task's last round
    size: int
    tasks: int
    rest: int  # the address of the system's function that yields the core


@functools.cache
def _rest() -> int:
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def new_team(size: int, tasks: int) -> Team:
    """A team that has had no round yet."""
    return Team(np.zeros((_CLAIMS + tasks) * _LINE, np.int64), size, tasks, _rest())


def _atomic(operation: str) -> Any:
    """A function of (signals, line, value) that applies `operation`, and gives the old value."""

    def typer(context: Any, signals: Any, line: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            data = context.make_array(signals)(context, builder, args[0]).data
            place = builder.gep(data, [builder.mul(args[1], args[1].type(_LINE))])
            if operation == "load":
                return builder.load_atomic(place, "acquire", 8)
            return builder.atomic_rmw(operation, place, args[2], "acq_rel")

        return types.int64(signals, types.int64, types.int64), emit

    return intrinsic(typer)


_load, _store, _add, _raise_to = map(_atomic, ("load", "xchg", "add", "max"))


@intrinsic
def _call_plain(context: Any, target: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shape = ir.FunctionType(ir.IntType(32), [])
        return builder.call(builder.inttoptr(args[0], shape.as_pointer()), [])

    return types.int32(types.int64), emit


@inlined
def _wait_while(team: Team, line: int, value: int) -> int:
    """A signal, once it is no longer `value`."""
    while True:
        for _ in range(_SPINS):
            seen = _load(team.signals, line, 0)
            if seen != value:
                return seen
        _call_plain(team.rest)


@inlined
def announce(team: Team, round_: int) -> None:
    """The leader opens a round, or gives `DISMISSED`."""
    _store(team.signals, _ROUND, round_)


@inlined
def next_round(team: Team, last: int) -> int:
    """A helper waits for a round after `last`, or for `DISMISSED`."""
    return _wait_while(team, _ROUND, last)


@inlined
def share(team: Team, member: int, turn: int) -> range:
    """Tasks to try until a claim fails: in turn 0 one's own, and then the others' from their ends.

    So a member mostly keeps the same tasks, and their data stay in its cache.
    """
    owner = (member + turn) % team.size
    first, last = owner * team.tasks // team.size, (owner + 1) * team.tasks // team.size
    return range(first, last) if turn == 0 else range(last - 1, first - 1, -1)


@inlined
def claim(team: Team, task: int, round_: int) -> bool:
    """Whether this member is the one to do a task."""
    return _raise_to(team.signals, _CLAIMS + task, round_) < round_


@inlined
def finish(team: Team, count: int) -> None:
    """Report some claimed tasks done."""
    _add(team.signals, _FINISHED, count)


@inlined
def wait_for_all(team: Team, round_: int) -> None:
    """The leader waits for the last task of a round."""
    finished = _load(team.signals, _FINISHED, 0)
    while finished < round_ * team.tasks:
        finished = _wait_while(team, _FINISHED, finished)
