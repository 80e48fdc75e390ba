"""Rasters against the rendered town that they show."""

from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.windows import Window

from benchmarks.dense.hills import Hills
from benchmarks.dense.worlds import ORIGIN, World
from sparkfsm.geometry.numerics.arrays import Flags, Floats

_TARGET_REACH_PX = 12
_GROUND_M = 0.3  # A point so near the true ground is a point of the ground.


def cells_of(path: Path) -> tuple[Floats, Floats, Any]:
    """The x (n,), the y (m, 1) and the masked heights (m, n) of a raster's cells, in the world's frame."""
    with rasterio.open(path) as raster:
        heights, place = raster.read(1, masked=True), raster.transform
    x = place.c + place.a * (np.arange(heights.shape[1]) + 0.5) - ORIGIN[0]
    y = place.f + place.e * (np.arange(heights.shape[0])[:, None] + 0.5) - ORIGIN[1]
    return x, y, heights - ORIGIN[2]


def terrain_shares(world: Hills, dtm: Path) -> tuple[float, float]:
    """The share of the open ground within 3 ground pixels, and that of the covered ground within 1 m."""
    x, y, heights = cells_of(dtm)
    errors_m = np.abs(heights - world.ground(x, y))
    is_open = world.heights(x, y) == world.ground(x, y)
    return float(np.mean(errors_m[is_open] < 3 * world.ground_pixel_m)), float(np.mean(errors_m[~is_open] < 1))


def class_errors(world: Hills, xyz: Floats, is_ground: Flags) -> tuple[float, float, float]:
    """The shares of the ground that is missed, of the rest that is taken for it, and of all points that are wrong."""
    is_true = np.abs(xyz[:, 2] - world.ground(xyz[:, 0], xyz[:, 1])) < _GROUND_M
    return (
        float(np.mean(~is_ground[is_true])),
        float(np.mean(is_ground[~is_true])),
        float(np.mean(is_ground != is_true)),
    )


def height_errors_px(world: World, dsm: Path) -> tuple[Floats, float]:
    """The errors of all cells that have a height, in ground pixels; and their share of those below the flight."""
    x, y, heights = cells_of(dsm)
    low, high = world.scene.centers.min(0), world.scene.centers.max(0)
    below = (x > low[0]) & (x < high[0]) & (y > low[1]) & (y < high[1])
    errors = np.abs(heights - world.heights(x, y)).compressed()
    return errors / world.ground_pixel_m, float(np.mean(~np.ma.getmaskarray(heights)[below]))


def target_errors_px(world: World, orthophoto: Path) -> Floats:
    """From each target's place to the centroid of the red around it; infinite if there is none."""
    errors = []
    with rasterio.open(orthophoto) as raster:
        reach = round(_TARGET_REACH_PX * world.ground_pixel_m / raster.res[0])
        for place in world.targets[:, :2] + ORIGIN[:2]:
            top, left = np.array(raster.index(*place)) - reach
            red, green, *_ = raster.read(window=Window(left, top, 2 * reach, 2 * reach)).astype(int)
            rows, columns = np.nonzero(red > 2 * green + 20)
            found = raster.xy(top + rows.mean(), left + columns.mean()) if len(rows) else np.inf
            errors.append(np.linalg.norm(found - place) / world.ground_pixel_m)
    return np.array(errors)
