"""Whether finished stages still belong together. It goes by their records alone, and opens no table."""

from collections.abc import Iterable

from sparkfsm.errors import NoModelError
from sparkfsm.plan import DENSE_STAGE_NAMES, STAGE_NAMES, WRITER_OF, stages_until
from sparkfsm.records import Ingested
from sparkfsm.store.schemas import LEFT_OUT, Table
from sparkfsm.store.workspace import Workspace, identity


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
    return bool(workspace.told(Ingested).file_digests.get(stage, recorded) != recorded)


def check_table_is_fresh(workspace: Workspace, table: Table) -> None:
    """Refuses a table whose stage is stale, or depends on one that is. Its rows would not fit the other tables."""
    if table is LEFT_OUT:  # A run that makes no model writes it too, to say why.
        return
    writer = WRITER_OF[table.name]
    if stale := first_stale(workspace, [stage.name for stage in stages_until(writer)]):
        command = "sparkfsm run --dense" if writer.name in DENSE_STAGE_NAMES else "sparkfsm run"
        raise NoModelError(
            f"The table {table.name} is out of date, since the stage {stale} is stale: it ran on earlier tables, or "
            f"with other options. Finish it with `{command}`, or with the jobs from jobs/{stale}.py on. "
            f"`DESCRIBE HISTORY {table.name}` and `VERSION AS OF` still reach the old rows."
        )
