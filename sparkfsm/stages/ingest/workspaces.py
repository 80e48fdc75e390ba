"""Ingest from other workspaces, for `merge`. Only their tables and cut frames are read, so the photos may be gone."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sparkfsm.errors import InputError
from sparkfsm.spark.spread import MESSAGES, Record, chunks, map_items
from sparkfsm.stages.ingest.capture_files import refreshed, with_given
from sparkfsm.stages.ingest.masks import NO_MASK
from sparkfsm.stages.ingest.numbering import earlier_ids, last_image_id
from sparkfsm.stages.ingest.parts import open_merged
from sparkfsm.stages.ingest.positions import FIX_COLUMNS
from sparkfsm.store.captures import FILE_COLUMNS, Capture, free_name
from sparkfsm.store.layout import CUT_FRAMES
from sparkfsm.store.schemas import CAMERAS, MASKS
from sparkfsm.store.stored_captures import Stored, read_captures, read_images
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import Files, WritableFiles, write_file

_FRAMES_PER_TASK = 200  # Copying so many takes about a second.


def ingest_workspaces(
    workspace: Workspace, before: Stored, given: Mapping[str, Any]
) -> tuple[list[Capture], list[Record], list[Record]]:
    """The parts' captures, with the files `given` to the merge; and the rows of `images` and `cameras`.

    Each part counts as a run.
    """
    parts = open_merged(workspace)
    _check_nothing_lost(workspace, before, parts)
    ids = earlier_ids(workspace, before.images)
    new_ids = count(last_image_id(workspace) + 1)
    captures: list[Capture] = []
    images: list[Record] = []
    cameras: dict[str, Record] = {}
    for run, part in enumerate(parts, 1):
        rows = _without_twins(_rows_of(workspace, part), images)
        prefix = _free_prefix(part, rows, {image["name"] for image in images})
        camera_ids = _join(cameras, part, run)
        capture_ids = _add_captures(captures, part, prefix, rows)
        _copy_frames(workspace, part, [row["name"] for row in rows if row["source"] and not row["reason"]], prefix)
        _copy_masks(workspace, part)
        for row in rows:
            row.update({key: prefix + row[key] for key in ("name", "source", "frame") if row[key]})
            row.update(image_id=ids.get(row["name"]) or next(new_ids), added_in_run=run)
            row.update(camera_id=camera_ids.get(row["camera_id"]), capture_id=capture_ids[row["capture_id"]])
        images += rows
    _keep_new_places(workspace, images, before.images)
    used = {image["camera_id"] for image in images}
    return (
        _with_files_of_merge(workspace, captures, before.captures, given),
        sorted(images, key=lambda row: row["image_id"]),
        [row for row in cameras.values() if row["camera_id"] in used],
    )


def _check_nothing_lost(workspace: Workspace, before: Stored, parts: list[Workspace]) -> None:
    """A merge replaces what the workspace holds, so the parts must have most of each of its captures."""
    if workspace.intake.replace or not before.images:
        return
    digests = {image["digest"] for part in parts for image in read_images(part)}
    usable = [image for image in before.images if not image["reason"]]
    sizes = Counter(image["capture_id"] for image in usable)
    missing = Counter(image["capture_id"] for image in usable if not image["digest"] or image["digest"] not in digests)
    if lost := [capture for capture in before.captures if 2 * missing[capture.id] > sizes[capture.id]]:
        raise InputError(
            f"{workspace.path} holds other images, from {lost[0].path}, and the merge would replace them. Its last "
            "argument must be the new workspace, as in merge A B OUT; or pass --replace."
        )


def _rows_of(workspace: Workspace, part: Workspace) -> list[Record]:
    """The part's images. GPS that the part was told to ignore stays ignored."""
    ignores_gps = workspace.options.geo.use_gps and not part.options.geo.use_gps
    return [row | dict.fromkeys(FIX_COLUMNS) if ignores_gps else row for row in read_images(part)]


def _without_twins(rows: list[Record], images: list[Record]) -> list[Record]:
    """A photo that an earlier part has too is one image, with the mask and the position that either part gave it."""
    twins = {image["digest"]: image for image in images if not image["reason"]}
    for row in rows:
        if twin := twins.get(row["digest"]):
            if row["mask"] and not twin["mask"]:
                twin.update({key: row[key] for key in NO_MASK})
            if row["gps_source"] == "geo" != twin["gps_source"]:
                twin.update({key: row[key] for key in FIX_COLUMNS})
    return [row for row in rows if row["digest"] not in twins]


def _add_captures(captures: list[Capture], part: Workspace, prefix: str, rows: list[Record]) -> dict[int, int]:
    """Adds the part's captures, and returns their new ids. One whose photos are all twins stays for its files' sake."""
    ids = {}
    present = {row["capture_id"] for row in rows}
    for capture in read_captures(part):
        if capture.id in present or capture.files:
            ids[capture.id] = len(captures) + 1
            name = free_name(capture.name, [each.name for each in captures])
            captures.append(replace(capture, id=ids[capture.id], name=name, prefix=prefix + capture.prefix))
    return ids


def _with_files_of_merge(
    workspace: Workspace, captures: list[Capture], before: list[Capture], given: Mapping[str, Any]
) -> list[Capture]:
    """A file that the merge was given takes the place of the parts' own. It may be gone since the first merge."""
    stored = {
        option: file for capture in before for option, file in capture.files.items() if given.get(option) == file.path
    }
    files = with_given(workspace, refreshed(workspace, Capture(0, "", "", files=stored), []), given).files
    replaced = FILE_COLUMNS.keys() & given.keys()
    return [
        replace(capture, files={**{key: file for key, file in capture.files.items() if key not in replaced}, **files})
        for capture in captures
    ]


def _keep_new_places(workspace: Workspace, images: list[Record], before: list[Record]) -> None:
    """The merged workspace may have learnt where photos went that a part still takes to be in their old place."""
    known = {image["digest"]: image for image in before if image["digest"]}
    for image in images:
        earlier = known.get(image["digest"], image)
        path = image["origin"]
        if earlier["origin"] != path and not workspace.engine.files(path).entry(path):
            image.update({key: earlier[key] for key in ("origin", "modified_ns", "absent")})


def _copy_masks(workspace: Workspace, part: Workspace) -> None:
    if part.output(MASKS):
        stored = workspace.collect_latest(MASKS, "mask_id")["mask_id"].to_pylist()
        if set(part.collect(MASKS, "mask_id")["mask_id"].to_pylist()) - set(stored):
            is_new = ~pc.field("mask_id").isin(pa.array(stored, pa.int64()))
            workspace.write(MASKS, part.read(MASKS).where(is_new), append=bool(stored))


def _free_prefix(part: Workspace, rows: list[Record], taken: set[str]) -> str:
    """Nothing if the part's names are free, and else the name of its folder."""
    name = part.path.rpartition("/")[2]
    prefixes = ("" if nth == 0 else f"{name}/" if nth == 1 else f"{name}-{nth}/" for nth in count())
    return next(prefix for prefix in prefixes if not any(prefix + row["name"] in taken for row in rows))


def _join(cameras: dict[str, Record], part: Workspace, run: int) -> dict[int, int]:
    """Adds the part's cameras, and returns their new ids. A body and lens that EXIF names stay one camera."""
    first_rig = max((each["rig_id"] or 0 for each in cameras.values()), default=0)
    ids = {}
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
