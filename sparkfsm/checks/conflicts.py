"""Evidence that a model is folded: it puts two like things in one place.

Two views of the like things then share those points, and disagree on all around them. Each has points that the other
should have seen, where the other has its own instead (Heinly et al. 2014).
"""

import numpy as np

from sparkfsm.checks.neighbours import in_one_model
from sparkfsm.checks.thresholds import FEWEST_VIEWS, MIN_MATCHES
from sparkfsm.geometry.image_grid import grid_cells
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints, Lenses, Positions, Rotations
from sparkfsm.geometry.numerics.kernels import kernel, subkernel
from sparkfsm.geometry.numerics.ragged import is_among, starts_of
from sparkfsm.geometry.projection import FX, pixel_of
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.geometry.vectors import Vector, add, dot, rotate, row

_GRID = 12  # Each side of an image is cut into so many cells.
_MIN_COSINE = np.cos(np.radians(15))  # SIFT finds a point again within this angle, even on a cloth or a carpet.
_MAX_ZOOM = 1.6  # It also finds a point whose size has changed by this factor.
_EXPECTED = 4.0  # Where so many common points are expected around a cell, chance hardly leaves none.
_CLEAR = 0.2  # A pair is in conflict if it disagrees on this share of its points.


def conflicts_in(points: Points, scene: Scene, pairs: Ints) -> Flags:
    """(N, N) flags those of the matched `pairs` (E, 2) that are in conflict."""
    pairs = pairs[in_one_model(scene, pairs)]
    flags = np.zeros((len(scene), len(scene)), bool)
    flags[*pairs.T] = clear_conflicts(count_in_cells(scene, pairs, points), pairs) > 0
    return flags


def count_in_cells(scene: Scene, pairs: Ints, points: Points) -> Ints:
    """(3, E, cells) in each pair's first view: the points that both see, only the first, and only the second.

    The points may have other views than the scene's. Counts of different points add up.
    """
    rows = np.flatnonzero(is_among(points.observations.image_ids, scene.image_ids))
    seen = points.observations.take(rows)
    views = scene.views_of(seen.image_ids)
    sizes = scene.cameras.sizes[scene.camera_rows].astype(float)
    cells = grid_cells(seen.pixels, sizes[views], _GRID)
    by_view = np.argsort(views, kind="stable")
    starts = starts_of(np.bincount(views, minlength=len(scene)))
    observations = starts, points.point_rows[rows][by_view], cells[by_view]
    cameras = scene.rotations, scene.centers, scene.cameras.lenses[scene.camera_rows], sizes
    return _count(np.ascontiguousarray(pairs), *observations, points.xyz, *cameras)


def clear_conflicts(counts: Ints, pairs: Ints) -> Floats:
    """(E,) the share of what two views should both see that they disagree on, where that is large; else 0.

    `counts` are from `count_in_cells`. Only a pair that was matched had a chance to agree.
    """
    common, only_first, only_second = counts.reshape(3, -1, _GRID, _GRID)
    rivals = np.minimum(only_first, only_second)  # Each view has so many points of its own in the same cell.
    all_common = common.sum((1, 2))
    # In the cells where the views do match, they match this share of their points.
    match_rates = all_common / (all_common + (rivals * (common > 0)).sum((1, 2))).clip(1)
    expected_common = match_rates[:, None, None] * _sum_of_3_by_3(rivals)
    disagrees = (_sum_of_3_by_3(common) == 0) & (expected_common >= _EXPECTED)
    shares = (rivals * disagrees).sum((1, 2)) / (all_common + rivals.sum((1, 2))).clip(1)
    is_clear = (shares >= _CLEAR) & (all_common >= MIN_MATCHES)
    # A fold lays a stretch of views over another, so it has several pairs, with views in common.
    # Someone who walks through the picture spoils only one or two.
    conflicts_of_view = np.bincount(pairs[is_clear].ravel(), minlength=pairs.max(initial=0) + 1)
    is_clear &= (conflicts_of_view[pairs] > 1).any(1)
    return np.asarray(shares * is_clear * (is_clear.sum() >= FEWEST_VIEWS))


def _sum_of_3_by_3(counts: Ints) -> Ints:
    """(E, grid, grid) the sum over each cell and the eight around it."""
    padded = np.pad(counts, [(0, 0), (1, 1), (1, 1)])
    rows = padded[:, :-2] + padded[:, 1:-1] + padded[:, 2:]
    return np.asarray(rows[:, :, :-2] + rows[:, :, 1:-1] + rows[:, :, 2:])


@subkernel
def _cell(in_cam: Vector, lens: Lenses, size: Floats) -> int:
    """Returns the cell in which a view sees this point, or -1 if it is outside the image."""
    if not in_cam[2] > 0.2 * (abs(in_cam[0]) + abs(in_cam[1])):
        return -1
    x_px, y_px = pixel_of(lens, in_cam[0] / in_cam[2], in_cam[1] / in_cam[2])
    x, y = x_px / size[0], y_px / size[1]
    if min(x, y) < 0 or not max(x, y) < 1:
        return -1
    return int(x * _GRID) + _GRID * int(y * _GRID)


@subkernel
def _seen_alike(a: Vector, b: Vector, zoom: float) -> bool:
    """Whether SIFT would match a point that two views see along these rays. `zoom` is their focal lengths' ratio."""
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
    """The loop of `count_in_cells`. `points` and `cells` are those of the observations, view after view."""
    counts = np.zeros((3, len(pairs), _GRID**2), np.int32)
    seen_by = np.full((2, len(xyz)), -1)  # the last pair whose first view, and whose second, sees each point
    for pair in range(len(pairs)):
        for end in range(2):
            for at in range(starts[pairs[pair, end]], starts[pairs[pair, end] + 1]):
                seen_by[end, points[at]] = pair
        for end in range(2):
            view, other = pairs[pair, end], pairs[pair, 1 - end]
            for at in range(starts[view], starts[view + 1]):
                point = row(xyz, points[at])
                ray = add(point, row(centers, view), -1.0)
                other_ray = add(point, row(centers, other), -1.0)
                if not _seen_alike(ray, other_ray, lenses[view, FX] / lenses[other, FX]):
                    continue
                if seen_by[1 - end, points[at]] == pair:
                    counts[0, pair, cells[at]] += end == 0  # A common point is met from both ends, and counts once.
                    continue
                cell = _cell(rotate(rotations[other], other_ray), lenses[other], sizes[other])
                if cell >= 0:
                    counts[1 + end, pair, cell if end else cells[at]] += 1
    return counts
