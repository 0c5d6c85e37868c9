"""The decorators that compile functions with Numba, and cache them on disk.

A *kernel* is a compiled function that Python or a PyTensor Op calls. The other decorators are for
the functions that kernels call. Those get no wrapper for Python, which saves compilation time.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import overload

from pmc_markov.compute import sources
from pmc_markov.compute.versions import (
    Built,
    Compact,
    CPUDispatcher,
    Interruptible,
    Unbuilt,
    cache_on_disk,
)

if numba.config.DISABLE_JIT:
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but pmc_markov's kernels exist only as compiled code. Unset it."
    )

# Only contraction is allowed: the other fast-math flags would break checks for inf and NaN.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
_LINKED = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": Unbuilt}


def source_digest(function: Callable[..., Any]) -> str:
    """Return a digest of all the package's source files that `function` may call into."""
    return sources.digest(function.__code__.co_filename)


def _cached(function: Callable[..., Any], pipeline: type[Built], **options: bool) -> CPUDispatcher:
    """Return a Numba function that is compiled to machine code and cached on disk."""
    compiled = numba.njit(function, pipeline_class=pipeline, **options, **_OPTIONS)
    cache_on_disk(compiled)
    return compiled


def kernel(function: Callable[..., Any], pipeline: type[Built] = Built) -> CPUDispatcher:
    """Compile a function that Python or an Op calls. It is serial and releases the GIL."""
    compiled = _cached(function, pipeline, nogil=True)
    compiled.__class__ = Interruptible
    return compiled


def compact(function: Callable[..., Any]) -> CPUDispatcher:
    """Compile a kernel that works on lanes, in short loops.

    Unrolling those would gain nothing, and would double the time that LLVM takes.
    """
    return kernel(function, Compact)


def reusable(function: Callable[..., Any]) -> CPUDispatcher:
    """Compile a function that only kernels call, and give it a separate cache on disk.

    It must make no arrays. This is for generated code and the functions that it calls, which would
    otherwise be compiled again with each caller.
    """
    return _cached(function, Built, no_cpython_wrapper=True, _nrt=False)


def allocating(function: Callable[..., Any]) -> CPUDispatcher:
    """Compile a function that only kernels call, and that makes arrays."""
    return numba.njit(function, **_LINKED)


def inner(function: Callable[..., Any]) -> CPUDispatcher:
    """Compile a function that only kernels call, and that makes no arrays.

    Numba's reference counting is switched off inside it.
    """
    return numba.njit(function, _nrt=False, **_LINKED)


def inlined(function: Callable[..., Any]) -> CPUDispatcher:
    """Compile a function that makes no arrays, and copy its body into each kernel that calls it.

    This suits a function that takes a record, since a real call would pass every array of the
    record by value.
    """
    return numba.njit(function, _nrt=False, forceinline=True, **_LINKED)


def overloaded(function: Callable[..., Any], choose: Callable[..., Any]) -> None:
    """Let kernels call a Python function.

    `choose` is given the Numba types of the arguments, and returns the function to inline.
    """
    options = _LINKED | {"_nrt": False, "forceinline": True}
    overload(function, jit_options=options, strict=False)(choose)
