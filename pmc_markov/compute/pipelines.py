"""Numba's compiler, made quicker for long chains of callees.

Numba optimises each function and makes its machine code. Then it links the function into its
caller, and does both again. Down a chain, that is most of a kernel's compile time, and all but the
last result is thrown away. So a function that only kernels call is kept as intermediate code.
"""

import gc
from collections.abc import Callable
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from pmc_markov.core.progress import Progress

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
    """That of one which has no wrapper for Python, and whose address is never taken."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _UnbuiltLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)
