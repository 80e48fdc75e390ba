"""Spark's Python daemon, made quicker: `spark.python.daemon.module` names this module.

Spark puts archives on a worker's path, and every task reads their indexes again, which takes longer than a small task.
"""

import ctypes
import gc
import importlib.util
import os
import sys
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

from sparkfsm.spark import early_daemon
from sparkfsm.system.libraries import load_libraries

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def _keep_freed_memory() -> None:
    """glibc gives each large array back to the system, and faulting it in again costs SIFT a fifth of its time."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 512 * 2**20)


def _frozen(task: Callable[..., int], *arguments: object) -> int:
    """A worker collects garbage after each task. Going through all that earlier tasks loaded would take 70 ms."""
    gc.freeze()
    return task(*arguments)


def main() -> None:
    if early_daemon.handed_over():
        return
    os.environ.update(_ONE_THREAD)
    _keep_freed_memory()
    gc.disable()
    with_archives = sys.path[:]
    sys.path[:] = [entry for entry in with_archives if not entry.endswith(".jar")]
    sys.path[:] = [entry for entry in sys.path if not (entry.endswith(".zip") and "/python/lib/py" in entry)]
    sys.path_importer_cache.clear()
    if importlib.util.find_spec("pyspark") is None:
        sys.path[:] = with_archives

    from pyspark import daemon

    # Workers are forked from here, so they share one import of the large libraries.
    importlib.import_module("pandas")  # Arrow would, to ask if an array is one of its kind
    load_libraries("ingest", "features", "matches", "local", "adjust")
    gc.freeze()
    gc.enable()
    daemon.worker = partial(_frozen, daemon.worker)
    with early_daemon.take_over() or nullcontext():
        os.environ.update(_ONE_THREAD)
        daemon.manager()


if __name__ == "__main__":
    main()
