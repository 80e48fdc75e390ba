"""A command that is refused changes nothing, however late the fault is found.

Readers follow the stages' records, and a table keeps its old versions. So to put back the manifest and the records is
to put back the whole workspace.
"""

from dataclasses import dataclass

from sparkfsm.plan import DENSE_STAGE_NAMES, STAGE_NAMED
from sparkfsm.store.layout import MANIFEST
from sparkfsm.store.schemas import TABLES
from sparkfsm.store.workspace import StageRecord, Summary, Workspace


@dataclass(frozen=True)
class Snapshot:
    manifest: Summary | None
    records: dict[str, StageRecord]  # By stage.

    @staticmethod
    def of(workspace: Workspace) -> "Snapshot":
        records = {name: record for name in STAGE_NAMED if (record := workspace.record(name))}
        return Snapshot(workspace.read_json(MANIFEST), records)

    def after_export(self, workspace: Workspace) -> "Snapshot":
        """A new model stays, even if a dense stage is then refused. Only the options of those stages go back."""
        now = Snapshot.of(workspace)
        assert now.manifest is not None
        dense = {name for stage in DENSE_STAGE_NAMES for name in workspace.options_of(stage)}
        options = {name: value for name, value in now.manifest["options"].items() if name not in dense}
        options |= {name: value for name, value in (self.manifest or {}).get("options", {}).items() if name in dense}
        return Snapshot(now.manifest | {"options": options}, now.records)

    def restore(self, workspace: Workspace) -> None:
        """A stage that had no record keeps the one that it has now, and is stale if its input was put back."""
        for name, record in reversed(self.records.items()):
            if workspace.record(name) != record:
                workspace.write_json(f"stages/{name}.json", record)
                if _was_written_since(workspace, name):
                    workspace.write_json(f"stages/{name}.json", record | {"begun_again": True})
        manifest = self.manifest
        now = workspace.read_json(MANIFEST)
        if manifest is None and now is not None and not workspace.record("ingest"):
            manifest = {"format": now["format"], "input": now["input"], "options": {}}  # A new workspace stays empty.
        if manifest is not None and manifest != now:
            workspace.write_json(MANIFEST, manifest)


def _was_written_since(workspace: Workspace, stage: str) -> bool:
    outputs = workspace.outputs_of(stage).items()
    return any(each and workspace.delta(TABLES[name]).log.latest_version() != each["version"] for name, each in outputs)
