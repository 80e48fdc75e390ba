"""Keeps the pixels of a depth map that other maps confirm.

A piece of surface belongs to the map that sees it with the smallest pixels. So each map can be fused by itself, in any
order, and the cloud still has that piece once.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from sparkfsm.dense.cameras import Intrinsics, View, ideal_depth, ideal_pixel, pixel_rays
from sparkfsm.geometry.numerics.arrays import Bytes, Flags, Floats, Ints, Positions
from sparkfsm.geometry.numerics.kernels import kernel, subkernel

_LEVELS = 65535  # Inverse depths are stored in 16 bits.
_TOLERANCE_PX = 1.5  # Two depths agree only if they differ by less parallax than this.
_MAX_TOLERANCE = 0.01  # They must also differ by less than this share of the depth.
_GROWTH = 1.5  # Both limits grow by this for each level that a depth is coarser.
_CONFLICT = 3  # A map contradicts a point if it sees past it by this many tolerances.
_MAX_COSINE = np.cos(np.radians(1.0))  # A map from nearly the same direction would repeat a wrong depth.
# A patch of up to this many pixels may be a chance match: it is a little over one window of a coarse level.
_PATCH_PX = 500
_NORMAL_REACH = 3  # A normal is that of the points this many pixels to each side.
# These are the kinds of vote. A map that agrees also confirms, unless it looks from nearly the same direction.
# One that doubts has its surface too near to contradict, and too far to agree.
_AGREE, _CONFIRM, _CONTRADICT, _DOUBT = range(4)


@dataclass(frozen=True)
class DepthMap:
    view: View
    levels: Ints  # (height, width) uint16: the inverse depth in `unit`s; 0 where there is none
    unit: float
    step: float  # the change of inverse depth that makes a pixel of parallax
    coarseness: Bytes  # (height, width) the level of the pyramid that each depth is from; 0 is the finest

    @staticmethod
    def of(view: View, inverse: Floats, step: float, coarseness: Bytes | None = None) -> "DepthMap":
        """Rounds inverse depths (height, width) to 16 bits."""
        unit = float(inverse.max()) / _LEVELS or 1.0
        levels = np.rint(inverse / np.float32(unit)).astype(np.uint16)
        return DepthMap(
            view, levels, unit, step, np.zeros(levels.shape, np.uint8) if coarseness is None else coarseness
        )


@dataclass(frozen=True)
class Cloud:
    xyz: Positions  # (P, 3)
    normals: Floats  # (P, 3) of length 1, towards the camera
    rgb: Bytes  # (P, 3)
    maps: Ints  # (P,) how many agree on the point

    def where(self, is_kept: Flags) -> "Cloud":
        return Cloud(*(values[is_kept] for values in vars(self).values()))


def fuse(own: DepthMap, rgb: Bytes, neighbours: Iterable[DepthMap]) -> Cloud:
    """The points that belong to this map, each at the mean of where the agreeing maps put it."""
    view = own.view
    owned = own.levels > 0
    depths = np.divide(np.float32(1 / own.unit), own.levels, where=owned, out=np.zeros(owned.shape, np.float32))
    points: Any = cv2.merge(list(pixel_rays(view.camera) * depths))
    tolerances = np.minimum(depths * np.float32(_TOLERANCE_PX * own.step), np.float32(_MAX_TOLERANCE))
    tolerances *= np.float32(_GROWTH) ** own.coarseness
    shifts = np.zeros_like(points)
    votes = np.zeros((4, *owned.shape), np.uint8)
    for other in neighbours:
        camera = other.view.camera
        other_from_own = other.view.from_other(view)
        other_center = view.in_cam(other.view.center).astype(np.float32)
        pixel_ratio = camera.pixel_angle / view.camera.pixel_angle
        # Where two maps have pixels of one size, the order of their centres breaks the tie.
        pixel_ratio *= 1 + (1e-4 if other.view.center.tolist() > view.center.tolist() else -1e-4)
        _add_votes(
            points,
            tolerances,
            other.levels,
            other.unit,
            camera.intrinsics,
            other_from_own,
            other_center,
            pixel_ratio,
            owned,
            shifts,
            votes,
        )

    # Two maps that were matched with each other can share a chance match, so a small patch, or a doubted
    # pixel, needs a third.
    votes_to_beat = np.maximum(votes[_CONTRADICT], _in_small_patch(own, votes) | (votes[_DOUBT] > 0))
    kept = np.flatnonzero(owned & (votes[_CONFIRM] > votes_to_beat))
    in_cam = points.reshape(-1, 3).take(kept, axis=0)
    shifts = shifts.reshape(-1, 3).take(kept, axis=0)
    rgb = rgb.reshape(-1, 3).take(kept, axis=0)
    maps = votes[_AGREE].take(kept) + np.uint8(1)
    xyz = (in_cam + shifts / maps[:, None]) @ view.cam_from_world + view.center
    rows, columns = np.divmod(kept, owned.shape[1])
    normals = _normals(points, rows, columns) @ view.cam_from_world.astype(np.float32)
    return Cloud(xyz, normals, rgb, maps)


def _in_small_patch(own: DepthMap, votes: Bytes) -> Flags:
    """Flags the pixels that are in no large patch: a region that another map agrees on, with no step in depth."""
    # OpenCV's filter takes signed 16 bits, so the levels are halved.
    halves = ((own.levels >> 1) * (votes[_AGREE] > 0)).view(np.int16)
    max_step = int(np.clip(own.step / own.unit / 2, 1, _LEVELS // 2))
    cv2.filterSpeckles(halves, 0, _PATCH_PX, max_step)
    return np.asarray(halves == 0)


@subkernel
def _interpolated(levels: Ints, x: float, y: float) -> float:
    """The bilinear value at (x, y). It is 0 outside the map, and beside a pixel without a depth."""
    if not (0 <= x < levels.shape[1] - 1 and 0 <= y < levels.shape[0] - 1):
        return 0.0
    left = int(x)
    top = int(y)
    top_left = levels[top, left]
    top_right = levels[top, left + 1]
    bottom_left = levels[top + 1, left]
    bottom_right = levels[top + 1, left + 1]
    if min(top_left, top_right, bottom_left, bottom_right) == 0:
        return 0.0
    upper = top_left + (x - left) * (float(top_right) - top_left)
    lower = bottom_left + (x - left) * (float(bottom_right) - bottom_left)
    return float(upper + (y - top) * (lower - upper))


@subkernel
def _transformed(transform: Floats, axis: int, x: float, y: float, z: float) -> float:
    """One coordinate of a point after a rigid transform (3, 4)."""
    return float(transform[axis, 0] * x + transform[axis, 1] * y + transform[axis, 2] * z + transform[axis, 3])


@kernel
def _add_votes(
    points: Positions,
    tolerances: Floats,
    levels: Ints,
    unit: float,
    camera: Intrinsics,
    other_from_own: Floats,
    other_center: Positions,
    pixel_ratio: float,
    owned: Flags,
    shifts: Positions,
    votes: Bytes,
) -> None:
    """Compares each of `points`, which are in the own camera's frame, with one other map, and updates three arrays.

    `votes` gains that map's vote. Where it agrees, `shifts` gains the way to its surface, and `owned` is cleared if its
    pixel is the smaller one there. `pixel_ratio` is the angle of its pixels over that of the own map's.
    """
    for row in range(points.shape[0]):
        for column in range(points.shape[1]):
            if not owned[row, column]:
                continue
            x = points[row, column, 0]
            y = points[row, column, 1]
            z = points[row, column, 2]
            u = _transformed(other_from_own, 0, x, y, z)
            v = _transformed(other_from_own, 1, x, y, z)
            w = _transformed(other_from_own, 2, x, y, z)
            depth = ideal_depth(camera[3], u, v, w)
            pixel_x, pixel_y = ideal_pixel(camera, u, v, w)
            level = _interpolated(levels, pixel_x, pixel_y) if w > 0 else 0.0
            if level == 0:
                continue
            # The other map's surface lies beyond the point by this share of the depth.
            beyond = 1 / (level * unit * depth) - 1
            if abs(beyond) > tolerances[row, column]:
                votes[_DOUBT, row, column] += abs(beyond) <= _CONFLICT * tolerances[row, column]
                votes[_CONTRADICT, row, column] += beyond > _CONFLICT * tolerances[row, column]
                continue
            distance = np.sqrt(u * u + v * v + w * w)
            own_distance = np.sqrt(x * x + y * y + z * z)
            owned[row, column] = distance * pixel_ratio > own_distance
            ray_product = x * (x - other_center[0]) + y * (y - other_center[1]) + z * (z - other_center[2])
            votes[_AGREE, row, column] += 1
            votes[_CONFIRM, row, column] += ray_product < _MAX_COSINE * distance * own_distance
            for axis in range(3):
                shifts[row, column, axis] += beyond * (points[row, column, axis] - other_center[axis])


@subkernel
def _tangent(points: Positions, row: int, column: int, down: int, right: int) -> tuple[float, float, float]:
    """The surface's direction at a pixel: the difference of the points `down` and `right` to either side of it.

    If one side has no depth, or is twice as far as the other and so lies beyond an edge, the pixel itself replaces it.
    """
    here = points[row, column]
    before = points[max(row - down, 0), max(column - right, 0)]
    after = points[min(row + down, points.shape[0] - 1), min(column + right, points.shape[1] - 1)]
    before = before if before[2] != 0 else here
    after = after if after[2] != 0 else here
    back = (before[0] - here[0]) ** 2 + (before[1] - here[1]) ** 2 + (before[2] - here[2]) ** 2
    ahead = (after[0] - here[0]) ** 2 + (after[1] - here[1]) ** 2 + (after[2] - here[2]) ** 2
    if back > 4 * ahead > 0:
        before = here
    elif ahead > 4 * back > 0:
        after = here
    return after[0] - before[0], after[1] - before[1], after[2] - before[2]


@kernel
def _normals(points: Positions, rows: Ints, columns: Ints) -> Floats:
    """The unit normals (n, 3) at these pixels, in the camera's frame. A pixel with no neighbours faces the camera."""
    normals = np.empty((len(rows), 3), np.float32)
    for nth in range(len(rows)):
        ax, ay, az = _tangent(points, rows[nth], columns[nth], _NORMAL_REACH, 0)
        bx, by, bz = _tangent(points, rows[nth], columns[nth], 0, _NORMAL_REACH)
        x = ay * bz - az * by
        y = az * bx - ax * bz
        z = ax * by - ay * bx
        if x * x + y * y + z * z == 0:
            here = points[rows[nth], columns[nth]]
            x, y, z = -here[0], -here[1], -here[2]
        length = np.sqrt(x * x + y * y + z * z)
        normals[nth, 0] = x / length
        normals[nth, 1] = y / length
        normals[nth, 2] = z / length
    return normals
