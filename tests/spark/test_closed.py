"""No other user reaches our processes or reads a key, no foreign code runs, and no process outlives the command."""

import os
import signal
import stat
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from odd_inputs import write_files

import sparkfsm
from benchmarks.faults import running
from benchmarks.harness import COMMAND
from sparkfsm.pipeline.cli.settings import spark_settings
from sparkfsm.spark import internals, jars
from sparkfsm.spark.closed import check_secret, closed_settings
from sparkfsm.system.cache import cache_folder

KEYS = "fs.azure.account.key.a.dfs.core.windows.net", "fs.s3a.encryption.key", "fs.azure.sas.fixed"
PLANTED = "import pathlib; pathlib.Path(__file__).with_suffix('.ran').touch()"
OWN_SESSION = """
import sys, sparkfsm
from pyspark.sql import SparkSession
spark = SparkSession.builder.config(map=sparkfsm.spark_config()).getOrCreate()
sparkfsm.run(*sys.argv[1:], spark=spark, until="ingest")
"""


@pytest.mark.parametrize("by", ["command", pytest.param("own session", marks=pytest.mark.slow)])
def test_a_run_is_closed_to_others_and_imports_nothing_from_the_current_folder(demo_photos, tmp_path, by):
    here = write_files(tmp_path / "here", dict.fromkeys(["copy.py", "socket.py", "numpy.py"], PLANTED.encode()))
    (tmp_path / "keys.conf").write_text("".join(f"spark.hadoop.{key} hush\n" for key in KEYS))
    (tmp_path / "own.py").write_text(OWN_SESSION)
    words = [*COMMAND, "run", "--until=ingest", f"--properties-file={tmp_path}/keys.conf"]
    words = [*(words if by == "command" else [sys.executable, tmp_path / "own.py"]), demo_photos, tmp_path / "work"]
    addresses, sockets, lines = set(), {}, set()
    script = f'umask 002; cd {here}; exec "$@"'
    with running(["bash", "-c", script, "-", *words], {"PYSPARK_PYTHON": sys.executable}) as run:
        while run.process.poll() is None:
            for process in run.processes():
                with suppress(psutil.Error, OSError):
                    lines.add(" ".join(process.cmdline()))
                    addresses |= {each.laddr.ip for each in process.net_connections() if each.status == "LISTEN"}
                    for path in filter(None, (each.laddr for each in process.net_connections("unix"))):
                        sockets[path] = stat.S_IMODE(Path(path).parent.stat().st_mode)
            with suppress(Exception):
                run.process.wait(0.2)
        assert run.outcome().status == 0, run.output
    assert not any(here.glob("*.ran"))
    assert addresses and addresses <= {"127.0.0.1", "::ffff:127.0.0.1", "::1"}
    assert set(sockets.values()) == {0o700} and not any(map(os.path.exists, sockets))
    assert any("SparkSubmit" in line for line in lines) and not any("hush" in line for line in lines)


def test_the_session_of_a_run_authenticates(spark):
    assert internals.jvm().org.apache.spark.SparkEnv.get().securityManager().isAuthenticationEnabled()
    assert spark.sparkContext.uiWebUrl is None


@pytest.mark.parametrize("preset", ["yarn", "kubernetes", "standalone"])
def test_a_cluster_authenticates_and_encrypts_with_or_without_its_preset(preset):
    master = {"yarn": "yarn", "kubernetes": "k8s://https://host", "standalone": "spark://host:7077"}[preset]
    given = spark_settings(str(Path(__file__).parents[2] / f"conf/{preset}.conf"), [])
    for settings in given, closed_settings(master, {}), sparkfsm.spark_config(master):
        assert settings["spark.authenticate"] == settings["spark.network.crypto.enabled"] == "true"
        assert "spark.driver.bindAddress" not in settings


def test_a_standalone_cluster_needs_its_secret_or_the_users_word():
    with pytest.raises(sparkfsm.InputError, match="spark.authenticate.secret"):
        check_secret("spark://host:7077", {})
    for given in {"spark.authenticate": "false"}, {"spark.authenticate.secret": "hush"}:
        check_secret("spark://host:7077", given)
        assert not given.keys() & closed_settings("spark://host:7077", given).keys()


def test_only_a_jar_with_its_pinned_digest_is_kept_or_used(tmp_path, monkeypatch):
    coordinate = "io.delta:delta-storage:4.4.1"
    pins = {coordinate: jars.TABLES_AND_GRAPHS[coordinate]}
    true = Path(jars.jars(pins)[0])
    in_mirror, page = f"io/delta/delta-storage/4.4.1/{true.name}", b"<html>Sign in</html>"
    monkeypatch.setenv("SPARKFSM_MAVEN_REPOSITORY", write_files(tmp_path / "mirror", {in_mirror: page}).as_uri())
    monkeypatch.setenv("SPARKFSM_CACHE", str(tmp_path / "cache"))
    with pytest.raises(sparkfsm.InputError, match="pinned SHA-256"):
        jars.jars(pins)
    assert not any(tmp_path.glob("cache/jars/*"))

    write_files(tmp_path, {f"mirror/{in_mirror}": true.read_bytes(), f"cache/jars/{true.name}": page})
    assert Path(jars.jars(pins)[0]).read_bytes() == true.read_bytes()
    monkeypatch.setenv("SPARKFSM_JARS", str(write_files(tmp_path / "mine", {true.name: page})))
    with pytest.raises(sparkfsm.InputError, match="SHA-256 differs"):
        jars.jars(pins)


def test_no_other_user_can_put_code_in_the_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SPARKFSM_CACHE", str(tmp_path))
    (tmp_path / "jars").mkdir()
    (tmp_path / "jars").chmod(0o775)
    assert {stat.S_IMODE(cache_folder(name).stat().st_mode) for name in ("jars", "kernels")} == {0o700}


@pytest.mark.parametrize("after_s", [0.0, 1.5])
def test_ctrl_c_while_spark_starts_leaves_no_process(demo_photos, tmp_path, after_s):
    def jvm_has_begun():
        with suppress(psutil.Error):
            return any("org.apache.spark.deploy.SparkSubmit" in each.cmdline() for each in run.processes())

    with running([*COMMAND, "run", demo_photos, tmp_path / "work"]) as run:
        run.wait_until(jvm_has_begun)
        with suppress(Exception):
            run.process.wait(after_s)
        os.killpg(run.process.pid, signal.SIGINT)
        assert run.process.wait(120) == 130
        assert not run.processes() and "Traceback" not in run.output
