"""Whether finished stages still belong together. It goes by their records alone, and opens no table."""

from collections.abc import Iterable

from sparkfsm.plan import DENSE_STAGE_NAMES, STAGE_NAMES, WRITER_OF
from sparkfsm.workspace.workspace import Workspace


def first_stale(workspace: Workspace, stages: Iterable[str]) -> str | None:
    """The first of these stages that ran with other options, or on tables that have since been made again."""
    records = {name: record for name in (*STAGE_NAMES, *DENSE_STAGE_NAMES) if (record := workspace.record(name))}
    for name in filter(records.__contains__, stages):
        inputs = records[name]["inputs"]
        writers = {table: records.get(WRITER_OF[table].name) for table in inputs}
        remade = any(each and each["outputs"].get(table) != inputs[table] for table, each in writers.items())
        if remade or not workspace.options_unchanged(name):
            return name
    return None
