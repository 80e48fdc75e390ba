"""Lens distortion for every camera model, compiled.

A lens is one row: fx, fy, cx, cy, the model's distortion parameters in COLMAP's order, zeros, the model's id, and a
rolling shutter's read-out time in milliseconds.
A point (x, y, z) of the camera's frame lands on the pixel (fx, fy) * distort(x/z, y/z) + (cx, cy): see `pixel_of`.
"""

import math

import numpy as np

from sparkfsm.geometry.numerics.arrays import Floats, Ints, Lenses, Rotations
from sparkfsm.geometry.numerics.kernels import kernel, subkernel

# These are the columns of a lens.
FX = 0
FY = 1
CX = 2
CY = 3
DISTORTION = 4  # The largest model has twelve parameters, from here on.
CAMERA_MODEL = 16
READOUT = 17
LENS_SIZE = 18

# These are COLMAP's ids of the camera models that the kernels tell apart.
RADIAL = 3  # The models with lower ids are special cases of this one, with zeros for the parameters that they lack.
OPENCV = 4
OPENCV_FISHEYE = 5
FULL_OPENCV = 6
FOV = 7
THIN_PRISM_FISHEYE = 10
RAD_TAN_FISHEYE = 11
SIMPLE_DIVISION = 12
DIVISION = 13
EUCM = 16

_STEP = 1e-6  # Central differences are most exact with a step near the cube root of the rounding error.

Pair = tuple[float, float]


@subkernel
def _decentered(u: float, v: float, radial: float, p1: float, p2: float) -> Pair:
    """Brown's model: (u, v) times the radial factor, plus the tangential terms."""
    r2 = u * u + v * v
    return u * radial + 2 * p1 * u * v + p2 * (r2 + 2 * u * u), v * radial + 2 * p2 * u * v + p1 * (r2 + 2 * v * v)


@subkernel
def _distort_fisheye(model: int, k: Floats, u: float, v: float) -> Pair:
    """All of COLMAP's fisheye models: the equidistant projection, then a polynomial in the angle from the axis."""
    radius = math.sqrt(u * u + v * v)
    if radius > 1e-12:
        shrink = math.atan(radius) / radius
        u, v = u * shrink, v * shrink
    theta2 = u * u + v * v
    if model == THIN_PRISM_FISHEYE:
        x, y = _decentered(u, v, 1 + theta2 * (k[0] + theta2 * (k[1] + theta2 * (k[4] + theta2 * k[5]))), k[2], k[3])
        return x + k[6] * theta2, y + k[7] * theta2
    radial = 1 + theta2 * (k[0] + theta2 * (k[1] + theta2 * (k[2] + theta2 * (k[3] + theta2 * (k[4] + theta2 * k[5])))))
    # This is RAD_TAN_THIN_PRISM_FISHEYE. The simpler fisheye models have zeros for the parameters that they lack.
    x, y = _decentered(u * radial, v * radial, 1.0, k[7], k[6])
    r2 = theta2 * radial * radial
    return x + r2 * (k[8] + r2 * k[9]), y + r2 * (k[10] + r2 * k[11])


@subkernel
def _is_rational(lens: Lenses) -> bool:
    return bool(lens[CAMERA_MODEL] == OPENCV or lens[CAMERA_MODEL] == FULL_OPENCV)


@subkernel
def _rational(k: Floats, r2: float) -> Pair:
    """The radial factor of OpenCV's model, which is a quotient of polynomials, and the inverse of its denominator."""
    inverse = 1 / (1 + r2 * (k[5] + r2 * (k[6] + r2 * k[7])))
    return (1 + r2 * (k[0] + r2 * (k[1] + r2 * k[4]))) * inverse, inverse


@subkernel
def distort(lens: Lenses, u: float, v: float) -> Pair:
    """The distorted position of (u, v) = (x/z, y/z), still in units of the focal length."""
    model = int(lens[CAMERA_MODEL])
    k = lens[DISTORTION:]
    r2 = u * u + v * v
    if model <= RADIAL:
        factor = 1 + r2 * (k[0] + r2 * k[1])
    elif _is_rational(lens):
        return _decentered(u, v, _rational(k, r2)[0], k[2], k[3])
    elif model == FOV:
        radius = max(math.sqrt(r2), 1e-9)
        omega = max(abs(k[0]), 1e-9)
        factor = math.atan(2 * radius * math.tan(omega / 2)) / (radius * omega)
    elif model == SIMPLE_DIVISION or model == DIVISION:
        factor = 2 / (1 + math.sqrt(max(1 - 4 * k[0] * r2, 0.0)))
    elif model == EUCM:
        factor = 1 / (k[0] * math.sqrt(max(k[1] * r2 + 1, 0.0)) + 1 - k[0])
    else:
        return _distort_fisheye(model, k, u, v)
    return u * factor, v * factor


@subkernel
def distortion_by_plane(lens: Lenses, u: float, v: float) -> tuple[float, float, float, float]:
    """∂distort/∂(u, v), by rows: exact for the radial models and OpenCV's, and else by central differences."""
    if lens[CAMERA_MODEL] <= RADIAL:
        k1 = lens[DISTORTION]
        k2 = lens[DISTORTION + 1]
        r2 = u * u + v * v
        factor = 1 + r2 * (k1 + r2 * k2)
        slope = 2 * k1 + 4 * k2 * r2
        return factor + slope * u * u, slope * u * v, slope * u * v, factor + slope * v * v
    if _is_rational(lens):
        k = lens[DISTORTION:]
        r2 = u * u + v * v
        factor, inverse = _rational(k, r2)
        numerator_by_r2 = k[0] + r2 * (2 * k[1] + 3 * r2 * k[4])
        denominator_by_r2 = k[5] + r2 * (2 * k[6] + 3 * r2 * k[7])
        slope = 2 * (numerator_by_r2 - factor * denominator_by_r2) * inverse
        across = slope * u * v + 2 * k[2] * u + 2 * k[3] * v
        along_u = factor + slope * u * u + 2 * k[2] * v + 6 * k[3] * u
        return along_u, across, across, factor + slope * v * v + 2 * k[3] * u + 6 * k[2] * v
    right = distort(lens, u + _STEP, v)
    left = distort(lens, u - _STEP, v)
    down = distort(lens, u, v + _STEP)
    up = distort(lens, u, v - _STEP)
    inverse_span = 0.5 / _STEP
    return (
        (right[0] - left[0]) * inverse_span,
        (down[0] - up[0]) * inverse_span,
        (right[1] - left[1]) * inverse_span,
        (down[1] - up[1]) * inverse_span,
    )


@subkernel
def _rational_by_parameter(k: Floats, index: int, u: float, v: float) -> Pair:
    """∂distort/∂k[index] in OpenCV's model, whose parameters are k1, k2, p1, p2, k3, and the denominator's k4 to k6."""
    if index == 2 or index == 3:
        return _decentered(u, v, 0.0, 1.0 * (index == 2), 1.0 * (index == 3))
    r2 = u * u + v * v
    factor, inverse = _rational(k, r2)
    if index == 0 or index == 5:
        power = r2
    elif index == 1 or index == 6:
        power = r2 * r2
    else:
        power = r2 * r2 * r2
    change = power * inverse * (1.0 if index <= 4 else -factor)
    return u * change, v * change


@subkernel
def distortion_by_parameter(lens: Lenses, index: int, u: float, v: float) -> Pair:
    """∂distort/∂(distortion parameter `index`). For central differences, `lens` is changed in place and restored."""
    if lens[CAMERA_MODEL] <= RADIAL:
        r2 = u * u + v * v
        power = r2 if index == 0 else r2 * r2
        return u * power, v * power
    if _is_rational(lens):
        return _rational_by_parameter(lens[DISTORTION:], index, u, v)
    value = lens[DISTORTION + index]
    lens[DISTORTION + index] = value + _STEP
    more = distort(lens, u, v)
    lens[DISTORTION + index] = value - _STEP
    less = distort(lens, u, v)
    lens[DISTORTION + index] = value
    return (more[0] - less[0]) * 0.5 / _STEP, (more[1] - less[1]) * 0.5 / _STEP


@subkernel
def _undistort(lens: Lenses, x: float, y: float) -> Pair:
    """The inverse of `distort`, by Newton's method. It is NaN where the lens maps nothing to (x, y)."""
    u, v = x, y
    for _ in range(30):
        at_x, at_y = distort(lens, u, v)
        dx = x - at_x
        dy = y - at_y
        if dx * dx + dy * dy < 1e-20:
            return u, v
        a, b, c, d = distortion_by_plane(lens, u, v)
        determinant = a * d - b * c
        if determinant <= 0:
            break
        u += (d * dx - b * dy) / determinant
        v += (a * dy - c * dx) / determinant
    return math.nan, math.nan


@kernel
def _world_rays(lenses: Lenses, cameras: Ints, rotations: Rotations, views: Ints, pixels: Floats, rays: Floats) -> None:
    for index in range(len(pixels)):
        lens = lenses[cameras[views[index]]]
        rotation = rotations[views[index]]
        u, v = _undistort(lens, (pixels[index, 0] - lens[CX]) / lens[FX], (pixels[index, 1] - lens[CY]) / lens[FY])
        length = math.sqrt(u * u + v * v + 1)
        for axis in range(3):
            rays[index, axis] = (rotation[0, axis] * u + rotation[1, axis] * v + rotation[2, axis]) / length


def world_rays(lenses: Lenses, cameras: Ints, rotations: Rotations, views: Ints, pixels: Floats) -> Floats:
    """Unit rays (n, 3) through pixels (n, 2), each of the view that `views` (n,) names."""
    rays = np.empty((len(pixels), 3))
    _world_rays(lenses, cameras, rotations, views, pixels, rays)
    return rays


def undistorted(pixels: Floats, lens: Lenses) -> Floats:
    """(n, 2) x/z and y/z of one camera's pixels; NaN where the lens maps nothing."""
    only_camera = np.zeros(1, int)
    only_view = np.zeros(len(pixels), int)
    rays = world_rays(lens[None], only_camera, np.eye(3)[None], only_view, pixels.astype(np.float32))
    return np.asarray(rays[:, :2] / rays[:, 2:])


@subkernel
def pixel_of(lens: Lenses, u: float, v: float) -> Pair:
    """The pixel on which (u, v) = (x/z, y/z) lands. The first pixel's centre is (0.5, 0.5)."""
    x, y = distort(lens, u, v)
    return lens[FX] * x + lens[CX], lens[FY] * y + lens[CY]


@kernel
def distorted(planar: Floats, lens: Lenses) -> Floats:
    """The inverse of `undistorted`: the pixels (n, 2) of one camera, from x/z and y/z (n, 2)."""
    pixels = np.empty((len(planar), 2))
    for index in range(len(planar)):
        pixels[index, 0], pixels[index, 1] = pixel_of(lens, planar[index, 0], planar[index, 1])
    return pixels
