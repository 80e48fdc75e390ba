"""The terms of the cost that the driver keeps: GPS, control points, and a weak hold on the intrinsics."""

from dataclasses import dataclass

import numpy as np

from sparkfsm.adjustment.coarse import CoarseSpace
from sparkfsm.adjustment.jacobians import linearize
from sparkfsm.adjustment.quadratic import Quadratic
from sparkfsm.adjustment.variables import WIDTH, Layout
from sparkfsm.geometry.projection import CX, DISTORTION, READOUT
from sparkfsm.geometry.scene import Cameras, Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.numerics.arrays import Flags, Floats, Positions
from sparkfsm.numerics.block_matrix import BlockMatrix

_KNOWN_FOCAL_SIGMA, _GUESSED_FOCAL_SIGMA, _DISTORTION_SIGMA = 0.02, 0.3, 0.5  # focal lengths are relative
_PRINCIPAL_SIGMA, _READOUT_SIGMA_MS = 0.15, 50.0  # the first is of the side
_LOSS_SIGMAS = 4.0  # a fix beyond this counts less and less
_YIELD_SIGMAS = 6.0
_HELD_SIGMA_PX = 0.001
_MARK_LOSS_PX = 10.0  # marks are clicked by hand


@dataclass(frozen=True)
class Priors:
    """Each term is in units of its σ, so it weighs like a reprojection error of one pixel."""

    cameras: Cameras | None = None  # where flat ground leaves the focal length open, it stays near these
    positions: Positions | None = None  # (N, 3) of the views; NaN where unknown
    position_sigmas: Floats | None = None  # (N, 3)
    control: Points | None = None  # at their surveyed places, with their marks
    control_weights: Floats | None = None  # (P, 3) 1 / σ²; 0 along an axis that was not surveyed
    held: Flags | None = None  # (C, LENS_SIZE) the intrinsics that stay at those of `cameras`

    def quadratic(self, scene: Scene, space: CoarseSpace) -> Quadratic:
        cost, gradient, curvature = self.separable(scene)
        diagonal = curvature[:, :, None] * np.eye(WIDTH)
        separable = Quadratic(cost, gradient, diagonal, BlockMatrix.of_diagonal(space.project(diagonal)))
        if not self.control:
            return separable
        marks = Quadratic.of(self.control, scene, space, _MARK_LOSS_PX, self.control_weights)
        return separable.plus([(np.arange(len(gradient)), np.arange(space.size), marks)])

    def gradient(self, scene: Scene) -> tuple[float, Floats]:
        """After the cost."""
        cost, gradient, _ = self.separable(scene)
        if not self.control:
            return cost, gradient
        marks_cost, marks_gradient, _ = linearize(self.control, scene, _MARK_LOSS_PX, self.control_weights)
        return cost + marks_cost, gradient + marks_gradient

    def separable(self, scene: Scene) -> tuple[float, Floats, Floats]:
        """The cost, gradient and curvature of the terms that each hold one variable."""
        layout, cost = Layout.of(scene), 0.0
        gradient, curvature = np.zeros((2, layout.slots, WIDTH))
        if self.cameras is not None:
            places, cameras, columns = layout.intrinsics()
            offsets = (scene.cameras.lenses - self.cameras.lenses)[cameras, columns]
            weights = _lens_sigmas(self.cameras)[cameras, columns] ** -2.0
            held = np.zeros(len(places), bool) if self.held is None else self.held[cameras, columns]
            weights[held] = _HELD_SIGMA_PX**-2
            squares = weights * offsets**2
            cost, pulls = _yielding(np.where(held, 0.0, squares))
            cost += float(squares[held].sum())
            gradient.ravel()[places], curvature.ravel()[places] = pulls * weights * offsets, pulls * weights
        if self.positions is not None and self.position_sigmas is not None:
            known = np.isfinite(self.positions) & scene.posed[:, None]
            offsets = np.where(known, scene.centers - self.positions, 0.0)
            weights = np.where(known, self.position_sigmas**-2.0, 0.0)
            gps_cost, pulls = _robust((weights * offsets**2).sum(1, keepdims=True))
            cost += gps_cost
            gradient[: len(scene), 3:], curvature[: len(scene), 3:] = pulls * weights * offsets, pulls * weights
        return cost, gradient, curvature


def _robust(squares: Floats) -> tuple[float, Floats]:
    """Cauchy's loss of squared offsets in σ, and the share of its pull that each keeps."""
    return float(_LOSS_SIGMAS**2 * np.log1p(squares / _LOSS_SIGMAS**2).sum()), 1 / (1 + squares / _LOSS_SIGMAS**2)


def _yielding(squares: Floats) -> tuple[float, Floats]:
    """Likewise, but with its whole pull until the pictures have dragged a value far away, and then with almost none.

    Cauchy's loss would also yield to a walk's small biases, where the pictures hardly tell the focal length.
    """
    held = np.sqrt(_YIELD_SIGMAS**2 / np.maximum(squares, _YIELD_SIGMAS**2))
    return float((np.minimum(squares, _YIELD_SIGMAS**2) + 2 * _YIELD_SIGMAS**2 * (1 - held)).sum()), held**3


def _lens_sigmas(cameras: Cameras) -> Floats:
    sigmas = np.full(cameras.lenses.shape, _DISTORTION_SIGMA)
    shares = np.where(cameras.focal_known, _KNOWN_FOCAL_SIGMA, _GUESSED_FOCAL_SIGMA)
    sigmas[:, :CX], sigmas[:, CX:DISTORTION] = (
        shares[:, None] * cameras.lenses[:, :CX],
        _PRINCIPAL_SIGMA * cameras.sizes,
    )
    sigmas[:, READOUT] = _READOUT_SIGMA_MS
    return sigmas
