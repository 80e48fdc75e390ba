"""The rows of one Delta table. Tasks read and write its files, and the driver commits them."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pyarrow as pa

from sparkfsm.numerics.arrays import Ints
from sparkfsm.numerics.ragged import groups
from sparkfsm.spark.arrow import column, spark_schema
from sparkfsm.spark.files import for_spark, is_remote
from sparkfsm.spark.own_files import OwnFiles
from sparkfsm.spark.session import Engine
from sparkfsm.workspace.delta_log import DeltaLog
from sparkfsm.workspace.parquet import Lookup, ParquetFolder
from sparkfsm.workspace.schemas import Table

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

    from sparkfsm.spark.spread import Spread

Result = TypeVar("Result")
_TASK_BYTES = 4 * 2**20, 64 * 2**20  # least and most, of stored rows
_TASKS = 64  # that share a table, where those bounds allow
_FILES_PER_TASK = 500, 16  # on a disk and in a remote store; the driver reads as many itself
_FEW_FILES = 10_000  # Spark would start a job to list more
_PATTERN = re.compile(r"[\\\[\]{}*?]")  # Spark's Parquet reader takes a path with one of these for a pattern


@dataclass(frozen=True)
class DeltaTable:
    """Where a method takes the `names` of columns, none means all."""

    table: Table
    path: str
    files: OwnFiles
    engine: Engine

    @property
    def log(self) -> DeltaLog:
        return DeltaLog(self.files, self.path)

    def _folder(self, names: Sequence[str] = ()) -> ParquetFolder:
        schema = pa.schema(map(self.table.schema.field, names or self.table.schema.names))
        return ParquetFolder(self.files, self.path, schema)

    def _each_file(self, function: Callable[[str], Result], files: list[str]) -> list[Result]:
        tasks = 1 + len(files) // _FILES_PER_TASK[is_remote(self.path)]
        return (
            self.engine.context.parallelize(files, tasks).map(function).collect()
            if tasks > 1
            else list(map(function, files))
        )

    def collect(self, version: int, names: Sequence[str] = ()) -> pa.Table:
        folder = self._folder(names)
        parts = self._each_file(folder.read, list(self.log.snapshot(version).files))
        return pa.concat_tables([folder.schema.empty_table(), *parts])

    def lookup(self, version: int, names: Sequence[str] = ()) -> Lookup:
        folder, files = self._folder(names), list(self.log.snapshot(version).files)
        return Lookup.of(folder, files, self._each_file(folder.keys, files))

    def read(self, version: int, names: Sequence[str] = ()) -> "Spread":
        from sparkfsm.spark.spread import Spread, one_task_each

        folder, files = self._folder(names), self.log.snapshot(version).files
        sizes, listed = np.array([file["size"] for file in files.values()], np.int64), list(files)
        tasks = (np.cumsum(sizes) - sizes) // np.clip(sizes.sum() // _TASKS, *_TASK_BYTES)
        shares = one_task_each(self.engine.context, [[listed[nth] for nth in some] for _, some in groups(tasks)])
        return Spread.of(shares.flatMap(folder.batches), lambda rows: rows, folder.schema)

    def data_frame(self, version: int) -> "DataFrame":
        """For queries. Delta's own reader takes seconds to replay the log, so Spark is given the files if it can be."""
        from pyspark.sql import functions as sql

        spark, schema = self.engine.spark, spark_schema(self.table.schema)
        files = [for_spark(f"{self.path}/{name}") for name in self.log.snapshot(version).files]
        if len(files) <= _FEW_FILES and not _PATTERN.search(self.path):
            return spark.read.schema(schema).parquet(*files) if files else spark.createDataFrame([], schema)
        rows = spark.read.format("delta").option("versionAsOf", version).load(for_spark(self.path))
        return rows.withColumns({f.name: sql.lit(None).cast(f.dataType) for f in schema if f.name not in rows.columns})

    def store(self, rows: "Spread | pa.Table | Iterable[pa.Table]") -> list[tuple[str, int]]:
        """Writes the files for a commit: one for each task, or for each of the driver's tables."""
        folder = self._folder()
        if isinstance(rows, pa.Table):
            step = max(1, len(rows) * _TASK_BYTES[1] // max(rows.nbytes, 1))
            rows = [rows.slice(start, step) for start in range(0, len(rows), step)]
        if isinstance(rows, Iterable):
            return [file for number, some in enumerate(rows) for file in folder.write(number, [some])]
        return rows.tables.mapPartitionsWithIndex(folder.write).collect()

    def store_without(self, version: int, name: str, values: Ints) -> tuple[list[tuple[str, int]], list[str]]:
        """The files to add and to remove, so that no row is left with one of the values in that column."""
        lookup = self.lookup(version, [name])
        removed = [lookup.names[file] for file in np.unique(lookup.places_of(values)[:, 0])]
        added = self._each_file(partial(_copy_without, self._folder(), name, values), removed)
        return [file for some in added for file in some], removed

    def vacuum(self) -> None:
        """Deletes the files that the latest version does not need."""
        self.files.sweep(self.path, keep=self.log.snapshot(self.log.latest_version()).files)

    def drop(self) -> None:
        for folder in "/_delta_log/_staged_commits", "/_delta_log", "":
            self.files.sweep(self.path + folder)


def _copy_without(folder: ParquetFolder, name: str, values: Ints, file: str) -> list[tuple[str, int]]:
    return folder.write(0, (rows.filter(~np.isin(column(rows, name), values)) for rows in folder.batches([file])))
