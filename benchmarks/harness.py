"""Runs both sides on a named set, and prints tables."""

import json
import multiprocessing
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import psutil

from benchmarks import scenes, streets
from benchmarks.scoring import score

STRECHA_CAMERA = "2759.48,2764.16,1520.69,1006.81"
STRECHA_FLAGS = "--camera", f"PINHOLE:{STRECHA_CAMERA}", "--fix-intrinsics"
COMMAND = sys.executable, "-m", "sparkfsm"
_PEER_PAIRS = {"seneca": "spatial"} | dict.fromkeys(("bonsai", "kitchen5", "drive", "drive150"), "sequential")
_REFUTED = 3  # With this status the model is written, and its doubts are in the summary.
Measured = dict[str, Any]
Result = TypeVar("Result")


class Sample(NamedTuple):
    time: float
    all_mb: float
    read_mb: float  # so far, by all processes


@dataclass(frozen=True)
class Bench:
    data: Path
    results: Path
    rerun_peer: bool = False
    only: Sequence[str] = ("*",)  # patterns of the trials to run
    resume: bool = False  # whether a trial goes on from its last workspace
    options: Sequence[str] = ()  # for each trial, as NAME=VALUE

    def wants(self, name: str) -> bool:
        return any(fnmatch(name, pattern) for pattern in self.only)

    def input(self, name: str) -> Path:
        """`aerialN[-SEED]`, `loopN[-SEED]`, `towerN`, `hard-{aerial,loop}-SEED` and `drive150` are made if absent."""
        folder = self.data / name
        if not folder.exists() and (asked := re.fullmatch(r"(hard-)?(aerial|loop|tower)(\d*)(?:-(\d+))?", name)):
            images, seed, faults = int(asked[3] or 200), int(asked[4] or 0), (0.02, 0.03) if asked[1] else (0.005, 0.01)
            world = {"aerial": scenes.flight, "loop": scenes.circuit, "tower": scenes.tower}[asked[2]](
                images, seed=seed
            )
            scenes.write_scene(world, folder, *faults, verify=images <= 1000, seed=seed)
        if not folder.exists() and name == "drive150":
            streets.write_photos(streets.drive(150), folder)
        if not folder.exists():
            raise SystemExit(f"{folder} is missing. docs/benchmarks.md says where the photos come from.")
        return folder / "images" if (folder / "images").exists() else folder / "database.db"

    def ours(self, name: str, *flags: str, label: str = "sparkfsm", fresh: bool = True) -> Measured:
        """The whole command, timed from outside."""
        workspace, source = self.results / name / label, self.input(name)
        if fresh:
            shutil.rmtree(workspace, ignore_errors=True)
        seconds, memory = watch([*COMMAND, "run", str(source), str(workspace), "--unset=all", *flags])
        summary = json.loads((workspace / "summary.json").read_text())
        scores = score(workspace / "sparse/0", self.data / name / "truth.txt")
        return scores | {"seconds": seconds, "memory": memory, "summary": summary, "workspace": workspace}

    def peer(self, name: str, mapper: str = "global") -> Measured:
        """Kept from run to run, since it is slow."""
        out = self.results / name / f"colmap-{mapper}"
        if self.rerun_peer or not (out / "peer.json").exists():
            command = [sys.executable, "-m", "benchmarks.peer", str(self.input(name)), str(out), mapper]
            command += ["--pairs", _PEER_PAIRS.get(name, "exhaustive")]
            watch(command + ["--pinhole", STRECHA_CAMERA] * bool(re.search(r"-P\d+$", name)))
        kept = json.loads((out / "peer.json").read_text())
        return (
            score(out / "sparse/0", self.data / name / "truth.txt") | kept | {"seconds": sum(kept["seconds"].values())}
        )


def watch(command: Sequence[str], memory: bool = True) -> tuple[float, list[Sample]]:
    """Wall seconds, and samples: every 2 s with the memory, which takes a core about 60 ms, and else every 0.1 s."""
    started, samples = time.time(), []
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        while True:
            with suppress(psutil.Error, OSError, IndexError):
                own = [process, *process.children()]
                # The JVM forks for a moment to run chmod, and such a child shows the JVM's memory.
                others = (child for child in process.children(recursive=True) if child not in own)
                pythons = [child for child in others if child.name().startswith("python")]
                read = sum(each.io_counters().read_chars for each in own + pythons) / 1e6
                samples.append(Sample(time.time(), sum(map(_own_mb, own + pythons)) if memory else 0.0, read))
            with suppress(subprocess.TimeoutExpired):
                errors = process.communicate(timeout=2 if memory else 0.1)[1]
                break
    if process.returncode not in (0, _REFUTED):
        raise SystemExit(f"{' '.join(command)} failed:\n{errors[-2000:]}")
    return time.time() - started, samples


def _own_mb(process: psutil.Process) -> float:
    """The proportional set size, so that pages which workers share count once in a sum."""
    return int(Path(f"/proc/{process.pid}/smaps_rollup").read_text().split("Pss:")[1].split()[0]) * 1024 / 1e6


def alone(function: Callable[..., Result], *arguments: object) -> Result:
    """In a new interpreter, so that it has its own Spark and its own peak of memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_mb() -> int:
    """Of this process. `getrusage` would count its parent's too."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 // 10**6


def print_table(title: str, heads: str, rows: Iterable[Sequence[object]]) -> None:
    """Markdown, a row as soon as it is known. `heads` is separated by bars."""
    print(f"\n### {title}\n\n| {' | '.join(heads.split('|'))} |\n|{'---|' * len(heads.split('|'))}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)
