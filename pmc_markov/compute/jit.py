"""How kernels are compiled, and cached on disk."""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import overload

from pmc_markov.compute import sources
from pmc_markov.compute.versions import Built, Interruptible, Unbuilt, cache_on_disk

if numba.config.DISABLE_JIT:
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but pmc_markov's kernels exist only as compiled code. Unset it."
    )

# Only contraction is allowed: the other fast-math flags would break checks for inf and NaN.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
_LINKED = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": Unbuilt}


def source_digest(function: Callable[..., Any]) -> str:
    """A digest of all the sources that `function` may call."""
    return sources.digest(function.__code__.co_filename)


def _cached(function: Callable[..., Any], **options: Any) -> Any:
    compiled = numba.njit(function, pipeline_class=Built, **options, **_OPTIONS)
    cache_on_disk(compiled)
    return compiled


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python or an Op calls. It is serial and releases the GIL."""
    compiled = _cached(function, nogil=True)
    compiled.__class__ = Interruptible
    return compiled


def reusable(function: Callable[..., Any]) -> Any:
    """Like `inner`, but cached by itself: for generated code, and what that calls."""
    return _cached(function, no_cpython_wrapper=True, _nrt=False)


def allocating(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, and that makes arrays."""
    return numba.njit(function, **_LINKED)


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call. It makes no arrays, so counts no references."""
    return numba.njit(function, _nrt=False, **_LINKED)


def inlined(function: Callable[..., Any]) -> Any:
    """Like `inner`, but copied into its callers: a call passes every array of a record by value."""
    return numba.njit(function, _nrt=False, forceinline=True, **_LINKED)


def overloaded(function: Callable[..., Any], choose: Callable[..., Any]) -> None:
    """Let kernels call a Python function. `choose` picks its code by the arguments' types."""
    options = _LINKED | {"_nrt": False, "forceinline": True}
    overload(function, jit_options=options, strict=False)(choose)
