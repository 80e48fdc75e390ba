"""Cloud-optimised point clouds (copc.io): a LAZ whose chunks are the nodes of an octree.

Each point is given a level at random, so that each level is an even sample of the cloud, four times as dense as the one
above. The points pass through two scratch files, and only one node's are in memory at a time.
"""

import struct
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO

import laspy
import lazrs
import numpy as np
from laspy.vlrs.known import LasZipVlr
from laspy.vlrs.vlrlist import VLRList

from sparkfsm.geometry.numerics.arrays import Column, Floats
from sparkfsm.geometry.numerics.ragged import groups

Key = tuple[int, int, int, int]  # a node's level, x, y and z
_ROOT_POINTS = 50_000  # The root has at most about so many, and so has any node of a level surface.
_POINTS_PER_READ = 2_000_000
_INFO = struct.Struct("<5d2Q2d11Q")  # The centre, half the side, the root's spacing, the hierarchy's place, and unused.
_ENTRY = struct.Struct("<4iQ2i")  # The key, the chunk's place and size, and its count of points.
_EVLR_HEADER_BYTES = 60
_CHUNK_TABLE_POINTER_BYTES = 8


class CopcNotWholeError(Exception):
    """The file does not hold what it was given."""


def write(path: Path, header: laspy.LasHeader, records: Iterable[Any]) -> None:
    """Writes the point records, which are of `header`, and checks that the file reads back."""
    unsorted, by_node = path.with_suffix(".unsorted"), path.with_suffix(".by-node")
    header.partial_reset()
    with unsorted.open("wb") as file:
        for record in records:
            header.grow(record)
            file.write(record.array)
    # The cube is a little larger than the cloud, so that no point lies on its far side.
    side = float((header.maxs - header.mins).max() + 2 * header.scales.max())
    center = header.mins - header.scales.max() + side / 2
    with unsorted.open("rb") as source, by_node.open("w+b") as spool, path.open("w+b") as file:
        pieces = _split_by_node(source, spool, header, center, side)
        unsorted.unlink()
        _write_nodes(file, header, spool, pieces, center, side)
    by_node.unlink()
    with laspy.open(path) as laz:
        if sum(map(len, laz.chunk_iterator(_POINTS_PER_READ))) != header.point_count:
            raise CopcNotWholeError("the COPC lacks points")


def _split_by_node(
    source: BinaryIO, spool: BinaryIO, header: laspy.LasHeader, center: Floats, side: float
) -> dict[Key, list[tuple[int, int]]]:
    """Returns the places and sizes, in `spool`, of the pieces of each node."""
    deepest = max(int(np.ceil(np.log(header.point_count / _ROOT_POINTS) / np.log(4))), 0)
    random = np.random.default_rng(0)
    pieces = defaultdict(list)
    while data := source.read(_POINTS_PER_READ * header.point_format.size):
        points: Column = np.frombuffer(data, header.point_format.dtype())
        levels = (deepest + 1 - random.geometric(0.75, len(points))).clip(0)
        xyz = np.column_stack([points[axis] for axis in "XYZ"]) * header.scales + header.offsets
        keys = np.c_[levels, (((xyz - center) / side + 0.5) * 2.0 ** levels[:, None]).astype(int)]
        for _, rows in groups(np.ravel_multi_index(tuple(keys.T), (deepest + 1, *[2**deepest] * 3))):
            pieces[tuple(keys[rows[0]].tolist())].append((spool.tell(), spool.write(points[rows].tobytes())))
    return pieces


def _write_nodes(
    file: BinaryIO,
    header: laspy.LasHeader,
    spool: BinaryIO,
    pieces: dict[Key, list[tuple[int, int]]],
    center: Floats,
    side: float,
) -> None:
    compression = lazrs.LazVlr.new_for_compression(header.point_format.id, 0, True)
    info = laspy.VLR("copc", 1, "COPC info", bytes(_INFO.size))
    header.vlrs[:] = [info, LasZipVlr(compression.record_data()), *header.vlrs]  # The standard wants the info first.
    header.are_points_compressed = True
    header.write_to(file)
    compressor = lazrs.LasZipCompressor(file, compression)
    keys = sorted(pieces)
    for nth, key in enumerate(keys):
        if nth:
            compressor.finish_current_chunk()
        for place, size in pieces[key]:
            spool.seek(place)
            compressor.compress_many(spool.read(size))
    compressor.done()

    file.seek(header.offset_to_point_data)
    place = header.offset_to_point_data + _CHUNK_TABLE_POINTER_BYTES
    # A reader comes to a node through its parents, so those without points are listed too.
    entries = {(level - up, x >> up, y >> up, z >> up): (0, 0, 0) for level, x, y, z in keys for up in range(level + 1)}
    for key, (count, size) in zip(keys, lazrs.read_chunk_table(file, compression), strict=True):
        entries[key] = place, size, count
        place += size
    hierarchy = b"".join(_ENTRY.pack(*key, *entries[key]) for key in sorted(entries))
    header.start_of_first_evlr = file.seek(0, 2)
    header.number_of_evlrs = 1
    VLRList([laspy.VLR("copc", 1000, "EPT hierarchy", hierarchy)]).write_to(file, as_extended=True)

    spacing = side / np.sqrt(_ROOT_POINTS)
    page = header.start_of_first_evlr + _EVLR_HEADER_BYTES, len(hierarchy)
    info.record_data = _INFO.pack(*center, side / 2, spacing, *page, *[0] * 13)
    file.seek(0)
    header.write_to(file, ensure_same_size=True)
