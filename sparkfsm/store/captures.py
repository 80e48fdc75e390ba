"""A capture is one batch of photos as it was added, with the files that came with it.

The table `captures` holds the content of those files, so they count wherever the photos go, and when they are gone.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import count
from operator import itemgetter
from typing import Any, TypeVar

import pyarrow as pa

from sparkfsm.errors import InputError
from sparkfsm.spark.arrow import Record, from_records
from sparkfsm.store.schemas import CAPTURES
from sparkfsm.store.workspace import Workspace

Item = TypeVar("Item")

# The options that belong to a capture.
MASKS = "ingest.masks"
RIG = "ingest.rig"
RIG_CONFIG = "ingest.rig_config"
POSITIONS = "geo.positions"
CONTROL_POINTS = "geo.control_points"
SCALE_BARS = "geo.scale_bars"
TARGETS = "geo.targets"
BOUNDARY = "dense.boundary"
PAIRS = "pairs.file"
# For each option that names a text file, the column that holds its content.
FILE_COLUMNS = {
    POSITIONS: "positions",
    CONTROL_POINTS: "control_points",
    SCALE_BARS: "scale_bars",
    TARGETS: "targets",
    BOUNDARY: "boundary",
    PAIRS: "pairs",
    RIG_CONFIG: "rig_config",
}
# Only later stages read these, so any job can take them.
NEED_NO_PHOTOS = CONTROL_POINTS, SCALE_BARS, TARGETS, BOUNDARY, PAIRS
PATH_COLUMNS = "path", "masks_path", *(f"{name}_path" for name in FILE_COLUMNS.values())
_MAX_TEXT_BYTES = 400 * 10**6  # This holds a position for each of the most images that a set may have.


@dataclass(frozen=True)
class TextFile:
    path: str  # Where it was last read.
    stored: bytes | None  # None if it was gone before the workspace came to store such files.

    @property
    def content(self) -> bytes:
        if self.stored is None:
            raise InputError(f"{self.path} does not exist. Give its new place, or drop its option with --unset.")
        return self.stored


@dataclass(frozen=True)
class Capture:
    id: int
    name: str
    path: str  # The folder, video or database, where it was last seen.
    prefix: str = ""  # It stands before the names of its images, where other images had those names.
    masks: str = ""  # The value of --masks.
    rig: bool = False
    files: Mapping[str, TextFile] = field(default_factory=dict)  # By the name of their option.

    @property
    def options(self) -> dict[str, Any]:
        """The options that it came with."""
        values = {MASKS: self.masks, RIG: self.rig} | {option: file.path for option, file in self.files.items()}
        return {option: value for option, value in values.items() if value}

    @property
    def rigging(self) -> tuple[bool, bytes | None]:
        """All that says which of its images belong to rigs."""
        return self.rig, self.content(RIG_CONFIG)

    def content(self, option: str) -> bytes | None:
        return self.files[option].stored if option in self.files else None


def read_user_file(workspace: Workspace, path: str) -> bytes:
    files = workspace.engine.files(path)
    entry = files.entry(path)
    if entry is None or entry.is_folder or entry.size > _MAX_TEXT_BYTES:
        raise InputError(f"{path} {'does not exist' if entry is None else 'is not a text file of under 400 MB'}.")
    return files.read(path)


def read_if_there(workspace: Workspace, path: str) -> bytes | None:
    return read_user_file(workspace, path) if workspace.engine.files(path).entry(path) else None


def free_name(path: str, taken: Collection[str]) -> str:
    """A capture is named after its folder or file."""
    name = path.rpartition("/")[2] or "photos"
    names = (name if nth == 1 else f"{name}-{nth}" for nth in count(1))
    return next(each for each in names if each not in taken)


def file_of(image: Record) -> str:
    """The name of the image's own file, or of the video or panorama that it was cut from."""
    return str(image["source"] or image["name"])


def grouped(items: Iterable[Item], key: Callable[[Item], object]) -> dict[object, list[Item]]:
    """The items by their keys, in their order. A key that none has gives an empty list."""
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups


def distinct_files(captures: Iterable[Capture], option: str) -> list[tuple[TextFile, list[Capture]]]:
    """Each file of this kind, with the captures that came with it. Files with the same content count as one."""
    owners = grouped((capture for capture in captures if option in capture.files), lambda each: each.content(option))
    return [(some[-1].files[option], some) for some in owners.values()]


def capture_rows(captures: list[Capture], images: list[Record]) -> pa.Table:
    images_of = grouped(images, itemgetter("capture_id"))
    return from_records(CAPTURES.schema, (_capture_row(capture, images_of[capture.id]) for capture in captures))


def _capture_row(capture: Capture, images: list[Record]) -> Record:
    times_s = [image["taken_s"] for image in images if image.get("taken_s") is not None]
    row = {
        "capture_id": capture.id,
        "name": capture.name,
        "path": capture.path,
        "name_prefix": capture.prefix,
        "images": len(images),
        "first_taken_s": min(times_s, default=None),
        "last_taken_s": max(times_s, default=None),
        "masked_images": sum(bool(image.get("mask")) for image in images),
        "masks_path": capture.masks or None,
        "rig": capture.rig,
    }
    for option, file in capture.files.items():
        row |= {FILE_COLUMNS[option]: file.stored, f"{FILE_COLUMNS[option]}_path": file.path}
    return row


def options_in(row: Record) -> dict[str, Any]:
    """The options that a row of `captures` came with."""
    columns = {MASKS: "masks_path", RIG: "rig"} | {option: f"{name}_path" for option, name in FILE_COLUMNS.items()}
    return {option: row[name] for option, name in columns.items() if row.get(name)}


def without_content(rows: pa.Table) -> list[Record]:
    """Rows of `captures`, for a summary."""
    return list(rows.drop_columns(list(FILE_COLUMNS.values())).to_pylist())
