"""Cameras on one line leave the model free to turn about that line, unless other evidence holds it."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.spatial.transform import Rotation

from sparkfsm.geometry.georeferencing.instruments import world_from_gimbals
from sparkfsm.geometry.numerics.arrays import Floats, Positions, Rotations, ceil_div
from sparkfsm.geometry.similarity import Similarity

_UP = np.array([0.0, 0.0, 1.0])
_NORTH = np.array([0.0, 1.0, 0.0])
_THIN = 0.1  # Below this ratio of width to length, that the cameras keep one height says nothing of the vertical.
_STEEP = 0.7  # Above this sine of its slope, a turn about the path is mainly a change of heading.
_TILTS = 0.3  # A level direction holds the turn if it tilts by this share of it: an error of 2° then costs under 7°.
_GIMBAL_SIGMA = np.radians(3.0)  # A gimbal's pitch and roll are good to this.
_COMPASS_SIGMA = np.radians(8.0)  # Its yaw comes from a compass, which is worse.
_INDEPENDENT = 10  # Errors of GPS and compass drift slowly, so more readings than this add no certainty.
_MAX_READINGS = 500  # A sample of this size gives the same mean misfit as all would.
_REFUTED = 9.0  # An angle whose χ² is this much above the best one's is 3σ away.
_SETTLED_DEG = 15  # If every angle further from the best is refuted, the turn has a σ of 5° or less.


@dataclass(frozen=True)
class Readings:
    """Positions or directions in the model, and what was measured for them in the local east-north-up frame."""

    in_model: Floats  # (n, 3)
    measured: Floats  # (n, 3) NaN where unknown
    sigmas: Floats  # (n, 3)
    are_positions: bool = True

    def chi_squared(self, scale: float, rotations: Rotations) -> Floats:
        """Returns the readings' χ² (k,) if the model is scaled and then turned by each of the rotations (k, 3, 3).

        Positions are compared after their mean offset is removed, since their datums may differ.
        """
        rows = np.flatnonzero(np.isfinite(self.measured).any(1))
        rows = rows[:: max(ceil_div(len(rows), _MAX_READINGS), 1)]
        known = np.isfinite(self.measured[rows])
        weights = np.where(known, self.sigmas[rows] ** -2.0, 0)
        turned = (scale if self.are_positions else 1) * self.in_model[rows] @ rotations.transpose(0, 2, 1)
        errors = turned - np.nan_to_num(self.measured[rows])
        if self.are_positions:
            errors -= (weights * errors).sum(1, keepdims=True) / weights.sum(0).clip(1e-300)
        return np.asarray((weights * errors**2).sum((1, 2)) * _INDEPENDENT / max(len(rows), _INDEPENDENT))


def gimbal_readings(rotations: Rotations, angles_deg: Floats) -> list[Readings]:
    """Returns where each view's gimbal puts up and north in the model, from its yaw, pitch and roll (n, 3)."""
    map_from_model = world_from_gimbals(np.nan_to_num(angles_deg)) @ rotations
    north = map_from_model[:, 1]
    up = map_from_model[:, 2]
    has_tilt = np.isfinite(angles_deg[:, 1:]).all(1, keepdims=True)
    has_all = np.isfinite(angles_deg).all(1, keepdims=True)
    return [
        Readings(up, np.where(has_tilt, _UP, np.nan), np.full(up.shape, _GIMBAL_SIGMA), are_positions=False),
        Readings(north, np.where(has_all, _NORTH, np.nan), np.full(up.shape, _COMPASS_SIGMA), are_positions=False),
    ]


def settle_turn(fit: Similarity, gps: Readings, level: Floats, others: list[Readings]) -> Similarity | None:
    """Returns the fit, turned about the cameras' path as the readings demand, or None if they leave that angle open.

    `level` (n, 3) has directions in the model that are known to be horizontal. If a turn would tilt them, they have
    settled the angle already, and `fit` itself is returned.
    """
    has_fix = np.isfinite(gps.measured[:, 0])
    centers = gps.in_model[has_fix]
    all_offsets = gps.in_model - gps.in_model.mean(0)
    variances, axes = np.linalg.eigh(all_offsets.T @ all_offsets)
    is_thin = variances[:2].sum() < _THIN**2 * variances[2]
    # A wrong guess of the vertical pulls the whole fit, so a thin path is laid along its fixes afresh.
    start = _along_fixes(fit, centers, axes[:, 2], gps.measured[has_fix]) if is_thin else fit
    axis = start.rotation @ axes[:, 2]
    # This is how fast each level direction would tilt as the model turned about the path.
    tilts = level @ start.rotation.T @ np.cross(axis, _UP)
    if abs(axis[2]) < _STEEP and (not is_thin or np.sqrt(np.mean(tilts**2)) > _TILTS):
        return fit

    def turned(angles_deg: Floats) -> Rotations:
        return np.asarray(Rotation.from_rotvec(np.outer(angles_deg, axis), degrees=True).as_matrix() @ start.rotation)

    def cost(angles_deg: Floats) -> Floats:
        return np.sum([each.chi_squared(start.scale, turned(angles_deg)) for each in (gps, *others)], axis=0)

    angles = np.arange(360.0)
    costs = cost(angles)
    best = angles[costs.argmin()]
    is_far_from_best = np.abs((angles - best + 180) % 360 - 180) > _SETTLED_DEG
    if (costs[is_far_from_best] < costs.min() + _REFUTED).any():
        return None
    if not is_thin:
        return fit
    best = minimize_scalar(lambda angle: cost(np.array([angle]))[0], bounds=(best - 1, best + 1)).x
    rotation = turned(np.array([best]))[0]
    middle = centers.mean(0)
    return Similarity(start.scale, rotation, start.apply(middle) - start.scale * rotation @ middle)


def _along_fixes(fit: Similarity, centers: Positions, direction: Floats, fixes: Positions) -> Similarity:
    """The fit, turned as little as possible and scaled so that the line runs along the fixes."""
    middle = centers.mean(0)
    along = (centers - middle) @ direction
    filled = np.where(np.isfinite(fixes), fixes, fit.apply(centers))
    slope = along @ (filled - filled.mean(0)) / (along @ along)
    scale = float(np.linalg.norm(slope))
    rotation = Rotation.align_vectors(slope, fit.rotation @ direction)[0].as_matrix() @ fit.rotation
    return Similarity(scale, rotation, filled.mean(0) - scale * rotation @ middle)
