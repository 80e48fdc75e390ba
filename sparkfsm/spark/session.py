"""Spark as the rest of sparkfsm sees it. It imports pyspark late, so that bad input is refused at once."""

import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from sparkfsm.spark import java
from sparkfsm.spark.defaults import check_master
from sparkfsm.system.files import Files, LocalFiles, Store, is_remote
from sparkfsm.system.own_files import OwnFiles
from sparkfsm.system.progress import Count

if TYPE_CHECKING:
    from pyspark import SparkContext
    from pyspark.sql import SparkSession

    from sparkfsm.spark.driver import Driver
    from sparkfsm.spark.storage.delta_kernel import Kernel


class Engine:
    """Starts Spark when it is first needed. Under spark-submit, or given a caller's session, it joins that."""

    def __init__(self, spark: "SparkSession | None" = None) -> None:
        self._callers = spark
        self._master: str | None = None
        self._settings: dict[str, str] = {}
        self._spark: SparkSession | None = None
        self._private_spark: SparkSession | None = None
        self._context: SparkContext | None = None
        self._made_driver: Driver | None = None
        self._step_starts: dict[int, float] = {}  # when each Spark stage was first seen running
        self.log_path: Path | None = None
        self.settings: dict[str, str] = {}  # of the running context

    def configure(self, master: str | None, settings: Mapping[str, str]) -> None:
        """Sets what Spark is started with, if this engine starts it."""
        if master:
            check_master(master)
        self._master = master
        self._settings = dict(settings)

    @property
    def started(self) -> bool:
        return self._context is not None

    @property
    def is_in_container(self) -> bool:
        """Whether YARN or Kubernetes runs this driver."""
        return self.settings.get("spark.submit.deployMode") == "cluster" or "SPARK_DRIVER_BIND_ADDRESS" in os.environ

    @property
    def _driver(self) -> "Driver":
        from sparkfsm.spark.driver import Driver

        if self._made_driver is None:
            self._made_driver = Driver(self._master, self._settings, lambda: self.log_path)
        return self._made_driver

    @property
    def context(self) -> "SparkContext":
        return self._context or self.start()

    @property
    def spark(self) -> "SparkSession":
        """The session of the data frames that a caller gets. The stages need none."""
        if self._spark is None:
            if not self.started:
                self.start()
            self._spark = self._driver.session(self._callers)
        return self._spark

    @property
    def private_spark(self) -> "SparkSession":
        """The session that opens tables and checks queries, with settings and views of our own."""
        if self._private_spark is None:
            self._private_spark = self._driver.private_session(self.spark)
        return self._private_spark

    @contextmanager
    def job_description(self, text: str) -> Iterator[None]:
        """Names the jobs of the block in Spark's pages, and then gives the caller's own description back."""
        context = self.context
        earlier = context.getLocalProperty("spark.job.description")
        context.setJobDescription(text)
        try:
            yield
        finally:
            with suppress(Exception):  # The JVM is gone, and the failure that led here says why.
                context.setJobDescription(earlier)  # type: ignore[arg-type]

    def start(self, meanwhile: Callable[[], object] = object) -> "SparkContext":
        """Starts or joins Spark, and returns its context. `meanwhile` runs while a new JVM starts on another core."""
        self._context = self._driver.start(self._callers, meanwhile)
        self.settings = dict(self._context.getConf().getAll())
        return self._context

    def start_if_submitted_to_cluster(self) -> None:
        """Starts the context at once in cluster mode, where YARN fails a driver that makes none within 100 s."""
        if java.is_submitted() and self._driver.deploy_mode == "cluster":
            self.start()

    def running_step(self) -> Count | None:
        """Returns the count of tasks of the largest Spark stage that is running, or None if none is."""
        with suppress(Exception):  # none is, or the session has ended
            tracker = self._context.statusTracker()  # type: ignore[union-attr]
            steps = filter(None, map(tracker.getStageInfo, tracker.getActiveStageIds()))
            step = max(steps, key=lambda each: each.numTasks)
            started = self._step_starts.setdefault(step.stageId, time.monotonic())
            return Count(lambda: step.numCompletedTasks, step.numTasks, "tasks", started)
        return None

    def files(self, path: str) -> Files:
        """The store of this path, for reading."""
        return self._store(path)

    def own_files(self, root: str, own_names: str = "") -> OwnFiles:
        """The store of this folder, for writing below it."""
        return OwnFiles(self._store(root), root, own_names)

    def _store(self, path: str) -> Store:
        return self._driver.remote_store(path) if is_remote(path) else LocalFiles()

    def kernel(self, path: str) -> "Kernel":
        """Delta Kernel for the store of this path."""
        return self._driver.kernel(path)

    def warm_kernel(self) -> None:
        self._driver.warm_kernel()

    def warm_workers(self) -> None:
        self._driver.warm_workers()

    def cancel(self) -> None:
        """Ends the running jobs from another thread, since a signal may have interrupted a call to the JVM."""

        def cancel_jobs(context: "SparkContext") -> None:
            with suppress(Exception):  # the context has ended
                context.cancelAllJobs()

        if self._made_driver and self._made_driver.owned:
            threading.Thread(target=cancel_jobs, args=(self._made_driver.owned,), daemon=True).start()

    def stop(self) -> None:
        """Stops a context that this engine started. The engine can start another afterwards."""
        if self._made_driver:
            self._made_driver.stop()
        self._made_driver = self._context = self._spark = self._private_spark = None
        self._step_starts = {}
