"""Running out of memory ends with one message that names the stage and a cure."""

import subprocess

import pytest

import sparkfsm
from benchmarks import scenes
from benchmarks.harness import COMMAND
from sparkfsm.pipeline.failures import out_of_memory
from sparkfsm.stages.adjust import stage as adjust
from sparkfsm.store.option_values import make_options

LOCAL, CLUSTER = {"spark.master": "local[2,3]", "spark.driver.memory": "1792m"}, {"spark.master": "yarn"}
HEAP = "java.lang.OutOfMemoryError: Java heap space"


@pytest.mark.parametrize(
    "text, log, stage, spark, expected",
    [
        (f"Lost task 0.0: {HEAP}", "", "tracks", LOCAL, "driver .* tracks.*spark.driver.memory=4g"),
        (f"Lost task 0.0: {HEAP}", "", "tracks", CLUSTER, "executor .* tracks.*spark.executor.memory=2g"),
        ("Py4JNetworkError", f"Terminating due to {HEAP}", "export", LOCAL, "driver .* export.*spark.driver.memory=4g"),
        ("Py4JNetworkError", "", "export", LOCAL, r"was killed.* export.*local\[1\]"),
        ("MemoryError: ", "", "average", LOCAL, "driver's Python .* average.*more memory"),
        ("PythonException: bad_alloc", "", "features", LOCAL, "worker .* features.*features.max_size_px=768"),
        ("Lost task: Python worker exited unexpectedly", "", "local", CLUSTER, "memoryOverhead=2g.*max_size=50"),
    ],
)
def test_the_process_the_stage_and_the_cure_are_named(text, log, stage, spark, expected):
    with pytest.raises(sparkfsm.SparkfsmError, match=expected):
        raise out_of_memory(text, log, stage, make_options({}), spark)


def test_another_failure_is_not_blamed_on_memory():
    assert out_of_memory("Py4JJavaError: FileNotFoundException", "WARN", "local", make_options({}), LOCAL) is None


def test_a_worker_that_runs_out_loses_no_finished_stage(spark, tmp_path, monkeypatch):
    database = scenes.write_scene(scenes.flight(12, 300), tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr("sparkfsm.store.scenes._SMALL_BLOCK", 0)
        patch.setattr(adjust, "_point_records", lambda *_: bytearray(2**60))
        with pytest.raises(sparkfsm.SparkfsmError, match="Python worker ran out of memory in the stage adjust"):
            sparkfsm.run(database, tmp_path / "work", spark=spark)
    status = sparkfsm.open_workspace(tmp_path / "work", spark=spark).status()
    assert [name for name, state in status.items() if state != "done"] == ["adjust", "export"]
    assert sparkfsm.run(database, tmp_path / "work", spark=spark).summary["registered"] == 12


@pytest.mark.cluster
def test_a_full_heap_ends_with_one_line_whose_cure_works(tmp_path):
    database = scenes.write_scene(scenes.tower(1200, 150), tmp_path)
    command = [*COMMAND, "run", database, tmp_path / "work", "--conf", "spark.driver.memory=512m"]
    failed = subprocess.run([*command, "--set", "adjust.solver=gauss-newton"], capture_output=True, text=True)
    assert failed.returncode == 1 and "Traceback" not in failed.stderr
    last = failed.stderr.splitlines()[-1]
    assert last.startswith("Spark's driver ran out of memory in the stage adjust")
    cure = last[last.index("--set") : last.index(". Finished")].split()
    cured = subprocess.run([*command, *cure], capture_output=True, text=True, check=True)
    assert "triangulate up to date" in cured.stderr and "Registered 1,200 of 1,200" in cured.stdout
