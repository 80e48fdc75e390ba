"""From points to a surface model: the top of each cell, cleaned, with its gaps closed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cv2
import numpy as np

from sparkfsm.dense.sight import HIDDEN, Thumbnail, sight_costs
from sparkfsm.dense.tiles import Surface
from sparkfsm.numerics.arrays import Flags, Floats, Positions
from sparkfsm.numerics.kernels import kernel

_TOP_CELLS = 2  # The points within this many cells' width of the highest are averaged.
_CROWD = 9, 9  # A height is dropped as a stray if too few cells of such a window have one.
_MIN_CROWD = 0.1
_RIM = np.ones((5, 5), np.uint8)
_SPECK = np.ones((7, 7), np.uint8)  # A hidden patch that is narrower lies within the error of the surface.


def fill_margin(side: int) -> int:
    """The margin that a tile needs, in cells. A gap is closed if it is no wider than this."""
    return side // 4


def surface_of(blank: Surface, xyz: Positions, photos: Sequence[Thumbnail]) -> Surface:
    """The points may lie anywhere. A gap stays open where none of the photos sees what would close it."""
    measured = _tops(blank, xyz)
    measured[cv2.blur(np.isfinite(measured).astype(np.float32), _CROWD) < _MIN_CROWD] = np.nan
    wanted = _closed(np.isfinite(measured), blank.margin // 2)
    heights = _medians(_medians(measured))
    gaps = wanted & np.isnan(heights)
    if gaps.any():
        # A gap at a step is most often the low side, which the high side hid from some of the photos.
        rims = cv2.erode(np.nan_to_num(heights, nan=np.finfo(np.float32).max), _RIM)
        heights[gaps] = _spread(np.where(np.isnan(heights), np.nan, rims))[gaps]
    heights[~wanted] = np.nan
    surface, window = replace(blank, heights=heights), blank.window(len(_SPECK))
    costs = np.where(np.isnan(measured[window, window]), np.float32(np.inf), np.float32(0))
    for _ in sight_costs(surface, window, photos, costs, -HIDDEN / 2):
        pass
    hidden = cv2.morphologyEx((costs > HIDDEN / 2).view(np.uint8), cv2.MORPH_OPEN, _SPECK) > 0
    heights[window, window][hidden | np.isinf(costs)] = np.nan
    return surface


def _tops(blank: Surface, xyz: Positions) -> Floats:
    side = len(blank.heights)
    columns, rows = (
        np.floor((xyz[:, 0] - blank.west) / blank.cell_m),
        np.floor((blank.north - xyz[:, 1]) / blank.cell_m),
    )
    inside = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) < side)
    cells, z = (rows * side + columns)[inside].astype(np.int64), xyz[inside, 2]
    highest = np.full(side * side, -np.inf)
    np.maximum.at(highest, cells, z)
    top = z >= highest[cells] - _TOP_CELLS * blank.cell_m
    sums, counts = np.bincount(cells, z * top, side * side), np.bincount(cells, top, side * side)
    return np.where(counts > 0, sums / counts.clip(1), np.nan).astype(np.float32).reshape(side, side)


def _closed(known: Flags, radius: int) -> Flags:
    """The morphological closing by a disc. It takes in holes and bays, and does not grow the outline."""
    far = cv2.distanceTransform((~known).view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE) > radius
    return np.asarray(cv2.distanceTransform((~far).view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE) > radius) | known


@kernel
def _medians(heights: Floats) -> Floats:
    """The lower median of the known heights among each cell and its eight neighbours. So they also grow by a cell."""
    medians, ordered = np.full_like(heights, np.nan), np.empty(9, np.float32)
    for row in range(1, heights.shape[0] - 1):
        for column in range(1, heights.shape[1] - 1):
            count = 0
            for nth in range(9):
                height = heights[row + nth // 3 - 1, column + nth % 3 - 1]
                if not np.isnan(height):
                    for place in range(count):
                        ordered[place], height = min(ordered[place], height), max(ordered[place], height)
                    ordered[count], count = height, count + 1
            if count:
                medians[row, column] = ordered[(count - 1) // 2]
    return medians


def _spread(heights: Floats) -> Floats:
    """Each missing height is taken from a pyramid of means, at the finest level that has one (push-pull)."""
    known = np.isfinite(heights)
    if known.all() or len(heights) % 2:
        return np.where(known, heights, np.nanmean(heights))
    half = (len(heights) // 2,) * 2
    sums: Any = cv2.resize(np.nan_to_num(heights), half, interpolation=cv2.INTER_AREA)
    shares: Any = cv2.resize(known.astype(np.float32), half, interpolation=cv2.INTER_AREA)
    coarse = _spread(np.where(shares > 0, sums / shares.clip(1e-6), np.nan))
    return np.where(known, heights, cv2.resize(coarse, heights.shape, interpolation=cv2.INTER_LINEAR))
