"""The Spark settings that sparkfsm runs with, where the user gives no others."""

import re

from sparkfsm.errors import InputError
from sparkfsm.system import machine

DELTA = {
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
}
_CONTEXT = {
    "spark.app.name": "sparkfsm",
    "spark.python.daemon.module": "sparkfsm.worker",
    "spark.driver.maxResultSize": "0",
    "spark.ui.showConsoleProgress": "false",
    "spark.shuffle.sort.bypassMergeThreshold": "8",  # or each task writes a file for each task after it
    "spark.rdd.compress": "false",
    "spark.executorEnv.SPARK_SIMPLIFIED_TRACEBACK": "1",
}
_ONE_MACHINE = {
    "spark.shuffle.compress": "false",
    "spark.locality.wait": "0",
    "spark.memory.fraction": "0.35",  # results for the driver share this heap, and a spill goes to the page cache
}
# For queries. Rows hold whole images and clusters, so a batch has few rows, and nothing gains from compression.
SQL = {
    "spark.sql.adaptive.enabled": "false",
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.maxPlanStringLength": "1024",
    "spark.sql.parquet.columnarReaderBatchSize": "16",
    "spark.sql.inMemoryColumnarStorage.batchSize": "4",
    "spark.sql.inMemoryColumnarStorage.compressed": "false",
    "spark.sql.execution.arrow.maxBytesPerBatch": str(16 * 2**20),
    "spark.sql.files.maxPartitionBytes": str(64 * 2**20),
    "spark.sql.files.minPartitionNum": "64",
    "spark.sql.shuffle.partitions": "16",
    "spark.sql.sources.parallelPartitionDiscovery.threshold": "10000",
    "spark.databricks.delta.snapshotPartitions": "1",
    # Delta would refuse any but the last version of a table that is a week old. We look at the files instead.
    "spark.databricks.delta.vacuum.enforceTimeTravelWithinDeletedFileRetentionDuration": "false",
}
# Spark can hang for good if one of its own threads runs out of memory, so the JVM ends instead.
JVM_FLAGS = "-XX:+UseParallelGC -XX:TieredStopAtLevel=1 -XX:-UsePerfData -XX:+ExitOnOutOfMemoryError"
JVM_FLAGS += " -Duser.language=en -Duser.country=US"
_TASK_ATTEMPTS = 3  # so that one killed worker does not end a local run


def check_master(master: str) -> None:
    kinds = r"local(\[(\*|[1-9]\d*)(,\s*\d+)?\])?|local-cluster\[\d+,\s*\d+,\s*\d+\]|yarn|(spark|k8s)://.+"
    if not re.fullmatch(kinds, master):
        raise InputError(f"--master is {master!r}, but must be local[N], spark://HOST:PORT, yarn or k8s://URL.")


def settings_for(master: str, given: dict[str, str]) -> dict[str, str]:
    """Returns the default settings for this master, overridden by those that the user has `given`."""
    # Local mode gives a task one attempt unless the master says otherwise.
    if local := re.fullmatch(r"local(?:\[(\*|\d+)\])?", master):
        cores = machine.usable_cores() if local[1] == "*" else (local[1] or 1)
        master = f"local[{cores},{_TASK_ATTEMPTS}]"
    settings = _CONTEXT | DELTA | (_ONE_MACHINE if master.startswith("local") else {}) | given
    if DELTA["spark.sql.extensions"] not in settings["spark.sql.extensions"]:
        prepend(settings, "spark.sql.extensions", ",", DELTA["spark.sql.extensions"])
    if master.startswith("local-cluster"):
        settings.setdefault("spark.executor.memory", master.rstrip("]").split(",")[2].strip() + "m")
        settings.setdefault("spark.executor.extraJavaOptions", JVM_FLAGS)
    if master.startswith("spark:") and (class_path := settings.get("spark.executor.extraClassPath")):
        # YARN and Kubernetes name it in a variable of their own, where a Python worker's JVM finds it.
        settings.setdefault("spark.executorEnv.SPARK_EXTRA_CLASSPATH", class_path)
    return settings | {"spark.master": master}


def prepend(settings: dict[str, str], key: str, separator: str, *values: str) -> None:
    """Puts the values at the front of a setting that is a list."""
    settings[key] = separator.join(filter(None, [*values, settings.get(key)]))
