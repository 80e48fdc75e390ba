"""A table's Parquet files, read and written where the rows are needed: on the driver, or in a task."""

import io
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import BinaryIO

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from sparkfsm.geometry.numerics.arrays import Ints
from sparkfsm.geometry.numerics.ragged import groups, ranges
from sparkfsm.spark.arrow import column
from sparkfsm.system.files import WritableFiles, is_remote

_GROUP_BYTES = 2**19  # a row group is the least that can be read, so it is about one image's features
_LARGE_GROUP_BYTES = 16 * _GROUP_BYTES  # OPTIMIZE writes groups of 128 MB.
_FEW_ROWS = 64  # So few rows get a group each, however small. All photos of one task of `features` are among them.
_FOOTER_BYTES = 12 * 2**10  # a first guess, which is enough for a file of a few rows
_BATCH_BYTES = 16 * 2**20  # it bounds what a worker holds while it reads
_REMOTE_READERS = 8  # threads, which hide a store's latency


def is_written_by_us(name: str) -> bool:
    """Whether `ParquetFolder.write` gave this name. Spark and delta-rs put a counter after the id."""
    return bool(re.fullmatch(r"part-\d+-[0-9a-f-]{36}\.snappy\.parquet", name))


@dataclass(frozen=True)
class ParquetFolder:
    files: WritableFiles
    path: str
    schema: pa.Schema  # the columns to read or write

    def write(self, number: int, tables: Iterable[pa.Table]) -> list[tuple[str, int]]:
        """Writes the rows as one file. Returns its name and size in a list, which is empty if there were no rows.

        The name is random, so two attempts of a task never write the same file.
        """
        name = f"part-{number:05}-{uuid.uuid4()}.snappy.parquet"
        tables = filter(len, tables)
        if (first := next(tables, None)) is None:
            return []
        with self.files.writing(f"{self.path}/{name}") as stream:
            plain = {"use_dictionary": False, "write_statistics": False, "store_schema": False}
            with parquet.ParquetWriter(stream, self.schema, **plain) as writer:
                for rows in chain([first], tables):
                    rows = rows.select(self.schema.names).cast(self.schema)
                    in_group = 1 if len(rows) <= _FEW_ROWS else len(rows) * _GROUP_BYTES // rows.nbytes
                    writer.write_table(rows, max(1, in_group))
            return [(name, stream.tell())]

    def read(self, name: str) -> pa.Table:
        with self._open(name) as file:
            return self._conformed(
                file.read_row_groups(range(file.num_row_groups), self.schema.names, use_threads=False)
            )

    def read_where(self, name: str, row_groups: list[int], keys: Ints) -> pa.Table:
        """The rows of these groups that have one of the keys in the first column. No other row is held for long."""
        parts = [self.schema.empty_table()]
        with self._open(name) as file:
            for rows in self._pieces(file, row_groups):
                wanted = np.isin(column(rows, self.schema.names[0]), keys)
                parts.append(rows if wanted.all() else rows.filter(wanted))
        return pa.concat_tables(parts)

    def batches(self, names: Iterable[str]) -> Iterator[pa.Table]:
        """Yields the rows of the files, in tables of a bounded size."""
        pending = []
        pending_bytes = 0
        for name in names:
            with self._open(name) as file:
                for rows in self._pieces(file, range(file.num_row_groups)):
                    pending.append(rows)
                    pending_bytes += rows.nbytes
                    if pending_bytes >= _BATCH_BYTES:
                        yield pa.concat_tables(pending)
                        pending = []
                        pending_bytes = 0
        if pending:
            yield pa.concat_tables(pending)

    def row_count(self, name: str) -> int:
        with self._open(name) as file:
            return int(file.metadata.num_rows)

    def has_large_groups(self, name: str) -> bool:
        with self._open(name) as file:
            return any(_is_large(file.metadata.row_group(group)) for group in range(file.num_row_groups))

    def keys(self, name: str) -> Ints:
        """Returns the file's index (n, 2): each value of the first column, with a row group that has it."""
        with self._open(name) as file:
            counts = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
            keys = column(file.read(self.schema.names[:1], use_threads=False), self.schema.names[0])
        found = np.c_[keys.astype(np.int64), np.repeat(np.arange(len(counts)), counts)]
        differs_from_last = np.diff(found, axis=0, prepend=-1).any(1)
        return np.asarray(found[differs_from_last])

    @contextmanager
    def _open(self, name: str) -> Iterator[parquet.ParquetFile]:
        with self.files.reading(f"{self.path}/{name}") as stream:
            yield parquet.ParquetFile(stream, metadata=_footer(stream), pre_buffer=False)

    def _pieces(self, file: parquet.ParquetFile, row_groups: Sequence[int]) -> Iterator[pa.Table]:
        """The rows of these groups in their order, in tables of about `_BATCH_BYTES` at most."""
        described = [file.metadata.row_group(group) for group in row_groups]
        if sum(group.total_byte_size for group in described) <= _BATCH_BYTES:
            yield self._conformed(file.read_row_groups(row_groups, self.schema.names, use_threads=False))
            return
        for number, group in zip(row_groups, described, strict=True):
            count = max(1, group.num_rows * _BATCH_BYTES // max(group.total_byte_size, 1))
            for batch in file.iter_batches(count, [number], self.schema.names, use_threads=False):
                yield self._conformed(pa.Table.from_batches([batch]))

    def _conformed(self, rows: pa.Table) -> pa.Table:
        """Returns the rows in this folder's schema. A column that was added after the file was written is null."""
        stored = rows.schema.names
        return pa.table(
            [rows[f.name] if f.name in stored else pa.nulls(len(rows)) for f in self.schema], self.schema.names
        ).cast(self.schema)


def _is_large(group: parquet.RowGroupMetaData) -> bool:
    return bool(group.num_rows > 1 and group.total_byte_size > _LARGE_GROUP_BYTES)


def _footer(stream: BinaryIO) -> parquet.FileMetaData:
    """Reads just the footer. pyarrow would read 64 kB, which is as much as a small photo's features."""
    size = stream.seek(0, io.SEEK_END)

    def last(count: int) -> bytes:
        stream.seek(max(size - count, 0))
        return stream.read(min(count, size))

    tail = last(_FOOTER_BYTES)
    length = int.from_bytes(tail[-8:-4], "little") + 8
    return parquet.read_metadata(pa.BufferReader(tail if length <= len(tail) else last(length)))


@dataclass(frozen=True)
class Lookup:
    """Finds rows by their first column. With it a task reads just the images that it needs, and nothing is shuffled."""

    folder: ParquetFolder
    names: list[str]  # of the files
    keys: Ints  # (n,) ascending
    places: Ints  # (n, 2) file and row group

    @staticmethod
    def of(folder: ParquetFolder, names: list[str], keys: list[Ints]) -> "Lookup":
        """`keys` holds the result of `ParquetFolder.keys` for each file."""
        found = np.concatenate([np.empty((0, 2), np.int64), *keys])
        files = np.repeat(np.arange(len(names)), [len(each) for each in keys])
        order = np.argsort(found[:, 0])
        return Lookup(folder, names, found[order, 0], np.c_[files, found[:, 1]][order].astype(np.int32))

    def places_of(self, keys: Ints) -> Ints:
        """Returns the distinct pairs (n, 2) of file and row group that hold one of these keys."""
        entries = ranges(self.keys.searchsorted(keys), self.keys.searchsorted(keys, "right"))
        return np.unique(self.places[entries], axis=0)

    def rows(self, keys: Ints) -> pa.Table:
        """The rows that have one of these keys, by ascending key."""
        key = self.folder.schema.names[0]
        places = self.places_of(keys)

        def read(file_and_rows: tuple[int, Ints]) -> pa.Table:
            file, place_rows = file_and_rows
            return self.folder.read_where(self.names[file], places[place_rows, 1].tolist(), keys)

        with ThreadPoolExecutor(_REMOTE_READERS) as pool:
            parts = list((pool.map if is_remote(self.folder.path) else map)(read, groups(places[:, 0])))
        parts = sorted(filter(len, parts), key=lambda part: part[key][0].as_py())
        rows = pa.concat_tables([self.folder.schema.empty_table(), *parts])
        return rows if (np.diff(column(rows, key)) >= 0).all() else rows.sort_by(key)  # Sorting copies every cell.
