"""Exact nearest neighbours between two sets of descriptors, with the ratio test and a cross-check.

Descriptors are halved to 7 bits. ‖a − b‖² = ‖a‖² − 2 (a·b − ‖b‖²/2), so the nearest b has the best score in
brackets. Scores are whole numbers, so every processor finds the same matches.
"""

from dataclasses import dataclass

import numpy as np

from sparkfsm.kernels import Array, kernel
from sparkfsm.photos import byte_products
from sparkfsm.photos.byte_products import CANDIDATES, QUERIES, STEPS, rank_tile

_WORST = -(2**23)
_MAX_DISTANCE = 0.7 * 256  # of two descriptors of length 256


@dataclass(frozen=True)
class Descriptors:
    values: Array  # (K padded to whole tiles, 128) uint8
    offsets: Array  # (K padded,) int32: −‖b‖²/2
    count: int

    @staticmethod
    def prepare(descriptors: Array) -> "Descriptors":
        count = len(descriptors)
        values = np.zeros((count + -count % CANDIDATES, 128), np.uint8)
        values[:count] = descriptors >> 1
        offsets = -(np.einsum("ij,ij->i", values, values, dtype=np.int32) // 2)
        offsets[count:] = _WORST
        return Descriptors(values, offsets, count)


def match_descriptors(first: Descriptors, second: Descriptors, ratio: float) -> Array:
    """(M, 2) int32"""
    if min(first.count, second.count) < 2:
        return np.empty((0, 2), np.int32)
    nearest, distinct = _nearest(first, np.arange(first.count), second, ratio)
    rows = np.flatnonzero(distinct)
    # Only the survivors are looked up the other way, which is a small share.
    back, distinct = _nearest(second, nearest[rows], first, ratio)
    rows = rows[distinct & (back == rows)]
    return np.c_[rows, nearest[rows]].astype(np.int32)


def _nearest(queries: Descriptors, rows: Array, candidates: Descriptors, ratio: float) -> tuple[Array, Array]:
    rank = rank_by_bytes if byte_products.AVAILABLE else rank_by_blas
    best, second, nearest = rank(queries.values[rows], candidates)
    near, far = -2 * (queries.offsets[rows] + best), -2 * (queries.offsets[rows] + second)
    return nearest, (near < ratio**2 * far) & (near < _MAX_DISTANCE**2) & (best > second)


def rank_by_blas(queries: Array, candidates: Descriptors) -> Array:
    """(3, Q): the best score, the second best, and the best's index. float32 holds these sums exactly."""
    ranking = np.empty((3, len(queries)), np.int32)
    right = np.c_[candidates.values, candidates.offsets].astype(np.float32).T
    for start in range(0, len(queries), 256):
        chunk = queries[start : start + 256]
        scores = np.c_[chunk, np.ones(len(chunk), np.uint8)].astype(np.float32) @ right
        winners = np.arange(len(chunk)), scores.argmax(1)
        best = scores[winners]
        scores[winners] = _WORST
        ranking[:, start : start + 256] = best, scores.max(1), winners[1]
    return ranking


def rank_by_bytes(queries: Array, candidates: Descriptors) -> Array:
    """As `rank_by_blas`."""
    padded = np.zeros((len(queries) + -len(queries) % QUERIES, STEPS), np.int32)
    padded[: len(queries)] = queries.view(np.int32)
    tiles = _aligned((len(padded) // QUERIES, STEPS, QUERIES))
    tiles[:] = padded.reshape(-1, QUERIES, STEPS).transpose(0, 2, 1)
    rankings = _aligned((len(tiles), 3, QUERIES))
    rankings[:] = _WORST
    _rank_tiles(tiles, candidates.values.view(np.int32), candidates.offsets, rankings)
    return rankings.transpose(1, 0, 2).reshape(3, -1)[:, : len(queries)]


def _aligned(shape: tuple[int, int, int]) -> Array:
    """int32 that starts on a cache line."""
    size = shape[0] * shape[1] * shape[2]
    memory = np.empty(size + 16, np.int32)
    return memory[-memory.ctypes.data % 64 // 4 :][:size].reshape(shape)


@kernel
def _rank_tiles(tiles: Array, candidates: Array, offsets: Array, rankings: Array) -> None:
    for tile in range(len(tiles)):
        queries, ranking = tiles[tile], rankings[tile]
        for first in range(0, len(candidates), CANDIDATES):
            rank_tile(queries, candidates, offsets, first, ranking)  # type: ignore[call-arg]
