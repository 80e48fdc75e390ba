"""All that sparkfsm uses of numba beyond its public interface.

Each use has a test in `tests/geometry/numerics/test_numba_internals.py`, which fails when numba changes it.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import UserProvidedCacheLocator
from numba.core.cgutils import alloca_once, for_range, get_or_insert_function
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

__all__ = [
    "WITHOUT_RUNTIME",
    "CacheLocator",
    "alloca_once",
    "cpu_features",
    "for_range",
    "get_or_insert_function",
    "jit_with_cache",
    "load_compiler_tables",
]

# These options compile a function that counts no references, so cannot allocate, and that Python cannot call.
WITHOUT_RUNTIME: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True}


class CacheLocator(UserProvidedCacheLocator):
    """Tells numba where a function's machine code is kept. A subclass overrides `folder_for`."""

    @staticmethod
    def folder_for(source_file: str) -> Path:
        raise NotImplementedError

    def get_cache_path(self) -> str:
        return str(self.folder_for(self._py_file))

    @classmethod
    def from_function(cls, function: Callable[..., Any], source: str) -> "CacheLocator":
        return cls(function, source)


def jit_with_cache(function: Callable[..., Any], locator: type[CacheLocator], **options: Any) -> Any:
    """`numba.njit`, cached where the locator says. Other users of numba in this process keep their own setting."""
    config: Any = numba.config
    callers_setting = config.CACHE_LOCATOR_CLASSES
    config.CACHE_LOCATOR_CLASSES = f"{locator.__module__}.{locator.__name__}"
    try:
        return numba.njit(cache=True, **options)(function)
    finally:
        config.CACHE_LOCATOR_CLASSES = callers_setting


def load_compiler_tables() -> None:
    """Does the work that numba would otherwise do at a process's first call of a compiled function."""
    with global_compiler_lock:
        cpu_target.target_context.refresh()


def cpu_features() -> set[str]:
    """The instruction sets that numba compiles for, in LLVM's notation: "+avx2" is present, "-avx2" absent."""
    return set(cpu_target.target_context.codegen().magic_tuple()[2].split(","))
