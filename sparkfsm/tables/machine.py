"""How much of this machine Spark may use."""

import os
from pathlib import Path

from sparkfsm.errors import InputError

_GB = 2**30
_FIXED_GB, _GB_PER_CORE = 1.5, 1.2  # the JVM and the driver's Python; then each task's share of heap and its worker


def _limit(file: str) -> list[float]:
    """A container's limit, if there is one."""
    try:
        return [float(word) for word in Path("/sys/fs/cgroup", file).read_text().split()]
    except (OSError, ValueError):
        return []


def memory_gb() -> float:
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([physical, *_limit("memory.max"), *_limit("memory/memory.limit_in_bytes")]) / _GB


def usable_cores() -> int:
    """No more than the memory can feed."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if quota := _limit("cpu.max"):
        cores = min(cores, round(quota[0] / quota[1]))
    if memory_gb() < _FIXED_GB:
        raise InputError(f"There is {memory_gb():.1f} GB of memory, and sparkfsm needs 2 GB. Allow it more.")
    return max(1, min(cores, int((memory_gb() - _FIXED_GB) / _GB_PER_CORE)))


def heap_mb(cores: int) -> int:
    return int(1024 * max(0.75, min(1.0 + 0.375 * cores, 0.35 * memory_gb())))
