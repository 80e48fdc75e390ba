"""COLMAP's binary model. A file is a count and then records, so pieces made apart can be written in a row."""

import struct
from typing import Any, BinaryIO

import numpy as np

from sparkfsm.geometry.numerics.arrays import Bytes, Floats, Ints, Positions
from sparkfsm.geometry.scene import Cameras

CAMERAS = "cameras.bin"
IMAGES = "images.bin"
POINTS = "points3D.bin"
_KEYPOINT = np.dtype([("pixel", "<f8", 2), ("point_id", "<i8")])
_POINT = np.dtype([("id", "<u8"), ("xyz", "<f8", 3), ("rgb", "u1", 3), ("error", "<f8"), ("length", "<u8")])
# All that a reader may take for a folder's model. Readers prefer binary files to text, the poses in `frames` to those
# in `images`, and a cached PLY to the points.
MODEL_FILES = (
    *(f"{stem}.{kind}" for stem in ("cameras", "images", "points3D", "rigs", "frames") for kind in ("bin", "txt")),
    "points3D.ply",
)


def read_values(stream: BinaryIO, layout: str) -> tuple[Any, ...]:
    return struct.unpack(f"<{layout}", stream.read(struct.calcsize(f"<{layout}")))


def read_name(stream: BinaryIO) -> str:
    """Reads a text that ends with a zero byte."""
    return b"".join(iter(lambda: stream.read(1).strip(b"\0"), b"")).decode()


def count_header(count: int) -> bytes:
    return struct.pack("<Q", count)


def camera_records(cameras: Cameras) -> bytes:
    return b"".join(
        struct.pack("<IiQQ", cameras.ids[row], cameras[row].model.id, *cameras.sizes[row])
        + np.array(cameras[row].params, "<f8").tobytes()
        for row in range(len(cameras))
    )


def image_record(image_id: int, pose: Floats, camera_id: int, name: str, pixels: Floats, point_ids: Ints) -> bytes:
    """`pose` is cam_from_world as qw, qx, qy, qz, tx, ty, tz. A keypoint without a point has the id -1."""
    keypoints = np.empty(len(pixels), _KEYPOINT)
    keypoints["pixel"] = pixels
    keypoints["point_id"] = point_ids
    head = struct.pack("<I7dI", image_id, *pose, camera_id)
    return head + name.encode() + b"\0" + count_header(len(pixels)) + keypoints.tobytes()


def point_records(ids: Ints, xyz: Positions, rgb: Bytes, errors: Floats, lengths: Ints, tracks: Ints) -> bytes:
    """Returns the points' records of `points3D.bin`. `tracks` (O, 2) has image id and keypoint, point after point."""
    heads = np.empty(len(ids), _POINT)
    heads["id"] = ids
    heads["xyz"] = xyz
    heads["rgb"] = rgb
    heads["error"] = errors
    heads["length"] = lengths
    # A record is a head of fixed size and then a track, with 8 bytes for each observation. A mask interleaves them.
    run_bytes = np.c_[np.full(len(ids), _POINT.itemsize), 8 * lengths].ravel()
    in_head = np.repeat(np.tile([True, False], len(ids)), run_bytes)
    data = np.empty(len(in_head), np.uint8)
    data[in_head] = heads.view(np.uint8)
    data[~in_head] = np.ascontiguousarray(tracks, "<u4").view(np.uint8).ravel()
    return data.tobytes()
