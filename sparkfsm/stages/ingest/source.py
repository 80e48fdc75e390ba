"""The user's files, as the driver finds them before any work starts."""

import os
import unicodedata
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path

from sparkfsm.errors import InputError
from sparkfsm.formats.colmap_database import journal_of, open_database
from sparkfsm.formats.limits import check_images
from sparkfsm.formats.photos import listing
from sparkfsm.formats.photos.listing import PHOTO_SUFFIXES, VIDEO_SUFFIXES, is_hidden, mask_names, suffix
from sparkfsm.records import Ingested
from sparkfsm.store.captures import MASKS
from sparkfsm.store.layout import MANIFEST, RESERVED
from sparkfsm.store.reuse import digest_of
from sparkfsm.store.schemas import FEATURES, IMAGES, MATCHES
from sparkfsm.store.stored_captures import described_captures
from sparkfsm.store.workspace import Workspace
from sparkfsm.system.files import Entry, is_remote, is_within, walk
from sparkfsm.system.own_files import ASIDE, LEDGER, Ledger, is_listed, read_ledger

_MERGED = IMAGES, FEATURES, MATCHES
_ONE_MASK = "."  # This is the mask's name where --masks is that file itself.
_COLMAP_DENSE = {"images", "sparse", "stereo"}  # holds undistorted copies of the photos


@dataclass(frozen=True)
class Source:
    digest: str  # changes when any of the files does; empty until a folder's masks are known
    folder: str = ""  # that the names start from; empty for a database
    photos: list[Entry] = field(default_factory=list)
    videos: list[Entry] = field(default_factory=list)
    masks: dict[str, Entry] = field(default_factory=dict)  # by the name of a photo or a video
    subtitles: dict[str, Entry] = field(default_factory=dict)  # by the name of a video
    warnings: list[str] = field(default_factory=list)  # of what is not used
    mask_folder: str = ""  # that the masks' names start from; or the file of the one mask for all photos

    def path(self, name: str) -> str:
        return f"{self.folder.rstrip('/')}/{name}"

    def mask_path(self, mask: Entry) -> str:
        return self.mask_folder if mask.name == _ONE_MASK else f"{self.mask_folder}/{mask.name}"

    @property
    def is_database(self) -> bool:
        return not self.folder


@lru_cache(1)
def find_source(workspace: Workspace) -> Source:
    """The input's files, with the masks that lie beside its photos. `with_masks` adds those of --masks."""
    path = folder = workspace.input
    if workspace.merged:
        from sparkfsm.stages.ingest.parts import open_merged

        parts = open_merged(workspace)
        tables = [[part.output(table) for table in _MERGED] for part in parts]
        # A part's captures may have moved, or have other files. Formats 1 to 3 told nothing of that.
        captures = [(told.captures, told.file_digests) for part in parts if (told := part.told(Ingested)).captures]
        return Source(digest_of(tables, *captures), path)
    entry = workspace.engine.files(path).entry(path)
    if entry is None:
        raise InputError(f"The input {path} does not exist.")
    if entry.is_folder:
        files, warnings = _list(workspace, path)
    elif suffix(path) in VIDEO_SUFFIXES:
        folder = path.rpartition("/")[0] or "/"
        warnings = []
        files = [entry, *(each for each in workspace.engine.files(path).entries(folder) if suffix(each.name) == ".srt")]
    elif workspace.intake.given.get(MASKS):
        raise InputError("--masks needs a folder of photos: a database has its keypoints already.")
    else:
        return _database(path, entry)
    return _folder(workspace, folder, files, warnings)


def _folder(workspace: Workspace, folder: str, files: list[Entry], warnings: list[str]) -> Source:
    """Sorts a folder's files into photos, videos, masks and subtitles."""
    path = workspace.input
    mask_places = _mask_places(workspace)
    by_name = {file.name: file for file in files if f"{folder}/{file.name}" not in mask_places}
    clips = [name for name in by_name if suffix(name) in VIDEO_SUFFIXES]
    images = [name for name in by_name if suffix(name) in PHOTO_SUFFIXES]
    beside = listing.masks_beside(images + clips, images)
    maps = listing.depth_and_normal_maps(images)
    no_photos = {*beside.values(), *maps}
    photos = [by_name[name] for name in images if name not in no_photos]
    # A clip's mask has the clip's stem, and must not make it pass for a live photo.
    clip_masks = {name for clip in clips for name in mask_names(clip)} if path in mask_places else set()
    others = listing.without_photo([name for name in by_name if name not in clip_masks])
    videos = [by_name[name] for name in others if suffix(name) in VIDEO_SUFFIXES]
    if not photos and not videos:
        raise InputError(f"No photos in {path}{listing.why_no_photos(list(by_name))} {' '.join(warnings)}".strip())
    check_images(len(photos), path)
    if cure := listing.how_to_convert(others):
        warnings.append(f"Not used: {cure}")
    if maps:
        warnings.append(
            f"Not used: {len(maps)} depth or normal map(s), which are no photos, such as {readable(maps[0])}."
        )

    masks = {file.name: by_name[beside[file.name]] for file in photos + videos if file.name in beside}
    if path in mask_places:
        masks |= _masks(workspace, path, photos + videos)
        taken = set(masks.values())
        photos = [photo for photo in photos if photo not in taken]
    tracks = listing.subtitles_of([video.name for video in videos], list(by_name))
    subtitles = {video: by_name[name] for video, name in tracks.items()}
    return Source("", folder, photos, videos, masks, subtitles, warnings, folder)


def with_masks(workspace: Workspace, source: Source, option: str, must_fit: bool = False) -> Source:
    """The source with the masks of this value of --masks, the warnings on them, and its digest.

    Masks that an earlier command gave may be gone. Those that this one gives `must_fit` at least one photo.
    """
    if source.digest:  # A database and a merge have no masks to find.
        return source
    pictures = source.photos + source.videos
    masks = source.masks
    folder = source.folder
    warnings = list(source.warnings)
    if option and option != workspace.input:
        if masks:
            warnings.append(f"Not used: {len(masks)} mask(s) beside the photos, since --masks gives others.")
        masks = _masks(workspace, option, pictures)
        folder = option
    if option and must_fit and not masks:
        if workspace.engine.files(option).entry(option) is None:
            raise InputError(f"--masks is {option}, which does not exist.")
        expected = " or ".join(mask_names(pictures[0].name))
        raise InputError(f"{option} has no mask for any photo. Expected names like {expected}.")
    if masks and (bare := [file.name for file in pictures if file.name not in masks]):
        warnings.append(f"{len(bare)} photo(s) have no mask and are used whole, such as {readable(bare[0])}.")
    digest = digest_of(pictures + list(source.subtitles.values()), masks, warnings)
    return replace(source, digest=digest, masks=masks, warnings=warnings, mask_folder=folder)


def _mask_places(workspace: Workspace) -> set[str]:
    """The files and folders of any capture's --masks. One that lay inside a capture's folder moves with it."""
    places = {workspace.intake.given.get(MASKS, "")}
    for capture in [] if workspace.intake.replace else described_captures(workspace):
        masks = capture["masks_path"] or ""
        folder = capture["path"]
        places.add(masks)
        if is_within(masks, folder) and not workspace.engine.files(folder).entry(folder):
            places.add(workspace.input + masks.removeprefix(folder))
    return places - {""}


def list_photos(workspace: Workspace, path: str) -> tuple[str, list[str]]:
    """The folder and the names of photos that are not the workspace's input: one photo, or all below a folder."""
    if (entry := workspace.engine.files(path).entry(path)) is None:
        raise InputError(f"{path} does not exist.")
    folder, _, name = (path, "", "") if entry.is_folder else path.rpartition("/")
    names = [file.name for file in _list(workspace, path)[0]] if entry.is_folder else [name]
    images = [name for name in names if suffix(name) in PHOTO_SUFFIXES]
    no_photos = {*listing.masks_beside(images, images).values(), *listing.depth_and_normal_maps(images)}
    if not (photos := [name for name in images if name not in no_photos]):
        raise InputError(f"No photos in {path}{listing.why_no_photos(names)}")
    return folder or "/", photos


def readable(name: str) -> str:
    """The name, with the bytes that are not UTF-8 escaped."""
    return name.encode(errors="surrogateescape").decode(errors="backslashreplace")


def _database(path: str, entry: Entry) -> Source:
    if suffix(path) in PHOTO_SUFFIXES:
        raise InputError(f"{path} is one photo. Give the folder that holds all of them.")
    if cure := listing.how_to_convert([path]):
        raise InputError(f"No photos in {path}, only {cure}")
    if is_remote(path):
        return Source(digest_of(entry))
    if not os.path.isfile(path):
        raise InputError(f"{path} is neither a folder nor a file.")
    with open_database(Path(path), path) as database:
        database.check()
    journal = journal_of(Path(path))
    return Source(digest_of(entry, journal and journal.stat().st_mtime_ns))


def _list(workspace: Workspace, folder: str) -> tuple[list[Entry], list[str]]:
    """The files but our own output, and a warning for each folder that may hold photos but is passed over."""
    files = workspace.engine.files(folder)
    warnings = []
    is_workspace = files.entry(f"{folder}/{MANIFEST}") is not None
    no_photos = {workspace.path, *_mask_places(workspace)}

    def skip(path: str, entries: list[Entry] | None) -> bool:
        names = {entry.name for entry in entries or []}
        parent, _, name = path.rpartition("/")
        is_result = is_workspace and parent == folder and (name in RESERVED or name.startswith(ASIDE))
        if is_result or MANIFEST in names or path in no_photos or is_hidden(name):
            return True
        if passed_over := entries is None or (names >= _COLMAP_DENSE and LEDGER not in names):
            why = "cannot be read" if entries is None else "is a dense workspace of COLMAP"
            warnings.append(f"Not used: the folder {readable(path)}, which {why}.")
        return passed_over

    found = list(walk(files, folder, skip))
    ledger = Ledger()
    for prefix in (file.name.removesuffix(LEDGER) for file in found if file.name.rpartition("/")[2] == LEDGER):
        ledger |= {prefix + name: each for name, each in read_ledger(files, f"{folder}/{prefix}".rstrip("/")).items()}
    theirs = (file for file in found if not is_listed(ledger, file.name, file.size))
    return [file for file in theirs if not is_hidden(file.name.rpartition("/")[2])], warnings


def _masks(workspace: Workspace, folder: str, photos: list[Entry]) -> dict[str, Entry]:
    """The masks in this folder or file. They may lie among the photos, but no file is its own mask."""
    if (entry := workspace.engine.files(folder).entry(folder)) is None:
        return {}
    if not entry.is_folder:
        return {photo.name: replace(entry, name=_ONE_MASK) for photo in photos}
    files = _list(workspace, folder)[0]
    by_name = {_folded(file.name): file for file in files} | {file.name: file for file in files}
    masks = {}
    for photo in photos:
        found = (by_name.get(name) or by_name.get(_folded(name)) for name in mask_names(photo.name))
        if mask := next((each for each in found if each and (each != photo or folder != workspace.input)), None):
            masks[photo.name] = mask
    return masks


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
