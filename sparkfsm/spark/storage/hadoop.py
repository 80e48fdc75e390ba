"""Files on whatever Hadoop opens.

Spark's own file source skips `_DSC0001.JPG` and reads brackets as patterns, so photos do not go through it. A Python
worker has no way into its executor's JVM, and starts a small one of its own when it first needs a remote file.
"""

import io
import os
import re
import tempfile
import threading
import uuid
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, wait
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from glob import escape, glob
from pathlib import Path
from typing import Any, BinaryIO

from py4j.java_gateway import GatewayParameters, JavaGateway, launch_gateway
from py4j.protocol import Py4JJavaError
from pyspark import SparkFiles

from sparkfsm.errors import InputError
from sparkfsm.spark import internals
from sparkfsm.spark.java import find_java, spark_class_path
from sparkfsm.system.files import Entry, store_of

Settings = tuple[tuple[str, str], ...]
_NO_ANSWER = "the server does not answer. Check its address, that it is up, and that this machine can reach it"
_ERRORS: dict[str, tuple[type[OSError], str]] = {
    "UnknownStoreException|NoSuchBucket": (OSError, "the bucket does not exist"),
    "NoAuthWithAWS|NoAwsCredentials": (
        OSError,
        "no credentials were found. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or see docs/cluster.md",
    ),
    "FileNotFoundException": (FileNotFoundError, "it does not exist"),
    "AccessControlException|AccessDeniedException": (PermissionError, "permission was refused"),
    'No FileSystem for scheme "s3n?"': (OSError, "write s3a:// for S3"),
    "Incomplete HDFS URI": (OSError, "name the namenode, as in hdfs://HOST:PORT/path, or set HADOOP_CONF_DIR"),
    "Connect(ion|Timeout)?Exception|NoRouteToHost|UnknownHost|Unable to execute HTTP|is unreachable": (
        OSError,
        _NO_ANSWER,
    ),
}
_READ_BYTES = 2**18  # the least that is fetched, since each read is a round trip
_FIRST_ANSWER_S = 35  # longer than Hadoop waits for one connection
# Settings for the first contact with a store. By default Hadoop retries for many minutes.
_IMPATIENT = (
    ("ipc.client.connect.max.retries", "1"),
    ("ipc.client.connect.max.retries.on.timeouts", "0"),
    ("dfs.client.failover.max.attempts", "4"),
    ("fs.s3a.attempts.maximum", "1"),
    ("fs.s3a.retry.limit", "1"),
)
# An object appears whole when its upload ends, while a rename is a copy and a delete.
_OBJECT_STORES = "s3a", "s3", "gs"
# The first is YARN's. Kubernetes puts `spark.executor.extraClassPath` in the second.
_CLASS_PATH_VARIABLES = "CLASSPATH", "SPARK_CLASSPATH", "SPARK_DIST_CLASSPATH", "SPARK_EXTRA_CLASSPATH"
_S3_CREDENTIALS = "fs.s3a.aws.credentials.provider"
_WEB_IDENTITY = "software.amazon.awssdk.auth.credentials.WebIdentityTokenFileCredentialsProvider"
_starting = threading.Lock()


def replaces_in_one_step(path: str) -> bool:
    """Whether a file that `HadoopFiles` writes anew on this store is there at every moment."""
    return store_of(path)[0] in ("hdfs", *_OBJECT_STORES)


def settings_for_pod_role(settings: Mapping[str, str]) -> dict[str, str]:
    """Lets S3A use the role of a pod's service account, unless the user has chosen where credentials come from.

    S3A's default chain lacks it, and would go on to the role of the node. It is added only where there is a token,
    since without one it ends the chain with an error.
    """
    if not os.environ.get("AWS_WEB_IDENTITY_TOKEN_FILE"):
        return {}
    configuration = internals.hadoop_configuration(settings)
    if list(configuration.getPropertySources(_S3_CREDENTIALS)) != ["core-default.xml"]:
        return {}
    *given_keys, role_of_node = configuration.getTrimmedStrings(_S3_CREDENTIALS)
    return {f"spark.hadoop.{_S3_CREDENTIALS}": ",".join([*given_keys, _WEB_IDENTITY, role_of_node])}


def _executor_class_path() -> tuple[str, ...]:
    """The jars that the cluster names for the executor, those in Spark's home, and those sent with the job."""
    inherited = (os.environ.get(name, "") for name in _CLASS_PATH_VARIABLES)
    sent = sorted(glob(f"{escape(SparkFiles.getRootDirectory())}/*.jar"))
    return *filter(None, os.pathsep.join(inherited).split(os.pathsep)), spark_class_path(), *sent


@cache
def _worker_jvm(_process_id: int, class_path: tuple[str, ...], user: str) -> Any:
    folders = (entry.removesuffix("*") for entry in class_path if entry.endswith("*"))
    port, token = launch_gateway(
        jarpath=next(jar for folder in folders for jar in glob(f"{escape(folder)}py4j*.jar")),
        classpath=os.pathsep.join(class_path),
        # A container runs as YARN's own user, and acts for the one who submitted.
        javaopts=["-Xmx256m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", f"-DHADOOP_USER_NAME={user}"],
        java_path=find_java(),
        die_on_exit=True,
        enable_auth=True,
    )
    return JavaGateway(gateway_parameters=GatewayParameters(port=port, auth_token=token)).jvm


@cache
def _hadoop(jvm: Any, settings: Settings) -> tuple[Any, Any]:
    """The `org.apache.hadoop.fs` package, and a configuration."""
    configuration = jvm.org.apache.hadoop.conf.Configuration()
    for key, value in settings:
        configuration.set(key, value)
    return jvm.org.apache.hadoop.fs, configuration


@dataclass(frozen=True)
class HadoopFiles:
    user: str
    settings: Settings = field(repr=False)  # they may hold credentials

    @staticmethod
    def like(configuration: Any) -> "HadoopFiles":
        """Returns files that carry the settings which this configuration changes, since an executor may lack them."""
        jvm = internals.jvm()
        jvm.org.apache.hadoop.hdfs.HdfsConfiguration.init()  # or hdfs-site.xml may not have been read yet
        defaults = jvm.org.apache.hadoop.conf.Configuration(False)
        for name in "core-default.xml", "hdfs-default.xml", "yarn-default.xml", "mapred-default.xml":
            defaults.addResource(name)
        changed = jvm.java.util.HashSet(configuration.getPropsWithPrefix("").entrySet())
        changed.removeAll(defaults.getPropsWithPrefix("").entrySet())
        user = jvm.org.apache.hadoop.security.UserGroupInformation.getCurrentUser().getShortUserName()
        return HadoopFiles(user, tuple((entry.getKey(), entry.getValue()) for entry in changed.toArray()))

    def reach(self, path: str) -> None:
        """Raises soon if the store cannot be used. Later calls retry for as long as Hadoop's settings say."""
        uncached = f"fs.{store_of(path)[0]}.impl.disable.cache", "true"
        answer: Future[object] = Future()

        def ask() -> None:
            try:
                answer.set_result(replace(self, settings=(*self.settings, *_IMPATIENT, uncached)).entry(path))
            except Exception as error:
                answer.set_exception(error)

        threading.Thread(target=ask, daemon=True).start()
        if not wait([answer], _FIRST_ANSWER_S).done:
            raise InputError(f"{path}: {_NO_ANSWER} (it was given {_FIRST_ANSWER_S} s).")
        if isinstance(error := answer.exception(), OSError):
            raise InputError(f"{error}.")
        answer.result()

    def _jvm(self) -> Any:
        with _starting:
            return internals.jvm() or _worker_jvm(os.getpid(), _executor_class_path(), self.user)

    @contextmanager
    def _at(self, path: str) -> Iterator[tuple[Any, Any, Any]]:
        """The file system, the path, and the `fs` package. Java's failures become OSError."""
        package, configuration = _hadoop(self._jvm(), self.settings)
        try:
            place = package.Path(path)
            yield place.getFileSystem(configuration), place, package
        except Py4JJavaError as error:
            raise _os_error(path, error.java_exception.toString()) from None
        except internals.ConvertedJavaError as error:  # such as an IllegalArgumentException
            raise _os_error(path, str(error)) from None

    def entry(self, path: str) -> Entry | None:
        with self._at(path) as (system, place, _):
            return _entry(system.getFileStatus(place)) if system.exists(place) else None

    def entries(self, folder: str) -> list[Entry]:
        with self._at(folder) as (system, place, _):
            return [_entry(status) for status in system.listStatus(place)] if system.exists(place) else []

    def read(self, path: str) -> bytes:
        with self.local_copy(path) as copy:
            return copy.read_bytes()

    @contextmanager
    def reading(self, path: str) -> Iterator[BinaryIO]:
        with self._at(path) as (system, place, _):
            stream = system.open(place)
            try:
                yield io.BufferedReader(
                    _Seekable(self._jvm(), stream, system.getFileStatus(place).getLen()), _READ_BYTES
                )
            finally:
                stream.close()

    def delete(self, path: str) -> None:
        with self._at(path) as (system, place, _):
            system.delete(place, True)

    def rename(self, path: str, new_path: str) -> None:
        """On HDFS it replaces in one step. Any other store first deletes the file that is in the way."""
        with self._at(path) as (system, place, package):
            options = package.Options.Rename.values()[:1]  # py4j needs a Java array for variable arguments
            options[0] = package.Options.Rename.OVERWRITE
            system.mkdirs(package.Path(new_path).getParent())
            package.FileUtil.rename(system, place, package.Path(new_path), options)

    def delete_if_empty(self, folder: str) -> None:
        with self._at(folder) as (system, place, _):
            if system.exists(place) and not system.listStatusIterator(place).hasNext():
                system.delete(place, False)

    def is_link(self, path: str) -> bool:
        """Hadoop has its links switched off."""
        return False

    def resolved(self, path: str) -> str:
        with self._at(path) as (system, place, _):
            server = system.getCanonicalServiceName() or store_of(path)[1]  # an address and port, for HDFS
            return f"{store_of(path)[0].lower()}://{server}{system.makeQualified(place).toUri().getPath()}"

    def fingerprint(self, path: str) -> str:
        """Returns the file's size and time of change. A hash of its content would need a download."""
        with self._at(path) as (system, place, _):
            status = system.getFileStatus(place)
            return f"{status.getLen()}:{status.getModificationTime()}"

    @contextmanager
    def writing(self, path: str) -> Iterator[BinaryIO]:
        direct = store_of(path)[0] in _OBJECT_STORES
        first = path if direct else f"{path.rpartition('/')[0]}/.{uuid.uuid4().hex}.part"
        with tempfile.TemporaryDirectory() as folder:
            with open(f"{folder}/file", "wb") as stream:
                yield stream
            with self._at(first) as (system, place, package):
                system.copyFromLocalFile(False, True, package.Path(f"file://{folder}/file"), place)
        if not direct:
            self.rename(first, path)

    @contextmanager
    def local_copy(self, path: str) -> Iterator[Path]:
        with tempfile.TemporaryDirectory() as folder:
            with self._at(path) as (system, place, package):
                system.copyToLocalFile(False, place, package.Path(f"file://{folder}/copy"), True)
            yield Path(folder, "copy")


class _Seekable(io.RawIOBase):
    def __init__(self, jvm: Any, stream: Any, size: int) -> None:
        """Reads a Hadoop input stream of this size as a Python file."""
        self._stream = stream
        self._size = size
        self._at = 0
        self._copy = jvm.org.apache.commons.io.IOUtils.copyLarge
        self._file = jvm.java.io.FileOutputStream

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def readinto(self, buffer: Any) -> int:
        if self._at >= self._size:
            return 0
        self._stream.seek(self._at)
        with tempfile.NamedTemporaryFile() as file:  # py4j would send the bytes as text, many times slower
            sink = self._file(file.name)
            try:
                self._copy(self._stream, sink, 0, min(len(buffer), self._size - self._at))
            finally:
                sink.close()
            count = file.readinto(buffer)
        self._at += count
        return count


def _os_error(path: str, text: str) -> OSError:
    said = re.sub(r"^([\w$]+\.)+|;? For more details see.*", "", text.splitlines()[0]).rstrip(".")
    for pattern, (kind, cause) in _ERRORS.items():
        if re.search(pattern, text):
            return kind(f"{path}: {cause} ({said[:160]})")
    return OSError(f"{path}: {said}")


def _entry(status: Any) -> Entry:
    return Entry(
        status.getPath().getName(), status.isDirectory(), status.getLen(), status.getModificationTime() * 10**6
    )
