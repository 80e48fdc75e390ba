"""Spark's Python daemon, made quicker: `spark.python.daemon.module` names this module.

Spark puts archives on a worker's path, and every task reads their indexes again, which takes longer than a small task.
"""

import importlib.util
import os
import sys


def main() -> None:
    for name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS":
        os.environ[name] = "1"
    with_archives = sys.path[:]
    sys.path[:] = [entry for entry in with_archives if not entry.endswith(".jar")]
    sys.path[:] = [entry for entry in sys.path if not (entry.endswith(".zip") and "/python/lib/py" in entry)]
    sys.path_importer_cache.clear()
    if importlib.util.find_spec("pyspark") is None:
        sys.path[:] = with_archives

    from pyspark.daemon import manager

    # Workers are forked from here, so they share one import of the large libraries.
    for module in "pandas", "sparkfsm.stages.adjust":
        importlib.import_module(module)

    manager()


if __name__ == "__main__":
    main()
