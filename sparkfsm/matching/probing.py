"""For each query descriptor, the cells whose centres are nearest. Scores are whole numbers, as in `ranking`."""

import numpy as np

from sparkfsm.matching import byte_products
from sparkfsm.matching.byte_products import CANDIDATES, QUERIES, STEPS, aligned, score_tile
from sparkfsm.matching.ranking import WORST, offsets_of
from sparkfsm.numerics.arrays import Bytes, Ints
from sparkfsm.numerics.kernels import kernel

MAX_CELLS = 128  # a score carries its cell in its low bits


def probe_by_blas(queries: Bytes, centers: Bytes, count: int) -> Ints:
    """(count, Q) cells, the nearest first."""
    # float32 holds these sums exactly.
    scores = (queries.astype(np.float32) @ centers.T.astype(np.float32)).astype(np.int32) + offsets_of(centers)
    keys = np.sort(scores * MAX_CELLS + np.arange(len(centers), dtype=np.int32))
    return np.ascontiguousarray(keys[:, : -count - 1 : -1].T % MAX_CELLS)


def probe_by_bytes(queries: Bytes, centers: Bytes, count: int) -> Ints:
    """As `probe_by_blas`."""
    size = len(centers) + -len(centers) % CANDIDATES
    padded, offsets = np.zeros((size, 128), np.uint8), np.full(size, WORST, np.int32)
    padded[: len(centers)], offsets[: len(centers)] = centers, offsets_of(centers)
    tiles = aligned(STEPS), aligned(CANDIDATES), aligned(count)
    return _probe(queries.view(np.int32), padded.view(np.int32), offsets, *tiles)


probe = probe_by_bytes if byte_products.AVAILABLE else probe_by_blas


@kernel
def _probe(queries: Bytes, centers: Bytes, offsets: Ints, tile: Ints, scores: Ints, best: Ints) -> Ints:
    """Each score sinks through the best so far, with no branch, so this vectorises."""
    probes, sinking = np.empty((len(best), len(queries)), np.int32), np.empty(QUERIES, np.int32)
    for start in range(0, len(queries), QUERIES):
        lanes = min(QUERIES, len(queries) - start)
        for lane in range(lanes):
            for step in range(STEPS):
                tile[step, lane] = queries[start + lane, step]
        best[:] = WORST * MAX_CELLS
        for first in range(0, len(centers), CANDIDATES):
            score_tile(tile, centers, offsets, first, scores)  # type: ignore[call-arg]
            for candidate in range(CANDIDATES):
                for lane in range(lanes):
                    sinking[lane] = scores[candidate, lane] * MAX_CELLS + first + candidate
                for nth in range(len(best)):
                    for lane in range(lanes):
                        held, score = best[nth, lane], sinking[lane]
                        best[nth, lane], sinking[lane] = max(held, score), min(held, score)
        for nth in range(len(best)):
            for lane in range(lanes):
                probes[nth, start + lane] = best[nth, lane] & (MAX_CELLS - 1)
    return probes
