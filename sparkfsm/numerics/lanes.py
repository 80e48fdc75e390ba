"""Arithmetic on rows of eight numbers, as vector instructions.

numba vectorises only long loops. It unrolls a loop of eight into scalar instructions, so this one is LLVM IR.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from sparkfsm.numerics.arrays import Column
from sparkfsm.numerics.kernels import subkernel

LANES = 8  # LLVM splits the row where a processor's vectors are shorter.
_CACHE_LINE_BYTES = 64
_ROW = ir.VectorType(ir.DoubleType(), LANES)


def aligned_zeros(shape: tuple[int, ...], dtype: Any = np.float64) -> Column:
    """An array that starts on a cache line. A vector that straddles two lines takes twice as long to load."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE_BYTES, np.uint8)
    return memory[-memory.ctypes.data % _CACHE_LINE_BYTES :][:size].view(dtype).reshape(shape)


@subkernel
def add_scaled(out: Column, row: Column, factor: float) -> None:
    """out += factor row, for two contiguous rows of eight float64."""
    _add_scaled(out, row, factor)  # type: ignore[call-arg]


@intrinsic
def _add_scaled(_: Any, out: Any, row: Any, factor: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        target, source = (
            builder.bitcast(context.make_array(kind)(context, builder, value).data, _ROW.as_pointer())
            for kind, value in zip(signature.args[:2], values, strict=False)
        )
        first_lane = builder.insert_element(_ROW(ir.Undefined), values[2], ir.IntType(32)(0))
        factors = builder.shuffle_vector(first_lane, first_lane, ir.VectorType(ir.IntType(32), LANES)([0] * LANES))
        product = builder.fmul(factors, builder.load(source, align=8), flags=["contract"])
        builder.store(builder.fadd(builder.load(target, align=8), product, flags=["contract"]), target, align=8)

    contiguous = types.float64[::1]
    return types.void(contiguous, contiguous, types.float64), generate
