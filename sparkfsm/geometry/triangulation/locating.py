"""The pose of one photo from outside a model, from its matches with images whose keypoints see points."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from sparkfsm.geometry.cameras import Camera
from sparkfsm.geometry.numerics.arrays import Floats, Ints, Positions
from sparkfsm.geometry.projection import FX, undistorted
from sparkfsm.geometry.scene import Scene, make_lens
from sparkfsm.geometry.triangulation.resection import Evidence, Pose, resect

LEAST_INLIERS = 20  # Chance gives a photo from elsewhere up to about half as many.
_BETTER = 0.9  # A lens with more freedom must leave less than this share of the mean error.


@dataclass(frozen=True)
class Location:
    quaternion: Floats  # (4,) cam_from_world: w, x, y, z
    center: Positions  # (3,)
    focal_px: float
    inliers: int
    candidates: int  # the keypoints that were matched to a point


class _Fit(NamedTuple):
    pose: Pose
    focal_px: float
    errors: Floats  # (M,) in units of the limit, and at most 1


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
    keypoints = keypoints[distinct]
    lenses = [(calibrated, 0), (calibrated, 1), (own, 2)] if calibrated else [(own, 2)]
    best = None
    for camera, freedoms in lenses:
        fit = _fit(pixels[keypoints], keypoints, xyz[distinct], camera, freedoms, limit_px)
        if fit and (best is None or _is_better(fit, best)):
            best = fit
    if best is None:
        return None
    quaternion = Rotation.from_matrix(best.pose.rotation).as_quat(canonical=True, scalar_first=True)
    inliers = len(np.unique(keypoints[best.errors < 1]))
    return Location(quaternion, best.pose.center, best.focal_px, inliers, len(np.unique(keypoints)))


def _fit(
    pixels: Floats, keypoints: Ints, xyz: Positions, camera: Camera, freedoms: int, limit_px: float
) -> _Fit | None:
    lens = make_lens(camera.model, camera.params)
    planar = undistorted(pixels, lens)
    rows = np.isfinite(planar[:, 0])
    # A keypoint that was matched to several points counts once.
    weights = 1 / np.bincount(keypoints)[keypoints]
    evidence = Evidence(planar[rows], xyz[rows], np.zeros((rows.sum(), 3)), weights[rows], limit_px / lens[FX])
    if not (found := resect(evidence, LEAST_INLIERS, freedoms)):
        return None
    errors = np.ones(len(rows))
    errors[rows] = np.minimum(evidence.errors(found.pose) * found.pose.zoom, 1)
    return _Fit(found.pose, lens[FX] * found.pose.zoom, errors)


def _is_better(freer: _Fit, other: _Fit) -> bool:
    """A step forward hides most of a zoom, so the count of inliers hardly tells two lenses apart. Their errors do."""
    either_explains = np.minimum(freer.errors, other.errors) < 1
    return bool(freer.errors[either_explains].sum() < _BETTER * other.errors[either_explains].sum())
