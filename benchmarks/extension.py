"""Extending, merging, locating and known poses, each beside one run on the whole set."""

import csv
import io
import shutil
import sqlite3
import subprocess
import time
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path

import numpy as np
import pycolmap
from scipy.spatial.distance import pdist

from benchmarks.accuracy import Rows
from benchmarks.harness import COMMAND, Bench, print_table, watch
from benchmarks.scoring import center_errors, read_centers, score
from sparkfsm.geometry.similarity import fit_similarity

Centers = dict[str, np.ndarray]
_PAIR_BASE = 2**31 - 1  # COLMAP's pair id is this times the first image's id, plus the second's.


def first_images(database: Path, count: int, copy: Path) -> Path:
    """A copy of the database with only the images whose ids are up to `count`."""
    shutil.copyfile(database, copy)
    with closing(sqlite3.connect(copy)) as connection, connection:
        for table in "images", "keypoints":
            connection.execute(f"DELETE FROM {table} WHERE image_id > ?", (count,))
        connection.execute("DELETE FROM two_view_geometries WHERE pair_id % ? > ?", (_PAIR_BASE, count))
    return copy


def centers_of(workspace: Path) -> Centers:
    images = pycolmap.Reconstruction(workspace / "sparse/0").images.values()
    return {image.name: image.projection_center() for image in images}


def _chosen(bench: Bench, *names: str) -> list[str]:
    return list(filter(bench.wants, names))


def _folder(photos: Iterable[Path], folder: Path) -> Path:
    folder.mkdir(parents=True)
    for photo in photos:
        (folder / photo.name).symlink_to(photo.resolve())
    return folder


def _run(*words: object) -> float:
    return watch([*COMMAND, *map(str, words)], memory=False)[0]


def _fresh(bench: Bench, name: str, label: str) -> Path:
    shutil.rmtree(folder := bench.results / name / label, ignore_errors=True)
    folder.mkdir(parents=True)
    return folder


def _reference(bench: Bench, name: str, whole: Path) -> tuple[Centers, float]:
    """The true centres, and the mm in their unit. A set without any is held against its whole run, scaled to 1 m."""
    if (truth := bench.data / name / "truth.txt").exists():
        return {key: np.array(center) for key, center in read_centers(truth).items()}, 1000.0
    centers = centers_of(whole)
    return centers, 1000 / pdist(np.array(list(centers.values()))).max()


def _error(centers: Centers, reference: Centers) -> float:
    return float(center_errors(np.array(list(centers.values())), np.array([reference[key] for key in centers])).mean())


def halves(bench: Bench) -> None:
    """castle-P30 and bonsai cut in two: --extend and merge, beside one run."""

    def rows(name: str) -> Rows:
        photos, work = sorted(bench.input(name).iterdir()), _fresh(bench, name, "halves")
        parts = photos[: len(photos) // 2], photos[len(photos) // 2 :]
        for label, some in zip("ab", parts, strict=True):
            _run("run", _folder(some, work / f"photos-{label}"), work / label)
        before, seconds = centers_of(work / "a"), {"whole": _run("run", bench.input(name), work / "whole")}
        seconds["merged"] = _run("merge", work / "a", work / "b", work / "merged")
        seconds["a"] = _run("run", work / "photos-b", work / "a", "--extend")
        reference, unit = _reference(bench, name, work / "whole")
        for label, title in ("whole", "one run"), ("a", "--extend"), ("merged", "merge"):
            centers, scores = centers_of(work / label), score(work / label / "sparse/0")
            moved = sum((centers[key] != before[key]).any() for key in before) if label == "a" else ""
            errors = unit * _error(centers, reference), scores["error_px"]
            yield name, title, len(centers), moved, *errors, scores["observations"], seconds[label]

    heads = "Set|How|Images|Old cameras moved|Mean mm|Mean px|Observations|Seconds"
    print_table("Halves", heads, (row for name in _chosen(bench, "castle-P30", "bonsai") for row in rows(name)))


def locating(bench: Bench) -> None:
    """Every fifth photo of bonsai and of kitchen5, left out of the model and then located in it."""

    def row(name: str, other: str) -> list[object]:
        photos, work = sorted(bench.input(name).iterdir()), _fresh(bench, name, "locating")
        left_out = _folder(photos[2::5], work / "left-out")
        _run("run", _folder(set(photos) - set(photos[2::5]), work / "photos"), work / "model")
        if not (bench.data / name / "truth.txt").exists():
            _run("run", bench.input(name), work / "whole")
        (reference, unit), own = _reference(bench, name, work / "whole"), centers_of(work / "model")
        fit = fit_similarity(np.array(list(own.values())), np.array([reference[key] for key in own]))
        (found, seconds), (_, first_seconds) = (_located(work / "model", each) for each in (left_out, photos[2]))
        errors = np.linalg.norm(fit.apply(np.array(list(found.values()))) - [reference[key] for key in found], axis=1)
        strangers = _folder(sorted(bench.input(other).iterdir())[::5], work / "strangers")
        placed = f"{len(found)} of {len(photos[2::5])}", len(_located(work / "model", strangers)[0])
        each_s = (seconds - first_seconds) / (len(photos[2::5]) - 1)
        return [name, *placed, unit * errors.mean(), unit * _error(own, reference), first_seconds, each_s]

    heads = "Set|Placed|Placed of the other set|Mean mm|The model's own|One photo, s|Each further one, s"
    others = {"bonsai": "kitchen5", "kitchen5": "bonsai"}
    print_table("Locating", heads, (row(name, others[name]) for name in _chosen(bench, *others)))


def _located(workspace: Path, photos: Path) -> tuple[Centers, float]:
    started = time.monotonic()
    done = subprocess.run([*COMMAND, "locate", workspace, photos, "--format=csv"], capture_output=True, check=True)
    rows = [row for row in csv.DictReader(io.StringIO(done.stdout.decode())) if row["center_x"]]
    centers = {row["name"]: np.array([row[f"center_{axis}"] for axis in "xyz"], float) for row in rows}
    return centers, time.monotonic() - started


def growing(bench: Bench) -> None:
    """Synthetic: `aerial1000` in ten extensions of 50 images, and the last 100 of `aerial10000` as one."""

    def grown(name: str, counts: range) -> tuple[list[float], dict[str, float]]:
        work = _fresh(bench, name, "growing")
        parts = (first_images(bench.input(name), count, work / "part.db") for count in counts)
        seconds = [_run("run", part, work / "model", "--extend") for part in parts]
        return seconds, score(work / "model/sparse/0", bench.data / name / "truth.txt")

    for name in _chosen(bench, "aerial1000"):
        scores, whole = grown(name, range(500, 1001, 50))[1], bench.ours(name)
        row = [scores["images"], scores["mean_mm"], whole["mean_mm"]]
        print_table("Ten extensions", "Images|Mean mm|One run's", [row])
    for name in _chosen(bench, "aerial10000"):
        seconds, scores = grown(name, range(9900, 10001, 100))
        row = [scores["images"], *seconds, scores["mean_mm"]]
        print_table("A small extension", "Images|The first 9,900, s|The last 100, s|Mean mm", [row])
