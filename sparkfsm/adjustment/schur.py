"""A block's cost as a quadratic in the cameras alone, with its points eliminated.

With U, V and W the camera, point and mixed parts of JᵀJ, and V = L Lᵀ:

    S = U − (W L⁻ᵀ)(W L⁻ᵀ)ᵀ        g = g_cameras − (W L⁻ᵀ) L⁻¹ g_points
"""

import math
from typing import NamedTuple

import numpy as np

from sparkfsm.adjustment.quadratic import Quadratic
from sparkfsm.adjustment.residuals import Problem, make_problem, point_system, project, robust_weight, settle
from sparkfsm.adjustment.variables import WIDTH, Layout
from sparkfsm.geometry.projection import FX, FY, distort, distortion_by_parameter
from sparkfsm.geometry.scene import Scene
from sparkfsm.geometry.tracks import Points
from sparkfsm.geometry.vectors import Symmetric, Vector, cholesky, cross, rotate_back, row, solve_lower
from sparkfsm.kernels import Array, kernel, part

_MAX_SLOTS = 4  # of one observation: its pose, and up to 14 intrinsics


class Slots(NamedTuple):
    """What each view's observations depend on, in the block's own numbering of the slots."""

    of_view: Array  # (N, _MAX_SLOTS) the pose, then the intrinsics; -1 pads
    focals: Array  # (C,) free focal lengths
    distortions: Array  # (C,) free distortion parameters
    entry_of: Array  # (slots, slots) where the 6 x 6 block of each pair is kept


class Scratch(NamedTuple):
    """What one point needs while it is eliminated."""

    jacobian: Array  # (2, _MAX_SLOTS * 6) of one observation, weighted
    mixed: Array  # (slots, 3, 6) L⁻¹ Wᵀ
    touched: Array  # (slots,) the slots that this point has
    last_point: Array  # (slots,) the last point that had each slot


def reduce_block(points: Points, scene: Scene, loss_scale_px: float, survey_sigma: float | None = None) -> Quadratic:
    """Settles the points first, so the result depends on the scene alone, and a round needs no state."""
    problem, layout = make_problem(points, scene, loss_scale_px, survey_sigma), Layout.of(scene)
    xyz, cost = settle(problem, points.xyz)

    seen = np.flatnonzero(np.bincount(problem.views, minlength=len(scene)))
    cameras = scene.camera_rows[seen]
    wanted = np.c_[seen, layout.first_slots[cameras, None] + np.arange(_MAX_SLOTS - 1)]
    wanted[wanted >= layout.first_slots[cameras + 1, None]] = -1
    used = np.unique(wanted[wanted >= 0])
    of_view = np.empty((len(scene), _MAX_SLOTS), np.int64)
    of_view[seen] = np.where(wanted >= 0, np.searchsorted(used, wanted), -1)

    count = len(used)
    slots = Slots(of_view, layout.focals, layout.distortions, np.zeros((count, count), np.int32))
    scratch = Scratch(
        np.zeros((2, _MAX_SLOTS * WIDTH)), np.zeros((count, 3, WIDTH)), np.zeros(count, np.int64), np.full(count, -1)
    )
    _mark_pairs(problem, slots, scratch)
    rows, columns = np.nonzero(slots.entry_of)
    slots.entry_of[rows, columns] = np.arange(len(rows))
    scratch.last_point[:] = -1
    blocks, gradient = np.zeros((len(rows), WIDTH, WIDTH)), np.zeros((count, WIDTH))
    _eliminate_points(problem, xyz, slots, scratch, blocks, gradient)
    return Quadratic(cost, used, gradient, used[rows], used[columns], blocks)


@part
def _list_slots(problem: Problem, index: int, slots: Slots, scratch: Scratch) -> int:
    """Fills `touched`, ascending, and returns how many there are."""
    count, touched = 0, scratch.touched
    for observation in range(problem.starts[index], problem.starts[index + 1]):
        for slot in slots.of_view[problem.views[observation]]:
            if slot >= 0 and scratch.last_point[slot] != index:
                scratch.last_point[slot] = index
                place = count
                while place > 0 and touched[place - 1] > slot:
                    touched[place] = touched[place - 1]
                    place -= 1
                touched[place] = slot
                count += 1
    return count


@kernel
def _mark_pairs(problem: Problem, slots: Slots, scratch: Scratch) -> None:
    for index in range(len(problem.starts) - 1):
        count = _list_slots(problem, index, slots, scratch)
        for first in range(count):
            for second in range(first, count):
                slots.entry_of[scratch.touched[first], scratch.touched[second]] = 1


@part
def _fill_lens_jacobian(lens: Array, focals: int, distortions: int, in_cam: Vector, weight: float, out: Array) -> None:
    for column in range(WIDTH, _MAX_SLOTS * WIDTH):
        out[0, column] = out[1, column] = 0.0
    if focals == 0:
        return
    u, v = in_cam[0] / in_cam[2], in_cam[1] / in_cam[2]
    x, y = distort(lens, u, v)
    out[0, WIDTH], out[1, WIDTH + focals - 1] = weight * x, weight * y
    for nth in range(distortions):
        x, y = distortion_by_parameter(lens, nth, u, v)
        out[0, WIDTH + focals + nth], out[1, WIDTH + focals + nth] = weight * lens[FX] * x, weight * lens[FY] * y


@part
def _fill_pose_jacobian(in_cam: Vector, by_cam: Vector, by_point: Vector, weight: float, out: Array) -> None:
    by_rotation = cross(in_cam, by_cam)
    for axis in range(3):
        out[axis], out[3 + axis] = weight * by_rotation[axis], -weight * by_point[axis]


@part
def _add_observation(
    problem: Problem,
    observation: int,
    point: Vector,
    factor: Symmetric,
    slots: Slots,
    scratch: Scratch,
    blocks: Array,
    gradient: Array,
) -> None:
    """Adds its share of U, of g_cameras and of L⁻¹ Wᵀ."""
    in_cam, error_x, error_y, x_by_cam, y_by_cam = project(problem, observation, point)
    if not in_cam[2] > 1e-12:
        return
    view, jacobian = problem.views[observation], scratch.jacobian
    camera, weight = problem.camera_rows[view], math.sqrt(robust_weight(problem, error_x, error_y))
    x_by_point = rotate_back(problem.rotations[view], x_by_cam)
    y_by_point = rotate_back(problem.rotations[view], y_by_cam)
    _fill_pose_jacobian(in_cam, x_by_cam, x_by_point, weight, jacobian[0])
    _fill_pose_jacobian(in_cam, y_by_cam, y_by_point, weight, jacobian[1])
    _fill_lens_jacobian(
        problem.lenses[camera], slots.focals[camera], slots.distortions[camera], in_cam, weight, jacobian
    )
    x_whitened, y_whitened = solve_lower(factor, x_by_point), solve_lower(factor, y_by_point)
    for nth in range(_MAX_SLOTS):
        slot = slots.of_view[view, nth]
        if slot < 0:
            break
        by_x, by_y = _six(jacobian[0], nth * WIDTH), _six(jacobian[1], nth * WIDTH)
        _add_two(gradient[slot], by_x, weight * error_x, by_y, weight * error_y)
        for axis in range(3):
            _add_two(scratch.mixed[slot, axis], by_x, weight * x_whitened[axis], by_y, weight * y_whitened[axis])
        for earlier in range(nth + 1):
            block = blocks[slots.entry_of[slots.of_view[view, earlier], slot]]
            for i in range(WIDTH):
                _add_two(block[i], by_x, jacobian[0, earlier * WIDTH + i], by_y, jacobian[1, earlier * WIDTH + i])


@part
def _six(values: Array, at: int) -> tuple[float, ...]:
    """As a tuple, which the compiler knows that no store can change."""
    return values[at], values[at + 1], values[at + 2], values[at + 3], values[at + 4], values[at + 5]


@part
def _add_two(out: Array, a: tuple[float, ...], a_factor: float, b: tuple[float, ...], b_factor: float) -> None:
    for i in range(WIDTH):
        out[i] += a_factor * a[i] + b_factor * b[i]


@part
def _subtract_point(touched: Array, pull: Vector, slots: Slots, mixed: Array, blocks: Array, gradient: Array) -> None:
    for second in range(len(touched)):
        slot = touched[second]
        x, y, z = _six(mixed[slot, 0], 0), _six(mixed[slot, 1], 0), _six(mixed[slot, 2], 0)
        for j in range(WIDTH):
            gradient[slot, j] -= x[j] * pull[0] + y[j] * pull[1] + z[j] * pull[2]
        for other in touched[: second + 1]:
            left, block = mixed[other], blocks[slots.entry_of[other, slot]]
            for i in range(WIDTH):
                left_x, left_y, left_z = left[0, i], left[1, i], left[2, i]
                for j in range(WIDTH):
                    block[i, j] -= left_x * x[j] + left_y * y[j] + left_z * z[j]


@kernel
def _eliminate_points(
    problem: Problem, xyz: Array, slots: Slots, scratch: Scratch, blocks: Array, gradient: Array
) -> None:
    for index in range(len(xyz)):
        point = row(xyz, index)
        _, matrix, point_gradient = point_system(problem, index, point)
        factor = cholesky(matrix)
        count = _list_slots(problem, index, slots, scratch)
        for nth in range(count):
            for axis in range(3):
                for i in range(WIDTH):
                    scratch.mixed[scratch.touched[nth], axis, i] = 0.0
        for observation in range(problem.starts[index], problem.starts[index + 1]):
            _add_observation(problem, observation, point, factor, slots, scratch, blocks, gradient)
        pull = solve_lower(factor, point_gradient)
        _subtract_point(scratch.touched[:count], pull, slots, scratch.mixed, blocks, gradient)
