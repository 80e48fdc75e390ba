"""From points to a surface model: the top of each cell, cleaned, with its gaps closed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cv2
import numpy as np

from sparkfsm.dense.sight import HIDDEN, SPECK_CELLS, Thumbnail, sight_costs, unseen
from sparkfsm.dense.tiles import Surface
from sparkfsm.numerics.arrays import Flags, Floats, Positions
from sparkfsm.numerics.kernels import kernel

_TOP_CELLS = 2  # The points within this many cells' width of the highest are averaged.
MIN_ISLAND = 250  # Heights that lie apart from all others are taken for strays if they cover fewer cells.
_NEXT = np.ones((3, 3), np.uint8)
_RIM = np.ones((5, 5), np.uint8)
_STEP_REACH = 16  # A rim has a step if within so many cells it rises more than such a slope would.
_STEP_SLOPE = 1.0
_COARSE = 8  # Wide gaps are bridged on a grid whose cells are this much larger.


def fill_margin(side: int) -> int:
    """The margin that a tile needs, in cells. A gap is closed if it is no wider than this."""
    return side // 4


def surface_of(blank: Surface, xyz: Positions, photos: Sequence[Thumbnail]) -> Surface:
    """The points may lie anywhere. A gap stays open where none of the photos sees what would close it."""
    measured = _tops(blank, xyz)
    _, islands, sizes, _ = cv2.connectedComponentsWithStats(cv2.dilate(np.isfinite(measured).view(np.uint8), _NEXT))
    measured[(sizes[:, cv2.CC_STAT_AREA] < MIN_ISLAND)[np.asarray(islands, int)]] = np.nan
    if np.isnan(measured[blank.window(), blank.window()]).all():
        return blank
    wanted = _closed(np.isfinite(measured), blank.margin // 2)
    heights = _medians(_medians(measured))
    gaps = wanted & np.isnan(heights)
    if gaps.any():
        heights[gaps] = _spread(_lowered_at_steps(heights, _STEP_REACH, blank.cell_m))[gaps]
    heights[~wanted] = np.nan
    surface, window = replace(blank, heights=heights), blank.window(SPECK_CELLS)
    costs = np.where(np.isnan(measured[window, window]), np.float32(np.inf), np.float32(0))
    for _ in sight_costs(surface, window, photos, costs, -HIDDEN / 2):
        pass
    heights[window, window][unseen(costs)] = np.nan
    return surface


def bridged(surface: Surface) -> Surface:
    """With a smooth surface across the gaps that are no wider than its margin, such as water or a wood in the wind.

    That is too rough to be given out as heights, but it is enough to lay photos on.
    """
    coarse = _halved(_halved(_halved(surface.heights)))
    wanted = _closed(np.isfinite(coarse), surface.margin // 2 // _COARSE)
    size = surface.heights.shape
    # The coarse cells at the outline reach beyond the heights, so the outermost are left out.
    inner = cv2.resize(cv2.erode(wanted.astype(np.float32), _RIM), size, interpolation=cv2.INTER_LINEAR) > 0.5
    gaps = inner & np.isnan(surface.heights)
    if not gaps.any() or np.isfinite(coarse).all():
        return surface
    smooth = cv2.resize(
        _spread(_lowered_at_steps(coarse, _STEP_REACH // 2, _COARSE * surface.cell_m)),
        size,
        interpolation=cv2.INTER_LINEAR,
    )
    return replace(surface, heights=np.where(gaps, smooth, surface.heights))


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


def _lowered_at_steps(heights: Floats, reach: int, cell_m: float) -> Floats:
    """A gap at a step is most often ground that the high side hides, so it is closed from the low side of its rim."""
    is_rim = np.isfinite(heights) & (cv2.dilate(np.isnan(heights).view(np.uint8), _RIM) > 0)
    window = np.ones((2 * reach + 1,) * 2, np.uint8)
    lowest = cv2.erode(np.where(is_rim, heights, np.finfo(np.float32).max), window)
    return np.where(is_rim, np.where(heights - lowest > _STEP_SLOPE * reach * cell_m, lowest, heights), np.nan)


def _spread(heights: Floats) -> Floats:
    """Each missing height is taken from a pyramid of means, at the finest level that has one (push-pull)."""
    known = np.isfinite(heights)
    if known.all() or len(heights) % 2:
        return np.where(known, heights, np.nanmean(heights))
    return np.where(
        known, heights, cv2.resize(_spread(_halved(heights)), heights.shape, interpolation=cv2.INTER_LINEAR)
    )


def _halved(heights: Floats) -> Floats:
    """The mean of the known heights in each square of four."""
    known, half = np.isfinite(heights), (len(heights) // 2,) * 2
    sums: Any = cv2.resize(np.where(known, heights, 0), half, interpolation=cv2.INTER_AREA)
    shares: Any = cv2.resize(known.astype(np.float32), half, interpolation=cv2.INTER_AREA)
    return np.where(shares > 0, sums / shares.clip(1e-6), np.nan)
