"""A coarse grid over a photo, by which keypoints are counted or spread evenly."""

import numpy as np

from sparkfsm.geometry.numerics.arrays import Floats, Ints


def grid_cells(pixels: Floats, sizes: Ints, side: int) -> Ints:
    """The cell of each pixel (n, 2), numbered row by row, when its photo is cut into `side` x `side` cells.

    `sizes` (n, 2) has each photo's width and height. A pixel outside its photo gets the nearest cell.
    """
    columns, rows = (pixels * side / sizes).astype(np.int64).clip(0, side - 1).T
    return np.asarray(rows * side + columns)
