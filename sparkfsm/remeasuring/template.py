"""Least-squares matching (Gruen 1985) of one window with another, the template.

It finds the affine warp W for which the window I(W(u, v)) is most like the template T(u, v), up to a gain and an
offset. The steps are inverse compositional (Baker and Matthews 2004), so the normal equations are made once for each
template. Gain and offset are projected out of its derivatives, and need no unknowns.

A warp is two rows: x = row · (u, v, 1), and likewise y. Both sides count samples from their window's middle.
"""

import math
from typing import NamedTuple

import numpy as np

from sparkfsm.geometry.vectors import ZERO, Vector, add, dot, row, set_row
from sparkfsm.numerics.arrays import Bytes, Floats
from sparkfsm.numerics.kernels import subkernel
from sparkfsm.remeasuring.cutting import SIDE, interpolate

Warp = tuple[Vector, Vector]
IDENTITY: Warp = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0)
REACH = 8  # samples from the middle to a template's edge: a larger one spans relief, and a smaller one is noisy
SAMPLES = (2 * REACH + 1) ** 2
STIFFNESS = 0.1  # The weight of a prior on the stretch, which a usual template's own curvature exceeds fifty times.
_MIDDLE = SIDE // 2
_LEAST_CORRELATION = 0.7  # Below this, a match is no more precise than the keypoint.
_FURTHEST_SHIFT = 4.0  # samples: beyond this, the template has left the window
_SETTLED_STEP = 0.01  # samples: what is left after such a step is far below the noise
_MAX_STEPS = 20  # Most matches need five. One that needs more is sliding along an edge.


class Template(NamedTuple):
    values: Floats  # (SAMPLES,) T row by row, with a mean of 0 and a variance of 1
    by_warp: Floats  # (2, SAMPLES, 3) the derivatives of T by each row of the warp
    inverse: Floats  # (6, 6) of the normal matrix, which is a mean over the samples

    @staticmethod
    def empty() -> "Template":
        return Template(np.empty(SAMPLES), np.empty((2, SAMPLES, 3)), np.empty((6, 6)))


@subkernel
def fill_template(window: Bytes, template: Template) -> bool:
    """Makes the template from the middle of a window. Returns whether that shows anything."""
    values, by_warp = template.values, template.by_warp
    total, squares, nth = 0.0, 0.0, 0
    for v in range(-REACH, REACH + 1):
        for u in range(-REACH, REACH + 1):
            x, y = _MIDDLE + u, _MIDDLE + v
            value = values[nth] = float(window[y, x])
            total, squares = total + value, squares + value * value
            set_row(by_warp[0], nth, add(ZERO, (u, v, 1), np.float64(window[y, x + 1]) - window[y, x - 1]))
            set_row(by_warp[1], nth, add(ZERO, (u, v, 1), np.float64(window[y + 1, x]) - window[y - 1, x]))
            nth += 1
    mean = total / SAMPLES
    variance = squares / SAMPLES - mean * mean
    if variance < 1:
        return False
    gain = 1 / math.sqrt(variance)
    for nth in range(SAMPLES):
        values[nth] = gain * (values[nth] - mean)
    _project_out(values, by_warp[0], gain / 2)
    _project_out(values, by_warp[1], gain / 2)
    _fill_normal_matrix(by_warp, template.inverse)
    _invert(template.inverse)
    return True


@subkernel
def _project_out(values: Floats, by_row: Floats, factor: float) -> None:
    """Scales the derivatives (SAMPLES, 3), and takes out of them what a gain and an offset could do as well."""
    like_offset, like_gain = ZERO, ZERO
    for nth in range(SAMPLES):
        like_offset = add(like_offset, row(by_row, nth), 1 / SAMPLES)
        like_gain = add(like_gain, row(by_row, nth), values[nth] / SAMPLES)
    for nth in range(SAMPLES):
        rest = add(add(row(by_row, nth), like_offset, -1.0), like_gain, -values[nth])
        set_row(by_row, nth, add(ZERO, rest, factor))


@subkernel
def _fill_normal_matrix(by_warp: Floats, matrix: Floats) -> None:
    for i in range(6):
        with_x, with_y = ZERO, ZERO
        for nth in range(SAMPLES):
            factor = by_warp[i // 3, nth, i % 3]
            with_x, with_y = add(with_x, row(by_warp[0], nth), factor), add(with_y, row(by_warp[1], nth), factor)
        for j in range(3):
            matrix[i, j], matrix[i, 3 + j] = with_x[j] / SAMPLES, with_y[j] / SAMPLES
        matrix[i, i] += 1e-9 if i % 3 == 2 else STIFFNESS  # A straight edge would leave the shift singular.


@subkernel
def _invert(matrix: Floats) -> None:
    """Gauss-Jordan elimination in place. A positive definite matrix needs no pivoting."""
    for k in range(6):
        pivot, matrix[k, k] = matrix[k, k], 1.0
        for j in range(6):
            matrix[k, j] /= pivot
        for i in range(6):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0.0
                for j in range(6):
                    matrix[i, j] -= factor * matrix[k, j]


@subkernel
def match(window: Bytes, template: Template) -> tuple[Warp, float]:
    """The best warp, and the formal standard deviation of its shift, which is NaN if the window does not match."""
    (x_row, y_row), inverse = IDENTITY, template.inverse
    for _ in range(_MAX_STEPS):
        correlation, by_x, by_y = _compare(window, template, (x_row, y_row))
        by_x = add(by_x, (x_row[0] - 1, x_row[1], 0.0), STIFFNESS)
        by_y = add(by_y, (y_row[0], y_row[1] - 1, 0.0), STIFFNESS)
        step_x, step_y = _times(inverse[:, :3], by_x, by_y), _times(inverse[:, 3:], by_x, by_y)
        x_row, y_row = _undone(x_row, step_x, step_y), _undone(y_row, step_x, step_y)
        if not (correlation > 0 and math.hypot(x_row[2], y_row[2]) < _FURTHEST_SHIFT):
            break
        if dot(step_x, step_x) + dot(step_y, step_y) < _SETTLED_STEP**2:
            misfit = max(1 / correlation**2 - 1, 1e-6)  # The variance of a sample's residual; the template's is 1.
            sigma = math.sqrt(misfit / SAMPLES * (inverse[2, 2] + inverse[5, 5]) / 2)
            return (x_row, y_row), sigma if correlation >= _LEAST_CORRELATION else math.nan
    return (x_row, y_row), math.nan


@subkernel
def _compare(window: Bytes, template: Template, warp: Warp) -> tuple[float, Vector, Vector]:
    """The correlation of the warped window with the template, and the cost's gradient by each row of the warp."""
    by_x, by_y, total, squares, products = ZERO, ZERO, 0.0, 0.0, 0.0
    last, nth = SIDE - 1.001, 0
    for v in range(-REACH, REACH + 1):
        for u in range(-REACH, REACH + 1):
            x, y = _MIDDLE + dot(warp[0], (u, v, 1)), _MIDDLE + dot(warp[1], (u, v, 1))
            value = interpolate(window, min(max(x, 0.0), last), min(max(y, 0.0), last))
            total, squares, products = total + value, squares + value * value, products + value * template.values[nth]
            by_x = add(by_x, row(template.by_warp[0], nth), value)
            by_y = add(by_y, row(template.by_warp[1], nth), value)
            nth += 1
    factor = 1 / math.sqrt(SAMPLES * squares - total * total)
    return factor * products, add(ZERO, by_x, factor), add(ZERO, by_y, factor)


@subkernel
def _times(columns: Floats, by_x: Vector, by_y: Vector) -> Vector:
    """The gradient's product with three columns (6, 3) of the inverse."""
    product = ZERO
    for j in range(3):
        product = add(add(product, row(columns, j), by_x[j]), row(columns, 3 + j), by_y[j])
    return product


@subkernel
def _undone(warp_row: Vector, step_x: Vector, step_y: Vector) -> Vector:
    """A row of W ∘ (identity + step)⁻¹, to first order in the step."""
    return add(add(warp_row, step_x, -warp_row[0]), step_y, -warp_row[1])


@subkernel
def surest_place(template: Template) -> Vector:
    """The (u, v, 1) at which a warp has the least variance: the middle of the template's texture."""
    inverse = template.inverse
    uu, uv, vv = inverse[0, 0] + inverse[3, 3], inverse[0, 1] + inverse[3, 4], inverse[1, 1] + inverse[4, 4]
    u, v, determinant = inverse[0, 2] + inverse[3, 5], inverse[1, 2] + inverse[4, 5], uu * vv - uv * uv
    u, v = (uv * v - vv * u) / determinant, (uv * u - uu * v) / determinant
    shrink = min(1.0, _FURTHEST_SHIFT / math.hypot(u, v))
    return shrink * u, shrink * v, 1.0
