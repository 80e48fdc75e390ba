"""The Spark session: started when first needed, quiet, sized from the machine, and on loopback when local."""

import logging
import os
import re
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sparkfsm.errors import InputError
from sparkfsm.spark import java
from sparkfsm.spark.files import Files, LocalFiles, is_remote
from sparkfsm.system import machine
from sparkfsm.system.cache import cache_folder
from sparkfsm.system.progress import Count

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_DELTA = {
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
}
_CONTEXT = {
    "spark.app.name": "sparkfsm",
    "spark.python.daemon.module": "sparkfsm.worker",
    "spark.driver.maxResultSize": "0",
    "spark.log.level": "WARN",  # or a scheduler's log hides each line of progress among hundreds
    "spark.ui.showConsoleProgress": "false",
    "spark.shuffle.sort.bypassMergeThreshold": "8",  # or each task writes a file for each task after it
    "spark.rdd.compress": "false",
    # With these two, RDDs and DataFrames share their Python workers.
    "spark.sql.artifact.isolation.enabled": "false",
    "spark.executorEnv.SPARK_SIMPLIFIED_TRACEBACK": "1",
}
_ONE_MACHINE = {
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.host": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.python.unix.domain.socket.enabled": "true",
    "spark.python.unix.domain.socket.dir": "/tmp",  # a socket's path has at most 104 bytes
    "spark.shuffle.compress": "false",
    "spark.locality.wait": "0",
    "spark.memory.fraction": "0.35",  # results for the driver share this heap, and a spill goes to the page cache
}
# Rows hold whole images and clusters, so batches are counted in a few rows, and nothing gains from compression.
_SQL = {
    "spark.sql.adaptive.enabled": "false",
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.maxPlanStringLength": "1024",
    "spark.sql.parquet.columnarReaderBatchSize": "16",
    "spark.sql.inMemoryColumnarStorage.batchSize": "4",
    "spark.sql.inMemoryColumnarStorage.compressed": "false",
    "spark.sql.execution.arrow.maxBytesPerBatch": str(16 * 2**20),
    "spark.sql.files.maxPartitionBytes": str(64 * 2**20),
    "spark.sql.files.minPartitionNum": "64",  # Spark's own choice is the cores that happen to be there
    "spark.sql.shuffle.partitions": "16",  # of queries; the stages name their own
    "spark.sql.execution.arrow.localRelationThreshold": str(4 * 2**20),  # more would travel inside the plan
    "spark.sql.sources.parallelPartitionDiscovery.threshold": "10000",
    "spark.sql.sources.parallelPartitionDiscovery.parallelism": "8",  # or cleaning a table takes 10,000 tasks
    "spark.databricks.delta.snapshotPartitions": "1",
    "spark.databricks.delta.writeChecksumFile.enabled": "false",
    "spark.databricks.delta.stats.collect": "false",
    "spark.databricks.delta.retentionDurationCheck.enabled": "false",
    # It refuses any but the last version of a table that is a week old. We look at the files instead.
    "spark.databricks.delta.vacuum.enforceTimeTravelWithinDeletedFileRetentionDuration": "false",
    "parquet.block.size": str(32 * 2**20),
    "parquet.enable.dictionary": "false",
    "parquet.page.size.row.check.min": "1",
    "parquet.statistics.truncate.length": "32",
}
# Spark can hang for good if one of its own threads runs out of memory, so the JVM ends instead.
_JVM_FLAGS = "-XX:+UseParallelGC -XX:TieredStopAtLevel=1 -XX:-UsePerfData -XX:+ExitOnOutOfMemoryError"
_JVM_FLAGS += " -Duser.language=en -Duser.country=US"
_TASK_ATTEMPTS = 3


def spark_config() -> dict[str, str]:
    """What a session of the caller's own needs."""
    return {**_DELTA, "spark.jars": ",".join(java.jars()), "spark.driver.maxResultSize": "0"}


def check_master(master: str) -> None:
    kinds = r"local(\[(\*|[1-9]\d*)(,\s*\d+)?\])?|local-cluster\[\d+,\s*\d+,\s*\d+\]|yarn|(spark|k8s)://.+"
    if not re.fullmatch(kinds, master):
        raise InputError(f"--master is {master!r}, but must be local[N], spark://HOST:PORT, yarn or k8s://URL.")


class Engine:
    """Under spark-submit, or given a caller's session, it joins what is there."""

    def __init__(self, spark: "SparkSession | None" = None) -> None:
        self._callers = spark
        self._master: str | None = None
        self._settings: dict[str, str] = {}
        self._spark: SparkSession | None = None
        self._owned: SparkSession | None = None
        self._hadoop: Files | None = None
        self.log_path: Path | None = None
        self.settings: dict[str, str] = {}  # of the running session

    def configure(self, master: str | None, settings: Mapping[str, str]) -> None:
        """For a session that is yet to be started."""
        if master:
            check_master(master)
        self._master, self._settings = master, dict(settings)

    @property
    def started(self) -> bool:
        return self._spark is not None

    @property
    def spark(self) -> "SparkSession":
        return self._spark or self.start()

    def start(self, meanwhile: Callable[[], object] = object) -> "SparkSession":
        """`meanwhile` runs beside the JVM's start, which leaves a core idle."""
        from pyspark.sql import SparkSession

        shared = self._callers or SparkSession._instantiatedSession
        if shared is None:
            beside = threading.Timer(0.3, meanwhile)
            beside.daemon = True
            beside.start()
            shared = self._owned = self._create()
            beside.join()
            if threading.current_thread() is threading.main_thread():
                # pycolmap, once imported, would answer a scheduler's SIGTERM with a stack dump.
                signal.signal(signal.SIGTERM, signal.getsignal(signal.SIGTERM) or signal.SIG_DFL)
        elif "DeltaSparkSessionExtension" not in (shared.conf.get("spark.sql.extensions", None) or ""):
            raise InputError("This SparkSession has no Delta. Build it with .config(map=sparkfsm.spark_config()).")
        self.settings = dict(shared.sparkContext.getConf().getAll())
        # A session of our own leaves the caller's settings and views alone.
        self._spark = shared.newSession()
        for key, value in _SQL.items():
            self._spark.conf.set(key, self._settings.get(key, value))
        return self._spark

    def local_scratch(self) -> str | None:
        """A folder that ends with the session, if that is our own and runs on this machine alone."""
        context = self._owned.sparkContext if self._owned else None
        return context._temp_dir if context and str(context.master).startswith("local[") else None

    def running_step(self) -> Count | None:
        """The tasks of the largest Spark stage that is running."""
        with suppress(Exception):  # none is, or the session has ended
            tracker = self._spark.sparkContext._jsc.statusTracker()  # type: ignore[union-attr]
            step = max(map(tracker.getStageInfo, tracker.getActiveStageIds()), key=lambda each: each.numTasks())
            done, started = step.numCompletedTasks(), time.monotonic() - time.time() + step.submissionTime() / 1000
            return Count(lambda: done, step.numTasks(), "tasks", started)
        return None

    def files(self, path: str) -> Files:
        if not is_remote(path):
            return LocalFiles()
        if self._hadoop is None:
            from sparkfsm.spark.hadoop import HadoopFiles

            self._hadoop = HadoopFiles(self.spark.sparkContext)
        return self._hadoop

    def stop(self) -> None:
        if self._owned is not None:
            self._owned.stop()
        self._owned = self._spark = self._hadoop = None

    def _create(self) -> "SparkSession":
        from pyspark import SparkConf, SparkContext
        from pyspark.sql import SparkSession

        for logger in "py4j", "SQLQueryContextLogger", "DataFrameQueryContextLogger":
            logging.getLogger(logger).disabled = True
        submitted = "PYSPARK_GATEWAY_PORT" in os.environ
        if self.log_path:
            self.log_path.parent.mkdir(parents=True, exist_ok=True)
            self.log_path.touch()
        if submitted:
            SparkContext._ensure_initialized()
        given = (dict(SparkConf().getAll()) if submitted else {}) | self._settings
        master = self._master or given.get("spark.master") or f"local[{machine.usable_cores()}]"
        settings = _settings_for(master, given)
        # Spark would make this folder in the current one. Nothing is stored in it.
        settings.setdefault("spark.sql.warehouse.dir", cache_folder("warehouse").as_uri())
        if not submitted and SparkContext._gateway is None:
            self._launch(settings)
        if not _has_delta(SparkContext._jvm):
            loader = SparkContext._jvm.Thread.currentThread().getContextClassLoader()  # type: ignore[union-attr]
            for jar in java.jars():
                loader.addURL(SparkContext._jvm.java.io.File(jar).toURI().toURL())  # type: ignore[union-attr]
            settings["spark.jars"] = ",".join(filter(None, [given.get("spark.jars"), *java.jars()]))
        # pyspark takes the executors' Python from this variable alone, and only spark-submit sets it.
        os.environ["PYSPARK_PYTHON"] = given.get("spark.pyspark.python") or os.getenv("PYSPARK_PYTHON", sys.executable)
        handler = signal.getsignal(signal.SIGINT)
        spark = SparkSession.builder.config(map=dict(settings)).getOrCreate()
        if threading.current_thread() is threading.main_thread():
            # Spark's own handler calls the JVM from within a call to the JVM. Stopping cancels the jobs anyway.
            signal.signal(signal.SIGINT, handler)
        # It would print a traceback if the JVM dies, before the message that says why.
        spark.sparkContext._accumulatorServer.handle_error = lambda *_: None  # type: ignore[method-assign]
        # It would warn of every plan that maxPlanStringLength cuts short.
        log4j = spark.sparkContext._jvm.org.apache.logging.log4j  # type: ignore[union-attr]
        log4j.core.config.Configurator.setLevel("org.apache.spark.sql.catalyst.util.StringUtils", "ERROR")
        return spark

    def _launch(self, settings: dict[str, str]) -> None:
        """Starts the JVM with its output in the log."""
        from pyspark import SparkConf, SparkContext
        from pyspark.java_gateway import launch_gateway

        java.use_utf8_paths()
        java.check_java()
        if not settings["spark.master"].startswith("local["):
            _prepend(settings, "spark.jars", ",", *java.jars())
        _prepend(settings, "spark.driver.extraClassPath", os.pathsep, *java.jars())
        _prepend(settings, "spark.driver.extraJavaOptions", " ", _JVM_FLAGS)
        cores = re.match(r"local\[(\d+)", settings["spark.master"])
        settings.setdefault(
            "spark.driver.memory", f"{machine.heap_mb(int(cores[1]) if cores else machine.usable_cores())}m"
        )
        if settings["spark.master"].startswith("local"):
            os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        os.environ.setdefault("MALLOC_ARENA_MAX", "2")  # or glibc keeps freed memory for each of the JVM's threads
        os.environ.setdefault("SPARK_SCALA_VERSION", "2.13")
        os.environ.setdefault("SPARK_HOME", str(java.spark_home()))
        with open(self.log_path or os.devnull, "ab") as log:
            try:
                conf = SparkConf(loadDefaults=False).setAll(list(settings.items()))
                gateway = launch_gateway(conf, {"stdout": log, "stderr": subprocess.STDOUT})
            except RuntimeError:
                lines = self.log_path.read_text(errors="replace").splitlines() if self.log_path else []
                last = " ".join([line for line in lines if not line.startswith("\t")][-2:])
                raise InputError(f"Spark did not start. Check the memory and --conf. Java said: {last}") from None
        SparkContext._ensure_initialized(gateway=gateway)


def _settings_for(master: str, given: dict[str, str]) -> dict[str, str]:
    # Local mode gives a task one attempt unless the master says otherwise.
    if local := re.fullmatch(r"local(?:\[(\*|\d+)\])?", master):
        master = f"local[{machine.usable_cores() if local[1] == '*' else local[1] or 1},{_TASK_ATTEMPTS}]"
    settings = _CONTEXT | _DELTA | (_ONE_MACHINE if master.startswith("local") else {}) | given
    if _DELTA["spark.sql.extensions"] not in settings["spark.sql.extensions"]:
        _prepend(settings, "spark.sql.extensions", ",", _DELTA["spark.sql.extensions"])
    if master.startswith("local-cluster"):
        settings.setdefault("spark.executor.memory", master.rstrip("]").split(",")[2].strip() + "m")
        settings.setdefault("spark.executor.extraJavaOptions", _JVM_FLAGS)
    return settings | {"spark.master": master}


def _prepend(settings: dict[str, str], key: str, separator: str, *values: str) -> None:
    settings[key] = separator.join(filter(None, [*values, settings.get(key)]))


def _has_delta(jvm: Any) -> bool:
    return (
        jvm.Thread.currentThread().getContextClassLoader().getResource("io/delta/tables/DeltaTable.class") is not None
    )
