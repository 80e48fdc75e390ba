"""Doubts that the points raise: of a fold, and of a lens. Blocks count, and the driver judges the sums."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from sparkfsm.adjustment.residuals import reprojection_offsets
from sparkfsm.doubts.conflicts import clear_conflicts, count_in_cells
from sparkfsm.doubts.names import LENS_MISFIT, REPEATED_STRUCTURE, Doubt
from sparkfsm.doubts.thresholds import FEWEST_VIEWS
from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.numerics.arrays import Column, Floats, Ints, ceil_div

_MOST_SUSPECTS = 2000  # No more pairs are examined, since each costs a block 2 kB.
_GRID = 8  # Each side of an image is cut into so many cells, in which a camera's errors are averaged.
_PATTERN_PX = 0.3  # A lens that fits leaves a smaller mean error in the cells.
_HIGH_ERROR_PX = 1.5  # Sound models have mean errors of 0.3 to 0.9 px.
_SIFT_PX = 1536  # SIFT searches a larger photo at this size, so its errors grow in proportion.


def point_doubts(points: Blocks[Points], scene: Scene, suspects: Ints) -> Iterator[Doubt]:
    """`suspects` (E, 2) are pairs of views that were in conflict in a local model. The final one has the last word."""
    views_of, kinds = points.views, _lens_kinds(scene)
    shared = np.flatnonzero(np.bincount(kinds) >= FEWEST_VIEWS)
    cells, errors = np.zeros((len(shared), 3, _GRID**2)), np.zeros((2, len(scene)))
    counted = points.map(_count, points.scenes(scene), lambda number: kinds[views_of[number]])
    for number, (own_cells, own_errors) in counted.collect():
        seen = np.unique(kinds[views_of[number]])
        errors[:, views_of[number]] += own_errors
        cells[np.isin(shared, seen)] += own_cells[np.isin(seen, shared)]
    yield from _conflicts(points, scene, suspects)
    yield from _misfits(scene, kinds, shared, cells, errors[1] / errors[0].clip(1))


def _lens_kinds(scene: Scene) -> Ints:
    """(N,) Cameras of few views are judged together, by size: a focal length for each can hide a wrong kind of lens."""
    own = np.where(np.bincount(scene.camera_rows)[scene.camera_rows] >= FEWEST_VIEWS, scene.camera_rows, -1)
    return np.unique(np.c_[own, scene.cameras.sizes[scene.camera_rows]], axis=0, return_inverse=True)[1].ravel()


def _count(points: Points, scene: Scene, kinds: Ints) -> tuple[Column, Column]:
    """For each kind of lens and cell, the errors' count and sums; and for each view, their count and length."""
    kinds = np.unique(kinds, return_inverse=True)[1]
    views = scene.views_of(points.observations.image_ids)
    cameras, offsets = scene.camera_rows[views], reprojection_offsets(points, scene) / scene.pixel_scales[views, None]
    xy = (points.observations.pixels * _GRID / scene.cameras.sizes[cameras]).astype(np.int64).clip(0, _GRID - 1)
    cells, size = kinds[views] * _GRID**2 + xy @ [1, _GRID], (kinds.max() + 1) * _GRID**2
    sums = np.stack([np.bincount(cells, each, size).reshape(-1, _GRID**2) for each in (None, *offsets.T)], axis=1)
    errors = np.array([np.bincount(views, each, len(scene)) for each in (None, np.hypot(*offsets.T))])
    return sums, errors


def _conflicts(points: Blocks[Points], scene: Scene, suspects: Ints) -> Iterator[Doubt]:
    suspects = suspects[scene.posed[suspects[:, 0]] & (np.diff(scene.models[suspects])[:, 0] == 0)]
    if len(suspects):
        views, pairs = np.unique(suspects[:: ceil_div(len(suspects), _MOST_SUSPECTS)], return_inverse=True)
        counts = sum(each for _, each in points.map(partial(count_in_cells, scene.take(views), pairs)).collect())
        if len(clear := pairs[clear_conflicts(np.asarray(counts), pairs) > 0]):
            evidence = "it shares some points with an image that shows other things all around them"
            yield Doubt(REPEATED_STRUCTURE, views[np.unique(clear)], evidence, refutes=True)


def _misfits(scene: Scene, kinds: Ints, shared: Ints, cells: Floats, errors_px: Floats) -> Iterator[Doubt]:
    """A lens that fits leaves errors that are small, and that cancel in each part of the picture."""
    counts, by_kind = cells[:, 0], np.zeros(kinds.max() + 1)
    squares = np.where(counts >= 50, (cells[:, 1:] ** 2).sum(1) / counts.clip(1), 0)
    by_kind[shared] = np.sqrt(squares.sum(1) / counts.sum(1).clip(1))
    width, height = scene.cameras.sizes[scene.camera_rows].T
    patterns_px, high = by_kind[kinds], scene.posed & (errors_px > _HIGH_ERROR_PX)
    # SIFT runs on a smaller copy of a large photo. And a picture of 2:1 that fits badly is most likely a panorama.
    limits_px = _PATTERN_PX * np.maximum(np.maximum(width, height) / scene.pixel_scales / _SIFT_PX, 1)
    excess = patterns_px / limits_px * np.where(width == 2 * height, 2, 1) * scene.posed
    if len(views := np.flatnonzero(excess > 1)):
        evidence = f"the errors form a pattern of {patterns_px.max():.2f} px across the picture"
        yield Doubt(LENS_MISFIT, views, evidence, refutes=bool(np.median(excess[scene.posed]) > 2))
    elif 2 * high.sum() > scene.posed.sum():
        yield Doubt(LENS_MISFIT, np.flatnonzero(high), f"the mean error is {np.median(errors_px[high]):.1f} px", True)
