"""Ingest from a folder. Executors read the headers of new and changed files; a bad file becomes a row with a reason."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from itertools import count

from sparkfsm.errors import InputError
from sparkfsm.formats.limits import check_images
from sparkfsm.formats.photos.decoding import MAX_FILE_BYTES, BadPhotoError, decode, is_deep, open_photo
from sparkfsm.formats.photos.exif import read_header
from sparkfsm.formats.photos.listing import VIDEO_SUFFIXES, suffix
from sparkfsm.formats.photos.orientation import MIRRORED_AXIS
from sparkfsm.formats.photos.panoramas import MAX_WIDTH_PX, is_360_camera, is_two_to_one
from sparkfsm.formats.photos.xmp import Xmp
from sparkfsm.options import IngestOptions
from sparkfsm.records import Ingested
from sparkfsm.spark.arrow import from_records
from sparkfsm.spark.spread import Record, chunks, map_items
from sparkfsm.stages.ingest.arrangement import Arrangement
from sparkfsm.stages.ingest.cutting import Cutter
from sparkfsm.stages.ingest.masks import NO_MASK, find_masks, store_masks
from sparkfsm.stages.ingest.recognition import Recognised, file_digests
from sparkfsm.stages.ingest.source import Source, readable
from sparkfsm.stages.ingest.videos import add_positions, cut_videos
from sparkfsm.store.captures import POSITIONS, RIG_CONFIG, Capture, file_of
from sparkfsm.store.layout import CUT_FRAMES
from sparkfsm.store.results import lost_frames, publish
from sparkfsm.store.reuse import row_digest
from sparkfsm.store.schemas import IMAGES
from sparkfsm.store.stored_captures import Stored
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import Entry, is_remote, is_within
from sparkfsm.system.isolation import Crash, isolated

_MIN_PHOTOS_PER_TASK = 25  # Fewer headers would not pay for the start of a task.
_MAX_PHOTOS_PER_TASK = 500  # This is some seconds of work.
_MIN_PANORAMAS_PER_TASK = 2  # A panorama is decoded and cut, which takes far longer than to read a header.
_MAX_PANORAMAS_PER_TASK = 10  # This too is some seconds of work.
_HEADERS_VERSION = 5  # Raise it to have every header read again.
_CUTS_VERSION = 3  # Raise it to have every video cut again.


def last_image_id(workspace: Workspace) -> int:
    """The highest id that was ever given out, even if its photo is gone. Ids start anew only with a new table."""
    stored = workspace.collect_latest(IMAGES, "image_id")["image_id"].to_pylist()
    return int(max(max(stored), workspace.told(Ingested).last_image_id)) if stored else 0


def ingest_folder(
    workspace: Workspace, source: Source, arrangement: Arrangement, found: Recognised, before: Stored, last_id: int
) -> tuple[list[Record], list[str]]:
    """The rows of `images`, and warnings. A known photo keeps its row, so that its features and matches are reused."""
    entries = {readable(entry.name): entry for entry in source.photos + source.videos}
    rows_of = defaultdict(list)
    for row in before.images:
        rows_of[file_of(row)].append(dict(row))
    lost = lost_frames(workspace, from_records(IMAGES.schema, before.images))

    images: list[Record] = []
    for capture in arrangement.captures:
        cutter = _cutter(workspace, source, capture)
        names = {file: name for name, (number, file) in arrangement.places.items() if number == capture.id}
        own, unread = [], []
        for file, name in names.items():
            rows = rows_of[file_of(found.stored[name])] if name in found.stored else []
            # A file that the capture's folder does not have under its name cannot be read again from here.
            is_in_place = file == capture.prefix + name
            if rows and (
                not is_in_place and arrangement.keeps_images or _can_keep(rows, file, cutter, capture, before, lost)
            ):
                own += [row if row["source"] else row | {"name": file} for row in rows]
            else:
                unread.append(replace(entries[name], name=capture.prefix + entries[name].name))
        for row in _read_files(workspace, cutter, unread):
            earlier = found.stored.get(names[file_of(row)]) or next(iter(rows_of[file_of(row)]), {})
            own.append(row | {key: earlier.get(key) for key in NO_MASK} | {"absent": False})
        for row in own:
            _locate(workspace, row, entries[names[file_of(row)]], source, capture.id in arrangement.listed)
            row.update(capture_id=capture.id, first_name=row["first_name"] or row["name"].removeprefix(capture.prefix))
        images += own
    if arrangement.keeps_images:
        images += _not_in_the_input(workspace, arrangement, before.images)
    _number(workspace, images, before.images, last_id)
    check_images(len(images), workspace.input)
    mark_copies(images, {row["name"] for row in before.images if not row["reason"]})

    listed = [image for image in images if image["capture_id"] in arrangement.listed]
    warnings = _check_cuts(workspace, listed) + add_positions(workspace, source, arrangement, images)
    masks, mask_warnings = find_masks(workspace, source, arrangement, images)
    store_masks(workspace, images, masks)
    return images, warnings + _note_on_mirrored(images) + mask_warnings


def _cutter(workspace: Workspace, source: Source, capture: Capture) -> Cutter:
    options = replace(workspace.options.ingest, rig=capture.rig, rig_config=capture.options.get(RIG_CONFIG, ""))
    store = f"{workspace.scratch}/{CUT_FRAMES}"
    return Cutter(workspace.engine.files(source.folder), source.folder, workspace.files, store, options, capture.prefix)


def _recipe(file: str, options: IngestOptions) -> int:
    """The digest of how a file's rows are made."""
    if suffix(file) not in VIDEO_SUFFIXES:
        return row_digest(_HEADERS_VERSION, options.panoramas)
    sampling = options.video_motion, options.video_fps, options.rig or bool(options.rig_config)
    return row_digest(row_digest(_CUTS_VERSION, options.panoramas), *sampling)


def _can_keep(
    rows: list[Record], file: str, cutter: Cutter, capture: Capture, before: Stored, lost: Collection[str]
) -> bool:
    """Whether the stored rows of a file with the same content still hold."""
    first, earlier = rows[0], before.capture(rows[0]["capture_id"])
    if any(row["reason"] and not row["digest"] for row in rows):  # The fault may have passed.
        return False
    if first["source"] and (first["source"] != file or file in lost):
        return False
    # The positions of --geo have taken the place of the photo's own, which a new file is checked against.
    if first["gps_source"] in ("geo", None) and earlier.content(POSITIONS) != capture.content(POSITIONS):
        return False
    # Rows of an earlier release stay while the options do, so that a finished model is not made again unasked.
    has_same_options = before.has_same_options and earlier.rigging == capture.rigging
    return has_same_options or bool(first["recipe"] == _recipe(file, cutter.options))


def _read_files(workspace: Workspace, cutter: Cutter, files: list[Entry]) -> list[Record]:
    videos = [file for file in files if suffix(file.name) in VIDEO_SUFFIXES]
    photos = [file for file in files if suffix(file.name) not in VIDEO_SUFFIXES]
    rows = _read_photos(workspace, cutter, photos) + cut_videos(workspace, cutter, videos)
    digests = file_digests(workspace, sorted({cutter.path(row["source"]) for row in rows if row["source"]}))
    for row in rows:
        row["recipe"] = _recipe(file_of(row), cutter.options)
        row["source_digest"] = row["source"] and digests.get(cutter.path(row["source"]))
    return rows


def _locate(workspace: Workspace, image: Record, entry: Entry, source: Source, is_listed: bool) -> None:
    """A stray copy in another capture's folder takes the place of a photo only if that is gone."""
    if is_listed or image["absent"] or not _exists(workspace, image["origin"]):
        path = source.path(readable(entry.name))
        image.update(origin=path, file_bytes=entry.size, modified_ns=entry.modified_ns, absent=False)


def _exists(workspace: Workspace, path: str) -> bool:
    return workspace.engine.files(path).entry(path) is not None


def _not_in_the_input(workspace: Workspace, arrangement: Arrangement, before: list[Record]) -> Iterator[Record]:
    """Those images stay as they are. One whose file should have been in the input is marked as absent."""
    placed = {file for _, file in arrangement.places.values()}
    for row in (row for row in before if file_of(row) not in placed):
        was_here = is_within(row["origin"], workspace.input)
        is_gone = was_here or (row["capture_id"] in arrangement.listed and not _exists(workspace, row["origin"]))
        yield row | {"absent": bool(row["absent"] or (is_gone and not row["source"]))}


def publish_frames(workspace: Workspace, images: list[Record], before: list[Record]) -> None:
    """Moves newly cut frames into the workspace, and deletes those that no image has any more."""
    sources, earlier = ({row["source"] for row in rows} - {None} for rows in (images, before))
    draft = f"{workspace.scratch}/{CUT_FRAMES}"
    recut = (
        {name for name in sources if workspace.files.entry(f"{draft}/{name}")}
        if workspace.files.entry(draft)
        else set()
    )
    if stale := recut | (earlier - sources):
        publish(workspace, workspace.files, workspace.scratch, tuple(f"{CUT_FRAMES}/{name}/" for name in stale), [])


def _read_photos(workspace: Workspace, cutter: Cutter, photos: list[Entry]) -> list[Record]:
    if not photos:
        return []
    if cutter.options.panoramas:
        tasks = chunks(photos, _MIN_PANORAMAS_PER_TASK, _MAX_PANORAMAS_PER_TASK)
    else:
        tasks = chunks(photos, _MIN_PHOTOS_PER_TASK, _MAX_PHOTOS_PER_TASK)
    inspect = workspace.counted(partial(_inspect_all, cutter), len(photos), "photos")
    return list(map_items(workspace.engine.context, tasks, inspect, IMAGES.schema).collect().to_pylist())


def _number(workspace: Workspace, images: list[Record], before: list[Record], last_id: int) -> None:
    """Gives the rows that were read their ids and their run, and sorts all rows by id.

    A name keeps the id that it had, also in a run that did not finish. New names are numbered in their order.
    """
    ids = dict(zip(*workspace.collect_latest(IMAGES, "name", "image_id").to_pydict().values(), strict=True))
    ids |= {row["name"]: row["image_id"] for row in before}
    taken, new_ids = {image["image_id"] for image in images}, count(last_id + 1)
    for image in sorted((image for image in images if image["image_id"] is None), key=lambda row: row["name"]):
        earlier = ids.get(image["name"])
        image["image_id"] = next(new_ids) if earlier in taken or earlier is None else earlier
        taken.add(image["image_id"])
    images.sort(key=lambda image: image["image_id"])
    number_runs(images, before)


def number_runs(images: list[Record], before: list[Record]) -> None:
    runs = {row["name"]: row["added_in_run"] for row in before}
    for image in images:
        image["added_in_run"] = image.get("added_in_run") or runs.get(image["name"])
    this_run = max((image["added_in_run"] or 0 for image in images), default=0) + 1
    for image in images:
        image["added_in_run"] = image["added_in_run"] or this_run


def _check_cuts(workspace: Workspace, images: list[Record]) -> list[str]:
    faults = [f"{readable(row['name'])}: {row['reason']}." for row in images if row["source"] and row["reason"]]
    if faults and len(faults) == len(images):
        raise InputError(faults[0])
    if workspace.options.ingest.panoramas and images and not any(row["face"] for row in images):
        raise InputError(f"--360 needs pictures that are twice as wide as high, and {workspace.input} has none.")
    return [f"Not used, or only in part: {fault}" for fault in faults[:20]]


def _note_on_mirrored(images: list[Record]) -> list[str]:
    mirrored = [image["name"] for image in images if image["orientation"] in MIRRORED_AXIS and not image["reason"]]
    return [
        f"{len(mirrored)} photo(s) are stored mirrored, such as {name}, and were flipped back. Other tools do not "
        "flip them: give those the pictures of `export --format undistorted`."
        for name in mirrored[:1]
    ]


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


def mark_copies(rows: list[Record], in_use: set[str]) -> None:
    """Of equal files, the one in use stays, or else the one with the shortest name, since a copy's name is longer."""
    images = [image for image in rows if image["digest"] and not image["source"]]
    for image in images:
        image["reason"] = None  # Its twin may have gone.
    first_with: dict[str, str] = {}
    for image in sorted(images, key=lambda row: (row["name"] not in in_use, len(row["name"].rpartition("/")[2]))):
        if (twin := first_with.setdefault(image["digest"], image["name"])) != image["name"]:
            image["reason"] = f"it is a copy of {twin}"
    # A phone saves an edit beside its original. It may be cropped and straightened, which no camera describes.
    by_stem = {image["name"].rpartition(".")[0]: image["name"] for image in images if not image["reason"]}
    for image in images:
        edit = re.fullmatch(r"((?:.*/)?IMG_)E(\d{4})\.\w+", image["name"])
        if edit and not image["reason"] and (original := by_stem.get(edit[1] + edit[2])):
            image["reason"] = f"it is an edited copy of {original}"
