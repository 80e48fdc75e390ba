"""Options, settings and set-up: what is refused before Spark starts, and how failures read."""

import os
import subprocess
import sys
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from odd_inputs import write_files

from sparkfsm.cli import main
from sparkfsm.errors import InputError
from sparkfsm.geometry.cameras import parse_camera
from sparkfsm.pipeline.cli.arguments import parse_command
from sparkfsm.pipeline.cli.settings import read_config, spark_settings
from sparkfsm.pipeline.failures import explain
from sparkfsm.store.option_values import DECLARED, flatten, make_options
from sparkfsm.system import machine

CONFIG = '# été\n[matches]\nratio = 0.75\n\n[ingest]\ncamera = "OPENCV"\nfix_intrinsics = true\n'
VALUES = {"matches.ratio": 0.75, "ingest.camera": "OPENCV", "ingest.fix_intrinsics": True}


@pytest.fixture
def here(tmp_path, monkeypatch):
    names = "photos/a.jpg raw/a.CR3 raw/a.xmp video/a.insv text/a.txt project/database.db photos.zip mine/tables/x"
    files = dict.fromkeys(names.split(), b"x") | {"comma.toml": b"[matches]\nratio = 0,75", "bad.conf": b"\nmemory 8g"}
    monkeypatch.chdir(
        write_files(tmp_path, files | {"latin.toml": CONFIG.encode("cp1252"), "big.toml": bytes(10**6 + 1)})
    )
    return tmp_path


@pytest.mark.parametrize(
    "words, message",
    [
        ("", "expected a command"),
        ("run photos", "Give the input first, and then the workspace"),
        ("run  W", "INPUT: it is empty"),
        ("run nowhere W", "nowhere does not exist"),
        ("run text W", "No photos in"),
        ("run raw W", "only 1 RAW file(s) (.cr3). Convert"),
        ("run video W", "Export them as equirectangular"),
        ("run video/a.insv W", "Export them as equirectangular"),
        ("run photos.zip W", "Unpack"),
        ("run project W", "give the file database.db itself"),
        ("run photos/a.jpg W", "is one photo"),
        ("run text/a.txt W", "neither a folder nor a COLMAP database"),
        ("run photos photos.zip", "is a file, but must be a folder"),
        ("run photos photos.zip/W", "Not a directory"),
        ("run photos mine", "would be overwritten"),
        ("run photos W\udce9", "not UTF-8"),
        ("run photos W --mask m", "Did you mean --masks?"),
        ("run photos W --masks m", "does not exist"),
        ("run photos W --masks text", "like a.jpg.png or a.png"),
        ("run project/database.db W --masks text", "needs a folder of photos"),
        ("run photos W --set cluster.maxsize=9", "Did you mean clusters.max_size?"),
        ("run photos W --set clusters.max_size=2", "is 2, but must be at least 4"),
        ("run photos W --set matches.min_inliers=99999999999999999999", "must be at most"),
        ("run photos W --set matches.ratio=0,7", "with a decimal point"),
        ("run photos W --set matches.ratio=nan", "must be finite"),
        ("run photos W --set adjust.metric='fast'", "is 'fast', but must be one of auto"),
        ("run photos W --unset geo.control", "Did you mean geo.control_points?"),
        ("run photos W --set matches.ratio", "expects section.key=value"),
        ("run photos W --config comma.toml", "line 2"),
        ("run photos W --config latin.toml", "line 1: this is not Unicode text"),
        ("run photos W --config big.toml", "over 1 MB"),
        ("run photos W --config photos", "Is a directory"),
        ("run photos W --geo geo.txt", "geo.txt does not exist"),
        ("run photos W --gcp text/a.txt", "expected a coordinate system"),
        ("run photos W --properties-file bad.conf", "bad.conf line 2"),
        ("run photos W --conf spark.driver.memory=100m", "512m or more"),
        ("run photos W --conf spark.driver.memory=1.5g", "like 8g or 1500m"),
        ("run photos W --master locl", "must be local[N]"),
        ("demo W --camera OPENVC", "Did you mean OPENCV?"),
        ("demo W --camera PINHOLE:1,2,3", "takes 4 numbers"),
        ("demo W --until mapping", "invalid choice"),
        ("status W", "not a workspace"),
        ("sql photos SELECT", "not a workspace"),
    ],
)
def test_a_refusal_is_one_line_and_leaves_nothing(here, capsys, words, message):
    before = set(here.rglob("*"))
    assert main(words.split(" ") if words else []) == 2
    out, err = capsys.readouterr()
    assert message in err and err.count("\n") == 1 and not out
    assert set(here.rglob("*")) == before


@pytest.mark.parametrize("words", ["photos work --dense", "photos --dense work", "--dense photos work"])
def test_a_flag_may_stand_anywhere_among_the_input_and_the_workspace(words):
    arguments = parse_command(["run", *words.split()])
    assert (arguments.input, arguments.workspace, arguments.dense) == ("photos", "work", True)


def test_help_and_refusals_import_nothing_heavy(here):
    def imported(*words):
        command = [sys.executable, "-X", "importtime", "-m", "sparkfsm", *words]
        return {
            line.split()[-1] for line in subprocess.run(command, capture_output=True, text=True).stderr.splitlines()
        }

    assert imported("--help") & {"argparse", "numpy", "pyarrow", "pyspark"} == {"argparse"}
    assert imported("run", "raw", "W") & {"numpy", "pyspark", "numba", "cv2", "pycolmap", "scipy"} == {"numpy"}


@pytest.mark.parametrize(
    "java, variables, message",
    [
        (None, {"JAVA_HOME": "", "PATH": "."}, "Java was not found. Install Java 17"),
        ("""echo 'openjdk version "1.8.0_392"' >&2""", {"JAVA_HOME": "jdk"}, "Java 8 is too old"),
        (None, {"SPARKFSM_JARS": "jars"}, "could not be downloaded"),
    ],
    ids=["no Java", "old Java", "no jars"],
)
def test_a_missing_part_of_the_set_up_is_one_paragraph(here, java, variables, message):
    if java:
        write_files(here, {"jdk/bin/java": f"#!/bin/sh\n{java}\n".encode()})
        (here / "jdk/bin/java").chmod(0o755)
    environment = os.environ | variables | {"SPARKFSM_MAVEN_REPOSITORY": (here / "text").as_uri()}
    command = [sys.executable, "-m", "sparkfsm", "run", "photos", "new/W"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 2 and message in done.stderr and done.stderr.count("\n") == 1
    assert not (here / "new").exists()


@pytest.mark.parametrize(
    "own, file", [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/memory.limit_in_bytes")]
)
def test_a_limit_on_memory_is_found_and_too_little_is_refused(tmp_path, monkeypatch, own, file):
    write_files(tmp_path, {"own": own.encode(), file: b"1073741824\n", "job/step/memory.max": b"max\n"})
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")
    with pytest.raises(InputError, match="There is 1.0 GB of memory, and sparkfsm needs 2 GB"):
        machine.usable_cores()
    (tmp_path / file).write_text(str(2 * 2**30))
    assert machine.usable_cores() == 1


@pytest.mark.parametrize(
    "error, cause",
    [
        (OSError(28, os.strerror(28)), "The disk is full"),
        (
            RuntimeError("Job aborted\n\tat a.B(B.java)\nCaused by: java.io.IOException: No space left on device"),
            "full",
        ),
        (RuntimeError("Job aborted\njava.lang.OutOfMemoryError: Java heap space\n\tat a.B"), "spark.driver.memory"),
        (MemoryError(), "Python ran out of memory"),
        (
            RuntimeError("Job aborted\n\tat a.B\nCaused by: a.OddException: why\n\tat c.D"),
            "why. The details are in LOG",
        ),
    ],
)
def test_a_failure_is_one_paragraph_with_its_cure(error, cause):
    said = str(explain(error, "LOG"))
    assert cause in said and "Finished stages are kept" in said and "\n" not in said


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_a_config_file_saved_in_any_way(tmp_path, encoding, ending):
    (tmp_path / "a.toml").write_bytes(CONFIG.replace("\n", ending).encode(encoding))
    assert read_config(str(tmp_path / "a.toml")) == VALUES


def test_spark_settings_as_java_reads_them(tmp_path):
    text = "! note\n# note \\\nspark.a\t1 \nspark.b = x=y\nspark.c: s3a\\://b\nspark.d -Da \\\n   -Db\nspark.e 1"
    (tmp_path / "a.conf").write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    found = spark_settings(str(tmp_path / "a.conf"), ["spark.e=2"])
    assert found == {"spark.a": "1", "spark.b": "x=y", "spark.c": "s3a://b", "spark.d": "-Da -Db", "spark.e": "2"}


TOML_VALUES = [
    "1",
    "-1",
    "0.5",
    "1e999",
    "nan",
    "true",
    "'7'",
    "''",
    '"\\u0000"',
    "[1]",
    "{a=1}",
    "2024-01-01",
    "9" * 5000,
]


@settings(max_examples=300)
@given(st.sampled_from(list(DECLARED)), st.sampled_from(TOML_VALUES) | st.text("[]{}=.,'\"\\\n 1e-", max_size=8))
def test_any_config_gives_options_of_the_declared_types_or_is_refused(tmp_path_factory, name, value):
    path = tmp_path_factory.getbasetemp() / "fuzz.toml"
    path.write_text(f"{name} = {value}")
    try:
        found = flatten(make_options(read_config(str(path))))[name]
    except InputError as error:
        assert (name in str(error) or path.name in str(error)) and "\n" not in str(error)
    else:
        assert type(found) is type(DECLARED[name].default)


@settings(max_examples=200)
@given(
    st.sampled_from(["pinhole:", " FOV :", "", ":"]),
    st.lists(st.sampled_from(["1", " 2.5", "-1", "0", "nan", "", "x"])),
)
def test_any_camera_is_usable_or_refused(name, numbers):
    with suppress(InputError):
        model, params = parse_camera(name + ",".join(numbers))
        assert params == list(map(float, numbers)) and len(params) == model.size and params[0] > 0
