"""COLMAP's text model from its binary one, a record at a time."""

import struct
from collections.abc import Iterator
from typing import Any, BinaryIO

from sparkfsm.errors import InputError
from sparkfsm.geometry.cameras import CAMERA_MODELS


def _read(stream: BinaryIO, layout: str) -> tuple[Any, ...]:
    return struct.unpack(f"<{layout}", stream.read(struct.calcsize(f"<{layout}")))


def _line(*values: object) -> str:
    return " ".join(map(str, values))


def _cameras(stream: BinaryIO) -> Iterator[str]:
    yield "# CAMERA_ID MODEL WIDTH HEIGHT PARAMS[]"
    for _ in range(*_read(stream, "Q")):
        camera_id, model_id, width, height = _read(stream, "IiQQ")
        yield _line(
            camera_id, CAMERA_MODELS[model_id].name, width, height, *_read(stream, f"{CAMERA_MODELS[model_id].size}d")
        )


def _images(stream: BinaryIO) -> Iterator[str]:
    yield "# IMAGE_ID QW QX QY QZ TX TY TZ CAMERA_ID NAME, then a line of X Y POINT3D_ID for each keypoint"
    for _ in range(*_read(stream, "Q")):
        head, name = _read(stream, "I7dI"), b"".join(iter(lambda: stream.read(1).strip(b"\0"), b"")).decode()
        if len(name.split()) > 1:
            raise InputError(f'COLMAP would read "{name}" only up to its space in a text model. Use --format colmap.')
        yield _line(*head, name)
        yield _line(*_read(stream, "ddq" * _read(stream, "Q")[0]))


def _points(stream: BinaryIO) -> Iterator[str]:
    yield "# POINT3D_ID X Y Z R G B ERROR, then IMAGE_ID POINT2D_IDX for each observation"
    for _ in range(*_read(stream, "Q")):
        *head, length = _read(stream, "Q3d3BdQ")
        yield _line(*head, *_read(stream, f"{2 * length}I"))


CONVERTERS = {"images": _images, "cameras": _cameras, "points3D": _points}
