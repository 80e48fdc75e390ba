"""For each query descriptor, its nearest and second nearest candidate within some cells.

Descriptors have 7 bits and a length of 256. ‖a − b‖² = ‖a‖² − 2 (a·b − ‖b‖²/2), so the nearest b has the best score in
brackets. Scores are whole numbers, so every processor finds the same neighbours.
"""

from typing import NamedTuple

import numpy as np

from sparkfsm.geometry.numerics.arrays import Bytes, Ints
from sparkfsm.geometry.numerics.kernels import kernel, subkernel
from sparkfsm.geometry.numerics.ragged import groups, rank_in_group, starts_of
from sparkfsm.matching import byte_products
from sparkfsm.matching.byte_products import CANDIDATES, QUERIES, STEPS, aligned_tile, rank_tile

WORST = -(2**23)  # This is below the score of any real candidate.


class Cells(NamedTuple):
    """Candidates, cell after cell. Each cell is padded to whole tiles."""

    values: Bytes  # (n, 128) uint8
    offsets: Ints  # (n,) int32: −‖b‖²/2, or WORST for padding
    rows: Ints  # (n,) where each came from
    starts: Ints  # (cells + 1,)


def offsets_of(values: Bytes) -> Ints:
    """−‖b‖²/2 of each descriptor b."""
    return np.asarray(-(np.einsum("ij,ij->i", values, values, dtype=np.int32) // 2))


def file_in_cells(values: Bytes, cell_of: Ints, count: int) -> Cells:
    """Sorts the descriptors into `count` cells. `cell_of` names the cell of each."""
    sizes = np.bincount(cell_of, minlength=count)
    starts = starts_of(sizes + -sizes % CANDIDATES)
    places = starts[cell_of] + rank_in_group(cell_of)
    size = starts[-1]
    cells = Cells(np.zeros((size, 128), np.uint8), np.full(size, WORST, np.int32), np.zeros(size, np.int32), starts)
    cells.values[places] = values
    cells.offsets[places] = offsets_of(values)
    cells.rows[places] = np.arange(len(values))
    return cells


def rank_by_blas(queries: Bytes, probes: Ints, cells: Cells) -> Ints:
    """(3, Q): the best score, the second best, and the best's row. `probes` (P, Q) names each query's cells."""
    ranking = np.full((len(queries), 3), WORST, np.int32)
    for cell, places in groups(probes.ravel()):
        asking = places % len(queries)
        start, end = cells.starts[cell : cell + 2]
        if start < end:
            # float32 holds these sums exactly.
            products = queries[asking].astype(np.float32) @ cells.values[start:end].T.astype(np.float32)
            scores = products.astype(np.int32) + cells.offsets[start:end]
            winners = np.arange(len(asking)), scores.argmax(1)
            best = scores[winners]
            scores[winners] = WORST  # What is then the best is the second best.
            _merge_all(asking, np.array([best, scores.max(1), start + winners[1]]), cells.rows, ranking)
    return ranking.T


def rank_by_bytes(queries: Bytes, probes: Ints, cells: Cells) -> Ints:
    """As `rank_by_blas`, with the processor's byte dot products."""
    ranking = np.full((len(queries), 3), WORST, np.int32)
    words = cells._replace(values=cells.values.view(np.int32))
    _rank_cells(queries.view(np.int32), probes, words, aligned_tile(STEPS), aligned_tile(3), ranking)
    return ranking.T


rank = rank_by_bytes if byte_products.AVAILABLE else rank_by_blas


@subkernel
def _merge(asking: Ints, found: Ints, rows: Ints, ranking: Ints) -> None:
    """Merges one cell's ranking `found` (3, n) of the queries `asking` into the overall `ranking` (Q, 3)."""
    for lane in range(len(asking)):
        query = asking[lane]
        best = ranking[query, 0]
        challenger = found[0, lane]
        ranking[query, 1] = max(ranking[query, 1], found[1, lane], min(best, challenger))
        if challenger > best:
            ranking[query, 0] = challenger
            ranking[query, 2] = rows[found[2, lane]]


@kernel
def _merge_all(asking: Ints, found: Ints, rows: Ints, ranking: Ints) -> None:
    _merge(asking, found, rows, ranking)


@kernel
def _rank_cells(queries: Bytes, probes: Ints, cells: Cells, tile: Ints, found: Ints, ranking: Ints) -> None:
    """Lists the queries that search each cell, then ranks that cell's candidates for a tile of queries at a time.

    `tile` and `found` are aligned scratch space.
    """
    count = len(cells.starts) - 1
    waiting = np.empty((count, len(queries)), np.int32)
    sizes = np.zeros(count, np.int64)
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
