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
from sparkfsm.formats.positions import read_marks, read_positions
from sparkfsm.formats.rig_config import read_rig_config
from sparkfsm.formats.scale_bars import read_scale_bars
from sparkfsm.pipeline.cli import demo
from sparkfsm.pipeline.cli.arguments import EXPORT_FORMATS, command_parser, parse_command, parse_job
from sparkfsm.pipeline.cli.settings import read_config, spark_settings
from sparkfsm.plan import DENSE_STAGE_NAMES, STAGE_NAMED
from sparkfsm.spark.arrow import spark_schema
from sparkfsm.store.option_values import make_options
from sparkfsm.store.schemas import TABLES

ROOT = Path(__file__).parents[1]
SPARK_SUBMIT_FLAGS = r"--(properties-file|deploy-mode|files|master) \S+"
# Which of the demo's photos each folder has.
PHOTOS_IN = {"photos": range(10), "more_photos": [10, 11], "new_photos": [12], "other_photos": range(11, 16)}
OTHER_SITES = "drive.MP4", "drive", "panoramas"


def unpacked(number, folder):
    with tarfile.open(ROOT / f"tests/release-{number}.tar.gz") as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """The user docs, the jobs, the DAG and the presets of the last release."""
    return unpacked(4, tmp_path_factory.mktemp("release"))


def pages(release):
    return "\n".join(path.read_text() for path in (release / "README.md", *sorted(release.glob("docs/*.md"))))


def blocks(release, language):
    return re.findall(rf"```{language}\n(.*?)```", pages(release), re.DOTALL)


def section(release, page, heading):
    return (release / "docs" / page).read_text().split(f"## {heading}\n")[1].split("\n## ")[0]


def first_cells(text):
    """The words in backticks that begin the rows of a table."""
    return [word for cell in re.findall(r"(?m)^\| (.*?) \|", text) for word in re.findall(r"`(.*?)`", cell)]


def commands_in(page):
    """The script, or None for `sparkfsm`, and the arguments of each command that is no mere synopsis."""
    text = re.sub(r"\\\n", " ", "\n".join(re.findall(r"(?s)```\w*\n(.*?)```", page)))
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
    found = list(commands_in(pages(release)))
    assert len(found) > 35
    for script, words in found:
        parse_job(script, words) if script in STAGE_NAMED else parse_command([script, *words] if script else words)
    parsers = command_parser()._subparsers._group_actions[0].choices.values()
    named = set(re.findall(r"`(--[\w-]+)", pages(release))) - {"--jars", "--files", "--empty"}  # of other programs
    assert named - {flag for parser in parsers for flag in parser.flags} == set()
    formats = first_cells(section(release, "results.md", "Exports").split("\n### ")[0])
    assert len(formats) == 13 and set(formats) <= set(EXPORT_FORMATS)


def test_the_commands_of_todays_guide_are_taken():
    found = list(commands_in((ROOT / "docs/guide.md").read_text()))
    assert len(found) > 15
    for script, words in found:
        parse_command([script, *words] if script else words)


def test_the_options_and_presets_are_still_taken(release, tmp_path):
    rows = re.findall(r"(?m)^\| `([\w.]+)` \| `(.*?)` \|", (release / "docs/options.md").read_text())
    assert len(rows) > 40
    make_options({name: json.loads(default) for name, default in rows})
    (tmp_path / "shown.toml").write_text(*blocks(release, "toml"))
    releases = release, *(unpacked(number, tmp_path / str(number)) for number in (1, 2, 3))
    for path in tmp_path / "shown.toml", *(preset for each in releases for preset in each.glob("conf/*")):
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
    assert len(tables) > 30
    for name, text in tables:
        shown = re.findall(r"(?m)^\| `(\w+)` \| `(.*?)` \|", text)
        schema = spark_schema(TABLES[name].schema)
        assert shown and set(shown) <= {(field.name, field.dataType.simpleString()) for field in schema}, name
    # What needs a map or --dense is in `check_the_results_of_the_commands`.
    views = set(first_cells(section(release, "tables.md", "Views"))) - {"map_points", "dense_points", "surface_cells"}
    assert len(views) == 4 and [name for name in views if not result.table(name).count()] == []
    assert set(first_cells(section(release, "results.md", "summary.json"))) - result.summary.keys() <= {"dense"}
    assert {"crs", "origin", "models_on_map", "heights"} <= result.summary["frame"].keys()
    assert {"model_id", "images", "points", "observations", "mean_error_px"} <= result.summary["models"][0].keys()
    for query in blocks(release, "sql")[0].split(";")[:-1]:
        assert result.sql(query).columns


def test_the_input_files_are_still_read(release):
    positions, control, bars = re.findall(r"(?s)\n\n```\n(.*?)```", (release / "docs/maps.md").read_text())
    assert len(read_positions(positions.encode(), "geo.txt")) == len(read_marks(control.encode(), "gcp_list.txt")) == 2
    assert [len(each) for each in read_scale_bars(bars.encode(), "bars.txt")] == [2, 4]
    (rig,) = blocks(release, "json")
    assert [sensor.prefix for sensor in read_rig_config(rig.encode(), "rig.json")] == ["left/", "right/"]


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
    _extending, *programs = blocks(release, "python")  # The first needs more photos, and runs with the commands.
    for program in programs:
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


@pytest.mark.parametrize("number", [1, 2, 3, 4])
def test_a_copy_of_the_dag_and_the_jobs_makes_a_model(spark, tmp_path, number):
    release = unpacked(number, tmp_path / "release")
    first, *others = (job for job in submitted_by_the_dag(release) if Path(job).stem not in DENSE_STAGE_NAMES)
    database = scenes.write_scene(scenes.flight(12, 300), tmp_path)
    assert run_script(first, database, tmp_path / "work", "--config", release / "conf/aerial.toml") == 0
    assert [run_script(script, tmp_path / "work") for script in others] == [0] * 10
    assert score(tmp_path / "work/sparse/0", tmp_path / "truth.txt")["mean_mm"] < 50


def test_each_stage_has_a_module_and_a_job():
    stages, jobs = ({path.stem for path in (ROOT / name).glob("[a-z]*")} for name in ("sparkfsm/stages", "jobs"))
    assert (
        stages - {"batches", "tile_runner"}
        == jobs - {"run", "merge", "locate", "export_as", "volume"}
        == set(STAGE_NAMED)
    )


def true_transforms(numbers):
    """These photos of the demo in nerfstudio's form, whose cameras have y up and look along -z."""
    frames = []
    for nth, center in zip(numbers, demo.orbit(demo.PHOTOS)[numbers], strict=True):
        world_from_cam = np.eye(4)
        world_from_cam[:3] = np.c_[demo.look_at(center, np.zeros(3)).T * [1, -1, -1], center]
        frames.append({"file_path": f"square_{nth:02}.jpg", "transform_matrix": world_from_cam.tolist()})
    width, height = demo.SIZE
    camera = {"w": width, "h": height, "cx": width / 2, "cy": height / 2, "fl_x": demo.FOCAL_PX, "fl_y": demo.FOCAL_PX}
    return camera | {"frames": frames}


def write_shown_inputs(folder):
    """Small inputs under the names that the docs use."""
    pictures = views(10)
    for nth, photo in enumerate(demo.render_photos(demo.orbit(demo.PHOTOS))):
        tags = exif(FocalLengthIn35mmFilm=demo.FOCAL_35MM, DateTimeOriginal=f"2024:05:01 12:{nth:02}:00")
        file = {f"square_{nth:02}.jpg": encoded(Image.open(io.BytesIO(photo)), exif=tags)}
        for name, numbers in PHOTOS_IN.items():
            if nth in numbers:
                write_files(folder / name, file)
    pairs = (f"square_{nth:02}.jpg square_{nth + step:02}.jpg" for step in (1, 2) for nth in range(10 - step))
    (folder / "pairs.txt").write_text("\n".join(pairs))
    (folder / "transforms.json").write_text(json.dumps(true_transforms(PHOTOS_IN["photos"])))
    write_video(folder / "drive.MP4", ((nth / 2, np.asarray(each)) for nth, each in enumerate(pictures)))
    # Only on a level circle do two neighbouring views keep their relative pose, as the cameras of a rig must.
    level = [Image.open(io.BytesIO(photo)) for photo in demo.render_photos(demo.orbit(24)[:10] * [1, 1, 0] + [0, 0, 8])]
    for side, some in ("left", level[0::2]), ("right", level[1::2]):
        write_files(folder / "drive" / side, {f"{nth:04}.png": encoded(each, "PNG") for nth, each in enumerate(some)})
    streets.write_panoramas(5, folder / "walk", 1000).rename(folder / "panoramas")
    scenes.write_scene(scenes.flight(12, 300), folder)  # It writes database.db.
    marks = ["WGS84 UTM 32N"]
    for name, place in {"a": (5, 5, 0), "b": (-5, 5, 0), "c": (-5, -5, 0), "d": (5, -5, 0), "e": (1, 1, 3.8)}.items():
        for nth, center in enumerate(demo.orbit(demo.PHOTOS)[PHOTOS_IN["photos"]]):
            ray = demo.look_at(center, np.zeros(3)) @ (place - center)
            x, y = demo.FOCAL_PX * ray[:2] / ray[2] + np.array(demo.SIZE) / 2 - 0.5
            if 0 < x < demo.SIZE[0] - 1 and 0 < y < demo.SIZE[1] - 1:
                on_map = " ".join(map(str, np.add(place, [465000, 5249000, 400])))
                marks.append(f"{on_map} {x} {y} square_{nth:02}.jpg {name}")
    (folder / "gcp_list.txt").write_text("\n".join(marks))


def on_this_machine(words):
    """The words with folders for remote paths, and with one workspace for each site."""
    words = [re.sub(r"^(hdfs://|s3a://\w+)/|/$", "", word) for word in words]
    workspace = next((f"work-{word}" for word in words if word in OTHER_SITES), "work")
    if any(word.startswith("geo.crs=") for word in words):  # The extended model of other pages keeps its system.
        workspace = "survey"
    return tuple(workspace if word in ("work", "WORKSPACE", "pods", "scene") else word for word in words)


@pytest.mark.slow
def test_every_command_still_runs(release, spark, tmp_path, monkeypatch):
    """Remote paths are folders here, and spark-submit is stood in for. The tests of `spark` use the real ones."""
    write_shown_inputs(tmp_path)
    shutil.copytree(release / "conf", tmp_path / "conf")
    shutil.copy(release / "conf/aerial.toml", tmp_path)
    monkeypatch.chdir(tmp_path)
    assert main(["run", "other_photos", "other_work"]) == 0
    for script, shown in dict.fromkeys(
        (script, on_this_machine(words)) for script, words in commands_in(pages(release))
    ):
        words = list(shown)
        if words[0] == "export":  # Two examples name the same destination.
            words[2] = str(Path(tempfile.mkdtemp(dir=tmp_path), words[2]))
        if "--dense" in words:
            words += ["--set", "dense.max_size_px=256"]  # Small depth maps save time.
        assert (run_script(release / f"jobs/{script}.py", *words) if script else main(words)) == 0, words

    exec(blocks(release, "python")[0], {})  # It extends the model, so the dense jobs must follow it.
    dense_jobs = submitted_by_the_dag(release)[-3:]
    assert tuple(Path(job).stem for job in dense_jobs) == DENSE_STAGE_NAMES
    assert [run_script(job, "work") for job in dense_jobs] == [0] * 3
    assert run_script(release / "jobs/merge.py", "work", "other_work", "site") == 0
    assert run_script(release / "jobs/locate.py", "work", "new_photos") == 0
    check_the_results_of_the_commands(release, spark)


def check_the_results_of_the_commands(release, spark):
    results = {name: sparkfsm.open_workspace(name, spark=spark) for name in ("work", "site", "posed")}
    assert {name: each.summary["registered"] for name, each in results.items()} == {"work": 12, "site": 16, "posed": 10}
    work = results["work"]
    assert work.table("map_points").count() and work.table("dense_points").count()
    assert {"maps", "points", "warnings", "rasters"} <= work.summary["dense"].keys()
    assert {"model_id", "orthophoto_cell_m", "dsm_cell_m", "area_m2"} <= work.summary["dense"]["rasters"][0].keys()
    residuals = {"count", "horizontal_median_m", "horizontal_rms_m", "vertical_median_m", "vertical_rms_m"}
    assert residuals <= work.summary["control_points"].keys()

    (located,) = work.locate("new_photos").collect()
    columns = first_cells(section(release, "extending.md", "Locate"))
    assert len(columns) > 15 and [name for name in columns if located[name] is None] == ["reason"]
    _, history, in_plain_spark = blocks(release, "sql")
    assert all(work.sql(query).count() for query in history.split(";")[:-1])
    assert spark.sql(in_plain_spark.replace("WORKSPACE", str(Path("work").resolve()))).first()[0] == 12
