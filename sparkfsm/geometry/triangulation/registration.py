"""Triangulation (paper 4.4), and what the points then say of the poses.

A view that few points agree with loses its pose. A view without one is registered against the points.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pycolmap

from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.cameras import Camera
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints, Positions, Rotations
from sparkfsm.geometry.numerics.ragged import groups, joined, rank_in_group
from sparkfsm.geometry.scene import NO_MODEL, Scene
from sparkfsm.geometry.tracks import NO_POINT, Triangulation
from sparkfsm.geometry.triangulation.joining import join_models
from sparkfsm.geometry.triangulation.rays import triangulate
from sparkfsm.options import TriangulationOptions

_MIN_AGREEMENT = 0.25  # A view keeps its pose if it agrees with this share of its tracks' points.
_SMALL_MODEL = 20  # The views of a model of up to this size are also tried one by one in a larger one.
_MAX_SIGHTINGS = 200  # A block sends at most this many 2D-3D correspondences for each view.
_MAX_ROUNDS = 10  # Each round can add one more ring of views around a model.
_LOOSE_RADIANS = 0.008  # Poses from motion averaging are right to within this half degree.


@dataclass(frozen=True)
class Sightings:
    """Keypoints whose tracks have a point that other views made."""

    image_ids: Ints  # (S,)
    models: Ints  # (S,) of the point
    pixels: Floats  # (S, 2)
    xyz: Positions  # (S, 3)


class _BlockScene(NamedTuple):
    """The views that one block sees, and the largest error to accept in each."""

    scene: Scene
    limits_px: Floats


class _PnpProblem(NamedTuple):
    pixels: Floats  # (n, 2)
    xyz: Positions  # (n, 3)
    camera: Camera
    limit_px: float


def loose_error_px(scene: Scene) -> Floats:
    """For each view, the error to allow while poses are not yet adjusted."""
    return np.asarray(np.maximum(_LOOSE_RADIANS * scene.focals_px, 2 * scene.limits_px()))


def triangulate_and_register(
    tracks: Blocks[Triangulation],
    scene: Scene,
    max_error_px: Floats | float,
    options: TriangulationOptions,
    grow: bool = True,
    moved: Flags | bool = True,
) -> tuple[Blocks[Triangulation], Scene, Flags]:
    """Triangulates, drops weak poses, joins models and registers views, in rounds until nothing changes.

    Returns the points, the scene that they belong to, and flags on the views that lost their pose for good. Without
    `grow`, no models are joined and no view is registered. If `tracks` has points already, `moved` flags the views
    whose poses have changed since those were made.
    """
    limits_px = np.full(len(scene), max_error_px)
    changed = np.full(len(scene), moved)
    was_weak = np.zeros(len(scene), bool)
    views_of = tracks.views
    blocks = tracks

    def scene_if_changed(number: int) -> _BlockScene | None:
        views = views_of[number]
        return _BlockScene(scene.take(views), limits_px[views]) if changed[views].any() else None

    for round_number in range(_MAX_ROUNDS + 1):
        earlier = blocks
        blocks = earlier.map(partial(_triangulate, options.min_angle_deg), scene_if_changed).keep()
        agreeing, possible = blocks.sum_by_view(count_support, scene)
        if earlier is not tracks:
            earlier.release()
        if round_number == _MAX_ROUNDS:
            break
        weak = scene.posed & scene.free & (agreeing < np.maximum(options.min_support, _MIN_AGREEMENT * possible))
        revised = scene.without(weak)
        # Joining comes first: it moves whole models, and the points are then out of date.
        merged = join_models(blocks, revised) if grow else None
        if merged is not None:
            revised = merged
        elif grow and round_number < _MAX_ROUNDS - 2:
            # A weak view gets only one more chance, so that none is dropped and registered for ever.
            had_its_chance = was_weak & (weak | ~scene.posed)
            candidates = _unposed_or_in_small_model(revised) & (possible >= options.min_support) & ~had_its_chance
            revised = _register(blocks, revised, candidates, limits_px, options.min_support)
        was_weak |= weak
        if merged is None and not weak.any() and (revised.models == scene.models).all():
            break
        changed = (revised.models != scene.models) | (revised.centers != scene.centers).any(1)
        scene = revised
    return blocks, scene, was_weak & ~scene.posed


def _triangulate(min_angle_deg: float, block: Triangulation, changed: _BlockScene | None) -> Triangulation:
    """The block's points in its changed scene. If none of its views has changed, it keeps those that it has."""
    if changed is None:
        return block
    return triangulate(block.tracks, changed.scene, changed.limits_px, min_angle_deg)


def best_points(block: Triangulation) -> Ints:
    """For each observation, the best point of its track, or NO_POINT."""
    starts = block.tracks.track_starts()
    rows = block.point_rows
    # A track's best point was made first, so it has the lowest row. As an unsigned number, NO_POINT is the highest.
    first = np.minimum.reduceat(rows.view(np.uint32), starts[:-1]) if len(rows) else rows
    return np.repeat(first.view(np.int32), np.diff(starts))


def count_support(block: Triangulation, scene: Scene) -> Ints:
    """For each view: its observations that are part of a point, and those whose track has a point."""
    views = scene.views_of(block.tracks.image_ids)
    kinds = block.point_rows != NO_POINT, best_points(block) != NO_POINT
    return np.array([np.bincount(views[kind], minlength=len(scene)) for kind in kinds])


def _unposed_or_in_small_model(scene: Scene) -> Flags:
    sizes = scene.model_weights()[scene.models]
    return np.asarray((sizes <= _SMALL_MODEL) & (sizes < sizes.max()))


def _sightings(sizes: Ints, block: Triangulation, scene: Scene, candidates: Flags) -> Sightings:
    """For each candidate view, some of its keypoints whose track has a point in a larger model than the view's own.

    `sizes` has the weight of each model.
    """
    views = scene.views_of(block.tracks.image_ids)
    points = best_points(block)
    trusted = (block.point_rows != NO_POINT) & scene.posed[views]
    models = np.full(len(block.xyz), NO_MODEL)
    models[block.point_rows[trusted]] = scene.models[views[trusted]]
    view_counts = np.bincount(block.point_rows[trusted], minlength=len(block.xyz))
    rows = np.flatnonzero(candidates[views] & (points != NO_POINT))
    in_larger_model = sizes[models[points[rows]]] > sizes[scene.models[views[rows]]]
    rows = rows[in_larger_model & (view_counts[points[rows]] >= 2)]
    rows = np.random.default_rng(0).permutation(rows)
    rows = rows[rank_in_group(views[rows]) < _MAX_SIGHTINGS]
    return Sightings(
        block.tracks.image_ids[rows], models[points[rows]], block.tracks.pixels[rows], block.xyz[points[rows]]
    )


def _register(
    blocks: Blocks[Triangulation], scene: Scene, candidates: Flags, limits_px: Floats, min_support: int
) -> Scene:
    """The scene with a pose from PnP for each candidate that gets one, in the model that has most of its points."""
    if not candidates.any():
        return scene
    find_sightings = partial(_sightings, scene.model_weights())
    views_of = blocks.views
    sightings = blocks.map(find_sightings, blocks.scenes(scene), lambda number: candidates[views_of[number]])
    parts = [vars(part).values() for _, part in sightings.collect()]
    seen = Sightings(*joined(parts))
    tried = []
    problems = []
    for view, rows in groups(scene.views_of(seen.image_ids)):
        model = np.bincount(seen.models[rows]).argmax()
        rows = rows[seen.models[rows] == model]
        if len(rows) >= min_support:
            tried.append((view, model))
            camera = scene.cameras[scene.camera_rows[view]]
            problems.append(_PnpProblem(seen.pixels[rows], seen.xyz[rows], camera, limits_px[view]))
    poses = blocks.spread(partial(_solve_pnp, min_support), problems)
    found = [(*each, *pose) for each, pose in zip(tried, poses, strict=True) if pose]
    if not found:
        return scene
    views, models, rotations, centers = map(np.array, zip(*found, strict=True))
    return scene.with_poses(views, models, rotations, centers)


def _solve_pnp(min_support: int, problem: _PnpProblem) -> tuple[Rotations, Positions] | None:
    """cam_from_world and the centre by COLMAP's RANSAC, or None if too few points agree."""
    pixels, xyz, camera, limit_px = problem
    ransac = {"max_error": limit_px, "random_seed": 0, "min_num_trials": 30, "max_num_trials": 1000}
    options = pycolmap.AbsolutePoseEstimationOptions({"ransac": ransac})
    pose = pycolmap.estimate_and_refine_absolute_pose(pixels, xyz, camera.to_colmap(), options)
    if pose is None or pose["num_inliers"] < max(min_support, _MIN_AGREEMENT * len(xyz)):
        return None
    return pose["cam_from_world"].rotation.matrix(), pose["cam_from_world"].inverse().translation
