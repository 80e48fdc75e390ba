"""Arithmetic on rows of eight numbers, as vector instructions.

numba vectorises only long loops. It unrolls a loop of eight into scalar instructions, so this one is LLVM IR.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from sparkfsm.geometry.numerics.arrays import Column
from sparkfsm.geometry.numerics.kernels import subkernel

LANES = 8  # LLVM splits the row where a processor's vectors are shorter.
_CACHE_LINE_BYTES = 64
_INT = ir.IntType(32)
_ROW = ir.VectorType(ir.DoubleType(), LANES)


def aligned_zeros(shape: tuple[int, ...], dtype: Any = np.float64) -> Column:
    """An array that starts on a cache line. A vector that straddles two lines takes twice as long to load."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE_BYTES, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE_BYTES
    return memory[start : start + size].view(dtype).reshape(shape)


@subkernel
def add_scaled(out: Column, rows: Column, factors: Column, terms: tuple[int, ...], sign: float) -> None:
    """out ± Σ factors[k] rows[k], in place, for contiguous rows of eight float64. The sum stays in a register.

    `terms` is a tuple as long as the sum, which makes that length known to the compiler.
    """
    _add_scaled(out, rows, factors, terms, sign)  # type: ignore[call-arg]


@intrinsic
def _add_scaled(_: Any, out: Any, rows: Any, factors: Any, terms: Any, sign: Any) -> Any:
    """The body of `add_scaled`, as LLVM IR."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        target, source = (
            builder.bitcast(context.make_array(kind)(context, builder, value).data, _ROW.as_pointer())
            for kind, value in zip(signature.args[:2], values, strict=False)
        )
        total = builder.load(target, align=8)
        for k in range(len(terms)):
            place = context.get_constant(types.intp, k)
            read_factor = context.get_function(operator.getitem, types.float64(factors, types.intp))
            factor = read_factor(builder, [values[2], place])
            first_lane = builder.insert_element(_ROW(ir.Undefined), builder.fmul(values[4], factor), _INT(0))
            in_lanes = builder.shuffle_vector(first_lane, first_lane, ir.VectorType(_INT, LANES)([0] * LANES))
            row = builder.load(builder.gep(source, [place]), align=8)
            total = builder.fadd(total, builder.fmul(in_lanes, row, flags=["contract"]), flags=["contract"])
        builder.store(total, target, align=8)

    return types.void(types.float64[::1], types.float64[:, ::1], factors, terms, types.float64), generate
