"""The images that a workspace keeps though the present input lacks them: those of earlier inputs.

Such a row has the full path of its file as its `origin`. A new input whose names are taken by other photos gets the
names of its folders in front of them, so that next month's DJI_0001.JPG becomes february/DJI_0001.JPG.
"""

from dataclasses import dataclass, replace

from sparkfsm.errors import InputError
from sparkfsm.inputs.source import Source
from sparkfsm.photos.listing import VIDEO_SUFFIXES, suffix
from sparkfsm.spark.files import Entry, is_within
from sparkfsm.spark.spread import Record
from sparkfsm.workspace.input_files import is_known_photo
from sparkfsm.workspace.pictures import mask_path
from sparkfsm.workspace.workspace import Workspace

_SAMPLE = 8  # So many files are read, to tell equal sizes from equal photos.


@dataclass(frozen=True)
class Divided:
    source: Source  # with any folders in front of its names
    is_prefixed: bool
    own: list[Record]  # the stored rows that the input may have changed or dropped
    carried: list[Record]


def file_of(row: Record) -> str:
    return str(row["source"] or row["name"])


def with_origins(workspace: Workspace, rows: list[Record]) -> list[Record]:
    """The rows of `images`, with the full paths of their files and masks."""
    record = workspace.record("ingest") or {}
    listed = record.get("input", workspace.input)
    folder = listed.rpartition("/")[0] if suffix(listed) in VIDEO_SUFFIXES else listed
    masks = record.get("options", {}).get("ingest.masks") or listed
    paths = (
        (row["origin"] or f"{folder}/{file_of(row)}", row["mask"] and mask_path(masks, row["mask"])) for row in rows
    )
    return [row | {"origin": origin, "mask": mask} for row, (origin, mask) in zip(rows, paths, strict=True)]


def divide_rows(workspace: Workspace, source: Source, before: list[Record]) -> Divided:
    """An extension keeps every image. So does a run on one of several inputs, but for what has left that input."""
    extends, located = workspace.options.ingest.extend, with_origins(workspace, before)
    if not (extends or any(row["origin"] for row in before) and _is_one_of_its_inputs(workspace, source, located)):
        return Divided(source, False, before, [])
    named = _with_free_names(workspace, source, {file_of(row): row for row in located})
    present = {entry.name for entry in named.photos + named.videos}
    stays = [
        file_of(row) not in present and (extends or not is_within(row["origin"], workspace.input)) for row in located
    ]
    own = [row for row, kept in zip(before, stays, strict=True) if not kept]
    return Divided(named, named is not source, own, [row for row, kept in zip(located, stays, strict=True) if kept])


def _is_one_of_its_inputs(workspace: Workspace, source: Source, rows: list[Record]) -> bool:
    """By its path, or by its photos if it has moved."""
    sizes, store = {row["file_bytes"] for row in rows}, workspace.engine.files(source.folder)
    alike = [file for file in source.photos + source.videos if file.size in sizes][:_SAMPLE]
    return any(is_within(row["origin"], workspace.input) for row in rows) or any(
        is_known_photo(workspace, store, f"{source.folder}/{file.name}") for file in alike
    )


def _with_free_names(workspace: Workspace, source: Source, stored: dict[str, Record]) -> Source:
    folders, files = source.folder.split("/"), source.photos + source.videos
    depths = range(len(folders) - (2 if "//" in source.folder else 0))
    prefixes = ["".join(f"{name}/" for name in folders[len(folders) - depth :]) for depth in depths]

    def is_in_use(prefix: str) -> bool:
        return any(stored.get(prefix + file.name, {}).get("origin") == f"{source.folder}/{file.name}" for file in files)

    def is_free(prefix: str) -> bool:
        taken = [(file, stored[prefix + file.name]) for file in files if prefix + file.name in stored]
        sample, store = taken[:: len(taken) // _SAMPLE + 1], workspace.engine.files(source.folder)
        return all(file.size == row["file_bytes"] for file, row in taken) and all(
            row["reason"] or is_known_photo(workspace, store, f"{source.folder}/{file.name}") for file, row in sample
        )

    prefix = next((each for test in (is_in_use, is_free) for each in prefixes if test(each)), None)
    if prefix == "":
        return source
    if prefix is None or workspace.options.ingest.rig or workspace.options.ingest.rig_config:
        raise InputError(f"The files in {source.folder} have the names of other photos of the model. Rename them.")

    def renamed(entry: Entry) -> Entry:
        return replace(entry, name=prefix + entry.name)

    return replace(
        source,
        folder=f"{source.folder}/".removesuffix(prefix).removesuffix("/") or "/",
        photos=list(map(renamed, source.photos)),
        videos=list(map(renamed, source.videos)),
        masks={prefix + name: mask for name, mask in source.masks.items()},
        subtitles={prefix + name: renamed(entry) for name, entry in source.subtitles.items()},
    )
