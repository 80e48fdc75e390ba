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
        """`altitudes_m` (N,) are above the take-off point, whose own height is taken from the model."""
        count = len(scene)
        found = Instruments(np.full((count, 3, 3), np.nan), np.ones((count, 3)), np.full(count, np.nan), np.ones(count))
        for model, views in groups(scene.models):
            if model in on_map and len(own := views[np.isfinite(gimbals_deg[views]).all(1)]):
                measured = world_from_gimbals(gimbals_deg[own])
                errors = Rotation.from_matrix(measured @ scene.rotations[own]).as_rotvec()
                found.cam_from_world[own] = measured.transpose(0, 2, 1)
                found.rotation_sigmas_rad[own] = np.maximum(np.sqrt(np.mean(errors**2, axis=0)), _BEST_SIGMAS_RAD)
            if model in on_map and len(own := views[np.isfinite(altitudes_m[views])]):
                take_off = scene.centers[own, 2] - altitudes_m[own]
                found.heights_m[own] = altitudes_m[own] + take_off.mean()
                found.height_sigmas_m[own] = max(take_off.std(), _BEST_HEIGHT_SIGMA_M)
        return found


def world_from_gimbals(angles_deg: Floats) -> Rotations:
    """East-north-up from camera, for each yaw, pitch and roll (n, 3). DJI gives them in a north-east-down frame."""
    return np.asarray(_ENU_FROM_NED @ Rotation.from_euler("ZYX", angles_deg, degrees=True).as_matrix() @ _BODY_FROM_CAM)
