"""What a workspace is to hold: from a folder, a database, the parts of a merge, or its own tables."""

from dataclasses import dataclass, replace

from sparkfsm.errors import InputError
from sparkfsm.formats.photos.grouping import check_cameras
from sparkfsm.records import Ingested
from sparkfsm.spark.arrow import from_records
from sparkfsm.spark.spread import Record
from sparkfsm.stages.ingest.arrangement import arrange, without_dropped
from sparkfsm.stages.ingest.cameras import assign_cameras, camera_rows
from sparkfsm.stages.ingest.capture_files import with_later_files, without_input
from sparkfsm.stages.ingest.database import ingest_database
from sparkfsm.stages.ingest.freshness import input_digest, recorded_digest
from sparkfsm.stages.ingest.masks import store_masks
from sparkfsm.stages.ingest.numbering import mark_copies, number_runs
from sparkfsm.stages.ingest.photos import ingest_folder
from sparkfsm.stages.ingest.positions import apply_positions
from sparkfsm.stages.ingest.recognition import recognise_database, recognise_files
from sparkfsm.stages.ingest.source import find_source
from sparkfsm.stages.ingest.workspaces import ingest_workspaces
from sparkfsm.store.captures import (
    POSITIONS,
    RIG_CONFIG,
    Capture,
)
from sparkfsm.store.schemas import CAMERAS, FEATURES, IMAGES, MATCHES
from sparkfsm.store.stored_captures import Stored
from sparkfsm.store.workspace import Summary, Workspace

# These columns of `images` say where a file is and how it is known again. No model depends on them.
WHEREABOUTS = (
    *("origin", "file_bytes", "modified_ns", "absent", "source_digest", "recipe"),
    *("mask", "mask_id", "capture_id", "first_name", "added_in_run"),
)


@dataclass(frozen=True)
class Contents:
    """What the workspace is to hold."""

    captures: list[Capture]
    images: list[Record]
    cameras: list[Record]
    warnings: list[str]
    is_database: bool = False


def _check_no_image_lost(workspace: Workspace, before: Stored) -> None:
    """Lost rows of `images` are read again from the input, which holds only one of several captures."""
    told = workspace.told(Ingested)
    intake = workspace.intake
    is_made_anew = intake.replace or (workspace.merged and intake.reads_input)
    if told.is_composed and not is_made_anew and len(before.images) < sum(row["images"] for row in told.captures):
        raise InputError(
            f"The table images of {workspace.path} has lost rows, and no one folder holds all of its captures. Put "
            "the table back from a copy; or pass --replace with the first capture's folder, and extend again."
        )


def _after_drop(workspace: Workspace, before: Stored) -> Stored:
    captures = without_dropped(workspace, before.captures)
    if len(captures) < len(before.captures) and workspace.told(Ingested).database:
        raise InputError("--drop needs photos. Give a database without those images, and pass --readjust.")
    ids = {capture.id for capture in captures}
    return replace(before, captures=captures, images=[row for row in before.images if row["capture_id"] in ids])


def read_contents(workspace: Workspace, before: Stored) -> Contents:
    """Returns what the workspace is to hold once its intake is carried out."""
    _check_no_image_lost(workspace, before)
    before = _after_drop(workspace, before)
    if not workspace.intake.reads_input:
        wanted = without_input(workspace, before.captures, before.images)
        return _as_stored(workspace, before, list(map(with_later_files, before.captures, wanted)))
    if workspace.merged:
        return _merge(workspace, before)
    is_database = find_source(workspace).is_database
    if before.images and is_database != workspace.told(Ingested).database and workspace.record("ingest"):
        before = _of_other_kind(workspace, before)
    return _read_database(workspace, before) if is_database else _read_photos(workspace, before)


def _of_other_kind(workspace: Workspace, before: Stored) -> Stored:
    """Photos cannot be known again in a database, nor the other way round."""
    if workspace.intake.extend:
        raise InputError("--extend cannot mix photos and a database. Give the kind of input that the model came from.")
    return replace(before, captures=before.captures[-1:], images=[])


def _as_stored(workspace: Workspace, before: Stored, captures: list[Capture]) -> Contents:
    """Returns the stored images with these captures, without a look at the photos."""
    earlier_warnings = (workspace.record("ingest") or {}).get("summary", {}).get("warnings", [])
    images = [dict(row) for row in before.images]
    if workspace.told(Ingested).database:
        workspace.keep(FEATURES)
        workspace.keep(MATCHES)
        return Contents(captures, images, workspace.collect(CAMERAS).to_pylist(), earlier_warnings, True)
    store_masks(workspace, images, {})
    mark_copies(images, before.images)
    warnings = [] if workspace.intake.drop else earlier_warnings
    return Contents(captures, images, _cameras_of(workspace, before, captures, images), warnings)


def _merge(workspace: Workspace, before: Stored) -> Contents:
    given = given_to_merge(workspace)
    captures, images, cameras = ingest_workspaces(workspace, before, given)
    store_masks(workspace, images, {})
    warnings = apply_positions(captures, images, must_fit=True) if given.get(POSITIONS) else []
    return Contents(captures, images, cameras, warnings)


def given_to_merge(workspace: Workspace) -> Summary:
    """The options of captures that this merge, or an earlier one into the same workspace, was given."""
    earlier = {} if workspace.intake.replace else workspace.told(Ingested).given_to_merge
    return {**earlier, **workspace.intake.given} if workspace.merged else {}


def _read_photos(workspace: Workspace, before: Stored) -> Contents:
    source = find_source(workspace)
    found = recognise_files(workspace, source, before.images)
    arrangement = arrange(workspace, before.captures, before.images, found, len(found.stored))
    images, warnings = ingest_folder(workspace, source, arrangement, found, before)
    listed = [capture for capture in arrangement.captures if capture.id in arrangement.listed]
    _name_as_now(images, listed, before)
    warnings += apply_positions(listed, images, POSITIONS in workspace.intake.given)
    cameras = _cameras_of(workspace, before, arrangement.captures, images)
    return Contents(arrangement.captures, images, cameras, warnings)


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
    """Unchanged images keep their cameras. Those of a merge could not be made again without the parts' options."""
    has_same_rigs = [each.rigging for each in captures] == [each.rigging for each in before.captures]
    has_same_images = workspace.has_rows(IMAGES, from_records(IMAGES.schema, images), WHEREABOUTS)
    if before.has_same_options and has_same_rigs and has_same_images and workspace.is_whole(CAMERAS):
        return list(workspace.collect(CAMERAS).to_pylist())
    cameras, mounts = assign_cameras(images, captures, workspace.options.ingest)
    check_cameras(list(cameras.values()), workspace.options.ingest, _has_rig_config(captures))
    return camera_rows(cameras, mounts, workspace.options.ingest)


def _has_rig_config(captures: list[Capture]) -> bool:
    return any(RIG_CONFIG in capture.files for capture in captures)


def _read_database(workspace: Workspace, before: Stored) -> Contents:
    if before.images:
        stored = without_input(workspace, before.captures, before.images)
        at_input = [replace(capture, path=workspace.input) for capture in stored]
        if _is_same_database(workspace, before, at_input):
            return _as_stored(workspace, before, at_input)
    found, shared = recognise_database(workspace, before.images)
    arrangement = arrange(workspace, before.captures, before.images, found, shared)
    images, cameras, mounts = ingest_database(workspace, arrangement)
    number_runs(images, before.images)
    present = {image["capture_id"] for image in images}
    captures = [each for each in arrangement.captures if each.id in present]
    warnings = apply_positions(captures, images, POSITIONS in workspace.intake.given)
    check_cameras(list(cameras.values()), workspace.options.ingest, _has_rig_config(captures))
    return Contents(captures, images, camera_rows(cameras, mounts, workspace.options.ingest), warnings, True)


def _is_same_database(workspace: Workspace, before: Stored, captures: list[Capture]) -> bool:
    """Whether it would give the same rows, so that its keypoints and matches need not be copied again."""
    is_extended = bool(workspace.told(Ingested).extends)
    return (
        before.has_same_options
        and not (workspace.intake.replace and workspace.told(Ingested).is_composed)
        and [each.rig for each in captures] == [each.rig for each in before.captures]
        and input_digest(workspace, captures, is_extended) == recorded_digest(workspace)
        and all(workspace.is_whole(table, "ingest") for table in (IMAGES, CAMERAS, FEATURES, MATCHES))
    )
