"""Runs array code on executors. Data crosses as Arrow; arrays that only pass between tasks travel as parcels."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sql

from sparkfsm.runs import run_starts
from sparkfsm.tables.engine.arrow import Rows, column, from_records, spark_schema
from sparkfsm.tables.engine.native import one_quiet_thread

Item = TypeVar("Item")
Result = TypeVar("Result")
Record = dict[str, Any]
PARCELS = pa.schema([("key", pa.int32()), ("level", pa.int32()), ("parcel", pa.binary())])
_IMAGES_PER_TASK = 1000


def parcel(key: int, item: object, level: int = 0) -> Record:
    """`key` says which group it goes to, and `level` in which of several shuffles."""
    return {"key": int(key), "level": int(level), "parcel": pickle.dumps(item, pickle.HIGHEST_PROTOCOL)}


def opened(rows: Rows) -> list[Any]:
    return [_open(cell) for cell in rows["parcel"] if cell.is_valid]


def _open(cell: Any) -> Any:
    return pickle.loads(cell.as_buffer())


def task_count(groups: int, images: int, cores: int) -> int:
    """Whole waves of tasks, each of a bounded size. No result depends on this."""
    return max(1, min(groups, cores * -(-images // (cores * _IMAGES_PER_TASK))))


def chunks(items: list[Item], at_most: int, cores: int) -> list[list[Item]]:
    """Of equal size, and enough to fill whole waves of tasks."""
    count = min(len(items), cores * -(-len(items) // (cores * at_most)))
    return [items[start::count] for start in range(count)]


def union(*frames: DataFrame) -> DataFrame:
    """Columns that a frame lacks are null in its rows."""
    return reduce(partial(DataFrame.unionByName, allowMissingColumns=True), frames)


def map_batches(frame: DataFrame, function: Callable[[Rows], Iterable[Record] | Rows], schema: pa.Schema) -> DataFrame:
    """The function gets rows in batches of any size, and gives records or an Arrow table."""
    return frame.mapInArrow(partial(_run, iter, function, schema), spark_schema(schema))


def map_groups(
    frame: DataFrame, tasks: int, function: Callable[[int, Rows], Iterable[Record] | Rows], schema: pa.Schema
) -> DataFrame:
    """The function gets each value of the column `key` with all its rows, in no fixed order.

    Keys are dealt to the tasks in turn, so dense keys balance, and the lowest start first.
    """
    dealt = frame.repartitionById(tasks, sql.col("key")).sortWithinPartitions("key")
    call = partial(_with_key, function)
    return dealt.mapInArrow(partial(_run, _whole_groups, call, schema), spark_schema(schema))


def map_items(
    spark: SparkSession, items: list[Item], function: Callable[[Item], Iterable[Record]], schema: pa.Schema
) -> DataFrame:
    """One task for each of the driver's items."""
    frame = spark.createDataFrame(from_records(PARCELS, (parcel(key, item) for key, item in enumerate(items))))
    return map_groups(frame, len(items), lambda _, rows: function(opened(rows)[0]), schema)


def keep(frame: DataFrame) -> DataFrame:
    return frame.persist(StorageLevel.MEMORY_AND_DISK)


def stream(frame: DataFrame, tasks: int, cores: int) -> Iterator[tuple[int, Any]]:
    """Keys and items of parcels. Computed in parallel; the driver holds one wave of tasks at most."""
    if tasks <= cores:
        rows = frame.toArrow()
        yield from zip(rows["key"].to_pylist(), opened(rows), strict=True)
        return
    keep(frame).count()
    for row in frame.toLocalIterator():
        yield row.key, pickle.loads(row.parcel)
    frame.unpersist()


def _with_key(function: Callable[[int, Rows], Result], rows: Rows) -> Result:
    return function(rows["key"][0].as_py(), rows)


def _whole_groups(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    pending: list[pa.RecordBatch] = []
    for batch in batches:
        starts = run_starts(column(batch, "key"))
        for start, length in zip(starts, np.diff(starts), strict=False):
            if pending and pending[0]["key"][0] != batch["key"][start]:
                yield pa.Table.from_batches(pending)
                pending = []
            pending.append(batch.slice(start, length))
    if pending:
        yield pa.Table.from_batches(pending)


def _run(
    regroup: Callable[[Iterable[Rows]], Iterator[Rows]],
    function: Callable[[Rows], Any],
    schema: pa.Schema,
    batches: Iterable[Rows],
) -> Iterator[pa.RecordBatch]:
    one_quiet_thread()
    for rows in regroup(batches):
        result = function(rows)
        yield from (result if isinstance(result, pa.Table) else from_records(schema, result)).to_batches()
