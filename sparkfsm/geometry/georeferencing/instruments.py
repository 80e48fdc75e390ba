"""A drone's gimbal, as a prior for a model that is on the map.

It states no accuracy, so it counts as much as it agrees with the model. One that is wrong then counts little.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from sparkfsm.geometry.numerics.arrays import Floats, Rotations
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.scene import Scene

GIMBAL_SIGMA = np.radians(1.0)  # A gimbal or an accelerometer holds the tilt no better.
COMPASS_SIGMA = np.radians(8.0)  # Its yaw comes from a compass, which is worse.
_BODY_FROM_CAM = np.array([[0.0, 0, 1], [1, 0, 0], [0, 1, 0]])  # A gimbal's axes point forward, right and down.
_ENU_FROM_NED = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]])


def gimbal_rotations(scene: Scene, on_map: set[int], gimbals_deg: Floats) -> tuple[Rotations, Floats]:
    """Returns each view's measured cam_from_world, or NaN, and its σ (N, 3) about east, north and up."""
    cam_from_world = np.full((len(scene), 3, 3), np.nan)
    sigmas_rad = np.ones((len(scene), 3))
    for model, views in groups(scene.models):
        views = views[np.isfinite(gimbals_deg[views]).all(1)]
        if model in on_map and len(views):
            world_from_cam = world_from_gimbals(gimbals_deg[views])
            errors_rad = Rotation.from_matrix(world_from_cam @ scene.rotations[views]).as_rotvec()
            cam_from_world[views] = world_from_cam.transpose(0, 2, 1)
            best_sigmas = GIMBAL_SIGMA, GIMBAL_SIGMA, COMPASS_SIGMA
            sigmas_rad[views] = np.maximum(np.sqrt(np.mean(errors_rad**2, axis=0)), best_sigmas)
    return cam_from_world, sigmas_rad


def world_from_gimbals(angles_deg: Floats) -> Rotations:
    """East-north-up from camera, for each yaw, pitch and roll (n, 3). DJI gives them in a north-east-down frame."""
    return np.asarray(_ENU_FROM_NED @ Rotation.from_euler("ZYX", angles_deg, degrees=True).as_matrix() @ _BODY_FROM_CAM)
