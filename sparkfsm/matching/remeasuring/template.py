"""Least-squares matching (Gruen 1985) of one window with another, the template.

It finds the affine warp W for which the window I(W(u, v)) is most like the template T(u, v), up to a gain and an
offset. The steps are inverse compositional (Baker and Matthews 2004), so the normal equations are made once for each
template. Gain and offset are projected out of its derivatives, and need no unknowns.

Both sides of a warp count samples from their window's middle. A window is its SIDE² samples, row by row.
"""

import math
from typing import NamedTuple

import numpy as np

from sparkfsm.geometry.numerics.arrays import Bytes, Floats
from sparkfsm.geometry.numerics.kernels import subkernel, summing_subkernel
from sparkfsm.geometry.vectors import ZERO, Vector, add, dot, row
from sparkfsm.matching.remeasuring.cutting import SIDE
from sparkfsm.matching.remeasuring.grids import Grid, Warp, resample

IDENTITY: Warp = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0)
REACH = 8  # A template reaches this many samples from its middle. A larger one spans relief, a smaller one is noisy.
SAMPLES = (2 * REACH + 1) ** 2
STIFFNESS = 0.1  # The weight of a prior on the stretch, which a usual template's own curvature exceeds fifty times.
_MIDDLE = SIDE // 2
_f32 = np.float32
_LEAST_CURVATURE = 1e-6  # A straight edge would leave the shift singular. This is above the rounding of float32.
_LEAST_CORRELATION = 0.7  # Below this, a match is no more precise than the keypoint.
_FURTHEST_SHIFT = 4.0  # After a shift of more samples than this, the template has left the window.
_SETTLED_STEP = 0.01  # What is left after a step of so few samples is far below the noise.
_MAX_STEPS = 20  # Most matches need five. One that needs more is sliding along an edge.


class Template(NamedTuple):
    values: Floats  # (SAMPLES,) float32: T row by row, with a mean of 0 and a variance of 1
    by_warp: Floats  # (6, SAMPLES) float32: the derivatives of T by the warp's first row, and then by its second
    inverse: Floats  # (6, 6) of the normal matrix, which is a mean over the samples
    grid: Grid  # where a window is sampled

    @staticmethod
    def empty() -> "Template":
        return Template(np.empty(SAMPLES, _f32), np.empty((6, SAMPLES), _f32), np.empty((6, 6)), Grid.of(REACH))


@subkernel
def fill_template(window: Bytes, template: Template) -> bool:
    """Makes the template from the middle of a window. Returns whether that shows anything."""
    values = template.values
    by_warp = template.by_warp
    nth = 0
    for y in range(_MIDDLE - REACH, _MIDDLE + REACH + 1):
        for at in range(y * SIDE + _MIDDLE - REACH, y * SIDE + _MIDDLE + REACH + 1):
            values[nth] = window[at]
            by_warp[2, nth] = _f32(window[at + 1]) - _f32(window[at - 1])
            by_warp[5, nth] = _f32(window[at + SIDE]) - _f32(window[at - SIDE])
            nth += 1
    _centre(values)
    variance = _mean_product(values, values)
    if variance < 1:
        return False
    gain = 1 / math.sqrt(variance)
    _scale(values, gain)
    for by_shift in 2, 5:
        _scale(by_warp[by_shift], gain / 2)
        _multiply(by_warp[by_shift], template.grid.us, by_warp[by_shift - 2])
        _multiply(by_warp[by_shift], template.grid.vs, by_warp[by_shift - 1])
    for i in range(6):
        _project_out(values, by_warp[i])
    _fill_normal_matrix(by_warp, template.inverse)
    _invert(template.inverse)
    return True


@summing_subkernel
def _centre(values: Floats) -> None:
    """Subtracts the mean, in place."""
    total = _f32(0)
    for nth in range(len(values)):
        total += values[nth]
    for nth in range(len(values)):
        values[nth] -= total / _f32(SAMPLES)


@summing_subkernel
def _mean_product(first: Floats, second: Floats) -> float:
    total = _f32(0)
    for nth in range(len(first)):
        total += first[nth] * second[nth]
    return float(total / SAMPLES)


@subkernel
def _scale(values: Floats, factor: float) -> None:
    for nth in range(len(values)):
        values[nth] *= _f32(factor)


@subkernel
def _multiply(first: Floats, second: Floats, out: Floats) -> None:
    for nth in range(len(out)):
        out[nth] = first[nth] * second[nth]


@subkernel
def _project_out(values: Floats, derivatives: Floats) -> None:
    """Takes out of the derivatives what an offset and a gain could do as well."""
    _centre(derivatives)
    like_gain = _f32(_mean_product(derivatives, values))
    for nth in range(len(values)):
        derivatives[nth] -= like_gain * values[nth]


@subkernel
def _fill_normal_matrix(by_warp: Floats, matrix: Floats) -> None:
    """Fills the Gauss-Newton matrix (6, 6) of the warp, with the prior on its stretch."""
    for i in range(6):
        for j in range(i + 1):
            matrix[i, j] = matrix[j, i] = _mean_product(by_warp[i], by_warp[j])
        matrix[i, i] += _LEAST_CURVATURE if i % 3 == 2 else STIFFNESS


@subkernel
def _invert(matrix: Floats) -> None:
    """Gauss-Jordan elimination in place. A positive definite matrix needs no pivoting."""
    for k in range(6):
        pivot = matrix[k, k]
        matrix[k, k] = 1.0
        for j in range(6):
            matrix[k, j] /= pivot
        for i in range(6):
            if i != k:
                factor = matrix[i, k]
                matrix[i, k] = 0.0
                for j in range(6):
                    matrix[i, j] -= factor * matrix[k, j]


@subkernel
def match(window: Bytes, template: Template) -> tuple[Warp, float]:
    """The best warp, and the formal standard deviation of its shift, which is NaN if the window does not match."""
    x_row, y_row = IDENTITY
    inverse = template.inverse
    for _ in range(_MAX_STEPS):
        correlation, by_x, by_y = _compare(window, template, (x_row, y_row))
        by_x = add(by_x, (x_row[0] - 1, x_row[1], 0.0), STIFFNESS)
        by_y = add(by_y, (y_row[0], y_row[1] - 1, 0.0), STIFFNESS)
        step_x = _times(inverse[:, :3], by_x, by_y)
        step_y = _times(inverse[:, 3:], by_x, by_y)
        x_row = _undone(x_row, step_x, step_y)
        y_row = _undone(y_row, step_x, step_y)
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
    x_row = add(warp[0], (0.0, 0.0, 1.0), _MIDDLE)
    y_row = add(warp[1], (0.0, 0.0, 1.0), _MIDDLE)
    resample(window, SIDE, (x_row, y_row), template.grid)
    seen = template.grid.values
    by_warp = template.by_warp
    _centre(seen)
    factor = 1 / math.sqrt(_mean_product(seen, seen))
    by_x = _mean_product(seen, by_warp[0]), _mean_product(seen, by_warp[1]), _mean_product(seen, by_warp[2])
    by_y = _mean_product(seen, by_warp[3]), _mean_product(seen, by_warp[4]), _mean_product(seen, by_warp[5])
    return factor * _mean_product(seen, template.values), add(ZERO, by_x, factor), add(ZERO, by_y, factor)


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
    uu = inverse[0, 0] + inverse[3, 3]
    uv = inverse[0, 1] + inverse[3, 4]
    vv = inverse[1, 1] + inverse[4, 4]
    # The variance at (u, v) is a quadratic with these coefficients, and this is its minimum.
    by_u = inverse[0, 2] + inverse[3, 5]
    by_v = inverse[1, 2] + inverse[4, 5]
    determinant = uu * vv - uv * uv
    u = (uv * by_v - vv * by_u) / determinant
    v = (uv * by_u - uu * by_v) / determinant
    shrink = min(1.0, _FURTHEST_SHIFT / math.hypot(u, v))
    return shrink * u, shrink * v, 1.0
