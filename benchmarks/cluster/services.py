"""HDFS, YARN and S3. Each host has a datanode and runs tasks; the first also has the masters and S3."""

import json
import os
import secrets
import shlex
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from benchmarks.cluster import software
from benchmarks.cluster.hosts import ADDRESSES, GATEWAY, USER, WORKERS, Network, network
from sparkfsm.spark.jars import S3_JARS, jars

MASTER, BUCKET, SUBMITTER = WORKERS[0], "survey", "surveyor"
_HOME = f"/home/{USER}"
_SETTINGS = {
    "core": {
        "fs.defaultFS": f"hdfs://{MASTER}:8020",
        "fs.s3a.endpoint": f"http://{MASTER}:8333",
        "fs.s3a.endpoint.region": "us-east-1",
        "fs.s3a.path.style.access": "true",
        # Hadoop's own list ends with asking a cloud's metadata service.
        "fs.s3a.aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider,"
        "software.amazon.awssdk.auth.credentials.EnvironmentVariableCredentialsProvider",
    },
    "hdfs": {
        "dfs.replication": "2",
        "dfs.namenode.name.dir": f"{_HOME}/names",
        "dfs.datanode.data.dir": f"{_HOME}/blocks",
        "dfs.namenode.avoid.read.stale.datanode": "true",
        "dfs.namenode.avoid.write.stale.datanode": "true",
    },
    "yarn": {
        "yarn.resourcemanager.hostname": MASTER,
        "yarn.nodemanager.local-dirs": f"{_HOME}/yarn",
        "yarn.nodemanager.log-dirs": f"{_HOME}/containers",
        # Room for one container of conf/yarn.conf, and the small one that asks for them in client mode.
        "yarn.nodemanager.resource.memory-mb": "6144",
        "yarn.scheduler.maximum-allocation-mb": "6144",
        "yarn.nodemanager.vmem-check-enabled": "false",
        "yarn.nodemanager.disk-health-checker.enable": "false",
        # A dozen JVMs share this machine's cores, and would spend most of them on their optimising compilers.
        "yarn.nodemanager.admin-env": "MALLOC_ARENA_MAX=2,JDK_JAVA_OPTIONS=-XX:TieredStopAtLevel=1",
        "yarn.nodemanager.log-container-debug-info.enabled": "false",
        "yarn.log-aggregation-enable": "true",
        "yarn.nodemanager.remote-app-log-dir": "/logs",
        # YARN's own ten minutes would make each fault take that long.
        "yarn.nm.liveness-monitor.expiry-interval-ms": "120000",
        "yarn.scheduler.capacity.root.queues": "default",
        "yarn.scheduler.capacity.root.default.capacity": "100",
        "yarn.scheduler.capacity.maximum-am-resource-percent": "1",
    },
}
_LOGGING = """log4j.rootLogger={},out
log4j.appender.out=org.apache.log4j.ConsoleAppender
log4j.appender.out.target=System.err
log4j.appender.out.layout=org.apache.log4j.PatternLayout
log4j.appender.out.layout.ConversionPattern=%d %p %c{{1}}: %m%n
log4j.logger.org.apache.hadoop.util.NativeCodeLoader=ERROR
"""
_JAVA_FLAGS = "-Xmx512m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "--add-opens=java.base/java.lang=ALL-UNNAMED"
# Without its native library, Hadoop starts a chmod for each file that it unpacks.
_QUICK_START = "-Djdk.lang.Process.launchMechanism=VFORK"
_SERVERS = {
    "namenode": ("hdfs.server.namenode.NameNode", "NameNode RPC up"),
    "resourcemanager": ("yarn.server.resourcemanager.ResourceManager", "Transitioned to active state"),
    "datanode": ("hdfs.server.datanode.DataNode", "Successfully sent block report"),
    "nodemanager": ("yarn.server.nodemanager.NodeManager", "Registered with ResourceManager"),
}
_CLIENTS = {
    "hdfs": {"dfs": "fs.FsShell"},
    "yarn": {"application": "yarn.client.cli.ApplicationCLI application", "logs": "yarn.client.cli.LogsCLI"},
}


@dataclass(frozen=True)
class Cluster:
    network: Network
    environment: dict[str, str]  # of a user on the gateway

    def command(self, *words: object, **variables: str) -> list[str]:
        """To be run with `environment`. It runs on the gateway, from the top of the project."""
        changed = (f"{name}={value}" for name, value in variables.items())
        return [*self.network.hosts[GATEWAY].enter(), "env", f"--chdir={software.ROOT}", *changed, *map(str, words)]

    def shell(self, *arguments: object, user: str = SUBMITTER) -> str:
        """As `hdfs dfs`."""
        return self.output("hdfs", "dfs", *arguments, HADOOP_USER_NAME=user)

    def output(self, *words: object, **variables: str) -> str:
        command, environment = self.command(*words, **variables), os.environ | self.environment
        return subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout

    def restart(self, name: str) -> None:
        """A worker that was killed."""
        self.network.boot(name)
        _start(self.network, [name], "datanode", "nodemanager")

    def containers(self, name: str) -> list[Path]:
        """The folders of the logs of those that the host has started for running applications."""
        return sorted(self.network.hosts[name].folder.glob(f"{_HOME[1:]}/containers/*/*"))


@contextmanager
def cluster(folder: Path, install: bool = True) -> Iterator[Cluster]:
    """`install` puts the archives of deploy/pack.sh where conf/yarn.conf expects them."""
    servers, packed = software.servers(), software.packed() if install else None
    keys = {"AWS_ACCESS_KEY_ID": secrets.token_hex(10), "AWS_SECRET_ACCESS_KEY": secrets.token_hex(20)}
    with network(folder, servers) as hosts:
        for name in WORKERS:
            _configure(hosts.hosts[name].folder / "settings", "INFO")
        _start_s3(hosts, *keys.values())
        hosts.hosts[MASTER].serve("format", _server("namenode", "-format"), {})
        hosts.hosts[MASTER].wait_for("format", "SHUTDOWN_MSG")
        _start(hosts, [MASTER], "namenode", "resourcemanager")
        _start(hosts, list(WORKERS), "datanode", "nodemanager")
        _configure(folder / "settings", "WARN")
        _write_clients(folder / "bin", f"{folder}/settings:{servers}/hadoop/*")
        programs = [folder / "bin", *([packed / "environment/bin"] if packed else []), os.environ["PATH"]]
        environment = keys | {"PATH": os.pathsep.join(map(str, programs)), "HADOOP_USER_NAME": SUBMITTER}
        environment |= {"HADOOP_CONF_DIR": str(folder / "settings"), "SPARK_LOCAL_IP": ADDRESSES[GATEWAY]}
        made = Cluster(hosts, environment)
        made.shell("-chmod", "1777", "/", user=USER)
        _make_bucket(made)
        if packed:
            made.shell("-mkdir", "-p", "/apps/sparkfsm")
            made.shell("-put", packed / "environment.tar", packed / "jars.tar", "/apps/sparkfsm")
        yield made


def _configure(folder: Path, level: str) -> None:
    folder.mkdir(exist_ok=True)
    for name, settings in _SETTINGS.items():
        _write_settings(folder / f"{name}-site.xml", settings)
    (folder / "log4j.properties").write_text(_LOGGING.format(level))
    subprocess.run(["chmod", "-R", "a+rX", folder], check=True)


def _write_settings(path: Path, settings: Mapping[str, str]) -> None:
    lines = (f"<property><name>{name}</name><value>{value}</value></property>\n" for name, value in settings.items())
    path.write_text(f"<configuration>\n{''.join(lines)}</configuration>\n")


def _java_home() -> str:
    """The system's, which is the one that the workers see."""
    return str(Path("/usr/bin/java").resolve().parents[1])


def _server(name: str, *arguments: str) -> list[str]:
    return [
        "java",
        *_JAVA_FLAGS,
        _QUICK_START,
        "-cp",
        "/settings:/opt/hadoop/*",
        f"org.apache.hadoop.{_SERVERS[name][0]}",
        *arguments,
    ]


def _start(hosts: Network, names: list[str], *servers: str) -> None:
    wanted = [(hosts.hosts[name], server) for name in names for server in servers]
    for host, server in wanted:
        host.log(server).unlink(missing_ok=True)
        host.serve(server, _server(server), {"JAVA_HOME": _java_home()})
    for host, server in wanted:
        host.wait_for(server, _SERVERS[server][1])


def _start_s3(hosts: Network, access_key: str, secret_key: str) -> None:
    user = {"name": SUBMITTER, "credentials": [{"accessKey": access_key, "secretKey": secret_key}]}
    identities = {"identities": [user | {"actions": ["Admin", "Read", "Write", "List", "Tagging"]}]}
    (hosts.hosts[MASTER].folder / "settings/s3.json").write_text(json.dumps(identities))
    flags = (
        f"-ip={MASTER}",
        "-dir=.",
        "-volume.max=100",
        "-master.volumeSizeLimitMB=1024",
        "-volume.minFreeSpace=0",
        "-master.telemetry=false",
    )
    command = ["/opt/seaweedfs/bin/weed", "server", *flags, "-s3", "-s3.config=/settings/s3.json"]
    hosts.hosts[MASTER].serve("s3", command, {})


def _make_bucket(made: Cluster) -> None:
    made.network.hosts[MASTER].wait_for("s3", "Start Seaweed S3 API Server")
    weed = shlex.quote(str(made.network.software / "seaweedfs/bin/weed"))
    made.output("bash", "-c", f"echo s3.bucket.create -name {BUCKET} | {weed} shell -master={MASTER}:9333")


def _write_clients(folder: Path, class_path: str) -> None:
    """The commands `hdfs dfs`, `yarn application` and `yarn logs`. The first also takes s3a:// paths."""
    folder.mkdir(exist_ok=True)
    start = shlex.join(["exec", "java", *_JAVA_FLAGS, "-cp", ":".join([class_path, *jars(S3_JARS)])])
    for name, commands in _CLIENTS.items():
        cases = "".join(f'{word}) {start} org.apache.hadoop.{main} "${{@:2}}" ;;\n' for word, main in commands.items())
        (folder / name).write_text(f'#!/usr/bin/env bash\ncase "$1" in\n{cases}*) exit 2 ;;\nesac\n')
        (folder / name).chmod(0o755)
