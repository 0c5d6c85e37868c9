"""What `compute/versions.py` assumes of Numba's internals. A failure means Numba has changed."""

from importlib.metadata import requires
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from packaging.requirements import Requirement

from pmc_markov.compute import calling, jit, references, versions

OVERRIDDEN = {
    JITCodeLibrary: "codegen _optimize_functions _optimize_final_module _finalize_final_module "
    "get_pointer_to_function",
    FunctionCache: "load_overload save_overload",
    Compiler: "compile_extra",
}


@pytest.mark.parametrize("base", OVERRIDDEN, ids=lambda base: base.__name__)
def test_each_override_still_overrides_something(base):
    assert [name for name in OVERRIDDEN[base].split() if not hasattr(base, name)] == []


@jit.inner
def doubled(x):
    return 2 * x


def tripled(x):
    return doubled(x) + x


def test_a_callee_gets_no_machine_code_and_a_kernel_is_cached_and_called_by_address():
    compiled = jit.reusable(tripled)
    address = versions.address(compiled, (numba.int64,))
    assert numba.njit(lambda target: calling.call(target, (14,)))(address) == 42
    again = jit.reusable(tripled)
    again.compile((numba.int64,))
    assert sum(again.stats.cache_hits.values()) == 1
    assert versions.address(doubled, (numba.int64,)) == 0


class Inner(NamedTuple):
    values: np.ndarray


class Outer(NamedTuple):
    factor: float
    inner: Inner


@jit.inner
def scale(outer):
    for k in range(len(outer.inner.values)):
        outer.inner.values[k] *= outer.factor


def scaled_twice(values):
    total = 0.0
    for factor in (2.0, 3.0):
        record = Outer(factor, Inner(values.copy()))
        scale(references.refer(record))
        total += record.inner.values.sum()
    return total


def test_a_reference_reads_the_record_that_it_was_last_given():
    assert jit.compact(scaled_twice)(np.array([1.0, 4.0])) == 25


def test_numba_has_an_upper_bound_which_this_one_meets():
    (wanted,) = (r.specifier for r in map(Requirement, requires("pmc-markov")) if r.name == "numba")
    assert numba.__version__ in wanted and "9.0" not in wanted
