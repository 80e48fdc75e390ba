"""Whether finished stages still belong together. It goes by their records alone, and opens no table."""

from collections.abc import Iterable

from sparkfsm.plan import DENSE_STAGE_NAMES, STAGE_NAMES, WRITER_OF
from sparkfsm.workspace.workspace import Workspace, identity


def first_stale(workspace: Workspace, stages: Iterable[str]) -> str | None:
    """The first of these stages that ran with other options, or on tables that have since been made again."""
    records = {name: record for name in (*STAGE_NAMES, *DENSE_STAGE_NAMES) if (record := workspace.record(name))}
    for name in filter(records.__contains__, stages):
        inputs = records[name]["inputs"]
        writers = {table: records.get(WRITER_OF[table].name) for table in inputs}
        remade = any(each and identity(each["outputs"].get(table)) != inputs[table] for table, each in writers.items())
        if remade or not workspace.options_unchanged(name) or has_other_files(workspace, name):
            return name
    return None


def has_other_files(workspace: Workspace, stage: str) -> bool:
    """Whether the captures' files that the stage reads are others than it ran with, or a killed command gave others."""
    if stage == "ingest":
        return bool(workspace.intake.given) or workspace.intake.changes_captures
    recorded = (workspace.record(stage) or {}).get("files")
    return bool(workspace.summary_of("ingest").get("file_digests", {}).get(stage, recorded) != recorded)
