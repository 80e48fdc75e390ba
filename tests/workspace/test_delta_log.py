"""Other readers of Delta see in our commits what we do."""

import tempfile

import numpy as np
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from hypothesis import given
from hypothesis import strategies as st

from sparkfsm.errors import InputError
from sparkfsm.spark.session import Engine
from sparkfsm.workspace.schemas import PAIRS
from sparkfsm.workspace.workspace import Workspace

STEPS = st.tuples(st.sampled_from(["replace", "append", "delete", "checkpoint"]), st.lists(st.integers(0, 9)))


def pairs(firsts):
    return pa.table([firsts] * 3, schema=PAIRS.schema)


@given(st.lists(STEPS, max_size=6))
def test_delta_rs_reads_the_same_rows_after_any_commits(steps):
    with tempfile.TemporaryDirectory() as folder:
        workspace, expected = Workspace(folder, Engine()), []
        table = workspace.delta(PAIRS)
        for step, values in [("replace", []), *steps]:
            if step == "checkpoint":
                DeltaTable(table.path).create_checkpoint()
            elif step == "delete":
                workspace.delete(PAIRS, "tier", np.array(values, int))
                expected = [each for each in expected if each not in values]
            else:
                workspace.write(PAIRS, pairs(values), append=step == "append")
                expected = expected * (step == "append") + values
            table.vacuum()
            for rows in table.collect(table.log.latest_version()), pa.table(DeltaTable(table.path).scan()):
                assert sorted(rows["image_id1"].to_pylist()) == sorted(expected)


def test_a_table_with_fewer_columns_gains_them_and_spark_reads_it(spark, tmp_path):
    workspace = Workspace(str(tmp_path), Engine(spark))
    write_deltalake(path := workspace.delta(PAIRS).path, pairs([1]).drop_columns("tier"))
    table_id = DeltaTable(path).metadata().id
    workspace.write(PAIRS, pairs([2]), append=True)
    theirs = spark.read.format("delta").load(path).sort("image_id1")
    assert [row.tier for row in theirs.collect()] == workspace.collect_latest(PAIRS)["tier"].to_pylist() == [None, 2]
    assert theirs.schema["image_id1"].metadata == {"comment": "The lower image id."}
    assert DeltaTable(path).metadata().id == table_id


def test_a_table_with_features_that_we_lack_is_not_written_to(tmp_path):
    workspace = Workspace(str(tmp_path), Engine())
    write_deltalake(workspace.delta(PAIRS).path, pairs([1]), configuration={"delta.enableDeletionVectors": "true"})
    with pytest.raises(InputError, match="has upgraded the Delta table"):
        workspace.write(PAIRS, pairs([2]))
