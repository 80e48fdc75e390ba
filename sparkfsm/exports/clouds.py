"""Point clouds, sparse and dense: PLY and LAZ."""

import zlib
from collections.abc import Callable, Iterable, Iterator
from itertools import product
from typing import Any

import laspy
import lazrs
import numpy as np
from laspy.vlrs.known import WktCoordinateSystemVlr

from sparkfsm.dense.fusion import Cloud
from sparkfsm.exports.checked_files import not_whole
from sparkfsm.exports.dense_cloud import DenseCloud
from sparkfsm.exports.output_system import OutputSystem
from sparkfsm.exports.points import StoredPoints, cloud_rows, stored_points
from sparkfsm.exports.target import Target
from sparkfsm.formats import copc
from sparkfsm.formats.stored_crs import las_wkt
from sparkfsm.geometry.numerics.arrays import Bytes, Positions, Rotations
from sparkfsm.spark.arrow import Rows
from sparkfsm.spark.spread import MESSAGES, Record, map_batches, message, stream
from sparkfsm.store.workspace import Workspace

# For each attribute of the points: its type in PLY and in NumPy, and its properties.
_PlyFields = dict[str, tuple[str, str, tuple[str, ...]]]
_DOUBLE_XYZ: _PlyFields = {"xyz": ("double", "<f8", ("x", "y", "z"))}
_FLOAT_XYZ: _PlyFields = {"xyz": ("float", "<f4", ("x", "y", "z"))}
_NORMALS: _PlyFields = {"normals": ("float", "<f4", ("nx", "ny", "nz"))}
_COLORS: _PlyFields = {"rgb": ("uchar", "u1", ("red", "green", "blue"))}
_LAS_TEXT = "LASF_Spec", 3  # the record that the standard keeps for a description of the file
_POINTS_PER_READ = 500_000
_LAS_RANGE = 2e9  # A LAS coordinate is a 32-bit integer, which reaches about this far.
_STEPS_PER_TILE = 10_000  # A dense point is stored to a fortieth of the spacing or better. Finer steps only hold noise.
_COARSEST_STEP = 1e-3  # A surveyor expects millimetres, whatever the spacing.
_COPC_BYTES_PER_POINT = 90  # This holds the points twice, unsorted and by node, and the result.


def _blocks(
    workspace: Workspace, model: int, of_each: Callable[[StoredPoints], object] = lambda points: points
) -> Iterator[Any]:
    """Brings the model's blocks of points to the driver a few at a time, or only what `of_each` makes of each."""

    def send(rows: Rows) -> list[Record]:
        return [message(0, of_each(points)) for points in stored_points(rows)]

    messages = map_batches(cloud_rows(workspace, model), send, MESSAGES)
    return (item for _, item in stream(messages))


def write_ply(workspace: Workspace, target: Target) -> None:
    _write_ply(target, target.points, _DOUBLE_XYZ | _COLORS, _blocks(workspace, target.model))


def write_float_ply(workspace: Workspace, target: Target) -> None:
    """Writes 32-bit coordinates, as nerfstudio does. OpenSplat reads those whatever the header says."""
    _write_ply(target, target.points, _FLOAT_XYZ | _COLORS, _blocks(workspace, target.model))


def write_dense_ply(workspace: Workspace, target: Target) -> None:
    cloud = DenseCloud(workspace, target)
    _write_ply(target, cloud.count(), _DOUBLE_XYZ | _NORMALS | _COLORS, cloud.tiles())


def write_laz(workspace: Workspace, target: Target) -> None:
    furthest = max(_blocks(workspace, target.model, lambda points: np.abs(points.xyz).max()))
    step = 1e-5 if target.system else 1e-7  # Off the map, the unit is unknown, so the steps are finer.
    header = _las_header(target, furthest, step)
    _write_laz(target, header, (_las_points(target, header, points) for points in _blocks(workspace, target.model)))


def write_dense_laz(workspace: Workspace, target: Target) -> None:
    _write_laz(target, *_dense_las(DenseCloud(workspace, target), target))


def write_copc(workspace: Workspace, target: Target) -> None:
    cloud = DenseCloud(workspace, target)
    header, records = _dense_las(cloud, target)
    room = _COPC_BYTES_PER_POINT * cloud.most_points
    with target.by_way_of_scratch(
        "A COPC", room, lazrs.LazrsError, laspy.LaspyException, copc.CopcNotWholeError
    ) as path:
        copc.write(path, header, records)


def _dense_las(cloud: DenseCloud, target: Target) -> tuple[laspy.LasHeader, Iterator[Any]]:
    step = min(10 ** np.floor(np.log10(cloud.tile_size / _STEPS_PER_TILE)), _COARSEST_STEP)
    header = _las_header(target, cloud.furthest, step)
    return header, (_las_points(target, header, points, cloud.classes(points.xyz)) for points in cloud.tiles())


def _write_ply(target: Target, count: int, fields: _PlyFields, blocks: Iterable[StoredPoints | Cloud]) -> None:
    """Writes coordinates relative to the origin, which a comment gives, since most readers keep 32-bit floats."""
    header = ["ply", "format binary_little_endian 1.0"]
    origin = _origin(target)
    if target.system:
        header += [f"comment {key.lower()} {value}" for key, value in target.system.tags.items()]
        header.append(f"comment origin {' '.join(map(repr, origin.tolist()))}")
    if target.warning:
        header.append(f"comment {target.warning}")
    properties = (f"property {kind} {name}" for kind, _, names in fields.values() for name in names)
    header += [f"element vertex {count}", *properties, "end_header\n"]
    written = 0
    with target.files.writing(target.path) as file:
        file.write("\n".join(header).encode())
        for points in blocks:
            vertices = np.empty(len(points.xyz), [(field, dtype, 3) for field, (_, dtype, _) in fields.items()])
            for field in fields:
                vertices[field] = getattr(points, field)
            if target.system and (target.system.onward or (target.system.units_m != 1).any()):
                vertices["xyz"] = target.system.from_model(points.xyz) - origin
                if "normals" in fields:
                    vertices["normals"] = vertices["normals"] @ _turn(target.system, points.xyz[0]).T
            file.write(vertices.tobytes())
            written += len(vertices)
    if written != count:
        raise not_whole(f"the PLY has {written:,} of its {count:,} points")


def _origin(target: Target) -> Positions:
    """A round point near the model, in the export's system."""
    return target.system.from_model(np.zeros((1, 3)))[0].round() * [1, 1, 0] if target.system else np.zeros(3)


def _turn(system: OutputSystem, at: Positions) -> Rotations:
    """The turn from the model's axes to the system's, whose north is another, near one point."""
    moved = system.from_model(np.vstack([at, at + np.eye(3)])) * system.units_m
    left, _, right = np.linalg.svd((moved[1:] - moved[0]).T)
    return np.asarray(left @ right)


def _las_header(target: Target, furthest: float, finest: float) -> laspy.LasHeader:
    """For full map coordinates in steps of `finest`, or in larger ones if those cannot reach `furthest`."""
    header = laspy.LasHeader(version="1.4", point_format=7)
    header.offsets = _origin(target)
    if target.system:
        corners = furthest * np.array(list(product([-1, 1], repeat=3)))
        furthest = np.nanmax(np.abs(target.system.from_model(corners) - header.offsets), initial=furthest)
        header.vlrs.append(WktCoordinateSystemVlr(las_wkt(target.system.stored_crs)))
    header.scales = np.full(3, max(10 ** np.ceil(np.log10(furthest / _LAS_RANGE)), finest))
    header.global_encoding.wkt = True  # Point formats 6 to 10 need this bit, even in a file that has no system.
    if target.warning:
        header.vlrs.append(laspy.VLR(*_LAS_TEXT, "Refuted", f"{target.warning}\0".encode()))
    if target.system:
        # A system without a geoid has no place for the unit or the datum of the heights.
        text = "".join(f"{key.lower()} {value}\n" for key, value in target.system.tags.items())
        header.vlrs.append(laspy.VLR("sparkfsm", 1, "Coordinates", f"{text}\0".encode()))
    return header


def _las_points(
    target: Target, header: laspy.LasHeader, points: StoredPoints | Cloud, classes: Bytes | None = None
) -> Any:
    record = laspy.ScaleAwarePointRecord.zeros(len(points.xyz), header=header)
    record.x, record.y, record.z = (target.system.from_model(points.xyz) if target.system else points.xyz).T
    record.red, record.green, record.blue = points.rgb.T.astype(np.uint16) * 257  # LAS colours have 16 bits.
    record.return_number = record.number_of_returns = np.ones(len(points.xyz), np.uint8)
    if classes is not None:
        record.classification = classes
    return record


def _write_laz(target: Target, header: laspy.LasHeader, records: Iterable[Any]) -> None:
    checksum = 0
    with (
        target.files.writing(target.path) as file,
        laspy.open(file, "w", header=header, do_compress=True, closefd=False) as laz,
    ):
        for record in records:
            laz.write_points(record)
            checksum = zlib.crc32(record.array, checksum)
    if _laz_checksum(target) != checksum:
        raise not_whole("the LAZ differs from what was written")


def _laz_checksum(target: Target) -> int | None:
    """The checksum of all points as a reader decodes them, or None if it cannot."""
    checksum = 0
    try:
        with target.files.local_copy(target.path) as path, laspy.open(path) as laz:
            for points in laz.chunk_iterator(_POINTS_PER_READ):
                checksum = zlib.crc32(points.array, checksum)
    except (laspy.LaspyException, lazrs.LazrsError):
        return None
    return checksum
