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
from sparkfsm.dense.pictures import remapped
from sparkfsm.dense.sight import SPECK_CELLS, Thumbnail, sight_costs, unseen
from sparkfsm.dense.tiles import Surface
from sparkfsm.numerics.arrays import Bytes, Floats, Ints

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
    """(side * step, side * step, 4) red, green, blue, and an alpha that is 0 where no photo sees the cell.

    The surface has a margin of a whole tile. What stands more than half a tile away is taken to hide nothing.
    """
    surface = bridged(stored).with_margin(stored.side // 2)
    window, margin = surface.window(_BORDER), fill_margin(surface.side)
    least = np.full((surface.side + 2 * _BORDER,) * 2, np.inf, np.float32)
    costs = [each for each in sight_costs(surface, window, photos, least, _FEATHER) if np.isfinite(each[1]).any()]
    # A cell with a height of its own was seen, even if the errors of the surface now hide it.
    seen = np.isfinite(least) & (np.isfinite(stored.with_margin(_BORDER).heights) | ~unseen(least))
    sums = np.zeros((len(least) * step,) * 2 + (4,), np.float32)
    readings = read_photos(surface, margin, photos, camera_rows)
    gains = gains_of(readings, exposure, max(margin // STRIDE - 2, 1)) if costs else {}
    points = _with_wider_rim(surface).points(window, window)
    lattice = (np.arange(len(least), dtype=np.float32) - _BORDER + margin - STRIDE // 2) / STRIDE
    for photo, cost in costs:
        weights = (1 - (cost - np.nan_to_num(least, posinf=0)) / np.float32(_FEATHER)).clip(0)
        if weights.any():
            rows, columns = _extent(weights > 0)
            gain = remapped(gains[photo.number], np.dstack(np.meshgrid(lattice[columns], lattice[rows])))
            rgb = read_photo(photo.number)
            pixels = photo.view.lens.pixels(photo.view.in_cam(points[rows, columns]), (rgb.shape[1], rgb.shape[0]))
            colors = cv2.cvtColor(remapped(rgb, _finer(pixels, step), cv2.INTER_CUBIC), cv2.COLOR_RGB2RGBA)
            factors = np.dstack([gain, np.ones(gain.shape[:2], np.float32)]) * weights[rows, columns, None]
            sums[_in_pixels(rows, step), _in_pixels(columns, step)] += colors * _finer(factors, step)
    rgba = cv2.convertScaleAbs(sums * (255 / sums[..., 3:].clip(1e-9)))
    inner = _in_pixels(slice(_BORDER, -_BORDER), step)
    return np.asarray((rgba * seen.repeat(step, 0).repeat(step, 1)[..., None])[inner, inner])


def _with_wider_rim(surface: Surface) -> Surface:
    """A pixel in the outermost cell is interpolated towards the next one, which must then have a height."""
    highest = cv2.dilate(np.nan_to_num(surface.heights, nan=-1e9), np.ones((3, 3), np.uint8))
    return replace(surface, heights=np.where(np.isnan(surface.heights), highest, surface.heights))


def _extent(used: Any) -> tuple[slice, slice]:
    left, top, width, height = cv2.boundingRect(used.view(np.uint8))
    rows, columns = (
        slice(max(first - 1, 0), min(first + count + 1, len(used))) for first, count in ((top, height), (left, width))
    )
    return rows, columns


def _in_pixels(cells: slice, step: int) -> slice:
    return slice(cells.start * step, cells.stop * step)


def _finer(values: Floats, step: int) -> Any:
    return cv2.resize(values, None, fx=step, fy=step, interpolation=cv2.INTER_LINEAR)
