"""Array types, named by what they hold.

A comment gives each array's shape, with N views, C cameras, P points, O observations and E edges.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]  # ids, counts, and rows of other arrays
Flags = NDArray[np.bool_]
Bytes = NDArray[np.uint8]  # colours and descriptors
Positions = Floats  # (..., 3)
Rotations = Floats  # (..., 3, 3)
Lenses = Floats  # (..., LENS_SIZE)
Column = NDArray[Any]  # of a table, whose schema says what it holds


def ceil_div(dividend: Any, divisor: Any) -> Any:
    return -(-dividend // divisor)


def unit_vectors(vectors: Floats) -> Floats:
    """Each row scaled to length 1. A row of zeros stays zero."""
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-300))
