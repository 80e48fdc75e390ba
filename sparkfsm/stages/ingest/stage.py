"""Lists the input, sorts it into captures, groups its images into cameras, and notes the poses that are known.

It changes only what differs from the stored tables. So the later stages stay done when photos have merely moved.
"""

from dataclasses import dataclass, replace

from sparkfsm.errors import InputError
from sparkfsm.formats.photos.grouping import check_cameras
from sparkfsm.plan import STAGE_NAMES
from sparkfsm.records import Ingested
from sparkfsm.spark.arrow import from_records
from sparkfsm.spark.spread import Record
from sparkfsm.stages.ingest.arrangement import arrange, without_dropped, without_input
from sparkfsm.stages.ingest.cameras import assign_cameras, camera_rows
from sparkfsm.stages.ingest.capture_files import check_capture_files
from sparkfsm.stages.ingest.database import ingest_database
from sparkfsm.stages.ingest.freshness import digests_for_stages, input_digest, recorded_digest
from sparkfsm.stages.ingest.known import EarlierModel, keep_known, known_rows, read_earlier_model, write_known
from sparkfsm.stages.ingest.masks import NO_MASK, store_masks
from sparkfsm.stages.ingest.photos import ingest_folder, last_image_id, mark_copies, number_runs, publish_frames
from sparkfsm.stages.ingest.positions import apply_positions
from sparkfsm.stages.ingest.recognition import recognise_database, recognise_files
from sparkfsm.stages.ingest.source import find_source
from sparkfsm.stages.ingest.workspaces import ingest_workspaces
from sparkfsm.store.captures import (
    NEED_NO_PHOTOS,
    PATH_COLUMNS,
    POSITIONS,
    RIG_CONFIG,
    Capture,
    capture_rows,
    without_content,
)
from sparkfsm.store.freshness import first_stale
from sparkfsm.store.schemas import CAMERAS, CAPTURES, FEATURES, IMAGES, MATCHES
from sparkfsm.store.stored_captures import Stored
from sparkfsm.store.workspace import Summary, Workspace

# These columns of `images` say where a file is and how it is known again. No model depends on them.
_WHEREABOUTS = (
    *("origin", "file_bytes", "modified_ns", "absent", "source_digest", "recipe"),
    *("mask", "mask_id", "capture_id", "first_name", "added_in_run"),
)


@dataclass(frozen=True)
class _Contents:
    """What the workspace is to hold."""

    captures: list[Capture]
    images: list[Record]
    cameras: list[Record]
    warnings: list[str]
    is_database: bool = False


def run(workspace: Workspace) -> Summary:
    """Gives each image an id, a capture, a camera with a prior calibration, and its position or pose if known."""
    workspace.files.delete(workspace.scratch)
    before, last_id = Stored.of(workspace), last_image_id(workspace)
    contents = _read(workspace, _after_drop(workspace, before), last_id)
    check_capture_files(workspace, contents.captures, before.captures, contents.images)
    images, cameras = from_records(IMAGES.schema, contents.images), from_records(CAMERAS.schema, contents.cameras)
    is_same = workspace.has_rows(IMAGES, images, _WHEREABOUTS) and workspace.has_rows(CAMERAS, cameras)
    known, warnings = _write_known(workspace, before, contents, is_same)

    publish_frames(workspace, contents.images, before.images)
    captures = capture_rows(contents.captures, contents.images)
    workspace.write_changes(CAPTURES, captures, PATH_COLUMNS)
    workspace.write_changes(IMAGES, images, _WHEREABOUTS)
    workspace.write_changes(CAMERAS, cameras)
    record = replace(
        _with_what_was_read(workspace, known, contents.captures),
        database=contents.is_database,
        captures=without_content(captures),
        cut_frames=sum(bool(image["source"]) and not image["reason"] for image in contents.images),
        last_image_id=max(last_id, max(image["image_id"] for image in contents.images)),
    )
    warnings = list(dict.fromkeys(contents.warnings + warnings))
    return record.as_summary() | {"images": len(images), "cameras": len(cameras), "warnings": warnings}


def _after_drop(workspace: Workspace, before: Stored) -> Stored:
    captures = without_dropped(workspace, before.captures)
    if len(captures) < len(before.captures) and workspace.told(Ingested).database:
        raise InputError("--drop needs photos. Give a database without those images, and pass --readjust.")
    ids = {capture.id for capture in captures}
    return replace(before, captures=captures, images=[row for row in before.images if row["capture_id"] in ids])


def _read(workspace: Workspace, before: Stored, last_id: int) -> _Contents:
    if not workspace.intake.reads_input:
        wanted = without_input(workspace, before.captures, before.images)
        return _as_stored(workspace, before, list(map(_with_later_files, before.captures, wanted)))
    if workspace.merged:
        return _merge(workspace, before, last_id)
    is_database = find_source(workspace).is_database
    if before.images and is_database != workspace.told(Ingested).database and workspace.record("ingest"):
        before = _of_other_kind(workspace, before)
    return _read_database(workspace, before) if is_database else _read_photos(workspace, before, last_id)


def _with_later_files(stored: Capture, wanted: Capture) -> Capture:
    """Edits of the other files wait until the photos are read."""
    files = {option: file for option, file in stored.files.items() if option not in NEED_NO_PHOTOS}
    return replace(
        stored, files=files | {option: file for option, file in wanted.files.items() if option in NEED_NO_PHOTOS}
    )


def _of_other_kind(workspace: Workspace, before: Stored) -> Stored:
    """Photos cannot be known again in a database, nor the other way round."""
    if workspace.intake.extend:
        raise InputError("--extend cannot mix photos and a database. Give the kind of input that the model came from.")
    return replace(before, captures=before.captures[-1:], images=[])


def _as_stored(workspace: Workspace, before: Stored, captures: list[Capture]) -> _Contents:
    """Without a look at the photos."""
    earlier_warnings = (workspace.record("ingest") or {}).get("summary", {}).get("warnings", [])
    images = [dict(row) for row in before.images]
    if workspace.told(Ingested).database:
        workspace.keep(FEATURES)
        workspace.keep(MATCHES)
        return _Contents(captures, images, workspace.collect(CAMERAS).to_pylist(), earlier_warnings, True)
    store_masks(workspace, images, {})
    mark_copies(images, {row["name"] for row in images if not row["reason"]})
    warnings = [] if workspace.intake.drop else earlier_warnings
    return _Contents(captures, images, _cameras_of(workspace, before, captures, images), warnings)


def _merge(workspace: Workspace, before: Stored, last_id: int) -> _Contents:
    given = _given_to_merge(workspace)
    captures, images, cameras = ingest_workspaces(workspace, before, given, last_id)
    store_masks(workspace, images, {})
    return _Contents(captures, images, cameras, apply_positions(captures, images, True) if given.get(POSITIONS) else [])


def _given_to_merge(workspace: Workspace) -> Summary:
    earlier = {} if workspace.intake.replace else workspace.told(Ingested).given_to_merge
    return {**earlier, **workspace.intake.given} if workspace.merged else {}


def _read_photos(workspace: Workspace, before: Stored, last_id: int) -> _Contents:
    source = find_source(workspace)
    if workspace.intake.replace:
        before = replace(before, images=[row | NO_MASK | {"first_name": None} for row in before.images])
    found = recognise_files(workspace, source, before.images)
    arrangement = arrange(workspace, before.captures, before.images, found, len(found.stored))
    images, warnings = ingest_folder(workspace, source, arrangement, found, before, last_id)
    listed = [capture for capture in arrangement.captures if capture.id in arrangement.listed]
    _name_as_now(images, listed, before)
    warnings += apply_positions(listed, images, POSITIONS in workspace.intake.given)
    return _Contents(
        arrangement.captures, images, _cameras_of(workspace, before, arrangement.captures, images), warnings
    )


def _name_as_now(images: list[Record], listed: list[Capture], before: Stored) -> None:
    """A file that is new or edited names the photos as their folder does now, even if they were renamed."""
    known = {file.stored for capture in before.captures for file in capture.files.values()}
    folders = {
        capture.id: capture.path
        for capture in listed
        if any(file.stored not in known for file in capture.files.values())
    }
    for image in images:
        if image["capture_id"] in folders and not image["source"] and not image["absent"]:
            image["first_name"] = image["origin"].removeprefix(f"{folders[image['capture_id']]}/")


def _cameras_of(workspace: Workspace, before: Stored, captures: list[Capture], images: list[Record]) -> list[Record]:
    """The same images keep their cameras, which those of a merge's parts could not be made again."""
    has_same_rigs = [each.rigging for each in captures] == [each.rigging for each in before.captures]
    has_same_images = workspace.has_rows(IMAGES, from_records(IMAGES.schema, images), _WHEREABOUTS)
    if before.has_same_options and has_same_rigs and has_same_images and workspace.is_whole(CAMERAS):
        return list(workspace.collect(CAMERAS).to_pylist())
    cameras, mounts = assign_cameras(images, captures, workspace.options.ingest)
    check_cameras(list(cameras.values()), workspace.options.ingest, _has_rig_config(captures))
    return camera_rows(cameras, mounts, workspace.options.ingest)


def _has_rig_config(captures: list[Capture]) -> bool:
    return any(RIG_CONFIG in capture.files for capture in captures)


def _read_database(workspace: Workspace, before: Stored) -> _Contents:
    if before.images and _is_same_database(workspace, before):
        captures = without_input(workspace, before.captures, before.images)
        return _as_stored(workspace, before, [replace(capture, path=workspace.input) for capture in captures])
    found, shared = recognise_database(workspace, before.images)
    arrangement = arrange(workspace, before.captures, before.images, found, shared)
    images, cameras, mounts = ingest_database(workspace, arrangement)
    number_runs(images, before.images)
    captures = [each for each in arrangement.captures if each.id in {image["capture_id"] for image in images}]
    warnings = apply_positions(captures, images, POSITIONS in workspace.intake.given)
    check_cameras(list(cameras.values()), workspace.options.ingest, _has_rig_config(captures))
    return _Contents(captures, images, camera_rows(cameras, mounts, workspace.options.ingest), warnings, True)


def _is_same_database(workspace: Workspace, before: Stored) -> bool:
    """Whether it would give the same rows, so that its keypoints and matches need not be copied again."""
    captures = [
        replace(each, path=workspace.input) for each in without_input(workspace, before.captures, before.images)
    ]
    is_extended = bool(workspace.told(Ingested).extends)
    return (
        before.has_same_options
        and not workspace.intake.replace
        and [each.rig for each in captures] == [each.rig for each in before.captures]
        and input_digest(workspace, captures, is_extended) == recorded_digest(workspace)
        and all(workspace.is_whole(table, "ingest") for table in (IMAGES, CAMERAS, FEATURES, MATCHES))
    )


def _write_known(
    workspace: Workspace, before: Stored, contents: _Contents, is_same: bool
) -> tuple[Ingested, list[str]]:
    """Writes the poses that later stages must hold. Returns their part of the record, and warnings.

    `is_same` says that the images and the cameras are as they were.
    """
    intake, was_extended = workspace.intake, bool(workspace.told(Ingested).extends)
    ids, earlier_ids = ({capture.id for capture in some} for some in (contents.captures, before.captures))
    is_rebuilt = intake.readjust or intake.replace or bool(workspace.merged and intake.reads_input)
    holds_model = not is_rebuilt and (was_extended or intake.extend or ids != earlier_ids) and bool(ids & earlier_ids)
    # A finished model with nothing to add needs no holding, since no stage will run.
    is_finished = not first_stale(workspace, STAGE_NAMES[1:]) and contents.captures == before.captures
    keeps_known = (was_extended or is_finished) if holds_model else not intake.reads_input and not was_extended
    if is_same and keeps_known and (known := keep_known(workspace)) is not None:
        return known, []
    earlier = read_earlier_model(workspace, earlier_ids - ids) if holds_model else EarlierModel()
    poses, cameras, warnings = known_rows(workspace, earlier, contents.images, contents.is_database)
    return write_known(workspace, earlier, poses, cameras), warnings


def _with_what_was_read(workspace: Workspace, record: Ingested, captures: list[Capture]) -> Ingested:
    """Adds what later commands compare their request and the user's files with."""
    intake = workspace.intake
    if intake.reads_input:
        digest: str | None = input_digest(workspace, captures, record.extends is not None)
    else:
        digest = None if intake.changes_captures else recorded_digest(workspace)
    return replace(
        record,
        input=[workspace.input, *workspace.merged],
        input_digest=digest,
        file_digests=digests_for_stages(captures),
        dropped=list(intake.drop),
        given_to_merge=_given_to_merge(workspace),
    )
