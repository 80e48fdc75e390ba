"""A workspace: its settings, its tables, and a record of what each finished stage read and wrote.

A stage's record is written last and names the versions of its tables. Readers follow the records, so they see a
stage's output whole or not at all.
"""

import json
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from sparkfsm.errors import InputError
from sparkfsm.numerics.arrays import Ints
from sparkfsm.options.checking import DECLARED, changed_options, flatten, make_options
from sparkfsm.plan import STAGE_NAMES, STAGES, WRITER_OF, Stage
from sparkfsm.spark.arrow import spark_schema
from sparkfsm.spark.files import Folder, absolute, write_file
from sparkfsm.spark.session import Engine
from sparkfsm.system.progress import Progress
from sparkfsm.workspace.delta import DeltaTable
from sparkfsm.workspace.layout import CUT_FRAMES, MANIFEST, OWN_NAMES, RESERVED
from sparkfsm.workspace.parquet import Lookup
from sparkfsm.workspace.schemas import LEFT_OUT, MAY_BE_ABSENT, TABLES, Table

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

    from sparkfsm.spark.spread import Spread

FORMAT = 3  # what an earlier format lacks reads as empty or null
Summary = dict[str, Any]  # counts and warnings: a stage's, or the run's in summary.json
StageRecord = dict[str, Any]  # stages/NAME.json: options, inputs, files, outputs, summary, started, seconds
TableVersion = dict[str, Any]  # version, stamp


def as_json(content: dict[str, Any]) -> bytes:
    return json.dumps(content, indent=1, allow_nan=False, default=lambda value: value.tolist()).encode()


class Workspace:
    def __init__(self, path: str, engine: Engine, progress: Progress | None = None) -> None:
        self.path, self.engine, self.progress = absolute(path), engine, progress or Progress()
        self.files = engine.own_files(self.path, OWN_NAMES)
        manifest = self.read_json(MANIFEST)
        if manifest is not None and manifest.get("format") not in range(1, FORMAT + 1):
            raise InputError(
                f"{self.path} has workspace format {manifest.get('format')}, and this sparkfsm reads up to {FORMAT}. "
                "Upgrade sparkfsm."
            )
        self.exists = manifest is not None
        self.input: str = manifest["input"] if manifest else ""
        self.options = make_options(manifest["options"] if manifest else {})
        self.scratch = ""  # a draft for the running stage, which only a run on the same inputs and options finds
        self.check_lock: Callable[[], None] = lambda: None
        self._collected: dict[tuple[str, int, tuple[str, ...]], pa.Table] = {}

    def require(self) -> "Workspace":
        if not self.exists:
            raise InputError(f"{self.path} is not a workspace. `sparkfsm run` makes one, and so does jobs/ingest.py.")
        return self

    def check_can_create(self) -> None:
        entry = self.files.entry(self.path)
        if entry and not entry.is_folder:
            raise InputError(f"The workspace {self.path} is a file, but must be a folder.")
        if not self.exists and (taken := RESERVED & {each.name for each in self.files.entries(self.path)}):
            raise InputError(
                f"{self.path} is no workspace, and its {min(taken)} would be overwritten. Choose another folder."
            )

    def save_settings(self) -> None:
        """Only the options that differ from the defaults are stored."""
        self.exists = True
        self.write_json(MANIFEST, {"format": FORMAT, "input": self.input, "options": changed_options(self.options)})

    def read_json(self, name: str) -> dict[str, Any] | None:
        try:
            found: dict[str, Any] = json.loads(self.files.read(f"{self.path}/{name}"))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except ValueError:
            raise InputError(f"{self.path}/{name} is damaged. Delete it, and run again.") from None
        return found

    def write_json(self, name: str, content: dict[str, Any]) -> None:
        self.check_lock()
        write_file(self.files, f"{self.path}/{name}", as_json(content))

    def record(self, stage: str) -> StageRecord | None:
        return self.read_json(f"stages/{stage}.json")

    def summary_of(self, stage: str) -> Summary:
        return dict((self.record(stage) or {}).get("summary", {}))

    def was_checked(self) -> bool:
        """Whether the model was searched for doubts, which one of format 1 was not."""
        return "format" in (self.record("adjust") or {})

    def options_of(self, stage: str) -> dict[str, object]:
        """Those that the stage's result depends on."""
        wanted = STAGES[STAGE_NAMES.index(stage)].options
        return {
            name: value
            for name, value in flatten(self.options).items()
            if (name in wanted or name.split(".")[0] in wanted) and DECLARED[name].metadata.get("affects_result", True)
        }

    def options_unchanged(self, stage: str) -> bool:
        """An option that a record lacks came with a later release, and was then at its default."""
        if (record := self.record(stage)) is None:
            return False
        for name, value in self.options_of(stage).items():
            declared = DECLARED[name]
            same = [value]
            if value == declared.default and "format" not in record:
                same.append(declared.metadata.get("default_in_format_1", value))
            if record["options"].get(name, declared.default) not in same:
                return False
        return True

    def begin(self, stage: Stage) -> None:
        if record := self.record(stage.name):
            self.write_json(f"stages/{stage.name}.json", record | {"begun_again": True})

    def commit(self, stage: Stage, record: StageRecord) -> None:
        outputs = {}
        for name in stage.writes:
            log = self.delta(TABLES[name]).log
            if (version := log.latest_version()) is not None:
                outputs[name] = {"version": version, "stamp": log.stamp(version)}
        self.write_json(f"stages/{stage.name}.json", {**record, "outputs": outputs, "format": FORMAT})

    def delta(self, table: Table) -> DeltaTable:
        return DeltaTable(table, f"{self.path}/tables/{table.name}", self.files, self.engine)

    def output(self, table: Table) -> TableVersion | None:
        """Version and stamp of the table as its stage last finished it, if those rows are still there."""
        return self._finished(table)[0]

    def _finished(self, table: Table) -> tuple[TableVersion, int] | tuple[None, None]:
        """With the version that now holds the rows."""
        record = self.record(WRITER_OF[table.name].name) or {}
        if found := record.get("outputs", {}).get(table.name):
            version = self.delta(table).log.holding(found["version"], found["stamp"], record.get("begun_again", False))
            if version is not None:
                return found, version
        return None, None

    def is_settled(self, table: Table) -> bool:
        """Whether the table is finished, and no stage has written to it since."""
        version = self._finished(table)[1]
        return version is not None and version == self.delta(table).log.latest_version()

    def _version(self, table: Table) -> int:
        # A run that makes no model writes this table too, and has no record of an export.
        version = self.delta(table).log.latest_version() if table is LEFT_OUT else self._finished(table)[1]
        if version is None:
            raise InputError(f"The table {table.name} is missing. jobs/{WRITER_OF[table.name].name}.py makes it.")
        return version

    def read(self, table: Table, *names: str) -> "Spread":
        """On executors: these columns, or all."""
        return self.delta(table).read(self._version(table), names)

    def lookup(self, table: Table, *names: str) -> Lookup:
        """For tasks that each need some rows of these columns, by the first of them."""
        return self.delta(table).lookup(self._version(table), names)

    def data_frame(self, table: Table) -> "DataFrame":
        if self._is_absent(table):
            return self.engine.spark.createDataFrame([], spark_schema(table.schema))
        return self.delta(table).data_frame(self._version(table))

    def _is_absent(self, table: Table) -> bool:
        """Whether the table's stage was finished without it: by an earlier release, or with no rows for it."""
        record = self.record(WRITER_OF[table.name].name) if table.name in MAY_BE_ABSENT else None
        return record is not None and table.name not in record["outputs"]

    def collect(self, table: Table, *names: str, version: int | None = None) -> pa.Table:
        """On the driver: these columns, or all. What was written or read in this session is handed on."""
        if self._is_absent(table):
            return table.schema.empty_table().select(names or table.schema.names)
        version = self._version(table) if version is None else version
        if (whole := self._collected.get((table.name, version, ()))) is not None:
            return whole.select(names) if names else whole
        if (table.name, version, names) not in self._collected:
            self._collected[table.name, version, names] = self.delta(table).collect(version, names)
        return self._collected[table.name, version, names]

    def collect_latest(self, table: Table, *names: str) -> pa.Table:
        """With the batches of a stage that did not finish. Empty if there is no table."""
        version = self.delta(table).log.latest_version()
        empty = table.schema.empty_table().select(names or table.schema.names)
        return empty if version is None else self.collect(table, *names, version=version)

    def write(self, table: Table, rows: "Spread | pa.Table | Iterable[pa.Table]", append: bool = False) -> None:
        self.check_lock()
        self._commit(table, self.delta(table).store(rows), [] if append else None)
        if isinstance(rows, pa.Table) and not append:
            self._collected[table.name, self.delta(table).log.latest_version() or 0, ()] = rows

    def delete(self, table: Table, name: str, values: Ints) -> None:
        """The rows that have one of the values in that column."""
        delta = self.delta(table)
        self._commit(table, *delta.store_without(delta.log.latest_version() or 0, name, values))

    def _commit(self, table: Table, added: list[tuple[str, int]], removed: list[str] | None) -> None:
        self.check_lock()
        self.delta(table).log.commit(table.schema, added, removed)
        self._collected = {key: value for key, value in self._collected.items() if key[0] != table.name}

    def write_if_any(self, table: Table, rows: pa.Table) -> None:
        """For a table that is mostly empty, and then not worth a commit."""
        if len(rows):
            self.write(table, rows)
        else:
            self.check_lock()
            self.delta(table).drop()

    def picture_folders(self) -> tuple[Folder, Folder]:
        """Where an image's name leads: without a `source`, and with one."""
        return (self.engine.files(self.input), self.input), (self.files, f"{self.path}/{CUT_FRAMES}")

    def counted(
        self, function: Callable[..., Iterable[Any]], total: int | None, unit: str
    ) -> Callable[..., Iterable[Any]]:
        """The function, with each record that it gives on an executor counted in the progress."""
        counter = self.engine.context.accumulator(0)
        self.progress.count(lambda: counter.value, total, unit)

        def counting(*arguments: Any) -> Iterable[Any]:
            for record in function(*arguments):
                counter.add(1)
                yield record

        return counting
