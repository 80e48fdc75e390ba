"""Triangulation (paper 4.4), and what the points then say of the poses.

A view that few points agree with loses its pose. A view without one is registered against the points.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.decisions import POSES_RESECTED, Decision
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import NO_POINT, Triangulation
from sparkfsm.geometry.triangulation.rays import triangulate
from sparkfsm.geometry.triangulation.regrowing import (
    CLEARLY,
    RIGID_POINTS,
    find_candidates,
    join_models,
    resect_all,
    with_poses,
)
from sparkfsm.geometry.triangulation.resection import LEAST_POINTS, LEAST_SHARE, Pose
from sparkfsm.options import TriangulationOptions

SMALL_PART = 16  # Up to so many views are registered one by one sooner than a drift between them shows.
_MAX_ROUNDS = 10  # Each round can add one more ring of views around a model.
_LOOSE_RADIANS = 0.008  # Poses from motion averaging are right to within this half degree.


class _BlockScene(NamedTuple):
    """The views that one block sees, and the largest error to accept in each."""

    scene: Scene
    limits_px: Floats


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
        weak = scene.posed & scene.free & (agreeing < np.maximum(options.min_support, LEAST_SHARE * possible))
        revised = scene.without(weak)
        if grow and round_number < _MAX_ROUNDS - 2:
            # A weak view gets only one more chance, so that none is dropped and registered for ever.
            had_its_chance = was_weak & (weak | ~scene.posed)
            wanted = scene.free & (possible >= RIGID_POINTS) & ~had_its_chance
            revised = _grown(blocks, revised, wanted, limits_px, options.min_support)
        was_weak |= weak
        if not weak.any() and (revised.models == scene.models).all():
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


def _grown(blocks: Blocks[Triangulation], scene: Scene, wanted: Flags, limits_px: Floats, least_support: int) -> Scene:
    """Takes the first step that has any effect: registers views, joins models, or moves a small model's views.

    Views come first, since they may close a gap in the path across which only a look-alike would join two models.
    """
    sizes = scene.model_weights()
    candidates = find_candidates(blocks, scene, wanted & (scene.models != sizes.argmax()), limits_px)
    unposed = [each for each in candidates if not scene.posed[each.view]]
    if placed := resect_all(blocks, unposed, RIGID_POINTS, least_support):
        return with_poses(scene, placed)
    if (merged := join_models(scene, candidates, least_support)) is not scene:
        return merged
    in_small_model = [each for each in candidates if 0 < sizes[scene.models[each.view]] <= SMALL_PART]
    return with_poses(scene, resect_all(blocks, in_small_model, RIGID_POINTS, least_support))


def triangulate_blocks(
    blocks: Blocks[Triangulation], scene: Scene, limits_px: Floats, min_angle_deg: float
) -> Blocks[Triangulation]:
    """Triangulates the blocks' tracks anew, with an error of at most `limits_px` (N,) in each view."""
    views_of = blocks.views

    def share(number: int) -> _BlockScene:
        return _BlockScene(scene.take(views_of[number]), limits_px[views_of[number]])

    return blocks.map(partial(_triangulate, min_angle_deg), share)


def resect_strays(
    blocks: Blocks[Triangulation], scene: Scene, limits_px: Floats, options: TriangulationOptions
) -> tuple[Scene, list[Decision]]:
    """Poses again the views that an adjusted model explains badly, or that are left out. Few points are enough here.

    The adjustment cannot mend a view that stands in a wrong minimum, as a plane offers one: it fits the points that it
    agrees with, and the others are dropped as outliers. There is no decision if no pose has changed.
    """
    agreeing, possible = blocks.sum_by_view(count_support, scene)
    shares = agreeing / possible.clip(1)
    usual = np.median(shares[scene.posed]) if scene.posed.any() else 0.0
    strays = scene.free & (possible >= LEAST_POINTS) & (shares < usual - CLEARLY)
    # The points are made anew by the other views alone, so that a wrong pose has no say in them.
    others = scene.without(strays)
    points = triangulate_blocks(blocks, others, limits_px, options.min_angle_deg)
    candidates = find_candidates(points, others, strays, limits_px)
    placed = []
    for candidate, pose in resect_all(blocks, candidates, LEAST_POINTS, options.min_support):
        view = candidate.view
        old_share = candidate.evidence.share(Pose(scene.rotations[view], scene.centers[view]))
        is_better = candidate.model == scene.models[view] and candidate.evidence.share(pose) > old_share + CLEARLY
        if is_better or not scene.posed[view]:
            placed.append((candidate, pose))
    if not placed:
        return scene, []
    views = np.array([candidate.view for candidate, _ in placed])
    moved = scene.posed[views].sum()
    evidence = f"points and matches together placed {len(views) - moved} image(s), and moved {moved} that fitted badly"
    return with_poses(scene, placed), [Decision.on(scene.image_ids[views], POSES_RESECTED, evidence)]
