"""The graph of stages: what runs, what may be read, and what becomes stale or is made again."""

import json
import os
import runpy
import shutil
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
from deltalake import DeltaTable

import sparkfsm
from benchmarks import scenes
from sparkfsm import plan
from sparkfsm.matching.sift import DETECTOR_VERSION
from sparkfsm.matching.verification import MATCHER_VERSION
from sparkfsm.pipeline import staleness
from sparkfsm.pipeline.run import run_job
from sparkfsm.pipeline.settings import Request
from sparkfsm.spark.session import Engine
from sparkfsm.stages import tracks
from sparkfsm.store import workspace as workspaces
from sparkfsm.store.layout import OWN_NAMES
from sparkfsm.store.schemas import POSES
from sparkfsm.store.workspace import Workspace

UNTIL = "tracks"


@pytest.fixture(scope="module")
def finished(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("graph")
    database = scenes.write_scene(scenes.flight(12, 300), folder)
    sparkfsm.run(database, folder / "work", spark=spark, until=UNTIL)
    return database, folder / "work"


@pytest.fixture
def work(finished, tmp_path):
    return shutil.copytree(finished[1], tmp_path / "work")


@pytest.fixture
def run(spark, finished, work):
    """Runs on the copy, and returns the names of the stages that did anything."""

    def records():
        return {path.stem: path.read_text() for path in (work / "stages").iterdir()}

    def run(until=UNTIL):
        before = records()
        sparkfsm.run(finished[0], work, spark=spark, until=until)
        return {name for name, text in records().items() if text != before.get(name)}

    return run


@pytest.fixture
def state(spark, work):
    return lambda name: staleness.states(Workspace(str(work), Engine(spark)))[name]


def test_each_stage_comes_after_those_that_it_reads_and_each_table_has_one_writer():
    for nth, stage in enumerate(plan.STAGES):
        assert set(plan.upstream(stage)) <= set(plan.STAGES[:nth])
    assert len(plan.WRITER_OF) == sum(len(stage.writes) for stage in plan.STAGES)


def test_a_new_detector_or_matcher_makes_its_stage_stale():
    assert plan.STAGE_NAMED["features"].algorithm == DETECTOR_VERSION
    assert plan.STAGE_NAMED["matches"].algorithm == MATCHER_VERSION


def test_the_dag_follows_the_graph():
    provider = mock.MagicMock()
    tasks = {}
    provider.SparkSubmitOperator.side_effect = lambda task_id, **_: tasks.setdefault(
        task_id, mock.Mock(task_id=task_id)
    )
    modules = {"airflow.sdk": mock.MagicMock(), "airflow.providers.apache.spark.operators.spark_submit": provider}
    with mock.patch.dict(sys.modules, modules):
        runpy.run_path(str(Path(__file__).parents[2] / "airflow_dags/sparkfsm_dag.py"))
    assert tuple(tasks) == plan.STAGE_NAMES + plan.DENSE_STAGE_NAMES
    assert [each.task_id for each in tasks["clusters"].set_upstream.call_args.args[0]] == [
        "ingest",
        "features",
        "matches",
    ]


def test_tables_that_a_database_supplies_spare_their_stages_and_come_back_from_it(run, state, work):
    ingest, features = (json.loads((work / f"stages/{name}.json").read_text()) for name in ("ingest", "features"))
    assert features["summary"] == {"supplied": True}
    assert features["outputs"]["features"] == ingest["outputs"]["features"]
    shutil.rmtree(work / "tables/matches")
    assert state("ingest") == ("missing", "the table matches is gone")
    assert "ingest" in run() and state(UNTIL)[0] == "done"


def test_a_database_workspace_of_an_earlier_release_keeps_its_features(run, spark, work):
    record = json.loads((path := work / "stages/ingest.json").read_text())
    del record["algorithm"], record["outputs"]["features"], record["outputs"]["matches"]
    path.write_text(json.dumps(record))
    (work / "stages/features.json").unlink()
    assert run() == {"features"}
    assert sparkfsm.open_workspace(work, spark=spark).table("features").where("keypoint_count > 0").count() == 12


def test_an_option_that_leaves_no_model_is_named(spark, finished, work):
    with pytest.raises(sparkfsm.NoModelError, match="too strict: matches.min_inliers=1000\\. "):
        sparkfsm.run(finished[0], work, spark=spark, options={"matches.min_inliers": 1000, "adjust.max_rounds": 9})


def test_an_optional_stage_runs_only_when_it_is_named(run, spark, work, monkeypatch):
    extra = plan.Stage("extra", reads=("clusters",), writes=(), options=(), optional=True)
    stages = (*plan.STAGES[:5], extra, *plan.STAGES[5:])
    monkeypatch.setattr(plan, "STAGES", stages)
    monkeypatch.setattr(staleness, "STAGES", stages)
    monkeypatch.setattr(workspaces, "OWN_NAMES", OWN_NAMES + r"|stages/extra\.json")
    monkeypatch.setitem(plan.STAGE_NAMED, "extra", extra)
    monkeypatch.setitem(sys.modules, "sparkfsm.stages.extra", SimpleNamespace(run=lambda _: {}))
    (work / "stages/tracks.json").unlink()
    assert "extra" not in sparkfsm.open_workspace(work, spark=spark).status()
    assert run("extra") == {"extra"}
    (work / "stages/extra.json").unlink()
    assert run() == {"tracks"}


def test_an_undeclared_read_is_refused(spark, work, monkeypatch):
    (work / "stages/tracks.json").unlink()
    for read in Workspace.collect, Workspace.collect_latest, Workspace.read, Workspace.lookup, Workspace.output:
        monkeypatch.setattr(tracks, "run", lambda workspace, read=read: read(workspace, POSES))
        with pytest.raises(AssertionError, match="tracks reads poses"):
            run_job(Workspace(str(work), Engine(spark)), "tracks", Request())


def test_a_changed_algorithm_makes_its_stage_stale_and_a_new_option_does_not(run, state, work, monkeypatch):
    path = work / "stages/clusters.json"
    record = json.loads(path.read_text())
    del record["options"]["clusters.max_size"]
    path.write_text(json.dumps(record))
    assert run() == set()

    clusters = plan.STAGE_NAMED["clusters"]
    changed = replace(clusters, algorithm=clusters.algorithm + 1)
    monkeypatch.setattr(plan, "STAGES", tuple(changed if each is clusters else each for each in plan.STAGES))
    monkeypatch.setitem(plan.STAGE_NAMED, "clusters", changed)
    for table in changed.writes:
        monkeypatch.setitem(plan.WRITER_OF, table, changed)
    assert state("clusters") == ("stale", "this release computes it differently")
    assert run() == {"clusters", "tracks"} and run() == set()


def first(folder, pattern):
    return min(folder.glob(pattern))


@pytest.mark.parametrize(
    "damage, cause",
    [
        (lambda table: first(table, "*.parquet").unlink(), "has lost the file part-"),
        (lambda table: os.truncate(first(table, "*.parquet"), 10), "has lost the file part-"),
        (lambda table: os.truncate(first(table, "_delta_log/*.json"), 300), "is damaged"),
        (lambda table: os.truncate(first(table, "_delta_log/*.json"), 0), "is damaged"),
        (lambda table: DeltaTable(table).delete("image_id = 1"), "was changed by another program"),
    ],
    ids=["deleted file", "cut file", "cut commit", "empty commit", "DELETE"],
)
def test_a_damaged_table_is_named_and_made_again(run, state, spark, work, damage, cause):
    damage(work / "tables/tracks")
    assert state("tracks")[0] == "missing" and cause in state("tracks")[1]
    assert run() == {"tracks"} and state("tracks")[0] == "done"
    assert sparkfsm.open_workspace(work, spark=spark).table("tracks").count() == 12
