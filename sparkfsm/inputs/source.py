"""The user's files, as the driver finds them before any work starts."""

import os
import unicodedata
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

from sparkfsm.errors import InputError
from sparkfsm.formats.colmap_database import journal_of, open_database
from sparkfsm.options.limits import check_images
from sparkfsm.photos import listing
from sparkfsm.photos.listing import PHOTO_SUFFIXES, is_hidden, mask_names, suffix
from sparkfsm.spark.files import Entry, is_remote, walk
from sparkfsm.workspace.reuse import digest_of
from sparkfsm.workspace.workspace import MANIFEST, Workspace

ONE_MASK = "."  # a mask's name, where --masks is that file itself
_MAX_TEXT_BYTES = 10**9
_COLMAP_DENSE = {"images", "sparse", "stereo"}  # holds undistorted copies of the photos


@dataclass(frozen=True)
class Source:
    is_database: bool
    photos: list[Entry]
    masks: dict[str, Entry]  # by photo name
    digest: str  # changes when any of the files does
    warnings: list[str]  # of what is not used


@lru_cache(1)
def find_source(workspace: Workspace) -> Source:
    path = workspace.input
    entry = workspace.engine.files(path).entry(path)
    if entry is None:
        raise InputError(f"The input {path} does not exist.")
    if not entry.is_folder:
        if workspace.options.ingest.masks:
            raise InputError("--masks needs a folder of photos: a database has its keypoints already.")
        return _database(path, entry)
    files, warnings = _list(workspace, path)
    names = [file.name for file in files]
    photos = [file for file in files if suffix(file.name) in PHOTO_SUFFIXES]
    if not photos:
        raise InputError(f"No photos in {path}{listing.why_no_photos(names)} {' '.join(warnings)}".strip())
    check_images(len(photos), path)
    if cure := listing.how_to_convert(listing.without_photo(names)):
        warnings.append(f"Not used: {cure}")
    masks = _masks(workspace, photos) if workspace.options.ingest.masks else {}
    photos = [photo for photo in photos if f"{path}/{photo.name}" != workspace.options.ingest.masks]
    if workspace.options.ingest.masks == path:
        taken = set(masks.values())
        photos = [photo for photo in photos if photo not in taken]
    if masks and (bare := [photo.name for photo in photos if photo.name not in masks]):
        warnings.append(f"{len(bare)} photo(s) have no mask and are used whole, such as {readable(bare[0])}.")
    return Source(False, photos, masks, digest_of(photos, masks, warnings), warnings)


def readable(name: str) -> str:
    """With the bytes that are not UTF-8 escaped."""
    return name.encode(errors="surrogateescape").decode(errors="backslashreplace")


def read_user_file(workspace: Workspace, path: str) -> bytes:
    files = workspace.engine.files(path)
    entry = files.entry(path)
    if entry is None or entry.is_folder or entry.size > _MAX_TEXT_BYTES:
        raise InputError(f"{path} {'does not exist' if entry is None else 'is not a text file of under 1 GB'}.")
    return files.read(path)


def _database(path: str, entry: Entry) -> Source:
    if suffix(path) in PHOTO_SUFFIXES:
        raise InputError(f"{path} is one photo. Give the folder that holds all of them.")
    if cure := listing.how_to_convert([path]):
        raise InputError(f"No photos in {path}, only {cure}")
    if is_remote(path):
        return Source(True, [], {}, digest_of(entry), [])
    if not os.path.isfile(path):
        raise InputError(f"{path} is neither a folder nor a file.")
    with open_database(Path(path), path) as database:
        database.check()
    journal = journal_of(Path(path))
    return Source(True, [], {}, digest_of(entry, journal and journal.stat().st_mtime_ns), [])


def _list(workspace: Workspace, folder: str) -> tuple[list[Entry], list[str]]:
    """The files, and a warning for each folder that may hold photos but is passed over."""
    warnings = []

    def skip(path: str, entries: list[Entry] | None) -> bool:
        names = {entry.name for entry in entries or []}
        ours = path in (workspace.path, workspace.options.ingest.masks) or MANIFEST in names
        if ours or is_hidden(path.rpartition("/")[2]):
            return True
        if passed_over := entries is None or names >= _COLMAP_DENSE:
            why = "cannot be read" if entries is None else "is a dense workspace of COLMAP"
            warnings.append(f"Not used: the folder {readable(path)}, which {why}.")
        return passed_over

    found = walk(workspace.engine.files(folder), folder, skip)
    return [file for file in found if not is_hidden(file.name.rpartition("/")[2])], warnings


def _masks(workspace: Workspace, photos: list[Entry]) -> dict[str, Entry]:
    """They may lie among the photos, where a file is not its own mask."""
    folder = workspace.options.ingest.masks
    if (entry := workspace.engine.files(folder).entry(folder)) is None:
        raise InputError(f"--masks is {folder}, which does not exist.")
    if not entry.is_folder:
        return {photo.name: replace(entry, name=ONE_MASK) for photo in photos}
    files = _list(workspace, folder)[0]
    by_name = {_folded(file.name): file for file in files} | {file.name: file for file in files}
    masks = {}
    for photo in photos:
        found = (by_name.get(name) or by_name.get(_folded(name)) for name in mask_names(photo.name))
        if mask := next((each for each in found if each and (each != photo or folder != workspace.input)), None):
            masks[photo.name] = mask
    if not masks:
        raise InputError(
            f"{folder} has no mask for any photo. Expected names like {' or '.join(mask_names(photos[0].name))}."
        )
    return masks


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
