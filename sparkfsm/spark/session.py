"""The Spark session: started when first needed, quiet, sized from the machine, and on loopback when local."""

import atexit
import logging
import os
import re
import signal
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sparkfsm.errors import InputError
from sparkfsm.spark import early_daemon, java
from sparkfsm.spark.class_archive import ClassArchive
from sparkfsm.spark.closed import check_secret, closed_settings, for_launch, private_temporary_flag
from sparkfsm.spark.defaults import DELTA, JVM_FLAGS, SQL, check_master, prepend, settings_for
from sparkfsm.spark.files import Files, LocalFiles, Store, is_remote, store_of
from sparkfsm.spark.jars import S3_JARS, jars
from sparkfsm.spark.own_files import OwnFiles
from sparkfsm.system import machine
from sparkfsm.system.cache import cache_folder
from sparkfsm.system.progress import Count
from sparkfsm.system.signals import stops_deferred

if TYPE_CHECKING:
    from pyspark import SparkContext
    from pyspark.sql import SparkSession

_JVM_EXIT_S = 10
_late_jars: list[str] = []  # loaded into this process's JVM after its start; each session's executors need them too


def spark_config(master: str | None) -> dict[str, str]:
    """What a session of the caller's own needs."""
    from pyspark import SparkConf, SparkContext

    if _submitted():
        SparkContext._ensure_initialized()
    given = dict(SparkConf().getAll()) if _submitted() else {}
    closed = closed_settings(master or given.get("spark.master", "local"), given)
    needed = {**DELTA, "spark.jars": ",".join(jars()), "spark.driver.maxResultSize": "0"}
    return needed | closed | ({"spark.master": master} if master else {})


class Engine:
    """Under spark-submit, or given a caller's session, it joins what is there."""

    def __init__(self, spark: "SparkSession | None" = None) -> None:
        self._callers = spark
        self._master: str | None = None
        self._settings: dict[str, str] = {}
        self._spark: SparkSession | None = None
        self._context: SparkContext | None = None
        self._owned: SparkContext | None = None
        self._prepared: dict[str, str] | None = None  # the settings of a JVM that has no session yet
        self._archive: ClassArchive | None = None
        self._daemon: early_daemon.EarlyDaemon | None = None
        self._stores: dict[tuple[str, str], Store] = {}
        self.log_path: Path | None = None
        self.settings: dict[str, str] = {}  # of the running session

    def configure(self, master: str | None, settings: Mapping[str, str]) -> None:
        """For a session that is yet to be started."""
        if master:
            check_master(master)
        self._master, self._settings = master, dict(settings)

    @property
    def started(self) -> bool:
        return self._context is not None

    @property
    def is_in_container(self) -> bool:
        """Whether YARN or Kubernetes runs this driver."""
        return self.settings.get("spark.submit.deployMode") == "cluster" or "SPARK_DRIVER_BIND_ADDRESS" in os.environ

    @property
    def context(self) -> "SparkContext":
        return self._context or self.start()

    @property
    def spark(self) -> "SparkSession":
        """For queries; the stages need none. One of our own leaves the caller's settings and views alone."""
        from pyspark.sql import SparkSession

        if self._spark is None:
            jvm: Any = self.context._jvm
            # It would warn of every plan that maxPlanStringLength cuts short.
            quiet = "org.apache.spark.sql.catalyst.util.StringUtils", "ERROR"
            jvm.org.apache.logging.log4j.core.config.Configurator.setLevel(*quiet)
            self._spark = (self._callers or SparkSession.builder.getOrCreate()).newSession()
            for key, value in SQL.items():
                self._spark.conf.set(key, self._settings.get(key, value))
        return self._spark

    def start(self, meanwhile: Callable[[], object] = object) -> "SparkContext":
        """`meanwhile` runs beside the JVM's start, which leaves a core idle."""
        from pyspark import SparkContext
        from pyspark.sql import SparkSession

        session = self._callers or SparkSession._instantiatedSession
        if session and "DeltaSparkSessionExtension" not in (session.conf.get("spark.sql.extensions", None) or ""):
            raise InputError("This SparkSession has no Delta. Build it with .config(map=sparkfsm.spark_config()).")
        context = session.sparkContext if session else SparkContext._active_spark_context
        if context is None:
            beside = threading.Timer(0.3, meanwhile)
            beside.daemon = True
            beside.start()
            context = self._owned = self._create()
            beside.join()
            if threading.current_thread() is threading.main_thread():
                # pycolmap, once imported, would answer a scheduler's SIGTERM with a stack dump.
                signal.signal(signal.SIGTERM, signal.getsignal(signal.SIGTERM) or signal.SIG_DFL)
        self._context, self.settings = context, dict(context.getConf().getAll())
        _send_late_jars(context)
        return context

    def start_if_submitted_to_cluster(self) -> None:
        """YARN fails a driver of its own that makes no session within 100 s, even one that has nothing to do."""
        if _submitted() and self._prepare().get("spark.submit.deployMode") == "cluster":
            self.start()

    def running_step(self) -> Count | None:
        """The tasks of the largest Spark stage that is running."""
        with suppress(Exception):  # none is, or the session has ended
            tracker = self._context._jsc.statusTracker()  # type: ignore[union-attr]
            step = max(map(tracker.getStageInfo, tracker.getActiveStageIds()), key=lambda each: each.numTasks())
            done, started = step.numCompletedTasks(), time.monotonic() - time.time() + step.submissionTime() / 1000
            return Count(lambda: done, step.numTasks(), "tasks", started)
        return None

    def files(self, path: str) -> Files:
        """For reading."""
        return self._store(path)

    def own_files(self, root: str, own_names: str = "") -> OwnFiles:
        """For writing below this folder."""
        return OwnFiles(self._store(root), root, own_names)

    def _store(self, path: str) -> Store:
        """A remote store needs the JVM, but no session, and so takes nothing from a cluster."""
        if not is_remote(path):
            return LocalFiles()
        from sparkfsm.spark.hadoop import HadoopFiles

        if (store := store_of(path)) not in self._stores:
            files = HadoopFiles.like(self._hadoop_configuration(store[0]))
            files.reach(path)
            self._stores[store] = files
        return self._stores[store]

    def cancel(self) -> None:
        """Ends the running jobs. For a signal handler, which may have interrupted a call to the JVM."""

        def cancel_jobs(context: "SparkContext") -> None:
            with suppress(Exception):  # the session has ended
                context.cancelAllJobs()

        if self._owned is not None:
            threading.Thread(target=cancel_jobs, args=(self._owned,), daemon=True).start()

    def stop(self) -> None:
        if self._owned is not None:
            from pyspark.sql import SparkSession

            context: Any = self._owned
            if server := context._accumulatorServer:
                # It looks for the end twice a second, and stopping would wait for that.
                threading.Thread(target=server.shutdown, daemon=True).start()
            context._accumulatorServer = None
            with warnings.catch_warnings():
                # A signal to the whole process group has ended the JVM too.
                warnings.filterwarnings("ignore", "Unable to cleanly shutdown Spark JVM")
                (SparkSession._instantiatedSession or context).stop()
            if self._archive:
                self._archive.make_if_missing(context._jvm.System.getProperty("java.class.path"))
        if self._daemon:
            self._daemon.close()
        self._owned = self._context = self._spark = self._prepared = self._daemon = None
        self._stores = {}

    def _hadoop_configuration(self, scheme: str) -> Any:
        from pyspark import SparkConf, SparkContext

        running = SparkContext._active_spark_context
        settings = {} if running else self._prepare()
        jvm: Any = SparkContext._jvm
        if scheme == "s3a" and not java.has_class(jvm, "org.apache.hadoop.fs.s3a.S3AFileSystem"):
            _late_jars.extend(java.load(jvm, jars(S3_JARS)))
        if running:
            _send_late_jars(running)
            return running._jsc.hadoopConfiguration()
        conf = SparkConf().setAll(list(settings.items()))
        return jvm.org.apache.spark.deploy.SparkHadoopUtil.get().newConfiguration(conf._jconf)

    def _prepare(self) -> dict[str, str]:
        """Starts or joins the JVM, and gives the settings for its session."""
        from pyspark import SparkConf, SparkContext

        if self._prepared is not None:
            return self._prepared
        for logger in "py4j", "SQLQueryContextLogger", "DataFrameQueryContextLogger":
            logging.getLogger(logger).disabled = True
        if _submitted():
            SparkContext._ensure_initialized()
        given = (dict(SparkConf().getAll()) if _submitted() else {}) | self._settings
        settings = settings_for(self._master or given.get("spark.master") or f"local[{machine.usable_cores()}]", given)
        # Spark would make this folder in the current one. Nothing is stored in it.
        settings.setdefault("spark.sql.warehouse.dir", cache_folder("warehouse").as_uri())
        if SparkContext._gateway is None:
            self._launch(settings)
        if not java.has_class(SparkContext._jvm, "io.delta.tables.DeltaTable"):
            prepend(settings, "spark.jars", ",", *java.load(SparkContext._jvm, jars()))
        with_defaults = dict(SparkConf().getAll()) | settings  # only the JVM has read spark-defaults.conf
        check_secret(settings["spark.master"], with_defaults)
        settings |= closed_settings(settings["spark.master"], with_defaults)
        self._prepared = settings
        return settings

    def _create(self) -> "SparkContext":
        from pyspark import SparkConf, SparkContext

        settings = self._prepare()
        if settings["spark.master"] == "yarn":  # Spark would try for a quarter of an hour to put its files there
            self.files(self._hadoop_configuration("").get("fs.defaultFS").rstrip("/") + "/")
        # pyspark takes the executors' Python from this variable alone, and only spark-submit sets it.
        python = settings.get("spark.pyspark.python") or settings.get("spark.executorEnv.PYSPARK_PYTHON")
        os.environ["PYSPARK_PYTHON"] = python or os.getenv("PYSPARK_PYTHON", sys.executable)
        handler = signal.getsignal(signal.SIGINT)
        context = SparkContext(conf=SparkConf().setAll(list(settings.items())))
        if threading.current_thread() is threading.main_thread():
            # Spark's own handler calls the JVM from within a call to the JVM. Stopping cancels the jobs anyway.
            signal.signal(signal.SIGINT, handler)
        # It would print a traceback if the JVM dies, before the message that says why.
        context._accumulatorServer.handle_error = lambda *_: None  # type: ignore[method-assign]
        return context

    def _launch(self, settings: dict[str, str]) -> None:
        """Starts the JVM with its output in the log."""
        from pyspark import SparkConf, SparkContext
        from pyspark.java_gateway import launch_gateway

        java.use_utf8_paths()
        java.check_java()
        if lacking := [jar for jar in jars() if Path(jar).parent != java.spark_home() / "jars"]:
            prepend(settings, "spark.driver.extraClassPath", os.pathsep, *lacking)
            if not settings["spark.master"].startswith("local["):
                prepend(settings, "spark.jars", ",", *lacking)
        self._archive = ClassArchive(settings.get("spark.driver.extraClassPath", ""))
        prepend(
            settings, "spark.driver.extraJavaOptions", " ", JVM_FLAGS, private_temporary_flag(), *self._archive.flags()
        )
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
            if early_daemon.fits(settings):
                self._daemon = early_daemon.EarlyDaemon(log)
            try:
                conf = SparkConf(loadDefaults=False).setAll(list(for_launch(settings).items()))
                # A JVM whose start is cut short would never learn that this process has ended.
                with stops_deferred():
                    gateway = launch_gateway(conf, {"stdout": log, "stderr": subprocess.STDOUT})
                    atexit.register(_end_jvm, gateway)
                    SparkContext._ensure_initialized(gateway=gateway)
            except RuntimeError:
                lines = self.log_path.read_text(errors="replace").splitlines() if self.log_path else []
                last = " ".join([line for line in lines if not line.startswith("\t")][-2:])
                raise InputError(f"Spark did not start. Check the memory and --conf. Java said: {last}") from None


def _end_jvm(gateway: Any) -> None:
    """It ends when its input does. Waiting for that leaves no process behind the command."""
    process: subprocess.Popen[bytes] = gateway.proc
    with stops_deferred():
        gateway.shutdown()  # or py4j would go on freeing Java's objects, and log each failure
        try:
            process.communicate(timeout=_JVM_EXIT_S)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def _send_late_jars(context: "SparkContext") -> None:
    for jar in _late_jars:
        if Path(jar).name not in context._jsc.sc().listJars().mkString():
            context._jsc.addJar(jar)


def _submitted() -> bool:
    return "PYSPARK_GATEWAY_PORT" in os.environ
