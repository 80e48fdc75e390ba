"""Whether a stage is done, stale or missing: its record against what it would read now."""

import pyarrow.compute as pc

from sparkfsm.errors import DamagedTableError, InputError
from sparkfsm.plan import STAGE_NAMED, STAGE_NAMES, STAGES, Stage, upstream
from sparkfsm.records import DepthsMade, Ingested
from sparkfsm.store.captures import NEED_NO_PHOTOS
from sparkfsm.store.freshness import first_stale, has_other_files
from sparkfsm.store.layout import CUT_FRAMES
from sparkfsm.store.schemas import IMAGES, POSES, TABLES, Table
from sparkfsm.store.workspace import StageRecord, TableVersion, Workspace

DONE = "done"
STALE = "stale"  # its results are there, but a run would make others
MISSING = "missing"


def dependencies(workspace: Workspace, name: str) -> StageRecord:
    """What a record of this stage would hold if it ran now."""
    files = workspace.told(Ingested).file_digests.get(name)
    return {"options": workspace.options_of(name), "inputs": _inputs(workspace, name), "files": files}


def _inputs(workspace: Workspace, name: str) -> dict[str, TableVersion | None]:
    return {table: workspace.output(TABLES[table]) for table in STAGE_NAMED[name].reads}


def _damage(workspace: Workspace, stage: str, table: Table, look_at_files: bool) -> str | None:
    """What has happened to a table since the stage wrote it, if anything."""
    delta = workspace.delta(table)
    if (version := workspace.version_from(stage, table)) is None:
        return "is damaged or was replaced" if delta.log.commits() else "is gone"
    if not look_at_files:
        return None
    try:
        if lost := delta.lost_files(version):
            return f"has lost the file {next(iter(lost))}"
        if version != delta.log.latest_version() and not _rewritten_by_a_stage(workspace, stage, table):
            return "was changed by another program"
    except DamagedTableError:
        return "has a damaged log"
    return None


def _rewritten_by_a_stage(workspace: Workspace, recorded_by: str, table: Table) -> bool:
    """Whether later commits may be ours: from the table's supplier, or from a stage that began and did not finish."""
    if table.name in workspace.supplied(STAGE_NAMED[recorded_by]):
        return True
    writers = (stage for stage in STAGES if table.name in (*stage.writes, *stage.supplies))
    return any((workspace.record(stage.name) or {}).get("begun_again") for stage in writers)


def _lost_results(workspace: Workspace, stage: str, look_at_files: bool) -> str | None:
    """What has happened to the files that a stage makes beside its tables, if anything."""
    from sparkfsm.store.results import damaged_result, lost_frames

    if stage == "export":
        return damaged_result(workspace)
    if look_at_files and stage == "ingest" and workspace.told(Ingested).cut_frames:
        for name in lost_frames(workspace, workspace.collect(IMAGES)).values():
            return f"{CUT_FRAMES}/{name} is gone or cut short"
    return None


def own_state(workspace: Workspace, name: str, look_at_files: bool = True) -> tuple[str, str]:
    """The state and its cause, taking the earlier stages as they are."""
    record = workspace.record(name)
    if record is None:
        return MISSING, ""
    for table in workspace.outputs_of(name):
        if damage := _damage(workspace, name, TABLES[table], look_at_files):
            return MISSING, f"the table {table} {damage}"
    if damage := _lost_results(workspace, name, look_at_files):
        return MISSING, damage
    if record.get("algorithm", 1) != STAGE_NAMED[name].algorithm:
        return STALE, "this release computes it differently"
    if not workspace.options_unchanged(name):
        changed = [key for key, value in workspace.options_of(name).items() if record["options"].get(key) != value]
        return STALE, f"{', '.join(changed)} changed"
    # A record lacks a table that the stage did not read in an earlier release.
    if changed := [table for table, now in _inputs(workspace, name).items() if record["inputs"].get(table, now) != now]:
        return STALE, f"{', '.join(changed)} changed"
    if name != "ingest" and has_other_files(workspace, name):
        return STALE, "the input files changed"
    if name == "depth" and _absent_photos(workspace) < workspace.told(DepthsMade).absent:
        return STALE, "photos that it lacked are back"
    if name == "ingest" and look_at_files and (change := _changed_input(workspace)):
        return STALE, change
    return DONE, ""


def _absent_photos(workspace: Workspace) -> int:
    """How many photos of the model have left their folder."""
    if not (workspace.output(IMAGES) and workspace.output(POSES)):
        return 0
    absent = workspace.collect(IMAGES, "image_id", "absent").filter(pc.field("absent"))["image_id"].to_pylist()
    return len(set(absent) & set(workspace.collect(POSES, "image_id")["image_id"].to_pylist()))


def _changed_input(workspace: Workspace) -> str | None:
    from sparkfsm.stages.ingest.freshness import changed_input

    try:
        return changed_input(workspace)
    except InputError as error:
        return str(error)


def states(workspace: Workspace, look_at_files: bool = True) -> dict[str, tuple[str, str]]:
    """The state and its cause for each stage, but for optional ones that never ran.

    A stage is also stale when one that it depends on is not done.
    """
    found: dict[str, tuple[str, str]] = {}
    for stage in STAGES:
        found[stage.name] = own_state(workspace, stage.name, look_at_files)
        waiting = [each.name for each in upstream(stage) if found[each.name][0] != DONE]
        if found[stage.name][0] == DONE and waiting:
            found[stage.name] = STALE, f"it waits for {waiting[-1]}"
    return {name: each for name, each in found.items() if not STAGE_NAMED[name].optional or workspace.record(name)}


def must_ingest(workspace: Workspace, first: Stage) -> bool:
    """Whether a command that begins with this stage must run `ingest`.

    Only `ingest` stores captures, so it also runs before a later job that is given other files for them.
    """
    intake = workspace.intake
    told = workspace.told(Ingested)
    if first.name != "ingest" and own_state(workspace, "ingest", look_at_files=False)[0] != DONE:
        return False  # The job is refused, since it lacks its tables.
    is_asked = intake.readjust or intake.drop or (intake.replace and told.is_composed)
    has_new_files = not intake.reads_input and _has_other_files_for_later_stages(workspace)
    if is_asked or has_new_files or workspace.older_files is not None:
        return True
    if not intake.reads_input:
        return False
    if told.input != [workspace.input, *workspace.merged] or not told.input_digest:
        return True
    # With no new photo, an extension must still hold the model if a later stage is going to run.
    if intake.extend and not told.extends and first_stale(workspace, STAGE_NAMES[1:]):
        return True
    return own_state(workspace, "ingest")[0] != DONE


def _has_other_files_for_later_stages(workspace: Workspace) -> bool:
    from sparkfsm.stages.ingest.freshness import changed_capture_options

    changed = set(changed_capture_options(workspace))
    if need_photos := (changed & workspace.intake.given.keys()) - set(NEED_NO_PHOTOS):
        raise InputError(
            f"{min(need_photos)} needs the photos. Give it with their folder, to `sparkfsm run` or jobs/ingest.py."
        )
    return bool(changed & set(NEED_NO_PHOTOS))
