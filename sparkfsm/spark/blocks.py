"""Blocks that executors keep, one to a partition. A lost one is made again from its lineage.

They are RDDs, since only those can be zipped: each task gets what its own block is sent, with no shuffle.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, Self, TypeVar, cast

import pyarrow as pa
from pyspark import RDD, StorageLevel
from pyspark.serializers import BatchedSerializer, CPickleSerializer
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sql

from sparkfsm.geometry.blocks import Blocks, Send
from sparkfsm.numerics.arrays import Ints, ceil_div
from sparkfsm.spark.arrow import Rows, spark_schema
from sparkfsm.spark.spread import MESSAGES, Record, as_batches, in_turns, map_batches, message, payloads
from sparkfsm.system.isolation import one_quiet_thread

Item = TypeVar("Item")
Result = TypeVar("Result")
_AT_A_TIME = 32  # items that the driver holds
_ITEMS_PER_TASK = 32  # of some milliseconds each
_ONE_BY_ONE = BatchedSerializer(CPickleSerializer(), 1)  # or `zip` would start a worker to batch both sides alike


class BlocksOnSpark(Blocks[Item]):
    """Partition n holds block n, or None if there is no such block."""

    def __init__(self, spark: SparkSession, items: "RDD[Any]", views: Mapping[int, Ints]) -> None:
        self._spark, self._items, self.views = spark, items._reserialize(_ONE_BY_ONE), views

    @staticmethod
    def gather(
        frame: DataFrame, count: int, make: Callable[[Rows], Item], views_of: Callable[[Item], Ints]
    ) -> "BlocksOnSpark[Item]":
        """A kept block from the rows of each `key` below `count`."""
        batches, read = as_batches(frame.repartitionById(count, sql.col("key")))
        items = batches.mapPartitions(lambda some: [make(rows) if len(rows := read(some)) else None])
        blocks = BlocksOnSpark[Item](frame.sparkSession, items, {}).keep()
        blocks.views = dict(blocks.map(views_of).collect())
        return blocks

    def map(self, function: Callable[..., Result], *beside: Blocks[Any] | Send) -> "BlocksOnSpark[Result]":
        zipped = self._items
        for each in beside:
            zipped = zipped.zip(each._items if isinstance(each, BlocksOnSpark) else self._sent(each))
        return BlocksOnSpark(self._spark, zipped.map(partial(_call, function, len(beside))), self.views)

    def _sent(self, send: Any) -> "RDD[Any]":
        count = self._items.getNumPartitions()
        return self._spark.sparkContext.parallelize([send(n) if n in self.views else None for n in range(count)], count)

    def collect(self) -> Iterator[tuple[int, Item]]:
        return ((number, item) for number, item in enumerate(in_turns(self._items, _AT_A_TIME)) if item is not None)

    def spread(self, function: Callable[[Any], Result], items: list[Any]) -> list[Result]:
        if len(items) <= _ITEMS_PER_TASK:
            return super().spread(function, items)
        sent = self._spark.sparkContext.parallelize(items, ceil_div(len(items), _ITEMS_PER_TASK))
        return cast(list[Result], sent.map(partial(_call, function, 0)).collect())

    def keep(self) -> Self:
        self._items.persist(StorageLevel.MEMORY_AND_DISK)
        return self

    def release(self) -> None:
        if self._items.is_cached:
            self._items.unpersist()

    def rows(self, function: Callable[..., Iterable[Record]], schema: pa.Schema, *beside: Send) -> DataFrame:
        """As `map`, to the rows of a table."""
        messages = self.map(lambda *items: tuple(message(0, list(function(*items))).values()), *beside)._items
        frame = self._spark.createDataFrame(messages.filter(bool), spark_schema(MESSAGES), verifySchema=False)
        return map_batches(frame, lambda rows: (record for some in payloads(rows) for record in some), schema)


def _call(function: Callable[..., Result], zips: int, nested: Any) -> Result | None:
    """`nested` is ((item, first), second) after two zips."""
    one_quiet_thread()
    beside: list[Any] = []
    for _ in range(zips):
        nested, last = nested
        beside.insert(0, last)
    return None if nested is None else function(nested, *beside)
