"""The driver's JVM and its context: quiet, sized from the machine, and on loopback when local."""

import atexit
import logging
import os
import re
import shlex
import signal
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from pyspark import SparkConf, SparkContext
from pyspark.errors import PySparkRuntimeError
from pyspark.sql import SparkSession

from sparkfsm.errors import InputError
from sparkfsm.spark import internals, java
from sparkfsm.spark.class_archive import ClassArchive
from sparkfsm.spark.closed import check_secret, closed_settings, for_launch, private_temporary_flag
from sparkfsm.spark.defaults import DELTA, JVM_FLAGS, SQL, prepend, settings_for
from sparkfsm.spark.jars import DELTA_CLASS, S3_JARS, jars, lacking_jars
from sparkfsm.spark.storage.delta_kernel import Kernel
from sparkfsm.spark.storage.hadoop import HadoopFiles, replaces_in_one_step, settings_for_pod_role
from sparkfsm.spark.storage.replacing import ReplacingInSteps
from sparkfsm.system import machine
from sparkfsm.system.cache import cache_folder
from sparkfsm.system.files import Store, is_remote, store_of
from sparkfsm.system.signals import stops_deferred

_JVM_EXIT_S = 10  # how long a JVM gets to run its shutdown hooks before it is killed
_HEAD_START_S = 0.3  # Python's imports would hold up the launch of the JVM, so they begin after it
_QUIET_IN_ANY_JVM = {
    "io.delta.kernel": "ERROR",  # It reports each scan, and warns of each table that has no checkpoint yet.
    "org.apache.spark.sql.catalyst.util.StringUtils": "ERROR",  # It warns of each plan that is cut short.
}
_QUIET_IN_OUR_JVM = {
    "": "WARN",  # Otherwise a scheduler's log hides each line of progress among hundreds.
    "org.apache.hadoop.util.NativeCodeLoader": "ERROR",  # Nothing here needs Hadoop's native library.
    "org.apache.spark.SparkConf": "ERROR",  # It warns of our own choice of `spark.local.dir`.
}
# The jars that were loaded into this process's JVM after its start. Each later session's executors need them too.
_late_jars: list[str] = []


def spark_config(master: str | None) -> dict[str, str]:
    """The settings that a session of the caller's own needs."""
    if java.is_submitted():
        internals.join_submitted_jvm()
    given = dict(SparkConf().getAll()) if java.is_submitted() else {}
    chosen = master or given.get("spark.master", "local")
    _keep_local_cluster_on_loopback(chosen)
    needed = {**DELTA, "spark.driver.maxResultSize": "0", "spark.ui.showConsoleProgress": "false"}
    if lacking := lacking_jars(None):
        needed["spark.jars"] = ",".join(lacking)
    return needed | closed_settings(chosen, given) | ({"spark.master": master} if master else {})


class Driver:
    """Starts the JVM and the context, each when it is first needed, or joins those that are running."""

    def __init__(self, master: str | None, settings: Mapping[str, str], log_path: Callable[[], Path | None]) -> None:
        self._master = master
        self._settings = dict(settings)
        self._log_path = log_path
        self.owned: SparkContext | None = None  # the context, if it was started here
        self._session: SparkSession | None = None
        self._prepared: dict[str, str] | None = None  # the settings for that context
        self._archive: ClassArchive | None = None
        self._stores: dict[tuple[str, str], Store] = {}
        self._kernels: dict[str, Kernel] = {}  # by the scheme of the store
        self._warming: list[threading.Thread] = []

    def start(self, callers: SparkSession | None, meanwhile: Callable[[], object]) -> SparkContext:
        """Returns the context of the caller's session or the running one, or else starts one and runs `meanwhile`."""
        session = callers or _running_session()
        if session and not isinstance(session, SparkSession):
            raise InputError("sparkfsm needs RDDs, which Spark Connect lacks. Use spark-submit or a classic session.")
        if session and "DeltaSparkSessionExtension" not in (session.conf.get("spark.sql.extensions", None) or ""):
            raise InputError("This SparkSession has no Delta. Build it with .config(map=sparkfsm.spark_config()).")
        context = session.sparkContext if session else internals.running_context()
        if context is None:
            timer = threading.Timer(_HEAD_START_S, meanwhile)
            timer.daemon = True
            timer.start()
            context = self.owned = self._create()
            timer.join()
            if threading.current_thread() is threading.main_thread():
                # pycolmap, once imported, would answer a scheduler's SIGTERM with a stack dump.
                signal.signal(signal.SIGTERM, signal.getsignal(signal.SIGTERM) or signal.SIG_DFL)
        internals.silence_accumulator_errors(context)
        _send_late_jars(context)
        return context

    def session(self, callers: SparkSession | None) -> SparkSession:
        """The caller's, or the one that `getOrCreate` gives to anyone in this process. The context must be running."""
        self._session = callers or SparkSession.builder.getOrCreate()
        return self._for_large_rows(self._session) if self.owned is not None else self._session

    def private_session(self, session: SparkSession) -> SparkSession:
        """Returns a new session, so that the settings and the views of the given one are left alone."""
        internals.set_log_levels(_QUIET_IN_ANY_JVM)
        return self._for_large_rows(session.newSession())

    def _for_large_rows(self, session: SparkSession) -> SparkSession:
        """Gives the session the SQL settings that suit our tables, whose rows are few and large, and returns it."""
        for key, value in SQL.items():
            session.conf.set(key, self._settings.get(key, value))
        return session

    @property
    def deploy_mode(self) -> str | None:
        return self._prepare().get("spark.submit.deployMode")

    def remote_store(self, path: str) -> Store:
        """Returns the file system of this path. That needs the JVM but no context, and so takes no executor."""
        if (store := store_of(path)) not in self._stores:
            files = HadoopFiles.like(self._hadoop_configuration(store[0]))
            files.reach(path)
            self._stores[store] = files if replaces_in_one_step(path) else ReplacingInSteps(files)
        return self._stores[store]

    def kernel(self, path: str) -> Kernel:
        """Delta Kernel for the store of this path. Like a remote store, it needs the JVM but no context."""
        if (scheme := store_of(path)[0]) not in self._kernels:
            self._kernels[scheme] = Kernel(self._java, lambda: self._hadoop_configuration(scheme))
        return self._kernels[scheme]

    def warm_kernel(self) -> None:
        """Loads Delta Kernel in the background, while the first stage waits for its workers."""
        if self.owned is not None and not any(kernel.is_warm for kernel in self._kernels.values()):
            self._in_background(self.kernel("/").warm_up)

    def warm_workers(self) -> None:
        """Lets the workers of this machine load their libraries while the driver works alone."""

        def run_a_task(context: SparkContext) -> None:
            with suppress(Exception):  # The first real task meets the same failure, and reports it.
                context.parallelize([0], 1).map(int).collect()

        # On a cluster, the task could wait for an executor that the run does not otherwise need.
        if self.owned is not None and str(self.owned.master).startswith("local["):
            self._in_background(partial(run_a_task, self.owned))

    def _in_background(self, work: Callable[[], None]) -> None:
        self._warming.append(threading.Thread(target=work, daemon=True))
        self._warming[-1].start()

    def stop(self) -> None:
        for thread in self._warming:
            thread.join()
        if self.owned is not None:
            internals.stop_accumulators_in_background(self.owned)
            with warnings.catch_warnings():
                # A signal to the whole process group has ended the JVM too.
                warnings.filterwarnings("ignore", "Unable to cleanly shutdown Spark JVM")
                (self._session or self.owned).stop()
            if self._archive:
                self._archive.make_if_missing(internals.jvm().System.getProperty("java.class.path"))

    def _java(self) -> internals.Java:
        """The JVM, with Delta's jars. It is started if need be."""
        if internals.running_context() is None:
            self._prepare()
        elif not java.has_class(internals.jvm(), DELTA_CLASS):
            java.load(internals.jvm(), lacking_jars(internals.jvm()))
        internals.set_log_levels(_QUIET_IN_ANY_JVM)
        return internals.jvm()

    def _hadoop_configuration(self, scheme: str) -> internals.Java:
        running = internals.running_context()
        settings = {} if running else self._prepare()
        if scheme == "s3a" and not java.has_class(internals.jvm(), "org.apache.hadoop.fs.s3a.S3AFileSystem"):
            _late_jars.extend(java.load(internals.jvm(), jars(S3_JARS)))
        if running:
            _send_late_jars(running)
        return internals.hadoop_configuration(settings)

    def _prepare(self) -> dict[str, str]:
        """Starts or joins the JVM, and gives the settings for its context."""
        if self._prepared is not None:
            return self._prepared
        for logger in "py4j", "SQLQueryContextLogger", "DataFrameQueryContextLogger":
            logging.getLogger(logger).disabled = True
        if java.is_submitted():
            internals.join_submitted_jvm()
        given = (dict(SparkConf().getAll()) if java.is_submitted() else {}) | self._settings
        settings = settings_for(self._master or given.get("spark.master") or f"local[{machine.usable_cores()}]", given)
        # Spark would make this folder in the current one. Nothing is stored in it.
        settings.setdefault("spark.sql.warehouse.dir", cache_folder("warehouse").as_uri())
        _keep_local_cluster_on_loopback(settings["spark.master"])
        if internals.jvm() is None:
            self._launch(settings)
        internals.set_log_levels(_QUIET_IN_OUR_JVM)
        if lacking := lacking_jars(internals.jvm()):
            prepend(settings, "spark.jars", ",", *java.load(internals.jvm(), lacking))
        settings |= settings_for_pod_role(settings)
        with_defaults = dict(SparkConf().getAll()) | settings  # only the JVM has read spark-defaults.conf
        check_secret(settings["spark.master"], with_defaults)
        settings |= closed_settings(settings["spark.master"], with_defaults)
        self._prepared = settings
        return settings

    def _create(self) -> SparkContext:
        settings = self._prepare()
        if settings["spark.master"] == "yarn":  # Spark would try for a quarter of an hour to put its files there
            self._reach_default_store()
        # pyspark takes the executors' Python from this variable alone, and only spark-submit sets it.
        python = settings.get("spark.pyspark.python") or settings.get("spark.executorEnv.PYSPARK_PYTHON")
        os.environ["PYSPARK_PYTHON"] = python or os.getenv("PYSPARK_PYTHON", sys.executable)
        handler = signal.getsignal(signal.SIGINT)
        context = SparkContext(conf=SparkConf().setAll(list(settings.items())))
        if threading.current_thread() is threading.main_thread():
            # Spark's own handler calls the JVM from within a call to the JVM. Stopping cancels the jobs anyway.
            signal.signal(signal.SIGINT, handler)
        return context

    def _reach_default_store(self) -> None:
        if is_remote(root := self._hadoop_configuration("").get("fs.defaultFS").rstrip("/") + "/"):
            self.remote_store(root)

    def _launch(self, settings: dict[str, str]) -> None:
        """Starts the JVM with its output in the log."""
        java.use_utf8_paths()
        java.check_java()
        java.check_spark_home()
        if lacking := lacking_jars(None):
            prepend(settings, "spark.driver.extraClassPath", os.pathsep, *lacking)
            if not settings["spark.master"].startswith("local["):
                prepend(settings, "spark.jars", ",", *lacking)
        self._archive = ClassArchive(settings.get("spark.driver.extraClassPath", ""))
        prepend(
            settings, "spark.driver.extraJavaOptions", " ", JVM_FLAGS, private_temporary_flag(), *self._archive.flags()
        )
        if not machine.user_has_account():  # Spark's launcher fails unless Java knows a home folder
            prepend(settings, "spark.driver.extraJavaOptions", " ", shlex.quote(f"-Duser.home={cache_folder('home')}"))
        local = re.match(r"local\[(\d+)", settings["spark.master"])
        cores = int(local[1]) if local else machine.usable_cores()
        settings.setdefault("spark.driver.memory", f"{machine.heap_mb(cores)}m")
        if settings["spark.master"].startswith("local"):
            os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        os.environ.setdefault("MALLOC_ARENA_MAX", "2")  # or glibc keeps freed memory for each of the JVM's threads
        os.environ.setdefault("SPARK_SCALA_VERSION", "2.13")
        os.environ.setdefault("SPARK_HOME", str(java.spark_home()))
        log_path = self._log_path()
        with open(log_path or os.devnull, "ab") as log:
            try:
                # A JVM whose start is cut short would never learn that this process has ended.
                with stops_deferred():
                    atexit.register(_end_jvm, internals.launch_jvm(for_launch(settings), log))
            except RuntimeError:
                lines = log_path.read_text(errors="replace").splitlines() if log_path else []
                last = " ".join([line for line in lines if not line.startswith("\t")][-2:])
                raise InputError(f"Spark did not start. Check the memory and --conf. Java said: {last}") from None
        if not machine.user_has_account():  # Hadoop's own login fails for a user without a name
            users = internals.jvm().org.apache.hadoop.security.UserGroupInformation
            users.setLoginUser(users.createRemoteUser(os.getenv("HADOOP_USER_NAME") or str(os.getuid())))


def _end_jvm(gateway: Any) -> None:
    """The JVM ends when its standard input is closed. Waiting for that leaves no process behind the command."""
    process: subprocess.Popen[bytes] = gateway.proc
    with stops_deferred():
        gateway.shutdown()  # or py4j would go on freeing Java's objects, and log each failure
        try:
            process.communicate(timeout=_JVM_EXIT_S)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def _keep_local_cluster_on_loopback(master: str) -> None:
    if master.startswith("local-cluster") and "SPARK_LOCAL_IP" not in os.environ:
        os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
        if internals.jvm() is not None:
            internals.set_local_address("127.0.0.1")


def _send_late_jars(context: SparkContext) -> None:
    for jar in _late_jars:
        internals.add_jar(context, jar)


def _running_session() -> SparkSession | None:
    try:
        session = SparkSession.active()
    except PySparkRuntimeError:
        return None
    # pyspark remembers a session whose context has been stopped.
    is_stale = isinstance(session, SparkSession) and session.sparkContext is not internals.running_context()
    return None if is_stale else session
