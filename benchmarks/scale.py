"""How time, memory and bytes grow with the set."""

import json
import shutil
from pathlib import Path

from benchmarks.accuracy import Rows
from benchmarks.event_log import Task, driver_seconds, logging_to, read_tasks, task_seconds
from benchmarks.harness import COMMAND, Bench, Measured, Sample, print_table, watch
from benchmarks.tiles import write_tiles

_CORES = 64


def scaling(bench: Bench) -> None:
    """Ten times the images; then each stage's tasks, and what 64 cores would make of them."""
    events = bench.results / "events"
    small, large = (bench.ours(name, *logging_to(events), label="scaling") for name in ("aerial1000", "aerial10000"))
    _print_totals("Ten times the images", [small, large])
    print_tasks(large["workspace"], read_tasks(events))


def large(bench: Bench) -> None:
    """Flights of 36,480 and 100,000 images."""
    _print_totals("Large flights", [bench.ours(name) for name in ("aerial36480", "aerial100000")])


def long_tracks(bench: Bench) -> None:
    """Sets in which hundreds of images see one point: a video of a room, and a crowd at a tower."""
    _print_totals("Long tracks", [bench.ours(name) for name in ("kitchen", "tower500", "tower5000")])


def many_photos(bench: Bench) -> None:
    """The stages up to `matches`, on 2,000 and 20,000 small photos."""
    small, large = (_until_matches(bench, count) for count in (2000, 20_000))
    heads = "Stage|2,000 s|20,000 s|Times|2,000 MB read|20,000 MB read|Times"

    def compared(stage: str) -> list[object]:
        return [x for a, b in zip(small[stage], large[stage], strict=True) for x in (a, b, b / a if a else "")]

    print_table("Ten times the photos", heads, ([stage, *compared(stage)] for stage in small))


def print_tasks(workspace: Path, tasks: list[Task]) -> None:
    def rows() -> Rows:
        wall = one = many = on_driver = 0.0
        for stage, (started, seconds) in stage_times(workspace).items():
            own = [task for task in tasks if started <= task.started < started + seconds]
            driver, longest = driver_seconds(own, seconds), max((task.seconds for task in own), default=0.0)
            on_one, on_many = (driver + task_seconds(own, cores) for cores in (1, _CORES))
            yield stage, seconds, len(own), longest, sum(task.shuffled_mb for task in own), driver, on_one, on_many
            wall, one, many, on_driver = wall + seconds, one + on_one, many + on_many, on_driver + driver
        yield "all", wall, len(tasks), "", sum(task.shuffled_mb for task in tasks), on_driver, one, many
        yield "speed-up", *[""] * 6, one / many

    heads = f"Stage|Seconds|Tasks|Longest task s|Shuffled MB|Driver s|Computed, 1 core s|{_CORES} cores s"
    print_table("The tasks of each stage", heads, rows())


def stage_times(workspace: Path) -> dict[str, tuple[float, float]]:
    """When each started, and its seconds."""
    records = {path.stem: json.loads(path.read_text()) for path in workspace.glob("stages/*.json")}
    return dict(sorted(((name, (r["started"], r["seconds"])) for name, r in records.items()), key=lambda x: x[1]))


def _print_totals(title: str, runs: list[Measured]) -> None:
    def rows() -> Rows:
        for run in runs:
            workspace, peak = run["workspace"], max(sample.all_mb for sample in run["memory"])
            stored = sum(path.stat().st_size for path in workspace.rglob("*")) / 1e6
            solver = run["summary"]["stages"]["adjust"]["solver"]
            yield workspace.parent.name, run["images"], run["seconds"], peak, solver, run["mean_mm"], stored

    print_table(title, "Set|Images in the model|Seconds|MB of all processes|Solver|Mean mm|Workspace MB", rows())


def _until_matches(bench: Bench, count: int) -> dict[str, tuple[float, float]]:
    """Seconds, and the MB that all processes read, from files and each other."""
    photos, workspace = bench.data / f"tiles{count}/images", bench.results / f"tiles{count}/sparkfsm"
    if not photos.exists():
        write_tiles(photos, count)
    shutil.rmtree(workspace, ignore_errors=True)
    samples = watch([*COMMAND, "run", str(photos), str(workspace), "--until", "matches"], memory=False)[1]
    return {
        stage: (seconds, _read_by(samples, started + seconds) - _read_by(samples, started))
        for stage, (started, seconds) in stage_times(workspace).items()
    }


def _read_by(samples: list[Sample], moment: float) -> float:
    return max((sample.read_mb for sample in samples if sample.time <= moment), default=0.0)
