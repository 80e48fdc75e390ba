"""Tables keep: after `clean`, OPTIMIZE, VACUUM and the log's clean-up, at any age, nothing is lost or done again."""

import json
import os
import shutil

import pyarrow as pa
import pytest

import sparkfsm
from benchmarks.faults import OPTIONS, write_photos
from sparkfsm.pipeline.run import clean
from sparkfsm.plan import WRITER_OF
from sparkfsm.spark import internals
from sparkfsm.spark.session import Engine
from sparkfsm.store.schemas import PAIRS
from sparkfsm.store.workspace import Workspace


def back_date(folder, days):
    """Delta takes a commit's age from its file."""
    for path in folder.rglob("*"):
        os.utime(path, (path.stat().st_mtime - days * 86400,) * 2)


def forget():
    internals.jvm().org.apache.spark.sql.delta.DeltaLog.clearCache()


@pytest.fixture(scope="module")
def finished(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("old")
    photos = write_photos(folder / "photos")
    sparkfsm.run(photos, folder / "work", options=OPTIONS, spark=spark)
    return photos, folder / "work"


@pytest.mark.parametrize(
    "days", [8, pytest.param(31, marks=pytest.mark.slow), pytest.param(400, marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_an_old_workspace_outlives_clean_optimize_and_vacuum(spark, finished, tmp_path, days):
    photos, work = finished[0], shutil.copytree(finished[1], tmp_path / "work")
    before = sparkfsm.open_workspace(work, spark=spark)
    records = {path.name: path.read_text() for path in (work / "stages").iterdir()}
    features, points = before.table("features").sort("image_id").toArrow(), before.summary["points"]
    back_date(work, days)
    forget()
    table = f"delta.`{work}/tables/features`"
    # Each commit then makes a checkpoint, and with it deletes the commits that are over 30 days old.
    spark.sql(f"ALTER TABLE {table} SET TBLPROPERTIES (delta.checkpointInterval = 1)")
    back_date(work / "tables/features", days)
    forget()
    spark.sql(f"OPTIMIZE {table}").collect()
    clean(Workspace(str(work), Engine(spark)))

    recorded = json.loads(records["features.json"])["outputs"]["features"]["version"]
    assert (work / f"tables/features/_delta_log/{recorded:020}.json").exists() == (days < 30)
    assert len(list((work / "tables/features").glob("*.parquet"))) == 1
    after = sparkfsm.run(photos, work, options=OPTIONS, spark=spark)
    assert {path.name: path.read_text() for path in (work / "stages").iterdir()} == records
    assert after.sql("SELECT * FROM features ORDER BY image_id").toArrow() == features
    after.export(tmp_path / "cloud.ply", "ply")
    assert f"element vertex {points}\n".encode() in (tmp_path / "cloud.ply").read_bytes()


@pytest.fixture
def pairs(spark, tmp_path):
    """A workspace whose stage finished with the pair 1, 2, and then began again and wrote the pair 1, 3."""
    workspace, stage = Workspace(str(tmp_path), Engine(spark)), WRITER_OF["pairs"]
    for other in 2, 3:
        with workspace.running(stage):
            workspace.write(PAIRS, pa.table({"image_id1": [1], "image_id2": [other], "tier": [0], "recipe": [0]}))
        if other == 2:
            workspace.commit(stage, {})
    return workspace


def test_the_finished_rows_are_read_at_any_age_until_their_files_are_gone(spark, pairs, tmp_path):
    back_date(tmp_path, 8)
    forget()
    assert pairs.data_frame(PAIRS).first().image_id2 == 2
    assert pairs.read(PAIRS).collect()["image_id2"].to_pylist() == [2] and pairs.needs_old_version(PAIRS)
    pairs.delta(PAIRS).vacuum()
    assert pairs.output(PAIRS) is None


def test_rows_of_an_unfinished_stage_never_pass_for_finished_once_the_log_has_lost_their_commit(spark, pairs, tmp_path):
    spark.sql(f"ALTER TABLE delta.`{tmp_path}/tables/pairs` SET TBLPROPERTIES (delta.checkpointInterval = 1)")
    for version in 0, 1:
        (tmp_path / f"tables/pairs/_delta_log/{version:020}.json").unlink()
        assert pairs.output(PAIRS) is None
