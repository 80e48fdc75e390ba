"""Which files are a workspace's input, however their paths are spelled."""

import hashlib
from collections.abc import Iterator

import pyarrow.compute as pc

from sparkfsm.formats.photos.listing import PHOTO_SUFFIXES, VIDEO_SUFFIXES, suffix
from sparkfsm.store.layout import CUT_FRAMES
from sparkfsm.store.schemas import IMAGES
from sparkfsm.store.stored_captures import read_captures
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import Files, is_within, store_of

_READ_FROM_FOLDERS = PHOTO_SUFFIXES | VIDEO_SUFFIXES | {".srt"}


def is_input(workspace: Workspace, files: Files, path: str) -> bool:
    """Whether the path names an input file, or a folder or a link through which one is reached."""
    place = files.resolved(path)
    if is_within(place, workspace.files.resolved(f"{workspace.path}/{CUT_FRAMES}")):
        return False
    for given in given_paths(workspace):
        # Another kind of store is not even asked: this machine may be unable to reach it.
        if store_of(given)[0] == store_of(path)[0]:
            given = workspace.engine.files(given).resolved(given)
            if is_within(given, place) or (is_within(place, given) and suffix(place) in _READ_FROM_FOLDERS):
                return True
    return is_known_photo(workspace, files, path)


def is_known_photo(workspace: Workspace, files: Files, path: str) -> bool:
    """Whether the file has the content of one of the images, even if it was moved or is linked from the input folder.

    No digest of a video or a panorama is stored, so for those the same size and suffix count as the same content.
    """
    if (entry := files.entry(path)) is None or entry.is_folder:
        return False
    images = workspace.collect_latest(IMAGES, "file_bytes", "source", "digest")
    alike = images.filter(pc.field("file_bytes") == entry.size)
    if suffix(path) in map(suffix, alike["source"].drop_null().to_pylist()):
        return True
    return len(alike) > 0 and hashlib.sha256(files.read(path)).hexdigest() in alike["digest"].to_pylist()


def given_paths(workspace: Workspace) -> Iterator[str]:
    """Every path that the user has given for any capture."""
    captures = read_captures(workspace)
    for source in {workspace.input, *(capture.path for capture in captures)}:
        yield from (source, f"{source}-wal", f"{source}-journal")  # SQLite keeps a database's last changes beside it
        if suffix(source) in VIDEO_SUFFIXES:
            yield from (source.rpartition(".")[0] + ending for ending in (".srt", ".SRT"))
    for options in workspace.intake.given, *(capture.options for capture in captures):
        yield from (value for value in options.values() if value and isinstance(value, str))
    yield from filter(None, [workspace.options.ingest.poses])
