"""Matchers without a detector, such as LoFTR, give each pair keypoints of its own, so that no track links two pairs.

Keypoints of one image that coincide are therefore taken for one.
"""

import numpy as np
from scipy.spatial import KDTree

from sparkfsm.geometry.numerics.arrays import Floats, Ints
from sparkfsm.geometry.numerics.ragged import distinct

_RADIUS = 1 / 800  # Such matchers work at about 800 px, and one pixel there is this share of the longer side.
_NEIGHBOURS = 32  # A point is seldom matched in more pairs than this.
_SHARED = 0.01  # With a detector, far more than this share of the matched keypoints serve two pairs.
_MIN_MATCHES = 100  # Fewer keypoints could all be different by chance.


def is_pairwise(pairs: Ints, matches: list[Ints]) -> bool:
    """Whether these pairs of image ids (E, 2) share images, but their matches (M, 2) share next to no keypoints."""
    ends = np.repeat(pairs, [len(each) for each in matches], axis=0)
    ids, pair_counts = np.unique(pairs, return_counts=True)
    keys = ends.astype(np.int64) << 32 | np.concatenate(matches)
    keys = keys[np.isin(ends, ids[pair_counts > 1])]
    return len(keys) >= _MIN_MATCHES and len(distinct(keys)) > (1 - _SHARED) * len(keys)


def representatives(pixels: Floats, side_px: float) -> Ints:
    """For each keypoint, the one that stands for it: the first within the radius. Chains of neighbours stay apart."""
    found = KDTree(pixels).query(pixels, _NEIGHBOURS, distance_upper_bound=_RADIUS * side_px)[1]
    own = np.arange(len(pixels))
    first = np.min(found, axis=1)
    return np.where(first[first] == first, first, own)


def joined(matches: Ints, first: Ints, second: Ints) -> Ints:
    """The matches (M, 2) between the representatives of two images, each of which keeps at most one."""
    matches = np.c_[first[matches[:, 0]], second[matches[:, 1]]]
    for side in range(2):
        matches = matches[np.sort(np.unique(matches[:, side], return_index=True)[1])]
    return matches.astype(np.int32)
