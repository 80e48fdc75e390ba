"""Ingest from a folder. Executors read the headers of new and changed files; a bad file becomes a row with a reason."""

import hashlib
import re
from collections.abc import Iterator
from functools import partial
from itertools import count

from sparkfsm.errors import InputError
from sparkfsm.inputs.carrying import divide_rows, file_of
from sparkfsm.inputs.cutting import Cutter
from sparkfsm.inputs.masks import fit_one_mask
from sparkfsm.inputs.positions import apply_positions
from sparkfsm.inputs.source import Source, readable
from sparkfsm.inputs.videos import add_positions, cut_videos
from sparkfsm.options.declarations import IngestOptions
from sparkfsm.options.limits import check_images
from sparkfsm.photos.decoding import MAX_FILE_BYTES, BadPhotoError, decode, is_deep, open_photo
from sparkfsm.photos.exif import NO_HEMISPHERE, read_header
from sparkfsm.photos.listing import VIDEO_SUFFIXES, suffix
from sparkfsm.photos.orientation import MIRRORED_AXIS
from sparkfsm.photos.panoramas import MAX_WIDTH_PX, is_360_camera, is_two_to_one
from sparkfsm.photos.video import UNREAD_GPS
from sparkfsm.photos.xmp import Xmp
from sparkfsm.spark.files import Entry, is_remote
from sparkfsm.spark.spread import Record, chunks, map_items
from sparkfsm.system.isolation import Crash, isolated
from sparkfsm.workspace.layout import CUT_FRAMES
from sparkfsm.workspace.results import lost_frames, publish
from sparkfsm.workspace.reuse import row_digest
from sparkfsm.workspace.schemas import IMAGES
from sparkfsm.workspace.workspace import Workspace

_MIN_PHOTOS_PER_TASK = 25  # Fewer headers would not pay for the start of a task.
_MAX_PHOTOS_PER_TASK = 500  # This is some seconds of work.
_MIN_PANORAMAS_PER_TASK = 2  # A panorama is decoded and cut, which takes far longer than to read a header.
_MAX_PANORAMAS_PER_TASK = 10  # This too is some seconds of work.
_HEADERS_VERSION = 5  # Raise it to have every header read again.
_CUTS_VERSION = 3  # Raise it to have every video cut again.


def last_image_id(workspace: Workspace) -> int:
    """The highest id that was ever given out, even if its photo is gone. Ids start anew only with a new table."""
    stored = workspace.collect_latest(IMAGES, "image_id")["image_id"].to_pylist()
    return int(max(max(stored), workspace.summary_of("ingest").get("last_image_id", 0))) if stored else 0


def ingest_folder(workspace: Workspace, listed: Source, last_id: int) -> tuple[list[Record], list[str]]:
    """The rows of `images`, and warnings. A name keeps its id, so that its features and matches can be reused."""
    divided = divide_rows(workspace, listed, workspace.collect_latest(IMAGES).to_pylist())
    source, before, carried = divided.source, divided.own, divided.carried
    entries = {readable(entry.name): entry for entry in source.photos + source.videos}
    recipes = _recipes(list(entries), workspace.options.ingest)
    stale = _stale_files(workspace, before, entries, recipes) - set(map(file_of, carried))
    workspace.files.delete(workspace.scratch)
    cut_to = workspace.files, f"{workspace.scratch}/{CUT_FRAMES}"
    cutter = Cutter(workspace.engine.files(source.folder), source.folder, *cut_to, workspace.options.ingest)

    images = [row for row in before if file_of(row) not in stale]
    kept = {file_of(row) for row in images}
    images += _read_photos(workspace, cutter, [photo for photo in source.photos if photo.name not in kept])
    images += cut_videos(workspace, cutter, [video for video in source.videos if video.name not in kept])
    for image in images:
        entry, mask = entries[file_of(image)], source.masks.get(file_of(image))
        image.update(file_bytes=entry.size, modified_ns=entry.modified_ns, recipe=recipes[file_of(image)])
        image["mask"], image["mask_stamp"] = (mask.name, f"{mask.size}:{mask.modified_ns}") if mask else (None, None)
        image["origin"] = f"{source.folder}/{file_of(image)}" if divided.is_prefixed else None
    _assign_ids(images, before, last_id)
    check_images(len(images) + len(carried), workspace.input)

    in_use = {row["name"] for row in before + carried if not row["reason"]}
    _mark_copies([image for image in carried + images if not image["source"]], in_use)
    warnings = _check_cuts(workspace, images) + add_positions(workspace, source, images)
    warnings += fit_one_mask(workspace, images) + _note_on_mirrored(images)
    warnings += listed.warnings + apply_positions(workspace, images)
    stale_cuts = tuple(f"{CUT_FRAMES}/{name}/" for name in stale & {row["source"] for row in before})
    if stale_cuts or workspace.files.entry(cutter.store):
        publish(workspace, workspace.files, workspace.scratch, stale_cuts, [])
    return sorted(carried + images, key=lambda image: image["image_id"]), warnings


def _recipes(names: list[str], options: IngestOptions) -> dict[str, int]:
    """By file name, the digest of how its rows are made."""
    of_photos = row_digest(_HEADERS_VERSION, options.panoramas)
    sampling = options.video_motion, options.video_fps, options.rig or bool(options.rig_config)
    of_videos = row_digest(row_digest(_CUTS_VERSION, options.panoramas), *sampling)
    return {name: of_videos if suffix(name) in VIDEO_SUFFIXES else of_photos for name in names}


def _stale_files(
    workspace: Workspace, before: list[Record], entries: dict[str, Entry], recipes: dict[str, int]
) -> set[str]:
    """The files whose earlier rows cannot be kept: they have changed or gone, or their cut frames have gone."""
    changed = {
        file_of(row) for row in before if not _unchanged(row, entries.get(file_of(row)), recipes.get(file_of(row)))
    }
    return changed | lost_frames(workspace, workspace.collect_latest(IMAGES)).keys()


def _read_photos(workspace: Workspace, cutter: Cutter, photos: list[Entry]) -> list[Record]:
    if not photos:
        return []
    if cutter.options.panoramas:
        tasks = chunks(photos, _MIN_PANORAMAS_PER_TASK, _MAX_PANORAMAS_PER_TASK)
    else:
        tasks = chunks(photos, _MIN_PHOTOS_PER_TASK, _MAX_PHOTOS_PER_TASK)
    inspect = workspace.counted(partial(_inspect_all, cutter), len(photos), "photos")
    return list(map_items(workspace.engine.context, tasks, inspect, IMAGES.schema).collect().to_pylist())


def _assign_ids(images: list[Record], before: list[Record], last_id: int) -> None:
    """Numbers the new names in their order, after `last_id`, and sorts the rows by id."""
    ids, new_ids = {row["name"]: row["image_id"] for row in before}, count(last_id + 1)
    for image in sorted(images, key=lambda row: row["name"]):
        image["image_id"] = ids.get(image["name"]) or next(new_ids)
    images.sort(key=lambda image: image["image_id"])


def _check_cuts(workspace: Workspace, images: list[Record]) -> list[str]:
    faults = [f"{readable(row['name'])}: {row['reason']}." for row in images if row["source"] and row["reason"]]
    if faults and len(faults) == len(images):
        raise InputError(faults[0])
    if workspace.options.ingest.panoramas and not any(row["face"] for row in images):
        raise InputError(f"--360 needs pictures that are twice as wide as high, and {workspace.input} has none.")
    return [f"Not used, or only in part: {fault}" for fault in faults[:20]]


def _note_on_mirrored(images: list[Record]) -> list[str]:
    mirrored = [image["name"] for image in images if image["orientation"] in MIRRORED_AXIS and not image["reason"]]
    return [
        f"{len(mirrored)} photo(s) are stored mirrored, such as {name}, and were flipped back. Other tools do not "
        "flip them: give those the pictures of `export --format undistorted`."
        for name in mirrored[:1]
    ]


def _unchanged(row: Record, file: Entry | None, recipe: int | None) -> bool:
    """A row with a reason is read again, since the fault may have passed. So is one whose GPS another file gave."""
    if (
        file is None
        or row["reason"] is not None
        or row["gps_source"] not in ("exif", NO_HEMISPHERE, UNREAD_GPS, "none")
    ):
        return False
    return bool((row["file_bytes"], row["modified_ns"], row["recipe"]) == (file.size, file.modified_ns, recipe))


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
        data = cutter.files.read(f"{cutter.folder}/{name}")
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
    header, xmp = vars(read_header(photo)), Xmp(photo)
    if xmp.is_equirectangular() and not (xmp.is_whole_sphere() and is_two_to_one(*photo.size)):
        raise BadPhotoError("it is only a part of a 360° panorama")
    is_declared = xmp.is_equirectangular() or cutter.options.panoramas or is_360_camera(header["device"])
    if not (is_declared and is_two_to_one(*photo.size)):
        samples = {"has_alpha": photo.has_transparency_data, "is_deep": is_deep(photo, data)}
        return [header | samples | {"digest": hashlib.sha256(data).hexdigest()}]
    panorama = decode(data, MAX_WIDTH_PX)
    faces = cutter.faces(name, panorama.rgb, panorama.opaque)
    return [header | face | {"source": name, "gps_source": header["gps_source"], "focal_px": None} for face in faces]


def _mark_copies(images: list[Record], in_use: set[str]) -> None:
    """Of equal files, the one in use stays, or else the one with the shortest name, since a copy's name is longer."""
    first_with: dict[str, str] = {}
    for image in sorted(images, key=lambda row: (row["name"] not in in_use, len(row["name"].rpartition("/")[2]))):
        if image["reason"] is None and (twin := first_with.setdefault(image["digest"], image["name"])) != image["name"]:
            image["reason"] = f"it is a copy of {twin}"
    # A phone saves an edit beside its original. It may be cropped and straightened, which no camera describes.
    by_stem = {image["name"].rpartition(".")[0]: image["name"] for image in images if not image["reason"]}
    for image in images:
        edit = re.fullmatch(r"((?:.*/)?IMG_)E(\d{4})\.\w+", image["name"])
        if edit and not image["reason"] and (original := by_stem.get(edit[1] + edit[2])):
            image["reason"] = f"it is an edited copy of {original}"
