"""Which of the input's files the workspace knows already. It goes by their content, so files may move or be renamed."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import PurePosixPath

from sparkfsm.formats.colmap_database import open_database
from sparkfsm.spark.spread import MESSAGES, Record, chunks, map_items, message, payloads
from sparkfsm.stages.ingest.source import Source, readable
from sparkfsm.store.captures import file_of
from sparkfsm.store.pictures import stores_of
from sparkfsm.store.schemas import FEATURES
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import Entry, Files, store_of

_MIN_FILES_PER_TASK = 25  # Fewer would not pay for the start of a task.
_MAX_FILES_PER_TASK = 500  # This is some seconds of work.


@dataclass(frozen=True)
class Recognised:
    names: list[str]  # Of the input's files, or of a database's images.
    stored: dict[str, Record]  # For each of those that is known, a stored row of `images` that was made from it.


def recognise_files(workspace: Workspace, source: Source, images: list[Record]) -> Recognised:
    """Only files that are not where and as they were are read, and of those only the ones of a known size.

    A file that is the mask of a stored image is no photo, wherever it now lies, and is left out of the result.
    """
    entries = {readable(entry.name): entry for entry in source.photos + source.videos}
    # A video that is cut off also has a row with a reason, so a usable row is put last to stand for its file.
    files = {file_of(image): image for image in sorted(images, key=lambda image: not image["reason"])}
    by_stamp = {(image["origin"], image["file_bytes"], image["modified_ns"]): image for image in files.values()}
    stamps = {name: (source.path(name), entry.size, entry.modified_ns) for name, entry in entries.items()}
    found = {name: by_stamp[stamp] for name, stamp in stamps.items() if stamp in by_stamp}

    taken = set(map(file_of, found.values()))
    missing = [image for file, image in files.items() if file not in taken]
    sizes = {image["file_bytes"] for image in missing}
    sizes |= {int(image["mask_stamp"].partition(":")[0]) for image in images if image["mask_stamp"]}
    alike = [name for name, entry in entries.items() if name not in found and entry.size in sizes]
    by_path = file_digests(workspace, list(map(source.path, alike)))
    digests = {name: by_path[source.path(name)] for name in alike if source.path(name) in by_path}
    found |= _by_content(digests, entries, missing)

    mask_ids = {image["mask_id"] for image in images}
    masks = {name for name, digest in digests.items() if name not in found and short_id(digest) in mask_ids}
    return Recognised([name for name in entries if name not in masks], found)


def _by_content(digests: dict[str, str], entries: dict[str, Entry], images: list[Record]) -> dict[str, Record]:
    """A stored file is matched at most once. Of several copies, the one that has its name comes first."""
    candidates = defaultdict[object, list[Record]](list)
    for image in images:
        if digest := image["source_digest" if image["source"] else "digest"]:
            candidates[digest].append(image)
        elif image["source"]:  # Formats 1 to 3 stored no digest of a video or a panorama.
            candidates[PurePosixPath(image["origin"]).name, image["file_bytes"]].append(image)
    found: dict[str, Record] = {}
    for needs_name in True, False:
        for name in sorted(digests.keys() - found.keys()):
            alike = candidates[digests[name]] or candidates[PurePosixPath(name).name, entries[name].size]
            if fitting := [image for image in alike if not needs_name or image["origin"].endswith(f"/{name}")]:
                found[name] = fitting[0]
                alike.remove(fitting[0])
    return found


def recognise_database(workspace: Workspace, images: list[Record]) -> tuple[Recognised, int]:
    """A database's images are known by their names. The count is of those that have as many keypoints as before."""
    copy = workspace.engine.files(workspace.input).local_copy(workspace.input)
    with copy as path, open_database(path, workspace.input) as database:
        counts = database.keypoint_counts()
        count_of = {name: counts.get(image_id) for image_id, name, _ in database.images()}
    rows = workspace.collect_from("ingest", FEATURES, "image_id", "keypoint_count")
    counts = dict(zip(*rows.to_pydict().values(), strict=True))
    stored = {image["name"]: image for image in images if image["name"] in count_of}
    unchanged = sum(count_of[name] == counts.get(image["image_id"]) for name, image in stored.items())
    return Recognised(list(count_of), stored), unchanged


def file_digests(workspace: Workspace, paths: list[str]) -> dict[str, str]:
    """The SHA-256 of each file that can be read, by its path. Executors read them."""
    if not (paths := [path for path in paths if readable(path) == path]):
        return {}
    tasks = chunks(paths, _MIN_FILES_PER_TASK, _MAX_FILES_PER_TASK)
    digest_all = partial(_digest_all, stores_of(workspace, paths))
    return dict(payloads(map_items(workspace.engine.context, tasks, digest_all, MESSAGES).collect()))


def _digest_all(stores: dict[tuple[str, str], Files], paths: list[str]) -> Iterator[Record]:
    for path in paths:
        with (
            suppress(FileNotFoundError, NotADirectoryError, PermissionError),
            stores[store_of(path)].reading(path) as file,
        ):
            digest = hashlib.sha256()
            while piece := file.read(2**22):
                digest.update(piece)
            yield message(0, (path, digest.hexdigest()))


def short_id(digest: str) -> int:
    """The start of a digest, as a number that a table can be searched by."""
    return int(digest[:15], 16)
