"""Breaks real runs of the command from outside, and compares their cameras with those of an undisturbed run."""

import json
import os
import re
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
import psutil
import pycolmap

from benchmarks.harness import COMMAND, Bench, print_table
from sparkfsm.pipeline.cli.demo import orbit, render_photos
from sparkfsm.plan import STAGE_NAMES

# Several clusters and several batches, from few photos.
OPTIONS = {"features.max_count": 1000, "features.batch_size": 4, "matches.batch_size": 16, "clusters.max_size": 6}
FLAGS = tuple(f"--set={name}={value}" for name, value in OPTIONS.items())
CLUSTER = "local-cluster[2,1,2048]"
# Spark's own file source would skip the first, and read the second as a pattern.
NAMES = "_DSC0001.JPG", "a copy [1].jpg", *(f"square_{index}.jpg" for index in range(6))
_PATIENCE_S = 3600
Found = TypeVar("Found")


def faults(bench: Bench) -> None:
    """Kills, Ctrl-C and a full disk: how far each leaves the cameras from those of an undisturbed run."""
    folder = (bench.results / "faults").absolute()
    shutil.rmtree(folder, ignore_errors=True)
    photos, reference = write_photos(folder / "photos"), folder / "undisturbed"
    finish(run_command(photos, reference))

    def rows() -> Iterator[tuple[str, str, float]]:
        for seed in range(2):
            workspace = folder / f"killed-{seed}"
            hit = kill_runs(photos, workspace, random_moments(reference, 10, seed))
            yield f"SIGKILL to the whole run, {len(hit)} times", f"in {', '.join(hit)}", shift(workspace, reference)
        kill_executor(photos, folder / "executor")
        yield "SIGKILL to one of two executors", "in adjust; the run went on", shift(folder / "executor", reference)
        stopped = interrupt(photos, folder / "stopped")
        finish(run_command(photos, folder / "stopped"))
        yield "Ctrl-C", stopped.last_line, shift(folder / "stopped", reference)
        if can_mount():
            yield "Full disk", fill_disk(photos, folder / "full").last_line, shift(folder / "full", reference)

    print_table("Faults", "Fault|What happened|Largest shift of a camera / extent", rows())


def write_photos(folder: Path) -> Path:
    folder.mkdir(parents=True)
    for name, photo in zip(NAMES, render_photos(orbit(16)[: len(NAMES)]), strict=True):
        (folder / name).write_bytes(photo)
    return folder


def run_command(photos: object, workspace: object, master: str = "local[2]") -> list[str]:
    return [*COMMAND, "run", str(photos), str(workspace), *FLAGS, "--master", master]


def shift(workspace: Path, reference: Path) -> float:
    """The largest distance between the two places of a camera, without alignment, over the extent of the cameras."""
    models = (pycolmap.Reconstruction(each / "sparse/0") for each in (workspace, reference))
    ours, theirs = ({image.name: image.projection_center() for image in model.images.values()} for model in models)
    if ours.keys() != theirs.keys():
        return np.inf
    extent = np.linalg.norm(np.ptp(list(theirs.values()), axis=0))
    return float(max(np.linalg.norm(ours[name] - theirs[name]) for name in ours) / extent)


@dataclass(frozen=True)
class Outcome:
    status: int
    output: str

    @property
    def last_line(self) -> str:
        return self.output.splitlines()[-1]


@dataclass(frozen=True)
class Running:
    """A command in a session of its own, by which all that it starts can be found."""

    process: subprocess.Popen[bytes]
    log: Path

    @property
    def output(self) -> str:
        return self.log.read_text(errors="replace")

    def processes(self) -> list[psutil.Process]:
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error, OSError):
                if os.getsid(process.pid) == self.process.pid and process.status() != psutil.STATUS_ZOMBIE:
                    found.append(process)
        return found

    def wait_until(self, condition: Callable[[], Found | None]) -> Found:
        deadline = time.monotonic() + _PATIENCE_S
        while not (found := condition()):
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"The moment for the fault never came:\n{self.output[-3000:]}")
            time.sleep(0.05)
        return found

    def wait_for(self, stage: str) -> None:
        """Until it begins: the stage before it has had its line, and some step has run, so Spark is up."""
        before = ("start Spark", *STAGE_NAMES)[STAGE_NAMES.index(stage)]
        ended = re.compile(rf"\d {before} *(done in|up to date)")
        self.wait_until(lambda: ended.search(self.output) and "done in" in self.output)

    def outcome(self) -> Outcome:
        """Waits for the command, and then for all that it started to end by itself."""
        self.process.wait(_PATIENCE_S)
        deadline = time.monotonic() + 60
        while left := self.processes():
            if time.monotonic() > deadline:
                raise RuntimeError(f"The command left {left} behind.")
            time.sleep(0.1)
        return Outcome(self.process.returncode, self.output)

    def succeed(self) -> Outcome:
        if (outcome := self.outcome()).status:
            raise RuntimeError(f"{self.process.args} ended with {outcome.status}:\n{outcome.output[-6000:]}")
        return outcome

    def kill(self) -> None:
        while left := self.processes():
            for process in left:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
        self.process.wait()


@contextmanager
def running(command: Sequence[object], environment: Mapping[str, str] | None = None) -> Iterator[Running]:
    """From an empty working folder, which also takes the scratch files that a killed Spark leaves."""
    with tempfile.TemporaryDirectory() as folder, Path(folder, "output").open("wb") as log:
        process = subprocess.Popen(
            list(map(str, command)),
            cwd=folder,
            env={**os.environ, "SPARK_LOCAL_DIRS": folder, "SPARK_LOCAL_IP": "127.0.0.1", **(environment or {})},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a shell's background job ignores it
        )
        run = Running(process, Path(log.name))
        try:
            yield run
        finally:
            run.kill()


def finish(command: Sequence[object], environment: Mapping[str, str] | None = None) -> Outcome:
    with running(command, environment) as run:
        return run.succeed()


def random_moments(reference: Path, count: int, seed: int) -> list[tuple[str, float]]:
    """Stages and seconds into them, in order, spread evenly over the time that the reference took."""
    seconds = json.loads((reference / "summary.json").read_text())["seconds"]
    starts = np.cumsum([0, *(seconds[stage] for stage in STAGE_NAMES)])
    moments = np.sort(np.random.default_rng(seed).uniform(0, starts[-1], count))
    stages = np.searchsorted(starts, moments) - 1
    return [(STAGE_NAMES[stage], moment - starts[stage]) for stage, moment in zip(stages, moments, strict=True)]


def kill_runs(photos: Path, workspace: Path, moments: Iterable[tuple[str, float]]) -> list[str]:
    """Kills a run at each moment, then lets one finish. Returns the stages that the kills fell in."""
    hit = []
    for stage, seconds in moments:
        if (workspace / "summary.json").exists():
            break
        with running(run_command(photos, workspace)) as run:
            run.wait_for(stage)
            time.sleep(seconds)
            run.kill()
        hit += [name for name in STAGE_NAMES if not (workspace / f"stages/{name}.json").exists()][:1]
    finish(run_command(photos, workspace))
    return hit


def kill_executor(photos: Path, workspace: Path) -> None:
    """After the adjustment's first pass, when the executors hold its blocks."""
    with running(run_command(photos, workspace, CLUSTER)) as run:
        run.wait_until(lambda: any(workspace.glob(".sparkfsm-draft-stage-adjust-*/checkpoint.npz")))
        jvms = [process for process in run.processes() if process.name() == "java"]
        next(jvm for jvm in jvms if any(word.endswith("ExecutorBackend") for word in jvm.cmdline())).kill()
        run.succeed()


def interrupt(photos: Path, workspace: Path) -> Outcome:
    """In the midst of matching: Ctrl-C as a terminal sends it."""
    with running(run_command(photos, workspace)) as run:
        run.wait_until((workspace / "tables/matches").exists)
        os.killpg(run.process.pid, signal.SIGINT)
        return run.outcome()


@contextmanager
def small_disk(size: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", folder], check=True, capture_output=True)
        try:
            yield Path(folder)
        finally:
            subprocess.run(["umount", "--lazy", folder], check=True)


def can_mount() -> bool:
    with suppress(OSError, subprocess.CalledProcessError), small_disk("1m"):
        return True
    return False


def fill_disk(photos: Path, copy: Path) -> Outcome:
    """The workspace's disk has room for one batch of features, until a file is deleted. Returns how that run ended."""
    with small_disk("32m") as disk:
        (disk / "ballast").write_bytes(bytes(shutil.disk_usage(disk).free - 800_000))
        with running(run_command(photos, disk / "workspace")) as run:
            refused = run.outcome()
        (disk / "ballast").unlink()
        finish(run_command(photos, disk / "workspace"))
        shutil.copytree(disk / "workspace", copy)
    return refused
