"""Wall time and memory of the whole command, Spark's start included."""

import json
import os
import shutil
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

import sparkfsm
from benchmarks.accuracy import BEST_MAPPER, Rows
from benchmarks.harness import STRECHA_FLAGS, Bench, Measured, alone, print_table


def speed(bench: Bench) -> None:
    """Five sets beside COLMAP, with seconds and peak memory for every stage."""
    runs = {}

    def rows() -> Rows:
        for name in *BEST_MAPPER, "seneca", "bonsai", "fountain-P11":
            ours = runs[name] = bench.ours(name, *STRECHA_FLAGS * (name == "fountain-P11"))
            peer = bench.peer(name, BEST_MAPPER.get(name, "global"))
            yield (
                name,
                ours["seconds"],
                peer["seconds"],
                peer["seconds"] / ours["seconds"],
                ours["observations"],
                peer["observations"],
                ours.get("mean_mm", ""),
                peer.get("mean_mm", ""),
            )

    print_table("Speed", "Set|sparkfsm s|COLMAP s|Times faster|Observations|COLMAP's|Mean mm|COLMAP's", rows())
    stages = {name: _stages(run) for name, run in runs.items()}
    cells = (
        [stage, *("{:.1f} / {:.0f} / {:.0f}".format(*each[stage]) for each in stages.values())]
        for stage in stages["bonsai"]
    )
    print_table("Each stage: seconds / driver MB / largest worker MB", "|".join(["Stage", *stages]), cells)


def scaling(bench: Bench) -> None:
    """Ten times the images, with each stage's largest task and shuffle."""
    events = bench.results / "events"
    events.mkdir(parents=True, exist_ok=True)
    settings = "enabled=true", f"dir={events.absolute()}", "compress=false", "rolling.enabled=false"
    flags = [word for setting in settings for word in ("--conf", f"spark.eventLog.{setting}")]
    small, large = (bench.ours(name, *flags, label="scaling") for name in ("aerial1000", "aerial10000"))
    heads = "Images|Seconds|Times the first|MB of all processes|Mean mm|Workspace MB"
    print_table("Scaling", heads, (_totals(run, small) for run in (small, large)))
    tasks = _tasks(max(events.iterdir(), key=lambda path: path.stat().st_mtime))
    rows = ((stage, *figures, *tasks[stage]) for stage, figures in _stages(large).items())
    print_table("10,000 images", "Stage|Seconds|Driver MB|Largest worker MB|Longest task s|Shuffled MB", rows)


def long_tracks(bench: Bench) -> None:
    """Sets in which hundreds of images see one point: a video of a room, and a crowd at a tower."""

    def rows() -> Rows:
        for name in "kitchen", "tower500", "tower5000":
            run = bench.ours(name)
            adjusted = run["summary"]["stages"]["adjust"]
            rounds, peak = sum(len(each["rounds"]) for each in adjusted["passes"]), max(s[3] for s in run["memory"])
            yield name, run["images"], run["seconds"], peak, adjusted["solver"], rounds, run["mean_mm"]

    print_table("Long tracks", "Set|Images|Seconds|MB of all processes|Solver|Rounds|Mean mm", rows())


def cores(bench: Bench) -> None:
    """One core against two, on the flight: in a new Spark session, and in one that has run a small flight."""
    found = {(warm, count): alone(_on_cores, bench, count, warm) for warm in (False, True) for count in (1, 2)}
    rows = (
        (stage, *(cell for warm in (False, True) for cell in _gain(found[warm, 1][stage], found[warm, 2][stage])))
        for stage in found[True, 1]
    )
    print_table(
        "Cores",
        "Stage|New session, 1 core s|2 cores s|Times faster|Running session, 1 core s|2 cores s|Times faster",
        rows,
    )


def _gain(one_s: float, two_s: float) -> tuple[float, float, object]:
    return one_s, two_s, one_s / two_s if two_s > 0.2 else ""


def _on_cores(bench: Bench, count: int, warm: bool) -> dict[str, float]:
    """Pinned, so that the JVM cannot use another core."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])
    with ExitStack() as sessions:
        for name in ("aerial100", "aerial1000") if warm else ("aerial1000",):
            shutil.rmtree(workspace := bench.results / name / "cores", ignore_errors=True)
            seconds = sessions.enter_context(sparkfsm.run(bench.input(name), workspace)).summary["seconds"]
    return seconds | {"all": sum(seconds.values())}


def _totals(run: Measured, first: Measured) -> tuple[object, ...]:
    peak = max(sample[3] for sample in run["memory"])
    stored = sum(path.stat().st_size for path in run["workspace"].rglob("*")) / 1e6
    return run["images"], run["seconds"], run["seconds"] / first["seconds"], peak, run["mean_mm"], stored


def _stages(run: Measured) -> dict[str, tuple[float, float, float]]:
    figures = {}
    for stage, seconds in run["summary"]["seconds"].items():
        started = json.loads((run["workspace"] / f"stages/{stage}.json").read_text())["started"]
        during = [sample[1:3] for sample in run["memory"] if started - 0.3 <= sample[0] <= started + seconds + 0.3]
        figures[stage] = seconds, *map(max, zip(*during, strict=True))
    return figures


def _tasks(log: Path) -> dict[str, list[float]]:
    """The longest task's seconds and the MB shuffled, by stage of sparkfsm."""
    figures: dict[str, list[float]] = defaultdict(lambda: [0.0, 0.0])
    current = ""
    for event in map(json.loads, log.open()):
        if event["Event"] == "SparkListenerJobStart":
            description = event["Properties"].get("spark.job.description", "")
            current = (
                description.split("sparkfsm ")[1].split()[0].rstrip(":") if "sparkfsm " in description else current
            )
        elif event["Event"] == "SparkListenerTaskEnd":
            task = event["Task Metrics"]
            figures[current][0] = max(figures[current][0], task["Executor Run Time"] / 1000)
            figures[current][1] += task["Shuffle Write Metrics"]["Shuffle Bytes Written"] / 1e6
    return figures
