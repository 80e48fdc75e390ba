"""The pose of one photo from outside a model, from its matches with images whose keypoints see points."""

from dataclasses import dataclass

import numpy as np
import pycolmap

from sparkfsm.geometry.cameras import FROM_MATCHES, Camera
from sparkfsm.geometry.projection import FX
from sparkfsm.geometry.scene import Scene
from sparkfsm.numerics.arrays import Floats, Ints, Positions

LEAST_INLIERS = 20  # Chance gives a photo from elsewhere up to about half as many.
_LEAST_SHARE = 0.2  # of the keypoints that have a point; a poster or a logo from elsewhere would agree in fewer
_OTHER_CAMERA = 1.3  # A focal length of its own must find this many times the inliers of the model's camera.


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
    keypoints, xyz = keypoints[distinct], xyz[distinct]

    def solve(camera: Camera, is_calibrated: bool) -> Location | None:
        estimation = pycolmap.AbsolutePoseEstimationOptions({"ransac": {"max_error": limit_px, "random_seed": 0}})
        estimation.ransac.min_num_trials, estimation.ransac.max_num_trials = 100, 2000
        estimation.estimate_focal_length = camera.focal_source == FROM_MATCHES
        refinement = pycolmap.AbsolutePoseRefinementOptions()
        refinement.refine_focal_length = refinement.refine_extra_params = not is_calibrated
        lens = camera.to_colmap()
        found = pycolmap.estimate_and_refine_absolute_pose(pixels[keypoints], xyz, lens, estimation, refinement)
        if found is None:
            return None
        pose, agree = found["cam_from_world"], np.asarray(found["inlier_mask"], bool)
        inliers = len(np.unique(keypoints[agree]))
        quaternion = np.roll(pose.rotation.quat, 1) * np.copysign(1, pose.rotation.quat[3])
        return Location(quaternion, pose.inverse().translation, lens.params[0], inliers, len(np.unique(keypoints)))

    best = solve(calibrated, True) if calibrated else None
    # Without EXIF, only its size says that a photo is from one of the model's cameras.
    if best is None or _OTHER_CAMERA * best.inliers < best.candidates:
        other = solve(own, False)
        if other and (best is None or other.inliers > _OTHER_CAMERA * best.inliers):
            return other
    return best
