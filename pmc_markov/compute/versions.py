"""All the code that reaches into Numba's internals, which any release of Numba may change.

For that reason the package puts an upper bound on Numba's version, and
`tests/compute/test_versions.py` checks each assumption made here.

This module gives kernels a safer cache on disk, and speeds up the compilation of long chains of
calls. Numba optimises each function and makes its machine code, then links it into its caller and
does both again. All but the last result is thrown away, so here a function that only kernels call
is kept as LLVM's intermediate code.
"""

import contextlib
import functools
import gc
import hashlib
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import binding, ir
from numba.core import cgutils, codegen, types
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.codegen import JITCodeLibrary, JITCPUCodegen
from numba.core.compiler import Compiler, CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.cpu import CPUContext
from numba.core.datamodel import DataModelManager
from numba.core.registry import CPUDispatcher, cpu_target
from numba.core.typeconv import Conversion
from numba.core.typing import Context, Signature
from numba.core.typing.templates import AttributeTemplate

from pmc_markov.compute import sources
from pmc_markov.core.progress import Progress, note_compiled

# Numba's names that intrinsics need. `Context` types a call, and `CPUContext` generates its code.
__all__ = [
    "AttributeTemplate",
    "CPUContext",
    "Context",
    "Conversion",
    "DataModelManager",
    "Signature",
    "cgutils",
]

Values: TypeAlias = Sequence[ir.Value]  # the arguments of an intrinsic, in LLVM
Intrinsic: TypeAlias = tuple[Signature, Callable[..., ir.Value]]  # its types and its code generator

HAS_AVX512 = "+avx512f" in codegen.get_host_cpu_features()
_LARGE_FRAME = 2**16  # in words
_UNDER_WAY: list[Progress] = []  # Numba compiles under one lock, so threads cannot interleave here


class _NoEngine:
    """A proxy for Numba's code generator that ignores `set_env`.

    The real method would look for the function in machine code, which has not been made.
    """

    def __init__(self, codegen: JITCPUCodegen) -> None:
        self._real = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def set_env(self, *args: Any) -> None:
        pass


@functools.cache
def _machine() -> binding.TargetMachine:
    """Return LLVM's description of the processor that Numba compiles for."""
    triple, cpu, features = cpu_target.target_context.codegen().magic_tuple()
    return binding.Target.from_triple(triple).create_target_machine(cpu, features)


def _pass_builder(module: binding.ModuleRef) -> binding.PassBuilder:
    """Return a builder of LLVM's passes for a module, which unroll and vectorise no loop."""
    module.data_layout = str(_machine().target_data)
    options = binding.create_pipeline_tuning_options(speed_level=2)
    options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
    return binding.create_pass_builder(_machine(), options)


class _PlainLibrary(JITCodeLibrary):
    """A Numba code library whose only optimisation is to put variables in registers."""

    def _optimize_functions(self, module: binding.ModuleRef) -> None:
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.run(module, _pass_builder(module))

    def _optimize_final_module(self) -> None:
        pass


class _UnbuiltLibrary(_PlainLibrary):
    """A Numba code library that is only tidied, and makes no machine code."""

    @property
    def codegen(self) -> _NoEngine:
        return _NoEngine(self._codegen)

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _CompactLibrary(_PlainLibrary):
    """A Numba code library that is optimised once, with no loop unrolled or vectorised."""

    def _optimize_final_module(self) -> None:
        builder = _pass_builder(self._final_module)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


def _with_room(function: Callable[..., CompileResult], *args: Callable[..., Any]) -> CompileResult:
    """Return `function(*args)`, called with plenty of room on Python's stack of frames.

    Python takes that stack from the system in small chunks, and frees each on return. The compiler
    recurses across their ends so often that this would take a quarter of its time. A frame that
    claims to be large gets one large chunk, and leaves half of it for the calls beneath.
    """
    return function(*args)


_with_room.__code__ = _with_room.__code__.replace(co_stacksize=_LARGE_FRAME)


class Built(Compiler):
    """Numba's compiler pipeline for a function that needs machine code. It shows progress."""

    def compile_extra(self, function: Callable[..., Any]) -> CompileResult:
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
    """Numba's compiler pipeline for a function that needs no machine code until it is linked.

    Such a function has no wrapper for Python, and its address is never taken.
    """

    def compile_extra(self, function: Callable[..., Any]) -> CompileResult:
        self.state.library = _UnbuiltLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class Compact(Built):
    """Numba's compiler pipeline for a kernel whose loops are not worth unrolling."""

    def compile_extra(self, function: Callable[..., Any]) -> CompileResult:
        self.state.library = _CompactLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


@functools.cache
def _announce() -> None:
    """Tell the user, once in each process, that kernels are being compiled."""
    print("pmc_markov: compiling kernels; they are cached for later runs.", file=sys.stderr)


class _Cache(FunctionCache):
    """Numba's cache on disk, with separate files for each processor and version of the sources.

    A damaged cache raises no error: the function is just compiled again.
    """

    @functools.cached_property
    def _own_files(self) -> IndexDataCacheFile:
        """The cache files for this processor and these sources alone.

        Numba writes an index and its code separately, and numbers the code. So if machines shared
        the files, one machine's index could come to point at another's code.
        """
        machine = repr(cpu_target.target_context.codegen().magic_tuple())
        source = sources.digest(self._py_func.__code__.co_filename)
        mark = hashlib.sha256(f"{machine}{source}".encode()).hexdigest()[:12]
        stamp = self._impl.locator.get_source_stamp()
        return IndexDataCacheFile(self._cache_path, f"{self._impl.filename_base}-{mark}", stamp)

    def load_overload(
        self, sig: Sequence[types.Type], target_context: CPUContext
    ) -> CompileResult | None:
        with contextlib.suppress(Exception):
            self._cache_file = self._own_files
            found = super().load_overload(sig, target_context)
            # Two processes that start cold at once can number their entries differently.
            if found is not None and tuple(found.signature.args) == tuple(sig):
                return found
        _announce()
        return None

    def save_overload(self, sig: Sequence[types.Type], data: CompileResult) -> None:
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


def address(function: CPUDispatcher, arguments: tuple[types.Type, ...]) -> int:
    """Compile a Numba function for these argument types, and return its machine code's address."""
    function.compile(arguments)
    compiled = function.overloads[arguments]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def machine_code(function: ir.Function) -> int:
    """Compile a function that was written in LLVM's language, and return its address."""
    with global_compiler_lock:
        library = _PlainLibrary(cpu_target.target_context.codegen(), function.name)
        library.add_ir_module(function.module)
        return int(library.get_pointer_to_function(function.name))


def cache_on_disk(compiled: CPUDispatcher) -> None:
    """Give a Numba function this module's kind of cache, if any folder can be written."""
    with contextlib.suppress(RuntimeError):
        compiled._cache = _Cache(compiled.py_func)  # noqa: SLF001 (Numba has no hook for this)


def array_value(array: cgutils.ValueStructProxy) -> ir.Value:
    """Return the LLVM value of an array that an intrinsic has filled in."""
    return array._getvalue()  # noqa: SLF001 (the way that Numba's own guide gives)
