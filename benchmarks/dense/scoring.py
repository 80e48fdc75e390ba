"""Rasters against the rendered town that they show."""

from pathlib import Path

import numpy as np
import rasterio
from rasterio.windows import Window

from benchmarks.dense.worlds import ORIGIN, World
from sparkfsm.geometry.numerics.arrays import Floats

_TARGET_REACH_PX = 12


def height_errors_px(world: World, dsm: Path) -> tuple[Floats, float]:
    """The errors of all cells that have a height, in ground pixels; and their share of those below the flight."""
    with rasterio.open(dsm) as raster:
        heights, place = raster.read(1, masked=True), raster.transform
    x = place.c + place.a * (np.arange(heights.shape[1]) + 0.5) - ORIGIN[0]
    y = place.f + place.e * (np.arange(heights.shape[0])[:, None] + 0.5) - ORIGIN[1]
    low, high = world.scene.centers.min(0), world.scene.centers.max(0)
    below = (x > low[0]) & (x < high[0]) & (y > low[1]) & (y < high[1])
    errors = np.abs(heights - ORIGIN[2] - world.heights(x, y)).compressed()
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
