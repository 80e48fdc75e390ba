"""Whether the user's files are still those that `ingest` read."""

from sparkfsm.plan import DENSE_STAGE_NAMES
from sparkfsm.records import Ingested
from sparkfsm.stages.ingest.capture_files import without_input
from sparkfsm.stages.ingest.given_poses import pose_files
from sparkfsm.stages.ingest.source import find_source, with_masks
from sparkfsm.store.captures import (
    BOUNDARY,
    CONTROL_POINTS,
    PAIRS,
    POSITIONS,
    RIG_CONFIG,
    SCALE_BARS,
    TARGETS,
    Capture,
    distinct_files,
)
from sparkfsm.store.reuse import digest_of
from sparkfsm.store.stored_captures import read_captures, read_images
from sparkfsm.store.workspace import Workspace

_FILES_OF_STAGE = {"pairs": (PAIRS,), "adjust": (CONTROL_POINTS, SCALE_BARS, TARGETS)}
_FILES_OF_STAGE |= dict.fromkeys(DENSE_STAGE_NAMES, (BOUNDARY,))


def input_digest(workspace: Workspace, captures: list[Capture], is_extended: bool) -> str:
    """It changes with the names, sizes and times of the input's files, of its masks, and of the known poses."""
    here = [capture for capture in captures if capture.path == workspace.input and not workspace.merged]
    capture = here[-1] if here else Capture(0, "", "")
    source = with_masks(workspace, find_source(workspace), capture.masks)
    # An extension takes its poses from the model, so the file that they once came from may be gone.
    poses = []
    if (path := workspace.options.ingest.poses) and not is_extended:
        files = workspace.engine.files(path)
        poses = list(map(files.entry, pose_files(files, path)))
    rigs = [capture.content(RIG_CONFIG)] if RIG_CONFIG in capture.files else []
    return digest_of(source.digest, capture.content(POSITIONS) or "", *rigs, *poses)


def recorded_digest(workspace: Workspace) -> str | None:
    """The `input_digest` of the last input, or None if that was dropped."""
    # Formats 1 to 3 kept it where the other stages keep the digest of their files.
    digest: str | None = workspace.told(Ingested).input_digest or (workspace.record("ingest") or {}).get("files")
    return digest


def digests_for_stages(captures: list[Capture]) -> dict[str, str | None]:
    """For each stage that reads files of the captures, their digest. It is left out if a file's content is unknown."""
    digests = {}
    for stage, options in _FILES_OF_STAGE.items():
        contents = [file.stored for option in options for file, _ in distinct_files(captures, option)]
        if None not in contents:
            digests[stage] = digest_of(*contents) if contents else None
    return digests


def changed_input(workspace: Workspace) -> str | None:
    """What has changed among the user's files since `ingest` read them, if anything."""
    captures = read_captures(workspace)
    is_extended = bool(workspace.told(Ingested).extends)
    if (recorded := recorded_digest(workspace)) and recorded != input_digest(workspace, captures, is_extended):
        return "the input files changed"
    return next((f"{option} changed" for option in changed_capture_options(workspace)), None)


def changed_capture_options(workspace: Workspace) -> list[str]:
    """The options of captures that the command gives another value, or whose files were edited."""
    captures = read_captures(workspace)
    changed = set()
    if workspace.merged and workspace.intake.reads_input:
        merged_with = workspace.told(Ingested).given_to_merge
        if others := [option for option, value in workspace.intake.given.items() if merged_with.get(option) != value]:
            return others
    if not workspace.intake.given and not any(capture.files for capture in captures):
        return []
    for stored, wanted in zip(captures, without_input(workspace, captures, read_images(workspace)), strict=True):
        for option in {*stored.options, *wanted.options}:
            if stored.options.get(option) != wanted.options.get(option) or stored.content(option) != wanted.content(
                option
            ):
                changed.add(option)
    return sorted(changed)
