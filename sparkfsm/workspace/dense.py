"""Between the rows of the dense tables and the algorithms' arrays."""

from collections.abc import Iterator
from typing import Any

import cv2
import numpy as np
import pyarrow.compute as pc

from sparkfsm.dense.cameras import View
from sparkfsm.dense.fusion import Cloud, DepthMap
from sparkfsm.dense.pictures import Picture
from sparkfsm.dense.sight import THUMBNAIL_SHRINK, Thumbnail
from sparkfsm.dense.tiles import Surface, split_by_tile, tile_id
from sparkfsm.numerics.arrays import Bytes, Floats, Ints, Positions
from sparkfsm.spark.arrow import Rows, column, columns, unpack
from sparkfsm.spark.spread import Record

DEPTH_COLUMNS = "image_id", "inverse_depths", "unit", "step"
PICTURE_COLUMNS = "image_id", "picture", "visible"
POSITION_COLUMNS = "tile_id", "image_id", "point_count", "min_x", "min_y", "min_z", "dx", "dy", "dz"
_JPEG_QUALITY = 92
_SHIFTS = np.array([16, 8, 0], np.int32)
_NORMAL_SCALE = 127


def _decoded(cell: Any, flags: int) -> Any:
    return cv2.imdecode(np.frombuffer(cell.as_buffer(), np.uint8), flags)


def depth_record(depths: DepthMap, picture: Picture) -> Record:
    return vars(depths.view.camera) | {
        "depth_count": np.count_nonzero(depths.levels),
        "inverse_depths": depths.levels,
        "unit": depths.unit,
        "step": depths.step,
        "picture": cv2.imencode(".jpg", picture.rgb[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY])[1],
        "visible": cv2.imencode(".png", 255 * picture.visible, [cv2.IMWRITE_PNG_BILEVEL, 1])[1],
    }


def depth_map_from(row: Rows, view: View) -> DepthMap:
    levels = unpack(row["inverse_depths"][0], np.uint16, view.camera.width)
    return DepthMap(view, levels, row["unit"][0].as_py(), row["step"][0].as_py())


def colors_from(row: Rows) -> Bytes:
    return np.asarray(_decoded(row["picture"][0], cv2.IMREAD_COLOR_RGB))


def thumbnail_from(row: Rows, number: int, view: View) -> Thumbnail:
    rgb = cv2.cvtColor(_decoded(row["picture"][0], cv2.IMREAD_REDUCED_COLOR_4), cv2.COLOR_BGR2RGB)
    visible, scale = _decoded(row["visible"][0], cv2.IMREAD_GRAYSCALE), 1 / THUMBNAIL_SHRINK
    whole = cv2.resize(visible, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA) == 255
    return Thumbnail.of(number, view, Picture(np.asarray(rgb), whole.view(np.uint8)))


def _packed(triples: Any) -> Ints:
    first, second, third = triples.T.astype(np.int32)
    return np.asarray(first << 16 | second << 8 | third)


def cloud_records(cloud: Cloud, model: int, tile_size: float) -> Iterator[Record]:
    for x, y, rows in split_by_tile(cloud.xyz, tile_size):
        record: Record = {"tile_id": tile_id(model, x, y), "model_id": model, "tile_x": x, "tile_y": y}
        for axis, values in zip("xyz", cloud.xyz[rows].T, strict=True):
            low = values.min()
            record |= {f"min_{axis}": low, f"max_{axis}": values.max(), f"d{axis}": (values - low).astype(np.float32)}
        normals = _packed(np.rint(cloud.normals[rows] * _NORMAL_SCALE) + 128)
        more = {"rgb": _packed(cloud.rgb[rows]), "normal": normals, "maps": cloud.maps[rows].astype(np.int32)}
        yield record | more | {"tile_size": tile_size, "point_count": len(rows)}


def _flat(rows: Rows, name: str) -> Any:
    return np.asarray(pc.list_flatten(rows[name]).to_numpy())


def in_order(rows: Rows) -> Rows:
    """Rows of `dense_tiles` in an order that does not depend on how they were written."""
    return rows.sort_by([("tile_id", "ascending"), ("image_id", "ascending")])


def positions_from(rows: Rows) -> Positions:
    corners = np.repeat(columns(rows, "min_x", "min_y", "min_z"), column(rows, "point_count"), axis=0)
    return np.asarray(corners + np.column_stack([_flat(rows, name) for name in ("dx", "dy", "dz")]))


def cloud_from(rows: Rows) -> Cloud:
    rgb, normals = ((_flat(rows, name)[:, None] >> _SHIFTS).astype(np.uint8) for name in ("rgb", "normal"))
    directions = normals - np.float32(128)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return Cloud(positions_from(rows), directions, rgb, _flat(rows, "maps"))


def heights_record(surface: Surface) -> Record | None:
    """The tile without its margin, unless it has no height."""
    window = surface.window()
    heights = np.ascontiguousarray(surface.heights[window, window])
    if not (known := np.isfinite(heights)).any():
        return None
    left, top, width, height = cv2.boundingRect(known.view(np.uint8))
    cell_m = surface.cell_m
    west, north = surface.west + surface.margin * cell_m, surface.north - surface.margin * cell_m
    record = {"west": west, "north": north, "cell_m": cell_m, "side": surface.side, "heights": heights}
    record |= {"min_x": west + left * cell_m, "max_x": west + (left + width) * cell_m, "min_z": np.nanmin(heights)}
    record |= {"min_y": north - (top + height) * cell_m, "max_y": north - top * cell_m, "max_z": np.nanmax(heights)}
    return record | {"cell_count": np.count_nonzero(known)}


def heights_from(row: Rows) -> Floats:
    return unpack(row["heights"][0], np.float32, row["side"][0].as_py())


def overlap_from(row: Rows) -> Bytes:
    return np.asarray(_decoded(row["overlap"][0], cv2.IMREAD_GRAYSCALE))


def as_png(pixels: Bytes) -> bytes:
    """Of one channel, or of red, green, blue and alpha."""
    return cv2.imencode(".png", cv2.cvtColor(pixels, cv2.COLOR_RGBA2BGRA) if pixels.ndim == 3 else pixels)[1].tobytes()


def rgba_from(row: Rows) -> Bytes:
    return np.asarray(cv2.cvtColor(_decoded(row["png"][0], cv2.IMREAD_UNCHANGED), cv2.COLOR_BGRA2RGBA))


def each_row(rows: Rows) -> Iterator[Rows]:
    return (rows.slice(nth, 1) for nth in range(len(rows)))
