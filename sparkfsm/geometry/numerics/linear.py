"""Symmetric positive definite systems: CHOLMOD when scikit-sparse is installed, SciPy otherwise."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from sparkfsm.geometry.numerics.arrays import Floats

try:
    from sksparse import cholmod
except ImportError:
    cholmod = None

_NOT_DEFINITE = (RuntimeError, cholmod.CholmodNotPositiveDefiniteError) if cholmod else (RuntimeError,)
_ALWAYS_DENSE = 300  # Up to this many rows, a dense factor is finished before a sparse one is set up.
_NEVER_DENSE = 4000  # A dense matrix with more rows would take over 128 MB.
_DENSE_SHARE = 0.05  # The sparse factor of a matrix with more non-zeros than this is nearly full.
Sparse = Any
Operator = Callable[[Floats], Floats]


def is_dense(size: int, non_zeros: int) -> bool:
    """Whether a dense factor of a matrix with so many rows is the quicker one."""
    return size <= _ALWAYS_DENSE or (size <= _NEVER_DENSE and non_zeros > _DENSE_SHARE * size * size)


def factorize_dense(upper: Floats) -> Operator:
    """As `factorize`. Only the upper half of the array is read, and the array is overwritten."""
    factor = linalg.cho_factor(upper.T, lower=True, overwrite_a=True, check_finite=False)
    return lambda b: np.asarray(linalg.cho_solve(factor, b, check_finite=False))


def factorize(matrix: Sparse) -> Operator:
    """A function that solves `matrix @ x = b`. Raises LinAlgError if the matrix is found not to be definite."""
    if is_dense(matrix.shape[0], matrix.nnz):
        return factorize_dense(matrix.toarray())
    matrix = sparse.csc_matrix(matrix)
    solve: Operator
    try:
        if cholmod:
            solve = cholmod.cholesky(matrix)
        else:
            solve = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve
    except _NOT_DEFINITE as error:
        raise np.linalg.LinAlgError(str(error)) from error
    return solve


def conjugate_gradients(times: Operator, b: Floats, precondition: Operator, tolerance: float, max_steps: int) -> Floats:
    """Solves `times(x) = b` by preconditioned conjugate gradients.

    Unlike SciPy's, it solves all columns of `b` at once, and stops on the preconditioned residual, which shows smooth
    errors that the plain residual hides.
    """
    x = np.zeros_like(b)
    residual = b.copy()
    direction = precondition(residual)
    energy = first_energy = np.vdot(residual, direction)
    for _ in range(max_steps):
        if energy <= tolerance**2 * first_energy:
            break
        product = times(direction)
        length = energy / np.vdot(direction, product)
        x += length * direction
        residual -= length * product
        preconditioned = precondition(residual)
        previous = energy
        energy = np.vdot(residual, preconditioned)
        direction = preconditioned + energy / previous * direction
    return x
