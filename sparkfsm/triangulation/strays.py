"""A second try at the views that an adjusted model explains badly, or that PnP could not place.

The adjustment cannot mend a view that stands in a wrong minimum, as a plane offers one: it fits the points that it
agrees with, and the others are dropped as outliers.
"""

from functools import partial

import numpy as np

from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.decisions import POSES_RESECTED, Decision
from sparkfsm.geometry.projection import world_rays
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import NO_POINT, Triangulation
from sparkfsm.numerics.arrays import Column, Flags, Floats
from sparkfsm.numerics.ragged import groups, joined, rank_in_group
from sparkfsm.options.declarations import TriangulationOptions
from sparkfsm.triangulation.rays import triangulate
from sparkfsm.triangulation.registration import count_support
from sparkfsm.triangulation.resection import LEAST_POINTS, Pose, Resection, resect

_CLEARLY = 0.1  # A stray explains this share less of its tracks than the median view, and a better pose this much more.
_MAX_ROWS = 150  # A block sends at most so many points for each view, and as many matches.


def resect_strays(
    blocks: Blocks[Triangulation], scene: Scene, limits_px: Floats, options: TriangulationOptions
) -> tuple[Scene, list[Decision]]:
    """The scene with the poses that resection has found or mended. There is no decision if it has changed none."""
    agreeing, possible = blocks.sum_by_view(count_support, scene)
    shares = agreeing / possible.clip(1)
    usual = np.median(shares[scene.posed]) if scene.posed.any() else 0.0
    strays = scene.free & (possible >= LEAST_POINTS) & (shares < usual - _CLEARLY)
    if not strays.any():
        return scene, []
    look, views_of = partial(_evidence, options.min_angle_deg), blocks.views
    parts = blocks.map(
        look, blocks.scenes(scene.without(strays)), lambda n: (strays[views_of[n]], limits_px[views_of[n]])
    )
    image_ids, models, *rays = joined(part for _, part in parts.collect())
    tried, problems = [], []
    for view, rows in groups(scene.views_of(image_ids)):
        model = scene.models[view] if scene.posed[view] else np.bincount(models[rows]).argmax()
        rows = rows[models[rows] == model]
        # It rests on fewer points than PnP asks for, so it needs more keypoints in all.
        if len(rows) >= 2 * options.min_support:
            bearings, places, directions = (each[rows] for each in rays)
            old = (scene.rotations[view], scene.centers[view]) if scene.posed[view] else None
            tried.append((view, model))
            problems.append((Resection(bearings, places, directions, limits_px[view] / scene.focals_px[view]), old))
    found = [(*each, *pose) for each, pose in zip(tried, blocks.spread(_better_pose, problems), strict=True) if pose]
    if not found:
        return scene, []
    views, *poses = map(np.array, zip(*found, strict=True))
    moved = scene.posed[views].sum()
    evidence = f"points and matches together placed {len(views) - moved} image(s), and moved {moved} that fitted badly"
    return scene.with_poses(views, *poses), [Decision.on(scene.image_ids[views], POSES_RESECTED, evidence)]


def _evidence(min_angle_deg: float, block: Triangulation, others: Scene, sent: tuple[Flags, Floats]) -> list[Column]:
    """For the strays' keypoints: the image, the model, and the three arrays of a `Resection`.

    The points are made anew by the other views alone, so that a wrong pose has no say in them.
    """
    (strays, limits_px), ids = sent, block.tracks.track_ids
    tracks = block.tracks.take(np.isin(ids, ids[strays[others.views_of(block.tracks.image_ids)]]))
    made, views = triangulate(tracks, others, limits_px, min_angle_deg), others.views_of(tracks.image_ids)
    unturned = np.where(others.posed[:, None, None], others.rotations, np.eye(3))
    rays = world_rays(others.cameras.lenses, others.camera_rows, unturned, views, tracks.pixels)
    # A track's first row in this order is one of its best point; or if it has no point, one of a posed view.
    starts, is_usable = tracks.track_starts(), np.isfinite(rays[:, 0])
    order = np.lexsort((~(others.posed[views] & is_usable), made.point_rows.view(np.uint32), tracks.track_ids))
    partners = np.repeat(order[starts[:-1]], np.diff(starts))
    has_point = made.point_rows[partners] != NO_POINT
    rows = np.flatnonzero(strays[views] & is_usable & is_usable[partners] & others.posed[views[partners]])
    rows = np.random.default_rng(0).permutation(rows)
    rows = rows[rank_in_group(2 * views[rows] + has_point[rows]) < _MAX_ROWS]
    partners, has_point = partners[rows], has_point[rows]
    places, directions = others.centers[views[partners]], rays[partners]
    places[has_point], directions[has_point] = made.xyz[made.point_rows[partners[has_point]]], 0
    return [tracks.image_ids[rows], others.models[views[partners]], rays[rows], places, directions]


def _better_pose(task: tuple[Resection, Pose | None]) -> Pose | None:
    problem, old = task
    new = resect(problem)
    if new and old and np.mean(problem.errors(new) < 1) < np.mean(problem.errors(old) < 1) + _CLEARLY:
        return None
    return new
