"""Local SfM (paper 4.2): the poses of one overlapping cluster, in frames of its own."""

from dataclasses import dataclass

import numpy as np

from sparkfsm.adjustment.gauss_newton import adjust_by_gauss_newton
from sparkfsm.adjustment.priors import Priors
from sparkfsm.adjustment.rounds import Goal
from sparkfsm.adjustment.statistics import measure_noise
from sparkfsm.geometry.blocks import BlocksInMemory
from sparkfsm.geometry.scene import Cameras, Scene
from sparkfsm.geometry.tracks import Observations, Points, Triangulation
from sparkfsm.mapping.local.colmap_mappers import map_globally, map_incrementally
from sparkfsm.mapping.local.focal import estimate_focals
from sparkfsm.mapping.local.thinning import closest_partners, confirmed, shared_counts, thin
from sparkfsm.numerics.arrays import Ints
from sparkfsm.options.declarations import Options
from sparkfsm.triangulation.registration import TIGHT_ERROR_PX, loose_error_px, triangulate_and_register

_POLISH_OBSERVATIONS = 50_000  # in the whole cluster
_MOTIONS_PER_VIEW = 8  # more add time and little else
_GOOD_SHARE, _GOOD_FIT = 0.9, 0.6  # of the views, and of the pairs of keypoints


@dataclass(frozen=True)
class LocalResult:
    scene: Scene
    shared_points: Ints  # (N, N) of the pairs whose relative motion is worth averaging; 0 for the others
    explained: float = 0.0  # the share of the tracks' pairs of keypoints that see one point


def reconstruct_cluster(tracks: Observations, scene: Scene, options: Options) -> LocalResult:
    """`scene` has the cluster's views, without poses. Tries costlier means until one model explains the tracks."""
    keypoints = options.local.keypoints
    plenty = thin(tracks, scene, max(_POLISH_OBSERVATIONS // len(scene), 3 * keypoints))
    scene = estimate_focals(plenty, scene)
    attempts = (
        lambda: map_incrementally(thin(plenty, scene, keypoints), scene, keypoints),
        lambda: map_globally(thin(plenty, scene, 2 * keypoints // 3), scene),
        lambda: map_incrementally(thin(plenty, scene, 3 * keypoints), scene, 3 * keypoints),
        lambda: map_globally(thin(plenty, scene, 3 * keypoints), scene),
    )
    best = LocalResult(scene, np.zeros((len(scene), len(scene)), int))
    for attempt in attempts:
        result = _polish(plenty, attempt(), scene.cameras, options)
        if result.explained > best.explained:
            best = result
        if np.count_nonzero(best.scene.models == 0) >= _GOOD_SHARE * len(scene) and best.explained >= _GOOD_FIT:
            break
    return best


def _polish(tracks: Observations, scene: Scene, expected: Cameras, options: Options) -> LocalResult:
    """Adjusts on more tracks than the mapper saw, which also exposes stray views and places missing ones."""
    bare = BlocksInMemory({0: Triangulation.without_points(tracks)}, {0: np.arange(len(scene))})
    shared = np.zeros((len(scene), len(scene)), int)
    for max_error_px in (loose_error_px(scene) / 2, TIGHT_ERROR_PX):
        if not scene.posed.any():
            return LocalResult(scene, np.zeros_like(shared))
        blocks, scene, _ = triangulate_and_register(bare, scene, max_error_px, options.triangulate)
        points = blocks.map(Triangulation.points).map(confirmed, blocks.scenes(scene))
        noise = measure_noise(points, scene)
        goal = Goal(Priors(expected), noise.loss_scale_px, max_rounds=10, small_step=10 * noise.small_step(scene))
        scene = adjust_by_gauss_newton(points, scene, goal).scene
    shared = _shared_points(dict(points.collect())[0], scene)
    lengths, found = np.diff(tracks.track_starts()), dict(blocks.collect())[0].points().lengths
    explained = int(found @ (found - 1)) / max(int(lengths @ (lengths - 1)), 1)
    return LocalResult(scene.largest_first(), shared * closest_partners(shared, _MOTIONS_PER_VIEW), explained)


def _shared_points(points: Points, scene: Scene) -> Ints:
    return shared_counts(scene.views_of(points.observations.image_ids), points.starts, len(scene))
