"""Turns whatever went wrong, in Python or Java, into one paragraph with the cause and the cure."""

import errno
import re

from sparkfsm.errors import RESUME, InputError, SparkfsmError

_CAUSES = {
    r"No space left on device|Disk quota exceeded|DSQuotaExceeded": (
        "The disk is full. Make room for the workspace, and for Spark's scratch files (SPARK_LOCAL_DIRS, else /tmp)."
    ),
    r"Too many open files": "Too many files are open. Raise the limit, with `ulimit -n 4096`.",
    r"OutOfMemoryError|INVALID_(DRIVER|EXECUTOR)_MEMORY": (
        "Spark ran out of memory. Give it more, with --conf spark.driver.memory=8g on one machine."
    ),
    r"MemoryError|bad_alloc|Python worker exited unexpectedly|Py4JNetworkError|ConnectionRefusedError": (
        "A process ran out of memory, or was killed as if it had. Run one task at a time with --master 'local[1]'."
    ),
    r"No module named '?sparkfsm": "The executors' Python has no sparkfsm. See docs/cluster.md.",
}


def error_text(error: Exception) -> str:
    try:
        return f"{type(error).__name__}: {error}"
    except Exception:  # the text of a Java error comes from a JVM that may be gone
        return "Py4JNetworkError"


def explain(error: Exception, log: str | None) -> SparkfsmError:
    if isinstance(error, SparkfsmError):
        return error
    text = error_text(error)
    for pattern, cause in _CAUSES.items():
        if re.search(pattern, text):
            return SparkfsmError(f"{cause} {RESUME}")
    if isinstance(error, OSError) and error.errno != errno.EPIPE:
        return InputError(f"{error.filename}: {error.strerror}." if error.filename else f"{error}.")
    lines = [
        line.strip() for line in text.splitlines() if re.match(r"\s*(Caused by: )?[\w.]+(Error|Exception)\b", line)
    ]
    details = f" The details are in {log}. {RESUME}" if log else ""
    return SparkfsmError(f"Failed with {(lines or [text])[-1][:400].rstrip('.')}.{details}")
