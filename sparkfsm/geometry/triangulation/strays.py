"""A second try at the views that an adjusted model explains badly, or that PnP could not place.

The adjustment cannot mend a view that stands in a wrong minimum, as a plane offers one: it fits the points that it
agrees with, and the others are dropped as outliers.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.decisions import POSES_RESECTED, Decision
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints, Positions
from sparkfsm.geometry.numerics.ragged import groups, joined, rank_in_group
from sparkfsm.geometry.projection import world_rays
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import NO_POINT, Triangulation
from sparkfsm.geometry.triangulation.rays import triangulate
from sparkfsm.geometry.triangulation.registration import count_support
from sparkfsm.geometry.triangulation.resection import LEAST_POINTS, Pose, Resection, resect
from sparkfsm.options import TriangulationOptions

_CLEARLY = 0.1  # A stray explains this share less of its tracks than the median view, and a better pose this much more.
_MAX_ROWS = 150  # A block sends at most so many points for each view, and as many matches.


class _Evidence(NamedTuple):
    """What the other views of one block say of the strays' keypoints. The last three are as in a `Resection`."""

    image_ids: Ints  # (n,) of the stray
    models: Ints  # (n,) of the point, or of the other view
    bearings: Floats  # (n, 3)
    places: Positions  # (n, 3)
    directions: Floats  # (n, 3)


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
    views_of = blocks.views
    parts = blocks.map(
        partial(_evidence, options.min_angle_deg),
        blocks.scenes(scene.without(strays)),
        lambda number: (strays[views_of[number]], limits_px[views_of[number]]),
    )
    seen = _Evidence(*joined(part for _, part in parts.collect()))
    tried = []
    problems = []
    for view, rows in groups(scene.views_of(seen.image_ids)):
        model = scene.models[view] if scene.posed[view] else np.bincount(seen.models[rows]).argmax()
        rows = rows[seen.models[rows] == model]
        # The pose rests on fewer points than PnP asks for, so it needs more keypoints in all.
        if len(rows) >= 2 * options.min_support:
            limit_rad = limits_px[view] / scene.focals_px[view]
            problem = Resection(seen.bearings[rows], seen.places[rows], seen.directions[rows], limit_rad)
            old_pose = (scene.rotations[view], scene.centers[view]) if scene.posed[view] else None
            tried.append((view, model))
            problems.append((problem, old_pose))
    poses = blocks.spread(_better_pose, problems)
    found = [(*each, *pose) for each, pose in zip(tried, poses, strict=True) if pose]
    if not found:
        return scene, []
    views, models, rotations, centers = map(np.array, zip(*found, strict=True))
    moved = scene.posed[views].sum()
    evidence = f"points and matches together placed {len(views) - moved} image(s), and moved {moved} that fitted badly"
    decision = Decision.on(scene.image_ids[views], POSES_RESECTED, evidence)
    return scene.with_poses(views, models, rotations, centers), [decision]


def _evidence(min_angle_deg: float, block: Triangulation, others: Scene, sent: tuple[Flags, Floats]) -> _Evidence:
    """The evidence of one block. `others` is its scene without the strays' poses; `sent` flags those, with the limits.

    The points are made anew by the other views alone, so that a wrong pose has no say in them.
    """
    strays, limits_px = sent
    track_ids = block.tracks.track_ids
    tracks_of_strays = track_ids[strays[others.views_of(block.tracks.image_ids)]]
    tracks = block.tracks.take(np.isin(track_ids, tracks_of_strays))
    made = triangulate(tracks, others, limits_px, min_angle_deg)
    views = others.views_of(tracks.image_ids)
    # A stray gets no rotation, so its rays stay in its camera's frame.
    rotations = np.where(others.posed[:, None, None], others.rotations, np.eye(3))
    rays = world_rays(others.cameras.lenses, others.camera_rows, rotations, views, tracks.pixels)

    starts = tracks.track_starts()
    is_usable = np.isfinite(rays[:, 0])
    # Each track gives its strays one partner: an observation of its best point, or else one in a posed view.
    order = np.lexsort((~(others.posed[views] & is_usable), made.point_rows.view(np.uint32), tracks.track_ids))
    partners = np.repeat(order[starts[:-1]], np.diff(starts))
    has_point = made.point_rows[partners] != NO_POINT
    rows = np.flatnonzero(strays[views] & is_usable & is_usable[partners] & others.posed[views[partners]])
    # Each stray gets a random few points, and as many matches.
    rows = np.random.default_rng(0).permutation(rows)
    rows = rows[rank_in_group(2 * views[rows] + has_point[rows]) < _MAX_ROWS]
    partners = partners[rows]
    has_point = has_point[rows]
    places = others.centers[views[partners]]
    directions = rays[partners]
    places[has_point] = made.xyz[made.point_rows[partners[has_point]]]
    directions[has_point] = 0
    return _Evidence(tracks.image_ids[rows], others.models[views[partners]], rays[rows], places, directions)


def _better_pose(task: tuple[Resection, Pose | None]) -> Pose | None:
    """The resected pose, unless the view has an old one that explains nearly as much."""
    problem, old = task
    new = resect(problem)
    if new and old and np.mean(problem.errors(new) < 1) < np.mean(problem.errors(old) < 1) + _CLEARLY:
        return None
    return new
