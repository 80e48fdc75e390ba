"""Ingest from other workspaces, for `merge`. Only their tables and cut frames are read, so the photos may be gone."""

from collections.abc import Iterator
from functools import partial
from itertools import count

from sparkfsm.inputs.carrying import with_origins
from sparkfsm.spark.files import Files, WritableFiles, write_file
from sparkfsm.spark.spread import MESSAGES, Record, chunks, map_items
from sparkfsm.workspace.layout import CUT_FRAMES
from sparkfsm.workspace.merged import open_merged
from sparkfsm.workspace.results import publish
from sparkfsm.workspace.schemas import CAMERAS, IMAGES
from sparkfsm.workspace.workspace import Workspace

_FRAMES_PER_TASK = 200  # Copying so many takes about a second.


def ingest_workspaces(workspace: Workspace, last_id: int) -> tuple[list[Record], list[Record]]:
    """The rows of `images` and `cameras`. Each workspace counts as a run."""
    before = workspace.collect_latest(IMAGES, "name", "image_id")
    ids, new_ids = dict(zip(*before.to_pydict().values(), strict=True)), count(last_id + 1)
    images, cameras = list[Record](), dict[str, Record]()
    workspace.files.delete(workspace.scratch)
    for run, part in enumerate(open_merged(workspace), 1):
        digests = {image["digest"] for image in images if not image["reason"]}
        rows = with_origins(part, part.collect(IMAGES).sort_by("image_id").to_pylist())
        rows = [row for row in rows if row["digest"] not in digests]
        prefix, camera_ids = _free_prefix(part, rows, {image["name"] for image in images}), _join(cameras, part, run)
        _copy_frames(workspace, part, [row["name"] for row in rows if row["source"] and not row["reason"]], prefix)
        for row in rows:
            names = {key: prefix + row[key] for key in ("name", "source", "frame") if row[key]}
            numbers = {
                "image_id": ids.get(names["name"]) or next(new_ids),
                "camera_id": camera_ids.get(row["camera_id"]),
            }
            images.append(row | names | numbers | {"added_in_run": run})
    if workspace.files.entry(f"{workspace.scratch}/{CUT_FRAMES}"):
        publish(workspace, workspace.files, workspace.scratch, (f"{CUT_FRAMES}/",), [])
    used = {image["camera_id"] for image in images}
    return sorted(images, key=lambda row: row["image_id"]), [
        row for row in cameras.values() if row["camera_id"] in used
    ]


def _free_prefix(part: Workspace, rows: list[Record], taken: set[str]) -> str:
    """Nothing if the part's names are free, and else the name of its folder."""
    name = part.path.rpartition("/")[2]
    prefixes = ("" if nth == 0 else f"{name}/" if nth == 1 else f"{name}-{nth}/" for nth in count())
    return next(prefix for prefix in prefixes if not any(prefix + row["name"] in taken for row in rows))


def _join(cameras: dict[str, Record], part: Workspace, run: int) -> dict[int, int]:
    """Adds the part's cameras, and returns their new ids. A body and lens that EXIF names stay one camera."""
    first_rig, ids = max([0, *(each["rig_id"] or 0 for each in cameras.values())]), {}
    rows = part.collect(CAMERAS).to_pylist()
    described = [repr(row | {"camera_id": None}) for row in rows]
    for row, description in zip(rows, described, strict=True):
        is_shared = row["device"] and not row["rig_id"] and described.count(description) == 1
        joined = row | {"camera_id": len(cameras) + 1, "rig_id": row["rig_id"] and first_rig + row["rig_id"]}
        key = description if is_shared else f"{run} {row['camera_id']}"
        ids[row["camera_id"]] = cameras.setdefault(key, joined)["camera_id"]
    return ids


def _copy_frames(workspace: Workspace, part: Workspace, names: list[str], prefix: str) -> None:
    if names:
        places = part.files, f"{part.path}/{CUT_FRAMES}/", workspace.files, f"{workspace.scratch}/{CUT_FRAMES}/{prefix}"
        tasks = chunks(names, _FRAMES_PER_TASK, _FRAMES_PER_TASK)
        map_items(workspace.engine.context, tasks, partial(_copy, *places), MESSAGES).collect()


def _copy(files: Files, start: str, new_files: WritableFiles, new_start: str, names: list[str]) -> Iterator[Record]:
    for name in names:
        write_file(new_files, new_start + name, files.read(start + name))
    return iter(())
