"""The terms of the cost that the driver keeps: GPS, control points, and a weak hold on the intrinsics."""

from dataclasses import dataclass

import numpy as np

from sparkfsm.adjustment.coarse import CoarseSpace
from sparkfsm.adjustment.jacobians import linearize
from sparkfsm.adjustment.quadratic import Quadratic
from sparkfsm.adjustment.variables import WIDTH, Layout
from sparkfsm.geometry.projection import DISTORTION
from sparkfsm.geometry.scene import Cameras, Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.numerics.arrays import Floats, Positions
from sparkfsm.numerics.block_matrix import BlockMatrix

_KNOWN_FOCAL_SIGMA, _GUESSED_FOCAL_SIGMA, _DISTORTION_SIGMA = 0.02, 0.3, 0.5  # focal lengths are relative
_GPS_LOSS_SIGMAS = 4.0  # a fix beyond this counts less and less
_MARK_LOSS_PX = 10.0  # marks are clicked by hand


@dataclass(frozen=True)
class Priors:
    """Each term is in units of its σ, so it weighs like a reprojection error of one pixel."""

    cameras: Cameras | None = None  # where flat ground leaves the focal length open, it stays near these
    positions: Positions | None = None  # (N, 3) of the views; NaN where unknown
    position_sigmas: Floats | None = None  # (N, 3)
    control: Points | None = None  # at their surveyed places, with their marks
    control_sigma: float = 1.0

    def quadratic(self, scene: Scene, space: CoarseSpace) -> Quadratic:
        cost, gradient, curvature = self._separable(scene)
        diagonal = curvature[:, :, None] * np.eye(WIDTH)
        separable = Quadratic(cost, gradient, diagonal, BlockMatrix.of_diagonal(space.project(diagonal)))
        if not self.control:
            return separable
        marks = Quadratic.of(self.control, scene, space, _MARK_LOSS_PX, self.control_sigma)
        return separable.plus([(np.arange(len(gradient)), np.arange(space.size), marks)])

    def gradient(self, scene: Scene) -> tuple[float, Floats]:
        """After the cost."""
        cost, gradient, _ = self._separable(scene)
        if not self.control:
            return cost, gradient
        marks_cost, marks_gradient, _ = linearize(self.control, scene, _MARK_LOSS_PX, self.control_sigma)
        return cost + marks_cost, gradient + marks_gradient

    def _separable(self, scene: Scene) -> tuple[float, Floats, Floats]:
        """The cost, gradient and curvature of the terms that each hold one variable."""
        layout, cost = Layout.of(scene), 0.0
        gradient, curvature = np.zeros((2, layout.slots, WIDTH))
        if self.cameras is not None:
            places, cameras, columns = layout.intrinsics()
            expected = self.cameras.lenses[cameras, columns]
            focal_sigmas = np.where(self.cameras.focal_known[cameras], _KNOWN_FOCAL_SIGMA, _GUESSED_FOCAL_SIGMA)
            weights = np.where(columns < DISTORTION, focal_sigmas * expected, _DISTORTION_SIGMA) ** -2.0
            offsets = scene.cameras.lenses[cameras, columns] - expected
            cost += float(weights @ offsets**2)
            gradient.ravel()[places], curvature.ravel()[places] = weights * offsets, weights
        if self.positions is not None and self.position_sigmas is not None:
            known = np.isfinite(self.positions) & scene.posed[:, None]
            offsets = np.where(known, scene.centers - self.positions, 0.0)
            weights = np.where(known, self.position_sigmas**-2.0, 0.0)
            misfit = (weights * offsets**2).sum(1, keepdims=True) / _GPS_LOSS_SIGMAS**2
            cost += float(_GPS_LOSS_SIGMAS**2 * np.log1p(misfit).sum())
            curvature[: len(scene), 3:] = weights / (1 + misfit)
            gradient[: len(scene), 3:] = weights / (1 + misfit) * offsets
        return cost, gradient, curvature
