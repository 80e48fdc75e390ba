"""A tile of the true orthophoto. Each cell takes its colour from the photo that sees it from most nearly above.

A weight depends only on the place, and not on the tile, so tiles meet without a seam.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import cv2
import numpy as np

from sparkfsm.dense.exposure import STRIDE, gains_of, read_photos
from sparkfsm.dense.heights import bridged, fill_margin
from sparkfsm.dense.sight import SPECK_CELLS, Thumbnail, sight_costs, unseen
from sparkfsm.dense.tiles import Surface
from sparkfsm.formats.photos.resampling import remapped
from sparkfsm.geometry.numerics.arrays import Bytes, Floats, Ints

_FEATHER = 0.03  # Photos whose costs differ by less are blended, which is over about 2% of the flying height.
_BORDER = SPECK_CELLS  # What a tile's outer cells become depends on this many cells beyond it.


def paint(
    stored: Surface,
    step: int,
    photos: Sequence[Thumbnail],
    camera_rows: Ints,
    exposure: Floats,
    read_photo: Callable[[int], Bytes],
) -> Bytes:
    """The tile's pixels (side * step, side * step, 4): red, green, blue, and an alpha of 0 where no photo sees them.

    `stored` has a margin of a whole tile; what stands more than half a tile away is taken to hide nothing. `step` is
    the number of pixels along a cell, `exposure` is from `solve_exposure`, and `read_photo` gives a view's photo.
    """
    surface = bridged(stored).with_margin(stored.side // 2)
    window = surface.window(_BORDER)
    margin = fill_margin(surface.side)
    least = np.full((surface.side + 2 * _BORDER,) * 2, np.inf, np.float32)
    all_costs = sight_costs(surface, window, photos, least, slack=_FEATHER)
    costs = [(photo, cost) for photo, cost in all_costs if np.isfinite(cost).any()]
    # A cell with a height of its own was seen, even if the errors of the surface now hide it.
    seen = np.isfinite(least) & (np.isfinite(stored.with_margin(_BORDER).heights) | ~unseen(least))
    sums = np.zeros((len(least) * step,) * 2 + (4,), np.float32)
    readings = read_photos(surface, margin, photos, camera_rows)
    gains = gains_of(readings, exposure, max(margin // STRIDE - 2, 1)) if costs else {}
    points = _with_wider_rim(surface).points(window, window)
    # This is where each row, or column, of the window lies among the samples of the gains.
    lattice = (np.arange(len(least), dtype=np.float32) - _BORDER + margin - STRIDE // 2) / STRIDE
    for photo, cost in costs:
        weights = (1 - (cost - np.nan_to_num(least, posinf=0)) / np.float32(_FEATHER)).clip(0)
        if not weights.any():
            continue
        rows, columns = _bounding_box(weights > 0)
        gain = remapped(gains[photo.number], np.dstack(np.meshgrid(lattice[columns], lattice[rows])))
        rgb = read_photo(photo.number)
        pixels = photo.view.lens.pixels(photo.view.in_cam(points[rows, columns]), (rgb.shape[1], rgb.shape[0]))
        colors = cv2.cvtColor(remapped(rgb, _enlarged(pixels, step), cv2.INTER_CUBIC), cv2.COLOR_RGB2RGBA)
        factors = np.dstack([gain, np.ones(gain.shape[:2], np.float32)]) * weights[rows, columns, None]
        sums[_in_pixels(rows, step), _in_pixels(columns, step)] += colors * _enlarged(factors, step)
    # The alpha channel has summed 255 times the weights.
    rgba = cv2.convertScaleAbs(sums * (255 / sums[..., 3:].clip(1e-9)))
    is_pixel_seen = seen.repeat(step, 0).repeat(step, 1)
    inner = _in_pixels(slice(_BORDER, -_BORDER), step)
    return np.asarray((rgba * is_pixel_seen[..., None])[inner, inner])


def _with_wider_rim(surface: Surface) -> Surface:
    """The surface grown by one cell, since a pixel in an outermost cell is interpolated towards the next cell."""
    highest = cv2.dilate(np.nan_to_num(surface.heights, nan=-1e9), np.ones((3, 3), np.uint8))
    return replace(surface, heights=np.where(np.isnan(surface.heights), highest, surface.heights))


def _bounding_box(used: Any) -> tuple[slice, slice]:
    """The rows and the columns that hold the flagged cells of a square, with one more on each side."""
    left, top, width, height = cv2.boundingRect(used.view(np.uint8))
    rows = slice(max(top - 1, 0), min(top + height + 1, len(used)))
    columns = slice(max(left - 1, 0), min(left + width + 1, len(used)))
    return rows, columns


def _in_pixels(cells: slice, step: int) -> slice:
    return slice(cells.start * step, cells.stop * step)


def _enlarged(values: Floats, step: int) -> Any:
    return cv2.resize(values, None, fx=step, fy=step, interpolation=cv2.INTER_LINEAR)
