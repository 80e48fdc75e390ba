"""What travels or is collected has a bounded size: each test lowers a bound, and runs a small case past it."""

import os

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyarrow.parquet import ParquetFile
from pyspark import TaskContext, cloudpickle

from benchmarks import scenes
from sparkfsm.adjustment import quadratic
from sparkfsm.adjustment.coarse import CoarseSpace, Grouping
from sparkfsm.adjustment.unknowns import Unknowns
from sparkfsm.spark import blocks, internals, spread
from sparkfsm.spark.arrow import from_records
from sparkfsm.spark.session import Engine
from sparkfsm.stages import features
from sparkfsm.store import delta, parquet
from sparkfsm.store.schemas import FEATURES, PAIRS
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import LocalFiles


@given(st.integers(1, 30_000))
def test_chunks_hold_every_item_once_and_are_bounded_and_many(count):
    found = spread.chunks(list(range(count)), 4, 20)
    assert sorted(item for chunk in found for item in chunk) == list(range(count))
    assert max(map(len, found)) <= 20 and len(found) >= min(count / 4, 512)


def test_a_drivers_table_is_written_in_several_files_and_read_by_tasks_if_they_are_many(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(delta, "_LEAST_TASK_BYTES", 2**20)
    monkeypatch.setattr(delta, "_MOST_TASK_BYTES", 4 * 10**6)
    monkeypatch.setattr(delta, "_LOCAL_FILES_PER_TASK", 2)
    ids, workspace = np.arange(1_000_000, dtype=np.int32), Workspace(str(tmp_path), Engine(spark))
    workspace.write(PAIRS, pa.table({"image_id1": ids, "image_id2": ids + 1, "tier": ids, "recipe": ids}))
    assert len(list(tmp_path.glob("tables/pairs/*.parquet"))) == 4
    spread_out = workspace.delta(PAIRS).read(0, ["image_id1"])
    assert spread_out.tables.getNumPartitions() == 4
    for rows in workspace.delta(PAIRS).collect(0), spread_out.collect():
        np.testing.assert_array_equal(rows["image_id1"], ids)


@pytest.mark.parametrize(
    "images, group_bytes, most_read", [(240, 2500, 4), (3 * features._MAX_PHOTOS_PER_TASK, 10**6, 2)]
)
def test_a_lookup_reads_only_the_row_groups_of_its_keys(spark, tmp_path, monkeypatch, images, group_bytes, most_read):
    """In the second case each file is that of a full task of small photos, and each photo is read by itself."""
    monkeypatch.setattr(parquet, "_GROUP_BYTES", group_bytes)
    workspace, ids = (
        Workspace(str(tmp_path), Engine(spark)),
        np.random.default_rng(0).permutation(images).reshape(3, -1),
    )
    files = ([{"image_id": i, "pixels": bytes([i]) * 1000} for i in some.tolist()] for some in ids)
    for records in files:
        workspace.write(FEATURES, from_records(FEATURES.schema, records), append=True)
    lookup, counts = workspace.delta(FEATURES).lookup(2, ["image_id", "pixels"]), []
    read = ParquetFile.read_row_groups

    def counted(*given, **named):
        counts.append(len(rows := read(*given, **named)))
        return rows

    monkeypatch.setattr(ParquetFile, "read_row_groups", counted)
    assert lookup.rows(np.array([41, 7, 999])).to_pylist() == [
        {"image_id": i, "pixels": bytes([i]) * 1000} for i in (7, 41)
    ]
    assert 2 <= sum(counts) <= most_read and not workspace.engine.started


@pytest.mark.parametrize("guess", [8, 300, 10**6])
def test_a_file_is_read_whether_its_footer_is_longer_or_shorter_than_the_guess(tmp_path, monkeypatch, guess):
    monkeypatch.setattr(parquet, "_FOOTER_BYTES", guess)
    rows = pa.table({"key": np.arange(20)})
    folder = parquet.ParquetFolder(LocalFiles(), str(tmp_path), rows.schema)
    [(name, size)] = folder.write(0, [rows])
    assert folder.read(name) == rows
    for cut in size - 3, 2, 0:
        os.truncate(tmp_path / name, cut)
        with pytest.raises(pa.ArrowInvalid):
            folder.read(name)


def test_a_stream_of_many_tasks_is_collected_in_turns_of_a_bounded_size(spark, monkeypatch):
    sizes = [3000, 3000, 10, 10, 10, 10, 9000, 10]
    frame = spread.map_items(spark.sparkContext, sizes, lambda n: [spread.message(n, bytes(n))], spread.MESSAGES)
    turns, load = [], internals.collect_partitions
    monkeypatch.setattr(spread, "_TURN_BYTES", 5000)
    monkeypatch.setattr(internals, "collect_partitions", lambda *given: turns.append(load(*given)) or turns[-1])
    assert list(spread.stream(frame)) == [(n, bytes(n)) for n in sizes]
    assert list(map(len, turns)) == [2, 5, 1] and not frame.tables.is_cached


def test_blocks_get_their_own_messages_and_come_back_in_order_a_few_at_a_time(spark, monkeypatch):
    monkeypatch.setattr(blocks, "_AT_A_TIME", 2)
    sent = spread.map_items(
        spark.sparkContext,
        [0, 1],
        lambda n: [spread.message(key, n * key or 1 - n) for key in (0, 1, 3, 4)],
        spread.MESSAGES,
    )
    sums = blocks.BlocksOnSpark(spread.by_key(sent, 5).map(lambda rows: sum(spread.payloads(rows)) or None), {}).keep()
    mixed = sums.map(lambda own, doubled, sent: (own, doubled, sent), sums.map(lambda own: 2 * own).keep(), str)
    assert list(mixed.collect()) == [(key, (key + 1, 2 * key + 2, str(key))) for key in (0, 1, 3, 4)]


def test_what_blocks_are_sent_is_in_no_task_and_is_cut_beside_each_block(spark):
    whole, three = np.arange(100_000), blocks.BlocksOnSpark(spark.sparkContext.parallelize(range(3), 3), {})
    shares = three.map(lambda _, share: share, lambda number: (whole[number], TaskContext.get().partitionId()))
    assert len(cloudpickle.dumps(shares._items.func)) < whole.nbytes / 100
    assert list(shares.collect()) == [(number, (number, number)) for number in range(3)]


def test_a_drivers_items_are_worked_on_by_executors_and_keep_their_order(spark, monkeypatch):
    monkeypatch.setattr(blocks, "_ITEMS_PER_TASK", 2)
    on_spark = blocks.BlocksOnSpark(spark.sparkContext.parallelize([0], 1), {})
    found = on_spark.spread(lambda n: (n * n, TaskContext.get().partitionId()), list(range(6)))
    assert found == [(n * n, n // 2) for n in range(6)]


@pytest.mark.parametrize("group_size", [1, 4])
def test_executors_add_up_the_cameras_system_to_the_same_as_the_driver(spark, flight, monkeypatch, group_size):
    in_memory, unknowns = scenes.in_blocks(flight.points(), flight.scene, 5), Unknowns.of(flight.scene)
    on_spark = blocks.BlocksOnSpark(spark.sparkContext.parallelize(in_memory.items.values(), 5), in_memory.views)
    grouping = Grouping.of_views(unknowns, np.arange(len(flight.scene)) // group_size, np.ones(1, bool))
    space, copies = CoarseSpace.of(unknowns, grouping), quadratic.Copies(in_memory, unknowns, grouping)

    def total(points):
        found = copies.total(copies.quadratics(points, unknowns, 3.0), quadratic.Quadratic.zero(space), space)
        return found.cost, found.gradient, found.diagonal, found.coarse.to_scipy().toarray()

    expected = total(in_memory)
    monkeypatch.setattr(quadratic, "_FEW_BLOCKS", 2)
    monkeypatch.setattr(quadratic, "_GROUPS_PER_BAND", 7)
    for plain, reduced, twin in zip(expected, total(on_spark), total(in_memory), strict=True):
        np.testing.assert_allclose(reduced, plain, atol=1e-9 * np.abs(plain).max())
        np.testing.assert_array_equal(reduced, twin)
