"""COLMAP's text model from its binary one, a record at a time."""

from collections.abc import Iterator
from typing import BinaryIO

from sparkfsm.errors import InputError
from sparkfsm.formats.colmap_model import read_name, read_values
from sparkfsm.geometry.cameras import CAMERA_MODELS


def _line(*values: object) -> str:
    return " ".join(map(str, values))


def _cameras(stream: BinaryIO) -> Iterator[str]:
    yield "# CAMERA_ID MODEL WIDTH HEIGHT PARAMS[]"
    for _ in range(*read_values(stream, "Q")):
        camera_id, model_id, width, height = read_values(stream, "IiQQ")
        model = CAMERA_MODELS[model_id]
        yield _line(camera_id, model.name, width, height, *read_values(stream, f"{model.size}d"))


def _images(stream: BinaryIO) -> Iterator[str]:
    yield "# IMAGE_ID QW QX QY QZ TX TY TZ CAMERA_ID NAME, then a line of X Y POINT3D_ID for each keypoint"
    for _ in range(*read_values(stream, "Q")):
        head = read_values(stream, "I7dI")
        name = read_name(stream)
        if len(name.split()) > 1:
            raise InputError(f'COLMAP would read "{name}" only up to its space in a text model. Use --format colmap.')
        yield _line(*head, name)
        yield _line(*read_values(stream, "ddq" * read_values(stream, "Q")[0]))


def _points(stream: BinaryIO) -> Iterator[str]:
    yield "# POINT3D_ID X Y Z R G B ERROR, then IMAGE_ID POINT2D_IDX for each observation"
    for _ in range(*read_values(stream, "Q")):
        *head, length = read_values(stream, "Q3d3BdQ")
        yield _line(*head, *read_values(stream, f"{2 * length}I"))


CONVERTERS = {"images": _images, "cameras": _cameras, "points3D": _points}
