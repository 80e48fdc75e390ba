"""Lines of equal height through a raster."""

from typing import Any

import contourpy
import cv2
import numpy as np
import shapely

from sparkfsm.dense.filling import membrane
from sparkfsm.geometry.numerics.arrays import Column, Floats

_MOST_LEVELS = 30  # A map with more is hard to read.
_LEAST_CELLS = 3  # Heights are good to about a cell, and an interval is customarily three times their error.
_SHORTEST_CELLS = 12  # A shorter line goes round a bump that is within the noise.
_SIMPLIFIED_CELLS = 0.1


def round_interval(span: float, cell: float) -> float:
    """1, 2 or 5 times a power of ten, for heights that span so much on cells of this size."""
    least = max(span / _MOST_LEVELS, _LEAST_CELLS * cell)
    sizes = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(least))
    return float(sizes[sizes >= least][0])


def contour_lines(heights: Floats, west: float, north: float, cell: float, interval: float) -> tuple[Column, Floats]:
    """The lines at each multiple of `interval`, and the height of each. `heights` has NaN outside the site."""
    lowest = np.nanmin(heights)
    smooth = lowest + cv2.GaussianBlur(membrane((heights - lowest).astype(np.float32)), (0, 0), 1.0).astype(float)
    x, y = west + cell * (np.arange(heights.shape[1]) + 0.5), north - cell * (np.arange(len(heights)) + 0.5)
    generator = contourpy.contour_generator(x, y, np.where(np.isnan(heights), np.nan, smooth), line_type="Separate")
    levels = (interval * np.arange(np.ceil(lowest / interval), np.nanmax(heights) / interval)).round(9)
    found: Any = generator.multi_lines(levels)
    lines = np.array([shapely.LineString(each) for level in found for each in level], object)
    is_long = shapely.length(lines) >= _SHORTEST_CELLS * cell
    return shapely.simplify(lines[is_long], _SIMPLIFIED_CELLS * cell), levels.repeat(list(map(len, found)))[is_long]
