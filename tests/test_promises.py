"""What a release offered stays: the public surface, and workspaces of every released format."""

import importlib
import inspect
import json
import runpy
import sys
import tarfile
from pathlib import Path
from unittest import mock

import pyarrow as pa
import pytest
from deltalake import DeltaTable
from odd_inputs import write_files

import sparkfsm
from benchmarks import scenes
from benchmarks.scoring import score
from sparkfsm.cli import main
from sparkfsm.cli.arguments import command_parser
from sparkfsm.cli.settings import read_config, spark_settings
from sparkfsm.options.checking import DECLARED, make_options
from sparkfsm.pipeline.run import run_job
from sparkfsm.pipeline.settings import Request
from sparkfsm.plan import STAGE_NAMES
from sparkfsm.workspace.schemas import MAY_BE_ABSENT, TABLES
from sparkfsm.workspace.views import VIEWS

HERE = Path(__file__).parent


def surface(result):
    yield from (f"option {name} {type(field.default).__name__}" for name, field in DECLARED.items())
    yield from (f"job {name}" for name in (*STAGE_NAMES, "run") if (HERE.parent / f"jobs/{name}.py").exists())
    yield from (f"column {name}.{field.name} {field.type}" for name, table in TABLES.items() for field in table.schema)
    yield from (f"column {name}.{column} {kind}" for name in VIEWS for column, kind in result.table(name).dtypes)
    yield from (f"summary {key}" for key in [*result.summary, *result.summary["frame"], *result.summary["models"][0]])
    for name, parser in command_parser()._subparsers._group_actions[0].choices.items():
        for action in parser._actions:
            flag = action.option_strings[-1] if action.option_strings else action.metavar
            yield from (f"command {name} {flag} {choice}".strip() for choice in action.choices or [""])
    members = {f"Result.{name}": member for name, member in vars(sparkfsm.Result).items() if name[0] != "_"}
    for name, member in (members | {name: getattr(sparkfsm, name) for name in sparkfsm.__all__}).items():
        yield f"python {name}"
        for place, each in enumerate(
            inspect.signature(member).parameters.values() if inspect.isfunction(member) else []
        ):
            yield f"python {name} {'keyword' if each.kind is each.KEYWORD_ONLY else place} {each.name}"


@pytest.fixture
def format_1(tmp_path):
    with tarfile.open(HERE / "format-1.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "workspace"


def test_the_public_surface_is_the_pinned_one(demo_run):
    pinned, offered = set(json.loads((HERE / "surface.json").read_text())), set(surface(demo_run[0]))
    assert pinned - offered == set(), "programs rely on these"
    assert offered - pinned == set(), "add these to surface.json, knowing that they must stay"


def test_a_workspace_of_format_1_opens_whole_and_runs_on(spark, format_1, tmp_path):
    result = sparkfsm.open_workspace(format_1, spark=spark)
    summary = result.summary
    assert result.model().num_reg_images() == summary["registered"] == 8
    for name in TABLES:
        stored = format_1 / "tables" / name
        rows = pa.table(DeltaTable(stored).scan()).num_rows if name not in MAY_BE_ABSENT else 0
        assert len(result.table(name).collect()) == rows
    assert [result.table(name).count() for name in ("camera_centers", "image_errors", "points3d")] == [
        8,
        8,
        summary["points"],
    ]
    assert result.table("observations").count() == summary["observations"]
    result.export(tmp_path / "cameras.geojson", "geojson")
    assert len(json.loads((tmp_path / "cameras.geojson").read_text())["features"]) == 8

    for job in "adjust", "export":
        run_job(result._workspace, job, Request(unset=["geo.control_points"]))
    assert result.summary["registered"] == 8 and result.summary["control_points"] is None
    assert result.sql("SELECT DISTINCT solver FROM adjustment_rounds").collect()[0][0] == "gauss-newton"


MINE = "sparse/0/notes.txt", "sparse/0_edited/images.bin", "scratch/mine.txt", "tables/poses/mine.csv", "notes.txt"


@pytest.mark.parametrize("released", [1, 2])
def test_a_released_workspace_resumes_and_keeps_the_users_files(spark, tmp_path, released):
    with tarfile.open(HERE / f"format-{released}.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    work = write_files(tmp_path / "workspace", {name: name.encode() for name in MINE})
    result, model = sparkfsm.open_workspace(work, spark=spark), (work / "sparse/0/points3D.bin").read_bytes()
    result.export(tmp_path / "cloud.ply", "ply")
    before = result.summary["registered"]
    for job in "adjust", "export":
        run_job(result._workspace, job, Request(values={"adjust.max_error_px": 1.0}, unset=["geo.control_points"]))
    assert main(["clean", str(work)]) == 0
    assert result.model().num_reg_images() == before == 8
    assert all((work / name).read_bytes() == name.encode() for name in MINE)
    # Nothing says whether the user has edited a model of those releases, so it is kept too.
    assert (work / "moved-aside-1/sparse/0/points3D.bin").read_bytes() == model


def test_a_workspace_of_format_2_runs_on_its_moved_photos_and_extracts_nothing_again(spark, tmp_path):
    with tarfile.open(HERE / "format-2.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    summary = sparkfsm.run(tmp_path / "photos", tmp_path / "workspace", spark=spark).summary
    assert summary["registered"] == 8 and summary["stages"]["features"]["extracted"] == 0


@pytest.fixture
def release_1(tmp_path):
    """The jobs, the DAG and the presets as they were released."""
    with tarfile.open(HERE / "release-1.tar.gz") as archive:
        archive.extractall(tmp_path / "release", filter="data")
    return tmp_path / "release"


def submitted_by_the_dag(release):
    """Airflow is stood in for here. The tests of `spark` run the DAG in the real one."""
    sdk, provider = mock.MagicMock(), mock.MagicMock()
    modules = {"airflow.sdk": sdk, "airflow.providers.apache.spark.operators.spark_submit": provider}
    with mock.patch.dict(sys.modules, modules):
        runpy.run_path(str(release / "airflow_dags/sparkfsm_dag.py"))
    return [call.kwargs["application"] for call in provider.SparkSubmitOperator.call_args_list]


def run_script(script, *arguments):
    with mock.patch.object(sys, "argv", [script, *map(str, arguments)]), pytest.raises(SystemExit) as ended:
        runpy.run_path(str(script), run_name="__main__")
    assert ended.value.code == 0, script


def test_the_released_dag_and_jobs_make_a_model_with_a_released_preset(spark, release_1, tmp_path):
    first, *others = submitted_by_the_dag(release_1)
    database = scenes.write_scene(scenes.flight(12, 300), tmp_path)
    run_script(first, database, tmp_path / "work", "--config", release_1 / "conf/aerial.toml")
    for script in others:
        run_script(script, tmp_path / "work")
    assert score(tmp_path / "work/sparse/0", tmp_path / "truth.txt")["mean_mm"] < 50
    assert json.loads((tmp_path / "work/summary.json").read_text())["registered"] == 12


def test_a_workspace_of_format_1_resumes_with_the_released_jobs_and_repeats_nothing(spark, format_1, release_1):
    before = {path.name: path.read_text() for path in (format_1 / "stages").iterdir()}
    (format_1 / "stages/export.json").unlink()
    for stage in STAGE_NAMES[1:-2] + STAGE_NAMES[-1:]:  # `ingest` and `adjust` would look for the user's files
        run_script(release_1 / f"jobs/{stage}.py", format_1)
    assert {path.name for path in (format_1 / "stages").iterdir() if path.read_text() != before[path.name]} == {
        "export.json"
    }
    assert sparkfsm.open_workspace(format_1, spark=spark).model().num_reg_images() == 8


def test_the_released_presets_and_the_daemon_are_still_taken(release_1):
    presets = sorted((release_1 / "conf").iterdir())
    for path in presets:
        if path.suffix == ".toml":
            assert make_options(read_config(str(path))) != make_options({})
        else:
            assert "spark.driver.memory" in spark_settings(str(path), [])
    assert len(presets) == 7 and callable(importlib.import_module("sparkfsm.worker").main)


def test_the_stages_are_the_jobs():
    stages, jobs = (
        {path.stem for path in (HERE.parent / folder).glob("[a-z]*")} for folder in ("sparkfsm/stages", "jobs")
    )
    assert stages == jobs - {"run"} == set(STAGE_NAMES)


def test_a_newer_format_is_refused_and_left_alone(format_1):
    (format_1 / "sparkfsm.json").write_text('{"format": 99}')
    for call in lambda: sparkfsm.open_workspace(format_1), lambda: sparkfsm.run(HERE, format_1):
        with pytest.raises(sparkfsm.InputError, match="format 99.*Upgrade sparkfsm"):
            call()
    assert (format_1 / "sparkfsm.json").read_text() == '{"format": 99}'
