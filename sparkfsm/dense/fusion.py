"""Keeps the pixels of a depth map that other maps confirm.

A piece of surface belongs to the map that sees it with the smallest pixels. So each map can be fused by itself, in any
order, and the cloud still has that piece once.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from sparkfsm.dense.cameras import View, pixel_rays
from sparkfsm.numerics.arrays import Bytes, Flags, Floats, Ints, Positions
from sparkfsm.numerics.kernels import kernel, subkernel

_LEVELS = 65535  # Inverse depths are stored in 16 bits.
_TOLERANCE_PX = 1.5  # Two depths agree if they differ by less parallax than this,
_MAX_TOLERANCE = 0.01  # and by less than this share.
_CONFLICT = 3  # A map contradicts a point if it sees past it by this many tolerances.
_MAX_COSINE = np.cos(np.radians(1.0))  # A map from nearly the same direction would repeat a wrong depth.
_PATCH_PX = 500  # This is a little over a window of the coarsest level, which is as far as a chance match reaches.
_NORMAL_REACH = 3  # A normal is that of the points this many pixels to each side.
_AGREE, _CONFIRM, _CONTRADICT = range(3)


@dataclass(frozen=True)
class DepthMap:
    view: View
    levels: Ints  # (height, width) uint16: the inverse depth in `unit`s; 0 where there is none
    unit: float
    step: float  # the change of inverse depth that makes a pixel of parallax

    @staticmethod
    def of(view: View, inverse: Floats, step: float) -> "DepthMap":
        unit = float(inverse.max()) / _LEVELS or 1.0
        return DepthMap(view, np.rint(inverse / np.float32(unit)).astype(np.uint16), unit, step)


@dataclass(frozen=True)
class Cloud:
    xyz: Positions  # (P, 3)
    normals: Floats  # (P, 3) of length 1, towards the camera
    rgb: Bytes  # (P, 3)
    maps: Ints  # (P,) how many agree on the point


def fuse(own: DepthMap, rgb: Bytes, neighbours: Iterable[DepthMap]) -> Cloud:
    """The points that belong to this map, each at the mean of where the agreeing maps put it."""
    view, owned = own.view, own.levels > 0
    depths = np.divide(np.float32(1 / own.unit), own.levels, where=owned, out=np.zeros(owned.shape, np.float32))
    points: Any = cv2.merge(list(pixel_rays(view.camera) * depths))
    tolerances = np.minimum(depths * np.float32(_TOLERANCE_PX * own.step), np.float32(_MAX_TOLERANCE))
    shifts, votes = np.zeros_like(points), np.zeros((3, *owned.shape), np.uint8)
    for other in neighbours:
        camera, motion = other.view.camera, other.view.from_other(view)
        # Where two maps have pixels of one size, the order of their centres decides.
        coarser = camera.pixel_angle / view.camera.pixel_angle
        coarser *= 1 + (1e-4 if other.view.center.tolist() > view.center.tolist() else -1e-4)
        place = view.in_cam(other.view.center).astype(np.float32)
        theirs = other.levels, other.unit, camera.params, motion, place, coarser
        _compare(points, tolerances, *theirs, owned, shifts, votes)
    # Two maps that were matched with each other can share a chance match, so a small patch needs a third.
    kept = np.flatnonzero(owned & (votes[_CONFIRM] > np.maximum(votes[_CONTRADICT], _in_small_patch(own, votes))))
    at, shifts, rgb = (each.reshape(-1, 3).take(kept, axis=0) for each in (points, shifts, rgb))
    maps = votes[_AGREE].take(kept) + np.uint8(1)
    normals = _normals(points, *np.divmod(kept, owned.shape[1])) @ view.cam_from_world.astype(np.float32)
    return Cloud((at + shifts / maps[:, None]) @ view.cam_from_world + view.center, normals, rgb, maps)


def _in_small_patch(own: DepthMap, votes: Bytes) -> Flags:
    """A patch is pixels on which another map agrees, and whose depths join without a step."""
    halves = ((own.levels >> 1) * (votes[_AGREE] > 0)).view(np.int16)
    cv2.filterSpeckles(halves, 0, _PATCH_PX, int(np.clip(own.step / own.unit / 2, 1, _LEVELS // 2)))
    return np.asarray(halves == 0)


@subkernel
def _interpolated(levels: Ints, x: float, y: float) -> float:
    """0 outside, or beside a pixel without a depth."""
    if not (0 <= x < levels.shape[1] - 1 and 0 <= y < levels.shape[0] - 1):
        return 0.0
    left, top = int(x), int(y)
    a, b, c, d = levels[top, left], levels[top, left + 1], levels[top + 1, left], levels[top + 1, left + 1]
    if min(a, b, c, d) == 0:
        return 0.0
    upper, lower = a + (x - left) * (float(b) - a), c + (x - left) * (float(d) - c)
    return float(upper + (y - top) * (lower - upper))


@subkernel
def _moved(motion: Floats, axis: int, x: float, y: float, z: float) -> float:
    return float(motion[axis, 0] * x + motion[axis, 1] * y + motion[axis, 2] * z + motion[axis, 3])


@kernel
def _compare(
    points: Positions,
    tolerances: Floats,
    levels: Ints,
    unit: float,
    camera: Floats,
    motion: Floats,
    place: Positions,
    coarser: float,
    owned: Flags,
    shifts: Positions,
    votes: Bytes,
) -> None:
    """Adds the votes of one other map, whose camera is at `place`, and gives up the pixels that belong to it."""
    for row in range(points.shape[0]):
        for column in range(points.shape[1]):
            if not owned[row, column]:
                continue
            x, y, z = points[row, column, 0], points[row, column, 1], points[row, column, 2]
            u, v, w = _moved(motion, 0, x, y, z), _moved(motion, 1, x, y, z), _moved(motion, 2, x, y, z)
            depth = w + camera[3] * np.sqrt(u * u + v * v + w * w) if camera[3] else w
            scale = camera[0] / depth
            level = _interpolated(levels, u * scale + camera[1], v * scale + camera[2]) if w > 0 else 0.0
            if level == 0:
                continue
            beyond = 1 / (level * unit * depth) - 1
            if abs(beyond) > tolerances[row, column]:
                votes[_CONTRADICT, row, column] += beyond > _CONFLICT * tolerances[row, column]
                continue
            distance, own_distance = np.sqrt(u * u + v * v + w * w), np.sqrt(x * x + y * y + z * z)
            owned[row, column] = distance * coarser > own_distance
            along = x * (x - place[0]) + y * (y - place[1]) + z * (z - place[2])
            votes[_AGREE, row, column] += 1
            votes[_CONFIRM, row, column] += along < _MAX_COSINE * distance * own_distance
            for axis in range(3):
                shifts[row, column, axis] += beyond * (points[row, column, axis] - place[axis])


@subkernel
def _tangent(points: Positions, row: int, column: int, down: int, right: int) -> tuple[float, float, float]:
    """Across the pixel; or on its nearer side alone, if the other has no depth or lies beyond an edge."""
    here = points[row, column]
    before = points[max(row - down, 0), max(column - right, 0)]
    after = points[min(row + down, points.shape[0] - 1), min(column + right, points.shape[1] - 1)]
    before, after = before if before[2] != 0 else here, after if after[2] != 0 else here
    back = (before[0] - here[0]) ** 2 + (before[1] - here[1]) ** 2 + (before[2] - here[2]) ** 2
    ahead = (after[0] - here[0]) ** 2 + (after[1] - here[1]) ** 2 + (after[2] - here[2]) ** 2
    if back > 4 * ahead > 0:
        before = here
    elif ahead > 4 * back > 0:
        after = here
    return after[0] - before[0], after[1] - before[1], after[2] - before[2]


@kernel
def _normals(points: Positions, rows: Ints, columns: Ints) -> Floats:
    """A pixel with no neighbours faces the camera."""
    normals = np.empty((len(rows), 3), np.float32)
    for nth in range(len(rows)):
        ax, ay, az = _tangent(points, rows[nth], columns[nth], _NORMAL_REACH, 0)
        bx, by, bz = _tangent(points, rows[nth], columns[nth], 0, _NORMAL_REACH)
        x, y, z = ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx
        if x * x + y * y + z * z == 0:
            here = points[rows[nth], columns[nth]]
            x, y, z = -here[0], -here[1], -here[2]
        length = np.sqrt(x * x + y * y + z * z)
        normals[nth, 0], normals[nth, 1], normals[nth, 2] = x / length, y / length, z / length
    return normals
