"""How a finished view moved while a rolling shutter read its rows out, and what that did to its pixels.

A read-out is one row: the turns and the focal length of `vibration`, the centre's travel from the top row to the bottom
along the camera's axes, and the usual depth of the view's points. It is all zeros if no motion is modelled.
A *steady* pixel is where a global shutter at the view's pose would have seen the same thing.
"""

import math
from typing import Any

import numpy as np

from sparkfsm.geometry.numerics.arrays import Flags, Floats, Ints, Lenses, Positions
from sparkfsm.geometry.numerics.kernels import formula, kernel, subkernel
from sparkfsm.geometry.projection import CY, Pair, distorted, pixel_of, undistorted

# These are the columns of a read-out.
TURNS = slice(0, 6)
TURNS_FOCAL = 6
TRAVEL = slice(7, 10)
USUAL_DEPTH = 10
READOUT_SIZE = 11

_SETTLED_PX = 0.01  # No interpolation of a picture resolves a smaller step.
_MAX_STEPS = 20  # Inside a photo each step gains about a digit. Far outside it, the steps may never settle.


def is_modelled(readouts: Floats) -> Flags:
    """Flags the read-outs (..., READOUT_SIZE) that describe a motion."""
    return np.asarray(readouts[..., USUAL_DEPTH] > 0)


@formula
def turn_shift(turns: Any, focal_px: Any, width: Any, height: Any, x: Any, y: Any) -> tuple[Any, Any]:
    """How far the six turns have moved the photo's pixel (x, y), to first order and for a pinhole."""
    u = (x - width / 2) / focal_px
    v = (y - height / 2) / focal_px
    linear = 2 * y / height - 1
    quadratic = 1.5 * linear * linear - 0.5
    about_x = turns[0] * linear + turns[3] * quadratic
    about_y = turns[1] * linear + turns[4] * quadratic
    about_z = turns[2] * linear + turns[5] * quadratic
    shift_u = -u * v * about_x + (1 + u * u) * about_y - v * about_z
    shift_v = -(1 + v * v) * about_x + u * v * about_y + u * about_z
    return focal_px * shift_u, focal_px * shift_v


def steady_pixels(pixels: Floats, lens: Lenses, size: Ints, readout: Floats) -> Floats:
    """The steady pixels (n, 2) of a photo's pixels, for things at the view's usual depth."""
    if not is_modelled(readout):
        return pixels
    unturned = pixels - np.column_stack(turn_shift(readout[TURNS], readout[TURNS_FOCAL], *size, *pixels.T))
    # Each ray starts where the camera was as its row was read out, and ends at the usual depth, which is the unit.
    origins = np.outer((unturned[:, 1] - lens[CY]) / size[1], readout[TRAVEL] / readout[USUAL_DEPTH])
    steady = distorted(origins[:, :2] + undistorted(unturned, lens) * (1 - origins[:, 2:]), lens)
    # A pixel that the lens cannot invert has no ray, so its travel stays in it.
    return np.where(np.isnan(steady), unturned, steady).astype(pixels.dtype)


def photo_pixels(in_cam: Positions, lens: Lenses, size: Ints, readout: Floats, are_rays: bool) -> Floats:
    """(n, 2) float32: where the photo shows points (n, 3) of the camera's frame, or NaN. It undoes `steady_pixels`.

    With `are_rays` only their directions count, and they are taken to lie at the view's usual depth.
    """
    pixels = np.empty((len(in_cam), 2), np.float32)
    _fill_photo_pixels(lens, size.astype(float), readout, are_rays, in_cam, pixels)
    return pixels


@subkernel
def _moving_pixel(lens: Lenses, size: Floats, readout: Floats, u: float, v: float, depth: float) -> Pair:
    """The pixel of the point depth * (u, v, 1). The motion depends on the row, so the two are found by turns."""
    travel = readout[TRAVEL]
    x, y = pixel_of(lens, u, v)
    unturned_y = y
    for _ in range(_MAX_STEPS):
        share = (unturned_y - lens[CY]) / size[1] / depth
        nearness = 1 / (1 - share * travel[2])
        unturned_x, unturned_y = pixel_of(lens, (u - share * travel[0]) * nearness, (v - share * travel[1]) * nearness)
        shift_x, shift_y = turn_shift(readout[TURNS], readout[TURNS_FOCAL], size[0], size[1], x, y)
        step_x = unturned_x + shift_x - x
        step_y = unturned_y + shift_y - y
        x += step_x
        y += step_y
        if abs(step_x) + abs(step_y) < _SETTLED_PX:
            return x, y
    return math.nan, math.nan


@kernel
def _fill_photo_pixels(
    lens: Lenses, size: Floats, readout: Floats, are_rays: bool, in_cam: Positions, pixels: Floats
) -> None:
    for index in range(len(in_cam)):
        z = float(in_cam[index, 2])
        u = in_cam[index, 0] / z
        v = in_cam[index, 1] / z
        if not z > 0:
            pixel = math.nan, math.nan
        elif readout[USUAL_DEPTH] > 0:
            pixel = _moving_pixel(lens, size, readout, u, v, readout[USUAL_DEPTH] if are_rays else z)
        else:
            pixel = pixel_of(lens, u, v)
        pixels[index, 0], pixels[index, 1] = pixel
