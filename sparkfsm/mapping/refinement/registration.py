"""Triangulation (paper 4.4), and what the points then say of the poses.

A view that few points agree with loses its pose. A view without one is registered against the points.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pycolmap

from sparkfsm.blocks import Blocks
from sparkfsm.geometry.scene import NO_MODEL, Scene
from sparkfsm.geometry.tracks import NO_POINT, Block
from sparkfsm.geometry.triangulation import triangulate
from sparkfsm.kernels import Array
from sparkfsm.mapping.refinement.joining import join_models
from sparkfsm.options import TriangulationOptions
from sparkfsm.runs import groups, rank_in_group

_MIN_AGREEMENT = 0.25  # of the points that a view's tracks have
_SMALL_MODEL = 20  # the views of such a model are also tried one by one in a larger one
_MAX_SIGHTINGS = 200  # of one view in one block
_MAX_ROUNDS = 10
_LOOSE_RADIANS = 0.008
TIGHT_ERROR_PX = 4.0


@dataclass(frozen=True)
class Sightings:
    """Keypoints whose tracks have a point that other views made."""

    views: Array  # (S,)
    models: Array  # (S,) of the point
    pixels: Array  # (S, 2)
    xyz: Array  # (S, 3)


def loose_error_px(scene: Scene) -> Array:
    """For each view, the error to allow while poses are not yet adjusted."""
    return np.asarray(np.maximum(_LOOSE_RADIANS * scene.focals_px, 2 * TIGHT_ERROR_PX))


def triangulate_and_register(
    tracks: Blocks[Block], scene: Scene, max_error_px: Array | float, options: TriangulationOptions
) -> tuple[Blocks[Block], Scene, Array]:
    """Returns the points, the scene that they belong to, and flags on the views that lost their pose for good."""
    doubted = np.zeros(len(scene), bool)
    for round_number in range(_MAX_ROUNDS + 1):
        blocks = tracks.transform(partial(_triangulate, scene, max_error_px, options.min_angle_deg))
        agreeing, possible = _support(blocks, scene)
        weak = scene.posed & (agreeing < np.maximum(options.min_support, _MIN_AGREEMENT * possible))
        if round_number == _MAX_ROUNDS:
            break
        revised = scene.without(weak)
        # Joining comes first: it moves whole models, and the points are then out of date.
        joined = join_models(blocks, revised)
        if joined is not None:
            revised = joined
        elif round_number < _MAX_ROUNDS - 2:
            # A doubted view gets one more chance, so that none is dropped and registered for ever.
            candidates = _candidates(revised) & (possible >= options.min_support) & ~(doubted & (weak | ~scene.posed))
            revised = _register(blocks, revised, candidates, max_error_px, options.min_support)
        doubted |= weak
        if joined is None and not weak.any() and (revised.models == scene.models).all():
            break
        blocks.release()
        scene = revised
    return blocks, scene, doubted & ~scene.posed


def _triangulate(scene: Scene, max_error_px: Array | float, min_angle_deg: float, _: int, block: Block) -> Block:
    return triangulate(block.tracks, scene, max_error_px, min_angle_deg)


def _first_points(block: Block) -> Array:
    """For each observation, the best point of its track, or NO_POINT."""
    starts, rows = block.tracks.track_starts(), block.point_rows
    first = np.minimum.reduceat(rows.view(np.uint32), starts[:-1]) if len(rows) else rows
    return np.repeat(first.view(np.int32), np.diff(starts))


def _count_support(scene: Scene, _: int, block: Block) -> Array:
    views = scene.views_of(block.tracks.image_ids)
    possible = np.bincount(views[_first_points(block) != NO_POINT])
    agreeing = np.bincount(views[block.point_rows != NO_POINT], minlength=len(possible))
    seen = np.flatnonzero(possible)
    return np.c_[seen, agreeing[seen], possible[seen]]


def _support(blocks: Blocks[Block], scene: Scene) -> tuple[Array, Array]:
    """For each view: its observations that are part of a point, and those whose track has a point."""
    views, agreeing, possible = np.concatenate(list(blocks.collect(partial(_count_support, scene)).values())).T
    return np.bincount(views, agreeing, len(scene)), np.bincount(views, possible, len(scene))


def _model_sizes(scene: Scene, models: Array) -> Array:
    sizes = np.bincount(scene.models[scene.posed], minlength=models.max(initial=0) + 1)
    return np.where(models == NO_MODEL, 0, sizes[models])


def _candidates(scene: Scene) -> Array:
    sizes = _model_sizes(scene, scene.models)
    return np.asarray((sizes <= _SMALL_MODEL) & (sizes < sizes.max()))


def _sightings(scene: Scene, candidates: Array, _: int, block: Block) -> Sightings:
    views = scene.views_of(block.tracks.image_ids)
    points, trusted = _first_points(block), (block.point_rows != NO_POINT) & scene.posed[views]
    models = np.full(len(block.xyz), NO_MODEL)
    models[block.point_rows[trusted]] = scene.models[views[trusted]]
    witnesses = np.bincount(block.point_rows[trusted], minlength=len(block.xyz))
    rows = np.flatnonzero(candidates[views] & (points != NO_POINT))
    larger = _model_sizes(scene, models[points[rows]]) > _model_sizes(scene, scene.models[views[rows]])
    rows = rows[larger & (witnesses[points[rows]] >= 2)]
    rows = np.random.default_rng(0).permutation(rows)
    rows = rows[rank_in_group(views[rows]) < _MAX_SIGHTINGS]
    return Sightings(views[rows], models[points[rows]], block.tracks.pixels[rows], block.xyz[points[rows]])


def _register(
    blocks: Blocks[Block], scene: Scene, candidates: Array, max_error_px: Array | float, min_support: int
) -> Scene:
    """PnP for each candidate, in the model that has most of its points."""
    if not candidates.any():
        return scene
    parts = [vars(part).values() for part in blocks.collect(partial(_sightings, scene, candidates)).values()]
    seen = Sightings(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))
    limits_px, found = np.broadcast_to(max_error_px, len(scene)), []
    for view, rows in groups(seen.views):
        model = np.bincount(seen.models[rows]).argmax()
        rows = rows[seen.models[rows] == model]
        if len(rows) < min_support:
            continue
        ransac = {"max_error": limits_px[view], "random_seed": 0, "min_num_trials": 30, "max_num_trials": 1000}
        camera = scene.cameras.to_colmap(scene.camera_rows[view])
        pose = pycolmap.estimate_and_refine_absolute_pose(
            seen.pixels[rows], seen.xyz[rows], camera, pycolmap.AbsolutePoseEstimationOptions({"ransac": ransac})
        )
        if pose is not None and pose["num_inliers"] >= max(min_support, _MIN_AGREEMENT * len(rows)):
            cam_from_world = pose["cam_from_world"]
            found.append((view, model, cam_from_world.rotation.matrix(), cam_from_world.inverse().translation))
    return scene.with_poses(*map(np.array, zip(*found, strict=True))) if found else scene
