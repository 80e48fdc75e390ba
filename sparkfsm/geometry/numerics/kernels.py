"""The decorators of every compiled inner loop."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from sparkfsm.geometry.numerics.numba_internals import (
    WITHOUT_RUNTIME,
    CacheLocator,
    jit_with_cache,
    load_compiler_tables,
)
from sparkfsm.system.cache import seeded_folder

Function = TypeVar("Function", bound=Callable[..., Any])

# A division by zero gives infinity, as in NumPy, and a product and a sum may be fused into one instruction.
_ARITHMETIC: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
# Kernels in other files inline subkernels from these. numba checks only a kernel's own file for changes, so the content
# of these files is part of every cache key.
_INLINED_FILES = (
    "geometry/numerics/kernels.py",
    "geometry/numerics/lanes.py",
    "dense/cameras.py",
    "geometry/projection.py",
    "geometry/vectors.py",
    "adjustment/residuals.py",
    "matching/byte_products.py",
    "matching/remeasuring/cutting.py",
    "matching/remeasuring/grids.py",
    "matching/remeasuring/template.py",
)


class ByContent(CacheLocator):
    """Names a cache folder by the code's content. Its path is new each time a cluster unpacks an environment."""

    @staticmethod
    @cache
    def folder_for(source_file: str) -> Path:
        paths = [Path(source_file), *(Path(__file__).parents[2] / name for name in _INLINED_FILES)]
        digest = hashlib.sha256(b"".join(path.read_bytes() for path in paths) + numba.__version__.encode())
        return seeded_folder("kernels", f"{Path(source_file).stem}-{digest.hexdigest()[:12]}")


def prepare_kernels() -> None:
    """Loads numba's tables now, so that the process's first kernel need not wait a third of a second for them."""
    load_compiler_tables()


def kernel(function: Function) -> Function:
    """Compiles on first use and caches on disk, away from the install, which may be read-only."""
    return cast(Function, jit_with_cache(function, ByContent, nogil=True, **_ARITHMETIC))


def subkernel(function: Function) -> Function:
    """A piece of a kernel. It allocates nothing, so it is compiled without the cost of counting references.

    It is always inlined: a call copies the description of each array that it is given, which costs more than the work.
    """
    return cast(Function, numba.njit(forceinline=True, **_ARITHMETIC, **WITHOUT_RUNTIME)(function))


def summing_subkernel(function: Function) -> Function:
    """A subkernel whose sums may be taken in any order, without which the compiler cannot vectorise them."""
    arithmetic: dict[str, Any] = _ARITHMETIC | {"fastmath": {"contract", "reassoc"}}
    return cast(Function, numba.njit(forceinline=True, **arithmetic, **WITHOUT_RUNTIME)(function))


def formula(function: Function) -> Function:
    """A subkernel that Python can call too. There it stays uncompiled, and so takes whole NumPy arrays."""
    return cast(Function, register_jitable(forceinline=True, **_ARITHMETIC)(function))
