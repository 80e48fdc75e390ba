"""Where an export may go, and how it gets there: it is written to a draft, and published when it is whole."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import PurePosixPath

from sparkfsm.errors import InputError
from sparkfsm.exports.checked_files import CheckedFiles, ask_for_room, naming_a_full_disk
from sparkfsm.formats.photos.listing import PHOTO_SUFFIXES, suffix
from sparkfsm.store.input_files import is_input
from sparkfsm.store.layout import MANIFEST, RESERVED
from sparkfsm.store.results import publish
from sparkfsm.store.reuse import digest_of
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import Files, is_within, store_of, walk
from sparkfsm.system.own_files import OwnFiles, is_draft, is_listed, read_ledger
from sparkfsm.system.signals import stops_deferred

PICTURES = "images"
MASKS = "masks"
REFUTED = "REFUTED.txt"
COORDINATES = "coordinates.txt"
DOWNSCALES = 2, 4, 8  # Trainers look for smaller copies in `images_2` and so on.
_PICTURE_FOLDERS = tuple(f"{name}{end}/" for name in (PICTURES, MASKS) for end in ("", *(f"_{n}" for n in DOWNSCALES)))
# A folder's ledger lists the files that sparkfsm has written there, and publishing writes it twice. That takes at most
# this much room for the folder, and for each file.
_LEDGER_BYTES = 2**14
_LEDGER_LINE_BYTES = 2**10


@dataclass(frozen=True)
class Layout:
    """The shape of a format's export, which decides what it may replace."""

    is_folder: bool = True
    models: tuple[str, ...] = ()  # the prefixes of its COLMAP models
    has_pictures: bool = False
    numbered: bool = False  # whether it holds only numbered folders, each with a model


def check_destination(workspace: Workspace, path: str, kind: str, layout: Layout, overwrite: bool) -> None:
    """Refuses what can be refused before any work."""
    files = workspace.engine.files(path)
    if _belongs_to_a_workspace(files, path):
        raise InputError(f"{path} belongs to the workspace. Export to another place.")
    if layout.has_pictures and _is_among_the_photos(workspace, files, path):
        raise InputError(f"The export would write among the photos in {workspace.input}. Export to another place.")
    if (entry := files.entry(path)) is None:
        return
    if entry.is_folder != layout.is_folder:
        raise InputError(f"{path} exists, and {kind} needs the name of a {'folder' if layout.is_folder else 'file'}.")
    if not entry.is_folder and not _is_exported(files, path, entry.size) and is_input(workspace, files, path):
        raise InputError(f"{path} is part of the input, which is only read. Export to another place.")
    names = [each.name for each in files.entries(path)] if entry.is_folder else [entry.name]
    # A draft is left by an export that was killed, and to run that again needs no other flag.
    if names and not overwrite and not any(is_draft(name, _draft_tag(path)) for name in names):
        raise InputError(f"{path} exists. Choose another name, or pass --overwrite.")


@contextmanager
def drafted(workspace: Workspace, path: str, layout: Layout) -> Iterator[tuple[OwnFiles, str]]:
    """Gives the files and the path of a draft, and publishes it when the block ends.

    If the block fails, nothing at `path` has changed.
    """
    if layout.is_folder:
        root, name = path, ""
    else:
        root, _, name = path.rpartition("/")
    files = workspace.engine.own_files(root)
    is_new = files.entry(f"{root}/") is None
    cure = f"Make room for {path}, and for scratch files (SPARK_LOCAL_DIRS and TMPDIR, else /tmp)."
    try:
        with naming_a_full_disk(cure), files.drafting(_draft_tag(path)) as draft:
            yield CheckedFiles(files.store, files.root), f"{draft}/{name}".rstrip("/")
            _check_room_to_publish(files, draft)
            if layout.numbered:
                _publish_each_folder(workspace, files, draft)
            else:
                pictures = _PICTURE_FOLDERS if layout.has_pictures else ()
                superseded = (*pictures, REFUTED, COORDINATES) if layout.is_folder else ()
                publish(workspace, files, draft, superseded, layout.models)
    finally:
        if is_new:
            files.sweep(root)


def _check_room_to_publish(files: OwnFiles, draft: str) -> None:
    """Raises if the ledgers would not fit. A disk that filled while publishing would leave old files among the new."""
    lines = len(read_ledger(files, files.root)) + sum(1 for _ in walk(files, draft))
    size = _LEDGER_BYTES * len(files.entries(draft)) + _LEDGER_LINE_BYTES * lines
    probe = f"{draft}.room"
    try:
        with files.writing(probe) as stream:
            ask_for_room(stream, size)
    finally:
        files.delete(probe)


def _draft_tag(path: str) -> str:
    """The part of a draft's name that says which export it is for."""
    return digest_of(path.rpartition("/")[2])


def _publish_each_folder(workspace: Workspace, files: OwnFiles, draft: str) -> None:
    """Publishes each numbered folder with a ledger of its own, so that the export's top holds nothing but models."""
    entries = (entry for folder in (draft, files.root) for entry in files.entries(folder))
    with stops_deferred():
        for number in sorted({entry.name for entry in entries if entry.is_folder and entry.name.isdecimal()}):
            own = workspace.engine.own_files(f"{files.root}/{number}")
            publish(workspace, own, f"{draft}/{number}", (REFUTED, COORDINATES), [""])
            own.sweep(own.root)


def _belongs_to_a_workspace(files: Files, path: str) -> bool:
    """Whether the path is any workspace's folder, or lies below a name that one keeps for itself."""
    if (entry := files.entry(path)) and entry.is_folder and files.entry(f"{path}/{MANIFEST}"):
        return True
    spellings = {path} if store_of(path)[0] else {path, files.resolved(path)}
    return any(
        part in RESERVED and files.entry("/".join([*parts[:nth], MANIFEST]))
        for parts in (spelling.split("/") for spelling in spellings)
        for nth, part in enumerate(parts)
    )


def _is_among_the_photos(workspace: Workspace, files: Files, path: str) -> bool:
    """Whether an export to `path` would put its pictures where the input's photos are."""
    if store_of(path)[0] != store_of(workspace.input)[0]:
        return False
    source = workspace.engine.files(workspace.input).resolved(workspace.input)
    pictures = f"{path}/{PICTURES}"
    if source == files.resolved(path) or is_within(source, files.resolved(pictures)):
        return True
    # The folder may still be the input under another name, so one photo in it that no export wrote is tested.
    ledger = read_ledger(files, path)
    others = (
        each.name for each in files.entries(pictures) if not is_listed(ledger, f"{PICTURES}/{each.name}", each.size)
    )
    first = next((name for name in others if suffix(name) in PHOTO_SUFFIXES), None)
    return first is not None and is_input(workspace, files, f"{pictures}/{first}")


def _is_exported(files: Files, path: str, size: int) -> bool:
    """Whether an earlier export wrote this file, by the ledger of its folder."""
    return is_listed(read_ledger(files, path.rpartition("/")[0]), PurePosixPath(path).name, size)
