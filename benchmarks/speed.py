"""Wall time and memory of the whole command, Spark's start included."""

import os
import shutil
from contextlib import ExitStack

import sparkfsm
from benchmarks.accuracy import BEST_MAPPER, Rows
from benchmarks.harness import STRECHA_FLAGS, Bench, Measured, alone, print_table
from benchmarks.scale import stage_times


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


def _stages(run: Measured) -> dict[str, tuple[float, float, float]]:
    figures = {}
    for stage, (started, seconds) in stage_times(run["workspace"]).items():
        during = [sample for sample in run["memory"] if started - 0.3 <= sample.time <= started + seconds + 0.3]
        figures[stage] = seconds, max(each.driver_mb for each in during), max(each.worker_mb for each in during)
    return figures
