"""The captures of a workspace of formats 1 to 3, which stored none. The next command that writes stores them."""

import posixpath
from collections import defaultdict
from typing import Any

from sparkfsm.formats.photos.listing import VIDEO_SUFFIXES, suffix
from sparkfsm.records import Ingested
from sparkfsm.spark.arrow import Record
from sparkfsm.store import captures as kinds
from sparkfsm.store.captures import Capture, TextFile, file_of, free_name, read_if_there
from sparkfsm.store.schemas import IMAGES
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import is_remote

# Those formats applied these options to all images, and the others to the last input alone.
_OF_ALL_IMAGES = kinds.CONTROL_POINTS, kinds.SCALE_BARS, kinds.RIG, kinds.RIG_CONFIG


def older_captures(workspace: Workspace) -> tuple[list[Capture], list[Record]]:
    """The captures, and the rows of `images` with the columns that came with them."""
    record = workspace.record("ingest") or {}
    options = dict(workspace.older_files or {})
    listed = record.get("input") or options.pop("input")
    images = workspace.collect_from("ingest", IMAGES).sort_by("image_id").to_pylist()
    told = workspace.told(Ingested)
    is_composed = bool(told.extends) or any(image["origin"] for image in images)
    runs = defaultdict(list)
    for image in images:
        image["added_in_run"] = image["added_in_run"] or 1
        runs[image["added_in_run"] if is_composed else 1].append(image)
        if not told.database:
            _add_paths(image, listed, record.get("options", {}).get(kinds.MASKS) or listed)
    captures: list[Capture] = []
    for run, own in sorted(runs.items()) or [(1, [])]:
        path, prefix = _place_of(own) if is_composed and own[0]["origin"] else (listed, "")
        is_last_input = path == listed or bool(workspace.merged)
        own_options = {name: value for name, value in options.items() if is_last_input or name in _OF_ALL_IMAGES}
        name = free_name(path, [capture.name for capture in captures])
        captures.append(_capture(workspace, Capture(run, name, path, prefix), own_options))
        for image in own:
            image.update(capture_id=run, first_name=image["name"].removeprefix(prefix), absent=False)
    return captures, images


def _add_paths(image: Record, listed: str, masks: str) -> None:
    """Only the images of earlier inputs had full paths. A mask named "." was the file of --masks itself."""
    folder = listed.rpartition("/")[0] if suffix(listed) in VIDEO_SUFFIXES else listed
    image["origin"] = image["origin"] or f"{folder}/{file_of(image)}"
    if (mask := image["mask"]) and not mask.startswith("/") and not is_remote(mask):
        image["mask"] = masks if mask == "." else f"{masks}/{mask}"


def _place_of(images: list[Record]) -> tuple[str, str]:
    """The folder that holds the images' files, and what their names have before their paths from there."""
    folder = posixpath.commonprefix([image["origin"] for image in images]).rpartition("/")[0]
    name = file_of(images[0])
    rest = images[0]["origin"].removeprefix(f"{folder}/")
    return folder, name.removesuffix(rest) if name.endswith(rest) else ""


def _capture(workspace: Workspace, bare: Capture, options: dict[str, Any]) -> Capture:
    paths = {option: options[option] for option in kinds.FILE_COLUMNS if option in options}
    files = {option: TextFile(path, read_if_there(workspace, path)) for option, path in paths.items()}
    masks = options.get(kinds.MASKS, "")
    rig = options.get(kinds.RIG, False)
    return Capture(bare.id, bare.name, bare.path, bare.prefix, masks, rig, files)
