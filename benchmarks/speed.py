"""Wall time and memory of the whole command, Spark's start included."""

import os
import shutil
from contextlib import ExitStack
from dataclasses import replace

from PIL import Image

import sparkfsm
from benchmarks.accuracy import BEST_MAPPER, Rows
from benchmarks.harness import Bench, alone, print_table

_REAL = "fountain10", "lund", "drive", "kitchen5", "bonsai", "seneca"
_RENDERED = ("drive150",)


def speed(bench: Bench) -> None:
    """Six real sets and three synthetic ones beside COLMAP, with no options; and the seconds of each stage."""
    runs = {}

    def rows() -> Rows:
        for name in filter(bench.wants, (*_REAL, *_RENDERED, *BEST_MAPPER)):
            peer = bench.peer(name, BEST_MAPPER.get(name, "global"))
            ours = runs[name] = bench.ours(name)
            both = (side.get(key, "") for key in ("images", "observations", "mean_mm") for side in (ours, peer))
            yield name, ours["seconds"], peer["seconds"], peer["seconds"] / ours["seconds"], *both

    heads = "Set|sparkfsm s|COLMAP s|Times faster|Images|COLMAP's|Observations|COLMAP's|Mean mm|COLMAP's"
    print_table("Speed", heads, rows())
    stages = [run["summary"]["seconds"] for run in runs.values()]
    cells = [[stage, *(f"{each[stage]:.1f}" for each in stages)] for stage in stages[0]]
    cells.append(
        ["start and end", *(f"{run['seconds'] - sum(run['summary']['seconds'].values()):.1f}" for run in runs.values())]
    )
    cells.append(["peak MB", *(max(sample.all_mb for sample in run["memory"]) for run in runs.values())])
    print_table("Seconds of each stage", "|".join(["Stage", *runs]), cells)


def few_photos(bench: Bench) -> None:
    """The closest race, five times in turn with COLMAP; and the fixed cost, as a whole run on four small photos."""
    if not (small := bench.data / "fountain4/images").exists():
        small.mkdir(parents=True)
        for photo in sorted(bench.input("fountain10").iterdir())[:4]:
            Image.open(photo).reduce(4).save(small / photo.name)
    anew = replace(bench, rerun_peer=True)
    turns = [(bench.ours("fountain4"), bench.ours("lund10"), anew.peer("lund10")) for _ in range(5)]

    def rows() -> Rows:
        for label, runs in zip(("fountain4", "lund10", "lund10, COLMAP"), zip(*turns, strict=True), strict=True):
            seconds = sorted(run["seconds"] for run in runs)
            yield label, seconds[2], seconds[0], seconds[-1], runs[0]["images"], runs[0]["observations"]

    print_table("Few photos", "Run|Median s|Least|Most|Images|Observations", rows())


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
