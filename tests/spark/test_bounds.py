"""What travels or is collected has a bounded size: each test lowers a bound, and runs a small case past it."""

import gc
import os

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyspark import TaskContext, cloudpickle

from sparkfsm.spark import arrow, blocks, spread
from sparkfsm.spark.session import Engine
from sparkfsm.workspace import delta
from sparkfsm.workspace.schemas import PAIRS
from sparkfsm.workspace.workspace import Workspace


@given(st.integers(1, 30_000))
def test_chunks_hold_every_item_once_and_are_bounded_and_many(count):
    found = spread.chunks(list(range(count)), 4, 20)
    assert sorted(item for chunk in found for item in chunk) == list(range(count))
    assert max(map(len, found)) <= 20 and len(found) >= min(count / 4, 512)


def test_a_drivers_table_is_written_by_several_tasks(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(delta, "_TASK_BYTES", 2**21)
    ids = np.arange(1_000_000, dtype=np.int32)
    table = Workspace(str(tmp_path), Engine(spark)).delta(PAIRS)
    table.write(pa.table({"image_id1": ids, "image_id2": ids + 1}))
    assert len(list(tmp_path.glob("tables/pairs/*.parquet"))) == 4
    np.testing.assert_array_equal(np.sort(table.collect(0, ["image_id1"])["image_id1"]), ids)


def test_a_stream_of_many_tasks_is_never_collected_whole(spark, monkeypatch):
    frame = spread.map_items(spark, list(range(5)), lambda n: [spread.message(n, n * n)], spread.MESSAGES)
    turns, load = [], spread._load_from_socket
    monkeypatch.setattr(spread, "_COLLECT_UP_TO", 2)
    monkeypatch.setattr(spread, "_load_from_socket", lambda *given: turns.append(list(load(*given))) or turns[-1])
    assert list(spread.stream(frame)) == [(n, n * n) for n in range(5)]
    assert list(map(len, turns)) == [2, 2, 1]


def test_blocks_get_their_own_messages_and_come_back_in_order_a_few_at_a_time(spark, monkeypatch):
    monkeypatch.setattr(blocks, "_AT_A_TIME", 2)
    frame = spark.createDataFrame([(key, value) for key in (0, 1, 3, 4) for value in (1, key)], "key int, value int")
    sums = blocks.BlocksOnSpark.gather(frame, 5, lambda rows: sum(rows["value"].to_pylist()), lambda item: np.zeros(1))
    mixed = sums.map(lambda own, doubled, sent: (own, doubled, sent), sums.map(lambda own: 2 * own).keep(), str)
    assert list(mixed.collect()) == [(key, (key + 1, 2 * key + 2, str(key))) for key in (0, 1, 3, 4)]


def test_what_blocks_are_sent_is_in_no_task_and_is_cut_beside_each_block(spark):
    whole, three = np.arange(100_000), blocks.BlocksOnSpark(spark, spark.sparkContext.parallelize(range(3), 3), {})
    shares = three.map(lambda _, share: share, lambda number: (whole[number], TaskContext.get().partitionId()))
    assert len(cloudpickle.dumps(shares._items.func)) < whole.nbytes / 100
    assert list(shares.collect()) == [(number, (number, number)) for number in range(3)]


@pytest.mark.parametrize("count", [0, 1, 1000])
def test_a_drivers_rows_travel_in_small_batches(spark, monkeypatch, count):
    monkeypatch.setattr(arrow, "_BATCH_BYTES", 800)
    sent, create = [], spark.createDataFrame
    monkeypatch.setattr(spark, "createDataFrame", lambda rows: sent.extend(rows.to_batches()) or create(rows))
    rows = pa.table({"n": np.arange(count)})
    assert arrow.to_frame(spark, rows).toArrow()["n"].to_pylist() == list(range(count))
    assert sum(len(batch) for batch in sent if batch.nbytes <= 800) == count


def test_a_drivers_items_are_worked_on_by_executors_and_keep_their_order(spark, monkeypatch):
    monkeypatch.setattr(blocks, "_ITEMS_PER_TASK", 2)
    on_spark = blocks.BlocksOnSpark(spark, spark.sparkContext.parallelize([0], 1), {})
    found = on_spark.spread(lambda n: (n * n, TaskContext.get().partitionId()), list(range(6)))
    assert found == [(n * n, n // 2) for n in range(6)]


def test_a_workers_collector_passes_over_what_earlier_tasks_loaded(spark):
    def load(_):
        seen = len(gc.get_objects())
        vars(gc).setdefault("loaded", [[] for _ in range(100_000)])
        return os.getpid(), seen

    workers, seen = zip(*spark.sparkContext.parallelize(range(24), 24).map(load).collect(), strict=True)
    assert len(set(workers)) < 24 and max(seen) < 100_000
