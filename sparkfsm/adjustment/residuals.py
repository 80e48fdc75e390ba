"""Reprojection errors, their derivatives, and the best place for each point while the cameras stand still.

The cost is Σ s² log(1 + w e²/s²) over the errors e in pixels: Cauchy's loss with scale s. The weight w is 1 for a
keypoint as it was detected, and more for one that was measured again.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparkfsm.geometry.numerics.arrays import Floats, Ints, Lenses, Positions, Rotations
from sparkfsm.geometry.numerics.kernels import kernel, subkernel
from sparkfsm.geometry.projection import CX, CY, FX, FY, READOUT, distort, distortion_by_plane
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.geometry.vectors import (
    ZERO,
    ZERO_MATRIX,
    Symmetric,
    Vector,
    add,
    add_diagonal,
    add_outer,
    dot,
    rotate,
    rotate_back,
    row,
    set_row,
    solve,
)

BEHIND_PX = 1e3  # A point behind its camera has this error, which no limit accepts.
LEAST_DEPTH = 1e-12  # A nearer point counts as behind the camera, so that nothing is divided by zero.
_MAX_POINT_STEPS = 12  # Most points need two; one between two minima would take hundreds.
_LEAST_CURVATURE = 0.1  # of an error's weight: beyond the loss's scale the true curvature is negative
_SETTLED_GAIN = 1e-4  # of a point's cost: what a smaller step would gain is subtracted, and the step is not taken


class Problem(NamedTuple):
    """A block as the kernels read it."""

    starts: Ints  # (P + 1,)
    views: Ints  # (O,)
    pixels: Floats  # (O, 2)
    weights: Floats  # (O,)
    rotations: Rotations  # (N, 3, 3)
    centers: Positions  # (N, 3)
    sweeps: Positions  # (N, 3) see `Scene.sweeps`
    camera_rows: Ints  # (N,)
    lenses: Lenses  # (C, LENS_SIZE)
    loss_scale_px: float
    surveyed: Positions  # (P, 3) where control points should be, or (0, 3)
    survey_weights: Floats  # likewise: 1 / σ² along each axis


def make_problem(points: Points, scene: Scene, loss_scale_px: float, survey_weights: Floats | None = None) -> Problem:
    """With `survey_weights`, the points are control points, tied to where they now are."""
    views, pixels = scene.views_of(points.observations.image_ids), scene.steady_pixels(points.observations)
    cameras = scene.rotations, scene.centers, scene.sweeps(), scene.camera_rows, scene.cameras.lenses
    survey = (np.empty((0, 3)), np.empty((0, 3))) if survey_weights is None else (points.xyz, survey_weights)
    return Problem(points.starts, views, pixels, points.weights, *cameras, float(loss_scale_px), *survey)


def reprojection_errors(points: Points, scene: Scene) -> Floats:
    """(O,) the distance in pixels from each keypoint to its projected point."""
    return np.asarray(np.hypot(*reprojection_offsets(points, scene).T))


def reprojection_offsets(points: Points, scene: Scene) -> Floats:
    """(O, 2) each projected point minus its keypoint, in pixels."""
    offsets = np.empty((len(points.observations), 2))
    _fill_offsets(make_problem(points, scene, 1.0), points.xyz, offsets)
    return offsets


def settled_points(points: Points, scene: Scene, loss_scale_px: float) -> Points:
    return replace(points, xyz=settle(make_problem(points, scene, loss_scale_px), points.xyz)[0])


def settle(problem: Problem, xyz: Positions) -> tuple[Positions, float]:
    """The points at their minima, searched from `xyz`, and the cost there."""
    xyz = xyz.copy()
    return xyz, _settle_points(problem, xyz)


@subkernel
def project(problem: Problem, observation: int, point: Vector) -> tuple[Vector, float, float, Vector, Vector]:
    """The point in the camera's frame, the error in x and y, and the derivative of each by that point."""
    view = problem.views[observation]
    lens = problem.lenses[problem.camera_rows[view]]
    travel = lens[READOUT] * (problem.pixels[observation, 1] - lens[CY])
    center = add(row(problem.centers, view), row(problem.sweeps, view), travel)
    in_cam = rotate(problem.rotations[view], add(point, center, -1.0))
    if not in_cam[2] > LEAST_DEPTH:
        return in_cam, BEHIND_PX, 0.0, ZERO, ZERO
    nearness = 1 / in_cam[2]
    u, v = in_cam[0] * nearness, in_cam[1] * nearness
    x, y = distort(lens, u, v)
    a, b, c, d = distortion_by_plane(lens, u, v)
    error_x = lens[FX] * x + lens[CX] - problem.pixels[observation, 0]
    error_y = lens[FY] * y + lens[CY] - problem.pixels[observation, 1]
    x_by_cam = add(ZERO, (a, b, -a * u - b * v), lens[FX] * nearness)
    y_by_cam = add(ZERO, (c, d, -c * u - d * v), lens[FY] * nearness)
    return in_cam, error_x, error_y, x_by_cam, y_by_cam


@subkernel
def robust_weight(problem: Problem, observation: int, error_x: float, error_y: float) -> float:
    weight = float(problem.weights[observation])
    return weight / (1 + weight * (error_x * error_x + error_y * error_y) / problem.loss_scale_px**2)


@subkernel
def _flattening(problem: Problem, weight: float, squared_error: float) -> float:
    """The c for which Cauchy's loss has the curvature weight I − c e eᵀ (Triggs et al. 2000), kept definite."""
    return weight * min(2 * weight / problem.loss_scale_px**2, (1 - _LEAST_CURVATURE) / (squared_error + 1e-100))


@subkernel
def point_system(problem: Problem, index: int, point: Vector, is_newton: bool) -> tuple[float, Symmetric, Vector]:
    """A point's cost, and the normal equations JᵀWJ and JᵀWe of its position.

    With `is_newton`, the matrix has the loss's own curvature too. Steps without it fall short, so more are needed.
    """
    cost, matrix, gradient = 0.0, ZERO_MATRIX, ZERO
    scale2, excess = problem.loss_scale_px**2, 0.0  # Π (1 + w e²/s²) − 1: one logarithm then serves many errors
    for observation in range(problem.starts[index], problem.starts[index + 1]):
        _, error_x, error_y, x_by_cam, y_by_cam = project(problem, observation, point)
        rotation = problem.rotations[problem.views[observation]]
        x_by_point, y_by_point = rotate_back(rotation, x_by_cam), rotate_back(rotation, y_by_cam)
        weight = robust_weight(problem, observation, error_x, error_y)
        squared_error = error_x * error_x + error_y * error_y
        excess += (1 + excess) * problem.weights[observation] * squared_error / scale2
        if excess > 1e100:
            cost, excess = cost + math.log1p(excess), 0.0
        matrix = add_outer(add_outer(matrix, x_by_point, weight), y_by_point, weight)
        along_error = add(add(ZERO, x_by_point, error_x), y_by_point, error_y)
        gradient = add(gradient, along_error, weight)
        if is_newton:
            matrix = add_outer(matrix, along_error, -_flattening(problem, weight, squared_error))
    cost = scale2 * (cost + math.log1p(excess))
    if len(problem.surveyed):
        offset = add(point, row(problem.surveyed, index), -1.0)
        for nth, axis in enumerate(((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))):
            weight, along = problem.survey_weights[index, nth], dot(offset, axis)
            cost += weight * along * along
            matrix, gradient = add_outer(matrix, axis, weight), add(gradient, axis, weight * along)
    # A point at infinity has no depth; this keeps its system definite.
    return cost, add_diagonal(matrix, 1e-12 * (matrix[0] + matrix[3] + matrix[5]) + 1e-100), gradient


@kernel
def _settle_points(problem: Problem, xyz: Positions) -> float:
    total = 0.0
    for index in range(len(xyz)):
        point, length = row(xyz, index), 1.0
        cost, matrix, gradient = point_system(problem, index, point, True)
        for _ in range(_MAX_POINT_STEPS):
            step = solve(matrix, gradient)
            gain = dot(step, gradient)
            if not gain > _SETTLED_GAIN * cost + 1e-14:
                # The cameras' gradient is that at the point's minimum. Any other cost would hide their smooth drift.
                cost -= gain
                break
            moved = add(point, step, -length)
            trial = point_system(problem, index, moved, True)
            if trial[0] < cost:
                point, (cost, matrix, gradient), length = moved, trial, min(1.0, 2 * length)
            else:
                length /= 4
        set_row(xyz, index, point)
        total += cost
    return total


@kernel
def _fill_offsets(problem: Problem, xyz: Positions, offsets: Floats) -> None:
    for index in range(len(xyz)):
        for observation in range(problem.starts[index], problem.starts[index + 1]):
            _, error_x, error_y, _, _ = project(problem, observation, row(xyz, index))
            offsets[observation, 0], offsets[observation, 1] = error_x, error_y
