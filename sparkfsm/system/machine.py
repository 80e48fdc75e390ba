"""How much of this machine Spark may use."""

import os
import pwd
from collections.abc import Iterator
from pathlib import Path

from sparkfsm.errors import InputError

_GB = 2**30
_LEAST_GB = 1.8  # a machine sold with 2 GB shows a little less
_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
_FIXED_GB = 1.5  # for the JVM and the driver's Python
_GB_PER_CORE = 1.2  # for a task's share of the heap, and its Python worker
_FIXED_HEAP_GB = 0.75  # what Spark needs before any task runs
_HEAP_GB_PER_CORE = 0.375  # for the results of one task on their way through the JVM
_MOST_HEAP_SHARE = 0.35  # of the memory; the Python workers need the rest


def _limit(file: str | Path) -> list[float]:
    """Returns the numbers in a control group's file, or none if it is missing or sets no limit."""
    try:
        return [float(word) for word in (_CGROUPS / file).read_text().split()]
    except (OSError, ValueError):
        return []


def _memory_limits() -> Iterator[float]:
    """The limits of this process's control group and of those above it, where Slurm and systemd set theirs."""
    lines = _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else []
    groups = {controller: Path(path.lstrip("/")) for _, controller, path in (line.split(":", 2) for line in lines)}
    for controller, file in ("", "memory.max"), ("memory", "memory.limit_in_bytes"):
        own = groups.get(controller, Path())
        for group in own, *own.parents:
            yield from _limit(controller / group / file)


def memory_gb() -> float:
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([physical, *_memory_limits()]) / _GB


def allowed_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quota = _limit("cpu.max") or _limit("cpu/cpu.cfs_quota_us") + _limit("cpu/cpu.cfs_period_us")
    if len(quota) == 2 and quota[0] > 0:
        cores = min(cores, round(quota[0] / quota[1]))
    return max(1, cores)


def usable_cores() -> int:
    """The cores that Spark gets, which are fewer than allowed if the memory is short."""
    if memory_gb() < _LEAST_GB:
        raise InputError(f"There is {memory_gb():.1f} GB of memory, and sparkfsm needs 2 GB. Allow it more.")
    return max(1, min(allowed_cores(), int((memory_gb() - _FIXED_GB) / _GB_PER_CORE)))


def user_has_account() -> bool:
    """Whether the system knows this process's user id, which it may not under `docker run --user`."""
    try:
        pwd.getpwuid(os.getuid())
    except KeyError:
        return False
    return True


def heap_mb(cores: int) -> int:
    """Returns the size of the driver's Java heap for so many cores, within a share of this machine's memory."""
    wanted_gb = _FIXED_HEAP_GB + _HEAP_GB_PER_CORE * cores
    return int(1024 * max(_FIXED_HEAP_GB, min(wanted_gb, _MOST_HEAP_SHARE * memory_gb())))
