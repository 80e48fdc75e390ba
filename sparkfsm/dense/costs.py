"""How badly each pixel of a reference picture matches its sources, on each of several surfaces.

A surface gives every pixel an inverse depth. A source is warped by the whole surface before windows are compared, so a
window follows the slant of the surface.
"""

from typing import Any

import cv2
import numpy as np

from sparkfsm.dense.cameras import Intrinsics, ideal_pixel, pixel_rays
from sparkfsm.dense.pictures import Level
from sparkfsm.geometry.numerics.arrays import Bytes, Floats, Ints
from sparkfsm.geometry.numerics.kernels import kernel, subkernel

WINDOW = 5, 5
UNSEEN = 90  # This is the cost of a pixel that the source does not show: a little less than that of unrelated ones.
MISMATCH = UNSEEN * WINDOW[0] * WINDOW[1]  # No window costs more, so a source in which it is hidden has no say.
COST_PER_SQUARE = 1 / 24  # A squared difference of contrast is scaled by this, and cut off at 255.
_f32 = np.float32  # numba would take a plain number for a double, and halve the width of the vectors.


def matching_costs(reference: Level, sources: list[Level], surfaces: Floats) -> tuple[Ints, Ints]:
    """The costs on `surfaces` (K, height, width) float32, as two uint16 arrays of that shape.

    The first is the mean over the sources plus the least among them. The second is that least cost alone.
    """
    rays = pixel_rays(reference.view.camera)
    pixel_costs = np.empty(surfaces.shape, np.uint8)
    window_costs = np.empty(surfaces.shape[1:], np.uint16)
    total = np.zeros(surfaces.shape, np.uint16)
    least = np.full(surfaces.shape, MISMATCH, np.uint16)
    for source in sources:
        camera = source.view.camera
        source_from_reference = source.view.from_other(reference.view)
        _pixel_costs(
            reference.contrast,
            rays,
            surfaces,
            source.quads,
            camera.width,
            camera.intrinsics,
            source_from_reference,
            pixel_costs,
        )
        for nth, on_surface in enumerate(pixel_costs):
            cv2.boxFilter(on_surface, cv2.CV_16U, WINDOW, window_costs, normalize=False)
            _accumulate(window_costs.ravel(), total[nth].ravel(), least[nth].ravel())
    total //= len(sources)
    total += least
    return total, least


@kernel
def _accumulate(windows: Ints, total: Ints, least: Ints) -> None:
    """Adds one source's costs, capped at MISMATCH, to `total`, and keeps the lowest so far in `least`."""
    for index in range(len(windows)):
        total[index] += min(windows[index], np.uint16(MISMATCH))
        least[index] = min(least[index], windows[index])


@subkernel
def _rotate_row(rays: Floats, row: int, source_from_reference: Floats, rotated: Floats) -> None:
    """Fills `rotated` (3, width) with one row of the reference's rays, in the source's axes."""
    x, y, z = rays[0, row], rays[1, row], rays[2, row]
    for axis in range(3):
        from_x = source_from_reference[axis, 0]
        from_y = source_from_reference[axis, 1]
        from_z = source_from_reference[axis, 2]
        out = rotated[axis]
        for column in range(len(out)):
            out[column] = from_x * x[column] + from_y * y[column] + from_z * z[column]


@subkernel
def _project_row(
    rotated: Floats, inverse_depths: Floats, source_from_reference: Floats, camera: Intrinsics, xs: Floats, ys: Floats
) -> None:
    """Fills `xs` and `ys` with the source's pixels for one row of a surface. x is -1 behind the source.

    Each point is scaled by its inverse depth, which does not move its pixel, and admits points at infinity.
    """
    shift_x = source_from_reference[0, 3]
    shift_y = source_from_reference[1, 3]
    shift_z = source_from_reference[2, 3]
    ray_x = rotated[0]
    ray_y = rotated[1]
    ray_z = rotated[2]
    for column in range(len(xs)):
        x = ray_x[column] + shift_x * inverse_depths[column]
        y = ray_y[column] + shift_y * inverse_depths[column]
        z = ray_z[column] + shift_z * inverse_depths[column]
        pixel_x, pixel_y = ideal_pixel(camera, x, y, z)
        xs[column] = pixel_x if z > _f32(0) else _f32(-1)
        ys[column] = pixel_y


@subkernel
def _split_row(xs: Floats, ys: Floats, width: int, height: int, places: Ints) -> None:
    """Splits each pixel into the index of its quad, in `places`, and the fractions, which stay in `xs` and `ys`.

    A pixel outside the picture gets the last quad, which is always 0.
    """
    last_x = _f32(width - 1)
    last_y = _f32(height - 1)
    for column in range(len(xs)):
        x, y = xs[column], ys[column]
        inside = (x >= _f32(0)) & (x < last_x) & (y >= _f32(0)) & (y < last_y)
        x = x if inside else last_x
        y = y if inside else last_y
        left = np.floor(x)
        top = np.floor(y)
        xs[column] = x - left
        ys[column] = y - top
        places[column] = np.int32(top) * np.int32(width) + np.int32(left)


@subkernel
def _byte(quad: Any, nth: int) -> Any:
    return _f32(np.int32((quad >> np.uint32(8 * nth)) & np.uint32(255)))


@subkernel
def _compare_row(reference: Bytes, quads: Ints, xs: Floats, ys: Floats, costs: Bytes) -> None:
    """Interpolates the source in each quad, and fills `costs` with the squared difference from the reference."""
    for column in range(len(costs)):
        quad = quads[column]
        upper = _byte(quad, 0) + xs[column] * (_byte(quad, 1) - _byte(quad, 0))
        lower = _byte(quad, 2) + xs[column] * (_byte(quad, 3) - _byte(quad, 2))
        difference = upper + ys[column] * (lower - upper) - _f32(reference[column])
        cost = min(difference * difference * _f32(COST_PER_SQUARE) + _f32(0.5), _f32(255))
        costs[column] = np.int32(cost if (quad != 0) & (reference[column] != 0) else _f32(UNSEEN))


@kernel
def _pixel_costs(
    reference: Bytes,
    rays: Floats,
    surfaces: Floats,
    quads: Ints,
    width: int,
    camera: Intrinsics,
    source_from_reference: Floats,
    out: Bytes,
) -> None:
    """Fills `out` (K, height, width) with the cost of each single pixel on each surface, in one source.

    Each step is a loop of its own over a row, so that all but the reading of the source are vectorised.
    """
    columns = reference.shape[1]
    rotated = np.empty((3, columns), _f32)
    xs = np.empty(columns, _f32)
    ys = np.empty(columns, _f32)
    places = np.empty(columns, np.uint32)
    row_quads = np.empty(columns, np.uint32)
    for row in range(reference.shape[0]):
        _rotate_row(rays, row, source_from_reference, rotated)
        for nth in range(len(surfaces)):
            _project_row(rotated, surfaces[nth, row], source_from_reference, camera, xs, ys)
            _split_row(xs, ys, width, len(quads) // width, places)
            for column in range(columns):
                row_quads[column] = quads[places[column]]
            _compare_row(reference[row], row_quads, xs, ys, out[nth, row])
