"""For each query descriptor, the cells whose centres are nearest. Scores are whole numbers, as in `ranking`."""

import numpy as np

from sparkfsm.geometry.numerics.arrays import Bytes, Ints
from sparkfsm.geometry.numerics.kernels import kernel
from sparkfsm.matching import byte_products
from sparkfsm.matching.byte_products import CANDIDATES, QUERIES, STEPS, aligned_tile, score_tile
from sparkfsm.matching.ranking import WORST, offsets_of

MAX_CELLS = 128  # A score is multiplied by this, and carries the number of its cell in the low bits.


def probe_by_blas(queries: Bytes, centers: Bytes, count: int) -> Ints:
    """The `count` nearest cells (count, Q) of each query, the nearest first."""
    # float32 holds these sums exactly.
    scores = (queries.astype(np.float32) @ centers.T.astype(np.float32)).astype(np.int32) + offsets_of(centers)
    keys = np.sort(scores * MAX_CELLS + np.arange(len(centers), dtype=np.int32))
    return np.ascontiguousarray(keys[:, : -count - 1 : -1].T % MAX_CELLS)


def probe_by_bytes(queries: Bytes, centers: Bytes, count: int) -> Ints:
    """As `probe_by_blas`, with the processor's byte dot products."""
    size = len(centers) + -len(centers) % CANDIDATES
    padded = np.zeros((size, 128), np.uint8)
    offsets = np.full(size, WORST, np.int32)
    padded[: len(centers)] = centers
    offsets[: len(centers)] = offsets_of(centers)
    tiles = aligned_tile(STEPS), aligned_tile(CANDIDATES), aligned_tile(count)
    return _probe(queries.view(np.int32), padded.view(np.int32), offsets, *tiles)


probe = probe_by_bytes if byte_products.AVAILABLE else probe_by_blas


@kernel
def _probe(queries: Bytes, centers: Bytes, offsets: Ints, tile: Ints, scores: Ints, best: Ints) -> Ints:
    """Keeps each query's best scores in order by an insertion without branches, which vectorises across queries.

    `tile`, `scores` and `best` are aligned scratch space.
    """
    probes = np.empty((len(best), len(queries)), np.int32)
    sinking = np.empty(QUERIES, np.int32)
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
                        held = best[nth, lane]
                        score = sinking[lane]
                        best[nth, lane] = max(held, score)
                        sinking[lane] = min(held, score)
        for nth in range(len(best)):
            for lane in range(lanes):
                probes[nth, start + lane] = best[nth, lane] & (MAX_CELLS - 1)
    return probes
