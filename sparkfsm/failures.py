"""Turns whatever went wrong, in Python or Java, into one paragraph with the cause and the cure."""

import errno
import re

from sparkfsm.errors import InputError, SparkfsmError

_RESUME = "Finished stages are kept: run the same command again to resume."
_CAUSES = {
    r"No space left on device|Disk quota exceeded|DSQuotaExceeded": (
        "The disk is full. Make room for the workspace, and for Spark's scratch files (SPARK_LOCAL_DIRS, else /tmp)."
    ),
    r"Too many open files": "Too many files are open. Raise the limit, with `ulimit -n 4096`.",
    r"OutOfMemoryError|INVALID_(DRIVER|EXECUTOR)_MEMORY": (
        "Spark ran out of memory. Give it more, with --conf spark.driver.memory=8g on one machine."
    ),
    r"MemoryError|bad_alloc|Insufficient memory|Cannot allocate memory|failed to map segment": (
        "The machine ran out of memory. Use fewer cores (--master 'local[1]'), or lower features.max_size_px."
    ),
    r"Python worker exited unexpectedly|Py4JNetworkError|Answer from Java side is empty|ConnectionRefusedError": (
        "A process of Spark died, most often because the machine ran out of memory. Try --master 'local[1]'."
    ),
    r"No module named '?sparkfsm": "The executors' Python has no sparkfsm. See docs/cluster.md.",
}


def explain(error: Exception, log: str | None) -> SparkfsmError:
    if isinstance(error, SparkfsmError):
        return error
    try:
        text = f"{type(error).__name__}: {error}"
    except Exception:  # the text of a Java error comes from a JVM that may be gone
        text = "Py4JNetworkError"
    for pattern, cause in _CAUSES.items():
        if re.search(pattern, text):
            return SparkfsmError(f"{cause} {_RESUME}")
    if isinstance(error, OSError) and error.errno != errno.EPIPE:
        return InputError(f"{error.filename}: {error.strerror}." if error.filename else f"{error}.")
    lines = [
        line.strip() for line in text.splitlines() if re.match(r"\s*(Caused by: )?[\w.]+(Error|Exception)\b", line)
    ]
    details = f" The details are in {log}. {_RESUME}" if log else ""
    return SparkfsmError(f"Failed with {(lines or [text])[-1][:400].rstrip('.')}.{details}")
