"""Sparks that others have set up: spark-submit, a notebook's session, a managed cluster's jars, a pod's role."""

import os
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from submitting import ACTIVATED, ROOT, submit

from benchmarks.faults import CLUSTER, finish, running
from sparkfsm.pipeline.cli.settings import spark_settings
from sparkfsm.spark import jars, java
from sparkfsm.spark.defaults import settings_for
from sparkfsm.spark.storage import hadoop
from sparkfsm.system.cache import cache_folder

# What EMR 8.1 and Dataproc 3.0 have.
DELTA_4_2 = {
    "io.delta:delta-spark_4.1_2.13:4.2.0": "8480050a55c7e50427f3bec3af9243f98fc7cbfa453a2ef55e6ea8d0b7b121ff",
    "io.delta:delta-storage:4.2.0": "2d84df76551f2b3cd27b120abec67ccbba324cea6ec45eb659edcc54234f99f3",
    "io.delta:delta-kernel-api:4.2.0": "7c5e742192794b069ac64fb40ab0933e1a70d27f1f32805bdd8c06af1d4df012",
    "io.delta:delta-kernel-defaults:4.2.0": "ce6cfcde63a1642fc71b836b90a4056b9b8c90d22fb66e8d103bf33f750419c7",
    "io.delta:delta-kernel-unitycatalog:4.2.0": "8bbdfe74de90dea403e8c749da045a62f96810378f362ab99e7e030f75963b49",
    "io.unitycatalog:unitycatalog-client:0.4.1": "133ac960d301f2c95ef3c763f88e04939de76938892e144393e4018d29dd3469",
}
CREDENTIALS = "spark.hadoop.fs.s3a.aws.credentials.provider"


def spark_with_delta_4_2(home):
    """A SPARK_HOME of links."""
    if len(list((folder := cache_folder("delta-4.2")).glob("*.jar"))) < len(DELTA_4_2):
        jars.download(DELTA_4_2, folder)
    (home / "jars").mkdir(parents=True)
    for name in "bin", "python":
        (home / name).symlink_to(java.spark_home() / name)
    for jar in *java.spark_home().glob("jars/*.jar"), *folder.glob("*.jar"):
        (home / "jars" / jar.name).symlink_to(jar)
    return home


@pytest.mark.slow
def test_the_tests_of_resuming_pass_on_a_spark_that_has_delta_4_2(tmp_path):
    tests = "tests/pipeline/test_resume.py", "tests/store/test_other_writers.py"
    command = [sys.executable, "-m", "pytest", "-q", "-n", "0", f"--basetemp={tmp_path}/tests", *tests]
    environment = os.environ | {"SPARK_HOME": str(spark_with_delta_4_2(tmp_path / "spark"))}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-6000:]
    commits = tmp_path.glob("tests/resume*/work/tables/*/_delta_log/*.json")
    assert {re.search(r"Kernel-([\d.]+)", path.read_text())[1] for path in commits} == {"4.2.0"}


def test_a_spark_that_has_a_delta_is_given_graphframes_alone(tmp_path, monkeypatch):
    everything = jars.lacking_jars(None)
    (tmp_path / "jars").mkdir()
    (tmp_path / "jars/delta-kernel-api-4.2.0-amzn-0.jar").touch()
    monkeypatch.setattr(jars, "spark_home", lambda: tmp_path)
    assert jars.lacking_jars(None) == [jar for jar in everything if "graphframes" in Path(jar).name] != everything


@pytest.mark.slow
def test_a_resumed_job_prints_only_its_progress_with_the_time(photos, tmp_path):
    paths = photos, tmp_path / "work"
    first, second = (finish(submit("run", *paths, "--until", last), ACTIVATED) for last in ("ingest", "features"))
    for outcome in first, second:
        # spark-submit's own start, before it runs Python, warns of a module.
        lines = [line for line in outcome.output.splitlines() if "incubator" not in line]
        ours = r"[\d-]{10} [\d:]{8} [\w ]{12}(done in .*|up to date|.*\d:\d\d.*)|Stopped after .*"
        assert len(lines) > 2 and [line for line in lines if not re.fullmatch(ours, line)] == []


OWN_SESSION = """
import gc, sys, time, sparkfsm
from pyspark.sql import SparkSession
spark = SparkSession.builder.config(map=sparkfsm.spark_config()).getOrCreate()
sparkfsm.run(*sys.argv[1:], spark=spark, until="ingest")
# Once a second, py4j tells the JVM of the objects that Python has freed. It must not be cut off in that.
gc.collect()
gc.disable()
while spark.sparkContext._gateway._gateway_client.finalizer_deque:
    time.sleep(0.1)
time.sleep(0.5)
# The end of a script closes the JVM's connections, while Python's threads are still there to see it.
spark.sparkContext._gateway.proc.stdin.close()
spark.sparkContext._gateway.proc.wait()
time.sleep(1)
"""


@pytest.mark.slow
def test_a_script_with_its_own_session_ends_without_a_traceback(photos, tmp_path):
    output = finish([sys.executable, "-c", OWN_SESSION, photos, tmp_path / "work"], ACTIVATED).output
    assert not re.search(r"Traceback|complete checkpoint|\[Stage", output), output


@pytest.mark.cluster
def test_a_local_cluster_under_spark_submit_listens_on_loopback(photos, tmp_path):
    command = submit("ingest", photos, tmp_path / "work", spark=("--master", CLUSTER))
    addresses, programs = set(), set()
    with running(["env", "-u", "SPARK_LOCAL_IP", *command], ACTIVATED) as run:
        while run.process.poll() is None:
            for process in run.processes():
                with suppress(psutil.Error, OSError):
                    programs |= set(process.cmdline())
                    addresses |= {each.laddr.ip for each in process.net_connections() if each.status == "LISTEN"}
            with suppress(subprocess.TimeoutExpired):
                run.process.wait(0.3)
        run.succeed()
    assert "org.apache.spark.executor.CoarseGrainedExecutorBackend" in programs
    assert addresses and addresses <= {"127.0.0.1", "::ffff:127.0.0.1", "::1"}


def test_a_pods_role_comes_after_given_keys_and_before_the_nodes_role(spark, monkeypatch):
    """It only reads settings. No store is asked."""
    monkeypatch.delenv("AWS_WEB_IDENTITY_TOKEN_FILE", raising=False)
    assert hadoop.settings_for_pod_role({}) == {}
    monkeypatch.setenv("AWS_WEB_IDENTITY_TOKEN_FILE", "token")
    configuration = hadoop.internals.jvm().org.apache.hadoop.conf.Configuration()
    monkeypatch.setattr(hadoop.internals, "hadoop_configuration", lambda _: configuration)
    chain = [
        re.search(r"(\w+)CredentialsProvider", each)[1]
        for each in hadoop.settings_for_pod_role({})[CREDENTIALS].split(",")
    ]
    assert chain == ["TemporaryAWS", "SimpleAWS", "EnvironmentVariable", "WebIdentityTokenFile", "IAMInstance"]
    configuration.set(CREDENTIALS.removeprefix("spark.hadoop."), "the.users.Own")
    assert hadoop.settings_for_pod_role({}) == {}


POD = """
import http.server, os, subprocess, sys, threading
from sparkfsm.spark.session import Engine

class Amazon(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        assert b"WebIdentityToken=of-the-pod" in self.rfile.read(int(self.headers["Content-Length"]))
        keys = "<AccessKeyId>POD</AccessKeyId><SecretAccessKey>s</SecretAccessKey><SessionToken>t</SessionToken>"
        keys = f"<Credentials>{keys}<Expiration>2100-01-01T00:00:00Z</Expiration></Credentials>"
        tag = "AssumeRoleWithWebIdentity"
        self.answer(f"<{tag}Response><{tag}Result>{keys}</{tag}Result></{tag}Response>".encode())

    def do_HEAD(self):
        print("signed:", self.path, self.headers["Authorization"].split("=")[1].split("/")[0], flush=True)
        self.answer(b"")

    def answer(self, body):
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Last-Modified", "Mon, 01 Jan 2024 00:00:00 GMT")
        self.end_headers()
        self.wfile.write(body)

subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Amazon)
threading.Thread(target=server.serve_forever, daemon=True).start()
os.environ["AWS_ENDPOINT_URL_STS"] = address = f"http://127.0.0.1:{server.server_port}"
engine = Engine()
engine.configure("local[1]", {"spark.hadoop.fs.s3a.endpoint": address, "spark.hadoop.fs.s3a.path.style.access": "true"})
files = engine.files("s3a://survey/driver")
engine.context.parallelize(["s3a://survey/worker"], 1).map(lambda path: files.entry(path).size).collect()
engine.stop()
"""


@pytest.mark.cluster
def test_the_driver_and_a_worker_sign_with_the_role_of_the_pod(tmp_path):
    """Amazon's two services are stood in for, in a network of its own that has only loopback."""
    jars.jars(jars.TABLES_AND_GRAPHS | jars.S3_JARS)
    (tmp_path / "token").write_text("of-the-pod")
    pod = {
        "AWS_WEB_IDENTITY_TOKEN_FILE": str(tmp_path / "token"),
        "AWS_ROLE_ARN": "arn:aws:iam::000000000000:role/pod",
        "AWS_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    no_keys = "env", "-u", "AWS_ACCESS_KEY_ID", "-u", "AWS_SECRET_ACCESS_KEY"
    output = finish([*no_keys, "unshare", "--map-root-user", "--net", sys.executable, "-c", POD], pod).output
    assert set(re.findall(r"signed: (\S+) (\w+)", output)) == {("/survey/driver", "POD"), ("/survey/worker", "POD")}


@pytest.mark.parametrize("master", ["k8s://https://host", "spark://host:7077"])
def test_an_executors_extra_class_path_reaches_the_jvm_of_its_workers(spark, monkeypatch, master):
    settings = settings_for(master, {"spark.executor.extraClassPath": "/opt/more/*"})
    if master.startswith("k8s"):  # Spark sets this one in each executor's pod.
        monkeypatch.setenv("SPARK_CLASSPATH", "/opt/more/*")
    for key in (key for key in settings if key.startswith("spark.executorEnv.")):
        monkeypatch.setenv(key.removeprefix("spark.executorEnv."), settings[key])
    assert "/opt/more/*" in hadoop._executor_class_path()


def test_a_container_of_the_yarn_preset_takes_the_java_in_the_archive(tmp_path, monkeypatch):
    preset = spark_settings(str(ROOT / "conf/yarn.conf"), [])
    packed = tmp_path / preset["spark.yarn.dist.archives"].partition("#")[2] / "lib/jvm/bin/java"
    packed.parent.mkdir(parents=True)
    packed.touch(0o755)
    monkeypatch.chdir(tmp_path)
    for key in "spark.executorEnv.JAVA_HOME", "spark.yarn.appMasterEnv.JAVA_HOME":
        monkeypatch.setenv("JAVA_HOME", preset[key])
        assert java.find_java() == str(packed)
