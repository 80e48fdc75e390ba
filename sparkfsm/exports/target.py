"""What to export, and where its writer puts it."""

from dataclasses import dataclass

from sparkfsm.exports.output_system import OutputSystem
from sparkfsm.formats import colmap_model
from sparkfsm.formats.colmap_rigs import FRAMES, RIGS
from sparkfsm.system.files import Files, WritableFiles, copy_file


@dataclass(frozen=True)
class Target:
    files: WritableFiles
    path: str  # in a draft, which takes the user's path once it is whole
    model: int
    points: int  # how many the model has
    system: OutputSystem | None  # None if the model is not on the map
    refuted: list[str]  # the doubts that contradict the model
    downscale: bool = False  # whether smaller copies of the pictures are wanted too

    @property
    def warning(self) -> str:
        """What the files of a refuted model say, in one line of ASCII. It is empty for any other model."""
        return f"This model is refuted by its own evidence: {', '.join(self.refuted)}." if self.refuted else ""

    def copy_model(self, files: Files, folder: str) -> None:
        """Copies the binary COLMAP model in `folder` to this target, with its rigs if it has any."""
        rigs = (RIGS, FRAMES) if files.entry(f"{folder}/{RIGS}") else ()
        for name in colmap_model.CAMERAS, colmap_model.IMAGES, colmap_model.POINTS, *rigs:
            copy_file(files, f"{folder}/{name}", self.files, f"{self.path}/{name}")
