"""The decorator of every compiled inner loop."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import UserProvidedCacheLocator
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from sparkfsm.system.cache import seeded_folder

Function = TypeVar("Function", bound=Callable[..., Any])


@cache
def _folder_for(source: str) -> Path:
    """Named by the code and not by its place, which is a new one each time that a cluster unpacks an environment."""
    # numba notices a change only in a kernel's own file, and other files compile these into theirs.
    names = "geometry/projection.py", "geometry/vectors.py", "adjustment/residuals.py", "matching/byte_products.py"
    code = b"".join(path.read_bytes() for path in [Path(source), *(Path(__file__).parents[1] / name for name in names)])
    name = f"{Path(source).stem}-{hashlib.sha256(code + numba.__version__.encode()).hexdigest()[:12]}"
    return seeded_folder("kernels", name)


class ByContent(UserProvidedCacheLocator):
    def get_cache_path(self) -> str:
        return str(_folder_for(self._py_file))

    @classmethod
    def from_function(cls, function: Callable[..., Any], source: str) -> "ByContent":
        return cls(function, source)


def prepare_kernels() -> None:
    """The first kernel of a process waits a third of a second for numba's tables. This fills them ahead of it."""
    with global_compiler_lock:
        cpu_target.target_context.refresh()


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk, away from the install, which may be read-only."""
    config: Any = numba.config
    callers, config.CACHE_LOCATOR_CLASSES = config.CACHE_LOCATOR_CLASSES, f"{__name__}.{ByContent.__name__}"
    try:
        return cast(Function, numba.njit(cache=True, error_model="numpy", fastmath={"contract"})(function))
    finally:
        config.CACHE_LOCATOR_CLASSES = callers


def subkernel(function: Function) -> Function:
    """A piece of a kernel. It allocates nothing, so it is compiled without the cost of counting references."""
    options: Any = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options)(function))
