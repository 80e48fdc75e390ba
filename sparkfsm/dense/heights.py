"""From points to a tile of the surface model: the top of each cell, cleaned, with its gaps closed and its terrain."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np
import shapely

from sparkfsm.dense.filling import faded, grown, opened
from sparkfsm.dense.overview import PIT_M, Overview
from sparkfsm.dense.terrain import ABOVE_GROUND_M, slopes
from sparkfsm.dense.tiles import Surface
from sparkfsm.geometry.numerics.arrays import Bytes, Flags, Floats, Positions
from sparkfsm.geometry.numerics.kernels import kernel

MARGIN = 32  # What a cell becomes depends on those within this many. No tile is narrower.
MIN_ISLAND = 250  # Heights that lie apart from all others are taken for strays if they cover fewer cells.
_TOP_CELLS = 2  # The points within this many cells' width of the highest are averaged.
_FADE_LEVELS = 3  # A gap passes from its rim's heights to the overview's within about one of the overview's cells.
_NARROW = 6  # A gap that holds no disc of this radius, in cells, is the foot of a wall if its rim has a step.
_STEP_CELLS = 16  # A rim has a step if it rises by this many cells' width across such a gap.


@dataclass(frozen=True)
class Finished:
    """A tile's layers (n, n), with NaN or 0 outside the site."""

    surface: Surface
    terrain: Floats
    is_measured: Flags  # The other heights are interpolated.
    visits: Bytes  # that which each cell is of


def measured_heights(blank: Surface, xyz: Positions) -> Surface:
    """The heights that the points give, with NaN in the gaps. Points outside the tile and its margin are ignored."""
    heights = _top_heights(blank, xyz)
    near_a_height = cv2.dilate(np.isfinite(heights).view(np.uint8), np.ones((3, 3), np.uint8))
    _, islands, statistics, _ = cv2.connectedComponentsWithStats(near_a_height)
    heights[(statistics[:, cv2.CC_STAT_AREA] < MIN_ISLAND)[np.asarray(islands, int)]] = np.nan
    # The filter grows the known area, which is to close only the gaps between neighbouring points.
    is_wide_gap = opened(np.isnan(heights), 2)
    return replace(blank, heights=np.where(is_wide_gap, np.nan, median_filtered(median_filtered(heights))))


def finished(measured: Surface, overview: Overview, boundary: shapely.Geometry | None, visit: int) -> Finished | None:
    """One visit's tile without its margin, or None if it lies outside the site."""
    inside = overview.over(measured, overview.inside) > 0.5
    if boundary is not None:
        shapely.prepare(boundary)
        x, y, _ = np.moveaxis(measured.points(slice(None), slice(None)), 2, 0)
        inside &= shapely.contains_xy(boundary, x, y)
    window = measured.window(), measured.window()
    if not inside[window].any():
        return None

    ground = overview.over(measured, overview.terrain)
    # On a slope the overview misses the ground by what that rises within one of its cells.
    slack_m = overview.cell_m * slopes(ground, measured.cell_m)
    heights = np.where(measured.heights > ground - PIT_M - 2 * slack_m, measured.heights, np.nan)
    is_measured = np.isfinite(heights)
    is_ground = is_measured & ~grown(heights > ground + ABOVE_GROUND_M + slack_m / 2, 2)
    terrain = np.fmin(ground + faded(np.where(is_ground, heights - ground, np.nan), _FADE_LEVELS), heights)

    base = overview.over(measured, overview.surface)
    smooth = base + faded(heights - base, _FADE_LEVELS)
    heights = np.where(
        is_measured, heights, np.fmax(np.fmin(smooth, _feet_of_walls(heights, measured.cell_m)), terrain)
    )
    heights, terrain = (np.where(inside, each, np.nan).astype(np.float32) for each in (heights, terrain))
    surface = replace(measured, heights=heights).with_margin(0)
    return Finished(surface, terrain[window], (is_measured & inside)[window], (inside * np.uint8(visit))[window])


def newest_over_older(visits: Sequence[Finished]) -> Finished:
    """Each cell from the newest of these, which come from the oldest, that has it."""
    whole, *newer = visits
    for each in newer:
        has = np.isfinite(each.surface.heights)
        whole = Finished(
            replace(each.surface, heights=np.where(has, each.surface.heights, whole.surface.heights)),
            np.where(has, each.terrain, whole.terrain),
            np.where(has, each.is_measured, whole.is_measured),
            np.where(has, each.visits, whole.visits),
        )
    return whole


def _feet_of_walls(heights: Floats, cell_m: float) -> Floats:
    """The low side's height in each narrow gap at a step, which is ground that the high side hides; NaN elsewhere."""
    gaps = np.isnan(heights)
    window = np.ones((4 * _NARROW + 1,) * 2, np.uint8)
    rims = np.where(grown(gaps, 2), heights, np.nan)
    lowest, highest = (sign * cv2.erode(np.nan_to_num(sign * rims, nan=np.inf), window) for sign in (1, -1))
    is_narrow = gaps & ~grown(opened(gaps, _NARROW), _NARROW)
    return np.where(is_narrow & (highest > lowest + _STEP_CELLS * cell_m), lowest, np.nan)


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
