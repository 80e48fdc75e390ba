"""Ingest from a folder. Executors read the headers of new and changed files; a bad file becomes a row with a reason."""

import hashlib
from collections.abc import Iterator
from functools import partial
from itertools import count
from typing import Any

from sparkfsm.errors import InputError
from sparkfsm.geometry.cameras import Camera
from sparkfsm.inputs.source import ONE_MASK, Source, readable
from sparkfsm.options.declarations import IngestOptions
from sparkfsm.photos.decoding import MAX_FILE_BYTES, BadPhotoError, open_photo, same_shape
from sparkfsm.photos.exif import NO_HEMISPHERE, read_header, stored_size
from sparkfsm.photos.grouping import camera_key, make_camera
from sparkfsm.spark.files import Entry, Files, is_remote
from sparkfsm.spark.spread import Record, chunks, map_items
from sparkfsm.system.isolation import Crash, isolated
from sparkfsm.workspace.schemas import IMAGES
from sparkfsm.workspace.workspace import FORMAT, Workspace

_PHOTOS_PER_TASK = 25, 500  # least and most


def ingest_photos(workspace: Workspace, source: Source) -> tuple[list[Record], dict[int, Camera]]:
    """A name keeps its id from run to run, so that features and matches can be reused."""
    before = {row["name"]: row for row in workspace.collect_latest(IMAGES).to_pylist()}
    has_all_columns = (workspace.record("ingest") or {}).get("format") == FORMAT
    rows = {p.name: before[p.name] for p in source.photos if has_all_columns and _unchanged(before.get(p.name), p)}
    if new := [photo for photo in source.photos if photo.name not in rows]:
        inspect = partial(_inspect_all, workspace.engine.files(workspace.input), workspace.input)
        tasks = chunks(new, *_PHOTOS_PER_TASK)
        found = map_items(workspace.engine.spark, tasks, workspace.counted(inspect, len(new), "photos"), IMAGES.schema)
        rows |= {row["name"]: row for row in found.toArrow().to_pylist()}

    images = [rows[name] for name in sorted(rows)]
    new_ids = count(1 + max((row["image_id"] for row in before.values()), default=0))
    for image in images:
        mask = source.masks.get(image["name"])
        image["image_id"] = before[image["name"]]["image_id"] if image["name"] in before else next(new_ids)
        image["mask"], image["mask_stamp"] = (mask.name, f"{mask.size}:{mask.modified_ns}") if mask else (None, None)
    images.sort(key=lambda image: image["image_id"])
    _mark_twins(images, {name for name, row in before.items() if row["reason"] is None})
    return images, _assign_cameras(images, workspace.options.ingest)


def fit_one_mask(workspace: Workspace, images: list[Record]) -> list[str]:
    """Where --masks is one file, takes it from the photos of another shape. Returns a warning of those."""
    path, masked = workspace.options.ingest.masks, [i for i in images if i["mask"] == ONE_MASK and not i["reason"]]
    if not masked:
        return []
    try:
        size = stored_size(open_photo(workspace.engine.files(path).read(path)))
    except BadPhotoError as error:
        raise InputError(f"--masks is {path}, which is neither a folder nor an image: {error}.") from None
    others = [image for image in masked if not same_shape(size, (image["width"], image["height"]))]
    if len(others) == len(masked):
        first = f"{others[0]['name']} is {others[0]['width']} x {others[0]['height']}"
        raise InputError(f"The mask {path} is {size[0]} x {size[1]}, and no photo has that shape: {first}.")
    for image in others:
        image["mask"] = image["mask_stamp"] = None
    return [
        f"{len(others)} photo(s) differ in shape from the mask and are used whole, such as {i['name']}."
        for i in others[:1]
    ]


def _unchanged(row: Record | None, photo: Entry) -> bool:
    """A reason may have been a passing one, and `geo.txt` overwrites what EXIF said, so such rows are read again."""
    if row is None or row["reason"] is not None or row["gps_source"] not in ("exif", NO_HEMISPHERE, "none"):
        return False
    return bool((row["file_bytes"], row["modified_ns"]) == (photo.size, photo.modified_ns))


def _inspect_all(files: Files, folder: str, photos: list[Entry]) -> Iterator[Record]:
    for photo in photos:
        name = readable(photo.name)
        row = {"name": name, "file_bytes": photo.size, "modified_ns": photo.modified_ns}
        if name != photo.name:
            yield row | {"reason": "its name is not UTF-8; rename it"}
        elif photo.size > MAX_FILE_BYTES:
            yield row | {"reason": f"the file is over the limit of {MAX_FILE_BYTES // 10**9} GB"}
        else:
            yield row | _inspect(files, f"{folder}/{name}")


def _inspect(files: Files, path: str) -> Record:
    try:
        data = files.read(path)
        header = isolated(_header, data)
    except OSError as error:
        if is_remote(path) and not isinstance(error, FileNotFoundError | PermissionError):
            raise  # a store that fails is not this photo's fault, and Spark tries again
        return {"reason": f"the file cannot be read ({error.strerror or error})"}
    except BadPhotoError as error:
        return {"reason": str(error)}
    if isinstance(header, Crash):
        return {"reason": f"its header crashed the decoder ({header.cause})"}
    return header | {"digest": hashlib.sha256(data).hexdigest()}


def _header(data: bytes) -> dict[str, Any]:
    return vars(read_header(open_photo(data)))


def _mark_twins(images: list[Record], in_use: set[str]) -> None:
    """The one in use stays. Else the shortest file name does: a copy is called "a (1).jpg" or "Copy of a.jpg"."""
    first_with: dict[str, str] = {}
    for image in sorted(images, key=lambda row: (row["name"] not in in_use, len(row["name"].rpartition("/")[2]))):
        if image["reason"] is None and (twin := first_with.setdefault(image["digest"], image["name"])) != image["name"]:
            image["reason"] = f"it is a copy of {twin}"


def _assign_cameras(images: list[Record], options: IngestOptions) -> dict[int, Camera]:
    ids: dict[tuple[object, ...], int] = {}
    cameras = {}
    for image in images:
        if image["reason"] is None:
            size = image["width"], image["height"]
            camera_id = ids.setdefault(camera_key(image["name"], image["device"], *size, options), len(ids) + 1)
            if camera_id not in cameras:
                lens = image["focal_px"], image["focal_source"], image["device"]
                cameras[camera_id] = make_camera(*size, *lens, options.camera)
            image["camera_id"] = camera_id
    return cameras
