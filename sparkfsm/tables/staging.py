"""Rows that the driver reads from elsewhere go to Spark as Parquet files, so that it never holds them all."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import pyarrow.parquet as parquet

from sparkfsm.tables.engine.arrow import from_records, spark_schema
from sparkfsm.tables.engine.spread import Record
from sparkfsm.tables.schemas import Table
from sparkfsm.tables.workspace import Workspace

_FILE_BYTES = 8 * 2**20


@contextmanager
def writing_streamed(workspace: Workspace, table: Table, records: Iterable[Record]) -> Iterator[None]:
    """Takes all records, then has Spark write them while the block runs."""
    folder = f"{workspace.path}/scratch/{table.name}"
    workspace.files.delete(folder)
    for number, some in enumerate(_pieces(records)):
        with workspace.files.writing(f"{folder}/{number:06}.parquet") as stream:
            rows = from_records(table.schema, some)
            parquet.write_table(rows, stream, compression="none", use_dictionary=False, write_statistics=False)
    # The path is no pattern. This option suits one path only: given several, Spark would read each several times.
    reader = workspace.engine.spark.read.option("__globPaths__", "false").schema(spark_schema(table.schema))
    with workspace.writing(table, reader.parquet(folder)):
        yield
    workspace.files.delete(folder)


def _pieces(records: Iterable[Record]) -> Iterator[list[Record]]:
    piece, size = [], 0
    for record in records:
        piece.append(record)
        size += sum(getattr(value, "nbytes", 8) for value in record.values())
        if size >= _FILE_BYTES:
            yield piece
            piece, size = [], 0
    yield piece
