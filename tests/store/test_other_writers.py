"""Tables that another tool has changed, and stores that fail: no row is lost, and the cause is named."""

import json
import os
import re
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from pair_tables import by_delta_rs, ours, pairs
from py4j.protocol import Py4JError

from sparkfsm.errors import DamagedTableError, InputError
from sparkfsm.pipeline.failures import explain
from sparkfsm.pipeline.run import clean
from sparkfsm.plan import WRITER_OF
from sparkfsm.spark import internals
from sparkfsm.spark.arrow import from_records
from sparkfsm.spark.session import Engine
from sparkfsm.store import parquet
from sparkfsm.store.schemas import FEATURES, PAIRS
from sparkfsm.store.workspace import Workspace

IMAGE_BYTES = 2**18


@pytest.fixture
def workspace(spark, tmp_path):
    return Workspace(str(tmp_path), Engine(spark))


def pixels_of(image_id):
    return np.random.default_rng(image_id).bytes(IMAGE_BYTES)


@pytest.fixture
def optimized(workspace):
    """The features of 80 images in one row group of 20 MB."""
    for ids in np.arange(80).reshape(2, -1).tolist():
        rows = from_records(FEATURES.schema, ({"image_id": each, "pixels": pixels_of(each)} for each in ids))
        workspace.write(FEATURES, rows, append=True)
    workspace.commit(WRITER_OF["features"], {})
    DeltaTable(workspace.delta(FEATURES).path).optimize.compact()
    return workspace


def bytes_read():
    return int(Path("/proc/thread-self/io").read_text().split()[1])


def test_after_optimize_one_image_is_read_without_the_others(optimized):
    def read_for_one_image():
        lookup, before = optimized.lookup(FEATURES, "image_id", "pixels"), bytes_read()
        assert lookup.rows(np.array([41])).to_pylist() == [{"image_id": 41, "pixels": pixels_of(41)}]
        return bytes_read() - before

    table, recorded = optimized.delta(FEATURES), optimized.output(FEATURES)
    assert read_for_one_image() > 70 * IMAGE_BYTES
    for _ in range(2):
        table.regroup()
    assert read_for_one_image() < 3 * IMAGE_BYTES
    assert table.log.latest_version() == 3 and len(table.log.data_files(3)) == 1
    assert optimized.output(FEATURES) == recorded
    assert sorted(pa.table(DeltaTable(table.path).scan())["image_id"].to_pylist()) == list(range(80))


def test_a_large_row_group_is_streamed_in_bounded_pieces(optimized, monkeypatch):
    monkeypatch.setattr(parquet, "_BATCH_BYTES", 4 * IMAGE_BYTES)
    table = optimized.delta(FEATURES)
    counts = [len(rows) for rows in table.folder().batches(table.log.data_files(2))]
    assert sum(counts) == 80 and max(counts) <= 8


def test_an_optimized_table_that_we_cannot_write_to_is_read_as_it_is(optimized):
    table = optimized.delta(FEATURES)
    DeltaTable(table.path).alter.add_constraint({"counted": "image_id >= 0"})
    before = set(Path(table.path).iterdir())
    table.regroup()
    assert set(Path(table.path).iterdir()) == before and optimized.row_count(FEATURES) == 80


def move_files(table, new_name):
    """Moves the files of version 0, and names them so in the log, as `delta.randomizeFilePrefixes` or a clone would."""
    commit = Path(table.path, f"_delta_log/{0:020}.json")
    actions = [json.loads(line) for line in commit.read_text().splitlines()]
    for added in (action["add"] for action in actions if "add" in action):
        place = Path(table.path, new_name(added["path"]))
        place.parent.mkdir()
        Path(table.path, added["path"]).rename(place)
        added["path"] = new_name(added["path"])
    commit.write_text("\n".join(map(json.dumps, actions)))


def test_files_in_sub_folders_are_not_lost_until_they_are_gone(workspace):
    write_deltalake((table := workspace.delta(PAIRS)).path, pairs(1, 2))
    move_files(table, lambda name: f"Ab/{name}")
    workspace.write(PAIRS, pairs(3), append=True)
    assert table.repair() is None
    table.vacuum()
    assert sorted(ours(workspace)) == by_delta_rs(workspace) == [1, 2, 3]
    next(Path(table.path).glob("Ab/*")).unlink()
    assert "had lost 1 file" in table.repair() and by_delta_rs(workspace) == [3]


@pytest.mark.parametrize("how", ["cloned", "partitioned"])
def test_a_table_whose_files_tasks_would_misread_is_refused_and_left_alone(workspace, tmp_path, how):
    table = workspace.delta(PAIRS)
    write_deltalake(table.path, pairs(1), partition_by=["tier"] if how == "partitioned" else None)
    if how == "cloned":
        move_files(table, lambda name: f"{tmp_path}/original/{name}")
    with pytest.raises(InputError, match="Another tool has partitioned"):
        table.repair()
    assert table.log.commits() == [0]


@pytest.mark.parametrize(
    "feature, named", [("constraint", "(?i)constraint"), ("change feed", "(?i)change ?data ?feed")]
)
def test_a_feature_that_kernel_cannot_keep_up_is_named_in_javas_words(workspace, feature, named):
    path = workspace.delta(PAIRS).path
    write_deltalake(path, pairs(1), configuration={"delta.enableChangeDataFeed": str(feature == "change feed").lower()})
    if feature == "constraint":
        DeltaTable(path).alter.add_constraint({"counted": "tier >= 0"})
    with pytest.raises(InputError) as refused:
        workspace.write(PAIRS, pairs(2))
    changed, _, said = str(refused.value).partition("Java said: ")
    assert "Another tool has changed" in changed and "\n" not in said and by_delta_rs(workspace) == [1]
    assert re.search(named, said), said


@pytest.mark.parametrize("append", [True, False])
def test_a_commit_that_the_disk_refuses_names_the_cause(spark, tmp_path, append):
    """The table's path has room for its own files, but not for the longer name under which a commit is written."""
    write_deltalake(tmp_path / "first/tables/pairs", pairs(1))
    length = os.pathconf(tmp_path, "PC_PATH_MAX") - len("/tables/pairs") - 74
    deep = Path((f"{tmp_path}/" + f"{'d' * 199}/" * length)[: length - 1] + "w")
    deep.parent.mkdir(parents=True)
    workspace = Workspace(str((tmp_path / "first").rename(deep)), Engine(spark))
    with pytest.raises(OSError) as failed:
        workspace.write(PAIRS, pairs(2), append=append)
    said = str(explain(failed.value, None))
    assert "tables/pairs: Delta could not" in said and "File name too long" in said and ours(workspace) == [1]


def test_a_commit_that_is_cut_short_is_damage(workspace):
    for value in 1, 2:
        workspace.write(PAIRS, pairs(value))
    commit = Path(workspace.delta(PAIRS).path, f"_delta_log/{1:020}.json")
    commit.write_bytes(commit.read_bytes()[:-20])
    with pytest.raises(DamagedTableError, match="Commit 1 is no JSON"):
        workspace.delta(PAIRS).log.changes_rows(1)


@pytest.mark.parametrize(
    "call, said",
    [
        (lambda jvm: jvm.java.net.URI("a b"), "URISyntaxException: Illegal character in path at index 1: a b"),
        (lambda jvm: jvm.java.lang.Object().getActions(1), "cannot use.*Method getActions"),
        (lambda jvm: jvm.java.lang.Math.nothing(), "cannot use.*Math.nothing does not exist"),
        (lambda jvm: jvm.io.delta.Nothing.make(), "cannot use"),
    ],
)
def test_javas_own_message_reaches_the_user(spark, call, said):
    with pytest.raises((Py4JError, TypeError)) as failed:
        call(internals.jvm())
    assert re.search(said, str(explain(failed.value, None)))


def test_clean_deletes_old_files_with_their_checksums_and_starts_no_spark(workspace):
    workspace.save_settings()
    folder = Path(workspace.delta(PAIRS).path)
    for value in 1, 2:
        earlier = {path.name for path in folder.glob("*part-*")}
        workspace.write(PAIRS, pairs(value))
        for path in folder.glob("*.parquet"):
            path.with_name(f".{path.name}.crc").touch()
    workspace.commit(WRITER_OF["pairs"], {})
    for name in "mine.parquet", f".{'a' * 32}.part":
        (folder / name).touch()
    kept = {path.name for path in folder.glob("*part-*")} - earlier
    clean(workspace)
    assert len(kept) == 2 and {path.name for path in folder.iterdir()} == {*kept, "mine.parquet", "_delta_log"}
    assert ours(workspace) == [2] and not workspace.engine.started
