"""Our tables keep to Delta's protocol: other readers see what we do, and other writers lose nothing."""

import json
import tempfile
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from threading import Barrier

import numpy as np
import pytest
from deltalake import DeltaTable, write_deltalake
from hypothesis import given, settings
from hypothesis import strategies as st
from pair_tables import by_delta_rs, ours, pairs
from pyarrow import parquet

from sparkfsm.errors import InputError, SparkfsmError
from sparkfsm.pipeline.run import clean
from sparkfsm.plan import WRITER_OF
from sparkfsm.spark.session import Engine
from sparkfsm.spark.storage import delta_kernel
from sparkfsm.spark.storage.delta_kernel import DeltaLog
from sparkfsm.store.schemas import PAIRS
from sparkfsm.store.views import query_workspace
from sparkfsm.store.workspace import Workspace

STEPS = st.tuples(st.sampled_from(["replace", "append", "delete", "checkpoint"]), st.lists(st.integers(0, 9)))


@pytest.fixture
def workspace(spark, tmp_path):
    return Workspace(str(tmp_path), Engine(spark))


@settings(max_examples=12)
@given(st.lists(STEPS, min_size=3, max_size=6))
def test_delta_rs_reads_the_same_rows_after_any_commits(spark, steps):
    with tempfile.TemporaryDirectory() as folder:
        workspace, expected = Workspace(folder, Engine(spark)), []
        for step, values in [("replace", []), *steps]:
            if step == "checkpoint":
                DeltaTable(workspace.delta(PAIRS).path).create_checkpoint()
            elif step == "delete":
                workspace.delete(PAIRS, "tier", np.array(values, int))
                expected = [each for each in expected if each not in values]
            else:
                workspace.write(PAIRS, pairs(*values), append=step == "append")
                expected = expected * (step == "append") + values
            assert sorted(ours(workspace)) == by_delta_rs(workspace) == sorted(expected)


def test_two_writers_that_append_at_the_same_moment_lose_nothing(spark, workspace, monkeypatch):
    workspace.write(PAIRS, pairs())
    together, commit = Barrier(2, timeout=60), DeltaLog.commit
    monkeypatch.setattr(DeltaLog, "commit", lambda *given: (together.wait(), commit(*given))[1])

    def append(values):
        own = Workspace(workspace.path, Engine(spark))
        for value in values:
            own.write(PAIRS, pairs(value), append=True)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(append, [range(10), range(10, 20)]))
    assert sorted(ours(workspace)) == by_delta_rs(workspace) == list(range(20))


def test_a_commit_waits_while_another_is_being_made_in_the_same_local_table(workspace):
    workspace.write(PAIRS, pairs(1))
    with ThreadPoolExecutor(1) as pool:
        with delta_kernel._in_turn(workspace.delta(PAIRS).path):
            appended = pool.submit(workspace.write, PAIRS, pairs(2), append=True)
            assert not wait([appended], 0.5).done and by_delta_rs(workspace) == [1]
        appended.result()
    assert by_delta_rs(workspace) == [1, 2]


@pytest.mark.parametrize("exists, append", [(True, True), (True, False), (False, False)])
def test_another_programs_commit_just_before_ours_is_never_overwritten(workspace, monkeypatch, exists, append):
    if exists:
        workspace.write(PAIRS, pairs(1))
    commit = DeltaLog.commit

    def after_theirs(log, *given):
        write_deltalake(log.path, pairs(2), mode="append")
        return commit(log, *given)

    monkeypatch.setattr(DeltaLog, "commit", after_theirs)
    if append:
        workspace.write(PAIRS, pairs(3), append=True)
    else:
        with pytest.raises(SparkfsmError, match="Another program wrote"):
            workspace.write(PAIRS, pairs(3))
    assert by_delta_rs(workspace) == [1] * exists + [2] + [3] * append


def test_a_stage_records_the_version_that_it_committed(workspace):
    with workspace.running(stage := WRITER_OF["pairs"]):
        workspace.write(PAIRS, pairs(1))
    write_deltalake(workspace.delta(PAIRS).path, pairs(2), mode="append")
    workspace.commit(stage, {})
    assert Workspace(workspace.path, workspace.engine).collect(PAIRS)["image_id1"].to_pylist() == [1]


def test_over_ten_commits_have_a_checkpoint_that_every_reader_takes(spark, workspace):
    for value in range(12):
        workspace.write(PAIRS, pairs(value), append=True)
    log = Path(workspace.delta(PAIRS).path, "_delta_log")
    assert json.loads((log / "_last_checkpoint").read_text())["version"] == 10
    for version in range(10):
        (log / f"{version:020}.json").unlink()
    by_spark = sorted(row.image_id1 for row in spark.read.format("delta").load(str(log.parent)).collect())
    assert ours(workspace) == by_spark == by_delta_rs(workspace) == list(range(12))


def test_a_checkpoint_that_lacks_a_part_is_ignored(workspace):
    for value in range(4):
        workspace.write(PAIRS, pairs(value), append=True)
    log = Path(workspace.delta(PAIRS).path, "_delta_log")
    DeltaTable(log.parent).create_checkpoint()
    whole = log / f"{3:020}.checkpoint.parquet"
    parquet.write_table(parquet.read_table(whole)[::2], log / f"{3:020}.checkpoint.{1:010}.{2:010}.parquet")
    whole.unlink()
    (log / "_last_checkpoint").unlink()
    assert ours(workspace) == [0, 1, 2, 3]


def test_an_append_only_table_gains_rows_and_loses_none(workspace):
    write_deltalake(workspace.delta(PAIRS).path, pairs(1), configuration={"delta.appendOnly": "true"})
    workspace.write(PAIRS, pairs(2), append=True)
    for change in lambda: workspace.write(PAIRS, pairs(3)), lambda: workspace.delete(PAIRS, "tier", np.array([1])):
        with pytest.raises(InputError, match="delta.appendOnly"):
            change()
    assert by_delta_rs(workspace) == [1, 2]


def test_a_table_with_fewer_columns_gains_them_and_spark_reads_it(spark, workspace):
    write_deltalake(path := workspace.delta(PAIRS).path, pairs(1).drop_columns("tier"))
    table_id = DeltaTable(path).metadata().id
    workspace.write(PAIRS, pairs(2), append=True)
    theirs = spark.read.format("delta").load(path).sort("image_id1")
    assert [row.tier for row in theirs.collect()] == workspace.collect_latest(PAIRS)["tier"].to_pylist() == [None, 2]
    assert theirs.schema["image_id1"].metadata == {"comment": "The lower image id."}
    assert DeltaTable(path).metadata().id == table_id


def test_a_table_with_features_that_we_lack_is_not_written_to(workspace):
    write_deltalake(workspace.delta(PAIRS).path, pairs(1), configuration={"delta.enableDeletionVectors": "true"})
    with pytest.raises(InputError, match="has upgraded the Delta table"):
        workspace.write(PAIRS, pairs(2))


@pytest.mark.parametrize("name", ["plain", "a copy [1] é 100%25 `it's`"])
@pytest.mark.slow
def test_sql_reads_old_versions_until_clean_deletes_them_and_nothing_of_the_users(spark, tmp_path, name):
    workspace = Workspace(str(tmp_path / name), Engine(spark))
    workspace.save_settings()
    folder = Path(workspace.delta(PAIRS).path)
    workspace.write(PAIRS, pairs(1))
    old = set(folder.glob("*.parquet"))
    workspace.write(PAIRS, pairs(2))
    workspace.commit(WRITER_OF["pairs"], {"options": {}, "inputs": {}})

    def query(text):
        return query_workspace(workspace, text).collect()

    assert [row.version for row in query("describe history pairs")] == [1, 0]
    both = "SELECT a.tier, b.tier, 'pairs VERSION AS OF 0' FROM pairs VERSION AS OF 0 a, pairs b"
    assert tuple(query(both)[0]) == (1, 2, "pairs VERSION AS OF 0")
    with pytest.raises(InputError, match="version 7"):
        query("SELECT * FROM pairs VERSION AS OF 7")

    (folder / "mine").mkdir()
    for mine in "mine.parquet", "mine/notes.txt":
        (folder / mine).write_text("mine")
    before = {path for path in folder.rglob("*") if path.is_file()}
    clean(workspace)
    assert {path for path in folder.rglob("*") if path.is_file()} >= before - old
    assert not any(path.exists() for path in old) and query("SELECT tier FROM pairs")[0].tier == 2
    with pytest.raises(InputError, match="tables/pairs can no longer be read: `sparkfsm clean`"):
        query("SELECT * FROM pairs VERSION AS OF 0")
    assert query("SELECT tier FROM pairs VERSION AS OF 1")[0].tier == 2
