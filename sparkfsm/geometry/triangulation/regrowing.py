"""Growth by resection: views without a pose are registered, strays are posed again, and models are joined."""

from functools import partial
from typing import NamedTuple

import numpy as np

from sparkfsm.geometry.blocks import Blocks
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints
from sparkfsm.geometry.numerics.ragged import groups, joined
from sparkfsm.geometry.scene import NO_MODEL, Scene
from sparkfsm.geometry.similarity import Similarity, fit_similarity
from sparkfsm.geometry.tracks import Triangulation
from sparkfsm.geometry.triangulation.resection import Evidence, Pose, Resected, resect
from sparkfsm.geometry.triangulation.sightings import Sightings, sight
from sparkfsm.geometry.trust import trust_between

RIGID_POINTS = 8  # So many points carry a scale from one part to the next. A handful may all be wrong matches.
CLEARLY = 0.1  # One pose is better than another if this share more of the evidence agrees with it.
_JOINING_VIEWS = 4  # So many views of a model are tried in another, the most trusted first.
_SAME_DEPTH = 0.05  # Two models' points are one if they are within this share of their distance from the camera.


class Candidate(NamedTuple):
    """A view, and what one model says of it."""

    view: int
    model: int
    evidence: Evidence
    own_xyz: Floats  # (n, 3) as in `Sightings`
    lens_freedoms: int

    def resected(self, least_points: int, least_support: int) -> Resected | None:
        """A point counts twice as support, since it fixes both coordinates of its keypoint, and a ray only one."""
        found = resect(self.evidence, least_points, self.lens_freedoms)
        is_supported = found and found.agrees @ (1 + self.evidence.is_point) >= 2 * least_support
        return found if is_supported else None


def find_candidates(blocks: Blocks[Triangulation], scene: Scene, wanted: Flags, limits_px: Floats) -> list[Candidate]:
    """The wanted views that share tracks with a model that outweighs their own."""
    if not wanted.any():
        return []
    views_of = blocks.views
    heights = len(scene) + 1 - np.argsort(np.argsort(-scene.model_weights(), kind="stable"))[scene.models]
    found = blocks.map(
        _sight, blocks.scenes(scene), lambda number: (wanted[views_of[number]], heights[views_of[number]])
    )
    return candidates_in(Sightings(*joined(part for _, part in found.collect())), scene, limits_px)


def _sight(block: Triangulation, scene: Scene, sent: tuple[Flags, Ints]) -> Sightings:
    wanted, heights = sent
    track_ids = block.tracks.track_ids
    rows = np.isin(track_ids, track_ids[wanted[scene.views_of(block.tracks.image_ids)]])
    block = Triangulation(block.tracks.take(rows), block.point_rows[rows], block.xyz)
    return sight(block, scene, wanted, heights, trust_between(block.tracks, scene))


def candidates_in(sightings: Sightings, scene: Scene, limits_px: Floats) -> list[Candidate]:
    """A view's focal length is found with its pose if its camera is free, and has no posed view yet."""
    cameras = scene.cameras
    is_open = ~cameras.fixed & (np.bincount(scene.camera_rows[scene.posed], minlength=len(cameras)) == 0)
    limits_rad = limits_px / scene.focals_px
    return [
        Candidate(
            view,
            model,
            sightings.evidence(rows, limits_rad[view]),
            sightings.own_xyz[rows],
            int(is_open[scene.camera_rows[view]]),
        )
        for view, model, rows in sightings.by_view(scene)
    ]


def resect_all(
    blocks: Blocks[Triangulation], candidates: list[Candidate], least_points: int, least_support: int
) -> list[tuple[Candidate, Pose]]:
    """The candidates that resection places, each with its pose."""
    candidates = [each for each in candidates if each.evidence.is_point.sum() >= least_points]
    resect_one = partial(Candidate.resected, least_points=least_points, least_support=least_support)
    found = blocks.spread(resect_one, candidates) if candidates else []
    return [(candidate, each.pose) for candidate, each in zip(candidates, found, strict=True) if each]


def with_poses(scene: Scene, placed: list[tuple[Candidate, Pose]]) -> Scene:
    """The scene with these poses, and with the focal lengths that were found with them."""
    if not placed:
        return scene
    views = np.array([candidate.view for candidate, _ in placed])
    models = np.array([candidate.model for candidate, _ in placed])
    rotations, centers, zooms, _ = map(np.array, zip(*(pose for _, pose in placed), strict=True))
    lenses = scene.cameras.lenses.copy()
    for camera, rows in groups(scene.camera_rows[views]):
        lenses[camera, :2] *= np.median(zooms[rows])
    return scene.with_poses(views, models, rotations, centers).with_lenses(lenses)


def join_models(scene: Scene, candidates: list[Candidate], least_support: int) -> Scene:
    """Moves each model into a heavier one, if one of its views can be posed there and common points give the scale.

    A model that has just moved is no target until its points are made anew.
    """
    by_trust = sorted(candidates, key=lambda each: -each.evidence.weights.sum())
    before = scene
    for model, rows in groups(scene.models[[each.view for each in by_trust]]):
        if model == NO_MODEL or model in scene.held_models:
            continue
        target = by_trust[rows[0]].model
        own = [by_trust[row] for row in rows if by_trust[row].model == target]
        if target not in scene.models:
            continue
        for candidate in own[:_JOINING_VIEWS]:
            found = candidate.resected(RIGID_POINTS, least_support)
            if found and (target_from_model := _similarity(before, candidate, found, own)):
                views = np.flatnonzero(scene.models == model)
                scene = scene.moved(model, target_from_model)
                scene = scene.with_poses(views, target, scene.rotations[views], scene.centers[views])
                break
    return scene


def _similarity(scene: Scene, candidate: Candidate, found: Resected, fellows: list[Candidate]) -> Similarity | None:
    """target_from_model, from one view's two poses and its points' two depths. None if too few points are in both.

    The points of its `fellows`, which are all of its model's candidates, then refine it.
    """
    pose = found.pose
    center = scene.centers[candidate.view]
    is_twin = found.agrees & candidate.evidence.is_point & np.isfinite(candidate.own_xyz[:, 0])
    if is_twin.sum() < RIGID_POINTS:
        return None
    depths = np.linalg.norm(candidate.evidence.places[is_twin] - pose.center, axis=1)
    ratios = depths / np.linalg.norm(candidate.own_xyz[is_twin] - center, axis=1)
    scale = float(np.median(ratios))
    rotation = pose.rotation.T @ scene.rotations[candidate.view]
    fit = Similarity(scale, rotation, pose.center - scale * rotation @ center)

    source = np.concatenate([each.own_xyz[each.evidence.is_point] for each in fellows])
    target = np.concatenate([each.evidence.places[each.evidence.is_point] for each in fellows])
    # The view's centre and axes are anchors, since points in one spot would fit any turn about it.
    depth = np.median(depths)
    anchors = center + np.r_[np.eye(3), -np.eye(3)] * depth / scale
    placed_anchors = fit.apply(anchors)
    for _ in range(3):
        agree = np.linalg.norm(fit.apply(source) - target, axis=1) < _SAME_DEPTH * depth
        if agree.sum() < RIGID_POINTS:
            return None
        fit = fit_similarity(np.r_[source[agree], anchors], np.r_[target[agree], placed_anchors])
    return fit
