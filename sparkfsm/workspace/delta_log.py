"""The log of a Delta table: which files each version has.

Delta's own writer takes seconds to start and half a second for each commit, and delta-rs cannot use Hadoop's file
systems. The workspace's lock admits one writer, so a commit is only a new file in the log.
"""

import hashlib
import json
import re
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import parquet

from sparkfsm.errors import InputError
from sparkfsm.spark.arrow import spark_schema
from sparkfsm.spark.files import WritableFiles, write_file

Action = dict[str, Any]
_PROTOCOL = {"minReaderVersion": 1, "minWriterVersion": 2}


@dataclass
class Snapshot:
    files: dict[str, Action] = field(default_factory=dict)  # by name, in the order written
    metadata: Action = field(default_factory=dict)
    protocol: Action = field(default_factory=_PROTOCOL.copy)


@dataclass(frozen=True)
class DeltaLog:
    files: WritableFiles
    path: str  # the table's

    def _names(self) -> list[str]:
        return sorted(entry.name for entry in self.files.entries(f"{self.path}/_delta_log"))

    def _versions(self) -> list[int]:
        """Those that the log still has. Delta's tools delete commits after 30 days."""
        return [int(name[:20]) for name in self._names() if re.fullmatch(r"\d{20}\.json", name)]

    def latest_version(self) -> int | None:
        return max(self._versions(), default=None)

    def holding(self, version: int, stamp: str, written_since: bool) -> int | None:
        """The version to read for the rows of that commit, or None if they are gone.

        OPTIMIZE and VACUUM add commits that change no row, and delete the older files. So it is the last such commit.
        `written_since` says that a stage may have changed rows in commits that the log has lost.
        """
        versions = self._versions()
        later = [each for each in versions if each > version]
        if version in versions:
            if self.stamp(version) != stamp:
                return None
        elif not later or later != versions or (written_since and later[0] > version + 1):
            return None
        for nth, each in enumerate(later):
            if any(file.get("dataChange", True) for file in self._files(each, "add", "remove")):
                # A stage began again and did not finish. The old rows serve for as long as their files do.
                removed = (file["path"] for after in later[nth:] for file in self._files(after, "remove"))
                whole = all(self.files.entry(f"{self.path}/{unquote(name)}") for name in removed)
                return version if whole and version in versions else None
            version = each
        return version

    def _actions(self, version: int) -> list[Action]:
        return [json.loads(line) for line in self._commit(version).splitlines()]

    def _files(self, version: int, *kinds: str) -> list[Action]:
        return [action[kind] for action in self._actions(version) for kind in kinds if kind in action]

    def _commit(self, version: int) -> bytes:
        return self.files.read(f"{self.path}/_delta_log/{version:020}.json")

    def stamp(self, version: int) -> str:
        """Tells this commit from one of the same number in a table that was made anew."""
        return hashlib.sha256(self._commit(version)).hexdigest()[:16]

    def snapshot(self, version: int | None) -> Snapshot:
        found = Snapshot()
        for action in self._history(version) if version is not None else ():
            if added := action.get("add"):
                found.files[unquote(added["path"])] = added
            elif removed := action.get("remove"):
                found.files.pop(unquote(removed["path"]), None)
            found.metadata = action.get("metaData") or found.metadata
            found.protocol = action.get("protocol") or found.protocol
        return found

    def _history(self, version: int) -> Iterator[Action]:
        """From the first commit, or from the last checkpoint that another tool has written."""
        parts = [name for name in self._names() if re.fullmatch(r"\d{20}\.checkpoint(\.\d+){0,2}\.parquet", name)]
        start = max((int(name[:20]) for name in parts if int(name[:20]) <= version), default=-1)
        for name in (name for name in parts if int(name[:20]) == start):
            with self.files.reading(f"{self.path}/_delta_log/{name}") as stream:
                rows = parquet.ParquetFile(stream).read(["add.path", "add.size", "metaData", "protocol"])
            yield from rows.to_pylist(maps_as_pydicts="strict")
        for each in range(start + 1, version + 1):
            yield from self._actions(each)

    def commit(self, schema: pa.Schema, added: list[tuple[str, int]], removed: list[str] | None) -> None:
        """Adds files, given by name and size. `removed` is None to replace the table."""
        version, now = self.latest_version(), int(1000 * time.time())
        before, columns = self.snapshot(version), spark_schema(schema).json()
        if any(before.protocol[name] > most for name, most in _PROTOCOL.items()):
            raise InputError(f"Another tool has upgraded the Delta table {self.path}. Delete it, and run again.")
        how = {"mode": "Overwrite" if removed is None else "Append"}
        info = {"operation": "DELETE"} if removed else {"operation": "WRITE", "operationParameters": how}
        actions: list[Action] = [{"commitInfo": {"timestamp": now, "txnId": str(uuid.uuid4()), **info}}]
        actions += [{"protocol": _PROTOCOL}] * (version is None)
        if before.metadata.get("schemaString") != columns:
            new = {"id": str(uuid.uuid4()), "format": {"provider": "parquet", "options": {}}, "createdTime": now}
            new |= {"partitionColumns": [], "configuration": {}}
            actions.append({"metaData": new | before.metadata | {"schemaString": columns}})
        for name in before.files if removed is None else removed:
            actions.append(
                {"remove": {"path": before.files[name]["path"], "deletionTimestamp": now, "dataChange": True}}
            )
        alike = {"partitionValues": {}, "modificationTime": now, "dataChange": True}
        actions += ({"add": {"path": name, "size": size, **alike}} for name, size in added)
        text = "".join(f"{json.dumps(action)}\n" for action in actions)
        write_file(
            self.files, f"{self.path}/_delta_log/{0 if version is None else version + 1:020}.json", text.encode()
        )
