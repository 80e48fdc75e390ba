"""The decorator of every compiled inner loop."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from sparkfsm.system.cache import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])


@cache
def _kernel_folder() -> str:
    # numba notices a change only in a kernel's own file, and other files compile these into theirs.
    names = "geometry/projection.py", "geometry/vectors.py", "adjustment/residuals.py", "matching/byte_products.py"
    shared = [Path(__file__).parents[1] / name for name in names]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in shared)).hexdigest()[:12]
    return str(cache_folder("kernels") / digest)


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk, away from the install, which may be read-only."""
    config: Any = numba.config
    callers_folder, config.CACHE_DIR = config.CACHE_DIR, _kernel_folder()
    try:
        return cast(Function, numba.njit(cache=True, error_model="numpy", fastmath={"contract"})(function))
    finally:
        config.CACHE_DIR = callers_folder


def subkernel(function: Function) -> Function:
    """A piece of a kernel. It allocates nothing, so it is compiled without the cost of counting references."""
    options: Any = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options)(function))
