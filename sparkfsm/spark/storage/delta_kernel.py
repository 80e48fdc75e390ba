"""Reads and writes the log of a Delta table with Delta Kernel, in the driver's JVM.

Kernel opens whatever Hadoop opens and needs no Spark SQL, which takes seconds to start. It is told of Parquet files
that tasks have already written.
"""

import errno
import fcntl
import hashlib
import json
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar
from urllib.parse import quote, unquote

import pyarrow as pa
from py4j.protocol import Py4JJavaError

from sparkfsm.errors import RESUME, DamagedTableError, InputError, SparkfsmError
from sparkfsm.spark.arrow import spark_schema
from sparkfsm.spark.internals import ConvertedJavaError, Java
from sparkfsm.spark.java import exceptions_in
from sparkfsm.system.cache import delete_private_folder, private_folder
from sparkfsm.system.files import Entry, Files, FileSizes, LocalFiles, for_spark, is_remote

Answer = TypeVar("Answer")
Action = dict[str, Any]  # an entry of the log, in the JSON form of Delta's protocol

_WRITER = "sparkfsm"  # the history of a table shows it
_ELSEWHERE = re.compile(r"/|[\w+.-]+:/")  # A shallow clone names its files by absolute paths.
# What Kernel says of a log that can be reached but makes no sense. A store that fails says something else.
_DAMAGE = re.compile(
    r"InvalidTableException|Could not parse JSON|ChecksumException|No (protocol|metadata) found|not a Parquet file"
    r"|Cannot compute snapshot|missing checkpoint"
)
_LOST_RACE = re.compile(r"ConcurrentWrite|ProtocolChanged|MetadataChanged|(Table|File)AlreadyExists")
_FAILING_STORE = re.compile(r"MaxCommitRetry|IOException|FSError")  # Kernel retries a commit after any IOException.
# Kernel does not write to a table with a feature that it cannot keep up, such as a constraint or a change feed.
_REFUSAL = re.compile(r"Unsupported(TableFeature|ProtocolVersion)Exception|KernelException")


class Kernel:
    """Kernel's classes, and what it has said of each table. The JVM starts with the first question."""

    def __init__(self, jvm: Callable[[], Java], hadoop_configuration: Callable[[], Java]) -> None:
        self._jvm = cache(jvm)
        self._hadoop_configuration = hadoop_configuration
        self._classes: dict[str, Java] = {}
        self._engine: Java = None
        self._answers: dict[str, tuple[frozenset[Entry], dict[object, Any]]] = {}

    def __getitem__(self, name: str) -> Java:
        """A class, by its name below `io.delta.kernel`."""
        if name not in self._classes:
            self._classes[name] = getattr(self._jvm(), f"io.delta.kernel.{name}")
        return self._classes[name]

    @property
    def engine(self) -> Java:
        """Kernel's access to files."""
        if self._engine is None:
            self._engine = self["defaults.engine.DefaultEngine"].create(self._hadoop_configuration())
        return self._engine

    @property
    def is_warm(self) -> bool:
        return self._engine is not None

    def answers(self, path: str, log_files: frozenset[Entry]) -> dict[object, Any]:
        """Returns the cache of Kernel's answers on a table. It is emptied when any file of the table's log changes."""
        if path not in self._answers or self._answers[path][0] != log_files:
            self._answers[path] = log_files, {}
        return self._answers[path][1]

    def rows(self, actions: list[Action]) -> Java:
        """The actions as Kernel commits them."""
        schema = self["internal.actions.SingleAction"].FULL_SCHEMA
        parse = self["defaults.internal.json.JsonUtils"].rowFromJson
        rows = self._jvm().java.util.ArrayList()
        for action in actions:
            rows.add(parse(json.dumps(action), schema))
        iterator = self["internal.util.Utils"].toCloseableIterator(rows.iterator())
        return self["utils.CloseableIterable"].inMemoryIterable(iterator)

    def actions(self, batches: Java) -> list[Action]:
        """The rows of an iterator of Kernel's batches."""
        as_json = self["defaults.internal.json.JsonUtils"].rowToJson
        found = []
        try:
            while batches.hasNext():
                rows = batches.next().getRows()
                while rows.hasNext():
                    found.append(json.loads(as_json(rows.next())))
        finally:
            batches.close()
        return found

    def warm_up(self) -> None:
        """Writes and reads a throwaway table. Loading Kernel's code takes a second, which other work can hide."""
        folder = private_folder()
        with suppress(Exception):  # the first real commit meets the same failure, and reports it
            log = DeltaLog(self, LocalFiles(), str(folder))
            log.data_files(log.commit(pa.schema([("id", pa.int32())]), {"part.parquet": 1}, {}, None))
        delete_private_folder(folder)


@dataclass(frozen=True)
class DeltaLog:
    kernel: Kernel
    files: Files
    path: str  # the table's

    def latest_version(self) -> int | None:
        """Returns the number of the last commit, or None if there is no table."""
        return self._cached("version", lambda: self._snapshot().getVersion()) if self.commits() else None

    def commits(self) -> list[int]:
        """The versions that still have a commit file, in order. Delta deletes those that are 30 days old."""
        names = (entry.name for entry in self._log_files())
        return sorted(int(name.removesuffix(".json")) for name in names if re.fullmatch(r"\d{20}\.json", name))

    def stamp(self, version: int) -> str:
        """A hash that tells this commit from one of the same number in a table that was made anew."""
        return hashlib.sha256(self._commit_file(version)).hexdigest()[:16]

    def data_files(self, version: int) -> FileSizes:
        """The files of that version, in the order in which they were written."""
        return self._cached(("files", version), lambda: self._scan(version))

    def changes_rows(self, version: int) -> bool:
        """Whether the commit adds or removes rows. Those of OPTIMIZE, VACUUM and ALTER TABLE do not."""
        return self._cached(("changes", version), lambda: any(each["dataChange"] for each in self._changes(version)))

    def commit(
        self, schema: pa.Schema, added: FileSizes, removed: FileSizes, based_on: int | None, changes_rows: bool = True
    ) -> int:
        """Returns the new version. `based_on` is the version that the caller saw, or None if it saw no table.

        If another writer has committed since, a commit that only adds files follows that one, and any other is refused.
        """
        now_ms = int(1000 * time.time())
        columns = spark_schema(schema).json()
        common = {"dataChange": changes_rows, "partitionValues": {}}
        actions: list[Action] = [
            {"remove": {"path": quote(name), "size": size, "deletionTimestamp": now_ms, **common}}
            for name, size in removed.items()
        ]
        actions += (
            {"add": {"path": quote(name), "size": size, "modificationTime": now_ms, **common}}
            for name, size in added.items()
        )
        with self._explained(), nullcontext() if is_remote(self.path) else _in_turn(self.path):
            struct = self.kernel["internal.types.DataTypeJsonSerDe"].deserializeStructType(columns)
            if based_on is None:
                builder = self.kernel["TableManager"].buildCreateTableTransaction(for_spark(self.path), struct, _WRITER)
            else:
                snapshot = self._snapshot(based_on)
                self._check_plain(snapshot)
                builder = snapshot.buildUpdateTableTransaction(_WRITER, self.kernel["Operation"].WRITE)
                actions += self._new_metadata(snapshot, struct)
            if removed:
                builder = builder.withMaxRetries(0)
            result = builder.build(self.kernel.engine).commit(self.kernel.engine, self.kernel.rows(actions))
            for hook in result.getPostCommitHooks():
                if hook.getType().name() == "CHECKPOINT":
                    hook.threadSafeInvoke(self.kernel.engine)
            return int(result.getVersion())

    def _new_metadata(self, snapshot: Java, struct: Java) -> list[Action]:
        """The action that gives a table of an earlier release its new columns, which `withUpdatedSchema` refuses."""
        if snapshot.getSchema().equals(struct):
            return []
        row = snapshot.getMetadata().withNewSchema(struct).toRow()
        return [{"metaData": json.loads(self.kernel["defaults.internal.json.JsonUtils"].rowToJson(row))}]

    def _check_plain(self, snapshot: Java) -> None:
        """Refuses a table that may have deletion vectors or renamed columns, since tasks read its files directly."""
        if snapshot.getProtocol().getMinReaderVersion() > 1:
            raise InputError(f"Another tool has upgraded the Delta table {self.path}. Delete it, and run again.")

    def _snapshot(self, version: int | None = None) -> Java:
        if version is not None and version == self.latest_version():
            version = None

        def load() -> Java:
            builder = self.kernel["TableManager"].loadSnapshot(for_spark(self.path))
            return (builder if version is None else builder.atVersion(version)).build(self.kernel.engine)

        return self._cached(("snapshot", version), load)

    def _scan(self, version: int) -> FileSizes:
        snapshot = self._snapshot(version)
        batches = snapshot.getScanBuilder().build().getScanFiles(self.kernel.engine)
        files = [row["add"] for row in self.kernel.actions(batches)]
        if any(file.get("deletionVector") for file in files):
            self._check_plain(snapshot)
        if any(file.get("partitionValues") or _ELSEWHERE.match(file["path"]) for file in files):
            raise InputError(
                f"Another tool has partitioned the Delta table {self.path}, or made it of files in other places. "
                "Undo that, or delete the table, and run again."
            )
        files.sort(key=lambda file: (file["modificationTime"], file["path"]))
        return {unquote(file["path"]): file["size"] for file in files}

    def _changes(self, version: int) -> list[Action]:
        """The `add` and `remove` actions of one commit.

        The protocol fixes the form of its file, whereas Kernel's way to read one differs between Delta 4.2 and 4.3.
        """
        try:
            actions = [json.loads(line) for line in self._commit_file(version).splitlines() if line.strip()]
        except ValueError as error:
            raise self._damaged(f"Commit {version} is no JSON: {error}.") from None
        return [action[kind] for action in actions for kind in ("add", "remove") if action.get(kind)]

    def _commit_file(self, version: int) -> bytes:
        return self.files.read(f"{self.path}/_delta_log/{version:020}.json")

    def _log_files(self) -> frozenset[Entry]:
        return frozenset(self.files.entries(f"{self.path}/_delta_log"))

    def _cached(self, question: object, ask: Callable[[], Answer]) -> Answer:
        answers = self.kernel.answers(self.path, self._log_files())
        if question not in answers:
            with self._explained():
                answers[question] = ask()
        answer: Answer = answers[question]
        return answer

    def _damaged(self, cause: str) -> DamagedTableError:
        return DamagedTableError(f"The log of {self.path} is damaged. `sparkfsm run` makes it anew. {cause}")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Turns Java's exceptions into errors that say what to do.

        The whole chain of causes is searched, since Kernel wraps a lost race and a failing disk in the same exception.
        """
        try:
            yield
        except (Py4JJavaError, ConvertedJavaError) as error:
            causes = exceptions_in(str(error)) or [str(error)]
            chain = " ".join(causes)
            said = f"Java said: {causes[-1].rstrip('.')}"
            if _LOST_RACE.search(chain):
                raise SparkfsmError(f"Another program wrote to {self.path} at the same moment. {RESUME}") from error
            if "delta.appendOnly" in chain:
                raise InputError(
                    f"The Delta table {self.path} has delta.appendOnly set, but its rows must be replaced. "
                    "Unset that property, or use another workspace."
                ) from None
            if _DAMAGE.search(chain):
                raise self._damaged(f"{said}.") from error
            if _FAILING_STORE.search(chain):
                raise OSError(errno.EIO, f"Delta could not read or write its log. {said}", self.path) from error
            if _REFUSAL.search(causes[-1]):
                raise InputError(
                    f"Another tool has changed the Delta table {self.path}. Undo that, or delete the table, and run "
                    f"again. {said}."
                ) from None
            raise


@contextmanager
def _in_turn(folder: str) -> Iterator[None]:
    """Lets one commit at a time into a local table.

    On a local disk Hadoop first looks for the new commit's name and then renames to it, so of two writers that come
    together, one could replace the other's commit.
    """
    os.makedirs(folder, exist_ok=True)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        fcntl.flock(descriptor, fcntl.LOCK_UN)  # A child that was forked meanwhile would keep the lock alive.
        os.close(descriptor)
