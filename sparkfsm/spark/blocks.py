"""Blocks that executors keep, one to a partition. A lost one is made again from its lineage.

What the driver sends is broadcast, and each task cuts out its own share: a copy for each block would stay in the
driver's heap as long as the lineage, and could not spill.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, Self, TypeVar, cast

import pyarrow as pa
from pyspark import RDD

from sparkfsm.geometry.blocks import Blocks, Send
from sparkfsm.geometry.numerics.arrays import Ints, ceil_div
from sparkfsm.spark.arrow import from_records
from sparkfsm.spark.internals import unbatched
from sparkfsm.spark.spread import KEPT, MESSAGES, Record, Spread, by_key, in_turns, message, payloads, shared
from sparkfsm.system.isolation import one_quiet_thread

Item = TypeVar("Item")
Result = TypeVar("Result")
_AT_A_TIME = 256  # The driver holds so many blocks' results. Each has at most some numbers for each of its views.
_SUMS_AT_A_TIME = 32  # A sum can have some megabytes.
_ITEMS_PER_TASK = 32  # an item takes some milliseconds, which is less than a task takes to start


class BlocksOnSpark(Blocks[Item]):
    """Partition n holds block n, or None if there is no such block."""

    def __init__(self, items: "RDD[Any]", views: Mapping[int, Ints]) -> None:
        self._items = unbatched(items)
        self.views = views

    def map(self, function: Callable[..., Result], *beside: Blocks[Any] | Send) -> "BlocksOnSpark[Result]":
        # An argument is either other blocks, which are zipped with these, or a function that gives each block's share.
        sends = [None if isinstance(each, Blocks) else each for each in beside]
        zipped = self._items
        for each in beside:
            if isinstance(each, BlocksOnSpark):
                zipped = zipped.zip(each._items)
        call = partial(_call, function, sends)
        results = zipped.mapPartitionsWithIndex(shared(zipped.context, call) if any(sends) else call)
        return BlocksOnSpark(results, self.views)

    def collect(self) -> Iterator[tuple[int, Item]]:
        return ((number, item) for number, item in enumerate(in_turns(self._items, _AT_A_TIME)) if item is not None)

    def reduce(self, add: Callable[[list[Any]], Result], keys: int) -> Iterator[Result]:
        sent = block_rows(self, _as_messages, MESSAGES, int)
        assert isinstance(sent, Spread)
        sums = by_key(sent, keys).filter(bool).map(partial(_added, add))
        return in_turns(sums, _SUMS_AT_A_TIME)

    def spread(self, function: Callable[[Any], Result], items: list[Any]) -> list[Result]:
        if len(items) <= _ITEMS_PER_TASK:
            return super().spread(function, items)
        sent = self._items.context.parallelize(items, ceil_div(len(items), _ITEMS_PER_TASK))
        return cast(list[Result], sent.mapPartitionsWithIndex(partial(_call, function, [])).collect())

    def keep(self) -> Self:
        self._items.persist(KEPT)
        return self

    def release(self) -> None:
        if self._items.is_cached:
            self._items.unpersist()


def block_rows(
    blocks: Blocks[Any], function: Callable[..., Iterable[Record]], schema: pa.Schema, *beside: Send
) -> Spread | pa.Table:
    """Returns the rows that the function makes of each block: on executors if the blocks are, and else as a table."""
    if isinstance(made := blocks.map(function, *beside), BlocksOnSpark):
        return Spread.of(made._items, lambda records: records or (), schema)
    return from_records(schema, (record for _, records in made.collect() for record in records))


def _as_messages(pieces: Iterable[tuple[int, Any]], number: int) -> list[Record]:
    return [message(key, (number, piece)) for key, piece in pieces]


def _added(add: Callable[[list[Any]], Result], rows: pa.Table) -> Result:
    """Returns the sum of the pieces in these messages. They are added in the blocks' order, so that it never varies."""
    one_quiet_thread()
    return add([piece for _, piece in sorted(payloads(rows), key=lambda each: each[0])])


def _call(
    function: Callable[..., Result], sends: list[Send | None], number: int, items: Iterable[Any]
) -> Iterator[Result | None]:
    """Yields the function's result for each item of partition `number`, or None for a missing block.

    `sends` has an entry for each further argument. Where it has None, that argument was zipped with the item, and two
    zips give ((item, first), second).
    """
    one_quiet_thread()
    for item in items:
        zipped = []
        for _ in range(sends.count(None)):
            item, last = item
            zipped.append(last)
        yield None if item is None else function(item, *(send(number) if send else zipped.pop() for send in sends))
