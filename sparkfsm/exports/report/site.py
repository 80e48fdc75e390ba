"""Gathers the report's maps. Executors shrink the tiles, so the pictures have a bounded size."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import cv2
import numpy as np
import pyarrow.compute as pc

from sparkfsm.exports.rasters import raster_bounds
from sparkfsm.exports.report.content import MAX_MAP_PX, MAX_ROWS, SiteMaps
from sparkfsm.geometry.georeferencing.frames import WGS84, reproject
from sparkfsm.geometry.numerics.arrays import Column, Floats, Positions
from sparkfsm.records import Adjusted
from sparkfsm.spark.arrow import Rows, columns
from sparkfsm.spark.spread import MESSAGES, Record, map_batches, message, stream
from sparkfsm.store.dense import each_row, heights_from, overlap_from, rgba_from
from sparkfsm.store.scenes import final_model
from sparkfsm.store.schemas import CONTROL_POINTS, DSM_TILES, ORTHO_TILES
from sparkfsm.store.workspace import Summary, Workspace


def site_maps(workspace: Workspace, summary: Summary) -> SiteMaps | None:
    """Of the largest model that has an orthophoto."""
    if not (rasters := summary.get("dense", {}).get("rasters")):
        return None
    model = rasters[0]["model_id"]
    if (bounds := raster_bounds(workspace, model)) is None:
        return None
    extent, pixel_m = (bounds[1] - bounds[0])[:2], rasters[0]["orthophoto_cell_m"]
    # A power of two keeps the edges of the tiles on those of the pixels.
    pixel_m *= 2 ** max(np.ceil(np.log2(extent.max() / pixel_m / MAX_MAP_PX)), 0)
    corner = np.array([np.floor(bounds[0, 0] / pixel_m), np.ceil(bounds[1, 1] / pixel_m)]) * pixel_m
    shape = int(np.ceil((corner[1] - bounds[0, 1]) / pixel_m)), int(np.ceil((bounds[1, 0] - corner[0]) / pixel_m))
    pictures: dict[str, Column] = {"rgba": np.zeros((*shape, 4), np.uint8), "overlap": np.zeros(shape, np.uint8)}
    pictures["heights"] = np.full(shape, np.nan, np.float32)
    for table in ORTHO_TILES, DSM_TILES:
        rows = workspace.read(table).where(pc.field("model_id") == model)
        pieces = [piece for _, piece in stream(map_batches(rows, partial(_shrunk_tiles, corner, pixel_m), MESSAGES))]
        for name, top, left, cells in sorted(pieces, key=lambda piece: piece[:3]):
            inside = cells[max(-top, 0) : shape[0] - top, max(-left, 0) : shape[1] - left]
            pictures[name][max(top, 0) :, max(left, 0) :][: len(inside), : inside.shape[1]] = inside
    cameras = final_model(workspace, model).centers[:, :2]
    control = _control_points(workspace, model)
    return SiteMaps(
        rasters[0], corner, pixel_m, pictures["rgba"], pictures["heights"], pictures["overlap"], cameras, control
    )


def _shrunk_tiles(corner: Floats, pixel_m: float, rows: Rows) -> Iterator[Record]:
    """Of tiles that are smaller than a pixel, the one at the pixel's corner stands for all."""
    for row in each_row(rows):
        west, north, cell_m, side = columns(row, "west", "north", "cell_m", "side")[0]
        place = np.array([corner[1] - north, west - corner[0]]) / pixel_m
        if (size := round(side * cell_m / pixel_m)) < 1 and np.abs(place - place.round()).max() > 1e-6:
            continue
        is_colors = "png" in row.schema.names
        layers: dict[str, Any] = (
            {"rgba": rgba_from(row)} if is_colors else {"heights": heights_from(row), "overlap": overlap_from(row)}
        )
        for name, cells in layers.items():
            how = cv2.INTER_AREA if is_colors else cv2.INTER_NEAREST_EXACT
            yield message(
                0, (name, *place.round().astype(int), cv2.resize(cells, (max(size, 1),) * 2, interpolation=how))
            )


def _control_points(workspace: Workspace, model: int) -> list[tuple[str, str, Positions]]:
    frame = workspace.told(Adjusted).frame_of(model)
    if frame.crs is None or not workspace.output(CONTROL_POINTS):
        return []
    rows = workspace.collect(CONTROL_POINTS).filter(pc.field("longitude_deg").is_valid()).slice(0, MAX_ROWS)
    xyz = reproject(columns(rows, "longitude_deg", "latitude_deg", "height_m"), WGS84, frame.crs) - frame.origin
    return list(zip(rows["name"].to_pylist(), rows["role"].to_pylist(), xyz[:, :2], strict=True))
