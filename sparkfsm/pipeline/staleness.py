"""Whether a stage is done, stale or missing: its record against what it would read now."""

from sparkfsm.errors import InputError
from sparkfsm.inputs.source import find_source, read_user_file
from sparkfsm.plan import STAGE_NAMES, STAGES, WRITER_OF
from sparkfsm.workspace.layout import CUT_FRAMES, MODELS, REPORT, SUMMARY
from sparkfsm.workspace.reuse import digest_of
from sparkfsm.workspace.schemas import TABLES
from sparkfsm.workspace.workspace import StageRecord, TableVersion, Workspace

DONE, STALE, MISSING = "done", "stale", "missing"
_EXPORTED = f"{MODELS}/0/points3D.bin", SUMMARY, REPORT


def dependencies(workspace: Workspace, name: str) -> StageRecord:
    """What a record of this stage would hold if it ran now."""
    return {"options": workspace.options_of(name), "inputs": _inputs(workspace, name), "files": _files(workspace, name)}


def _inputs(workspace: Workspace, name: str) -> dict[str, TableVersion | None]:
    return {table: workspace.output(TABLES[table]) for table in STAGES[STAGE_NAMES.index(name)].reads}


def _files(workspace: Workspace, name: str) -> str | None:
    geo = workspace.options.geo
    if name == "ingest":
        rigs = [read_user_file(workspace, path)] if (path := workspace.options.ingest.rig_config) else []
        return digest_of(
            find_source(workspace).digest, geo.positions and read_user_file(workspace, geo.positions), *rigs
        )
    if name == "adjust" and geo.control_points:
        return digest_of(read_user_file(workspace, geo.control_points))
    return None


def own_state(workspace: Workspace, name: str, look_at_files: bool = True) -> tuple[str, str]:
    """The state and its cause, taking the earlier stages as they are."""
    record = workspace.record(name)
    if record is None:
        return MISSING, ""
    if gone := [table for table in record["outputs"] if workspace.output(TABLES[table]) is None]:
        return MISSING, f"the table {gone[0]} is gone"
    if name == "export" and (gone := [f for f in _EXPORTED if not workspace.files.entry(f"{workspace.path}/{f}")]):
        return MISSING, f"{gone[0]} is gone"
    if record["summary"].get("cut_frames") and not workspace.files.entry(f"{workspace.path}/{CUT_FRAMES}"):
        return MISSING, f"{CUT_FRAMES} is gone"
    if not workspace.options_unchanged(name):
        changed = [key for key, value in workspace.options_of(name).items() if record["options"].get(key) != value]
        return STALE, f"{', '.join(changed)} changed"
    # A record lacks a table that the stage did not read in an earlier release.
    if changed := [table for table, now in _inputs(workspace, name).items() if record["inputs"].get(table, now) != now]:
        return STALE, f"{', '.join(changed)} changed"
    try:
        if look_at_files and record["files"] != _files(workspace, name):
            return STALE, "the input files changed"
    except InputError as error:
        return STALE, str(error)
    return DONE, ""


def states(workspace: Workspace, look_at_files: bool = True) -> dict[str, tuple[str, str]]:
    """A stage whose input is not done is stale too."""
    found: dict[str, tuple[str, str]] = {}
    for stage in STAGES:
        found[stage.name] = own_state(workspace, stage.name, look_at_files)
        waiting = [WRITER_OF[table].name for table in stage.reads if found[WRITER_OF[table].name][0] != DONE]
        if found[stage.name][0] == DONE and waiting:
            found[stage.name] = STALE, f"it waits for {waiting[-1]}"
    return found
