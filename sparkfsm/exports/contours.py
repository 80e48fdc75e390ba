"""The terrain's contour lines, as GeoJSON, GeoPackage or DXF."""

import re
from functools import partial
from pathlib import PurePosixPath

import numpy as np
import shapely
from pyproj import CRS

from sparkfsm.dense.contours import contour_lines, round_interval
from sparkfsm.errors import InputError
from sparkfsm.exports.output_system import OutputSystem
from sparkfsm.exports.surfaces import surface_layer
from sparkfsm.exports.target import Target
from sparkfsm.exports.warping import Warped
from sparkfsm.geometry.georeferencing.systems import WGS84
from sparkfsm.geometry.numerics.arrays import Floats, ceil_div
from sparkfsm.store.coordinates import is_on_earth, map_frame
from sparkfsm.store.surfaces import TERRAIN
from sparkfsm.store.workspace import Workspace

_DRIVERS = {".geojson": "GeoJSON", ".json": "GeoJSON", ".gpkg": "GPKG", ".dxf": "DXF"}
_POOL = 4  # Lines are drawn on means of so many cells along each side, or else they would follow the noise.
_MOST_CELLS = 4096  # A wider terrain is pooled further, which bounds the driver's memory.
_MOST_LEVELS = 2000
_BYTES_PER_VERTEX = 200


def write(workspace: Workspace, target: Target) -> None:
    import pyogrio  # It brings a GDAL of its own, which takes a moment to load.

    name = PurePosixPath(target.path)
    if (driver := _DRIVERS.get(name.suffix.lower())) is None:
        raise InputError(f"The name of contours must end in .geojson, .gpkg or .dxf, and {name.name} does not.")
    grid = surface_layer(workspace, target, TERRAIN)
    pool = max(_POOL, ceil_div(max(grid.width, grid.height), _MOST_CELLS))
    heights = _pooled(grid, pool)
    span = float(np.nanmax(heights) - np.nanmin(heights))
    interval = target.wishes.interval or round_interval(span, grid.cell)
    if not 0 < interval < np.inf or span > _MOST_LEVELS * interval:
        raise InputError(f"--interval is {interval}, but must be above {span / _MOST_LEVELS:.2g} on this terrain.")
    lines, levels = contour_lines(heights, grid.west, grid.north, pool * grid.cell, interval)

    system = grid.system
    tags = system.tags | ({"REFUTED": target.warning} if target.warning else {})
    fields = {"elevation": levels, "unit": np.full(len(levels), tags["HEIGHT_UNITS"], object)}
    options = {}
    crs = system.crs.to_2d()
    if driver == "DXF":  # It has no fields and no system, so the layer's name says what the numbers are.
        layer = " ".join(["contours", tags["CRS"][:100], tags["HEIGHT_UNITS"], *["REFUTED"] * bool(target.warning)])
        fields = {"Layer": np.full(len(levels), re.sub(r"\W+", "_", layer), object)}
        lines = shapely.force_3d(lines, levels)
    elif driver == "GeoJSON":
        options = {"COORDINATE_PRECISION": 8, "DESCRIPTION": "; ".join(map(" ".join, tags.items()))}
        if is_on_earth(system.frame) and not target.wishes.crs:  # Its standard has only longitude and latitude.
            lines = shapely.transform(lines, partial(_in_degrees, system))
            crs = CRS(WGS84)
    room = _BYTES_PER_VERTEX * int(shapely.get_num_coordinates(lines).sum()) + 2**20
    with target.by_way_of_scratch(
        "A file of contours", room, pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError
    ) as path:
        pyogrio.raw.write(
            path,
            shapely.to_wkb(lines),
            list(fields.values()),
            list(fields),
            layer="contours",
            driver=driver,
            geometry_type="LineString Z" if driver == "DXF" else "LineString",
            crs=crs.to_wkt(),
            layer_metadata=tags if driver == "GPKG" else None,
            layer_options=options,
        )
        if len(pyogrio.raw.read(path)[2]) != len(lines):
            raise pyogrio.errors.DataSourceError("the file lacks some of the contours")


def _in_degrees(system: OutputSystem, xy: Floats) -> Floats:
    xyz = np.c_[xy * system.units_m[:2] - system.frame.origin[:2], np.zeros(len(xy))]
    return map_frame(system.frame).to_places(xyz)[:, :2]


def _pooled(grid: Warped, pool: int) -> Floats:
    """The mean of each square of `pool` cells, or NaN where under half of them have a height."""
    shape = ceil_div(grid.height, pool), ceil_div(grid.width, pool)
    sums, counts = np.zeros((2, *shape))
    for top, left, cells in grid.tiles():
        inside = cells[max(-top, 0) : grid.height - top, max(-left, 0) : grid.width - left]
        rows, columns = np.nonzero(np.isfinite(inside))
        squares = (rows + max(top, 0)) // pool * shape[1] + (columns + max(left, 0)) // pool
        np.add.at(sums.reshape(-1), squares, inside[rows, columns].astype(float))
        np.add.at(counts.reshape(-1), squares, 1.0)
    return np.where(2 * counts >= pool**2, sums / counts.clip(1), np.nan)
