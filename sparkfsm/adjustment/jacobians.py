"""A block's cost, linearised in the cameras with its points eliminated. Time and memory are linear in observations.

For one point, let A and J be the weighted derivatives of its errors e by the cameras and by the point, JᵀJ = L Lᵀ, and
B = J L⁻ᵀ. Moving the point can undo the part B Bᵀ of any change in e. That leaves the gradient and Schur complement

    g = Σ Aᵀ (I − B Bᵀ) e        S = Σ Aᵀ (I − B Bᵀ) A

S is only ever multiplied with here, never formed (Agarwal et al. 2010).
"""

import math
from typing import NamedTuple

import numpy as np

from sparkfsm.adjustment.residuals import Problem, make_problem, point_system, project, robust_weight, settle
from sparkfsm.adjustment.variables import WIDTH, Layout
from sparkfsm.geometry.projection import CX, CY, DISTORTION, FX, FY, READOUT, Pair, distort, distortion_by_parameter
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.geometry.vectors import (
    ZERO,
    Vector,
    add,
    cholesky,
    cross,
    dot,
    rotate,
    rotate_back,
    row,
    set_row,
    solve_lower,
)
from sparkfsm.numerics.arrays import Flags, Floats, Ints, Lenses, Positions
from sparkfsm.numerics.kernels import kernel, subkernel


class Jacobians(NamedTuple):
    starts: Ints  # (P + 1,)
    views: Ints  # (O,)
    slots: Ints  # (N, K) what each view's observations depend on: the pose, then the intrinsics; -1 pads
    by_slot: Floats  # (O, K, 2, 6) A
    by_point: Floats  # (O, 2, 3) B
    errors: Floats  # (O, 2) (I − B Bᵀ) e


def linearize(
    points: Points, scene: Scene, loss_scale_px: float, survey_weights: Floats | None = None
) -> tuple[float, Floats, Jacobians]:
    """The cost, g (slots, 6) and the derivatives. Points are settled first, so all depends on the scene alone."""
    problem, layout = make_problem(points, scene, loss_scale_px, survey_weights), Layout.of(scene)
    xyz, cost = settle(problem, points.xyz)
    lens_slots = layout.first_slots[scene.camera_rows, None] + np.arange(np.diff(layout.first_slots).max())
    lens_slots[lens_slots >= layout.first_slots[scene.camera_rows + 1, None]] = -1
    slots, count = np.c_[np.arange(len(scene)), lens_slots], len(problem.views)
    by_slot, by_point = np.zeros((count, slots.shape[1], 2, WIDTH)), np.zeros((count, 2, 3))
    jacobians = Jacobians(problem.starts, problem.views, slots, by_slot, by_point, np.zeros((count, 2)))
    gradient = np.zeros((layout.slots, WIDTH))
    _differentiate(problem, xyz, layout.free, jacobians, gradient)
    return cost, gradient, jacobians


@subkernel
def _fill_pose(in_cam: Vector, by_cam: Vector, by_point: Vector, weight: float, out: Floats) -> None:
    by_rotation = cross(in_cam, by_cam)
    for axis in range(3):
        out[axis], out[3 + axis] = weight * by_rotation[axis], -weight * by_point[axis]


@subkernel
def _fill_lens(lens: Lenses, free: Flags, in_cam: Vector, by_readout: Pair, weight: float, out: Floats) -> None:
    """`out` (K, 2, 6) has the lens from its second slot on."""
    u, v, place = in_cam[0] / in_cam[2], in_cam[1] / in_cam[2], WIDTH
    for column in range(len(free)):
        if not free[column]:
            continue
        if column <= FY:
            x, y = distort(lens, u, v)
            x, y = x * (column == FX), y * (column == FY or not free[FY])
        elif column <= CY:
            x, y = 1.0 * (column == CX), 1.0 * (column == CY)
        elif column == READOUT:
            x, y = by_readout
        else:
            x, y = distortion_by_parameter(lens, column - DISTORTION, u, v)
            x, y = lens[FX] * x, lens[FY] * y
        out[place // WIDTH, 0, place % WIDTH], out[place // WIDTH, 1, place % WIDTH] = weight * x, weight * y
        place += 1


@subkernel
def _times_a(jacobians: Jacobians, observation: int, vector: Floats) -> tuple[float, float]:
    x = y = 0.0
    for nth in range(jacobians.slots.shape[1]):
        slot = jacobians.slots[jacobians.views[observation], nth]
        if slot >= 0:
            for i in range(WIDTH):
                x += jacobians.by_slot[observation, nth, 0, i] * vector[slot, i]
                y += jacobians.by_slot[observation, nth, 1, i] * vector[slot, i]
    return x, y


@subkernel
def _add_remainder(jacobians: Jacobians, observation: int, x: float, y: float, undone: Vector, sums: Floats) -> Pair:
    """sums += Aᵀ r, and returns r = (x, y) − B undone."""
    x -= dot(row(jacobians.by_point[observation], 0), undone)
    y -= dot(row(jacobians.by_point[observation], 1), undone)
    for nth in range(jacobians.slots.shape[1]):
        slot = jacobians.slots[jacobians.views[observation], nth]
        if slot >= 0:
            by_slot = jacobians.by_slot[observation, nth]
            for i in range(WIDTH):
                sums[slot, i] += by_slot[0, i] * x + by_slot[1, i] * y
    return x, y


@kernel
def _differentiate(problem: Problem, xyz: Positions, free: Flags, jacobians: Jacobians, gradient: Floats) -> None:
    for index in range(len(xyz)):
        point = row(xyz, index)
        _, matrix, point_gradient = point_system(problem, index, point)
        factor = cholesky(matrix)
        undone = solve_lower(factor, point_gradient)
        for observation in range(problem.starts[index], problem.starts[index + 1]):
            in_cam, error_x, error_y, x_by_cam, y_by_cam = project(problem, observation, point)
            if not in_cam[2] > 1e-12:
                continue
            view, by_slot = problem.views[observation], jacobians.by_slot[observation]
            camera, weight = problem.camera_rows[view], math.sqrt(robust_weight(problem, error_x, error_y))
            for axis, by_cam in (0, x_by_cam), (1, y_by_cam):
                by_point = rotate_back(problem.rotations[view], by_cam)
                _fill_pose(in_cam, by_cam, by_point, weight, by_slot[0, axis])
                set_row(jacobians.by_point[observation], axis, add(ZERO, solve_lower(factor, by_point), weight))
            lens, sweep = problem.lenses[camera], rotate(problem.rotations[view], row(problem.sweeps, view))
            rows_above = lens[CY] - problem.pixels[observation, 1]
            by_readout = rows_above * dot(x_by_cam, sweep), rows_above * dot(y_by_cam, sweep)
            _fill_lens(lens, free[camera], in_cam, by_readout, weight, by_slot)
            left = _add_remainder(jacobians, observation, weight * error_x, weight * error_y, undone, gradient)
            jacobians.errors[observation, 0], jacobians.errors[observation, 1] = left


@kernel
def schur_times(jacobians: Jacobians, vector: Floats) -> Floats:
    """S times a vector (slots, 6)."""
    product, changes = np.zeros_like(vector), np.empty((len(jacobians.views), 2))
    for index in range(len(jacobians.starts) - 1):
        start, end, undone = jacobians.starts[index], jacobians.starts[index + 1], ZERO
        for observation in range(start, end):
            x, y = _times_a(jacobians, observation, vector)
            changes[observation - start, 0], changes[observation - start, 1] = x, y
            by_point = jacobians.by_point[observation]
            undone = add(add(undone, row(by_point, 0), x), row(by_point, 1), y)
        for observation in range(start, end):
            x, y = changes[observation - start, 0], changes[observation - start, 1]
            _add_remainder(jacobians, observation, x, y, undone, product)
    return product


@kernel
def schur_diagonal(jacobians: Jacobians, slots: int) -> Floats:
    """(slots, 6, 6) Σ Aᵀ (I − B Bᵀ) A over single observations. For a pose, that is its block of S."""
    diagonal = np.zeros((slots, WIDTH, WIDTH))
    for observation in range(len(jacobians.views)):
        x_by_point, y_by_point = row(jacobians.by_point[observation], 0), row(jacobians.by_point[observation], 1)
        xx, xy, yy = 1 - dot(x_by_point, x_by_point), -dot(x_by_point, y_by_point), 1 - dot(y_by_point, y_by_point)
        for nth in range(jacobians.slots.shape[1]):
            slot = jacobians.slots[jacobians.views[observation], nth]
            if slot >= 0:
                a = jacobians.by_slot[observation, nth]
                for i in range(WIDTH):
                    x, y = xx * a[0, i] + xy * a[1, i], xy * a[0, i] + yy * a[1, i]
                    for j in range(WIDTH):
                        diagonal[slot, i, j] += x * a[0, j] + y * a[1, j]
    return diagonal
