"""Matches between two photos' descriptors: nearest neighbours that pass the ratio test both ways.

Each photo's descriptors are filed in cells by k-means, and a query searches the few cells nearest to it. The cells
belong to the photo, so a pair's matches depend on that pair alone. faiss's inverted lists find as many matches, but
take three times as long: see the benchmark `libraries`.
"""

from dataclasses import dataclass

import numpy as np

from sparkfsm.geometry.numerics.arrays import Bytes, Flags, Floats, Ints, ceil_div
from sparkfsm.geometry.numerics.sums import group_sums
from sparkfsm.matching.probing import MAX_CELLS, probe
from sparkfsm.matching.ranking import Cells, file_in_cells, offsets_of, rank

MAX_DISTANCE = 0.7 * 256  # COLMAP's limit on the distance of a match, for descriptors of length 256.
_CELL_SIZE = 80  # A k-means cell has about this many descriptors.
_PROBES = 6  # To search this many cells finds 97% of brute force's verified matches.
_K_MEANS_STEPS = 3  # The cells need only be rough, since several are searched.
_SAMPLE_STEP = 5  # For the same reason, one descriptor in this many is enough to train them.


@dataclass(frozen=True)
class Descriptors:
    """One photo's descriptors, prepared for matching with any number of others."""

    values: Bytes  # (K, 128) uint8, halved to 7 bits
    offsets: Ints  # (K,) int32: −‖a‖²/2
    centers: Bytes  # (cells, 128) uint8, the k-means centre of each cell
    cells: Cells

    @staticmethod
    def prepare(descriptors: Bytes) -> "Descriptors":
        """Halves the descriptors (K, 128), and files them in the cells of a few steps of k-means."""
        values = np.asarray(descriptors >> 1, np.uint8)
        count = min(ceil_div(len(values), _CELL_SIZE), MAX_CELLS)
        centers = values[np.arange(count) * len(values) // max(count, 1)]
        sample = values[::_SAMPLE_STEP].copy()
        for _ in range(_K_MEANS_STEPS):
            centers = _means(sample, probe(sample, centers, 1)[0], count)
        cells = file_in_cells(values, probe(values, centers, 1)[0], count)
        return Descriptors(values, offsets_of(values), centers, cells)


def match_descriptors(first: Descriptors, second: Descriptors, ratio: float) -> Ints:
    """The matches (M, 2), as int32 indices into the first and the second descriptors."""
    if min(len(first.values), len(second.values)) < 2:
        return np.empty((0, 2), np.int32)
    nearest, passes = _nearest(first.values, first.offsets, second, ratio)
    rows = np.flatnonzero(passes)
    # Only the survivors are looked up the other way, which is a small share.
    back, passes = _nearest(second.values[nearest[rows]], second.offsets[nearest[rows]], first, ratio)
    rows = rows[passes & (back == rows)]
    return np.c_[rows, nearest[rows]].astype(np.int32)


def _nearest(queries: Bytes, offsets: Ints, candidates: Descriptors, ratio: float) -> tuple[Ints, Flags]:
    """Each query's nearest candidate, and flags on those that pass the ratio test and the limit on distance."""
    nearest, distances, next_distances = two_nearest(queries, offsets, candidates)
    return nearest, (distances < ratio * next_distances) & (distances < MAX_DISTANCE)


def two_nearest(queries: Bytes, offsets: Ints, candidates: Descriptors) -> tuple[Ints, Floats, Floats]:
    """Each query's nearest candidate, its distance, and that of the next."""
    probes = probe(queries, candidates.centers, min(_PROBES, len(candidates.centers)))
    best, second, nearest = rank(queries, probes, candidates.cells)
    return nearest, *(np.sqrt((-2.0 * (offsets + each)).clip(0)) for each in (best, second))


def _means(values: Bytes, cell_of: Ints, count: int) -> Bytes:
    """The mean descriptor of each of `count` cells."""
    sizes = np.bincount(cell_of, minlength=count).clip(1)
    return np.asarray(group_sums(cell_of, values, count) / sizes[:, None], np.uint8)
