"""The user's files, as the driver finds them before any work starts."""

import hashlib
import os
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from sparkfsm.errors import InputError
from sparkfsm.formats.colmap_database import journal_of, open_database
from sparkfsm.photos.listing import PHOTO_SUFFIXES, is_hidden, mask_names, suffix, why_no_photos
from sparkfsm.tables.files import Entry, is_remote, walk
from sparkfsm.tables.workspace import MANIFEST, Workspace

_MAX_TEXT_BYTES = 10**9


@dataclass(frozen=True)
class Source:
    is_database: bool
    photos: list[Entry]
    masks: dict[str, Entry]  # by photo name
    digest: str  # changes when any of the files does


def digest_of(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:16]


@lru_cache(1)
def find_source(workspace: Workspace) -> Source:
    path = workspace.input
    entry = workspace.engine.files(path).entry(path)
    if entry is None:
        raise InputError(f"The input {path} does not exist.")
    if not entry.is_folder:
        return _database(path, entry)
    files = _list(workspace, path)
    photos = [file for file in files if suffix(file.name) in PHOTO_SUFFIXES]
    if not photos:
        raise InputError(f"No photos in {path}{why_no_photos(file.name for file in files)}")
    masks = _masks(workspace, photos) if workspace.options.ingest.masks else {}
    return Source(False, photos, masks, digest_of(photos, masks))


def read_user_file(workspace: Workspace, path: str) -> bytes:
    files = workspace.engine.files(path)
    entry = files.entry(path)
    if entry is None or entry.is_folder or entry.size > _MAX_TEXT_BYTES:
        raise InputError(f"{path} {'does not exist' if entry is None else 'is not a text file of under 1 GB'}.")
    return files.read(path)


def _database(path: str, entry: Entry) -> Source:
    if suffix(path) in PHOTO_SUFFIXES:
        raise InputError(f"{path} is one photo. Give the folder that holds all of them.")
    if "Convert" in (cure := why_no_photos([path])) or "Extract" in cure:
        raise InputError(f"No photos in {path}{cure}")
    if is_remote(path):
        return Source(True, [], {}, digest_of(entry))
    if not os.path.isfile(path):
        raise InputError(f"{path} is neither a folder nor a file.")
    with open_database(Path(path), path) as database:
        database.check()
    journal = journal_of(Path(path))
    return Source(True, [], {}, digest_of(entry, journal and journal.stat().st_mtime_ns))


def _list(workspace: Workspace, folder: str) -> list[Entry]:
    def skip(path: str, entries: list[Entry]) -> bool:
        ours = path in (workspace.path, workspace.options.ingest.masks) or any(e.name == MANIFEST for e in entries)
        return ours or is_hidden(path.rpartition("/")[2])

    found = walk(workspace.engine.files(folder), folder, skip)
    return [file for file in found if not is_hidden(file.name.rpartition("/")[2])]


def _masks(workspace: Workspace, photos: list[Entry]) -> dict[str, Entry]:
    folder = workspace.options.ingest.masks
    if folder == workspace.input:
        raise InputError("The masks would be taken for photos. Put them in a folder of their own.")
    by_name = {file.name.casefold(): file for file in _list(workspace, folder)}
    masks = {
        photo.name: by_name[name.casefold()]
        for photo in photos
        for name in reversed(mask_names(photo.name))
        if name.casefold() in by_name
    }
    if not masks:
        raise InputError(
            f"{folder} has no mask for any photo. Expected names like {' or '.join(mask_names(photos[0].name))}."
        )
    return masks
