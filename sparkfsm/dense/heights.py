"""From points to a surface model: the top of each cell, cleaned, with its gaps closed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cv2
import numpy as np

from sparkfsm.dense.sight import HIDDEN, SPECK_CELLS, Thumbnail, sight_costs, unseen
from sparkfsm.dense.tiles import Surface
from sparkfsm.geometry.numerics.arrays import Flags, Floats, Positions
from sparkfsm.geometry.numerics.kernels import kernel

_TOP_CELLS = 2  # The points within this many cells' width of the highest are averaged.
MIN_ISLAND = 250  # Heights that lie apart from all others are taken for strays if they cover fewer cells.
_NEIGHBOURHOOD = np.ones((3, 3), np.uint8)
_RIM = np.ones((5, 5), np.uint8)  # The cells within this window of a gap are its rim.
_STEP_REACH = 16  # A rim has a step if, within this many cells, it rises more steeply than `_STEP_SLOPE`.
_STEP_SLOPE = 1.0
_COARSE = 8  # Wide gaps are bridged on a grid whose cells are this much larger.


def fill_margin(side: int) -> int:
    """The margin that a tile needs, in cells. A gap is closed if it is no wider than this."""
    return side // 4


def surface_of(blank: Surface, xyz: Positions, photos: Sequence[Thumbnail]) -> Surface:
    """Fills the tile `blank` with heights from the points, of which those outside it are ignored.

    A gap is interpolated, but stays open where none of the photos could see the interpolated surface.
    """
    measured = _top_heights(blank, xyz)
    near_a_height = cv2.dilate(np.isfinite(measured).view(np.uint8), _NEIGHBOURHOOD)
    _, islands, statistics, _ = cv2.connectedComponentsWithStats(near_a_height)
    is_stray = statistics[:, cv2.CC_STAT_AREA] < MIN_ISLAND
    measured[is_stray[np.asarray(islands, int)]] = np.nan
    if np.isnan(measured[blank.window(), blank.window()]).all():
        return blank
    wanted = _closed(np.isfinite(measured), blank.margin // 2)
    heights = median_filtered(median_filtered(measured))
    gaps = wanted & np.isnan(heights)
    if gaps.any():
        heights[gaps] = _filled(_lowered_at_steps(heights, _STEP_REACH, blank.cell_m))[gaps]
    heights[~wanted] = np.nan
    surface = replace(blank, heights=heights)
    window = blank.window(SPECK_CELLS)
    # Only the interpolated cells need a photo, and with this slack the search for each ends at the first that sees it.
    least = np.where(np.isnan(measured[window, window]), np.float32(np.inf), np.float32(0))
    for _ in sight_costs(surface, window, photos, least, slack=-HIDDEN / 2):
        pass  # Each step lowers `least`.
    heights[window, window][unseen(least)] = np.nan
    return surface


def bridged(surface: Surface) -> Surface:
    """The surface with a smooth patch over each gap that is no wider than its margin, such as water or a wood.

    A patch is too rough to be given out as heights, but it is enough to lay photos on.
    """
    coarse = _halved(_halved(_halved(surface.heights)))
    wanted = _closed(np.isfinite(coarse), surface.margin // 2 // _COARSE)
    size = surface.heights.shape
    # The coarse cells at the outline reach beyond the heights, so the outermost are left out.
    inner = cv2.resize(cv2.erode(wanted.astype(np.float32), _RIM), size, interpolation=cv2.INTER_LINEAR) > 0.5
    gaps = inner & np.isnan(surface.heights)
    if not gaps.any() or np.isfinite(coarse).all():
        return surface
    rims = _lowered_at_steps(coarse, _STEP_REACH // 2, _COARSE * surface.cell_m)
    smooth = cv2.resize(_filled(rims), size, interpolation=cv2.INTER_LINEAR)
    return replace(surface, heights=np.where(gaps, smooth, surface.heights))


def _top_heights(blank: Surface, xyz: Positions) -> Floats:
    """The mean height of the topmost points in each cell, or NaN for a cell without points."""
    side = len(blank.heights)
    columns = np.floor((xyz[:, 0] - blank.west) / blank.cell_m)
    rows = np.floor((blank.north - xyz[:, 1]) / blank.cell_m)
    inside = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) < side)
    cells = (rows * side + columns)[inside].astype(np.int64)
    z = xyz[inside, 2]
    highest = np.full(side * side, -np.inf)
    np.maximum.at(highest, cells, z)
    top = z >= highest[cells] - _TOP_CELLS * blank.cell_m
    sums = np.bincount(cells, z * top, side * side)
    counts = np.bincount(cells, top, side * side)
    return np.where(counts > 0, sums / counts.clip(1), np.nan).astype(np.float32).reshape(side, side)


def _closed(known: Flags, radius: int) -> Flags:
    """The morphological closing by a disc. It takes in holes and bays, and does not grow the outline."""
    far = cv2.distanceTransform((~known).view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE) > radius
    return np.asarray(cv2.distanceTransform((~far).view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE) > radius) | known


@kernel
def median_filtered(heights: Floats) -> Floats:
    """The lower median of the known heights in each 3 x 3 window. So the known area also grows by a cell."""
    medians = np.full_like(heights, np.nan)
    ordered = np.empty(9, np.float32)
    for row in range(1, heights.shape[0] - 1):
        for column in range(1, heights.shape[1] - 1):
            count = 0
            for nth in range(9):
                height = heights[row + nth // 3 - 1, column + nth % 3 - 1]
                if not np.isnan(height):
                    # This is an insertion sort without branches.
                    for place in range(count):
                        lower = min(ordered[place], height)
                        height = max(ordered[place], height)
                        ordered[place] = lower
                    ordered[count] = height
                    count += 1
            if count:
                medians[row, column] = ordered[(count - 1) // 2]
    return medians


def _lowered_at_steps(heights: Floats, reach: int, cell_m: float) -> Floats:
    """The heights of the gaps' rims, and NaN elsewhere. At a step, the high side takes the height of the low side.

    A gap at a step is most often ground that the high side hides, so it should be closed at the ground's height.
    """
    is_rim = np.isfinite(heights) & (cv2.dilate(np.isnan(heights).view(np.uint8), _RIM) > 0)
    window = np.ones((2 * reach + 1,) * 2, np.uint8)
    lowest = cv2.erode(np.where(is_rim, heights, np.finfo(np.float32).max), window)
    is_above_step = heights - lowest > _STEP_SLOPE * reach * cell_m
    return np.where(is_rim, np.where(is_above_step, lowest, heights), np.nan)


def _filled(heights: Floats) -> Floats:
    """Each missing height is taken from a pyramid of means, at the finest level that has one (push-pull)."""
    known = np.isfinite(heights)
    if known.all() or len(heights) % 2:
        return np.where(known, heights, np.nanmean(heights))
    coarser = cv2.resize(_filled(_halved(heights)), heights.shape, interpolation=cv2.INTER_LINEAR)
    return np.where(known, heights, coarser)


def _halved(heights: Floats) -> Floats:
    """The mean of the known heights in each square of four."""
    known = np.isfinite(heights)
    half = (len(heights) // 2,) * 2
    sums: Any = cv2.resize(np.where(known, heights, 0), half, interpolation=cv2.INTER_AREA)
    shares: Any = cv2.resize(known.astype(np.float32), half, interpolation=cv2.INTER_AREA)
    return np.where(shares > 0, sums / shares.clip(1e-6), np.nan)
