"""Teams of threads that share the work of each round of one long-running kernel.

A *round* is a batch of tasks that must all finish before the next batch starts. It can take less
time than Python needs to wake a thread. So every member of the team runs the same kernel, and they
signal to each other through an array of atomic integers.

The first member is the *leader*, and the rest are *helpers*. The leader opens a round, every member
claims tasks from it, and the leader waits only for tasks that were claimed. So a helper that is
late, or never comes, costs nothing. A kernel that uses this module must make its results
independent of which member does which task.
"""

import ctypes
import functools
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pmc_markov.compute.jit import inlined
from pmc_markov.compute.versions import Context, CPUContext, Intrinsic, Signature, Values
from pmc_markov.core.types import Array

DISMISSED = -1
_LINE = 8  # integers in a cache line: signals that shared one would slow each other
_ROUND, _FINISHED, _CLAIMS = range(3)
_SPINS = 20_000  # about 5 microseconds of polling, before the core is offered to another thread


class Team(NamedTuple):
    """The state that a team's threads share. Rounds count from 1.

    Each signal has a cache line to itself in `signals`.
    """

    signals: Array  # the open round, the count of finished tasks, and each task's last round
    size: int  # the number of members
    tasks: int  # the number of tasks in each round
    rest: int  # the address of the system's function that yields the core


@functools.cache
def _yield_address() -> int:
    """Return the address of the system's function that offers the core to another thread."""
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def new_team(size: int, tasks: int) -> Team:
    """Return a team of `size` threads with `tasks` tasks in each round, before its first round."""
    return Team(np.zeros((_CLAIMS + tasks) * _LINE, np.int64), size, tasks, _yield_address())


def _atomic(operation: str) -> Callable[[Array, int, int], int]:
    """Return an intrinsic of (signals, line, value) that applies `operation` to one signal.

    The operation is atomic, and the intrinsic returns the signal's old value.
    """

    def typer(_: Context, signals: types.Array, line: types.Type, value: types.Type) -> Intrinsic:
        def emit(context: CPUContext, b: ir.IRBuilder, _: Signature, args: Values) -> ir.Value:
            data = context.make_array(signals)(context, b, args[0]).data
            place = b.gep(data, [b.mul(args[1], args[1].type(_LINE))])
            if operation == "load":
                return b.load_atomic(place, "acquire", 8)
            return b.atomic_rmw(operation, place, args[2], "acq_rel")

        return types.int64(signals, types.int64, types.int64), emit

    return intrinsic(typer)


_load, _store, _add, _raise_to = map(_atomic, ("load", "xchg", "add", "max"))


@intrinsic
def _call_plain(context: Context, target: types.Integer) -> Intrinsic:
    """Call the C function at the address `target`, which takes no arguments and returns an int."""

    def emit(context: CPUContext, builder: ir.IRBuilder, _: Signature, args: Values) -> ir.Value:
        shape = ir.FunctionType(ir.IntType(32), [])
        return builder.call(builder.inttoptr(args[0], shape.as_pointer()), [])

    return types.int32(types.int64), emit


@inlined
def _wait_while(team: Team, line: int, value: int) -> int:
    """Wait until the signal at `line` differs from `value`, and return its new value."""
    while True:
        for _ in range(_SPINS):
            seen = _load(team.signals, line, 0)
            if seen != value:
                return seen
        _call_plain(team.rest)


@inlined
def announce(team: Team, round_: int) -> None:
    """Open a round, as the leader. Passing `DISMISSED` tells the helpers to stop instead."""
    _store(team.signals, _ROUND, round_)


@inlined
def next_round(team: Team, last: int) -> int:
    """Wait, as a helper, for a round after `last`. Return its number, or `DISMISSED`."""
    return _wait_while(team, _ROUND, last)


@inlined
def share(team: Team, member: int, turn: int) -> range:
    """Return the tasks that `member` should try in this `turn`, until a claim fails.

    The tasks are divided evenly among the members. Turn 0 gives this member's part, and each later
    turn gives another member's part in reverse. So a member mostly keeps the same tasks, and their
    data stay in its cache.
    """
    owner = (member + turn) % team.size
    first, last = owner * team.tasks // team.size, (owner + 1) * team.tasks // team.size
    return range(first, last) if turn == 0 else range(last - 1, first - 1, -1)


@inlined
def claim(team: Team, task: int, round_: int) -> bool:
    """Try to claim a task in this round, and return whether this member was the first to do so."""
    return _raise_to(team.signals, _CLAIMS + task, round_) < round_


@inlined
def finish(team: Team, count: int) -> None:
    """Report that `count` claimed tasks are done."""
    _add(team.signals, _FINISHED, count)


@inlined
def wait_for_all(team: Team, round_: int) -> None:
    """Wait, as the leader, until every task of a round is finished."""
    finished = _load(team.signals, _FINISHED, 0)
    while finished < round_ * team.tasks:
        finished = _wait_while(team, _FINISHED, finished)
