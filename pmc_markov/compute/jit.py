"""How kernels are compiled, and cached on disk."""

import contextlib
import functools
import hashlib
import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.registry import cpu_target
from numba.extending import overload

from pmc_markov.compute import sources
from pmc_markov.compute.pipelines import Built, Unbuilt
from pmc_markov.core.progress import note_compiled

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


@functools.cache
def _announce() -> None:
    print("pmc_markov: compiling kernels; they are cached for later runs.", file=sys.stderr)


class _Cache(FunctionCache):
    """Numba's cache, kept apart by processor and sources. A damaged one costs only time."""

    @functools.cached_property
    def _own_files(self) -> Any:
        """Files for this processor and these sources alone.

        Numba writes an index and its code apart, and numbers the code. So where machines share a
        folder, one's index could come to point at another's code.
        """
        machine = repr(cpu_target.target_context.codegen().magic_tuple())
        mark = hashlib.sha256(f"{machine}{source_digest(self._py_func)}".encode()).hexdigest()[:12]
        stamp = self._impl.locator.get_source_stamp()
        return IndexDataCacheFile(self._cache_path, f"{self._impl.filename_base}-{mark}", stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(Exception):
            self._cache_file = self._own_files
            found = super().load_overload(sig, target_context)
            # Two processes that start cold at once can number their entries differently.
            if found is not None and tuple(found.signature.args) == tuple(sig):
                return found
        _announce()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        note_compiled()
        try:
            super().save_overload(sig, data)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()


def _cached(function: Callable[..., Any], **options: Any) -> Any:
    compiled = numba.njit(function, pipeline_class=Built, **options, **_OPTIONS)
    with contextlib.suppress(RuntimeError):  # no folder can be written
        compiled._cache = _Cache(function)
    return compiled


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python or an Op calls. It is serial and releases the GIL."""
    return _cached(function, nogil=True)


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
