"""Point clouds, sparse and dense: PLY and LAZ."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import laspy
import numpy as np
import pyarrow.compute as pc
import pyproj
from laspy.vlrs.known import WktCoordinateSystemVlr

from sparkfsm.dense.fusion import Cloud
from sparkfsm.errors import NoModelError
from sparkfsm.exports.freshness import check_dense
from sparkfsm.exports.points import StoredPoints, cloud_rows, stored_points
from sparkfsm.exports.target import Target
from sparkfsm.spark.arrow import Rows, column, columns
from sparkfsm.spark.spread import MESSAGES, map_batches, message, stream
from sparkfsm.workspace.dense import cloud_from, in_order
from sparkfsm.workspace.schemas import DENSE_TILES
from sparkfsm.workspace.workspace import Workspace

# For each attribute of the points: its type in PLY and in NumPy, and its properties.
_PLY_FIELDS = {
    "xyz": ("double", "<f8", ("x", "y", "z")),
    "normals": ("float", "<f4", ("nx", "ny", "nz")),
    "rgb": ("uchar", "u1", ("red", "green", "blue")),
}
_LAS_RANGE = 2e9  # of its 32-bit coordinates
_STEPS_PER_TILE = 10_000  # A dense point is stored to a fortieth of the spacing or better. Finer steps only hold noise.
_BOUNDS = "min_x", "min_y", "min_z", "max_x", "max_y", "max_z"


def _blocks(
    workspace: Workspace, model: int, of_each: Callable[[StoredPoints], object] = lambda points: points
) -> Iterator[Any]:
    messages = map_batches(
        cloud_rows(workspace, model), lambda rows: [message(0, of_each(each)) for each in stored_points(rows)], MESSAGES
    )
    return (item for _, item in stream(messages))


def _dense_tiles(workspace: Workspace, model: int) -> tuple[Rows, Iterator[Cloud]]:
    """The rows without their points, and the points of one tile after another."""
    check_dense(workspace, "fuse")
    rows = workspace.collect(DENSE_TILES, "tile_id", "model_id", "tile_size", "point_count", *_BOUNDS)
    if not len(rows := rows.filter(pc.field("model_id") == model)):
        raise NoModelError(f"Model {model} has no dense points: no two of its depth maps agree.")
    lookup, ids = workspace.lookup(DENSE_TILES), np.unique(column(rows, "tile_id"))
    return rows, (cloud_from(in_order(lookup.rows(tile))) for tile in ids[:, None])


def write_ply(workspace: Workspace, target: Target) -> None:
    _write_ply(target, target.points, ("xyz", "rgb"), _blocks(workspace, target.model))


def write_dense_ply(workspace: Workspace, target: Target) -> None:
    rows, tiles = _dense_tiles(workspace, target.model)
    _write_ply(target, int(column(rows, "point_count").sum()), tuple(_PLY_FIELDS), tiles)


def write_laz(workspace: Workspace, target: Target) -> None:
    furthest = max(_blocks(workspace, target.model, lambda points: np.abs(points.xyz).max()))
    _write_laz(target, furthest, 1e-5 if target.crs else 1e-7, _blocks(workspace, target.model))


def write_dense_laz(workspace: Workspace, target: Target) -> None:
    rows, tiles = _dense_tiles(workspace, target.model)
    step = 10 ** np.floor(np.log10(column(rows, "tile_size")[0] / _STEPS_PER_TILE))
    _write_laz(target, np.abs(columns(rows, *_BOUNDS)).max(), step, tiles)


def _write_ply(target: Target, count: int, fields: tuple[str, ...], blocks: Iterable[StoredPoints | Cloud]) -> None:
    """Relative to the origin, which a comment gives: most readers keep 32-bit floats."""
    header = ["ply", "format binary_little_endian 1.0"]
    if target.crs:
        header += [f"comment crs {ascii(target.crs)[1:-1]}", f"comment origin {' '.join(map(repr, target.origin))}"]
    properties = (f"property {_PLY_FIELDS[field][0]} {name}" for field in fields for name in _PLY_FIELDS[field][2])
    header += [f"element vertex {count}", *properties, "end_header\n"]
    with target.files.writing(target.path) as file:
        file.write("\n".join(header).encode())
        for points in blocks:
            vertices = np.empty(len(points.xyz), [(field, _PLY_FIELDS[field][1], 3) for field in fields])
            for field in fields:
                vertices[field] = getattr(points, field)
            file.write(vertices.tobytes())


def _write_laz(target: Target, furthest: float, finest: float, blocks: Iterable[StoredPoints | Cloud]) -> None:
    """In full map coordinates, in steps of `finest`, or larger ones if those would not reach the furthest point."""
    header = laspy.LasHeader(version="1.4", point_format=7)
    header.offsets = np.array(target.origin)
    header.scales = np.full(3, max(10 ** np.ceil(np.log10(furthest / _LAS_RANGE)), finest))
    if target.crs:
        # LAS 1.4 asks for the first version of WKT, and laspy would write the second.
        header.vlrs.append(WktCoordinateSystemVlr(pyproj.CRS(target.crs).to_wkt("WKT1_GDAL")))
        header.global_encoding.wkt = True
    with (
        target.files.writing(target.path) as file,
        laspy.open(file, "w", header=header, do_compress=True, closefd=False) as laz,
    ):
        for points in blocks:
            record = laspy.ScaleAwarePointRecord.zeros(len(points.xyz), header=header)
            record.x, record.y, record.z = (points.xyz + target.origin).T
            record.red, record.green, record.blue = points.rgb.T.astype(np.uint16) * 257
            record.return_number = record.number_of_returns = np.ones(len(points.xyz), np.uint8)
            laz.write_points(record)
