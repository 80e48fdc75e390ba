import os
import socket
import subprocess
import sys

import psutil
import pytest

from sparkfsm.spark import early_daemon
from sparkfsm.spark.defaults import settings_for


@pytest.fixture
def early(tmp_path, monkeypatch):
    monkeypatch.setenv("SPARKFSM_EARLY_DAEMON", "")
    with open(tmp_path / "log", "wb") as log:
        daemon = early_daemon.EarlyDaemon(log)
    yield daemon
    daemon.close()


def as_spark_does():
    """The process, and the id of the daemon that forked its first worker."""
    settings = {"PYTHON_UNIX_DOMAIN_ENABLED": "true", "PYTHON_WORKER_FACTORY_SOCK_DIR": "/tmp"}
    command = [sys.executable, "-m", "sparkfsm.worker", "pyspark.worker"]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=os.environ | settings)
    with socket.socket(socket.AF_UNIX) as line:
        line.connect(process.stdout.read(int.from_bytes(process.stdout.read(4))).decode())
        return process, psutil.Process(int.from_bytes(line.recv(4))).ppid()


def test_the_first_daemon_is_the_early_one_and_both_end_with_spark(early):
    (first, first_parent), (second, second_parent) = as_spark_does(), as_spark_does()
    assert (first_parent, second_parent) == (early._process.pid, second.pid)
    for process in first, second:
        process.communicate(timeout=20)
    assert early._process.wait(20) == second.returncode


def test_spark_gets_a_daemon_though_the_early_one_died(early):
    early._process.kill()
    process, parent = as_spark_does()
    process.communicate(timeout=20)
    assert parent == process.pid


def test_an_early_daemon_ends_with_its_driver_and_leaves_nothing(early):
    early._process.communicate(timeout=60)
    assert not os.path.exists(early._folder)


@pytest.mark.parametrize(
    ("master", "given", "fits"),
    [
        ("local[2]", {}, True),
        ("yarn", {}, False),
        ("local-cluster[2,1,1024]", {}, False),
        ("local[2]", {"spark.pyspark.python": "/opt/python"}, False),
        ("local[2]", {"spark.executorEnv.PYTHONPATH": "/opt"}, False),
        ("local[2]", {"spark.python.use.daemon": "false"}, False),
    ],
)
def test_it_serves_only_where_spark_would_start_the_same(master, given, fits, monkeypatch):
    monkeypatch.delenv("PYSPARK_PYTHON", raising=False)
    assert early_daemon.fits(settings_for(master, given)) == fits
