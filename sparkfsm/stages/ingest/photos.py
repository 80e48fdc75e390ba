"""The rows of `images` for a folder of photos and videos. Only new and changed files are read."""

from collections.abc import Collection, Iterator
from dataclasses import replace

from sparkfsm.errors import InputError
from sparkfsm.formats.limits import check_images
from sparkfsm.formats.photos.listing import VIDEO_SUFFIXES, suffix
from sparkfsm.formats.photos.orientation import MIRRORED_AXIS
from sparkfsm.options import IngestOptions
from sparkfsm.spark.arrow import from_records
from sparkfsm.spark.spread import Record
from sparkfsm.stages.ingest.arrangement import Arrangement
from sparkfsm.stages.ingest.cutting import Cutter
from sparkfsm.stages.ingest.headers import read_headers
from sparkfsm.stages.ingest.masks import NO_MASK, find_masks, store_masks
from sparkfsm.stages.ingest.numbering import mark_copies, number_images, number_runs
from sparkfsm.stages.ingest.recognition import Recognised, file_digests
from sparkfsm.stages.ingest.source import Source, readable
from sparkfsm.stages.ingest.videos import add_positions, cut_videos
from sparkfsm.store.captures import POSITIONS, RIG_CONFIG, Capture, file_of, grouped
from sparkfsm.store.layout import CUT_FRAMES
from sparkfsm.store.results import lost_frames, publish
from sparkfsm.store.reuse import row_digest
from sparkfsm.store.schemas import IMAGES
from sparkfsm.store.stored_captures import Stored
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import Entry, is_within

# Raise one of these, and the stage's `algorithm`, to have every header read again, or every video cut again.
_HEADERS_VERSION = 5
_CUTS_VERSION = 3


def ingest_folder(
    workspace: Workspace, source: Source, arrangement: Arrangement, found: Recognised, before: Stored
) -> tuple[list[Record], list[str]]:
    """Returns the rows of `images`, and warnings."""
    images = _rows_of_files(workspace, source, arrangement, found, before)
    if arrangement.keeps_images:
        images += _not_in_the_input(workspace, arrangement, before.images)
    check_images(len(images), workspace.input)
    number_images(workspace, images, before.images)
    number_runs(images, before.images)
    mark_copies(images, before.images)

    warnings = _check_cuts(workspace, [image for image in images if image["capture_id"] in arrangement.listed])
    warnings += add_positions(workspace, source, arrangement, images)
    masks, mask_warnings = find_masks(workspace, source, arrangement, images)
    store_masks(workspace, images, masks)
    return images, warnings + _note_on_mirrored(images) + mask_warnings


def _rows_of_files(
    workspace: Workspace, source: Source, arrangement: Arrangement, found: Recognised, before: Stored
) -> list[Record]:
    """A known file keeps its rows, so that their features and matches are reused. The other files are read."""
    entries = {readable(entry.name): entry for entry in source.photos + source.videos}
    stored_rows = grouped(before.images, file_of)
    names_in = grouped(arrangement.places, lambda name: arrangement.places[name].capture_id)
    lost = lost_frames(workspace, from_records(IMAGES.schema, before.images))
    images = []
    for capture in arrangement.captures:
        cutter = _cutter(workspace, source, capture)
        listed_as = {arrangement.places[name].file: name for name in names_in[capture.id]}
        rows = []
        unread = []
        for file, name in listed_as.items():
            known = stored_rows[file_of(found.stored[name])] if name in found.stored else []
            # Where images keep their names, a file that now has another would give rows under the wrong one.
            is_renamed = arrangement.keeps_images and file != capture.prefix + name
            if known and (is_renamed or _can_keep(known, file, cutter, capture, before, lost)):
                rows += [dict(row) if row["source"] else row | {"name": file} for row in known]
            else:
                unread.append(replace(entries[name], name=capture.prefix + entries[name].name))
        for row in _read_files(workspace, cutter, unread):
            # The mask stays with the same content, or else with a photo that was edited in its place.
            earlier = found.stored.get(listed_as[file_of(row)]) or next(iter(stored_rows[file_of(row)]), NO_MASK)
            rows.append(row | {key: earlier[key] for key in NO_MASK} | {"absent": False})
        for row in rows:
            _locate(workspace, row, entries[listed_as[file_of(row)]], source, capture.id in arrangement.listed)
            row["capture_id"] = capture.id
            row["first_name"] = row["first_name"] or row["name"].removeprefix(capture.prefix)
        images += rows
    return images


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
    first = rows[0]
    earlier = before.capture(first["capture_id"])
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
    rows = read_headers(workspace, cutter, photos) + cut_videos(workspace, cutter, videos)
    digests = file_digests(workspace, sorted({cutter.path(row["source"]) for row in rows if row["source"]}))
    for row in rows:
        row["recipe"] = _recipe(file_of(row), cutter.options)
        row["source_digest"] = row["source"] and digests.get(cutter.path(row["source"]))
    return rows


def _locate(workspace: Workspace, image: Record, entry: Entry, source: Source, is_listed: bool) -> None:
    """Notes where the file is. A copy in another capture's folder takes the place of a photo only if that is gone."""
    if is_listed or image["absent"] or not _exists(workspace, image["origin"]):
        path = source.path(readable(entry.name))
        image.update(origin=path, file_bytes=entry.size, modified_ns=entry.modified_ns, absent=False)


def _exists(workspace: Workspace, path: str) -> bool:
    return workspace.engine.files(path).entry(path) is not None


def _not_in_the_input(workspace: Workspace, arrangement: Arrangement, before: list[Record]) -> Iterator[Record]:
    """Those images stay as they are. One whose file should have been in the input is marked as absent."""
    placed = {place.file for place in arrangement.places.values()}
    for row in (row for row in before if file_of(row) not in placed):
        was_here = is_within(row["origin"], workspace.input)
        is_gone = was_here or (row["capture_id"] in arrangement.listed and not _exists(workspace, row["origin"]))
        yield row | {"absent": bool(row["absent"] or (is_gone and not row["source"]))}


def publish_frames(workspace: Workspace, images: list[Record], before: list[Record]) -> None:
    """Moves newly cut frames into the workspace, and deletes those that no image has any more."""
    sources = {row["source"] for row in images} - {None}
    stale = {row["source"] for row in before} - {None} - sources
    if workspace.files.entry(draft := f"{workspace.scratch}/{CUT_FRAMES}"):
        stale |= {name for name in sources if workspace.files.entry(f"{draft}/{name}")}
    if stale:
        publish(workspace, workspace.files, workspace.scratch, tuple(f"{CUT_FRAMES}/{name}/" for name in stale), [])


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
