"""A tile of the true orthophoto. Each cell takes its colour from the photo that sees it from most nearly above.

A weight depends only on the place, and not on the tile, so tiles meet without a seam.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import cv2
import numpy as np

from sparkfsm.dense.exposure import STRIDE, gains_of, oddities, read_photos
from sparkfsm.dense.filling import membrane
from sparkfsm.dense.sight import SPECK_CELLS, Ground, Thumbnail, sight_costs, unseen
from sparkfsm.dense.tiles import Surface
from sparkfsm.formats.photos.resampling import remapped
from sparkfsm.geometry.numerics.arrays import Column, Floats, Ints

_FEATHER = 0.03  # Photos whose costs differ by less are blended, which is over about 2% of the flying height.
_ODD_COST = 1.0  # This outweighs any angle, so a thing that only one photo shows is neither shown nor cut by a seam.
_BORDER = SPECK_CELLS  # What a tile's outer cells become depends on this many cells beyond it.


def near_margin(side: int) -> int:
    """The margin of a tile, in cells, over which its photos are compared."""
    return side // 4


def paint(
    ground: Ground,
    step: int,
    photos: Sequence[Thumbnail],
    camera_rows: Ints,
    exposure: Floats | None,
    read_photo: Callable[[int], Column],
) -> Floats:
    """The tile's pixels (side * step, side * step, channels), with NaN outside the site.

    What stands beyond the margin of `ground` is taken to hide nothing. `step` is the number of pixels along a cell,
    and `read_photo` gives a view's photo. `exposure` is from `solve_exposure`; without it, values stay as they are.
    """
    surface = ground.surface
    window = surface.window(_BORDER)
    margin = near_margin(surface.side)
    least = np.full((surface.side + 2 * _BORDER,) * 2, np.inf, np.float32)
    # This is where each row, or column, of the window lies among the samples of the readings.
    along = (np.arange(len(least), dtype=np.float32) - _BORDER + margin - STRIDE // 2) / STRIDE
    lattice = np.dstack(np.meshgrid(along, along))
    gains = {}
    penalties = {}
    if exposure is not None and (readings := read_photos(ground, margin, photos, camera_rows)):
        gains = gains_of(readings, exposure, max(margin // STRIDE - 2, 1))
        penalties = {
            view: _ODD_COST * remapped(odd, lattice) for view, odd in oddities(readings, gains).items() if odd.any()
        }

    costs = [
        each for each in sight_costs(ground, window, photos, least, _FEATHER, penalties) if np.isfinite(each[1]).any()
    ]
    points = _with_wider_rim(surface).points(window, window)
    totals = np.zeros((len(least) * step,) * 2, np.float32)
    sums = totals[..., None].copy()
    for photo, cost in costs:
        weights = (1 - (cost - np.nan_to_num(least, posinf=0)) / np.float32(_FEATHER)).clip(0)
        if not weights.any():
            continue
        rows, columns = _bounding_box(weights > 0)
        values = read_photo(photo.number)
        pixels = photo.view.lens.pixels(photo.view.in_cam(points[rows, columns]), (values.shape[1], values.shape[0]))
        colors = np.atleast_3d(remapped(values, _enlarged(pixels, step), cv2.INTER_CUBIC))
        factors = weights[rows, columns, None] * (remapped(gains[photo.number], lattice[rows, columns]) if gains else 1)
        sums = sums if sums.shape[2] == colors.shape[2] else sums.repeat(colors.shape[2], axis=2)
        own = _in_pixels(rows, step), _in_pixels(columns, step)
        sums[own] += colors * np.atleast_3d(_enlarged(factors, step))
        totals[own] += _enlarged(weights[rows, columns], step)

    values = sums / totals.clip(1e-9)[..., None]
    is_inside = np.isfinite(surface.heights[window, window])
    if (is_unseen := unseen(least) & is_inside).any():
        values = _with_colors_of_rim(values, is_unseen, np.isfinite(least), step)
    values[~is_inside.repeat(step, 0).repeat(step, 1)] = np.nan
    inner = _in_pixels(slice(_BORDER, -_BORDER), step)
    return np.asarray(values[inner, inner])


def _with_colors_of_rim(values: Floats, is_unseen: Column, is_painted: Column, step: int) -> Floats:
    """Ground that no photo shows takes the colours round it, and not those of what hides it."""
    cells = np.atleast_3d(cv2.resize(values, is_unseen.shape, interpolation=cv2.INTER_AREA))
    known = (is_painted & ~is_unseen)[..., None]
    filled = np.dstack([membrane(layer) for layer in np.moveaxis(np.where(known, cells, np.nan), 2, 0)])
    return np.where(
        is_unseen.repeat(step, 0).repeat(step, 1)[..., None], np.atleast_3d(_enlarged(filled, step)), values
    )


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
