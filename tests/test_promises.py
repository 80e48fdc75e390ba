"""What a release offered stays: the public surface, and workspaces of every released format."""

import inspect
import json
import tarfile
from pathlib import Path

import pytest

import sparkfsm
from sparkfsm.cli.arguments import command_parser
from sparkfsm.config import DECLARED
from sparkfsm.pipeline import run_job
from sparkfsm.plan import STAGE_NAMES
from sparkfsm.tables.schemas import TABLES
from sparkfsm.tables.views import VIEWS

HERE = Path(__file__).parent


def surface(result):
    yield from (f"option {name} {type(field.default).__name__}" for name, field in DECLARED.items())
    yield from (f"job {name}" for name in STAGE_NAMES if (HERE.parent / f"jobs/{name}.py").exists())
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
    for name in *TABLES, *VIEWS:
        assert bool(result.table(name).collect()) == (name not in ("left_out", "adjustment_rounds"))
    assert result.table("observations").count() == summary["observations"]
    result.export(tmp_path / "cameras.geojson", "geojson")
    assert len(json.loads((tmp_path / "cameras.geojson").read_text())["features"]) == 8

    for job in "adjust", "export":
        run_job(result._workspace, job, None, {"geo.control_points": ""})
    assert result.summary["registered"] == 8 and result.summary["control_points"] is None
    assert result.sql("SELECT DISTINCT solver FROM adjustment_rounds").collect()[0][0] == "gauss-newton"


def test_a_newer_format_is_refused_and_left_alone(format_1):
    (format_1 / "sparkfsm.json").write_text('{"format": 2}')
    for call in lambda: sparkfsm.open_workspace(format_1), lambda: sparkfsm.run(HERE, format_1):
        with pytest.raises(sparkfsm.InputError, match="format 2.*Upgrade sparkfsm"):
            call()
    assert (format_1 / "sparkfsm.json").read_text() == '{"format": 2}'
