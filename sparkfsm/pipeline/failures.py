"""Turns whatever went wrong, in Python or Java, into one paragraph with the cause and the cure."""

import errno
import math
import re
from collections.abc import Mapping

from sparkfsm.errors import RESUME, InputError, SparkfsmError
from sparkfsm.options import Options
from sparkfsm.spark.java import exceptions_in
from sparkfsm.store.option_values import mebibytes

# What the text of an error holds for each way of running out of memory.
_JAVA = r"OutOfMemory(Error|Exception)|SparkOutOfMemory|INVALID_(DRIVER|EXECUTOR)_MEMORY|exit(ed with)? code:? 52\b"
_PYTHON = r"\bMemoryError|ArrayMemoryError|bad_alloc|Insufficient memory|Cannot allocate memory|failed to map segment"
_KILLED = r"Python worker exited unexpectedly|exceeding (physical )?memory limits|OOMKilled|exit(ed with)? code:? 137\b"
_JVM_GONE = r"Py4JNetworkError|Py4JError|Answer from Java side is empty|ConnectionRefusedError"
# A JVM that is alive, but whose jars lack a class or a method, also answers with a Py4JError.
_OTHER_JARS = r"(Method|Constructor) .* does not exist|\S+ does not exist in the JVM|'JavaPackage' object is not .*"
_ON_EXECUTOR = r"Lost task|ExecutorLostFailure|PythonException|from the Python worker"
_ONE_AT_A_TIME = "run one task at a time with --master 'local[1]'"
_CAUSES = {
    r"No space left on device|Disk quota exceeded|DSQuotaExceeded": (
        "The disk is full. Make room for the workspace, and for Spark's scratch files (SPARK_LOCAL_DIRS, else /tmp)."
    ),
    r"Too many open files": "Too many files are open. Raise the limit, with `ulimit -n 4096`.",
    r"No module named '?sparkfsm": "The executors' Python has no sparkfsm. See docs/cluster.md.",
}


def error_text(error: Exception) -> str:
    try:
        return f"{type(error).__name__}: {error}"
    except Exception:  # the text of a Java error comes from a JVM that may be gone
        return "Py4JNetworkError"


def explain(error: Exception, log: str | None) -> SparkfsmError:
    """Returns the error to show for any exception. `log` is the path of Spark's log, if there is one."""
    if isinstance(error, SparkfsmError):
        return error
    text = error_text(error)
    if lack := out_of_memory(text, "", "", Options(), {}):
        return lack
    for pattern, cause in _CAUSES.items():
        if re.search(pattern, text):
            return SparkfsmError(f"{cause} {RESUME}")
    if isinstance(error, OSError) and error.errno != errno.EPIPE:
        return InputError(f"{error.filename}: {error.strerror}." if error.filename else f"{error}.")
    if gone := re.search(r"FAILED_READ_FILE.FILE_NOT_EXIST\].* file (\S+)\. ", text):
        return InputError(f"{gone[1]} is gone. `sparkfsm clean` and VACUUM delete the files of a table's old versions.")
    if lacking := re.search(_OTHER_JARS, text):
        return InputError(f"Spark has jars that sparkfsm cannot use; docs/cluster.md names the releases. {lacking[0]}.")
    details = f" The details are in {log}. {RESUME}" if log else ""
    return SparkfsmError(f"Failed with {_root_cause(text)[:400].rstrip('.')}.{details}")


def _root_cause(text: str) -> str:
    """The last exception of a worker's traceback, or else of Java's. A task's failure has both."""
    in_python = re.findall(r"(?m)^ *(?:[\w.]+(?:Error|Exception))\b.*", text)
    in_java = [] if "Traceback (most recent call last)" in text else exceptions_in(text)
    return (in_java or in_python or [text])[-1].strip()


def out_of_memory(text: str, log: str, stage: str, options: Options, spark: Mapping[str, str]) -> SparkfsmError | None:
    """The error to show if a stage's error text or Spark's log says that memory ran out, or else None."""
    local = spark.get("spark.master", "local[").startswith("local[")
    on_executor = re.search(_ON_EXECUTOR, text)
    in_python = re.search(_PYTHON, text)
    smaller_work = _smaller_work(stage, options)
    if in_python and not on_executor:
        cause = "The driver's Python ran out of memory"
        cures = [*smaller_work, "use a machine with more memory"]
    elif re.search(_JAVA, text) or (re.search(_JAVA, log) and not in_python):
        process = "executor" if on_executor and not local else "driver"
        cause = f"Spark's {process} ran out of memory"
        cures = [_more(spark, f"spark.{process}.memory")]
        if stage == "adjust":
            cures += smaller_work
    elif in_python or re.search(_KILLED, text):
        fate = "ran out of memory" if in_python else "was killed, as one is that runs out of memory"
        cause = f"A Python worker {fate}"
        cures = [_more_for_workers(spark, local), *smaller_work]
    elif re.search(_JVM_GONE, text) and not re.search(_OTHER_JARS, text):
        cause = "Spark's driver was killed, as it is when the machine runs out of memory"
        cures = [_ONE_AT_A_TIME]
    else:
        return None
    where = f" in the stage {stage}" if stage else ""
    cure = ", or ".join(cures)
    return SparkfsmError(f"{cause}{where}. {cure[0].upper()}{cure[1:]}. {RESUME}")


def _more(spark: Mapping[str, str], key: str) -> str:
    """Returns the advice to double this setting of memory."""
    doubled_gb = math.ceil(2 * mebibytes(spark.get(key, "1g")) / 1024)
    return f"give it more with --conf {key}={max(2, doubled_gb)}g"


def _more_for_workers(spark: Mapping[str, str], local: bool) -> str:
    if "spark.executor.pyspark.memory" in spark:
        return _more(spark, "spark.executor.pyspark.memory")
    return _ONE_AT_A_TIME if local else _more(spark, "spark.executor.memoryOverhead")


def _smaller_work(stage: str, options: Options) -> list[str]:
    """Advice to lower the option that this stage's memory grows with."""
    if stage == "adjust" and (options.adjust.solver, options.adjust.metric) != ("admm", "diagonal"):
        return ["take the leanest solver with --set adjust.solver=admm --set adjust.metric=diagonal"]
    # For each stage: the option, its present value, and its least one.
    sizes = {
        "features": ("features.max_size_px", options.features.max_size_px, 200),
        "matches": ("features.max_count", options.features.max_count, 100),
        "tracks": ("tracks.images_per_task", options.tracks.images_per_task, 1),
        **dict.fromkeys(("local", "triangulate", "adjust"), ("clusters.max_size", options.clusters.max_size, 4)),
        **dict.fromkeys(("depth", "fuse"), ("dense.max_size_px", options.dense.max_size_px, 128)),
    }
    name, value, least = sizes.get(stage, ("", 0, 0))
    return [f"make the tasks smaller with --set {name}={max(value // 2, least)}"] if value > least else []
