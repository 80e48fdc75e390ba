"""Copies a database's keypoints and matches into their tables. Each task reads the share of one range of image ids.

SQLite reads only a local file. The driver takes any share that an executor could not read, so the file need not be on
a disk that the cluster shares.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from sparkfsm.errors import InputError
from sparkfsm.formats.colmap_database import Database, journal_of, open_database
from sparkfsm.geometry.numerics.arrays import Ints, ceil_div
from sparkfsm.matching import coincident
from sparkfsm.spark.arrow import Rows, from_columns, from_records
from sparkfsm.spark.spread import one_task_each, shared
from sparkfsm.store.parquet import ParquetFolder
from sparkfsm.store.schemas import FEATURES, MATCHES
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import Entry, FileSizes, LocalFiles

Share = tuple[int, range]  # its number, and its image ids
Stored = tuple[FileSizes, FileSizes]  # the files of `features` and of `matches`
_SHARE_BYTES = 8 * 2**20  # of the database: a task with less would take longer to start than to run
_MOST_SHARES = 4096  # This bounds the files of each table.
_FEW_SHARES = 8  # The driver reads so many while the first workers are still starting.
_JOINED_IMAGES = 256  # Pairs come by their first image, so this many cover the partners that come again soon.


@dataclass(frozen=True)
class _Copy:
    """What the readers of all shares have in common."""

    features: ParquetFolder
    matches: ParquetFolder
    keypoint_counts: dict[int, int]
    sides_px: dict[int, int] | None  # by image id, if each pair has its own keypoints and coinciding ones are joined


def copy_features_and_matches(workspace: Workspace, path: Path, database: Database, counts: dict[int, int]) -> None:
    """`database` is the open file at `path`, and `counts` are its images' keypoints."""
    folders = workspace.delta(FEATURES).folder(), workspace.delta(MATCHES).folder()
    copy = _Copy(*folders, counts, _sides_if_pairwise(database, counts))
    shares = _shares(path, list(counts))
    workspace.check_lock()
    by_tasks: list[Stored | None] = [None] * len(shares)
    # A database with a journal is read from a copy, which each task would have to make again.
    if len(shares) > _FEW_SHARES and not journal_of(path):
        context = workspace.engine.context
        in_task = partial(_store_in_task, path, LocalFiles().entry(str(path)), copy)
        by_tasks = one_task_each(context, shares).map(shared(context, in_task)).collect()
    else:
        workspace.engine.warm_workers()
    stored: list[Stored] = []
    workspace.progress.count(lambda: len(stored), len(shares), "parts")
    for share, files in zip(shares, by_tasks, strict=True):
        stored.append(files or _store(database, copy, share))
    for table, parts in zip((FEATURES, MATCHES), zip(*stored, strict=True), strict=True):
        workspace.add_files(table, {name: size for part in parts for name, size in part.items()}, append=False)


def _shares(path: Path, image_ids: list[int]) -> list[Share]:
    count = min(ceil_div(path.stat().st_size, _SHARE_BYTES), _MOST_SHARES, len(image_ids))
    return [(nth, range(int(ids[0]), int(ids[-1]) + 1)) for nth, ids in enumerate(np.array_split(image_ids, count))]


def _sides_if_pairwise(database: Database, counts: dict[int, int]) -> dict[int, int] | None:
    """The first batch of matches shows it."""
    pairs, packed = next(database.matches(counts))
    if not coincident.is_pairwise(pairs, list(map(_unpacked, packed))):
        return None
    cameras = database.cameras()
    return {i: max(cameras[camera_id].width, cameras[camera_id].height) for i, _, camera_id in database.images()}


def _store_in_task(path: Path, drivers_file: Entry | None, copy: _Copy, share: Share) -> Stored | None:
    """None if this host has no such file, or the share is damaged. The driver then reads it, and names any damage."""
    try:
        if LocalFiles().entry(str(path)) != drivers_file:
            return None
        with open_database(path, path.name) as database:
            return _store(database, copy, share)
    except (PermissionError, InputError):
        return None


def _store(database: Database, copy: _Copy, share: Share) -> Stored:
    number, image_ids = share
    features = copy.features.write(number, _features(database, image_ids))
    return dict(features), dict(copy.matches.write(number, _matches(database, copy, image_ids)))


def _features(database: Database, image_ids: range) -> Iterator[Rows]:
    for batch in database.keypoints(image_ids):
        records = ({"image_id": i, "keypoint_count": len(xy), "pixels": xy, "recipe": 0} for i, xy in batch.items())
        yield from_records(FEATURES.schema, records)


def _matches(database: Database, copy: _Copy, first_ids: range) -> Iterator[Rows]:
    sides_px = copy.sides_px or {}

    @lru_cache(_JOINED_IMAGES)
    def representatives(image_id: int) -> Ints:
        return coincident.representatives(database.keypoints_of(image_id), sides_px[image_id])

    for pairs, packed in database.matches(copy.keypoint_counts, first_ids):
        if sides_px:
            packed = [
                coincident.joined(_unpacked(matches), representatives(first), representatives(second)).tobytes()
                for (first, second), matches in zip(pairs.tolist(), packed, strict=True)
            ]
        values = {"image_id1": pairs[:, 0], "image_id2": pairs[:, 1], "keypoints": packed, "recipe": [0] * len(pairs)}
        yield from_columns(MATCHES.schema, values | {"inlier_count": [len(each) // 8 for each in packed]})


def _unpacked(matches: bytes) -> Ints:
    return np.frombuffer(matches, "<i4").reshape(-1, 2)
