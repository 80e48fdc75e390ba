"""The driver's cores, for array code that releases the GIL."""

import operator
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import reduce

import numpy as np

from sparkfsm.numerics.arrays import Floats
from sparkfsm.numerics.linear import Operator, Sparse
from sparkfsm.system.machine import allowed_cores

_ROWS = 65_536  # of a slice: some milliseconds of work, on temporaries that stay in the cache
_PARTS = 4  # of a long sum. Each has a result of its own, and a fixed number gives the same rounding on any machine.


def by_rows(function: Callable[[slice], Floats], count: int) -> Floats:
    """`function(slice(0, count))`, where each row is independent of the others."""
    if count <= _ROWS:
        return function(slice(0, count))
    with ThreadPoolExecutor(allowed_cores()) as pool:
        return np.concatenate(list(pool.map(function, (slice(at, at + _ROWS) for at in range(0, count, _ROWS)))))


def summed(function: Callable[[slice], Floats], count: int) -> Floats:
    """`function(slice(0, count))`, where that is a sum of so many terms. It must return a new array."""
    if count <= _PARTS * _ROWS:
        return function(slice(0, count))
    parts = (slice(count * nth // _PARTS, count * (nth + 1) // _PARTS) for nth in range(_PARTS))
    with ThreadPoolExecutor(allowed_cores()) as pool:
        return reduce(operator.iadd, pool.map(function, parts))


def product_with(matrix: Sparse) -> Operator:
    """`matrix.dot`, for a CSR matrix that is used many times."""
    count = matrix.shape[0]
    bands = {at: matrix[at : at + _ROWS] for at in range(0, max(count, 1), _ROWS)}
    return lambda x: by_rows(lambda rows: np.asarray(bands[rows.start] @ x), count)
