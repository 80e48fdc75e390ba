"""For each query descriptor, its nearest and second nearest candidate within some cells.

Descriptors have 7 bits and a length of 256. ‖a − b‖² = ‖a‖² − 2 (a·b − ‖b‖²/2), so the nearest b has the best score in
brackets. Scores are whole numbers, so every processor finds the same neighbours.
"""

from typing import NamedTuple

import numpy as np

from sparkfsm.matching import byte_products
from sparkfsm.matching.byte_products import CANDIDATES, QUERIES, STEPS, aligned, rank_tile
from sparkfsm.numerics.arrays import Bytes, Ints
from sparkfsm.numerics.kernels import kernel, subkernel
from sparkfsm.numerics.ragged import groups, rank_in_group, starts_of

WORST = -(2**23)


class Cells(NamedTuple):
    """Candidates, cell after cell. Each cell is padded to whole tiles."""

    values: Bytes  # (n, 128) uint8
    offsets: Ints  # (n,) int32: −‖b‖²/2, or WORST for padding
    rows: Ints  # (n,) where each came from
    starts: Ints  # (cells + 1,)


def offsets_of(values: Bytes) -> Ints:
    return np.asarray(-(np.einsum("ij,ij->i", values, values, dtype=np.int32) // 2))


def file_in_cells(values: Bytes, cell_of: Ints, count: int) -> Cells:
    sizes = np.bincount(cell_of, minlength=count)
    starts = starts_of(sizes + -sizes % CANDIDATES)
    places, size = starts[cell_of] + rank_in_group(cell_of), starts[-1]
    cells = Cells(np.zeros((size, 128), np.uint8), np.full(size, WORST, np.int32), np.zeros(size, np.int32), starts)
    cells.values[places], cells.offsets[places], cells.rows[places] = values, offsets_of(values), np.arange(len(values))
    return cells


def rank_by_blas(queries: Bytes, probes: Ints, cells: Cells) -> Ints:
    """(3, Q): the best score, the second best, and the best's row. `probes` (P, Q) names each query's cells."""
    ranking = np.full((len(queries), 3), WORST, np.int32)
    for cell, places in groups(probes.ravel()):
        asking, (start, end) = places % len(queries), cells.starts[cell : cell + 2]
        if start < end:
            # float32 holds these sums exactly.
            products = queries[asking].astype(np.float32) @ cells.values[start:end].T.astype(np.float32)
            scores = products.astype(np.int32) + cells.offsets[start:end]
            winners = np.arange(len(asking)), scores.argmax(1)
            best, scores[winners] = scores[winners], WORST
            _merge_all(asking, np.array([best, scores.max(1), start + winners[1]]), cells.rows, ranking)
    return ranking.T


def rank_by_bytes(queries: Bytes, probes: Ints, cells: Cells) -> Ints:
    """As `rank_by_blas`."""
    ranking = np.full((len(queries), 3), WORST, np.int32)
    words = cells._replace(values=cells.values.view(np.int32))
    _rank_cells(queries.view(np.int32), probes, words, aligned(STEPS), aligned(3), ranking)
    return ranking.T


rank = rank_by_bytes if byte_products.AVAILABLE else rank_by_blas


@subkernel
def _merge(asking: Ints, found: Ints, rows: Ints, ranking: Ints) -> None:
    """Takes one cell's ranking (3, n) of these queries into the whole (Q, 3)."""
    for lane in range(len(asking)):
        query = asking[lane]
        best, challenger = ranking[query, 0], found[0, lane]
        ranking[query, 1] = max(ranking[query, 1], found[1, lane], min(best, challenger))
        if challenger > best:
            ranking[query, 0], ranking[query, 2] = challenger, rows[found[2, lane]]


@kernel
def _merge_all(asking: Ints, found: Ints, rows: Ints, ranking: Ints) -> None:
    _merge(asking, found, rows, ranking)


@kernel
def _rank_cells(queries: Bytes, probes: Ints, cells: Cells, tile: Ints, found: Ints, ranking: Ints) -> None:
    count = len(cells.starts) - 1
    waiting, sizes = np.empty((count, len(queries)), np.int32), np.zeros(count, np.int64)
    for query in range(len(queries)):
        for nth in range(len(probes)):
            cell = probes[nth, query]
            waiting[cell, sizes[cell]] = query
            sizes[cell] += 1
    for cell in range(count):
        for start in range(0, sizes[cell], QUERIES):
            asking = waiting[cell, start : min(start + QUERIES, sizes[cell])]
            for lane in range(len(asking)):
                for step in range(STEPS):
                    tile[step, lane] = queries[asking[lane], step]
            found[:] = WORST
            for first in range(cells.starts[cell], cells.starts[cell + 1], CANDIDATES):
                rank_tile(tile, cells.values, cells.offsets, first, found)  # type: ignore[call-arg]
            _merge(asking, found, cells.rows, ranking)
