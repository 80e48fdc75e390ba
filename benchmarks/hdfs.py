"""HDFS on loopback, from the jar of Hadoop's mini cluster: a namenode and two datanodes, each a process of its own.

`MiniDFSCluster` itself holds them all in one process, where none can be killed alone.
"""

import os
import socket
import subprocess
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from sparkfsm.spark import java
from sparkfsm.system.cache import cache_folder

_JARS = "org.apache.hadoop:hadoop-client-minicluster:3.4.2", "junit:junit:4.13.2", "org.hamcrest:hamcrest-core:1.3"
_PORTS = "namenode.http-address", "datanode.address", "datanode.ipc.address", "datanode.http.address"
_START_S = 180


@dataclass(frozen=True)
class Hdfs:
    environment: dict[str, str]  # with these variables, hdfs:///PATH is on this cluster
    datanode: subprocess.Popen[bytes]

    def shell(self, *arguments: object) -> str:
        """As `hdfs dfs`."""
        command = _java("org.apache.hadoop.fs.FsShell", self.environment["HADOOP_CONF_DIR"])
        return subprocess.run([*command, *map(str, arguments)], check=True, stdout=subprocess.PIPE, text=True).stdout


@contextmanager
def mini_hdfs(folder: Path) -> Iterator[Hdfs]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    # Clients know it by a logical name, as they know a highly available cluster: only their settings resolve that.
    clients = {
        "dfs.nameservices": "mini",
        "dfs.ha.namenodes.mini": "only",
        "dfs.namenode.rpc-address.mini.only": f"127.0.0.1:{port}",
        "dfs.client.failover.proxy.provider.mini": (
            "org.apache.hadoop.hdfs.server.namenode.ha.ConfiguredFailoverProxyProvider"
        ),
        "dfs.replication": "2",
    }
    _write_settings(folder / "client/core-site.xml", {"fs.defaultFS": "hdfs://mini"})
    _write_settings(folder / "client/hdfs-site.xml", clients)
    # Delta's log takes its number of copies from the namenode, not from the client.
    servers = {"fs.defaultFS": f"hdfs://127.0.0.1:{port}", "dfs.replication": "2", "dfs.datanode.hostname": "127.0.0.1"}
    servers |= {f"dfs.{name}": "127.0.0.1:0" for name in _PORTS}
    namenode, first, second = (folder / name for name in ("namenode", "first", "second"))
    for home in namenode, first, second:
        _write_settings(home / "hdfs-site.xml", servers | {"hadoop.tmp.dir": str(home)})
    with _server(namenode, "namenode.NameNode", "-format") as formatting:
        formatting.wait()
    with (
        _server(namenode, "namenode.NameNode"),
        _server(first, "datanode.DataNode") as survivor,
        _server(second, "datanode.DataNode") as victim,
    ):
        for home, datanode in (first, survivor), (second, victim):
            _wait_for(home / "log", "Successfully sent block report", datanode)
        yield Hdfs({"HADOOP_CONF_DIR": str(folder / "client")}, victim)


def _java(main: str, *class_path: object) -> list[str]:
    path = os.pathsep.join(map(str, [*class_path, java.spark_class_path()]))
    flags = "-Xmx512m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-Dorg.apache.logging.log4j.level=INFO"
    return [java.find_java(), *flags, "-cp", path, main]


@contextmanager
def _server(folder: Path, main: str, *arguments: str) -> Iterator[subprocess.Popen[bytes]]:
    jars = cache_folder("hdfs-jars")
    if len(list(jars.glob("*.jar"))) < len(_JARS):
        java.download(_JARS, jars)
    command = [*_java(f"org.apache.hadoop.hdfs.server.{main}", folder, jars / "*"), *arguments]
    with (folder / "log").open("wb") as log, subprocess.Popen(command, cwd=folder, stdout=log, stderr=log) as process:
        try:
            yield process
        finally:
            process.kill()


def _wait_for(path: Path, text: str, server: subprocess.Popen[bytes]) -> None:
    deadline = time.monotonic() + _START_S
    while not (path.exists() and text in path.read_text(errors="replace")):
        if server.poll() is not None or time.monotonic() > deadline:
            raise RuntimeError(f"HDFS did not start. See the files named log under {path.parents[1]}.")
        time.sleep(0.2)


def _write_settings(path: Path, settings: Mapping[str, str]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    lines = (f"<property><name>{name}</name><value>{value}</value></property>" for name, value in settings.items())
    path.write_text(f"<configuration>{''.join(lines)}</configuration>")
