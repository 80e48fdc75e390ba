"""Files on whatever Hadoop opens.

Spark's own file source skips `_DSC0001.JPG` and reads brackets as patterns, so photos do not go through it. A Python
worker has no way into its executor's JVM, and starts a small one of its own when it first needs a remote file.
"""

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

from py4j.java_gateway import GatewayParameters, JavaGateway, launch_gateway
from py4j.protocol import Py4JJavaError
from pyspark import SparkContext

from sparkfsm.spark.files import Entry
from sparkfsm.spark.java import find_java, spark_class_path

_ERRORS: dict[str, type[OSError]] = {
    "FileNotFoundException": FileNotFoundError,
    "AccessControlException": PermissionError,
    "AccessDeniedException": PermissionError,
}


@cache
def _worker_jvm(_process_id: int) -> Any:
    class_path = [spark_class_path(), *(os.environ.get(name) for name in ("SPARK_DIST_CLASSPATH", "CLASSPATH"))]
    jar = next(Path(spark_class_path()).parent.glob("py4j*.jar"))
    port, token = launch_gateway(
        jarpath=str(jar),
        classpath=os.pathsep.join(filter(None, class_path)),
        javaopts=["-Xmx256m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"],
        java_path=find_java(),
        die_on_exit=True,
        enable_auth=True,
    )
    return JavaGateway(gateway_parameters=GatewayParameters(port=port, auth_token=token)).jvm


@cache
def _hadoop(process_id: int, settings: tuple[tuple[str, str], ...]) -> tuple[Any, Any]:
    """The `org.apache.hadoop.fs` package, and a configuration."""
    hadoop = (SparkContext._jvm or _worker_jvm(process_id)).org.apache.hadoop
    configuration = hadoop.conf.Configuration()
    for key, value in settings:
        configuration.set(key, value)
    return hadoop.fs, configuration


class HadoopFiles:
    def __init__(self, context: Any) -> None:
        """Takes along what the driver's configuration changes, since an executor may have no files of settings."""
        context._jvm.org.apache.hadoop.hdfs.HdfsConfiguration.init()  # or hdfs-site.xml may not have been read yet
        ours = context._jsc.hadoopConfiguration().getPropsWithPrefix("")
        defaults = context._jvm.org.apache.hadoop.conf.Configuration(False)
        defaults.addResource("core-default.xml")
        changed = context._jvm.java.util.HashSet(ours.entrySet())
        changed.removeAll(defaults.getPropsWithPrefix("").entrySet())
        self._settings = tuple((entry.getKey(), entry.getValue()) for entry in changed.toArray())

    @contextmanager
    def _at(self, path: str) -> Iterator[tuple[Any, Any, Any]]:
        """The file system, the path, and the `fs` package. Java's failures become OSError."""
        package, configuration = _hadoop(os.getpid(), self._settings)
        try:
            place = package.Path(path)
            yield place.getFileSystem(configuration), place, package
        except Py4JJavaError as error:
            cause = str(error.java_exception.toString()).splitlines()[0]
            kind = next((kind for name, kind in _ERRORS.items() if name in cause), OSError)
            raise kind(f"{path}: {cause}") from None

    def entry(self, path: str) -> Entry | None:
        with self._at(path) as (system, place, _):
            return _entry(system.getFileStatus(place)) if system.exists(place) else None

    def entries(self, folder: str) -> list[Entry]:
        with self._at(folder) as (system, place, _):
            return [_entry(status) for status in system.listStatus(place)] if system.exists(place) else []

    def read(self, path: str) -> bytes:
        with self.local_copy(path) as copy:
            return copy.read_bytes()

    def delete(self, path: str) -> None:
        with self._at(path) as (system, place, _):
            system.delete(place, True)

    def rename(self, path: str, new_path: str) -> None:
        """On HDFS it replaces in one step, so a kill cannot leave a workspace without its manifest."""
        with self._at(path) as (system, place, package):
            options = package.Options.Rename.values()[:1]  # py4j needs a Java array for variable arguments
            options[0] = package.Options.Rename.OVERWRITE
            package.FileUtil.rename(system, place, package.Path(new_path), options)

    @contextmanager
    def writing(self, path: str) -> Iterator[BinaryIO]:
        partial = f"{path.rpartition('/')[0]}/.{uuid.uuid4().hex}.part"
        with tempfile.TemporaryDirectory() as folder:
            with open(f"{folder}/file", "wb") as stream:
                yield stream
            with self._at(partial) as (system, place, package):
                system.copyFromLocalFile(False, True, package.Path(f"file://{folder}/file"), place)
        self.rename(partial, path)

    @contextmanager
    def local_copy(self, path: str) -> Iterator[Path]:
        with tempfile.TemporaryDirectory() as folder:
            with self._at(path) as (system, place, package):
                system.copyToLocalFile(False, place, package.Path(f"file://{folder}/copy"), True)
            yield Path(folder, "copy")


def _entry(status: Any) -> Entry:
    return Entry(
        status.getPath().getName(), status.isDirectory(), status.getLen(), status.getModificationTime() * 10**6
    )
