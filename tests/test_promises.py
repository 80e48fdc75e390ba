"""What the user docs of a release show keeps working. The tests read those docs, and pin nothing else."""

import inspect
import io
import json
import re
import runpy
import shlex
import shutil
import sys
import tarfile
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from odd_inputs import encoded, exif, views, write_files
from PIL import Image
from pyspark.sql import SparkSession

import sparkfsm
from benchmarks import scenes, streets
from benchmarks.scoring import score
from benchmarks.videos import write_video
from sparkfsm.cli import main
from sparkfsm.pipeline.cli import demo
from sparkfsm.pipeline.cli.arguments import EXPORT_FORMATS, command_parser, parse_command, parse_job
from sparkfsm.pipeline.cli.settings import read_config, spark_settings
from sparkfsm.plan import STAGE_NAMED
from sparkfsm.spark.arrow import spark_schema
from sparkfsm.store.option_values import make_options
from sparkfsm.store.schemas import TABLES

ROOT = Path(__file__).parents[1]
SPARK_SUBMIT_FLAGS = r"--(properties-file|deploy-mode|files|master) \S+"


def unpacked(number, folder):
    with tarfile.open(ROOT / f"tests/release-{number}.tar.gz") as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """The user docs, the jobs, the DAG and the presets of the last release."""
    return unpacked(2, tmp_path_factory.mktemp("release"))


def pages(release):
    return "\n".join(path.read_text() for path in (release / "README.md", *sorted(release.glob("docs/*.md"))))


def blocks(release, language):
    return re.findall(rf"```{language}\n(.*?)```", pages(release), re.DOTALL)


def section(release, page, heading):
    return (release / "docs" / page).read_text().split(f"## {heading}\n")[1].split("\n## ")[0]


def first_cells(text):
    """The words in backticks that begin the rows of a table."""
    return [word for cell in re.findall(r"(?m)^\| (.*?) \|", text) for word in re.findall(r"`(.*?)`", cell)]


def commands(release):
    """The script, or None for `sparkfsm`, and the arguments of each command that is no mere synopsis."""
    text = re.sub(r"\\\n", " ", "\n".join(re.findall(r"(?s)```\w*\n(.*?)```", pages(release))))
    for program, rest in re.findall(r"(?m)(?:^|bin/)(sparkfsm|spark-submit) (.*)", text):
        if program == "spark-submit":
            script, *words = shlex.split(re.sub(SPARK_SUBMIT_FLAGS, "", rest), comments=True)
            yield Path(script).stem, words
        elif "[--" not in rest:
            yield None, shlex.split(rest, comments=True)


def run_script(script, *arguments):
    with mock.patch.object(sys, "argv", [script, *map(str, arguments)]), pytest.raises(SystemExit) as ended:
        runpy.run_path(str(script), run_name="__main__")
    return ended.value.code


def test_the_commands_and_flags_are_still_taken(release):
    found = list(commands(release))
    assert len(found) > 25
    for script, words in found:
        parse_job(script, words) if script in STAGE_NAMED else parse_command([script, *words] if script else words)
    parsers = command_parser()._subparsers._group_actions[0].choices.values()
    named = set(re.findall(r"`(--[\w-]+)", pages(release))) - {"--jars", "--files", "--empty"}  # of other programs
    assert named - {flag for parser in parsers for flag in parser.flags} == set()
    formats = first_cells(section(release, "results.md", "Exports"))
    assert len(formats) == 9 and set(formats) <= set(EXPORT_FORMATS)


def test_the_options_and_presets_are_still_taken(release, tmp_path):
    rows = re.findall(r"(?m)^\| `([\w.]+)` \| `(.*?)` \|", (release / "docs/options.md").read_text())
    assert len(rows) > 40
    make_options({name: json.loads(default) for name, default in rows})
    (tmp_path / "shown.toml").write_text(*blocks(release, "toml"))
    for path in tmp_path / "shown.toml", *release.glob("conf/*"), *unpacked(1, tmp_path).glob("conf/*"):
        if path.suffix == ".toml":
            assert make_options(read_config(str(path))) != make_options({})
        else:
            assert "spark.driver.memory" in spark_settings(str(path), [])


def test_the_environment_variables_are_still_read(release):
    source = "".join(path.read_text() for name in ("sparkfsm", "airflow_dags") for path in (ROOT / name).rglob("*.py"))
    named = set(re.findall(r"SPARKFSM_\w+", pages(release)))
    assert len(named) > 4 and [name for name in named if f'"{name}"' not in source] == []


def test_the_tables_the_summary_and_the_queries_are_as_shown(release, demo_run):
    result = demo_run[0]
    tables = re.findall(r"(?s)\n## ([a-z]\w+)\n(.*?)(?=\n##|$)", (release / "docs/tables.md").read_text())
    assert len(tables) > 20
    for name, text in tables:
        shown = re.findall(r"(?m)^\| `(\w+)` \| `(.*?)` \|", text)
        schema = spark_schema(TABLES[name].schema)
        assert shown and set(shown) <= {(field.name, field.dataType.simpleString()) for field in schema}, name
    assert [result.table(name).count() > 0 for name in first_cells(section(release, "tables.md", "Views"))] == [
        True
    ] * 4
    assert set(first_cells(section(release, "results.md", "summary.json"))) <= result.summary.keys()
    assert {"crs", "origin", "models_on_map", "heights"} <= result.summary["frame"].keys()
    assert {"model_id", "images", "points", "observations", "mean_error_px"} <= result.summary["models"][0].keys()
    for query in blocks(release, "sql")[0].split(";")[:-1]:
        assert result.sql(query).columns


def test_the_python_names_and_their_arguments_are_still_there(release):
    names = first_cells(section(release, "results.md", "Python"))
    assert len(names) > 10
    for text in names:
        name, _, arguments = text.removeprefix("Result").removesuffix(")").partition("(")
        member = getattr(sparkfsm.Result, name[1:]) if name.startswith(".") else getattr(sparkfsm, name)
        if arguments:
            in_order, _, by_name = (re.findall(r"\w+", some) for some in arguments.partition("*"))
            taken = [each for each in inspect.signature(member).parameters if each != "self"]
            assert taken[: len(in_order)] == in_order and set(by_name) <= set(taken), text


def test_the_python_programs_still_run(release, spark, demo_run, demo_photos, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(demo_run[1], "work")
    Path("photos").symlink_to(demo_photos)
    # The session of the tests is running already, and getOrCreate cannot change what it was started with.
    builder = mock.Mock(**{"config.return_value.getOrCreate.return_value": spark})
    names = {"SparkSession": mock.Mock(SparkSession, builder=builder)}
    for program in blocks(release, "python"):
        exec(program.replace("hdfs://namenode/", "").replace("WORKSPACE", "work"), names)
    assert names["model"].num_reg_images() == len(names["poses"]) == names["result"].summary["registered"] == 16
    assert "Delta" in builder.config.call_args.kwargs["map"]["spark.sql.extensions"] and Path("cloud.ply").exists()


def submitted_by_the_dag(release):
    """Airflow is stood in for here. The tests of `spark` run the DAG in the real one."""
    sdk, provider = mock.MagicMock(), mock.MagicMock()
    modules = {"airflow.sdk": sdk, "airflow.providers.apache.spark.operators.spark_submit": provider}
    with mock.patch.dict(sys.modules, modules):
        runpy.run_path(str(release / "airflow_dags/sparkfsm_dag.py"))
    return [call.kwargs["application"] for call in provider.SparkSubmitOperator.call_args_list]


@pytest.mark.parametrize("number", [1, 2])
def test_a_copy_of_the_dag_and_the_jobs_makes_a_model(spark, tmp_path, number):
    release = unpacked(number, tmp_path / "release")
    first, *others = submitted_by_the_dag(release)
    database = scenes.write_scene(scenes.flight(12, 300), tmp_path)
    assert run_script(first, database, tmp_path / "work", "--config", release / "conf/aerial.toml") == 0
    assert [run_script(script, tmp_path / "work") for script in others] == [0] * 10
    assert score(tmp_path / "work/sparse/0", tmp_path / "truth.txt")["mean_mm"] < 50


def test_each_stage_has_a_module_and_a_job():
    stages, jobs = ({path.stem for path in (ROOT / name).glob("[a-z]*")} for name in ("sparkfsm/stages", "jobs"))
    assert stages == jobs - {"run", "merge", "locate"} == set(STAGE_NAMED)


def write_shown_inputs(folder):
    """Small inputs under the names that the docs use."""
    pictures = views(10)
    for nth, photo in enumerate(demo.render_photos(demo.orbit(demo.PHOTOS))):
        tags = exif(FocalLengthIn35mmFilm=demo.FOCAL_35MM, DateTimeOriginal=f"2024:05:01 12:{nth:02}:00")
        write_files(folder / "photos", {f"square_{nth:02}.jpg": encoded(Image.open(io.BytesIO(photo)), exif=tags)})
    write_video(folder / "drive.MP4", ((nth / 2, np.asarray(each)) for nth, each in enumerate(pictures)))
    # Only on a level circle do two neighbouring views keep their relative pose, as the cameras of a rig must.
    level = [Image.open(io.BytesIO(photo)) for photo in demo.render_photos(demo.orbit(24)[:10] * [1, 1, 0] + [0, 0, 8])]
    for side, some in ("left", level[0::2]), ("right", level[1::2]):
        write_files(folder / "drive" / side, {f"{nth:04}.png": encoded(each, "PNG") for nth, each in enumerate(some)})
    streets.write_panoramas(5, folder / "walk", 1000).rename(folder / "panoramas")
    marks = ["WGS84 UTM 32N"]
    for name, place in {"a": (5, 5, 0), "b": (-5, 5, 0), "c": (-5, -5, 0), "d": (5, -5, 0), "e": (1, 1, 3.8)}.items():
        for nth, center in enumerate(demo.orbit(demo.PHOTOS)):
            ray = demo.look_at(center, np.zeros(3)) @ (place - center)
            x, y = demo.FOCAL_PX * ray[:2] / ray[2] + np.array(demo.SIZE) / 2 - 0.5
            if 0 < x < demo.SIZE[0] - 1 and 0 < y < demo.SIZE[1] - 1:
                on_map = " ".join(map(str, np.add(place, [465000, 5249000, 400])))
                marks.append(f"{on_map} {x} {y} square_{nth:02}.jpg {name}")
    (folder / "gcp_list.txt").write_text("\n".join(marks))


@pytest.mark.slow
def test_every_command_still_runs(release, spark, tmp_path, monkeypatch):
    """Remote paths are folders here, and spark-submit is stood in for. The tests of `spark` use the real ones."""
    write_shown_inputs(tmp_path)
    shutil.copytree(release / "conf", tmp_path / "conf")
    shutil.copy(release / "conf/aerial.toml", tmp_path)
    monkeypatch.chdir(tmp_path)
    # The changelog's upgrade step: another site needs --replace.
    assert "`--replace`" in (ROOT / "CHANGELOG.md").read_text()
    source = "photos"
    for script, words in commands(release):
        words = [re.sub(r"^(hdfs://|s3a://\w+)/|/$", "", word).replace("WORKSPACE", "work") for word in words]
        if "run" in (script, words[0]) and "work" in words and source != (source := words[words.index("work") - 1]):
            words.append("--replace")
        if words[0] == "export":
            # These examples take it that the model is of photos with control points.
            assert main(["run", source := "photos", "work", "--gcp", "gcp_list.txt", "--replace"]) == 0
            words[2] = str(Path(tempfile.mkdtemp(dir=tmp_path), words[2]))
        assert (run_script(ROOT / f"jobs/{script}.py", *words) if script else main(words)) == 0, words
