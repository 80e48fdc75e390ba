"""3-vectors as tuples, which kernels keep in registers."""

from sparkfsm.geometry.numerics.arrays import Column, Rotations
from sparkfsm.geometry.numerics.kernels import subkernel

Vector = tuple[float, float, float]
Symmetric = tuple[float, float, float, float, float, float]  # xx, xy, xz, yy, yz, zz
ZERO: Vector = (0.0, 0.0, 0.0)
ZERO_MATRIX: Symmetric = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)


@subkernel
def row(array: Column, index: int) -> Vector:
    return array[index, 0], array[index, 1], array[index, 2]


@subkernel
def set_row(array: Column, index: int, a: Vector) -> None:
    array[index, 0], array[index, 1], array[index, 2] = a


@subkernel
def add(a: Vector, b: Vector, factor: float) -> Vector:
    """a + factor b"""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@subkernel
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@subkernel
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@subkernel
def rotate(rotation: Rotations, a: Vector) -> Vector:
    return dot(row(rotation, 0), a), dot(row(rotation, 1), a), dot(row(rotation, 2), a)


@subkernel
def rotate_back(rotation: Rotations, a: Vector) -> Vector:
    """rotationᵀ a"""
    return add(add(add(ZERO, row(rotation, 0), a[0]), row(rotation, 1), a[1]), row(rotation, 2), a[2])


@subkernel
def add_outer(m: Symmetric, a: Vector, factor: float) -> Symmetric:
    """m + factor a aᵀ"""
    x, y, z = factor * a[0], factor * a[1], factor * a[2]
    return m[0] + x * a[0], m[1] + x * a[1], m[2] + x * a[2], m[3] + y * a[1], m[4] + y * a[2], m[5] + z * a[2]


@subkernel
def add_diagonal(m: Symmetric, value: float) -> Symmetric:
    return m[0] + value, m[1], m[2], m[3] + value, m[4], m[5] + value


@subkernel
def cholesky(m: Symmetric) -> Symmetric:
    """L of m = L Lᵀ, by columns, with its diagonal inverted. m must be positive definite."""
    xx = 1 / m[0] ** 0.5
    yx = m[1] * xx
    zx = m[2] * xx
    yy = 1 / (m[3] - yx * yx) ** 0.5
    zy = (m[4] - zx * yx) * yy
    return xx, yx, zx, yy, zy, 1 / (m[5] - zx * zx - zy * zy) ** 0.5


@subkernel
def solve_lower(factor: Symmetric, b: Vector) -> Vector:
    """The x with L x = b, where `factor` is L as `cholesky` gives it."""
    x = b[0] * factor[0]
    y = (b[1] - factor[1] * x) * factor[3]
    return x, y, (b[2] - factor[2] * x - factor[4] * y) * factor[5]


@subkernel
def solve(m: Symmetric, b: Vector) -> Vector:
    """The x with m x = b. m must be positive definite."""
    factor = cholesky(m)
    half = solve_lower(factor, b)
    z = half[2] * factor[5]
    y = (half[1] - factor[4] * z) * factor[3]
    return (half[0] - factor[1] * y - factor[2] * z) * factor[0], y, z
