"""Each of these fails when numba changes something that it does not promise to keep."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.extending import intrinsic

from sparkfsm.geometry.numerics import numba_internals
from sparkfsm.geometry.numerics.kernels import subkernel


class InTestFolder(numba_internals.CacheLocator):
    folder = Path()

    @staticmethod
    def folder_for(source_file):
        return InTestFolder.folder / Path(source_file).stem


def double(x):
    return 2 * x


def test_the_locator_decides_where_code_is_cached_and_the_callers_setting_stays(tmp_path, monkeypatch):
    monkeypatch.setattr(InTestFolder, "folder", tmp_path)
    before = numba.config.CACHE_LOCATOR_CLASSES
    first, second = (numba_internals.jit_with_cache(double, InTestFolder) for _ in range(2))
    assert (first(4), second(4), sum(second.stats.cache_hits.values())) == (8, 8, 1)
    assert list((tmp_path / "test_numba_internals").glob("*.nbc")) and before == numba.config.CACHE_LOCATOR_CLASSES


def test_a_subkernel_is_compiled_without_the_runtime():
    allocating, reading = subkernel(lambda count: np.zeros(count)[0]), subkernel(lambda values: values[1])
    assert numba.njit(lambda values: reading(values))(np.arange(3)) == 1
    with pytest.raises(Exception, match="NRT"):
        numba.njit(lambda: allocating(3))()


def test_loading_the_tables_does_the_imports_of_a_first_call():
    script = (
        "import sys; from sparkfsm.geometry.numerics.numba_internals import load_compiler_tables as load; "
        "before = len(sys.modules); load(); print(len(sys.modules) - before)"
    )
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[3])}
    assert int(subprocess.check_output([sys.executable, "-c", script], env=environment)) > 20


@pytest.mark.skipif(platform.machine() != "x86_64", reason="The names are those of x86.")
def test_the_processors_features_are_in_llvms_notation():
    features = numba_internals.cpu_features()
    assert "+sse2" in features and len({"+avx2", "-avx2"} & features) == 1


def test_an_intrinsic_can_loop_keep_a_variable_and_call_llvm():
    @intrinsic
    def bits_below(_, limit):
        def generate(context, builder, signature, arguments):
            from llvmlite import ir

            word = arguments[0].type
            count_bits = numba_internals.get_or_insert_function(
                builder.module, ir.FunctionType(word, [word]), "llvm.ctpop.i64"
            )
            total = numba_internals.alloca_once(builder, word)
            builder.store(word(0), total)
            with numba_internals.for_range(builder, arguments[0]) as loop:
                builder.store(builder.add(builder.load(total), builder.call(count_bits, [loop.index])), total)
            return builder.load(total)

        return limit(limit), generate

    assert numba.njit(lambda limit: bits_below(limit))(8) == 12
