"""Rigs: an image's pose is cam_from_rig @ rig_from_world. A frame is the images of one moment.

A scene keeps a pose for each view. This module finds the frames and the cameras' places that come nearest to those.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints, Positions, Rotations
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.numerics.sums import group_sums
from sparkfsm.geometry.scene import NO_MODEL, Scene
from sparkfsm.geometry.similarity import nearest_rotation

NO_FRAME = -1
_OUTLIER = 5.0  # A view that deviates from its rig by this many medians counts half in the fit.
_HELD_WEIGHT = 1e15  # Beside a held view, the others then change a mean by no more than its rounding.
_FIT_ROUNDS = 3  # The fit only starts the adjustment, so a few rounds of reweighting are enough.


@dataclass(frozen=True)
class Rigs:
    """Which views form a frame, which cameras form a rig, and any given poses of the cameras in their rigs."""

    frames: Ints  # (N,) numbered from 0, or NO_FRAME for a lone image
    rig_ids: Ints  # (C,)
    rotations: Rotations  # (C, 3, 3) cam_from_rig, where it is known; else NaN
    offsets: Positions  # (C, 3) the camera's centre in the rig, likewise

    @property
    def known(self) -> Flags:
        """(C,) flags the cameras whose pose in their rig is given."""
        return np.asarray(np.isfinite(self.offsets[:, 0]))

    def members(self, scene: Scene) -> Iterator[Ints]:
        """The posed views of each rig in each model."""
        keys = scene.models.astype(np.int64) << 32 | self.rig_ids[scene.camera_rows]
        keys = np.where(scene.posed & (self.frames != NO_FRAME), keys, -1)
        return (views for key, views in groups(keys) if key >= 0)

    def scales_to_metres(self, scene: Scene) -> dict[int, float]:
        """The factor that takes a model to metres, for each in which a frame has two cameras at a known distance."""
        views = np.flatnonzero(scene.posed & (self.frames != NO_FRAME) & self.known[scene.camera_rows])
        views = views[np.lexsort((self.frames[views], scene.models[views]))]
        in_one_frame = (np.diff(self.frames[views]) == 0) & (np.diff(scene.models[views]) == 0)
        pairs = np.c_[views[:-1], views[1:]][in_one_frame]
        first, second = pairs.T
        offsets = self.offsets[scene.camera_rows]
        in_metres = np.linalg.norm(offsets[second] - offsets[first], axis=1)
        in_model = np.linalg.norm(scene.centers[second] - scene.centers[first], axis=1)
        apart = (in_metres > 0) & (in_model > 0)
        ratios = in_metres[apart] / in_model[apart]
        return {model: float(np.median(ratios[rows])) for model, rows in groups(scene.models[pairs[apart, 0]])}


@dataclass(frozen=True)
class RigFit:
    """The poses of the frames and of the cameras that best explain the views of one rig in one model."""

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
        """cam_from_world and the centre of each view, given by its rows in `self.frames` and in `self.cameras`."""
        arms = np.einsum("nji,nj->ni", self.frame_rotations[frames], self.offsets[cameras])
        return self.rotations[cameras] @ self.frame_rotations[frames], self.frame_centers[frames] + arms


def fit_rigs(scene: Scene, rigs: Rigs) -> list[RigFit]:
    """A fit for each rig in each model. A frame or a camera that has held views follows those alone."""
    weights = np.where(scene.free, 1.0, _HELD_WEIGHT)
    return [_fit(scene, rigs, views, weights[views]) for views in rigs.members(scene)]


def snapped_to_rigs(scene: Scene, rigs: Rigs) -> Scene:
    """Puts each view exactly where its rig does. One without a pose goes to the largest model that has its frame."""
    for fit in sorted(fit_rigs(scene, rigs), key=lambda each: -len(each.views)):
        placed = np.isin(rigs.frames, fit.frames) & np.isin(scene.camera_rows, fit.cameras)
        views = np.union1d(fit.views, np.flatnonzero(placed & (scene.models == NO_MODEL)))
        frames, cameras = fit.places(scene, rigs, views)
        rotations, centers = fit.poses(frames, cameras)
        scene = scene.with_poses(views, scene.models[fit.views[0]], rotations, centers)
    return scene


def _fit(scene: Scene, rigs: Rigs, views: Ints, given_weights: Floats) -> RigFit:
    """Places the frames from the cameras, and the cameras from the frames, in turn. Known cameras come first."""
    frames, frame_of = np.unique(rigs.frames[views], return_inverse=True)
    has_view = np.bincount(scene.camera_rows[views], minlength=len(rigs.known))
    is_of_this_rig = rigs.rig_ids == rigs.rig_ids[scene.camera_rows[views[0]]]
    cameras = np.flatnonzero(has_view | (rigs.known & is_of_this_rig))
    camera_of = np.searchsorted(cameras, scene.camera_rows[views])
    rotations = scene.rotations[views]
    centers = scene.centers[views]
    unknown = np.full((len(frames), 3, 3), np.nan), np.full((len(frames), 3), np.nan)
    fit = RigFit(views, frames, cameras, *unknown, rigs.rotations[cameras], rigs.offsets[cameras])

    def place_frames(weights: Floats) -> None:
        """Sets each frame's pose to the mean of what its placed cameras say."""
        rows = np.flatnonzero(np.isfinite(fit.offsets[camera_of, 0]))
        rig_from_world = fit.rotations[camera_of[rows]].transpose(0, 2, 1) @ rotations[rows]
        rig_centers = centers[rows] - np.einsum("nji,nj->ni", rig_from_world, fit.offsets[camera_of[rows]])
        _set_means(fit.frame_rotations, fit.frame_centers, frame_of[rows], rig_from_world, rig_centers, weights[rows])

    def place_cameras(weights: Floats) -> None:
        """Sets each unknown camera's pose in the rig to the mean of what its placed frames say."""
        rows = np.flatnonzero(np.isfinite(fit.frame_centers[frame_of, 0]) & ~rigs.known[cameras[camera_of]])
        rig_from_world = fit.frame_rotations[frame_of[rows]]
        arms = centers[rows] - fit.frame_centers[frame_of[rows]]
        cam_from_rig = rotations[rows] @ rig_from_world.transpose(0, 2, 1)
        offsets = np.einsum("nij,nj->ni", rig_from_world, arms)
        _set_means(fit.rotations, fit.offsets, camera_of[rows], cam_from_rig, offsets, weights[rows])

    def unplaced_cameras() -> Ints:
        """The camera of each view whose frame or camera has no pose yet."""
        return camera_of[np.isnan(fit.frame_centers[frame_of, 0] + fit.offsets[camera_of, 0])]

    weights = given_weights
    unplaced_before = len(views) + 1
    while len(unplaced := unplaced_cameras()):
        if len(unplaced) == unplaced_before:  # No frame ties these to a placed camera, so one becomes the origin.
            fit.rotations[unplaced[0]] = np.eye(3)
            fit.offsets[unplaced[0]] = 0
        unplaced_before = len(unplaced)
        place_frames(weights)
        place_cameras(weights)
    for _ in range(_FIT_ROUNDS):
        fitted_rotations, fitted_centers = fit.poses(frame_of, camera_of)
        rotation_errors = np.linalg.norm(fitted_rotations - rotations, axis=(1, 2))
        center_errors = np.linalg.norm(fitted_centers - centers, axis=1)
        deviations = np.c_[rotation_errors, center_errors]
        loss_scales = _OUTLIER * np.median(deviations, axis=0) + 1e-9
        weights = given_weights / (1 + ((deviations / loss_scales) ** 2).sum(1))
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


def ties_within_frames(frames: Ints) -> Ints:
    """(T, 2) a chain through the views of each frame, which a rig holds together without any match."""
    order = np.argsort(frames, kind="stable")
    return np.c_[order[:-1], order[1:]][(np.diff(frames[order]) == 0) & (frames[order[1:]] != NO_FRAME)]
