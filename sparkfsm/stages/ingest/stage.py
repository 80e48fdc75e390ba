"""Lists the input, sorts it into captures, groups its images into cameras, and notes the poses that are known.

It changes only what differs from the stored tables. So the later stages stay done when photos have merely moved.
"""

from dataclasses import replace

from sparkfsm.plan import STAGE_NAMES
from sparkfsm.records import Ingested
from sparkfsm.spark.arrow import from_records
from sparkfsm.stages.ingest.checking import check_capture_files
from sparkfsm.stages.ingest.contents import WHEREABOUTS, Contents, given_to_merge, read_contents
from sparkfsm.stages.ingest.freshness import digests_for_stages, input_digest, recorded_digest
from sparkfsm.stages.ingest.known import EarlierModel, keep_known, known_rows, read_earlier_model, write_known
from sparkfsm.stages.ingest.numbering import last_image_id
from sparkfsm.stages.ingest.photos import publish_frames
from sparkfsm.store.captures import (
    PATH_COLUMNS,
    Capture,
    capture_rows,
    without_content,
)
from sparkfsm.store.freshness import first_stale
from sparkfsm.store.schemas import CAMERAS, CAPTURES, IMAGES
from sparkfsm.store.stored_captures import Stored
from sparkfsm.store.workspace import Summary, Workspace


def run(workspace: Workspace) -> Summary:
    """Gives each image an id, a capture, a camera with a prior calibration, and its position or pose if known."""
    workspace.files.delete(workspace.scratch)
    before = Stored.of(workspace)
    last_id = last_image_id(workspace)
    contents = read_contents(workspace, before)
    check_capture_files(workspace, contents.captures, before.captures, contents.images)
    images = from_records(IMAGES.schema, contents.images)
    cameras = from_records(CAMERAS.schema, contents.cameras)
    is_same = workspace.has_rows(IMAGES, images, WHEREABOUTS) and workspace.has_rows(CAMERAS, cameras)
    known, warnings = _write_known(workspace, before, contents, is_same)

    publish_frames(workspace, contents.images, before.images)
    captures = capture_rows(contents.captures, contents.images)
    workspace.write_changes(CAPTURES, captures, PATH_COLUMNS)
    workspace.write_changes(IMAGES, images, WHEREABOUTS)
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


def _write_known(workspace: Workspace, before: Stored, contents: Contents, is_same: bool) -> tuple[Ingested, list[str]]:
    """Writes the poses that later stages must hold. Returns their part of the record, and warnings.

    `is_same` says that the images and the cameras are as they were.
    """
    holds_model = _holds_model(workspace, before, contents)
    if is_same and _may_keep_known(workspace, before, contents, holds_model) and (known := keep_known(workspace)):
        return known, []
    dropped = {capture.id for capture in before.captures} - {capture.id for capture in contents.captures}
    earlier = read_earlier_model(workspace, dropped) if holds_model else EarlierModel()
    poses, cameras, warnings = known_rows(workspace, earlier, contents.images, contents.is_database)
    return write_known(workspace, earlier, poses, cameras), warnings


def _holds_model(workspace: Workspace, before: Stored, contents: Contents) -> bool:
    """A finished model is held once a capture is added or dropped, and from then on until it is made anew."""
    intake = workspace.intake
    if intake.readjust or intake.replace or (workspace.merged and intake.reads_input) or not before.captures:
        return False
    has_other_captures = [each.id for each in contents.captures] != [each.id for each in before.captures]
    return intake.extend or has_other_captures or workspace.told(Ingested).extends is not None


def _may_keep_known(workspace: Workspace, before: Stored, contents: Contents, holds_model: bool) -> bool:
    """Whether the stored known poses are still the right ones, given that the images are the same."""
    if workspace.told(Ingested).extends:
        return holds_model
    if holds_model:
        # A finished model with nothing to add needs no holding, since no stage will run.
        has_same_files = digests_for_stages(contents.captures) == digests_for_stages(before.captures)
        return has_same_files and not first_stale(workspace, STAGE_NAMES[1:])
    return not workspace.intake.reads_input  # The file of --poses is read with the photos, and may be out of reach.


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
        given_to_merge=given_to_merge(workspace),
    )
