"""Point clouds: PLY and LAZ."""

from collections.abc import Callable, Iterator
from typing import Any

import laspy
import numpy as np
import pyproj
from laspy.vlrs.known import WktCoordinateSystemVlr

from sparkfsm.exports.points import StoredPoints, cloud_rows, stored_points
from sparkfsm.exports.target import Target
from sparkfsm.spark.spread import MESSAGES, map_batches, message, stream
from sparkfsm.workspace.workspace import Workspace

_VERTEX = np.dtype([("xyz", "<f8", 3), ("rgb", "u1", 3)])
_LAS_RANGE = 2e9  # of its 32-bit coordinates


def _blocks(
    workspace: Workspace, model: int, of_each: Callable[[StoredPoints], object] = lambda points: points
) -> Iterator[Any]:
    messages = map_batches(
        cloud_rows(workspace, model), lambda rows: [message(0, of_each(each)) for each in stored_points(rows)], MESSAGES
    )
    return (item for _, item in stream(messages))


def write_ply(workspace: Workspace, target: Target) -> None:
    """Relative to the origin, which a comment gives: most readers keep 32-bit floats."""
    header = ["ply", "format binary_little_endian 1.0"]
    if target.crs:
        header += [f"comment crs {ascii(target.crs)[1:-1]}", f"comment origin {' '.join(map(repr, target.origin))}"]
    header += [f"element vertex {target.points}", *(f"property double {axis}" for axis in "xyz")]
    header += [*(f"property uchar {channel}" for channel in ("red", "green", "blue")), "end_header\n"]
    with target.files.writing(target.path) as file:
        file.write("\n".join(header).encode())
        for points in _blocks(workspace, target.model):
            vertices = np.empty(len(points.xyz), _VERTEX)
            vertices["xyz"], vertices["rgb"] = points.xyz, points.rgb
            file.write(vertices.tobytes())


def write_laz(workspace: Workspace, target: Target) -> None:
    """In full map coordinates, with the finest step that still reaches the furthest point."""
    furthest = max(_blocks(workspace, target.model, lambda points: np.abs(points.xyz).max()))
    header = laspy.LasHeader(version="1.4", point_format=7)
    header.offsets = np.array(target.origin)
    header.scales = np.full(3, max(10 ** np.ceil(np.log10(furthest / _LAS_RANGE)), 1e-5 if target.crs else 1e-7))
    if target.crs:
        # LAS 1.4 asks for the first version of WKT, and laspy would write the second.
        header.vlrs.append(WktCoordinateSystemVlr(pyproj.CRS(target.crs).to_wkt("WKT1_GDAL")))
        header.global_encoding.wkt = True
    with (
        target.files.writing(target.path) as file,
        laspy.open(file, "w", header=header, do_compress=True, closefd=False) as laz,
    ):
        for points in _blocks(workspace, target.model):
            record = laspy.ScaleAwarePointRecord.zeros(len(points.xyz), header=header)
            record.x, record.y, record.z = (points.xyz + target.origin).T
            record.red, record.green, record.blue = points.rgb.T.astype(np.uint16) * 257
            record.return_number = record.number_of_returns = np.ones(len(points.xyz), np.uint8)
            laz.write_points(record)
