"""Structure from motion as a suite of Spark jobs.

The names in `__all__` are the public Python interface. Every module of the package is private.
"""

import sys

# `python -m sparkfsm` puts the current folder first on the path, where a `copy.py` would be run in place of Python's.
if (
    sys.argv[:1] == ["-m"]
    and not sys.flags.safe_path
    and sys.orig_argv[-len(sys.argv)].endswith(("sparkfsm", "sparkfsm.worker"))
):
    del sys.path[0]

if sys.platform == "win32":
    raise SystemExit("sparkfsm does not run on Windows, since its workers need fork(). Install it in WSL 2.")

import zlib  # noqa: F401  pycolmap exports a zlib of its own, and Python's crashes if it is loaded after that

from sparkfsm.errors import DoubtError, InputError, NoModelError, SparkfsmError
from sparkfsm.pipeline.api import Result, merge, open_workspace, run, spark_config

__all__ = [
    "DoubtError",
    "InputError",
    "NoModelError",
    "Result",
    "SparkfsmError",
    "merge",
    "open_workspace",
    "run",
    "spark_config",
]
