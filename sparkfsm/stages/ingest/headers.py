"""Executors read the headers of photos, and cut panoramas into faces. A bad file becomes a row with a reason."""

import hashlib
from collections.abc import Iterator
from functools import partial

from sparkfsm.formats.photos.decoding import MAX_FILE_BYTES, BadPhotoError, decode, is_deep, open_photo
from sparkfsm.formats.photos.exif import read_header
from sparkfsm.formats.photos.panoramas import MAX_WIDTH_PX, is_360_camera, is_two_to_one
from sparkfsm.formats.photos.xmp import Xmp
from sparkfsm.spark.spread import Record, chunks, map_items
from sparkfsm.stages.ingest.cutting import Cutter
from sparkfsm.stages.ingest.source import readable
from sparkfsm.store.schemas import IMAGES
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import Entry, is_remote
from sparkfsm.system.isolation import Crash, isolated

_MIN_PHOTOS_PER_TASK = 25  # Fewer headers would not pay for the start of a task.
_MAX_PHOTOS_PER_TASK = 500  # This is some seconds of work.
_MIN_PANORAMAS_PER_TASK = 2  # A panorama is decoded and cut, which takes far longer than to read a header.
_MAX_PANORAMAS_PER_TASK = 10  # This too is some seconds of work.


def read_headers(workspace: Workspace, cutter: Cutter, photos: list[Entry]) -> list[Record]:
    if not photos:
        return []
    if cutter.options.panoramas:
        tasks = chunks(photos, _MIN_PANORAMAS_PER_TASK, _MAX_PANORAMAS_PER_TASK)
    else:
        tasks = chunks(photos, _MIN_PHOTOS_PER_TASK, _MAX_PHOTOS_PER_TASK)
    inspect = workspace.counted(partial(_inspect_all, cutter), len(photos), "photos")
    return list(map_items(workspace.engine.context, tasks, inspect, IMAGES.schema).collect().to_pylist())


def _inspect_all(cutter: Cutter, photos: list[Entry]) -> Iterator[Record]:
    for photo in photos:
        name = readable(photo.name)
        if name != photo.name:
            yield {"name": name, "reason": "its name is not UTF-8; rename it"}
        elif photo.size > MAX_FILE_BYTES:
            yield {"name": name, "reason": f"the file is over the limit of {MAX_FILE_BYTES // 10**9} GB"}
        else:
            yield from ({"name": name} | row for row in _inspect(cutter, name))


def _inspect(cutter: Cutter, name: str) -> list[Record]:
    try:
        data = cutter.files.read(cutter.path(name))
    except OSError as error:
        if is_remote(cutter.folder) and not isinstance(error, FileNotFoundError | PermissionError):
            raise  # a store that fails is not this photo's fault, and Spark tries again
        return [{"reason": f"the file cannot be read ({error.strerror or error})"}]
    try:
        rows = isolated(_rows_of, cutter, name, data)
    except BadPhotoError as error:
        return [{"reason": str(error)}]
    return [{"reason": f"its header crashed the decoder ({rows.cause})"}] if isinstance(rows, Crash) else rows


def _rows_of(cutter: Cutter, name: str, data: bytes) -> list[Record]:
    """A photo gives one row, and a panorama gives one for each face."""
    photo = open_photo(data)
    header = vars(read_header(photo))
    xmp = Xmp(photo)
    if xmp.is_equirectangular() and not (xmp.is_whole_sphere() and is_two_to_one(*photo.size)):
        raise BadPhotoError("it is only a part of a 360° panorama")
    is_declared = xmp.is_equirectangular() or cutter.options.panoramas or is_360_camera(header["device"])
    if not (is_declared and is_two_to_one(*photo.size)):
        samples = {"has_alpha": photo.has_transparency_data, "is_deep": is_deep(photo, data)}
        return [header | samples | {"digest": hashlib.sha256(data).hexdigest()}]
    panorama = decode(data, MAX_WIDTH_PX)
    faces = cutter.faces(name, panorama.rgb, panorama.opaque)
    return [header | face | {"source": name, "gps_source": header["gps_source"], "focal_px": None} for face in faces]
