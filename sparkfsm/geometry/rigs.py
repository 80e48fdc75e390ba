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

NO_FRAME = -1
_STRAY = 5.0  # times the median deviation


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
        """For each model in which a frame has two cameras at a known distance."""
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
        """Into `frames` and `cameras`."""
        return np.searchsorted(self.frames, rigs.frames[views]), np.searchsorted(self.cameras, scene.camera_rows[views])

    def poses(self, frames: Ints, cameras: Ints) -> tuple[Rotations, Positions]:
        arms = np.einsum("nji,nj->ni", self.frame_rotations[frames], self.offsets[cameras])
        return self.rotations[cameras] @ self.frame_rotations[frames], self.frame_centers[frames] + arms


def fit_rigs(scene: Scene, rigs: Rigs) -> list[RigFit]:
    return [_fit(scene, rigs, views) for views in rigs.members(scene)]


def conformed(scene: Scene, rigs: Rigs) -> Scene:
    """With each posed view exactly where its rig puts it."""
    for fit in fit_rigs(scene, rigs):
        scene = scene.with_poses(fit.views, scene.models[fit.views], *fit.poses(*fit.places(scene, rigs, fit.views)))
    return scene


def completed(scene: Scene, rigs: Rigs) -> Scene:
    """Conformed; and a view without a pose gets its frame's, in the largest model that has that frame."""
    for fit in sorted(fit_rigs(scene, rigs), key=lambda each: -len(each.views)):
        placed = np.isin(rigs.frames, fit.frames) & np.isin(scene.camera_rows, fit.cameras)
        views = np.union1d(fit.views, np.flatnonzero(placed & (scene.models == NO_MODEL)))
        scene = scene.with_poses(views, scene.models[fit.views[0]], *fit.poses(*fit.places(scene, rigs, views)))
    return scene


def _fit(scene: Scene, rigs: Rigs, views: Ints) -> RigFit:
    """Cameras and frames from each other in turn. Known cameras start it off."""
    frames, frame_of = np.unique(rigs.frames[views], return_inverse=True)
    cameras = np.flatnonzero(
        np.bincount(scene.camera_rows[views], minlength=len(rigs.known))
        | (rigs.known & (rigs.rig_ids == rigs.rig_ids[scene.camera_rows[views[0]]]))
    )
    camera_of, rotations, centers = (
        np.searchsorted(cameras, scene.camera_rows[views]),
        scene.rotations[views],
        scene.centers[views],
    )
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

    weights, waiting = np.ones(len(views)), len(views) + 1
    while len(loose := camera_of[np.isnan(fit.frame_centers[frame_of, 0] + fit.offsets[camera_of, 0])]):
        if len(loose) == waiting:  # no frame ties these to a camera that is placed
            fit.rotations[loose[0]], fit.offsets[loose[0]] = np.eye(3), 0
        waiting = len(loose)
        place_frames(weights)
        place_cameras(weights)
    for _ in range(3):
        turned, moved = fit.poses(frame_of, camera_of)
        deviations = np.c_[np.linalg.norm(turned - rotations, axis=(1, 2)), np.linalg.norm(moved - centers, axis=1)]
        weights = 1 / (1 + ((deviations / (_STRAY * np.median(deviations, axis=0) + 1e-9)) ** 2).sum(1))
        place_cameras(weights)
        place_frames(weights)
    return fit


def _set_means(
    rotations: Rotations, points: Positions, keys: Ints, turns: Rotations, places: Positions, weights: Floats
) -> None:
    sums, used = np.zeros((len(points), 13)), np.unique(keys)
    np.add.at(sums, keys, weights[:, None] * np.c_[turns.reshape(-1, 9), places, np.ones(len(keys))])
    rotations[used], points[used] = (
        nearest_rotation(sums[used, :9].reshape(-1, 3, 3)),
        sums[used, 9:12] / sums[used, 12:],
    )
