"""A workspace: its settings, its tables, and a record of what each finished stage read and wrote.

A stage's record is written last and names the versions of its tables. Readers follow the records, so they see a
stage's output whole or not at all.
"""

import json
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from itertools import chain
from typing import TYPE_CHECKING, Any, TypeVar

import pyarrow as pa

from sparkfsm.errors import DamagedTableError, InputError
from sparkfsm.geometry.numerics.arrays import Ints
from sparkfsm.plan import STAGE_NAMED, TELLER_OF, WRITER_OF, Stage, stages_until, upstream
from sparkfsm.records import Ingested, Told
from sparkfsm.spark.arrow import spark_schema
from sparkfsm.spark.session import Engine
from sparkfsm.store.delta import DeltaTable
from sparkfsm.store.intake import Intake
from sparkfsm.store.layout import MANIFEST, OWN_NAMES, RESERVED
from sparkfsm.store.option_values import CAPTURE_OPTIONS, DECLARED, EXTEND, changed_options, flatten, make_options
from sparkfsm.store.parquet import Lookup
from sparkfsm.store.schemas import LEFT_OUT, MAY_BE_ABSENT, TABLES, Table
from sparkfsm.system.files import FileSizes, absolute, write_file
from sparkfsm.system.progress import Progress

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

    from sparkfsm.spark.spread import Spread

FORMAT = 4  # What an earlier format lacks reads as empty or null.
_FIRST_WITH_CAPTURES = 4
Summary = dict[str, Any]  # counts and warnings: a stage's, or the run's in summary.json
StageRecord = dict[str, Any]  # stages/NAME.json: algorithm, options, inputs, files, outputs, summary, started, seconds
# Its `version` and `stamp`; and in `same_as` those of an earlier commit, if no later stage could tell the two apart.
TableVersion = dict[str, Any]
Kind = TypeVar("Kind", bound=Told)


def as_json(content: dict[str, Any]) -> bytes:
    return json.dumps(content, indent=1, allow_nan=False, default=lambda value: value.tolist()).encode()


def identity(output: TableVersion | None) -> TableVersion | None:
    """What a stage records of a table that it reads. It is stale once this changes."""
    return output and output.get("same_as", output)


class Workspace:
    def __init__(self, path: str, engine: Engine, progress: Progress | None = None) -> None:
        self.path = absolute(path)
        self.engine = engine
        self.progress = progress or Progress()
        self.files = engine.own_files(self.path, OWN_NAMES)
        manifest = self.read_json(MANIFEST)
        if manifest is not None and manifest.get("format") not in range(1, FORMAT + 1):
            raise InputError(
                f"{self.path} has workspace format {manifest.get('format')}, and this sparkfsm reads up to {FORMAT}. "
                "Upgrade sparkfsm."
            )
        self.exists = manifest is not None
        self.input: str = manifest["input"] if manifest else ""
        self.merged: list[str] = manifest.get("merged", []) if manifest else []  # the workspaces that are its input
        options = manifest["options"] if manifest else self._recorded_options()
        self.options = make_options({name: options[name] for name in options.keys() - {*CAPTURE_OPTIONS, EXTEND}})
        self.intake = Intake(**manifest.get("intake", {})) if manifest else Intake()
        self._older_files = self._older_files_in(manifest or {}, options)
        self.scratch = ""  # a draft for the running stage, which only a run on the same inputs and options finds
        self.check_lock: Callable[[], None] = lambda: None
        self._collected: dict[tuple[str, int, tuple[str, ...]], pa.Table] = {}
        self._running: Stage | None = None
        self._committed: dict[str, int | None] = {}  # by table, since the stage began; None if it has no rows
        self._same_as: dict[str, TableVersion] = {}  # by table, since the stage began

    def _older_files_in(self, manifest: dict[str, Any], options: dict[str, Any]) -> dict[str, Any] | None:
        written_by = manifest or (self._has_lost_manifest() and self.record("ingest"))
        if not written_by or written_by.get("format", 1) >= _FIRST_WITH_CAPTURES:
            return manifest.get("older_files")
        return {"input": self.input} | {name: options[name] for name in CAPTURE_OPTIONS if options.get(name)}

    @property
    def older_files(self) -> dict[str, Any] | None:
        """The input and the options of captures, as an earlier format had them; None once captures are stored."""
        if self._older_files and (self.record("ingest") or {}).get("format", 1) >= _FIRST_WITH_CAPTURES:
            return None
        return self._older_files

    def _recorded_options(self) -> dict[str, object]:
        """The options that the finished stages ran with, for a workspace whose manifest is lost."""
        records = (self.record(stage) or {} for stage in STAGE_NAMED) if self._has_lost_manifest() else ()
        return {name: value for each in records for name, value in each.get("options", {}).items() if name in DECLARED}

    def _has_lost_manifest(self) -> bool:
        return not self.exists and {"options", "outputs", "summary"} <= (self.record("ingest") or {}).keys()

    def require(self) -> "Workspace":
        if not self.exists:
            raise InputError(f"{self.path} is not a workspace. `sparkfsm run` makes one, and so does jobs/ingest.py.")
        return self

    def check_can_create(self) -> None:
        entry = self.files.entry(self.path)
        if entry and not entry.is_folder:
            raise InputError(f"The workspace {self.path} is a file, but must be a folder.")
        if self._has_lost_manifest():
            return
        if not self.exists and (taken := RESERVED & {each.name for each in self.files.entries(self.path)}):
            raise InputError(
                f"{self.path} is not a workspace, and its {min(taken)} would be overwritten. Choose another folder."
            )

    def save_settings(self) -> None:
        """Only the options that differ from the defaults are stored."""
        self.exists = True
        manifest = {"format": FORMAT, "input": self.input, "options": changed_options(self.options)}
        intake = asdict(self.intake) if self.intake != Intake() else None
        more = {"merged": self.merged, "intake": intake, "older_files": self.older_files}
        self.write_json(MANIFEST, manifest | {key: value for key, value in more.items() if value})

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

    def outputs_of(self, stage: str) -> dict[str, TableVersion | None]:
        """The tables that the stage's record names, with those that it supplied in the place of a later stage."""
        record = self.record(stage) or {}
        outputs = dict(record.get("outputs", {}))
        if "algorithm" not in record and Ingested.read(record.get("summary", {})).database:
            # Earlier releases did not record the tables that they took from a database.
            outputs |= {name: self._latest(TABLES[name]) for name in STAGE_NAMED[stage].supplies}
        return outputs

    def supplied(self, stage: Stage) -> dict[str, TableVersion]:
        """Those of the stage's tables that an earlier stage has written in its place."""
        suppliers = (each for each in STAGE_NAMED.values() if set(each.supplies) & set(stage.writes))
        outputs = (item for each in suppliers for item in self.outputs_of(each.name).items())
        return {name: found for name, found in outputs if found and name in stage.writes}

    def told(self, kind: type[Kind]) -> Kind:
        """What a finished stage has told, or the defaults if it has not run."""
        teller = TELLER_OF[kind]
        stage = self._running
        if stage and teller not in stages_until(stage) and not set(teller.writes) & set(stage.recalls):
            raise AssertionError(f"The stage {stage.name} reads the record of {teller.name}, but none of its tables.")
        return kind.read((self.record(teller.name) or {}).get("summary", {}))

    def was_checked(self) -> bool:
        """Whether the model was searched for doubts, which one of format 1 was not."""
        return "format" in (self.record("adjust") or {})

    def options_of(self, stage: str) -> dict[str, object]:
        """The options that the stage's result depends on."""
        wanted = STAGE_NAMED[stage].options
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

    @contextmanager
    def running(self, stage: Stage) -> Iterator[None]:
        """Marks the stage as begun. Within the block, only the tables that it declares can be read."""
        if record := self.record(stage.name):
            self.write_json(f"stages/{stage.name}.json", record | {"begun_again": True})
        self.repair(stage)
        self._running = stage
        self._committed = {}
        self._same_as = {}
        try:
            yield
        finally:
            self._running = None

    def repair(self, stage: Stage) -> None:
        """Makes the stage's own tables readable, since it reuses their rows."""
        for name in (*stage.writes, *stage.supplies):
            self.check_lock()
            if note := self.delta(TABLES[name]).repair():
                self.progress.note(note)
                self._forget(TABLES[name])

    def commit(self, stage: Stage, record: StageRecord) -> None:
        """Writes the record, with the versions that the stage committed or was supplied with."""
        outputs = self.supplied(stage)
        for name in sorted({*stage.writes} - {*outputs, *self._committed}):
            # The stage found all of its rows in the table already.
            if found := self._latest(TABLES[name]):
                outputs[name] = found
        for name, version in self._committed.items():
            if version is not None:
                outputs[name] = self._stamped(TABLES[name], version)
        for name, earlier in self._same_as.items():
            if outputs[name] != earlier:
                outputs[name] = outputs[name] | {"same_as": earlier}
        more = {"outputs": outputs, "algorithm": stage.algorithm, "format": FORMAT}
        self.write_json(f"stages/{stage.name}.json", record | more)

    def delta(self, table: Table) -> DeltaTable:
        return DeltaTable(table, f"{self.path}/tables/{table.name}", self.files, self.engine)

    def _stamped(self, table: Table, version: int) -> TableVersion:
        return {"version": version, "stamp": self.delta(table).log.stamp(version)}

    def _latest(self, table: Table) -> TableVersion | None:
        with suppress(DamagedTableError):
            if (version := self.delta(table).log.latest_version()) is not None:
                return self._stamped(table, version)
        return None

    def output(self, table: Table) -> TableVersion | None:
        """Version and stamp of the table as its stage last finished it, if those rows are still there."""
        writer = WRITER_OF[table.name].name
        return None if self.version_from(writer, table) is None else identity(self.outputs_of(writer)[table.name])

    def version_from(self, stage: str, table: Table) -> int | None:
        """The version that now holds the rows which the stage's record names, or None if there is none."""
        self._check_declared(table)
        if found := self.outputs_of(stage).get(table.name):
            begun_again = (self.record(stage) or {}).get("begun_again", False)
            return self.delta(table).holding(found["version"], found["stamp"], begun_again)
        return None

    def needs_old_version(self, table: Table) -> bool:
        """Whether the finished rows are in an old version, as they are when a stage began again and did not finish."""
        version = self.version_from(WRITER_OF[table.name].name, table)
        return version is not None and version != self.delta(table).log.latest_version()

    def _check_declared(self, table: Table) -> None:
        """A stage that read another table would not become stale when that table changes."""
        stage = self._running
        if stage is None:
            return
        supplied = (
            name for earlier in upstream(stage) for name in earlier.supplies if name in self.outputs_of(earlier.name)
        )
        if table.name not in chain(stage.reads, stage.writes, stage.supplies, stage.recalls, supplied):
            raise AssertionError(f"The stage {stage.name} reads {table.name}. Add it to its `reads` in plan.py.")

    def _version(self, table: Table) -> int:
        writer = WRITER_OF[table.name].name
        # A run that makes no model writes `left_out` too, and has no record of an export.
        version = self.delta(table).log.latest_version() if table is LEFT_OUT else self.version_from(writer, table)
        if version is None:
            raise InputError(f"The table {table.name} is missing. jobs/{writer}.py makes it.")
        return version

    def row_count(self, table: Table) -> int:
        return self.delta(table).row_count(self._version(table))

    def read(self, table: Table, *names: str) -> "Spread":
        """Reads these columns, or all, on the executors."""
        return self.delta(table).read(self._version(table), names)

    def read_latest(self, table: Table) -> "Spread":
        """As `read`, but with the rows that the running stage has just committed."""
        return self.delta(table).read(self._written_version(table))

    def lookup_latest(self, table: Table, *names: str) -> Lookup:
        """The same for `lookup`."""
        return self.delta(table).lookup(self._written_version(table), names)

    def _written_version(self, table: Table) -> int:
        self._check_declared(table)
        return self.delta(table).log.latest_version() or 0

    def lookup(self, table: Table, *names: str) -> Lookup:
        """An index by the first of these columns, for tasks that each need a few rows."""
        return self.delta(table).lookup(self._version(table), names)

    def data_frame(self, table: Table) -> "DataFrame":
        if self._is_absent(table):
            return self.engine.spark.createDataFrame([], spark_schema(table.schema))
        return self.delta(table).data_frame(self._version(table))

    def _is_absent(self, table: Table) -> bool:
        """Whether the table's stage was finished without it: by an earlier release, or with no rows for it."""
        self._check_declared(table)
        record = self.record(WRITER_OF[table.name].name) if table.name in MAY_BE_ABSENT else None
        return record is not None and table.name not in record["outputs"]

    def collect(self, table: Table, *names: str, version: int | None = None) -> pa.Table:
        """Reads these columns, or all, on the driver. Rows that this process has read or written are cached."""
        if version is None and self._is_absent(table):
            return table.schema.empty_table().select(names or table.schema.names)
        version = self._version(table) if version is None else version
        if (whole := self._collected.get((table.name, version, ()))) is not None:
            return whole.select(names) if names else whole
        if (table.name, version, names) not in self._collected:
            self._collected[table.name, version, names] = self.delta(table).collect(version, names)
        return self._collected[table.name, version, names]

    def collect_latest(self, table: Table, *names: str) -> pa.Table:
        """As `collect`, but with the batches of a stage that did not finish. Empty if there is no table."""
        self._check_declared(table)
        version = self.delta(table).log.latest_version()
        empty = table.schema.empty_table().select(names or table.schema.names)
        return empty if version is None else self.collect(table, *names, version=version)

    def collect_from(self, stage: str, table: Table, *names: str) -> pa.Table:
        """The rows that this stage last finished with; or, if its record is lost, those that were last written."""
        if not self.is_whole(table, stage):
            return self.collect_latest(table, *names)
        return self.collect(table, *names, version=self.version_from(stage, table))

    def write(self, table: Table, rows: "Spread | pa.Table", append: bool = False) -> None:
        """Replaces the table's rows, or adds to them."""
        self.check_lock()
        version = self.add_files(table, self.delta(table).store(rows), append)
        if isinstance(rows, pa.Table) and not append:
            self._collected[table.name, version, ()] = rows

    def write_changes(self, table: Table, rows: pa.Table, ignored: Collection[str] = ()) -> None:
        """As `write`, but later stages stay done if only the `ignored` columns differ from the finished rows."""
        if self.has_rows(table, rows):
            self.keep(table)
            return
        if self.has_rows(table, rows, ignored) and (earlier := self.output(table)):
            self._same_as[table.name] = earlier
        self.write(table, rows)

    def has_rows(self, table: Table, rows: pa.Table, ignored: Collection[str] = ()) -> bool:
        """Whether these are the rows that the table's stage finished with, but for the `ignored` columns."""
        names = [name for name in table.schema.names if name not in ignored]
        return self.is_whole(table) and bool(self.collect(table).select(names).equals(rows.select(names)))

    def is_whole(self, table: Table, stage: str | None = None) -> bool:
        """Whether all the rows that its own stage, or this one, finished with can still be read."""
        version = self.version_from(stage or WRITER_OF[table.name].name, table)
        return version is not None and not self.delta(table).lost_files(version)

    def keep(self, table: Table) -> None:
        """The running stage leaves the table as it last finished it, whatever was written since."""
        assert self._running is not None
        stage = self._running.name
        log = self.delta(table).log
        version = self._committed[table.name] = self.version_from(stage, table)
        if version is None:
            return
        self._same_as[table.name] = identity(self.outputs_of(stage)[table.name]) or {}
        if (latest := log.latest_version()) is not None and latest != version:
            wanted = log.data_files(version)
            present = log.data_files(latest)
            added = {name: size for name, size in wanted.items() if name not in present}
            self._commit(table, added, {name: size for name, size in present.items() if name not in wanted}, latest)

    def add_files(self, table: Table, added: FileSizes, append: bool) -> int:
        """As `write`, for rows that are already stored. Returns the new version."""
        log = self.delta(table).log
        based_on = log.latest_version()
        return self._commit(table, added, {} if append or based_on is None else log.data_files(based_on), based_on)

    def delete(self, table: Table, name: str, values: Ints) -> None:
        """Deletes the rows that have one of the values in that column."""
        delta = self.delta(table)
        if (version := delta.log.latest_version()) is not None:
            self._commit(table, *delta.store_without(version, name, values), version)

    def _commit(self, table: Table, added: FileSizes, removed: FileSizes, based_on: int | None) -> int:
        self.check_lock()
        version = self._committed[table.name] = self.delta(table).log.commit(table.schema, added, removed, based_on)
        self._forget(table)
        return version

    def _forget(self, table: Table) -> None:
        self._collected = {key: value for key, value in self._collected.items() if key[0] != table.name}

    def write_if_any(self, table: Table, rows: pa.Table) -> None:
        """For a table that is mostly empty. Without rows none is made, and the stage's record names none."""
        log = self.delta(table).log
        if len(rows) or ((version := log.latest_version()) is not None and log.data_files(version)):
            self.write(table, rows)
        if not len(rows):
            self._committed[table.name] = None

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
