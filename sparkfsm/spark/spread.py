"""Runs array code on executors. Rows cross as Arrow tables; what only passes between tasks is pickled, as messages.

They are RDDs rather than DataFrames: the work is all in Python, and Spark SQL would take seconds to start, plan
each step, and convert every row to its own format and back.
"""

import pickle
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
import pyarrow as pa
from pyspark import RDD, Broadcast, SparkContext, StorageLevel

from sparkfsm.geometry.numerics.arrays import ceil_div
from sparkfsm.geometry.numerics.ragged import groups
from sparkfsm.spark import internals
from sparkfsm.spark.arrow import Record, Rows, column, from_records
from sparkfsm.system.isolation import one_quiet_thread

Item = TypeVar("Item")
Made = Iterable[Record] | Rows
MESSAGES = pa.schema([("key", pa.int32()), ("level", pa.int32()), ("payload", pa.binary())])
KEPT = StorageLevel.DISK_ONLY  # the page cache is as quick as the heap, and needs no garbage collection
_WIDE = 512  # enough tasks to keep a large cluster busy
_FEW_TASKS = 4  # The driver may hold the results of so many together, whatever their size.
_TURN_BYTES = 32 * 2**20  # Of more tasks, it fetches about this much at a time.


def _to_bytes(rows: pa.Table) -> bytes:
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), rows.schema) as writer:
        writer.write_table(rows)
    return bytes(sink.getvalue())


def _from_bytes(data: bytes) -> pa.Table:
    return pa.ipc.open_stream(data).read_all()


# Pickle would send all of a table with each slice of it.
_TABLES = internals.Codec(_to_bytes, _from_bytes)


@dataclass(frozen=True)
class Spread:
    """Rows on executors. Nothing is computed until they are collected, streamed or written."""

    parts: "tuple[RDD[pa.Table], ...]"
    schema: pa.Schema

    @staticmethod
    def of(items: "RDD[Item]", function: Callable[[Item], Made], schema: pa.Schema) -> "Spread":
        """Returns the rows that the function makes of the items. For each, it gives records or an Arrow table."""
        tables = internals.map_encoded(items, partial(_run, function, schema), _TABLES)
        return Spread((tables,), schema)

    @property
    def tables(self) -> "RDD[pa.Table]":
        return self.parts[0].context.union(list(self.parts)) if self.parts[1:] else self.parts[0]

    def where(self, condition: Any) -> "Spread":
        """The rows for which a pyarrow expression holds."""
        return map_batches(self, lambda rows: rows.filter(condition), self.schema)

    def collect(self) -> pa.Table:
        return _as_one(self.schema, self.tables.collect())[0]

    def keep(self) -> Self:
        for part in self.parts:
            part.persist(KEPT)
        return self

    def release(self) -> None:
        for part in self.parts:
            if part.is_cached:
                part.unpersist()


def message(key: int, item: object, level: int = 0) -> Record:
    """Returns a row of `MESSAGES` that carries the item to the group `key`, in the shuffle of number `level`."""
    return {"key": int(key), "level": int(level), "payload": pickle.dumps(item, pickle.HIGHEST_PROTOCOL)}


def payloads(rows: Rows) -> list[Any]:
    """Returns the items that these rows of `MESSAGES` carry."""
    return [pickle.loads(cell.as_buffer()) for cell in rows["payload"]]


def chunks(items: list[Item], at_least: int, at_most: int) -> list[list[Item]]:
    """Splits the items evenly into tasks. The split ignores the number of cores, so that results do not vary.

    Neighbours stay together, so whoever reads a few neighbouring images opens few files.
    """
    count = max(ceil_div(len(items), at_most), min(ceil_div(len(items), at_least), _WIDE))
    return [items[len(items) * nth // count : len(items) * (nth + 1) // count] for nth in range(count)]


def union(*spreads: Spread) -> Spread:
    return Spread(tuple(part for each in spreads for part in each.parts), spreads[0].schema)


def one_task_each(context: SparkContext, items: list[Item]) -> "RDD[Item]":
    return context.parallelize(items, max(len(items), 1))


def map_items(context: SparkContext, items: list[Item], function: Callable[[Item], Made], schema: pa.Schema) -> Spread:
    """One task for each of the driver's items. Tasks start in the order of the items."""
    return Spread.of(one_task_each(context, items), function, schema)


def map_batches(rows: Spread, function: Callable[[Rows], Made], schema: pa.Schema) -> Spread:
    """Returns the rows that the function makes of `rows`, which it gets in batches of any size."""
    return union(*(Spread.of(part, function, schema) for part in rows.parts))


def map_groups(rows: Spread, keys: int, function: Callable[[int, Rows], Made], schema: pa.Schema) -> Spread:
    """Shuffles the rows by their column `key`, which is below `keys`, and returns what the function makes of them.

    The function gets each key that occurs, with its rows in no fixed order.
    """
    return Spread.of(by_key(rows, keys).filter(bool), lambda some: function(some["key"][0].as_py(), some), schema)


def by_key(rows: Spread, keys: int) -> "RDD[pa.Table]":
    """Partition n holds the rows whose `key` is n as one table."""
    received = internals.shuffle(rows.parts, _split_by_key, keys, _TABLES)
    return received.mapPartitions(partial(_as_one, rows.schema))


def _as_one(schema: pa.Schema, tables: Iterable[pa.Table]) -> list[pa.Table]:
    return [pa.concat_tables([schema.empty_table(), *tables])]


def _split_by_key(rows: pa.Table) -> Iterator[tuple[int, pa.Table]]:
    return ((key, rows.take(some)) for key, some in groups(column(rows, "key")))


def shared(context: SparkContext, function: Callable[..., Item]) -> Callable[..., Item]:
    """Returns a stand-in for a function that holds large data, which is then sent once a worker, not once a task."""
    return partial(_call_shared, context.broadcast(_Closure(function)))


@dataclass(frozen=True)
class _Closure:
    """Unpickles as the function. A broadcast uses plain pickle, which takes no lambda."""

    function: Callable[..., Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (internals.pickled_function(self.function),)


def _call_shared(function: "Broadcast[Any]", *arguments: object) -> Any:
    work = function.value
    one_quiet_thread()  # unpickling may have imported a library
    return work(*arguments)


def in_turns(items: "RDD[Item]", at_a_time: int) -> Iterator[Item]:
    """Yields all items in order. They are computed in parallel, but the driver holds only `at_a_time` partitions."""
    numbers = list(range(items.getNumPartitions()))
    was_kept = items.is_cached
    if len(numbers) > at_a_time:
        internals.compute(items.persist(KEPT))  # one job makes them all, on every core
    for start in numbers[::at_a_time]:
        yield from internals.collect_partitions(items, numbers[start : start + at_a_time])
    if items.is_cached and not was_kept:
        items.unpersist()


def stream(messages: Spread) -> Iterator[tuple[int, Any]]:
    """Yields the key and the item of each message on the driver.

    They are fetched in turns of a bounded size. Each turn is a Spark job, so small partitions share one.
    """
    tables = messages.tables
    was_kept = tables.is_cached
    turns = np.zeros(tables.getNumPartitions(), np.int64)  # the turn in which each partition is fetched
    if len(turns) > _FEW_TASKS:
        sizes = np.array(tables.persist(KEPT).mapPartitions(_size_in_bytes).collect())
        turns = (np.cumsum(sizes) - sizes) // _TURN_BYTES
    for _, numbers in groups(turns):
        for rows in internals.collect_partitions(tables, numbers.tolist()):
            yield from zip(rows["key"].to_pylist(), payloads(rows), strict=True)
    if tables.is_cached and not was_kept:
        tables.unpersist()


def _size_in_bytes(tables: Iterable[pa.Table]) -> list[int]:
    return [sum(rows.nbytes for rows in tables)]


def _run(function: Callable[[Item], Made], schema: pa.Schema, items: Iterable[Item]) -> Iterator[pa.Table]:
    one_quiet_thread()
    for item in items:
        made = function(item)
        rows = made if isinstance(made, pa.Table) else from_records(schema, made)
        if len(rows):
            yield rows
