"""One Delta table: its versions, and reading and writing it through Spark.

Commits are read here. delta-rs takes over twice as long to read a table, and cannot use Hadoop's file systems.
"""

import hashlib
import json
import re
import threading
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import pyarrow as pa
from pyarrow import parquet

from sparkfsm.spark.arrow import spark_schema, to_frame
from sparkfsm.spark.files import for_spark, is_remote
from sparkfsm.spark.session import Engine
from sparkfsm.workspace.schemas import Table

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_FEW_FILES = 10_000  # Spark would start a job to list more
_TASK_BYTES = 16 * 2**20  # of rows that the driver sends, well below the limit on a message
_PATTERN = re.compile(r"[\\\[\]{}*?]")  # Spark's Parquet reader takes a path with one of these for a pattern


def rehearse_write(engine: Engine) -> None:
    """Delta's first write and the first Python worker each take one core seconds. This spends them beside a stage."""

    def write(spark: Any, folder: str) -> None:
        with suppress(Exception):  # the session may be stopped meanwhile
            rows = spark.createDataFrame(pa.table({"one": [1]})).coalesce(1)
            rows.write.format("delta").mode("overwrite").save(for_spark(f"{folder}/rehearsal"))
            rows.mapInArrow(lambda batches: batches, rows.schema).toArrow()

    if folder := engine.local_scratch():
        threading.Thread(target=write, args=(engine.spark, folder), daemon=True).start()


@dataclass(frozen=True)
class DeltaTable:
    table: Table
    path: str
    engine: Engine

    def _versions(self) -> list[int]:
        """Those that the log still has. Delta deletes commits after 30 days."""
        names = (entry.name for entry in self.engine.files(self.path).entries(f"{self.path}/_delta_log"))
        return sorted(int(name[:20]) for name in names if re.fullmatch(r"\d{20}\.json", name))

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
                whole = all(self.engine.files(self.path).entry(f"{self.path}/{unquote(name)}") for name in removed)
                return version if whole and version in versions else None
            version = each
        return version

    def _actions(self, version: int) -> list[dict[str, Any]]:
        return [json.loads(line) for line in self._commit(version).splitlines()]

    def _files(self, version: int, *kinds: str) -> list[dict[str, Any]]:
        return [action[kind] for action in self._actions(version) for kind in kinds if kind in action]

    def _commit(self, version: int) -> bytes:
        return self.engine.files(self.path).read(f"{self.path}/_delta_log/{version:020}.json")

    def stamp(self, version: int) -> str:
        """Tells this commit from one of the same number in a table that was made anew."""
        return hashlib.sha256(self._commit(version)).hexdigest()[:16]

    def _own_files(self, version: int) -> list[str]:
        """The whole table, if this commit replaced it. Replaying the log would take Spark seconds."""
        actions = self._actions(version)
        info: dict[str, Any] = next((action["commitInfo"] for action in actions if "commitInfo" in action), {})
        if info.get("operation") != "WRITE" or info["operationParameters"].get("mode") != "Overwrite":
            return []
        return sorted(f"{self.path}/{unquote(action['add']['path'])}" for action in actions if "add" in action)

    def read(self, version: int) -> "DataFrame":
        """A column that came after the table was written is null."""
        if 0 < len(files := self._own_files(version)) <= _FEW_FILES and not _PATTERN.search(self.path):
            return self.engine.spark.read.schema(spark_schema(self.table.schema)).parquet(*map(for_spark, files))
        from pyspark.sql import functions as sql

        rows = self.engine.spark.read.format("delta").option("versionAsOf", version).load(for_spark(self.path))
        newer = (field for field in spark_schema(self.table.schema) if field.name not in rows.columns)
        return rows.withColumns({field.name: sql.lit(None).cast(field.dataType) for field in newer})

    def collect(self, version: int, names: list[str]) -> pa.Table:
        if (files := self._own_files(version)) and not is_remote(self.path):
            rows = pa.concat_tables([parquet.ParquetFile(file).read(names) for file in files])
        else:
            rows = self.read(version).select(*names).toArrow()
        cells = [rows[name] if name in rows.schema.names else pa.nulls(len(rows)) for name in names]
        return pa.table(cells, names).cast(pa.schema([self.table.schema.field(name) for name in names]))

    def write(self, rows: "DataFrame | pa.Table", append: bool = False) -> None:
        if isinstance(rows, pa.Table):
            rows = to_frame(self.engine.spark, rows).coalesce(1 + rows.nbytes // _TASK_BYTES)
        declared = [
            rows[f.name].cast(f.dataType).alias(f.name, metadata=f.metadata) for f in spark_schema(self.table.schema)
        ]
        writer = rows.select(*declared).write.format("delta").option("mergeSchema", True)
        writer.mode("append" if append else "overwrite").save(for_spark(self.path))

    def delete(self, keys: pa.Table) -> None:
        """The rows that equal one of `keys` in its columns."""
        self.engine.spark.createDataFrame(keys).createOrReplaceTempView("_doomed")
        same = " AND ".join(f"old.{name} = doomed.{name}" for name in keys.schema.names)
        self._sql(f"MERGE INTO {{}} old USING _doomed doomed ON {same} WHEN MATCHED THEN DELETE")

    def vacuum(self) -> None:
        """Deletes the files that only older versions need."""
        self._sql("VACUUM {} RETAIN 0 HOURS")

    def _sql(self, statement: str) -> None:
        self.engine.spark.sql(statement.replace("{}", f"delta.`{for_spark(self.path).replace('`', '``')}`")).collect()
