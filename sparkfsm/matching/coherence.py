"""The second look at a pair. It keeps the matches that move as their neighbours do (Cavalli et al. 2020).

The ratio test fails where texture repeats or a view is oblique. The right match is then still among the nearest, and a
patch of right matches fits one affine map, which wrong ones hardly ever do. Those maps then say where to look for more.
"""

import numpy as np
from scipy.spatial import KDTree

from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints
from sparkfsm.geometry.numerics.kernels import kernel, subkernel
from sparkfsm.matching.descriptors import MAX_DISTANCE, Descriptors, two_nearest
from sparkfsm.matching.verification import Keypoints

_PATCH = 0.15  # of the longer side: within this radius, a surface maps about affinely
_TOLERANCE = 0.05  # of that radius: the error that the relief within a patch causes
_SEEDS = 300  # A patch is tried around so many of the most distinct matches.
_BASES = 10  # An affine map is tried for each two of so many of the seed's most distinct neighbours.
_LEAST_INLIERS = 7  # Three matches make a map. Chance adds one or two, but hardly four.
_MOST_STRETCH = 3.0  # SIFT does not match a surface that is stretched more.
_NEARLY = 1.15  # In the right place, a descriptor may be so many times as far as the nearest. More lets noise in.


def match_coherently(
    first: Keypoints, ours: Descriptors, second: Keypoints, theirs: Descriptors, least_matches: int
) -> Ints:
    """The matches (M, 2), as int32 indices. They are still to be verified."""
    if min(len(ours.values), len(theirs.values)) < _LEAST_INLIERS:
        return np.empty((0, 2), np.int32)
    nearest, distances, next_distances = two_nearest(ours.values, ours.offsets, theirs)
    rows = np.flatnonzero((distances < MAX_DISTANCE) & np.isfinite(first.pixels[:, 0] + second.pixels[nearest, 0]))
    rows = rows[np.argsort(distances[rows] / next_distances[rows].clip(1), kind="stable")]
    matches = _one_for_each_place(np.c_[rows, nearest[rows]], first, second)
    a = first.pixels[matches[:, 0]] / (_PATCH * first.side_px)
    b = second.pixels[matches[:, 1]] / (_PATCH * second.side_px)
    matches = matches[_coherent(a, b)]
    if len(matches) >= least_matches:  # What a chance patch predicts would only confirm it.
        more = _near_predictions(matches, first, ours, second, theirs, _NEARLY * distances)
        matches = _one_for_each_place(np.r_[matches, more], first, second)
    return matches.astype(np.int32)


def _one_for_each_place(matches: Ints, first: Keypoints, second: Keypoints) -> Ints:
    """Keeps the first match of each pixel. A keypoint with two orientations would confirm itself."""
    for end, keypoints in enumerate((first, second)):
        places = keypoints.pixels[matches[:, end]] @ [1, 1j]
        matches = matches[np.sort(np.unique(places, return_index=True)[1])]
    return matches


def _near_predictions(
    matches: Ints, first: Keypoints, ours: Descriptors, second: Keypoints, theirs: Descriptors, limits: Floats
) -> Ints:
    """More matches, the best first: keypoints that look alike, and lie where the nearest matches say they should."""
    a = first.pixels[matches[:, 0]]
    b = second.pixels[matches[:, 1]]
    rows = np.setdiff1d(np.flatnonzero(np.isfinite(first.pixels[:, 0])), matches[:, 0])
    gaps, guides = KDTree(a).query(first.pixels[rows], _LEAST_INLIERS)
    is_near = gaps[:, -1] < _PATCH * first.side_px
    rows = rows[is_near]
    guides = guides[is_near]
    # Each keypoint is the origin of its own affine fit, so the constant term is its prediction.
    design = np.dstack([a[guides] - first.pixels[rows, None], np.ones(guides.shape)])
    predicted = np.linalg.solve(design.mT @ design + 1e-9 * np.eye(3), design.mT @ b[guides])[:, 2]
    reach_px = _TOLERANCE * _PATCH * second.side_px
    known = np.flatnonzero(np.isfinite(second.pixels[:, 0]))
    found = KDTree(predicted).sparse_distance_matrix(KDTree(second.pixels[known]), reach_px, output_type="ndarray")
    more = np.c_[rows[found["i"]], known[found["j"]]]
    distances = np.linalg.norm(ours.values[more[:, 0]].astype(np.float32) - theirs.values[more[:, 1]], axis=1)
    order = np.lexsort((more[:, 1], more[:, 0], distances))
    return more[order[distances[order] < np.minimum(limits[more[order, 0]], MAX_DISTANCE)]]


@kernel
def _coherent(a: Floats, b: Floats) -> Flags:
    """Flags the matches that are in a patch. They come most distinct first, and in units of a patch's radius."""
    is_kept = np.zeros(len(a), np.bool_)
    members = np.empty(len(a), np.int64)
    offsets = np.empty((len(a), 4))
    for seed in range(min(len(a), _SEEDS)):
        count = 0
        for other in range(len(a)):
            x, y = a[other, 0] - a[seed, 0], a[other, 1] - a[seed, 1]
            u, v = b[other, 0] - b[seed, 0], b[other, 1] - b[seed, 1]
            if other != seed and x * x + y * y < 1 and u * u + v * v < 1:
                members[count] = other
                offsets[count] = x, y, u, v
                count += 1
        # The more neighbours there are, the more of them fit any map by chance.
        most = _LEAST_INLIERS - 2 + int(4 * count * _TOLERANCE**2)
        best = 0.0, 0.0, 0.0, 0.0
        for one in range(min(count, _BASES)):
            for two in range(one):
                affine = _affine_through(offsets, one, two)
                inliers = 0
                for at in range(count if affine[0] * affine[3] > affine[1] * affine[2] else 0):
                    inliers += _fits(affine, offsets, at)
                if inliers > most:
                    most = inliers
                    best = affine
        if best[0] * best[3] > best[1] * best[2]:
            is_kept[seed] = True
            for at in range(count):
                is_kept[members[at]] |= _fits(best, offsets, at)
    return is_kept


Affine = tuple[float, float, float, float]  # a 2 x 2 matrix by rows


@subkernel
def _affine_through(offsets: Floats, one: int, two: int) -> Affine:
    """The map that two neighbours give, or zeros if it stretches too much."""
    x, y, u, v = offsets[one, 0], offsets[one, 1], offsets[one, 2], offsets[one, 3]
    p, q, r, s = offsets[two, 0], offsets[two, 1], offsets[two, 2], offsets[two, 3]
    area = x * q - y * p
    m = (u * q - r * y) / area, (r * x - u * p) / area, (v * q - s * y) / area, (s * x - v * p) / area
    # The singular values are the sum and the difference of these.
    turn = ((m[0] + m[3]) ** 2 + (m[2] - m[1]) ** 2) ** 0.5 / 2
    shear = ((m[0] - m[3]) ** 2 + (m[2] + m[1]) ** 2) ** 0.5 / 2
    return m if turn + shear < _MOST_STRETCH and turn - shear > 1 / _MOST_STRETCH else (0.0, 0.0, 0.0, 0.0)


@subkernel
def _fits(m: Affine, offsets: Floats, at: int) -> bool:
    x, y = offsets[at, 0], offsets[at, 1]
    return bool(
        (m[0] * x + m[1] * y - offsets[at, 2]) ** 2 + (m[2] * x + m[3] * y - offsets[at, 3]) ** 2 < _TOLERANCE**2
    )
