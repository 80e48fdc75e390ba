"""Structure from motion as a suite of Spark jobs.

The names in `__all__` are the public Python interface. Every module of the package is private.
"""

import zlib  # noqa: F401  pycolmap exports a zlib of its own, and Python's crashes if it is loaded after that

from sparkfsm.api import Result, open_workspace, run, spark_config
from sparkfsm.errors import InputError, NoModelError, SparkfsmError

__all__ = ["InputError", "NoModelError", "Result", "SparkfsmError", "open_workspace", "run", "spark_config"]
