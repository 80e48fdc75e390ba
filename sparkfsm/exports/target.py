"""What to export, and where its writer puts it."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from sparkfsm.exports.checked_files import ask_for_room, naming_a_full_disk, not_whole
from sparkfsm.exports.output_system import OutputSystem
from sparkfsm.formats import colmap_model
from sparkfsm.formats.colmap_rigs import FRAMES, RIGS
from sparkfsm.system.cache import delete_private_folder, private_folder
from sparkfsm.system.files import Files, LocalFiles, WritableFiles, copy_file


@dataclass(frozen=True)
class Wishes:
    """The flags of `export` that only some formats take."""

    downscale: bool = False  # whether smaller copies of the pictures are wanted too
    crs: str = ""
    visit: str = ""  # whose surface or points are wanted; by default the newest at each place
    base: str = ""  # the visit that a change is measured from
    interval: float = 0.0  # between contours, in the unit of the heights


@dataclass(frozen=True)
class Target:
    files: WritableFiles
    path: str  # in a draft, which takes the user's path once it is whole
    model: int
    points: int  # how many the model has
    system: OutputSystem | None  # None if the model is not on the map
    refuted: list[str]  # the doubts that contradict the model
    wishes: Wishes = Wishes()

    @property
    def warning(self) -> str:
        """What the files of a refuted model say, in one line of ASCII. It is empty for any other model."""
        return f"This model is refuted by its own evidence: {', '.join(self.refuted)}." if self.refuted else ""

    def copy_model(self, files: Files, folder: str) -> None:
        """Copies the binary COLMAP model in `folder` to this target, with its rigs if it has any."""
        rigs = (RIGS, FRAMES) if files.entry(f"{folder}/{RIGS}") else ()
        for name in colmap_model.CAMERAS, colmap_model.IMAGES, colmap_model.POINTS, *rigs:
            copy_file(files, f"{folder}/{name}", self.files, f"{self.path}/{name}")

    @contextmanager
    def by_way_of_scratch(self, what: str, room: int, *failures: type[Exception]) -> Iterator[Path]:
        """Gives a local path for a library to write, and then copies that file to this target.

        The path's folder may take up to `room` bytes. `failures` are the library's errors, which hide a full disk.
        """
        cure = f"{what} takes up to {room / 1e6:,.0f} MB in {tempfile.gettempdir()}. Make room there, or set TMPDIR."
        with naming_a_full_disk(cure):
            folder = private_folder()
        path = folder / f"export{PurePosixPath(self.path).suffix}"
        try:
            with naming_a_full_disk(cure):
                try:
                    yield path
                except failures as error:
                    with (folder / "probe").open("wb") as probe:
                        ask_for_room(probe, room)
                    raise not_whole(str(error)) from None
            copy_file(LocalFiles(), str(path), self.files, self.path)
        finally:
            delete_private_folder(folder)
