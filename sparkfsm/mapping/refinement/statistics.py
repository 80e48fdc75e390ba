"""Counts and errors of the final points, small enough to collect."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from sparkfsm.adjustment.residuals import reprojection_errors
from sparkfsm.blocks import Blocks
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.kernels import Array


@dataclass(frozen=True)
class Statistics:
    points: dict[int, int]  # in each block
    depths: Array  # (N,) the harmonic mean distance of each view's points


def measure_depths(blocks: Blocks[Points], scene: Scene) -> Statistics:
    parts = blocks.collect(partial(_nearness, scene))
    counts, nearness = _per_view([sums for _, sums in parts.values()], len(scene))
    return Statistics({block: points for block, (points, _) in parts.items()}, counts / nearness.clip(1e-300))


def measure_errors(blocks: Blocks[Points], scene: Scene) -> tuple[Array, Array]:
    """For each view: its observations, and their mean error in pixels."""
    counts, errors = _per_view(list(blocks.collect(partial(_errors, scene)).values()), len(scene))
    return counts.astype(np.int32), errors / counts.clip(1)


def point_means(points: Points, values: Array) -> Array:
    """(P,) from (O,)"""
    return np.asarray(np.bincount(points.point_rows, values, len(points)) / points.lengths)


def _nearness(scene: Scene, _: int, points: Points) -> tuple[int, Array]:
    views = scene.views_of(points.observations.image_ids)
    return len(points), _sums(views, 1 / np.linalg.norm(points.xyz[points.point_rows] - scene.centers[views], axis=1))


def _errors(scene: Scene, _: int, points: Points) -> Array:
    return _sums(scene.views_of(points.observations.image_ids), reprojection_errors(points, scene))


def _sums(views: Array, values: Array) -> Array:
    counts = np.bincount(views)
    seen = np.flatnonzero(counts)
    return np.c_[seen, counts[seen], np.bincount(views, values)[seen]]


def _per_view(sums: list[Array], views: int) -> tuple[Array, Array]:
    seen, counts, values = np.concatenate(sums).T
    return np.bincount(seen.astype(int), counts, views), np.bincount(seen.astype(int), values, views)
