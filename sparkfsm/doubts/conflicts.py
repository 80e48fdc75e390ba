"""Evidence that a model is folded: it puts two like things in one place.

Two views of the like things then share those points, and disagree on all around them. Each has points that the other
should have seen, where the other has its own instead (Heinly et al. 2014).
"""

import numpy as np

from sparkfsm.doubts.thresholds import FEWEST_VIEWS, MIN_MATCHES
from sparkfsm.geometry.projection import CX, CY, FX, FY, distort
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.geometry.vectors import Vector, add, dot, rotate, row
from sparkfsm.numerics.arrays import Floats, Ints, Lenses, Positions, Rotations
from sparkfsm.numerics.kernels import kernel, subkernel
from sparkfsm.numerics.ragged import is_among, starts_of

_GRID = 12  # Each side of an image is cut into so many cells.
_MIN_COSINE = np.cos(np.radians(15))  # SIFT finds a point again within this angle, even on a cloth or a carpet.
_MAX_ZOOM = 1.6  # It also finds a point whose size has changed by this factor.
_EXPECTED = 4.0  # Where so many common points are expected around a cell, chance hardly leaves none.
_CLEAR = 0.2  # A pair is in conflict if it disagrees on this share of its points.


def count_in_cells(scene: Scene, pairs: Ints, points: Points) -> Ints:
    """(3, E, cells) in each pair's first view: the points that both see, only the first, and only the second.

    The points may have other views than the scene's. Counts of different points add up.
    """
    rows = np.flatnonzero(is_among(points.observations.image_ids, scene.image_ids))
    seen, sizes = points.observations.take(rows), scene.cameras.sizes[scene.camera_rows].astype(float)
    views = scene.views_of(seen.image_ids)
    cells = (seen.pixels * _GRID / sizes[views]).astype(np.int64).clip(0, _GRID - 1) @ [1, _GRID]
    order, starts = np.argsort(views, kind="stable"), starts_of(np.bincount(views, minlength=len(scene)))
    cameras = scene.rotations, scene.centers, scene.cameras.lenses[scene.camera_rows], sizes
    return _count(
        np.ascontiguousarray(pairs), starts, points.point_rows[rows][order], cells[order], points.xyz, *cameras
    )


def clear_conflicts(counts: Ints, pairs: Ints) -> Floats:
    """(E,) the share of what two views should both see that they disagree on, where that is large; else 0.

    Only a pair that was matched had a chance to agree.
    """
    common, own, foreign = counts.reshape(3, -1, _GRID, _GRID)
    rival, both = np.minimum(own, foreign), common.sum((1, 2))
    rate = both / (both + (rival * (common > 0)).sum((1, 2))).clip(1)
    apart = (_around(common) == 0) & (rate[:, None, None] * _around(rival) >= _EXPECTED)
    shares = (rival * apart).sum((1, 2)) / (both + rival.sum((1, 2))).clip(1)
    clear = (shares >= _CLEAR) & (both >= MIN_MATCHES)
    # A fold lays a stretch of views over another, so it has several pairs, with views in common.
    # Someone who walks through the picture spoils only one or two.
    clear &= (np.bincount(pairs[clear].ravel(), minlength=pairs.max(initial=0) + 1)[pairs] > 1).any(1)
    return np.asarray(shares * clear * (clear.sum() >= FEWEST_VIEWS))


def _around(counts: Ints) -> Ints:
    padded = np.pad(counts, [(0, 0), (1, 1), (1, 1)])
    rows = padded[:, :-2] + padded[:, 1:-1] + padded[:, 2:]
    return np.asarray(rows[:, :, :-2] + rows[:, :, 1:-1] + rows[:, :, 2:])


@subkernel
def _cell(in_cam: Vector, lens: Lenses, size: Floats) -> int:
    """Or -1 outside the image."""
    if not in_cam[2] > 0.2 * (abs(in_cam[0]) + abs(in_cam[1])):
        return -1
    x, y = distort(lens, in_cam[0] / in_cam[2], in_cam[1] / in_cam[2])
    x, y = (lens[FX] * x + lens[CX]) / size[0], (lens[FY] * y + lens[CY]) / size[1]
    if min(x, y) < 0 or not max(x, y) < 1:
        return -1
    return int(x * _GRID) + _GRID * int(y * _GRID)


@subkernel
def _seen_alike(a: Vector, b: Vector, zoom: float) -> bool:
    far_a, far_b = dot(a, a) ** 0.5, dot(b, b) ** 0.5
    return (dot(a, b) > _MIN_COSINE * far_a * far_b) & (max(zoom * far_b / far_a, far_a / (zoom * far_b)) < _MAX_ZOOM)


@kernel
def _count(
    pairs: Ints,
    starts: Ints,
    points: Ints,
    cells: Ints,
    xyz: Positions,
    rotations: Rotations,
    centers: Positions,
    lenses: Lenses,
    sizes: Floats,
) -> Ints:
    counts, seen_by = np.zeros((3, len(pairs), _GRID**2), np.int32), np.full((2, len(xyz)), -1)
    for pair in range(len(pairs)):
        for end in range(2):
            for at in range(starts[pairs[pair, end]], starts[pairs[pair, end] + 1]):
                seen_by[end, points[at]] = pair
        for end in range(2):
            view, other = pairs[pair, end], pairs[pair, 1 - end]
            for at in range(starts[view], starts[view + 1]):
                point = row(xyz, points[at])
                ray, other_ray = add(point, row(centers, view), -1.0), add(point, row(centers, other), -1.0)
                if not _seen_alike(ray, other_ray, lenses[view, FX] / lenses[other, FX]):
                    continue
                if seen_by[1 - end, points[at]] == pair:
                    counts[0, pair, cells[at]] += end == 0
                    continue
                cell = _cell(rotate(rotations[other], other_ray), lenses[other], sizes[other])
                if cell >= 0:
                    counts[1 + end, pair, cell if end else cells[at]] += 1
    return counts
