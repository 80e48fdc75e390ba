"""A square grid of samples from a picture, under an affine warp.

A warp is two rows: x = row · (u, v, 1), and likewise y. A grid counts u and v in samples from its middle. Each step is
a loop of its own over all samples, so that the compiler can vectorise the arithmetic around the scattered reads.
"""

import math
from typing import NamedTuple

import numpy as np

from sparkfsm.geometry.numerics.arrays import Bytes, Floats, Ints
from sparkfsm.geometry.numerics.kernels import subkernel
from sparkfsm.geometry.vectors import Vector

Warp = tuple[Vector, Vector]
_f32 = np.float32  # numba would take a plain number for a double, and halve the width of the vectors.
_INSIDE = 1.001  # Samples stay this far from the far sides of the picture, so each has a next pixel to interpolate to.


class Grid(NamedTuple):
    """The positions of the samples, row by row, and scratch space for `resample`."""

    us: Floats  # (n,) float32
    vs: Floats
    values: Floats  # (n,) float32 the result of `resample`
    rights: Floats  # (n,) float32 how far each sample lies from its pixel towards the next column
    downs: Floats  # likewise towards the next row
    offsets: Ints  # (n,) int32 of each sample's pixel from the middle one's
    corners: Ints  # (n,) int32 the four bytes around each sample

    @staticmethod
    def of(reach: int) -> "Grid":
        """A grid with `reach` samples on each side of its middle."""
        vs, us = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).astype(np.float32)
        values, rights, downs = np.empty((3, len(us)), np.float32)
        return Grid(us, vs, values, rights, downs, np.empty(len(us), np.int32), np.empty(len(us), np.int32))


@subkernel
def resample(pixels: Bytes, width: int, warp: Warp, grid: Grid) -> None:
    """Fills `grid.values` by bilinear interpolation in a picture's flattened `pixels`.

    The first pixel's centre is (0, 0), and the edge repeats.
    """
    middle = _locate(width, len(pixels) // width, warp, grid)
    offsets = grid.offsets
    corners = grid.corners
    values = grid.values
    rights = grid.rights
    downs = grid.downs
    for nth in range(len(offsets)):
        # Unsigned indices need no test for counting from the end.
        top = np.uint64(middle + offsets[nth])
        bottom = np.uint64(middle + offsets[nth] + width)
        one = np.uint64(1)
        corners[nth] = pixels[top] | pixels[top + one] << 8 | (pixels[bottom] | pixels[bottom + one] << 8) << 16
    for nth in range(len(values)):
        top_left = _f32(np.uint8(corners[nth]))
        top_right = _f32(np.uint8(corners[nth] >> 8))
        bottom_left = _f32(np.uint8(corners[nth] >> 16))
        bottom_right = _f32(np.uint8(corners[nth] >> 24))
        upper = top_left + rights[nth] * (top_right - top_left)
        lower = bottom_left + rights[nth] * (bottom_right - bottom_left)
        values[nth] = upper + downs[nth] * (lower - upper)


@subkernel
def _locate(width: int, height: int, warp: Warp, grid: Grid) -> int:
    """Fills each sample's place, and returns the index of the middle one's pixel.

    Places are counted from that pixel, since float32 is too coarse for those in a large photo.
    """
    (x_by_u, x_by_v, x), (y_by_u, y_by_v, y) = warp
    column = math.floor(x)
    line = math.floor(y)
    first_x = _f32(-column)
    last_x = _f32(width - _INSIDE - column)
    first_y = _f32(-line)
    last_y = _f32(height - _INSIDE - line)
    us = grid.us
    vs = grid.vs
    rights = grid.rights
    downs = grid.downs
    offsets = grid.offsets
    for nth in range(len(us)):
        across = _clamped(_f32(x - column) + _f32(x_by_u) * us[nth] + _f32(x_by_v) * vs[nth], first_x, last_x)
        down = _clamped(_f32(y - line) + _f32(y_by_u) * us[nth] + _f32(y_by_v) * vs[nth], first_y, last_y)
        rights[nth] = across - np.floor(across)
        downs[nth] = down - np.floor(down)
        offsets[nth] = np.int32(np.floor(down)) * np.int32(width) + np.int32(np.floor(across))
    return line * width + column


@subkernel
def _clamped(value: np.float32, least: np.float32, most: np.float32) -> np.float32:
    """The value, limited to this range. NaN becomes `least`, so that no read can leave the picture."""
    value = value if value > least else least
    return value if value < most else most
