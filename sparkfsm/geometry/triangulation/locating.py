"""The pose of one photo from outside a model, from its matches with images whose keypoints see points."""

from copy import copy
from dataclasses import dataclass

import numpy as np
import pycolmap

from sparkfsm.geometry.cameras import FROM_MATCHES, Camera
from sparkfsm.geometry.numerics.arrays import Floats, Ints, Positions
from sparkfsm.geometry.projection import FX
from sparkfsm.geometry.scene import Scene

LEAST_INLIERS = 20  # Chance gives a photo from elsewhere up to about half as many.
_LEAST_SHARE = 0.2  # of the keypoints that have a point; a poster or a logo from elsewhere would agree in fewer
_OTHER_CAMERA = 1.3  # A focal length of its own must find this many times the inliers of the model's camera.
_ZOOMED = 0.9  # A free focal length must leave less than this share of the mean error that the model's leaves.
_REFITS = 4  # Each refit takes in the matches that the one before it has brought within the limit.


@dataclass(frozen=True)
class Location:
    quaternion: Floats  # (4,) cam_from_world: w, x, y, z
    center: Positions  # (3,)
    focal_px: float
    inliers: int
    candidates: int  # the keypoints that were matched to a point

    @property
    def is_sure(self) -> bool:
        return self.inliers >= max(LEAST_INLIERS, _LEAST_SHARE * self.candidates)


@dataclass(frozen=True)
class _Fit:
    cam_from_world: pycolmap.Rigid3d
    lens: pycolmap.Camera


@dataclass(frozen=True)
class _Matches:
    keypoints: Ints  # (M,) A keypoint may be matched to several points.
    pixels: Floats  # (M, 2)
    xyz: Positions  # (M, 3)
    limit_px: float  # the largest error of an inlier

    @property
    def candidates(self) -> int:
        return len(np.unique(self.keypoints))

    def errors_px(self, fit: _Fit) -> Floats:
        """(M,) The error of a point behind the camera is infinite."""
        projected = np.asarray(fit.lens.img_from_cam(fit.cam_from_world * self.xyz))
        errors = np.linalg.norm(projected - self.pixels, axis=1)
        return np.where(np.isnan(errors), np.inf, errors)

    def inliers(self, fit: _Fit) -> int:
        return len(np.unique(self.keypoints[self.errors_px(fit) <= self.limit_px]))


def as_detected(xyz: Positions, shifts_px: Floats, scene: Scene, view: int) -> Positions:
    """Moves the points sideways, by how far the view's keypoints were detected from their refined places.

    A refined point may lie some pixels from its keypoint, and it is the keypoint that another photo matches.
    """
    depths = (xyz - scene.centers[view]) @ scene.rotations[view, 2]
    focal_px = scene.cameras.lenses[scene.camera_rows[view], FX]
    return np.asarray(xyz + depths[:, None] / focal_px * shifts_px @ scene.rotations[view, :2])


def locate(
    pixels: Floats, keypoints: Ints, xyz: Positions, own: Camera, calibrated: Camera | None, limit_px: float
) -> Location | None:
    """`keypoints` (M,) index the photo's `pixels`, and were matched to the points `xyz` (M, 3).

    `own` is the camera as the photo's header gives it, and `calibrated` a camera of the model with a like header.
    """
    distinct = np.unique(np.c_[keypoints, xyz], axis=0, return_index=True)[1]
    matches = _Matches(keypoints[distinct], pixels[keypoints[distinct]], xyz[distinct], limit_px)
    best = _estimate(matches, calibrated, is_calibrated=True) if calibrated else None
    if best:
        best = _zoomed_if_better(matches, best)
    # Without EXIF, only its size says that a photo is from one of the model's cameras.
    if best is None or _OTHER_CAMERA * matches.inliers(best) < matches.candidates:
        other = _estimate(matches, own, is_calibrated=False)
        if other and (best is None or matches.inliers(other) > _OTHER_CAMERA * matches.inliers(best)):
            best = other
    if best is None:
        return None
    pose = best.cam_from_world
    quaternion = np.roll(pose.rotation.quat, 1) * np.copysign(1, pose.rotation.quat[3])
    return Location(
        quaternion, pose.inverse().translation, best.lens.params[0], matches.inliers(best), matches.candidates
    )


def _estimate(matches: _Matches, camera: Camera, is_calibrated: bool) -> _Fit | None:
    estimation = pycolmap.AbsolutePoseEstimationOptions({"ransac": {"max_error": matches.limit_px, "random_seed": 0}})
    estimation.ransac.min_num_trials, estimation.ransac.max_num_trials = 100, 2000
    estimation.estimate_focal_length = camera.focal_source == FROM_MATCHES
    refinement = pycolmap.AbsolutePoseRefinementOptions()
    refinement.refine_focal_length = refinement.refine_extra_params = not is_calibrated
    lens = camera.to_colmap()
    found = pycolmap.estimate_and_refine_absolute_pose(matches.pixels, matches.xyz, lens, estimation, refinement)
    return None if found is None else _Fit(found["cam_from_world"], lens)


def _zoomed_if_better(matches: _Matches, held: _Fit) -> _Fit:
    """The same lens with a focal length of its own, if that explains the matches clearly better than `held`.

    A step forward hides most of a zoom, so the count of inliers hardly tells the two apart. Their errors do.
    """
    free, refinement = held, pycolmap.AbsolutePoseRefinementOptions({"refine_focal_length": True})
    for _ in range(_REFITS):
        agree, lens = matches.errors_px(free) <= matches.limit_px, copy(free.lens)
        if agree.sum() < LEAST_INLIERS:
            return held
        found = pycolmap.refine_absolute_pose(free.cam_from_world, matches.pixels, matches.xyz, agree, lens, refinement)
        if found is None:
            return held
        free = _Fit(found["cam_from_world"], lens)
    # Both are judged on the matches that either explains, and no error counts for more than the limit.
    errors_px = np.minimum([matches.errors_px(held), matches.errors_px(free)], matches.limit_px)
    held_px, free_px = errors_px[:, errors_px.min(0) < matches.limit_px].sum(1)
    return free if free_px < _ZOOMED * held_px else held
