"""All that reaches into Numba's internals, which any release of it may change.

So Numba has an upper bound, and `tests/compute/test_versions.py` checks each assumption made here.

The compiler is made quicker for long chains of callees. Numba optimises each function and makes its
machine code, then links it into its caller and does both again. All but the last result is thrown
away, so a function that only kernels call is kept as intermediate code.
"""

import contextlib
import functools
import gc
import hashlib
import sys
from collections.abc import Callable
from typing import Any

from numba.core import cgutils, codegen
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher, cpu_target
from numba.core.typeconv import Conversion

from pmc_markov.compute import sources
from pmc_markov.core.progress import Progress, note_compiled

__all__ = ["Conversion", "cgutils"]  # what intrinsics need, besides the names defined here

HAS_AVX512 = "+avx512f" in codegen.get_host_cpu_features()
_LARGE_FRAME = 2**16  # in words
_UNDER_WAY: list[Progress] = []  # Numba compiles under one lock, so threads cannot interleave here


class _NoEngine:
    """Stands for the code generator, which would look for the function in machine code."""

    def __init__(self, codegen: Any) -> None:
        self._real = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def set_env(self, *args: Any) -> None:
        pass


class _UnbuiltLibrary(JITCodeLibrary):
    @property
    def codegen(self) -> Any:
        return _NoEngine(self._codegen)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


def _with_room(function: Callable[..., Any], *args: Any) -> Any:
    """Make a call with plenty of room on Python's stack of frames.

    Python takes that stack from the system in small chunks, and frees each on return. The compiler
    recurses across their ends so often that this took a quarter of its time. A frame that claims
    to be large gets one large chunk, and leaves half of it for the calls beneath.
    """
    return function(*args)


_with_room.__code__ = _with_room.__code__.replace(co_stacksize=_LARGE_FRAME)


class Built(Compiler):
    """The `pipeline_class` of a function that needs machine code. It shows progress."""

    def compile_extra(self, function: Any) -> Any:
        with Progress("Compiling, functions") as progress:
            _UNDER_WAY.append(progress)
            collecting = gc.isenabled()
            gc.disable()  # it would search Numba's many objects in vain, for a tenth of the time
            try:
                result = _with_room(super().compile_extra, function)
                _UNDER_WAY[0].advance()
            finally:
                _UNDER_WAY.pop()
                if collecting:
                    gc.enable()
        return result


class Unbuilt(Built):
    """The pipeline of a function that has no wrapper for Python, and whose address is not taken."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _UnbuiltLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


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
        mark = hashlib.sha256(
            f"{machine}{sources.digest(self._py_func.__code__.co_filename)}".encode()
        ).hexdigest()[:12]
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


class Interruptible(CPUDispatcher):
    """A kernel that Ctrl-C stops with `KeyboardInterrupt`.

    Numba runs Python code to wrap a result. It reports a signal that arrives then as a
    `SystemError`, which `except Exception` would swallow.
    """

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        try:
            return super().__call__(*args, **kwargs)
        except SystemError as error:
            cause: BaseException | None = error
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            if cause is None or isinstance(cause, Exception):
                raise
            raise cause from None


def address(function: Any, arguments: tuple[Any, ...]) -> int:
    """The address of a Numba function, compiled for these Numba types."""
    function.compile(arguments)
    compiled = function.overloads[arguments]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def cache_on_disk(compiled: Any) -> None:
    """Give a Numba function our own kind of cache, if any folder can be written."""
    with contextlib.suppress(RuntimeError):
        compiled._cache = _Cache(compiled.py_func)  # noqa: SLF001 (Numba has no hook for this)


def array_value(array: Any) -> Any:
    """The LLVM value of an array that an intrinsic has filled in."""
    return array._getvalue()  # noqa: SLF001 (the way that Numba's own guide gives)
