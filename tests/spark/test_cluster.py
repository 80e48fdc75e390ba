"""Separate processes: spark-submit, executors, and what happens when they are killed."""

import os
import shutil
import signal
import sys
import sysconfig
import tarfile
import venv
from pathlib import Path

import pytest
from submitting import ACTIVATED, ROOT, SAME, stored, submit

from benchmarks import faults
from benchmarks.faults import CLUSTER, finish, run_command, running, shift
from benchmarks.harness import COMMAND
from sparkfsm.errors import RESUME
from sparkfsm.spark.jars import jars

pytestmark = pytest.mark.cluster


@pytest.fixture
def unadjusted(reference, tmp_path):
    workspace = shutil.copytree(reference, tmp_path / "unadjusted")
    for folder in "tables/poses", "sparse":
        shutil.rmtree(workspace / folder)
    return workspace


def test_jobs_take_their_jars_from_spark_submit_and_fail_with_the_status_of_the_command(unadjusted, reference):
    jars = "--jars", finish([*COMMAND, "jars"]).last_line
    # Nothing could be downloaded into this folder.
    environment = ACTIVATED | {"SPARKFSM_JARS": f"{os.devnull}/jars"}
    with running(submit("export", unadjusted, spark=jars), environment) as run:
        refused = run.outcome()
    assert refused.status == 2 and "poses, which is missing. jobs/adjust.py makes it." in refused.output
    standalone = "--properties-file", ROOT / "conf/standalone.conf", "--master", CLUSTER
    finish(submit("adjust", unadjusted, spark=(*jars, *standalone)), environment)
    finish(submit("export", unadjusted, spark=(*jars, "--properties-file", ROOT / "conf/laptop.conf")), environment)
    assert shift(unadjusted, reference) < SAME


def test_executors_without_a_home_run_from_an_archive_with_jars_from_a_folder(photos, reference, tmp_path):
    # To stay small, the archive holds sparkfsm and borrows the libraries. Each Python started from it leaves a mark.
    environment, marks = tmp_path / "environment", tmp_path / "marks"
    venv.create(environment)
    packages = Path(sysconfig.get_path("purelib", vars={"base": environment}))
    shutil.copytree(ROOT / "sparkfsm", packages / "sparkfsm", ignore=shutil.ignore_patterns("__pycache__"))
    mark = f"import os, sys; print(sys.prefix, os.environ['HOME'], file=open({str(marks)!r}, 'a'))"
    (packages / "borrowed.pth").write_text(f"{sysconfig.get_path('purelib')}\n{mark}\n")
    with tarfile.open(tmp_path / "environment.tar.gz", "w:gz") as archive:
        archive.add(environment, ".")
    shutil.rmtree(environment)
    (tmp_path / "jars").mkdir()
    for jar in jars():
        shutil.copy(jar, tmp_path / "jars")

    settings = {
        "spark.archives": f"{tmp_path}/environment.tar.gz#environment",
        "spark.pyspark.python": "./environment/bin/python",
        "spark.executorEnv.HOME": os.devnull,
    }
    command = run_command(photos, tmp_path / "work", CLUSTER) + [f"--conf={k}={v}" for k, v in settings.items()]
    offline = {"SPARKFSM_JARS": str(tmp_path / "jars"), "SPARKFSM_MAVEN_REPOSITORY": (tmp_path / "none").as_uri()}
    finish([*command, "--until", "features"], offline | {"PYTHONPATH": ""})
    prefixes, homes = zip(*map(str.split, marks.read_text().splitlines()), strict=True)
    # Which executors get the few tasks is the scheduler's choice. Each has its own copy, under its number.
    assert {Path(prefix).parts[-2:] for prefix in prefixes} <= {("0", "environment"), ("1", "environment")}
    assert set(homes) == {os.devnull}
    assert stored(tmp_path / "work/tables/features", "descriptors") == stored(
        reference / "tables/features", "descriptors"
    )


def test_a_run_that_is_stopped_and_then_killed_again_and_again_ends_with_the_same_cameras(photos, reference, tmp_path):
    stopped = faults.interrupt(photos, tmp_path / "work")
    assert stopped.status == 130 and "run the same command again" in stopped.last_line
    assert "Traceback" not in stopped.output
    hit = faults.kill_runs(photos, tmp_path / "work", [("clusters", 0.3), ("local", 0.5), ("adjust", 1.0)])
    assert len(hit) == 3 and shift(tmp_path / "work", reference) < SAME


ENDLESS = """
import pathlib, sys, time
from sparkfsm.cli import main
from sparkfsm.pipeline.cli import commands

def endless(workspace, *_):
    def task(_, path=workspace.path):
        pathlib.Path(path).touch()
        yield time.sleep(10**6)

    workspace.engine.context.parallelize([0], 1).mapPartitions(task).collect()

commands._COMMANDS["status"] = endless
sys.exit(main(["status", *sys.argv[1:]]))
"""


@pytest.mark.parametrize("launcher, to_all", [(sys.executable, False), (sys.executable, True), ("spark-submit", False)])
def test_sigterm_ends_an_endless_job_with_one_line(tmp_path, launcher, to_all):
    (tmp_path / "job.py").write_text(ENDLESS)
    secret = "--conf=spark.hadoop.fs.s3a.secret.key=hush"
    with running([launcher, tmp_path / "job.py", tmp_path / "begun", secret], ACTIVATED) as run:
        run.wait_until((tmp_path / "begun").exists)
        started = (each for each in run.processes() if each.name() == "java" and each.pid != run.process.pid)
        assert not any("hush" in " ".join(each.cmdline()) for each in started)
        (os.killpg if to_all else os.kill)(run.process.pid, signal.SIGTERM)
        run.process.wait(120)
        stopped = run.outcome()
    assert stopped.status == 143 and "Traceback" not in stopped.output
    if launcher != "spark-submit":  # whose JVM gets the signal itself, and no longer passes on what Python says
        assert stopped.output.strip() == f"Stopped. {RESUME}"


def test_the_adjustment_outlives_an_executor(photos, unadjusted, reference):
    faults.kill_executor(photos, unadjusted)
    assert "Lost executor" in (unadjusted / "spark.log").read_text()
    assert shift(unadjusted, reference) < SAME


def test_a_full_disk_is_named_and_the_run_resumes(photos, reference, tmp_path):
    if not faults.can_mount():
        pytest.skip("needs the right to mount a tmpfs")
    refused = faults.fill_disk(photos, tmp_path / "copy")
    assert refused.status == 1 and refused.last_line.startswith("The disk is full.")
    assert "Traceback" not in refused.output
    assert shift(tmp_path / "copy", reference) < SAME


def test_a_user_id_without_an_account_can_query(reference):
    as_nobody = "unshare", "--user", "--map-user=54321", "--map-group=54321"
    outcome = faults.finish([*as_nobody, *faults.COMMAND, "sql", reference, "SELECT count(*) FROM poses"])
    assert str(len(faults.NAMES)) in outcome.output.split()
