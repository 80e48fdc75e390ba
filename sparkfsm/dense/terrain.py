"""The ground under a surface, by the simple morphological filter (Pingel et al. 2013).

An opening takes off whatever is narrower than its window, and leaves a slope as it is. What a slightly wider window
takes off at once, and by more than a hill could rise, stands on the ground.
"""

from typing import Any

import cv2
import numpy as np
from scipy import ndimage

from sparkfsm.dense.filling import grown, membrane
from sparkfsm.geometry.numerics.arrays import Bytes, Flags, Floats

NEVER_CLASSIFIED, NOT_GROUND, GROUND, LOW_NOISE = 0, 1, 2, 7  # as LAS numbers them
ABOVE_GROUND_M = 0.3  # Grass, kerbs and the noise of the heights stay below this.
_WIDEST_M = 60.0  # A wider building is taken for ground.
_SLOPE = 0.15  # A hilltop is no steeper than this, as seen from the window's edge.
_ROUGH = 0.1  # Bare ground differs from the mean of the cells round it by less than this share of a cell's width.
_CLEARING_CELLS = 200  # A smaller smooth patch may be the top of a crown.
_TREE_M = 2.0  # Nothing lower is taken for a canopy.
_CROWN_CELLS = 6
_EDGE_M = 5.0  # A wood reaches its height within this distance, and a crown's, of the open ground.
_REPOSE = 0.7  # Loose earth lies no steeper: 35 degrees.
_FINEST_M = 0.6  # Finer cells would only take more openings.


def ground_cells(lowest: Floats, cell_m: float) -> Flags:
    """Flags the cells whose lowest height is that of the ground. `lowest` has NaN where nothing was measured."""
    pool = max(int(_FINEST_M / cell_m), 1)
    window = np.ones((pool, pool), np.uint8)
    pooled = cv2.erode(np.nan_to_num(lowest, nan=np.inf), window, anchor=(0, 0))[::pool, ::pool]
    is_known = pooled < np.finfo(np.float32).max
    surface = membrane(np.where(is_known, pooled, np.nan))
    is_object = np.zeros(surface.shape, bool)
    widest = int(_WIDEST_M / 2 / (pool * cell_m)) + 1
    # The slope goes on beyond the edge, or else an opening would take off its upper end.
    last = np.pad(surface, widest, "reflect", reflect_type="odd")
    for radius in range(1, widest + 1):
        opened: Any = cv2.morphologyEx(last, cv2.MORPH_OPEN, np.ones((2 * radius + 1,) * 2, np.uint8))
        is_object |= (last - opened)[widest:-widest, widest:-widest] > ABOVE_GROUND_M + _SLOPE * radius * pool * cell_m
        last = opened
    is_clear = ~is_object.repeat(pool, 0).repeat(pool, 1)[: len(lowest), : lowest.shape[1]]
    return np.asarray(is_clear & np.isfinite(lowest))


def woods(lowest: Floats, middle: Floats, is_ground: Flags, cell_m: float) -> Flags:
    """Flags the canopy of woods that no opening takes off, since they are too wide or reach the site's border.

    A wood is rough, and its edge rises from the open ground more steeply than earth can lie.
    """
    roughness = np.abs(middle - cv2.blur(membrane(middle), (3, 3)))
    is_smooth = cv2.blur((roughness < _ROUGH * cell_m).astype(np.float32), (5, 5)) > 0.75
    clearings = ndimage.label(is_ground & is_smooth)[0]
    is_open = (clearings > 0) & (np.bincount(clearings.ravel())[clearings] >= _CLEARING_CELLS)
    if not is_open.any():
        return is_open
    above_m = lowest - membrane(np.where(is_open, middle, np.nan))
    is_raised = (above_m > _TREE_M) & ~is_open
    # The gaps in a canopy belong to it, so that all of a wood is judged by its one edge.
    parts, count = ndimage.label(~grown(~grown(is_raised, _CROWN_CELLS), _CROWN_CELLS - 1) & ~is_open)
    distances_m = cell_m * ndimage.distance_transform_edt(~is_open)
    is_edge = is_raised & (distances_m < _EDGE_M + _CROWN_CELLS * cell_m)
    votes = np.bincount(parts[is_edge], np.where(above_m > _REPOSE * distances_m, 1, -1)[is_edge], count + 1)
    return np.asarray(is_raised & (votes >= 0)[parts])


def slopes(heights: Floats, cell_m: float) -> Floats:
    """The rise over the run."""
    across, down = (cv2.Sobel(heights, -1, dx, 1 - dx, scale=1 / (8 * cell_m)) for dx in (1, 0))
    return np.asarray(np.hypot(across, down))


def point_classes(above_m: Floats, cell_m: float) -> Bytes:
    """The LAS class of points that are so far above the terrain. On coarse cells the points scatter more widely."""
    limit_m = max(ABOVE_GROUND_M, 2 * cell_m)
    kinds = [above_m > limit_m, above_m >= -limit_m, above_m < -limit_m]
    return np.select(kinds, [NOT_GROUND, GROUND, LOW_NOISE], NEVER_CLASSIFIED).astype(np.uint8)
