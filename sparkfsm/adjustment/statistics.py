"""Counts and errors of the final points, small enough to collect."""

from collections.abc import Callable
from functools import partial

import numpy as np

from sparkfsm.adjustment.residuals import reprojection_errors
from sparkfsm.blocks import Blocks
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.kernels import Array


def measure_depths(blocks: Blocks[Points], scene: Scene) -> Array:
    """(N,) the harmonic mean distance of each view's points."""
    counts, nearness = blocks.sum_by_view(partial(_sums, _nearness), scene)
    return np.asarray(counts / nearness.clip(1e-300))


def measure_errors(blocks: Blocks[Points], scene: Scene) -> tuple[Array, Array]:
    """For each view: its observations, and their mean error in pixels."""
    counts, errors = blocks.sum_by_view(partial(_sums, reprojection_errors), scene)
    return counts.astype(np.int32), errors / counts.clip(1)


def point_means(points: Points, values: Array) -> Array:
    """(P,) from (O,)"""
    return np.asarray(np.bincount(points.point_rows, values, len(points)) / points.lengths)


def _nearness(points: Points, scene: Scene) -> Array:
    centers = scene.centers[scene.views_of(points.observations.image_ids)]
    return np.asarray(1 / np.linalg.norm(points.xyz[points.point_rows] - centers, axis=1))


def _sums(measure: Callable[[Points, Scene], Array], points: Points, scene: Scene) -> Array:
    views = scene.views_of(points.observations.image_ids)
    return np.array([np.bincount(views, values, len(scene)) for values in (None, measure(points, scene))])
