"""What Spark's event log says of each stage of sparkfsm, and what more cores would make of the same tasks."""

import heapq
import json
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np


@dataclass(frozen=True)
class Task:
    step: int  # Spark's stage
    started: float
    ended: float
    shuffled_mb: float

    @property
    def seconds(self) -> float:
        return self.ended - self.started


def logging_to(folder: Path) -> list[str]:
    folder.mkdir(parents=True, exist_ok=True)
    settings = "enabled=true", f"dir={folder.absolute()}", "compress=false", "rolling.enabled=false"
    return [word for setting in settings for word in ("--conf", f"spark.eventLog.{setting}")]


def read_tasks(folder: Path) -> list[Task]:
    """Of the latest application, in the order in which they started."""
    tasks = []
    with max(folder.iterdir(), key=lambda path: path.stat().st_mtime).open() as log:
        for event in (json.loads(line) for line in log if line.startswith('{"Event":"SparkListenerTaskEnd"')):
            info, metrics = event["Task Info"], event["Task Metrics"]
            written = metrics["Shuffle Write Metrics"]["Shuffle Bytes Written"]
            times = info["Launch Time"] / 1000, info["Finish Time"] / 1000
            tasks.append(Task(event["Stage ID"], *times, written / 1e6))
    return sorted(tasks, key=lambda task: task.started)


def driver_seconds(tasks: list[Task], wall_seconds: float) -> float:
    """The time in which no task ran."""
    if not tasks:
        return wall_seconds
    starts, reached = np.array([task.started for task in tasks]), np.maximum.accumulate([task.ended for task in tasks])
    busy = float((reached - np.maximum(starts, np.r_[0, reached[:-1]])).clip(0).sum())
    return max(wall_seconds - busy, 0.0)


def task_seconds(tasks: list[Task], cores: int) -> float:
    """Each task takes as long as it did, on the first free core, and each step waits for the one before it."""
    free: dict[int, list[float]] = defaultdict(lambda: [0.0] * cores)
    for task in tasks:
        heapq.heapreplace(free[task.step], free[task.step][0] + task.seconds)
    return sum(map(max, free.values()))
