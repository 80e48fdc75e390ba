"""What to export, and where to."""

import shutil
from dataclasses import dataclass

from sparkfsm.formats import colmap_model
from sparkfsm.formats.colmap_rigs import FRAMES, RIGS
from sparkfsm.spark.files import Files

_STEMS = "cameras", "images", "points3D", "rigs", "frames"


@dataclass(frozen=True)
class Target:
    files: Files
    path: str
    model: int
    points: int
    crs: str | None  # None if the model is not on the map
    origin: list[float]

    def copy_model(self, files: Files, folder: str) -> None:
        self.drop_other_models(self.path, ".bin")
        rigs = (RIGS, FRAMES) if files.entry(f"{folder}/{RIGS}") else ()
        for name in colmap_model.CAMERAS, colmap_model.IMAGES, colmap_model.POINTS, *rigs:
            source = files.local_copy(f"{folder}/{name}")
            with source as path, path.open("rb") as stored, self.files.writing(f"{self.path}/{name}") as stream:
                shutil.copyfileobj(stored, stream)

    def drop_other_models(self, folder: str, written: str = "") -> None:
        """Deletes every file of a COLMAP model but the three with the suffix `written`.

        Readers prefer binary files to text, poses in `frames` to those in `images`, and a cached PLY to the points.
        """
        ours = {f"{stem}{written}" for stem in _STEMS[:3]}
        theirs = {f"{stem}{suffix}" for stem in _STEMS for suffix in (".bin", ".txt")} | {"points3D.ply"}
        for entry in self.files.entries(folder):
            if entry.name in theirs - ours:
                self.files.delete(f"{folder}/{entry.name}")
