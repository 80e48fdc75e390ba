"""A drone's gimbal and barometer, as priors for a model that is on the map.

Neither states its accuracy, so each counts as much as it agrees with the model. One that is wrong then counts little.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from sparkfsm.geometry.numerics.arrays import Floats, Rotations
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.geometry.scene import Scene

_BODY_FROM_CAM = np.array([[0.0, 0, 1], [1, 0, 0], [0, 1, 0]])  # A gimbal's axes point forward, right and down.
_ENU_FROM_NED = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]])
_BEST_SIGMAS_RAD = np.radians([1.0, 1.0, 8.0])  # A gimbal holds the tilt no better, nor its compass the heading.
_BEST_HEIGHT_SIGMA_M = 0.5  # The air's pressure drifts by this much during a flight.


@dataclass(frozen=True)
class Instruments:
    """In each model's east-north-up frame, with NaN for a view that has no reading."""

    cam_from_world: Rotations  # (N, 3, 3)
    rotation_sigmas_rad: Floats  # (N, 3) about east, north and up
    heights_m: Floats  # (N,)
    height_sigmas_m: Floats  # (N,)

    @staticmethod
    def of(scene: Scene, on_map: set[int], gimbals_deg: Floats, altitudes_m: Floats) -> "Instruments":
        """Returns the readings of the models in `on_map`, each with its RMS disagreement with the model as its σ.

        `altitudes_m` (N,) are above the take-off point, whose own height is taken from the model.
        """
        count = len(scene)
        priors = Instruments(
            cam_from_world=np.full((count, 3, 3), np.nan),
            rotation_sigmas_rad=np.ones((count, 3)),
            heights_m=np.full(count, np.nan),
            height_sigmas_m=np.ones(count),
        )
        for model, views in groups(scene.models):
            if model not in on_map:
                continue
            with_gimbal = views[np.isfinite(gimbals_deg[views]).all(1)]
            if len(with_gimbal):
                world_from_cam = world_from_gimbals(gimbals_deg[with_gimbal])
                errors_rad = Rotation.from_matrix(world_from_cam @ scene.rotations[with_gimbal]).as_rotvec()
                rms_rad = np.sqrt(np.mean(errors_rad**2, axis=0))
                priors.cam_from_world[with_gimbal] = world_from_cam.transpose(0, 2, 1)
                priors.rotation_sigmas_rad[with_gimbal] = np.maximum(rms_rad, _BEST_SIGMAS_RAD)
            with_altitude = views[np.isfinite(altitudes_m[views])]
            if len(with_altitude):
                take_off_heights_m = scene.centers[with_altitude, 2] - altitudes_m[with_altitude]
                priors.heights_m[with_altitude] = altitudes_m[with_altitude] + take_off_heights_m.mean()
                priors.height_sigmas_m[with_altitude] = max(take_off_heights_m.std(), _BEST_HEIGHT_SIGMA_M)
        return priors


def world_from_gimbals(angles_deg: Floats) -> Rotations:
    """East-north-up from camera, for each yaw, pitch and roll (n, 3). DJI gives them in a north-east-down frame."""
    return np.asarray(_ENU_FROM_NED @ Rotation.from_euler("ZYX", angles_deg, degrees=True).as_matrix() @ _BODY_FROM_CAM)
