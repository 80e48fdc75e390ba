"""Incremental SfM. Views join a model in the order of trust, so the way along a path comes before a look-alike.

A view needs points that two other views have made, so no joint is without a scale. Where there is none to be had, the
next model starts.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from sparkfsm.checks.thresholds import FEWEST_VIEWS, NEARLY_ALL
from sparkfsm.geometry.numerics.arrays import Floats, Ints
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Observations, Triangulation
from sparkfsm.geometry.triangulation.rays import triangulate
from sparkfsm.geometry.triangulation.regrowing import RIGID_POINTS, Candidate, candidates_in, with_poses
from sparkfsm.geometry.triangulation.resection import Pose
from sparkfsm.geometry.triangulation.sightings import sight
from sparkfsm.mapping.local.polishing import ROUNDS, LocalModel, adjust_cluster
from sparkfsm.mapping.local.seeds import seeds
from sparkfsm.options import TriangulationOptions

_TRIAL_VIEWS = 5  # Two views fit a plane's twin pose, or a scene turned inside out, as well. So many do not.
_TRIALS = 4  # So many seeds are compared, unless one is plainly right.
_GROWTH = 1.4  # A model is adjusted each time it has grown by this factor, so all adjustments cost a few of the last.
_SLACK = 2  # Between adjustments, errors may be so many times the usual limit.
_READY = 0.25  # A view is ready once the model holds a partner with this share of the trust of its best one.


def grow_models(
    tracks: Observations, scene: Scene, trust: Floats, options: TriangulationOptions, skip: int = 0
) -> Scene:
    """Returns the scene with as many models as it takes. `trust` (N, N) is that of all tracks, and not of a sample.

    Another attempt passes over the first `skip` seeds.
    """
    while True:
        rest = tracks.take(~scene.posed[scene.views_of(tracks.image_ids)])
        model = _grow_one(rest, scene.unposed(), trust, options, skip) if len(rest) else None
        if model is None:
            return scene.largest_first()
        views = np.flatnonzero(model.posed)
        # A camera keeps the lens of the first model that has it, unless this one is larger than all before it.
        is_kept = np.isin(np.arange(len(scene.cameras)), scene.camera_rows[scene.posed])
        is_kept &= len(views) <= scene.model_weights().max()
        scene = scene.with_lenses(np.where(is_kept[:, None], scene.cameras.lenses, model.cameras.lenses))
        scene = scene.with_poses(views, scene.models.max() + 1, model.rotations[views], model.centers[views])


def _grow_one(
    tracks: Observations, scene: Scene, trust: Floats, options: TriangulationOptions, skip: int
) -> Scene | None:
    """Grows a few seeds a little, and the one that explains its tracks best to the end."""

    def trials() -> Iterator[tuple[float, Scene]]:
        for seed in islice(seeds(tracks, scene, trust, options.min_angle_deg), skip, None):
            small = _grow(tracks, seed, scene, trust, options, _TRIAL_VIEWS)
            if small.posed.sum() >= min(FEWEST_VIEWS, len(scene)):
                own = tracks.take(small.posed[scene.views_of(tracks.image_ids)])
                block = triangulate(own, small, small.limits_px() / 2, 0.0)
                yield LocalModel(small, block).explained * small.posed.sum() / min(_TRIAL_VIEWS, len(scene)), small

    best = None
    for merit, small in islice(trials(), _TRIALS):
        if best is None or merit > best[0]:
            best = merit, small
        if merit >= NEARLY_ALL:
            break
    return best and _grow(tracks, best[1], scene, trust, options, len(scene))


def _grow(
    tracks: Observations, scene: Scene, start: Scene, trust: Floats, options: TriangulationOptions, most_views: int
) -> Scene:
    """Registers views until none is left that can be, and returns the adjusted model. `start` has the given lenses."""
    adjusted_views = scene.posed.sum()
    failed_with = np.zeros(len(scene), int)  # the number of points that a view had when its resection failed
    while True:
        block = triangulate(tracks, scene, _SLACK * scene.limits_px(), options.min_angle_deg)
        room = min(most_views - scene.posed.sum(), scene.posed.sum() // 2)
        placed = _next_views(block, scene, trust, failed_with, room, options.min_support) if room else []
        scene = with_poses(scene, placed)
        if not placed and adjusted_views == scene.posed.sum():
            return scene
        if not placed or scene.posed.sum() >= _GROWTH * adjusted_views:
            block = triangulate(tracks, scene, _SLACK * scene.limits_px(), options.min_angle_deg)
            # A small model's steps cost little, and all that follows builds on its shape.
            slack = (scene.posed.sum() / (2 * _TRIAL_VIEWS)) ** 2
            scene = adjust_cluster(block, scene, start.cameras, ROUNDS, slack).scene if len(block.xyz) else scene
            adjusted_views = scene.posed.sum()
            failed_with[:] = 0


def _next_views(
    block: Triangulation, scene: Scene, trust: Floats, failed_with: Ints, room: int, least_support: int
) -> list[tuple[Candidate, Pose]]:
    """Poses up to `room` views that are ready; or else just one, across the most trusted of the weaker links."""
    sightings = sight(block, scene, ~scene.posed, scene.posed.astype(np.int64), trust)
    candidates = candidates_in(sightings, scene, _SLACK * scene.limits_px())
    links = trust[:, scene.posed].max(1)
    points = np.zeros(len(scene), int)
    points[[each.view for each in candidates]] = [each.evidence.is_point.sum() for each in candidates]
    is_ready = (links >= _READY * trust.max(1)) & (points >= 2 * least_support)
    placed: list[tuple[Candidate, Pose]] = []
    for candidate in sorted(candidates, key=lambda each: (~is_ready[each.view], -(links * points)[each.view])):
        view = candidate.view
        if len(placed) == room or (placed and not is_ready[view]):
            break
        if points[view] <= _GROWTH * failed_with[view]:
            continue
        if found := candidate.resected(RIGID_POINTS, least_support):
            placed.append((candidate, found.pose))
        else:
            failed_with[view] = points[view]
    return placed
