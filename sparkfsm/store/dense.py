"""Converts between the rows of the dense tables and the algorithms' arrays. A `row` is a table of one row."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import cv2
import numpy as np
import pyarrow.compute as pc

from sparkfsm.dense.cameras import View
from sparkfsm.dense.fusion import Cloud, DepthMap
from sparkfsm.dense.heights import Finished
from sparkfsm.dense.pictures import Picture
from sparkfsm.dense.sight import THUMBNAIL_SHRINK, Thumbnail
from sparkfsm.dense.tiles import Surface, Tile, split_by_tile
from sparkfsm.formats.photos.resampling import shrunk_mask
from sparkfsm.geometry.numerics.arrays import Bytes, Column, Flags, Floats, Ints, Positions
from sparkfsm.spark.arrow import Rows, column, columns, unpack
from sparkfsm.spark.spread import Record

DEPTH_COLUMNS = "image_id", "inverse_depths", "unit", "step", "coarseness"
SURFACE_COLUMNS = "tile_id", "side", "heights", "is_measured", "visits"
BOUND_COLUMNS = "min_x", "min_y", "min_z", "max_x", "max_y", "max_z"
PICTURE_COLUMNS = "image_id", "picture", "visible"
POSITION_COLUMNS = "tile_id", "image_id", "point_count", "min_x", "min_y", "min_z", "dx", "dy", "dz"
_JPEG_QUALITY = 92
_SHIFTS = np.array([16, 8, 0], np.int32)  # A colour or a normal is stored as three bytes of one integer, at these bits.
_NORMAL_SCALE = 127  # A normal's component is multiplied by this, and `_NORMAL_ZERO` is added, to make a byte.
_NORMAL_ZERO = 128


def tile_columns(tile: Tile) -> Record:
    """The columns that name a tile, in every table of tiles."""
    return {"tile_id": tile.id, "model_id": tile.model, "tile_x": tile.x, "tile_y": tile.y}


def _decoded(cell: Any, flags: int) -> Any:
    return cv2.imdecode(np.frombuffer(cell.as_buffer(), np.uint8), flags)


def depth_record(depths: DepthMap, picture: Picture) -> Record:
    """The columns of `depth_maps` that hold the map, its ideal camera and its undistorted picture."""
    return vars(depths.view.camera) | {
        "depth_count": np.count_nonzero(depths.levels),
        "inverse_depths": depths.levels,
        "unit": depths.unit,
        "step": depths.step,
        "coarseness": as_png(depths.coarseness),
        "picture": cv2.imencode(".jpg", picture.rgb[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY])[1],
        "visible": cv2.imencode(".png", 255 * picture.visible, [cv2.IMWRITE_PNG_BILEVEL, 1])[1],
    }


def depth_map_from(row: Rows, view: View) -> DepthMap:
    levels = unpack(row["inverse_depths"][0], np.uint16, view.camera.width)
    # Format 3 kept only the finest depths.
    coarseness = _grey(row, "coarseness") if row["coarseness"][0].is_valid else np.zeros(levels.shape, np.uint8)
    return DepthMap(view, levels, row["unit"][0].as_py(), row["step"][0].as_py(), coarseness)


def _grey(row: Rows, name: str) -> Bytes:
    return np.asarray(_decoded(row[name][0], cv2.IMREAD_GRAYSCALE))


def colors_from(row: Rows) -> Bytes:
    """The undistorted picture in a row of `depth_maps`."""
    return np.asarray(_decoded(row["picture"][0], cv2.IMREAD_COLOR_RGB))


def thumbnail_from(row: Rows, number: int, view: View) -> Thumbnail:
    """The thumbnail of the picture in a row of `depth_maps`. JPEG decodes to a quarter of its size directly."""
    rgb = cv2.cvtColor(_decoded(row["picture"][0], cv2.IMREAD_REDUCED_COLOR_4), cv2.COLOR_BGR2RGB)
    visible = (_decoded(row["visible"][0], cv2.IMREAD_GRAYSCALE) > 0).view(np.uint8)
    size = view.camera.width // THUMBNAIL_SHRINK, view.camera.height // THUMBNAIL_SHRINK
    return Thumbnail.of(number, view, Picture(np.asarray(rgb), shrunk_mask(visible, size)))


def _packed(triples: Any) -> Ints:
    """Three bytes (n, 3) as one integer each."""
    first, second, third = triples.T.astype(np.int32)
    return np.asarray(first << 16 | second << 8 | third)


def _unpacked(packed: Ints) -> Bytes:
    return np.asarray(packed[:, None] >> _SHIFTS).astype(np.uint8)


def cloud_records(cloud: Cloud, model: int, tile_size: float) -> Iterator[Record]:
    """A row of `dense_tiles` for each tile that the cloud reaches."""
    for x, y, rows in split_by_tile(cloud.xyz, tile_size):
        record = tile_columns(Tile(model, x, y))
        for axis, values in zip("xyz", cloud.xyz[rows].T, strict=True):
            low = values.min()
            record[f"min_{axis}"] = low
            record[f"max_{axis}"] = values.max()
            record[f"d{axis}"] = (values - low).astype(np.float32)
        yield record | {
            "tile_size": tile_size,
            "point_count": len(rows),
            "rgb": _packed(cloud.rgb[rows]),
            "normal": _packed(np.rint(cloud.normals[rows] * _NORMAL_SCALE) + _NORMAL_ZERO),
            "maps": cloud.maps[rows].astype(np.int32),
        }


def _flat(rows: Rows, name: str) -> Any:
    """The lists of a column, joined end to end."""
    return np.asarray(pc.list_flatten(rows[name]))


def sorted_by_tile(rows: Rows) -> Rows:
    """Rows of `dense_tiles` in an order that does not depend on how they were written."""
    return rows.sort_by([("tile_id", "ascending"), ("image_id", "ascending")])


def positions_from(rows: Rows) -> Positions:
    corners = np.repeat(columns(rows, "min_x", "min_y", "min_z"), column(rows, "point_count"), axis=0)
    return np.asarray(corners + np.column_stack([_flat(rows, name) for name in ("dx", "dy", "dz")]))


def cloud_from(rows: Rows) -> Cloud:
    """The points in these rows of `dense_tiles`."""
    normals = _unpacked(_flat(rows, "normal")) - np.float32(_NORMAL_ZERO)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return Cloud(positions_from(rows), normals, _unpacked(_flat(rows, "rgb")), _flat(rows, "maps"))


def surface_record(tile: Finished) -> Record:
    """The columns that `dsm_tiles` and `visit_tiles` share."""
    surface = tile.surface
    heights = np.ascontiguousarray(surface.heights)
    known = np.isfinite(heights)
    left, top, width, height = cv2.boundingRect(known.view(np.uint8))
    cell_m = surface.cell_m
    west = surface.west
    north = surface.north
    return {
        "west": west,
        "north": north,
        "cell_m": cell_m,
        "side": surface.side,
        "heights": heights,
        "surface_m": heights.ravel(),
        "terrain_m": tile.terrain.ravel(),
        "is_measured": tile.is_measured.ravel(),
        "visits": as_png(tile.visits),
        "cell_count": np.count_nonzero(known),
        "measured_count": np.count_nonzero(tile.is_measured),
        "min_x": west + left * cell_m,
        "max_x": west + (left + width) * cell_m,
        "min_y": north - (top + height) * cell_m,
        "max_y": north - top * cell_m,
        "min_z": np.nanmin(heights),
        "max_z": np.nanmax(heights),
    }


def heights_from(row: Rows) -> Floats:
    return unpack(row["heights"][0], np.float32, row["side"][0].as_py())


def overlap_from(row: Rows) -> Bytes:
    return _grey(row, "overlap")


def visits_from(row: Rows) -> Bytes:
    return _grey(row, "visits")


def terrain_from(row: Rows) -> Floats:
    return np.asarray(_flat(row, "terrain_m").reshape(row["side"][0].as_py(), -1))


def measured_from(row: Rows) -> Flags:
    return np.asarray(_flat(row, "is_measured").reshape(row["side"][0].as_py(), -1))


def ids_round(tile: Tile) -> Ints:
    """The ids of a tile and the eight round it, row by row from the north-west."""
    return np.array(
        [Tile(tile.model, tile.x + across, tile.y - down).id for down, across in product((-1, 0, 1), repeat=2)]
    )


def joined_round(tile: Tile, rows: Rows, decode: Callable[[Rows], Column], like: Surface, absent: Any) -> Column:
    """One layer of a tile with the margin of `like`, from its row and those round it."""
    side = like.side
    block = np.full((3 * side, 3 * side), absent, np.float32 if np.isnan(absent) else type(absent))
    ids = ids_round(tile).tolist()
    for row in each_row(rows):
        top, left = side * np.array(divmod(ids.index(row["tile_id"][0].as_py()), 3))
        block[top : top + side, left : left + side] = decode(row)
    window = slice(side - like.margin, 2 * side + like.margin)
    return block[window, window].copy()


def colors_record(values: Floats, value_range: tuple[float, float] | None) -> Record:
    """The columns of `ortho_tiles` that hold the pixels. A range maps measurements to greys."""
    is_known = np.isfinite(values[..., 0])
    low, high = value_range or (0, 255)
    shown = np.broadcast_to(
        (np.nan_to_num(values, nan=low) - low) * np.float32(255 / (high - low)), (*is_known.shape, 3)
    )
    rgba = np.dstack([shown.clip(0, 255).round().astype(np.uint8), is_known * np.uint8(255)])
    return {
        "side": len(values),
        "png": as_png(rgba),
        "values": np.ascontiguousarray(values[..., 0]) if value_range else None,
    }


def values_from(row: Rows) -> Floats:
    return unpack(row["values"][0], np.float32, row["side"][0].as_py())


def as_png(pixels: Bytes) -> bytes:
    """Encodes a picture that has one channel, or red, green, blue and alpha."""
    return cv2.imencode(".png", cv2.cvtColor(pixels, cv2.COLOR_RGBA2BGRA) if pixels.ndim == 3 else pixels)[1].tobytes()


def rgba_from(row: Rows) -> Bytes:
    return np.asarray(cv2.cvtColor(_decoded(row["png"][0], cv2.IMREAD_UNCHANGED), cv2.COLOR_BGRA2RGBA))


def each_row(rows: Rows) -> Iterator[Rows]:
    return (rows.slice(nth, 1) for nth in range(len(rows)))
