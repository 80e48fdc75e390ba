"""Gathers the report's maps. Executors shrink the tiles, so the pictures have a bounded size."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import cv2
import numpy as np
import pyarrow.compute as pc

from sparkfsm.exports.report.content import MAX_MAP_PX, MAX_ROWS, SiteMaps
from sparkfsm.geometry.numerics.arrays import Column, Floats, Positions
from sparkfsm.records import Adjusted
from sparkfsm.spark.arrow import Rows, columns
from sparkfsm.spark.spread import MESSAGES, Record, map_batches, message, stream
from sparkfsm.store.coordinates import map_frame
from sparkfsm.store.dense import each_row, heights_from, overlap_from, rgba_from, terrain_from
from sparkfsm.store.scenes import final_model
from sparkfsm.store.schemas import CONTROL_POINTS, DSM_TILES, ORTHO_TILES
from sparkfsm.store.surfaces import StoredSurface
from sparkfsm.store.workspace import Summary, Workspace


class _ShrunkTile(NamedTuple):
    """One layer of one tile, at the scale of the report's pictures."""

    layer: str  # "rgba", "heights", "terrain" or "overlap"
    top: int  # the row and the column of its first pixel in the picture; they may be negative
    left: int
    cells: Column


def site_maps(workspace: Workspace, summary: Summary) -> SiteMaps | None:
    """The maps of the largest model that has an orthophoto, or None if no model has one."""
    if not (rasters := summary.get("dense", {}).get("rasters")):
        return None
    model = rasters[0]["model_id"]
    (west, south, _), (east, north, _) = StoredSurface(workspace, model).bounds
    # Shrinking by a power of two keeps the edges of the tiles on those of the pixels.
    cell_m = rasters[0]["orthophoto_cell_m"]
    halvings = max(np.ceil(np.log2(max(east - west, north - south) / cell_m / MAX_MAP_PX)), 0)
    pixel_m = cell_m * 2**halvings
    corner = np.array([np.floor(west / pixel_m), np.ceil(north / pixel_m)]) * pixel_m
    shape = int(np.ceil((corner[1] - south) / pixel_m)), int(np.ceil((east - corner[0]) / pixel_m))
    pictures: dict[str, Column] = {
        "rgba": np.zeros((*shape, 4), np.uint8),
        "heights": np.full(shape, np.nan, np.float32),
        "terrain": np.full(shape, np.nan, np.float32),
        "overlap": np.zeros(shape, np.uint8),
    }
    for table in ORTHO_TILES, DSM_TILES:
        rows = workspace.read(table).where(pc.field("model_id") == model)
        tiles = [tile for _, tile in stream(map_batches(rows, partial(_shrunk_tiles, corner, pixel_m), MESSAGES))]
        for tile in sorted(tiles, key=lambda each: (each.layer, each.top, each.left)):
            _paste(tile, pictures[tile.layer])
    cameras = final_model(workspace, model).centers[:, :2]
    control = _control_points(workspace, model)
    return SiteMaps(rasters[0], corner, pixel_m, **pictures, cameras=cameras, control=control)


def _paste(tile: _ShrunkTile, picture: Column) -> None:
    """Copies the part of the tile that lies inside the picture."""
    height, width = picture.shape[:2]
    inside = tile.cells[max(-tile.top, 0) : height - tile.top, max(-tile.left, 0) : width - tile.left]
    top = max(tile.top, 0)
    left = max(tile.left, 0)
    picture[top : top + inside.shape[0], left : left + inside.shape[1]] = inside


def _shrunk_tiles(corner: Floats, pixel_m: float, rows: Rows) -> Iterator[Record]:
    """Sends a `_ShrunkTile` for each layer of each tile.

    Where tiles are smaller than a pixel, the one at the pixel's corner stands for all.
    """
    for row in each_row(rows):
        west, north, cell_m, side = columns(row, "west", "north", "cell_m", "side")[0]
        place_px = np.array([corner[1] - north, west - corner[0]]) / pixel_m
        side_px = round(side * cell_m / pixel_m)
        if side_px < 1 and np.abs(place_px - place_px.round()).max() > 1e-6:
            continue
        layers: dict[str, Any]
        if "png" in row.schema.names:
            layers = {"rgba": rgba_from(row)}
            interpolation = cv2.INTER_AREA
        else:
            layers = {"heights": heights_from(row), "overlap": overlap_from(row)}
            if row["terrain_m"][0].is_valid:  # Format 3 had none.
                layers["terrain"] = terrain_from(row)
            interpolation = cv2.INTER_NEAREST_EXACT
        top, left = place_px.round().astype(int).tolist()
        for layer, cells in layers.items():
            shrunk = cv2.resize(cells, (max(side_px, 1),) * 2, interpolation=interpolation)
            yield message(0, _ShrunkTile(layer, top, left, shrunk))


def _control_points(workspace: Workspace, model: int) -> list[tuple[str, str, Positions]]:
    """The name, the role and the x and y in the model's frame of each control point that has a place."""
    frame = workspace.told(Adjusted).frame_of(model)
    if frame.crs is None or not workspace.output(CONTROL_POINTS):
        return []
    rows = workspace.collect(CONTROL_POINTS).filter(pc.field("longitude_deg").is_valid()).slice(0, MAX_ROWS)
    xyz = map_frame(frame).from_places(columns(rows, "longitude_deg", "latitude_deg", "height_m"))
    return list(zip(rows["name"].to_pylist(), rows["role"].to_pylist(), xyz[:, :2], strict=True))
