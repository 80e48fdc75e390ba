"""How badly each pixel of a reference picture matches its sources, on each of several surfaces.

A surface gives every pixel an inverse depth. A source is warped by the whole surface before windows are compared, so a
window follows the slant of the surface.
"""

from typing import Any

import cv2
import numpy as np

from sparkfsm.dense.cameras import pixel_rays
from sparkfsm.dense.pictures import Level
from sparkfsm.numerics.arrays import Bytes, Floats, Ints
from sparkfsm.numerics.kernels import kernel, subkernel

WINDOW = 5, 5
UNSEEN = 90  # This is the cost of a pixel that the source does not show: a little less than that of unrelated ones.
MISMATCH = UNSEEN * WINDOW[0] * WINDOW[1]  # No window costs more, so a source in which it is hidden has no say.
COST_PER_SQUARE = 1 / 24  # A squared difference of contrast is scaled by this, and cut off at 255.
_F = np.float32  # numba would take a plain number for a double, and halve the width of the vectors.


def matching_costs(reference: Level, sources: list[Level], surfaces: Floats) -> tuple[Ints, Ints]:
    """The costs on `surfaces` (K, height, width) float32, as two uint16 arrays of that shape.

    The first is the mean over the sources plus the least among them. The second is that least cost alone.
    """
    rays = pixel_rays(reference.view.camera)
    differences, windows = np.empty(surfaces.shape, np.uint8), np.empty(surfaces.shape[1:], np.uint16)
    total, least = np.zeros(surfaces.shape, np.uint16), np.full(surfaces.shape, MISMATCH, np.uint16)
    for source in sources:
        camera, motion = source.view.camera, source.view.from_other(reference.view)
        _differences(reference.contrast, rays, surfaces, source.quads, camera.width, camera.params, motion, differences)
        for nth, each in enumerate(differences):
            cv2.boxFilter(each, cv2.CV_16U, WINDOW, windows, normalize=False)
            _accumulate(windows.ravel(), total[nth].ravel(), least[nth].ravel())
    total //= len(sources)
    total += least
    return total, least


@kernel
def _accumulate(windows: Ints, total: Ints, least: Ints) -> None:
    for index in range(len(windows)):
        total[index] += min(windows[index], np.uint16(MISMATCH))
        least[index] = min(least[index], windows[index])


@subkernel
def _turn_row(rays: Floats, row: int, motion: Floats, turned: Floats) -> None:
    x, y, z = rays[0, row], rays[1, row], rays[2, row]
    for axis in range(3):
        from_x, from_y, from_z, out = motion[axis, 0], motion[axis, 1], motion[axis, 2], turned[axis]
        for column in range(len(out)):
            out[column] = from_x * x[column] + from_y * y[column] + from_z * z[column]


@subkernel
def _project_row(turned: Floats, inverse: Floats, motion: Floats, camera: Floats, xs: Floats, ys: Floats) -> None:
    """The point is scaled by its inverse depth, which does not move its pixel, and admits points at infinity."""
    focal, center_x, center_y, xi = camera[0], camera[1], camera[2], camera[3]
    shift_x, shift_y, shift_z = motion[0, 3], motion[1, 3], motion[2, 3]
    ray_x, ray_y, ray_z = turned[0], turned[1], turned[2]
    for column in range(len(xs)):
        x = ray_x[column] + shift_x * inverse[column]
        y = ray_y[column] + shift_y * inverse[column]
        z = ray_z[column] + shift_z * inverse[column]
        scale = focal / (z + xi * np.sqrt(x * x + y * y + z * z))
        xs[column] = x * scale + center_x if z > _F(0) else _F(-1)
        ys[column] = y * scale + center_y


@subkernel
def _split_row(xs: Floats, ys: Floats, width: int, height: int, places: Ints) -> None:
    """Leaves the fractions in `xs` and `ys`. A pixel outside goes to the last quad, which is never whole."""
    last_x, last_y = _F(width - 1), _F(height - 1)
    for column in range(len(xs)):
        x, y = xs[column], ys[column]
        inside = (x >= _F(0)) & (x < last_x) & (y >= _F(0)) & (y < last_y)
        x, y = x if inside else last_x, y if inside else last_y
        left, top = np.floor(x), np.floor(y)
        xs[column], ys[column] = x - left, y - top
        places[column] = np.int32(top) * np.int32(width) + np.int32(left)


@subkernel
def _byte(quad: Any, nth: int) -> Any:
    return _F(np.int32((quad >> np.uint32(8 * nth)) & np.uint32(255)))


@subkernel
def _compare_row(reference: Bytes, quads: Ints, xs: Floats, ys: Floats, costs: Bytes) -> None:
    for column in range(len(costs)):
        quad = quads[column]
        upper = _byte(quad, 0) + xs[column] * (_byte(quad, 1) - _byte(quad, 0))
        lower = _byte(quad, 2) + xs[column] * (_byte(quad, 3) - _byte(quad, 2))
        difference = upper + ys[column] * (lower - upper) - _F(reference[column])
        cost = min(difference * difference * _F(COST_PER_SQUARE) + _F(0.5), _F(255))
        costs[column] = np.int32(cost if (quad != 0) & (reference[column] != 0) else _F(UNSEEN))


@kernel
def _differences(
    reference: Bytes,
    rays: Floats,
    surfaces: Floats,
    quads: Ints,
    width: int,
    camera: Floats,
    motion: Floats,
    out: Bytes,
) -> None:
    """Each step is a loop of its own over a row, so that all but the reading of the source are vectorised."""
    columns = reference.shape[1]
    turned, xs, ys = np.empty((3, columns), _F), np.empty(columns, _F), np.empty(columns, _F)
    places, found = np.empty(columns, np.uint32), np.empty(columns, np.uint32)
    for row in range(reference.shape[0]):
        _turn_row(rays, row, motion, turned)
        for nth in range(len(surfaces)):
            _project_row(turned, surfaces[nth, row], motion, camera, xs, ys)
            _split_row(xs, ys, width, len(quads) // width, places)
            for column in range(columns):
                found[column] = quads[places[column]]
            _compare_row(reference[row], found, xs, ys, out[nth, row])
