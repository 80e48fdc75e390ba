"""The matcher's inner loop, on x86's byte dot products. numba cannot reach these from Python, so it is LLVM IR.

Queries sit in the lanes of a few vectors, four bytes to a lane. Each step multiplies them with four bytes of a few
candidates, so a whole tile of sums stays in registers.
"""

from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from sparkfsm.geometry.numerics.arrays import Ints
from sparkfsm.geometry.numerics.lanes import aligned_zeros
from sparkfsm.geometry.numerics.numba_internals import alloca_once, cpu_features, for_range, get_or_insert_function

_CPU = cpu_features()
_VNNI_512 = "+avx512vnni" in _CPU
_VNNI_256 = "+avxvnni" in _CPU
AVAILABLE = _VNNI_512 or "+avx2" in _CPU
LANES = 16 if _VNNI_512 else 8  # A vector register holds this many 32-bit sums.
VECTORS = 4 if _VNNI_512 else 2  # A tile uses this many registers for each candidate, so that all its sums fit.
QUERIES = LANES * VECTORS  # A tile scores this many queries at once.
CANDIDATES = 4  # It scores them against this many candidates.
STEPS = 32  # A descriptor's 128 bytes are taken four at a time.

_INT = ir.IntType(32)
_INDEX = ir.IntType(64)
# These are one vector register, read as numbers of three widths.
_WORDS = ir.VectorType(ir.IntType(32), LANES)
_SHORTS = ir.VectorType(ir.IntType(16), 2 * LANES)
_BYTES = ir.VectorType(ir.IntType(8), 4 * LANES)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Emits a call of the LLVM intrinsic with this name."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(get_or_insert_function(builder.module, signature, name), arguments)


def _add_products(builder: Any, sums: Any, a: Any, b: Any) -> Any:
    """Each lane gains the dot product of its four bytes. Bytes are below 128, so nothing saturates.

    AVX2 alone keeps two sums of 16 bits in a lane. Each has half of the terms of a product that is at most 256².
    """
    a, b = builder.bitcast(a, _BYTES), builder.bitcast(b, _BYTES)
    if _VNNI_512 or _VNNI_256:
        return _call(builder, f"llvm.x86.avx512.vpdpbusd.{32 * LANES}", _WORDS, sums, a, b)
    pairs = _call(builder, "llvm.x86.avx2.pmadd.ub.sw", _SHORTS, a, b)
    return builder.bitcast(builder.add(builder.bitcast(sums, _SHORTS), pairs), _WORDS)


def _total(builder: Any, sums: Any) -> Any:
    """One 32-bit sum in each lane. Without VNNI, that is the sum of the lane's two halves."""
    if _VNNI_512 or _VNNI_256:
        return sums
    return builder.add(builder.and_(sums, _WORDS([0xFFFF] * LANES)), builder.lshr(sums, _WORDS([16] * LANES)))


def _splat(builder: Any, value: Any) -> Any:
    """A vector with this value in every lane."""
    lane = builder.insert_element(_WORDS(ir.Undefined), value, _INT(0))
    return builder.shuffle_vector(lane, lane, _WORDS([0] * LANES))


def _plus(builder: Any, base: Any, number: int) -> Any:
    return builder.add(base, _INDEX(number))


def _address(context: Any, builder: Any, signature: Any, values: Any, argument: int, at: Any, kind: Any = _INT) -> Any:
    """A pointer of type `kind` to element `at` of the array that is the intrinsic's argument number `argument`."""
    array = context.make_array(signature.args[argument])(context, builder, values[argument])
    return builder.bitcast(builder.gep(array.data, [at]), kind.as_pointer())


def _scores(builder: Any, address: Any, first: Any) -> dict[tuple[int, int], Any]:
    """Emits a·b + offset for the candidates from `first` on. Returns it by (candidate, vector of queries).

    `address` is `_address`, bound to an intrinsic whose first arguments are the queries, the candidates and the
    offsets.
    """
    tile = [(c, v) for c in range(CANDIDATES) for v in range(VECTORS)]
    sums = {at: alloca_once(builder, _WORDS) for at in tile}
    for c, v in tile:
        builder.store(_WORDS([0] * LANES), sums[c, v])
    with for_range(builder, _INDEX(STEPS)) as loop:
        query_at = builder.mul(loop.index, _INDEX(QUERIES))
        candidate_at = builder.add(builder.mul(first, _INDEX(STEPS)), loop.index)
        for c, v in tile:
            a = builder.load(address(0, _plus(builder, query_at, v * LANES), _WORDS), align=4)
            b = _splat(builder, builder.load(address(1, _plus(builder, candidate_at, c * STEPS))))
            builder.store(_add_products(builder, builder.load(sums[c, v]), a, b), sums[c, v])
    offsets = [_splat(builder, builder.load(address(2, _plus(builder, first, c)))) for c in range(CANDIDATES)]
    return {(c, v): builder.add(_total(builder, builder.load(sums[c, v])), offsets[c]) for c, v in tile}


@intrinsic
def score_tile(_: Any, queries: Any, candidates: Any, offsets: Any, first: Any, scores: Any) -> Any:
    """Stores the scores a·b + offset of the candidates from `first` on.

    All are contiguous int32: queries (STEPS, QUERIES), candidates (n, STEPS), offsets (n,),
    scores (CANDIDATES, QUERIES).
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = partial(_address, context, builder, signature, values)
        for (c, v), score in _scores(builder, address, values[3]).items():
            builder.store(score, address(4, _INDEX(c * QUERIES + v * LANES), _WORDS), align=4)

    return types.void(queries, candidates, offsets, types.int64, scores), generate


@intrinsic
def rank_tile(_: Any, queries: Any, candidates: Any, offsets: Any, first: Any, ranking: Any) -> Any:
    """As `score_tile`, but the scores only update `ranking` (3, QUERIES): best, second best, best's index."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = partial(_address, context, builder, signature, values)
        start = values[3]
        scores = _scores(builder, address, start)
        for v in range(VECTORS):
            places = [address(4, _INDEX(line * QUERIES + v * LANES), _WORDS) for line in range(3)]
            best, second, index = (builder.load(place, align=4) for place in places)
            for c in range(CANDIDATES):
                wins = builder.icmp_signed(">", scores[c, v], best)
                loser = builder.select(wins, best, scores[c, v])
                best = builder.select(wins, scores[c, v], best)
                second = builder.select(builder.icmp_signed(">", loser, second), loser, second)
                candidate = _splat(builder, builder.trunc(_plus(builder, start, c), _INT))
                index = builder.select(wins, candidate, index)
            for place, value in zip(places, (best, second, index), strict=True):
                builder.store(value, place, align=4)

    return types.void(queries, candidates, offsets, types.int64, ranking), generate


def aligned_tile(lines: int) -> Ints:
    """An int32 array (lines, QUERIES) of zeros that starts on a cache line."""
    return aligned_zeros((lines, QUERIES), np.int32)
