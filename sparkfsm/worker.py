"""Spark's Python daemon, made quicker: `spark.python.daemon.module` names this module.

Spark puts archives on a worker's path, and every task reads their indexes again, which takes longer than a small task.
"""

import ctypes
import gc
import importlib.util
import os
import sys

from sparkfsm.pipeline.libraries import load_libraries

# The numbers of two of glibc's settings, from malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
# Spark runs one task for each core, so a task's libraries must not start threads of their own.
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def _keep_freed_memory() -> None:
    """glibc gives each large array back to the system, and faulting it in again costs SIFT a fifth of its time."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 512 * 2**20)


def main() -> None:
    os.environ.update(_ONE_THREAD)
    _keep_freed_memory()
    gc.disable()
    with_archives = sys.path[:]
    sys.path[:] = [entry for entry in with_archives if not entry.endswith(".jar")]
    sys.path[:] = [entry for entry in sys.path if not (entry.endswith(".zip") and "/python/lib/py" in entry)]
    sys.path_importer_cache.clear()
    if importlib.util.find_spec("pyspark") is None:
        sys.path[:] = with_archives

    from sparkfsm.spark.internals import serve_workers

    # Workers are forked from here, so they share one import of the large libraries.
    importlib.import_module("pandas")  # Arrow imports it to ask whether an array is a pandas series
    load_libraries("ingest", "features", "matches", "local", "adjust")
    gc.freeze()
    gc.enable()
    serve_workers()


if __name__ == "__main__":
    main()
