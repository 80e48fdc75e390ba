"""The rows of one Delta table. Tasks read and write its files, and the driver commits them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pyarrow as pa

from sparkfsm.errors import DamagedTableError, InputError
from sparkfsm.geometry.numerics.arrays import Ints
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.spark.arrow import column, spark_schema
from sparkfsm.spark.session import Engine
from sparkfsm.store.parquet import Lookup, ParquetFolder, is_written_by_us
from sparkfsm.store.schemas import Table
from sparkfsm.system.files import FileSizes, for_spark, is_remote
from sparkfsm.system.own_files import OwnFiles

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

    from sparkfsm.spark.spread import Spread
    from sparkfsm.spark.storage.delta_kernel import DeltaLog

Item = TypeVar("Item")
Result = TypeVar("Result")
_LEAST_TASK_BYTES = 4 * 2**20  # of stored rows; a task with fewer would take longer to start than to run
_MOST_TASK_BYTES = 64 * 2**20  # of stored rows; it bounds the memory of a worker
_TASKS = 64  # so many share a table, where those two bounds allow
_LOCAL_FILES_PER_TASK = 500  # the driver opens this many itself in less time than a job takes
_REMOTE_FILES_PER_TASK = 16  # fewer, since each costs several round trips
_MOST_LISTED_FILES = 10_000  # Spark's Parquet reader would start a job to list more
_PATTERN = re.compile(r"[\\\[\]{}*?]")  # Spark's Parquet reader takes a path with one of these for a pattern


@dataclass(frozen=True)
class DeltaTable:
    """A method that takes the `names` of columns gives all columns if there are none."""

    table: Table
    path: str
    files: OwnFiles
    engine: Engine

    @property
    def log(self) -> "DeltaLog":
        from sparkfsm.spark.storage.delta_kernel import DeltaLog

        return DeltaLog(self.engine.kernel(self.path), self.files, self.path)

    def folder(self, names: Sequence[str] = ()) -> ParquetFolder:
        schema = pa.schema(map(self.table.schema.field, names or self.table.schema.names))
        return ParquetFolder(self.files, self.path, schema)

    def _each_file(self, function: Callable[[Item], Result], files: list[Item]) -> list[Result]:
        """Returns the function's result for each file. It runs on executors if the files are many."""
        tasks = 1 + len(files) // (_REMOTE_FILES_PER_TASK if is_remote(self.path) else _LOCAL_FILES_PER_TASK)
        if tasks == 1:
            return list(map(function, files))
        return self.engine.context.parallelize(files, tasks).map(function).collect()

    def collect(self, version: int, names: Sequence[str] = ()) -> pa.Table:
        folder = self.folder(names)
        parts = self._each_file(folder.read, list(self.log.data_files(version)))
        return pa.concat_tables([folder.schema.empty_table(), *parts])

    def lookup(self, version: int, names: Sequence[str] = ()) -> Lookup:
        folder = self.folder(names)
        files = list(self.log.data_files(version))
        return Lookup.of(folder, files, self._each_file(folder.keys, files))

    def read(self, version: int, names: Sequence[str] = ()) -> "Spread":
        """Returns the rows on executors. Each task reads a run of files, and the runs have about the same size."""
        from sparkfsm.spark.spread import Spread, one_task_each

        folder = self.folder(names)
        files = self.log.data_files(version)
        file_names = list(files)
        sizes = np.array(list(files.values()), np.int64)
        task_bytes = np.clip(sizes.sum() // _TASKS, _LEAST_TASK_BYTES, _MOST_TASK_BYTES)
        task_of_file = (np.cumsum(sizes) - sizes) // task_bytes
        files_by_task = [[file_names[nth] for nth in some] for _, some in groups(task_of_file)]
        shares = one_task_each(self.engine.context, files_by_task)
        return Spread.of(shares.flatMap(folder.batches), lambda rows: rows, folder.schema)

    def data_frame(self, version: int) -> "DataFrame":
        """The rows for a query. delta-spark takes seconds to start, so Spark is given the files where it can be."""
        from pyspark.sql import functions as sql

        spark = self.engine.private_spark
        schema = spark_schema(self.table.schema)
        files = [for_spark(f"{self.path}/{name}") for name in self.log.data_files(version)]
        if len(files) <= _MOST_LISTED_FILES and not _PATTERN.search(self.path):
            # `createDataFrame` makes its session the active one, which the private one must never be.
            return spark.read.schema(schema).parquet(*files) if files else self.engine.spark.createDataFrame([], schema)
        rows = spark.read.format("delta").option("versionAsOf", version).load(for_spark(self.path))
        return rows.withColumns({f.name: sql.lit(None).cast(f.dataType) for f in schema if f.name not in rows.columns})

    def row_count(self, version: int) -> int:
        return sum(self._each_file(self.folder().row_count, list(self.log.data_files(version))))

    def store(self, rows: "Spread | pa.Table") -> FileSizes:
        """Writes the rows to new files, and returns their sizes for a commit.

        Each task writes one file. A table on the driver is cut into files that are small enough for a task to read.
        """
        folder = self.folder()
        if isinstance(rows, pa.Table):
            step = max(1, len(rows) * _MOST_TASK_BYTES // max(rows.nbytes, 1))
            parts = (rows.slice(start, step) for start in range(0, len(rows), step))
            return dict(file for number, some in enumerate(parts) for file in folder.write(number, [some]))
        return dict(rows.tables.mapPartitionsWithIndex(folder.write).collect())

    def store_without(self, version: int, name: str, values: Ints) -> tuple[FileSizes, FileSizes]:
        """The files to add and to remove, so that no row is left with one of the values in that column."""
        lookup = self.lookup(version, [name])
        sizes = self.log.data_files(version)
        removed = [lookup.names[file] for file in np.unique(lookup.places_of(values)[:, 0])]
        added = self._each_file(partial(_copy_without, self.folder(), name, values), list(enumerate(removed)))
        return dict(file for some in added for file in some), {file: sizes[file] for file in removed}

    def holding(self, version: int, stamp: str, written_since: bool) -> int | None:
        """The version to read for the rows of that commit, or None if they are gone.

        OPTIMIZE and VACUUM add commits that change no row, and delete the older files, so the last such commit is read.
        `written_since` says that a stage may have changed rows in commits that the log no longer has.
        """
        commits = self.log.commits()
        later = [each for each in commits if each > version]
        if version in commits:
            if self.log.stamp(version) != stamp:
                return None
        elif not later or later != commits or (written_since and later[0] > version + 1):
            return None
        try:
            for each in later:
                if self.log.changes_rows(each):
                    # A stage began again and did not finish. The old rows serve for as long as their files do.
                    return version if version in commits and not self.lost_files(version) else None
                version = each
        except DamagedTableError:
            return None
        return version

    def lost_files(self, version: int) -> FileSizes:
        """The files of that version that are gone or cut short. Another writer may have put some in sub-folders."""
        files = self.log.data_files(version)
        folders = {f"{self.path}/{name}".rpartition("/")[0] for name in files}
        found = {f"{folder}/{entry.name}": entry.size for folder in folders for entry in self.files.entries(folder)}
        return {name: size for name, size in files.items() if found.get(f"{self.path}/{name}") != size}

    def regroup(self) -> None:
        """Cuts the large row groups that OPTIMIZE writes, since a task must read a whole one for each image in it.

        The rows and the number of files stay, so no stage becomes stale. The caller must hold the writer's lock.
        """
        if (version := self.log.latest_version()) is None:
            return
        folder = self.folder()
        sizes = self.log.data_files(version)
        foreign = [name for name in sizes if not is_written_by_us(name)]
        coarse = list(compress(foreign, self._each_file(folder.has_large_groups, foreign)))
        if not coarse:
            return
        copies = self.engine.context.parallelize(list(enumerate(coarse)), len(coarse))
        added = dict(copies.flatMap(lambda file: folder.write(file[0], folder.batches([file[1]]))).collect())
        removed = {name: sizes[name] for name in coarse}
        try:
            self.log.commit(self.table.schema, added, removed, version, changes_rows=False)
        except InputError:  # A table that Kernel refuses to write to can still be read as it is.
            for name in added:
                self.files.delete(f"{self.path}/{name}")

    def repair(self) -> str | None:
        """Makes a damaged table readable, without the rows that are lost. Returns a note if it did anything."""
        # Hadoop would hold a new commit against the checksum that a deleted one of its number has left.
        names = {entry.name for entry in self.files.own_entries(f"{self.path}/_delta_log")}
        for name in names:
            if re.fullmatch(r"\.\d{20}\..+\.crc", name) and name[1:].removesuffix(".crc") not in names:
                self.files.delete(f"{self.path}/_delta_log/{name}")
        try:
            if (version := self.log.latest_version()) is None or not (lost := self.lost_files(version)):
                return None
        except DamagedTableError:
            folder = self.files.move_aside([f"{self.path}/_delta_log"])
            return f"The log of the table {self.table.name} was damaged, and is now in {folder}."
        self.log.commit(self.table.schema, {}, lost, version)
        return f"The table {self.table.name} had lost {len(lost)} file(s). Their rows are made again."

    def vacuum(self) -> None:
        """Deletes those of our files that the latest version does not need. The caller must hold the writer's lock.

        Delta's own VACUUM takes seconds for each table, and would also delete a file that a user has left there.
        """
        if (version := self.log.latest_version()) is None:
            return
        needed = self.log.data_files(version)
        checksums = {f".{name}.crc" for name in needed}  # Hadoop keeps one beside each local file that it writes.
        self.files.sweep(self.path, keep={*needed, *checksums})


def _copy_without(folder: ParquetFolder, name: str, values: Ints, file: tuple[int, str]) -> list[tuple[str, int]]:
    """Copies a file without the rows that have one of the values in the column `name`. Returns what was written.

    `file` is the number of the copy, and the name of the original.
    """
    kept = (rows.filter(~np.isin(column(rows, name), values)) for rows in folder.batches([file[1]]))
    return folder.write(file[0], kept)
