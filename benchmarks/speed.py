"""Wall time and memory of the whole command, Spark's start included."""

import json
from collections import defaultdict
from pathlib import Path

from benchmarks.accuracy import BEST_MAPPER, Rows
from benchmarks.harness import STRECHA_FLAGS, Bench, Json, print_table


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
    heads = "Images|Seconds|Times the first|Driver MB|Largest worker MB|Mean mm|Workspace MB"
    print_table("Scaling", heads, (_totals(run, small) for run in (small, large)))
    tasks = _tasks(max(events.iterdir(), key=lambda path: path.stat().st_mtime))
    rows = ((stage, *figures, *tasks[stage]) for stage, figures in _stages(large).items())
    print_table("10,000 images", "Stage|Seconds|Driver MB|Largest worker MB|Longest task s|Shuffled MB", rows)


def cores(bench: Bench) -> None:
    """One core against two, on the flight. The first is pinned, so that the JVM cannot use the second."""
    import psutil

    everywhere, seconds = psutil.Process().cpu_affinity(), {}
    for count in 1, 2:
        psutil.Process().cpu_affinity(everywhere[:count])
        seconds[count] = sum(bench.ours("aerial1000", label="cores")["summary"]["seconds"].values())
    psutil.Process().cpu_affinity(everywhere)
    print_table("Cores", "Cores|Seconds in stages|Times faster", ((n, s, seconds[1] / s) for n, s in seconds.items()))


def _totals(run: Json, first: Json) -> tuple[object, ...]:
    _, driver, worker = map(max, zip(*run["memory"], strict=True))
    stored = sum(path.stat().st_size for path in run["workspace"].rglob("*")) / 1e6
    return run["images"], run["seconds"], run["seconds"] / first["seconds"], driver, worker, run["mean_mm"], stored


def _stages(run: Json) -> dict[str, tuple[float, float, float]]:
    figures = {}
    for stage, seconds in run["summary"]["seconds"].items():
        started = json.loads((run["workspace"] / f"stages/{stage}.json").read_text())["started"]
        during = [sample[1:] for sample in run["memory"] if started - 0.3 <= sample[0] <= started + seconds + 0.3]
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
