"""Rigs: an image's pose is cam_from_rig @ rig_from_world. A frame is the images of one moment.

A scene keeps a pose for each view. This module finds the frames and the cameras' places that come nearest to those.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sparkfsm.geometry.scene import NO_MODEL, Scene
from sparkfsm.geometry.similarity import nearest_rotation
from sparkfsm.numerics.arrays import Flags, Floats, Ints, Positions, Rotations
from sparkfsm.numerics.ragged import groups
from sparkfsm.numerics.sums import group_sums

NO_FRAME = -1
_OUTLIER = 5.0  # A view that deviates from its rig by this many medians counts half in the fit.
_HELD_WEIGHT = 1e15  # Beside a held view, the others then change a mean by no more than its rounding.
_FIT_ROUNDS = 3  # The fit only starts the adjustment, so a few rounds of reweighting are enough.


@dataclass(frozen=True)
class Rigs:
    frames: Ints  # (N,) numbered from 0, or NO_FRAME for a lone image
    rig_ids: Ints  # (C,)
    rotations: Rotations  # (C, 3, 3) cam_from_rig, where it is known; else NaN
    offsets: Positions  # (C, 3) the camera's centre in the rig, likewise

    @property
    def known(self) -> Flags:
        return np.asarray(np.isfinite(self.offsets[:, 0]))

    def members(self, scene: Scene) -> Iterator[Ints]:
        """The posed views of each rig in each model."""
        keys = scene.models.astype(np.int64) << 32 | self.rig_ids[scene.camera_rows]
        return (views for key, views in groups(np.where(scene.posed & (self.frames != NO_FRAME), keys, -1)) if key >= 0)

    def scales_to_metres(self, scene: Scene) -> dict[int, float]:
        """The factor that takes a model to metres, for each in which a frame has two cameras at a known distance."""
        views = np.flatnonzero(scene.posed & (self.frames != NO_FRAME) & self.known[scene.camera_rows])
        views = views[np.lexsort((self.frames[views], scene.models[views]))]
        pairs = np.c_[views[:-1], views[1:]][(np.diff(self.frames[views]) == 0) & (np.diff(scene.models[views]) == 0)]
        true, found = (
            np.linalg.norm(np.diff(each, axis=1)[:, 0], axis=1)
            for each in (self.offsets[scene.camera_rows[pairs]], scene.centers[pairs])
        )
        apart = (true > 0) & (found > 0)
        ratios = true[apart] / found[apart]
        return {model: float(np.median(ratios[rows])) for model, rows in groups(scene.models[pairs[apart, 0]])}


@dataclass(frozen=True)
class RigFit:
    """One rig in one model."""

    views: Ints  # (n,)
    frames: Ints  # (F,) ascending
    cameras: Ints  # (K,) ascending
    frame_rotations: Rotations  # (F, 3, 3) rig_from_world
    frame_centers: Positions  # (F, 3)
    rotations: Rotations  # (K, 3, 3) cam_from_rig
    offsets: Positions  # (K, 3)

    def places(self, scene: Scene, rigs: Rigs, views: Ints) -> tuple[Ints, Ints]:
        """The rows that these views have in `frames` and in `cameras`."""
        return np.searchsorted(self.frames, rigs.frames[views]), np.searchsorted(self.cameras, scene.camera_rows[views])

    def poses(self, frames: Ints, cameras: Ints) -> tuple[Rotations, Positions]:
        arms = np.einsum("nji,nj->ni", self.frame_rotations[frames], self.offsets[cameras])
        return self.rotations[cameras] @ self.frame_rotations[frames], self.frame_centers[frames] + arms


def fit_rigs(scene: Scene, rigs: Rigs) -> list[RigFit]:
    """A fit for each rig in each model. A frame or a camera that has held views follows those alone."""
    weights = np.where(scene.free, 1.0, _HELD_WEIGHT)
    return [_fit(scene, rigs, views, weights[views]) for views in rigs.members(scene)]


def completed(scene: Scene, rigs: Rigs) -> Scene:
    """Puts each view exactly where its rig does. One without a pose goes to the largest model that has its frame."""
    for fit in sorted(fit_rigs(scene, rigs), key=lambda each: -len(each.views)):
        placed = np.isin(rigs.frames, fit.frames) & np.isin(scene.camera_rows, fit.cameras)
        views = np.union1d(fit.views, np.flatnonzero(placed & (scene.models == NO_MODEL)))
        scene = scene.with_poses(views, scene.models[fit.views[0]], *fit.poses(*fit.places(scene, rigs, views)))
    return scene


def _fit(scene: Scene, rigs: Rigs, views: Ints, given_weights: Floats) -> RigFit:
    """Places the frames from the cameras, and the cameras from the frames, in turn. Known cameras come first."""
    frames, frame_of = np.unique(rigs.frames[views], return_inverse=True)
    cameras = np.flatnonzero(
        np.bincount(scene.camera_rows[views], minlength=len(rigs.known))
        | (rigs.known & (rigs.rig_ids == rigs.rig_ids[scene.camera_rows[views[0]]]))
    )
    camera_of = np.searchsorted(cameras, scene.camera_rows[views])
    rotations, centers = scene.rotations[views], scene.centers[views]
    unknown = np.full((len(frames), 3, 3), np.nan), np.full((len(frames), 3), np.nan)
    fit = RigFit(views, frames, cameras, *unknown, rigs.rotations[cameras], rigs.offsets[cameras])

    def place_frames(weights: Floats) -> None:
        rows = np.flatnonzero(np.isfinite(fit.offsets[camera_of, 0]))
        turns = fit.rotations[camera_of[rows]].transpose(0, 2, 1) @ rotations[rows]
        middles = centers[rows] - np.einsum("nji,nj->ni", turns, fit.offsets[camera_of[rows]])
        _set_means(fit.frame_rotations, fit.frame_centers, frame_of[rows], turns, middles, weights[rows])

    def place_cameras(weights: Floats) -> None:
        rows = np.flatnonzero(np.isfinite(fit.frame_centers[frame_of, 0]) & ~rigs.known[cameras[camera_of]])
        turns, arms = fit.frame_rotations[frame_of[rows]], centers[rows] - fit.frame_centers[frame_of[rows]]
        found = rotations[rows] @ turns.transpose(0, 2, 1), np.einsum("nij,nj->ni", turns, arms)
        _set_means(fit.rotations, fit.offsets, camera_of[rows], *found, weights[rows])

    weights, unplaced_before = given_weights, len(views) + 1
    while len(unplaced := camera_of[np.isnan(fit.frame_centers[frame_of, 0] + fit.offsets[camera_of, 0])]):
        if len(unplaced) == unplaced_before:  # No frame ties these to a camera that is placed.
            fit.rotations[unplaced[0]], fit.offsets[unplaced[0]] = np.eye(3), 0
        unplaced_before = len(unplaced)
        place_frames(weights)
        place_cameras(weights)
    for _ in range(_FIT_ROUNDS):
        turned, moved = fit.poses(frame_of, camera_of)
        deviations = np.c_[np.linalg.norm(turned - rotations, axis=(1, 2)), np.linalg.norm(moved - centers, axis=1)]
        weights = given_weights / (1 + ((deviations / (_OUTLIER * np.median(deviations, axis=0) + 1e-9)) ** 2).sum(1))
        place_cameras(weights)
        place_frames(weights)
    return fit


def _set_means(
    rotations: Rotations, points: Positions, keys: Ints, turns: Rotations, places: Positions, weights: Floats
) -> None:
    """Sets the row of each key in `rotations` and `points` to the weighted mean of that key's turns and places."""
    used, rows = np.unique(keys, return_inverse=True)
    sums = group_sums(rows, weights[:, None] * np.c_[turns.reshape(-1, 9), places, np.ones(len(keys))], len(used))
    rotations[used] = nearest_rotation(sums[:, :9].reshape(-1, 3, 3))
    points[used] = sums[:, 9:12] / sums[:, 12:]
