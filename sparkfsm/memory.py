"""Tells which process ran out of memory, and what cures that in the stage where it happened."""

import math
import re
from collections.abc import Mapping

from sparkfsm.config import mebibytes
from sparkfsm.errors import RESUME, SparkfsmError
from sparkfsm.options import Options

_JAVA = r"OutOfMemory(Error|Exception)|SparkOutOfMemory|INVALID_(DRIVER|EXECUTOR)_MEMORY|exit(ed with)? code:? 52\b"
_PYTHON = r"\bMemoryError|ArrayMemoryError|bad_alloc|Insufficient memory|Cannot allocate memory|failed to map segment"
_KILLED = r"Python worker exited unexpectedly|exceeding (physical )?memory limits|OOMKilled|exit(ed with)? code:? 137\b"
_JVM_GONE = r"Py4JNetworkError|Py4JError|Answer from Java side is empty|ConnectionRefusedError"
_ON_EXECUTOR = r"Lost task|ExecutorLostFailure|PythonException|from the Python worker"


def out_of_memory(text: str, log: str, stage: str, options: Options, spark: Mapping[str, str]) -> SparkfsmError | None:
    """From the text of a stage's error, what Spark logged meanwhile, and Spark's settings. None for another cause."""
    local, on_executor = spark.get("spark.master", "local[").startswith("local["), re.search(_ON_EXECUTOR, text)
    smaller = _smaller_work(stage, options)
    if re.search(_PYTHON, text) and not on_executor:
        cause, cures = "The driver's Python ran out of memory", [*smaller, "use a machine with more memory"]
    elif re.search(_JAVA, text) or (re.search(_JAVA, log) and not re.search(_PYTHON, text)):
        process = "executor" if on_executor and not local else "driver"
        cause, cures = f"Spark's {process} ran out of memory", [_more(spark, f"spark.{process}.memory")]
        cures += smaller if stage == "adjust" else []
    elif re.search(f"{_PYTHON}|{_KILLED}", text):
        surely = "ran out of memory" if re.search(_PYTHON, text) else "was killed, as one is that runs out of memory"
        cause, cures = f"A Python worker {surely}", [_more_for_workers(spark, local), *smaller]
    elif re.search(_JVM_GONE, text):
        cause, cures = "Spark's driver was killed, as it is when the machine runs out of memory", [_ONE_AT_A_TIME]
    else:
        return None
    cure = ", or ".join(cures)
    return SparkfsmError(f"{cause} in the stage {stage}. {cure[0].upper()}{cure[1:]}. {RESUME}")


_ONE_AT_A_TIME = "run one task at a time with --master 'local[1]'"


def _more(spark: Mapping[str, str], key: str) -> str:
    return f"give it more with --conf {key}={max(2, math.ceil(2 * mebibytes(spark.get(key, '1g')) / 1024))}g"


def _more_for_workers(spark: Mapping[str, str], local: bool) -> str:
    if "spark.executor.pyspark.memory" in spark:
        return _more(spark, "spark.executor.pyspark.memory")
    return _ONE_AT_A_TIME if local else _more(spark, "spark.executor.memoryOverhead")


def _smaller_work(stage: str, options: Options) -> list[str]:
    """The option that this stage's memory grows with."""
    if stage == "adjust" and (options.adjust.solver, options.adjust.metric) != ("admm", "diagonal"):
        return ["take the leanest solver with --set adjust.solver=admm --set adjust.metric=diagonal"]
    sizes = {
        "features": ("features.max_size_px", options.features.max_size_px, 200),
        "matches": ("features.max_count", options.features.max_count, 100),
        "tracks": ("tracks.images_per_task", options.tracks.images_per_task, 1),
        **dict.fromkeys(("local", "triangulate", "adjust"), ("clusters.max_size", options.clusters.max_size, 4)),
    }
    name, value, least = sizes.get(stage, ("", 0, 0))
    return [f"make the tasks smaller with --set {name}={max(value // 2, least)}"] if value > least else []
