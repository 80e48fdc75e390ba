"""The kinds of prior: on intrinsics, on a view's rotation, on vibration, and control points. `gps_terms` has GPS.

Arrays have a row for each view of the whole scene, and NaN where nothing was measured. All are in the model's frame.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from sparkfsm.adjustment.coarse import CoarseSpace
from sparkfsm.adjustment.jacobians import linearize
from sparkfsm.adjustment.quadratic import Quadratic
from sparkfsm.adjustment.terms import Residuals, ResidualTerm, Term
from sparkfsm.adjustment.unknowns import WIDTH, Unknowns
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Rotations
from sparkfsm.geometry.projection import CX, DISTORTION, READOUT
from sparkfsm.geometry.scene import Cameras
from sparkfsm.geometry.tracks import Points

_KNOWN_FOCAL_SIGMA = 0.02  # of the focal length: EXIF's is rounded, and changes with the focus
_GUESSED_FOCAL_SIGMA = 0.3  # of the focal length, which covers the common lenses
_PRINCIPAL_SIGMA = 0.15  # of the picture's side, since a crop can move the principal point that far
_DISTORTION_SIGMA = 0.5  # The coefficients of real lenses are smaller, so this only stops a runaway.
_READOUT_SIGMA_MS = 50.0  # Slow sensors take about this long.
_PINNED_SIGMA_PX = 0.001  # No pull of the pictures moves a value with this σ noticeably.
_YIELD_SIGMAS = 6.0  # If the pictures drag an intrinsic further than this, its prior is taken to be wrong.
# A steady turn can flatten a scene at little cost, and the keypoints' errors are not independent.
# So this is about a tenth of the turns that it must allow.
_VIBRATION_SIGMA_RAD = 0.003
_MARK_LOSS_PX = 10.0  # Marks are clicked by hand, so their loss is wider than that of keypoints.


@dataclass(frozen=True)
class LensPrior(ResidualTerm):
    """Keeps the intrinsics near expected values where the pictures leave them open, as flat ground does."""

    expected: Cameras
    pinned: Flags | None = None  # (C, LENS_SIZE) the intrinsics that must return to their expected values

    def residuals(self, unknowns: Unknowns) -> Residuals:
        places, cameras, columns = unknowns.layout.intrinsics()
        pinned = np.zeros(len(places), bool) if self.pinned is None else self.pinned[cameras, columns]
        sigmas = np.where(pinned, _PINNED_SIGMA_PX, self._sigmas()[cameras, columns])
        errors = (unknowns.scene.cameras.lenses - self.expected.lenses)[cameras, columns] / sigmas
        # One view from afar fits an endless focal length as well as its own, so a guess for it never yields.
        is_lone = np.bincount(unknowns.scene.camera_rows, minlength=len(self.expected)) == 1
        is_firm = pinned | ((is_lone & ~self.expected.focal_known)[cameras] & (columns < CX))
        cost, weights = _yielding_loss(np.where(is_firm, 0.0, errors**2))
        cost += float((errors[is_firm] ** 2).sum())

        slots = np.arange(unknowns.layout.first_lens_slots[0], unknowns.layout.first_lens_slots[-1])
        rows = places - WIDTH * unknowns.layout.first_lens_slots[0]
        weighted_errors, slopes = np.zeros((2, len(slots), WIDTH))
        weighted_errors.ravel()[rows] = np.sqrt(weights) * errors
        slopes.ravel()[rows] = np.sqrt(weights) / sigmas
        return Residuals(cost, slots[:, None], weighted_errors, slopes[:, None, :, None] * np.eye(WIDTH))

    def _sigmas(self) -> Floats:
        cameras = self.expected
        relative_focal_sigmas = np.where(cameras.focal_known, _KNOWN_FOCAL_SIGMA, _GUESSED_FOCAL_SIGMA)
        sigmas = np.full(cameras.lenses.shape, _DISTORTION_SIGMA)
        sigmas[:, :CX] = relative_focal_sigmas[:, None] * cameras.lenses[:, :CX]
        sigmas[:, CX:DISTORTION] = _PRINCIPAL_SIGMA * cameras.sizes
        sigmas[:, READOUT] = _READOUT_SIGMA_MS
        return sigmas


@dataclass(frozen=True)
class RotationPrior(ResidualTerm):
    """Measured rotations of the views, as from a gimbal. The error is the rotation vector log(measuredᵀ R).

    That is in the world's axes, so a poor compass can have a large σ about z while gravity holds x and y.
    """

    cam_from_world: Rotations  # (N, 3, 3)
    sigmas_rad: Floats  # (N, 3) about the world's axes; infinite for an axis that was not measured

    def residuals(self, unknowns: Unknowns) -> Residuals:
        views = np.flatnonzero(np.isfinite(self.cam_from_world[:, 0, 0]) & unknowns.scene.posed)
        rotations = unknowns.scene.rotations[views]
        slopes = 1 / self.sigmas_rad[views]
        turns = Rotation.from_matrix(self.cam_from_world[views].transpose(0, 2, 1) @ rotations).as_rotvec()
        by_pose = np.zeros((len(views), 3, WIDTH))
        by_pose[:, :, :3] = slopes[:, :, None] * _inverse_right_jacobians(turns) @ rotations.transpose(0, 2, 1)
        slots, pose_by_slot = unknowns.pose_jacobians(views)
        return Residuals.robust(slots, slopes * turns, by_pose[:, None] @ pose_by_slot)


class VibrationPrior(ResidualTerm):
    """Keeps each view's turns during its read-out as small as the pictures allow."""

    def residuals(self, unknowns: Unknowns) -> Residuals:
        vibration = unknowns.scene.vibration
        assert vibration is not None
        errors = vibration.turns * ~vibration.held[:, None] / _VIBRATION_SIGMA_RAD
        by_slot = np.tile(np.eye(WIDTH) / _VIBRATION_SIGMA_RAD, (len(errors), 1, 1, 1))
        return Residuals(float((errors**2).sum()), unknowns.vibration_slots(), errors, by_slot)


@dataclass(frozen=True)
class ControlPrior(Term):
    """Control points. Each is a 3D point that its marks observe and its survey ties down, and is eliminated."""

    points: Points  # at their surveyed places, with their marks
    weights: Floats  # (P, 3) 1 / σ²; 0 along an axis that was not surveyed

    def gradient(self, unknowns: Unknowns) -> tuple[float, Floats]:
        return linearize(self.points, unknowns, _MARK_LOSS_PX, self.weights)[:2]

    def quadratic(self, unknowns: Unknowns, space: CoarseSpace) -> Quadratic:
        return Quadratic.of(self.points, unknowns, space, _MARK_LOSS_PX, self.weights)

    def random_gradients(self, unknowns: Unknowns, samples: int, rng: np.random.Generator) -> Floats:
        """The uncertainty takes the survey for exact."""
        return np.zeros((unknowns.layout.slots, WIDTH, samples))


def _yielding_loss(squares: Floats) -> tuple[float, Floats]:
    """The cost and the weights of a loss that is the plain square up to `_YIELD_SIGMAS`, and soon flat beyond.

    Cauchy's loss would also yield to a walk's small biases, where the pictures hardly tell the focal length.
    """
    limit = _YIELD_SIGMAS**2
    ratios = np.sqrt(limit / np.maximum(squares, limit))
    return float((np.minimum(squares, limit) + 2 * limit * (1 - ratios)).sum()), ratios**3


def _inverse_right_jacobians(turns: Floats) -> Floats:
    """(n, 3, 3) the derivative of log(exp(r) exp(d)) by d at zero, for each rotation vector r."""
    # Below this angle the factor is 1/12 to within rounding, and the formula would lose its digits.
    angles = np.linalg.norm(turns, axis=1).clip(1e-3)[:, None, None]
    skew = np.cross(np.eye(3), turns[:, None])
    return np.asarray(np.eye(3) + skew / 2 + (1 - angles / 2 / np.tan(angles / 2)) / angles**2 * (skew @ skew))
