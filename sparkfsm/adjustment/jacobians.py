"""A block's cost, linearised in the unknowns with its points eliminated. Time and memory are linear in observations.

For one point, let A and J be the weighted derivatives of its errors e by the unknowns and by the point, JᵀJ = L Lᵀ, and
B = J L⁻ᵀ. Moving the point can undo the part B Bᵀ of any change in e. That leaves the gradient and Schur complement

    g = Σ Aᵀ (I − B Bᵀ) e        S = Σ Aᵀ (I − B Bᵀ) A

S is only ever multiplied with here, never formed (Agarwal et al. 2010).
"""

import math
from typing import NamedTuple

import numpy as np

from sparkfsm.adjustment.residuals import (
    LEAST_DEPTH,
    Problem,
    make_problem,
    point_system,
    project,
    robust_weight,
    settle,
)
from sparkfsm.adjustment.unknowns import WIDTH, Unknowns
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints, Lenses, Positions, Rotations
from sparkfsm.geometry.numerics.kernels import kernel, subkernel
from sparkfsm.geometry.projection import CX, CY, DISTORTION, FX, FY, READOUT, Pair, distort, distortion_by_parameter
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


class Jacobians(NamedTuple):
    starts: Ints  # (P + 1,)
    views: Ints  # (O,)
    slots: Ints  # (N, K) each view's frame, its mount if any is free, its intrinsics, any vibration
    by_slot: Floats  # (O, K, 2, 6) A
    by_point: Floats  # (O, 2, 3) B
    errors: Floats  # (O, 2) (I − B Bᵀ) e


class Sensors(NamedTuple):
    """The mounts and the free intrinsics, as the kernel reads them."""

    mount_rows: Ints  # (N,)
    cam_from_rig: Rotations  # (M, 3, 3)
    offsets: Positions  # (M, 3) the camera's centre in the rig
    free_intrinsics: Flags  # (C, LENS_SIZE)
    pose_slots: int  # how many of a view's slots come before those of its intrinsics
    by_vibration: Floats  # (O, 2, 6) the derivatives by each view's last slot; empty without vibration


def linearize(
    points: Points, unknowns: Unknowns, loss_scale_px: float, survey_weights: Floats | None = None
) -> tuple[float, Floats, Jacobians]:
    """The cost, g (slots, 6) and the derivatives. Points are settled first, so all depends on the unknowns alone."""
    problem = make_problem(points, unknowns.scene, loss_scale_px, survey_weights)
    xyz, cost = settle(problem, points.xyz)
    mounts, layout, vibration = unknowns.mounts, unknowns.layout, unknowns.scene.vibration
    pixels = points.observations.pixels
    sensors = Sensors(
        unknowns.mount_rows,
        mounts.rotations,
        mounts.centers,
        layout.free_intrinsics,
        unknowns.pose_slots().shape[1],
        vibration.shifts_by_turns(problem.views, pixels) if vibration else np.empty((0, 2, WIDTH)),
    )
    slots, count = unknowns.view_slots(), len(problem.views)
    by_slot, by_point = np.zeros((count, slots.shape[1], 2, WIDTH)), np.zeros((count, 2, 3))
    jacobians = Jacobians(problem.starts, problem.views, slots, by_slot, by_point, np.zeros((count, 2)))
    gradient = np.zeros((layout.slots, WIDTH))
    _differentiate(problem, xyz, sensors, jacobians, gradient)
    return cost, gradient, jacobians


@subkernel
def _fill_pose(turned: Vector, by_turned: Vector, by_unturned: Vector, weight: float, out: Floats) -> None:
    """One error's derivatives by a pose (R, c), from those by turned = R (x − c) and by x."""
    by_rotation = cross(turned, by_turned)
    for axis in range(3):
        out[axis], out[3 + axis] = weight * by_rotation[axis], -weight * by_unturned[axis]


@subkernel
def _fill_lens(lens: Lenses, free: Flags, in_cam: Vector, by_readout: Pair, weight: float, out: Floats) -> None:
    """Both errors' derivatives by the free intrinsics, into the lens's slots `out` (k, 2, 6)."""
    u, v, place = in_cam[0] / in_cam[2], in_cam[1] / in_cam[2], 0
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
def _fill_vibration(by_turns: Floats, weight: float, out: Floats) -> None:
    for axis in range(2):
        for i in range(WIDTH):
            out[axis, i] = weight * by_turns[axis, i]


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
    """Returns r = (x, y) − B undone, which is what moving the point leaves, and adds Aᵀ r to `sums`."""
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
def _differentiate(problem: Problem, xyz: Positions, sensors: Sensors, jacobians: Jacobians, gradient: Floats) -> None:
    for index in range(len(xyz)):
        point = row(xyz, index)
        _, matrix, point_gradient = point_system(problem, index, point, False)
        factor = cholesky(matrix)
        undone = solve_lower(factor, point_gradient)
        for observation in range(problem.starts[index], problem.starts[index + 1]):
            in_cam, error_x, error_y, x_by_cam, y_by_cam = project(problem, observation, point)
            if not in_cam[2] > LEAST_DEPTH:
                continue
            view, by_slot = problem.views[observation], jacobians.by_slot[observation]
            camera, weight = problem.camera_rows[view], math.sqrt(robust_weight(problem, observation, error_x, error_y))
            mount = sensors.mount_rows[view]
            cam_from_rig = sensors.cam_from_rig[mount]
            in_rig = add(rotate_back(cam_from_rig, in_cam), row(sensors.offsets, mount), 1.0)
            for axis, by_cam in (0, x_by_cam), (1, y_by_cam):
                by_rig, by_point = rotate_back(cam_from_rig, by_cam), rotate_back(problem.rotations[view], by_cam)
                _fill_pose(in_rig, by_rig, by_point, weight, by_slot[0, axis])
                if sensors.pose_slots > 1:
                    _fill_pose(in_cam, by_cam, by_rig, weight, by_slot[1, axis])
                set_row(jacobians.by_point[observation], axis, add(ZERO, solve_lower(factor, by_point), weight))
            lens, sweep = problem.lenses[camera], rotate(problem.rotations[view], row(problem.sweeps, view))
            rows_above = lens[CY] - problem.pixels[observation, 1]
            by_readout = rows_above * dot(x_by_cam, sweep), rows_above * dot(y_by_cam, sweep)
            _fill_lens(lens, sensors.free_intrinsics[camera], in_cam, by_readout, weight, by_slot[sensors.pose_slots :])
            if len(sensors.by_vibration):
                _fill_vibration(sensors.by_vibration[observation], weight, by_slot[-1])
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
    """(slots, 6, 6) Σ Aᵀ (I − B Bᵀ) A over single observations. For a lone photo, that is its block of S."""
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
