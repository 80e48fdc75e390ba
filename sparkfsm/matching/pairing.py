"""Pairs that need no pixels to be chosen, and the grouping of pairs into tasks. A pair is a row of two indices."""

import numpy as np
from scipy.spatial import KDTree

from sparkfsm.geometry.numerics.arrays import Ints, Positions, ceil_div
from sparkfsm.geometry.numerics.graphs import partition
from sparkfsm.geometry.numerics.ragged import groups

_GROUP_IMAGES = 48  # The images are partitioned into groups of this size, whose pairs are matched together.
_TASK_IMAGES = 128  # A task holds the descriptors of at most this many images, which take up to 1 MB each.


def all_pairs(count: int) -> Ints:
    return np.column_stack(np.triu_indices(count, 1))


def following_pairs(order: Ints, count: int) -> Ints:
    """Pairs each element of `order` with the `count` that follow it."""
    return np.concatenate([np.empty((0, 2), int), *(np.c_[order[:-gap], order[gap:]] for gap in range(1, count + 1))])


def frame_pairs(frames: Ints) -> Ints:
    """Pairs each image of a rig with the others of its frame and of the next. An image without a frame has -1."""
    order = np.argsort(frames, kind="stable")[np.count_nonzero(frames < 0) :]
    pairs = following_pairs(order, 2 * int(np.bincount(frames[order]).max(initial=0)))
    return pairs[np.diff(frames[pairs])[:, 0] <= 1]


def nearby_pairs(positions: Positions, count: int) -> Ints:
    """Pairs each position with its nearest ones, in that order. `positions` (n, 3) has NaN where unknown."""
    known = np.flatnonzero(np.isfinite(positions[:, 0]))
    count = min(count, len(known) - 1)
    if count < 1:
        return np.empty((0, 2), int)
    neighbours = KDTree(positions[known]).query(positions[known], count + 1)[1]
    return np.c_[np.repeat(known, count + 1), known[np.ravel(neighbours)]]


def distinct_pairs(pairs: Ints) -> Ints:
    """Each pair once, sorted, with its lower index first. It keeps its least value of any third column."""
    pairs = pairs[np.argsort(pairs[:, -1], kind="stable")]
    keys, firsts = np.unique(pairs[:, :2].min(1).astype(np.int64) << 32 | pairs[:, :2].max(1), return_index=True)
    low = keys >> 32
    high = keys & 0xFFFFFFFF
    return np.c_[low, high, pairs[firsts, 2:]][low != high]


def group_into_tasks(pairs: Ints, max_pairs: int) -> Ints:
    """A task number for each pair. A task's pairs share few images, so descriptors travel a few times in all."""
    images, ends = np.unique(pairs, return_inverse=True)
    ends = ends.reshape(-1, 2)
    group = partition(len(images), ends[:, 0], ends[:, 1], np.ones(len(ends)), ceil_div(len(images), _GROUP_IMAGES))
    # A pair belongs to the lower of its two images' groups, and that image comes first.
    ends = np.take_along_axis(ends, np.argsort(group[ends], axis=1, kind="stable"), axis=1)
    tasks = np.empty(len(pairs), np.int64)
    count = 0
    for _, rows in groups(group[ends[:, 0]]):
        own, partners = ends[rows].T
        # A partner with one pair is read once wherever it goes, so it goes with the pair's other image.
        _, nth, counts = np.unique(partners, return_inverse=True, return_counts=True)
        lone = counts[nth] == 1
        order = np.lexsort((np.where(lone, own, partners), np.where(lone, -1, group[partners])))
        # A task holds its own group's images, and as many partners as there is room for.
        nth_partner = np.cumsum(np.r_[0, np.diff(partners[order]) != 0])
        for _, some in groups(nth_partner // (_TASK_IMAGES - _GROUP_IMAGES)):
            for task in np.array_split(rows[order[some]], ceil_div(len(some), max_pairs)):
                tasks[task] = count
                count += 1
    return tasks
