"""Shares array code that releases the GIL among the driver's cores."""

import operator
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import reduce

import numpy as np

from sparkfsm.geometry.numerics.arrays import Floats
from sparkfsm.geometry.numerics.linear import Operator, Sparse
from sparkfsm.system.machine import allowed_cores

_ROWS = 65_536  # A slice of this many rows takes some milliseconds, and its temporaries stay in the cache.
_PARTS = 4  # A long sum is cut into this many parts on any machine, so that its rounding is the same everywhere.


def by_rows(function: Callable[[slice], Floats], count: int) -> Floats:
    """Computes `function(slice(0, count))` in slices on several threads. Each row must be independent of the others."""
    if count <= _ROWS:
        return function(slice(0, count))
    with ThreadPoolExecutor(allowed_cores()) as pool:
        slices = (slice(start, start + _ROWS) for start in range(0, count, _ROWS))
        return np.concatenate(list(pool.map(function, slices)))


def summed(function: Callable[[slice], Floats], count: int) -> Floats:
    """Computes `function(slice(0, count))`, a sum of `count` terms, on several threads. It must return a new array."""
    if count <= _PARTS * _ROWS:
        return function(slice(0, count))
    parts = (slice(count * nth // _PARTS, count * (nth + 1) // _PARTS) for nth in range(_PARTS))
    with ThreadPoolExecutor(allowed_cores()) as pool:
        return reduce(operator.iadd, pool.map(function, parts))


def product_with(matrix: Sparse) -> Operator:
    """A function that multiplies by a CSR matrix on several threads. It pays if the matrix is used many times."""
    count = matrix.shape[0]
    bands = {at: matrix[at : at + _ROWS] for at in range(0, max(count, 1), _ROWS)}
    return lambda x: by_rows(lambda rows: np.asarray(bands[rows.start] @ x), count)
