"""Queries give data frames of the caller's session, and never the rows of a stale stage."""

import pyarrow as pa
import pytest
from pyspark.sql import SparkSession

import sparkfsm
from sparkfsm.pipeline.failures import explain
from sparkfsm.plan import STAGE_NAMED
from sparkfsm.spark.session import Engine
from sparkfsm.store.option_values import make_options
from sparkfsm.store.schemas import TABLES
from sparkfsm.store.workspace import Workspace


def finish(workspace, name):
    """Stands in for a stage: a row of nulls in each of the tables that the tests read, and the stage's record."""
    stage = STAGE_NAMED[name]
    for table in {"images", "pairs", "matches", "poses", "left_out", "dense_tiles", "ortho_tiles"} & {*stage.writes}:
        schema = TABLES[table].schema
        workspace.write(TABLES[table], pa.table([pa.nulls(1, each) for each in schema.types], schema=schema))
    inputs = {table: workspace.output(TABLES[table]) for table in stage.reads}
    with workspace.running(stage):
        workspace.commit(stage, {"options": workspace.options_of(name), "inputs": inputs})


@pytest.fixture
def workspace(spark, tmp_path):
    workspace = Workspace(str(tmp_path), Engine(spark))
    workspace.save_settings()
    for name in STAGE_NAMED:
        finish(workspace, name)
    return workspace


def refused(workspace, spark):
    result, names = sparkfsm.open_workspace(workspace.path, spark=spark), set()
    for name in "images", "matches", "poses", "camera_centers", "left_out", "dense_points", "ortho_tiles":
        try:
            result.table(name)
        except sparkfsm.NoModelError:
            names.add(name)
    return names


def test_the_dense_tables_are_refused_once_the_model_has_moved(spark, workspace):
    assert refused(workspace, spark) == set()
    for name in "adjust", "export":
        finish(workspace, name)
    assert refused(workspace, spark) == {"dense_points", "ortho_tiles"}
    result = sparkfsm.open_workspace(workspace.path, spark=spark)
    for query in "SELECT * FROM dense_points", "SELECT * FROM old_dense_points":
        with pytest.raises(sparkfsm.NoModelError, match="dense_tiles is out of date.*stage depth.*run --dense"):
            result.sql(query, others={"old": workspace.path})
    assert result.sql("SELECT count(*) AS dense_points FROM poses").first().dense_points == 1


def test_a_stopped_run_leaves_what_it_made_and_what_explains_it(spark, workspace):
    workspace.options = make_options({"pairs.similar": 3})
    workspace.save_settings()
    later = {"poses", "camera_centers", "dense_points", "ortho_tiles"}
    assert refused(workspace, spark) == {"matches", *later}
    for name in "pairs", "matches":
        finish(workspace, name)
    assert refused(workspace, spark) == later


@pytest.mark.parametrize("is_given", [True, False])
def test_data_frames_are_of_the_callers_session_which_gains_nothing_else(spark, workspace, is_given):
    callers = spark.newSession() if is_given else SparkSession.active()
    callers.range(7).createOrReplaceTempView("images")
    settings = callers.conf.getAll
    result = sparkfsm.open_workspace(workspace.path, spark=callers if is_given else None)
    frames = {"p": result.table("poses"), "v": result.table("dense_points"), "q": result.sql("SELECT * FROM images")}
    try:
        for name, frame in frames.items():
            frame.createOrReplaceTempView(name)
        counts = [callers.sql(f"SELECT * FROM {name}").count() for name in (*frames, "images")]
        assert counts == [1, 0, 1, 7] and not callers.catalog.tableExists("poses")
        assert callers.conf.getAll == settings
        assert callers.sql("SELECT reflect('java.lang.Math', 'abs', -1)").first()[0] == "1"
    finally:
        for name in *frames, "images":
            callers.catalog.dropTempView(name)


def test_large_rows_are_read_a_few_at_a_time_whatever_the_callers_settings(spark, workspace):
    callers = spark.newSession()
    rows = sparkfsm.open_workspace(workspace.path, spark=callers).table("matches")
    scanning = rows._jdf.queryExecution().sparkPlan().collectLeaves().head().relation().sparkSession()
    key = "spark.sql.parquet.columnarReaderBatchSize"
    assert (scanning.conf().get(key), callers.conf.get(key)) == ("16", "4096")


def test_a_file_that_goes_while_a_query_runs_is_named(spark, workspace, tmp_path):
    rows = sparkfsm.open_workspace(workspace.path, spark=spark).table("poses")
    (gone := next(tmp_path.glob("tables/poses/*.parquet"))).unlink()
    with pytest.raises(Exception, match="FAILED_READ_FILE") as failed:
        rows.collect()
    assert f"{gone} is gone. `sparkfsm clean`" in str(explain(failed.value, None))


@pytest.mark.parametrize("theirs", ["my notebook", None])
def test_the_callers_job_description_comes_back_even_after_a_failure(spark, theirs):
    context = spark.sparkContext
    context.setJobDescription(theirs)
    with pytest.raises(KeyError), Engine(spark).job_description("sparkfsm local"):
        assert context.getLocalProperty("spark.job.description") == "sparkfsm local"
        raise KeyError
    assert context.getLocalProperty("spark.job.description") == theirs
