"""Doubts that the points raise: of a fold, and of a lens. Blocks count, and the driver judges the sums."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from sparkfsm.adjustment.residuals import reprojection_offsets
from sparkfsm.checks.conflicts import clear_conflicts, count_in_cells
from sparkfsm.checks.names import LENS_MISFIT, REPEATED_STRUCTURE, Doubt
from sparkfsm.checks.neighbours import in_one_model
from sparkfsm.checks.thresholds import FEWEST_VIEWS
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.image_grid import grid_cells
from sparkfsm.geometry.numerics.arrays import Column, Floats, Ints, ceil_div
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points

_MOST_SUSPECTS = 2000  # No more pairs are examined, since each costs a block 2 kB.
_GRID = 8  # Each side of an image is cut into so many cells, in which a camera's errors are averaged.
_FEWEST_IN_CELL = 50  # The mean of fewer errors is mostly noise.
_PATTERN_PX = 0.3  # A lens that fits leaves a smaller mean error in the cells.
_HIGH_ERROR_PX = 1.5  # Sound models have mean errors of 0.3 to 0.9 px.
_SIFT_PX = 1536  # SIFT searches a larger photo at this size, so its errors grow in proportion.


def point_doubts(points: Blocks[Points], scene: Scene, suspects: Ints) -> Iterator[Doubt]:
    """`suspects` (E, 2) are pairs of views that were in conflict in a local model. The final one has the last word."""
    yield from _conflicts(points, scene, suspects)
    yield from _misfits(scene, *_measure_errors(points, scene))


def _conflicts(points: Blocks[Points], scene: Scene, suspects: Ints) -> Iterator[Doubt]:
    suspects = suspects[in_one_model(scene, suspects)]
    if not len(suspects):
        return
    views, pairs = np.unique(suspects[:: ceil_div(len(suspects), _MOST_SUSPECTS)], return_inverse=True)
    counts = sum(each for _, each in points.map(partial(count_in_cells, scene.take(views), pairs)).collect())
    in_conflict = pairs[clear_conflicts(np.asarray(counts), pairs) > 0]
    if len(in_conflict):
        evidence = "it shares some points with an image that shows other things all around them"
        yield Doubt(REPEATED_STRUCTURE, views[np.unique(in_conflict)], evidence, refutes=True)


def _measure_errors(points: Blocks[Points], scene: Scene) -> tuple[Floats, Floats]:
    """Returns for each view the pattern in its lens's errors, as the RMS of the cells' means, and its mean error."""
    views_of = points.views
    kinds = _lens_kinds(scene)
    judged = np.flatnonzero(np.bincount(kinds) >= FEWEST_VIEWS)
    by_cell = np.zeros((len(judged), 3, _GRID**2))
    by_view = np.zeros((2, len(scene)))
    summed = points.map(_sum_errors, points.scenes(scene), lambda number: kinds[views_of[number]])
    for number, (own_by_cell, own_by_view) in summed.collect():
        own_kinds = np.unique(kinds[views_of[number]])
        by_cell[np.isin(judged, own_kinds)] += own_by_cell[np.isin(own_kinds, judged)]
        by_view[:, views_of[number]] += own_by_view

    counts = by_cell[:, 0]
    squares = np.where(counts >= _FEWEST_IN_CELL, (by_cell[:, 1:] ** 2).sum(1) / counts.clip(1), 0)
    patterns_px = np.zeros(kinds.max() + 1)
    patterns_px[judged] = np.sqrt(squares.sum(1) / counts.sum(1).clip(1))
    return patterns_px[kinds], by_view[1] / by_view[0].clip(1)


def _lens_kinds(scene: Scene) -> Ints:
    """(N,) numbers the groups of views whose errors are judged together, which are mostly those of one camera.

    Cameras of few views are grouped by their size, since a focal length for each can hide a wrong kind of lens.
    """
    has_many_views = np.bincount(scene.camera_rows)[scene.camera_rows] >= FEWEST_VIEWS
    keys = np.c_[np.where(has_many_views, scene.camera_rows, -1), scene.cameras.sizes[scene.camera_rows]]
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()


def _sum_errors(points: Points, scene: Scene, kinds: Ints) -> tuple[Column, Column]:
    """Returns the errors' count and sums along x and y (kinds, 3, cells), and their count and length (2, N)."""
    kinds = np.unique(kinds, return_inverse=True)[1]
    views = scene.views_of(points.observations.image_ids)
    offsets = reprojection_offsets(points, scene) / scene.pixel_scales[views, None]
    sizes = scene.cameras.sizes[scene.camera_rows[views]]
    cells = kinds[views] * _GRID**2 + grid_cells(points.observations.pixels, sizes, _GRID)
    cell_count = (kinds.max() + 1) * _GRID**2
    by_cell = [np.bincount(cells, weights, cell_count).reshape(-1, _GRID**2) for weights in (None, *offsets.T)]
    by_view = [np.bincount(views, weights, len(scene)) for weights in (None, np.hypot(*offsets.T))]
    return np.stack(by_cell, axis=1), np.array(by_view)


def _misfits(scene: Scene, patterns_px: Floats, errors_px: Floats) -> Iterator[Doubt]:
    """A lens that fits leaves errors that are small, and that cancel in each part of the picture."""
    width, height = scene.cameras.sizes[scene.camera_rows].T
    limits_px = _PATTERN_PX * np.maximum(np.maximum(width, height) / scene.pixel_scales / _SIFT_PX, 1)
    # A picture of 2:1 that fits badly is most likely a panorama, so its pattern counts twice.
    excess = patterns_px / limits_px * np.where(width == 2 * height, 2, 1) * scene.posed
    is_high = scene.posed & (errors_px > _HIGH_ERROR_PX)
    if (excess > 1).any():
        evidence = f"the errors form a pattern of {patterns_px.max():.2f} px across the picture"
        refutes = bool(np.median(excess[scene.posed]) > 2)
        yield Doubt(LENS_MISFIT, np.flatnonzero(excess > 1), evidence, refutes)
    elif 2 * is_high.sum() > scene.posed.sum():
        evidence = f"the mean error is {np.median(errors_px[is_high]):.1f} px"
        yield Doubt(LENS_MISFIT, np.flatnonzero(is_high), evidence, refutes=True)
